"""`parametric_reduction` against sparse LU, at parameters and frequencies of the tests' own choice."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigvals
from scipy.sparse.linalg import splu

import lowrank_riccati as lr
from lowrank_riccati import ParametricSystem, gallery
from lowrank_riccati.reduction.parametric import greedy
from lowrank_riccati.systems.box import Box


def dense(M):
    return M.toarray() if sp.issparse(M) else M


def response(system, frequencies):
    points = 1j * frequencies if system.dt is None else np.exp(1j * frequencies * system.dt)
    E = sp.eye_array(system.n) if system.E is None else system.E
    if system.n < 200:
        states = np.linalg.solve(points[:, None, None] * dense(E) - dense(system.A), system.B)
    else:
        states = [splu(sp.csc_array(s * E - system.A)).solve(system.B.astype(complex)) for s in points]
    return system.C @ states + system.D


def new_parameters(system, count):
    """All corners, and points that are uniform in the logarithm where that exists."""
    low, high = np.array(list(system.parameters.values())).T
    shares = np.random.default_rng(7).random((count, len(low)))
    inside = low * (high / low) ** shares if (low > 0).all() else low + shares * (high - low)
    points = [*product(*system.parameters.values()), *inside]
    return [dict(zip(system.parameters, map(float, point), strict=True)) for point in points]


def stable_poles(system):
    poles = eigvals(system.A, system.E)
    poles = poles[np.isfinite(poles)]
    poles = poles if system.dt is None else np.log(poles) / system.dt
    assert poles.real.max() < 0
    return poles


def largest_error(system, reduction, count=4, frequencies=None):
    """The error over the peak gain, after asserting that the reduced model is stable at each point."""
    errors = []
    for k, values in enumerate(new_parameters(system, count)):
        reduced = reduction.system.at(**values)
        poles = stable_poles(reduced)
        sweep = np.geomspace(np.abs(poles).min() / 3, 1e3 * np.abs(poles).max(), 14)
        omega = np.r_[0, sweep, poles.imag[np.abs(poles.imag) > -3 * poles.real]]
        omega = (
            np.clip(omega, *(reduction.band or (-np.inf, np.inf))) if frequencies is None else frequencies(k)
        )
        full = response(system.at(**values), omega)
        gains = (np.linalg.norm(G, 2, axis=(1, 2)).max() for G in (full - response(reduced, omega), full))
        errors.append(np.divide(*gains))
    return max(errors)


def cooled(inputs=1, outputs=1, size=10, **more):
    plate = gallery.heat(size, 2, inputs, outputs)
    left = sp.diags_array(np.arange(plate.n) < plate.n // 2, dtype=float)
    A = [plate.A, -left, left - sp.eye_array(plate.n)]
    return ParametricSystem(A, plate.B, plate.C, parameters={"left": (1, 300), "right": (0, 100)}, **more)


def flow(size=12):
    still, moving = (gallery.convection_diffusion(size, velocity=v) for v in [(0, 0), (1, 0.2)])
    return ParametricSystem(
        [still.A, moving.A - still.A], still.B, still.C, parameters={"speed": (0, 10 * size)}
    )


def chain(n=40, damping=0.5, **outputs):
    """Two halves with a stiffness each, held at one end and pushed at the other."""
    stretch = sp.eye_array(n) - sp.eye_array(n, k=-1)
    halves = [stretch.T @ sp.diags_array((np.arange(n) // (n // 2) == k) * 1.0) @ stretch for k in (0, 1)]
    M = sp.eye_array(n)
    drag = [2e-4 * M, *(damping * K for K in halves)] if damping else None
    outputs = outputs or {"Cp": np.eye(n)[[n // 3, -1]]}
    box = {"k1": (0.5, 2), "k2": (0.5, 2)}
    return ParametricSystem.second_order(M, drag, [None, *halves], np.eye(n)[-1], parameters=box, **outputs)


def every_matrix_varies():
    plate = gallery.heat(8, 2, 3, 2)
    I = sp.eye_array(plate.n)
    return ParametricSystem(
        [plate.A, -I, None],
        [plate.B, None, plate.B[::-1]],
        [plate.C, 0.01 * plate.C[:, ::-1], None],
        [None, np.full((2, 3), 1e-5), None],
        [I, None, I / 2],
        parameters={"a": (0, 100), "b": (-1, 1)},
    )


def scaled(system, low=0.5, high=2):
    return ParametricSystem(
        [None, system.A], system.B, system.C, system.D, system.E, system.dt, {"a": (low, high)}
    )


def fed_through():
    plate = gallery.descriptor_heat(8)
    B, C = np.random.default_rng(0).random((2, plate.n))
    return ParametricSystem([plate.A, -plate.E], B, C, E=plate.E, parameters={"a": (0, 100)})


def rotating():
    plate = gallery.heat(8, 2, 2, 1)
    return ParametricSystem(
        [plate.A, (3j - 1) * sp.eye_array(64)], plate.B, plate.C, parameters={"a": (0, 100)}
    )


def in_wild_units():
    model = flow(8)
    L, R = (sp.diags_array(10 ** np.random.default_rng(k).uniform(-6, 6, model.n)) for k in (0, 1))
    A = [L @ term @ R for term in model.A]
    return ParametricSystem(A, L @ model.B[0], model.C[0] @ R, E=L @ R, parameters=model.parameters)


def with_boundary_rows():
    """The first rows only say x = 0, and their columns were left in place."""
    model = cooled()
    keep = sp.diags_array(np.arange(model.n) >= 10, dtype=float)
    A = [keep @ model.A[0] + keep - sp.eye_array(model.n), *(keep @ term for term in model.A[1:])]
    return ParametricSystem(A, keep @ model.B[0], model.C, parameters=model.parameters)


MODELS = {
    "films": cooled,
    "fewer outputs": lambda: cooled(3, 1),
    "every matrix": every_matrix_varies,
    "flow": flow,
    "structure": lambda: chain(20),
    "velocities": lambda: chain(20, Cv=np.eye(20)[-1]),
    "feedthrough": fed_through,
    "index 2": lambda: scaled(gallery.stokes(5)),
    "discrete": lambda: scaled(gallery.sampled_heat(8), 0.8, 1),
    "complex": rotating,
    "wild units": in_wild_units,
    "boundary rows": with_boundary_rows,
}


SLOW = ("flow", "velocities", "complex", "wild units", "every matrix", "boundary rows", "index 2")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in MODELS]
)
def test_the_reduced_model_meets_tol_and_is_stable(name):
    system = MODELS[name]()
    reduction = lr.parametric_reduction(system, tol=1e-3, workers=1)
    assert reduction.system.parameters == system.parameters
    assert reduction.V.shape == reduction.W.shape == (system.n, reduction.order)
    assert reduction.order < system.n
    assert largest_error(system, reduction) <= 1e-3
    assert reduction.measured_error <= 1e-3


def test_the_measured_error_is_that_at_the_place_named():
    system = cooled(2, 3)
    reduction = lr.parametric_reduction(system, order=12)
    full, reduced = (each.at(**reduction.worst_parameters) for each in (system, reduction.system))
    omega = np.array([reduction.worst_frequency, 0])
    there, peak = response(full, omega)
    error = np.linalg.norm(there - response(reduced, omega)[0], 2) / np.linalg.norm(peak, 2)
    assert reduction.order == 12
    assert reduction.measured_error == pytest.approx(error, rel=1e-3)
    assert largest_error(system, reduction, 12) <= 1.1 * error
    assert reduction.channel_errors.shape == (3, 2)
    assert reduction.channel_errors.max() > error / 3


@pytest.mark.parametrize("tol", [1e-1, pytest.param(1e-9, marks=pytest.mark.slow)])
def test_errors_on_the_axis_meet_any_tol_though_those_at_real_points_are_far_smaller(tol):
    system = cooled(3, 2, size=13)
    assert largest_error(system, lr.parametric_reduction(system, tol=tol, workers=1), 2) <= tol


def test_a_dissipative_model_is_a_galerkin_projection_and_keeps_its_names():
    system = cooled(input_names=["power"], output_names=["sensor"])
    reduction = lr.parametric_reduction(system, tol=1e-3)
    small, V = reduction.system, reduction.V
    assert reduction.is_dissipative
    assert (small.input_names, small.output_names, small.E) == (("power",), ("sensor",), [None] * 3)
    assert np.allclose(V.T @ V, np.eye(reduction.order))
    for term, projected in zip(system.A, small.A, strict=True):
        assert np.allclose(V.T @ (term @ V), projected)
        assert np.linalg.eigvalsh(projected).max() < 1e-10


@pytest.mark.slow
def test_a_structure_stays_one_and_a_band_makes_it_smaller():
    system = chain(damping=0.05)
    reduction = lr.parametric_reduction(system, tol=1e-3, band=(0, 0.2))
    M, damping, K, *_ = reduction.system.at(k1=0.5, k2=2).to_second_order()
    assert all(np.linalg.eigvalsh(matrix).min() > 0 for matrix in (M, damping, K))
    assert reduction.is_dissipative
    assert reduction.order <= 24
    assert largest_error(system, reduction) <= 1e-3


def test_a_model_that_is_not_dissipative_is_not_called_so():
    system = ParametricSystem(
        [[[-1, 0], [0, -1]], [[0, 10], [0, 0]]], [0, 1], [1, 0], parameters={"a": (0.1, 1)}
    )
    reduction = lr.parametric_reduction(system)
    assert largest_error(system, reduction) < 1e-4
    small = reduction.system.at(a=1)
    assert reduction.is_dissipative == (np.linalg.eigvalsh(small.A + small.A.T).max() <= 0)


def test_a_sharp_resonance_that_the_input_hardly_stirs_is_kept():
    plate = gallery.heat(10)
    resonator = [[-1e-6, 700], [-700, -1e-6]]
    A = [sp.block_diag([plate.A, resonator]), sp.block_diag([-sp.eye_array(100), np.zeros((2, 2))])]
    system = ParametricSystem(
        A, np.r_[plate.B[:, 0], 0, 1e-7], np.r_[plate.C[0], 0, 1], parameters={"h": (1, 10)}
    )
    reduction = lr.parametric_reduction(system, tol=1e-2)
    assert largest_error(system, reduction, frequencies=lambda _: np.array([0, 700.0])) <= 1e-2


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_random_dissipative_models(seed, count):
    rng = np.random.default_rng(seed)

    def term(rank):
        factor, skew = rng.normal(size=(12, rank)), rng.normal(size=(12, 12)) * rng.integers(2)
        return -factor @ factor.T + skew - skew.T

    A = [term(20), *(term(2) for _ in range(count))]
    box = {f"p{k}": (0.1, 10) for k in range(count)}
    system = ParametricSystem(A, rng.normal(size=(12, 2)), rng.normal(size=12), parameters=box)
    reduction = lr.parametric_reduction(system, tol=0.03, workers=1)
    assert reduction.is_dissipative
    assert largest_error(system, reduction) <= 0.03


@given(st.sampled_from([(1e-3, 1e4), (0, 5), (-7, 0), (-1e3, -1), (-1, 3), (1, 1 + 1e-12)]), st.floats(0, 1))
def test_the_box_maps_the_unit_interval_onto_each_range(ends, place):
    first, inner, last = Box({"p": ends}).values(np.array([[0], [place], [1]])).ravel()
    assert (first, last) == ends
    assert ends[0] - 1e-15 <= inner <= ends[1] + 1e-15


def test_an_unstable_corner_is_named():
    model = cooled()
    heated = ParametricSystem(
        [model.A[0], model.A[1], -model.A[2]], model.B, model.C, parameters=model.parameters
    )
    with pytest.raises(
        lr.UnstableError, match="At left = 1, right = 100 the model has a pole near"
    ) as caught:
        lr.parametric_reduction(heated)
    assert np.abs(eigvals(heated.at(left=1, right=100).A.toarray()) - caught.value.eigenvalue).min() < 1e-4
    with pytest.raises(lr.UnstableError, match="At a = 0 "):
        lr.parametric_reduction(scaled(gallery.heat(5), 0, 1))
    with pytest.raises(lr.UnstableError, match="add damping"):
        lr.parametric_reduction(chain(damping=0), band=(0, 0.2))


def test_instability_between_stable_corners_is_not_passed_off():
    # The poles are −1 ± 3 √(p (1 − p)).
    system = ParametricSystem(
        [[[-1, 0], [3, -1]], [[0, 3], [-3, 0]]], [1, 1], [1, 0], parameters={"p": (0, 1)}
    )
    with pytest.raises(lr.UnstableError, match="At p = "):
        lr.parametric_reduction(system)


@pytest.mark.slow
def test_what_falls_short_says_so(monkeypatch):
    with pytest.warns(lr.AccuracyWarning, match="The order is 1, not 3"):
        lr.parametric_reduction(scaled(lr.System([[-1.0]], [1], [1])), order=3)
    with pytest.warns(lr.AccuracyWarning, match="more than tol"):
        lr.parametric_reduction(cooled(size=5), tol=1e-18)
    monkeypatch.setattr(greedy, "LARGEST", 20)
    with pytest.raises(lr.ConvergenceError, match="Narrow the ranges"):
        lr.parametric_reduction(cooled(), tol=1e-8)


def test_bad_requests_are_named():
    improper = lr.System(np.diag([1.0, 1, -1]), [0, -3, 1], [1, 0, 1], E=[[0, 1, 0], [0, 0, 0], [0, 0, 1]])
    for arguments, message in [
        ((gallery.heat(3),), "must be a ParametricSystem"),
        ((cooled(), 4, 1e-3), "order or tol, not both"),
        ((cooled(), 0), "order must be positive"),
        ((chain(), 5), "positive and even"),
        ((scaled(improper),), "improper"),
        ((scaled(lr.System([[-1.0]], [0], [1])),), "B is zero"),
    ]:
        with pytest.raises(lr.InputError, match=message):
            lr.parametric_reduction(*arguments)
    with pytest.raises(lr.InputError, match="ParametricSystem"):
        lr.balanced_truncation(cooled())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "ranges", "terms", "most"),
    [
        ("T2DAL_BCI.mat", [(1, 1e4)] * 3, "A = A{4} - p1*A{1} - p2*A{2} - p3*A{3}", 35),
        ("thermal_block.mat", [(1e-2, 1e2)] * 4, None, 67),
    ],
)
def test_public_thermal_models(data, file, ranges, terms, most):
    box = {f"p{k}": ends for k, ends in enumerate(ranges, 1)}
    system = lr.io.load_parametric_system(data / "field" / file, box, terms)
    reduction = lr.parametric_reduction(system, tol=1e-3)
    assert reduction.order <= most
    assert reduction.is_dissipative
    assert largest_error(system, reduction, 40, lambda k: np.array([0, 10 ** (k % 9 / 2 - 1)])) <= 1e-3


@pytest.mark.slow
def test_multigrid_serves_the_package():
    system = gallery.parametric_chip_package(4)
    reduction = lr.parametric_reduction(system, tol=1e-3, backend="amg")
    assert reduction.stats.backend == "amg"
    assert reduction.stats.factorizations <= 100
    assert largest_error(system, reduction, 8, lambda k: np.array([0, 10.0 ** (k % 5 - 2)])) <= 1e-3
