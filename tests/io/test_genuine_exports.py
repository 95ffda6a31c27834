"""Files that Ansys, Abaqus, CalculiX and Nastran wrote, against the values that are known for them."""

import importlib.util
import re
import shutil
import subprocess
import warnings
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import eigsh, splu
from support import unavailable

from lowrank_riccati import InputError, balanced_truncation
from lowrank_riccati.io import load_matrix, load_system
from lowrank_riccati.io.formats import converted, converter

pytestmark = pytest.mark.filterwarnings("ignore:.*(C = Bᵀ|taken to|its loads|undamped):UserWarning")


def hertz(M, K, count):
    return np.sqrt(abs(eigsh(K.tocsc(), count, M.tocsc(), sigma=0, v0=np.ones(K.shape[0]))[0])) / (2 * np.pi)


def test_the_bridge_has_its_hankel_singular_values(data, structure_of):
    ports = ["2035:UZ", "2102:3"]
    system = load_system(data / "models/structures/bridge", inputs=ports, damping_ratio=(0.01, 0.5, 10))
    M, damping, K, B, _ = structure_of(system)
    assert (K.shape, B.argmax(axis=0).tolist()) == ((7256, 7256), [605, 1808])
    # The Gramians of a Krylov projection, in modal coordinates.
    solve, V, block = splu(K.tocsc()).solve, np.zeros((7256, 0)), B
    for _ in range(60):
        block = solve(block)
        for _ in range(2):
            block = np.linalg.qr(block - V @ (V.T @ block))[0]
        V, block = np.c_[V, block], M @ block
    squares, modes = scipy.linalg.eigh(V.T @ (K @ V), V.T @ (M @ V))
    V, frequencies = V @ modes, np.diag(np.sqrt(squares))
    A = np.block([[0 * frequencies, frequencies], [-frequencies, -V.T @ (damping @ V)]])
    inputs, outputs = np.r_[0 * V.T @ B, V.T @ B], np.r_[V.T @ B / np.sqrt(squares)[:, None], 0 * V.T @ B]
    P, Q = (scipy.linalg.solve_continuous_lyapunov(X, -W @ W.T) for X, W in ((A, inputs), (A.T, outputs)))
    hsv = np.sqrt(np.sort(abs(np.linalg.eigvals(P @ Q)))[::-1])
    assert_allclose(hsv[:4], [2.62006e-8, 2.45377e-8, 1.41331e-8, 1.40734e-8], rtol=2e-5)


@pytest.mark.parametrize(("name", "factor"), [("rotor_ansys", 1), ("rotor_abaqus", 10)])
def test_the_rotor_has_six_rigid_modes_and_then_its_frequencies(data, structure_of, name, factor):
    M, _, K, B, _ = structure_of(load_system(data / "models/structures" / name, inputs=["3:UX", "31:3"]))
    squares = scipy.linalg.eigvalsh(K.toarray(), M.toarray())
    assert abs(squares[:6]).max() < 1e-9 * squares[6]
    assert_allclose(np.sqrt(squares[6:9]) / (2 * np.pi), factor * np.array([104.637, 104.637, 187.824]), 1e-5)
    assert B.argmax(axis=0).tolist() == ([0, 5] if name == "rotor_ansys" else [6, 92])


def test_the_wall_has_its_static_gain(data):
    folder, gain = data / "models/abaqus_wall", [[509.0189, 4.067052], [4.067052, 74.80857]]
    system = load_system(folder, inputs=["Lin", "Lout"])
    assert_allclose(system.C @ splu(-system.A.tocsc()).solve(system.B), gain, rtol=2e-7)
    assert_allclose(system.E.diagonal(), np.loadtxt(folder / "C_o.txt", comments="*", delimiter=",")[:, 4])
    whole = load_system(folder)
    assert whole.input_names == ("Lin_o_1", "Lout_o_1", "specific1_node")
    assert np.array_equal(whole.B[:, :2], system.B)


def test_the_models_that_keep_their_damping_under_another_letter(data, structure_of, same):
    folder = data / "models/structures"
    with pytest.warns(UserWarning, match="its C is 400 × 400, so it is taken for the damping"):
        shaft = load_system(folder / "shaft.mat", inputs="row:20")
    assert same(structure_of(shaft)[1], scipy.io.loadmat(folder / "shaft.mat")["C"])
    with pytest.warns(UserWarning, match=r"left unused: D \(6000 × 6000\), M .*, K .*, G \(1 × 6000\), Pl"):
        chain = load_system(folder / "g6000.mat")
    gain = chain.C @ splu(-chain.A.tocsc()).solve(chain.B) + chain.D
    assert_allclose(gain.ravel(), [0.0954915, 0.0364745, 0.0364745], rtol=2e-6)


def test_the_cavity_is_a_saddle_point_whose_other_terms_are_named(data):
    with pytest.warns(UserWarning, match="saddle point|left unused|stiffness") as caught:
        system = load_system(data / "models/driven_cavity.mat")
    assert (system.n, system.m, system.p) == (6962 + 961, 6, 8)
    assert {"L1", "L2", "H", "Cp"} <= set(re.findall(r"(\w+) \(\d+ ×", str(caught[-1].message)))


def cantilever(step):
    """The input deck of a steel beam of 8 × 2 × 1 bricks, clamped at x = 0. Node numbers have gaps."""

    def node(i, j, k):
        return 100 * i + 10 * j + k + 1

    nodes = [f"{node(i, j, k)},{i / 8},{j / 20},{k / 20}" for i, j, k in np.ndindex(9, 3, 2)]
    corners = [(a, b, c) for c in (0, 1) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
    bricks = [
        ",".join(map(str, [2 * i + j + 1, *(node(i + a, j + b, c) for a, b, c in corners)]))
        for i, j in np.ndindex(8, 2)
    ]
    clamp = [f"{node(0, j, k)},1,3" for j, k in np.ndindex(3, 2)]
    material = "*MATERIAL,NAME=STEEL\n*ELASTIC\n2.1e11,0.3\n*DENSITY\n7850"
    section = "*SOLID SECTION,ELSET=BEAM,MATERIAL=STEEL"
    lines = [
        "*NODE",
        *nodes,
        "*ELEMENT,TYPE=C3D8,ELSET=BEAM",
        *bricks,
        material,
        section,
        "*BOUNDARY",
        *clamp,
    ]
    return "\n".join([*lines, "*STEP", step, "*END STEP\n"])


def test_a_calculix_cantilever_reduces_and_keeps_its_first_frequency(tmp_path, structure_of):
    if not shutil.which("ccx"):
        unavailable("CalculiX's ccx is not installed")
    for job, step in {"modes": "*FREQUENCY\n3", "beam": "*FREQUENCY,SOLVER=MATRIXSTORAGE"}.items():
        (tmp_path / f"{job}.inp").write_text(cantilever(step))
        subprocess.run(["ccx", job], cwd=tmp_path, check=True, capture_output=True)
    own = re.findall(r"(?m)^ +\d +\S+ +\S+ +(\S+) +\S+ *$", (tmp_path / "modes.dat").read_text())[:3]

    system = load_system(tmp_path, inputs="812:UZ", outputs="812:3", damping_ratio=(0.02, 500, 2e4))
    M, _, K, _, _ = structure_of(system)
    assert_allclose(np.sort(hertz(M, K, 3)), np.array(own, float), rtol=1e-6)
    reduced = balanced_truncation(system, tol=1e-5).system
    assert reduced.n < system.n / 8
    slowest = abs(scipy.linalg.eigvals(reduced.A, reduced.E)).min()
    assert_allclose(slowest / (2 * np.pi), float(own[0]), rtol=1e-5)


def shipped_with(package, file):
    """A sample file of a package, found without the seconds that importing it takes."""
    try:
        spec = importlib.util.find_spec(package)
    except ImportError:
        spec = None
    if spec is None:
        unavailable(f"{package} is not installed")
    return Path(spec.submodule_search_locations[0], file)


@pytest.mark.slow
def test_an_ansys_full_file_has_its_published_frequencies(structure_of, tmp_path):
    words = np.fromfile(shipped_with("ansys.mapdl", "reader/examples/file.full"), "<i4")
    # Point the header's entries for the damping at the mass matrix.
    header = words[105:]
    header[28], header[34] = header[26], header[33]
    words.tofile(tmp_path / "file.full")
    system = load_system(tmp_path, inputs="40:UZ")
    M, damping, K, _, _ = structure_of(system)
    assert (K.shape, system.input_names, abs(damping - M).max()) == ((900, 900), ("40:UZ",), 0)
    # As the documentation of ansys-mapdl-reader states them.
    assert_allclose(np.sort(hertz(M, K, 3)), [1283.200, 1283.200, 5781.975], rtol=5e-7)


@pytest.fixture
def in_process(monkeypatch):
    """Run the converter here, so that pyyeti takes its seconds to load only once."""
    shipped_with("pyyeti", "")

    def run(command, **options):
        # Importing pyyeti changes how NumPy prints.
        with warnings.catch_warnings(action="ignore"), np.printoptions():
            converter.convert(*map(str, command[-3:]))

    monkeypatch.setattr(
        converted, "subprocess", SimpleNamespace(run=run, SubprocessError=subprocess.SubprocessError)
    )


@pytest.mark.slow
def test_a_nastran_op4_file_is_a_structure_with_its_loads(structure_of, in_process):
    with pytest.warns(UserWarning, match="left unused: VA .*MUG1"):
        system = load_system(shipped_with("pyyeti", "tests/nas2cam_extseout/inboard.op4"), rayleigh=(0, 1e-3))
    M, _, K, B, _ = structure_of(system)
    # A Craig–Bampton model: 24 unknowns on the boundary of a free body, and 8 modes of unit mass.
    assert_allclose(M.toarray()[24:, 24:], np.eye(8), atol=1e-12)
    assert np.linalg.matrix_rank(K.toarray(), 1e-10 * abs(K).max()) == 32 - 6
    assert B.shape[1] == len(system.input_names) > 0


def op4(name, rows):
    """A dense ASCII OP4 matrix with at most three rows."""
    lines = [f"{len(rows[0]):8}{len(rows):8}{2:8}{2:8}{name:8}1P,3E23.16"]
    for k, column in enumerate([*zip(*rows, strict=True), [1.0]]):
        lines += [f"{k + 1:8}{1:8}{len(column):8}", "".join(f"{x:23.16E}" for x in column)]
    return "\n".join(lines) + "\n"


def test_an_op4_file_as_windows_saves_it_with_B_for_the_damping(tmp_path, structure_of, in_process):
    matrices = {"MAA": [[1, 0], [0, 2]], "BAA": [[0.5, 0], [0, 0]], "KAA": [[3, -1], [-1, 4]]}
    text = "\n".join(op4(name, rows) for name, rows in matrices.items())
    (tmp_path / "model.txt").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    system = load_system(tmp_path / "model.txt", inputs="row:2")
    assert [X.toarray().tolist() for X in structure_of(system)[:3]] == list(matrices.values())


@pytest.mark.parametrize("name", ["double_dense_le", "double_bigmat_be", "double_nonbigmat_ascii"])
@settings(max_examples=15)
@given(place=st.integers(0, 400), new=st.binary(max_size=3), is_cut=st.booleans())
def test_a_mutated_or_truncated_op4_file_gives_a_matrix_or_an_input_error(
    tmp_path, in_process, name, place, new, is_cut
):
    whole = shipped_with("pyyeti", f"tests/nastran_op4_data/{name}.op4").read_bytes()
    (tmp_path / "X.op4").write_bytes(whole[:place] + new + (b"" if is_cut else whole[place + len(new) :]))
    with warnings.catch_warnings(action="ignore", category=UserWarning), suppress(InputError):
        matrix = load_matrix(tmp_path / "X.op4", "RMAT", max_bytes=10**7)
        matrix.check_format(full_check=True)
        assert np.isfinite(matrix.data).all()


@pytest.mark.slow
def test_a_full_file_that_is_cut_short_is_refused(tmp_path):
    (tmp_path / "cut.full").write_bytes(
        shipped_with("ansys.mapdl", "reader/examples/file.full").read_bytes()[:600_000]
    )
    with pytest.raises(InputError, match=r"cut\.full is truncated or corrupt: it ends before byte 801596"):
        load_matrix(tmp_path / "cut.full", "M")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "pyyeti.py").write_text("raise ImportError('absent')")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "k.op4").write_text(op4("KAA", [[1.0]]))
    with pytest.raises(InputError, match=r'needs pyyeti: pip install "lowrank-riccati\[nastran\]"'):
        load_matrix(tmp_path / "k.op4")
