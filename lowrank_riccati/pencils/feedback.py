"""A pencil under feedback, (A − L G*, E), which is never formed."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..backends.protocol import SingularShift
from ..core.factors import beside, column_norms, combine, inner
from ..core.linalg import Matrix
from ..core.parallel import GRAIN
from .base import Pencil, Wrapper

#: The most corrections of one solve.
REFINEMENTS = 3
#: The ratio of ‖L y‖ to ‖W‖ up to which the two may be solved for to the same accuracy.
MILD_FEEDBACK = 4.0


class ClosedLoop(Wrapper):
    """Solves by Sherman, Morrison and Woodbury (see Hager 1989), so that a new L costs no extra solve.

    With M = A + s E, the solution of (M − L G*) V = W is V = M⁻¹ (W + L y), where y = G* V solves
    (I − F* L) y = F* W. F = M⁻* G does not depend on L, and is kept with the factorization.
    """

    def __init__(self, base: Pencil, L: Matrix, G: Matrix) -> None:
        super().__init__(base)
        self.L: Matrix = L
        self.G: Matrix = G
        self.hermitian = False
        self.is_complex = base.is_complex or np.iscomplexobj(L) or np.iscomplexobj(G)

    def apply_A(self, V: Matrix) -> Matrix:
        workers = self.resources.workers
        return self.base.apply_A(V) - combine(self.L, inner(self.G, V, workers), workers)

    @cached_property
    def H(self) -> Pencil:
        return ClosedLoop(self.base.H, self.G, self.L)

    def _open_responses(self, shifts: Sequence[complex], accuracy: float) -> list[Matrix]:
        self.prepare(shifts)
        notes = [self.factorizations.notes(self.cache_shift(shift)) for shift in shifts]
        # The note holds on to G, so that its id stays its own.
        keys = [(id(self.G), id(self.base), shift) for shift in shifts]
        missing = [i for i, key in enumerate(keys) if key not in notes[i] or notes[i][key][1] > accuracy]
        if missing:
            reached = 0.0 if self.factorizations.engine.exact else accuracy
            responses = self.base.H.solve([shifts[i].conjugate() for i in missing], self.G, accuracy)
            for i, F in zip(missing, responses, strict=True):
                notes[i][keys[i]] = F, reached, (self.G, self.base)
        return [note[key][0] for note, key in zip(notes, keys, strict=True)]

    def responses(self, shifts: Sequence[complex], F: Matrix, mix: Matrix, accuracy: float) -> list[Matrix]:
        if F is not self.G:
            return super().responses(shifts, F, mix, accuracy)
        workers, identity = self.resources.workers, np.eye(F.shape[1])
        return [
            combine(t, np.linalg.lstsq(identity - inner(self.L, t, workers), mix, rcond=0)[0], workers)
            for t in self._open_responses(shifts, accuracy)
        ]

    def _sweep(
        self, shifts: Sequence[complex], W: list[Matrix], accuracy: float
    ) -> list[tuple[Matrix, Matrix, float]]:
        """Solve for each shift with its own W. Return V, y, and by how much errors in F grow."""
        workers, size = self.resources.workers, np.linalg.norm(self.L)

        def correct(task: tuple[complex, Matrix, Matrix]) -> tuple[Matrix, Matrix, float]:
            shift, F, rhs = task
            try:
                inverse = np.linalg.inv(np.eye(self.G.shape[1]) - inner(F, self.L, workers))
            except np.linalg.LinAlgError:
                raise SingularShift(self.cache_shift(shift)) from None
            y = inverse @ inner(F, rhs, workers)
            corrected = combine(self.L, y, workers)
            corrected += rhs
            return corrected, y, float(size * np.linalg.norm(F) * np.abs(inverse).max())

        tasks = list(zip(shifts, self._open_responses(shifts, accuracy), W, strict=True))
        prepared = workers.map(correct, tasks) if self.L.size > GRAIN else list(map(correct, tasks))
        solutions = self.base.solve(shifts, [corrected for corrected, _, _ in prepared], accuracy)
        return [(V, y, growth) for V, (_, y, growth) in zip(solutions, prepared, strict=True)]

    def _beside_feedback(
        self, shifts: Sequence[complex], sides: list[Matrix], accuracy: float
    ) -> list[Matrix] | None:
        """V = M⁻¹ W + M⁻¹ L y, without F, for a multigrid that has idle lanes for L.

        Returns None if L y is so large that the errors of its solve would matter.
        """
        workers, lengths = self.resources.workers, column_norms(self.L)
        solutions = []
        blocks = self.base.solve(shifts, [beside(W, self.L) for W in sides], accuracy)
        for shift, W, block in zip(shifts, sides, blocks, strict=True):
            seen, loop = np.hsplit(inner(self.G, block, workers), [W.shape[1]])
            try:
                y = np.linalg.solve(np.eye(len(loop)) - loop, seen)
            except np.linalg.LinAlgError:
                raise SingularShift(self.cache_shift(shift)) from None
            if np.linalg.norm(lengths @ np.abs(y)) > MILD_FEEDBACK * np.linalg.norm(W):
                return None
            solutions.append(combine(block, np.vstack([np.eye(W.shape[1]), y]), workers))
        return solutions

    def solve(
        self, shifts: Sequence[complex], W: Matrix | list[Matrix], accuracy: float = 0.0
    ) -> list[Matrix]:
        sides = W if isinstance(W, list) else [W] * len(shifts)
        if self.factorizations.has_lanes_for(len(shifts), sides[0].shape[1] + self.L.shape[1]):
            together = self._beside_feedback(shifts, sides, accuracy)
            if together is not None:
                return together
        error = 1e-14 if self.factorizations.engine.exact else accuracy
        allowed = max(accuracy, 1e-13)
        sweeps = dict(enumerate(self._sweep(shifts, sides, accuracy)))
        solutions = [V for V, _, _ in sweeps.values()]
        # The formula leaves the residual L (G* V − y), which a strong feedback makes large.
        for _ in range(REFINEMENTS):
            residuals, shortfall = {}, 1.0
            for i, (step, y, growth) in sweeps.items():
                if growth * error > allowed:
                    residual = self.L @ (inner(self.G, step, self.resources.workers) - y)
                    excess = np.linalg.norm(residual) / (allowed * np.linalg.norm(sides[i]) or np.inf)
                    if excess > 1:
                        residuals[i] = residual
                        shortfall = max(shortfall, excess)
            if not residuals:
                break
            steps = self._sweep([shifts[i] for i in residuals], list(residuals.values()), 0.5 / shortfall)
            sweeps = dict(zip(residuals, steps, strict=True))
            for i, (step, _, _) in sweeps.items():
                solutions[i] = solutions[i] + step
        return solutions


def close_loop(pencil: Pencil, L: Matrix, G: Matrix) -> Pencil:
    """Return (A − L G*, E), which is `pencil` itself if there is no feedback."""
    if not L.any():
        return pencil
    if isinstance(pencil, ClosedLoop) and pencil.G is G:
        return ClosedLoop(pencil.base, pencil.L + L, G)
    return ClosedLoop(pencil, L, G)
