"""Published values for real models."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from oracles import (
    RICCATI,
    dense_gain,
    dense_hsv,
    distance,
    largest_error,
    linear_residual,
    response,
    riccati_residual,
)

import lowrank_riccati as lr
from lowrank_riccati.pencils.manifold import find_manifold

#: On some of these models rounding keeps the residual above 1e-10; the tests then bound it themselves.
rounding_allowed = pytest.mark.filterwarnings("ignore:.*level of rounding:lowrank_riccati.AccuracyWarning")


@pytest.fixture
def load(data):
    def load(name, **keywords):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return lr.load_system(data / "models" / name, **keywords)

    return load


@pytest.mark.slow
@rounding_allowed
@pytest.mark.parametrize(
    ("name", "values", "accuracy"),
    [
        ("rail/rail_5177.mat", [0.18881717, 0.03409603, 0.03200711, 0.01851111], 1e-6),
        ("rail/rail_20209.mat", [0.18796495, 0.03388596, 0.03177785, 0.01826235], 1e-6),
        ("filter2D", [268.88192, 4.7896201, 0.3749242, 0.0804759], 1e-6),
        ("t2dal.mat", [209.77124, 23.316707, 7.6640737, 2.3401682], 1e-6),
        ("slicot/tline.mat", [32568.5, 32568.0, 21314.2], 1e-5),
    ],
)
def test_leading_hankel_singular_values(load, name, values, accuracy):
    np.testing.assert_allclose(
        lr.hankel_singular_values(load(name))[: len(values)], values, rtol=0, atol=accuracy * values[0]
    )


@rounding_allowed
@pytest.mark.parametrize(
    "name", ["build", "CDplayer", "iss", "heat-cont", "pde", "random", "Orr-Som", "heat-disc"]
)
def test_slicot_hankel_singular_values(load, data, name):
    extra = {"Orr-Som": {"B": np.eye(100), "C": np.eye(100)}, "heat-disc": {"dt": 1.0}}.get(name, {})
    hsv = lr.hankel_singular_values(load(f"slicot/{name}.mat", **extra))
    published = np.sort(scipy.io.loadmat(data / f"models/slicot/{name}.mat")["hsv"].ravel())[::-1]
    np.testing.assert_allclose(
        np.pad(hsv, (0, len(published) - len(hsv))), published, rtol=0, atol=1e-7 * published[0]
    )


def test_reduced_rail_stays_under_its_bound(load):
    s = load("rail/rail_5177.mat")
    reduction = lr.balanced_truncation(s, tol=1e-4)
    assert largest_error(s, reduction.system, 1j * np.logspace(-7, 2, 40)) <= reduction.error_bound


@pytest.mark.slow
@pytest.mark.parametrize("name", ["build", "CDplayer", "iss"])
def test_lightly_damped_models(load, name):
    s = load(f"slicot/{name}.mat")
    assert linear_residual(lr.lyapunov(s.A, B=s.B, method="rational_krylov", tol=1e-9), s.A, s.B) <= 1e-9
    assert riccati_residual(lr.care(s.A, s.B, s.C, method="rational_krylov", tol=1e-8), s.A, s.B, s.C) <= 1e-8
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*level of rounding")
        X = lr.care(s.A, s.B, s.C)
    assert distance(X.K, dense_gain(s.A, s.B, s.C)) < 1e-6
    assert riccati_residual(X, s.A, s.B, s.C) <= 1e-9


@pytest.mark.slow
@rounding_allowed
def test_an_ill_conditioned_riccati_solution_still_gets_a_semidefinite_factor(load):
    s = load("slicot/tline.mat")
    X = lr.care(s.A, s.B, s.C, E=s.E)
    assert X.D is None
    assert riccati_residual(X, s.A, s.B, s.C, s.E) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rational_krylov", "extended_krylov"])
@pytest.mark.parametrize("name", ["rail/rail_5177.mat", "filter2D"])
def test_krylov_methods_reach_the_default_tolerance(load, name, method):
    s = load(name)
    assert linear_residual(lr.lyapunov(s.A, B=s.B, E=s.E, method=method), s.A, s.B, s.E) <= 1e-10


@pytest.mark.slow
def test_all_riccati_methods_agree_on_the_rail(load):
    s = load("rail/rail_5177.mat")
    first, *others = (lr.care(s.A, s.B, s.C, E=s.E, method=method).K for method in RICCATI[:4])
    assert max(distance(K, first) for K in others) < 1e-6


@pytest.mark.slow
def test_weak_damping_hidden_in_a_large_diffusion(load):
    iss, heat, rng = load("slicot/iss.mat"), lr.gallery.heat(142, inputs=3), np.random.default_rng(0)
    A, B = sp.block_diag([iss.A, heat.A / 100], format="csr"), np.r_[iss.B, heat.B / 50]
    # Each state of the structure drives one of the diffusion, and is then rotated into it.
    n, i, j = len(B), np.arange(270), 270 + rng.choice(heat.n, 270, replace=False)
    A += sp.csr_array((np.full(270, 0.1), (j, i)), shape=(n, n))
    T = sp.eye_array(n, format="lil")
    T[i, i], T[j, j], T[i, j], T[j, i] = 0.8, 0.8, 0.6, -0.6
    A, B = T.tocsr() @ A @ T.T.tocsr(), T @ B
    assert linear_residual(lr.lyapunov(A, B=B), A, B) <= 1.05e-10


def test_auto_hands_a_stagnating_adi_over_to_krylov(load):
    s = load("slicot/iss.mat")
    X = lr.lyapunov(s.A, B=s.B, backend="superlu", tol=1e-9)
    assert X.stats.method == "adi+rational_krylov"
    assert linear_residual(X, s.A, s.B) <= 1e-9


@pytest.mark.slow
@rounding_allowed
def test_power_grid(load):
    s = load("bips98_606.mat")
    reduction = lr.balanced_truncation(s, order=60)
    np.testing.assert_allclose(reduction.hsv[:3], [78.262350, 77.687546, 67.441128], rtol=0, atol=78e-6)
    assert largest_error(s, reduction.system, 1j * np.logspace(-2, 3, 50)) <= reduction.error_bound


@pytest.mark.slow
@pytest.mark.parametrize("with_K0", [False, True])
def test_navier_stokes_feedback(load, data, with_K0):
    s = load("navier_stokes_re500.mat")
    K0 = scipy.io.loadmat(data / "models/navier_stokes_re500.mat")["K0"] if with_K0 else None
    assert np.linalg.norm(lr.care(s.A, s.B, s.C, E=s.E, K0=K0).K) == pytest.approx(0.78233451, rel=1e-6)


def test_navier_stokes_has_no_gramian(load):
    with pytest.raises(lr.UnstableError, match=r"0.2006\+4.559j"):
        lr.gramians(load("navier_stokes_re500.mat"))


@rounding_allowed
def test_triple_chain_matches_its_dense_first_order_form(load):
    s = load("triple_chain", B=np.ones(301), C=np.ones(301))
    hsv = dense_hsv(s.A, s.B, s.C, s.E)
    np.testing.assert_allclose(lr.hankel_singular_values(s)[:20], hsv[:20], rtol=0, atol=1e-6 * hsv[0])


def test_circuit_of_index_two_grows_like_its_capacitance_at_the_ports(load):
    s = load("slicot/MNA_1.mat")
    manifold = find_manifold(s.A, s.E)
    M0, M1 = manifold.polynomial_part(s.B, s.C)
    assert (manifold.order, manifold.index) == (256, 2)
    assert np.linalg.norm(M1, 2) == pytest.approx(4.9e-14, rel=0.01, abs=0)
    assert distance(M0 + 1e21j * M1, response(s, [1e21j])[0]) < 1e-8


@pytest.mark.slow
@rounding_allowed
@pytest.mark.parametrize("side", ["B", "C"])
def test_a_residual_out_of_reach_on_a_stiff_model_ends_its_search_for_slow_modes(load, side):
    s = load("t2dal.mat")
    X = lr.lyapunov(s.A, E=s.E, **{side: getattr(s, side)})
    A, E, W = (s.A, s.E, s.B) if side == "B" else (s.A.T, s.E.T, s.C.T)
    assert linear_residual(X, A, W, E) < 1e-8
    assert X.stats.solves < 400
