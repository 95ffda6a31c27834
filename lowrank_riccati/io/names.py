"""Which matrix of which model a file or a variable is, to judge by its name."""

import re
from collections.abc import Iterable, Sequence
from pathlib import PurePosixPath

from ..core.errors import InputError
from .source import Variable

_COMPRESSION = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
#: Files with these suffixes hold matrices whatever their names; the last are Harwell–Boeing types.
_MATRIX_SUFFIX = re.compile(r"\.(mtx|mm|rb|hb|npy|npz|mat|[rcpi][suhzr]a)$", re.IGNORECASE)
_TABLE_SUFFIX = re.compile(r"\.(csv|tsv|txt|dat)$", re.IGNORECASE)
_ROLE = r"(?P<role>[ABCDEKM]|C[pv]|dt)"
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (rf"(?P<stem>){_ROLE}", rf"(?P<stem>.+)[._-]{_ROLE}", rf"{_ROLE}[._-](?P<stem>.+)")
]
#: The role of a matrix file whose name has no letter: NAME.mtx beside NAME_B.mtx.
PRIMARY = "A"


def _bare(name: str) -> tuple[str, str]:
    """Split a file's name into what it is called and the suffix of its format, if that is known."""
    name = _COMPRESSION.sub("", name)
    suffix = _MATRIX_SUFFIX.search(name) or _TABLE_SUFFIX.search(name)
    return (name[: suffix.start()], suffix[0].lower()) if suffix else (name, "")


def _stem_and_role(bare: str) -> tuple[str, str] | None:
    match = next(filter(None, (pattern.fullmatch(bare) for pattern in _PATTERNS)), None)
    return (match["stem"], match["role"]) if match else None


def place_files(names: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Give each file that belongs to a model its place: folders, stem, role. Leave out the others.

    rail.B, rail_B.mtx and B_rail.csv.gz are all at ("rail", "B").
    """
    parsed = {}
    for name in names:
        parts = [part for part in PurePosixPath(name).parts if part != "/"]
        # Hidden files include the shadows that macOS puts in archives.
        if parts and not parts[-1].startswith("."):
            bare, suffix = _bare(parts[-1])
            # A.pdf is no matrix A of a model "pdf", nor is plot.m a mass matrix, unless plot.K is there.
            split = _stem_and_role(bare) if suffix or not re.search(r"\.\w{2,}$", bare) else None
            parsed[name] = (tuple(parts[:-1]), bare, suffix, split or _dotted(bare))
    stems = {(folder, split[0]) for folder, _, _, split in parsed.values() if split}
    capitals = {(folder, split[0]) for folder, _, _, split in parsed.values() if split and split[1].isupper()}

    places = {}
    for name, (folder, bare, suffix, split) in parsed.items():
        # SuiteSparse's gyro_k/gyro_k.mtx is the primary matrix of gyro_k, not the K of gyro.
        names_a_model = (folder, bare) in stems or (folder[-1:] == (bare,) and len(bare) > 2)
        if split and not (suffix and names_a_model):
            is_source_code = not suffix and split[1] in ("m", "c", "d") and (folder, split[0]) in capitals
            if not is_source_code:
                places[name] = (*folder, *filter(None, split))
        elif _MATRIX_SUFFIX.fullmatch(suffix):
            places[name] = (*folder, bare, PRIMARY)
        elif suffix == ".txt":
            places[name] = (*folder, bare, "notes")
    return places


def _dotted(bare: str) -> tuple[str, str] | None:
    match = re.fullmatch(rf"(.+)\.{_ROLE}", bare, re.IGNORECASE)
    return (match[1], match[2]) if match else None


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
