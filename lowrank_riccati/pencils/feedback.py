"""A pencil under feedback, (A − L G*, E), which is never formed."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..backends.protocol import SingularShift
from ..core.factors import combine, inner
from ..core.linalg import Matrix
from .base import Pencil, Wrapper


class ClosedLoop(Wrapper):
    """Solves by Sherman, Morrison and Woodbury, arranged so that a new L costs no extra solve.

    With M = A + s E, the solution of (M − L G*) V = W is V = M⁻¹ (W + L y), where y = G* V solves
    (I − F* L) y = F* W. F = M⁻* G does not depend on L, and is kept with the factorization.
    """

    def __init__(self, base: Pencil, L: Matrix, G: Matrix) -> None:
        if isinstance(base, ClosedLoop) and base.G is G:
            base, L = base.base, base.L + L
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

    def _responses(self, shifts: Sequence[complex], accuracy: float) -> list[Matrix]:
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

    def _sweep(
        self, shifts: Sequence[complex], W: list[Matrix], accuracy: float
    ) -> list[tuple[Matrix, Matrix]]:
        """Solve for each shift with its own W. Return each V, and the y − G* V that should vanish."""
        workers, outputs = self.resources.workers, []
        for shift, F, rhs in zip(shifts, self._responses(shifts, accuracy), W, strict=True):
            capacitance = np.eye(self.G.shape[1]) - inner(F, self.L, workers)
            try:
                outputs.append(np.linalg.solve(capacitance, inner(F, rhs, workers)))
            except np.linalg.LinAlgError:
                raise SingularShift(self.cache_shift(shift)) from None
        corrected = [rhs + combine(self.L, y, workers) for rhs, y in zip(W, outputs, strict=True)]
        solutions = self.base.solve(shifts, corrected, accuracy)
        return [(V, y - inner(self.G, V, workers)) for V, y in zip(solutions, outputs, strict=True)]

    def solve(
        self, shifts: Sequence[complex], W: Matrix | list[Matrix], accuracy: float = 0.0
    ) -> list[Matrix]:
        sides = W if isinstance(W, list) else [W] * len(shifts)
        if not self.L.any():
            return self.base.solve(shifts, sides, accuracy)
        gram, solutions = inner(self.L, self.L, self.resources.workers), []
        for shift, rhs, (V, defect) in zip(shifts, sides, self._sweep(shifts, sides, accuracy), strict=True):
            # The formula leaves the residual −L·defect, which a strong feedback makes large.
            allowed = max(accuracy, 1e-13) * np.linalg.norm(rhs)
            for _ in range(3):
                if np.sqrt(abs(np.vdot(defect, gram @ defect))) <= allowed:
                    break
                correction, defect = self._sweep([shift], [-self.L @ defect], accuracy)[0]
                V = V + correction
            solutions.append(V)
        return solutions


def close_loop(pencil: Pencil, L: Matrix, G: Matrix) -> Pencil:
    """Return (A − L G*, E), which is `pencil` itself if there is no feedback."""
    return ClosedLoop(pencil, L, G) if L.any() else pencil
