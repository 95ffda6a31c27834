"""Bands, unstable modes, the static gain and passivity, for first-order models and circuits."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from disguises import factors, frequencies, rescaled, sweep, swept_error
from oracles import H, distance, full, plant, response

import lowrank_riccati as lr
from lowrank_riccati.reduction import routes

PLANTS = {
    "small": lambda **k: plant(7, **k),
    "sparse": lambda **k: plant(21, **k),
    "complex": lambda **k: plant(21, is_complex=True, **k),
    "discrete": lambda **k: plant(21, discrete=True, **k),
}


def poles(s):
    return la.eigvals(full(s.A), full(s.E, s.n))


def unstable(s):
    values = poles(s)
    return np.sort_complex(values[values.real > -1e-7] if s.dt is None else values[np.abs(values) > 1 - 1e-9])


def band_error(s, reduction, count=20):
    gains, gaps = sweep(s, reduction.system, frequencies(reduction.system, reduction.band, count))
    return gaps.max() / gains.max()


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("band", [(0, 40), (100, 300)])
def test_a_band_takes_fewer_states_for_a_stable_model_that_is_accurate_there(name, band):
    s = PLANTS[name]()
    t = rescaled(s, *(factors(s.n, np.random.default_rng(k), "blocks", 5) for k in (0, 1)))
    reduction = lr.balanced_truncation(t, tol=1e-5, band=band)
    assert band_error(s, reduction) <= 1e-5
    assert not len(unstable(reduction.system))
    assert reduction.error_bound is None
    assert band[0] or reduction.order < lr.balanced_truncation(s, tol=1e-5).order


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("band", [None, (20, 100)])
def test_the_static_gain_can_be_kept(name, band):
    s = PLANTS[name]()
    reduction, point = (
        lr.balanced_truncation(s, tol=1e-2, band=band, match_dc=True),
        [0 if s.dt is None else 1],
    )
    assert distance(response(reduction.system, point), response(s, point)) < 1e-12
    assert (
        band_error(s, reduction) <= 1e-2
        if band
        else swept_error(s, reduction.system) <= reduction.error_bound
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("band", [None, (0, 100)])
def test_unstable_poles_are_refused_or_kept_exactly(name, band):
    s = PLANTS[name](growth=90)
    with pytest.raises(lr.UnstableError, match="keep_unstable=True"):
        lr.balanced_truncation(s, band=band)
    reduction = lr.balanced_truncation(s, band=band, keep_unstable=True)
    np.testing.assert_allclose(unstable(reduction.system), unstable(s), rtol=1e-8)
    assert (
        band_error(s, reduction) <= 1e-4
        if band
        else swept_error(s, reduction.system) <= reduction.error_bound
    )


@pytest.mark.parametrize("size", [6, 21])
@pytest.mark.parametrize(
    "block",
    [[[0.0]], [[0, 1], [0, 0]], np.zeros((2, 2)), [[0, 7], [-7, 0]], [[3, 1], [0, 3]]],
    ids=["integrator", "double integrator", "two integrators", "oscillator", "Jordan block"],
)
def test_marginal_multiple_and_defective_modes_are_kept(size, block):
    s, rng, k = (
        lr.gallery.convection_diffusion(size, inputs=2, velocity=(10, 5)),
        np.random.default_rng(0),
        len(block),
    )
    A = sp.block_array([[s.A, sp.csr_array(s.B[:, :k])], [None, sp.csr_array(block)]])
    s = lr.System(A, np.r_[s.B, rng.normal(size=(k, 2))], np.c_[s.C, rng.normal(size=(2, k))])
    reduction = lr.balanced_truncation(s, keep_unstable=True)
    assert np.count_nonzero(poles(reduction.system).real > -1e-3) == k
    assert sweep(s, reduction.system, np.geomspace(0.1, 1e4, 20))[1].max() <= reduction.error_bound


def test_a_double_unstable_eigenvalue_of_a_diffusion_is_kept():
    s = lr.gallery.reaction_diffusion(40)
    reduction = lr.balanced_truncation(s, order=14, keep_unstable=True)
    assert (reduction.order, len(unstable(reduction.system))) == (14, 3)
    assert swept_error(s, reduction.system) <= reduction.error_bound


def test_the_measured_error_is_near_the_true_one_and_the_bound_is_not_zero():
    for s in (lr.gallery.penzl_fom(500), plant(21), lr.gallery.fem_heat(25)):
        reduction = lr.balanced_truncation(s, order=5)
        assert reduction.measured_error == pytest.approx(swept_error(s, reduction.system, 80), rel=0.1)
    with pytest.warns(lr.AccuracyWarning, match="resolve only"):
        assert lr.balanced_truncation(lr.gallery.heat(21), order=200).error_bound > 0


def test_a_reduction_that_the_full_model_contradicts_says_so(monkeypatch):
    project = routes.project

    def off_by_a_percent(*arguments, **keywords):
        surrogate = project(*arguments, **keywords)
        return surrogate.changed(B=1.01 * surrogate.model.B)

    monkeypatch.setattr(routes, "project", off_by_a_percent)
    s = lr.gallery.heat(21)
    with pytest.warns(lr.AccuracyWarning, match="agree no better"):
        reduction = lr.balanced_truncation(s)
    assert 1e-3 * reduction.hsv[0] < swept_error(s, reduction.system) <= reduction.error_bound


def assert_passive(r):
    """Stable, and no zero of G + G* + δ on the axis: the pencil whose eigenvalues they are has none there."""
    finite = (values := poles(r))[np.isfinite(values)]
    assert (finite.real < 0).all()
    scale = np.exp(np.log(np.abs(finite)).mean())
    A, E, B, C = r.A / scale, full(r.E, r.n), r.B / np.sqrt(scale), r.C / np.sqrt(scale)
    D = r.D + H(r.D) + 1e-7 * np.abs(response(r, [scale])).max() * np.eye(r.m)
    assert np.linalg.eigvalsh((G := response(r, [1j * scale])[0] - r.D) + H(G) + D)[0] > 0
    zero = 0 * A
    zeros = la.eigvals(
        np.block([[A, zero, B], [zero, -H(A), -H(C)], [C, H(B), D]]), la.block_diag(E, H(E), 0 * D)
    )
    # A zero that rounding has moved onto the axis is harmless if the Hermitian part is positive beside it.
    suspects = np.sort(zeros.imag[np.isfinite(zeros) & (np.abs(zeros.real) < 1e-8 * np.abs(zeros))]) * scale
    for G in response(r, 1j * (suspects[1:] + suspects[:-1]) / 2) if len(suspects) > 1 else []:
        assert np.linalg.eigvalsh(G + H(G))[0] > -1e-7 * np.abs(G).max()


def ladder_with(**changes):
    s = lr.gallery.rlc_ladder(40)
    return lr.System(**{"A": s.A, "B": s.B, "C": s.C, "E": s.E} | changes)


@pytest.mark.parametrize(
    "keywords", [{}, {"band": (0, 1e10)}, {"match_dc": True}, {"order": 6}, {"tol": 0.1}], ids=str
)
@pytest.mark.parametrize("resistor", [0, 5])
def test_a_line_stays_passive(keywords, resistor):
    s = ladder_with(D=resistor * np.eye(2))
    reduction = lr.balanced_truncation(s, preserve="passivity", **keywords)
    assert_passive(reduction.system)
    if "band" in keywords:
        assert band_error(s, reduction) <= 1e-4
    elif "order" not in keywords:
        assert swept_error(s, reduction.system) <= keywords.get("tol", 1e-4) * reduction.hsv[0]
    if "match_dc" in keywords:
        assert distance(response(reduction.system, [0]), response(s, [0])) < 1e-8


def test_a_passive_model_in_another_form_and_a_structure_stay_passive():
    s = lr.balanced_truncation(lr.gallery.rlc_ladder(20), tol=1e-9).system
    T = np.eye(s.n) + np.triu(np.ones((s.n, s.n)), 1) / 3
    chain = lr.gallery.mass_spring_damper(40, inputs=2).to_second_order()
    for model in (
        lr.System(np.linalg.solve(T, s.A @ T), np.linalg.solve(T, s.B), s.C @ T, s.D),
        lr.System.second_order(*chain[:4], Cv=chain.B.T),
    ):
        reduction = lr.balanced_truncation(model, tol=1e-3, preserve="passivity")
        assert_passive(reduction.system)
        assert swept_error(model, reduction.system) <= 1e-3 * reduction.hsv[0]


def test_a_model_that_is_not_passive_is_refused_with_a_frequency_at_which_it_is_not():
    s = ladder_with(D=-0.5 * np.eye(2))
    with pytest.raises(lr.InputError, match="not passive") as caught:
        lr.balanced_truncation(s, preserve="passivity")
    (G,) = response(s, [1j * float(str(caught.value).split("ω = ")[1].split()[0])])
    assert np.linalg.eigvalsh(G + H(G))[0] < 0


@pytest.fixture
def circuit(data):
    def load(name):
        folder = data / "models"
        with warnings.catch_warnings(action="ignore"):
            if name == "clock_tree":
                return lr.load_system(
                    folder / "circuits/clock_tree.sp", inputs=["v_clk_src"], outputs=["V(pt16)"]
                )
            if name == "bus":
                outputs = ["V(TDn1a9)", "V(TDn2a9)"]
                return lr.load_system(folder / "circuits/bus8bit8seg.sp", inputs=["Iin1"], outputs=outputs)
            if name == "g6000":
                return lr.load_system(folder / "structures/g6000.mat")
        file = scipy.io.loadmat(folder / f"slicot/{name}.mat")
        return lr.System(file["A"], file["B"], file.get("C", file["B"].T), E=file["E"])

    return load


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "high", "states"),
    [
        ("clock_tree", 6e10, 16),
        ("bus", 6e10, 24),
        ("MNA_1", 1e11, 29),
        ("MNA_5", 0.3, 102),
        ("peec", 10, 96),
        ("g6000", 10, 20),
    ],
)
def test_public_circuits_reduce_in_their_bands(circuit, name, high, states):
    s = circuit(name)
    reduction = lr.balanced_truncation(s, band=(0, high))
    assert reduction.order <= states
    assert band_error(s, reduction, 8) <= 1e-4


@pytest.mark.slow
def test_a_clock_tree_without_a_band_is_soon_told_to_give_one(circuit):
    with pytest.raises(lr.ConvergenceError, match="band="):
        lr.balanced_truncation(circuit("clock_tree"))


@pytest.mark.slow
@pytest.mark.parametrize("preserve", [None, "passivity"])
def test_an_improper_circuit_reduces_on_the_whole_axis_and_keeps_its_growth(circuit, preserve, tmp_path):
    s = circuit("MNA_1")
    lr.balanced_truncation(s, preserve=preserve).system.save(tmp_path / "rom.npz")
    reduced = lr.load_system(tmp_path / "rom.npz")
    # At its sharpest resonances, with a damping ratio of 1e-7, LU itself has only three digits.
    assert sweep(s, reduced, np.geomspace(1e3, 1e17, 30))[1].max() <= 1e-4 * 44026
    assert distance(reduced.transfer_function(1e18j), response(s, [1e18j])[0]) < 1e-8
    if preserve:
        assert_passive(reduced)


@pytest.mark.slow
def test_an_unstable_flow_keeps_its_vortex_shedding(data):
    s = lr.load_system(data / "models/navier_stokes_re500.mat")
    reduction = lr.balanced_truncation(s, tol=1e-3, keep_unstable=True)
    np.testing.assert_allclose(
        unstable(reduction.system), 0.20058966 + 4.5586792j * np.array([-1, 1]), rtol=1e-7
    )
    assert (
        sweep(s, reduction.system, np.r_[0, 4.56, np.geomspace(0.3, 100, 8)])[1].max()
        <= reduction.error_bound
    )


@pytest.mark.slow
@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("model", [lr.gallery.fem_heat, lr.gallery.convection_diffusion])
def test_many_inputs_and_few_outputs_take_solves_with_the_few(model, dual):
    s = model(30, inputs=2)
    wide = np.random.default_rng(0).normal(size=(s.n, 60))
    s = lr.System(s.A, s.B, wide.T, E=s.E) if dual else lr.System(s.A, wide, s.C, E=s.E)
    reduction = lr.balanced_truncation(s)
    assert reduction.stats.method == "projection"
    assert (
        sweep(s, reduction.system, frequencies(reduction.system, count=8))[1].max() <= reduction.error_bound
    )
    assert distance(reduction.hsv[:8], lr.hankel_singular_values(s)[:8]) < 1e-6
