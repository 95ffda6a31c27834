"""From the user's A, E and back end to the pencil that fits them."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..backends.adapters import CayleyEngine, SecondOrderEngine, UserEngine
from ..backends.cache import Factorizations
from ..backends.family import Family
from ..backends.protocol import Backend, Engine
from ..backends.selection import choose_engine
from ..core.errors import InputError
from ..core.linalg import Operator
from ..core.resources import Resources
from .base import Pencil
from .cayley import CayleyPencil, cayley_matrices
from .descriptor import DescriptorPencil
from .manifold import Manifold, find_manifold
from .matrices import MatrixPencil
from .second_order import second_order_form


def _condensed(family: Family) -> Family:
    """K − s D + s² M if the family is the first-order form of that, and else the family itself."""
    if form := second_order_form(*family.terms):
        M, D, K = form
        return Family(K, -D, M)
    return family


class Model:
    """The user's A and E, sparse or matrix-free, and the pencils made of them."""

    def __init__(
        self, A: Operator, E: Operator | None, backend: str | Backend, resources: Resources, columns: int
    ) -> None:
        self.A: Operator = sp.csr_array(A) if isinstance(A, np.ndarray) else A
        self.E: Operator | None = sp.csr_array(E) if isinstance(E, np.ndarray) else E
        self.n: int = A.shape[0]
        self.explicit = not any(isinstance(M, LinearOperator) for M in (A, E))
        if not self.explicit and isinstance(backend, str):
            raise InputError(
                "A or E is a LinearOperator, which cannot be factored. Pass your own shifted solver as "
                "backend=, an object with factorize(shift); see lowrank_riccati.Backend."
            )
        self._backend, self.resources, self._columns = backend, resources, columns
        self._identity = sp.eye_array(self.n, format="csr")
        self._caches: list[Factorizations] = []

    def manifold(self) -> Manifold | None:
        """The algebraic structure, if E is singular."""
        return find_manifold(self.A, self.E) if self.explicit and self.E is not None and self.n else None

    def _matrices(self, sign: int) -> tuple[Operator, Operator | None]:
        return cayley_matrices(sign * self.A, self.E) if sign else (self.A, self.E)

    def _family(self, A: Operator, E: Operator | None) -> Family:
        return Family(A, self._identity if E is None else E)

    def factored_family(self, sign: int = 0) -> Family:
        """The matrices that a built-in back end factors for `plain(sign)`."""
        return _condensed(self._family(*self._matrices(sign)))

    def _engine(self, family: Family | None, sign: int) -> Engine:
        if family is None or not isinstance(self._backend, str):
            assert not isinstance(self._backend, str)
            engine: Engine = UserEngine(self._backend, self._identity if self.E is None else self.E)
            return CayleyEngine(engine, sign) if sign else engine
        factored = _condensed(family)
        engine = choose_engine(self._backend, factored, self.resources, self._columns)
        return (
            engine if factored is family else SecondOrderEngine(engine, factored.terms[2], -factored.terms[1])
        )

    def plain(self, sign: int = 0) -> Pencil:
        """The pencil (A, E), or for sign = ±1 the Cayley transform of (±A, E), with nothing projected."""
        A, E = self._matrices(sign)
        family = self._family(A, E) if self.explicit else None
        is_complex = any(M.dtype.kind == "c" for M in (A, E) if M is not None)
        self._caches.append(Factorizations(lambda: self._engine(family, sign), is_complex, self.resources))
        pencil = MatrixPencil(A, E, family is not None and family.hermitian, self._caches[-1], self.resources)
        return CayleyPencil(pencil, sign) if sign else pencil

    def pencil(self, sign: int = 0) -> Pencil:
        """The same, restricted to the finite eigenvalues."""
        pencil, manifold = self.plain(sign), self.manifold()
        return pencil if manifold is None else DescriptorPencil(pencil, manifold, discrete=bool(sign))

    def close(self) -> None:
        """Free all factorizations."""
        for cache in self._caches:
            cache.close()
