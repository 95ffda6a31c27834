"""A program that reads one HDF5 file for `mat73`, in a process of its own.

The HDF5 library can crash or loop for ever on a corrupt file. Here that ends only this process.

Each request is a line of JSON. The first names the file, or gives the number of its bytes, which follow;
the answer lists its objects. Each later one names a dataset; the answer gives its type, and its bytes follow.
"""

import faulthandler
import io
import json
import math
import sys
from collections.abc import Iterator
from typing import Any

_DEEPEST_GROUP = 9
#: The matrices of a cell are listed as A{1}, A{2}, … if it has no more entries than this.
_LONGEST_CELL = 64


def _matlab_class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _is_numeric(dataset: Any) -> bool:
    return dataset.dtype.kind in "biufc" or dataset.dtype.names == ("real", "imag")


def _entries(h5py: Any, cell: Any, path: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    """The matrices that a cell refers to. A reference cannot leave the file."""
    is_inside = not (cell.external or cell.is_virtual) and h5py.check_ref_dtype(cell.dtype) is h5py.Reference
    if not is_inside or max(cell.size, math.prod(cell.chunks or ())) > _LONGEST_CELL:
        return
    for index, reference in enumerate(cell[...].ravel(), 1):
        if not reference:
            continue
        item = cell.file[reference]
        is_matrix = "MATLAB_sparse" in item.attrs if isinstance(item, h5py.Group) else _is_numeric(item)
        if is_matrix and item.name and _matlab_class(item) not in ("char", "cell", "canonical empty"):
            yield from _described(h5py, item, (*path[:-1], f"{path[-1]}{{{index}}}"), in_cell=True)


def _described(h5py: Any, item: Any, path: tuple[str, ...], in_cell: bool) -> Iterator[dict[str, Any]]:
    facts = {
        "path": path,
        "location": item.name,
        "class": _matlab_class(item),
        "empty": bool(item.attrs.get("MATLAB_empty", 0)),
    }
    if isinstance(item, h5py.Group):
        rows = item.attrs.get("MATLAB_sparse")
        yield facts | {"sparse_rows": None if rows is None else int(rows)}
        if len(path) < _DEEPEST_GROUP:
            yield from _objects(h5py, item, path, in_cell)
    elif not _is_numeric(item):
        yield facts  # A cell, which holds references.
        if facts["class"] == "cell" and not in_cell:
            yield from _entries(h5py, item, path)
    elif item.external or item.is_virtual:
        yield facts | {"external": True}
    else:
        count = max(math.prod(item.shape), math.prod(item.chunks or ()))
        yield facts | {"shape": item.shape, "bytes": count * max(item.dtype.itemsize, 8)}


def _objects(
    h5py: Any, group: Any, path: tuple[str, ...] = (), in_cell: bool = False
) -> Iterator[dict[str, Any]]:
    for name in group:
        # Links and external storage could lead to other files. Names with # are MATLAB's own.
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield from _described(h5py, group[name], (*path, name), in_cell)


def _answer(reply: dict[str, Any], data: Any = b"") -> None:
    sys.stdout.buffer.write(json.dumps(reply).encode() + b"\n")
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def _serve() -> None:
    import h5py
    import numpy as np

    for line in sys.stdin.buffer:
        request = json.loads(line)
        # This watchdog is a C thread, so it fires even while HDF5 holds the interpreter.
        faulthandler.dump_traceback_later(request["seconds"], exit=True)
        if "dataset" not in request:
            if "file" in request:
                file = h5py.File(request["file"], "r", locking=False)
            else:
                file = h5py.File(io.BytesIO(sys.stdin.buffer.read(request["bytes"])), "r")
            _answer({"objects": list(_objects(h5py, file))})
        else:
            array = np.ravel(file[request["dataset"]][()])
            if array.dtype.names:
                array = array.astype([("real", float), ("imag", float)]).view(complex)
            _answer({"dtype": array.dtype.str, "count": array.size}, array.view(np.uint8).data)
        faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    try:
        _serve()
    except Exception as error:
        _answer({"error": str(error) or type(error).__name__, "setup": isinstance(error, ImportError)})
