"""Ansys .full, Nastran OP4 and punch files, which ansys-mapdl-reader and pyyeti read in another process."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from .. import archives, text
from ..source import Source, Variable
from . import punch, sparse

#: The reader is taken to hang after this many seconds, and one more for each 100 kB: pyyeti is pure Python.
PATIENCE = 120.0

#: A record of 100 integers, the first of which is the number of the file: 4 for .full.
_ANSYS_FULL = re.compile(rb"(?:d\0\0\0\0\0\0\x80|\x94\x01\0\0d\0\0\0)\x04\0\0\0")
#: A Fortran record of four integers and a name, with integers of 4 or 8 bytes in either order.
_BINARY_OP4 = re.compile(rb"(?s)(\x18\0\0\0|\0\0\0\x18).{16}[ -~]{8}\1|(\x30\0\0\0|\0\0\0\x30).{48}\2")
#: Columns, rows, form, type and name, in fields of eight characters.
_TEXT_OP4 = re.compile(
    r"(?i)\s*\d{1,16} *-?\d{1,16} +\d\d? {7}[1-4](?![ED][-+]?\d+\s*\n)[A-Z][ -~]{0,7}"
    r"(?: *(?:1P,)?\d[ED]\d+\.\d+)? *(?:\|I16)? *\n"
)
#: By the kind of file: the library that reads it, our extra that installs it, and what to do if it cannot.
_READERS = {
    "ansys": ("ansys-mapdl-reader", "ansys", "Export the matrices with HBMAT"),
    "nastran": ("pyyeti", "nastran", "Write each to a file of its own"),
    "punch": ("pyyeti", "nastran", "Write each to a file of its own"),
}
#: Bytes in which a file shows its kind, and those in which one that is named like a punch file must.
_HEAD = 2**12
_LONG_HEAD = 2**26
#: Ansys's types of analysis that write a plain K and M: static, modal, substructure and spectrum.
_PLAIN_ANALYSES = (0, 2, 7, 8)
_BUCKLING = 1
_OTHER_ANALYSES = {
    _BUCKLING: "a buckling analysis, which writes the stress stiffness in place of the mass",
    3: "a harmonic analysis, which adds mass and damping to the stiffness",
    4: "a transient analysis, which adds mass and damping to the stiffness",
}


def program_of(source: Source) -> str | None:
    """Return "ansys", "nastran" or "punch" if `source` is such a file."""
    head = archives.peek(source, _LONG_HEAD if punch.SUFFIX.search(source.label) else _HEAD)
    if _ANSYS_FULL.match(head):
        return "ansys"
    start = text.decode(head)
    if _BINARY_OP4.match(head) or _TEXT_OP4.match(start):
        return "nastran"
    return "punch" if "\0" not in start and punch.DMIG.search(start) else None


def _plain_copy(source: Source, program: str, folder: Path) -> Path:
    """The libraries want a path. pyyeti also wants ASCII, and takes an empty line for the end of the file."""
    source.claim("its contents", source.size)
    copy = folder / "matrices"
    if program != "ansys" and not _BINARY_OP4.match(source.head(64)):
        contents = text.decode(source.contents())
        text.check_last_line(source.label, contents)
        if program == "punch":
            contents = punch.dmig_cards(source.label, contents)
        copy.write_text(re.sub(r"(?m)^[ \t]*\n", "", contents), "ascii", "replace")
    else:
        source.stream.seek(0)
        with copy.open("wb") as stream:
            shutil.copyfileobj(source.stream, stream)
    return copy


def arrays(source: Source, program: str) -> dict[str, Any]:
    """Return what `converter` makes of the file."""
    library, extra, other_way = _READERS[program]
    with tempfile.TemporaryDirectory() as folder:
        target, script = Path(folder, "arrays.npz"), Path(__file__).with_name("converter.py")
        try:
            subprocess.run(
                [sys.executable, "-P", script, program, _plain_copy(source, program, Path(folder)), target],
                capture_output=True,
                check=True,
                timeout=PATIENCE + source.size / 1e5,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(str(each) for each in sys.path if each)},
            )
        except subprocess.SubprocessError:
            raise source.damaged(f"{library} crashed or hung on it") from None
        source.claim("its matrices", target.stat().st_size)
        with np.load(target, allow_pickle=False) as stored:
            found = dict(stored)
    if "fault" not in found:
        return found
    kind, message = found["fault"]
    if kind == "setup":
        raise InputError(
            f'Reading {source.label} needs {library}: pip install "lowrank-riccati[{extra}]". ({message})'
        )
    if kind == "unsupported":
        raise InputError(f"{source.label} cannot be read. {message.rstrip('.')}. {other_way}.")
    raise source.damaged(message[:200])


def _refuse_analysis(label: str, analysis: int) -> None:
    kind = _OTHER_ANALYSES.get(analysis, f"an analysis of the type {analysis}")
    raise InputError(f"{label} is from {kind}. For a plain K and M, use WRFULL in a modal analysis.")


def matrices(source: Source, program: str, found: dict[str, Any]) -> list[Variable]:
    """List the matrices among `found`. Ansys stores one triangle of each."""
    if program == "punch":
        return punch.matrices(source, found)
    build = partial(sparse.from_triplets, source, symmetry="symmetric" if program == "ansys" else "general")
    analysis = int(found.get("analysis", 0))
    listed = []
    for name in (key.removesuffix(".shape") for key in found if key.endswith(".shape")):
        rows, columns = map(int, found[f"{name}.shape"])
        entries = (found[f"{name}.{part}"] for part in ("rows", "columns", "values"))
        read: Callable[[], Any] = partial(build, (rows, columns), *entries)
        if analysis not in _PLAIN_ANALYSES and (analysis, name) != (_BUCKLING, "K"):
            read = partial(_refuse_analysis, source.label, analysis)
        listed.append(Variable((name,), source.label, read, (rows, columns)))
    return listed
