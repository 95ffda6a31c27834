"""Choose the cheapest description that fits a pencil."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from ...backends.family import is_hermitian
from ...core.linalg import Sparse, Vector
from .base import Manifold
from .general import GeneralManifold
from .matching import matching, stored, without_zeros
from .relaxation import reduce_at_infinity
from .semi_explicit import SemiExplicitManifold
from .triangular import BlockTriangular

#: Conjugate gradients get this many steps on a matrix with unit diagonal. A mass matrix needs about 30.
CG_STEPS = 300
#: A solution this much larger than its right-hand side is no proof of regularity.
CG_GROWTH = 1e8


def _stop_if_large(x: Vector) -> None:
    if not np.abs(x).max() < CG_GROWTH:
        raise FloatingPointError


def is_plainly_regular(E: Sparse) -> bool:
    """Whether E can be shown to be regular without a factorization, as a mass matrix can."""
    diagonal = E.diagonal()
    if (np.abs(diagonal) * (2 - 1e-8) > abs(E).sum(axis=1)).all():
        return True
    if not ((diagonal.real > 0).all() and is_hermitian(E)):
        return False
    # A random vector is far from the range of a singular matrix, so CG could not converge.
    root = sp.diags_array(1 / np.sqrt(diagonal.real))
    scaled = root @ E @ root
    rhs = np.random.default_rng(0).standard_normal(len(diagonal))
    with np.errstate(all="ignore"):
        try:
            x, _ = cg(scaled, rhs, rtol=0, atol=1e-5, maxiter=CG_STEPS, callback=_stop_if_large)
        except FloatingPointError:
            return False
    return bool(np.linalg.norm(scaled @ x - rhs) < 2e-5)


def _is_regular(M: Sparse) -> bool:
    match = matching(M)
    return bool((match >= 0).all()) and not BlockTriangular(M, match).dependences()


def _semi_explicit(A: Sparse, E: Sparse, rows: Vector, columns: Vector) -> Manifold | None:
    """The manifold of index 1, if the unmarked rows and columns of E account for its null space."""
    if rows.sum() != columns.sum():
        return None
    A22 = A[~rows][:, ~columns]
    match = matching(A22)
    if (match < 0).any():
        return None
    E11 = E[rows][:, columns]
    if not is_plainly_regular(E11) and not _is_regular(E11):
        return None
    algebraic = BlockTriangular(A22, match)
    return None if algebraic.dependences() else SemiExplicitManifold(A, E, rows, columns, E11, algebraic)


def find_manifold(A: Sparse, E: Sparse) -> Manifold | None:
    """Return the manifold of a singular E, or None for a regular one. Raises `UnresolvedPencil`."""
    A = without_zeros(A)
    E = without_zeros(E)
    rows, columns = stored(E)
    if rows.all() and columns.all():
        if is_plainly_regular(E):
            return None
    else:
        manifold = _semi_explicit(A, E, rows, columns)
        if manifold is not None:
            return manifold
    form = reduce_at_infinity(A, E)
    return None if form.order == A.shape[0] else GeneralManifold(A, E, form)
