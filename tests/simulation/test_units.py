"""FMPy validates each functional mock-up unit, and reproduces `simulate` through both interfaces."""

import shutil
import struct
import subprocess
import zipfile
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from support import require, unavailable

import lowrank_riccati as lr
from lowrank_riccati.systems.fmu import compilers

fmpy = require("fmpy")
validate_fmu = require("fmpy.validation").validate_fmu
INTERFACES = ("ModelExchange", "CoSimulation")


@pytest.fixture
def without_zig(monkeypatch):
    monkeypatch.setattr(compilers, "find_spec", lambda name: None)


@pytest.fixture
def saved(tmp_path, without_zig, monkeypatch):
    """Save with the system's compiler, which must find no fault, and validate."""
    if not shutil.which("cc"):
        unavailable("there is no C compiler")
    monkeypatch.setenv("CC", "cc -Wall -Werror")
    monkeypatch.setattr(compilers, "_FLAGS", [*compilers._FLAGS, "-O0"])

    def saved(system, name="rom.fmu"):
        system.save(tmp_path / name)
        assert validate_fmu(tmp_path / name) == []
        return tmp_path / name

    return saved


def names(path, causality):
    return [
        each.name for each in fmpy.read_model_description(path).modelVariables if each.causality == causality
    ]


def by_fmpy(path, interface, times, u, **start):
    corners = np.r_[times[0], np.repeat(u.jumps, 2), times[-1]]
    table = np.rec.fromarrays(
        [corners, *np.repeat(u.levels, 2, axis=0).T], names=["time", *names(path, "input")]
    )
    result = fmpy.simulate_fmu(
        path,
        fmi_type=interface,
        start_time=times[0],
        stop_time=times[-1],
        output_interval=times[1] - times[0],
        input=table,
        start_values=start,
        relative_tolerance=1e-9,
    )
    # An event leaves two rows at its time, of which the later counts.
    rows = np.searchsorted(result["time"], times + 1e-6 * (times[1] - times[0])) - 1
    return np.column_stack([result[name][rows] for name in names(path, "output")])


def error(outputs, reference):
    return (np.abs(outputs - reference).max(axis=0) / np.abs(reference).max(axis=0)).max()


class Stairs:
    """Inputs that jump between the times. FMPy holds inputs during a step, but stops at their jumps."""

    def __init__(self, times, m):
        self.jumps = times[-1] - (times[-1] - times[0]) * np.array([0.77, 0.41])
        self.levels = np.random.default_rng(0).normal(size=(3, m))

    def __call__(self, time):
        return self.levels[np.searchsorted(self.jumps, time)]


@contextmanager
def slave(path):
    description = fmpy.read_model_description(path)
    folder = fmpy.extract(path, path.parent / "unpacked")
    unit = fmpy.instantiate_fmu(folder, description, "CoSimulation")
    unit.setupExperiment()
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    yield unit, {each.name: each.valueReference for each in description.modelVariables}
    unit.terminate()
    unit.freeInstance()


SYSTEMS = {
    "stiff": (lambda: lr.balanced_truncation(lr.gallery.chip_package(2), tol=1e-3).system, 20.0),
    "structure": (lambda: lr.gallery.mass_spring_damper(6, 1, 2), 20.0),
    "circuit": (lambda: lr.gallery.rlc_ladder(4), 1e-9),
    "index 2": (lambda: lr.gallery.stokes(4), 0.1),
    "feedthrough": (lambda: lr.System(-np.eye(2), [1, 1], [1, 1], 3, np.diag([1.0, 0])), 2.0),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "stiff")) for name in SYSTEMS]
)
def test_a_unit_reproduces_simulate(saved, name):
    build, end = SYSTEMS[name]
    system = build()
    path = saved(system)
    times = np.linspace(0, end, 21)
    u = Stairs(times, system.m)
    reference = lr.simulate(system, times, u)
    assert error(by_fmpy(path, "CoSimulation", times, u), reference) < 1e-9
    assert error(by_fmpy(path, "ModelExchange", times, u), reference) < 1e-5


def test_a_unit_in_discrete_time_steps_at_its_samples(saved):
    system = lr.System([[0.5, 0.3], [-0.4, 0.8]], [[1, 0], [1, 2]], [1, -1], [[0.5, 0]], dt=0.1)
    path = saved(system)
    times = 0.3 + 0.1 * np.arange(15)
    u = Stairs(times, 2)
    reference = lr.simulate(system, times, u, [1, 2])
    for interface in INTERFACES:
        assert error(by_fmpy(path, interface, times, u, x1=1, x2=2), reference) < 1e-9
    coarse = lr.simulate(system, times[::2], u)
    assert error(by_fmpy(path, "CoSimulation", times[::2], u), coarse) < 1e-9


def every_matrix_varies():
    rng = np.random.default_rng(0)
    A = [-3 * np.eye(3), rng.normal(size=(3, 3)) / 4, -np.eye(3)]
    B, C, D = (rng.normal(size=(3, *shape)) for shape in [(3, 2), (2, 3), (2, 2)])
    E = [np.eye(3)[::-1] / 4 + np.eye(3), None, np.diag([1.0, 2, 3])]
    return lr.ParametricSystem(A, B, C, D, E, parameters={"a": (-1, 1), "b": (0.1, 10)})


@pytest.mark.parametrize("interface", INTERFACES)
def test_parameters_and_the_initial_state_can_be_set(saved, interface):
    system = every_matrix_varies()
    path = saved(system)
    times = np.linspace(0, 3, 16)
    u = Stairs(times, 2)
    assert names(path, "parameter") == ["a", "b"]
    assert error(by_fmpy(path, interface, times, u), lr.simulate(system.at(a=0, b=1), times, u)) < 1e-6
    changed = lr.simulate(system.at(a=-0.7, b=8), times, u, [0, 5, 0])
    assert error(by_fmpy(path, interface, times, u, a=-0.7, b=8, x2=5), changed) < 1e-6


@pytest.mark.slow
def test_a_reduced_package_runs_under_other_cooling(saved):
    model = lr.parametric_reduction(lr.gallery.parametric_chip_package(3), tol=1e-3).system
    path = saved(model)
    times = np.linspace(0, 60, 31)
    u = Stairs(times, 4)
    for cooling in ({"top": 1e4, "bottom": 1, "sides": 30}, {"top": 5, "bottom": 700, "sides": 1}):
        for interface in INTERFACES:
            assert (
                error(
                    by_fmpy(path, interface, times, u, **cooling), lr.simulate(model.at(**cooling), times, u)
                )
                < 1e-5
            )


def test_inputs_with_slopes_are_followed_exactly(saved):
    system = every_matrix_varies()
    times = np.array([0, 0.1, 0.2, 0.7, 5])
    u = np.random.default_rng(0).normal(size=(5, 2))
    outputs = []
    with slave(saved(system)) as (unit, reference):
        inputs = [reference["u1"], reference["u2"]]
        for k, step in enumerate(np.diff(times)):
            unit.setReal(inputs, u[k])
            unit.setRealInputDerivatives(inputs, [1, 1], (u[k + 1] - u[k]) / step)
            unit.doStep(times[k], step)
            outputs.append(unit.getReal([reference["y1"], reference["y2"]]))
    assert error(np.array(outputs), lr.simulate(system.at(a=0, b=1), times, u)[1:]) < 1e-12


def test_a_parameter_changes_in_mid_run_and_a_state_is_restored(saved):
    system = every_matrix_varies()
    with slave(saved(system)) as (unit, reference):
        states = [reference[name] for name in ("x1", "x2", "x3")]
        outputs = [reference["y1"], reference["y2"]]
        unit.setReal([reference["u1"], reference["u2"]], [1, 1])
        unit.doStep(0, 0.5)
        middle = unit.getReal(states)
        kept = unit.serializeFMUstate(unit.getFMUstate())
        unit.setReal([reference["b"]], [7])
        unit.doStep(0.5, 0.5)
        assert np.allclose(unit.getReal(outputs), lr.simulate(system.at(a=0, b=7), [0.5, 1], 1, middle)[1])
        unit.setFMUstate(unit.deSerializeFMUstate(kept))
        unit.doStep(0.5, 0.25)
        assert np.allclose(unit.getReal(outputs), lr.simulate(system.at(a=0, b=1), [0, 0.75], 1)[1])
        slopes = unit.getDirectionalDerivative(outputs, [states[1], reference["u1"]], [2, 3])
        centre = system.at(a=0, b=1)
        assert np.allclose(slopes, 2 * centre.C[:, 1] + 3 * centre.D[:, 0])
        for bad in ([reference["y1"]], [1]), ([999], [1]), ([reference["u1"]], [np.nan]):
            with pytest.raises(Exception, match="fmi2SetReal failed"):
                unit.setReal(*bad)


def test_names_stay_text_and_never_reach_the_source(saved):
    inputs = ['*/ #error "<&> %s Ω', "x1"]
    system = lr.System([[-1.0]], [[1, 2]], [[1], [2]], input_names=inputs, output_names=["x1", "V(out)"])
    path = saved(system, "3 odd-name;ü.FMU")
    assert names(path, "input") == inputs
    assert names(path, "output") == ["x1_out", "V(out)"]
    plain = saved(lr.System(system.A, system.B, system.C))
    with zipfile.ZipFile(path) as named, zipfile.ZipFile(plain) as nameless:
        for source in ("sources/model.h", "sources/state_space.c"):
            assert named.read(source) == nameless.read(source)
    times = np.arange(3.0)
    u = Stairs(times, 2)
    assert error(by_fmpy(path, "CoSimulation", times, u), lr.simulate(system, times, u)) < 1e-12


def test_without_a_compiler_the_source_is_written_and_that_is_said(tmp_path, without_zig, monkeypatch):
    system = lr.System([[-1.0]], [1], [1])
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.warns(UserWarning, match=r"only source code.*\[fmu\]"):
        system.save(tmp_path / "rom.fmu")
    assert fmpy.supported_platforms(tmp_path / "rom.fmu") == ["c-code"]
    assert validate_fmu(tmp_path / "rom.fmu") == []
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="no binary for .*compiling failed"):
        system.save(tmp_path / "rom.fmu")


def test_the_source_takes_the_prefix_of_a_static_build(saved, tmp_path):
    folder = fmpy.extract(saved(lr.System([[-1.0]], [1], [1])), tmp_path / "unpacked")
    command = ["cc", "-E", "-DFMI2_FUNCTION_PREFIX=rom_", f"{folder}/sources/state_space.c"]
    assert "rom_fmi2DoStep" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.slow
def test_zig_builds_for_three_platforms(tmp_path):
    require("ziglang")
    system = every_matrix_varies()
    system.save(tmp_path / "rom.fmu")
    assert validate_fmu(tmp_path / "rom.fmu") == []
    with zipfile.ZipFile(tmp_path / "rom.fmu") as unit:
        windows, mac = unit.read("binaries/win64/rom.dll"), unit.read("binaries/darwin64/rom.dylib")
    assert windows.startswith(b"MZ")
    assert b"fmi2DoStep\0" in windows
    assert struct.unpack_from(">II", mac) == (0xCAFEBABE, 2)
    for entry in (8, 28):
        processor, _, offset, size, _ = struct.unpack_from(">5I", mac, entry)
        assert struct.unpack_from("<II", mac, offset) == (0xFEEDFACF, processor)
        assert b"_fmi2DoStep\0" in mac[offset : offset + size]
    times = np.linspace(0, 3, 16)
    u = Stairs(times, 2)
    for interface in INTERFACES:
        outputs = by_fmpy(tmp_path / "rom.fmu", interface, times, u, b=3)
        assert error(outputs, lr.simulate(system.at(a=0, b=3), times, u)) < 1e-6


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (lr.System(-sp.eye_array(501), np.ones(501), np.ones(501)), "too large"),
        (lr.System([[-1 + 1j]], [1], [1]), "A is complex"),
        (lr.ParametricSystem([[-1]], [[[1]], [[1j]]], [1], parameters={"h": (0, 1)}), "B is complex"),
        (lr.System(np.eye(2), [0, 1], [1, 0], E=[[0, 1], [0, 0]]), "improper"),
        (
            lr.ParametricSystem([[-1]], [1], [1], E=[None, [[1]]], parameters={"c": (0, 1)}),
            "singular at c = 0",
        ),
        (lr.System([[-1]], [1], [1], input_names=["a\nb"]), "control character"),
    ],
)
def test_what_a_unit_cannot_hold_is_refused_by_name(tmp_path, system, message):
    with pytest.raises(lr.InputError, match=message):
        system.save(tmp_path / "rom.fmu")
    assert not list(tmp_path.iterdir())
