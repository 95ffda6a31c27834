"""The default ADI shifts: planned on a small projection that learns from the iteration's own solves.

Whenever the last plan has run out, the latest solves and the residual join a small subspace (`_learn`), the
residual is expanded in its Ritz vectors (`_view`), and the `Planner` gets the result (`_model`). Shifts from
a projection on the solves are due to Benner, Kürschner and Saak (2014), and those from the residual
Hamiltonian to Benner, Bujanović, Kürschner and Saak (2018).
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.factors import Factored, beside, column_norms, inner
from ..core.linalg import Matrix, Vector, adjoint
from ..pencils.feedback import ClosedLoop, close_loop
from .eigenpairs import RESOLUTION, inverse_iteration
from .half_plane import SMALL
from .planning import Planner
from .problem import Problem
from .ritz import ritz_pairs, solve_small
from .spectral_model import SpectralModel, summing_to
from .spectrum import StabilityWatch
from .subspace import Subspace

#: The most groups of modes, each 1/RESOLUTION times as fast as the next, that get a projection of their own.
TIME_SCALES = 4
#: The solves with one shift that span the space of a slower group.
SLOW_STEPS = 4
#: A trace of a stiff mode lifts a slow Ritz value into the gap between them, where shifts gain nothing.
#: After a plan without gain, values this far below the largest get a projection of their own,
#: and the answer is taken to see all values alike.
WARY_RESOLUTION = 1e-7
#: A plan has brought no gain if it leaves this fraction of the residual.
NO_GAIN = 0.99
#: The subspace starts anew beyond the first dimension, and from `LARGE` states on beyond the second.
DIMENSION, SMALLER_DIMENSION, LARGE = 56, 36, 300_000
#: The powers of A on the residual that start the first subspace, and a later one.
FIRST_SEED, LATER_SEED = 5, 3
#: The columns of a feedback, and of its inputs, that join a new subspace.
FEEDBACK_COLUMNS = 8
#: The k-th plan is for k times the first number of shifts, up to the second. The early models are poor.
HORIZON_STEP, LONGEST_HORIZON = 4, 14
#: Nominal nanoseconds for each state: to store a column and update the residual with it, to probe a step's
#: solves, and to compress a column against one other. The last count up to the rank at which X is compressed.
COLUMN_COST, PROBE_COST, PAIR_COST, MOST_PAIRS = 30.0, 50.0, 0.05, 800
#: The quadratic term counts if it can move an eigenvalue by this fraction of the least damping.
FELT = 0.3


class _View(NamedTuple):
    """Ritz values, with the residual's squared part along each, and the part of it that the answer sees."""

    values: Vector
    plain: Vector
    seen: Vector


def mix(block: Matrix) -> Matrix:
    """One fixed, generic combination of the columns, which carries the spectral content of all."""
    return block @ np.cos(2.4 * np.arange(block.shape[1]))[:, None]


def closed_loop_modes(H: Matrix, quadratic: Matrix, Q: Matrix) -> tuple[Vector, Matrix] | None:
    """The eigenpairs of H − Y `quadratic` for the stabilizing Y of H Y + Y H* − Y `quadratic` Y + Q = 0."""
    k = len(H)
    balance = np.sqrt(np.linalg.norm(Q) / np.linalg.norm(quadratic))
    values, vectors = np.linalg.eig(np.block([[adjoint(H), -quadratic * balance], [-Q / balance, -H]]))
    stable = np.argsort(values.real, kind="stable")[:k]
    try:
        # The top halves are eigenvectors of the closed loop's adjoint.
        return values[stable].astype(complex).conj(), adjoint(np.linalg.inv(vectors[:k, stable]))
    except np.linalg.LinAlgError:
        return None


class AdaptiveShifts:
    """Cost-aware shifts. For a Riccati equation they come from the projected residual Hamiltonian."""

    def __init__(self, columns: int | None = None) -> None:
        #: The width of the solves that the shifts are meant for, if not that of the residual.
        self._columns = columns
        self._space: Subspace | None = None
        self._probes: dict[tuple[complex, ...], list[Matrix]] = {}
        self._latest: tuple[complex, ...] = ()
        self._queue: deque[list[complex]] = deque()
        self._previous = np.zeros(0, complex)
        self._watch = StabilityWatch()
        self._size, self._resolution = np.inf, RESOLUTION
        self._plans = self._shifts_used = 0
        self._emphasis_image: Matrix | None = None

    def observe(self, blocks: list[Matrix]) -> None:
        # Of several steps with the same shifts, the last has the most to tell.
        self._probes[self._latest] = [mix(block) for block in blocks]
        self._shifts_used += len(blocks)

    def propose(self, problem: Problem, W: Factored, L: Matrix) -> Sequence[complex]:
        if not self._queue:
            with problem.pencil.resources.phase("shifts"):
                self._plans += 1
                horizon = min(HORIZON_STEP * self._plans, LONGEST_HORIZON)
                self._queue += self._planner(problem, W.rank).plan(self._model(problem, W, L), horizon)
        self._latest = tuple(self._queue.popleft())
        return self._latest

    def _planner(self, problem: Problem, width: int) -> Planner:
        others = min(self._shifts_used * width, MOST_PAIRS)
        by_state = COLUMN_COST + PROBE_COST / width + PAIR_COST * others
        overhead = by_state * problem.pencil.n + others**2
        columns, inputs = self._columns or width, problem.G.shape[1]
        return Planner(problem.pencil, problem.is_real, columns, overhead, self._shifts_used, inputs=inputs)

    def _learn(self, problem: Problem, W: Matrix) -> Subspace:
        """Extend the subspace by what the steps since the last plan have shown."""
        pencil = problem.pencil
        limit = SMALL if pencil.n <= 2 * SMALL else DIMENSION if pencil.n < LARGE else SMALLER_DIMENSION
        space, probes = self._space, [probe for step in self._probes.values() for probe in step]
        if space is None or space.dimension + len(probes) > limit:
            space = self._space = Subspace(pencil, problem.dtype, limit + FEEDBACK_COLUMNS)
            space.seed(mix(W), LATER_SEED if self._probes else FIRST_SEED)
            if isinstance(pencil, ClosedLoop):
                # A strong feedback adds fast modes of its own, along L and G.
                loop = beside(pencil.L[:, :FEEDBACK_COLUMNS], pencil.G[:, :FEEDBACK_COLUMNS])
                space.extend(pencil.project_right(loop), rough=True)
        if probes:
            # The solves are smoother than the residual, which alone shows the fast end of the spectrum.
            block = beside(*probes, pencil.project_right(mix(W)))
            self._probes.clear()
            del probes
            space.extend(block, rough=True)
        return space

    def _view(self, problem: Problem, space: Subspace, W: Factored, L: Matrix) -> _View:
        """Expand the residual in the Ritz vectors of the closed loop on `space`."""
        G = inner(space.V, problem.G, problem.workers)
        projected = solve_small(space.E, np.hstack([space.A, space.test(beside(W.Z, L))]))
        H, w, feedback = np.hsplit(projected, [space.dimension, space.dimension + W.rank])
        H = H - feedback @ adjoint(G)
        values, vectors = ritz_pairs(H)
        if problem.watch_stability:
            self._watch.check(close_loop(problem.pencil, L, problem.G), space, values, vectors)
        if np.linalg.norm(G) * np.linalg.norm(w) > FELT * np.abs(values.real).min():
            quadratic, constant = (G * problem.J) @ adjoint(G), (w * W.signs) @ adjoint(w)
            values, vectors = closed_loop_modes(H, quadratic, constant) or (values, vectors)
        # The residual is E times these modes, and on a graded mesh E is far from a multiple of I.
        images = space.E @ vectors if problem.pencil.geometry.test is None else vectors
        amounts = column_norms(solve_small(vectors, w).T) ** 2
        seen = np.zeros(len(values))
        if problem.emphasis is not None:
            seen = column_norms(self._emphasized(problem, problem.emphasis, space) @ vectors) ** 2
        return _View(values, amounts * column_norms(images) ** 2, amounts * seen)

    def _emphasized(self, problem: Problem, T: Matrix, space: Subspace) -> Matrix:
        """Return T* E V. A source serves one problem, so E* T is formed once."""
        pencil = problem.pencil
        if not pencil.has_adjoint:
            return inner(T, pencil.apply_E(space.V), problem.workers)
        if self._emphasis_image is None:
            self._emphasis_image = pencil.H.apply_E(T)
        return inner(self._emphasis_image, space.V, problem.workers)

    def _slow_space(self, problem: Problem, W: Factored, ceiling: float) -> Subspace:
        """A space free of the modes far above `ceiling`, which blur the Ritz values of all slower ones."""
        pencil, start = problem.pencil, mix(W.Z)
        below = sorted((s for s in pencil.kept if s.real < 0 and abs(s) <= ceiling), key=abs) or [-ceiling]
        space = Subspace(pencil, problem.dtype)
        for shift in dict.fromkeys([below[0], below[len(below) // 2], below[-1]]):
            (first,) = pencil.solve([shift], start, 1e-13)
            space.extend(beside(*inverse_iteration(pencil, shift, first, SLOW_STEPS)), rough=True)
        return space

    def _views(self, problem: Problem, W: Factored, L: Matrix) -> list[_View]:
        """One view for each time scale, fastest first. Most models have one."""
        views = [self._view(problem, self._learn(problem, W.Z), W, L)]
        while len(views) < TIME_SCALES:
            moduli = np.abs(views[-1].values)
            ceiling = self._resolution * moduli.max(initial=0)
            if not (is_blurred := moduli < ceiling).any():
                break
            views[-1] = _View(*(part[~is_blurred] for part in views[-1]))
            views.append(self._view(problem, self._slow_space(problem, W, ceiling), W, L))
        return views

    def _model(self, problem: Problem, W: Factored, L: Matrix) -> SpectralModel:
        if problem.emphasis is not None:
            before, self._size = self._size, problem.size(W)
            if self._size > NO_GAIN * before:
                self._resolution = WARY_RESOLUTION
        values, plain, seen = map(np.concatenate, zip(*self._views(problem, W, L), strict=True))
        # The expansion tells how the residual is spread. How large it is, is known better.
        weights = summing_to(plain, (column_norms(W.Z) ** 2).max())
        if problem.emphasis is not None:
            tested = inner(problem.emphasis, W.Z, problem.workers)
            seen = seen if self._resolution == RESOLUTION else np.ones(len(seen))
            weights += summing_to(seen, (column_norms(tested) ** 2).max())
        model = SpectralModel.from_ritz(
            values, weights, weights.sum() / problem.target, self._previous, problem.is_real
        )
        self._previous = values
        return model
