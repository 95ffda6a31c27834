"""The quadratic cost of a control problem, kept in the terms in which the user knows it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.factors import Factored
from ..core.linalg import EPS, Matrix, Vector, adjoint, hermitian_part


class Cost(NamedTuple):
    """y* `weight` y + u* R u + 2 Re x* S u, with y = C x + D u."""

    C: Matrix
    D: Matrix
    weight: Matrix
    R: Matrix
    S: Matrix

    @property
    def input_weight(self) -> Matrix:
        """R, with what the feedthrough adds to it."""
        return hermitian_part(self.R + adjoint(self.D) @ self.weight @ self.D)

    @property
    def cross_term(self) -> Matrix:
        """S, with what the feedthrough adds to it."""
        if not self.D.any():
            return self.S
        return self.S + adjoint(self.C) @ (self.weight @ self.D)

    def in_shifted_states(self, offset: Matrix) -> "Cost":
        """The same cost in the states x + `offset` u."""
        R = self.R - 2 * hermitian_part(adjoint(offset) @ self.S)
        return self._replace(D=self.D - self.C @ offset, R=R)

    def minimum(self) -> Factored:
        """What is left of the cost of x when u makes it stationary: Q − S R⁻¹ S*, for the whole R and S.

        Under a steep weight, D is so large that this difference has no digits. But without an S of its own
        the cost is a signed sum of squares, and its minimum lies in the squares that u cannot change.
        """
        if self.S.any() or not self.D.any():
            T, signs = inverse_root(self.input_weight)
            return Factored.weighted(adjoint(self.C), self.weight) - Factored(self.cross_term @ T, signs)
        outputs = Factored.weighted(np.eye(len(self.weight)), self.weight)
        inputs = Factored.weighted(np.eye(len(self.R)), self.R)
        signs = np.r_[outputs.signs, inputs.signs]
        unmoved = _complement(np.vstack([adjoint(outputs.Z) @ self.D, adjoint(inputs.Z)]))
        middle = hermitian_part(np.linalg.inv((adjoint(unmoved) * signs) @ unmoved))
        return Factored.weighted(adjoint(self.C) @ (outputs.Z @ unmoved[: outputs.rank]), middle)


def _complement(M: Matrix) -> Matrix:
    """An orthonormal basis of the null space of M*. Large rows go first, so that small ones keep digits."""
    order = np.argsort(-np.abs(M).max(axis=1), kind="stable")
    basis = np.linalg.qr(M[order], "complete").Q[:, M.shape[1] :]
    return basis[np.argsort(order)]


def inverse_root(R: Matrix) -> tuple[Matrix, Vector]:
    """Return T and signs J with T diag(J) T* = R⁻¹, or refuse a singular R."""
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(R)
        if (np.abs(root.diagonal()) ** 2 > 4 * len(R) * EPS * R.diagonal().real).all():
            return adjoint(np.linalg.inv(root)), np.ones(len(R))
    factor = Factored.weighted(np.eye(len(R)), R)
    if factor.rank < len(R) or factor.definite:
        raise InputError(
            "R must be positive definite, or for care and dare at least regular, but its eigenvalue nearest "
            f"to zero is {min(np.linalg.eigvalsh(R), key=abs):.3g}. lowrank_riccati.dense takes a singular R."
        )
    return adjoint(np.linalg.inv(factor.Z)), factor.signs
