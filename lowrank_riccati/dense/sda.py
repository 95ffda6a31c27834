"""The iterations for X = Q + A* X (I + G X)⁻¹ A and Q + A* X + X A − X G X = 0."""

from collections.abc import Iterator

import numpy as np
from numpy.linalg import inv, slogdet, solve

from ..core.linalg import Matrix, adjoint, hermitian_part
from .driver import Step
from .hamiltonian import Hamiltonian
from .kernels import norm, plus_identity, ratio
from .recursion import Recursion, full, thinned


def fixed_point(A: Matrix, G: Matrix, Q: Matrix) -> Iterator[Step]:
    """Yield X₁ = Q, X₂, X₃, … of the recursion X ← Q + A* X (I + G X)⁻¹ A."""
    X = Q
    while True:
        yield Step(X)
        X = hermitian_part(Q + adjoint(A) @ X @ solve(plus_identity(G @ X), A))


def doubling(recursion: Recursion) -> Iterator[Step]:
    """Yield X₂, X₄, X₈, … of the recursion, and beside them those of Y ← G + A Y (I + Q Y)⁻¹ A*.

    ‖A‖² bounds the error, but under strong feedback loosely. Each step shows how loose the last bound was.
    """
    last = Step(full(recursion.Q), dual=full(recursion.G))
    while True:
        bound, recursion = np.square(norm(recursion.A)), recursion.doubled()
        X, Y = full(recursion.Q), full(recursion.G)
        error = max(ratio(norm(X - last.X), norm(X)), ratio(norm(Y - last.dual), norm(Y)))
        tightness = min(max(10 * ratio(error, bound), 1e-3), 1.0)
        yield (last := Step(X, tightness * np.square(norm(recursion.A)), dual=Y))


def sda(A: Matrix, G: Matrix, Q: Matrix) -> Iterator[Step]:
    """Yield X₂, X₄, X₈, … of `fixed_point`."""
    yield from doubling(Recursion(A, *thinned(G, Q)))


def cayley_sda(A: Matrix, G: Matrix, Q: Matrix) -> Iterator[Step]:
    """Yield the doubling iterates of the CARE, and of its dual G + A Y + Y A* − Y Q Y = 0."""
    yield from doubling(Hamiltonian(A, *thinned(G, Q)).as_recursion())


def hamiltonian_sign(A: Matrix, G: Matrix, Q: Matrix) -> Iterator[Step]:
    """Yield the Hermitian matrices M = H J of the iteration H ← (H/τ + τ H⁻¹)/2, τ = |det H|^(1/2n)."""
    n, change = len(A), np.inf
    M = np.block([[G, A], [adjoint(A), -Q]])
    while True:
        tau = np.exp(slogdet(M).logabsdet / (2 * n)) if change > 0.01 else 1.0
        M = M / tau
        W = inv(M)
        JWJ = np.block([[-W[n:, n:], W[n:, :n]], [W[:n, n:], -W[:n, :n]]])
        previous, change = change, norm(M - JWJ) / norm(M)
        M = hermitian_part(M + JWJ) / 2
        # Convergence is quadratic, so a small change that does not fall is made of rounding errors.
        yield Step(M, 0.0 if previous / 2 < change < 1e-6 else np.square(change))


def solution_from_sign(M: Matrix) -> Matrix:
    """Return X from (H + I) [I; X] = 0, where H = −M J is the sign of the Hamiltonian matrix."""
    n = len(M) // 2
    projector = plus_identity(np.hstack([M[:, n:], -M[:, :n]]))
    basis, triangle = np.linalg.qr(projector[:, n:])
    return solve(triangle, -adjoint(basis) @ projector[:, :n])
