"""Show a matrix to be semidefinite: by Sylvester's law, L D L* has the inertia of D."""

from contextlib import closing, suppress
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..core.errors import InputError
from ..core.linalg import Sparse
from ..core.resources import Resources
from .cache import Factorizations
from .family import Family
from .protocol import SingularShift
from .selection import direct_engine

#: A matrix counts as Hermitian if its triangles differ by less than this, beside its diagonal.
NEARLY_HERMITIAN = 1e-9
#: It counts as semidefinite if this much of its diagonal makes it definite.
ROUNDING = 1e-12


def is_nearly_hermitian(M: Sparse) -> bool:
    """Whether M = M* to the digits that an export keeps."""
    difference = sp.coo_array(M - M.conj().T)
    root = np.sqrt(np.abs(M.diagonal()))
    return bool(
        (np.abs(difference.data) <= NEARLY_HERMITIAN * root[difference.row] * root[difference.col]).all()
    )


def is_semidefinite(H: Sparse, resources: Resources, slack: float = ROUNDING) -> bool:
    """Whether a Hermitian H ⪰ 0, but for the fraction `slack` of its diagonal.

    Gershgorin's theorem is tried first, and then a factorization.
    """
    diagonal = H.diagonal().real
    sums = abs(H).sum(axis=1) - np.abs(H.diagonal())
    if ((1 + slack) * diagonal >= sums).all():
        return True
    if ((diagonal <= 0) & (sums - diagonal > 0)).any():
        return False
    padding = np.where(diagonal > 0, slack * diagonal, 1)
    family = Family(sp.csr_array(H + sp.diags_array(padding)), sp.eye_array(len(padding), format="csr"))
    factorizations = Factorizations(partial(direct_engine, family, resources), family.is_complex, resources)
    with closing(factorizations), suppress(SingularShift, InputError):
        return factorizations.count_negative(0.0) == 0
    return False


def dissipates(A: Sparse, resources: Resources) -> bool:
    """Whether A + A* ⪯ 0."""
    return is_semidefinite(sp.csr_array(-(A + A.conj().T) / 2), resources)
