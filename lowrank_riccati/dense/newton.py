"""Newton's method, which on a linear equation is iterative refinement."""

from collections.abc import Iterator

import numpy as np
from numpy.linalg import LinAlgError

from ..core.linalg import Matrix
from .driver import DOUBLING_STEPS, Step, iterate
from .equation import Point
from .kernels import congruence, norm, times
from .schur import LinearSolver
from .smith import cayley_smith, sign, squared_smith


def newton_direction(point: Point, *, rough: bool = False) -> Matrix:
    """Solve the equation of the error without its quadratic term. The closed loop must be stable.

    A `rough` direction has about eight digits, which is all that the correction of a good X needs.
    """
    equation = point.equation
    if not equation.can_invert_E:
        return LinearSolver(equation.discrete, point.closed_loop, equation.E).solve(point.defect)
    iteration = squared_smith if equation.discrete else cayley_smith if rough else sign
    steps = iteration(*point.standard)
    if rough:
        steps = (Step(X, np.square(remainder or 0.0)) for X, remainder, _ in steps)
    run = iterate(steps, DOUBLING_STEPS)
    if run.X is None or not run.converged:
        raise LinAlgError("The closed loop is not stable.")
    return run.X


def refinement_step(point: Point) -> Point:
    """Return the equation at X plus its correction."""
    return point.equation.at(point.X + newton_direction(point, rough=True))


def exact_line_search(D: Matrix, V: Matrix) -> float:
    """Return the t in [0, 2] that minimizes ‖(1 − t) D − t² V‖_F, the CARE's residual after a step t Δ."""
    size = max(norm(D), norm(V))
    if not 0 < size < np.inf:
        return 1.0
    D, V = D / size, V / size
    a, b, c = norm(D) ** 2, np.vdot(D, V).real, norm(V) ** 2
    if c < 1e-16 * a:
        return 1.0
    lengths = np.clip(np.roots([2 * c, 3 * b, a - 2 * b, -a]).real, 0, 2)
    return float(min(lengths, key=lambda t: norm((1 - t) * D - t**2 * V)))


def newton(point: Point) -> Iterator[Step]:
    """Yield Newton's iterates from a stabilizing X, for the CARE with exact line search."""
    equation = point.equation
    while True:
        direction, length = newton_direction(point), 1.0
        if not equation.discrete:
            length = exact_line_search(point.defect, congruence(point.G, times(direction, equation.E)))
            # The search can stall on tiny steps, and a step of 2 can reach the edge of stability.
            length = length if 0.01 < length < 1.99 else 1.0
        point = equation.at(point.X + length * direction)
        yield Step(point.X, 0.0 if point.residual <= point.floor / 4 else None)
