"""Large smooth models, with small oscillators hidden in them."""

import numpy as np
import scipy.sparse as sp

import lowrank_riccati as lr


def line(n, drift=0.0):
    """A diffusion with unit static gain, whose rates run from about 1 to 4 n²/π²."""
    A = sp.diags_array([1 + drift, -2, 1 - drift], offsets=[-1, 0, 1], shape=(n, n)) * (n / np.pi) ** 2
    B, C = np.ones((n, 1)), np.ones((1, n)) / n
    return lr.System(A, B, C / (C @ sp.linalg.spsolve(sp.csc_array(-A), B)))


def with_oscillator(system, pole, peak, rng, imbalance=1.0):
    """Add a pair of poles with about this peak gain, and rotate its states into two of the others."""
    n, block = system.n, [[pole.real, pole.imag], [-pole.imag, pole.real]]
    root = np.sqrt(2 * peak * abs(pole.real))
    A = sp.block_diag([system.A, block], format="csr")
    B = np.r_[system.B, [[root / imbalance], [0]]]
    C = np.c_[system.C, [[root * imbalance, 0]]]
    T = sp.eye_array(n + 2, format="lil")
    for i, j in zip((n, n + 1), rng.choice(n, 2, replace=False), strict=True):
        T[i, i], T[j, j], T[i, j], T[j, i] = 0.8, 0.8, 0.6, -0.6
    T = T.tocsr()
    return lr.System(T @ A @ T.T, T @ B, C @ T.T)


def chain(n):
    """M, damping and K of well damped masses and springs, with frequencies from about 1."""
    K = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) * (n / np.pi) ** 2
    return sp.eye_array(n), 0.2 * sp.eye_array(n) + 0.02 * K, K


def structure_with_oscillator(n, pole, peak):
    """The chain with a static gain near 1, and beside it a mass on a spring with this pole and peak gain."""
    M, D, K = chain(n)
    extras = 1.0, -2 * pole.real, abs(pole) ** 2
    matrices = [sp.block_diag([X, [[x]]], format="csr") for X, x in zip((M, D, K), extras, strict=True)]
    port = np.r_[np.ones(n) / np.sqrt(n), np.sqrt(2 * peak * abs(pole.real * pole))]
    return lr.System.second_order(*matrices, port, Cp=port)
