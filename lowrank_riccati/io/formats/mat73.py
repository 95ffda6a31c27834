"""MAT files of version 7.3, which are HDF5 files. h5py reads them in a separate process."""

import io
import json
import math
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from ...core.errors import InputError
from ...core.linalg import Sparse, Vector
from ..source import Source, Variable
from . import sparse

_NUMERIC = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
#: The reader is taken to hang after this many seconds, and one more for each megabyte.
PATIENCE = 30.0

Facts = dict[str, Any]


class _Worker:
    """The parent's end of `hdf5_worker`."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("hdf5_worker.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(str(folder) for folder in sys.path if folder)},
        )
        self.requests = cast(IO[bytes], self.process.stdin)
        self.replies = cast(io.BufferedReader, self.process.stdout)
        source.reading.resources.callback(self._close)

    def _close(self) -> None:
        self.process.kill()
        with suppress(OSError):
            self.requests.close()
        self.replies.close()
        self.process.wait()

    def _ask(self, request: Facts, size: int) -> Facts:
        with suppress(OSError):  # A worker that has gone shows in the missing reply.
            self.requests.write(json.dumps(request | {"seconds": PATIENCE + size / 1e6}).encode() + b"\n")
            if "bytes" in request:
                self.source.stream.seek(0)
                shutil.copyfileobj(self.source.stream, self.requests)
            self.requests.flush()
        reply: Facts = json.loads(self.replies.readline() or '{"error": "HDF5 crashed or hung on it"}')
        if reply.get("setup"):
            raise InputError(f"Reading {self.source.label} needs h5py: {reply['error']}. Install it.")
        if "error" in reply:
            raise self.source.damaged(reply["error"])
        return reply

    def objects(self) -> dict[tuple[str, ...], Facts]:
        stream, size = self.source.stream, self.source.size
        is_on_disk = type(stream) is io.BufferedReader
        reply = self._ask({"file": stream.name} if is_on_disk else {"bytes": size}, size)
        return {tuple(facts["path"]): facts for facts in reply["objects"]}

    def read(self, facts: Facts) -> Vector:
        self.source.claim(f"the array {'.'.join(facts['path'])}", facts["bytes"])
        reply = self._ask({"dataset": facts["location"]}, min(facts["bytes"], 100 * self.source.size))
        array = np.empty(reply["count"], reply["dtype"])
        if self.replies.readinto(array.view(np.uint8).data) != array.nbytes:
            raise self.source.damaged("HDF5 crashed or hung on it")
        return array


def _dense(worker: _Worker, facts: Facts) -> Any:
    numbers = worker.read(facts)
    if facts["empty"]:  # Then the dataset holds the dimensions.
        shape = [int(extent) for extent in numbers[:64]]
        if math.prod(shape):
            raise worker.source.damaged(f"an array of shape {shape} is marked as empty")
        return "" if facts["class"] == "char" else np.zeros(shape)
    array = numbers.reshape(facts["shape"]).T
    return array.astype("<u2").tobytes().decode("utf-16-le", "replace") if facts["class"] == "char" else array


def _sparse(worker: _Worker, rows: int, parts: list[Facts | None]) -> Sparse:
    # A matrix of zeros has pointers only.
    pointers, indices, values = (np.zeros(0, int) if part is None else worker.read(part) for part in parts)
    return sparse.from_columns(worker.source, (rows, pointers.size - 1), pointers, indices, values)


def variables(source: Source) -> list[Variable]:
    """List the arrays and texts of the file, those in structs too."""
    worker = _Worker(source)
    objects = worker.objects()
    found = []
    for path, facts in objects.items():
        parent = objects.get(path[:-1], {})
        if parent.get("sparse_rows") is not None:
            continue
        if facts.get("sparse_rows") is not None:
            parts = [objects.get((*path, part)) for part in ("jc", "ir", "data")]
            if any(part is not None and "shape" not in part for part in parts):
                found.append(source.unreadable(path, "keeps its data in cells or in another file"))
                continue
            shape = (facts["sparse_rows"], math.prod(parts[0]["shape"]) - 1) if parts[0] else None
            read = partial(_sparse, worker, facts["sparse_rows"], parts)
            found.append(Variable(path, source.label, read, shape))
        elif facts.get("external"):
            found.append(source.unreadable(path, "keeps its data in another file"))
        elif "shape" in facts and facts["class"] in (*_NUMERIC, "char", ""):
            shape = None if facts["empty"] else tuple(facts["shape"][::-1])
            read = partial(_dense, worker, facts)
            found.append(Variable(path, source.label, read, shape, is_text=facts["class"] == "char"))
        elif facts["class"] != "struct" or "sparse_rows" not in facts:
            found.append(source.unreadable(path, f"is a MATLAB {facts['class'] or 'object'}, not a matrix"))
    return found
