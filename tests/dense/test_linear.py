import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from dense.draws import Draw, H, distance, draws, imbalance
from hypothesis import given

from lowrank_riccati import AccuracyWarning, ConvergenceError, NoSolutionError, UnstableError, dense

both_times = pytest.mark.parametrize("discrete", [False, True], ids=["lyapunov", "stein"])


def solver(discrete):
    return dense.stein if discrete else dense.lyapunov


def factor(discrete):
    return dense.stein_factor if discrete else dense.lyapunov_factor


def by_kronecker(discrete, A, Q, E):
    if discrete:
        operator = np.kron(H(A), A.T) - np.kron(H(E), E.T)
    else:
        operator = np.kron(H(A), E.T) + np.kron(H(E), A.T)
    return np.linalg.solve(operator, -Q.ravel()).reshape(Q.shape)


def residual(discrete, A, Q, E, X):
    if discrete:
        return imbalance(Q, H(A) @ X @ A, -H(E) @ X @ E)
    return imbalance(Q, H(A) @ X @ E, H(E) @ X @ A)


@pytest.mark.parametrize(
    ("discrete", "method"),
    [(False, "sign"), (False, "squared_smith"), (True, "smith"), (True, "squared_smith")],
)
@given(draws())
def test_each_method_agrees_with_the_kronecker_system(discrete, method, draw):
    E, Q = draw.conditioned(), draw.hermitian()
    A = draw.stable(discrete) @ E
    solution = solver(discrete)(A, Q, E, method=method)
    assert distance(solution.X, by_kronecker(discrete, A, Q, E)) < 1e-10
    assert np.array_equal(solution.X, H(solution.X))
    assert (solution.method, solution.X.dtype) == (method, A.dtype)


@both_times
@pytest.mark.parametrize("has_E", [False, True])
@given(draws())
def test_unstable_equation_falls_back_to_the_schur_method(discrete, has_E, draw):
    E, Q = draw.conditioned() if has_E else draw.I, draw.hermitian()
    A = (draw.stable(True, -1) if discrete else draw.stable(False, -0.3)) @ E
    solution = solver(discrete)(A, Q, E if has_E else None)
    assert solution.method == "schur"
    assert distance(solution.X, by_kronecker(discrete, A, Q, E)) < 1e-8


@both_times
@pytest.mark.parametrize("unstable", [False, True])
def test_orders_that_are_solved_by_blocks(discrete, unstable):
    draw = Draw(0, 150)
    A, Q = draw.stable(discrete, -0.3 if unstable else 0.1), Draw(1, 150, True).hermitian()
    assert residual(discrete, A, Q, draw.I, solver(discrete)(A, Q).X) < 1e-13


@both_times
def test_ill_conditioned_E_is_not_inverted(discrete):
    draw = Draw(0, 8)
    E, X = draw.conditioned(9), draw.definite()
    A = draw.matrix()
    Q = H(E) @ X @ E - H(A) @ X @ A if discrete else -H(A) @ X @ E - H(E) @ X @ A
    solution = solver(discrete)(A, Q, E)
    assert solution.method == "schur"
    assert residual(discrete, A, Q, E, solution.X) < 1e-14


@both_times
@given(draws(2))
def test_scaling_the_states_changes_no_digit_that_matters(discrete, draw):
    A, Q, D = draw.stable(discrete), draw.definite(), 10 ** draw.rng.uniform(-8, 8, draw.n)
    X = solver(discrete)(A * D / D[:, None], Q * np.outer(D, D)).X
    assert distance(X / np.outer(D, D), by_kronecker(discrete, A, Q, draw.I)) < 1e-10


@both_times
@pytest.mark.parametrize("block", ["single", "pair", "mirrored", "Jordan"])
@given(draws(4))
def test_singular_equation_names_its_eigenvalue(discrete, block, draw):
    corner = {
        "single": [[1]] if discrete else [[0]],
        "pair": [[0.6, 0.8], [-0.8, 0.6]] if discrete else [[0, 2], [-2, 0]],
        "mirrored": np.diag([2, 0.5] if discrete else [1, -1]),
        "Jordan": discrete * np.eye(3) + np.eye(3, k=1),
    }[block]
    A, U, k = draw.stable(discrete) / 8 - (not discrete) * 3 * draw.I, draw.unitary(), len(corner)
    A[:k, :k], A[k:, :k] = corner, 0
    with pytest.raises(NoSolutionError, match="singular") as caught:
        solver(discrete)(H(U) @ A @ U, draw.definite())
    assert abs(np.linalg.eigvals(corner) - caught.value.eigenvalue).min() < 1e-4


def test_nearly_singular_equation_warns():
    with pytest.warns(AccuracyWarning, match="nearly singular"):
        X = dense.stein(1 - 1e-12, 1).X
    assert X.item() == pytest.approx(5e11, rel=1e-3)


def test_large_solution_that_is_well_determined_does_not_warn():
    assert dense.stein([[0, 1e8], [0, 0]], np.eye(2)).X == pytest.approx(np.diag([1, 1e16]))


@pytest.mark.parametrize(
    ("discrete", "method"),
    [(False, "sign"), (False, "squared_smith"), (True, "smith"), (True, "squared_smith")],
)
def test_named_method_raises_on_an_unstable_equation(discrete, method):
    with pytest.raises(UnstableError, match="near 3") as caught:
        solver(discrete)(np.diag([3, -0.5]), np.diag([0, 1]), method=method)
    assert caught.value.eigenvalue == pytest.approx(3)


def test_maxiter_raises_with_the_partial_sum():
    with pytest.raises(ConvergenceError, match="maxiter") as caught:
        dense.stein(0.9, 1, maxiter=2)
    assert caught.value.partial.X.item() == pytest.approx(sum(0.81**k for k in range(4)))


def test_tol_stops_early_and_the_residual_is_the_true_one():
    draw = Draw(0, 6)
    A, Q = draw.stable(True), draw.definite()
    rough, full = dense.stein(A, Q, method="smith", tol=1e-5), dense.stein(A, Q, method="smith")
    assert rough.iterations < full.iterations / 2
    assert 1e-5 >= rough.residual == pytest.approx(residual(True, A, Q, draw.I, rough.X))


@both_times
@pytest.mark.parametrize("decades", [1, 10], ids=["doubling", "Hammarling"])
@given(draws(2))
def test_factor_gives_the_gramian(discrete, decades, draw):
    A, C, E = draw.stable(discrete), draw.matrix(rows=2), draw.conditioned(decades)
    Z = factor(discrete)(A @ E, C @ E, E)
    assert distance(Z @ H(Z), by_kronecker(discrete, A, H(C) @ C, draw.I)) < 10.0 ** (decades - 12)
    assert Z.dtype == A.dtype
    assert Z.shape[1] <= draw.n


@both_times
def test_factor_keeps_singular_values_whose_squares_are_lost_in_the_gramian(discrete):
    U, sizes = Draw(0, 4).unitary(), np.array([1, 1e-4, 1e-8, 1e-12])
    Z = factor(discrete)(0.6 * np.eye(4) if discrete else -2 * np.eye(4), sizes[:, None] * U)
    assert scipy.linalg.svdvals(Z) == pytest.approx(sizes * (1.25 if discrete else 0.5), rel=1e-3, abs=0)


def test_factor_has_the_rank_of_the_gramian():
    A = -np.diag(np.arange(1.0, 21))
    assert dense.lyapunov_factor(A, np.arange(20) < 3).shape == (20, 3)
    assert dense.lyapunov_factor(A, np.zeros(20)).shape == (20, 0)


def test_factor_with_a_graded_E():
    for seed in range(5):
        draw = Draw(seed, 10)
        A, C, E = (
            -draw.definite(),
            draw.matrix(rows=2),
            np.diag(draw.rng.permutation(np.logspace(0, -12, 10))),
        )
        Z = dense.lyapunov_factor(A, C, E)
        assert residual(False, A, C.T @ C, E, Z @ Z.T) < 1e-10


@both_times
@pytest.mark.parametrize("margin", [0, -0.5])
@given(draws(2))
def test_factor_refuses_a_model_that_is_not_stable(discrete, margin, draw):
    with pytest.raises(UnstableError, match="Gramian") as caught:
        factor(discrete)(draw.stable(discrete, margin), draw.matrix(rows=1))
    eigenvalue = caught.value.eigenvalue
    assert (abs(eigenvalue) - 1 if discrete else eigenvalue.real) == pytest.approx(-margin, abs=1e-9)


def slicot(data, name):
    file = scipy.io.loadmat(data / "models" / "slicot" / f"{name}.mat")
    identity = np.eye(file["A"].shape[0])
    matrices = [file.get(key, identity) for key in ("A", "B", "C", "E", "hsv")]
    return [1.0 * (M.toarray() if scipy.sparse.issparse(M) else M) for M in matrices]


def hankel_singular_values(discrete, A, B, C, E):
    return scipy.linalg.svdvals(H(factor(discrete)(A, C, E)) @ E @ factor(discrete)(H(A), H(B), H(E)))


@pytest.mark.parametrize(
    "name", ["build", "CDplayer", "iss", "heat-cont", "pde", "random", "Orr-Som", "heat-disc"]
)
def test_factors_give_the_published_hankel_singular_values(data, name):
    *model, published = slicot(data, name)
    values, published = hankel_singular_values(name == "heat-disc", *model), np.sort(published.ravel())[::-1]
    assert abs(np.pad(values, (0, len(published) - len(values))) - published).max() < 1e-8 * published[0]


@pytest.mark.slow
def test_factors_of_the_badly_scaled_transmission_line(data):
    values = hankel_singular_values(False, *slicot(data, "tline")[:4])
    assert values[:3] == pytest.approx([32568.5, 32568.0, 21314.2], rel=1e-5)


@pytest.mark.parametrize("name", ["build", "CDplayer", "iss"])
def test_lightly_damped_models_are_solved_to_rounding_level(data, name):
    A, B, C, E, _ = slicot(data, name)
    Z, X = dense.lyapunov_factor(A, C), dense.care(A, C.T @ C, B=B).X
    assert residual(False, A, C.T @ C, E, Z @ Z.T) < 1e-12
    assert imbalance(C.T @ C, A.T @ X, X @ A, -X @ B @ (B.T @ X)) < 1e-13
