"""From a path to the variables that it holds. A format is known by its first bytes, not by its suffix."""

import difflib
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from . import archives, names, text
from .formats import (
    converted,
    doubtful,
    entries,
    harwell_boeing,
    loads,
    mat5,
    mat73,
    matrix_market,
    npy,
    table,
)
from .source import Reading, Source, Variable, blaming

_PREAMBLE_BYTES = 2**16
#: The first bytes of files that are taken for matrix files by mistake, and what to do about them.
_FOREIGN: dict[bytes | tuple[bytes, ...], str] = {
    b"# Created by Octave": "is in Octave's text format. Save it with `save -v7`",
    b"Octave-1-": "is in Octave's binary format. Save it with `save -v7`",
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Run `git lfs pull`",
    b"\x89HDF": "is an HDF5 file, but not MATLAB's. Save it to .npz, or in Octave with `save -v7`",
    (b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18", b"\x1f\x9d"): (
        "is packed with 7-Zip, RAR, Zstandard, LZ4 or compress. Unpack it first"
    ),
    (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"): "is a pickle, which could run code. Save it to .npz",
    b"%PDF-": "is a PDF document, not a matrix",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet. Export it as CSV",
    (b"<!", b"<?", b"<h", b"<H"): "is a web page or XML, not a matrix. If it was downloaded, that failed",
}
SPEF = re.compile(r"(?im)^[ \t]*\*SPEF\b")


def _open(path: Path, reading: Reading) -> Source:
    return Source(str(path), reading.resources.enter_context(path.open("rb")), path.stat().st_size, reading)


def preamble(source: Source) -> str:
    """Return the start of a text file, where its header is."""
    return text.decode(source.head(_PREAMBLE_BYTES))


def _reader(source: Source, start: str) -> Callable[[Source, str], Any]:
    name = names.unpacked(source.label)
    if "\0" in start:
        raise InputError(
            f"{source.label} is a binary file in a format that is not read. If it is a MAT file of "
            "version 4, save it again with `save -v7`; if Ansys wrote it, export it as ASCII."
        )
    if SPEF.search(start):
        raise InputError(
            f"{source.label} is a SPEF file, which is not read. Have the extractor write the parasitics as a "
            "SPICE netlist or as DSPF."
        )
    if matrix_market.BANNER.search(start):
        return matrix_market.read
    if harwell_boeing.HEADER.search(start):
        return harwell_boeing.read
    if loads.opens_with_loads(start) or (
        (match := entries.ABAQUS_NAME.fullmatch(name)) and match["kind"].upper() == "LOAD"
    ):
        return loads.read
    if entries.is_marked(name, start) or (name.lower().endswith(".mtx") and start.lstrip().startswith("*")):
        return entries.read
    if names.promises_header(name):
        if name.lower().endswith(".mtx") and doubtful.could_be_listed(start):
            return doubtful.read_table
        raise InputError(
            f"{source.label} lacks the Matrix Market banner, Harwell–Boeing header or binary header that its "
            "name implies. If it is a plain table, end its name in .txt; if it was cut, get it again."
        )
    return doubtful.read_table


def _read_text(source: Source) -> Any:
    start = preamble(source)
    return _reader(source, start)(source, start)


def _measure_text(source: Source) -> tuple[int, ...] | None:
    start = preamble(source)
    if header := harwell_boeing.HEADER.search(start) or entries.OPERATOR.search(start):
        return (
            (int(header["order"]),) * 2
            if "order" in header.groupdict()
            else (int(header["rows"]), int(header["columns"]))
        )
    if stated := matrix_market.shape(start):
        return stated
    if (reader := _reader(source, start)) is doubtful.read_table and source.size > _PREAMBLE_BYTES:
        table.read(source, start.rpartition("\n")[0] or "0")  # Give up on a long log without reading it all.
    with warnings.catch_warnings(action="ignore"):
        return tuple(Variable((), source.label, partial(reader, source, start)).matrix().shape)


def _archive(source: Source) -> archives.Members | None:
    head = source.head(512)
    if head.startswith((b"PK\3\4", b"PK\5\6")) and (head[257:262] != b"ustar" or head.startswith(b"PK\3\4")):
        return archives.zip_members(source)
    return archives.tar_members(source) if head[257:262] == b"ustar" else None


def _inside(source: Source) -> list[Variable] | archives.Members:
    """Return the variables of a file, or the members of an archive."""
    with blaming(source.label):
        source = archives.decompressed(source)
        head = source.head(512)
        if not head:
            raise InputError(f"{source.label} is empty. Download or write it again.")
        if head[124:128] in (b"\0\1IM", b"\1\0MI"):
            return mat5.variables(source)
        if head[124:128] in (b"\0\2IM", b"\2\0MI"):
            return mat73.variables(source)
        if head.startswith(b"MATLAB") and b"MAT-file" in head[:20]:
            raise source.damaged("its MAT header is incomplete")
        if head.startswith(b"\x93NUMPY"):
            read = partial(npy.read, source)
            return [Variable((), source.label, read, measure=partial(npy.shape_of, source))]
        if (members := _archive(source)) is not None:
            if head.startswith(b"PK") and all(name.endswith(".npy") and "/" not in name for name in members):
                return npy.variables(source, members)
            if "[Content_Types].xml" in members or "mimetype" in members:
                raise InputError(f"{source.label} is a spreadsheet. Export it as CSV.")
            return members
        if program := converted.program_of(source):
            return converted.matrices(source, program, converted.arrays(source, program))
        for start, advice in _FOREIGN.items():
            if head.startswith(start):
                raise InputError(f"{source.label} {advice}.")
        read, measure = partial(_read_text, source), partial(_measure_text, source)
        return [Variable((), source.label, read, preamble=partial(preamble, source), measure=measure)]


def _variables(source: Source) -> list[Variable]:
    """List a file of a folder or an archive."""
    if isinstance(inside := _inside(source), dict):
        raise InputError(f"{source.label} is an archive in an archive. Unpack the outer one.")
    return inside


def only_matrix(variables: list[Variable], name: str) -> Variable | None:
    """Return the variable `name`, or failing that the only array that there is."""
    arrays = [variable for variable in variables if not variable.is_text]
    return arrays[0] if len(arrays) == 1 else names.find(arrays, name)


def one_matrix(source: Source, name: str) -> Variable:
    """Return the variable `name` of a file, or its only array."""
    variables = _variables(source)
    if (variable := only_matrix(variables, name)) is None:
        raise InputError(f"{source.label} should hold {name}, but holds {names.listing(variables)}.")
    return variable


def _member_variable(label: str, name: str, place: tuple[str, ...], opener: Callable[[], Source]) -> Variable:
    """The matrix of one file of a set. The file stays closed until it is needed."""
    inner = cache(lambda: one_matrix(opener(), place[-1]))

    def measure() -> tuple[int, ...] | None:
        with (source := opener()).stream:  # A folder may hold more files than a process may keep open.
            return one_matrix(source, place[-1]).size()

    if place[-1] == "notes":
        return Variable(place, label, lambda: preamble(opener()), is_text=True, member=name)
    return Variable(
        place,
        label,
        lambda: inner().read(),
        preamble=lambda: inner().preamble(),
        measure=measure,
        member=name,
    )


def stray(name: str, opener: Callable[[], Source]) -> Variable:
    """A file that has no place in a model, but may hold a matrix."""
    return _member_variable(name, name, (name,), opener)


def set_variables(label: str, members: archives.Members) -> list[Variable]:
    """List the files of a folder or an archive."""
    places = names.place_files(members)
    roles = {place[:-1] for place in places.values() if place[-1] not in (names.PRIMARY, "notes")}
    found = []
    for name, place in places.items():
        if name.lower().endswith((".mat", ".npz")) and place[:-1] not in roles:
            # Not one matrix of a set, so perhaps a whole model.
            with blaming(f"{label}/{name}"):
                inside = _variables(members[name]())
            found += [replace(each, path=place[:-1] + (each.path or place[-1:])) for each in inside]
        else:
            found.append(_member_variable(f"{label}/{name}", name, place, members[name]))
    return found


def _files(folder: Path, reading: Reading) -> archives.Members:
    return {file.name: partial(_open, file, reading) for file in sorted(folder.iterdir()) if file.is_file()}


def _set_beside(path: Path, files: archives.Members) -> list[Variable]:
    """List the set whose stem is `path`, or whose matrix A is the file `path`."""
    places = names.place_files(files)
    place = places.get(path.name, ()) if path.name in files else (path.name, names.PRIMARY)
    if not names.ends_with(place, names.PRIMARY) and place[-1:] != ("MA",):
        return []
    chosen = {
        name: files[name]
        for name, other in places.items()
        # Of NAME.mtx and NAME.mat, only the one that was asked for is meant.
        if other[:-1] == place[:-1] and (name == path.name or path.name not in files or other != place)
    }
    return set_variables(str(path.parent), chosen)


class Place:
    """A file, an archive, a folder or the stem of a set of files."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self.label, self.reading = path, str(path), reading
        self._members: archives.Members | None = None
        #: The name of the file or the stem among `files`. None if they are all meant.
        self.chosen: str | None = None
        self._own: list[Variable] | None = None
        with blaming(self.label):
            if path.is_dir():
                self._members = _files(path, reading)
            elif path.exists() and not path.is_file():
                raise InputError(f"{path} is a pipe or a device. Save its contents to a file first.")
            elif path.is_file() and not self._is_converted() and isinstance(inside := self._read(), dict):
                self._members = inside
            else:
                self.chosen = path.name

    @cached_property
    def files(self) -> archives.Members:
        """The files of the folder or archive, or else those beside the file or stem."""
        if self._members is not None:
            return self._members
        try:
            return _files(self.path.parent, self.reading)
        except OSError:
            return {}

    def _is_converted(self) -> bool:
        """Converting takes seconds, so it waits until the variables are asked for."""
        return bool(converted.program_of(_open(self.path, self.reading)))

    def _read(self) -> list[Variable] | archives.Members:
        inside = _inside(_open(self.path, self.reading))
        self._own = inside if isinstance(inside, list) else None
        return inside

    @property
    def is_container(self) -> bool:
        """Whether this is a file that names its own variables, to which its neighbours add nothing."""
        return self._own is not None and [variable.path for variable in self._own] != [()]

    def only_subfolder(self) -> "Place | None":
        """Unpacking an archive often leaves a folder that holds only another."""
        with blaming(self.label):
            entries = self.path.iterdir() if self.path.is_dir() else ()
            folders = [each for each in entries if each.is_dir() and not each.name.startswith(".")]
        return Place(folders[0], self.reading) if len(folders) == 1 else None

    def variables(self, *, companions: bool = False) -> list[Variable]:
        """List what is here. With `companions`, the file of a matrix A stands for its whole set."""
        with blaming(self.label):
            if self.chosen is None:
                found = set_variables(self.label, self.files)
                return inner.variables() if not found and (inner := self.only_subfolder()) else found
            if self.path.is_file():
                if self._own is None:
                    self._read()
                is_set = companions and not self.is_container
                return (is_set and _set_beside(self.path, self.files)) or self._own or []
            if found := _set_beside(self.path, self.files):
                return found
            parent = self.path.parent
            neighbours = [file.name for file in parent.iterdir()] if parent.is_dir() else []
        guess = difflib.get_close_matches(self.path.name, neighbours, n=1, cutoff=0.75)
        advice = f"Did you mean {guess[0]}?" if guess else "Check the path."
        raise InputError(f"{self.path} does not exist, as a file or as the stem of a set of files. {advice}")


def variables_at(path: Path, reading: Reading) -> list[Variable]:
    """List what a file, an archive, a folder or the stem of a set of files holds."""
    return Place(path, reading).variables()
