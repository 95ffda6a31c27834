"""From the user's A, E and back end to the pencil that fits them."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..backends.adapters import UserEngine
from ..backends.amg import suits_multigrid
from ..backends.cache import Factorizations
from ..backends.family import Family
from ..backends.lapack import Lapack
from ..backends.protocol import Backend, Engine
from ..backends.relays import CayleyEngine, RescaledEngine, SecondOrderEngine
from ..backends.selection import choose_engine
from ..core.errors import InputError
from ..core.linalg import EPS, Matrix, Operator
from ..core.resources import Resources
from .base import Pencil
from .cayley import CayleyPencil, cayley_matrices
from .descriptor import DescriptorPencil
from .manifold import Manifold, Redundancy, UnresolvedPencil, find_manifold, without_redundancy
from .matrices import MatrixPencil
from .scaling import Units, choose_units
from .second_order import second_order_form


def _condensed(family: Family) -> Family:
    """K − s D + s² M if the family is the first-order form of that, and else the family itself."""
    if form := second_order_form(*family.terms):
        M, D, K = form
        return Family(K, -D, M)
    return family


def _sparse(M: Operator | None) -> Operator | None:
    return sp.csr_array(M) if isinstance(M, np.ndarray) else M


class Operators:
    """A and E, sparse or matrix-free, with their units and back end. Pencils are made of them.

    `A` and `E` are the user's, until `rescale` has put them into `units`.
    """

    def __init__(
        self, A: Operator, E: Operator | None, backend: str | Backend, resources: Resources, columns: int
    ) -> None:
        self.A: Operator = _sparse(A)
        self.E: Operator | None = _sparse(E)
        self.given, self.units = (self.A, self.E), Units()
        self.n: int = A.shape[0]
        #: Whether the equation is solved densely, so that its few shifted solves may be dense too.
        self.is_dense = False
        self.explicit = not any(isinstance(M, LinearOperator) for M in (A, E))
        if not self.explicit and isinstance(backend, str):
            raise InputError(
                "A or E is a LinearOperator, which cannot be factored. Pass your own shifted solver as "
                "backend=, an object with factorize(shift); see lowrank_riccati.Backend."
            )
        self.backend, self.resources, self._columns = backend, resources, columns
        self._identity = sp.eye_array(self.n, format="csr")
        self._caches: list[Factorizations] = []
        self._redundancy: Redundancy | None = None

    def rescale(self, B: Matrix | None = None, C: Matrix | None = None, units: Units | None = None) -> Units:
        """Go over to well-scaled units, for the way from B to C if both are given. Call this first."""
        self.units = units or (choose_units(self.A, self.E, B, C) if self.explicit else Units())
        left, right = self.units
        if left is not None and right is not None:
            keeps_identity = self.E is None and np.abs(left * right - 1).max() <= 4 * EPS
            self.A = self.units.matrix(self.A)
            self.E = None if keeps_identity else self.units.matrix(self._mass(self.E))
        return self.units

    @property
    def is_second_order(self) -> bool:
        """Whether the user's matrices are the first-order form of M q'' + D q' + K q."""
        A, E = self.given
        return self.explicit and E is not None and second_order_form(A, E) is not None

    def _mass(self, E: Operator | None) -> Operator:
        return self._identity if E is None else E

    def manifold(self) -> Manifold | None:
        """The algebraic structure, if E is singular. Redundant constraints get a multiplier pinned in A."""
        if not (self.explicit and self.E is not None and self.n):
            return None
        try:
            return find_manifold(self.A, self.E)
        except UnresolvedPencil:
            A, self._redundancy = without_redundancy(*self.given)
            if self._redundancy is None:
                raise
        self.given, self.A = (A, self.given[1]), self.units.matrix(A)
        return find_manifold(self.A, self.E)

    def require_consistent(self, W: Matrix, transposed: bool) -> None:
        """Refuse a W = B, or if `transposed` W = C*, that is at odds with redundant constraints.

        W is in the user's units. Call this after `pencil`.
        """
        if self._redundancy is not None:
            self._redundancy.check(*((None, W.conj().T) if transposed else (W, None)))

    def _matrices(self, sign: int, given: bool = False) -> tuple[Operator, Operator | None]:
        A: Operator = self.given[0] if given else self.A
        E = self.given[1] if given else self.E
        return cayley_matrices(sign * A, E) if sign else (A, E)

    def _family(self, A: Operator, E: Operator | None) -> Family:
        return Family(A, self._mass(E))

    def factored_family(self, sign: int = 0) -> Family:
        """The matrices that a built-in back end factors for `plain(sign)`."""
        return _condensed(self._family(*self._matrices(sign)))

    def _built_in_engine(self, name: str, family: Family) -> Engine:
        factored = _condensed(family)
        engine = choose_engine(name, factored, self.resources, self._columns)
        if factored is family:
            return engine
        return SecondOrderEngine(engine, factored.terms[2], -factored.terms[1])

    def _engine(self, family: Family | None, sign: int) -> Engine:
        backend, (left, right) = self.backend, self.units
        if not isinstance(backend, str):
            engine: Engine = UserEngine(backend, self._mass(self.given[1]))
            engine = CayleyEngine(engine, sign) if sign else engine
            return engine if left is None or right is None else RescaledEngine(engine, left, right)
        assert family is not None
        if self.is_dense and backend == "auto":
            return Lapack(family)
        if left is not None and right is not None:
            given = self._family(*self._matrices(sign, given=True))
            loses_multigrid = given.hermitian and suits_multigrid(given) and not suits_multigrid(family)
            if _condensed(given) is not given or (loses_multigrid and backend in ("auto", "amg")):
                return RescaledEngine(self._built_in_engine(backend, given), left, right)
        return self._built_in_engine(backend, family)

    def factorizations(self, family: Family, rough: bool = False) -> Factorizations:
        """A cache for other matrices than A + s E, on the built-in back end that the user chose.

        `rough` says that it is to `estimate`, at ever new shifts.
        """
        name = str(self.backend)
        make = partial(choose_engine, name, family, self.resources, self._columns, rough)
        self._caches.append(Factorizations(make, family.is_complex, self.resources))
        return self._caches[-1]

    def for_rough_solves(self) -> MatrixPencil:
        """The pencil (A, E) in the user's units, with a back end that suits `Factorizations.estimate`."""
        family = self._family(*self.given)
        cache = self.factorizations(family, rough=True)
        return MatrixPencil(*self.given, family.hermitian, cache, self.resources)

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
        manifold, pencil = self.manifold(), self.plain(sign)
        return pencil if manifold is None else DescriptorPencil(pencil, manifold, discrete=bool(sign))

    def close(self) -> None:
        """Free all factorizations."""
        for cache in self._caches:
            cache.close()
