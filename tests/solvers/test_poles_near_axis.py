"""The search for sharp and unstable poles finds those that were planted, and makes up none."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import plant
from pole_models import chain, with_modes

import lowrank_riccati as lr
from lowrank_riccati.iterations.arnoldi import RationalArnoldi, random_state
from lowrank_riccati.iterations.poles import least_damping, poles_near_axis
from lowrank_riccati.pencils.energy import is_dissipative
from lowrank_riccati.solvers.options import Options
from lowrank_riccati.systems.solver import opened

#: Larger than any dense method takes over, with the decades that their eigenvalues span.
BACKGROUNDS = {
    "heat": (lambda: lr.gallery.fem_heat(40), 0, 5),
    "convection": (lambda: lr.gallery.convection_diffusion(40), 0, 5),
    "complex": (lambda: plant(40, is_complex=True), 0, 5),
    "index 1": (lambda: lr.gallery.descriptor_heat(46), 0, 5),
    "line": (lambda: lr.gallery.rlc_ladder(800), 9, 14),
    "structure": (lambda: chain(800, alpha=0.05, beta=2e-3), -1, 3),
}


def search(s, band=None):
    with opened(s, Options(workers=1)) as solver:
        poles = poles_near_axis(solver.pencil, band, solver.ports)
        return poles, solver.operators.resources


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "convection")) for n in BACKGROUNDS]
)
@settings(max_examples=4)
@given(
    place=st.floats(0, 1),
    quality=st.floats(3, 7),
    coupling=st.floats(-8, -2),
    sign=st.sampled_from([-1, 1]),
    seed=st.integers(0, 99),
)
def test_a_planted_pole_is_found_to_a_fraction_of_its_half_width(name, place, quality, coupling, sign, seed):
    make, lowest, highest = BACKGROUNDS[name]
    frequency = 10 ** (lowest + place * (highest - lowest))
    pole = frequency * (1j + sign * 0.5 * 10**-quality)
    # A stable one is only due inside the band, and an unstable one anywhere.
    band = (0, 2 * frequency if sign < 0 else 10.0**lowest / 2)
    poles, _ = search(with_modes(make(), [pole], 10**coupling, seed), band)
    found = poles.values.real + 1j * np.abs(poles.values.imag)
    i = np.abs(found - pole).argmin()
    assert abs(found[i] - pole) < 1e-3 * abs(pole.real)
    assert poles.is_growing.any() == poles.is_growing[i] == (sign > 0)
    assert poles.peaks[i] > 0


@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_peak_is_the_height_of_the_resonance(dt):
    rate = -1e-4 + 70j
    background = (
        lr.gallery.heat(20)
        if dt is None
        else lr.System(0.5 * sp.eye_array(400), np.ones(400), np.ones(400), dt=dt)
    )
    s = with_modes(background, [rate if dt is None else np.exp(rate * dt)], 1e-2)
    point = 70j if dt is None else np.exp(70j * dt)
    height = np.linalg.norm(s.transfer_function(point) - background.transfer_function(point), 2)
    assert search(s)[0].peaks == pytest.approx([height], rel=1e-3)


def test_the_search_goes_on_behind_an_unstable_mode_that_the_ports_leave_alone():
    s = with_modes(with_modes(lr.gallery.heat(20), [-1e-3 + 500j], 1e-3), [5.0], 0.0, seed=1)
    poles, _ = search(s)
    assert poles.is_complete
    np.testing.assert_allclose(poles.values, [5, -1e-3 + 500j], rtol=1e-10)
    assert poles.peaks[0] == 0 < poles.peaks[1]


def test_the_search_costs_little_without_resonances_and_nothing_if_the_pencil_is_definite():
    s = lr.gallery.convection_diffusion(60)
    for model, most in [(s, 1), (with_modes(s, [-500 + 500j], 1.0), 45)]:
        poles, resources = search(model)
        assert (len(poles), poles.is_complete) == (0, True)
        assert resources.solves <= most
    assert search(lr.gallery.heat(60))[1].solves == 0


@pytest.mark.slow
def test_a_search_among_too_many_resonances_says_that_it_is_incomplete():
    assert not search(chain(900, alpha=1e-4))[0].is_complete


@pytest.mark.parametrize(("size", "leak"), [(10, 0.1), (300, 1e-3), (300, -1e-2)])
def test_the_bound_on_damping_holds_for_a_ring_of_lags(size, leak):
    ring = sp.diags_array([-1 - leak, 1.0, 1.0], offsets=[0, 1, 1 - size], shape=(size, size))
    poles = np.exp(2j * np.pi * np.arange(size) / size) - 1 - leak
    least = max((-poles.real / np.abs(poles)).min(), 0)
    with opened(lr.System(ring, np.ones(size), np.ones(size)), Options(workers=1)) as solver:
        assert 0.8 * least <= least_damping(solver.pencil) <= least
    with opened(lr.System(ring, np.ones(size), np.ones(size)), Options(workers=1)) as solver:
        solver.pencil.prepare([-1.0])
        assert 0.8 * least <= least_damping(solver.pencil) <= least


@pytest.mark.slow
@pytest.mark.parametrize("real_part", [-2e-5, 2e-5])
def test_an_iterative_back_end_finds_a_sharp_pole_too(real_part):
    s = with_modes(lr.gallery.convection_diffusion(40), [real_part + 200j], 1e-5)
    with opened(s, Options(workers=1, backend="amg")) as solver:
        poles = poles_near_axis(solver.pencil, None, solver.ports)
    assert poles.values.real == pytest.approx([real_part], rel=1e-2)


def test_no_eigenvalue_is_ever_excluded():
    values = np.r_[-np.geomspace(1, 1e4, 400), 3.0]
    with opened(lr.System(sp.diags_array(values), np.ones(401), np.ones(401)), Options(workers=1)) as solver:
        arnoldi = RationalArnoldi(solver.pencil, random_state(solver.pencil, 0), 1e4, 1e-3)
        for _ in range(6):
            arnoldi.expand([10.0, 100 + 300j, 5e3])
    assert (arnoldi.shortfall(values.astype(complex)) > 0).all()
    assert (arnoldi.shortfall(np.array([8.0, 200 + 200j, 1e4])) < 0).all()


def test_dissipation_is_recognized_in_circuits_and_structures_and_only_there():
    def dissipates(s):
        with opened(s, Options(workers=1)) as solver:
            return is_dissipative(*solver.operators.given, solver.operators.resources)

    assert dissipates(lr.gallery.rlc_ladder(20))
    assert dissipates(chain(20, beta=1e-3, is_free=True, spin=1.0))
    assert not dissipates(chain(20, alpha=-1e-6, beta=1e-3, is_free=True))
    assert not dissipates(with_modes(lr.gallery.heat(5), [1e-3 + 9j], 1.0))


def test_many_states_that_no_port_touches_are_not_scaled_into_an_amplifier():
    """Slow lags feed the model, and others are fed by it. Its Hankel values do not depend on them."""
    s, k = lr.gallery.convection_diffusion(21), 600
    links = sp.random_array((s.n, k), density=2 / s.n, random_state=0)
    lags = sp.diags_array([-0.01, 0.01], offsets=[0, 1], shape=(k, k)) - sp.diags_array(
        0.01 * (np.arange(k - 1) % 3 == 0), offsets=1
    )
    A = sp.block_array([[s.A, links, None], [None, lags, None], [links.T, None, lags]])
    padded = lr.System(A, np.pad(s.B, [(0, 2 * k), (0, 0)]), np.pad(s.C, [(0, 0), (0, 2 * k)]))
    with opened(padded, Options(workers=1)) as solver:
        v = random_state(solver.pencil, 0)
        assert 0.01 * np.linalg.norm(solver.pencil.solve([-0.01], v)[0]) < 1e2 * np.linalg.norm(v)
    np.testing.assert_allclose(
        lr.hankel_singular_values(padded)[:3], lr.hankel_singular_values(s)[:3], rtol=1e-6
    )
