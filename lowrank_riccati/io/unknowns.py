"""Which node and direction each row of a finite-element matrix belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.linalg import Vector

#: Ansys's names for the numbers that Abaqus gives to directions.
_NAMES = {1: "UX", 2: "UY", 3: "UZ", 4: "ROTX", 5: "ROTY", 6: "ROTZ", 8: "PRES", 9: "VOLT", 11: "TEMP"}
#: Abaqus's own names. CalculiX numbers the temperature 0.
_SYNONYMS = {"U1": 1, "U2": 2, "U3": 3, "UR1": 4, "UR2": 5, "UR3": 6, "NT": 11, "NT11": 11, "0": 11}
#: Every number of a direction is below this. Abaqus goes up to 30, for the layers of a shell.
DIRECTION_LIMIT = 64


def direction_name(word: str | int) -> str:
    """Return the one name of a direction: UZ for 3, "uz" and "U3"."""
    word = str(word).strip().upper()
    number = _SYNONYMS.get(word, int(word) if word.isdecimal() and len(word) < 9 else None)
    return word if number is None else _NAMES.get(number, str(number))


def direction_names(words: Sequence[str] | Vector) -> Vector:
    """Return the name of each direction."""
    distinct, which = np.unique(words, return_inverse=True)
    return np.array([direction_name(word) for word in distinct], str)[which]


@dataclass(frozen=True)
class Unknowns:
    """The node and the name of the direction of each row."""

    nodes: Vector
    directions: Vector
    #: What had to be assumed about the numbering. It is announced when a port relies on it.
    assumption: str = ""
    #: Where several rows have one name, the share of each in that motion. All are 0 if they do not tell it.
    shares: Vector | None = None

    @classmethod
    def of_nodes(cls, nodes: Vector, directions: Sequence[str], assumption: str) -> "Unknowns":
        """The unknowns of nodes that all have the same directions."""
        return cls(np.repeat(nodes, len(directions)), np.tile(directions, len(nodes)), assumption)

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def are_temperatures(self) -> bool:
        return bool((self.directions == "TEMP").all())

    def name(self, row: int) -> str:
        return f"{self.nodes[row]}:{self.directions[row]}"

    def rows(self, nodes: Vector, directions: Vector) -> Vector:
        """Return the row of each pair of a node and the name of a direction, or −1 where there is none."""
        found = np.full(len(nodes), -1)
        for direction in np.unique(directions):
            asked, held = directions == direction, np.flatnonzero(self.directions == direction)
            if held.size:
                held = held[np.argsort(self.nodes[held])]
                nearest = held[np.searchsorted(self.nodes[held], nodes[asked]).clip(max=held.size - 1)]
                found[asked] = np.where(self.nodes[nearest] == nodes[asked], nearest, -1)
        return found

    def repeated(self) -> str | None:
        """Name an unknown that occurs twice."""
        twice = np.flatnonzero(self.rows(self.nodes, self.directions) != np.arange(len(self)))
        return self.name(twice[0]) if twice.size else None

    def union(self, other: "Unknowns") -> "Unknowns":
        """Return the unknowns of both. Those that only `other` has come last."""
        new = self.rows(other.nodes, other.directions) < 0
        return Unknowns(np.r_[self.nodes, other.nodes[new]], np.r_[self.directions, other.directions[new]])
