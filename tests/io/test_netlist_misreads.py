"""What a netlist says beside its elements is followed as ngspice does, or refused by name."""

from pathlib import Path

import numpy as np
import pytest

import lowrank_riccati as lr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CELL = "\n.subckt s a b w=1k r=1k\nR1 a b {r}\n.ends"


@pytest.fixture
def impedance(tmp_path):
    """Return the impedance at s = 1 between the node a and the ground."""

    def impedance(cards):
        (tmp_path / "test.cir").write_text(f"title\n{cards}\n")
        return lr.load_system(tmp_path / "test.cir", inputs="I(a)").transfer_function(1).item()

    return impedance


RIGHT = {
    "V1 a 0 dc 0 ac 1 portnum 1 z0 75": 75,
    "V1 a 0 0 portnum=1": 50,
    "R1 a 0 2\nI1 a 0 dc=i*2 pwl file=load.txt\n.param i=1": 2,
    "R1 a b 2\nV1 b 0 dc vdd pwl(0 0 1 {vdd}) r=0 td=1\n.param vdd=1": 2,
    ".param w=2k\nX1 a 0 s w=3k r={w}" + CELL: 3000,
    ".param w=2k\nX1 a 0 s w={w} r={w}" + CELL: 2000,
    ".param r=2k\nX1 a 0 s r={2*r}" + CELL: 4000,
    "X1 a 0 s m=4" + CELL: 250,
    "X1 a 0 s m=2\n.subckt s a b\nL1 a c 6\nC1 c b 0.25\n.ends": 5,
    "X1 a 0 s m=2\n.subckt s a b m=1\nR1 a b {3*m}\n.ends": 6,
    "L1 a 0 6 m=3": 2,
    "R1 a 0 10mil m=2": 127e-6,
    "R1 a b 2 rm\nR2 b c rm 3\nR3 c 0 rm r=4\n.model rm r tc1=0.1": 9,
    "R1 a 0 rm m=2\n.model RM res(r=3k)": 1500,
    ".func log(x) {log10(x)}\nR1 a 0 {log(100)}": 2,
    ".func f(x, y)={x*y+p}\n.param p=1 x=7\nR1 a 0 {f(2,f(1,2))}": 7,
    "C1 a 0 {5aF}": 2e17,
    "R1 a 0 {(-2)**2+3*-2*-1}": 10,
    "R1 a 0 1\nI1 a 0 1\n.control\nalter @I1[acmag]=2\nac dec 1 1 10\nplot v(a)\n.endc": 1,
    ".option parhier=global\n.param p=1\nX1 a 0 s" + CELL: 1000,
    "*|GROUND_NET VSS\nR1 a vss 3\nVground VSS 0 0": 3,
}


@pytest.mark.parametrize("cards", RIGHT, ids=lambda cards: cards[:40])
def test_what_is_followed(impedance, cards):
    assert impedance(cards) == pytest.approx(RIGHT[cards], rel=1e-12)


REFUSED = {
    "V1 a 0 ac 1 z0 50": "z0, is read only with portnum",
    "I1 a 0 R=1k": "own impedance, r=",
    "I1 a 0 1 load": "load after a source",
    "I1 a 0 tbl=(0 0 1 1)": "tbl= after a source",
    ".control\nalter R0=3k\n.endc": "line 4: the control command alter changes",
    "*#altermod rm r=3": "altermod changes",
    ".control\noption rshunt=1k\n.endc": "rshunt adds elements",
    ".end\n.control\nalterparam p=1\n.endc": "alterparam changes",
    ".end\nR1 a 0 1": "line 4: it follows .end",
    ".end\n.param p=1": "it follows .end",
    "*|GROUND_NET VSS\nC1 a VSS 1": "makes vss the ground",
    ".option parhier=global\n.param r=1\nX1 a 0 s" + CELL: "HSPICE takes the parameter r",
    ".param w=2k\nX1 a 0 s r={w}" + CELL: "w is the parameter of s to ngspice",
    "X1 a 0 s m=0" + CELL: "m must be positive",
    "X1 a 0 s m=2\n.subckt s a b\nR1 a b 1 m=2\n.ends": "simulators differ on m=",
    "L1 a 0 1 m=2\nL2 a 0 1\nK1 L1 L2 0.5": "couples an inductor that has m=",
    "R1 a 0 {5+2*-2**2}": "a sign before a power",
    "R1 a 0 {(-2)**3}": "whose sign ngspice drops",
    ".param p=1\nR1 a 0 {2*-p+5}": "moves to the next number",
    "R1 a 0 {min(3,2,1)}": "more than two arguments",
    "R1 a 0 1k+1k": "its first number alone",
    "R1 a 0 {2*10mil}": "suffix of 10mil",
    "G1 a 0 a 0 2A": "atto or amperes",
    ".param i=2A\nG1 a 0 a 0 {i}": "atto or amperes",
    "R1 a 0 2 rm\n.model rm r r=3": "PSpice multiplies",
    "R1 a 0 2 rm\n.model rm r rsh=3": "sets rsh",
    "R1 a 0 2 rm\n.model rm d": "is not that of a resistor",
    "R1 a 0 2 rm": "just one should name a .model",
    "R1 a 0 2 rm\n.model rm r tc1=0.1\n.temp 80": "depends on the temperature",
    ".func f(x) {x}\n.func f(x) {2*x}\nR1 a 0 {f(1)}": "more than one definition",
    ".func f(x) {f(x)}\nR1 a 0 {f(1)}": "nested too deeply",
    "".join(f".func f{k + 1}(x) {{f{k}(x)+f{k}(x)}}\n" for k in range(50))
    + ".func f0(x) {x}\nR1 a 0 {f50(1)}": "more than 10,000 times",
}


@pytest.mark.parametrize("cards", REFUSED, ids=lambda cards: cards[:40])
def test_what_is_refused(impedance, cards):
    with pytest.raises(lr.InputError, match=REFUSED[cards]):
        impedance(f"R0 a 0 1\n{cards}")


@pytest.mark.parametrize(
    "cards", [".end\nThe end of it all", ".control\nmy_script\n.endc", "I1 a 0 1 wobble"]
)
def test_what_is_passed_over_is_announced(impedance, cards):
    with pytest.warns(UserWarning, match="is passed over"):
        assert impedance(f"R0 a 0 1\n{cards}") == 1


@pytest.mark.parametrize(
    ("name", "gain"),
    {
        "port_impedance": 0.5, "sibling_parameter": 0.25, "redefined_function": 1 / 3, "resistors": 0.25,
        "multiplied_instance": 2 / 3, "altered": "alter", "signed_power": "sign", "source_as_resistor": "r=",
    }.items(),
)  # fmt: skip
def test_the_hard_netlists(data, name, gain):
    path = data / "cases" / "netlists" / f"{name}.cir"
    if isinstance(gain, str):
        with pytest.raises(lr.InputError, match=f"line .*{gain}"):
            lr.load_system(path)
    else:
        np.testing.assert_allclose(lr.load_system(path).transfer_function(0), [[gain]])


def test_a_subcircuit_with_inductors_as_earlier_releases_wrote_it_is_read_back():
    system = lr.load_system(Path(__file__).parent / "version_1" / "inductors.cir")
    np.testing.assert_allclose([system.A, system.E], [[[-1e9, 0], [0, -2e9]], [[1, 0.5], [0, 1]]], rtol=1e-15)
