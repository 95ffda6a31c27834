"""Solves with a factorization L D Lᵀ, as two sparse products that overwrite their own argument.

Forward substitution is x ← x − (L − I) x, if each entry of x is final by the time it is read. SciPy's
product kernels go through the matrix in order, so they do just that when input and output are one array.
That is up to twice as fast as SuperLU's solve. The kernels are private, so `are_available` tries them.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.linalg import Matrix, Sparse, Vector
from .fill import Fill
from .ordering import inverse_permutation

#: Up to this many columns are swept one by one, which is faster than by rows.
NARROW = 3
#: The backward sweep reverses about this many entries at a time, which stay in the cache until they are used.
CHUNK = 2**16


def _add_product(layout: str, indptr: Vector, indices: Vector, data: Vector, x: Matrix, y: Matrix) -> None:
    """Add N x to y, which is some or all rows of the C-contiguous x."""
    if x.ndim == 1:
        getattr(sp._sparsetools, f"{layout}_matvec")(len(y), len(x), indptr, indices, data, x, y)
    else:
        getattr(sp._sparsetools, f"{layout}_matvecs")(len(y), *x.shape, indptr, indices, data, x, y)


class _Chunk(NamedTuple):
    """Some rows of Lᵀ with its unknowns reversed, in CSR form, and their place among L's reversed entries."""

    rows: slice
    entries: slice
    indptr: Vector
    indices: Vector


class Pattern:
    """Where the strictly lower triangular CSC matrix `L` has entries. One serves all shifts."""

    def __init__(self, L: Sparse, order: Vector) -> None:
        n = L.shape[0]
        self.forward = L.indptr, L.indices
        # With the unknowns reversed, Lᵀ is lower triangular too, and its rows are L's columns backwards.
        indptr, indices = L.indptr[-1] - L.indptr[::-1], n - 1 - L.indices[::-1]
        cuts = np.unique(np.r_[0, np.searchsorted(indptr, np.arange(CHUNK, L.nnz, CHUNK)), n]).tolist()
        self.backward = []
        for first, last in pairwise(cuts):
            entries = slice(int(indptr[first]), int(indptr[last]))
            starts = indptr[first : last + 1] - indptr[first]
            self.backward.append(_Chunk(slice(first, last), entries, starts, indices[entries]))
        self.fill = Fill(2.0 * L.nnz, 2 * float(np.square(np.diff(L.indptr), dtype=float).sum()))
        self.order, self.reversed_position = order, n - 1 - inverse_permutation(order)


class Sweeps:
    """Solves with the M for which M[order][:, order] = (I + L) diag(pivots) (I + L)ᵀ.

    The array of L's `entries` is taken over.
    """

    def __init__(self, pattern: Pattern, entries: Vector, pivots: Vector) -> None:
        self._pattern, self._reciprocals = pattern, 1 / pivots[::-1]
        self._negated = np.negative(entries, out=entries)

    def _solve(self, rhs: Matrix) -> Matrix:
        pattern, backwards = self._pattern, self._negated[::-1]
        x = np.ascontiguousarray(rhs, float).take(pattern.order, axis=0, mode="clip")
        _add_product("csc", *pattern.forward, self._negated, x, x)
        y = np.multiply(x[::-1], self._reciprocals[:, None] if x.ndim == 2 else self._reciprocals, order="C")
        for rows, entries, indptr, indices in pattern.backward:
            _add_product("csr", indptr, indices, backwards[entries].copy(), y, y[rows])
        return y.take(pattern.reversed_position, axis=0, mode="clip", out=x)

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
