"""The manifold of any regular pencil, from its reduced form at infinity.

With (s E − A)⁻¹ = R(s) F(s)⁻¹ L(s), the coefficients of Z(s) = F(s)⁻¹ L(s) B follow from the highest down,

    F₀ Zₖ = Lₖ B − F₋₁ Zₖ₊₁ − F₋₂ Zₖ₊₂ − …,

so that a projection takes about as many solves with F₀ as the index.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...core.equilibration import balance_pencil
from ...core.linalg import Matrix, Sparse
from .base import Manifold
from .laurent import Laurent, conjugate_transpose, nonzero
from .relaxation import ReducedForm


class GeneralManifold(Manifold):
    """`is_adjoint` says that the leading matrix of `form` stands for its adjoint."""

    def __init__(self, A: Sparse, E: Sparse, form: ReducedForm, is_adjoint: bool = False) -> None:
        super().__init__(A, E, form.order)
        self._form = form
        self._is_adjoint = is_adjoint
        #: The pattern may allow more than the index, since high powers can cancel.
        self._index_bound = max(max(form.left) + max(form.right), 0) + 1

    @cached_property
    def H(self) -> Manifold:
        form = self._form
        left, right, tail = map(conjugate_transpose, (form.right, form.left, form.tail))
        A, E = (M.conj(copy=False).T for M in (self.A, self.E))
        return GeneralManifold(A, E, form._replace(left=left, right=right, tail=tail), not self._is_adjoint)

    @cached_property
    def index(self) -> int:
        if self._index_bound == 1:
            return 1
        rows, columns = balance_pencil(self.A, self.E)
        b, c = np.random.default_rng(0).standard_normal((2, 2, self.n))
        return len(self.polynomial_part((b / rows).T, c / columns))

    def _coefficients(self, B: Matrix, powers: range, right: Laurent) -> list[Matrix]:
        """Return the coefficients of right(s) F(s)⁻¹ L(s) B at the ascending `powers`."""
        form = self._form
        dtype = np.result_type(B, self.A.dtype, self.E.dtype, float)
        B = np.ascontiguousarray(B)
        Z: dict[int, Matrix] = {}
        for k in range(max(form.left), powers[0] - max(right) - 1, -1):
            rhs = form.left[k] @ B if k in form.left else np.zeros(B.shape, dtype)
            for j, F in form.tail.items():
                if k - j in Z:
                    rhs = rhs - F @ Z[k - j]
            if rhs.any():
                Z[k] = form.leading.solve(rhs, self._is_adjoint)
        zero = np.zeros(B.shape, dtype)
        return [
            np.asfortranarray(sum((R @ Z[k - j] for j, R in right.items() if k - j in Z), start=zero.copy()))
            for k in powers
        ]

    @cached_property
    def _dynamic_right(self) -> Laurent:
        """R(s) without the unknowns that E does not see, which are the last to be found."""
        seen = sp.diags_array((abs(self.E).sum(axis=0) > 0).astype(float))
        return nonzero({k: sp.csr_array(seen @ R) for k, R in self._form.right.items()})

    def project_left(self, W: Matrix) -> Matrix:
        if not self.order:
            return np.zeros_like(W)
        return np.asfortranarray(self.E @ self._coefficients(W, range(-1, 0), self._dynamic_right)[0])

    def project_right(self, V: Matrix) -> Matrix:
        return self.solve_E(self.E @ V)

    def solve_E(self, W: Matrix) -> Matrix:
        return self._coefficients(W, range(-1, 0), self._form.right)[0] if self.order else np.zeros_like(W)

    def expansion(self, B: Matrix, polynomial: bool = False) -> dict[int, Matrix]:
        powers = range(0 if polynomial else -self._index_bound, self._index_bound)
        return dict(zip(powers, self._coefficients(B, powers, self._form.right), strict=True))
