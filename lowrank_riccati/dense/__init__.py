"""Dense matrix equations, solved by doubling and then verified."""

from .control import care, dare, lyapunov, lyapunov_factor, stein, stein_factor
from .queues import nare, quadratic
from .result import DenseSolution
from .spectral import nme, spectral_factor

__all__ = [
    "DenseSolution",
    "care",
    "dare",
    "lyapunov",
    "lyapunov_factor",
    "nare",
    "nme",
    "quadratic",
    "spectral_factor",
    "stein",
    "stein_factor",
]
