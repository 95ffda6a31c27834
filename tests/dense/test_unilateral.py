import numpy as np
import pytest
from dense.draws import Draw, H, distance, draws, imbalance
from hypothesis import given

from lowrank_riccati import AccuracyWarning, ConvergenceError, InputError, NoSolutionError, dense


def factors(draw, radius):
    X, Y = draw.definite(), draw.stable(True, 1 - radius)
    return X, Y, -X @ Y, X + H(Y) @ X @ Y


def birth_and_death(draw, drift):
    """Return the rates down, within and up a level. With `drift` above 1, the levels grow."""
    down, within = draw.rng.random((2, draw.n, draw.n))
    return down, within - np.diag((within + (1 + drift) * down).sum(axis=1)), drift * down


def fluid_queue(rates, n):
    M = np.diag(rates.sum(axis=1)) - rates
    return M[:n, :n], M[n:, n:], -M[:n, n:], M[n:, :n]


@pytest.mark.parametrize("method", ["auto", "cyclic_reduction", "sda2", "fixed_point"])
@given(draws())
def test_nme_finds_the_planted_maximal_solution_and_its_dual(method, draw):
    X, _, A, Q = factors(draw, 0.8)
    D = 10 ** draw.rng.uniform(-6, 6, draw.n)
    DD = np.outer(D, D)
    solution = dense.nme(A * DD, Q * DD, method=method)
    assert distance(solution.X / DD, X) < 1e-10
    assert np.array_equal(solution.X, H(solution.X))
    if method != "fixed_point":
        Y = solution.dual / DD
        assert imbalance(Y, A @ np.linalg.solve(Y, H(A)), -Q) < 1e-10


@given(draws())
def test_spectral_factors_multiply_back(draw):
    *_, A, Q = factors(draw, 0.9)
    X, Y = dense.spectral_factor(A, Q)
    for z in (1j, 0.3, -2 + 1j):
        assert distance((z * H(Y) - draw.I) @ X @ (Y / z - draw.I), A / z + Q + H(A) * z) < 1e-11
    assert abs(np.linalg.eigvals(Y)).max() == pytest.approx(0.9)


@given(draws())
def test_critical_palindromic_equations_warn(draw):
    X, Y, A, Q = factors(draw, 1)
    with pytest.warns(AccuracyWarning, match="critical"):
        assert distance(dense.nme(A, Q).X, X) < 1e-5
    with pytest.warns(AccuracyWarning, match="critical"):
        assert distance(dense.quadratic(A, Q).X, Y) < 1e-5


@pytest.mark.parametrize("solver", [dense.nme, dense.quadratic, dense.spectral_factor])
def test_simple_roots_on_the_unit_circle_are_named(solver):
    with pytest.raises(NoSolutionError) as caught:
        solver(1, 1)
    root = caught.value.eigenvalue
    assert abs(1 + root + root**2) < 1e-12


def test_nme_refuses_data_without_a_definite_solution():
    with pytest.raises(NoSolutionError, match="semidefinite"):
        dense.nme([[0, 2], [0, 0]], np.eye(2))
    with pytest.raises(InputError, match="Q must be positive definite"):
        dense.nme(0.1, -1)


@given(draws())
def test_quadratic_finds_the_solvent_of_least_spectral_radius_on_any_circle(draw):
    radius = 10 ** draw.rng.uniform(-3, 3)
    Y, Z, X = radius * draw.stable(True), draw.stable(True) / radius, draw.conditioned()
    solution = dense.quadratic(-X @ Y, X + Z @ X @ Y, -Z @ X)
    assert distance(solution.X, Y) < 1e-9
    assert distance(solution.dual, Z) < 1e-8


def test_quadratic_falls_back_where_cyclic_reduction_breaks_down():
    Y, Z = np.array([[0, 1.0], [0, 0]]), np.array([[0, 0], [-1.0, 0]])
    coefficients = -Y, np.eye(2) + Z @ Y, -Z
    solution = dense.quadratic(*coefficients)
    assert solution.method == "schur"
    assert distance(solution.X, Y) < 1e-12
    with pytest.raises(ConvergenceError, match="auto"):
        dense.quadratic(*coefficients, method="cyclic_reduction")


@pytest.mark.parametrize("drift", [0.5, 2])
@given(draws())
def test_qbd_solution_is_the_limit_of_the_iteration_from_zero(drift, draw):
    A, Q, B = birth_and_death(draw, drift)
    Y = np.zeros_like(A)
    for _ in range(200):
        Y = np.linalg.solve(-Q, A + B @ Y @ Y)
    found = dense.quadratic(A, Q, B).X
    assert distance(found, Y) < 1e-12
    assert found.min() >= 0
    assert found.sum(axis=1) == pytest.approx(min(1, 1 / drift))


@given(draws())
def test_nare_solution_is_the_limit_of_the_iteration_from_zero(draw):
    n = draw.n
    A, B, G, Q = fluid_queue(draw.rng.random((n + 3, n + 3)), n)
    A = A + draw.I
    X, sylvester = np.zeros_like(Q), np.linalg.inv(np.kron(B, draw.I) + np.kron(np.eye(3), A.T))
    for _ in range(400):
        X = (sylvester @ (X @ G @ X - Q).ravel()).reshape(Q.shape)
    solution = dense.nare(A, B, G, Q)
    Y = solution.dual
    assert distance(solution.X, X) < 1e-11
    assert min(solution.X.min(), Y.min()) >= 0
    assert imbalance(G, -A @ Y, -Y @ B, -Y @ Q @ Y) < 1e-12


@given(draws())
def test_nare_of_any_sign_finds_the_solution_that_splits_the_spectrum(draw):
    X, G, right, left = draw.matrix(), draw.matrix(), -draw.stable(False), -draw.stable(False)
    A, B = right + G @ X, left + X @ G
    assert distance(dense.nare(A, B, G, X @ G @ X - B @ X - X @ A).X, X) < 1e-9


def test_null_recurrent_queues_warn_and_have_stochastic_solutions():
    draw = Draw(0, 5)
    rates = draw.rng.random((10, 10))
    for solve in (
        lambda: dense.quadratic(*birth_and_death(draw, 1)),
        lambda: dense.nare(*fluid_queue(rates + rates.T, 5)),
    ):
        with pytest.warns(AccuracyWarning, match="critical"):
            assert solve().X.sum(axis=1) == pytest.approx(1, abs=1e-6)


def test_queues_with_badly_scaled_phases():
    draw, D = Draw(0, 6), np.logspace(-6, 6, 6)
    A, Q, B = birth_and_death(draw, 0.5)
    Y = dense.quadratic(*(M * D / D[:, None] for M in (A, Q, B))).X
    assert Y / D * D[:, None] == pytest.approx(dense.quadratic(A, Q, B).X, rel=1e-10)
    blocks = fluid_queue(draw.rng.random((12, 12)), 6)
    X = dense.nare(*(M * D / D[:, None] for M in blocks)).X
    assert X / D * D[:, None] == pytest.approx(dense.nare(*blocks).X, rel=1e-10)


def test_nare_without_a_real_solution_names_the_eigenvalue():
    with pytest.raises(NoSolutionError, match="vertical line") as caught:
        dense.nare(1, 1, 2, -2)
    assert abs(caught.value.eigenvalue) == pytest.approx(np.sqrt(3))
