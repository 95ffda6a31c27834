"""Sparse L D U without pivoting, for eight matrices at once, and its solves.

The factorization is left-looking and supernodal (Ng and Peyton, 1993). Uᵀ has the pattern of L, and for
symmetric matrices, real or complex, it is L. Both have a unit diagonal, in whose place D⁻¹ is stored.
A zero pivot fills its own lane with Inf and NaN, and leaves the others alone.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..core.linalg import Matrix, Vector
from .compiler import kernel
from .lanes import filled, load, reciprocal, store
from .pattern import PANEL, Pattern
from .products import TILE, pack, unpack
from .terms import in_lanes, new_block, width

#: Products in one call of the kernel. Between calls, Ctrl-C gets through.
WORK_PER_CALL = 2e8
NONE = -1
#: An index of this type needs no test for counting from the end.
unsigned = np.uint64


@kernel
def _eliminate(pattern: tuple, lists: tuple, sides: tuple, scaled: Matrix, begin: int, end: int) -> None:
    """Factor the panels from `begin` to `end`. `sides` holds L and Uᵀ, or L alone.

    Each finished panel waits in the list of the next panel that it updates, and `reached` says at which row.
    """
    starts, rows, panels, panel_of = pattern
    waiting, following, reached, local = lists

    def subtract(first: int, last: int, top: int) -> None:
        """Update the column of row `top` of a panel by its columns `first` to `last`, from that row down."""
        listed = starts[first]
        height = starts[first + 1] - listed
        target = np.int64(rows[listed + top])
        offset = starts[target] - local[target]
        for side in range(len(sides)):
            own = sides[side]
            other = sides[len(sides) - 1 - side]
            for k in range(last - first):
                store(scaled, k, load(other, starts[first + k] - k + top) * load(scaled, PANEL + k))
            r = top
            while r + 4 <= height:
                # Four sums at a time, so that none waits for another.
                a = b = c = d = filled(scaled, 0)
                place = listed + r
                for k in range(last - first):
                    multiplier = load(scaled, k)
                    a += load(own, place) * multiplier
                    b += load(own, place + 1) * multiplier
                    c += load(own, place + 2) * multiplier
                    d += load(own, place + 3) * multiplier
                    place += height - k - 1
                for total in (a, b, c, d):
                    place = offset + local[rows[unsigned(listed + r)]]
                    store(own, place, load(own, place) - total)
                    r += 1
            while r < height:
                a = filled(scaled, 0)
                for k in range(last - first):
                    a += load(own, starts[first + k] - k + r) * load(scaled, k)
                place = offset + local[rows[unsigned(listed + r)]]
                store(own, place, load(own, place) - a)
                r += 1

    def enlist(panel: int, top: int) -> None:
        place = starts[panels[panel]] + top
        if place < starts[panels[panel] + 1]:
            reached[panel] = top
            following[panel] = waiting[panel_of[rows[place]]]
            waiting[panel_of[rows[place]]] = panel

    for panel in range(begin, end):
        left = panels[panel]
        right = panels[panel + 1]
        for q in range(starts[left], starts[left + 1]):
            local[rows[q]] = q - starts[left]

        # The earlier panels that have rows in this one.
        source = waiting[panel]
        while source != NONE:
            after = following[source]
            first = panels[source]
            last = panels[source + 1]
            for k in range(last - first):
                store(scaled, PANEL + k, reciprocal(load(sides[0], starts[first + k])))
            top = reached[source]
            while starts[first] + top < starts[first + 1] and rows[starts[first] + top] < right:
                subtract(first, last, top)
                top += 1
            enlist(source, top)
            source = after

        # The panel itself, column by column.
        for j in range(left, right):
            subtract(left, j, j - left)
            pivot = load(sides[0], starts[j])
            store(scaled, PANEL + j - left, pivot)
            multiplier = reciprocal(pivot)
            for own in sides:
                store(own, starts[j], multiplier)
                for q in range(starts[j] + 1, starts[j + 1]):
                    store(own, q, load(own, q) * multiplier)
        enlist(panel, right - left)


@kernel
def _substitute(starts: Vector, rows: Vector, lower: Matrix, upper: Matrix, x: Matrix) -> None:
    """Overwrite x with (L D U)⁻¹ x. The factors and x may each have lanes, or only x, or neither."""
    n = len(starts) - 1
    for j in range(n):
        known = load(x, j)
        for q in range(starts[j] + 1, starts[j + 1]):
            i = rows[unsigned(q)]
            store(x, i, load(x, i) - load(lower, q) * known)
    for j in range(n - 1, -1, -1):
        total = load(upper, starts[j]) * load(x, j)
        # The nearest row comes last, since its value has only just been found.
        for q in range(starts[j + 1] - 1, starts[j], -1):
            total -= load(upper, q) * load(x, rows[unsigned(q)])
        store(x, j, total)


@kernel
def _copy_lanes(block: Matrix, lanes: tuple, count: int) -> None:
    for first in range(0, len(block), TILE):
        tile = block[first : first + TILE]
        for lane in range(count):
            values = lanes[lane][first:]
            for i in range(len(tile)):
                values[i] = tile[i, lane]


class Factors:
    """The factors of a matrix in each lane, or of one matrix. `sides` holds L and Uᵀ, or L alone."""

    def __init__(self, pattern: Pattern, sides: tuple[Matrix, ...]) -> None:
        self.pattern = pattern
        self.sides = sides
        self.dtype = sides[0].dtype
        self.nbytes = sum(side.nbytes for side in sides)

    @classmethod
    def of(cls, pattern: Pattern, coefficients: Matrix, is_symmetric: bool) -> "Factors":
        """Factor Σₖ coefficients[lane, k] Tₖ in each lane. A single matrix takes no lanes."""
        dtype = np.result_type(pattern.terms.entries, coefficients)
        sides = []
        for terms in [pattern.terms] if is_symmetric else [pattern.terms.T, pattern.terms]:
            entries = terms.entries[pattern.sources]
            if len(coefficients) == 1:
                sides.append(np.zeros(len(pattern.rows), dtype))
                sides[-1][pattern.targets] = entries @ coefficients[0]
            else:
                sides.append(new_block(len(pattern.rows), dtype, np.zeros))
                sides[-1][pattern.targets] = entries @ np.vstack(in_lanes(coefficients, dtype))

        count = len(pattern.panels) - 1
        structure = pattern.starts, pattern.rows, pattern.panels, pattern.panel_of
        lists = tuple(np.full(size, NONE, np.int32) for size in (count, count, count, pattern.n))
        # The multipliers of one update, and after them the pivots of its panel.
        scaled = np.empty_like(sides[0], shape=(2 * PANEL, *sides[0].shape[1:]))
        calls = np.cumsum(pattern.work)[pattern.panels[:-1]] // WORK_PER_CALL
        cuts = [0, *(np.flatnonzero(np.diff(calls)) + 1).tolist(), count]
        for begin, end in pairwise(cuts):
            _eliminate(structure, lists, tuple(sides), scaled, begin, end)
        return cls(pattern, tuple(sides))

    @property
    def reciprocal_pivots(self) -> Matrix:
        """The diagonal of D⁻¹, with a column for each lane."""
        return self.sides[0][self.pattern.starts[:-1]].reshape(self.pattern.n, -1)

    def apart(self, count: int) -> list["Factors"]:
        """Copy the first lanes into factors of their own, whose solves take columns in the lanes."""
        if self.sides[0].ndim == 1:
            return [self]
        copies = []
        for side in self.sides:
            lanes = tuple(np.empty(len(side), self.dtype) for _ in range(width(self.dtype)))
            # Pages that are never written cost no memory.
            _copy_lanes(side, lanes, min(count, len(lanes)))
            copies.append(lanes[:count])
        return [Factors(self.pattern, sides) for sides in zip(*copies, strict=True)]

    def solve(self, vectors: Sequence[Vector], transposed: bool, solutions: Sequence[Vector]) -> None:
        """Solve with a right-hand side in each lane: by that lane's factors, or all by the same."""
        pattern = self.pattern
        lower, upper = (self.sides[-1], self.sides[0]) if transposed else (self.sides[0], self.sides[-1])
        if lower.ndim == 1 and len(vectors) == 1:
            x = np.empty(pattern.n, self.dtype)
            x[pattern.positions] = vectors[0]
            _substitute(pattern.starts, pattern.rows, lower, upper, x)
            np.take(x, pattern.positions, out=solutions[0], mode="clip")
        else:
            x = new_block(pattern.n, self.dtype)
            pack(vectors, pattern.positions, x)
            _substitute(pattern.starts, pattern.rows, lower, upper, x)
            unpack(x, pattern.positions, solutions)
