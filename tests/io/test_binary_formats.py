import io
import struct
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from lowrank_riccati import InputError
from lowrank_riccati.io import load_matrix, load_system
from lowrank_riccati.io.formats import mat73


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "dtype", [bool, "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "c8", "c16"]
)
def test_mat_arrays_of_every_type_become_floating(tmp_path, same, dtype, compressed):
    X = np.array([[1, 0, 3], [0, 5, 100]]).astype(dtype)
    X = X * (1 + 2j) if X.dtype.kind == "c" else X
    stored = {"dense": X, "sparse": sp.csc_array(X), "tiny": X[:1, :1], "empty": X[:, :0]}
    scipy.io.savemat(tmp_path / "X.mat", stored, do_compression=compressed)
    for name, matrix in stored.items():
        loaded = load_matrix(tmp_path / "X.mat", name)
        assert same(loaded, matrix)
        assert loaded.dtype == (complex if X.dtype.kind == "c" else float)


def test_a_big_endian_mat_file(tmp_path):
    variable = struct.pack(">4I4I2H4s2I2d", 6, 8, 6, 0, 5, 8, 1, 2, 1, 1, b"A", 9, 16, 1.5, -2)
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI"
    (tmp_path / "X.mat").write_bytes(header + struct.pack(">2I", 14, len(variable)) + variable)
    assert load_matrix(tmp_path / "X.mat").tolist() == [[1.5, -2]]


def test_version_73_with_structs_complex_and_empty_matrices(tmp_path, save_v73, model, same, pack):
    A, B = model["A"] * (1 + 2j), model["B"] * 1j
    aux = {"B": B, "C": model["C"], "D": sp.csc_array((3, 2)), "E": np.zeros((0, 0))}
    path = save_v73(tmp_path / "X.mat", {"Problem": {"A": A, "notes": "A note", "aux": aux}})
    for place in (path, pack(tmp_path / "X.tar", {"X.mat": path.read_bytes()})):
        system = load_system(place)
        assert (same(system.A, A), same(system.B, B), same(system.C, model["C"])) == (True, True, True)
        assert system.E is None


def test_version_73_reads_no_other_file_and_no_unrelated_variable(tmp_path, save_v73, model, is_model):
    path = save_v73(tmp_path / "X.mat", model)
    (tmp_path / "other.bin").write_bytes(bytes(8))
    with h5py.File(path, "r+") as file:
        file.create_dataset("snapshots", (10**6, 10**6), float, chunks=(100, 100))
    assert is_model(load_system(path))
    with pytest.raises(InputError, match="snapshots would take 8,000,000,000,000 bytes"):
        load_matrix(path, "snapshots")
    with h5py.File(path, "r+") as file:
        file.create_dataset("outside", (1, 1), float, external=[(str(tmp_path / "other.bin"), 0, 8)])
    with pytest.raises(InputError, match="outside keeps its data in another file"):
        load_matrix(path, "outside")


def test_a_reader_of_hdf5_that_dies_is_reported(tmp_path, save_v73, model, monkeypatch):
    path = save_v73(tmp_path / "X.mat", model)
    read = mat73._Worker.read

    def die_and_read(worker, facts):
        worker.process.kill()
        worker.process.wait()
        return read(worker, facts)

    monkeypatch.setattr(mat73._Worker, "read", die_and_read)
    with pytest.raises(InputError, match=r"X\.mat is truncated or corrupt: HDF5 crashed"):
        load_system(path)


def test_a_reader_of_hdf5_that_hangs_ends_itself():
    command = [sys.executable, "-P", Path(mat73.__file__).with_name("hdf5_worker.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0) as worker:
        worker.stdin.write(b'{"bytes": 10, "seconds": 0.1}\n')  # The ten bytes never come.
        assert worker.wait(30) == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flat", "struct", "npz"])
def test_an_unrelated_huge_variable_takes_no_memory(tmp_path, model, is_model, kind):
    variables = {"snapshots": np.zeros((2000, 2000)), **model}
    path = tmp_path / ("X.npz" if kind == "npz" else "X.mat")
    if kind == "npz":
        np.savez_compressed(path, **variables | {"A": model["A"].toarray(), "E": model["E"].toarray()})
    else:
        scipy.io.savemat(path, variables if kind == "flat" else {"sys": variables}, do_compression=True)
    tracemalloc.start()
    try:
        system, peak = load_system(path, max_bytes=10**6), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert is_model(system)
    assert peak < variables["snapshots"].nbytes / 4


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_scipys_sparse_npz_files(tmp_path, same, layout):
    X = sp.coo_array(np.kron([[1, 0, 2], [0, 3, 0]], [[1, 2], [0, 4]]))
    sp.save_npz(tmp_path / "X.npz", X.asformat(layout))
    assert same(load_matrix(tmp_path / "X.npz"), X)


@pytest.mark.parametrize(
    ("indices", "pointers"), [([0, 10**8], [0, 1, 2]), ([0, -1], [0, 1, 2]), ([0, 1], [0, 10**8, 2])]
)
def test_sparse_indices_are_checked_before_scipy_sees_them(tmp_path, indices, pointers):
    parts = {"format": "csr", "shape": [2, 2], "data": [1.0, 2.0], "indices": indices, "indptr": pointers}
    np.savez(tmp_path / "X.npz", **parts)
    with pytest.raises(InputError, match=r"X\.npz is truncated or corrupt"):
        load_matrix(tmp_path / "X.npz")


def test_npy_files_in_any_order_and_a_vector_as_a_column(tmp_path):
    np.save(tmp_path / "X.npy", np.asfortranarray([[1, 2], [3, 4]], ">i2"))
    np.save(tmp_path / "v.npy", [1, 2])
    assert load_matrix(tmp_path / "X.npy").tolist() == [[1, 2], [3, 4]]
    assert load_matrix(tmp_path / "v.npy").tolist() == [[1], [2]]


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return type(tmp_path).touch, (tmp_path / "sprung",)

    np.savez(tmp_path / "X.npz", A=np.array([Trap()]))
    with pytest.raises(InputError, match=r"pickled.*save_npz"):
        load_matrix(tmp_path / "X.npz")
    assert not (tmp_path / "sprung").exists()


def test_a_huge_claim_in_a_binary_header_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
    )
    (tmp_path / "X.npy").write_bytes(header.getvalue())
    scipy.io.savemat(tmp_path / "X.mat", {"A": sp.csc_array((2**31 - 1, 1))})
    for name in ("X.npy", "X.mat"):
        with pytest.raises(InputError, match="above the limit of 4,294,967,296"):
            load_matrix(tmp_path / name)


def test_files_that_only_look_like_matrix_files_are_recognized(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"A": np.eye(2)}, format="4")
    (tmp_path / "octave.mat").write_text("# Created by Octave 7.3.0\n# name: A\n 1 2\n")
    with zipfile.ZipFile(tmp_path / "B.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    for name, advice in {"old.mat": "version 4", "octave.mat": "save -v7", "B.xlsx": "as CSV"}.items():
        with pytest.raises(InputError, match=advice):
            load_matrix(tmp_path / name)


@pytest.mark.slow
def test_heavy_libraries_are_imported_only_when_needed():
    code = "import sys, lowrank_riccati.io; print({'h5py', 'pooch', 'scipy.io'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
