"""Reductions of symmetric definite models by rough solves, against a dense modal sweep."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import linear_residual, riccati_residual

import lowrank_riccati as lr

PACKAGE = lr.gallery.chip_package(2)


def modal(system):
    rates, shapes = la.eigh(-system.A.toarray(), system.E.toarray())
    return rates, shapes.T @ system.B, system.C @ shapes


def swept_error(system, reduction, band=None):
    rates, b, c = modal(system)
    points = 1j * (
        np.geomspace(*band, 100) if band else np.r_[0, np.geomspace(rates[0] / 10, 10 * rates[-1], 200)]
    )
    full = (c / (points[:, None, None] + rates)) @ b + system.D
    gains = [
        np.linalg.norm(G, 2, axis=(1, 2)).max()
        for G in (full - reduction.system.transfer_function(points), full)
    ]
    return tuple(gains)


def hankel_values(system):
    rates, b, c = modal(system)
    P, Q = (W @ W.T / (rates[:, None] + rates) for W in (b, c.T))
    roots = [vectors * np.sqrt(np.abs(values)) for values, vectors in map(la.eigh, (P, Q))]
    return la.svdvals(roots[1].T @ roots[0])


def variant(seed, ports):
    """The package with other films and ports, in other units for each state, for time and for the ports."""
    rng = np.random.default_rng(seed)
    s = lr.gallery.chip_package(2, 10 ** rng.uniform(-1, 5, 3), seed=seed % 5)
    nodes = np.eye(s.n)[rng.choice(s.n, 3, replace=False)]
    C = {"same": s.C, "scaled": rng.normal(size=(4, 1)) * s.C, "nodes": nodes, "one": nodes[:1]}[ports]
    units = sp.diags_array(10 ** rng.uniform(-0.02, 0.02, s.n) * 10.0 ** rng.integers(-6, 6))
    time = 10.0 ** rng.integers(-12, 4)
    A, E = (sp.csr_array(units @ M @ units) for M in (s.A, time * s.E))
    return lr.System((A + A.T) / 2, units @ s.B, 1e5 * C @ units, E=(E + E.T) / 2)


@pytest.mark.parametrize("backend", ["auto", "lanes", "amg"])
@settings(max_examples=8)
@given(
    st.integers(0, 999),
    st.sampled_from(["same", "scaled", "nodes", "one"]),
    st.sampled_from([1e-2, 1e-4, 1e-6]),
)
def test_the_bound_holds_and_the_values_are_right(backend, seed, ports, tol):
    system = variant(seed, ports)
    reduction, exact = lr.balanced_truncation(system, tol=tol, backend=backend), hankel_values(system)
    error = swept_error(system, reduction)[0]
    assert reduction.stats.method == "galerkin"
    assert error / 3 <= reduction.measured_error <= 1.05 * error
    assert error <= reduction.error_bound <= tol * exact[0]
    order = reduction.order
    np.testing.assert_allclose(reduction.hsv[:order], exact[:order], atol=0.02 * tol * exact[0])


def test_the_bases_and_gramians_keep_their_meaning():
    s = PACKAGE
    reduction = pickle.loads(pickle.dumps(lr.balanced_truncation(s, order=9)))
    V, W, (P, Q) = reduction.V, reduction.W, reduction.gramians
    assert reduction.stats.method == "galerkin"
    np.testing.assert_allclose(W.T @ (s.E @ V), np.eye(9), atol=1e-7)
    np.testing.assert_allclose(W.T @ (s.A @ V), reduction.system.A, atol=1e-7 * abs(reduction.system.A).max())
    np.testing.assert_allclose(la.svdvals(Q.Z.T @ (s.E @ P.Z))[:9], reduction.hsv[:9], rtol=1e-6)
    assert P.residual == pytest.approx(linear_residual(P, s.A, s.B, s.E), rel=0.05)


@pytest.mark.parametrize("band", [(1e-3, 1.0), (30.0, 300.0), (1e4, 1e5)])
@pytest.mark.parametrize("ports", ["same", "nodes"])
def test_a_band(band, ports):
    s = PACKAGE if ports == "same" else lr.System(PACKAGE.A, PACKAGE.B, np.eye(2, PACKAGE.n), E=PACKAGE.E)
    error, peak = swept_error(s, lr.balanced_truncation(s, band=band), band)
    assert error <= 1e-4 * peak


def test_the_static_gain_and_passivity():
    matched = lr.balanced_truncation(PACKAGE, tol=1e-2, match_dc=True).system
    np.testing.assert_allclose(matched.transfer_function(0), PACKAGE.transfer_function(0), rtol=1e-9)
    passive = lr.balanced_truncation(PACKAGE, preserve="passivity")
    G = passive.system.transfer_function(1j * np.geomspace(1e-3, 1e7, 50))
    assert passive.stats.method == "galerkin"
    assert np.linalg.eigvalsh(G + G.conj().transpose(0, 2, 1)).min() > 0


def beside_a_mode(rate, coupling):
    s = PACKAGE
    A, E = sp.block_diag([s.A, [[1e-3 * rate]]], "csr"), sp.block_diag([s.E, [[1e-3]]], "csr")
    B = np.vstack([s.B, np.full(4, coupling)])
    return lr.System(A, B, B.T, E=E)


@pytest.mark.parametrize("backend", ["lanes", "amg"])
@pytest.mark.parametrize("rate", [1e-4, 1e-7])
def test_a_faint_slow_mode_is_found_and_a_growing_one_refused(backend, rate):
    coupling = np.sqrt(1e-2 * 1e-3 * rate)
    slow = beside_a_mode(-rate, coupling)
    reduction = lr.balanced_truncation(slow, backend=backend)
    assert swept_error(slow, reduction)[0] <= reduction.error_bound
    with pytest.raises(lr.UnstableError):
        lr.balanced_truncation(beside_a_mode(rate, coupling), backend=backend)


def test_what_rough_solves_cannot_resolve_goes_to_the_gramians():
    reduction = lr.balanced_truncation(PACKAGE, tol=1e-11)
    assert reduction.stats.method == "gramians"
    assert "rough solves" in reduction.stats.reason


def test_the_check_takes_fewer_solves_than_the_reduction_and_threads_change_nothing():
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(lambda _: lr.balanced_truncation(PACKAGE, workers=2), range(2))
    np.testing.assert_array_equal(first.system.A, second.system.A)
    assert 8 < first.stats.solves < 30


@pytest.mark.parametrize("backend", ["lanes", "amg"])
@pytest.mark.parametrize("velocity", [0, 1e-4])
def test_both_equations_on_the_kernels(backend, velocity):
    s = lr.gallery.chip_package(2, velocity=velocity)
    X = lr.lyapunov(s.A, B=s.B, E=s.E, backend=backend)
    Y = lr.care(s.A, s.B, s.C, E=s.E, backend=backend)
    assert X.stats.backend == Y.stats.backend == backend
    assert max(linear_residual(X, s.A, s.B, s.E), riccati_residual(Y, s.A, s.B, s.C, s.E)) <= 1.05e-10


def test_many_points_of_a_transfer_function():
    points = np.r_[0, 3.0, 1j * np.geomspace(1e-2, 1e4, 21)]
    rates, b, c = modal(PACKAGE)
    for backend in ("lanes", "amg"):
        values = PACKAGE.transfer_function(points, backend=backend)
        np.testing.assert_allclose(values, (c / (points[:, None, None] + rates)) @ b, atol=1e-8)
