"""A system saved as a subcircuit comes back."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import lowrank_riccati as lr
from lowrank_riccati.core import storage
from lowrank_riccati.core.subcircuit import SUBCIRCUIT_SUFFIXES
from lowrank_riccati.gallery.circuits import rlc_ladder
from lowrank_riccati.io.spice import is_netlist, read_netlist

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(*[st.integers(0, 5)] * 3),
    kind=st.sampled_from([np.array, sp.csr_array]),
    has_E=st.booleans(),
    suffix=st.sampled_from(SUBCIRCUIT_SUFFIXES),
)
def test_any_real_system_comes_back_to_the_last_digit(tmp_path, seed, shape, kind, has_E, suffix):
    random, (n, m, p) = np.random.default_rng(seed), shape

    def matrix(*size):
        return random.integers(-1, 2, size) * 10 ** random.uniform(-30, 30, size)

    E = kind(matrix(n, n)) if has_E else None
    system = lr.System(kind(matrix(n, n)), matrix(n, m), matrix(p, n), matrix(p, m), E)
    system.save(path := tmp_path / f"rom{suffix}")
    assert is_netlist(path)
    for name, loaded in vars(read_netlist(path)).items():
        saved = getattr(system, name)
        assert type(loaded) is type(saved)
        if saved is not None:
            loaded, saved = (M.toarray() if sp.issparse(M) else M for M in (loaded, saved))
            np.testing.assert_allclose(loaded, saved, rtol=3e-16, strict=True)


def test_ports_are_chosen_by_their_names_or_pins(tmp_path):
    (ladder := rlc_ladder(2)).save(tmp_path / "rom.cir")
    part = read_netlist(tmp_path / "rom.cir", inputs="i(N2)", outputs=["out_n2", "V(n0)"])
    assert (part.input_names, part.output_names) == (("I(n2)",), ("V(n2)", "V(n0)"))
    np.testing.assert_allclose(part.transfer_function(1e9j), ladder.transfer_function(1e9j)[::-1, 1:])
    with pytest.raises(lr.InputError, match=r"no output V\(n1\). It has V\(n0\), V\(n2\)"):
        read_netlist(tmp_path / "rom.cir", outputs="V(n1)")


def test_an_edited_subcircuit_is_read_as_it_now_stands(tmp_path):
    system = lr.System([[-3.0, 1], [0, -2]], [1, 2], [3, 4], 5, E=[[1, 1], [0, 0]])
    system.save(path := tmp_path / "rom.cir")
    path.write_text(path.read_text().replace(".ends", "Rmore y1 0 1\n.ends"))
    with pytest.warns(UserWarning, match="has changed since it was saved"):
        edited = read_netlist(path)
    np.testing.assert_allclose(edited.transfer_function(2j), system.transfer_function(2j) / 2)


@pytest.mark.parametrize("is_pasted", [False, True])
def test_a_subcircuit_in_a_test_bench_is_a_part_of_it(tmp_path, is_pasted):
    (ladder := rlc_ladder(2, ports=1)).save(path := tmp_path / "rom.cir")
    bench = "bench\nI1 0 a 1\nR1 a 0 20\nX1 a 0 rom_ports\n"
    (tmp_path / "bench.cir").write_text(bench + (path.read_text() if is_pasted else ".include rom.cir"))
    loaded = read_netlist(tmp_path / "bench.cir").transfer_function(1e10j)
    np.testing.assert_allclose(1 / loaded, 1 / ladder.transfer_function(1e10j) + 1 / 20)


def test_spacing_is_no_change_but_a_lost_line_break_is(tmp_path):
    (ladder := rlc_ladder(2)).save(path := tmp_path / "rom.cir")
    text = path.read_text()
    path.write_text(text.replace("\n", " \f\r\n\n\t").replace(" 0 ", "\t0  "))
    assert abs(read_netlist(path).A - ladder.A).max() < 1e-15
    path.write_text(text.replace("\nGA1", " GA1"))
    with pytest.warns(UserWarning, match="has changed"), pytest.raises(lr.InputError, match="should read"):
        read_netlist(path)


def test_a_subcircuit_that_is_cut_short_is_refused(tmp_path):
    rlc_ladder(2).save(path := tmp_path / "rom.cir")
    path.write_text(path.read_text().partition("GB1")[0])
    with pytest.warns(UserWarning, match="has changed"), pytest.raises(lr.InputError, match=r"no \.ends"):
        read_netlist(path)


def test_a_newer_version_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later_release:
        later_release.setattr(storage, "FORMAT_VERSION", 2)
        rlc_ladder(2).save(tmp_path / "rom.cir")
    with pytest.raises(lr.InputError, match="format version 2"):
        read_netlist(tmp_path / "rom.cir")


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (lr.System([[0.5]], [1], [1], dt=0.1), "discrete-time"),
        (lr.System([[-1.0]], [1], [1j]), "C is complex"),
        (lr.System([[-1.0]], [1e300], [1e300]), "too extreme"),
    ],
)
def test_what_no_circuit_can_hold_is_refused_and_the_old_file_stays(tmp_path, system, message):
    (path := tmp_path / "rom.cir").write_text("old")
    with pytest.raises(lr.InputError, match=message):
        system.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
