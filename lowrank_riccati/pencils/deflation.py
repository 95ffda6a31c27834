"""A pencil without some of its eigenvalues."""

from collections.abc import Sequence
from functools import cached_property

from ..core.factors import combine, inner
from ..core.linalg import Matrix
from .base import Pencil, Wrapper


class DeflatedPencil(Wrapper):
    """`base`, restricted to the complement of the right and left invariant subspaces V and W, W* E V = I.

    A solve near a removed eigenvalue magnifies the rounding errors along it, so every solve is projected.
    """

    def __init__(self, base: Pencil, V: Matrix, W: Matrix) -> None:
        super().__init__(base)
        self.V = V
        self.W = W
        self.order = base.order - V.shape[1]
        self._EV = base.apply_E(V)
        self._EW = base.H.apply_E(W)

    @cached_property
    def H(self) -> Pencil:
        return DeflatedPencil(self.base.H, self.W, self.V)

    def _without(self, X: Matrix, along: Matrix, test: Matrix) -> Matrix:
        workers = self.resources.workers
        return X - combine(along, inner(test, X, workers), workers)

    def project_left(self, W: Matrix) -> Matrix:
        return self._without(self.base.project_left(W), self._EV, self.W)

    def project_right(self, V: Matrix) -> Matrix:
        return self._without(self.base.project_right(V), self.V, self._EW)

    def solve(
        self, shifts: Sequence[complex], W: Matrix | list[Matrix], accuracy: float = 0.0
    ) -> list[Matrix]:
        sides = [self._without(X, self._EV, self.W) for X in (W if isinstance(W, list) else [W])]
        solves = self.base.solve(shifts, sides if isinstance(W, list) else sides[0], accuracy)
        return [self._without(X, self.V, self._EW) for X in solves]

    def solve_E(self, W: Matrix) -> Matrix:
        return self._without(self.base.solve_E(W), self.V, self._EW)
