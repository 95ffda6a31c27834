"""Sharp resonances and unstable modes, which samples of the transfer function do not show."""

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import full, response
from resonators import line, structure_with_oscillator, with_oscillator

import lowrank_riccati as lr

BAND = (0, 30)
KINDS = ["symmetric", "drifting", "structure"]


def model(kind, pole, peak, seed=0, imbalance=1.0):
    if kind == "structure":
        return structure_with_oscillator(260, pole, peak)
    smooth = line(520, 0.004 * (kind == "drifting"))
    return with_oscillator(smooth, pole, peak, np.random.default_rng(seed), imbalance)


def error_near(system, reduction, pole):
    points = 1j * (pole.imag + abs(pole.real) * np.array([-1, 0, 1]))
    return np.abs(response(system, points) - response(reduction.system, points)).max()


def check_resonance(kind, band, frequency, quality, peak, seed=0, imbalance=1.0):
    pole = complex(-frequency / (2 * quality), frequency)
    system = model(kind, pole, peak, seed, imbalance)
    reduction = lr.balanced_truncation(system, tol=1e-3, band=band)
    assert (la.eigvals(reduction.system.A).real < 0).all()
    if band is None:
        assert error_near(system, reduction, pole) <= reduction.error_bound <= 1e-3 * reduction.hsv[0]
    elif frequency < band[1]:
        highest = np.abs(response(system, 1j * np.r_[frequency, np.linspace(0, 1.5, 16)])).max()
        assert error_near(system, reduction, pole) <= 1e-3 * highest
    return reduction


def check_growing_mode(kind, band, frequency, quality, peak, seed=0):
    pole = complex(frequency / (2 * quality), frequency)
    system = model(kind, pole, peak, seed)
    with pytest.raises(lr.UnstableError) as caught:
        lr.balanced_truncation(system, tol=1e-3, band=band)
    assert abs(caught.value.eigenvalue - pole) < 1e-2 * pole.real
    reduction = lr.balanced_truncation(system, tol=1e-3, band=band, keep_unstable=True)
    poles = la.eigvals(reduction.system.A)
    for kept in (poles[poles.real > 0], reduction.kept_poles):
        np.testing.assert_allclose(
            sorted(kept, key=np.imag), [pole.conjugate(), pole], atol=1e-3 * pole.real, rtol=0
        )
    if band is None or frequency < band[1]:
        assert error_near(system, reduction, pole) <= 1e-2 * max(peak, 1)


@pytest.mark.parametrize("band", [None, BAND])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_sharp_resonance_is_found_and_the_record_says_so(kind, band):
    reduction = check_resonance(kind, band, 23.0, 1e7, 0.05)
    assert band is None or kind == "structure" or "resonance at 23 rad/s" in reduction.stats.reason


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_growing_mode_far_outside_the_band_is_refused_or_kept(kind):
    check_growing_mode(kind, BAND, 3000.0, 1e3, 0.05)


hidden = given(
    kind=st.sampled_from(KINDS),
    band=st.sampled_from([None, BAND]),
    exponents=st.tuples(st.floats(0, 3.5), st.floats(3, 7), st.floats(-2, 0.5)),
    seed=st.integers(0, 2**32),
)


@pytest.mark.slow
@settings(max_examples=30)
@hidden
def test_no_resonance_is_missed_that_matters(kind, band, exponents, seed):
    frequency, quality, peak = 10.0 ** np.array(exponents)
    check_resonance(kind, band, 1.07 * frequency, quality, peak, seed, imbalance=10.0 ** (seed % 5 - 2))


@pytest.mark.slow
@settings(max_examples=15)
@hidden
def test_no_growing_mode_is_missed(kind, band, exponents, seed):
    frequency, quality, peak = 10.0 ** np.array(exponents)
    check_growing_mode(kind, band, 1.07 * frequency, quality, peak, seed)


@pytest.mark.slow
@pytest.mark.parametrize("imbalance", [1e-3, 1, 1e3])
def test_the_norms_and_the_gramians_have_the_resonance_too(imbalance):
    pole, peak, smooth = complex(-1e-3, 2000), 0.8, line(520)
    system = with_oscillator(smooth, pole, peak, np.random.default_rng(0), imbalance)
    # In modal form, with the residues r: ‖G‖₂² = Σ rᵢ G(−λᵢ).
    rates, shapes = la.eigh(full(smooth.A))
    poles = np.r_[rates, pole, pole.conjugate()]
    residues = np.r_[(smooth.C @ shapes)[0] * (shapes.T @ smooth.B)[:, 0], [-peak * pole.real] * 2]
    energy = (residues @ (-1 / np.add.outer(poles, poles)) @ residues).real
    assert lr.h2_norm(system) ** 2 == pytest.approx(energy, rel=1e-7)
    assert lr.hinf_norm(lr.System(system.A, system.B, system.C)) == pytest.approx(1, rel=1e-5)
    P, Q = lr.gramians(system, tol=1e-8)
    for hsv in (lr.hankel_singular_values(system), np.linalg.svdvals(Q.Z.T @ P.Z)):
        np.testing.assert_allclose(hsv[1:3], peak / 2, rtol=1e-4)
