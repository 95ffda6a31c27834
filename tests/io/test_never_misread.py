"""Files that look like a plain model and are none: each gives its right value, or a refusal by name."""

import re
import subprocess
import tarfile
import warnings
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import require

from lowrank_riccati import InputError, balanced_truncation, gallery, load_matrix, load_system
from lowrank_riccati.io.formats import converted, converter

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*held fixed by a stiffness")


@pytest.fixture
def in_process(monkeypatch):
    """Run the converter here, so that its libraries take their seconds to load only once."""

    def run(command, **options):
        with warnings.catch_warnings(action="ignore"), np.printoptions():
            require("ansys.mapdl.reader" if command[-3] == "ansys" else "pyyeti")
            converter.convert(*map(str, command[-3:]))

    stand_in = SimpleNamespace(run=run, SubprocessError=subprocess.SubprocessError)
    monkeypatch.setattr(converted, "subprocess", stand_in)


def patched_full(source, target, **entries):
    """Copy an Ansys .full file with other entries in its header. A name stands for that entry's value."""
    places = {"kan": 4, "ntermK": 8, "ptrSTF": 18, "ptrMAS": 26, "ntermM": 33}
    words = np.fromfile(source, "<i4")
    header = words[105:]
    for name, value in entries.items():
        header[places[name]] = header[places[value]] if isinstance(value, str) else value
    words.tofile(target)
    return target


@pytest.mark.slow
def test_the_directions_of_a_full_file_come_from_its_table(data, tmp_path, in_process, structure_of):
    beam = patched_full(data / "field/plane_beam.full", tmp_path / "a.full", ptrMAS="ptrSTF", ntermM="ntermK")
    system = load_system(beam, inputs="2:*", outputs="2:ROTZ", rayleigh=(1, 0))
    assert system.input_names == ("2:UX", "2:UY", "2:ROTZ")
    assert structure_of(system)[4].argmax() == 3  # Two unknowns of node 1 are held fixed.
    with pytest.raises(InputError, match="node 2 has no direction UZ"):
        load_system(beam, inputs="2:UZ", rayleigh=(1, 0))

    with pytest.raises(InputError, match="no heat capacity"):
        load_system(data / "field/thermal.full", inputs="5")
    system = load_system(data / "field/thermal.full", E=np.eye(27), inputs="5:TEMP", outputs="9")
    assert (system.n, system.B.argmax(), system.output_names) == (27, 1, ("9:TEMP",))
    assert (system.A.diagonal() < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(("kan", "name"), [(1, "buckling"), (3, "harmonic"), (4, "transient"), (9, "type 9")])
def test_a_full_file_of_another_analysis_is_refused_by_name(data, tmp_path, in_process, kan, name):
    path = patched_full(data / "field/buckling.full", tmp_path / "a.full", kan=kan)
    for read in (lambda: load_system(path, inputs="3:UX"), lambda: load_matrix(path, "M")):
        with pytest.raises(InputError, match=name):
            read()
    if name == "buckling":
        assert load_matrix(path, "K").shape == (2646, 2646)


def ansys_files(mtx, K, M, nodes):
    marked = {"matK.txt": sp.coo_array(K), "matM.txt": sp.coo_array(M), "mapback.txt": np.c_[nodes]}
    return {name: mtx(X, comment=" Creator: ANSYS Inc") for name, X in marked.items()}


def bars(count, each):
    """K and M of points in `each` dimensions, each joined by bars to the next three."""
    points = np.random.default_rng(0).random((count, each))
    K, M = np.zeros((2, count * each, count * each))
    for a, b in np.argwhere(np.tri(count, k=3) - np.tri(count)):
        ends = np.eye(count)[[a, b]]
        stretch = np.kron(ends[0] - ends[1], points[a] - points[b])
        K += np.outer(stretch, stretch)
        M += np.kron(ends.T @ [[2, 1], [1, 2]] @ ends, np.eye(each))
    return K, M


@pytest.mark.parametrize("is_lumped", [False, True])
@pytest.mark.parametrize(("each", "held"), [(3, 12), (3, 24), (2, 18)])
def test_supports_that_leave_the_rows_divisible_place_no_ports(folder_of, mtx, each, held, is_lumped):
    K, M = (X[each * held :, each * held :] for X in bars(36, each))
    assert len(K) % 36 == 0
    folder = folder_of(ansys_files(mtx, K, np.diag(M.sum(axis=0)) if is_lumped else M, np.arange(1, 37)))
    with pytest.raises(InputError, match=r"some are held fixed. Export with HBMAT"):
        load_system(folder, inputs="30:1" if len(K) > 36 else "30", rayleigh=(1, 0))


def test_an_elastic_foundation_is_no_support(folder_of, mtx, structure_of):
    K, M = bars(12, 3)
    folder = folder_of(ansys_files(mtx, K + np.eye(36), M, np.arange(12, 0, -1)))
    with pytest.warns(UserWarning, match="each with UX, UY, UZ"):
        system = load_system(folder, inputs="11:UY", outputs="row:1", rayleigh=(1, 0))
    assert structure_of(system)[3].argmax() == 4


def test_the_third_unknown_of_a_plane_frame_is_a_rotation(folder_of, mtx):
    K = np.zeros((18, 18))
    for k, length in enumerate([1, 2, 1.5, 0.7, 3]):
        strains = np.array([[-1, 0, 0, 1, 0, 0], [0, 1, length, 0, -1, 0], [0, 1, 0, 0, -1, length]])
        K[3 * k : 3 * k + 6, 3 * k : 3 * k + 6] += strains.T @ strains
    with pytest.warns(UserWarning, match="each with UX, UY, ROTZ"):
        load_system(
            folder_of(ansys_files(mtx, K, np.eye(18), np.arange(1, 7))),
            inputs="2:6",
            outputs="row:1",
            rayleigh=(1, 0),
        )


def test_the_public_truss_with_a_prescribed_displacement(data, tmp_path):
    with tarfile.open(data / "field/abaqus_truss.tar.gz") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (tmp_path / member.name.rpartition("/")[2]).write_bytes(archive.extractfile(member).read())
    unit = "".join(f"{node},{k}, {node},{k}, 1.0\n" for node in range(1, 5) for k in (1, 2))
    (tmp_path / "truss_MASS3.mtx").write_text(unit)
    with pytest.warns(UserWarning, match="an input prescribes the value of an unknown"):
        system = load_system(tmp_path, inputs="truss_LOAD3", outputs=["2:UX", "3:U?"], rayleigh=(1, 0))
    assert_allclose(system.transfer_function(0).ravel(), [2.045, 2.414, -0.631], atol=5e-4)


@pytest.mark.parametrize(("direction", "storage"), [(1, "MASS"), (11, "DMPV")])
@pytest.mark.parametrize("value", [1e-9, 300.0])
def test_a_prescribed_value_drives_a_structure_or_a_wall(folder_of, direction, storage, value):
    entries = [(1, 1, 1e36), (2, 1, -3.0), (2, 2, 4.0)]
    files = {
        "j_STIF1.mtx": "".join(f"{i},{direction}, {j},{direction}, {x}\n" for i, j, x in entries),
        f"j_{storage}1.mtx": f"2,{direction}, 2,{direction}, 1.0\n",
        "j_LOAD1.mtx": f"*CLOAD\n1,{direction}, {1e36 * value}\n"
        f"*CLOAD\n1,{direction}, 5.0\n2,{direction}, 1.0\n",
    }
    options = {"outputs": "2"} | ({"rayleigh": (1, 0)} if storage == "MASS" else {})
    with pytest.warns(UserWarning, match="prescribes the value"):
        system = load_system(folder_of(files), inputs="j_LOAD1.*", **options)
    assert_allclose(system.transfer_function(0), [[0.75 * value, 0.25]])
    load_system(folder_of(files), inputs="j_LOAD1.2", **options)


@pytest.mark.parametrize("order", [1, 2])
def test_unknowns_fixed_as_empty_rows_are_removed(tmp_path, order):
    heat = gallery.fem_heat(5)
    kept = np.arange(heat.n) % 7 != 2
    K, M = (np.outer(kept, kept) * X.toarray() for X in (-heat.A, heat.E))
    matrices = {"A": -K, "E": M} if order == 1 else {"K": K, "M": M, "D": M}
    scipy.io.savemat(tmp_path / "m.mat", matrices | {"B": np.ones((heat.n, 1))})
    with pytest.warns(UserWarning, match="4 unknowns, from row 3 on, have an empty row and column"):
        system = load_system(tmp_path / "m.mat", outputs="row:4")
    static = np.linalg.solve(K[kept][:, kept], np.ones(kept.sum()))[2]
    assert_allclose(balanced_truncation(system, tol=1e-8).system.transfer_function(0), [[static]], rtol=1e-6)


@pytest.mark.parametrize("form", ["mat", "files", "diagonal", "square"])
def test_the_matrices_of_a_circuit_tool(tmp_path, folder_of, mtx, form):
    G, C = np.array([[3.0, -1, 0], [-2, 4, -1], [0, -1, 2]]), np.diag([1.0, 2, 3])
    B, L = np.eye(3, 2), np.triu(np.ones((3, 3)))[:, : 3 if form == "square" else 1]
    matrices = {"G": sp.csc_array(G), "C": np.c_[C.diagonal()] if form == "diagonal" else C, "B": B, "L": L}
    scipy.io.savemat(path := tmp_path / "chip.mat", matrices)
    if form == "files":
        path = folder_of({f"chip_{name}.mtx": mtx(X) for name, X in matrices.items()})
    with pytest.warns(UserWarning, match="read as C x' = −G x \\+ B u, y = Lᵀ x"):
        system = load_system(path)
    assert_allclose(system.transfer_function(2j), L.T @ np.linalg.solve(G + 2j * C, B))


def test_a_flat_C_beside_G_is_no_capacitance(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"G": np.eye(3), "C": np.ones((1, 3)), "B": np.ones((3, 1))})
    with pytest.warns(UserWarning, match="read as"), pytest.raises(InputError, match="not the capacitance"):
        load_system(tmp_path / "m.mat")


@pytest.mark.parametrize("name", ["chip.spef", "chip.sp", "chip.txt"])
def test_spef_is_named(folder_of, name):
    text = '// extracted\n*SPEF "IEEE 1481-1998"\n*DESIGN "top"\n*D_NET *1 0.5\n*CAP\n1 *1:1 0.5\n*END\n'
    with pytest.raises(InputError, match="is a SPEF file"):
        load_system(folder_of({name: text}) / name)


@pytest.mark.parametrize("name", "BC")
def test_ports_that_are_all_zero_are_announced(tmp_path, model, name):
    scipy.io.savemat(tmp_path / "m.mat", model | {name: 0 * model[name]})
    with pytest.warns(UserWarning, match=f"{name} is all zero"):
        load_system(tmp_path / "m.mat")


POINTS = [(7, 3), (7, 5), (12, 1), (900, 0)]
PUNCHED = {
    "KAAX": np.array([[4, -1, 0, 0.5], [-1, 5, -2, 0], [0, -2, 6, 0], [0.5, 0, 0, 7]]) * 1e6,
    "MAAX": np.diag([1, 0, 2.5, 1]),
    "BAAX": np.diag([0, 0, 0.125, 0]),
}


def card(fields, style):
    """One card of Nastran in small, large or free fields."""
    width, count = (16, 4) if style == "large" else (8, 8)
    words = [
        f"{x:.2E}".replace("E+0", "D+0" if style == "large" else "+") if isinstance(x, float) else str(x)
        for x in fields
    ]
    rows = [words[k : k + count] for k in range(0, len(words), count)]
    marks = ["DMIG*", *"*" * 9] if style == "large" else ["DMIG", *"+" * 9]
    if style == "free":
        return "".join(",".join([mark, *row]) + "\n" for mark, row in zip(marks, rows, strict=False))
    return "".join(
        f"{mark:8}" + "".join(f"{word:>{width}}" for word in row) + "\n"
        for mark, row in zip(marks, rows, strict=False)
    )


def punch(style="large"):
    text = "$ a comment\nGRID           7\n"
    for name, X in PUNCHED.items():
        text += card([name, 0, 6, 2, 0], "small")
        for j in np.flatnonzero(np.triu(X).any(axis=0)):
            entries = [
                each for i in np.flatnonzero(np.triu(X)[:, j]) for each in (*POINTS[i], float(X[i, j]), "")
            ]
            text += card([name, *POINTS[j], "", *entries], style)
    return text + card(["PAX", 0, 9, 2, 0, "", "", 2], "small") + card(["PAX", 2, 0, "", 12, 1, 3.0], style)


@pytest.mark.parametrize("style", ["small", "large", "free"])
def test_a_punch_file_is_a_structure_with_ports_by_point(folder_of, in_process, structure_of, style):
    folder = folder_of({"part.pch": punch(style)})
    system = load_system(folder, inputs=["7:ROTY", "PAX.2"], outputs=["900", "900:0", "12:UX"])
    M, damping, K, B, C = structure_of(system)
    for found, name in ((M, "MAAX"), (damping, "BAAX"), (K, "KAAX")):
        assert_allclose(found.toarray(), PUNCHED[name], rtol=5e-3)
    assert (B.T.tolist(), C.argmax(axis=1).tolist()) == ([[0, 1, 0, 0], [0, 0, 3, 0]], [3, 3, 2])
    assert load_matrix(folder / "part.pch", "BAAX").shape == (4, 4)


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("\n*       ", "\n+       ", "line 5 .* is not read"),
        ("\nDMIG*   ", "\n DMIG*  ", "line 4 .* is not read"),
        ("4.00D+06", " 4.00D+06", "no value of its type"),
        ("4.00D+06", "4.00Q+06", "no value of its type"),
        ("3       -1.00D+06", "5       -1.00D+06", "lists an entry twice"),
        ("DMIG        MAAX", "$DMIG       MAAX", "MAAX has columns, but no header"),
        ("DMIG        MAAX", "DMIG        KAAX", "several matrices called KAAX"),
    ],
)
def test_a_fault_in_a_punch_file_is_named(folder_of, in_process, old, new, fault):
    with pytest.raises(InputError, match=fault):
        load_system(folder_of({"part.pch": punch().replace(old, new, 1)}), inputs="900")


def test_cards_that_would_add_to_a_punch_file_are_announced(folder_of, in_process):
    text = punch() + "CELAS2,1,100.,7,3\nINCLUDE 'more.bdf'\n"
    with pytest.warns(UserWarning, match="only its DMIG cards are read, not CELAS2, INCLUDE"):
        load_system(folder_of({"part.pch": text}), inputs="900", outputs="900")


@pytest.mark.slow
def test_the_wing_has_the_matrices_that_pyyeti_finds(data, structure_of):
    with pytest.warns(UserWarning, match="left unused: VAX .*MUG1T"):
        system = load_system(data / "field/wing.pch", inputs="1090:UZ", outputs="1090:3", rayleigh=(1, 0))
    with np.printoptions():
        own = require("pyyeti.nastran.bulk").rddmig(str(data / "field/wing.pch"))
    M, _, K, B, _ = structure_of(system)
    index = own["kaax"].index
    assert np.array_equal(K.toarray(), own["kaax"].to_numpy())
    assert np.array_equal(
        M.toarray(), own["maax"].reindex(index=index, columns=index, fill_value=0).to_numpy()
    )
    assert index[B.argmax()] == (1090, 3)


@settings(max_examples=60)
@given(seed=st.integers(0, 2**32))
def test_a_mutated_file_of_a_new_kind_gives_a_model_or_an_input_error(
    tmp_path_factory, in_process, truss, seed
):
    random = np.random.default_rng(seed)
    deck = "*NODE,NSET=N\n3,0\n40,1\n*ELEMENT,TYPE=S4\n*NSET,NSET=A,GENERATE\n3,5,1\n"
    deck += "*BOUNDARY\nA,1,2\n*CLOAD\nN,3,1.\n"
    shell = truss.files("calculix") | {
        "job.inp": deck,
        "job.dof": "3.1\n3.2\n3.3\n" * 2 + "5.1\n5.2\n5.3\n" * 2,
    }
    files = [shell, *({"part.pch": punch(style)} for style in ("small", "large", "free"))][random.integers(4)]
    name = random.choice([name for name in files if not name.endswith(("sti", "mas"))])
    pieces = re.findall(r"\w+|\W", files[name])
    pool = [*pieces, *"\0\t*+-,.$=é", "", "0", "9" * 30, "1e999", "nan", "*INCLUDE,INPUT=job.inp\n"]
    for _ in range(random.integers(1, 4)):
        at = random.integers(len(pieces))
        pieces[at : at + random.choice([0, 1, 1, 8, 999])] = [pool[random.integers(len(pool))]]
    folder = tmp_path_factory.mktemp("mutant")
    for key, text in (files | {name: "".join(pieces)}).items():
        (folder / key).write_text(text, encoding="utf-8")
    with warnings.catch_warnings(action="ignore", category=UserWarning), suppress(InputError):
        system = load_system(folder, inputs="*:*", max_bytes=10**7)
        assert np.isfinite(system.A.data).all()
        assert system.B.any()
