"""Inexact Newton–Kleinman with exact line search (Benner, Heinkenschloss, Saak and Weichelt, 2016).

The step N solves, by ADI, the closed loop's Lyapunov equation with the Riccati residual R on the right, to a
residual R̃. Both stay in factors, since the next Riccati residual is

    R(X + t N) = (1 − t) R + t R̃ − t² ΔL ΔL*,    ΔL = E N G.

Solving for the step instead of the new iterate lets each ADI run start where the last one ended.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..core.errors import UnstableError
from ..core.factors import Factored, column_norms, inner, principal_components
from ..core.linalg import Matrix
from ..pencils.feedback import close_loop
from .adi import FactorStore, ShiftSource, adi
from .problem import Problem, Step

#: By how much an ADI run reduces the residual, until quadratic convergence rewards more.
FORCING = 1e-2
INNER_STEPS = 300
FULL_STEPS = 60


def exact_line_search(R: Factored, remainder: Factored, change: Matrix, problem: Problem) -> float:
    """Return the t in (0, 1] that minimizes the Frobenius norm of (1 − t) R + t R̃ − t² ΔL ΔL*."""
    terms = R + remainder + Factored.positive(change)
    gram = inner(terms.Z, terms.Z, problem.workers)
    products = np.abs(gram / np.abs(gram).max()) ** 2 * np.outer(terms.signs, terms.signs)
    # Row p holds each column's coefficient of tᵖ.
    powers = np.repeat([[1, 0, 0], [-1, 1, 0], [0, 0, -1]], [R.rank, remainder.rank, change.shape[1]], axis=1)
    moments = powers @ products @ powers.T
    square = np.array([np.fliplr(moments).trace(degree - 2) for degree in range(5)])
    candidates = [1.0, *(t.real for t in np.roots(np.polyder(square)) if 0 < t.real < 1)]
    best = candidates[int(np.argmin(np.polyval(square, candidates)))]
    # A full step clears R's columns from the residual, which is worth a little of the optimum.
    return 1.0 if best > 0.9 else float(best)


def _lyapunov(
    problem: Problem, L: Matrix, constant: Factored, target: float, source: ShiftSource
) -> tuple[Factored, Factored, list[complex]]:
    """Run ADI on the closed loop. Return the solution, its residual and the shifts used."""
    loop = close_loop(problem.pencil, L, problem.G)
    linear = Problem(loop, constant, problem.G[:, :0], target, final_target=problem.target)
    shifts: list[complex] = []
    for count, step in enumerate(adi(linear, source), 1):
        shifts += step.shifts
        if not target < step.estimate < np.inf or count == INNER_STEPS:
            break
    assert step.residual is not None
    return step.solution(), step.residual(), shifts


def kleinman(problem: Problem, L: Matrix, make_shifts: Callable[[], ShiftSource]) -> Iterator[Step]:
    """Yield full Newton steps from the stabilizing feedback L, each solved anew and to full accuracy.

    They may overshoot by far, but they stay stabilizing and converge monotonically.
    """
    for _ in range(FULL_STEPS):
        constant = problem.constant + Factored.positive(L)
        X, remainder, shifts = _lyapunov(problem, L, constant, 0.5 * problem.target, make_shifts())
        change = problem.feedback(X) - L
        L = problem.feedback(X)
        yield Step((remainder - Factored.positive(change)).norm(), shifts, X.rank, lambda X=X: X)  # type: ignore[misc]
        if np.linalg.norm(change) <= 1e-9 * np.linalg.norm(L):
            return


def newton(problem: Problem, make_shifts: Callable[[], ShiftSource]) -> Iterator[Step]:
    """Yield the Newton iterates from X = 0, whose closed loop must be stable."""
    store = FactorStore(problem)
    R = principal_components(problem.constant, problem.workers)
    L: Matrix = np.zeros(problem.G.shape, problem.dtype)
    stabilizing = L
    size = R.norm()
    forcing = FORCING
    dropped = 0.0
    short_steps = 0
    # Under strong feedback the line search can creep, and an inexact step can lose stability.
    while R.rank and short_steps < 3:
        target = max(forcing * size, 0.5 * problem.target)
        large = column_norms(R.Z) ** 2 > min(target, size) / 3
        try:
            N, remainder, shifts = _lyapunov(problem, L, R[large], target, make_shifts())
        except UnstableError:
            if L is stabilizing:
                raise
            break
        remainder = remainder + R[~large]
        change = problem.feedback(N)
        if not remainder.norm() < size:
            break
        t = exact_line_search(R, remainder, change, problem)
        store.add(N.Z, Factored(np.sqrt(t) * np.eye(N.rank), N.signs))
        stabilizing = L
        L = L + t * change
        short_steps = short_steps + (t < 0.3)
        R = (R[:0] if t == 1 else (1 - t) * R) + t * remainder - t**2 * Factored.positive(change)
        floor = (0.3 * problem.target - dropped) / 4
        R = principal_components(R, problem.workers, floor=floor)
        dropped = dropped + floor
        previous = size
        size = R.norm()
        forcing = float(np.clip((size / previous) ** 2, 1e-5, FORCING))
        yield Step(size + dropped, shifts, store.total().rank, store.total)
    del store
    try:
        yield from kleinman(problem, stabilizing, make_shifts)
    except UnstableError:
        # Stability was lost earlier than it showed. From zero, exact steps cannot lose it.
        yield from kleinman(problem, np.zeros_like(L), make_shifts)
