"""Preconditioned CG (Hestenes and Stiefel, 1952) and BiCGStab (van der Vorst, 1992), in every lane.

Both are generators that go on for as long as they are asked. The search directions are held in the
preconditioner's single precision. Their images are exact, so x and its residual keep all their digits.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.linalg import Matrix, Vector
from .compiler import kernel
from .cycle import Cycle
from .lanes import conjugate, entry, filled, load, load_each, store
from .terms import Terms, in_lanes, new_block


@kernel
def _multiply(matrix: tuple, coefficients: tuple, x: Matrix, y: Matrix, u: Matrix, product: Matrix) -> None:
    """y = A x, and `product` gets uᵀ y."""
    starts, columns, entries = matrix
    weights = load_each(coefficients)
    total = filled(y, 0)
    for i in range(len(y)):
        value = filled(y, 0)
        for p in range(starts[i], starts[i + 1]):
            value += entry(entries, p, weights) * load(x, columns[p])
        store(y, i, value)
        total += load(u, i) * value
    store(product, 0, total)


@kernel
def _advance(length: Matrix, direction: Matrix, image: Matrix, x: Matrix, r: Matrix, square: Matrix) -> None:
    """Step along `direction`, and give `square` the new ‖r‖²."""
    alpha = load(length, 0)
    total = filled(r, 0)
    for i in range(len(x)):
        store(x, i, load(x, i) + alpha * load(direction, i))
        residual = load(r, i) - alpha * load(image, i)
        store(r, i, residual)
        total += conjugate(residual) * residual
    store(square, 0, total)


@kernel
def _combine(a: Matrix, x: Matrix, b: Matrix, y: Matrix) -> None:
    """y = a x + b y."""
    alpha = load(a, 0)
    beta = load(b, 0)
    for i in range(len(y)):
        store(y, i, alpha * load(x, i) + beta * load(y, i))


@kernel
def _inner(x: Matrix, y: Matrix, product: Matrix) -> None:
    """`product` gets x* y."""
    total = filled(product, 0)
    for i in range(len(x)):
        total += conjugate(load(x, i)) * load(y, i)
    store(product, 0, total)


@kernel
def _distance(x: Matrix, y: Matrix, square: Matrix) -> None:
    """`square` gets ‖x − y‖²."""
    total = filled(square, 0)
    for i in range(len(x)):
        difference = load(x, i) - load(y, i)
        total += conjugate(difference) * difference
    store(square, 0, total)


class Step(NamedTuple):
    """Where an iteration stands, lane by lane."""

    residual: Vector
    #: For CG, by how much the step has lowered the error's energy eᵀ A e. It has the sign of the curvature.
    energy: Vector


class Iteration:
    """Σₖ coefficients[lane, k] Tₖ x = b, from x = 0. The residual `r` starts as b, whose norm is at most 1.

    Lanes that are not `active` take no further steps.
    """

    def __init__(self, terms: Terms, coefficients: Matrix, cycle: Cycle, r: Matrix) -> None:
        self._weights = in_lanes(coefficients, r.dtype)
        terms.require_fit(self._weights, r)
        self._matrix = terms.starts, terms.columns, terms.entries
        self._cycle = cycle
        self._scalars = new_block(1, r.dtype)
        self.r = r
        self.x = self._zeros(r.dtype)
        self.active = np.arange(r.shape[1]) < len(coefficients)

    def _zeros(self, dtype: type | np.dtype) -> Matrix:
        return new_block(len(self.r), dtype, np.zeros)

    def _vector(self, values: Vector | float) -> Matrix:
        return np.full(self._scalars.shape, values, self._scalars.dtype)

    def _quotient(self, numerator: Vector, denominator: Vector) -> Vector:
        """Zero in the lanes that rest, or have broken down."""
        quotient = np.zeros_like(self._scalars[0])
        return np.divide(numerator, denominator, out=quotient, where=self.active & (denominator != 0))

    def _multiply(self, x: Matrix, y: Matrix, u: Matrix) -> Vector:
        _multiply(self._matrix, self._weights, x, y, u, self._scalars)
        return self._scalars[0].copy()

    def _advance(self, length: Vector, direction: Matrix, image: Matrix) -> Vector:
        _advance(self._vector(length), direction, image, self.x, self.r, self._scalars)
        return np.sqrt(self._scalars[0].real)

    def _combine(self, a: Vector | float, x: Matrix, b: Vector | float, y: Matrix) -> None:
        _combine(self._vector(a), x, self._vector(b), y)

    def _inner(self, x: Matrix, y: Matrix) -> Vector:
        _inner(x, y, self._scalars)
        return self._scalars[0].copy()

    def true_residuals(self) -> Vector:
        """Return ‖b − A x‖, once the caller has put b into `r` again. That ends the iteration."""
        image = new_block(len(self.r), self.r.dtype)
        self._multiply(self.x, image, self.r)
        _distance(self.r, image, self._scalars)
        return np.sqrt(self._scalars[0].real)

    def conjugate_gradients(self, is_hermitian: bool = False) -> Iterator[Step]:
        """For Hermitian matrices, or else for symmetric ones: COCG (van der Vorst and Melissen, 1990)."""
        conjugates = is_hermitian and self.r.dtype.kind == "c"
        z = self._zeros(self._cycle.dtype)
        p = self._zeros(self._cycle.dtype)
        q = new_block(len(p), self.r.dtype)
        previous = np.zeros_like(self._scalars[0])
        while True:
            rho = self._cycle(self.r, z)
            if conjugates:
                rho = self._inner(z, self.r)
            self._combine(1, z, self._quotient(rho, previous), p)
            curvature = self._multiply(p, q, p)
            if conjugates:
                curvature = self._inner(p, q)
            alpha = self._quotient(rho, curvature)
            yield Step(self._advance(alpha, p, q), alpha * rho)
            previous = rho

    def bicgstab(self) -> Iterator[Step]:
        """For any matrices. Each half of an iteration is a step."""
        r = self.r
        z = self._zeros(self._cycle.dtype)
        p, v, t, shadow = (new_block(len(r), r.dtype) for _ in range(4))
        p[:] = r
        np.conjugate(r, out=shadow)
        start = p.copy() if r.dtype.kind == "c" else shadow
        rho = self._inner(start, r)
        unknown = np.full(r.shape[1], np.nan)
        while True:
            # A step of BiCG.
            self._cycle(p, z)
            alpha = self._quotient(rho, self._multiply(z, v, shadow))
            yield Step(self._advance(alpha, z, v), unknown)

            # A step of least residual.
            self._cycle(r, z)
            self._multiply(z, t, shadow)
            omega = self._quotient(self._inner(t, r), self._inner(t, t))
            yield Step(self._advance(omega, z, t), unknown)

            previous = rho
            rho = self._inner(start, r)
            beta = self._quotient(rho * alpha, previous * omega)
            self._combine(-omega, v, 1, p)
            self._combine(1, r, beta, p)
