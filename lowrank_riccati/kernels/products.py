"""Columns into lanes and out again, and the product of a sparse matrix with a block of columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..core.linalg import Matrix, Sparse, Vector
from ..core.parallel import Workers
from .compiler import kernel
from .lanes import filled, load, store
from .terms import checked_indices, new_block, width

#: Rows that go between columns and lanes at a time, and meanwhile stay in the cache.
TILE = 128


@kernel
def _interleave(vectors: tuple, scales: Vector, positions: Vector, block: Matrix) -> None:
    for first in range(0, len(positions), TILE):
        tile = positions[first : first + TILE]
        for place in tile:
            store(block, place, filled(block, 0))
        for lane in range(len(scales)):
            values = vectors[lane][first:]
            for i in range(len(tile)):
                block[tile[i], lane] = scales[lane] * values[i]


@kernel
def _separate(block: Matrix, positions: Vector, scales: Vector, vectors: tuple) -> None:
    for first in range(0, len(positions), TILE):
        tile = positions[first : first + TILE]
        for lane in range(len(scales)):
            values = vectors[lane][first:]
            for i in range(len(tile)):
                values[i] = scales[lane] * block[tile[i], lane]


def _for_lanes(vectors: list[Vector], scales: Any, positions: Vector, block: Matrix) -> tuple[tuple, Vector]:
    """Check the sizes. The tuple always has one length, so that a kernel is compiled only once."""
    is_fit = all(vector.shape == positions.shape == block.shape[:1] for vector in vectors)
    if not (is_fit and 0 < len(vectors) <= block.shape[1] == width(block.dtype)):
        raise ValueError(f"The vectors do not fit a block of shape {block.shape}.")
    padding = [vectors[0]] * (block.shape[1] - len(vectors))
    return (*vectors, *padding), np.full(len(vectors), scales, float)


def pack(vectors: Iterable[Vector], positions: Vector, block: Matrix, scales: Any = 1.0) -> None:
    """Put the scaled vectors into the first lanes, at checked `positions`, and clear the others."""
    vectors = [np.require(vector, block.dtype, ["C", "W"]) for vector in vectors]
    _interleave(*_for_lanes(vectors, scales, positions, block), positions, block)


def unpack(block: Matrix, positions: Vector, vectors: Iterable[Vector], scales: Any = 1.0) -> None:
    """Take the first lanes back into contiguous vectors."""
    vectors, scales = _for_lanes(list(vectors), scales, positions, block)
    _separate(block, positions, scales, vectors)


@kernel
def _multiply(starts: Vector, columns: Vector, entries: Vector, x: Matrix, row: Matrix, out: Matrix) -> None:
    for i in range(len(starts) - 1):
        total = filled(x, 0)
        for p in range(starts[i], starts[i + 1]):
            total += entries[p] * load(x, columns[p])
        store(row, 0, total)
        for lane in range(len(out)):
            out[lane, i] = row[0, lane]


def block_product(matrix: Sparse, V: Matrix, workers: Workers) -> Matrix:
    """Return `matrix` @ V, stored by columns, in one pass over the CSR array for each vector of columns."""
    if matrix.shape[1] != len(V):
        raise ValueError(f"A matrix of shape {matrix.shape} cannot multiply {len(V)} rows.")
    starts, columns = checked_indices(matrix)
    entries = np.require(matrix.data, np.result_type(matrix.dtype, float), "C")
    product = np.empty((matrix.shape[0], V.shape[1]), np.result_type(entries, V), order="F")
    lanes = width(product.dtype)
    in_place = np.arange(len(V), dtype=np.uint32)

    def fill(firsts: Vector) -> None:
        x = new_block(len(V), product.dtype)
        row = new_block(1, product.dtype)
        for first in firsts:
            pack(V.T[first : first + lanes], in_place, x)
            _multiply(starts, columns, entries, x, row, product[:, first : first + lanes].T)

    firsts = np.arange(0, V.shape[1], lanes)
    workers.map(fill, np.array_split(firsts, max(min(workers.count, len(firsts)), 1)))
    return product
