"""The frequency response and the poles of a small affine model, at one value of its parameters.

Each is read from T = P(0)⁻¹ E, since P(s)⁻¹ = (I + s T)⁻¹ P(0)⁻¹. That needs no inverse of E, which may be
singular, and gives the slow poles all their digits. A structure is linearized in the state [q; τ s q].
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import eigh, rsf2csf, schur

from ...core.linalg import Matrix, Vector, adjoint
from ...projection.sweep import ILL_CONDITIONED, Band, axis, telling_frequencies
from ...systems.parametric import combination
from .affine import Affine

#: Poles that are faster than the slowest by more than the inverse of this lie at infinity.
INFINITE = 1e-13


def points_at(frequencies: Vector, dt: float | None) -> Vector:
    """The values of s on the axis: iω, or in discrete time exp(iω dt) − 1."""
    return axis(frequencies, dt) - (dt is not None)


def _times(matrix: Matrix, stack: Matrix) -> Matrix:
    """Multiply along the first axis of a complex stack, in real arithmetic if the matrix is real."""
    if np.iscomplexobj(matrix):
        return np.tensordot(matrix, stack, 1)
    return np.tensordot(matrix, stack.view(float), 1).view(complex)


class Response:
    """T = Z U Z⁻¹ with a diagonal U, or far from normal a triangular one. Raises `LinAlgError`."""

    def __init__(self, model: Affine, values: Vector) -> None:
        self.values = values
        self._dt = model.dt
        self._is_complex = model.dtype is complex
        self._D = model.feedthrough(values)
        self._upper: Matrix | None = None
        P = [model.coefficient(power, values) for power in range(model.degree + 1)]
        B = combination(model.B, values)
        C = [combination(terms, values) for terms in model.C]
        if model.has_real_poles:
            with suppress(np.linalg.LinAlgError):
                self._diagonal, self._vectors = eigh(P[1], P[0], check_finite=False)
                self._B = adjoint(self._vectors) @ B
                self._C = C[0] @ self._vectors
                return
        self._triangularize(P, B, C)

    def _triangularize(self, P: list[Matrix], B: Matrix, C: list[Matrix]) -> None:
        size = len(B)
        T, static = np.hsplit(np.linalg.solve(P[0], np.hstack([*P[1:], B])), [size * len(C)])
        if len(C) == 2:
            period = np.sqrt(np.abs(T[:, size:]).max()) or 1.0
            T = np.block(
                [[T[:, :size], T[:, size:] / period], [-period * np.eye(size), np.zeros((size, size))]]
            )
            C = [C[0], C[1] / period]
        self._diagonal, vectors = np.linalg.eig(T)
        try:
            inverse = np.linalg.inv(vectors)
        except np.linalg.LinAlgError:
            inverse = np.full(T.shape, np.inf)
        if not np.abs(inverse).max() < ILL_CONDITIONED:
            self._upper, vectors = schur(T) if np.iscomplexobj(T) else rsf2csf(*schur(T))
            self._diagonal = self._upper.diagonal()
            inverse = adjoint(vectors)
        self._vectors = vectors[:size].copy()
        self._B = inverse[:, :size] @ static
        self._C = np.hstack(C) @ vectors

    @property
    def rates(self) -> Vector:
        """The finite poles; in discrete time, their logarithms over dt."""
        sizes = np.abs(self._diagonal)
        poles = -1 / self._diagonal[sizes > INFINITE * sizes.max(initial=0)].astype(complex)
        return poles if self._dt is None else np.log(1 + poles[poles != -1]) / self._dt

    @property
    def unstable_rate(self) -> complex | None:
        """The pole that grows fastest, if any does not decay."""
        rates = self.rates
        return complex(rates[rates.real.argmax()]) if (rates.real >= 0).any() else None

    def frequencies(self, band: Band | None, *others: "Response") -> Vector:
        """Angular frequencies that show every feature of this response and of the others."""
        return telling_frequencies([each.rates for each in (self, *others)], self._dt, self._is_complex, band)

    def _solve(self, points: Vector) -> Matrix:
        """(I + s U)⁻¹ Z⁻¹ P(0)⁻¹ B, of the shape (states, points, inputs)."""
        fractions = 1 / (1 + self._diagonal[:, None] * points.astype(complex))
        solutions = np.multiply(self._B[:, None, :], fractions[:, :, None], order="C")
        if self._upper is not None:
            rows = solutions.reshape(len(solutions), -1)
            factors = np.repeat(points * fractions, self._B.shape[1], axis=1)
            for i in range(len(rows) - 2, -1, -1):
                rows[i] -= factors[i] * (self._upper[i, i + 1 :] @ rows[i + 1 :])
        return solutions

    def states(self, points: Vector, view: Matrix | None = None) -> Matrix:
        """P(s)⁻¹ B, or `view` times that, of the shape (rows, points, inputs)."""
        return _times(self._vectors if view is None else view @ self._vectors, self._solve(points))

    def __call__(self, points: Vector) -> Matrix:
        """The transfer function, of the shape (points, outputs, inputs)."""
        return _times(self._C, self._solve(points)).swapaxes(0, 1) + self._D
