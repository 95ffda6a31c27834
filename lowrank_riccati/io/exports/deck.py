"""What the input deck of a CalculiX job tells that its matrices do not."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from .. import archives, names, text
from ..source import blaming
from ..unknowns import direction_name

_COMMENT = re.compile(r"(?m)^\*\*.*\n?")
_KEYWORD = re.compile(r"(?m)^\*(.*)\n?")
_INCLUDE = re.compile(r'(?im)^\*include,input="?([^"\n,]+).*')
#: Files read for one deck. Files that include each other would go on for ever.
_MAX_FILES = 1000


@dataclass
class Deck:
    """The facts up to the end of the step that stores the matrices. An unknown is (node, direction)."""

    element_types: set[str] = field(default_factory=set)
    #: CalculiX numbers the nodes that it adds from here on.
    last_node: int = 0
    held: set[tuple[int, str]] = field(default_factory=set)
    loaded: set[tuple[int, str]] = field(default_factory=set)

    @property
    def is_axisymmetric(self) -> bool:
        return any(kind.startswith("CAX") for kind in self.element_types)


def _contents(files: archives.Members, name: str) -> str | None:
    """Return a deck with what it includes, and without blanks, which CalculiX ignores too."""
    folder = PurePosixPath(name).parent
    by_name = {PurePosixPath(each).with_name(names.unpacked(each)): each for each in files}
    parts: list[str] = []
    stack: list[str | PurePosixPath] = [PurePosixPath(name)]
    while stack:
        item = stack.pop()
        if isinstance(item, str):
            parts.append(item)
            continue
        if item not in by_name or len(parts) > 2 * _MAX_FILES:
            return None
        with blaming(str(item)):
            plain = text.decode(archives.decompressed(files[by_name[item]]()).contents())
        plain = _COMMENT.sub("", plain.replace(" ", "").replace("\t", ""))
        pieces = _INCLUDE.split(plain)
        stack += reversed([folder / piece if k % 2 else piece for k, piece in enumerate(pieces)])
    return "\n".join(parts).upper()


def _sections(contents: str) -> Iterator[tuple[str, dict[str, str], str]]:
    """Yield each keyword with its parameters and its lines."""
    _, *pieces = _KEYWORD.split(contents)
    for header, lines in zip(pieces[::2], pieces[1::2], strict=True):
        keyword, *settings = header.split(",")
        yield keyword, dict(setting.partition("=")[::2] for setting in settings), lines


def _rows(lines: str) -> Iterator[list[str]]:
    return (line.rstrip(",").split(",") for line in lines.split())


def _parse(contents: str) -> Deck:
    deck = Deck()
    sets: dict[str, list[int]] = defaultdict(list)

    def nodes(word: str) -> list[int]:
        return [int(word)] if word.isdecimal() else sets[word]

    is_last_step = False
    for keyword, settings, lines in _sections(contents):
        if keyword == "ELEMENT":
            deck.element_types.add(settings.get("TYPE", ""))
        elif keyword == "NODE":
            numbers = list(map(int, re.findall(r"(?m)^\d+", lines)))
            sets[settings.get("NSET", "*")] += numbers
            deck.last_node = max([deck.last_node, *numbers])
        elif keyword == "NSET" and "GENERATE" in settings:
            for first, last, *step in _rows(lines):
                sets[settings["NSET"]] += range(int(first), int(last) + 1, *map(int, step))
        elif keyword == "NSET":
            sets[settings["NSET"]] += [node for row in _rows(lines) for word in row for node in nodes(word)]
        elif keyword == "BOUNDARY":
            if settings.get("OP") == "NEW":
                deck.held.clear()
            for place, first, *rest in _rows(lines):
                last = rest[0] if rest and rest[0] else first
                directions = [direction_name(k) for k in range(int(first), min(int(last), 11) + 1)]
                deck.held.update((node, direction) for node in nodes(place) for direction in directions)
        elif keyword in ("CLOAD", "CFLUX"):
            for place, direction, *_ in _rows(lines):
                deck.loaded.update((node, direction_name(direction)) for node in nodes(place))
        elif keyword == "ENDSTEP" and is_last_step:
            break
        is_last_step |= settings.get("SOLVER") == "MATRIXSTORAGE"
    return deck


def read(files: archives.Members, name: str) -> Deck | None:
    """Return the deck `name`, or None if it, or a file that it includes, is not among `files`."""
    contents = _contents(files, name)
    if contents is None:
        return None
    with blaming(name):
        deck = _parse(contents)
    return deck if deck.element_types else None
