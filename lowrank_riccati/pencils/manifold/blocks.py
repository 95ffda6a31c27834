"""A block diagonal matrix of irreducible blocks: solves with it, and the null vectors of all its blocks."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...backends.family import Family
from ...backends.protocol import SingularShift
from ...backends.superlu import GuardedLU
from ...core.equilibration import balance, scaled
from ...core.linalg import EPS, Matrix, Sparse, Vector
from .null_vectors import SAMPLES, SINGULAR, Dependences, NullBasis, dense_dependences, error_level, nullities
from .refusals import beyond_reach

#: Blocks up to this size are decomposed densely, all at once.
SMALL_BLOCK = 24
#: And blocks up to this size if they have more null vectors than the first search can hold.
DENSE_BLOCK = 2000
#: The numbers of vectors with which inverse iteration searches, in turn. The last limits the nullity.
WIDTHS = 3, 12, 65
#: Below this many unknowns SuperLU's own order is as good as any.
ORDERED = 500
#: One vector, after one step, must come within this factor of a null vector's residual to raise suspicion.
SUSPICION = 1e3


class Blocks:
    """`matrix` is CSR, with diagonal blocks of the given `sizes`. `noise` samples errors beyond rounding."""

    def __init__(self, matrix: Sparse, sizes: Vector, noise: list[Sparse]) -> None:
        self._scales = balance(matrix)
        self._matrix, *self._noise = (scaled(M, *self._scales) for M in (matrix, *noise))
        self._sizes = sizes
        self._starts = np.cumsum(sizes) - sizes

    @cached_property
    def _lu(self) -> GuardedLU:
        """The factors, if need be of a matrix that is off by a few rounding errors and has no zero pivot."""
        family = Family(self._matrix)
        rng = np.random.default_rng(0)
        is_ordered = family.n > ORDERED and self._sizes.max() > SMALL_BLOCK and family.aligned
        order, matrix = (
            (family.order, family.ordered_terms[0]) if is_ordered else (None, self._matrix.tocsc())
        )
        for attempt in range(1, 8):
            with suppress(SingularShift):
                return GuardedLU(matrix, order)
            # Growing the large entries most makes a graph's Laplacian dominant, and so surely regular.
            growth = np.abs(matrix.data) * (1 + rng.random(matrix.nnz))
            matrix = matrix.copy()
            matrix.data *= 1 + 2**attempt * 8 * EPS * growth
        raise beyond_reach(f"a singular block of {family.n} equations could not be factored")

    def _solve(self, W: Matrix, adjoint: bool) -> Matrix:
        if W.dtype.kind == "c" and self._matrix.dtype.kind != "c":
            return self._solve(W.real, adjoint) + 1j * self._solve(W.imag, adjoint)
        return self._lu.solve(W.astype(self._matrix.dtype, copy=False), adjoint)

    def solve(self, W: Matrix, adjoint: bool) -> Matrix:
        """Solve with the matrix or its adjoint."""
        before, after = self._scales[::-1] if adjoint else self._scales
        return after[:, None] * self._solve(before[:, None] * W, adjoint)

    def dependences(self, names: Vector) -> list[Dependences]:
        """Return vanishing combinations of the rows, called by their `names`: some, if there are any."""
        is_small = self._sizes.max() <= SMALL_BLOCK
        found = (
            self._densely(np.arange(len(self._sizes))) if is_small else self._twins() or self._iteratively()
        )
        scale = self._scales[0]
        return [
            Dependences(names[pivots], names[rows], weights * ratio, errors * ratio[:, None])
            for pivots, rows, weights, errors in found
            for ratio in [scale[rows] / scale[pivots]]
        ]

    def _densely(self, blocks: Vector) -> list[Dependences]:
        found = []
        for size in np.unique(self._sizes[blocks]):
            rows = self._starts[blocks[self._sizes[blocks] == size], None] + np.arange(size)
            stacks = []
            for M in self._matrix, *self._noise:
                entries = M[rows.ravel()].tocoo()
                block, row = np.divmod(entries.row, size)
                stacks.append(np.zeros((len(rows), size, size), M.dtype))
                stacks[-1][block, row, entries.col - rows[block, 0]] = entries.data
            found += dense_dependences(stacks[0], stacks[1:], rows)
        return found

    def _twins(self) -> list[Dependences]:
        """The dependences among rows of one pattern, as at a node of a shell that has no drilling inertia.

        There may be one at every node, far too many for inverse iteration.
        """
        M = self._matrix
        rng = np.random.default_rng(0)
        fingerprints = np.add.reduceat(rng.integers(2**63, size=M.shape[1])[M.indices], M.indptr[:-1])
        order = np.argsort(fingerprints, kind="stable")
        _, starts, counts = np.unique(fingerprints[order], return_index=True, return_counts=True)
        found = []
        for count in np.unique(counts[(counts > 1) & (counts <= SMALL_BLOCK)]):
            rows = order[starts[counts == count, None] + np.arange(count)]
            # Random combinations of the columns have the same left null vectors, and make the stack square.
            sketch = rng.standard_normal((M.shape[1], count)) / np.sqrt(count)
            stack, *noise = ((N[rows.ravel()] @ sketch).reshape(-1, count, count) for N in (M, *self._noise))
            found += dense_dependences(stack, noise, rows)
        return found

    def _norms(self, x: Matrix) -> Vector:
        """The norm of each block's part of a column."""
        return np.sqrt(np.add.reduceat(np.abs(x.ravel()) ** 2, self._starts))

    def _suspects(self) -> Vector:
        """The blocks that one step of inverse iteration does not show to be regular."""
        u = np.random.default_rng(0).standard_normal((self._matrix.shape[0], 1))
        for adjoint in False, True:
            u = self._solve(u, adjoint)
            u /= np.repeat(self._norms(u), self._sizes)[:, None]
        explained = np.full(len(self._sizes), SINGULAR)
        if self._noise:
            explained += self._norms(error_level([sample.T @ u.conj() for sample in self._noise]))
        return np.flatnonzero(self._norms(self._matrix.T @ u.conj()) <= SUSPICION * explained)

    def _least_singular(self, parts: list[slice], width: int, left: bool) -> list[tuple[Vector, Matrix]]:
        """Return the least singular values of these blocks, ascending, and the vectors of one side."""
        X = np.random.default_rng(1).standard_normal((self._matrix.shape[0], width))
        for adjoint in (not left, left) * 2:
            image = self._solve(X, adjoint)
            X = np.zeros(X.shape, self._matrix.dtype)
            for part in parts:
                X[part] = np.linalg.qr(image[part])[0]
        # One step of refinement makes up for the errors of the factors.
        M = self._matrix.conj().T if left else self._matrix
        X = np.hstack([X, self._solve(M @ X, left)])
        for part in parts:
            X[part] = np.linalg.qr(X[part])[0]
        residuals = M @ X
        decompositions = (np.linalg.svd(residuals[part], full_matrices=False) for part in parts)
        return [
            (values[: -width - 1 : -1], X[part] @ rotation[: -width - 1 : -1].conj().T)
            for part, (_, values, rotation) in zip(parts, decompositions, strict=True)
        ]

    def _search(self, blocks: Vector, width: int) -> tuple[list[Dependences], Vector]:
        """Return the dependences of the blocks that have fewer than `width`, and the other blocks."""
        parts = [slice(self._starts[b], self._starts[b] + self._sizes[b]) for b in blocks]
        lefts, rights = (self._least_singular(parts, width, left) for left in (True, False))
        rng = np.random.default_rng(self._matrix.nnz)
        bases = []
        crowded = []
        residuals = np.zeros((SAMPLES, self._matrix.shape[0], width - 1), self._matrix.dtype)
        for block, part, (values, U), (_, V) in zip(blocks, parts, lefts, rights, strict=True):
            noise = [sample[part, part] for sample in self._noise]
            (k,) = nullities(noise, U[None], values[None], V[None])
            if k == width:
                crowded.append(block)
            elif k:
                basis = NullBasis(self._matrix[part, part], noise, U[None, :, :k], rng)
                # Only what lies in the range of the block can be solved for.
                R = np.concatenate(basis.residuals).conj()
                residuals[:, part, :k] = R - V[:, :k] @ (V[:, :k].conj().T @ R)
                bases.append((basis, part, k))
        solutions = [self._solve(R, adjoint=True).conj() for R in residuals] if bases else []
        found = [
            basis.dependences(np.r_[part][None], [X[None, part, :k] for X in solutions])
            for basis, part, k in bases
        ]
        return found, np.array(crowded, int)

    def _iteratively(self) -> list[Dependences]:
        found: list[Dependences] = []
        blocks = self._suspects()
        for width in WIDTHS:
            if len(blocks):
                more, blocks = self._search(blocks, width)
                found += more + self._densely(blocks[self._sizes[blocks] <= DENSE_BLOCK])
                blocks = blocks[self._sizes[blocks] > DENSE_BLOCK]
        if len(blocks):
            raise beyond_reach(
                f"{self._sizes[blocks[0]]} coupled equations have more than {WIDTHS[-1] - 1} linear "
                "dependences that their pattern does not show"
            )
        return found


class Diagonal:
    """The blocks of size 1."""

    def __init__(self, matrix: Sparse) -> None:
        self._entries = sp.csr_array(matrix).diagonal()[:, None]

    def solve(self, W: Matrix, adjoint: bool) -> Matrix:
        """Solve with the matrix or its adjoint."""
        return W / (self._entries.conj() if adjoint else self._entries)
