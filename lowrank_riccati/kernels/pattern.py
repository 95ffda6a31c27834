"""The pattern of the factors, which all lanes and all shifts share.

Column j of L has the rows of column j of the matrix, and those of its children in the elimination tree
(Liu, 1990). A *panel* is a run of columns that have the same rows below it, narrow enough for the cache.
"""

import numpy as np

from ..core.linalg import Vector
from .compiler import kernel
from .terms import Terms, checked_positions

#: The most columns in a panel.
PANEL = 16


@kernel
def _elimination_tree(
    starts: Vector, columns: Vector, order: Vector, positions: Vector, parent: Vector, ancestor: Vector
) -> None:
    """Liu's algorithm with path compression, for the matrix in this order. A root has the parent n."""
    n = len(parent)
    for k in range(n):
        for p in range(starts[order[k]], starts[order[k] + 1]):
            i = np.int64(positions[columns[p]])
            while i < k:
                above = ancestor[i]
                ancestor[i] = k
                if above == n:
                    parent[i] = k
                i = above


@kernel
def _postorder(parent: Vector, sizes: Vector, positions: Vector) -> None:
    """Give each subtree a run of positions, with its root last. `sizes` holds n + 1 ones."""
    n = len(parent)
    for i in range(n):
        sizes[parent[i]] += sizes[i]
    # From here on, sizes[i] is where the room ends that is left for the children of i.
    sizes[n] = n
    for i in range(n - 1, -1, -1):
        end = sizes[parent[i]]
        sizes[parent[i]] -= sizes[i]
        positions[i] = end - 1
        sizes[i] = end - 1


@kernel
def _climb(
    starts: Vector, columns: Vector, parent: Vector, ends: Vector, rows: Vector, visited: Vector
) -> None:
    """Row k of L is the union of the paths from the row's entries up to k. Append k to each column on them.

    Without room in `rows`, they are only counted.
    """
    for k in range(len(parent)):
        visited[k] = k
        if len(rows):
            rows[ends[k]] = k
        ends[k] += 1
        for p in range(starts[k], starts[k + 1]):
            j = np.int64(columns[p])
            while j < k and visited[j] != k:
                visited[j] = k
                if len(rows):
                    rows[ends[j]] = k
                ends[j] += 1
                j = parent[j]


@kernel
def _merge(
    starts: Vector, columns: Vector, diagonal: Vector, firsts: Vector, rows: Vector, places: Vector
) -> None:
    """Find the entries of row j of the upper triangle in column j of the factor. Both are sorted."""
    found = 0
    for j in range(len(diagonal)):
        place = firsts[j]
        for p in range(diagonal[j], starts[j + 1]):
            while rows[place] != columns[p]:
                place += 1
            places[found] = place
            found += 1


class Pattern:
    """L by columns, each with its diagonal first, for `terms` in a postorder of the given `order`."""

    def __init__(self, terms: Terms, order: Vector) -> None:
        n = self.n = terms.n
        order = np.array(order, np.int64)
        parent = np.full(n, n)
        _elimination_tree(
            terms.starts, terms.columns, order, checked_positions(order, n), parent, parent.copy()
        )
        moved = np.full(n + 1, n)
        _postorder(parent, np.ones(n + 1, np.int64), moved)
        came_from = np.argsort(moved[:n])
        parent = moved[parent[came_from]]

        #: Where each of the caller's unknowns stands, and the matrices in that order.
        self.positions = checked_positions(order[came_from], n)
        self.terms = terms.reordered(order[came_from])

        counts = np.zeros(n, np.int64)
        _climb(self.terms.starts, self.terms.columns, parent, counts, np.zeros(0, np.uint32), parent.copy())
        #: Where each column begins among the `rows`.
        self.starts = np.r_[0, np.cumsum(counts)]
        self.rows = np.empty(self.starts[-1], np.uint32)
        _climb(
            self.terms.starts, self.terms.columns, parent, self.starts[:-1].copy(), self.rows, parent.copy()
        )
        #: The places in the terms' upper triangles, and those that they have in Uᵀ, and so by symmetry in L.
        self.sources = np.flatnonzero(self.terms.columns >= self.terms.rows)
        self.targets = np.empty(len(self.sources), np.int64)
        _merge(
            self.terms.starts, self.terms.columns, self.terms.diagonal, self.starts, self.rows, self.targets
        )
        #: The products that each column's elimination takes, about.
        self.work = counts.astype(float) ** 2 / 2

        numbers = np.arange(n)
        continues = np.zeros(n, bool)
        continues[1:] = (parent[:-1] == numbers[1:]) & (counts[:-1] == counts[1:] + 1)
        depth = numbers - np.maximum.accumulate(np.where(continues, 0, numbers))
        begins = depth % PANEL == 0
        #: The first column of each panel, and the panel of each column.
        self.panels = np.r_[np.flatnonzero(begins), n]
        self.panel_of = np.cumsum(begins) - 1
