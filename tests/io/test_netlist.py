"""Netlists become the systems that circuit theory says they are."""

import gzip
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank_riccati as lr
from lowrank_riccati.gallery.circuits import rlc_ladder
from lowrank_riccati.io.spice import is_netlist, read_netlist

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MATRICES = Path(__file__).parents[2] / "matrices"


@pytest.fixture
def read(tmp_path):
    def read(cards, **options):
        (tmp_path / "test.cir").write_text(f"title\n{cards}\n", encoding="utf-8")
        return read_netlist(tmp_path / "test.cir", **options)

    return read


def response(system, s):
    return system.C @ np.linalg.solve((s * system.E - system.A).toarray(), system.B)


def assert_passive_form(system):
    E, A = system.E.toarray(), system.A.toarray()
    assert (E == E.T).all()
    assert (system.C == system.B.T).all()
    for M in (E, -A - A.T):
        scale = np.sqrt(np.where(M.diagonal() > 0, M.diagonal(), 1))
        assert np.linalg.eigvalsh(M / np.outer(scale, scale)).min(initial=0) > -1e-12


def test_the_published_values_of_public_netlists(data):
    folder = data / "models" / "circuits"
    bus = read_netlist(folder / "bus8bit8seg.sp")
    assert (bus.input_names, bus.output_names[:2], bus.p) == (("Iin1",), ("V(TDn1a9)", "V(TDn2a9)"), 16)
    expected = [[-10, 0], [5.46272 + 1.03441j, -2.15008 - 1.28823j]]
    np.testing.assert_allclose(bus.transfer_function([0, 2e10j * np.pi])[:, :2, 0], expected, atol=1e-5)
    tree = read_netlist(folder / "clock_tree.sp", inputs="v_clk_src", outputs="V(pt16)")
    found = tree.transfer_function([2e9j * np.pi, 1e10j * np.pi]).ravel()
    np.testing.assert_allclose(found, [0.63389 - 1.42445j, 0.50511 + 0.85244j], atol=1e-5)
    assert_passive_form(read_netlist(folder / "bus8bit8seg.sp", outputs="V(0,TDn1a1)"))


@pytest.mark.slow
@settings(max_examples=100)
@given(seed=st.integers(0, 2**32), nodes=st.integers(2, 9))
def test_random_rlc_netlists_agree_with_a_tableau_of_their_branches(tmp_path, seed, nodes):
    """The tableau has a current for every branch, and one equation for each: no stamps are shared."""
    random = np.random.default_rng(seed)
    # A tree reaches every node. Voltage sources lie only on it, so they form no loop.
    branches = [(random.choice(list("RLCV")), k, random.integers(k)) for k in range(1, nodes + 1)]
    branches += [
        (kind, *random.permutation(nodes + 1)[:2]) for kind in ["I", *random.choice(list("RLCI"), nodes)]
    ]
    kinds = np.array([kind for kind, _, _ in branches])
    units = {"R": ("k", 1e3), "L": ("uH", 1e-6), "C": ("P", 1e-12), "V": ("", 1), "I": ("", 1)}
    digits = random.uniform(0.1, 10, len(kinds))
    values = digits * [units[kind][1] for kind in kinds]
    cards = [f"{kind}{k} {a} {b} {digits[k]:.17g}{units[kind][0]}" for k, (kind, a, b) in enumerate(branches)]
    inductance, coils = np.diag(values * (kinds == "L")), np.flatnonzero(kinds == "L")
    for j, k in pairwise(coils):
        cards.append(f"K{j} L{j} l{k} {(coupling := random.uniform(-0.45, 0.45))!r}")
        inductance[j, k] = inductance[k, j] = coupling * np.sqrt(values[j] * values[k])
    (tmp_path / "random.sp").write_text("\n".join(["random", *random.permutation(cards)]))

    sources = random.permutation(np.flatnonzero((kinds == "V") | (kinds == "I")))
    driven = sources[: random.integers(1, len(sources) + 1)]
    inputs = [f"{kinds[k]}{k}" for k in driven]
    measured = np.flatnonzero((kinds == "L") | (kinds == "R"))
    outputs = [f"V({k + 1})" for k in range(nodes)] + [f"I({kinds[k]}{k})" for k in measured]
    system, ports = (read_netlist(tmp_path / "random.sp", inputs=inputs, outputs=y) for y in (outputs, None))
    assert_passive_form(ports)

    incidence = np.array([np.eye(nodes + 1)[a] - np.eye(nodes + 1)[b] for _, a, b in branches])[:, 1:]
    for s in 1j * 10 ** random.uniform(8, 10, 3):
        of_voltage = np.select([kinds == "C", kinds == "I"], [s * values, 0], 1)
        of_current = np.diag(np.select([kinds == "R", kinds == "C", kinds == "I"], [-values, -1, 1], 0))
        branch_laws = [of_voltage[:, None] * incidence, of_current - s * inductance]
        tableau = np.block([[np.zeros((nodes, nodes)), incidence.T], branch_laws])
        v, i = np.split(np.linalg.solve(tableau, np.eye(len(tableau))[:, nodes + driven]), [nodes])
        conjugates = np.where(kinds[driven, None] == "V", -i[driven], -(incidence @ v)[driven])
        np.testing.assert_allclose(response(system, s), np.vstack([v, i[measured]]), rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(response(ports, s), conjugates, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("word", "value"),
    {
        "1T": 1e12, "1g": 1e9, "2.2MEG": 2.2e6, "1Megohm": 1e6, "4.7kΩ": 4700, "1M": 1e-3, "2mil": 50.8e-6,
        "1u": 1e-6, "1µ": 1e-6, ".5n": 5e-10, "3.pF": 3e-12, "1F": 1e-15, "2a": 2e-18, "1e3k": 1e6,
        "10ohm": 10, "1D2": 100, "-5": -5, "r=7": 7, "R = {p}": 3, "p": 3, "'p * 2'": 6,
        "{ (p+1) / -2 }": -2, "{-p**2}": -9, "{2^-1}": 0.5, "{8/2/2-1-3}": -2, "{max(p, 2k)}": 2000,
        "{late}": 6, "{2*pi}": 2 * np.pi, "8 m=4": 2, "5 tc1=0.1 ; warm": 5, "5 $ five": 5,
        "5 // five": 5, "\n* between\n\n+ 5": 5,
    }.items(),
)  # fmt: skip
def test_values(read, word, value):
    system = read(f".PARAM late = sqrt(4) * P, p=3\nI1 0 a\nR1 a 0 {word}")
    assert response(system, 0).item() == pytest.approx(value, rel=1e-14, abs=0)


DIVIDER = "Vin in 0 1\nVmeter in a 0\nR1 a Out 3\nR2 out 0 1\nIload Out 0 1m\n"


def test_the_default_ports_are_the_sources_and_their_conjugates(read):
    system = read(DIVIDER)
    assert (system.input_names, system.output_names) == (("Vin", "Iload"), ("-I(Vin)", "V(0,Out)"))
    np.testing.assert_allclose(response(system, 0), [[0.25, 0.25], [-0.25, 0.75]])
    assert (read(DIVIDER, outputs=system.output_names).C == system.C).all()


def test_printed_signals_are_the_default_outputs_once_each(read):
    system = read(f"{DIVIDER}.print ac vdb(Out) VP(out) v(in, out)\n.probe I(Vmeter)\n.plot tran i(R2) (0,1)")
    assert system.output_names == ("V(Out)", "V(in,out)", "I(Vmeter)", "I(R2)")
    np.testing.assert_allclose(response(system, 0)[:, 0], [0.25, 0.75, 0.25, 0.25])


def test_a_supply_that_is_no_input_leaves_a_grid_symmetric_and_definite(read):
    grid = "Vdd s 0 1.8\nVtoo s 0 1.8\nCs s 0 1n\n"
    grid += "R1 s a 2\nRvia a b 0\nC1 a 0 1p\nC2 b 0 1p\nI1 b 0 1\nI2 lone 0 1"
    system = read(grid, inputs="I1")
    assert (system.A.toarray().tolist(), system.E.toarray().tolist()) == ([[-0.5]], [[2e-12]])


@pytest.mark.parametrize("odd_one", ["1", "1000m", "{one}", "r=1", "1 tc1=0"])
def test_a_long_netlist_keeps_its_values_and_its_line_numbers(read, odd_one):
    chain = [f"R{k} {k} {k + 1} {odd_one if k == 3000 else k + 1}" for k in range(5000)]
    system = read("\n".join([".param one=1", "I1 0 5000", *chain]))
    assert system.transfer_function(0).item() == pytest.approx(5000 * 5001 / 2 - 3000)
    # One word too many and one too few make the right total.
    with pytest.raises(lr.InputError, match="line 5002"):
        read("\n".join([*chain, "Ra 1 2 3 4", "Rb 1 2"]))


def test_an_element_from_a_node_to_itself_changes_nothing(read):
    assert response(read("I1 0 a\nR1 a 0 1t\nR2 a a 1p"), 0).item() == pytest.approx(1e12)


def test_sources_and_nodes_inside_subcircuits_have_paths(read):
    cards = ".subckt in p\nI1 0 m 1\nR1 m p 2\n.ends\n.subckt out p\nXb p in\n.ends\n"
    cards += "Xa top out\nXc top in\nR1 top 0 5"
    system = read(cards, outputs=["xa.xb.m", "V(Xc.m)", "V(xa.p)"])
    assert system.input_names == ("Xa.Xb.I1", "Xc.I1")
    np.testing.assert_allclose(response(system, 0), [[7, 5], [5, 7], [5, 5]])
    assert read(cards).output_names == ("V(Xa.Xb.m)", "V(Xc.m)")


def test_one_card_may_couple_three_windings(read):
    system = read("V1 a 0 1\nL1 a 0 1\nL2 b 0 4\nL3 c 0 9\nK1 L1 L2 L3 0.5", outputs=["b", "c"])
    np.testing.assert_allclose(response(system, 1j).ravel(), [1, 1.5])


def test_a_lone_subcircuit_has_its_pins_for_ports(read):
    tee = ".subckt arm p q\nR1 p q 1\n.ends\n.subckt tee A B gnd\nX1 a m arm\nX2 m b arm\n{}\n.ends"
    grounded, floating = read(tee.format("R3 m gnd 2")), read(tee.format("C3 m gnd 2"))
    assert (grounded.input_names, grounded.output_names) == (("I(A)", "I(B)"), ("V(A)", "V(B)"))
    np.testing.assert_allclose(response(grounded, 0), [[3, 2], [2, 3]])
    assert (floating.input_names, floating.output_names) == (("V(A)", "V(B)"), ("I(A)", "I(B)"))
    np.testing.assert_allclose(response(floating, 0), [[0.5, -0.5], [-0.5, 0.5]])
    assert_passive_form(floating)
    assert response(read(tee.format("R3 m gnd 2"), inputs="a", outputs="b"), 0).item() == pytest.approx(2)


def test_included_files_are_found_beside_the_file_that_names_them(read, tmp_path):
    (folder := tmp_path / "my parts").mkdir()
    (folder / "first.inc").write_text("R1 a b 1\n.INC second.inc.gz\n.inc cell.inc\n.inc cell.inc\n.end\n")
    (folder / "second.inc.gz").write_bytes(gzip.compress(b"R2 b c 2"))
    (folder / "cell.inc").write_text(".subckt cell p\nR1 p 0 {r}\n.ends")
    (tmp_path / "corners.lib").write_text(
        ".lib slow\n.param r=8\n.endl\n.lib fast\n.param r=4\n.endl\nD1 a b d"
    )
    cards = 'I1 0 a\n.include "my parts\\first.inc"\n.lib corners.lib FAST\nX1 c cell\n.end\n* R9 a 0 1'
    assert response(read(cards), 0).item() == pytest.approx(7)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_from_windows(tmp_path, encoding):
    (path := tmp_path / "rc.txt").write_bytes(
        "Prüfung\r\nI1 0 a 1\r\nC1\ta 0 2µF\r\n.END\r\n".encode(encoding)
    )
    assert is_netlist(path)
    assert read_netlist(path).E.toarray().tolist() == [[2e-6]]


def test_netlists_are_told_from_other_files(tmp_path):
    assert [path.name for path in MATRICES.iterdir() if is_netlist(path)] == ["coupled_lines.cir"]
    (tmp_path / "table.txt").write_text("name c1 c2 c3\nr1 1 2 3\nr2 4 5 6\n")
    (tmp_path / "deck").write_text("* rc\nR1 a 0 1\nC1 a 0 1\n")
    assert [is_netlist(tmp_path / name) for name in ("deck", "table.txt", "absent.cir", ".")] == [1, 0, 0, 0]


def test_the_gallerys_ladder_is_the_circuit_that_it_describes(read):
    cards = [f"R{k} n{k} m{k} 6.25\nL{k} m{k} n{k + 1} .625n\nRs{k} m{k} n{k + 1} 62.5" for k in range(4)]
    cards += [f"Ca{k} n{k} 0 .125p\nCb{k} n{k + 1} 0 .125p" for k in range(4)]
    cards += [f"Rload{k} n{k} 0 50" for k in (0, 2, 4)]
    ladder = rlc_ladder(4, ports=3)
    written = read("\n".join(cards), inputs=ladder.input_names)
    assert written.output_names == ladder.output_names
    for s in (0, 1e10j, 1e12j):
        np.testing.assert_allclose(response(ladder, s), response(written, s), rtol=1e-10)
    assert_passive_form(ladder)
    assert np.linalg.matrix_rank(ladder.E.toarray()) == ladder.n - 4
    with pytest.raises(lr.InputError, match="ports must be at most 5"):
        rlc_ladder(4, ports=6)


def test_the_gallerys_ladder_has_a_low_rank():
    ladder, s = rlc_ladder(), 1j * np.geomspace(1e8, 1e14, 25)
    reduction = lr.balanced_truncation(ladder, tol=1e-4)
    full = np.array([response(ladder, point) for point in s])
    assert reduction.order < 30
    assert abs(reduction.system.transfer_function(s) - full).max() < 1e-4 * abs(full).max()
