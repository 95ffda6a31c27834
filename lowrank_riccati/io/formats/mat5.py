"""MAT files of versions 5 to 7.

`scipy.io.loadmat` is not used, because it cannot leave one field of a struct unread, allocates whatever a
tag claims, and ends the process on some corrupt files.

After a header of 128 bytes the file is a run of elements, each a tag (type, size) and its data. A variable
is an element that holds elements: flags, dimensions, name, contents. It may be wrapped in a zlib stream.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ...core.linalg import Vector
from ..source import Source, Variable
from . import sparse

_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_ELEMENT_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    16: "u1", 17: "u2", 18: "u4",
}  # fmt: skip
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 4, 5, range(6, 16), 17
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200

_CHUNK = 2**20
_DEEPEST_STRUCT = 8
#: The matrices of a cell are listed as A{1}, A{2}, … if it has no more entries than this.
_LONGEST_CELL = 64
#: A larger variable has its checksum tested only if it is used.
_ALWAYS_VERIFIED = 2**24


class _Window:
    """The bytes of one stored variable."""

    def __init__(self, source: Source, order: str, start: int, stop: int) -> None:
        self.source, self.order, self.start, self.stop = source, order, start, stop
        self.position = 0

    def read(self, count: int) -> bytearray:
        if self.start + self.position + count > self.stop:
            raise self.source.damaged("a variable claims more data than it holds")
        self.source.stream.seek(self.start + self.position)
        self.position += count
        return bytearray(self.source.stream.read(count))

    def seek(self, position: int) -> None:
        self.position = position

    def verify(self) -> None:
        """Test the checksum, which only a compressed variable has."""


class _InflatedWindow(_Window):
    """The bytes of one compressed variable, inflated piece by piece."""

    def __init__(self, source: Source, order: str, start: int, stop: int) -> None:
        super().__init__(source, order, start, stop)
        self.verified = False
        self._rewind()

    def _rewind(self) -> None:
        self.inflater, self.offset, self.position = zlib.decompressobj(), self.start, 0

    def _inflate(self, most: int) -> bytes:
        while not self.inflater.eof:
            pending = self.inflater.unconsumed_tail
            if not pending:
                self.source.stream.seek(self.offset)
                pending = self.source.stream.read(min(2**16, self.stop - self.offset))
                self.offset += len(pending)
            if piece := self.inflater.decompress(pending, min(most, _CHUNK)):
                self.position += len(piece)
                return piece
            if not pending:
                raise self.source.damaged("a compressed variable ends early")
        return b""

    def _pieces(self, count: int) -> Iterator[bytes]:
        while count:
            if not (piece := self._inflate(count)):
                raise self.source.damaged("a variable claims more data than it holds")
            count -= len(piece)
            yield piece

    def read(self, count: int) -> bytearray:
        data = bytearray()
        for piece in self._pieces(count):
            data += piece
        return data

    def seek(self, position: int) -> None:
        if position < self.position:
            self._rewind()
        for _ in self._pieces(position - self.position):
            pass

    def verify(self) -> None:
        while not self.verified:
            self.verified = not self._inflate(_CHUNK)


def _tag(window: _Window) -> tuple[int, int]:
    window.seek(window.position + -window.position % 8)
    kind, size = struct.unpack(window.order + "II", window.read(8))
    return kind, size


def _numbers(window: _Window, as_bytes: int | None = None) -> tuple[int, Vector]:
    """Read one element and return its type and data. If its size is `as_bytes`, its data are bytes."""
    kind, size = _tag(window)
    if kind >> 16:  # Up to four bytes are packed into the tag itself.
        data = bytearray(struct.pack(window.order + "I", size)[: kind >> 16])
        kind &= 0xFFFF
    else:
        window.source.claim("a variable", size)
        data = window.read(size)
    if kind not in _ELEMENT_TYPES:
        raise window.source.damaged(f"an element has the unknown type {kind}")
    dtype = "u1" if len(data) == as_bytes else window.order + _ELEMENT_TYPES[kind]
    return kind, np.frombuffer(data, dtype)


def _integers(window: _Window) -> list[int]:
    numbers = _numbers(window)[1]
    if numbers.dtype.kind == "f" or not 0 < numbers.size <= 64 or numbers.min() < 0:
        raise window.source.damaged("a variable has an impossible header")
    return [int(number) for number in numbers]


def _name(data: Vector) -> str:
    return data.tobytes().partition(b"\0")[0].decode("latin-1")


def _values(window: _Window, flags: int, count: int) -> Vector:
    # MATLAB tags the bytes of a logical sparse matrix as doubles.
    real = _numbers(window, as_bytes=count if flags & _IS_LOGICAL else None)[1]
    if not flags & _IS_COMPLEX:
        return real
    imaginary = _numbers(window)[1]
    if imaginary.size != real.size:
        raise window.source.damaged("the real and imaginary parts of a variable differ in length")
    return sparse.complex_from(real, imaginary)


def _contents(window: _Window, position: int, flags: int, shape: tuple[int, ...]) -> Any:
    source = window.source
    window.seek(position)
    value: Any
    if flags & 0xFF == _CHAR:
        kind, codes = _numbers(window)
        rows = codes.reshape(shape, order="F") if codes.size == math.prod(shape) else codes
        encoding = "utf-8" if kind == _UTF8 else "utf-32-le"
        value = (rows if kind == _UTF8 else rows.astype("<u4")).tobytes().decode(encoding, "replace")
    elif flags & 0xFF == _SPARSE:
        if len(shape) != 2:
            raise source.damaged(f"a sparse matrix has the shape {shape}")
        source.claim_sparse(shape[0], shape[1], 0)
        rows, pointers = _numbers(window)[1], _numbers(window)[1]
        values = _values(window, flags, rows.size)
        value = sparse.from_columns(source, (shape[0], shape[1]), pointers, rows, values)
    else:
        count = math.prod(shape)
        source.claim(f"an array of shape {shape}", count * (16 if flags & _IS_COMPLEX else 8))
        values = _values(window, flags, count)
        if values.size != count:
            raise source.damaged(f"an array of shape {shape} holds {values.size} numbers")
        value = values.reshape(shape, order="F")
    window.verify()
    return value


def _walk(window: _Window, path: tuple[str, ...], in_cell: bool = False) -> Iterator[Variable]:
    """List the variable that starts here: at the top if `path` is empty, or else that field or entry."""
    kind, size = _tag(window)
    stop = window.position + size
    if kind != _MATRIX:
        raise window.source.damaged(f"an element of type {kind} stands where a variable should")
    flags = _integers(window)[0] if size else 0
    array_class = flags & 0xFF
    if size and not 1 <= array_class <= 18:
        raise window.source.damaged(f"a variable has the unknown class {array_class}")
    if size and (not in_cell or array_class in (_SPARSE, *_NUMERIC)):
        shape = () if array_class == _OPAQUE else tuple(_integers(window))
        name = _name(_numbers(window)[1])
        here = path or (name,)
        if array_class in (_CHAR, _SPARSE, *_NUMERIC):
            read = partial(_contents, window, window.position, flags, shape)
            if here[-1]:  # The nameless variable is MATLAB's store of objects.
                yield Variable(here, window.source.label, read, shape, is_text=array_class == _CHAR)
        elif array_class == _STRUCT and math.prod(shape) == 1 and len(here) <= _DEEPEST_STRUCT:
            width, names = _integers(window)[0], _numbers(window)[1]
            for start in range(0, names.size, max(width, 1)):
                yield from _walk(window, (*here, _name(names[start : start + width])))
        else:
            yield window.source.unreadable(
                here, "is a cell array, an array of structs or an object, not a matrix"
            )
            if array_class == _CELL and here[-1] and math.prod(shape) <= _LONGEST_CELL:
                for index in range(1, math.prod(shape) + 1):
                    yield from _walk(window, (*here[:-1], f"{here[-1]}{{{index}}}"), in_cell=True)
    if path:
        window.seek(stop)
    elif size <= _ALWAYS_VERIFIED or array_class == _STRUCT:
        window.verify()


def variables(source: Source) -> list[Variable]:
    """List the arrays and texts of the file, those in structs too."""
    order = "<" if source.head(128)[126:] == b"IM" else ">"
    found: list[Variable] = []
    start = 128
    while start < source.size:
        kind, size = _tag(_Window(source, order, start, source.size))
        stop = start + 8 + size
        if stop > source.size:
            raise source.damaged(f"it ends at byte {source.size}, inside a variable that runs to byte {stop}")
        if kind == _COMPRESSED:
            found += _walk(_InflatedWindow(source, order, start + 8, stop), ())
        else:
            found += _walk(_Window(source, order, start, stop), ())
        start = stop
    return found
