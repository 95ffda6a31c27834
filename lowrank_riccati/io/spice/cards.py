"""From files to cards: whole statements, without comments, and with included files put in their place."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from ...core.errors import InputError
from .. import archives, text
from ..source import Reading, Source, blaming, check_claim

#: Levels of .include, and of subcircuits. Real designs have a dozen; Python's stack bears a few hundred.
MAX_DEPTH = 50
#: Files read for one netlist. Fifty files that each include the next twice would make 2⁵⁰.
MAX_FILES = 10_000
#: A place is one integer: the number of the file above this many bits for the line.
_LINE_BITS = 40
#: Characters split into lines at a time, since a list of all lines takes several times the text's memory.
_CHUNK = 2**20

_COMMENT = re.compile(r";|(?:^|(?<=\s))(?:\$|//)")
_FILE_AND_SECTION = re.compile(r"""\S+\s+(?:"([^"]+)"|'([^']+)'|(\S+))(?:\s+(\S+))?""")
#: Comments that are none to some simulators: ngspice's control lines, and the ground of a DSPF file.
_TELLING_COMMENT = re.compile(r"(?i)\*#(?P<control>[a-z].*)|\*\|\s*GROUND_NET\s+(?P<nets>.+)")

Card = tuple[int, str]


def _lines(contents: str) -> Iterator[str]:
    def chunks() -> Iterator[list[str]]:
        start = 0
        while (stop := contents.find("\n", start + _CHUNK)) >= 0:
            yield contents[start:stop].split("\n")
            start = stop + 1
        yield contents[start:].split("\n")

    return chain.from_iterable(chunks())


class Deck:
    """A netlist and the files that it includes."""

    def __init__(self, path: Path, limit: int) -> None:
        self.path, self.label, self.limit = path, str(path), limit
        self._files: list[Path] = []
        self._bytes = 0
        #: The first line, unless it is a command.
        self.title = ""
        #: The lines of ngspice's control language, and the cards after .end.
        self.control: list[Card] = []
        self.trailing: list[Card] = []
        #: The places of the comments that call a net the ground, by its name in lower case.
        self.ground_nets: dict[str, int] = {}

    def where(self, place: int) -> str:
        return f"{self._files[place >> _LINE_BITS]}, line {place & (1 << _LINE_BITS) - 1}"

    def is_same_line(self, *places: int) -> bool:
        """Tell whether the places are one line of a file that was included more than once."""
        lines = (divmod(place, 1 << _LINE_BITS) for place in places)
        return len({(os.path.realpath(self._files[file]), line) for file, line in lines}) == 1

    def error(self, place: int, fault: str) -> InputError:
        return InputError(f"{self.where(place)}: {fault}.")

    def read(self, path: Path) -> str:
        """Return the text of one file, which may be compressed."""
        label = str(path)
        with blaming(label), ExitStack() as resources:
            if path.exists() and not path.is_file():
                raise InputError(f"{label} is a folder, a pipe or a device, not a netlist.")
            stream = resources.enter_context(path.open("rb"))
            source = Source(label, stream, path.stat().st_size, Reading(self.limit, None, resources))
            source = archives.decompressed(source)
            self._bytes += source.size
            check_claim(self.label, "its text with all that it includes", self._bytes, self.limit)
            contents = text.decode(source.contents())
        if "\0" in contents:
            raise InputError(f"{label} is a binary file, not a netlist.")
        return contents

    def cards(self, contents: str) -> Iterator[Card]:
        """Yield the place and text of each card, given the `contents` of the main file."""
        return self._expanded(self.path, contents, None, [(os.path.realpath(self.path), None)])

    def _statements(self, path: Path, contents: str, has_title: bool) -> Iterator[Card]:
        """Strip the comments of one file, and join its continued lines."""
        lines = enumerate(_lines(contents), (len(self._files) << _LINE_BITS) + 1)
        self._files.append(path)
        if has_title and not re.match(r"[ \t]*\.[a-zA-Z]", contents):
            place, self.title = next(lines)
            self._note(place, self.title)
        has_comments = any(mark in contents for mark in (";", "$", "//"))
        start, card, more = 0, "", []
        for place, line in lines:
            if has_comments and (comment := _COMMENT.search(line)):
                line = line[: comment.start()]
            line = line.strip()
            if not line:
                continue
            if line[0] == "*":
                self._note(place, line)
                continue
            if line[0] == "+":
                if not card:
                    raise self.error(place, "it starts with +, but there is no line to continue")
                more.append(line[1:])
                continue
            if more:
                card, more = " ".join([card, *more]), []
            if card:
                yield start, card
            start, card = place, line
        if card:
            yield start, " ".join([card, *more])

    def _note(self, place: int, comment: str) -> None:
        if not (match := _TELLING_COMMENT.match(comment)):
            return
        if match["control"]:
            self.control.append((place, match["control"]))
        else:
            self.ground_nets |= dict.fromkeys(match["nets"].lower().replace(",", " ").split(), place)

    def _read_control(self, start: int, statements: Iterator[Card]) -> None:
        for place, line in statements:
            if line.lower().startswith(".endc"):
                return
            self.control.append((place, line))
        raise self.error(start, ".control has no .endc")

    def _expanded(
        self, path: Path, contents: str, section: str | None, trail: list[tuple[str, str | None]]
    ) -> Iterator[Card]:
        statements = self._statements(path, contents, has_title=len(trail) == 1)
        if section is not None and not any(
            card.lower().split() == [".lib", section] for _, card in statements
        ):
            raise InputError(f"{path} has no section .lib {section}.")
        for statement in statements:
            place, card = statement
            if card[0] != ".":
                yield statement
                continue
            command = card.split(None, 1)[0].lower()
            if command == ".control":
                self._read_control(place, statements)
            elif command in (".include", ".inc", ".lib"):
                yield from self._included(place, card, path.parent, trail)
            elif command == ".end" and len(trail) == 1:
                for place, card in statements:
                    if card.lower() == ".control":
                        self._read_control(place, statements)
                    else:
                        self.trailing.append((place, card))
            elif command == ".endl" and section is not None:
                return
            elif command != ".end":
                yield statement

    def _included(
        self, place: int, card: str, folder: Path, trail: list[tuple[str, str | None]]
    ) -> Iterator[Card]:
        match = _FILE_AND_SECTION.fullmatch(card)
        if not match or (match[4] and not card.lower().startswith(".lib")):
            raise self.error(place, "it should name one file, in quotes if the name has spaces")
        name, section = match[1] or match[2] or match[3], match[4] and match[4].lower()
        # A netlist from Windows separates folders by backslashes.
        path = folder / os.path.expanduser(name.replace("\\", "/"))
        if not os.path.isfile(path):
            raise self.error(place, f"there is no file {path} to include")
        step = (os.path.realpath(path), section)
        if step in trail:
            cycle = " → ".join(os.path.basename(file) for file, _ in [*trail[trail.index(step) :], step])
            raise self.error(place, f"the files include each other in a cycle: {cycle}")
        if len(trail) > MAX_DEPTH:
            raise self.error(place, f"files are included more than {MAX_DEPTH} levels deep")
        if len(self._files) >= MAX_FILES:
            raise self.error(place, f"the netlist includes more than {MAX_FILES:,} files")
        return self._expanded(path, self.read(path), section, [*trail, step])
