"""pyMOR's norms and reductions on models whose residual says little about them."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from disguises import factors, rescaled, swept_error, with_penalty_boundary, with_stiff_source
from support import require

import lowrank_riccati as lr
from lowrank_riccati.interop import from_pymor, to_pymor

bt = require("pymor.reductors.bt")
require("pymor.core.logger").set_log_levels({"pymor": "ERROR"})


def standard_form(system):
    A, E = (sp.csr_array(M).toarray() for M in (system.A, np.eye(system.n) if system.E is None else system.E))
    return la.solve(E, A), la.solve(E, system.B), system.C


def values_of(P, Q):
    return np.sqrt(np.sort(np.abs(la.eigvals(P @ Q)))[::-1][:3])


def plain(kind):
    model = lr.gallery.sampled_heat(8, inputs=2) if kind == "discrete" else lr.gallery.fem_heat(8, inputs=2)
    return lr.System(model.A, model.B, model.C, E=model.E, dt=model.dt)


def disguised(disguise, kind="continuous"):
    """A model, and a well-scaled one with the same transfer function to 1e-8."""
    if disguise == "penalty":
        return with_penalty_boundary(8, 1e12)[:2]
    system, rng = plain(kind), np.random.default_rng(0)
    if disguise == "stiff source":
        return with_stiff_source(system, 1e10), system
    return rescaled(system, *(factors(system.n, rng, disguise, 6) for _ in range(2))), system


CASES = [(disguise, "continuous") for disguise in ("random", "blocks", "stiff source", "penalty")]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "adi"])
@pytest.mark.parametrize(("disguise", "kind"), [*CASES, ("blocks", "discrete")])
def test_norm_hankel_values_and_reduction_see_through_a_disguise(disguise, kind, method):
    system, reference = disguised(disguise, kind)
    A, B, C = standard_form(reference)
    solve, sign = (la.solve_discrete_lyapunov, 1) if system.dt else (la.solve_continuous_lyapunov, -1)
    P, Q = solve(A, sign * B @ B.T), solve(A.T, sign * C.T @ C)
    fom, values = to_pymor(system, method=method), values_of(P, Q)
    assert fom.h2_norm() / np.sqrt(np.trace(C @ P @ C.T)) == pytest.approx(1, abs=1e-6)
    assert np.abs(fom.hsv()[:3] - values).max() < 1e-6 * values[0]
    dense = system.C @ fom.gramian("c_dense") @ system.C.T
    assert np.trace(dense) / np.trace(C @ P @ C.T) == pytest.approx(1, abs=1e-6)
    reductor = bt.BTReductor(fom)
    error = swept_error(reference, from_pymor(reductor.reduce(3, projection="sr")), count=8)
    assert error <= 1.001 * reductor.error_bounds()[2]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "radi"])
@pytest.mark.parametrize(("disguise", "kind"), CASES)
def test_lqg_balancing_sees_through_a_disguise(disguise, kind, method):
    system, reference = disguised(disguise, kind)
    A, B, C = standard_form(reference)
    P, Q = (
        la.solve_continuous_are(F, G, W.T @ W, np.eye(G.shape[1])) for F, G, W in ((A.T, C.T, B.T), (A, B, C))
    )
    fom, values = to_pymor(system, method=method), values_of(P, Q)
    found = la.svdvals(fom.E.apply2(fom.gramian("lqg_o_lr"), fom.gramian("lqg_c_lr")))
    assert np.abs(found[:3] - values).max() < 1e-6 * values[0]
    reduced = from_pymor(bt.LQGBTReductor(fom).reduce(3, projection="sr"))
    Ar, Br, Cr = standard_form(reduced)
    cost = la.solve_continuous_are(Ar, Br, Cr.T @ Cr, np.eye(reduced.m))
    assert np.abs(cost - np.diag(values)).max() < 1e-5 * values[0]


def test_a_beam_in_si_units_has_the_hankel_values_of_its_modes():
    n, stiffness, mass = 60, 2e11, 1e-3
    bending = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    K, M, tip = stiffness * bending @ bending, mass * sp.eye_array(n), np.eye(n)[n // 3]
    system = lr.System.second_order(M, M + 1e-7 * K, K, tip, Cp=tip)
    squares, shapes = la.eigh(K.toarray() / mass)
    omega, b, zero = np.diag(np.sqrt(squares)), shapes.T @ tip / np.sqrt(mass), np.zeros(n)
    A = np.block([[0 * omega, omega], [-omega, -np.diag(1 + 1e-7 * squares)]])
    B, C = np.r_[zero, b], np.r_[b / omega.diagonal(), zero]
    values = values_of(*(la.solve_continuous_lyapunov(F, -np.outer(w, w)) for F, w in ((A, B), (A.T, C))))
    assert np.abs(to_pymor(system).hsv()[:3] - values).max() < 1e-6 * values[0]


@pytest.mark.slow
def test_tiny_masses_count_as_none():
    heat, rng = lr.gallery.heat(10), np.random.default_rng(0)
    is_light = np.outer(*[np.arange(10) % 2] * 2).ravel() > 0
    driven = rng.random(100) < 0.5
    B, C = 1.0 * driven, 1.0 * ~driven
    tiny, none = (
        lr.System(heat.A, B, C, E=sp.diags_array(np.where(is_light, mass, 1))) for mass in (1e-30, 0.0)
    )
    values = lr.hankel_singular_values(none)[:3]
    assert np.abs(to_pymor(tiny, method="adi").hsv()[:3] - values).max() < 1e-6 * values[0]


def test_the_dense_solver_needs_no_stability():
    assert to_pymor(lr.System([[2.0]], [2], [1])).gramian("c_dense") == pytest.approx(np.array([[-1]]))


def test_an_unstable_pole_that_b_hardly_reaches_is_found():
    heat = lr.gallery.heat(8)
    system = lr.System(sp.block_diag([heat.A, [[0.01]]]), np.r_[heat.B, [[1e-6]]], np.c_[heat.C, [[1e6]]])
    with pytest.raises(lr.UnstableError, match=r"0\.01"):
        to_pymor(system, method="adi").h2_norm()


@pytest.mark.parametrize(("gramian", "method"), [("c_lr", "adi"), ("lqg_o_lr", "radi")])
def test_an_unconverged_factor_is_never_passed_on_in_silence(gramian, method):
    system = lr.gallery.heat(8)
    with pytest.raises(lr.ConvergenceError):
        to_pymor(system, method=method, maxiter=1).gramian(gramian)
    with pytest.warns(lr.AccuracyWarning, match="far off"):
        to_pymor(system, method=method, maxiter=1, strict=False).gramian(gramian)
