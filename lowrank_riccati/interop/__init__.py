"""Work with pyMOR, python-control and scipy.signal. Each is imported only when a function needs it."""

from .pymor_models import from_pymor, pymor_solvers, to_pymor
from .state_space import from_control, from_scipy, to_control, to_scipy

__all__ = [
    "from_control",
    "from_pymor",
    "from_scipy",
    "pymor_solvers",
    "to_control",
    "to_pymor",
    "to_scipy",
]
