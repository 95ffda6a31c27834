"""Norms, Hankel values, gains and bounds do not depend on units, nor on stiff elements."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from disguises import factors, rescaled, swept_error, with_penalty_boundary, with_stiff_source
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import H, dense_gain, dense_gramian, dense_hsv, distance, full, plant

import lowrank_riccati as lr

#: The residual is in the user's units, and in wild ones cannot be small.
any_residual = pytest.mark.filterwarnings("ignore:The residual is:lowrank_riccati.AccuracyWarning")

MODELS = {
    "dense": lambda: plant(6),
    "dense, discrete": lambda: plant(6, discrete=True),
    "dense, index 1": lambda: lr.gallery.descriptor_heat(10),
    "dense, index 2": lambda: lr.gallery.stokes(8, 2),
    "symmetric": lambda: lr.gallery.fem_heat(21, inputs=2),
    "convection": lambda: lr.gallery.convection_diffusion(21, inputs=2),
    "complex": lambda: plant(21, is_complex=True),
    "discrete": lambda: lr.gallery.sampled_heat(21),
    "index 1": lambda: lr.gallery.descriptor_heat(25),
}


def answers(s):
    """The H₂ norm, the leading Hankel values and the two gains, with the bound checked on the way."""
    reduction = lr.balanced_truncation(s)
    assert max(swept_error(s, reduction.system, 12), reduction.measured_error) <= reduction.error_bound
    assert reduction.error_bound <= 1e-4 * reduction.hsv[0]
    return lr.h2_norm(s), reduction.hsv[:4], lr.lqr(s).K, lr.kalman(s).L


@pytest.fixture(scope="module")
def plain():
    known = {}
    return lambda name: known.get(name) or known.setdefault(name, (s := MODELS[name](), answers(s)))


def assert_alike(found, expected):
    for mine, theirs in zip(found, expected, strict=True):
        assert distance(np.atleast_1d(mine), np.atleast_1d(theirs)) < 1e-6


@pytest.mark.slow
@any_residual
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3)
@given(kinds=st.tuples(*[st.sampled_from(["random", "blocks"])] * 2), seed=st.integers(0, 2**32))
def test_states_equations_and_time_may_have_any_units(plain, name, kinds, seed):
    (s, expected), rng = plain(name), np.random.default_rng(seed)
    (left, right), speed = (factors(s.n, rng, kind, 6) for kind in kinds), 10 ** rng.uniform(-6, 6)
    norm, hsv, K, L = answers(rescaled(s, left, right, speed))
    rate = speed if s.dt is None else 1
    assert_alike((norm / np.sqrt(rate), hsv, K / right, L / left[:, None] / rate), expected)


@pytest.mark.slow
@any_residual
@pytest.mark.parametrize("name", ["dense", "dense, index 2", "symmetric", "convection", "complex"])
@settings(max_examples=2)
@given(decades=st.floats(9, 20))
def test_a_stiff_source_changes_nothing(plain, name, decades):
    s, expected = plain(name)
    norm, hsv, K, L = answers(with_stiff_source(s, 10**decades))
    assert_alike((norm, hsv, K[:, : s.n], L[: s.n]), expected)


@pytest.mark.slow
@any_residual
@pytest.mark.parametrize("size", [8, 21])
@pytest.mark.parametrize("penalty", [1e9, 1e14, 1e20, 1e25, 1e30])
def test_a_penalty_is_as_good_as_the_boundary_value_that_it_imposes(size, penalty):
    s, exact, inside = with_penalty_boundary(size, penalty)
    norm, hsv, K, L = answers(s)
    assert_alike((norm, hsv, K[:, inside], L[inside]), answers(exact))


@pytest.mark.slow
@any_residual
@pytest.mark.parametrize("name", ["dense", "symmetric", "discrete"])
def test_the_cross_gramian_and_lqg_balancing_have_no_units_either(name):
    s, rng = MODELS[name](), np.random.default_rng(0)
    s = lr.System(s.A, s.B[:, :1], s.C[:1], E=s.E, dt=s.dt)
    t = rescaled(s, factors(s.n, rng, "blocks", 6), factors(s.n, rng, "random", 6))
    X = lr.cross_gramian(t)
    values = np.sort(np.abs(np.linalg.eigvals(H(X.right) @ t.E @ X.left)))[::-1]
    assert distance(values[:3], dense_hsv(s.A, s.B, s.C, s.E, s.dt is not None)[:3]) < 1e-6
    assert distance(*(lr.lqg_balanced_truncation(each, order=4).hsv[:4] for each in (t, s))) < 1e-6


@any_residual
@pytest.mark.parametrize("method", ["rational_krylov", "extended_krylov", "dense"])
def test_a_named_method_that_loses_the_answer_hands_over_to_one_that_does_not(method):
    s, exact, _ = with_penalty_boundary(10, 1e14)
    square = np.trace(exact.C @ dense_gramian(exact.A, exact.B) @ exact.C.T)
    assert lr.h2_norm(s, method=method) == pytest.approx(np.sqrt(square), rel=1e-6)


@pytest.mark.parametrize("length", [15, 30, 60])
def test_an_output_that_sees_next_to_nothing_of_the_input_is_right_to_its_own_digits(length):
    """G(0) of a cooling fin is exp(−length) beside states of size 1, and a closed form gives all of G."""
    n, h = 500, length / 501
    A = sp.diags_array([1.0, -2 - h**2, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / h**2
    reduction = lr.balanced_truncation(lr.System(A, np.eye(n)[0] / h**2, np.eye(n)[-1]))
    s = 1j * np.r_[0, np.geomspace(1e-3, 10, 30)]
    decay = np.arccosh(1 + h**2 * (1 + s) / 2)
    G = np.sinh(decay) / np.sinh((n + 1) * decay)
    assert np.abs(reduction.system.transfer_function(s).ravel() - G).max() <= reduction.error_bound
    assert reduction.error_bound < 1e-4 * abs(G[0])


def coupled_with(pole, b, c, size=21):
    """Heat and one more mode, turned into each other so that no scaling can tell them apart."""
    s = lr.gallery.heat(size)
    T = sp.eye_array(s.n + 1, format="lil")
    T[[0, 0, -1, -1], [0, -1, 0, -1]] = 0.8, 0.6, -0.6, 0.8
    return lr.System(T @ sp.block_diag([s.A, [[pole]]]) @ T.T, T @ np.r_[s.B, [[b]]], np.c_[s.C, c] @ T.T), s


@pytest.mark.parametrize(("b", "c"), [(1e-6, 1), (1, 1e-6), (1e-4, 1e-4)])
def test_a_faint_slow_mode_counts(b, c):
    s, heat = coupled_with(-1e-6, b, c)
    static = heat.transfer_function(0) + b * c / 1e-6
    reduction = lr.balanced_truncation(s)
    assert abs(reduction.system.transfer_function(0) - static) <= reduction.error_bound + 1e-6 * abs(static)


@pytest.mark.parametrize("call", [lr.h2_norm, lr.hankel_singular_values, lr.balanced_truncation])
@pytest.mark.parametrize(("b", "c"), [(1e-6, 1e6), (1e6, 1e-6)])
@pytest.mark.parametrize("pole", [0.01, 30])
def test_an_unstable_pole_is_found_whichever_port_carries_its_weight(call, b, c, pole):
    with pytest.raises(lr.UnstableError) as caught:
        call(coupled_with(pole, b, c)[0])
    assert caught.value.eigenvalue == pytest.approx(pole, rel=1e-3)


@pytest.mark.parametrize("size", [6, 21])
def test_a_slow_instability_is_found_beside_a_penalty(size):
    s, exact, _ = with_penalty_boundary(size, 1e20)
    rate = np.linalg.eigvalsh(full(exact.A))[-1]
    with pytest.raises(lr.UnstableError) as caught:
        lr.h2_norm(lr.System(s.A + (0.5 - rate) * sp.eye_array(s.n), s.B, s.C))
    assert caught.value.eigenvalue == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("pole", [0, 2])
@pytest.mark.parametrize("method", ["auto", "adi"])
def test_a_mode_that_no_port_touches_is_no_pole(pole, method):
    s = lr.System(np.diag([-1.0, pole]), [1, 0], [1, 0])
    assert lr.h2_norm(s, method=method) == pytest.approx(np.sqrt(0.5))


@pytest.mark.parametrize(("order", "corner"), [(6, 1e-2), (16, 1e-4), (10, 1e6)])
def test_a_companion_form_has_its_norm_and_calls_no_large_residual_rounding(order, corner):
    denominator = np.poly(corner * np.exp(1j * np.pi * (np.arange(order) + (order + 1) / 2) / order)).real
    A = np.vstack([-denominator[1:], np.eye(order - 1, order)])
    s = lr.System(A, np.eye(order)[0], denominator[-1] * np.eye(order)[-1])
    assert lr.h2_norm(s) == pytest.approx(np.sqrt(corner / (2 * order * np.sin(np.pi / 2 / order))), rel=1e-6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        X = lr.lyapunov(s.A, B=s.B)
    assert X.converged or caught
    assert X.residual < 1e-3 or not any("rounding" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("call", [lr.h2_norm, lr.hankel_singular_values])
def test_no_bare_number_comes_from_an_unconverged_solve_without_a_warning(call):
    with pytest.warns(lr.AccuracyWarning, match="did not settle"):
        call(lr.gallery.heat(30), strict=False, maxiter=1)


@pytest.mark.parametrize("gain_only", [False, True])
@pytest.mark.parametrize("factor", [1e4, 1e8, 1e200])
def test_a_start_that_is_worse_than_none_is_dropped(factor, gain_only):
    s = lr.gallery.convection_diffusion(22, inputs=2)
    good, bad = lr.lqr(s), lr.lqr(s)
    bad.Z *= factor
    again = lr.lqr(s, X0=bad, gain_only=gain_only)
    assert distance(again.K, good.K) < 1e-8
    assert again.stats.iterations <= good.stats.iterations + 2


@pytest.mark.parametrize(
    ("name", "solve"),
    [
        ("B", lambda s: lr.lyapunov(s.A, B=sp.eye_array(s.n, 5000))),
        ("C", lambda s: lr.lqr(lr.System(s.A, s.B, sp.eye_array(s.n)))),
        ("B", lambda s: lr.lyapunov(s.A, B=np.ones((s.n, 300)))),
        ("C", lambda s: lr.care(s.A, s.B, np.ones((300, s.n)))),
    ],
)
def test_a_port_too_wide_for_the_memory_is_refused_by_name(name, solve, monkeypatch):
    for module in ("resources", "checks"):
        monkeypatch.setattr(f"lowrank_riccati.core.{module}.available_memory", lambda: 2**28)
    with pytest.raises(lr.InputError, match=f"^{name} has"):
        solve(lr.gallery.heat(100))


def test_a_cross_term_on_algebraic_unknowns_adds_to_the_cost_of_the_input():
    s, rng = lr.gallery.descriptor_heat(9), np.random.default_rng(0)
    S, A, slow = 0.3 * rng.normal(size=(s.n, 1)), full(s.A), s.E.diagonal() > 0
    # x = T [x₁; u], and the cost is a quadratic form in [x₁; u].
    T = np.zeros((s.n, slow.sum() + 1))
    T[slow, :-1], T[~slow] = (
        np.eye(slow.sum()),
        -np.linalg.solve(A[~slow][:, ~slow], np.c_[A[~slow][:, slow], s.B[~slow]]),
    )
    u = np.eye(len(T.T))[-1:]
    cost, dynamics = (
        T.T @ s.C.T @ s.C @ T + u.T @ u + T.T @ S @ u + u.T @ S.T @ T,
        A[slow] @ T + s.B[slow] @ u,
    )
    K = dense_gain(dynamics[:, :-1], dynamics[:, -1:], s.C @ T[:, :-1], R=cost[-1:, -1:], S=cost[:-1, -1:])
    assert distance(lr.lqr(s, S=S).K[:, slow], K) < 1e-7


def norm_is(value):
    return lambda s, _: (lr.h2_norm(s), value)


def values_are(*values):
    return lambda s, _: (lr.hankel_singular_values(s)[: len(values)], values)


CASES = [
    ("stiff_source", norm_is(5494.76)),
    ("penalty_edge", norm_is(0.81969)),
    ("penalty_edge", lambda s, _: (round(np.linalg.norm(lr.kalman(s).L[s.B[:, 0] == 0]), 2), 12.87)),
    ("heat_units", norm_is(2.328586)),
    ("heat_units", lambda s, _: (np.diag(lr.lqr(s).K @ s.B), [0.156744, 4.872914])),
    ("two_units", values_are(0.73100016, 0.01899984)),
    ("two_units_unstable", lambda s, _: (lr.lqr(s).K[0], [2.30216961, 3.68271234e9])),
    ("two_units_unstable", lambda s, _: (lr.kalman(s).K[0], [2.30216961, 3.68271234e-11])),
    ("pade_19", values_are(*[1] * 19)),
    ("fin", norm_is(9.9328e-10)),
    ("slow_mode", norm_is(0.2174566)),
    ("cross_term", lambda s, file: (np.linalg.norm(lr.lqr(s, S=scipy.io.loadmat(file)["S"]).K), 15.366)),
    ("balanced_bridge", norm_is(0.060158)),
    ("steel_beam", values_are(0.038511, 0.037587, 0.0006666, 0.0006430)),
    ("mems_beam", values_are(21.1239, 20.5528, 0.47847, 0.46392)),
    ("tiny_mass", norm_is(1.22335)),
    ("butterworth_6", norm_is(0.0567429)),
    ("butterworth_16", norm_is(0.00564643)),
    ("slow_plant", values_are(1.892891e12, 5.640292e11, 6.865304e10)),
    ("idle_integrator", norm_is(0.707107)),
]


@pytest.mark.slow
@any_residual
def test_a_barely_unstable_mode_that_the_output_barely_sees_is_moved(data):
    s = lr.load_system(data / "cases/oscillators.mat")
    X = lr.lqr(s)
    assert np.linalg.eigvals(s.A - s.B @ X.K).real.max() < 0
    assert X.residual < 1e-9


@pytest.mark.parametrize(("name", "check"), CASES, ids=[name for name, _ in CASES])
def test_small_hard_models_have_their_known_values(data, name, check):
    file = data / "cases" / f"{name}.mat"
    np.testing.assert_allclose(*check(lr.load_system(file), file), rtol=5e-5)


@pytest.mark.slow
@any_residual
@pytest.mark.parametrize("name", ["rail/rail_5177.mat", "filter2D", "t2dal.mat", "slicot/iss.mat"])
def test_public_models_in_other_units(data, name):
    s, rng = lr.load_system(data / "models" / name), np.random.default_rng(1)
    left, right = factors(s.n, rng, "blocks", 6), factors(s.n, rng, "random", 6)
    t = rescaled(s, left, right, 1e4)
    reduction = lr.balanced_truncation(t)
    assert swept_error(rescaled(s, *np.ones((2, s.n)), 1e4), reduction.system, 8) <= reduction.error_bound
    expected = lr.h2_norm(s), lr.hankel_singular_values(s)[:4], lr.lqr(s).K
    assert_alike((lr.h2_norm(t) / 100, reduction.hsv[:4], lr.lqr(t).K / right), expected)
