"""Finite horizons, indefinite weights, H∞ feedback, noise and bilinear terms, each against a dense route."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from disguises import factors, rescaled
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import H, dense_gain, distance, full, linear_residual, plant, riccati_residual
from scipy.integrate import solve_ivp

import lowrank_riccati as lr

any_residual = pytest.mark.filterwarnings("ignore:The residual is:lowrank_riccati.AccuracyWarning")
#: Naming a back end keeps a small model from the dense path.
paths = pytest.mark.parametrize("backend", ["auto", "superlu"])
fields = pytest.mark.parametrize("is_complex", [False, True])


def integrated(s, B, times, X0):
    E = full(s.E, s.n)
    A, B = la.solve(E, full(s.A)), la.solve(E, B)

    def slope(_, y):
        Y = y.reshape(A.shape)
        return (H(A) @ Y + Y @ A - Y @ B @ H(B) @ Y + H(s.C) @ s.C).ravel()

    start = (H(E) @ X0 @ E).astype(A.dtype).ravel()
    path = solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-18).y.T
    return [la.solve(H(E), H(la.solve(H(E), Y.reshape(A.shape)))) for Y in path]


@paths
@fields
@pytest.mark.parametrize(("growth", "inputs", "rank"), [(0, 2, 0), (150, 2, 2), (150, 0, 1)])
def test_the_differential_equation_agrees_with_an_integrator(backend, is_complex, growth, inputs, rank):
    s, times = plant(7, is_complex, growth=growth), np.array([1e-9, 1e-4, 0.003, 0.02, 0.05])
    B, Z0 = s.B[:, :inputs], 0.1 * np.random.default_rng(0).normal(size=(s.n, rank))
    result = lr.differential_riccati(s.A, B, s.C, times, E=s.E, X0=Z0 @ Z0.T, backend=backend)
    for solution, X in zip(result, integrated(s, B, times, Z0 @ Z0.T), strict=True):
        assert distance(solution.to_dense(), X) < 1e-7
        assert not inputs or distance(solution.K, H(B) @ X @ s.E) < 1e-7
        assert solution.residual < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: lr.gallery.reaction_diffusion(25),
        lambda: lr.gallery.stokes(24, 2),
        lambda: lr.gallery.descriptor_heat(25),
        lambda: lr.gallery.mass_spring_damper(16, 2, damping=0.5),
    ],
)
def test_a_very_long_horizon_ends_at_the_algebraic_solution(make):
    s = make()
    result = lr.differential_riccati(s.A, s.B, s.C, [1e12, 0], E=s.E, R=0.5)
    assert distance(result[0].K, lr.care(s.A, s.B, s.C, E=s.E, R=0.5).K) < 1e-6
    assert result[-1].rank == 0


def test_an_unstable_projection_of_a_stable_model_does_not_end_a_long_horizon():
    A = sp.diags_array([-np.geomspace(1, 100, 60), np.full(59, 2.0)], offsets=[0, 1], format="csr")
    C = np.ones((1, 60))
    X = lr.differential_riccati(A, np.zeros((60, 0)), C, [1e6], backend="superlu")[0]
    assert distance(X.to_dense(), la.solve_continuous_lyapunov(A.T.toarray(), -C.T @ C)) < 1e-7


def test_a_plant_that_cannot_be_stabilized_has_a_solution_until_it_overflows():
    result = lr.differential_riccati([[1.0]], [0], [1], [30])
    assert result[0].to_dense().item() == pytest.approx(np.expm1(60) / 2, rel=1e-10)
    with pytest.raises(lr.ConvergenceError, match="outgrows"):
        lr.differential_riccati([[1.0]], [0], [1], [1000])


def test_a_stiff_mode_leaves_the_slow_one_its_digits():
    X = lr.differential_riccati(np.diag([-1e15, -1]), np.zeros((2, 0)), [1, 1], [0.5])[0].to_dense()
    assert X[1, 1] == pytest.approx(-np.expm1(-1) / 2, rel=1e-10)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"times": [-1]}, "times"), ({"R": -1}, "R must"), ({"X0": [[-1]]}, "semidefinite")],
)
def test_a_differential_equation_that_may_escape_is_refused(keywords, words):
    with pytest.raises(lr.InputError, match=words):
        lr.differential_riccati([[-1.0]], [1], [1], **{"times": [1]} | keywords)


@fields
@pytest.mark.parametrize("growth", [0, 35])
@pytest.mark.parametrize("method", ["radi", "rational_krylov", "dense"])
def test_care_takes_an_indefinite_R(method, growth, is_complex):
    s, R = plant(7, is_complex, growth=growth), np.array([[1, 0.5], [0.5, -900]])
    S = 0.1 * s.B[::-1]
    X = lr.care(s.A, s.B, s.C, E=s.E, R=R, S=S, method=method)
    assert riccati_residual(X, s.A, s.B, s.C, s.E, R, S) < 2e-10
    assert distance(X.K, dense_gain(s.A, s.B, s.C, s.E, R, S)) < 1e-7
    with pytest.raises(lr.InputError, match="positive definite"):
        lr.lqr(s, R=R)


def scipy_reaches(s, F, gamma):
    E, q = full(s.E, s.n), F.shape[1]
    A, B = la.solve(E, full(s.A)), la.solve(E, np.c_[s.B, F])
    R, Q = np.diag([1] * s.m + [-(gamma**2)] * q), H(s.C) @ s.C
    poles = la.eigvals(np.block([[A, -B @ la.solve(R, H(B))], [-Q, -H(A)]]))
    if np.abs(poles.real / poles).min() < 1e-8:
        return False
    values = la.eigvalsh(la.solve_continuous_are(A, B, (Q + H(Q)) / 2, R))
    return values[0] > -1e-8 * values[-1]


@pytest.mark.slow
@any_residual
@paths
@fields
@pytest.mark.parametrize("growth", [0, 100])
def test_the_least_gamma_is_that_of_scipys_solver_and_the_loop_keeps_it(
    backend, is_complex, growth, tmp_path
):
    s, F = plant(6, is_complex, growth=growth), np.random.default_rng(5).normal(size=(36, 2))
    X = lr.hinf_feedback(s, F, backend=backend)
    assert scipy_reaches(s, F, X.gamma)
    assert not scipy_reaches(s, F, X.gamma / 1.001)
    loop = lr.System(full(s.A) - s.B @ X.K, F, np.r_[s.C, -X.K], E=s.E)
    assert X.gamma / 1.001 < lr.hinf_norm(loop) <= X.gamma
    R = np.diag([1, 1, *[-((2 * X.gamma) ** 2)] * 2])
    relaxed = lr.hinf_feedback(s, F, 2 * X.gamma, backend=backend)
    assert distance(relaxed.K, dense_gain(s.A, np.c_[s.B, F], s.C, s.E, R)[:2]) < 1e-7
    with pytest.raises(lr.NoSolutionError, match="least is about"):
        lr.hinf_feedback(s, F, 0.99 * X.gamma, backend=backend)
    X.save(tmp_path / "K.mat")
    assert lr.load_solution(tmp_path / "K.mat").gamma == X.gamma


@any_residual
@pytest.mark.parametrize(
    "make", [lambda: lr.gallery.stokes(10, 2), lambda: lr.gallery.mass_spring_damper(30, inputs=2)]
)
def test_hinf_feedback_of_flows_and_structures(make):
    s = make()
    X = lr.hinf_feedback(lr.System(s.A, s.B[:, :1], s.C, E=s.E), s.B[:, 1:])
    loop = lr.System(full(s.A) - s.B[:, :1] @ X.K, s.B[:, 1:], np.r_[s.C, -X.K], E=s.E)
    assert X.gamma / 1.001 < lr.hinf_norm(loop) <= X.gamma


@fields
@pytest.mark.parametrize("discrete", [False, True])
def test_noise_of_its_own_and_the_gain_of_the_measurement(discrete, is_complex, tmp_path):
    s, G = plant(5, is_complex, discrete), np.random.default_rng(2).normal(size=(25, 4))
    X = lr.kalman(lr.System(s.A, s.B, s.C, np.ones((3, 2)), s.E, s.dt), noise=G, weight=2, R=3)
    A, G = (la.solve(full(s.E), M) for M in (full(s.A), G))
    Q, R = 2 * G @ H(G), 3 * np.eye(3)
    P = (la.solve_discrete_are if discrete else la.solve_continuous_are)(H(A), H(s.C), (Q + H(Q)) / 2, R)
    assert distance(X.to_dense(), P) < 1e-8
    X.save(tmp_path / "L.npz")
    update = lr.load_solution(tmp_path / "L.npz").filter_gain
    assert distance(update, P @ H(s.C) @ la.inv(R + s.C @ P @ H(s.C))) < 1e-8 if discrete else update is None


def couplings(n, strength):
    rng = np.random.default_rng(3)
    return [strength * sp.diags_array(rng.normal(size=n - k), offsets=k, format="csr") for k in (0, 1)]


@pytest.mark.slow
@paths
@fields
@pytest.mark.parametrize("side", ["B", "C"])
def test_the_bilinear_equation_agrees_with_its_kronecker_form(backend, is_complex, side):
    s, N = plant(5, is_complex), [(1j if is_complex else 1) * term for term in couplings(25, 3)]
    X = lr.lyapunov(s.A, E=s.E, N=N, backend=backend, **{side: getattr(s, side)})
    A, E, *N = (full(M) if side == "B" else H(full(M)) for M in (s.A, s.E, *N))
    W = s.B if side == "B" else H(s.C)
    operator = np.kron(A, E.conj()) + np.kron(E, A.conj()) + sum(np.kron(M, M.conj()) for M in N)
    constant = (W @ H(W)).ravel()
    assert distance(X.to_dense().ravel(), -la.solve(operator, constant)) < 1e-9
    residual = (operator @ X.to_dense().ravel() + constant).reshape(25, 25)
    assert X.residual == pytest.approx(la.norm(residual, 2) / la.norm(W, 2) ** 2, rel=0.05, abs=1e-14)


def test_a_bilinear_flow_is_the_plain_equation_for_its_own_terms():
    s = lr.gallery.stokes(22, 1)
    X = lr.lyapunov(s.A, s.B, E=s.E, N=[4 * s.E])
    assert distance(X @ s.C.T, lr.lyapunov(s.A + 8 * s.E, s.B, E=s.E) @ s.C.T) < 1e-8


def test_a_bilinear_solve_goes_on_from_a_rough_one():
    s, N = lr.gallery.heat(21), sp.diags_array(20.0 * (np.arange(441) < 21))
    assert lr.lyapunov(s.A, 0 * s.B, N=N).rank == 0
    X = lr.lyapunov(s.A, s.B, N=N, X0=lr.lyapunov(s.A, s.B, N=N, tol=1e-4))
    assert linear_residual(X, s.A, np.c_[s.B, N @ X.Z], weight=la.block_diag(1, full(X.D, X.rank))) < 2e-10


@paths
def test_a_series_that_diverges_says_so_early(backend):
    s, steps = lr.gallery.heat(12), []
    with pytest.raises(lr.NoSolutionError, match="mean square"):
        lr.lyapunov(s.A, s.B, N=[7 * sp.eye_array(s.n)], backend=backend, callback=steps.append)
    assert len(steps) < 150


@pytest.mark.slow
@any_residual
@paths
@settings(max_examples=1)
@given(seed=st.integers(0, 2**32))
def test_horizons_levels_noise_and_couplings_have_no_units(backend, seed):
    s, rng, options = plant(6), np.random.default_rng(seed), {"backend": backend}
    left, right, F = factors(s.n, rng, "blocks", 6), factors(s.n, rng, "random", 6), s.B[::-1]
    t, G, N = rescaled(s, left, right), left[:, None] * F, couplings(s.n, 3)
    gains = [lr.differential_riccati(m.A, m.B, m.C, [1e-3, 1], E=m.E, **options).K for m in (t, s)]
    assert distance(gains[0] / right, gains[1]) < 1e-6
    least = lr.hinf_feedback(s, F, **options).gamma
    assert lr.hinf_feedback(t, G, **options).gamma == pytest.approx(least, rel=1e-3)
    gains = [lr.hinf_feedback(m, w, 2 * least, **options).K for m, w in ((t, G), (s, F))]
    assert distance(gains[0] / right, gains[1]) < 1e-6
    assert distance(lr.kalman(t, noise=G, **options).L / left[:, None], lr.kalman(s, noise=F).L) < 1e-6
    X = lr.lyapunov(t.A, t.B, E=t.E, N=[left[:, None] * full(M) * right for M in N], **options)
    assert distance(t.C @ X @ t.C.T, s.C @ lr.lyapunov(s.A, s.B, E=s.E, N=N) @ s.C.T) < 1e-6
