"""ngspice finds the same response in a netlist as we do, and in an exported subcircuit as the model has."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from support import unavailable

import lowrank_riccati as lr
from lowrank_riccati.gallery.circuits import rlc_ladder
from lowrank_riccati.io.spice import read_netlist

if shutil.which("ngspice") is None:
    unavailable("ngspice is not installed")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SAMPLE = Path(__file__).parents[2] / "matrices" / "coupled_lines.cir"


def simulate(folder, cards, analysis, signals):
    """Return the table that ngspice writes: the frequency or time, then the signals."""
    control = f"set wr_singlescale\nset numdgt=16\n{analysis}\nwrdata table.txt {' '.join(signals)}\nquit"
    (folder / "bench.cir").write_text(f"bench\n{cards}\n.control\n{control}\n.endc\n.end\n")
    (folder / "table.txt").unlink(missing_ok=True)
    done = subprocess.run(["ngspice", "-n", "-b", "bench.cir"], cwd=folder, capture_output=True, timeout=60)
    assert (folder / "table.txt").exists(), (done.stdout + done.stderr).decode(errors="replace")
    return np.loadtxt(folder / "table.txt", ndmin=2)


def sweep(folder, cards, signals, low, high):
    """Return points s = iω from `low` to `high` hertz, and the response there."""
    table = simulate(folder, f"{cards}\n.options noopac", f"ac dec 2 {low:g} {high:g}", signals)
    return 2j * np.pi * table[:, 0], table[:, 1::2] + 1j * table[:, 2::2]


def without_commands(path):
    return re.sub(r"(?im)^\.(tran|ac|probe|print|end)\b.*", "", path.read_text())


def assert_close(found, expected, tolerance=1e-9):
    """At each frequency, relative to the largest entry there, or to the rounding of the peak."""
    size = abs(expected).reshape(len(expected), -1).max(axis=1)
    error = abs(found - expected).reshape(len(expected), -1).max(axis=1)
    assert (error <= tolerance * size + 1e-14 * size.max()).all(), (error / size).max()
    assert size.max() > 0


@pytest.mark.parametrize(
    ("name", "outputs"), [("bus8bit8seg", None), ("clock_tree", ["V(pt16)", "I(v_clk_src)"])]
)
def test_public_netlists(tmp_path, data, name, outputs):
    path = data / "models" / "circuits" / f"{name}.sp"
    system = read_netlist(path, outputs=outputs)
    cards = re.sub(rf"(?m)^({system.input_names[0]} \S+ \S+).*", r"\1 dc 0 ac 1", without_commands(path))
    s, response = sweep(tmp_path, cards, system.output_names, 1e7, 1e11)
    assert_close(system.transfer_function(s)[:, :, 0], response)


def test_the_sample_netlist(tmp_path):
    system = read_netlist(SAMPLE)
    assert (system.input_names, system.output_names) == (("Vin",), ("V(far)", "V(victim)"))
    s, response = sweep(tmp_path, without_commands(SAMPLE), system.output_names, 1e7, 1e11)
    assert_close(system.transfer_function(s)[:, :, 0], response)


def test_every_element_and_the_scopes_of_parameters(tmp_path):
    cards = """
.global rail
.param gain=2 r0={1k/gain} c0='sqrt(4)*1n'
.subckt stage in out params: r=100 c={c0}
.param twice={2*r}
.subckt shunt top
Rs top rail {twice*gain}
Cs top 0 {c} m=3
.ends
R1 in mid {r}
Vm mid out 0
F1 0 out Vm 0.25
X1 out shunt
.ends
Vin a 0 dc 1 ac 1
Vdd supply gnd 5
Ibias 0 b 1m
Rrail rail supply 10mil
X1 a b stage r={r0}
X2 b c stage c=5n
X3 c d STAGE
E1 e 0 d c -3
Re e f 1k m=2
L1 f 0 1m
L2 0 g 4m
K1 L2 L1 0.7
Rg g h 50
Vs h 0 0
H1 i 0 Vs 75
G1 j b i a 2m
Rj j 0 1meg
Cj j e 22p ic=1
"""
    signals = [
        "v(b)",
        "v(x2.mid)",
        "v(e,g)",
        "v(i)",
        "v(j)",
        "i(vin)",
        "i(vdd)",
        "i(l1)",
        "i(e1)",
        "i(v.x3.vm)",
    ]
    (tmp_path / "all.cir").write_text(cards)
    s, response = sweep(tmp_path, cards, signals, 1e3, 1e7)
    ours = read_netlist(tmp_path / "all.cir", inputs="vin", outputs=signals).transfer_function(s)[:, :, 0]
    np.testing.assert_allclose(ours, response, rtol=1e-7)


def bench(path, system, driven, waveform="dc 0 ac 1"):
    name = re.search(r"(?m)^\.subckt (\S+)", path.read_text())[1]
    inputs, outputs = [f"a{k}" for k in range(system.m)], [f"b{k}" for k in range(system.p)]
    sources = [f"V{k} a{k} 0 {waveform if k == driven else 0}" for k in range(system.m)]
    cards = [f'.include "{path.name}"', f"X1 {' '.join(inputs + outputs)} {name}", *sources]
    return "\n".join(cards), [f"v({node})" for node in outputs]


def assert_exported_alike(path, system, low, high, truth=None):
    system.save(path)
    for k in range(system.m):
        s, response = sweep(path.parent, *bench(path, system, k), low, high)
        assert_close(response, (truth or system.transfer_function)(s)[:, :, k])


def stable(pole, n=6, seed=0):
    """A model like a balanced one, with poles near `pole` rad/s."""
    random = np.random.default_rng(seed)
    M, B, C = random.normal(size=(n, n)), random.normal(size=(n, 2)), random.normal(size=(3, n))
    A = M - M.T - np.diag(np.geomspace(0.1, 10, n))
    return lr.System(pole * A, pole**0.5 * B, pole**0.5 * C, random.normal(size=(3, 2)))


@pytest.mark.parametrize("pole", [1e-6, 1, 1e12, 1e15])
@pytest.mark.parametrize("gain", [1e-15, 1, 1e9])
def test_a_subcircuit_on_any_scale_of_time_and_gain(tmp_path, pole, gain):
    model = stable(pole)
    system = lr.System(model.A, model.B, gain * model.C, gain * model.D)
    assert_exported_alike(tmp_path / "rom.cir", system, pole / 1e3, pole * 1e3)


@pytest.mark.parametrize("seed", range(4))
def test_a_subcircuit_with_a_full_E_and_states_in_any_units(tmp_path, seed):
    model, random = stable(1e12, seed=seed), np.random.default_rng(seed)
    rows, columns = 10 ** random.uniform(-12, 12, (2, model.n))
    left, right = rows[:, None] * random.normal(size=(model.n, model.n)), np.diag(columns)
    system = lr.System(left @ model.A @ right, left @ model.B, model.C @ right, model.D, left @ right)
    assert_exported_alike(tmp_path / "rom.cir", system, 1e9, 1e15, model.transfer_function)


@pytest.mark.parametrize("form", ["nilpotent", "passive"])
@pytest.mark.parametrize("proper_states", [0, 6])
def test_a_subcircuit_that_grows_like_s(tmp_path, form, proper_states):
    model, M0, M1 = stable(1e12), np.array([[1.0, 2], [-3, 4]]), 1e-13 * np.array([[2.0, 1], [1, 3]])
    A, B, C = model.A[:proper_states, :proper_states], model.B[:proper_states], model.C[:2, :proper_states]
    I, O = np.eye(2), np.zeros((2, 2))
    if form == "nilpotent":
        E1, A1, C1 = np.block([[O, M1], [O, O]]), np.eye(4), np.hstack([-I, O])
    else:
        E1, A1, C1 = np.block([[M1, O], [O, O]]), np.block([[O, I], [-I, O]]), np.hstack([O, I])
    A_all, E = scipy.linalg.block_diag(A, A1), scipy.linalg.block_diag(np.eye(proper_states), E1)
    system = lr.System(A_all, np.vstack([B, O, I]), np.hstack([C, C1]), M0, E)

    def truth(points):
        return np.array([C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + M0 + s * M1 for s in points])

    assert_exported_alike(tmp_path / "rom.cir", system, 1e8, 1e17, truth)


def test_subcircuits_of_sparse_models(tmp_path):
    assert_exported_alike(tmp_path / "line.cir", rlc_ladder(20), 1e6, 1e12)
    K = 1e11 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(5, 5))
    beam = lr.System.second_order(1e-3 * sp.eye_array(5), 1e-9 * K, K, np.eye(5, 1), np.eye(1, 5))
    assert_exported_alike(tmp_path / "beam.cir", beam, 1e3, 1e9)


def test_the_subcircuit_of_a_reduced_netlist(tmp_path):
    reduced = lr.balanced_truncation(read_netlist(SAMPLE), tol=1e-4).system
    assert_exported_alike(tmp_path / "rom.cir", reduced, 1e6, 1e12)


@pytest.mark.parametrize("pole", [1e-3, 1e12])
@pytest.mark.parametrize("has_E", [False, True])
def test_a_step_response_with_the_simulators_default_tolerances(tmp_path, pole, has_E):
    model = stable(pole)
    E = np.eye(model.n) + has_E * np.triu(np.ones((model.n, model.n)))
    system = lr.System(E @ model.A, E @ model.B, model.C, E=E)
    system.save(tmp_path / "rom.cir")
    cards, signals = bench(tmp_path / "rom.cir", system, 0, f"pwl(0 0 {1e-4 / pole:g} 1)")
    table = simulate(tmp_path, cards, f"tran {0.01 / pole:g} {5 / pole:g}", signals)[20::20]
    final = np.linalg.solve(-model.A, model.B[:, 0])
    exact = np.array([model.C @ (final - scipy.linalg.expm(t * model.A) @ final) for t in table[:, 0]])
    assert abs(table[:, 1:] - exact).max() < 2e-3 * abs(exact).max()


AWKWARD = ["a\n.control\nshell touch hacked\n.endc", "A", "a", "a_3", "0", "gnd", "x1", "", "ü"]
AWKWARD += ["value={1}", "poly(2)", "table", "a;b $c \\\\", "V(a)", "n" * 5000]


@pytest.mark.parametrize("stem", ["rom", "1", "gnd", "params", "table", "time", "my rom (v2)", "x1"])
def test_names_stay_names(tmp_path, stem):
    k = len(AWKWARD)
    D = np.random.default_rng(0).normal(size=(k, k))
    system = lr.System(
        [[-1.0]], np.ones((1, k)), np.ones((k, 1)), D, input_names=AWKWARD, output_names=AWKWARD
    )
    system.save(path := tmp_path / f"{stem}.cir")
    cards, signals = bench(path, system, 0)
    cards = re.sub(r"(?m)^V(\d+) (\S+) 0 .*", r"V\1 \2 0 dc 0 ac \1", cards)
    s, response = sweep(tmp_path, cards, signals, 0.1, 10)
    assert_close(response, system.transfer_function(s) @ np.arange(k))
    assert {file.name for file in tmp_path.iterdir()} == {path.name, "bench.cir", "table.txt"}
    assert re.findall(r"(?m)^\.\w+", path.read_text()) == [".subckt", ".ends"]
    assert read_netlist(path).input_names == tuple(AWKWARD)


@pytest.mark.parametrize(
    "inputs", [["I(a)", "I(b)"], ["V(a)", "V(b)"], ["V(a)", "I(b)"], ["Vleft", "Iright"]]
)
def test_the_multiport_can_be_loaded_like_the_circuit_that_it_stands_for(tmp_path, inputs):
    network = "R1 a m 30\nL1 m b 2n\nC1 m 0 1p\nC2 a b 0.2p\nR2 b 0 400\n"
    sources = "Vleft a 0 1\nIright 0 b 1\n" if "Vleft" in inputs else ""
    (tmp_path / "network.cir").write_text(f"network\n{network}{sources}")
    read_netlist(tmp_path / "network.cir", inputs=inputs).save(tmp_path / "rom.cir")
    around, signals = "V1 in 0 dc 0 ac 1\nRs in a 50\nCload b 0 3p\n", ["v(a)", "v(b)"]
    _, original = sweep(tmp_path, around + network, signals, 1e7, 1e11)
    _, replaced = sweep(tmp_path, f"{around}.include rom.cir\nX1 a 0 b 0 rom_ports", signals, 1e7, 1e11)
    assert_close(replaced, original)


@pytest.mark.parametrize("pole", [1e-3, 1e12])
def test_a_subcircuit_survives_the_resistance_that_ltspice_gives_each_inductor(tmp_path, pole):
    model = stable(pole)
    E = np.eye(model.n) + np.triu(np.ones((model.n, model.n)))
    system = lr.System(E @ model.A, E @ model.B, model.C, E=E)
    system.save(tmp_path / "rom.cir")
    cards, signals = bench(tmp_path / "rom.cir", system, 0)
    s, response = sweep(tmp_path, f"{cards}\n.options rseries=1m", signals, pole / 1e3, pole * 1e3)
    assert_close(response, system.transfer_function(s)[:, :, 0])
