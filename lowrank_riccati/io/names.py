"""Which matrix of which model a file or a variable is, to judge by its name."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from ..core.errors import InputError
from .source import Variable

_COMPRESSION = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
#: Files with these suffixes hold matrices whatever their names; the last are Harwell–Boeing types.
_MATRIX_SUFFIX = re.compile(r"\.(mtx|mm|rb|hb|npy|npz|mat|[rcpi][suhzr]a)$", re.IGNORECASE)
_TABLE_SUFFIX = re.compile(r"\.(csv|tsv|txt|dat)$", re.IGNORECASE)
_ROLE = r"(?P<role>[ABCDEKM]|C[pv]|dt)"
#: Constraints, and the names of circuits, COMSOL and the steel profile. Only this spelling counts.
_RARE_ROLE = r"(?P<role>[GJLS]|M[ABCc]|M_GAMMA)"
_DOTTED = [re.compile(rf"(?i)(?P<stem>.+)\.{_ROLE}"), re.compile(rf"(?P<stem>.+)\.{_RARE_ROLE}")]
_PATTERNS = [
    re.compile(pattern)
    for case, role in (("(?i)", _ROLE), ("", _RARE_ROLE))
    for pattern in (
        rf"{case}{role}(?P<stem>\d*)",  # B, B100
        rf"{case}(?P<stem>.+)[._-]{role}",  # rail.B, rail_B
        rf"{case}{role}[._-](?P<stem>.+)",  # B_rail
        rf"(?P<stem>.*[a-z]){role}(?<!dt)",  # railB
    )
]
#: These letters are too common to make a role unless the file has companions.
_WEAK_ROLES = ("G", "J", "L", "S")
#: The role of a matrix file whose name has no letter: NAME.mtx beside NAME_B.mtx.
PRIMARY = "A"


@dataclass(frozen=True)
class _FileName:
    folder: tuple[str, ...]
    #: The name without the suffixes of its format and its compression.
    bare: str
    suffix: str
    stem: str = ""
    role: str = ""

    @property
    def key(self) -> tuple[tuple[str, ...], str]:
        return self.folder, self.stem


def _parse(name: str) -> _FileName:
    *folder, name = [part for part in PurePosixPath(name).parts if part != "/"] or [""]
    name = _COMPRESSION.sub("", name)
    suffix = _MATRIX_SUFFIX.search(name) or _TABLE_SUFFIX.search(name)
    parsed = _FileName(tuple(folder), name[: suffix.start()] if suffix else name, suffix[0] if suffix else "")
    # An unknown suffix must itself be the role: A.pdf is not the matrix A of a model called pdf.
    for pattern in _PATTERNS if suffix or "." not in name else _DOTTED:
        if match := pattern.fullmatch(parsed.bare):
            return replace(parsed, stem=match["stem"], role=match["role"])
    return parsed


def unpacked(name: str) -> str:
    """Return the name of a file without its folders and the suffix of its compression."""
    return _COMPRESSION.sub("", re.split(r"[/\\]", name)[-1])


def may_be_table(name: str) -> bool:
    """Tell whether a file's suffix is that of a table of numbers."""
    return bool(_TABLE_SUFFIX.search(unpacked(name)))


def promises_header(name: str) -> bool:
    """Tell whether a file's suffix is that of a format with a header."""
    return bool(_MATRIX_SUFFIX.fullmatch(_parse(name).suffix))


def place_files(names: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Give each file that belongs to a model its place: folders, stem, role. Leave out the others.

    rail.B, rail_B.mtx and B_rail.csv.gz are all at ("rail", "B").
    """
    # Hidden files include the shadows that macOS puts in archives.
    files = {name: file for name in names if not (file := _parse(name)).bare.startswith(".")}
    stems = {file.key for file in files.values() if file.role}
    with_capitals = {file.key for file in files.values() if file.role.isupper()}
    sets = {file.key for file in files.values() if file.role not in ("", *_WEAK_ROLES)}
    sets |= {(file.folder, file.bare) for file in files.values()}
    places = {}
    for name, file in files.items():
        # SuiteSparse's gyro_k/gyro_k.mtx is the primary matrix of gyro_k, not the K of gyro.
        is_stem = (file.folder, file.bare) in stems or (file.stem and file.folder[-1:] == (file.bare,))
        # rail.m beside rail.A is a MATLAB script.
        is_code = not file.suffix and file.role == "m" and file.key in with_capitals
        is_weak = file.role in _WEAK_ROLES and file.key not in sets
        if file.role and not (file.suffix and is_stem) and not is_code and not is_weak:
            places[name] = (*file.folder, *filter(None, (file.stem, file.role)))
        elif _MATRIX_SUFFIX.fullmatch(file.suffix):
            places[name] = (*file.folder, file.bare, PRIMARY)
        elif file.suffix == ".txt":
            places[name] = (*file.folder, file.bare, "notes")
    return places


def listing(variables: Sequence[Variable]) -> str:
    """Name the arrays among `variables`, for a message."""
    names = [variable.name or "one matrix" for variable in variables if not variable.is_text]
    return ", ".join(names[:20]) + (", …" if len(names) > 20 else "") or "no matrix"


def ends_with(path: Sequence[str], name: str, *, any_case: bool = True) -> bool:
    """Tell whether the dotted `name` is the end of `path`. M-M.E.S.S. writes A_ for A."""
    whole, name = "." + ".".join(path), "." + name
    if any_case:
        whole, name = whole.lower(), name.lower()
    return whole.endswith((name, name + "_"))


def find(variables: Iterable[Variable], name: str) -> Variable | None:
    """Return the variable called `name`. Its exact spelling is preferred, then the outermost."""

    def rank(variable: Variable) -> tuple[bool, int]:
        return not ends_with(variable.path, name, any_case=False), len(variable.path)

    matches = sorted((variable for variable in variables if ends_with(variable.path, name)), key=rank)
    if len(matches) > 1 and rank(matches[0]) == rank(matches[1]):
        first, second = matches[:2]
        if first.file != second.file and first.path == second.path:
            raise InputError(f"{first.file} and {second.file} could both be {name}. Move one of them away.")
        raise InputError(
            f"{first.file}: {first.name} and {second.name} could both be {name}. Choose with name=."
        )
    return matches[0] if matches else None
