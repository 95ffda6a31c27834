"""Rational and extended Krylov projection.

For any poles, A V − E V H has no more rank than the constant term. Its range is the one direction
in which the space can grow, and each step solves with it.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..backends.protocol import SingularShift
from ..core.factors import Factored, column_norms
from ..core.linalg import Matrix
from .galerkin import Projected, dominant, project
from .planning import Planner, SpectralModel
from .problem import Problem, Step
from .shifts import AdaptiveShifts
from .spectrum import StabilityWatch, ritz_pairs, solve_small, typical_modulus
from .subspace import Subspace


class Poles(Protocol):
    """Supplies poles, as shifts s of A + s E; an infinite one stands for a solve with E."""

    def plan(self, space: Subspace, latest: Projected | None, width: int, count: int) -> list[list[complex]]:
        """Return about `count` poles in groups, given the projected solution on `space` if there is one."""


def _orthogonalization_cost(space: Subspace) -> float:
    """Per new column, in the nominal nanoseconds of `Costs`."""
    return space.pencil.n * (60 + 0.8 * space.dimension)


class AdaptivePoles:
    """Poles where the residual lives, planned like ADI's shifts so that factorizations are reused."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._previous = np.zeros(0, complex)
        self._watch = StabilityWatch()

    def plan(self, space: Subspace, latest: Projected | None, width: int, count: int) -> list[list[complex]]:
        problem, pencil = self._problem, space.pencil
        if not space.dimension:
            first = AdaptiveShifts().propose(problem, problem.constant, np.zeros_like(problem.G))
            return [list(first)] * 2
        values, vectors = ritz_pairs(space.A, space.E) if latest is None else ritz_pairs(latest.loop)
        if problem.watch_stability and (latest is None or not problem.G.size):
            self._watch.check(pencil, space, values, vectors)
        if latest is None:
            weights, size = np.ones(len(values)), problem.constant.norm()
        else:
            weights, size = column_norms(solve_small(vectors, latest.coordinates).T), latest.estimate
        weights = np.maximum(np.nan_to_num(weights), 1e-300)
        model = SpectralModel.from_ritz(
            values, weights / weights.sum() * size / problem.target, self._previous, problem.is_real
        )
        self._previous = values
        return Planner(pencil, problem.is_real, width, _orthogonalization_cost(space), speed=2).plan(
            model, count
        )


class ExtendedPoles:
    """Zero and infinity: one factorization of A, and one of E unless it is diagonal."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._watch, self._pole = problem, StabilityWatch(), 0.0
        try:
            problem.pencil.prepare([0.0])
        except SingularShift:
            if problem.watch_stability:
                raise
            # Feedback has moved an eigenvalue from zero, but it is the open loop that is factored.
            self._pole = -1e-4 * typical_modulus(problem.pencil)

    def plan(self, space: Subspace, latest: Projected | None, width: int, count: int) -> list[list[complex]]:
        if self._problem.watch_stability and space.dimension:
            if latest is None or (not self._problem.G.size and self._is_indefinite(latest.Y)):
                self._watch.check(space.pencil, space, *ritz_pairs(space.A, space.E))
        return [[self._pole, np.inf]] * max(count // 2, 1)

    def _is_indefinite(self, Y: Matrix) -> bool:
        values = np.linalg.eigvalsh(Y)
        return not self._problem.constant.definite or values[0] < -1e-12 * values[-1]


def _expand(problem: Problem, space: Subspace, poles: list[complex], P: Matrix, accuracy: float) -> Matrix:
    """Extend the space by solves with P, and return the direction in which it can grow next."""
    pencil, old = problem.pencil, space.dimension
    P = pencil.project_left(P)
    blocks = pencil.solve([s for s in poles if not np.isinf(s)], P, accuracy)
    blocks += [pencil.solve_E(P)] if np.isinf(poles).any() else []
    if problem.is_real:
        blocks = [block.real for block in blocks] + [block.imag for block in blocks if np.iscomplexobj(block)]
    with pencil.resources.phase("orthogonalization"):
        new = space.extend(np.vstack([block.T for block in blocks]).T)
        inside = space.lift(solve_small(space.E, space.A[:, old:]))
        return dominant(pencil.apply_A(new) - pencil.apply_E(inside), problem)[:, : P.shape[1]]


def _poles_until_next_solve(
    problem: Problem, space: Subspace, width: int, record: list[tuple[int, float]]
) -> int:
    """Solve the projected equation no more often than its cost warrants, but when convergence is due."""
    k, n = space.dimension, problem.pencil.n
    solve = (10 if problem.G.size else 5) * k**3 + 6e6 + n * (width + 4) * (60 + 0.5 * k)
    step = problem.pencil.factorizations.costs(False).solve(width) + width * _orthogonalization_cost(space)
    count = np.clip(3 * solve / step, 4, max(0.4 * k / width, 4))
    if len(record) > 1 and record[-1][1] < record[-2][1]:
        (before, earlier), (now, estimate) = record[-2:]
        rate = np.log(earlier / estimate) / max(now - before, 1)
        count = min(count, 1 + np.log(estimate / problem.target) / rate / width)
    return max(int(np.ceil(count)), 1)


def krylov(problem: Problem, poles: Poles, start: Matrix | None = None) -> Iterator[Step]:
    """Yield the Galerkin solutions on a growing Krylov space, which includes the columns of `start`.

    Between two projected solves a step repeats the best solution so far.
    """
    pencil, resources = problem.pencil, problem.pencil.resources
    space = Subspace(
        pencil, problem.dtype, min(64 * problem.constant.rank, resources.available // (64 * pencil.n))
    )
    P, size = dominant(problem.constant.Z, problem), problem.constant.norm()
    best: Projected | None = None
    latest: Projected | None = None
    record: list[tuple[int, float]] = []

    def step(used: list[complex]) -> Step:
        if best is None:
            return Step(size, used, space.dimension, lambda: Factored.positive(space.V[:, :0]))
        return Step(best.estimate, used, space.dimension, best.solution)

    if start is not None:
        with resources.phase("orthogonalization"):
            space.extend(start)
    used: list[complex] = []
    before = -1
    while True:
        if space.dimension:
            with resources.phase("orthogonalization"):
                latest = project(problem, space)
            if latest is not None:
                stalled = len(record) > 2 and latest.estimate > record[-3][1] / 2
                record.append((space.dimension, latest.estimate))
                best = latest if best is None or latest.estimate < best.estimate else best
                if latest.sizes.size:
                    wanted = np.count_nonzero(
                        latest.sizes > max(0.05 * problem.target, 1e-6 * latest.sizes[0])
                    )
                    P = latest.directions[:, : np.clip(wanted, 1, problem.constant.rank)]
            yield step(used)
            # The space is invariant, or all that is left of the residual is rounding.
            if space.dimension in (before, pencil.order) or (
                latest and stalled and latest.estimate < 10 * latest.noise
            ):
                return
        before = space.dimension
        with resources.phase("shifts"):
            plan = poles.plan(
                space, latest, P.shape[1], _poles_until_next_solve(problem, space, P.shape[1], record)
            )
        accuracy = min(problem.target / (30 * (size if best is None else min(best.estimate, size))), 1e-3)
        for i, used in enumerate(plan, 1):
            following = _expand(problem, space, used, P, accuracy)
            if i == len(plan) or not following.size or space.dimension == pencil.order:
                break
            P = following
            yield step(used)
        if not space.dimension:
            return
