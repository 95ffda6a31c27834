"""Solves with a factorization L D Lᵀ, as two sparse products that overwrite their own argument.

Forward substitution is x ← x − (L − I) x, if each entry of x is final by the time it is read. SciPy's
product kernels go through the matrix in order, so they do just that when input and output are one array.
That is up to twice as fast as SuperLU's solve. The kernels are private, so `are_available` tries them.
"""

from functools import cache

import numpy as np
import scipy.sparse as sp

from ..core.linalg import Matrix, Sparse, Vector
from .fill import Fill
from .ordering import inverse_permutation

#: Up to this many columns are swept one by one, which is faster than by rows.
NARROW = 3


def _sweep(layout: str, indptr: Vector, indices: Vector, data: Vector, x: Matrix) -> None:
    """Overwrite the C-contiguous x with (I − N)⁻¹ x for a strictly lower triangular N."""
    kernels, n = sp._sparsetools, len(x)
    if x.ndim == 1:
        getattr(kernels, f"{layout}_matvec")(n, n, indptr, indices, data, x, x)
    else:
        getattr(kernels, f"{layout}_matvecs")(n, n, x.shape[1], indptr, indices, data, x, x)


class Pattern:
    """Where the strictly lower triangular CSC matrix `L` has entries. One serves all shifts."""

    def __init__(self, L: Sparse, order: Vector) -> None:
        n = L.shape[0]
        self.forward = L.indptr, L.indices
        # With the unknowns reversed, Lᵀ is lower triangular too, and its rows are L's columns backwards.
        self.backward = L.indptr[-1] - L.indptr[::-1], n - 1 - L.indices[::-1]
        self.fill = Fill(2.0 * L.nnz, 2 * float(np.square(np.diff(L.indptr), dtype=float).sum()))
        self.order, self.reversed_position = order, n - 1 - inverse_permutation(order)


class Sweeps:
    """Solves with the M for which M[order][:, order] = (I + L) diag(pivots) (I + L)ᵀ."""

    def __init__(self, pattern: Pattern, entries: Vector, pivots: Vector) -> None:
        self._pattern, self._reciprocals = pattern, 1 / pivots[::-1]
        self._forward, self._backward = -entries, -entries[::-1]

    def _solve(self, rhs: Matrix) -> Matrix:
        pattern = self._pattern
        x = np.ascontiguousarray(rhs, float).take(pattern.order, axis=0, mode="clip")
        _sweep("csc", *pattern.forward, self._forward, x)
        x = np.multiply(x[::-1], self._reciprocals[:, None] if x.ndim == 2 else self._reciprocals, order="C")
        _sweep("csr", *pattern.backward, self._backward, x)
        return x.take(pattern.reversed_position, axis=0, mode="clip")

    def __call__(self, rhs: Matrix) -> Matrix:
        if 0 < rhs.shape[1] <= NARROW:
            return np.array([self._solve(column) for column in rhs.T]).T
        return np.asfortranarray(self._solve(rhs))


@cache
def are_available() -> bool:
    """Whether this SciPy's kernels solve a small system."""
    L, pivots, order = np.tril(np.arange(16.0).reshape(4, 4), -1) / 8, np.arange(1.0, 5), np.arange(4)
    M, stored = (np.eye(4) + L) * pivots @ (np.eye(4) + L).T, sp.csc_array(L)
    solve = Sweeps(Pattern(stored, order), stored.data, pivots)
    try:
        return all(np.allclose(solve(M[:, :width]), np.eye(4, width)) for width in (1, 4))
    except (AttributeError, TypeError, ValueError):
        return False
