import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from dense.draws import Draw, H, distance, draws, imbalance, is_stable
from hypothesis import given
from support import require

from lowrank_riccati import AccuracyWarning, ConvergenceError, NoSolutionError, dense
from lowrank_riccati.dense import without_warnings
from lowrank_riccati.dense.public.arguments import riccati_equation
from lowrank_riccati.dense.solvers.riccati_pencil import schur_solution

both_times = pytest.mark.parametrize("discrete", [False, True], ids=["care", "dare"])
every_method = pytest.mark.parametrize(
    ("discrete", "method"),
    [(False, name) for name in ("auto", "sda", "sign", "newton")]
    + [(True, name) for name in ("auto", "sda", "fixed_point", "newton")],
)


def solver(discrete):
    return dense.dare if discrete else dense.care


def planted(draw, discrete, X, R, E, closed_loop):
    """Return A, Q, B, S and K of the equation that has the solution X and the closed loop `closed_loop` E."""
    B, K = draw.matrix(columns=len(R)), draw.matrix(rows=len(R))
    A = closed_loop @ E + B @ K
    if discrete:
        M = R + H(B) @ X @ B
        return A, H(E) @ X @ E - H(A) @ X @ A + H(K) @ M @ K, B, H(K) @ M - H(A) @ X @ B, K
    return A, H(K) @ R @ K - H(A) @ X @ E - H(E) @ X @ A, B, H(K) @ R - H(E) @ X @ B, K


def hidden_modes(draw, discrete, corner):
    """Return A and B in a random basis, where no input reaches the modes of `corner`."""
    A, B, U, k = draw.stable(True, 0.5), draw.matrix(columns=2), draw.unitary(), len(corner)
    A -= (not discrete) * 2 * draw.I
    A[:k, :k], A[:k, k:], B[:k] = corner, 0, 0
    return H(U) @ A @ U, H(U) @ B


def on_the_boundary(discrete, kind):
    return {
        "single": np.array([[1.0 * discrete]]),
        "pair": np.array([[0.6 * discrete, 0.8], [-0.8, 0.6 * discrete]]),
        "Jordan": discrete * np.eye(2) + np.eye(2, k=1),
    }[kind]


@every_method
@given(draws())
def test_each_method_finds_a_planted_solution_with_E_R_S_and_an_indefinite_Q(discrete, method, draw):
    X, R, E = draw.definite() / 10, draw.definite(2), draw.conditioned(0.5)
    A, Q, B, S, K = planted(draw, discrete, X, R, E, draw.stable(discrete, 0.5))
    solution = solver(discrete)(A, Q, B=B, R=R, S=S, E=E, method=method)
    assert distance(solution.X, X) < 1e-10
    assert distance(solution.K, K) < 1e-10
    assert np.array_equal(solution.X, H(solution.X))
    assert (solution.method, solution.X.dtype) == ("sda" if method == "auto" else method, A.dtype)


@both_times
@given(draws())
def test_indefinite_R_and_X_by_auto_and_by_the_schur_method(discrete, draw):
    X, R, E = draw.hermitian(), np.diag([3.0, -3.0]), draw.conditioned()
    A, Q, B, S, _ = planted(draw, discrete, X, R, E, draw.stable(discrete))
    assert distance(solver(discrete)(A, Q, B=B, R=R, S=S, E=E).X, X) < 1e-8
    assert distance(schur_solution(riccati_equation(discrete, A, Q, None, B, R, S, E)), X) < 1e-7


@both_times
@given(draws())
def test_G_and_B_forms_agree(discrete, draw):
    A, B, Q, R, E = (
        draw.matrix(),
        draw.matrix(columns=3),
        draw.definite(),
        draw.definite(3),
        draw.conditioned(),
    )
    G = B @ np.linalg.solve(R, H(B))
    with_G = solver(discrete)(A, Q, G, E=E)
    assert with_G.K is None
    assert distance(with_G.X, solver(discrete)(A, Q, B=B, R=R, E=E).X) < 1e-9
    assert distance(with_G.X, schur_solution(riccati_equation(discrete, A, Q, G, None, None, None, E))) < 1e-7


@pytest.mark.parametrize("method", ["auto", "sda", "fixed_point", "newton"])
@given(draws(3))
def test_dare_with_singular_A_and_R(method, draw):
    A, B, Q, R = draw.matrix(), draw.matrix(columns=2), draw.definite(), np.ones((2, 2))
    A[:, 0] = 0
    solution = dense.dare(A, Q, B=B, R=R, method=method)
    X, K = solution.X, solution.K
    assert imbalance(Q, H(K) @ R @ K, H(A - B @ K) @ X @ (A - B @ K), -X) < 1e-12
    assert distance((R + H(B) @ X @ B) @ K, H(B) @ X @ A) < 1e-12
    assert is_stable(A - B @ K, True)


@both_times
@pytest.mark.parametrize("inputs", [2, 30, 100])
@pytest.mark.parametrize("is_complex", [False, True])
def test_orders_that_use_factors_and_blocks(discrete, inputs, is_complex):
    draw = Draw(0, 100, is_complex)
    X, R = draw.definite(), draw.definite(inputs)
    A, Q, B, S, _ = planted(draw, discrete, X, R, draw.I, draw.stable(discrete))
    assert distance(solver(discrete)(A, Q, B=B, R=R, S=S).X, X) < 1e-10


@both_times
@given(draws(2))
def test_scaling_the_states_and_the_cost_changes_no_digit_that_matters(discrete, draw):
    A, B, Q = draw.matrix(), draw.matrix(columns=3), draw.definite()
    D, cost = 10 ** draw.rng.uniform(-8, 8, draw.n), 10 ** draw.rng.uniform(-50, 50)
    plain = solver(discrete)(A, Q, B=B)
    skewed = solver(discrete)(A * D / D[:, None], cost * Q * np.outer(D, D), B=B / D[:, None], R=cost)
    assert distance(skewed.X / np.outer(D, D) / cost, plain.X) < 1e-9
    assert distance(skewed.K / D, plain.K) < 1e-9


@both_times
@given(draws())
def test_undetectable_pair_gets_the_solution_that_mirrors_the_unstable_modes(discrete, draw):
    A = draw.stable(discrete, -0.5)
    solution, modes = solver(discrete)(A, 0 * draw.I, B=draw.I), np.linalg.eigvals(A)
    closed = np.linalg.eigvals(A - solution.K)
    assert solution.method == "shifted_sda"
    if discrete:
        assert np.sort(abs(closed)) == pytest.approx(np.sort(np.minimum(abs(modes), 1 / abs(modes))))
    else:
        assert np.sort(closed.real) == pytest.approx(np.sort(-abs(modes.real)))


def test_named_method_raises_where_it_reaches_a_solution_that_does_not_stabilize():
    with pytest.raises(ConvergenceError, match="does not stabilize") as caught:
        dense.care(1, 0, 1, method="sda")
    assert caught.value.partial.X.item() == 0
    assert dense.care(1, 0, 1).X.item() == pytest.approx(2)


@pytest.mark.slow
@both_times
@pytest.mark.parametrize("kind", ["unstable", "single", "pair", "Jordan"])
@given(draws(3))
def test_mode_that_no_input_reaches_is_named(discrete, kind, draw):
    corner = np.array([[1.5]]) if kind == "unstable" else on_the_boundary(discrete, kind)
    A, B = hidden_modes(draw, discrete, corner)
    with pytest.raises(NoSolutionError, match="not stabilizable") as caught:
        solver(discrete)(A, draw.definite(), B=B)
    assert abs(np.linalg.eigvals(corner) - caught.value.eigenvalue).min() < 1e-6


@pytest.mark.slow
@both_times
@pytest.mark.parametrize("kind", ["single", "pair", "Jordan"])
@given(draws(3))
def test_undetectable_mode_on_the_boundary_warns(discrete, kind, draw):
    A, C = map(H, hidden_modes(draw, discrete, on_the_boundary(discrete, kind)))
    with pytest.warns(AccuracyWarning, match="critical"):
        solution = solver(discrete)(A, H(C) @ C, draw.I)
    assert solution.residual < 1e-7


@given(draws())
def test_closed_loop_that_only_rounding_makes_stable_warns(draw):
    X, G, L, U = draw.hermitian(), draw.definite(), draw.stable(False) - 2 * draw.I, draw.unitary()
    L[:, 0] = 0
    A = H(U) @ L @ U + G @ X
    with pytest.warns(AccuracyWarning, match="imaginary axis"):
        assert distance(dense.care(A, X @ G @ X - H(A) @ X - X @ A, G).X, X) < 1e-5


def test_slow_mode_is_not_mistaken_for_a_critical_one():
    rates = np.array([1e-6, 1e6])
    assert np.diag(dense.care(-np.diag(rates), 3 * np.diag(rates**2), np.eye(2)).X) == pytest.approx(rates)


def test_hamiltonian_eigenvalue_on_the_axis_is_named():
    with pytest.raises(NoSolutionError, match="imaginary axis") as caught:
        dense.care(-3, -25, 1)
    assert abs(caught.value.eigenvalue) == pytest.approx(4)


@both_times
def test_gain_stays_accurate_where_E_is_too_ill_conditioned_for_X_to_be_stored(discrete):
    draw = Draw(0, 6)
    A, B, Q, E = draw.matrix(), draw.matrix(columns=3), draw.definite(), draw.conditioned(9)
    with pytest.warns(AccuracyWarning, match="condition number"):
        solution = solver(discrete)(E @ A, Q, B=E @ B, E=E)
    assert distance(solution.K, solver(discrete)(A, Q, B=B).K) < 1e-5


def test_maxiter_raises_and_an_unreachable_tol_warns():
    draw = Draw(0, 6)
    A, Q, G = draw.matrix(), draw.definite(), draw.definite()
    with pytest.raises(ConvergenceError, match="maxiter") as caught:
        dense.care(A, Q, G, maxiter=1)
    X = caught.value.partial.X
    assert caught.value.partial.residual == pytest.approx(imbalance(Q, A.T @ X, X @ A, -X @ G @ X))
    with pytest.warns(AccuracyWarning, match="Rounding"):
        assert dense.care(A, Q, G, tol=1e-25).residual < 1e-14


@pytest.mark.parametrize("n", [10, 120])
@pytest.mark.parametrize("unstable", [False, True])
def test_quiet_solvers_reach_rounding_level_over_six_decades(n, unstable):
    draw = Draw(0, n)
    U, rates = draw.unitary(), np.logspace(0, 6, n)
    rates[1] *= -1 if unstable else 1
    A, B, C = -U * rates @ U.T, draw.matrix(columns=2), draw.matrix(rows=2)
    X, Y = without_warnings.lyapunov(A, C.T @ C), without_warnings.care(A, C.T @ C, B @ B.T)
    assert np.linalg.norm(A.T @ X + X @ A + C.T @ C) < 1e-15 * 1e6 * np.linalg.norm(X)
    assert np.linalg.norm(A.T @ Y + Y @ A + C.T @ C - Y @ B @ B.T @ Y) < 1e-15 * 1e6 * np.linalg.norm(Y)
    assert is_stable(A - B @ B.T @ Y, False)


def test_quiet_solvers_raise_but_never_warn():
    one = np.eye(1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert without_warnings.care(0 * one, 0 * one, one).item() == pytest.approx(0)
        assert without_warnings.lyapunov(np.diag([1, 1e-12 - 1]), np.ones((2, 2)))[0, 0] == pytest.approx(
            -0.5
        )
        for unsolvable in (
            lambda: without_warnings.care(one, one, 0 * one),
            lambda: without_warnings.lyapunov(np.diag([1.0, -1]), np.eye(2)),
        ):
            with pytest.raises(NoSolutionError) as caught:
                unsolvable()
            assert abs(caught.value.eigenvalue) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The equation is critical")
@pytest.mark.parametrize("collection", ["generated_examples", "tabulated_examples"])
def test_carex_and_darex_residuals_are_within_ten_times_scipys(collection):
    require("ctrlsys")
    names = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "dense.py"))
    for problem in names[collection]():
        residual = names["riccati_residual"](problem, names["ours"](problem).X)
        assert residual <= 1e-13 or residual <= 10 * names["peer_residual"](names["by_scipy"], problem), (
            problem.name
        )
