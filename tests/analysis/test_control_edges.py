"""Integrators, steep weights, terminal weights, penalties, sharp poles, differences and static gains."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from control_oracles import exact_flow, loop_norm
from engineering import draw
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import dense_gain, dense_gramian, distance, full, plant, response, riccati_residual

import lowrank_riccati as lr

pytestmark = pytest.mark.filterwarnings("error::lowrank_riccati.AccuracyWarning", "error::RuntimeWarning")
paths = pytest.mark.parametrize("backend", ["auto", "superlu"])
#: A cart with an inverted pendulum.
CART = np.array([[0, 1, 0, 0], [60, 0, 0, 0.8], [0, 0, 0, 1], [-3, 0, 0, -0.2]])
PUSH = np.array([[0], [-40], [0], [6.0]])


@pytest.mark.parametrize(
    ("name", "reached"),
    [
        ("pipe", 5.977e-7),
        ("steep_weight", 0.05926),
        ("slow_weight", 0.8473),
        pytest.param("actuated_beam", 1.945, marks=pytest.mark.slow),
    ],
)
def test_the_least_levels_of_the_hard_cases(data, name, reached):
    path = data / f"cases/{name}.mat"
    with pytest.warns(UserWarning, match="unused"):
        s = lr.load_system(path)
    F = full(lr.load_matrix(path, "F"))
    X = lr.hinf_feedback(s, F)
    assert X.gamma == pytest.approx(reached, rel=1e-3)
    if s.E is None:
        assert loop_norm(full(s.A), s.B, F, s.C, X.K, s.D) == pytest.approx(X.gamma, rel=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_chain_of_integrators_disturbed_at_its_input_has_the_least_level_one(order):
    A, B, C = np.eye(order, k=1), np.eye(order)[:, -1:], np.eye(order)[:1]
    assert 1 < lr.hinf_feedback(lr.System(A, B, C), B).gamma <= 1.001
    # At γ = 2 the disturbance takes a quarter of the input's effect.
    K = 0.75 * lr.hinf_feedback(lr.System(A, B, C), B, 2).K
    assert distance(K, dense_gain(A, B, C, R=np.array([[4 / 3]]))) < 1e-8


def with_weights(s, F, leak, steepness):
    """Weigh the integral of the first output, and the first input by (s + 4)/(s/steepness + 4)."""
    fast = 4 * steepness
    first = np.eye(1, s.m)
    A = sp.block_array([[s.A, None, None], [sp.csr_array(s.C[:1]), [[-leak]], None], [None, None, [[-fast]]]])
    C = la.block_diag(s.C, 1, steepness * (4 - fast))
    D = np.r_[np.zeros((s.p + 1, s.m)), steepness * first]
    return lr.System(A, np.r_[s.B, 0 * first, first], C, D), np.pad(F, [(0, 2), (0, 0)])


@paths
@pytest.mark.parametrize(("leak", "steepness"), [(0, 1e2), (1e-6, 1e6)])
def test_integrating_and_steep_weights(backend, leak, steepness):
    heat = lr.gallery.heat(5, 2, 2, 1)
    s, F = with_weights(lr.System(heat.A, 50 * heat.B[:, :1], heat.C), 50 * heat.B[:, 1:], leak, steepness)
    X = lr.hinf_feedback(s, F, backend=backend)
    # With the weighted u as the input and the weight's inverse in the plant, nothing is steep.
    K = X.K / np.r_[np.ones(s.n - 1), 4 * steepness]
    A, B = full(s.A).copy(), s.B / steepness
    A[:, -1] = np.r_[(1 - 1 / steepness) * s.B[:-1, 0], -4]
    B[-1] = 4
    passed = (1 - 1 / steepness) * np.eye(1, s.n, s.n - 1)
    v = steepness * (K + passed)
    outputs = np.r_[s.C[:-1], K, v]
    assert loop_norm(A - B @ v, 0 * B, F, outputs, 0 * K) == pytest.approx(X.gamma, rel=1e-3)
    assert lr.hinf_feedback(s, F).gamma == pytest.approx(X.gamma, rel=1e-3)


def test_a_feedthrough_far_larger_than_the_input_weight_costs_the_regulator_no_digits():
    # For x' = u and y = d (x + u), the gain is 1/√(1 + 1/d²), and X = d (√(1 + d²) − d) tends to 1/2.
    assert lr.lqr(lr.System([[0.0]], [1], [1e9], [[1e9]])).to_dense().item() == pytest.approx(0.5, rel=1e-6)


@paths
@pytest.mark.parametrize("is_complex", [False, True])
def test_dare_takes_an_indefinite_R(backend, is_complex):
    s, R = plant(6, is_complex, discrete=True, growth=35), np.array([[1, 0.5], [0.5, -4e6]])
    X = lr.dare(s.A, s.B, s.C, E=s.E, R=R, backend=backend)
    assert riccati_residual(X, s.A, s.B, s.C, s.E, R, discrete=True) < 1e-9
    assert distance(X.K, dense_gain(s.A, s.B, s.C, s.E, R, discrete=True)) < 1e-7


@paths
def test_the_least_level_in_discrete_time(backend):
    # The feedback does not see w, so x₊ = 2 x + u + w does best with u = −2 x, and then z = [1; −2] w.
    least = lr.hinf_feedback(lr.System([[2.0]], [1], [1], dt=1), [1], backend=backend).gamma
    assert 1 <= least / np.sqrt(5) <= 1.001
    s, F = plant(5, discrete=True, growth=60), np.random.default_rng(1).normal(size=(25, 2))
    X = lr.hinf_feedback(s, F, backend=backend)
    A, B, G = (la.solve(full(s.E), M) for M in (full(s.A), s.B, F))
    assert 1 / 1.001 < loop_norm(A, B, G, s.C, X.K, discrete=True) / X.gamma < 1 + 1e-5
    R = np.diag([1, 1, *[-((1.5 * X.gamma) ** 2)] * 2])
    relaxed = lr.hinf_feedback(s, F, 1.5 * X.gamma, backend=backend)
    assert distance(relaxed.K, dense_gain(A, np.c_[B, G], s.C, R=R, discrete=True)[:2]) < 1e-7


def test_a_level_that_cannot_be_shown_to_be_the_least_comes_with_a_warning(monkeypatch):
    from lowrank_riccati.control.game import Game, Trial

    decide = Game._decide
    monkeypatch.setattr(Game, "_decide", lambda game, gamma: Trial() if gamma < 0.85 else decide(game, gamma))
    with pytest.warns(lr.AccuracyWarning, match="shown to be the least"):
        assert lr.hinf_feedback(lr.System([[-0.1]], [1], [1]), [0.8]).gamma > 0.8 / np.hypot(1, 0.1)


@paths
@pytest.mark.parametrize(
    ("output", "R", "terminal", "cross", "time"),
    [(0, 1, 1, 0, 5), (1, 0.1, 1e12, 0, 0.5), (1e-8, 1, 0, 0, 10), (0.01, 1, 1, 0.05, 2)],
)
def test_the_pendulums_gain_does_not_depend_on_the_times(backend, output, R, terminal, cross, time):
    C, S, X0 = output * np.eye(4), cross * np.array([[1], [1], [0], [0.0]]), terminal * np.eye(4)
    X = exact_flow(CART - PUSH @ S.T / R, PUSH @ PUSH.T / R, C.T @ C - S @ S.T / R, X0, time)
    for count in (2, 200):
        times = np.linspace(0, time, count)
        result = lr.differential_riccati(CART, PUSH, C, times, R=R, S=S, X0=X0, backend=backend)
        assert distance(result.K[-1], (PUSH.T @ X + S.T) / R) < 1e-9
        assert distance(result[-1].to_dense(), X) < 1e-9
        assert 0 < result.error < 1e-7


@settings(max_examples=6)
@given(seed=st.integers(0, 2**32), growth=st.sampled_from([-3, 3]))
def test_two_times_or_two_hundred_on_stable_and_unstable_plants(seed, growth):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(5, 5)) + growth * np.eye(5), rng.normal(size=(5, 1))
    C, X0 = rng.choice([0, 1e-4, 1]) * rng.normal(size=(1, 5)), 10.0 ** rng.integers(-6, 12) * np.eye(5)
    K = B.T @ exact_flow(A, B @ B.T, C.T @ C, X0, 2)
    for count in (2, 200):
        assert distance(lr.differential_riccati(A, B, C, np.linspace(0, 2, count), X0=X0).K[-1], K) < 1e-7


def test_a_cross_term_that_lets_the_cost_fall_without_end():
    # X' = −(X − 1)², so X = −t/(1 − t).
    result = lr.differential_riccati([[0.0]], [1], [0], [0.75], S=[-1])
    assert (result[0].to_dense().item(), result.K.item()) == pytest.approx((-3, -4))
    with pytest.raises(lr.NoSolutionError, match="escapes"):
        lr.differential_riccati([[0.0]], [1], [0], [1.5], S=[-1])


def test_the_dense_flow_says_when_rounding_has_spoilt_it():
    # Two equal unstable modes and one input: the direction that the input misses outgrows all digits of K.
    rotation = la.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]
    with pytest.warns(lr.AccuracyWarning, match="may be off"):
        result = lr.differential_riccati(np.eye(2), rotation[:, 0], np.eye(2), [40])
    assert result.error > 1e-6


def test_a_penalty_boundary_does_not_stall_the_basis():
    heat = lr.gallery.heat(21, 2, 1, 1)
    penalty = 1e14 * (np.arange(heat.n) < 21)
    C = heat.C * (penalty == 0)
    result = lr.differential_riccati(heat.A - sp.diags_array(penalty), penalty, C, [0.1, 100])
    # Without the boundary's own states, the input acts on their neighbours.
    inner = sp.csr_array(heat.A)[21:]
    K = lr.care(inner[:, 21:], inner[:, :21].sum(axis=1), C[:, 21:]).K
    assert distance(result.K[-1][:, 21:], K) < 1e-6
    assert result.basis.shape[1] < 200


@pytest.mark.slow
def test_a_lightly_damped_model_in_first_order_form_settles():
    frequencies = np.arange(1, 251.0) ** 2
    A = sp.block_diag([w * np.array([[0, 1], [-1, -0.004]]) for w in frequencies], format="csr")
    B, C = np.kron(np.ones(250), [0, 1]), np.kron(1 / frequencies**2, [1, 0])
    result = lr.differential_riccati(A, B, C, [1e5])
    assert distance(result.K[0], lr.care(A, B, C, method="dense").K) < 1e-6
    assert result.basis.shape[1] < 400


@pytest.mark.parametrize("ratio", [1e-9, 1e-12])
@pytest.mark.parametrize("kind", ["first order", "structure"])
def test_the_norm_at_a_pole_next_to_the_axis(kind, ratio):
    s = lr.System([[0, 1], [-1, -2 * ratio]], [0, 1], [1, 0])
    if kind == "structure":
        s = lr.System.second_order(np.eye(2), 2 * ratio * np.diag([1, 3]), np.diag([1, 9]), [1, 1], Cp=[1, 1])
    assert lr.hinf_norm(s) == pytest.approx(0.5 / ratio, rel=1e-6)


def difference(s, r):
    E = sp.block_diag([sp.eye_array(each.n) if each.E is None else each.E for each in (s, r)])
    return lr.System(sp.block_diag([s.A, r.A]), np.r_[s.B, r.B], np.c_[s.C, -r.C], s.D - r.D, E, s.dt)


def test_the_norm_of_a_model_less_its_reduction():
    s = lr.gallery.heat(25, 2, 1, 1)
    error = difference(s, lr.balanced_truncation(s, tol=1e-6).system)
    swept = np.abs(response(error, 1j * np.r_[0, np.geomspace(1, 1e5, 80)])).max()
    assert swept * (1 - 1e-5) <= lr.hinf_norm(error) <= 1.01 * swept


@pytest.mark.parametrize("make", [lambda: plant(21, discrete=True), lambda: draw("beam", 500, 0).system])
def test_the_norm_of_the_difference_is_the_error_that_the_reduction_measured(make):
    s = make()
    reduction = lr.balanced_truncation(s, tol=1e-5)
    norm = lr.hinf_norm(difference(s, reduction.system))
    # The reduction has evaluated the full model near the peak of its error.
    assert 1 - 1e-5 < norm / reduction.measured_error < 1.05


@pytest.mark.parametrize(
    ("A", "C", "least"),
    [([[0, 1], [-1, -0.02]], [0, 1], 4.9357), ([[0, 1], [-20, -4500]], [4000, 9000], 9.334)],
)
def test_irka_finds_the_best_single_pole(A, C, least):
    s = lr.System(A, [0, 1], C)
    error = difference(s, lr.irka(s, 1).system)
    P = dense_gramian(error.A, error.B)
    assert np.sqrt((error.C @ P @ error.C.T).item()) == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("order", [1, 3, 5])
def test_irka_splits_the_pairs_of_a_lightly_damped_model(order):
    A = la.block_diag(*(w * np.array([[0, 1], [-1, -0.01]]) for w in (1, 3, 8, 20)))
    s = lr.System(A, np.tile([0, 1], 4), np.tile([0, 1], 4))
    rom = lr.irka(s, order).system
    mirrored = -la.eigvals(rom.A)
    assert rom.n == order
    assert mirrored.real.min() > 0
    assert distance(response(rom, mirrored), response(s, mirrored)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("side", ["B", "C"])
def test_a_cantilever_with_a_fluctuating_damper(side):
    d = draw("beam", 500, 0)
    s = d.system
    tip = np.eye(1, s.n, s.n - 2)
    # In the well-scaled states the tip's force is the adjoint of its velocity.
    velocity = tip @ d.states
    driven, forced = dense_gramian(d.A, d.B), dense_gramian(d.A, velocity.T)
    strength = 0.5 / (velocity @ forced @ velocity.T).item()
    P = driven + 2 * strength * (velocity @ driven @ velocity.T).item() * forced
    N = sp.csr_array(np.sqrt(strength) * tip.T @ tip)
    with pytest.warns(lr.AccuracyWarning, match="residual"):  # As without N.
        X = lr.lyapunov(s.A, E=s.E, N=N, **{side: getattr(s, side)})
    other = s.C.T if side == "B" else s.B
    assert (other.T @ X @ other).item() == pytest.approx((d.C @ P @ d.C.T).item(), rel=1e-5)


def test_a_series_near_its_limit_is_summed_in_a_few_terms():
    X = lr.lyapunov([[-1.0]], [1], N=[[[np.sqrt(1.998)]]])
    assert X.to_dense().item() == pytest.approx(500, rel=1e-9)
    assert X.stats.iterations < 5


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("kind", ["no states", "algebraic", "not driven"])
def test_a_static_gain_in_every_call(kind, dt):
    D = np.diag([3.0, 4.0])
    s = {
        "no states": lambda: lr.System(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((2, 0)), D, dt=dt),
        "algebraic": lambda: lr.System(-np.eye(2), D, np.eye(2), E=np.zeros((2, 2)), dt=dt),
        "not driven": lambda: lr.System(-np.eye(2) / 2, np.zeros((2, 2)), np.eye(2), D, dt=dt),
    }[kind]()
    assert lr.hinf_norm(s) == pytest.approx(4)
    for reduction in (lr.balanced_truncation(s), lr.irka(s, 0), lr.lqg_balanced_truncation(s)):
        assert reduction.order == 0
        assert np.allclose(reduction.system.D, D)
    assert lr.lqr(s).K.shape == lr.kalman(s).K.shape == (2, s.n)
    assert lr.hinf_feedback(s, np.ones((s.n, 1)), 100).K.shape == (2, s.n)
    assert lr.differential_riccati(s.A, s.B, s.C, [0, 1], E=s.E).K.shape == (2, 2, s.n)


def test_a_settled_gain_warns_of_its_residual_only_if_tol_was_named():
    s = draw("beam", 120, 1).system
    quiet = lr.kalman(s)
    assert not quiet.converged
    with pytest.warns(lr.AccuracyWarning, match="residual"):
        assert distance(lr.kalman(s, tol=1e-10).K, quiet.K) < 1e-9
