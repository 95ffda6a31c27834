"""The automatic solvers for callers inside the library, which judge the result by their own residual.

The arrays are taken as checked. Nothing here warns; an equation without a solution raises as usual.
"""

from ..core.linalg import Matrix, hermitian_part
from .equations.equation import Equation, Inputs
from .iterations.driver import Options
from .result import DenseSolution
from .solvers.linear import solve_linear
from .solvers.riccati import solve_riccati

_OPTIONS = Options(thorough=False)


def lyapunov(A: Matrix, Q: Matrix, E: Matrix | None = None) -> Matrix:
    """Return the X with A* X E + E* X A + Q = 0, whether or not (A, E) is stable."""
    return solve_linear(Equation(False, A, hermitian_part(Q), E), _OPTIONS).solution.X


def care(A: Matrix, Q: Matrix, G: Matrix, E: Matrix | None = None) -> Matrix:
    """Return the stabilizing X with Q + A* X E + E* X A − E* X G X E = 0."""
    equation = Equation(False, A, hermitian_part(Q), E, hermitian_part(G))
    return solve_riccati(equation, _OPTIONS).solution.X


def riccati(A: Matrix, Q: Matrix, B: Matrix, R: Matrix, S: Matrix, discrete: bool) -> DenseSolution:
    """Return the stabilizing solution of a CARE or DARE, with its gain."""
    equation = Equation(discrete, A, hermitian_part(Q), inputs=Inputs(B, hermitian_part(R), S))
    return solve_riccati(equation, _OPTIONS).solution
