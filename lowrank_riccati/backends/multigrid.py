"""A smoothed-aggregation hierarchy that serves every shift.

Galerkin coarsening is linear, so the levels of A + s E are A_l + s E_l: the transfers and both
sets of coarse matrices are built once, and a new shift costs one sparse sum per level.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.linalg import Matrix, Sparse, Vector
from .family import evaluate
from .ordering import long_rows

COARSEST = 200
#: A level whose rows are this dominant is solved well enough by its smoother.
DOMINANT = 0.7


class Level(NamedTuple):
    """The coefficients on one grid, and the transfers from and to the next coarser one, if any."""

    terms: list[Sparse]
    prolongation: Sparse | None
    restriction: Sparse | None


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


def build_hierarchy(terms: list[Sparse], hermitian: bool) -> list[Level]:
    """Coarsen the coefficients along the symmetric part of the first."""
    levels = []
    while terms[0].shape[0] > COARSEST:
        stiffness = terms[0].real if hermitian else (terms[0] + terms[0].T).real / 2
        P = _prolongation(sp.csr_array(stiffness))
        if P is None:
            break
        R = sp.csr_array(P.T)
        levels.append(Level(terms, P.astype(np.float32), R.astype(np.float32)))
        terms = [sp.csr_array(R @ (term @ P)).sorted_indices() for term in terms]
    return [*levels, Level(terms, None, None)]


class VCycle:
    """An approximate inverse of `matrix`, the family's value at `shift`.

    It works in single precision, which is ample for a preconditioner and halves its memory traffic.
    """

    def __init__(self, levels: list[Level], shift: complex, matrix: Sparse, adjoint: bool) -> None:
        self._single = np.complex64 if matrix.dtype.kind == "c" else np.float32
        self._scale = np.abs(matrix.data).max(initial=0) or 1.0
        self._levels = levels
        self._matrices: list[Sparse] = []
        self._smoothers: list[Vector] = []
        self._inverse: Matrix | None = None
        for depth, level in enumerate(levels):
            if depth:
                matrix = evaluate(level.terms, shift)
                matrix = sp.csr_array(matrix.conj().T) if adjoint else matrix
            data = (matrix.data / self._scale).astype(self._single)
            single = sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
            diagonal = single.diagonal()
            size = np.abs(diagonal)
            sums = sp.csr_array(
                (np.abs(data), matrix.indices, matrix.indptr), shape=matrix.shape
            ) @ np.ones_like(size)
            # Jacobi, damped by the row sum so that it converges whatever the stencil.
            phase = np.divide(diagonal.conj(), size, out=np.ones_like(diagonal), where=size > 0)
            self._smoothers.append(phase / np.maximum(np.maximum(size, 0.58 * sums), np.float32(1e-30)))
            self._matrices.append(single)
            if single.shape[0] <= COARSEST:
                self._inverse = np.linalg.pinv(single.toarray().astype(matrix.dtype)).astype(self._single)
            if (sums - size <= DOMINANT * size).all():
                break
        self.nbytes = sum(M.data.nbytes + M.indices.nbytes for M in self._matrices)

    def _cycle(self, depth: int, b: Vector) -> Vector:
        matrix, smoother, level = self._matrices[depth], self._smoothers[depth], self._levels[depth]
        is_last = depth == len(self._matrices) - 1
        if is_last and self._inverse is not None:
            return self._inverse @ b

        def defect() -> Vector:
            r = matrix @ x
            return np.subtract(b, r, out=r)

        x = smoother * b
        if is_last:
            x += smoother * defect()
        else:
            x += level.prolongation @ self._cycle(depth + 1, level.restriction @ defect())
        correction = defect()
        correction *= smoother
        x += correction
        return x

    def __call__(self, b: Vector) -> Vector:
        return np.multiply(self._cycle(0, b.astype(self._single)), 1 / self._scale, dtype=b.dtype)
