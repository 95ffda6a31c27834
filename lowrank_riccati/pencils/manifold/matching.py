"""What the pattern of a square sparse matrix says, whatever its values."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import (
    breadth_first_order,
    connected_components,
    maximum_flow,
    reverse_cuthill_mckee,
)

from ...core.linalg import Sparse, Vector


def stored(M: Sparse) -> tuple[Vector, Vector]:
    """Mark the rows and the columns of a CSR array that hold an entry."""
    return np.diff(M.indptr) > 0, np.bincount(M.indices, minlength=M.shape[1]) > 0


def without_zeros(M: Sparse) -> Sparse:
    """Return a CSR array whose pattern is that of its nonzero entries."""
    M = sp.csr_array(M)
    if not M.data.all():
        M = M.copy()
        M.eliminate_zeros()
    return M


def _graph(indices: Vector, indptr: Vector) -> Sparse:
    size = len(indptr) - 1
    arrays = np.ones(len(indices)), indices.astype(np.int32), indptr.astype(np.int32)
    return sp.csr_array(arrays, shape=(size, size))


def _augmented(rows: Vector, columns: Vector, match: Vector) -> Vector:
    """Enlarge a matching of these entries as far as possible, by Dinic's algorithm.

    SciPy's `maximum_bipartite_matching` cannot start from a matching, and takes minutes on a shuffled mesh.
    """
    n = len(match)
    match = match.copy()
    is_used = match[columns] == rows
    free_rows = np.flatnonzero(_unmatched(match))
    free_columns = np.flatnonzero(match < 0)
    if not (_unmatched(match)[rows].any() and (match[columns] < 0).any()):
        return match
    # The vertices are the rows, the columns, the source and the sink. Edges in use point backwards.
    source = 2 * n
    sink = 2 * n + 1
    tails = np.r_[np.where(is_used, n + columns, rows), np.full(len(free_rows), source), n + free_columns]
    heads = np.r_[np.where(is_used, rows, n + columns), free_rows, np.full(len(free_columns), sink)]
    edges = tails.astype(np.int32), heads.astype(np.int32)
    network = sp.csr_array((np.ones(len(tails), np.int32), edges), shape=(sink + 1, sink + 1))
    flow = maximum_flow(network, source, sink).flow.tocoo()
    is_new = (flow.data > 0) & (flow.row < n)
    match[flow.col[is_new] - n] = flow.row[is_new]
    return match


def matching(M: Sparse, guess: Vector | None = None) -> Vector:
    """Return for each column the row that a largest matching gives it, or −1.

    The search starts from what is valid in `guess`, by default the diagonal.
    """
    n = M.shape[0]
    rows = np.repeat(np.arange(n), np.diff(M.indptr))
    columns = M.indices
    is_used = rows == (columns if guess is None else guess[columns])
    match = np.full(n, -1)
    match[columns[is_used]] = rows[is_used]
    if 2 * is_used.sum() >= np.count_nonzero(np.diff(M.indptr)):
        return _augmented(rows, columns, match)
    # Without a start, a sweep across the mesh leaves far fewer and shorter paths than a random order does.
    pattern = _graph(M.indices, M.indptr)
    sweep = reverse_cuthill_mckee(sp.block_array([[None, pattern], [pattern.T, None]], format="csr"), True)
    row_order = sweep[sweep < n][::-1]
    column_order = sweep[sweep >= n][::-1] - n
    found = _augmented(np.argsort(row_order)[rows], np.argsort(column_order)[columns], np.full(n, -1))
    match[column_order] = np.where(found < 0, -1, row_order[found])
    return match


def _unmatched(match: Vector) -> Vector:
    """Mark the rows that have no column."""
    return np.bincount(match[match >= 0], minlength=len(match)) == 0


def overdetermined(M: Sparse, match: Vector) -> tuple[Vector, Vector]:
    """Mark the rows that some largest matching leaves out, and the fewer columns that they touch."""
    n = len(match)
    left_out = np.flatnonzero(_unmatched(match))
    # A row leads to the rows that are matched to its columns. The extra vertex n leads to those left out.
    leads = np.where(match < 0, n, match)
    graph = _graph(np.r_[leads[M.indices], left_out], np.r_[M.indptr, M.nnz + len(left_out)])
    rows = np.zeros(n + 1, bool)
    rows[breadth_first_order(graph, n, return_predecessors=False)[1:]] = True
    return rows[:n], rows[leads]


def irreducible_blocks(M: Sparse, match: Vector) -> Vector:
    """Label each row with its diagonal block in the block triangular form, given a perfect matching."""
    return connected_components(_graph(match[M.indices], M.indptr), connection="strong")[1]


def stages(M: Sparse, match: Vector, labels: Vector, most: int) -> Vector | None:
    """Return for each block the stage at which substitution reaches it, or None if there are over `most`."""
    block = np.repeat(labels, np.diff(M.indptr))
    needed = labels[match][M.indices]
    block, needed = block[block != needed], needed[block != needed]
    stage = np.zeros(labels.max() + 1, int)
    for current in range(1, most + 1):
        if not len(block):
            return stage
        stage[block] = current
        waiting = stage[needed] == current
        block = block[waiting]
        needed = needed[waiting]
    return None
