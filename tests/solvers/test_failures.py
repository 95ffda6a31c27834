import numpy as np
import pytest
import scipy.sparse as sp
from oracles import LINEAR, linear_residual, plant, riccati_residual

import lowrank_riccati as lr
from lowrank_riccati.iterations import spectrum
from lowrank_riccati.solvers.options import Options
from lowrank_riccati.solvers.session import session

MODEL = lr.gallery.heat(30)
N = MODEL.n


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": sp.eye_array(N, N + 1)}, "A must be square"),
        ({"A": MODEL.A * np.nan}, "A contains NaN"),
        ({"A": "heat.mat"}, "A must be a matrix"),
        ({"B": np.ones((2, N))}, "B must have 900 rows.*transposed"),
        ({"B": np.full(N, np.inf)}, "B contains NaN or Inf"),
        ({"B": np.full(N, 1e200)}, "Scale B"),
        ({"B": None}, "either B"),
        ({"C": MODEL.C}, "either B"),
        ({"E": sp.eye_array(3)}, "E must be 900"),
        (dict.fromkeys("AE", sp.kron(sp.eye_array(N // 2), np.ones((2, 2)))), "pencil is singular"),
        ({"weight": [[1, 2], [3, 4]]}, "weight must be 1"),
        ({"method": "radi"}, "method must be one of"),
        ({"backend": "umfpack"}, "backend must be one of"),
        ({"backend": object()}, "factorize"),
        ({"shifts": [1.0]}, "negative real"),
        ({"shifts": "best"}, "shifts must be one of"),
        ({"shifts": [-1], "method": "dense"}, "shifts belong"),
        ({"tol": 0}, "tol must"),
        ({"maxiter": 2.5}, "maxiter must"),
        ({"workers": 0}, "workers must"),
        ({"memory": "lots"}, "memory must"),
        ({"callback": 3}, "callback must"),
        ({"trans": True}, "Give B or C"),
        ({"X0": np.eye(N)}, "X0 must"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(lr.InputError, match=words):
        lr.lyapunov(**{"A": MODEL.A, "B": MODEL.B} | change)


def test_a_large_problem_is_never_made_dense():
    with pytest.raises(lr.InputError, match="n × n"):
        lr.lyapunov(-sp.eye_array(10**5), B=np.ones(10**5), method="dense")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [*({"method": m} for m in LINEAR), *({"shifts": s} for s in ("penzl", "projection", [-40, -900]))],
    ids=str,
)
def test_an_unstable_eigenvalue_is_reported_within_a_few_steps(options):
    steps = []
    with pytest.raises(lr.UnstableError, match=r"eigenvalue near 10\.28") as caught:
        lr.lyapunov(MODEL.A + 30 * sp.eye_array(N), B=MODEL.B, callback=steps.append, **options)
    assert caught.value.eigenvalue == pytest.approx(30 - 8 * 31**2 * np.sin(np.pi / 62) ** 2)
    assert len(steps) <= 12


@pytest.mark.slow
@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize("eigenvalue", [0.2 + 4.5j, 3j, 0, 5000])
def test_oscillating_marginal_and_fast_instabilities_are_reported(method, eigenvalue):
    a, b = np.real(eigenvalue), np.imag(eigenvalue)
    A = sp.block_diag([lr.gallery.convection_diffusion(22).A, [[a, b], [-b, a]]])
    with pytest.raises(lr.UnstableError) as caught:
        lr.lyapunov(A, B=np.ones(486), method=method)
    assert caught.value.eigenvalue == pytest.approx(eigenvalue, abs=1e-5)


@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize("form", ["B", "C"])
def test_the_eigenvalue_is_the_users_in_discrete_time_and_for_complex_data(method, form):
    A = sp.diags_array(np.r_[np.linspace(-0.9, 0.9, 400), 0.6 + 0.9j])
    with pytest.raises(lr.UnstableError) as caught:
        lr.stein(A, method=method, **{form: np.ones(401)})
    assert caught.value.eigenvalue == pytest.approx(0.6 + 0.9j)


@pytest.mark.parametrize("method", LINEAR[:3])
def test_too_few_steps_raise_with_a_true_partial_solution_that_can_be_continued(method, tmp_path):
    with pytest.raises(lr.ConvergenceError, match="maxiter") as caught:
        lr.lyapunov(MODEL.A, B=MODEL.B, maxiter=4, method=method)
    partial = caught.value.partial
    assert not partial.converged
    assert partial.residual == pytest.approx(linear_residual(partial, MODEL.A, MODEL.B), rel=0.01)
    assert (
        lr.lyapunov(MODEL.A, B=MODEL.B, maxiter=4, method=method, strict=False).residual == partial.residual
    )
    partial.save(tmp_path / "partial.npz")
    X = lr.lyapunov(MODEL.A, B=MODEL.B, method=method, X0=lr.load_solution(tmp_path / "partial.npz"))
    assert X.D is None
    assert linear_residual(X, MODEL.A, MODEL.B) <= 1e-10


def test_a_looser_solution_is_continued_in_fewer_steps_than_a_fresh_start():
    s = plant(40)
    loose, fresh = (lr.care(s.A, s.B, s.C, E=s.E, tol=tol) for tol in (1e-7, 1e-10))
    tight = lr.care(s.A, s.B, s.C, E=s.E, X0=loose)
    assert tight.stats.iterations < fresh.stats.iterations
    np.testing.assert_allclose(tight.K, fresh.K, atol=1e-8 * np.abs(fresh.K).max())
    assert lr.care(s.A, s.B, s.C, E=s.E, X0=tight).stats.iterations == 0


def test_ctrl_c_hands_over_the_solution_so_far():
    def press(progress):
        if progress.iteration == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        lr.lyapunov(MODEL.A, B=MODEL.B, callback=press, strict=False)
    partial = caught.value.partial
    assert 1e-10 < partial.residual == pytest.approx(linear_residual(partial, MODEL.A, MODEL.B), rel=0.01)


@pytest.mark.parametrize(
    "place",
    [
        "driver.compress",
        "driver.verify_semidefinite",
        "closed_loop._is_stable_by_theory",
        "closed_loop.unstable_modes",
    ],
)
def test_ctrl_c_after_the_iteration_loses_none_of_its_work(place, monkeypatch):
    def press(*arguments, **keywords):
        raise KeyboardInterrupt

    s = plant(25)
    with monkeypatch.context() as patch:
        patch.setattr(f"lowrank_riccati.solvers.{place}", press)
        with pytest.raises(lr.Interrupted) as caught:
            lr.care(s.A, s.B, s.C, E=s.E)
    assert riccati_residual(caught.value.partial, s.A, s.B, s.C, s.E) <= 1e-10
    assert lr.care(s.A, s.B, s.C, E=s.E, X0=caught.value.partial).stats.iterations == 0


@pytest.mark.parametrize("method", LINEAR)
def test_a_tolerance_below_rounding_warns_with_the_level_reached(method):
    s = plant(15)
    with pytest.warns(lr.AccuracyWarning, match="rounding") as caught:
        X = lr.lyapunov(s.A, B=s.B, E=s.E, tol=1e-20, method=method)
    assert not X.converged
    assert linear_residual(X, s.A, s.B, s.E) < 1e-12
    assert f"{X.residual:.1e}" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", *LINEAR[:3]])
def test_without_a_low_rank_solution_the_solver_stops_within_its_budget(method):
    n, columns = 6000, []
    A = sp.diags_array([1.0, -1e-5, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    with pytest.raises(lr.ConvergenceError, match="no low-rank") as caught:
        lr.lyapunov(
            A, B=np.eye(n, 1), memory=8 * n * 200, method=method, callback=lambda p: columns.append(p.columns)
        )
    assert max(columns) <= 210
    assert caught.value.partial.residual > 1e-10


@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize("eigenvalue", [1.0, -1.0, -1.5])
def test_the_ends_of_the_cayley_transform_hide_no_instability(method, eigenvalue):
    A = sp.diags_array(np.r_[np.linspace(-0.9, 0.9, 400), eigenvalue])
    with pytest.raises(lr.UnstableError) as caught:
        lr.stein(A, B=np.ones(401), method=method)
    assert caught.value.eigenvalue == pytest.approx(eigenvalue)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", *LINEAR[:3]])
@pytest.mark.parametrize("size", [21, 30, 45])
def test_a_non_normal_model_of_the_wrong_sign_is_reported_as_unstable(method, size):
    s, steps = lr.gallery.convection_diffusion(size, inputs=2), []
    with pytest.raises(lr.UnstableError) as caught:
        lr.lyapunov(-s.A, B=s.B, method=method, callback=steps.append)
    assert caught.value.eigenvalue.real > 0
    assert len(steps) <= 40


@pytest.mark.parametrize("decades", [7, 10, 14])
@pytest.mark.parametrize("leak", [1e-2, 1e-6])
def test_the_search_for_unstable_modes_ends_however_widely_the_rates_spread(decades, leak):
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(19, 20))
    A = sp.csr_array(-sp.kronsum(steps.T @ steps, steps.T @ steps) - leak * sp.eye_array(400))
    E = sp.diags_array(10 ** np.random.default_rng(0).uniform(-decades, 0, 400), format="csr")
    with session(A, E, Options(workers=1), 1) as operators:
        assert not len(spectrum.unstable_modes(operators.pencil()).values)
        assert operators.resources.solves < 200
