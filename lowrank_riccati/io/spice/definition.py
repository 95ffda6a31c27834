"""A circuit or subcircuit as it is written, in flat arrays: a power grid has millions of elements."""

from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import cast

from .commands import Model

GROUND = 0
#: The unknowns that each kind of element lists. Nodes are a, b (its terminals) and c, d (where it senses);
#: currents are k (its own) and j, l (those of other elements).
LAYOUT = {
    "r": "ab", "c": "ab", "l": "abk", "k": "jl", "v": "abk", "i": "abk",
    "e": "abcdk", "g": "abcd", "f": "abl", "h": "ablk",
}  # fmt: skip
#: Put before an element's name, this names its current. No node can be called so.
CURRENT = " "
#: Joins a resistor's value and the name of its model, until it is known which of them is which.
WITH_MODEL = "\0"
#: The power of m by which m elements in parallel multiply the value. That of I is its current.
MULTIPLIED = {"r": -1, "l": -1, "c": 1, "g": 1, "f": 1, "i": 1}


class Elements:
    """The elements of one kind, one entry or group of entries for each."""

    def __init__(self) -> None:
        self.unknowns, self.values, self.places = array("i"), array("d"), array("q")
        #: The names' hashes, which serve to find one or a repeated one in an eighth of the names' memory.
        self.hashes = array("q")
        #: The rows whose value is a formula, by formula.
        self.formulas: dict[str, array] = defaultdict(lambda: array("i"))
        #: The rows that have an m=, by its formula.
        self.multipliers: dict[str, array] = defaultdict(lambda: array("i"))

    def extend(
        self, places: list[int], names: list[str], unknowns: list[int], values: Sequence[float | str]
    ) -> None:
        """Add elements, whose unknowns follow one another, and whose values are numbers or formulas."""
        if str in map(type, values):
            for row, value in enumerate(values, len(self.values)):
                if isinstance(value, str):
                    self.formulas[value].append(row)
            values = [0.0 if isinstance(value, str) else value for value in values]
        self.unknowns.fromlist(unknowns)
        self.values.extend(cast(Sequence[float], values))
        self.places.fromlist(places)
        self.hashes.extend(map(hash, names))


@dataclass(frozen=True, slots=True)
class Instance:
    """An X card."""

    place: int
    #: As it is spelt in the file.
    name: str
    subcircuit: str
    nodes: tuple[int, ...]
    parameters: tuple[tuple[str, str], ...]


class Definition:
    """The main circuit, or a `.subckt`."""

    def __init__(self, name: str, place: int, outer: "Definition | None") -> None:
        self.name, self.place, self.outer = name, place, outer
        self._counter = count(GROUND + 1)
        #: The number of each node and current, by its name in lower case. Asking for a new one numbers it.
        self.unknowns = defaultdict(self._counter.__next__, {"0": GROUND, "gnd": GROUND})
        #: As they are spelt in the file.
        self.pins: list[str] = []
        self.elements: dict[str, Elements] = defaultdict(Elements)
        self.instances: dict[str, Instance] = {}
        self.subcircuits: dict[str, Definition] = {}
        self.parameters: dict[str, str] = {}
        self.models: dict[str, Model] = {}
        #: The name and nodes of each independent source as they are spelt, by the number of its current.
        self.sources: dict[int, str] = {}

    @property
    def size(self) -> int:
        """The number of unknowns, ground included, which has two names."""
        return len(self.unknowns) - 1

    def subcircuit(self, name: str) -> "Definition | None":
        """Return the subcircuit that `name` means here."""
        if name in self.subcircuits or self.outer is None:
            return self.subcircuits.get(name)
        return self.outer.subcircuit(name)

    def name_of(self, unknown: int) -> str:
        """Search for the name of an unknown, for a message."""
        return next(name for name, number in self.unknowns.items() if number == unknown).strip()
