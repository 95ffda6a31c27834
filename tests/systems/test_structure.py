"""Descriptor and second-order systems, against their explicit dense forms."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from oracles import (
    LINEAR,
    RICCATI,
    dense_gain,
    dense_gramian,
    dense_hsv,
    distance,
    full,
    largest_error,
    linear_residual,
    plant,
    response,
    shuffled,
)
from singular_models import resolvent_coefficients

import lowrank_riccati as lr
from lowrank_riccati.backends import owned_lu

POINTS = 1j * np.logspace(-1, 7, 17)


def index_one(is_complex=False, discrete=False):
    """A system whose last 40 unknowns are algebraic, and the result of eliminating them."""
    s, k = plant(11, is_complex), 81
    A, E = full(s.A), la.block_diag(full(s.E)[:k, :k], np.zeros((40, 40)))
    A = E + 5e-4 * A if discrete else A
    closed = np.linalg.solve(A[k:, k:], np.c_[A[k:, :k], s.B[k:]])
    top, bottom = np.c_[A[:k, :k], s.B[:k]] - A[:k, k:] @ closed, np.c_[s.C[:, :k], s.D] - s.C[:, k:] @ closed
    dt = 1.0 if discrete else None
    explicit = lr.System(top[:, :k], top[:, k:], bottom[:, :k], bottom[:, k:], E[:k, :k], dt)
    return lr.System(sp.csr_array(A), s.B, s.C, E=sp.csr_array(E), dt=dt), explicit


@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize(("is_complex", "discrete"), [(False, False), (True, False), (False, True)])
def test_index_one_in_any_order_reduces_like_its_schur_complement(method, is_complex, discrete):
    s, explicit = index_one(is_complex, discrete)
    reduction = lr.balanced_truncation(shuffled(s), order=8, method=method)
    hsv = dense_hsv(explicit.A, explicit.B, explicit.C, explicit.E, discrete)
    np.testing.assert_allclose(reduction.hsv[:8], hsv[:8], atol=1e-6 * hsv[0])
    assert distance(reduction.system.D, explicit.D) < 1e-10
    points = np.exp(1j * np.linspace(0, 3, 17)) if discrete else POINTS
    assert largest_error(s, reduction.system, points) <= reduction.error_bound


@pytest.mark.parametrize("method", RICCATI)
@pytest.mark.parametrize("discrete", [False, True])
def test_index_one_lqr_is_that_of_its_schur_complement(method, discrete):
    s, e = index_one(discrete=discrete)
    K = dense_gain(e.A, e.B, e.C, e.E, np.eye(2) + e.D.T @ e.D, e.C.T @ e.D, discrete=discrete)
    assert distance(lr.lqr(s, method=method).K, np.c_[K, np.zeros((2, 40))]) < 1e-7


def test_residual_of_a_descriptor_system_is_that_of_the_projected_equation():
    s, explicit = index_one()
    X = lr.lyapunov(s.A, B=s.B, E=s.E, tol=1e-6, method="adi")
    assert X.residual == pytest.approx(
        linear_residual(X, s.A, np.r_[explicit.B, np.zeros((40, 2))], s.E), rel=0.01
    )


def flow(growth=0.0):
    """A Stokes model with skew convection, its form on the divergence-free velocities, and their basis."""
    s, k = lr.gallery.stokes(9, inputs=2), 144
    skew = sp.diags_array(np.r_[np.full(k - 1, 20.0), np.zeros(s.n - k)], offsets=1)
    s = lr.System(s.A + skew - skew.T + growth * s.E, s.B, s.C, E=s.E)
    N = la.null_space(full(s.A)[k:, :k])
    return s, lr.System(N.T @ s.A[:k, :k] @ N, N.T @ s.B[:k], s.C[:, :k] @ N), N


@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize("alike", [False, True])
def test_stokes_has_the_singular_values_of_its_divergence_free_part(method, alike):
    s, e, _ = flow()
    hsv = dense_hsv(e.A, e.B, e.C)
    computed = lr.hankel_singular_values(shuffled(s, alike=alike), method=method)
    np.testing.assert_allclose(computed[:6], hsv[:6], atol=1e-6 * hsv[0])


@pytest.mark.parametrize("method", RICCATI)
def test_unstable_stokes_flow_gets_the_gain_of_its_divergence_free_part(method):
    s, e, N = flow(growth=70)
    K = lr.care(s.A, s.B, s.C, E=s.E, method=method).K
    assert distance(K, np.c_[dense_gain(e.A, e.B, e.C) @ N.T, np.zeros((2, 80))]) < 1e-7


@pytest.mark.parametrize("side", ["B", "C"])
def test_inputs_to_constraints_or_outputs_of_pressures_add_feedthrough(side):
    s, rng = flow()[0], np.random.default_rng(0)
    B, C = (rng.normal(size=s.B.shape), s.C) if side == "B" else (s.B, rng.normal(size=s.C.shape))
    s = lr.System(s.A, B, C, E=s.E)
    reduction = lr.balanced_truncation(s, tol=1e-5)
    assert distance(reduction.system.D, response(s, [1e9j])[0]) < 1e-5
    assert largest_error(s, reduction.system, POINTS) <= reduction.error_bound


def test_a_flow_driven_through_its_constraint_keeps_its_growing_term():
    s = flow()[0]
    s = lr.System(s.A, np.eye(s.n)[-1], np.eye(s.n)[-1], E=s.E)
    reduction = lr.balanced_truncation(s)
    assert largest_error(s, reduction.system, POINTS[:12]) <= reduction.error_bound
    # SuperLU's pivots lose ten digits on this saddle point at so high a frequency; LAPACK's do not.
    exact = s.C @ np.linalg.solve(full(1e12j * s.E - s.A), s.B)
    assert distance(response(reduction.system, [1e12j])[0], exact) < 1e-9
    with pytest.warns(UserWarning, match="improper"):
        assert lr.h2_norm(s) == np.inf
    for call in (lr.lqr, lr.kalman, lr.lqg_balanced_truncation):
        with pytest.raises(lr.InputError, match="improper"):
            call(s)


@pytest.mark.parametrize(
    ("A", "E", "order"),
    [
        ([[0, 1, 0], [-1, -1, 1], [1, 0, 0]], np.diag([1, 1, 0]), 0),
        ([[-1, 1, 2], [1, 1, 1], [2, 1, 1]], np.diag([1, 0, 0]), 0),
        (-np.eye(3), [[1, 1, 0], [0, 0, 0], [0, 0, 1]], 2),
        (-np.eye(3), [[1, -1, 0], [-1, 2, -1], [0, -1, 1]], 2),
        (-np.eye(3), [[0.1, 0.2, 0.3], [0.2, 0.5, 0.8], [0.3, 0.8, 1.3]], 2),
    ],
)
def test_small_singular_structures_have_the_gramian_of_their_finite_part(A, E, order):
    s = lr.System(A, [1, 2, 4], np.ones(3), E=E)
    (R,) = resolvent_coefficients(s, order, [-1])
    # R A is the pencil's own operator on the finite eigenvalues; −1 stands in for the others.
    expected = dense_gramian(R @ s.A + R @ s.E - np.eye(3), R @ s.B)
    np.testing.assert_allclose(lr.lyapunov(A, B=s.B, E=E).to_dense(), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", LINEAR[:3])
@pytest.mark.parametrize("is_complex", [False, True])
def test_second_order_systems_factor_at_half_the_size(method, is_complex, monkeypatch):
    sizes, splu = set(), owned_lu.splu
    monkeypatch.setattr(owned_lu, "splu", lambda M, **k: sizes.add(M.shape[0]) or splu(M, **k))
    p = plant(7, is_complex)
    M, D, K = p.E, 3 * p.E - 0.05 * p.A, -p.A
    s = lr.System.second_order(M, D, K, p.B, Cp=p.C, Cv=0.1 * p.C[::-1])
    direct = (p.C + 0.2j * p.C[::-1]) @ np.linalg.solve(full(-4 * M + 2j * D + K), p.B)
    assert distance(s.transfer_function(2j), direct) < 1e-12
    hsv = dense_hsv(s.A, s.B, s.C, s.E)
    np.testing.assert_allclose(lr.hankel_singular_values(s, method=method)[:8], hsv[:8], atol=1e-6 * hsv[0])
    assert distance(lr.lqr(s, method=method.replace("adi", "radi")).K, dense_gain(s.A, s.B, s.C, s.E)) < 1e-6
    assert sizes == {49}


@pytest.mark.parametrize("method", LINEAR)
def test_stokes_in_discrete_time(method):
    s, e, _ = flow()
    hsv = dense_hsv(np.eye(e.n) + 1e-3 * e.A, e.B, e.C, discrete=True)
    computed = lr.hankel_singular_values(lr.System(s.E + 1e-3 * s.A, s.B, s.C, E=s.E, dt=1e-3), method=method)
    np.testing.assert_allclose(computed[:6], hsv[:6], atol=1e-6 * hsv[0])


@pytest.mark.slow
def test_adi_is_not_abandoned_while_it_works_through_many_resonances():
    s = lr.gallery.mass_spring_damper(2000, damping=0.02)
    X = lr.lyapunov(s.A, B=s.B, E=s.E)
    assert X.stats.method == "adi"
    assert linear_residual(X, s.A, s.B, s.E) <= 1e-10
