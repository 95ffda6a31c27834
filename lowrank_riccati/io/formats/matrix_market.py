"""Matrix Market files of every layout, field and symmetry.

`scipy.io.mmread` is not given the file, because it stops at the first character of a number that it does not
know: it reads 1.5D+03 as 1.5, and 2,5 as 2.
"""

import re

import numpy as np

from ...core.errors import InputError
from ...core.linalg import Matrix, Operator, Vector
from ..source import Source
from ..text import check_last_line, decode, find_fault, parse_rows
from . import scan, sparse

BANNER = re.compile(r'^[ \t"]*%+ ?MatrixMarket\b(.*)', re.IGNORECASE | re.MULTILINE)
_COMMENT = re.compile(r'^[ \t"]*[%#].*|%.*', re.MULTILINE)
_FIRST_LINE = re.compile(r'^[ \t",;]*([^\s",;%#].*)', re.MULTILINE)
#: The numbers that make up one value.
_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}


def _qualifiers(source: Source, banner: str) -> tuple[str, str, str]:
    words = re.findall(r'[^\s",;]+', banner.lower())
    choices = (["matrix"], ["coordinate", "array"], list(_FIELDS), ["general", *sparse.MIRRORS])
    for word, allowed in zip([*words, "", "", "", ""], choices, strict=False):
        if word not in allowed:
            raise InputError(
                f"{source.label}: its %%MatrixMarket line has {word[:40]!r} where it needs "
                f"{' or '.join(allowed)}. Correct that line."
            )
    if words[1:3] == ["array", "pattern"]:
        raise source.damaged("it calls itself an array, but of patterns, which have no values")
    return words[1], words[2], words[3]


def _rows(source: Source, text: str, size_line: re.Match[str], count: int, width: int) -> Matrix:
    """Return the `count` rows of `width` numbers that follow the size line."""
    body = text[size_line.end() :]
    if "%" in body or "#" in body:
        body = _COMMENT.sub("", body)
    # The size line holds only integers, so a comma in it shows that commas separate.
    body = body.replace("," if "," in size_line[1] else ";", " ")
    decimal = source.reading.decimal or ("," if "," in body and "." not in body else ".")
    try:
        rows = parse_rows(body, None, decimal)
        sound = not rows.size or (rows.shape[1] == width and np.isfinite(rows).all())
    except ValueError:
        sound = False
    if not sound:
        fault = find_fault(body, text.count("\n", 0, size_line.end()) + 1, None, decimal, width=width)
        raise InputError(f"{source.label}: {fault}. Correct it, or get the file again if it is truncated.")
    if len(rows) != count:
        raise source.damaged(f"its size line promises {count} entries, but it holds {len(rows)}")
    if count:
        check_last_line(source.label, body)
    return rows.reshape(count, width)


def _size_line(text: str) -> re.Match[str] | None:
    banner = BANNER.search(text)
    return _FIRST_LINE.search(text, banner.end()) if banner else None


def _sizes(size_line: re.Match[str]) -> list[str]:
    return re.findall(r'[^\s",;]+', size_line[1].partition("%")[0])


def shape(preamble: str) -> tuple[int, ...] | None:
    """Return the shape that the start of a file states."""
    line = _size_line(preamble)
    return None if line is None else tuple(int(word) for word in _sizes(line)[:2])


class _Body:
    """The lines below the size line."""

    def __init__(self, source: Source, preamble: str) -> None:
        self.source, self.text, self.is_whole = source, preamble, False
        line = _size_line(preamble)
        if line is None or line.end() == len(preamble):  # The comments may outlast the preamble.
            line = self._read_whole()
        self.size_line = line

    def _read_whole(self) -> re.Match[str]:
        self.text, self.is_whole = decode(self.source.contents()), True
        if (line := _size_line(self.text)) is None:
            raise self.source.damaged("it ends before the line that gives the size of the matrix")
        return line

    def columns(self, count: int, indices: int, numbers: int) -> list[Vector]:
        """Return the columns of `count` lines, each of so many indices and other numbers."""
        header, layout = self.text[: self.size_line.end() + 1], scan.Layout(indices + numbers, indices)
        if self.source.reading.decimal != ",":
            found = scan.numbers(self.source, header, layout, count)
            if found is not None and len(found.columns[0]) == count:
                return found.columns
        size_line = self.size_line if self.is_whole else self._read_whole()
        return list(_rows(self.source, self.text, size_line, count, indices + numbers).T)


def _values(columns: list[Vector]) -> Vector:
    return sparse.complex_from(*columns) if len(columns) == 2 else columns[0]


def read(source: Source, preamble: str) -> Operator:
    """Return a sparse array for the coordinate layout, and a dense one for the array layout."""
    body = _Body(source, preamble)
    banner = BANNER.search(body.text)
    layout, field, symmetry = _qualifiers(source, banner[1] if banner else "")
    words, numbers = _sizes(body.size_line), _FIELDS[field]
    wanted = ["rows", "columns", "entries"][: 3 if layout == "coordinate" else 2]
    if len(words) != len(wanted) or not all(re.fullmatch(r"[0-9]{1,30}", word) for word in words):
        raise source.damaged(
            f"its size line is {body.size_line[1][:60]!r}, not the numbers of {', '.join(wanted)}"
        )
    rows, columns, *count = map(int, words)

    if layout == "coordinate":
        source.claim_sparse(rows, columns, count[0])
        i, j, *parts = body.columns(count[0], 2, numbers)
        values = _values(parts) if parts else np.ones(len(i))
        return sparse.from_triplets(source, (rows, columns), i, j, values, base=1, symmetry=symmetry)

    source.claim(f"a dense {rows} × {columns} matrix", 8 * numbers * rows * columns)
    if symmetry == "general":
        return _values(body.columns(rows * columns, 0, numbers)).reshape((rows, columns), order="F")
    offset = int(symmetry == "skew-symmetric")
    values = _values(body.columns(rows * (rows + 1 - 2 * offset) // 2, 0, numbers))
    j, i = np.triu_indices(rows, offset)
    sparse.check_symmetry(source, (rows, columns), values[i == j], symmetry)
    matrix = np.zeros((rows, rows), values.dtype)
    matrix[j, i] = sparse.MIRRORS[symmetry](values)
    matrix[i, j] = values
    return matrix
