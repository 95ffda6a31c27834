"""Pictures of a solve and of a reduction. They need matplotlib, the extra `plot`.

Each function returns a `Figure` that pyplot does not know of: call its `savefig`, or let a notebook
show it. Those with `ax=` draw into axes of your own instead.
"""

from .reductions import frequency_response, hankel_singular_values, reduction_overview
from .solves import convergence, shifts, solver_overview

__all__ = [
    "convergence",
    "frequency_response",
    "hankel_singular_values",
    "reduction_overview",
    "shifts",
    "solver_overview",
]
