"""Dense matrix equations, solved by doubling and then verified."""

from .control import care, dare, lyapunov, lyapunov_factor, stein, stein_factor
from .result import DenseSolution

__all__ = ["DenseSolution", "care", "dare", "lyapunov", "lyapunov_factor", "stein", "stein_factor"]
