"""The iterations for X = Q + A* X (I + G X)⁻¹ A and Q + A* X + X A − X G X = 0."""

from collections.abc import Iterator

import numpy as np
from numpy.linalg import LinAlgError, cholesky, eigh, inv, slogdet, solve

from ..core.linalg import EPS, Matrix, adjoint, hermitian_part
from .driver import Step
from .kernels import cayley_parameter, hermitian_product, inverse, norm, plus_identity, thin_factor


def fixed_point(A: Matrix, G: Matrix, Q: Matrix) -> Iterator[Step]:
    """Yield X₁ = Q, X₂, X₃, … of the recursion X ← Q + A* X (I + G X)⁻¹ A."""
    X = Q
    while True:
        yield Step(X)
        X = hermitian_part(Q + adjoint(A) @ X @ solve(plus_identity(G @ X), A))


def plain_sda(A: Matrix, G: Matrix, Q: Matrix) -> Iterator[Step]:
    """Yield X₂, X₄, X₈, … of `fixed_point`, and beside them those of Y ← G + A Y (I + Q Y)⁻¹ A*."""
    while True:
        W = inverse(plus_identity(G @ Q))
        WA = W @ A
        Q = Q + hermitian_product(adjoint(A) @ Q, WA)
        G = G + hermitian_product(A @ hermitian_product(W, G), adjoint(A))
        A = A @ WA
        yield Step(Q, np.square(norm(A)), dual=G)


def _doubled(F: Matrix, addition: Matrix) -> Matrix:
    """Return a factor of F F* + addition addition*, without the directions that are rounding errors in it."""
    F = np.hstack([F, addition])
    # Compression pays only while F is thin, and wide enough to hold noise.
    if not 16 < F.shape[1] < len(F) // 2:
        return F
    energies, directions = eigh(adjoint(F) @ F)
    return F @ directions[:, energies > EPS / 4 * energies.max()]


def _inverse_root(M: Matrix) -> Matrix:
    """Return T with T T* = (I + M)⁻¹."""
    return adjoint(inverse(cholesky(plus_identity(M))))


def sda(A: Matrix, G: Matrix, Q: Matrix) -> Iterator[Step]:
    """Yield the iterates of `plain_sda`, far more cheaply while G = F F* and Q = H H* have low rank.

    The ranks at most double in a step, and with few inputs and outputs they stay low to the end.
    """
    n = len(A)
    F = thin_factor(G, n // 3) if n > 64 else None
    H = None if F is None else thin_factor(Q, n // 8)
    while F is not None and F.shape[1] <= 0.6 * n:
        H = H if H is not None and H.shape[1] <= n // 3 else None
        QF = Q @ F if H is None else H @ (HF := adjoint(H) @ F)
        try:
            root = _inverse_root(adjoint(F) @ QF)
        except LinAlgError:
            break
        # By Woodbury's identity, (I + G Q)⁻¹ = I − V V* Q with V = F root.
        V = F @ root
        WA = A - V @ (adjoint(QF @ root) @ A)
        if H is None:
            Q = Q + hermitian_product(adjoint(A) @ Q, WA)
        else:
            H = _doubled(H, adjoint(A) @ (H @ _inverse_root(HF @ adjoint(HF))))
            Q = H @ adjoint(H)
        F = _doubled(F, A @ V)
        A, G = A @ WA, F @ adjoint(F)
        yield Step(Q, np.square(norm(A)), dual=G)
    yield from plain_sda(A, G, Q)


def hamiltonian(A: Matrix, G: Matrix, Q: Matrix) -> Matrix:
    """Return the matrix whose stable invariant subspace is the span of [I; X]."""
    return np.block([[A, -G], [-Q, -adjoint(A)]])


def _resolvent(A: Matrix, tau: float) -> tuple[float, Matrix]:
    """Return τ and (A/τ − I)⁻¹, after moving τ off any unstable eigenvalue of A that it is close to."""
    tried = []
    for factor in (1, 1.4, 0.6, 2.3):
        try:
            resolvent = inverse(plus_identity(A / (factor * tau), -1))
        except LinAlgError:
            continue
        tried.append((norm(resolvent), factor * tau, resolvent))
        if tried[-1][0] < 10 * np.sqrt(len(A)):
            break
    if not tried:
        raise LinAlgError("Every Cayley parameter is an eigenvalue.")
    return min(tried, key=lambda attempt: attempt[0])[1:]


def cayley(A: Matrix, G: Matrix, Q: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return the DARE with the solutions of the CARE: [A G; −Q A*] ← I + 2τ [A − τI, −G; Q, A* − τI]⁻¹."""
    tau, resolvent = _resolvent(A, cayley_parameter(hamiltonian(A, G, Q)))
    G, Q = G / tau, Q / tau
    # Block elimination needs two inverses of order n, a quarter of the work of one of order 2n.
    G_resolvent = G @ adjoint(resolvent)
    W = 2 * inverse(plus_identity(A / tau + G_resolvent @ Q, -1))
    return plus_identity(W), hermitian_product(W, G_resolvent), hermitian_product(adjoint(resolvent) @ Q, W)


def cayley_sda(A: Matrix, G: Matrix, Q: Matrix) -> Iterator[Step]:
    """Yield the doubling iterates of the CARE, and of its dual G + A Y + Y A* − Y Q Y = 0."""
    yield from sda(*cayley(A, G, Q))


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
