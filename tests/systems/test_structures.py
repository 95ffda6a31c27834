"""Second-order models: light damping, rigid modes, bands, and the forms that a reduction can keep."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from disguises import frequencies, structural_response, sweep
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import dense_gain, dense_gramian, dense_hsv, distance, full

import lowrank_riccati as lr

any_residual = pytest.mark.filterwarnings("ignore:The residual is:lowrank_riccati.AccuracyWarning")


def rayleigh(ratio, low, high):
    return 2 * ratio * low * high / (low + high), 2 * ratio / (low + high)


def beam(elements=40, clamped=True, lumped=False):
    """M and K of a steel beam of 1 m and 1 cm², with a deflection and a slope at each node."""
    h, k = 1 / elements, np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420
    units = np.outer(*[[1, h, 1, h]] * 2)
    M, K = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for e in range(elements):
        block = np.s_[2 * e : 2 * e + 4, 2 * e : 2 * e + 4]
        M[block] += 0.785 * h * (np.diag([0.5, 0, 0.5, 0]) if lumped else m * units)
        K[block] += 175 / h**3 * k * units
    first = 2 * clamped
    return sp.csr_array(M[first:, first:]), sp.csr_array(K[first:, first:])


def structure(elements=40, kind="rayleigh", clamped=True, ratio=0.01, velocity=False, seed=0):
    rng = np.random.default_rng(seed)
    M, K = beam(elements, clamped and kind != "penalty", lumped=kind == "massless")
    n, (alpha, beta) = M.shape[0], rayleigh(ratio, 50, 5000)
    D = alpha * M + beta * K
    if kind == "penalty" and clamped:
        K = K + sp.diags_array(1e9 * K.diagonal() * (np.arange(n) < 2))
    elif kind == "dashpot":
        D = D + sp.diags_array(3.0 * (np.arange(n) == 2 * rng.integers(1, n // 2)))
    elif kind == "uneven":
        tip_heavy = M.toarray() * np.outer(*[np.linspace(0, 1, n)] * 2)
        D = D + sp.csr_array(400 * ratio * tip_heavy)
    elif kind == "gyroscopic":
        skew = sp.diags_array(np.sqrt(M.diagonal()[:-2] * M.diagonal()[2:]), offsets=2)
        D = D + 30 * (skew - skew.T)
    B, C = (
        np.eye(n)[:, [n - 2, 2 * rng.integers(1, n // 2 - 1)]],
        np.eye(n)[[n - 2, 2 * rng.integers(1, n // 2 - 1)]],
    )
    return lr.System.second_order(M, D, K, B, **{"Cv" if velocity else "Cp": C})


def errors(s, reduction, count=20, lowest=0.0, most=60):
    """The gains of the system and of the error, on a grid and at the resonances."""
    omega = frequencies(reduction.system, reduction.band, count)
    omega = omega[omega >= lowest][:most]
    G = structural_response(s, omega)
    gap = G - reduction.system.transfer_function(1j * omega)
    return np.linalg.norm(G, 2, axis=(1, 2)), np.linalg.norm(gap, 2, axis=(1, 2))


KINDS = ["rayleigh", "dashpot", "uneven", "gyroscopic", "massless", "penalty"]


@pytest.mark.slow
@settings(max_examples=40)
@given(
    kind=st.sampled_from(KINDS),
    clamped=st.booleans(),
    velocity=st.booleans(),
    ratio=st.sampled_from([0.002, 0.02, 0.3]),
    band=st.sampled_from([None, None, (0, 3000), (800, 6000)]),
    tol=st.sampled_from([1e-2, 1e-4, 1e-6]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    seed=st.integers(0, 2**32),
)
def test_any_structure_with_any_options_meets_tol_or_says_why_not(
    kind, clamped, velocity, ratio, band, tol, flags, seed
):
    s, (keep, match_dc, preserve) = structure(30, kind, clamped, ratio, velocity, seed), flags
    keywords = {"keep_unstable": keep, "match_dc": match_dc, "preserve": "second_order" if preserve else None}
    if not clamped and not keep:
        with pytest.raises(lr.UnstableError, match="two rigid-body modes"):
            lr.balanced_truncation(s, tol=tol, band=band, **keywords)
        return
    if not clamped and preserve and kind in ("dashpot", "uneven", "gyroscopic"):
        with pytest.raises(lr.InputError, match="couples the rigid-body modes"):
            lr.balanced_truncation(s, tol=tol, band=band, **keywords)
        return
    reduction = lr.balanced_truncation(s, tol=tol, band=band, **keywords)
    gains, gaps = errors(s, reduction, lowest=0 if clamped else 30, most=100)
    assert gaps.max() <= tol * (gains.max() if band else reduction.hsv[0])
    assert reduction.error_bound is None if band or preserve else gaps.max() <= reduction.error_bound
    if match_dc and clamped and not velocity:
        assert distance(reduction.system.transfer_function(0), structural_response(s, [0])[0]) < 1e-8


@pytest.mark.slow
@any_residual
@pytest.mark.parametrize("kind", KINDS[:4])
def test_norms_and_gains_are_those_of_the_dense_model_in_its_modes(kind):
    s = structure(105, kind)
    M, D, K, B, Cp, _ = map(full, s.to_second_order())
    flexibility, shapes = la.eigh(M, K)
    shapes, omega = shapes[:, :-61:-1] / np.sqrt(flexibility[:-61:-1]), flexibility[:-61:-1] ** -0.5
    A = np.block([[0 * np.diag(omega), np.diag(omega)], [-np.diag(omega), -shapes.T @ D @ shapes]])
    B, C = np.r_[0 * shapes.T @ B, shapes.T @ B], np.c_[Cp @ shapes / omega, 0 * Cp @ shapes]
    assert distance(lr.hankel_singular_values(s)[:6], dense_hsv(A, B, C)[:6]) < 1e-5
    assert lr.h2_norm(s) ** 2 == pytest.approx(np.trace(C @ dense_gramian(A, B) @ C.T), rel=1e-5)
    regulator, observer = lr.lqr(s, R=1e-5), lr.kalman(s, R=1e-5)
    assert regulator.stats.method == observer.stats.method == "structure"
    R = 1e-5 * np.eye(2)
    assert distance(regulator.K @ la.block_diag(shapes / omega, shapes), dense_gain(A, B, C, R=R)) < 1e-4
    assert distance(s.C @ observer.L, C @ dense_gain(A.T, C.T, B.T, R=R).T) < 1e-4
    P = lr.lyapunov(s.A, B=s.B, E=s.E)
    assert distance(s.C @ (P @ s.C.T), C @ dense_gramian(A, B) @ C.T) < 1e-5


def test_a_solid_takes_one_real_factorization_and_has_the_hankel_values_of_its_modes():
    s = lr.gallery.elastic_solid(2)
    reduction = lr.balanced_truncation(s, tol=1e-3)
    M, D, K, B, Cp, _ = map(full, s.to_second_order())
    squares, shapes = la.eigh(K, M, subset_by_index=(0, 119))
    omega, drag = np.diag(np.sqrt(squares)), np.diag(np.diag(shapes.T @ D @ shapes))
    A, B = np.block([[0 * omega, omega], [-omega, -drag]]), shapes.T @ B
    hsv = dense_hsv(A, np.r_[0 * B, B], np.c_[Cp @ shapes / np.sqrt(squares), 0 * Cp @ shapes])
    assert distance(reduction.hsv[:10], hsv[:10]) < 1e-5
    assert errors(s, reduction, 6, most=14)[1].max() <= reduction.error_bound
    np.testing.assert_allclose(reduction.W.T @ s.E @ reduction.V, np.eye(reduction.order), atol=1e-7)
    P, Q = pickle.loads(pickle.dumps(reduction)).gramians
    assert distance(np.linalg.svdvals(Q.Z.T @ s.E @ P.Z)[:10], reduction.hsv[:10]) < 1e-8


def test_a_free_solid_names_its_six_rigid_modes_and_keeps_them_as_a_structure(tmp_path):
    s = lr.gallery.elastic_solid(1, clamped=False)
    with pytest.raises(lr.UnstableError, match=r"six rigid-body modes.*keep_unstable=True"):
        lr.hankel_singular_values(s)
    reduction = lr.balanced_truncation(s, band=(0, 3e4), keep_unstable=True, preserve="second_order")
    M, D, K, *_ = reduction.system.to_second_order()
    assert all(np.array_equal(X, X.T) for X in (M, D, K))
    assert np.count_nonzero(la.eigvalsh(K, M) == 0) == 6
    assert la.eigvalsh(D)[0] > 0
    assert errors(s, reduction, lowest=300)[1].max() <= 2 * reduction.measured_error
    reduction.system.save(tmp_path / "rom.mat")
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "rom.mat")["K"], K)
    np.testing.assert_array_equal(full(lr.load_system(tmp_path / "rom.mat").to_second_order().damping), D)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["second order", "kept", "first order"])
def test_an_undamped_structure_reduces_in_a_band_and_only_there(form):
    s = structure(30, ratio=0)
    poles, omega = np.sqrt(la.eigvalsh(*map(full, s.to_second_order()[2::-2]))), np.linspace(1, 4000, 150)
    omega = omega[np.abs(omega[:, None] / poles - 1).min(axis=1) > 0.02]
    if form == "first order":
        s = lr.System(2 * s.A, 2 * s.B, s.C, E=2 * s.E)
    with pytest.raises(lr.UnstableError):
        lr.balanced_truncation(s)
    reduction = lr.balanced_truncation(s, band=(0, 4000), preserve="second_order" if form == "kept" else None)
    gains, gaps = sweep(s, reduction.system, omega)
    assert gaps.max() <= 1e-4 * gains.max()
    assert reduction.order <= 5 * np.count_nonzero(poles < 4000)


@pytest.mark.slow
def test_without_low_rank_on_the_whole_axis_the_error_comes_early_and_asks_for_a_band():
    s, rounds = lr.gallery.mass_spring_damper(60, 2, damping=1e-5), []
    with pytest.raises(lr.ConvergenceError, match=r"no low-rank.*band="):
        lr.balanced_truncation(s, callback=rounds.append)
    assert rounds[-1].columns < 500
    assert lr.balanced_truncation(s, band=(0, 0.25)).order < 30


@pytest.mark.parametrize(
    ("system", "keywords", "words"),
    [
        (lambda: lr.gallery.heat(5), {"preserve": "second_order"}, "System.second_order"),
        (structure, {"preserve": "second_order", "order": 5}, "two states"),
        (structure, {"preserve": "symmetry"}, "preserve must be"),
        (structure, {"band": (3, 1)}, "band must be"),
        (structure, {"band": 5}, "band must be"),
        (structure, {"match_dc": "yes"}, "True or False"),
        (lambda: lr.gallery.sampled_heat(5), {"band": (1e4, 1e5)}, "Nyquist"),
        (lambda: structure(clamped=False), {"keep_unstable": True, "order": 3}, "kept exactly"),
    ],
)
def test_what_cannot_be_had_is_refused_with_the_reason(system, keywords, words):
    with pytest.raises(lr.InputError, match=words):
        lr.balanced_truncation(system(), **keywords)


def test_only_a_second_order_system_has_that_form():
    with pytest.raises(lr.InputError, match="not of second order"):
        lr.gallery.heat(4).to_second_order()


def public_structure(folder, name):
    if name == "bridge":
        ports = ["2035:UZ", "2102:UZ"]
        return lr.load_system(folder / name, inputs=ports, outputs=ports, rayleigh=rayleigh(0.01, 0.5, 10))
    file = scipy.io.loadmat(folder / f"{name}.mat")
    is_shaft, M = name == "shaft", file["M"]
    K = file["K"] if is_shaft else file["Ke"] + 3.504e5 * file["Kv"]
    alpha, beta = rayleigh(0.01, 50, 5e3) if is_shaft else rayleigh(0.02, 100, 1e4)
    B = np.arange(M.shape[0]) == (19 if is_shaft else 3358)
    return lr.System.second_order(M, alpha * M + beta * K + (file["C"] if is_shaft else 0), K, B, Cp=B)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values", "order"),
    [
        ("bridge", [2.62006e-8, 2.45377e-8, 1.41331e-8, 1.40734e-8], 76),
        ("sandwich_beam", [0.19072, 0.18473, 0.028568, 0.028314], 20),
        ("shaft", [], 34),
    ],
)
def test_real_structures_reduce_with_defaults(data, name, values, order):
    with warnings.catch_warnings(action="ignore"):
        s = public_structure(data / "models/structures", name)
    reduction = lr.balanced_truncation(s)
    np.testing.assert_allclose(reduction.hsv[: len(values)], values, rtol=3e-5)
    assert reduction.order == order
    assert errors(s, reduction, 8, most=46)[1].max() <= reduction.error_bound


@pytest.mark.slow
def test_the_free_rotor_keeps_its_rigid_modes(data):
    with warnings.catch_warnings(action="ignore"):
        s = lr.load_system(
            data / "models/structures/rotor_ansys", random_inputs=1, rayleigh=rayleigh(0.02, 600, 6e3)
        )
    reduction = lr.balanced_truncation(s, keep_unstable=True)
    assert np.count_nonzero(np.abs(np.linalg.eigvals(reduction.system.A)) < 1e-9) == 6
    assert errors(s, reduction, lowest=10)[1].max() <= reduction.error_bound
