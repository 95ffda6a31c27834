"""Equilibration, expressed as an inner product so that residuals stay in the user's coordinates."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends.family import is_hermitian
from ..core.equilibration import equilibration, imbalance, similarity
from ..core.linalg import Operator, Sparse, Vector

#: The ratio of the largest mass to the least beyond which E's diagonal is all that matters of it.
STIFF_MASSES = 1e6
#: The ratio of a row's sum to its column's that is left alone. Convection stays below it.
MILD_IMBALANCE = 8.0


class Geometry(NamedTuple):
    """Bases V are orthonormal in the diagonal `weights`, and are tested against `test` @ V.

    None stands for the identity.
    """

    weights: Vector | None = None
    test: Operator | None = None
    #: Zero on the empty columns of E, and one elsewhere. E may have more null vectors, but none on the
    #: manifold, so there the weights still make a norm.
    dynamic: Vector | None = None


def is_diagonal(M: Sparse) -> bool:
    """Whether M has no entry off its diagonal."""
    return bool(M.nnz == np.count_nonzero(M.diagonal()))


def _balance(A: Sparse, mass: Vector) -> Vector | None:
    """Return d so that d⁻¹ Â d, with Â = mass^−½ A mass^−½, has rows and columns of like size.

    Mild imbalance is left alone: convection would be "balanced" by an exponential, ruinous scaling.
    """
    root = sp.diags_array(1 / np.sqrt(mass))
    sizes = root @ abs(A) @ root
    if imbalance(sizes) < MILD_IMBALANCE:
        return None
    return np.clip(similarity(sizes, sweeps=100, even=1.3), 1e-30, 1e30)


def _uneven(weights: Vector) -> Vector | None:
    return weights / weights.max() if weights.max() > 1e3 * weights.min() else None


def choose_geometry(A: Sparse, E: Sparse, hermitian: bool) -> Geometry:
    """Galerkin projection where E can serve as an inner product, else least squares in E."""
    mass = E.diagonal().real
    stores = np.diff(E.indptr) > 0
    dynamic = None if stores.all() else np.bincount(E.indices, minlength=len(mass)).astype(bool).astype(float)
    is_positive = stores.any() and (mass[stores] > 0).all()
    # Least squares would not see the states with next to no mass, which carry the stiff modes.
    if is_positive and (hermitian or is_hermitian(E) or mass.max() > STIFF_MASSES * mass[stores].min()):
        mass = np.where(stores, mass, np.median(mass[stores]))
        d = _balance(A, mass) if not hermitian and dynamic is None and is_diagonal(E) else None
        if d is None:
            return Geometry(_uneven(mass), None, dynamic)
        return Geometry(mass / d**2, sp.diags_array(1 / d**2, format="csr"))
    rows, columns = equilibration(sum(abs(M) / abs(M).max() for M in (A, E) if M.nnz), sweeps=8)
    return Geometry(_uneven(1 / columns**2), sp.csr_array(sp.diags_array(rows**2) @ E), dynamic)
