"""A sparse matrix in block triangular form: whether it is singular, and solves with it if it is not.

Only the irreducible diagonal blocks decide on singularity, and only they are factored. In a circuit they
are the groups of capacitors and of resistors, so that a null vector is as local as its cause.

The form is computed as by Pothen and Fan (1990).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...core.linalg import Matrix, Sparse, Vector
from .blocks import SMALL_BLOCK, Blocks, Diagonal
from .matching import irreducible_blocks, stages
from .null_vectors import Dependences

#: A form with more stages of substitution than this is solved faster by one factorization of the whole.
MOST_STAGES = 8
SINGLE, SMALL, LARGE = range(3)


class _Group(NamedTuple):
    """Diagonal blocks of one kind, none of which needs the solution of another."""

    kind: int
    rows: Vector
    columns: Vector
    blocks: Blocks | Diagonal


class BlockTriangular:
    """`match` gives each column of the CSR array M a row. `noise` samples M's errors beyond rounding."""

    def __init__(self, M: Sparse, match: Vector, noise: Sequence[Sparse] = ()) -> None:
        self._matrix = M
        self._noise = noise
        #: The diagonal block of each row and of each column.
        self.row_labels = irreducible_blocks(M, match)
        self.column_labels = self.row_labels[match]
        self._sizes = np.bincount(self.row_labels)
        stage = stages(M, match, self.row_labels, MOST_STAGES)
        self._is_deep = stage is None
        keys = np.digitize(self._sizes, [2, SMALL_BLOCK + 1]) + (0 if stage is None else 3 * stage)
        self._groups = [self._group(int(key) % 3, keys == key) for key in np.flatnonzero(np.bincount(keys))]

    def _group(self, kind: int, chosen: Vector) -> _Group:
        # Within a block the order stays, and with it any symmetry.
        rows, columns = (
            members[np.argsort(labels[members], kind="stable")]
            for labels in (self.row_labels, self.column_labels)
            for members in [np.flatnonzero(chosen[labels])]
        )

        def diagonal_blocks(M: Sparse) -> Sparse:
            part = M[rows][:, columns]
            labels = self.row_labels[rows]
            part.data[np.repeat(labels, np.diff(part.indptr)) != labels[part.indices]] = 0
            part.eliminate_zeros()
            part.sort_indices()
            return part

        matrix = diagonal_blocks(self._matrix)
        if kind == SINGLE:
            return _Group(kind, rows, columns, Diagonal(matrix))
        noise = [diagonal_blocks(sample) for sample in self._noise]
        return _Group(kind, rows, columns, Blocks(matrix, self._sizes[chosen], noise))

    def dependences(self) -> list[Dependences]:
        """Combinations of rows that vanish in their diagonal blocks: none if the matrix is regular.

        They need not be all: no large block is factored while a small one is singular.
        """
        for kind in SMALL, LARGE:
            found: list[Dependences] = []
            for group in self._groups:
                if group.kind == kind and isinstance(group.blocks, Blocks):
                    found += group.blocks.dependences(group.rows)
            if found:
                break
        return found

    @cached_property
    def _steps(self) -> list[tuple[_Group, Sparse]]:
        """The groups in the order of substitution, each with the entries of its rows in earlier columns."""
        M = self._matrix
        n = self._matrix.shape[0]
        if self._is_deep:
            whole = Blocks(M, np.array([n]), [])
            return [(_Group(LARGE, np.arange(n), np.arange(n), whole), sp.csr_array(M.shape))]
        outside = M.copy()
        outside.data[np.repeat(self.row_labels, np.diff(M.indptr)) == self.column_labels[M.indices]] = 0
        outside.eliminate_zeros()
        return [(group, outside[group.rows]) for group in self._groups]

    def solve(self, W: Matrix, adjoint: bool = False) -> Matrix:
        """Solve with the matrix or its adjoint."""
        X = np.zeros(W.shape, np.result_type(W, self._matrix.dtype, float))
        if adjoint:
            for (_, rows, columns, blocks), coupling in reversed(self._steps):
                rhs = W[columns]
                if rhs.any():
                    X[rows] = part = blocks.solve(rhs, adjoint=True)
                    W = W - coupling.conj(copy=False).T @ part if coupling.nnz else W
        else:
            for (_, rows, columns, blocks), coupling in self._steps:
                rhs = W[rows] - coupling @ X if coupling.nnz else W[rows]
                if rhs.any():
                    X[columns] = blocks.solve(rhs, adjoint=False)
        return X
