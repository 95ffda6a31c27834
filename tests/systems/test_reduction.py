import numpy as np
import pytest
import scipy.linalg as la
from oracles import H, dense_gain, dense_gramian, dense_hsv, distance, full, largest_error, plant, response

import lowrank_riccati as lr

both_kinds = pytest.mark.parametrize(
    ("is_complex", "discrete"), [(False, False), (True, False), (False, True)]
)


def frequencies(system):
    return (
        1j * np.logspace(-1, 4, 25)
        if system.dt is None
        else np.exp(1j * np.logspace(-3, np.log10(np.pi), 25))
    )


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize("size", [8, 21])
def test_error_lies_between_the_next_singular_value_and_the_bound(is_complex, discrete, size):
    s = plant(size, is_complex, discrete)
    reduction = lr.balanced_truncation(s, order=7)
    hsv = dense_hsv(s.A, s.B, s.C, s.E, discrete)
    np.testing.assert_allclose(reduction.hsv[:10], hsv[:10], atol=1e-7 * hsv[0])
    assert hsv[7] / 2 < largest_error(s, reduction.system, frequencies(s)) <= reduction.error_bound
    np.testing.assert_allclose(H(reduction.W) @ s.E @ reduction.V, np.eye(7), atol=1e-10)
    assert reduction.system.dt == s.dt


def test_tol_gives_the_smallest_order_whose_bound_meets_it():
    s = lr.gallery.fem_heat(30, inputs=2)
    reduction = lr.balanced_truncation(s, tol=1e-3)
    assert (
        reduction.error_bound
        <= 1e-3 * reduction.hsv[0]
        < lr.balanced_truncation(s, reduction.order - 1).error_bound
    )
    assert reduction.error_bound == pytest.approx(2 * reduction.hsv[reduction.order :].sum())


def test_an_order_above_the_rank_is_clamped():
    s = lr.System(np.diag([-1.0, -2, -3, -4]), [1, 1, 0, 1], [1, 1, 1, 0])
    with pytest.warns(lr.AccuracyWarning, match="order is 2 instead of 4"):
        reduction = lr.balanced_truncation(s, order=4)
    assert largest_error(s, reduction.system, frequencies(s)) < 1e-12


def test_a_system_without_gain_reduces_to_its_feedthrough():
    reduced = lr.balanced_truncation(lr.System(plant(21).A, np.zeros(441), np.ones(441), D=2)).system
    assert (reduced.n, reduced.transfer_function(1j)[0, 0]) == (0, 2)


@pytest.mark.parametrize("arguments", [{"order": 2, "tol": 0.1}, {"order": -1}, {"order": 2.0}, {"tol": -1}])
def test_bad_targets_are_refused(arguments):
    with pytest.raises(lr.InputError, match=r"order|tol"):
        lr.balanced_truncation(plant(), **arguments)


def test_the_second_gramian_reuses_the_factorizations_of_the_first():
    s = lr.gallery.convection_diffusion(100)
    P, Q = lr.gramians(s, backend="superlu")
    assert Q.stats.factorizations < lr.lyapunov(s.A, C=s.C, backend="superlu").stats.factorizations
    assert set(P.stats.shifts) & set(Q.stats.shifts)


@pytest.mark.slow
@both_kinds
def test_h2_norm_is_the_trace_formula(is_complex, discrete):
    s = plant(21, is_complex, discrete)
    square = np.trace(s.C @ dense_gramian(s.A, s.B, s.E, discrete=discrete) @ H(s.C)).real
    assert lr.h2_norm(s) == pytest.approx(np.sqrt(square), rel=1e-7)
    with_D = lr.h2_norm(lr.System(s.A, s.B, s.C, np.ones((3, 2)), s.E, s.dt))
    assert with_D == pytest.approx(np.sqrt(square + 6) if discrete else np.inf, rel=1e-7)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("outputs", [1, 3])
def test_transfer_function_takes_scalars_and_arrays(is_complex, outputs):
    s = plant(7, is_complex)
    s, points = lr.System(s.A, s.B, s.C[:outputs], np.ones((outputs, 2)), s.E), [0, 2, 3j, -3j, 1 - 1j]
    np.testing.assert_allclose(s.transfer_function(points), response(s, points), rtol=1e-10)
    assert s.transfer_function(3j).shape == (outputs, 2)
    with pytest.raises(lr.InputError, match="s = -3 is a pole"):
        lr.gallery.penzl_fom().transfer_function(-3)


@both_kinds
@pytest.mark.parametrize("method", ["auto", "radi"])
def test_lqr_and_kalman_count_the_feedthrough(is_complex, discrete, method):
    s, D = plant(8, is_complex, discrete, growth=80), np.arange(6).reshape(3, 2) / 5
    s = lr.System(s.A, s.B, s.C, D, s.E, s.dt)
    K = dense_gain(s.A, s.B, s.C, s.E, 2 * np.eye(2) + H(D) @ D, H(s.C) @ D, discrete=discrete)
    L = H(dense_gain(H(s.A), H(s.C), H(s.B), H(s.E), np.eye(3) + D @ H(D), s.B @ H(D), discrete=discrete))
    assert distance(lr.lqr(s, R=2, method=method).K, K) < 1e-7
    assert distance(lr.kalman(s, method=method).L, L) < 1e-7


@pytest.mark.parametrize("method", ["auto", "radi"])
def test_lqg_balancing_reduces_an_unstable_model(method):
    s = plant(10, growth=80)
    with pytest.raises(lr.UnstableError, match="lqg_balanced_truncation"):
        lr.balanced_truncation(s)
    reduction = lr.lqg_balanced_truncation(s, order=12, method=method)
    A, B = np.linalg.solve(full(s.E), full(s.A)), np.linalg.solve(full(s.E), s.B)
    P, Q = (
        la.solve_continuous_are(A.T, s.C.T, B @ B.T, np.eye(3)),
        la.solve_continuous_are(A, B, s.C.T @ s.C, np.eye(2)),
    )
    np.testing.assert_allclose(
        reduction.hsv[:8], np.sort(np.sqrt(np.abs(la.eigvals(P @ Q))))[::-1][:8], rtol=1e-6
    )

    def coprime(A, B, C):
        K = dense_gain(A, B, C)
        return lr.System(A - B @ K, B, np.r_[C, -K])

    r = reduction.system
    assert largest_error(coprime(A, B, s.C), coprime(r.A, r.B, r.C), frequencies(s)) <= reduction.error_bound
