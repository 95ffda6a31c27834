"""Conversions to and from python-control and scipy.signal, judged by those libraries' own responses."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import signal
from support import require

import lowrank_riccati as lr
from lowrank_riccati import interop


@pytest.mark.parametrize("dt", [None, 0.1])
def test_control_sees_the_same_transfer_function(dt):
    require("control")
    model = lr.gallery.fem_heat(6, inputs=2, outputs=3)
    system = lr.System(model.A, 1e3 * model.B, model.C, np.ones((3, 2)), model.E, dt)
    converted = interop.to_control(system)
    back = interop.from_control(converted)
    assert converted(2j) == pytest.approx(system.transfer_function(2j), rel=1e-10)
    assert back.transfer_function(2j) == pytest.approx(converted(2j), rel=1e-10)
    assert (converted.dt, back.dt) == (dt or 0, dt)


def test_controls_transfer_functions_convert():
    control = require("control")
    system = interop.from_control(control.tf([1, 2], [1, 3, 5], True))
    assert system.dt == 1
    assert system.transfer_function(2).item() == pytest.approx(4 / 15)
    improper = interop.from_control(control.tf([1, 0, 0], [1, 1]))
    assert improper.transfer_function(2).item() == pytest.approx(4 / 3)
    with pytest.raises(lr.InputError, match="imaginary"):
        interop.to_control(lr.System([[-1 + 1j]], [1], [1]))
    with pytest.raises(lr.InputError, match="StateSpace"):
        interop.from_control(system)


def test_scipy_simulates_the_same_step_response():
    system = lr.System([[-2.0]], [3], [1], D=[1], E=[[4.0]])
    times, outputs = signal.step(interop.to_scipy(system))
    assert outputs == pytest.approx(1 + 1.5 * (1 - np.exp(-times / 2)))
    sampled = interop.to_scipy(lr.System([[1.0]], [2], [1], E=[[2.0]], dt=0.1))
    times, (outputs,) = signal.dstep(sampled, n=4)
    assert (times[1], list(outputs.ravel())) == (pytest.approx(0.1), [0, 1, 1.5, 1.75])


@pytest.mark.parametrize(
    ("model", "dt"),
    [
        (signal.lti([3, 6], [1, 4, 3]), None),
        (signal.lti([-2], [-1, -3], 3), None),
        (signal.dlti([3, 6], [1, 4, 3]), 1),
        (signal.dlti([3, 6], [1, 4, 3], dt=0.5).to_ss(), 0.5),
    ],
)
def test_each_of_scipys_representations_converts(model, dt):
    system = interop.from_scipy(model)
    assert (system.transfer_function(2).item(), system.dt) == (pytest.approx(12 / 15), dt)


def test_a_large_sparse_model_is_not_made_dense():
    with pytest.raises(lr.InputError, match="Reduce it first"):
        interop.to_scipy(lr.gallery.heat(50))
    with pytest.raises(lr.InputError, match="max_order = 24"):
        interop.to_scipy(lr.gallery.heat(5), max_order=24)
    assert interop.to_scipy(lr.gallery.heat(5), max_order=25).A.shape == (25, 25)


@pytest.mark.parametrize("E", [np.diag([1.0, 0.0]), np.ones((2, 2)), [[0.1, 0.3], [0.7, 2.1]]])
def test_a_singular_E_is_refused(E):
    with pytest.raises(lr.InputError, match="E is singular"):
        interop.to_scipy(lr.System(-np.eye(2), [1, 1], [1, 1], E=E))


def test_a_badly_scaled_E_is_not_singular():
    system = lr.System(-sp.eye_array(2), [1, 1], [1, 1], E=sp.diags_array([1, 1e-20]))
    assert np.diag(interop.to_scipy(system).A) == pytest.approx([-1, -1e20])


@pytest.mark.parametrize(
    ("convert", "module"), [(interop.to_control, "control"), (interop.from_pymor, "pymor.models.iosys")]
)
def test_a_missing_library_is_named_with_its_cure(monkeypatch, convert, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f'pip install "{module.split(".")[0]}'):
        convert(lr.System([[-1.0]], [1], [1]))


@pytest.mark.slow
def test_no_optional_library_is_imported_before_it_is_needed():
    script = (
        "import sys, lowrank_riccati.interop, lowrank_riccati.cli, lowrank_riccati.plot; print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split()
    assert "lowrank_riccati.interop" in loaded
    assert not {"pymor", "control", "matplotlib", "scipy.signal", "mpi4py"} & set(loaded)


def test_the_names_of_ports_convert_both_ways():
    control = require("control")
    system = lr.System([[-1.0]], [[1, 2]], [1], input_names=["7:UZ", "Vin"], output_names=["V(a,b)"])
    model = lr.interop.to_control(system)
    assert model["V(a,b)", "Vin"].dcgain() == pytest.approx(2)
    back = lr.interop.from_control(model)
    assert (back.input_names, back.output_names) == (system.input_names, system.output_names)
    named = lr.interop.from_control(control.tf([1], [1, 1], inputs="force"))
    assert (named.input_names, named.output_names) == (("force",), None)


def test_names_that_python_control_forbids_are_changed_and_announced():
    require("control")
    system = lr.System([[-1.0]], [[1, 2, 3]], [1], input_names=["X1.V", "a", "a"])
    with pytest.warns(UserWarning, match="becomes 'X1_V'"):
        assert lr.interop.to_control(system).input_labels == ["X1_V", "a", "a_3"]
