"""Small hard models and public ones, with their known values."""

import json

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from disguises import sweep

import lowrank_riccati as lr
from lowrank_riccati.cli import main


@pytest.fixture
def case(data):
    return lambda name: lr.load_system(data / f"cases/{name}.mat")


@pytest.mark.parametrize(
    ("name", "band", "frequency", "gain"),
    [("crystal_band", (0, 3e8), 1e8, 1709.75), ("crystal_axis", None, 4e8, 82.48)],
)
def test_a_crystal_on_a_line(case, name, band, frequency, gain):
    reduced = lr.balanced_truncation(case(name), band=band, tol=1e-3).system
    assert abs(reduced.transfer_function(1j * frequency)[1, 0]) == pytest.approx(gain, rel=1e-3)


def test_an_oscillator_above_the_band(case):
    with pytest.raises(lr.UnstableError) as caught:
        lr.balanced_truncation(case("parasitic_oscillator"), band=(0, 5e8))
    assert caught.value.eigenvalue == pytest.approx(3.8309e6 + 9.9516e9j, abs=5e4)


def test_the_command_prints_the_route_the_kept_poles_and_the_worst_channel(data):
    def reduce(name, flags=""):
        return CliRunner().invoke(main, ["reduce", str(data / f"cases/{name}.mat"), *flags.split()]).stdout

    printed = reduce("squealing_pad", "--band 0 620 --keep-unstable")
    assert "385.7+1.867e+05j" in printed
    assert "structure: the model is a structure" in printed
    assert "of its own peak gain, from input 2 to output 2" in reduce("wall_units")
    assert np.max(json.loads(reduce("wall_units", "--normalize-ports --json"))["channel_errors"]) < 1e-3


def test_a_wall_with_ports_in_mixed_units(case):
    reduced = lr.balanced_truncation(case("wall_units"), normalize_ports=True).system
    assert reduced.transfer_function(0)[1, 1] == pytest.approx(5.1e-5, rel=1e-3)


@pytest.mark.slow
def test_a_rotor_with_cross_coupled_bearings(case):
    assert lr.hinf_norm(case("cross_coupled_rotor")) == pytest.approx(1.1797e-4, rel=5e-5)


@pytest.mark.slow
def test_a_cavity_of_edge_elements(case):
    reduced = lr.balanced_truncation(case("cavity"), band=(4, 9), keep_unstable=True).system
    assert reduced.transfer_function(6j)[0, 0] == pytest.approx(-0.089027 - 0.000218j, abs=1e-5)


@pytest.mark.slow
def test_a_power_system_of_index_one(data):
    file = scipy.io.loadmat(data / "field/bips07_3078.mat")
    system = lr.System(file["A"] - 0.08 * file["E"], file["b"], file["c"], E=file["E"])
    reduction = lr.balanced_truncation(system, order=60)
    np.testing.assert_allclose(reduction.hsv[:3], [108.285195, 102.427972, 21.272007], atol=1e-5)
    assert sweep(system, reduction.system, np.geomspace(0.1, 30, 6))[1].max() <= reduction.error_bound
