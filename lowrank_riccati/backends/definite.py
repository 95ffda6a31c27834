"""What the back ends for Hermitian matrices share: they take the definite shifts, and pass on the others."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ..core.linalg import Matrix
from .family import Family, Point, is_complex_point, polynomial
from .fill import Fill
from .protocol import Costs, Engine, Inertia, Solver
from .superlu import SuperLU

Solve = Callable[[Matrix], Matrix]


def has_wide_separators(family: Family) -> bool:
    """Whether a factorization gains by dense blocks, as in 3-D. On most 2-D meshes it does not."""
    return family.fill.flops >= min(1e9, 5e7 + 2e4 * family.n)


def needs_no_supernodes(family: Family) -> bool:
    """Whether a plain real L D Lᵀ is the quickest factorization."""
    return not (family.is_complex or family.has_hubs or has_wide_separators(family))


def simplicial_costs(family: Family, fill: Fill | None = None) -> Costs:
    """The costs of an L D Lᵀ without supernodes, for the predicted fill unless the true one is given."""
    (entries, flops), n = fill or family.fill, family.n
    factorization = 0.22 * flops + 6 * entries + 60 * n + 1e6
    return Costs(factorization, 1.5 * entries + 3e4, 0.35 * entries + 14 * n, 8 * entries + 8 * n)


def supernodal_costs(family: Family) -> Costs:
    """The costs of a real Cholesky factorization by dense blocks."""
    (entries, flops), n = family.fill, family.n
    factorization = 9 * entries + flops / 60 + 300 * n + 3e5
    return Costs(factorization, 0.8 * entries + 50 * n, 0.2 * entries + 20 * n, 7 * entries)


class _Definite(Solver):
    def __init__(self, solve: Solve, inertia: Inertia, nbytes: float) -> None:
        self._solve = solve
        self._inertia = inertia
        self.nbytes = nbytes

    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        return self._solve(rhs)

    def inertia(self) -> Inertia | None:
        return self._inertia


class DefiniteEngine(Engine):
    """A definite matrix is factored stably without pivoting, so its factors need no trial solve.

    Complex and indefinite shifts go to `fallback`, which is SuperLU unless another is given.
    """

    def __init__(self, family: Family, fallback: Engine | None = None) -> None:
        self.family, self._fallback = family, fallback or SuperLU(family)

    @abstractmethod
    def _factorize(self, shift: Point, sign: float) -> Solve | None:
        """Factor at a shift where the diagonal has this sign. Return None if the matrix is not definite."""

    @abstractmethod
    def _costs(self) -> Costs:
        """The costs at a real shift."""

    def prepare(self) -> None:
        self._diagonals = [term.diagonal().real for term in self.family.terms]

    def factorize(self, shift: complex) -> Solver:
        if not is_complex_point(shift):
            diagonal = polynomial(self._diagonals, shift)
            n = self.family.n
            sign = np.sign(diagonal[0])
            if (sign * diagonal > 0).all() and (solve := self._factorize(shift, sign)):
                return _Definite(solve, Inertia(n, 0) if sign > 0 else Inertia(0, n), self._costs().nbytes)
        self._fallback.prepare()
        return self._fallback.factorize(shift)

    def costs(self, is_complex: bool) -> Costs:
        return self._fallback.costs(True) if is_complex else self._costs()
