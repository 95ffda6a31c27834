"""Ports by range, pattern and file, and too many ports by default."""

import numpy as np
import pytest

from lowrank_riccati import InputError, System, load_system

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("name", "ports"),
    {
        "3..6:UZ": "3:UZ 5:UZ 6:UZ",
        "4-100:2": "5:UY 6:UY 40:UY",
        "40:*": "40:UX 40:UY 40:UZ",
        "5:1..2": "5:UX 5:UY",
        "?:u1": "3:UX 5:UX 6:UX",
        "row:9-11": "row:9 row:10 row:11",
        "*LOAD?": "job_LOAD1",
    }.items(),
)
def test_a_range_or_a_pattern_is_its_ports_one_by_one(truss, folder_of, name, ports):
    folder = folder_of(truss.files("abaqus"))
    short, long = (load_system(folder, inputs=x, outputs=x, rayleigh=(1, 0)) for x in (name, ports.split()))
    assert short.input_names == short.output_names == tuple(ports.split())
    assert np.array_equal(short.B, long.B)
    assert np.array_equal(short.C, long.C)


@pytest.mark.parametrize("name", ["7..39:UZ", "6..3:UZ", "*:ROTX", "row:13..20", "wind*"])
def test_a_pattern_that_matches_nothing_is_refused(truss, folder_of, name):
    with pytest.raises(InputError, match="no port that matches"):
        load_system(folder_of(truss.files("abaqus")), inputs=name, rayleigh=(1, 0))


def ladder(count):
    cards = [f"I{k} 0 n{k} 1\nR{k} n{k} n{k + 1} 1\nC{k} n{k} 0 1" for k in range(1, count + 1)]
    inner = ".subckt end p\nL1 p q[0] 1\nR1 q[0] 0 1\nIin 0 p 1\n.ends"
    return "\n".join(["ladder", *cards, inner, f"X1 n{count + 1} end\n"])


@pytest.mark.parametrize(
    ("keyword", "name", "ports"),
    [
        ("inputs", "i9..11", "I9 I10 I11"),
        ("inputs", "*in", "X1.Iin"),
        ("inputs", "I(n1?)", "I(n10) I(n11) I(n12) I(n13)"),
        ("outputs", "V(n2..3,n1)", "V(n2,n1) V(n3,n1)"),
        ("outputs", "x1.q[*]", "V(X1.q[0])"),
        ("outputs", "-I(*.L1)", "-I(X1.l1)"),
    ],
)
def test_patterns_in_a_netlist(folder_of, keyword, name, ports):
    path = folder_of({"a.cir": ladder(12)}) / "a.cir"
    short, long = (load_system(path, **{keyword: x}) for x in (name, ports.split()))
    assert getattr(short, f"{keyword[:-1]}_names") == tuple(ports.split())
    assert np.array_equal(short.transfer_function(1j), long.transfer_function(1j))


@pytest.mark.parametrize("suffix", ["npz", "cir"])
def test_patterns_choose_among_saved_ports_and_a_name_stays_a_name(tmp_path, suffix):
    system = System([[-1]], [[1, 2, 3]], [1], input_names=["a1", "a*", "b2"])
    system.save(path := tmp_path / f"rom.{suffix}")
    assert load_system(path, inputs="?1..2").B.tolist() == [[1, 3]]
    assert load_system(path, inputs="a*").B.tolist() == [[2]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_of_ports(folder_of, encoding):
    listed = '# sensors\r\nV(n1, n2)  # across\r\n\r\n"n4..5";n7,\r\n'
    folder = folder_of({"a.cir": ladder(8), "ports.txt": listed.encode(encoding), "none.txt": "# none\n"})
    for name in (f"@{folder}/ports.txt", folder / "ports.txt"):
        system = load_system(folder / "a.cir", outputs=name)
        assert system.output_names == ("V(n1,n2)", "V(n4)", "V(n5)", "V(n7)")
    for name, fault in (("none.txt", "lists no ports"), ("absent.txt", "Cannot read")):
        with pytest.raises(InputError, match=fault):
            load_system(folder / "a.cir", outputs=f"@{folder}/{name}")


def test_thousands_of_default_ports_ask_for_a_choice(folder_of):
    folder = folder_of({"large.cir": ladder(5000), "small.cir": ladder(1000)})
    with pytest.raises(InputError, match=r'5,001 sources, which by default are all ports.*"I1..40"'):
        load_system(folder / "large.cir")
    assert load_system(folder / "large.cir", inputs="I1..40").m == 40
    with pytest.warns(UserWarning, match="1,001 sources"):
        assert load_system(folder / "small.cir").m == 1001
    assert load_system(folder / "small.cir", inputs="*").m == 1001
