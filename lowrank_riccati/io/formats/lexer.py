"""Check the form of every line of a text at once.

Each class of characters becomes a stream of one bit a byte. A set of places is such a stream too, and adding
it to a class carries each mark past the end of its run of that class. A regular expression is thereby matched
on all lines by a few dozen operations on words of 64 bytes.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...core.linalg import Vector

_ONE, _LAST_BIT, _FULL_WORD = np.uint64(1), np.uint64(63), np.uint64(2**64 - 1)


@dataclass(frozen=True)
class Layout:
    """What each line holds."""

    #: The count of numbers, or None for any count.
    width: int | None
    #: How many of them, from the left, are integers.
    integers: int = 0
    #: Whether commas separate, as well as white space.
    commas: bool = False


def _bits(mask: Vector) -> Vector:
    packed = np.packbits(mask, bitorder="little")
    packed.resize(len(packed) + -len(packed) % 8, refcheck=False)
    return packed.view("<u8")


def _count(bits: Vector) -> int:
    return int(np.bitwise_count(bits).sum(dtype=np.uint32))


def _advance(marks: Vector) -> Vector:
    """Move each mark to the next byte."""
    moved = marks << _ONE
    moved[1:] |= marks[:-1] >> _LAST_BIT
    return moved


def _retreat(marks: Vector) -> Vector:
    """Move each mark to the previous byte."""
    moved = marks >> _ONE
    moved[:-1] |= marks[1:] << _LAST_BIT
    return moved


def _carried(marks: Vector, kind: Vector) -> Vector:
    """Add two streams. Each mark flips the rest of its run of `kind`, and sets the bit after that run.

    A carry goes from one word to the next but no further, so a run that fills a whole word loses it.
    """
    total = marks + kind
    total[1:] += total[:-1] < kind[:-1]
    return total


class Lines:
    """Whole lines of text. If they are `plain`, they hold numbers as `layout` says, and nothing else."""

    def __init__(self, lines: bytes, layout: Layout) -> None:
        self.text = text = np.frombuffer(lines, np.uint8)
        # Each mask is packed at once, so that the next one can take its place in the cache.
        self._break, gap = _bits(text == ord("\n")), _bits(text == ord(" "))
        if b"\t" in lines:
            gap |= _bits(text == ord("\t"))
        if b"\r" in lines:
            gap |= _bits(text == ord("\r")) & _retreat(self._break)
        self._digit, self._point = _bits(text - ord("0") < 10), _bits(text == ord("."))
        self._sign = _bits(text == ord("-")) | _bits(text == ord("+"))
        self._letter = _bits(is_letter := (text | 0x21) == ord("e"))  # True of d, D, e and E alone.
        self.is_fortran_letter = is_letter if b"D" in lines or b"d" in lines else None
        self.is_comma = text == ord(",") if layout.commas and b"," in lines else None
        if self.is_comma is not None:
            gap |= _bits(self.is_comma)

        inside = self._digit | self._point | self._sign | self._letter
        after_inside = _advance(inside)
        self._starts, self._ends = inside & ~after_inside, after_inside & ~inside
        #: For each column, where its numbers start.
        self._columns: list[Vector] = []
        self.plain = (
            _count(inside | self._break | gap) == len(text)
            and self._are_numbers(inside)
            and (layout.width is None or self._are_rows(layout.width, layout.integers))
        )

    def _are_numbers(self, inside: Vector) -> bool:
        """Match [sign] digits [point] digits [letter [sign] digits]. Only the last digits must be there."""
        point, letter, sign = self._point, self._letter, self._sign
        # A carry sets the bit of a second point or letter, and clears that of a point after a letter.
        from_point, from_letter = _carried(point, inside), _carried(letter, inside)
        faults = point & (from_point | ~from_letter)
        faults |= letter & from_letter
        after_letter = _advance(letter)
        faults |= sign & ~(self._starts | after_letter)
        faults |= self._ends & (after_letter | _advance(sign))
        return not faults.any() and bool(inside.max() < _FULL_WORD)

    def _are_rows(self, width: int, integers: int) -> bool:
        """Step from number to number, and arrive at the end of each line that is not empty."""
        between, no_fraction = ~(self._starts | self._break), ~(self._point | self._letter)
        marks = _advance(self._break)
        marks[0] |= _ONE
        arrivals = _carried(marks, between)
        empty = arrivals & self._break
        # For each kind of number: where it may start, and what may lie between there and the next one.
        integer, real = (self._starts & no_fraction, between & no_fraction), (self._starts, between)
        for starts, onward in [integer] * integers + [real] * (width - integers):
            self._columns.append(marks := arrivals & starts)
            arrivals = _carried(marks, onward | marks)
        return np.array_equal((arrivals & self._break) | empty, self._break)

    def _bytes(self, bits: Vector) -> Vector:
        return np.unpackbits(bits.view(np.uint8), count=len(self.text), bitorder="little")

    def counts(self) -> Vector:
        """Count the numbers, the decimal points and the exponents."""
        return np.array([_count(self._starts), _count(self._point), _count(self._letter)])

    def ends(self) -> Vector:
        """Return 1 for each byte that follows a number, and 0 for the others."""
        return self._bytes(self._ends)

    def has_one_number_each(self) -> bool:
        """Tell whether a line break follows each number at once."""
        return not (self._ends & ~self._break).any()

    def gaps_before_small_integers(self, *columns: int) -> Vector | None:
        """Return 1 for the gap before each number of `columns`, if all those gaps are one byte.

        The numbers must have one digit or two, and no sign or leading zero.
        """
        starts = reduce(np.bitwise_or, [self._columns[column] for column in columns])
        gaps, second_digits = _retreat(starts), _advance(starts) & self._digit
        are_unfit = (starts & self._sign) | (gaps & ~self._ends)
        if second_digits.any():
            are_unfit |= (_advance(second_digits) & self._digit) | (starts & _bits(self.text == ord("0")))
        return None if are_unfit.any() else self._bytes(gaps)
