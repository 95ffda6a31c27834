"""Dense routes to the norm of a loop and the flow of a Riccati equation, with no code of the library."""

from decimal import Decimal, localcontext

import numpy as np
import scipy.linalg as la
from support import require

LONG = np.longdouble


def slicot_norm(A, B, C, D=None, discrete=False):
    """The H∞ norm by AB13DD, or infinity for an unstable A."""
    poles = la.eigvals(A)
    if (np.abs(poles) - 1 if discrete else poles.real).max() >= 0:
        return np.inf
    inputs, outputs = la.norm(B), la.norm(C)
    D = np.zeros((len(C), B.shape[1])) if D is None else D / (inputs * outputs)
    matrices = A, np.eye(len(A)), B / inputs, C / outputs, D
    time = "D" if discrete else "C"
    return (
        inputs * outputs * require("slycot").ab13dd(time, "I", "S", "D", *B.shape, len(C), *matrices, 1e-7)[0]
    )


def loop_norm(A, B, F, C, K, D=None, discrete=False):
    """The norm from w to [y; u]."""
    return slicot_norm(A - B @ K, F, np.r_[C if D is None else C - D @ K, -K], discrete=discrete)


def central_gain(A, B, F, C, gamma):
    """The gain from the Hamiltonian's ordered Schur form, whether or not it is any good."""
    n, unit = len(A), la.norm(C) / la.norm(B)
    hamiltonian = np.block([[A, unit * (F @ F.T / gamma**2 - B @ B.T)], [-C.T @ C / unit, -A.T]])
    U = la.schur(hamiltonian, sort="lhp")[1]
    return unit * B.T @ np.linalg.solve(U[:n, :n].T, U[n:, :n].T)


def _split(M, axis):
    """A leading part of 20 bits in each row or column, whose products are exact, and the rest."""
    rough = M.astype(float)
    unit = np.exp2(np.ceil(np.log2(np.abs(rough).max(axis, keepdims=True) + 1e-100)) - 20)
    leading = np.round(rough / unit) * unit
    return leading, (M - leading).astype(float)


def _times(A, B):
    (A1, A2), (B1, B2) = _split(A, 1), _split(B, 0)
    return (A1 @ B1).astype(LONG) + (A1 @ B2 + A2 @ (B1 + B2))


def _solve(A, B):
    lu = la.lu_factor(A.astype(float))
    X = la.lu_solve(lu, B.astype(float)).astype(LONG)
    return X + la.lu_solve(lu, (B - _times(A, X)).astype(float))


def long_flow(A, B, C, time):
    """X(time) from X(0) = 0, in long doubles: the Hamiltonian's exponential over a short step, then squared.

    The exponential is kept as the factors [Φ⁻¹, Φ⁻¹ G; Q Φ⁻¹, …], none of which overflows.
    """
    n, unit = len(A), la.norm(C) / la.norm(B)
    B, C = B.astype(LONG), C.astype(LONG)
    H = np.block([[-A.astype(LONG), unit * B @ B.T], [C.T @ C / unit, A.T.astype(LONG)]])
    squarings = max(int(np.log2(la.norm(H.astype(float), 1) * time)) + 6, 0)
    H, identity = H * (LONG(time) / 2**squarings), np.eye(n, dtype=LONG)
    series = H / 9
    for k in range(8, 0, -1):
        series = (H + _times(H, series)) / k
    change, G = np.hsplit(_solve(identity + series[:n, :n], np.c_[-series[:n, :n], series[:n, n:]]), 2)
    Q = series[n:, :n] + _times(series[n:, :n], change)
    for _ in range(squarings):
        coupling, transition = _times(G, Q), identity + change
        damped, rest = np.hsplit(_solve(identity + coupling, np.c_[change - coupling, G]), 2)
        G = G + _times(transition, _times(rest, transition.T))
        Q = Q + _times(transition.T, _times(Q, identity + damped))
        change = change + damped + _times(change, damped)
    return unit * Q.astype(float)


def exact_flow(A, G, Q, X0, time, digits=150):
    """X(time) = V U⁻¹ with [U; V] = exp(time H) [I; X0], in decimal arithmetic. For a few real states."""
    n, exact = len(A), np.vectorize(Decimal, otypes=[object])
    with localcontext(prec=digits):
        H = exact(np.block([[-A, G], [Q, A.T]])) * Decimal(time)
        squarings = int(np.abs(H).sum() + 1).bit_length() + 8
        power = identity = exact(np.eye(2 * n))
        for k in range(40, 0, -1):
            power = identity + H @ power / (k * 2**squarings)
        for _ in range(squarings):
            power = power @ power
        rows = (power @ exact(np.r_[np.eye(n), X0])).T
        for k in range(n):
            pivot = k + np.abs(rows[k:, k]).argmax()
            rows[[k, pivot]] = rows[[pivot, k]]
            row = rows[k] / rows[k, k]
            rows = rows - np.outer(rows[:, k], row)
            rows[k] = row
        return rows[:, n:].astype(float)
