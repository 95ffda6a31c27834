"""The quick way through a large text file whose every line is a row of plain numbers.

SciPy's Matrix Market parser converts numbers ten times as fast as `numpy.loadtxt`, but it reads 1.5-3 and
1.5.3 as 1.5. So it is given only lines that `lexer` has passed, rewritten as a Matrix Market file. That file
is made as the parser reads it: this thread checks one piece while the parser's threads convert earlier ones.

Nothing here explains a fault. Whatever is unusual gives None, and the caller takes its careful way.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...core.linalg import Vector
from ...core.parallel import Workers, default_workers
from ..source import Source
from .lexer import Layout, Lines
from .threads import in_blocks

#: Bytes below which a file is read sooner than SciPy's parser is imported.
SMALL_FILE = 2**20
#: Bytes checked in one piece: few enough to stay in the cache, and enough to hide NumPy's cost of a call.
_PIECE = 2**20
#: Pieces checked side by side.
_BATCH = 4
#: The factor on an estimated count of entries. Filling up 2% costs less than joining two parts.
_SLACK = 1.02
_LARGEST_INDEX = 2**31 - 2

Block = bytes | memoryview
Rewrite = Callable[[Lines], Vector]


@dataclass(frozen=True)
class Scan:
    """The numbers of a file, and how many of them were written with a point and with an exponent."""

    #: One vector for each column, or just one if the width is free. Those of integers are int32.
    columns: list[Vector]
    points: int
    exponents: int


def _one_a_line(lines: Lines) -> Vector:
    """Rewrite any lines as the body of a dense Matrix Market file."""
    if lines.has_one_number_each():
        return _triplets(lines)
    change = lines.text - ord("\n")
    change *= lines.ends()
    return np.subtract(lines.text, change, out=change)


def _triplets(lines: Lines) -> Vector:
    """Rewrite `row, column, value` as the body of a sparse file, which is parsed a third faster."""
    if lines.is_comma is None:
        return lines.text
    change = lines.is_comma.view(np.uint8) * np.uint8(ord(",") - ord(" "))
    return np.subtract(lines.text, change, out=change)


def _joined_pairs(lines: Lines) -> Vector:
    """Rewrite `node, direction, node, direction, value` as triplets, by a 0 in the gap of each pair."""
    if (change := lines.gaps_before_small_integers(1, 3)) is None:
        raise ValueError("pairs that could not be split again")
    change *= np.uint8(ord("0") - ord(" "))
    return np.add(_triplets(lines), change, out=change)


def _split_pair(joined: Vector) -> list[Vector]:
    """Undo that: 703 is (7, 3), and 7011 is (7, 11). `joined` is overwritten."""
    nodes, directions = np.empty_like(joined), joined

    def split(block: slice) -> None:
        nodes[block] = joined[block] // 100
        directions[block] -= 100 * nodes[block]
        if directions[block].max() > 9:
            nodes[block] //= np.where(directions[block] > 9, 10, 1)

    in_blocks(split, len(joined))
    return [nodes, directions]


class _Stream(io.RawIOBase):
    """A file that consists of the blocks that an iterator yields."""

    def __init__(self, blocks: Iterator[Block]) -> None:
        self.blocks, self.rest = filter(len, blocks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self.rest or memoryview(next(self.blocks, b""))
        size = min(len(buffer), len(rest))
        buffer[:size], self.rest = rest[:size], rest[size:]
        return size


@dataclass(frozen=True)
class _Piece:
    """Lines that are checked and rewritten."""

    text: Vector
    #: As from `Lines.counts`.
    counts: Vector


def _pieces(source: Source, layout: Layout, rewrite: Rewrite, workers: Workers) -> Iterator[_Piece]:
    """Yield the rest of a file, or raise `ValueError`."""

    def prepared(text: bytes) -> _Piece:
        if not text.endswith(b"\n") or not (lines := Lines(text, layout)).plain:
            raise ValueError("lines that are not plain")
        rewritten = rewrite(lines)
        if lines.is_fortran_letter is not None:
            rewritten = rewritten | lines.is_fortran_letter.view(np.uint8) * np.uint8(ord("D") ^ ord("e"))
        return _Piece(rewritten, lines.counts())

    texts = iter(lambda: source.stream.read(_PIECE) + source.stream.readline(_PIECE), b"")
    while batch := list(islice(texts, _BATCH)):
        yield from workers.map(prepared, batch)


class _Parser:
    """Parses pieces, or raises `ValueError` or `OverflowError`."""

    def __init__(self, pieces: Iterator[_Piece], size: int, is_dense: bool, numbers_per_entry: int) -> None:
        self.pieces, self.bytes_left = pieces, size
        self.is_dense, self.numbers_per_entry = is_dense, numbers_per_entry
        self.piece = next(pieces, None)
        #: The sum of `Lines.counts` over the pieces so far.
        self.counts = np.zeros(3, int)
        #: How many entries the latest file has from the source.
        self.used = 0

    def _entries(self, piece: _Piece) -> int:
        return int(piece.counts[0]) // self.numbers_per_entry

    def _file(self, room: int) -> Iterator[Block]:
        """Yield a Matrix Market file of as many pieces as fit in `room` entries, filled up with zeros."""
        # One entry to spare, lest the text end in spaces, which the parser refuses.
        size = f"{room + 1} 1" if self.is_dense else f"{_LARGEST_INDEX} {_LARGEST_INDEX} {room + 1}"
        form, zero = ("array", b"0\n") if self.is_dense else ("coordinate", b"1 1 0\n")
        yield f"%%MatrixMarket matrix {form} real general\n{size}\n".encode()
        self.used = 0
        while (piece := self.piece) and self.used + self._entries(piece) <= room:
            yield piece.text.data
            self.used += self._entries(piece)
            self.counts += piece.counts
            self.bytes_left -= len(piece.text)
            self.piece = next(self.pieces, None)
        yield zero * (room + 1 - self.used)

    def parts(self, expected_numbers: int | None) -> Iterator[list[Vector]]:
        """Yield the columns of the rewritten file: in one part, unless it has more entries than it seemed to.

        The parser must be told the count of entries first, so that is estimated from the piece at hand.
        """
        from scipy.io import mmread

        while piece := self.piece:
            room = int(_SLACK * self._entries(piece) * self.bytes_left / len(piece.text))
            if expected_numbers is not None:
                room = min(room, expected_numbers // self.numbers_per_entry)
            stream = io.BufferedReader(_Stream(self._file(max(room, self._entries(piece)))), _PIECE)
            # Given nothing but `read`, the parser does not try to seek.
            matrix = mmread(SimpleNamespace(read=stream.read), spmatrix=False)
            columns = [matrix[:, 0]] if self.is_dense else [matrix.row, matrix.col, matrix.data]
            yield [column[: self.used] for column in columns]


def _scan(source: Source, layout: Layout, rows: int | None, rewrite: Rewrite) -> Scan | None:
    width, is_dense, size = layout.width or 1, rewrite is _one_a_line, source.size - source.stream.tell()
    with closing(Workers(default_workers())) as workers:
        parser = _Parser(_pieces(source, layout, rewrite, workers), size, is_dense, 1 if is_dense else width)
        parts = list(parser.parts(None if rows is None else rows * width))
    if not parser.counts[0]:
        return None
    *indices, values = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    if not np.isfinite(values).all():
        return None
    if is_dense:
        table, integers = values.reshape(-1, width).T, layout.integers
        if integers and abs(table[:integers]).max() > _LARGEST_INDEX:
            return None
        columns = [*table[:integers].astype(np.int32), *table[integers:]]
    else:
        for each in indices:
            each += 1  # SciPy counts from 0.
        if rewrite is _joined_pairs:
            indices = [labels for joined in indices for labels in _split_pair(joined)]
        columns = [*indices, values]
    return Scan(columns, *map(int, parser.counts[1:]))


def numbers(source: Source, header: str, layout: Layout, rows: int | None = None) -> Scan | None:
    """Return the numbers below the lines `header`, or None if the file is small or not quite plain.

    `rows` is the length that the columns should have. It saves time, and is not checked.
    """
    if source.size < SMALL_FILE:
        return None
    source.claim("its contents", source.size)
    source.stream.seek(0)
    for _ in range(header.count("\n")):
        line = source.stream.readline(_PIECE)
        # Only then does a line of the decoded header end where this one does.
        if not line.endswith(b"\n") or b"\r" in line.rstrip(b"\r\n") or b"\0" in line:
            return None

    start = source.stream.tell()
    sparse_form = {(3, 2): _triplets, (5, 4): _joined_pairs}.get((layout.width or 1, layout.integers))
    # The dense form serves also for indices below 1.
    for rewrite in filter(None, (sparse_form, _one_a_line)):
        source.stream.seek(start)
        with suppress(ValueError, OverflowError):
            return _scan(source, layout, rows, rewrite)
    return None
