"""A multigrid V-cycle in every lane, with a Gauss–Seidel sweep on the way down and its reverse on the way up.

It works in single precision, which is ample for a preconditioner and halves its memory traffic.
"""

from typing import NamedTuple

import numpy as np

from ..core.linalg import Matrix, Sparse, Vector
from .compiler import kernel
from .lanes import entry, filled, load, load_each, reciprocal, single, store
from .terms import Terms, checked_indices, in_lanes, new_block

#: Added to a residual of norm 1 or less. Far from a source the iterates would else become subnormal numbers,
#: on which many processors crawl.
FLOOR = 1e-25


@kernel
def _presmooth(matrix: tuple, coefficients: tuple, b: Matrix, x: Matrix) -> None:
    """A forward sweep from x = 0."""
    starts, columns, diagonal, entries = matrix
    weights = load_each(coefficients)
    for i in range(len(diagonal)):
        rest = single(load(b, i)) + filled(x, FLOOR)
        for p in range(starts[i], diagonal[i]):
            rest -= entry(entries, p, weights) * load(x, columns[p])
        store(x, i, rest * reciprocal(entry(entries, diagonal[i], weights)))


@kernel
def _restrict(matrix: tuple, coefficients: tuple, prolongation: tuple, x: Matrix, coarse: Matrix) -> None:
    """Restrict the residual of `_presmooth`, which only the upper triangle has left."""
    starts, columns, diagonal, entries = matrix
    firsts, parents, shares = prolongation
    weights = load_each(coefficients)
    for j in range(len(coarse)):
        store(coarse, j, filled(x, 0))
    for i in range(len(diagonal)):
        residual = filled(x, 0)
        for p in range(diagonal[i] + np.uint64(1), starts[i + 1]):
            residual -= entry(entries, p, weights) * load(x, columns[p])
        for p in range(firsts[i], firsts[i + 1]):
            store(coarse, parents[p], load(coarse, parents[p]) + shares[p] * residual)


@kernel
def _prolong(prolongation: tuple, coarse: Matrix, x: Matrix) -> None:
    firsts, parents, shares = prolongation
    for i in range(len(x)):
        total = load(x, i)
        for p in range(firsts[i], firsts[i + 1]):
            total += shares[p] * load(coarse, parents[p])
        store(x, i, total)


@kernel
def _postsmooth(matrix: tuple, coefficients: tuple, b: Matrix, x: Matrix, product: Matrix) -> None:
    """A backward sweep. `product` gets bᵀ x."""
    starts, columns, diagonal, entries = matrix
    weights = load_each(coefficients)
    total = filled(product, 0)
    for i in range(len(diagonal) - 1, -1, -1):
        rest = single(load(b, i)) + filled(x, FLOOR)
        # The nearest row comes last, since its value has only just been found.
        for p in range(np.int64(starts[i + 1]) - 1, np.int64(starts[i]) - 1, -1):
            rest -= entry(entries, p, weights) * load(x, columns[np.uint64(p)])
        value = load(x, i) + rest * reciprocal(entry(entries, diagonal[i], weights))
        store(x, i, value)
        total += value * load(b, i)
    store(product, 0, total)


class Grid(NamedTuple):
    """A level as the kernels read it. The coarsest has no prolongation."""

    terms: Terms
    matrix: tuple
    prolongation: tuple | None

    @classmethod
    def of(cls, terms: Terms, prolongation: Sparse | None, coarse_unknowns: int) -> "Grid":
        """Check the level, whose entries are near 1, and round it to single precision."""
        with np.errstate(over="ignore"):
            matrix = terms.starts, terms.columns, terms.diagonal, terms.entries.astype(np.float32)
        if prolongation is None:
            return cls(terms, matrix, None)
        if prolongation.shape != (terms.n, coarse_unknowns):
            raise ValueError("The prolongation does not fit its levels.")
        return cls(terms, matrix, (*checked_indices(prolongation), prolongation.data.astype(np.float32)))


class Cycle:
    """An approximate inverse of Σₖ coefficients[lane, k] Tₖ, whose largest coefficient is near 1.

    `inverses` are those of the coarsest grid's matrices. Without them that grid is only smoothed.
    """

    def __init__(self, grids: list[Grid], coefficients: Matrix, inverses: Matrix | None) -> None:
        self.dtype = np.complex64 if np.iscomplexobj(coefficients) else np.float32
        self._grids = grids
        self._weights = in_lanes(coefficients, self.dtype)
        self._inverses = inverses
        self._sides = [new_block(grid.terms.n, self.dtype) for grid in grids[1:]]
        self._corrections = [new_block(grid.terms.n, self.dtype) for grid in grids[1:]]
        self._product = new_block(1, coefficients.dtype)

    def __call__(self, b: Matrix, x: Matrix) -> Vector:
        """Apply it to b, into x. Return bᵀ x in each lane."""
        self._grids[0].terms.require_fit(self._weights, b, x)
        self._descend(0, b, x)
        return self._product[0].copy()

    def _descend(self, depth: int, b: Matrix, x: Matrix) -> None:
        _, matrix, prolongation = self._grids[depth]
        is_coarsest = depth + 1 == len(self._grids)
        if is_coarsest and self._inverses is not None:
            lanes = len(self._inverses)
            x[:, :lanes] = (self._inverses @ b.T[:lanes, :, None])[:, :, 0].T
            x[:, lanes:] = 0
            self._product[0] = (b * x).sum(axis=0)
            return
        _presmooth(matrix, self._weights, b, x)
        if not is_coarsest:
            _restrict(matrix, self._weights, prolongation, x, self._sides[depth])
            self._descend(depth + 1, self._sides[depth], self._corrections[depth])
            _prolong(prolongation, self._corrections[depth], x)
        _postsmooth(matrix, self._weights, b, x, self._product)
