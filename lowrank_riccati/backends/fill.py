"""Predict a factorization's size from the graph, for far less than the cost of ordering it.

Under nested dissection (George 1973) the width w of the top separator decides: the factors hold about
n log n + w² entries and take about w³ operations. A level of a breadth-first search is a separator.
In a bar or a plate the separators below the top one are nearly as wide, and there are many: these add up.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..core.linalg import Sparse, Vector
from .ordering import bisection_width, has_metis, hubs


class Fill(NamedTuple):
    """The predicted entries of L and U together, and the operations to compute them."""

    entries: float
    flops: float


def _levels(graph: Sparse, start: int) -> Vector:
    """The widths of a search from the far end of `start`'s component, after 1/2, 1/4, … of its vertices."""
    for _ in range(2):
        visited, parent = breadth_first_order(graph, start, return_predecessors=True)
        start = visited[-1]
    position = np.empty(graph.shape[0], int)
    position[visited] = np.arange(len(visited))
    # The queue holds one level, when it holds the children of all that came before it.
    passed = len(visited) >> np.arange(1, len(visited).bit_length())
    return passed - position[parent[visited[passed]]]


def _model(n: float, edges: float, width: float, levels: Vector) -> Fill:
    # Fitted to compact and slender meshes in 2-D and 3-D, of 1 to 6 unknowns a node: within a factor of 2.5.
    planar = min(width**2 / max(n, 1), 1.0)
    compact = Fill(2.3 * planar**0.25 * n * np.log2(n + 1) + 14 * width**2, 16 * min(width, n / 3) ** 3)
    # Each of the 2ᵏ parts at depth k is bounded by a level like the one that encloses n/2ᵏ vertices.
    parts, widths = 2.0 ** np.arange(1, len(levels) + 1), np.minimum(levels, float(width))
    slender = Fill(0.9 * parts @ widths**2, 1.5 * parts @ widths**3)
    entries, flops = map(max, compact, slender)
    return Fill(min(n + edges + entries, n * n), min(flops, n**3))


def predict_fill(graph: Sparse, carefully: bool = False) -> Fill:
    """Estimate the fill. With `carefully`, a bisection also finds the narrow cuts of tree-like nets."""
    is_hub = hubs(graph)
    rest = graph[~is_hub][:, ~is_hub] if is_hub.any() else graph
    (entries, flops), width = _without_hubs(rest, carefully)
    # The row of a hub fills in along the separators that lie above its neighbours.
    n, count = graph.shape[0], float(is_hub.sum())
    # Without METIS the order is by minimum degree, whose tree can be as tall as the matrix.
    height = np.log2(n + 1) + 4 * width if has_metis() else n
    border = np.minimum(np.diff(graph.indptr)[is_hub] * float(height), n).sum()
    return Fill(float(entries + 2 * border + count**2), float(flops + border * min(count, width) + count**3))


def _without_hubs(graph: Sparse, carefully: bool) -> tuple[Fill, int]:
    """The fill, and the width of the top separator."""
    n = graph.shape[0]
    if not graph.nnz:
        return Fill(n, 0), 0
    labels: Vector = connected_components(graph, connection="strong")[1]
    sizes = np.bincount(labels)
    largest = labels == sizes.argmax()
    levels = _levels(graph, int(largest.argmax()))
    width = int(levels[0])
    # No mesh in three dimensions has levels this wide.
    if carefully or width > 1.5 * n ** (2 / 3):
        width = min(width, bisection_width(graph[largest][:, largest]))
    share = sizes.max() / n
    entries, flops = _model(float(sizes.max()), graph.nnz * share, width, levels)
    copies = float(((sizes / sizes.max()) ** 1.2).sum())
    return Fill(max(entries * copies, n + graph.nnz), flops * copies), width
