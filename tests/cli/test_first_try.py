"""The command `modes`, and the way from a bare `reduce` to a model by the messages alone."""

import logging
import re

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import require

import lowrank_riccati as lr

N = 400
#: Of a chain of N unit masses on springs of 1e8, held at both ends.
FREQUENCIES = 2e4 * np.sin(np.arange(1, N + 1) * np.pi / (2 * N + 2))


@pytest.fixture
def chains():
    """held.mat and free.mat, with neither damping nor ports."""
    K = 1e8 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N)).tolil()
    scipy.io.savemat("held.mat", {"K": K.tocsc(), "M": sp.eye_array(N).tocsc()})
    K[0, 0] = K[-1, -1] = 1e8
    scipy.io.savemat("free.mat", {"K": K.tocsc(), "M": sp.eye_array(N).tocsc()})


def test_modes_need_no_ports_and_no_damping(chains, facts, run):
    found = facts("modes held.mat --band 20Hz 0.1kHz -o modes.csv")
    inside = FREQUENCIES[(FREQUENCIES > 40 * np.pi) & (FREQUENCIES < 200 * np.pi)]
    assert_allclose(found["frequencies"], inside, rtol=1e-8)
    assert (found["proved"], found["peaks"]) == (True, None)
    table = np.loadtxt("modes.csv", delimiter=",", skiprows=1)
    assert_allclose(table, np.c_[inside / (2 * np.pi), inside, 0 * inside], rtol=1e-8)
    rows = run("modes free.mat --count 2").stdout.splitlines()[-2:]
    lowest = 2e4 * np.sin(np.pi / (2 * N))
    expected = [[1, 0, 0, 0], [2, lowest / (2 * np.pi), lowest, 0]]
    assert_allclose(np.loadtxt(rows), expected, rtol=1e-5)
    assert facts("modes held.mat --band 1 2")["frequencies"] == []


def test_a_damping_ratio_takes_hertz_and_sets_the_peaks(chains, facts):
    first, third = (f"{FREQUENCIES[k] / (2 * np.pi):.12g}" for k in (0, 2))
    found = facts(f"modes held.mat --count 3 --input row:100 --damping-ratio 0.02 {first}Hz {third}Hz")
    assert_allclose(found["damping_ratios"][::2], 0.02)
    shape = np.sqrt(2 / (N + 1)) * np.sin(100 * np.pi / (N + 1))
    assert found["peaks"][0] == pytest.approx(shape**2 / (2 * 0.02 * FREQUENCIES[0] ** 2))


@pytest.mark.parametrize("name", ["heat", "rlc_ladder", "reaction_diffusion"])
def test_the_modes_of_first_order_models(facts, name):
    (system := getattr(lr.gallery, name)(8)).save("model.mat")
    poles = scipy.linalg.eigvals(system.A.toarray(), None if system.E is None else system.E.toarray())
    expected = np.sort(abs(poles[np.isfinite(poles) & (poles.imag >= 0)]))[:4]
    assert_allclose(facts("modes model.mat --count 4")["frequencies"], expected, rtol=1e-7)


def follow(facts, line, choice):
    """Add the flags that each message offers, until the command succeeds. Return the tries and the facts."""
    for tries in range(1, 4):
        found = facts(f"{line} -o rom.npz", None)
        if "error" not in found:
            return tries, found
        offers = re.findall(r"(?:pass|Add|, or) (--\S+ [^ ]*\d.*?)(?: to |\.$)", found["message"])
        assert offers, found["message"]
        line += f" {offers[choice]}"
    pytest.fail(f"{line}: {found['message']}")


def check_followed(facts, model, choice, most):
    tries, found = follow(facts, f"reduce {model}", choice)
    assert tries <= most
    assert 0 < lr.load_system("rom.npz").n == found["order"] < found["n"] / 3


@pytest.mark.parametrize("choice", [0, pytest.param(-1, marks=pytest.mark.slow)], ids=["band", "damping"])
@pytest.mark.parametrize("name", ["held", "free"])
def test_the_messages_lead_to_a_reduced_chain(chains, facts, name, choice):
    check_followed(facts, f"{name}.mat", choice, 3)


@pytest.mark.slow
@pytest.mark.parametrize("choice", [0, -1], ids=["band", "damping"])
@pytest.mark.parametrize(
    ("name", "most"),
    [("models/structures/bridge", 2), ("field/wing.pch", 3), ("models/structures/rotor_ansys", 3)],
)
def test_the_messages_lead_to_a_reduced_public_model(data, facts, name, most, choice):
    if name.endswith("pch"):
        require("pyyeti")
    check_followed(facts, data / name, choice, most)


@pytest.mark.slow
def test_hsv_is_offered_damping_but_no_band(chains, facts):
    message = facts("hsv held.mat --input row:1", 4)["message"]
    flags = re.search(r"Add (--damping-ratio 0.01 \S+ \S+) to assume", message)[1]
    assert facts(f"hsv held.mat --input row:1 {flags}")["hsv"][0] > 0


def test_a_circuit_of_resistors_reduces_to_its_static_gain(folder, facts):
    (folder / "r.cir").write_text("divider\nV1 in 0 1\nR1 in out 3k\nR2 out 0 1k\n.print ac v(out)\n")
    assert facts("reduce r.cir -o rom.npz")["order"] == 0
    assert_allclose(lr.load_system("rom.npz").D, [[0.25]])


def test_thousands_of_ports_are_refused_until_some_are_named(folder, facts):
    cards = "".join(f"I{k} 0 n{k} 1\nR{k} n{k} n{k + 1} 1\nC{k} n{k} 0 1\n" for k in range(1200))
    (folder / "grid.cir").write_text(f"grid\n{cards}R n1200 0 1\n")
    (folder / "ports.txt").write_text("V(n0)\nV(n7)\n")
    assert "Choose some with --input" in facts("reduce grid.cir", 2)["message"]
    found = facts("reduce grid.cir --input I1..3 --output @ports.txt --order 4")
    assert (found["m"], found["p"]) == (3, 2)
    assert "overwrite" in facts("hsv grid.cir --input I1 --output @ports.txt -o ports.txt", 2)["message"]


def test_the_command_says_when_it_compiles(chains, run, monkeypatch):
    def compiling(*arguments, **keywords):
        logging.getLogger("lowrank_riccati.kernels").info("Compiling kernels.")
        raise lr.InputError("That is all.")

    monkeypatch.setattr("lowrank_riccati.cli.files.read_system", compiling)
    assert run("modes held.mat", 2).stderr.startswith("Compiling kernels.\n")
    assert not logging.getLogger("lowrank_riccati.kernels").handlers
