"""Fill-reducing orders.

Nested dissection is George's (1973), as METIS does it (Karypis and Kumar 1998). Multiple minimum degree is
Liu's (1985).
"""

import threading
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_tree, depth_first_order, maximum_bipartite_matching
from scipy.sparse.linalg import spilu

from ..core.linalg import Sparse, Vector

#: METIS keeps its random state in a global.
_metis = threading.Lock()
#: The unknowns at a node of a shell, a solid and a plane model.
NODE_SIZES = (6, 3, 2)
#: Rows with no more entries than this, on average, belong to a mesh with one unknown a node.
SHORT_ROW = 12
#: Padding a solid's blocks adds up to 60% to its entries. Joining nodes that are distinct doubles them.
MOST_PADDING = 1.7


def has_metis() -> bool:
    """Whether pymetis is installed. It has no wheels for Windows and for Linux on ARM."""
    return find_spec("pymetis") is not None


def rows_of(matrix: Sparse) -> Vector:
    """Return the row of each stored entry of a CSR array."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def adjacency(pattern: Sparse) -> Sparse:
    """Return the undirected graph, without loops, of a matrix with positive entries."""
    graph = sp.csr_array(pattern + pattern.T)
    graph.data = (rows_of(graph) != graph.indices).astype(float)
    graph.eliminate_zeros()
    return graph


def whole_nodes(graph: Sparse) -> Sparse:
    """Couple all the unknowns of neighbouring nodes, if consecutive unknowns look like those of a node.

    Ordering codes merge vertices with equal neighbours. On a regular mesh some couplings cancel and are not
    stored, which hides that equality. They would fill in anyway. The result may have loops.
    """
    n = graph.shape[0]
    if graph.nnz > SHORT_ROW * n:
        marks = sp.csr_array((np.ones(graph.nnz, bool), graph.indices, graph.indptr), shape=graph.shape)
        marks = marks + sp.eye_array(n, dtype=bool, format="csr")
        for size in NODE_SIZES:
            if n % size == 0 and (blocks := marks.tobsr((size, size))).nnz <= MOST_PADDING * marks.nnz:
                blocks.data[:] = True
                return sp.csr_array(blocks)
    return graph


def long_rows(matrix: Sparse) -> Vector:
    """Mark the rows with far more entries than the others."""
    lengths = np.diff(matrix.indptr)
    return lengths > max(50, 10 * lengths.mean())


def hubs(graph: Sparse) -> Vector:
    """Mark the few vertices that touch many others, like a circuit's supply. They hide its separators.

    They go last, as a dense block, so of more than 2√n candidates only those of that degree count.
    """
    candidates, most = long_rows(graph), 2 * np.sqrt(graph.shape[0])
    return candidates if candidates.sum() <= most else candidates & (np.diff(graph.indptr) > most)


def nested_dissection(graph: Sparse) -> Vector:
    """Return the position of each vertex in METIS's order."""
    import pymetis

    # One refinement pass instead of ten saves more in 2-D than its 3% of extra fill costs.
    options = pymetis.Options(niter=1 if graph.nnz < 10**6 else 3)
    with _metis:
        _, position = pymetis.nested_dissection(
            pymetis.CSRAdjacency(graph.indptr, graph.indices), options=options
        )
    return np.asarray(position)


def minimum_degree(graph: Sparse) -> Vector:
    """Return the position of each vertex in SuperLU's order, which takes a fifth of METIS's time.

    SciPy offers it only with a factorization, so this makes one that drops every entry.
    """
    dominant = sp.csc_array(sp.diags_array(2.0 * np.diff(graph.indptr) + 1) - graph)
    cheapest = {"drop_tol": 1, "fill_factor": 1, "relax": 1, "panel_size": 1, "diag_pivot_thresh": 0}
    return spilu(dominant, permc_spec="MMD_AT_PLUS_A", **cheapest).perm_c


def fill_reducing_order(graph: Sparse, late: Vector, positions: Callable[[Sparse], Vector]) -> Vector:
    """Order the vertices by `positions`, with hubs last. Those marked `late` move behind their neighbours.

    That suits zero diagonal entries, as of a pressure: by then they have filled in, and can be pivots.
    """
    position = np.arange(graph.shape[0], dtype=float)
    is_hub = hubs(graph)
    rest = graph[~is_hub][:, ~is_hub] if is_hub.any() else graph
    if rest.nnz:  # METIS kills the process on a graph without edges.
        position[~is_hub] = positions(rest)
    position[is_hub] += len(position)
    if late.any():
        neighbours = graph[late] @ sp.diags_array(np.where(late | is_hub, 0, position + 0.5))
        position[late] = np.maximum(position[late], neighbours.max(axis=1).toarray().ravel())
    return np.argsort(position, kind="stable")


def inverse_permutation(order: Vector) -> Vector:
    """Return the position of each index in `order`."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


def _half(graph: Sparse) -> Vector:
    """Mark about half of a connected graph's vertices, so that few edges leave them."""
    if has_metis():
        import pymetis

        with _metis:
            _, part = pymetis.part_graph(2, pymetis.CSRAdjacency(graph.indptr, graph.indices))
        return np.asarray(part, dtype=bool)
    # Whole branches of a spanning tree: in a net that is nearly a tree, only one path joins them to the rest.
    visited = depth_first_order(breadth_first_tree(graph, 0), 0, return_predecessors=False)
    return inverse_permutation(visited) < len(visited) // 2


def bisection_width(graph: Sparse) -> int:
    """Return the size of the vertex separator that a bisection of a connected graph gives."""
    side = _half(graph)
    # By König's theorem, the fewest vertices that cover the cut edges are as many as a maximum matching has.
    return int(np.count_nonzero(maximum_bipartite_matching(graph[side][:, ~side]) >= 0))
