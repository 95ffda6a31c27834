"""`modes` and `modal_truncation`, against dense eigenvalues and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import H, full, response
from pole_models import KINDS, chain, chain_frequencies, dense_rates, with_modes

import lowrank_riccati as lr

SIZES = [0, pytest.param(1, marks=pytest.mark.slow)]


def assert_eigenpairs(s, found):
    E = sp.eye_array(s.n) if s.E is None else s.E
    residuals = np.linalg.norm(s.A @ found.vectors - E @ found.vectors * found.poles, axis=0)
    assert (residuals <= 1e-8 * np.linalg.norm(abs(s.A) @ abs(found.vectors), axis=0)).all()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_slowest_modes_and_those_in_a_band_are_the_dense_ones(kind, size):
    s = KINDS[kind](size)
    rates = dense_rates(s)
    found = lr.modes(s, count=9)
    np.testing.assert_allclose(found.frequencies, abs(rates[:9]), rtol=1e-7)
    np.testing.assert_allclose(found.damping_ratios, -rates[:9].real / abs(rates[:9]), atol=1e-7)
    assert_eigenpairs(s, found)

    low, high = 0.999 * abs(rates[3]), 1.001 * abs(rates[12])
    inside = abs(rates)[(low <= abs(rates)) & (abs(rates) <= high)]
    np.testing.assert_allclose(lr.modes(s, band=(low, high)).frequencies, inside, rtol=1e-7)
    np.testing.assert_allclose(lr.modes(s, 2, (low, high)).frequencies, inside[:2], rtol=1e-7)


@pytest.mark.parametrize("masses", [30, pytest.param(900, marks=pytest.mark.slow)])
@pytest.mark.parametrize("damping", [{}, {"alpha": 0.01, "beta": 1e-5}, {"dashpots": 0.1}], ids=str)
def test_a_free_structure_has_one_mode_at_zero_and_then_its_own(masses, damping):
    found = lr.modes(chain(masses, is_free=True, **damping), count=5)
    assert found.poles[0] == 0
    np.testing.assert_allclose(found.frequencies, chain_frequencies(masses, is_free=True)[:5], rtol=1e-6)
    assert np.isinf(found.peaks[0])
    assert np.isinf(found.peaks[1:]).all() == (not damping)


def test_inertia_proves_that_every_copy_of_a_multiple_mode_is_there():
    one = chain(150).to_second_order()
    M, K = (sp.kron(sp.eye_array(5), X) for X in (one.M, one.K))
    found = lr.modes(lr.System.second_order(M, 0 * M, K, np.ones(750), Cp=np.ones(750)), band=(2, 8))
    assert found.is_proved
    np.testing.assert_allclose(found.frequencies, np.repeat(chain_frequencies(150)[1:4], 5), rtol=1e-9)
    shapes = found.vectors[:750]
    np.testing.assert_allclose(H(shapes) @ shapes, np.eye(15), atol=1e-8)


def test_a_peak_is_the_gain_of_the_modes_own_term():
    s = chain(500, alpha=0.01)
    found, omega = lr.modes(s, count=4), chain_frequencies(500)[:4]
    end = 2 / np.sqrt(1001) * np.sin(500 * np.pi * (2 * np.arange(4) + 1) / 1001)
    np.testing.assert_allclose(found.peaks, end**2 / (0.01 * omega), rtol=1e-8)
    lags = lr.System(np.diag([0.5, 0.9, 0.8]), [1, 2, 0], [3, 1, 1], dt=0.1)
    np.testing.assert_allclose(lr.modes(lags).peaks, [20, 0, 6], atol=1e-12)


@settings(max_examples=3)
@given(quality=st.floats(3, 7), frequency=st.floats(30, 150), seed=st.integers(0, 99))
def test_a_faint_sharp_mode_keeps_its_damping(quality, frequency, seed):
    pole = frequency * (1j - 0.5 * 10**-quality)
    found = lr.modes(with_modes(lr.gallery.heat(21), [pole], 1e-6, seed), band=(25, 160))
    (sharp,) = found.poles[found.damping_ratios < 0.5]
    assert sharp.real == pytest.approx(pole.real, rel=1e-4)
    assert sharp.imag == pytest.approx(pole.imag, rel=1e-10)


def test_a_penalty_does_not_blur_the_slow_modes():
    for size in (8, 22):
        s, edge = lr.gallery.heat(size), np.arange(size**2) % size == 0
        held = lr.System(s.A - sp.diags_array(1e30 * edge), s.B, s.C)
        exact = np.linalg.eigvalsh(-full(s.A[~edge][:, ~edge]))
        np.testing.assert_allclose(lr.modes(held, count=5).frequencies, exact[:5], rtol=1e-9)


def test_empty_models_and_bands_and_bad_arguments():
    s = chain(500)
    assert len(lr.modes(s, band=(0.4, 0.5))) == len(lr.modes(s, band=(300, 400))) == 0
    assert len(lr.modes(lr.System(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0))))) == 0
    assert not lr.modes(lr.System(s.A, s.B[:, :0], s.C[:0], E=s.E), count=2).peaks.any()
    for arguments in ({"count": 0}, {"band": (2, 1)}, {"count": 1.5}, {"size": 3}):
        with pytest.raises(lr.InputError, match=next(iter(arguments))):
            lr.modes(s, **arguments)
    with pytest.raises(lr.InputError, match="Give order"):
        lr.modal_truncation(s)


@pytest.mark.filterwarnings("ignore:The order is")
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kind", KINDS)
def test_modal_truncation_keeps_poles_of_the_model_and_can_match_its_static_gain(kind, size):
    s = KINDS[kind](size)
    reduction = lr.modal_truncation(s, order=8, match_dc=True)
    r, rates = reduction.system, dense_rates(s)
    assert reduction.order in (7, 8)
    assert all(np.abs(rates - rate).min() < 1e-6 * abs(rate) for rate in dense_rates(r))
    assert abs(dense_rates(r)[0]) == pytest.approx(abs(rates[0]))
    zero = np.array([0.0 if s.dt is None else 1.0])
    np.testing.assert_allclose(response(r, zero), response(s, zero), rtol=1e-8, atol=1e-14)
    E = sp.eye_array(s.n) if s.E is None else s.E
    np.testing.assert_allclose(H(reduction.W) @ E @ reduction.V, np.eye(r.n), atol=1e-8)
    assert reduction.measured_error > 0


@pytest.mark.slow
@pytest.mark.parametrize("damping", [{"beta": 1e-4}, {"dashpots": 1.0}], ids=str)
def test_the_static_correction_of_a_free_structure_mends_the_low_frequencies(damping):
    s, points = chain(250, is_free=True, **damping), np.array([0.01j, 0.1j])
    plain, corrected = (lr.modal_truncation(s, band=(0, 6), match_dc=dc) for dc in (False, True))
    errors = [np.abs(response(s, points) - response(r.system, points)).max() for r in (plain, corrected)]
    assert plain.order == 10
    assert errors[1] < 1e-3 * errors[0]
    with pytest.raises(lr.InputError, match="begin at 0"):
        lr.modal_truncation(s, band=(2, 6), match_dc=True)


def test_the_measured_error_is_that_of_the_first_resonance_dropped():
    s = chain(200, alpha=0.01)
    reduction = lr.modal_truncation(s, order=10)
    points = 1j * chain_frequencies(200)[:40]
    errors = np.abs(response(s, points) - response(reduction.system, points))
    assert reduction.measured_error == pytest.approx(errors.max(), rel=1e-3)
    assert reduction.channel_errors[0, 0] == pytest.approx(
        errors.max() / np.abs(response(s, points)).max(), rel=1e-2
    )


def test_an_order_in_a_band_goes_to_the_highest_peaks_and_splits_no_pair():
    s = lr.System.second_order(np.eye(3), 0.01 * np.eye(3), np.diag([1.0, 4, 9]), [1e-3, 1, 1], Cp=[1, 1, 1])
    with pytest.warns(lr.AccuracyWarning, match="order is 4 instead of 5"):
        reduction = lr.modal_truncation(s, order=5, band=(0, 10))
    np.testing.assert_allclose(abs(dense_rates(reduction.system)), [2, 3])


def test_a_growing_mode_is_kept_or_refused_but_never_dropped():
    s = with_modes(lr.gallery.heat(21), [1 + 300j], 1e-3)
    with pytest.raises(lr.UnstableError, match="grows") as caught:
        lr.modal_truncation(s, order=3)
    assert caught.value.eigenvalue == pytest.approx(1 + 300j)
    assert np.linalg.eigvals(lr.modal_truncation(s, band=(0, 310)).system.A).real.max() == pytest.approx(1)


@pytest.mark.slow
def test_a_count_may_end_in_a_crowd_of_eigenvalues():
    """A line with skin effect has three slow poles, and then hundreds that agree to six digits."""
    s = lr.gallery.rlc_ladder(1000)
    found = lr.modes(s, count=8)
    assert_eigenpairs(s, found)
    assert (found.frequencies[:3] < 0.9e11).all()
    np.testing.assert_allclose(found.frequencies[-3:], 1e11, rtol=1e-4)


@pytest.mark.parametrize("dt", [None, 1.0])
def test_a_kept_integrator_does_not_stop_the_static_correction(dt):
    rest = 0 if dt is None else 1
    s = lr.System(np.diag(rest - np.array([0, 0.1, 0.5, 1])), np.ones(4), np.ones(4), dt=dt)
    assert lr.modal_truncation(s, order=2, match_dc=True).system.D == pytest.approx(3)


def test_a_model_without_dynamics_is_its_static_gain():
    static = lr.System(-np.eye(2), [1, 1], [1, 2], E=np.zeros((2, 2)))
    empty = lr.System(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), D=[[3.0]])
    for s in (static, empty):
        assert not len(lr.modes(s))
        reduced = lr.modal_truncation(s, band=(0, 1), match_dc=True).system
        assert (reduced.n, reduced.D.item()) == (0, pytest.approx(3))
