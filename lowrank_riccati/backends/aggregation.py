"""Coarsening by smoothed aggregation (Vaněk, Mandel and Brezina, 1996), along a family's first term."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..core.linalg import Sparse, Vector
from ..core.parallel import Workers
from ..kernels.levels import COARSEST, Hierarchy, Level
from ..kernels.terms import Terms, checked_positions
from .family import Family
from .ordering import long_rows

#: A coupling is strong above this fraction of the diagonal entries at its ends. It halves with each level.
STRONG = 0.05
#: A level that keeps more than this share of the unknowns is not worth having.
SLOW_COARSENING = 0.7
#: The weight of Jacobi's step on the aggregates, times the spectral radius.
DAMPING = 1.5


def _prolongation(terms: Terms, stiffness: Vector, threshold: float) -> Sparse | None:
    """`stiffness` holds the entries of a symmetric matrix with a positive diagonal."""
    from pyamg.aggregation import standard_aggregation

    # A positive coupling, as in quadratic or obtuse elements, makes no two values alike.
    root = np.sqrt(threshold * np.abs(stiffness[terms.diagonal]))
    is_strong = stiffness < -root[terms.rows] * root[terms.columns]
    is_strong[terms.diagonal] = True
    filtered = terms.matrix(stiffness * is_strong).copy()
    # The weak couplings go to the diagonal, so that constants keep their small image.
    ones = np.ones(terms.n)
    filtered.data[terms.diagonal] += terms.matrix(stiffness) @ ones - filtered @ ones
    filtered.eliminate_zeros()

    aggregates, _ = standard_aggregation(filtered)
    if not aggregates.nnz or aggregates.shape[1] > SLOW_COARSENING * terms.n:
        return None
    tentative = sp.csr_array(aggregates, dtype=float)
    # Row sums bound the spectral radius. PyAMG's own estimate draws on NumPy's global random state.
    sums = abs(filtered) @ ones
    damping = DAMPING / np.where(sums > 0, sums, np.inf)
    # Smoothing a long row would couple all the aggregates that it touches, and fill the coarse matrix.
    damping[long_rows(filtered)] = 0
    filtered.data *= np.repeat(damping, np.diff(filtered.indptr))
    return sp.csr_array(tentative - filtered @ tentative)


def _upwinded(terms: Terms, stiffness: Vector, sign: float) -> Terms:
    """Add the least diffusion with which convection turns the sign of no coupling. Then sweeps converge."""
    convection = np.abs(sign * terms.entries[:, 0].real - stiffness)
    excess = np.maximum(convection - np.abs(stiffness), 0)
    if not excess.any():
        return terms
    entries = terms.entries.copy()
    entries[:, 0] -= sign * excess
    entries[terms.diagonal, 0] += sign * (terms.matrix(excess) @ np.ones(terms.n))
    return replace(terms, entries=entries)


def _galerkin_product(terms: Terms, P: Sparse, workers: Workers) -> Terms:
    restriction = sp.csr_array(P.T)

    def coarse(entries: Vector) -> Sparse:
        term = terms.matrix(np.ascontiguousarray(entries))
        return sp.csr_array(restriction @ (term @ P)).sorted_indices()

    return Terms.of(workers.map(coarse, list(terms.entries.T)))


def _levels(terms: Terms, is_symmetric: bool, workers: Workers) -> list[Level]:
    sign = -1.0 if terms.entries[terms.diagonal, 0].real.sum() < 0 else 1.0
    levels: list[Level] = []
    while True:
        stiffness = sign * terms.entries[:, 0].real
        if not is_symmetric:
            stiffness = (stiffness + stiffness[terms.mirror]) / 2
            terms = _upwinded(terms, stiffness, sign)
        P = _prolongation(terms, stiffness, STRONG / 2 ** len(levels)) if terms.n > COARSEST else None
        levels.append(Level(terms, P))
        if P is None:
            return levels
        terms = _galerkin_product(terms, P, workers)


def _typical(entries: Vector, diagonal: Vector) -> float:
    """The size of a term, undisturbed by a few penalties on its diagonal."""
    sizes = np.abs(entries[diagonal])
    return float(np.median(sizes[sizes > 0]) if sizes.any() else np.abs(entries).max() or 1)


def hierarchy_of(family: Family, workers: Workers) -> Hierarchy:
    """Order the unknowns so that neighbours share the cache, scale the terms, and coarsen them."""
    terms = Terms.of(family.terms)
    order = reverse_cuthill_mckee(terms.matrix(terms.columns), symmetric_mode=True)
    terms = terms.reordered(order)
    scales = np.array([_typical(entries, terms.diagonal) for entries in terms.entries.T])
    np.divide(terms.entries, scales, out=terms.entries)
    levels = _levels(terms, family.symmetric, workers)
    return Hierarchy(terms, levels, scales, checked_positions(order, terms.n), family.symmetric)
