"""Inexact Newton–Kleinman with exact line search, each step solved by low-rank ADI.

The step N solves the closed loop's Lyapunov equation with the Riccati residual R on the right, to a
residual R̃. Both stay in factors, since the next Riccati residual is

    R(X + t N) = (1 − t) R + t R̃ − t² ΔL ΔL*,    ΔL = E N G.

Solving for the step instead of the new iterate lets each ADI run start where the last one ended.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..core.factors import Factored, column_norms, inner, principal_components
from ..core.linalg import Matrix
from ..pencils.feedback import close_loop
from .adi import FactorStore, ShiftSource, adi
from .problem import Problem, Step

#: Each ADI run reduces the residual by at least this factor; more, and it would outrun the linearization.
FORCING = 1e-2
INNER_STEPS = 200


def exact_line_search(R: Factored, remainder: Factored, change: Matrix, problem: Problem) -> float:
    """Return the t in (0, 1] that minimizes the Frobenius norm of (1 − t) R + t R̃ − t² ΔL ΔL*."""
    terms = R + remainder + Factored.positive(change)
    gram = inner(terms.Z, terms.Z, problem.workers)
    products = np.abs(gram / np.abs(gram).max()) ** 2 * np.outer(terms.signs, terms.signs)
    # Row p holds each column's coefficient of tᵖ.
    powers = np.repeat([[1, 0, 0], [-1, 1, 0], [0, 0, -1]], [R.rank, remainder.rank, change.shape[1]], axis=1)
    moments = powers @ products @ powers.T
    square = np.polynomial.Polynomial([np.fliplr(moments).trace(2 - degree) for degree in range(5)])
    candidates = [1.0, *(t.real for t in square.deriv().roots() if 0 < t.real < 1)]
    best = min(candidates, key=square)
    # A full step clears R's columns from the residual, which is worth a little of the optimum.
    return 1.0 if best > 0.9 else float(best)


def newton(problem: Problem, make_shifts: Callable[[], ShiftSource]) -> Iterator[Step]:
    """Yield the Newton iterates from X = 0, whose closed loop must be stable."""
    store, R = FactorStore(problem), problem.constant
    L = np.zeros(problem.G.shape, problem.dtype)
    size, forcing, dropped = R.norm(), FORCING, 0.0
    while R.rank:
        target = max(forcing * size, 0.5 * problem.target)
        large = column_norms(R.Z) ** 2 > target / (2 * R.rank)
        linear = replace(
            problem,
            pencil=close_loop(problem.pencil, L, problem.G),
            constant=R[large],
            G=problem.G[:, :0],
            target=target,
            watch_stability=True,
        )
        shifts: list[complex] = []
        # The solves must be accurate enough for the outer target, not only for this step's.
        for count, step in enumerate(adi(linear, make_shifts(), final_target=problem.target), 1):
            shifts += step.shifts
            if not target < step.estimate < 1e16 * size or count == INNER_STEPS:
                break
        assert step.residual is not None
        if not step.estimate < size:
            return
        N, remainder = step.solution(), step.residual() + R[~large]
        change = problem.feedback(N)
        t = exact_line_search(R, remainder, change, problem)
        store.add(N.Z, Factored(np.sqrt(t) * np.eye(N.rank), N.signs))
        L = L + t * change
        R = (R[:0] if t == 1 else (1 - t) * R) + t * remainder + -(t**2) * Factored.positive(change)
        floor = (0.3 * problem.target - dropped) / 4
        R, dropped = principal_components(R, problem.workers, floor=floor), dropped + floor
        previous, size = size, R.norm()
        forcing = float(np.clip((size / previous) ** 2, 1e-5, FORCING)) if t == 1 else FORCING
        yield Step(size + dropped, shifts, store.total().rank, store.total)
