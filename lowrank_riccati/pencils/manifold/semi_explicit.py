"""Index 1 in semi-explicit form. With the empty rows and columns of E sorted last,

    E = [E₁₁ 0]    A = [A₁₁ A₁₂]
        [0   0],       [A₂₁ A₂₂],

where E₁₁ and A₂₂ are regular. The projectors then need no solve with E₁₁, which is often the larger part.
"""

import copy
from functools import cached_property

import numpy as np

from ...core.linalg import Matrix, Sparse, Vector
from .base import Manifold
from .matching import matching
from .triangular import BlockTriangular


class SemiExplicitManifold(Manifold):
    """`rows` and `columns` mark E₁₁, and `algebraic` solves with A₂₂."""

    def __init__(
        self, A: Sparse, E: Sparse, rows: Vector, columns: Vector, E11: Sparse, algebraic: BlockTriangular
    ) -> None:
        super().__init__(A, E, order=E11.shape[0])
        self._rows = np.flatnonzero(rows), np.flatnonzero(~rows)
        self._columns = np.flatnonzero(columns), np.flatnonzero(~columns)
        self._A12 = A[rows][:, ~columns]
        self._A21 = A[~rows][:, columns]
        self._E11 = E11
        self._algebraic = algebraic
        self._is_adjoint = False

    @property
    def index(self) -> int:
        return 1

    @cached_property
    def H(self) -> Manifold:
        other = copy.copy(self)
        other._rows = self._columns
        other._columns = self._rows
        other._is_adjoint = not self._is_adjoint
        other.A, other.E, other._A12, other._A21 = (
            M.conj().T for M in (self.A, self.E, self._A21, self._A12)
        )
        return other

    @cached_property
    def _mass(self) -> BlockTriangular:
        return BlockTriangular(self._E11, matching(self._E11))

    def _join(self, parts: tuple[Vector, Vector], first: Matrix | int, second: Matrix) -> Matrix:
        whole = np.empty((self.n, second.shape[1]), np.result_type(first, second), order="F")
        whole[parts[0]] = first
        whole[parts[1]] = second
        return whole

    def _lift(self, V1: Matrix) -> Matrix:
        return self._join(self._columns, V1, -self._algebraic.solve(self._A21 @ V1, self._is_adjoint))

    def project_left(self, W: Matrix) -> Matrix:
        direct = self._algebraic.solve(W[self._rows[1]], self._is_adjoint)
        return self._join(self._rows, W[self._rows[0]] - self._A12 @ direct, np.zeros_like(direct))

    def project_right(self, V: Matrix) -> Matrix:
        return self._lift(V[self._columns[0]])

    def solve_E(self, W: Matrix) -> Matrix:
        W1 = W[self._rows[0]]
        return self._lift(self._mass.solve(W1, self._is_adjoint) if self.order else W1)

    def expansion(self, B: Matrix, polynomial: bool = False) -> dict[int, Matrix]:
        X0 = self._join(self._columns, 0, -self._algebraic.solve(B[self._rows[1]], self._is_adjoint))
        # R₋₁ B is left out: it would cost a factorization of E₁₁, and meets only zeros in the error bound.
        return {0: X0} if polynomial else {-1: np.zeros(B.shape), 0: X0}
