"""Discrete time as continuous time: λ ↦ (λ − 1)/(λ + 1) maps the unit disc to the left half-plane."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..backends.protocol import SingularShift
from ..core.linalg import Operator
from .base import Pencil, Wrapper


def cayley_matrices(A: Operator, E: Operator | None) -> tuple[Operator, Operator]:
    """Return Ã = (A − E)/√2 and Ẽ = (A + E)/√2, for which Ã X Ẽ* + Ẽ X Ã* = A X A* − E X E*."""
    E = sp.eye_array(A.shape[0], format="csr") if E is None else E
    if isinstance(A, LinearOperator) or isinstance(E, LinearOperator):
        A, E = aslinearoperator(A), aslinearoperator(E)
    return (A - E) * np.sqrt(0.5), (A + E) * np.sqrt(0.5)


class CayleyPencil(Wrapper):
    """`base` holds the `cayley_matrices` of (sign·A, E). Eigenvalues are reported as those of (A, E)."""

    def __init__(self, base: Pencil, sign: int) -> None:
        super().__init__(base)
        self.sign = sign

    @cached_property
    def H(self) -> Pencil:
        return CayleyPencil(self.base.H, self.sign)

    def eigenvalue(self, value: complex) -> complex:
        if np.isinf(value):
            return complex(-self.sign)
        value = self.base.eigenvalue(value)
        return self.sign * (1 + value) / (1 - value) if value != 1 else complex(np.inf)

    def surely_stable(self) -> bool:
        return self.base.surely_stable()

    def is_unstable_at_infinity(self) -> bool:
        try:
            self.solve_E(np.ones((self.n, 1)))
        except SingularShift:
            return True
        return False
