"""Rational Krylov projection (Druskin and Simoncini, 2011), and extended (Simoncini, 2007).

Each step solves with E v, for the newest block v of the basis. Whatever the poles, A V − E V H then
has no more rank than the constant term, and so the residual can be had from small matrices.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..backends.protocol import SingularShift
from ..core.factors import beside, column_norms
from ..core.linalg import Matrix, adjoint
from .eigenpairs import typical_modulus
from .galerkin import Projected, dominant, project
from .planning import Planner
from .problem import Problem, Step
from .ritz import ritz_pairs, solve_small
from .shifts import AdaptiveShifts
from .spectral_model import SpectralModel
from .spectrum import StabilityWatch
from .subspace import Subspace


class Poles(Protocol):
    """Supplies poles, as shifts s of A + s E; an infinite one stands for a solve with E."""

    def plan(self, space: Subspace, latest: Projected | None, width: int, count: int) -> list[list[complex]]:
        """Return about `count` poles in groups, given the projected solution on `space` if there is one."""


def _orthogonalization_cost(space: Subspace) -> float:
    """Per new column, in the nominal nanoseconds of `Costs`."""
    return space.pencil.n * (80 + 1.2 * space.dimension)


class AdaptivePoles:
    """Poles where the residual lives, planned like ADI's shifts so that factorizations are reused."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._previous = np.zeros(0, complex)
        self._watch = StabilityWatch()

    def plan(self, space: Subspace, latest: Projected | None, width: int, count: int) -> list[list[complex]]:
        problem = self._problem
        pencil = space.pencil
        if not space.dimension:
            first = AdaptiveShifts().propose(problem, problem.constant, np.zeros_like(problem.G))
            return [list(first)] * 2
        values, vectors = ritz_pairs(space.A, space.E) if latest is None else ritz_pairs(latest.loop)
        if problem.watch_stability and (latest is None or not problem.G.size):
            self._watch.check(pencil, space, values, vectors)
        if latest is None:
            weights = np.ones(len(values))
            size = problem.constant.norm()
        else:
            weights = column_norms(solve_small(vectors, latest.coordinates).T)
            size = latest.estimate
        if problem.is_real:
            # Unlike ADI, projection resolves oscillations by itself, and the two halves of a complex
            # solve are so nearly dependent that they cost digits. So only the moduli count.
            values = -np.abs(values).astype(complex)
        model = SpectralModel.from_ritz(
            values, weights, size / problem.target, self._previous, problem.is_real
        )
        self._previous = values
        overhead = _orthogonalization_cost(space) + 100 * space.dimension**2
        groups = Planner(pencil, problem.is_real, width, overhead, galerkin=True).plan(model, count)
        # The model may expect the end sooner than the run so far does.
        return groups * max(count // sum(map(len, groups)), 1)


class ExtendedPoles:
    """Zero and infinity: one factorization of A, and one of E unless it is diagonal."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._watch = StabilityWatch()
        self._pole = 0.0
        try:
            problem.pencil.prepare([0.0])
        except SingularShift:
            if problem.watch_stability:
                raise
            # Feedback has moved an eigenvalue from zero, but it is the open loop that is factored.
            self._pole = -1e-4 * typical_modulus(problem.pencil)

    def plan(self, space: Subspace, latest: Projected | None, width: int, count: int) -> list[list[complex]]:
        in_doubt = latest is None or (not self._problem.G.size and self._is_indefinite(latest.Y))
        if self._problem.watch_stability and space.dimension and in_doubt:
            self._watch.check(space.pencil, space, *ritz_pairs(space.A, space.E))
        return [[self._pole, np.inf]] * max(count // 2, 1)

    def _is_indefinite(self, Y: Matrix) -> bool:
        values = np.linalg.eigvalsh(Y)
        return not self._problem.constant.definite or values[0] < -1e-12 * values[-1]


class _Arnoldi:
    """Extends the space pole by pole, keeping track of the row space of A V − E V H.

    Any E V t would do as a right-hand side in exact arithmetic. But the more of a solve lies in the old
    space, the more its rounding errors are magnified, and with changing poles they compound. So t is
    the vector that brings most that is new: (H + s)⁻* times that row space.
    """

    def __init__(self, problem: Problem, space: Subspace) -> None:
        self._problem = problem
        self._space = space
        self._first = dominant(problem.constant.Z, problem, cutoff=1e-8)
        self._rows = np.zeros((self._first.shape[1], 0))

    @property
    def width(self) -> int:
        """The width of a block; zero once the space is invariant."""
        return len(self._rows)

    def _right_hand_side(self, pole: complex) -> Matrix:
        space = self._space
        pencil = space.pencil
        if not space.dimension:
            return self._first
        if np.isinf(pole):
            return pencil.project_left(pencil.apply_A(space.lift(np.linalg.qr(adjoint(self._rows))[0])))
        t = adjoint(space.E) @ solve_small(adjoint(space.A + pole * space.E), adjoint(self._rows))
        return pencil.apply_E(space.lift(np.linalg.qr(t)[0]))

    def step(self, poles: list[complex], accuracy: float) -> None:
        """Add the solves for these poles."""
        space = self._space
        pencil = space.pencil
        old = space.dimension
        with pencil.resources.phase("orthogonalization"):
            finite = [s for s in poles if not np.isinf(s)]
            blocks = pencil.solve(finite, [self._right_hand_side(s) for s in finite], accuracy)
            if len(finite) < len(poles):
                blocks.append(pencil.solve_E(self._right_hand_side(np.inf)))
            new = space.extend(beside(*blocks))
            inside = space.lift(solve_small(space.E, space.A[:, old:]))
            P = dominant(pencil.apply_A(new) - pencil.apply_E(inside), self._problem)[:, : self.width]
            PA, PE = pencil.sandwich(P, space.V)
            self._rows = PA - adjoint(solve_small(adjoint(space.E), adjoint(PE))) @ space.A


def _poles_until_next_solve(
    problem: Problem, space: Subspace, width: int, record: list[tuple[int, float]]
) -> int:
    """Solve the projected equation no more often than its cost warrants, but when convergence is due."""
    k = space.dimension
    n = problem.pencil.n
    solve = (10 if problem.G.size else 5) * k**3 + 6e6 + n * (width + 4) * (60 + 0.5 * k)
    step = problem.pencil.factorizations.costs(False).solve(width) + width * _orthogonalization_cost(space)
    count = np.clip(3 * solve / step, 4, max(0.25 * k / width, 4))
    if len(record) > 1 and record[-1][1] < record[-2][1]:
        before, earlier = record[-2]
        now, estimate = record[-1]
        rate = np.log(earlier / estimate) / max(now - before, 1)
        count = min(count, 1 + np.log(estimate / problem.target) / rate / width)
    return max(int(np.ceil(count)), 1)


def _is_noise(latest: Projected, problem: Problem, record: list[tuple[int, float]]) -> bool:
    """Whether the residual is rounding: stalled, and near that level or above a Krylov residual's rank."""
    earlier = [estimate for k, estimate in record if k <= 0.9 * record[-1][0]]
    stalled = len(earlier) > 1 and min(estimate for _, estimate in record) > min(earlier) / 2
    too_high_rank = latest.sizes[problem.constant.rank + 1 :].max(initial=0) > 0.05 * latest.estimate
    return stalled and (too_high_rank or latest.estimate < 1e4 * latest.noise)


def krylov(problem: Problem, poles: Poles) -> Iterator[Step]:
    """Yield the Galerkin solutions on a growing space. Between projected solves, steps repeat the best."""
    pencil = problem.pencil
    resources = pencil.resources
    size = problem.constant.norm()
    capacity = min(100 * problem.constant.rank, resources.available // (64 * pencil.n))
    space = Subspace(pencil, problem.dtype, capacity)
    arnoldi = _Arnoldi(problem, space)
    best: Projected | None = None
    latest: Projected | None = None
    record: list[tuple[int, float]] = []
    finished = False
    while not finished:
        with resources.phase("shifts"):
            count = _poles_until_next_solve(problem, space, arnoldi.width, record)
            plan = poles.plan(space, latest, arnoldi.width, count)
        remaining = size if best is None else min(best.estimate, size)
        accuracy = min(problem.precision / (100 * remaining), 1e-4)
        for i, group in enumerate(plan, 1):
            arnoldi.step(group, accuracy)
            finished = not arnoldi.width or space.dimension == pencil.order
            if finished or i == len(plan):
                with resources.phase("projected"):
                    latest = project(problem, space)
                if latest is not None:
                    record.append((space.dimension, latest.estimate))
                    if best is None or latest.estimate < best.estimate:
                        best = latest
                    finished = finished or _is_noise(latest, problem, record)
            if best is None:
                yield Step(size, group, space.dimension, lambda: problem.constant[:0])
            else:
                yield Step(best.estimate, group, space.dimension, best.solution)
            if finished:
                break
