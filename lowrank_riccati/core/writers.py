"""Put named arrays into a NumPy, MAT or Matrix Market file, with a manifest as JSON under the name `key`.

What the arrays and the manifest are is the business of `storage`.
"""

import json
import secrets
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .atomic import atomic_path
from .errors import InputError

#: Bytes. A variable's length has 31 bits, and includes its header.
_LARGEST_MAT_VARIABLE = 2**31 - 2**10
#: Bytes. Compression brings a checksum, but gains little on a large dense factor and takes seconds.
_LARGEST_COMPRESSED_MAT = 2**26


def _json(manifest: dict[str, Any]) -> str:
    return json.dumps(manifest, default=lambda value: value.tolist())


def write_npz(path: Path, arrays: dict[str, Any], manifest: dict[str, Any], key: str) -> None:
    """A sparse matrix A becomes the members A.format, A.shape, A.data, A.indices and A.indptr."""
    members: dict[str, Any] = {key: _json(manifest)}
    for name, value in arrays.items():
        if sp.issparse(value):
            value = sp.csr_array(value)
            for part in ("format", "shape", "data", "indices", "indptr"):
                members[f"{name}.{part}"] = getattr(value, part)
        else:
            members[name] = value
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, **members)


def write_mat(path: Path, arrays: dict[str, Any], manifest: dict[str, Any], key: str) -> None:
    """Write a MAT file of version 5, which MATLAB, Octave and SciPy all read."""
    from scipy.io import savemat

    sizes = [
        value.nnz * (value.dtype.itemsize + 4) + 4 * value.shape[1] if sp.issparse(value) else value.nbytes
        for value in arrays.values()
    ]
    if max(sizes) > _LARGEST_MAT_VARIABLE:
        raise InputError(f"Cannot write {path}: a MAT file holds at most 2 GiB a matrix. Save to .npz.")
    # The manifest goes first, where a file that is cut short still has it to say what is missing.
    variables = {key: _json(manifest), **arrays}
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        savemat(stream, variables, oned_as="column", do_compression=sum(sizes) <= _LARGEST_COMPRESSED_MAT)


def write_matrix_market(path: Path, arrays: dict[str, Any], manifest: dict[str, Any], key: str) -> None:
    """Write the first array to `path`, and B to NAME_B.mtx and so on, each with the manifest as a comment."""
    from scipy.io import mmwrite

    # Several files cannot be replaced in one step. All are written before any is put in place,
    # and all carry one mark, by which the reader knows a mixture of two saves.
    comment = f" {key} {_json(manifest | {'mark': secrets.token_hex(8)})}"
    with ExitStack() as files:
        for index, (name, value) in enumerate(arrays.items()):
            target = path.with_stem(f"{path.stem}_{name}") if index else path
            with files.enter_context(atomic_path(target)).open("wb") as stream:
                if 0 in value.shape:  # On which SciPy's writer never returns.
                    layout, count = ("coordinate", " 0") if sp.issparse(value) else ("array", "")
                    field = "complex" if value.dtype.kind == "c" else "real"
                    banner = f"%%MatrixMarket matrix {layout} {field} general\n%{comment}"
                    stream.write(f"{banner}\n{value.shape[0]} {value.shape[1]}{count}\n".encode())
                else:
                    mmwrite(stream, value, comment=comment, symmetry="general")
