"""The short way that `compat` takes through small equations: it is taken, and it hides nothing."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from dense.draws import H, distance

import lowrank_riccati as lr
from lowrank_riccati import compat, dense
from lowrank_riccati.dense.public.arguments import riccati_equation
from lowrank_riccati.dense.solvers.small import small_linear, small_riccati


def normal(rng, field, *shape):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if field is complex else 0)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("fields", [(float, float), (complex, float), (float, complex)])
@pytest.mark.parametrize("n", [1, 4, 9])
def test_benign_equations_take_the_short_way(discrete, fields, n):
    rng = np.random.default_rng(n)
    A, B, C = (normal(rng, fields[0], n, n) / n, *(normal(rng, fields[1], n, n) for _ in range(2)))
    X = small_linear(discrete, A, C)
    assert distance(H(A) @ X @ A - X if discrete else H(A) @ X + X @ A, -C) < 1e-12

    Q, R, S = H(C) @ C + np.eye(n), np.eye(n) + H(B) @ B, B / 10
    X = small_riccati(riccati_equation(discrete, A, Q, None, B, R, S, None))
    solver = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    assert distance(X, solver(A, B, Q, R, s=S)) < 1e-11


def outcome(solver, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return solver(*arguments, **keywords), [warning.category for warning in caught]
        except lr.Error as error:
            return None, type(error)


def awkward(rng, discrete):
    """A with eigenvalues on or near the boundary, Jordan blocks or graded units; B and C that miss modes."""
    n = rng.integers(2, 6)
    poles = -rng.choice([0, 1e-13, 1e-8, 1e-4, 0.5, 0.5, 1, 1, -0.5], n) + discrete
    T = np.diag(poles) + np.diag(rng.choice([0, 1.0], n - 1), 1)
    U = np.linalg.qr(rng.standard_normal((n, n))).Q if rng.random() < 0.7 else np.eye(n)
    B, C = (U @ (rng.standard_normal((n, 2)) * rng.choice([0, 1e-6, 1, 1, 1], (n, 1))) for _ in range(2))
    units = 10 ** (rng.choice([0, 1, 6]) * rng.uniform(-1, 1, (n, 1)))
    return units * (U @ T @ U.T) / units.T, units * B, (C / units) @ (C / units).T


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("is_riccati", [False, True])
def test_awkward_equations_end_as_with_the_general_solvers(discrete, is_riccati):
    rng = np.random.default_rng(0)
    for _ in range(60):
        A, B, Q = awkward(rng, discrete)
        if is_riccati:
            short = compat.solve_discrete_are if discrete else compat.solve_continuous_are
            X, verdict = outcome(short, A, B, Q, np.eye(2))
            general, expected = outcome(dense.dare if discrete else dense.care, A, Q, B=B)
        else:
            short = compat.solve_discrete_lyapunov if discrete else compat.solve_continuous_lyapunov
            X, verdict = outcome(short, A.T, Q if discrete else -Q)
            general, expected = outcome(dense.stein if discrete else dense.lyapunov, A, Q)
        assert verdict == expected
        if general is not None:
            sizes = np.sqrt(np.abs(general.X.diagonal()))
            assert (np.abs(X - general.X) <= 1e-7 * (np.outer(sizes, sizes) + np.abs(X))).all()
