"""Routes to the right answer that share no code with the library, and models to try them on."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import lowrank_riccati as lr

LINEAR = ["adi", "rational_krylov", "extended_krylov", "dense"]
RICCATI = ["radi", "newton_adi", "rational_krylov", "extended_krylov", "dense"]


def H(M):
    return M.conj().T


def full(M, n=None):
    return np.eye(n) if M is None else M.toarray() if sp.issparse(M) else np.asarray(M)


def distance(M, reference):
    return np.linalg.norm(M - reference) / np.linalg.norm(reference)


def norm_of_product(U, middle):
    """‖U middle U*‖₂ for a tall U."""
    R = np.linalg.qr(U, mode="r")
    return np.abs(np.linalg.eigvalsh(R @ middle @ H(R))).max(initial=0)


def linear_residual(X, A, B, E=None, weight=None, discrete=False, quadratic=None):
    """The relative residual in the B form. `quadratic` = (N, M) subtracts N M⁻¹ N*."""
    B = np.reshape(B, (A.shape[0], -1))
    D, W = full(X.D, X.rank), full(weight, B.shape[1])
    N, M = quadratic or (B[:, :0], np.eye(0))
    linear = la.block_diag(D, -D) if discrete else np.kron([[0, 1], [1, 0]], D)
    U = np.hstack([A @ X.Z, X.Z if E is None else E @ X.Z, B, N])
    if not discrete and U[:, : X.rank].any():  # Equal sizes keep the QR factorization's errors small.
        ratio = np.sqrt(np.linalg.norm(U[:, : X.rank]) / np.linalg.norm(U[:, X.rank : 2 * X.rank]))
        U[:, : X.rank] /= ratio
        U[:, X.rank : 2 * X.rank] *= ratio
    return norm_of_product(U, la.block_diag(linear, W, -np.linalg.inv(M))) / norm_of_product(B, W)


def riccati_residual(X, A, B, C, E=None, R=None, S=None, weight=None, discrete=False):
    XB = X.Z @ full(X.D, X.rank) @ (H(X.Z) @ B)
    R, E = full(R, B.shape[1]), None if E is None else H(E)
    N = (H(A) @ XB if discrete else XB if E is None else E @ XB) + (0 if S is None else S)
    return linear_residual(X, H(A), H(C), E, weight, discrete, (N, R + H(B) @ XB if discrete else R))


def dense_gramian(A, B, E=None, weight=None, discrete=False):
    E = full(E, A.shape[0])
    A, B = np.linalg.solve(E, full(A)), np.linalg.solve(E, B)
    Q = (B @ full(weight, B.shape[1]) @ H(B)).astype(np.result_type(A, B))
    A = A.astype(Q.dtype)
    return la.solve_discrete_lyapunov(A, Q) if discrete else la.solve_continuous_lyapunov(A, -Q)


def dense_gain(A, B, C, E=None, R=None, S=None, weight=None, discrete=False):
    E, R = full(E, A.shape[0]), full(R, B.shape[1])
    A, B, Q = np.linalg.solve(E, full(A)), np.linalg.solve(E, B), H(C) @ full(weight, len(C)) @ C
    S, Q = np.zeros_like(B) if S is None else S, (Q + H(Q)) / 2
    if discrete:
        X = la.solve_discrete_are(A, B, Q, R, s=S)
        return np.linalg.solve(R + H(B) @ X @ B, H(B) @ X @ A + H(S))
    return np.linalg.solve(R, H(B) @ la.solve_continuous_are(A, B, Q, R, s=S) + H(S))


def dense_hsv(A, B, C, E=None, discrete=False):
    E = full(E, A.shape[0])
    A, B = np.linalg.solve(E, full(A)), np.linalg.solve(E, B)
    product = dense_gramian(A, B, discrete=discrete) @ dense_gramian(H(A), H(C), discrete=discrete)
    return np.sort(np.sqrt(np.abs(np.linalg.eigvals(product))))[::-1]


def response(system, points):
    E = sp.eye_array(system.n) if system.E is None else sp.csr_array(system.E)
    A, B = sp.csr_array(system.A), system.B.astype(complex)
    return np.array(
        [system.C @ sla.splu(sp.csc_array(complex(s) * E - A)).solve(B) + system.D for s in points]
    )


def largest_error(system, reduced, points):
    return np.linalg.norm(response(system, points) - response(reduced, points), 2, axis=(1, 2)).max()


def closed_loop_poles_near(point, A, B, K, count=6):
    """By ARPACK, on the bordered matrix [[A − point, B], [K, I]]."""
    n, m = B.shape
    lu = sla.splu(sp.csc_array(A - point * sp.eye_array(n)))
    F = lu.solve(B)
    capacitance = np.eye(m) - K @ F

    def invert(v):
        x = lu.solve(v)
        return x + F @ np.linalg.solve(capacitance, K @ x)

    start = np.random.default_rng(0).normal(size=n)
    values = sla.eigs(
        sla.LinearOperator((n, n), invert), count, v0=start, tol=1e-8, return_eigenvectors=False
    )
    return point + 1 / values


def plant(size=9, is_complex=False, discrete=False, growth=0.0, seed=0):
    """A convective model with a nonsymmetric E, two inputs and three outputs. `growth` destabilizes it."""
    rng, n = np.random.default_rng(seed), size * size

    def random(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    E = sp.eye_array(n) + sp.diags_array([0.1 * random(n - 1), 0.05 * random(n - 1)], offsets=[1, -1])
    A = lr.gallery.convection_diffusion(size, velocity=(15, 5)).A + growth * E
    A = A + sp.diags_array(30j * rng.random(n)) if is_complex else A
    A, E = (E + 0.004 * A, E - 0.004 * A) if discrete else (A, E)
    return lr.System(A, random(n, 2), random(3, n), E=E, dt=0.008 if discrete else None)


def shuffled(system, seed=0, alike=False):
    """The same system with its unknowns and its equations in random orders."""
    rng = np.random.default_rng(seed)
    rows = rng.permutation(system.n)
    columns = rows if alike else rng.permutation(system.n)
    A, E = (M[rows][:, columns] for M in (system.A, system.E))
    return lr.System(A, system.B[rows], system.C[:, columns], system.D, E, system.dt)
