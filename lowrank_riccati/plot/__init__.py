"""Pictures of a solve, a reduction and a simulation. They need matplotlib, the extra `plot`.

Each function returns a `Figure` that pyplot does not know of: call its `savefig`, or let a notebook
show it. Those with `ax=` draw into axes of your own instead.
"""

from .reductions import frequency_response, hankel_singular_values, reduction_overview
from .solves import convergence, shifts, solver_overview
from .transients import time_response

__all__ = [
    "convergence",
    "frequency_response",
    "hankel_singular_values",
    "reduction_overview",
    "shifts",
    "solver_overview",
    "time_response",
]
