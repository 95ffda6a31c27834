"""A smoothed-aggregation hierarchy (Vaněk, Mandel and Brezina 1996) that serves every shift.

Galerkin coarsening is linear, so the levels of A + s E are A_l + s E_l: the transfers and both
sets of coarse matrices are built once, and a new shift costs one sum per level. The larger the shift,
the fewer levels it needs, and a level that no shift needs is never built.
"""

import threading
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.linalg import Matrix, Sparse, Vector
from .chebyshev import Chebyshev
from .ordering import long_rows
from .stencil import Stencil

#: A level with no more unknowns than this is inverted.
COARSEST = 200


class Transfer(NamedTuple):
    """The ways from and to the next coarser level, in single precision."""

    prolongation: Sparse
    restriction: Sparse
    coarse: "Level"


def _prolongation(stiffness: Sparse) -> Sparse | None:
    from pyamg.aggregation import standard_aggregation
    from pyamg.strength import symmetric_strength_of_connection

    aggregates, _ = standard_aggregation(symmetric_strength_of_connection(stiffness, theta=0.02))
    if not aggregates.nnz or aggregates.shape[1] > 0.7 * stiffness.shape[0]:
        return None
    tentative = sp.csr_array(aggregates, dtype=float)
    # Row sums bound the spectral radius; PyAMG's own estimate draws on NumPy's global random state.
    sums = abs(stiffness).sum(axis=1)
    damping = 1.5 * np.sign(stiffness.diagonal()) / np.where(sums > 0, sums, 1)
    # Smoothing a long row would couple all the aggregates that it touches, and fill the coarse matrix.
    damping[long_rows(stiffness)] = 0
    return sp.csr_array(tentative - sp.diags_array(damping) @ (stiffness @ tentative))


class Level:
    """The coefficients on one grid."""

    def __init__(self, terms: list[Sparse], hermitian: bool) -> None:
        self.stencil, self.hermitian = Stencil(terms), hermitian
        self._transfer: Transfer | None = None
        self._is_coarsened = False
        self._lock = threading.Lock()

    def transfer(self) -> Transfer | None:
        """The next level, made on first need. None if this one does not coarsen."""
        with self._lock:
            if not self._is_coarsened:
                self._transfer, self._is_coarsened = self._coarsen(), True
        return self._transfer

    def _coarsen(self) -> Transfer | None:
        """Coarsen along the symmetric part of the first coefficient."""
        terms = self.stencil.terms
        stiffness = terms[0].real if self.hermitian else (terms[0] + self.stencil.H.terms[0]).real / 2
        if (P := _prolongation(sp.csr_array(stiffness))) is None:
            return None
        R = sp.csr_array(P.T)
        coarse = [sp.csr_array(R @ (term @ P)).sorted_indices() for term in terms]
        return Transfer(P.astype(np.float32), R.astype(np.float32), Level(coarse, self.hermitian))


class VCycle:
    """An approximate inverse of the family's value at `shift`, or of its adjoint.

    It works in single precision, which is ample for a preconditioner and halves its memory traffic.
    """

    def __init__(self, finest: Level, shift: complex, adjoint: bool) -> None:
        self._smoothers: list[Chebyshev] = []
        self._transfers: list[Transfer] = []
        self._inverse: Matrix | None = None

        def value_on(level: Level) -> tuple[Stencil, Matrix]:
            stencil = level.stencil.H if adjoint else level.stencil
            return stencil, stencil.entries(shift.conjugate() if adjoint else shift)

        level, (stencil, entries) = finest, value_on(finest)
        #: A power of two that brings the entries into the range of single precision.
        self.scale = float(np.exp2(np.frexp(np.abs(entries).max(initial=0))[1] - 1.0))
        self._single = np.complex64 if entries.dtype.kind == "c" else np.float32
        entries *= 1 / self.scale
        #: The value divided by `scale`, in double precision. That is what the cycle inverts.
        self.matrix = stencil.matrix(entries)
        while True:
            if stencil.n <= COARSEST:
                self._inverse = _inverse(stencil.matrix(entries).toarray()).astype(self._single)
                return
            is_plain = level.hermitian or np.isinf(shift)
            skew = 0.0 if is_plain else level.stencil.skew_sums / self.scale
            self._smoothers.append(Chebyshev(stencil, entries.astype(self._single), skew))
            if self._smoothers[-1].stands_alone or (transfer := level.transfer()) is None:
                return
            self._transfers.append(transfer)
            level = transfer.coarse
            stencil, entries = value_on(level)
            entries *= 1 / self.scale

    def _cycle(self, depth: int, b: Vector) -> Vector:
        if depth == len(self._smoothers):
            return self._inverse @ b
        smoother = self._smoothers[depth]
        y = smoother.iterate(b)
        if depth < len(self._transfers):
            prolongation, restriction, _ = self._transfers[depth]
            correction = prolongation @ self._cycle(depth + 1, restriction @ smoother.residual(b, y))
            correction /= smoother.scales
            y += correction
            y = smoother.iterate(b, y)
        y *= smoother.scales
        return y

    def __call__(self, b: Vector) -> Vector:
        return self._cycle(0, b.astype(self._single)).astype(b.dtype)


def _inverse(M: Matrix) -> Matrix:
    """The inverse, or if M is all but singular the pseudoinverse, which takes ten times as long."""
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(M)
        if np.abs(inverse).max(initial=0) * np.abs(M).max(initial=0) < 1e12:
            return inverse
    return np.linalg.pinv(M)
