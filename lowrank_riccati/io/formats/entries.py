"""Sparse matrices listed entry by entry with no size line, as Abaqus and CalculiX write them.

A line is `row, column, value`, or `node, direction, node, direction, value`. This module reads the files
whose names or comments show that they are such lists, and `doubtful` the others.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.errors import InputError, warn
from ...core.linalg import Matrix, Sparse, Vector
from .. import text
from ..source import Deferred, Need, Source
from ..unknowns import DIRECTION_LIMIT, Unknowns, direction_names
from . import scan, sparse, table
from .threads import extremes, in_blocks, side_by_side

#: The comment that opens an Abaqus matrix: its kind, order, number of entries and symmetry.
OPERATOR = re.compile(
    r"^[^\w\n]*+Assembled operator\W+(?P<kind>[a-z][a-z \t,;]{0,40}?)\W++(?P<order>\d+)\W+by\W+\d+"
    r"\W+entries\W+(?P<count>\d+)\W+(?P<symmetry>\w*)",
    re.IGNORECASE | re.MULTILINE,
)
#: Abaqus opens with the diagonal entry of one unknown, to 16 digits.
NODAL_LINE = re.compile(r"\A(?:\s*+\*\*.*\n)*+\s*+(-?\d+), *(\d+), +\1, *\2, +-?\d\.\d{15}[eE][-+]\d+\s")
ABAQUS_NAME = re.compile(r"(?P<job>.*?)_?(?P<kind>STIF|MASS|DMPV|DMPS|LOAD)(?P<step>\d+)\.mtx", re.IGNORECASE)
CALCULIX_NAME = re.compile(r"(?P<job>.+)\.(?P<kind>sti|mas|con|sph)", re.IGNORECASE)
#: A comment or a keyword of Abaqus.
STARRED = re.compile(r'^[ \t"]*\*.*', re.MULTILINE)

_PLAIN_START = re.compile(r"((?:\*\*.*\n)*) *((?:-?\d+[ \t,]+){2}|(?:-?\d+[ \t,]+){4})-?\d*\.\d[\w+-]* *\n")
#: Labels are looked up in a table with a place for every label, if it has at most this many for each entry.
_TABLE_PLACES = 4


def _numbered(labels: list[Vector], ranges: list[tuple[int, int]]) -> tuple[Unknowns, Vector, Vector]:
    """Number the pairs (node, direction) in ascending order, and return the row and column of each entry."""
    lowest, highest = min(least for least, _ in ranges[::2]), max(greatest for _, greatest in ranges[::2])
    stride = 1 + max(greatest for _, greatest in ranges[1::2])
    count, places = len(labels[0]), (highest - lowest + 1) * stride

    def keys(block: slice) -> list[Vector]:
        return [(labels[k][block].astype(np.intp) - lowest) * stride + labels[k + 1][block] for k in (0, 2)]

    def mark(block: slice) -> None:
        for key in keys(block):
            is_used[key] = True

    def look_up(block: slice) -> None:
        i[block], j[block] = map(number, keys(block))

    number: Callable[[Vector], Vector]
    if places <= _TABLE_PLACES * count:
        is_used = np.zeros(places, bool)
        in_blocks(mark, count)
        used, number = np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.int32) - 1).take
    else:
        # Entries come row by row or column by column, so most labels repeat their predecessor.
        used = np.union1d(*(np.unique(key[np.r_[True, key[1:] != key[:-1]]]) for key in keys(slice(None))))
        number = used.searchsorted
    i, j = np.empty(count, np.int32), np.empty(count, np.int32)
    in_blocks(look_up, count)
    return Unknowns(used // stride + lowest, direction_names(used % stride)), i, j


@dataclass(frozen=True)
class Entries(Deferred):
    """The entries of a square matrix."""

    source: Source
    #: Rows and columns, counted from 1; or nodes and directions of the rows, then of the columns.
    labels: list[Vector]
    values: Vector
    #: False if the file says that one triangle does not stand for both.
    may_be_half: bool = True

    @cached_property
    def places(self) -> tuple[Unknowns | None, Vector, Vector]:
        """The unknowns, if the labels name them, and the row and column of each entry, from 0."""
        if len(self.labels) == 2:
            i, j = side_by_side(lambda indices: indices - 1, self.labels, len(self.values))
            return None, i, j
        ranges = extremes(self.labels)
        for directions, (least, greatest) in zip(self.labels[1::2], ranges[1::2], strict=True):
            if not 0 < least <= greatest < DIRECTION_LIMIT:
                k = int(((directions <= 0) | (directions >= DIRECTION_LIMIT)).argmax())
                raise InputError(
                    f"{self.source.label}: entry {k + 1} has {directions[k]} where a direction should stand. "
                    "A line of five numbers is read as node, direction, node, direction, value."
                )
        return _numbered(self.labels, ranges)

    def unknowns(self) -> Unknowns | None:
        return self.places[0]

    @cached_property
    def order(self) -> int:
        """The least order that has room for the entries."""
        own, i, j = self.places
        return 1 + max(int(i.max()), int(j.max())) if own is None else len(own)

    def ends_on_diagonal(self, n: int) -> bool:
        """Tell whether the entry (n, n) is listed. A file that has lost its end lacks it."""
        _, i, j = self.places
        return bool((j[i == n - 1] == n - 1).any())

    def matrix(self, need: Need) -> Sparse:
        own, i, j = self.places
        n = self.order if need.rows is None or own is not None else max(need.rows, self.order)
        if own is not None and need.unknowns is not None:
            row = need.unknowns.rows(own.nodes, own.directions)
            if (row < 0).any():
                missing = own.name(int(row.argmin()))
                raise InputError(f"{self.source.label} has the unknown {missing}, which the model lacks.")
            n = len(need.unknowns)
            if not np.array_equal(row, np.arange(len(row))):
                i, j = row[i], row[j]
        if own is None and min(i.min(), j.min()) < 0:
            k = int(np.minimum(i, j).argmin())
            raise InputError(f"{self.source.label}: entry {k + 1} has an index below 1, where they start.")
        is_half = self.may_be_half and sparse.lists_one_triangle(n, i, j)
        symmetry = "symmetric" if is_half else "general"
        return sparse.from_triplets(self.source, (n, n), i, j, self.values, symmetry=symmetry)


def whole_columns(rows: Matrix) -> list[Vector] | None:
    """Return all columns but the last as integers, if that is what they hold."""
    labels = rows[:, :-1]
    if labels.imag.any() or (labels != np.round(labels)).any() or (abs(labels) >= 2**31 - 1).any():
        return None
    return list(labels.real.T.astype(np.int32))


def scanned(source: Source, preamble: str) -> list[Vector] | None:
    """Return the columns of a large file that opens like a list of entries, if it goes on so."""
    if not (start := _PLAIN_START.match(preamble)):
        return None
    integers = len(re.findall(r"\d+", start[2]))
    found = scan.numbers(source, start[1], scan.Layout(integers + 1, integers, commas="," in start[2]))
    return None if found is None else found.columns


def is_marked(name: str, preamble: str) -> bool:
    """Tell whether its name or its first lines show a file to be a matrix of Abaqus or CalculiX."""
    is_named = ABAQUS_NAME.fullmatch(name) or CALCULIX_NAME.fullmatch(name)
    return bool(is_named or OPERATOR.search(preamble) or NODAL_LINE.match(preamble))


def _columns(source: Source) -> list[Vector]:
    contents = text.decode(source.contents())
    if keyword := re.search(r'^[ \t"]*\*(?!\*|MATRIX INPUT)([A-Z][A-Z ]*)', contents, re.MULTILINE | re.I):
        raise InputError(
            f"{source.label} has the keyword *{keyword[1].strip()}, so it is no assembled matrix. "
            "Export it with *MATRIX GENERATE and *MATRIX OUTPUT, FORMAT=MATRIX INPUT."
        )
    rows = table.read(source, STARRED.sub("", contents))
    if rows.shape[1] not in (3, 5):
        raise InputError(
            f"{source.label} has {rows.shape[1]} numbers a line, where a matrix has 3 (row, column, value) "
            "or 5 (node, direction, node, direction, value). If it lists element by element, assemble it."
        )
    if (labels := whole_columns(rows)) is None:
        raise InputError(f"{source.label} has a fraction or a huge number among its indices. Correct it.")
    text.check_last_line(source.label, contents)
    return [*labels, rows[:, -1]]


def read(source: Source, preamble: str) -> Entries:
    """Return the entries of a file that is known to list them."""
    *labels, values = scanned(source, preamble) or _columns(source)
    entries = Entries(source, labels, values)
    if header := OPERATOR.search(preamble):
        if int(header["count"]) != len(values):
            raise source.damaged(f"its header promises {header['count']} entries, but it holds {len(values)}")
        if entries.order > int(header["order"]):
            raise source.damaged(
                f"its header promises {header['order']} unknowns, but it has {entries.order}"
            )
        if header["symmetry"].lower().startswith(("un", "non")):
            return replace(entries, may_be_half=False)
    elif not entries.ends_on_diagonal(entries.order):
        warn(f"{source.label} lacks its last diagonal entry. Check that the file is whole.", UserWarning)
    return entries
