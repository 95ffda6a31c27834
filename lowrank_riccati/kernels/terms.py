"""Sparse matrices and blocks of vectors in the layouts that the kernels read, with their indices checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.errors import InputError
from ..core.linalg import Matrix, Sparse, Vector

#: The real numbers in a vector. In double precision they fill a cache line.
LANES, CACHE_LINE = 8, 64


def width(dtype: Any) -> int:
    """How many systems share a vector."""
    return LANES // 2 if np.dtype(dtype).kind == "c" else LANES


def new_block(rows: int, dtype: Any, allocate: Callable = np.empty) -> Matrix:
    """Return a block none of whose rows straddles two cache lines."""
    size = rows * width(dtype) * np.dtype(dtype).itemsize
    memory = allocate(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(rows, width(dtype))


def in_lanes(coefficients: Matrix, dtype: Any) -> tuple[Matrix, ...]:
    """From a row of coefficients for each system, make a vector for each term. Spare lanes repeat one."""
    if not 0 < len(coefficients) <= width(dtype):
        raise ValueError(f"{len(coefficients)} systems do not fit {width(dtype)} lanes.")
    rows = np.minimum(np.arange(width(dtype)), len(coefficients) - 1)
    return tuple(np.array([column], dtype) for column in coefficients[rows].T)


def checked_indices(matrix: Sparse) -> tuple[Vector, Vector]:
    """Return the row pointers and columns of a CSR array, unsigned, if they all lie in range."""
    starts, columns = np.asarray(matrix.indptr), np.asarray(matrix.indices)
    is_valid = (
        matrix.format == "csr"
        and max(matrix.shape) < 2**31
        and starts.shape == (matrix.shape[0] + 1,)
        and starts[0] == 0
        and (starts[1:] >= starts[:-1]).all()
        and starts[-1] <= min(len(columns), len(matrix.data))
    )
    if is_valid:
        columns = np.ascontiguousarray(columns[: starts[-1]])
        # As an unsigned number, a negative index is a huge one.
        columns = columns.view(f"u{columns.itemsize}")
        is_valid = not len(columns) or columns.max() < matrix.shape[1]
    if not is_valid:
        raise InputError("A sparse matrix is corrupt: its indices point outside of it.")
    return starts.astype(np.uint64), columns.astype(np.uint32, copy=False)


def checked_positions(order: Vector, n: int) -> Vector:
    """Return the position of each unknown in `order`, which must be a permutation."""
    positions = np.full(n, -1)
    positions[order] = np.arange(len(order))
    if len(order) != n or positions.min(initial=0) < 0:
        raise ValueError("The order is no permutation.")
    return positions.astype(np.uint32)


def _rows(pattern: Sparse) -> Vector:
    return np.repeat(np.arange(pattern.shape[0], dtype=pattern.indices.dtype), np.diff(pattern.indptr))


def _keys(matrix: Sparse) -> Vector:
    """One number for each stored position, ascending if the columns are sorted."""
    return _rows(matrix) * np.int64(matrix.shape[0]) + matrix.indices


def _entries_on(pattern: Sparse, term: Sparse) -> Vector:
    if term.nnz == pattern.nnz:
        return term.data[: term.nnz]
    entries = np.zeros(pattern.nnz, term.dtype)
    entries[np.searchsorted(_keys(pattern), _keys(term))] = term.data[: term.nnz]
    return entries


@dataclass(frozen=True)
class Terms:
    """Square matrices Tₖ on one CSR pattern, which is symmetric and sorted, and holds the diagonal."""

    starts: Vector
    columns: Vector
    #: The place of each row's diagonal entry.
    diagonal: Vector
    #: A row for each place, and a column for each term.
    entries: Matrix

    @classmethod
    def of(cls, matrices: Sequence[Sparse]) -> "Terms":
        """Check the CSR arrays, and put them on the union of their patterns."""
        n = matrices[0].shape[0]
        pattern = sp.eye_array(n, dtype=bool, format="csr")
        terms = []
        for term in matrices:
            checked_indices(term)
            if not term.has_canonical_format:
                term = term.copy()
                term.sum_duplicates()
            terms.append(term)
            pattern = pattern + sp.csr_array(
                (np.ones(len(term.data), bool), term.indices, term.indptr), (n, n)
            )
        pattern = sp.csr_array(pattern + pattern.T)
        pattern.sort_indices()
        entries = np.column_stack([_entries_on(pattern, term) for term in terms])
        return cls._on(pattern, entries.astype(np.result_type(entries, float), copy=False))

    @classmethod
    def _on(cls, pattern: Sparse, entries: Matrix) -> "Terms":
        diagonal = np.flatnonzero(_rows(pattern) == pattern.indices)
        return cls(*checked_indices(pattern), diagonal.astype(np.uint64), entries)

    @property
    def n(self) -> int:
        """The number of unknowns."""
        return len(self.diagonal)

    def matrix(self, entries: Vector) -> Sparse:
        """The CSR array with these entries on the pattern, whose indices it shares."""
        starts = self.starts.astype(np.int32 if len(entries) < 2**31 else np.int64)
        return sp.csr_array((entries, self.columns.view(np.int32), starts), shape=(self.n, self.n))

    @property
    def rows(self) -> Vector:
        """The row of each place."""
        return _rows(self.matrix(self.columns))

    def _places(self) -> Sparse:
        return self.matrix(np.arange(len(self.columns), dtype=np.min_scalar_type(-len(self.columns) - 1)))

    @cached_property
    def mirror(self) -> Vector:
        """For the place of (i, j), that of (j, i)."""
        return self._places().tocsc().data

    @cached_property
    def T(self) -> "Terms":
        """The transposes."""
        return replace(self, entries=self.entries.take(self.mirror, axis=0))

    def reordered(self, order: Vector) -> "Terms":
        """The same with the unknowns and equations in this order."""
        checked_positions(order, self.n)
        # Each change of format sorts, in linear time.
        places = self._places()[order].tocsc()[:, order].tocsr()
        return Terms._on(places, self.entries.take(places.data, axis=0))

    def require_fit(self, coefficients: tuple[Matrix, ...], *blocks: Matrix) -> None:
        """Refuse coefficients or blocks that a kernel would read past the end of."""
        shape = self.n, coefficients[0].shape[1]
        if len(coefficients) != self.entries.shape[1] or any(block.shape != shape for block in blocks):
            raise ValueError("The coefficients or vectors do not fit the matrices.")
        if self.entries.dtype.kind == "c" and coefficients[0].dtype.kind != "c":
            raise ValueError("Complex matrices need complex lanes.")
