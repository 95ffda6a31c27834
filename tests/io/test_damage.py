"""Whatever is done to a file, loading it gives a result or an `InputError` that names it."""

import gzip
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from lowrank_riccati import InputError, LowRankSolution, System
from lowrank_riccati.io import load_matrix, load_solution, load_system
from lowrank_riccati.io.formats import mat73, scan

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LIMIT = 10**7
MATRICES = ["sparse.mtx", "dense.mtx", "matrix.rua", "table.csv", "array.npy", "sparse.npz"]
SYSTEMS = ["plain.mat", "struct.mat", "set.tar"]
CHECKSUMMED = ["compressed.mat", "saved.mat", "saved.npz", "set.zip", "set.tar.gz", "struct.mat.gz"]

SPLINTERS = [
    b"",
    b"\0",
    b"\xff\xff\xff\x7f",
    b"\xff" * 8,
    b"\n",
    b" ",
    b",",
    b";",
    b'"',
    b"-",
    b"9" * 12,
    b"e999",
]
edits = st.lists(
    st.tuples(
        st.integers(0, 10**6),
        st.sampled_from(SPLINTERS) | st.binary(max_size=2),
        st.sampled_from([None, None, 0, 1, 9]),
    ),
    min_size=1,
    max_size=3,
)


def mutate(contents, edits):
    """Apply edits (place, new bytes, how many old bytes they replace; None for as many)."""
    for place, new, old in edits:
        place = place * 7919 % len(contents)
        contents = contents[:place] + new + contents[place + (len(new) if old is None else old) :]
    return contents


@pytest.fixture(scope="module")
def samples(tmp_path_factory, model, mtx, pack, save_v73):
    folder = tmp_path_factory.mktemp("samples")
    A, members = model["A"], {f"rod/rod.{name}": mtx(X) for name, X in model.items()}
    (folder / "sparse.mtx").write_bytes(mtx(1j * (A - A.T), symmetry="hermitian"))
    (folder / "dense.mtx").write_bytes(mtx((A + A.T).toarray(), symmetry="symmetric"))
    (folder / "table.csv").write_text('u;v\n1,5;"2"\n-3e-2;4,25\n')
    scipy.io.hb_write(folder / "matrix.rua", A)
    np.save(folder / "array.npy", model["B"])
    sp.save_npz(folder / "sparse.npz", A, compressed=False)
    scipy.io.savemat(folder / "plain.mat", model | {"B": 1j * model["B"]})
    scipy.io.savemat(folder / "compressed.mat", model, do_compression=True)
    scipy.io.savemat(folder / "struct.mat", {"sys": model | {"notes": "text"}})
    (folder / "struct.mat.gz").write_bytes(gzip.compress((folder / "struct.mat").read_bytes(), mtime=0))
    save_v73(folder / "v73.mat", model)
    for name in ("saved.mat", "saved.npz"):
        System(**model).save(folder / name)
    for name in ("set.zip", "set.tar", "set.tar.gz"):
        pack(folder / name, members)
    for name in ("riccati.mat", "riccati.npz"):
        shutil.copy(Path(__file__).with_name("version_1") / name, folder)
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def attempt(load, path, contents):
    """Return what is loaded, or None after an error that names the file."""
    path.write_bytes(contents)
    try:
        return load(path, max_bytes=LIMIT)
    except InputError as error:
        message = str(error)
    assert path.name in message
    return None


def is_sound(matrix):
    if sp.issparse(matrix):
        matrix.check_format(full_check=True)
    return matrix.ndim == 2 and np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
@settings(max_examples=120)
@given(edits=edits)
def test_a_mutated_matrix(tmp_path, samples, name, edits):
    matrix = attempt(load_matrix, tmp_path / name, mutate(samples[name], edits))
    assert matrix is None or is_sound(matrix)


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
@settings(max_examples=120)
@given(edits=edits)
def test_a_mutated_system(tmp_path, samples, name, edits):
    system = attempt(load_system, tmp_path / name, mutate(samples[name], edits))
    assert system is None or is_sound(system.A)


@pytest.mark.parametrize("name", CHECKSUMMED)
@settings(max_examples=60)
@given(edits=edits)
def test_a_mutated_file_with_checksums_is_refused_or_right(tmp_path, samples, is_model, name, edits):
    system = attempt(load_system, tmp_path / name, mutate(samples[name], edits))
    assert system is None or is_model(system)


@pytest.mark.parametrize("name", ["riccati.mat", "riccati.npz"])
@given(edits=edits)
def test_a_mutated_solution(tmp_path, samples, name, edits):
    solution = attempt(load_solution, tmp_path / name, mutate(samples[name], edits))
    assert solution is None or (isinstance(solution, LowRankSolution) and solution.Z[0, 0] == 1 + 2j)


@pytest.mark.slow
@settings(max_examples=8)
@given(edits=edits)
def test_a_mutated_hdf5_file(tmp_path, samples, monkeypatch, edits):
    monkeypatch.setattr(mat73, "PATIENCE", 3.0)
    system = attempt(load_system, tmp_path / "v73.mat", mutate(samples["v73.mat"], edits))
    assert system is None or is_sound(system.A)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["saved.mat", "saved.npz", "struct.mat", "set.zip", "set.tar.gz"])
def test_a_truncated_system_is_always_refused(tmp_path, samples, name):
    step = 1 if name == "saved.mat" else 13
    for length in range(0, len(samples[name]), step):
        assert attempt(load_system, tmp_path / name, samples[name][:length]) is None, length


def test_a_truncated_hdf5_file_is_refused(tmp_path, samples):
    assert attempt(load_system, tmp_path / "v73.mat", samples["v73.mat"][:-100]) is None


@pytest.mark.parametrize("name", ["sparse.mtx", "dense.mtx", "matrix.rua", "array.npy"])
def test_a_truncated_matrix_is_refused_or_announced(tmp_path, samples, same, recwarn, name):
    whole = attempt(load_matrix, tmp_path / name, samples[name])
    warnings.simplefilter("always")
    for length in range(len(samples[name])):
        recwarn.clear()
        matrix = attempt(load_matrix, tmp_path / name, samples[name][:length])
        assert matrix is None or same(matrix, whole) or "line break" in str(recwarn.pop().message)


EXPORTS = ["abaqus", "abaqus renamed", "abaqus by row", "calculix", "hbmat", "ansys mmf"]


def load_export(folder, files):
    """Return the system, or None after an error that names its folder or a file in it."""
    for name, contents in files.items():
        (folder / name).write_bytes(contents)
    try:
        return load_system(folder, inputs="row:1", outputs="row:2", rayleigh=(1, 0), max_bytes=LIMIT)
    except InputError as error:
        message = str(error)
    assert any(name in message for name in (folder.name, *files))
    return None


@pytest.mark.slow
@pytest.mark.parametrize("program", EXPORTS)
@settings(max_examples=50)
@given(edits=edits, which=st.integers(0, 5), is_scanned=st.booleans())
def test_a_mutated_export(tmp_path, truss, monkeypatch, program, edits, which, is_scanned):
    monkeypatch.setattr(scan, "SMALL_FILE", 0 if is_scanned else LIMIT)
    files = {name: text.encode() for name, text in truss.files(program).items()}
    name = list(files)[which % len(files)]
    files[name] = mutate(files[name], edits)
    system, matrix = load_export(tmp_path, files), attempt(load_matrix, tmp_path / name, files[name])
    assert system is None or (is_sound(system.A) and is_sound(system.E))
    assert matrix is None or is_sound(matrix)


@pytest.mark.slow
@pytest.mark.parametrize("program", EXPORTS)
def test_a_truncated_export_is_refused_or_announced(tmp_path, truss, same, recwarn, program):
    files = {name: text.encode() for name, text in truss.files(program).items()}
    whole = load_export(tmp_path, files)
    warnings.simplefilter("always")
    for name, contents in files.items():
        line_ends = [k + 1 for k, byte in enumerate(contents[:-1]) if byte == ord("\n")]
        for length in (0, *line_ends[::9], *line_ends[-3:], len(contents) // 2, len(contents) - 3):
            recwarn.clear()
            system = load_export(tmp_path, files | {name: contents[:length]})
            is_whole = system is not None and same(system.A, whole.A) and same(system.E, whole.E)
            assert system is None or is_whole or "whole" in str(recwarn.pop().message), (name, length)


SAVED_AGAIN = {
    "UTF-16 and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark and blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode("utf-8-sig"),
    "tabs": lambda text: re.sub(r"(?m)(?<=\d)(, *| +)(?=[-\d]|U.* *$)", "\t", text).encode(),
    "semicolons and decimal commas": lambda text: (
        re.sub(r"(?m)(?<=\d)(, *| +)(?=[-\d]|U.* *$)", ";", text).replace(".", ",").encode()
    ),
}


@pytest.mark.parametrize("program", EXPORTS)
@pytest.mark.parametrize("variant", SAVED_AGAIN)
def test_an_export_saved_again_on_windows_is_the_same_model(tmp_path, truss, same, program, variant):
    texts = truss.files(program)
    whole = load_export(tmp_path, {name: text.encode() for name, text in texts.items()})
    # The columns of Harwell–Boeing do not pass through a spreadsheet.
    change = {
        name: SAVED_AGAIN[variant](text)
        for name, text in texts.items()
        if "UTF" in variant or ".matrix" not in name
    }
    system = load_export(tmp_path, change)
    assert (same(system.A, whole.A), same(system.E, whole.E)) == (True, True)
