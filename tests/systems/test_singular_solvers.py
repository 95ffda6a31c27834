"""All methods on every kind of singular E, against dense solves on the finite eigenvalues."""

from functools import cache

import numpy as np
import pytest
from oracles import LINEAR, RICCATI, dense_gain, dense_gramian, distance, full
from singular_models import circuit, dirichlet, massless, mechanism, resolvent_coefficients, weierstrass

import lowrank_riccati as lr

MODELS = {
    "circuit": lambda rng: circuit(rng, 30),
    "dirichlet": dirichlet,
    "massless": massless,
    "mechanism": mechanism,
    "dense": lambda rng: weierstrass(rng, 10, [3, 2]),
}


@cache
def solved(name, discrete):
    """A model, its Gramian and its gain. Discrete time is a stable step of Euler's method."""
    s, order = MODELS[name](np.random.default_rng(3))
    (R,) = resolvent_coefficients(s, order, [-1])
    V = np.linalg.svd(R)[0][:, :order]
    A, B, coordinates = V.T @ R @ s.A @ V, V.T @ R @ s.B, V.T @ R @ full(s.E)
    if discrete:
        step = min(-(1 / np.linalg.eigvals(A)).real)
        s, A, B = lr.System(s.E + step * s.A, step * s.B, s.C, E=s.E), np.eye(order) + step * A, step * B
    X, K = dense_gramian(A, B, discrete=discrete), dense_gain(A, B, s.C @ V, discrete=discrete)
    return s, V @ X @ V.T, K @ coordinates


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "discrete"), [*((name, False) for name in MODELS), ("circuit", True), ("mechanism", True)]
)
def test_every_method_finds_the_gramian_and_the_gain_of_the_finite_part(name, discrete):
    s, X, K = solved(name, discrete)
    linear, riccati = (lr.stein, lr.dare) if discrete else (lr.lyapunov, lr.care)
    for method in LINEAR:
        assert distance(linear(s.A, B=s.B, E=s.E, method=method).to_dense(), X) < 1e-8, method
    for method in RICCATI:
        assert distance(riccati(s.A, s.B, s.C, E=s.E, method=method).K, K) < 1e-7, method
