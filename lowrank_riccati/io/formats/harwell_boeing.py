"""Harwell–Boeing and Rutherford–Boeing files: real, complex, integer or pattern, with any symmetry.

A header of four lines (five, if right-hand sides follow the matrix) is followed by the column pointers,
the row indices and the values, each in a Fortran format that the header states.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...core.errors import InputError, warn
from ...core.linalg import Matrix, Sparse, Vector
from ..source import Source
from ..text import decode
from . import scan, sparse
from .fortran import NUMBER, Field, parse_format

#: Lines 2 and 3: the lengths of the sections, then the type and size of the matrix.
HEADER = re.compile(
    r"^[ \t]*(?P<lengths>\d+(?:[ \t]+\d+){3,4})\s*\n[ \t]*(?P<type>[rcpiq][suhzr][ae])"
    r"[ \t]+(?P<rows>\d+)[ \t]+(?P<columns>\d+)[ \t]+(?P<entries>\d+)\b.*\n",
    re.IGNORECASE | re.MULTILINE | re.ASCII,
)
_FORMAT = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric", "u": "general", "r": "general"}


@dataclass(frozen=True)
class _Section:
    """A run of numbers in one format."""

    what: str
    specification: str
    count: int
    dtype: type

    def fields(self, source: Source) -> Sequence[Field]:
        try:
            return parse_format(self.specification)
        except ValueError:
            fault = f"{self.specification[:40]} is no Fortran format for its {self.what}"
            raise source.damaged(fault) from None


class _Cards:
    """The lines after the header, read in order."""

    def __init__(self, source: Source, text: str, start: int) -> None:
        self.source, self.is_terminated = source, text[-1].isspace()
        numbered = enumerate(text[start:].split("\n"), text.count("\n", 0, start) + 1)
        self.lines = [(number, line) for number, line in numbered if line.strip()]
        self.used = 0

    def take(self, what: str) -> tuple[int, str]:
        if self.used == len(self.lines):
            raise self.source.damaged(f"it ends before all its {what} are given")
        self.used += 1
        return self.lines[self.used - 1]

    def _cells(self, number: int, line: str, fields: Sequence[Field]) -> list[str]:
        if self.used == len(self.lines) and not self.is_terminated and len(line) < fields[-1].stop:
            warn(
                f"{self.source.label} does not end with a line break. Check that its last number is whole.",
                UserWarning,
            )
        # Many programs do not keep to the columns that they state, so gaps are believed first.
        if len(cells := line.split()) == len(fields) and all(map(NUMBER.fullmatch, cells)):
            return cells
        # Past column 72, a punched card may carry its serial number.
        if line[fields[-1].stop : 72].strip():
            raise self.source.damaged(f"line {number} holds more than the {len(fields)} numbers expected")
        return [line[field.start : field.stop].strip() for field in fields]

    def numbers(self, section: _Section) -> Vector:
        what, specification, count, dtype = section.what, section.specification, section.count, section.dtype
        fields = section.fields(self.source)
        numbers: list[float] = []
        is_rescaled = False
        while len(numbers) < count:
            number, line = self.take(what)
            cells = self._cells(number, line, fields[: count - len(numbers)])
            for field, cell in zip(fields, cells, strict=False):
                try:
                    numbers.append(int(cell) if dtype is int else field.value(cell))
                except ValueError:
                    fault = f"{cell[:40]!r}" if cell else "a gap"
                    raise self.source.damaged(f"line {number} has {fault} among the {what}") from None
                is_rescaled = is_rescaled or (dtype is float and field.rescales(cell))
        if is_rescaled:
            warn(
                f"{self.source.label} has values without a decimal point or an exponent, which its format "
                f"{specification} scales, as in Fortran. If they mean what they show, write them with both.",
                UserWarning,
            )
        return np.array(numbers, dtype)


class _File:
    """A file whose header has been read."""

    def __init__(self, source: Source, preamble: str) -> None:
        if (header := HEADER.search(preamble)) is None:
            raise source.damaged("its header is incomplete")
        self.source = source
        self.field, self.symmetry, assembly = list(header["type"].lower())
        if assembly == "e":
            raise InputError(f"{source.label} holds unassembled element matrices. Assemble them first.")
        if self.field == "q":
            raise InputError(
                f"{source.label} is of type {header['type']}: only a pattern, whose values are in another "
                "file. Join them in one file of type r, c or i."
            )
        self.shape, self.entries = (int(header["rows"]), int(header["columns"])), int(header["entries"])
        source.claim_sparse(*self.shape, self.entries)

        has_sides = any(int(length) for length in header["lengths"].split()[4:])
        lines = list(islice(re.finditer(r"(?m)^[^\S\n]*+\S.*\n?", preamble[header.end() :]), 1 + has_sides))
        if len(lines) <= has_sides:
            raise source.damaged(f"it ends before all its {'header lines' if lines else 'formats'} are given")
        self.header = preamble[: header.end() + lines[-1].end()]
        self.formats = _FORMAT.findall(lines[0][0])
        if len(self.formats) < 2 + (self.field != "p"):
            raise source.damaged("its fourth line lacks a Fortran format")
        self.has_sides = has_sides
        # Only the right-hand sides that are stored as full vectors are ever read.
        full = re.match(r"\s*F[A-Z ]*(\d{1,9})", lines[-1][0], re.IGNORECASE) if has_sides else None
        self.full_sides = int(full[1]) if full and len(self.formats) > 3 else 0

    def _sections(self, sides: int) -> list[_Section]:
        parts = 2 if self.field == "c" else 1
        sections = [
            _Section("column pointers", self.formats[0], self.shape[1] + 1, int),
            _Section("row indices", self.formats[1], self.entries, int),
        ]
        if self.field != "p":
            sections.append(_Section("values", self.formats[2], parts * self.entries, float))
        if sides:
            sections.append(
                _Section("right-hand sides", self.formats[3], parts * sides * self.shape[0], float)
            )
        return sections

    def _scanned(self) -> list[Vector] | None:
        """Read a large file whose numbers stand apart, and mean what they show whatever the formats say."""
        sections = self._sections(self.full_sides)
        ends = np.cumsum([section.count for section in sections])
        found = scan.numbers(self.source, self.header, scan.Layout(None), int(ends[-1]))
        if found is None or len(found.columns[0]) != ends[-1]:
            return None
        reals = ends[-1] - ends[1]
        is_scaled = any(field.scale for section in sections for field in section.fields(self.source))
        if found.points != reals or (is_scaled and found.exponents != reals):
            return None
        pointers, indices, *others = np.split(found.columns[0], ends[:-1])
        if pointers[-1] != self.entries + 1 or (pointers != np.floor(pointers)).any() or pointers.min() < 1:
            return None
        return [pointers.clip(max=self.entries + 2).astype(np.int64), indices, *others]

    def _card_by_card(self, sides: int) -> list[Vector]:
        cards = _Cards(self.source, decode(self.source.contents()), len(self.header))
        first, *others = self._sections(sides)
        pointers = cards.numbers(first)
        if pointers[-1] != self.entries + 1:
            fault = f"its header promises {self.entries} entries, but its pointers {pointers[-1] - 1}"
            raise self.source.damaged(fault)
        numbers = [pointers, *map(cards.numbers, others)]
        if not self.has_sides and cards.used < len(cards.lines):
            raise self.source.damaged(f"line {cards.lines[cards.used][0]} follows the end of the matrix")
        return numbers

    def read(self, sides: int) -> tuple[Sparse, Matrix]:
        pointers, indices, *reals = self._scanned() or self._card_by_card(sides)
        reals = [each.view(complex) if self.field == "c" else each for each in reals]
        values = np.ones(self.entries) if self.field == "p" else reals[0]
        matrix = sparse.from_columns(
            self.source, self.shape, pointers, indices, values, base=1, symmetry=_SYMMETRIES[self.symmetry]
        )
        return matrix, reals[-1].reshape(sides, -1).T if sides else np.zeros((self.shape[0], 0))


def read(source: Source, preamble: str) -> Sparse:
    """Return the matrix. Right-hand sides after it are left unread."""
    return _File(source, preamble).read(0)[0]


def read_with_sides(source: Source, preamble: str) -> tuple[Sparse, Matrix]:
    """Return the matrix, and as columns its right-hand sides. Ansys keeps its load vector there."""
    file = _File(source, preamble)
    return file.read(file.full_sides)
