"""The choice of route and its fallbacks, unusual structures, and the errors of single channels."""

import re

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from click.testing import CliRunner
from disguises import frequencies, structural_response, sweep
from engineering import draw
from hypothesis import given
from hypothesis import strategies as st
from oracles import dense_hsv, distance, full, plant, response
from resonators import chain, line, with_oscillator

import lowrank_riccati as lr
from lowrank_riccati.cli import main
from lowrank_riccati.projection import refinement
from lowrank_riccati.projection.sweep import StateSpace, Sweep


def band_error(system, reduction, count=15):
    omega = frequencies(reduction.system, reduction.band, count)
    gains, gaps = sweep(system, reduction.system, omega)
    return gaps.max() / gains.max()


def oscillators(count):
    """Resonances of like height, in first-order form: there is no low rank."""
    blocks = [[[-1e-3, omega], [-omega, -1e-3]] for omega in 1 + np.arange(count) / 7]
    return lr.System(sp.block_diag(blocks, format="csr"), np.ones(2 * count), np.ones(2 * count))


@pytest.fixture
def impatient(monkeypatch):
    """Scale the limits down, so that a model of a few hundred states counts as large."""
    monkeypatch.setattr(refinement, "PATIENCE", 60)
    monkeypatch.setattr(refinement, "LARGEST", 100)
    monkeypatch.setattr("lowrank_riccati.reduction.plan.SMALL", 100)
    return lambda dense: monkeypatch.setattr(refinement, "DENSE", dense)


@pytest.mark.parametrize(
    ("system", "keywords", "method", "words"),
    [
        (lambda: plant(7), {}, "gramians", "dense"),
        (lambda: plant(21), {}, "gramians", "whole axis"),
        (lambda: plant(21), {"band": (0, 40)}, "projection", "band"),
        (lambda: lr.gallery.mass_spring_damper(30), {"tol": 0.1}, "structure", "structure"),
    ],
)
def test_stats_name_the_route_and_its_reason(system, keywords, method, words):
    stats = lr.balanced_truncation(system(), **keywords).stats
    assert stats.method == method
    assert words in stats.reason


@pytest.mark.slow
def test_a_small_model_without_low_rank_goes_dense_and_the_record_has_each_fallback(impatient):
    system = oscillators(110)
    reduction = lr.balanced_truncation(system, order=50, backend="superlu")
    assert re.search("stagnated.*projection.*still moves.*dense", reduction.stats.reason)
    assert distance(reduction.hsv, dense_hsv(system.A, system.B, system.C)) < 1e-8
    in_band = lr.balanced_truncation(system, band=(0, 14), tol=1e-3)
    assert "whole space" in in_band.stats.reason
    assert band_error(system, in_band) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("is_structure", [False, True])
def test_a_large_one_names_a_band_that_works_or_with_an_order_comes_back(impatient, is_structure):
    impatient(100)
    system = lr.gallery.mass_spring_damper(20, 2, damping=1e-4) if is_structure else oscillators(210)
    with pytest.raises(lr.ConvergenceError, match="no low-rank") as caught:
        lr.balanced_truncation(system)
    band = tuple(map(float, re.search(r"such as band=\((.*?), (.*?)\)", str(caught.value)).groups()))
    assert band_error(system, lr.balanced_truncation(system, band=band)) <= 1e-4
    with pytest.warns(lr.AccuracyWarning, match="no low-rank"):
        reduction = lr.balanced_truncation(system, order=10)
    assert (reduction.order, reduction.error_bound) == (10, None)
    assert (la.eigvals(reduction.system.A).real < 0).all()
    gaps = sweep(system, reduction.system, frequencies(reduction.system, count=10))[1]
    assert gaps.max() <= 3 * reduction.measured_error


@pytest.mark.parametrize(
    "keywords", [{}, {"band": (0, 1)}, {"match_dc": True, "normalize_ports": True}], ids=str
)
@pytest.mark.parametrize("n", [0, 3, 500])
def test_a_model_without_dynamics_is_its_feedthrough(n, keywords):
    system = lr.System(-sp.eye_array(n), np.ones((n, 1)), np.ones((1, n)), 2, sp.csr_array((n, n)))
    reduced = lr.balanced_truncation(system, **keywords).system
    assert (reduced.n, reduced.D[0, 0]) == (0, pytest.approx(n + 2))
    assert lr.lqg_balanced_truncation(system).order == len(lr.hankel_singular_values(system)) == 0


@pytest.mark.parametrize("kind", ["circulatory", "complex damping"])
@pytest.mark.parametrize("keywords", [{}, {"band": (2, 9)}, {"preserve": "second_order"}], ids=str)
def test_a_structure_need_not_be_hermitian(kind, keywords):
    M, D, K = chain(100)
    if kind == "circulatory":
        K = K + sp.diags_array([-0.1, 0.1], offsets=[-2, 2], shape=K.shape)
    else:
        D = D.tocsr() + sp.diags_array((0.5 + 2j) * (np.arange(100) < 30))
    system = lr.System.second_order(M, D, K, np.linspace(0, 1, 100), Cp=np.linspace(1, 0, 100) ** 2)
    reduction = lr.balanced_truncation(system, **keywords)
    assert reduction.stats.method == "structure"
    omega = frequencies(reduction.system, reduction.band, 12)
    gains, gaps = sweep(system, reduction.system, np.r_[omega, -omega])
    assert gaps.max() <= 1e-4 * gains.max()


@pytest.mark.parametrize("damping", [0.0, 1.0])
def test_a_buckled_structure_is_refused_or_keeps_its_growing_modes_in_a_band(damping):
    M, D, K = chain(100)
    K = K - 5 * M
    system = lr.System.second_order(M, damping * D, K, np.linspace(0, 1, 100), Cp=np.linspace(0, 1, 100))
    with pytest.raises(lr.UnstableError):
        lr.balanced_truncation(system, band=(0, 6))
    reduction = lr.balanced_truncation(system, band=(0, 6), keep_unstable=True)
    poles = la.eigvals(full(system.A))
    np.testing.assert_allclose(
        reduction.kept_poles, np.sort_complex(poles[poles.real > 1e-6])[::-1], rtol=1e-9
    )


@pytest.mark.parametrize("lossy_wall", [0.0, 1.0])
def test_in_a_band_above_zero_the_ports_see_little_of_a_large_null_space(lossy_wall):
    rng, n = np.random.default_rng(0), 300
    # As with a curl, K has half as many rows of differences as unknowns.
    curl = sp.diags_array([1.0, -2, 1.5], offsets=[0, 1, 2], shape=(n, n)).tocsr()[::2]
    K = curl.T @ sp.diags_array(np.arange(1, n // 2 + 1) ** 2.0) @ curl
    D = sp.diags_array(0.05 + lossy_wall * (np.arange(n) % 7 == 0))
    system = lr.System.second_order(sp.eye_array(n), D, K, rng.normal(size=n), Cp=rng.normal(size=n))
    reduction = lr.balanced_truncation(system, band=(4, 9), keep_unstable=True)
    assert "null space" in reduction.stats.reason
    assert reduction.order < 30
    assert band_error(system, reduction) <= 1e-4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lowrank_riccati.AccuracyWarning")
def test_an_earlier_attempt_keeps_its_own_bases():
    system = draw("beam", 100, 1).system
    reduction = lr.balanced_truncation(system, tol=1e-9)
    np.testing.assert_allclose(
        system.C @ reduction.V, reduction.system.C, atol=1e-8 * abs(reduction.system.C).max()
    )
    omega = frequencies(reduction.system, count=6)[:12]
    gaps = structural_response(system, omega) - reduction.system.transfer_function(1j * omega)
    assert np.abs(gaps).max() <= reduction.error_bound


def test_the_static_gain_neither_inflates_the_singular_values_nor_suffers_from_kept_modes():
    system = with_oscillator(line(450), 3 + 40j, 5.0, np.random.default_rng(0))
    keywords = {"band": (20, 60), "keep_unstable": True, "tol": 1e-2}
    plain, matched = (lr.balanced_truncation(system, match_dc=flag, **keywords) for flag in (False, True))
    np.testing.assert_allclose(matched.hsv[:2], plain.hsv[:2], rtol=0.05)
    assert distance(response(matched.system, [0]), response(system, [0])) < 1e-10


def test_a_symmetric_model_takes_one_gramian():
    heat = lr.gallery.fem_heat(22, inputs=2)
    system = lr.System(heat.A, heat.B, heat.B.T, E=heat.E)
    P, Q = lr.gramians(system)
    assert P.Z is Q.Z
    hsv = np.linalg.svdvals(Q.Z.T @ system.E @ P.Z)
    assert distance(hsv[:8], dense_hsv(system.A, system.B, system.C, system.E)[:8]) < 1e-7


def in_units(system, outputs, inputs):
    return lr.System(system.A, system.B * inputs, np.array(outputs)[:, None] * system.C, E=system.E)


def true_channel_errors(system, reduction):
    points = 1j * frequencies(reduction.system, reduction.band, 40)
    G = response(system, points)
    return np.abs(G - response(reduction.system, points)).max(axis=0) / np.abs(G).max(axis=0)


@pytest.mark.parametrize("band", [None, (0, 300)])
def test_a_small_channel_is_seen_to_be_lost_unless_the_ports_are_normalized(band):
    heat = lr.gallery.convection_diffusion(21, inputs=2)
    system = in_units(heat, [1, 1e-5], [1, 1e-4])
    plain = lr.balanced_truncation(system, tol=1e-3, band=band)
    assert plain.channel_errors.max() > 1e-2
    np.testing.assert_allclose(plain.channel_errors, true_channel_errors(system, plain), rtol=0.3)

    scaled, other = (
        lr.balanced_truncation(model, tol=1e-3, band=band, normalize_ports=True)
        for model in (system, in_units(heat, [1e3, 7], [1e-8, 3]))
    )
    assert scaled.order == other.order
    np.testing.assert_allclose(scaled.channel_errors, other.channel_errors, rtol=1e-2)
    np.testing.assert_allclose(scaled.channel_errors, true_channel_errors(system, scaled), rtol=0.3)
    assert scaled.channel_errors.max() < plain.channel_errors.max() / 5
    largest = sweep(system, scaled.system, frequencies(scaled.system, band))[1].max()
    assert scaled.measured_error <= 1.1 * largest <= 1.1 * (scaled.error_bound or np.inf)


@given(
    seed=st.integers(0, 2**32), ports=st.sampled_from([(1, 3), (3, 2)]), stiffness=st.sampled_from([1, 1e6])
)
def test_a_defective_model_is_swept_without_a_solve_for_each_frequency(seed, ports, stiffness):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(8, 8)))[0]
    A = la.block_diag(
        rotation @ (3 * np.eye(8, k=1) - np.eye(8)) @ rotation.T, np.eye(8, k=1) - np.eye(8), -stiffness
    )
    B, C, points = rng.normal(size=(17, ports[0])), rng.normal(size=(ports[1], 17)), 1j * rng.normal(size=5)
    swept = Sweep(StateSpace(A, B, C, np.zeros(ports[::-1])))
    swept.by_solves = None
    resolvents = np.linalg.inv(points[:, None, None] * np.eye(17) - full(A))
    assert distance(swept(points).reshape(5, -1), (C @ resolvents @ B).reshape(5, -1)) < 1e-7
    for dual, states in ((False, resolvents @ B), (True, (C @ resolvents).conj().transpose(0, 2, 1))):
        Z, X = swept.snapshots(points, np.ones(5), dual), np.hstack(list(states))
        assert distance(Z @ Z.T, 2 * (X @ X.conj().T).real) < 1e-7


def test_the_command_truncates_to_modes(tmp_path):
    line(30).save(tmp_path / "line.npz")
    words = ["reduce", str(tmp_path / "line.npz"), "--modal", "--order", "3"]
    assert CliRunner().invoke(main, [*words, "-o", str(tmp_path / "rom.npz")]).exit_code == 0
    kept = np.sort(la.eigvals(lr.load_system(tmp_path / "rom.npz").A).real)
    np.testing.assert_allclose(kept, la.eigvalsh(full(line(30).A))[-3:])
    assert "does not combine with --lqg" in CliRunner().invoke(main, [*words, "--lqg"]).output
