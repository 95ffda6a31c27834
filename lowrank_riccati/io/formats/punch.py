"""Nastran's DMIG cards. pyyeti splits them into fields, but passes over the lines that it does not know.

So `dmig_cards` first sorts out the lines, and refuses those that pyyeti would lose.
"""

import re
from functools import partial
from typing import Any

import numpy as np

from ...core.errors import InputError, warn
from ...core.linalg import Sparse, Vector
from ..source import Source, Variable
from ..unknowns import Unknowns, direction_names
from . import sparse

#: A card of a matrix: in small, large or free fields.
DMIG = re.compile(r"(?im)^DMIG\*?[ \t]*[ \t,][ \t]*[A-Z]")
#: The files that are searched for such a card beyond their first lines, which may list grid points.
SUFFIX = re.compile(r"(?i)\.(pch|dmig|bdf|nas)(\.(gz|bz2|xz))?$")
#: The cards of a punch file that add nothing to its matrices.
_HARMLESS = re.compile(r"BEGIN|ENDDATA|DTI|GRID|SPOINT|CORD\w+|[ABCQ]SET1?|EXTRN|PLOTEL|SE[A-Z1]+")
_NAME = re.compile(r"[A-Z][A-Z0-9]*")
#: The name or the mark of continuation, eight values, and another mark.
_FREE_FIELDS = 10
#: Nastran's forms of a matrix.
_SQUARE = 1
_SYMMETRIC = 6
_NUMBERED_COLUMNS = 9


def _form(line: str) -> str:
    if "," in line:
        is_plain = "*" not in line.partition(",")[0] and line.rstrip(", ").count(",") < _FREE_FIELDS
        return "free" if is_plain else "other"
    return "large" if "*" in line[:8] else "small"


def dmig_cards(label: str, contents: str) -> str:
    """Return the lines of the DMIG cards alone, and announce the other cards that may matter."""
    kept = []
    others = set()
    card = ""
    form = ""
    for number, whole in enumerate(contents.upper().expandtabs(8).split("\n"), 1):
        line = whole.partition("$")[0].rstrip()
        if not line.strip(" ,"):
            continue
        if name := _NAME.match(line.lstrip()) if line[:8].strip() else None:
            card = name[0]
            form = _form(line)
            others.add(card)
        if card != "DMIG":
            continue
        is_in_place = line.startswith("DMIG") if name else line[0] in ("*" if form == "large" else " +,")
        if _form(line) != form or form == "other" or not is_in_place:
            raise InputError(
                f"{label}: line {number} is {whole[:40]!r}, which is not read. Write each DMIG card from the "
                "first column on, and wholly in small, large or free fields."
            )
        kept.append(line)
    if unread := sorted(name for name in others - {"DMIG"} if not _HARMLESS.fullmatch(name)):
        warn(f"{label}: only its DMIG cards are read, not {', '.join(unread[:10])}.", UserWarning)
    return "\n".join(kept) + "\n"


def labels(found: dict[str, Any], *names: str) -> Vector:
    """Return the labels of all the unknowns that some matrices name, in ascending order."""
    named = [found[f"{name}.rows"] for name in names]
    named += [found[f"{name}.columns"] for name in names if found[f"{name}.form"][0] in (_SQUARE, _SYMMETRIC)]
    return np.unique(np.concatenate(named))


def unknowns(labelled: Vector) -> Unknowns:
    """Return the unknowns that have these labels. A scalar point has the component 0."""
    points, components = np.divmod(labelled, 10)
    return Unknowns(points, np.where(components == 0, "0", direction_names(components)))


def _columns(found: dict[str, Any], name: str, order: Vector) -> tuple[Vector, int]:
    """Return the column of each entry, and the number of columns."""
    form, width = map(int, found[f"{name}.form"])
    columns = found[f"{name}.columns"]
    if form in (_SQUARE, _SYMMETRIC):
        return np.searchsorted(order, columns), len(order)
    if form == _NUMBERED_COLUMNS and not (columns % 10).any() and (columns // 10 <= width).all():
        return columns // 10 - 1, width
    distinct, which = np.unique(columns, return_inverse=True)
    return which, len(distinct)


def matrix(source: Source, found: dict[str, Any], name: str, order: Vector) -> Sparse:
    """Return a matrix whose rows have the labels `order`, which must include its own."""
    if len(foreign := np.setdiff1d(labels(found, name), order)):
        raise InputError(f"{source.label}: {name} has {unknowns(foreign).name(0)}, which the model lacks.")
    rows = np.searchsorted(order, found[f"{name}.rows"])
    columns, width = _columns(found, name, order)
    is_symmetric = found[f"{name}.form"][0] == _SYMMETRIC
    if is_symmetric:  # An entry may stand in either triangle.
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    if len(np.unique(rows * width + columns)) < len(rows):
        raise InputError(f"{source.label}: {name} lists an entry twice, which Nastran forbids. Correct it.")
    values = found[f"{name}.values"]
    symmetry = "symmetric" if is_symmetric else "general"
    return sparse.from_triplets(source, (len(order), width), rows, columns, values, symmetry=symmetry)


def matrices(source: Source, found: dict[str, Any]) -> list[Variable]:
    """List the matrices. All have a row for each unknown that any square one names, so that they fit."""
    names = [key.removesuffix(".form") for key in found if key.endswith(".form")]
    square = [name for name in names if found[f"{name}.form"][0] in (_SQUARE, _SYMMETRIC)]
    listed = []
    for name in names:
        order = labels(found, name, *square)
        shape = (len(order), _columns(found, name, order)[1])
        listed.append(Variable((name,), source.label, partial(matrix, source, found, name, order), shape))
    return listed
