"""A netlist that is wrong, nonlinear or without end is refused, quickly and with its line."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank_riccati as lr
from lowrank_riccati.gallery.circuits import rlc_ladder
from lowrank_riccati.io.spice import cards, flatten, read_netlist

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    """Read cards that start on line 4, below a sound circuit."""

    def read(text, **options):
        (tmp_path / "test.cir").write_text(f"title\nI1 0 a 1\nR1 a 0 1\n{text}\n", encoding="utf-8")
        return read_netlist(tmp_path / "test.cir", **options)

    return read


FAULTS = {
    "D1 a 0 model": "line 4: D1 is a diode",
    "* note\nM1 a a 0 0\n+ nmos": "line 5: M1 is a transistor",
    "B1 a 0 v=v(a)^2": "line 4: B1 is a behavioural",
    "G1 a 0 POLY(1) a 0 0 1 1": "line 4: g1 is a behavioural",
    "E1 b 0 value = {v(a)}": "line 4: e1 is a behavioural",
    "R2 a 0 {1+v(a)}": r"line 4: v\(…\) is not one of the constant",
    "C1 a 0 q=1n*x": "line 4: .* should read",
    "T1 a 0 b 0 z0=50": "line 4: 'T1' is not understood",
    "R2 a 0": "line 4: .* should read `Rname node node resistance`",
    "R2 a 0 1,5k": "line 4: .*decimal comma",
    "R2 a 0 1 000": "line 4: .* should read",
    "R2 a 0 4k7": "line 4: 4k7 is not a number",
    "R2 a 0 1x": "line 4: 1x is not a number",
    "R2 a 0 1_0": "line 4: 1_0 is not a number",
    "R2 a 0 1e999": "line 4: 1e999 is not a number",
    "R2 a 0 nan": "line 4: nan is neither a number nor",
    "R2 a 0 1e-320": "overflows",
    "R2 a 0 {1/0}": "line 4: .* no finite real value",
    "R2 a 0 {9^9^9}": "line 4: .* cannot be read at",
    "R2 a 0 {__import__('os')}": r"line 4: __import__\(…\) is not one of",
    "R2 a 0 {" + "(" * 5000 + "}": "line 4: .* nested too deeply",
    "R2 a 0 1 ac=2": "line 4: ac= is not read",
    "R2 a 0 1 tc1=0.01\n.temp 100": "line 4: the value depends on the temperature",
    "L1 a 0 1 Rser=2": "line 4: rser= is not read",
    "V1 b 0 1 Rser = 2": "line 4: a source's own impedance",
    ".options rshunt=1k": "line 4: the option rshunt adds",
    ".param p={q} q={2*p}\nR2 a 0 p": "line 5: the parameter p is defined by itself",
    ".if (1)": "line 4: .if is not read",
    ".control\nop": "line 4: .control has no .endc",
    ".include absent.inc": "line 4: there is no file",
    ".include .": "line 4: there is no file",
    ".include test.cir": "line 4: .* cycle: test.cir → test.cir",
    ".lib test.cir typical": "has no section .lib typical",
    "L1 a 0 1\nK1 L1 L2 0.5": "line 5: there is no inductor l2",
    "L1 a 0 1\nK1 L1 L1 0.5": "line 5: it couples an inductor to itself",
    "L1 a 0 1\nL2 a 0 1\nK1 L1 L2 1.5": "line 6: the coupling 1.5 exceeds 1",
    "F1 a 0 I1 2": "line 4: there is no voltage source i1",
    "i1 a 0 1": "line 4: its name is taken by .*line 2",
    "X1 a absent": "line 4: there is no subcircuit absent",
    ".subckt s p q\n.ends\nX1 a s": "line 6: s has 2 pins, but 1 nodes",
    ".subckt s p\n.ends\nX1 a s w=2": "line 6: s has no parameter w",
    ".subckt s p P\n.ends": "line 4: two pins",
    ".subckt s p\n.ends\n.subckt S p\n.ends": "line 6: s is already defined by .*line 4",
    ".subckt s p": "line 4: .subckt s has no .ends",
    ".ends": "line 4: .ends has no .subckt",
    ".subckt s p\nX1 p t\n.ends\n.subckt t p\nX1 p s\n.ends\nX1 a s": "line 8: .* cycle: s → t → s",
    "R2 b c 1": "from the node b to the ground",
    "I2 0 b 1": "from the node b to the ground",
    "G1 a 0 b 0 1": "from the node b to the ground",
    ".subckt s p\nC1 m n 1\n.ends\nX1 a s": "from the node X1.m to the ground",
    "V1 a 0 1\nV2 a 0 1": "v2 closes a loop of voltage sources",
    "V1 a 0 1\nR2 a 0 0": "v1 closes a loop of voltage sources",
    "E1 b 0 b 0 1": "does not determine all its voltages and currents, such as that of (b|e1)",
    ".print ac v(b)": "line 4: there is no node b",
    ".probe v(*)": r"line 4: there is no node \*",
    ".print tran p(r1)": "line 4: .* is not an output of the form",
    "C1 a 0 1\n.print ac i(c1)": "line 5: .* put a source of 0 V in series",
}


@pytest.mark.parametrize("text", FAULTS, ids=lambda text: text[:30])
def test_a_fault_is_named(read, text):
    with pytest.raises(lr.InputError, match=FAULTS[text]):
        read(text)


@pytest.mark.parametrize(
    ("ports", "message"),
    [
        ({"inputs": "V9"}, "no source V9. Its sources are I1"),
        ({"inputs": "R1"}, "no source R1"),
        ({"inputs": "I(a,A)"}, "between a node and itself"),
        ({"inputs": ["V(a)", "V(a)"]}, r"V\(a\) closes a loop"),
        ({"inputs": []}, "inputs must be names"),
        ({"outputs": [3]}, "outputs must be names"),
        ({"outputs": "V(a,z)"}, "no node z"),
    ],
)
def test_a_bad_port_is_named(read, ports, message):
    with pytest.raises(lr.InputError, match=message):
        read("", **ports)


def test_given_outputs_spare_the_reading_of_printed_ones(read):
    assert read(".probe v(*)", outputs="a").p == 1


def test_what_simulators_would_drop_or_refuse_is_announced(read, tmp_path):
    with pytest.warns(UserWarning, match="line 4: its name is taken .* Both elements count"):
        assert read("R1 a 0 1").A.toarray().item() == -2
    (tmp_path / "untitled.cir").write_text("R1 a 0 1\nR2 a 0 1\nI1 0 a 1\n")
    with pytest.warns(UserWarning, match="first line looks like an element"):
        assert read_netlist(tmp_path / "untitled.cir").A.toarray().item() == -1


def tower(levels, copies, parameter=""):
    """Subcircuits that each hold `copies` of the one below."""
    lines = [".subckt s0 p k=1\nR1 p 0 1\n.ends"]
    for level in range(1, levels):
        inside = (f"X{k} p s{level - 1} {parameter.format(k)}" for k in range(copies))
        lines += [f".subckt s{level} p k=1", *inside, ".ends"]
    return "\n".join([*lines, f"X1 a s{levels - 1}"])


def test_subcircuits_nest_to_the_stated_depth(read):
    assert read(tower(cards.MAX_DEPTH, 1)).A.toarray().item() == -2
    for text in (tower(cards.MAX_DEPTH + 1, 1), tower(3000, 1), ".subckt s p\n" * 3000):
        with pytest.raises(lr.InputError, match="more than 50 levels deep"):
            read(text)


def test_the_expanded_size_is_limited_before_anything_is_expanded(read, monkeypatch):
    assert read(tower(6, 10)).A.toarray().item() == -100_001
    with pytest.raises(lr.InputError, match=r"expanded to [\d,]{50,} elements .* max_bytes"):
        read(tower(40, 10))
    with pytest.raises(lr.InputError, match="above the limit of 1,000,000"):
        read(tower(6, 10), max_bytes=10**6)
    monkeypatch.setattr(flatten, "MAX_VARIANTS", 100)
    with pytest.raises(lr.InputError, match="more than 100 sets of parameters"):
        read(tower(6, 10, "k={{10*k+{}}}"))


def test_too_many_sources_ask_for_a_choice(read):
    loads = "\n".join(f"I{k} n{k} 0 1\nR{k} n{k} 0 1" for k in range(2, 500))
    with pytest.raises(lr.InputError, match=r"499 sources .* Choose fewer with inputs="):
        read(loads, max_bytes=10**6)
    assert read(loads, max_bytes=10**6, inputs="I7").m == 1


def test_inclusion_is_limited_in_depth_number_and_bytes(read, tmp_path, monkeypatch):
    for k in range(60):
        (tmp_path / f"{k}.inc").write_text(f".include {k + 1}.inc\n" * 2)
    (tmp_path / "60.inc").write_text("*" * 1000)
    with pytest.raises(lr.InputError, match="more than 50 levels deep"):
        read(".include 0.inc")
    with pytest.raises(lr.InputError, match="with all that it includes would take"):
        read(".include 20.inc", max_bytes=10**4)
    monkeypatch.setattr(cards, "MAX_FILES", 200)
    with pytest.raises(lr.InputError, match="more than 200 files"):
        read(".include 20.inc")


SOUND = """all kinds
.param g=2 r={1k/g}
.global s
.subckt cell a b params: c=1p
R1 a m {r} m=2
L1 m b 1n
L2 s 0 2n
K1 L1 L2 0.3
C1 b 0 'c*2'
.ends cell
Vin in 0 dc 0 ac 1
I1 0 out pulse(0 1
+ 1n)
X1 in mid cell c=2p
X2 mid out cell
Vs out t 0
Rt t s 50
E1 e 0 out mid 2
F1 e 0 Vs 3
G1 h out e 0 1m
H1 h 0 Vs 4
.print ac v(x1.m) vdb(out,h) i(Vs) i(Rt)
.end
"""
SPLINTERS = [*"0 \n+*;$=(){}',.-/^\0é²İ\x85", "1e308", "1e-320", "-1", "gnd", "null", "[]"]
SPLINTERS += [".ends", ".subckt", ".include", ".lib"]


@pytest.mark.slow
@settings(max_examples=400)
@given(seed=st.integers(0, 2**32), is_exported=st.booleans())
def test_a_mutated_netlist_gives_a_model_or_an_input_error(tmp_path, seed, is_exported):
    if not (exported := tmp_path / "exported.cir").exists():
        rlc_ladder(1).save(exported)
    random = np.random.default_rng(seed)
    pieces = re.findall(r"\w+|\W", exported.read_text() if is_exported else SOUND)
    for _ in range(random.integers(1, 4)):
        pool = [pieces, SPLINTERS, [""]][random.integers(3)]
        at = random.integers(len(pieces))
        pieces[at : at + random.choice([0, 1, 1, 1, 8])] = [pool[random.integers(len(pool))]]
    (tmp_path / "mutant.cir").write_text("".join(pieces), encoding="utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            system = read_netlist(tmp_path / "mutant.cir")
        except lr.InputError as error:
            system, message = None, str(error)
    assert "mutant.cir" in message if system is None else len(system.input_names) == system.m
