import io
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp


def _dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


@pytest.fixture(scope="session")
def same():
    """Tell whether two matrices, sparse or dense, have exactly the same entries."""

    def same(left, right):
        if sp.issparse(left) and sp.issparse(right):
            return left.shape == right.shape and (sp.csr_array(left) != sp.csr_array(right)).nnz == 0
        return np.array_equal(_dense(left), _dense(right))

    return same


@pytest.fixture(scope="session")
def model():
    """The matrices of a stable system with 5 states, 2 inputs and 3 outputs."""
    rng = np.random.default_rng(1)
    return {
        "A": sp.diags_array([[1.0] * 4, -4 - rng.random(5), [0.5] * 4], offsets=[-1, 0, 1]).tocsc(),
        "B": rng.standard_normal((5, 2)),
        "C": rng.standard_normal((3, 5)),
        "D": rng.standard_normal((3, 2)),
        "E": sp.diags_array(1 + rng.random(5)).tocsc(),
    }


@pytest.fixture(scope="session")
def is_model(model, same):
    """Tell whether a system is `model`."""
    return lambda system: all(same(getattr(system, name), matrix) for name, matrix in model.items())


@pytest.fixture(scope="session")
def mtx():
    """Return the Matrix Market file of a matrix, as SciPy writes it."""

    def mtx(matrix, **options):
        stream = io.BytesIO()
        scipy.io.mmwrite(stream, matrix, **options)
        return stream.getvalue()

    return mtx


@pytest.fixture(scope="session")
def pack():
    """Write an archive, of the kind that its suffix says, from the names and contents of its files."""

    def pack(path, files):
        if path.suffix == ".zip":
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                for name, contents in files.items():
                    archive.writestr(zipfile.ZipInfo(name), contents, zipfile.ZIP_DEFLATED)
            return path
        compression = {".tar": "", ".tgz": "gz"}.get(path.suffix, path.suffix[1:])
        with tarfile.open(path, f"w:{compression}") as archive:
            for name, contents in files.items():
                entry = tarfile.TarInfo(name)
                entry.size = len(contents)
                archive.addfile(entry, io.BytesIO(contents))
        return path

    return pack


def _store_as_matlab(group, name, value):
    def numbers(array):
        is_complex = array.dtype.kind == "c"
        return np.ascontiguousarray(array).view([("real", float), ("imag", float)]) if is_complex else array

    if isinstance(value, dict):
        item, matlab_class = group.create_group(name), "struct"
        for field, inner in value.items():
            _store_as_matlab(item, field, inner)
    elif isinstance(value, str):
        item = group.create_dataset(name, data=np.array([[ord(letter)] for letter in value], np.uint16))
        matlab_class = "char"
    elif sp.issparse(value):
        item, matlab_class, value = group.create_group(name), "double", sp.csc_array(value)
        item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        item["jc"] = value.indptr.astype(np.uint64)
        if value.nnz:
            item["ir"], item["data"] = value.indices.astype(np.uint64), numbers(value.data)
    elif value.size:
        item, matlab_class = group.create_dataset(name, data=numbers(value.T)), "double"
    else:
        item, matlab_class = group.create_dataset(name, data=np.array(value.shape, np.uint64)), "double"
        item.attrs["MATLAB_empty"] = np.uint8(1)
    item.attrs["MATLAB_class"] = np.bytes_(matlab_class)


@pytest.fixture(scope="session")
def save_v73():
    """Write variables as MATLAB's `save -v7.3` lays them out."""

    def save_v73(path, variables):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                _store_as_matlab(file, name, value)
        with path.open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return path

    return save_v73
