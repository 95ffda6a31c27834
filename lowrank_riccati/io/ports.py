"""Inputs and outputs by name: a node and a direction, a row, a load vector, or a port of a saved system."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ..core.errors import InputError, warn
from ..core.linalg import Matrix, Vector
from ..systems.system import System
from . import patterns
from .stored_model import StoredModel
from .unknowns import Unknowns, direction_name

_ROW = re.compile(r"row\s*:\s*(\d{1,18})", re.IGNORECASE | re.ASCII)
_NODE = re.compile(r"(-?\d{1,18})\s*(?::\s*(\w+))?", re.ASCII)
#: Among numbers of nodes and rows, a range may also be written with a hyphen.
_HYPHEN = re.compile(r"(?<=\d)\s*-\s*(?=\d)")
#: A message lists at most this many names, or runs of numbers.
_SHOWN = 8


def _listed(words: Iterable[str]) -> str:
    words = list(words)
    return ", ".join(words if len(words) <= _SHOWN else [*words[: _SHOWN - 1], "…", words[-1]])


def _runs(nodes: Vector) -> str:
    """Return "1 to 4, 7" for the nodes 1, 2, 3, 4 and 7."""
    nodes = np.unique(nodes)
    last = np.flatnonzero(np.r_[np.diff(nodes) > 1, True])
    first = np.r_[0, last[:-1] + 1]
    return _listed(
        f"{a}" if a == b else f"{a} to {b}" for a, b in zip(nodes[first], nodes[last], strict=True)
    )


def example(stored: StoredModel, n: int) -> str:
    """Name one port that a model has."""
    row = next(iter(moving_rows(stored, n)), 0)
    return f"row:{row + 1}" if stored.unknowns is None else stored.unknowns.name(row)


def on_offer(stored: StoredModel, n: int) -> str:
    """Say which ports a model has."""
    offers = [f'the rows "row:1" to "row:{n}"']
    if stored.loads:
        offers.insert(0, "the loads " + _listed(f'"{name}"' for name in stored.loads))
    if (unknowns := stored.unknowns) is not None:
        directions = ", ".join(
            sorted(np.unique(unknowns.directions).tolist(), key=lambda name: (name[0] != "U", name))
        )
        nodes = _runs(unknowns.nodes)
        offers.insert(0, f'the nodes {nodes} with the directions {directions}, as in "{example(stored, n)}"')
    return f"It has {'; '.join(offers)}."


def _rows_at_node(label: str, unknowns: Unknowns, node: int, direction: str | None) -> Vector:
    """Return the rows of one direction of a node. There are several if the program made copies of it."""
    rows = np.flatnonzero(unknowns.nodes == node)
    there = list(dict.fromkeys(unknowns.directions[rows].tolist()))
    if not there or (direction is None and len(there) == 1):
        return rows
    wanted = direction if direction in there else direction_name(direction or "")
    if wanted not in there:
        fault = "needs a direction" if direction is None else f"has no direction {direction}"
        raise InputError(
            f"{label}: node {node} {fault}. It has {', '.join(f'{node}:{each}' for each in there)}. "
            "An export may leave out the directions that are held fixed."
        )
    return rows[unknowns.directions[rows] == wanted]


def _rows(stored: StoredModel, n: int, name: str) -> Vector:
    """Return the rows that a name stands for."""
    fault = f"has no port {name!r}"
    if (match := _ROW.fullmatch(name)) and 1 <= int(match[1]) <= n:
        return np.array([int(match[1]) - 1])
    if (match := _NODE.fullmatch(name)) and stored.unknowns is None:
        fault += f", because {stored.why_no_nodes}"
    elif match and stored.unknowns is not None:
        rows = _rows_at_node(stored.label, stored.unknowns, int(match[1]), match[2])
        if rows.size:
            return rows
        nodes = np.unique(stored.unknowns.nodes)
        nearest = np.sort(nodes[np.argsort(abs(nodes - int(match[1])), kind="stable")[:2]])
        fault = (
            f"has no node {match[1]}, or holds it fixed. The nearest are {' and '.join(map(str, nearest))}"
        )
    raise InputError(f"{stored.label} {fault}. {on_offer(stored, n)}")


def moving_rows(stored: StoredModel, n: int) -> Vector:
    """Return the rows that have a share in the motion of a node."""
    moves = np.ones(n, bool) if stored.fixed is None else ~stored.fixed
    if stored.unknowns is not None and stored.unknowns.shares is not None:
        moves &= stored.unknowns.shares > 0
    return np.flatnonzero(moves)


def _matches(stored: StoredModel, n: int, pattern: str) -> list[str]:
    """Return the loads, or else the rows or unknowns, that a pattern stands for."""
    loads = patterns.matching(pattern, stored.loads)
    # "*" and "1*" are for nodes, if the model has any.
    if loads and (stored.unknowns is None or re.search(r"[^\W\d]", pattern)):
        return loads
    place, _, direction = (part.strip() for part in _HYPHEN.sub("..", pattern).partition(":"))
    rows = moving_rows(stored, n)
    if place.lower() == "row":
        return [f"row:{row}" for row in patterns.matching(direction, map(str, (rows + 1).tolist()))]
    if stored.unknowns is None:
        return []
    unknowns = stored.unknowns
    nodes = patterns.matching(place, map(str, np.unique(unknowns.nodes).tolist()))
    there = np.unique(unknowns.directions).tolist()
    numbered = [direction_name(k) for k in patterns.matching(direction, "123456") if direction != "*"]
    directions = patterns.matching(direction or "*", there) or [direction_name(direction), *numbered]
    rows = rows[np.isin(unknowns.nodes[rows], np.array(nodes, int))]
    rows = rows[np.isin(unknowns.directions[rows], directions)]
    rows = rows[np.argsort(unknowns.nodes[rows], kind="stable")]
    return list(dict.fromkeys(map(unknowns.name, rows.tolist())))


def expanded(stored: StoredModel, n: int, names: Sequence[str]) -> list[str]:
    """Replace each range and pattern by the ports that it stands for."""
    found = []
    for name in names:
        if _load(stored, name) is not None or not (patterns.is_pattern(name) or _HYPHEN.search(name)):
            found.append(name)
        elif matches := _matches(stored, n, name):
            found += matches
        else:
            why = f", and {stored.why_no_nodes}" if stored.unknowns is None else ""
            raise InputError(f"{stored.label} has no port that matches {name!r}{why}. {on_offer(stored, n)}")
    return found


def _load(stored: StoredModel, name: str) -> str | None:
    """Return the load that has this name, or the only one whose name starts so."""
    if name in stored.loads:
        return name
    near = [load for load in stored.loads if load.lower() == name.lower()]
    near = near or [load for load in stored.loads if load.lower().startswith(name.lower())]
    return near[0] if len(near) == 1 and not _NODE.fullmatch(name) else None


def vectors(stored: StoredModel, n: int, names: Sequence[str]) -> tuple[Matrix, list[str]]:
    """Return a column for each port, and their full names. A node or a row gives a unit vector."""
    columns, full_names, uses_nodes = [], [], False
    for name in names:
        if (load := _load(stored, name)) is not None:
            columns.append(stored.loads[load])
            full_names.append(load)
            continue
        rows = _rows(stored, n, name)
        unknowns = None if _ROW.fullmatch(name) else stored.unknowns
        column = np.zeros(n)
        column[rows] = 1 if unknowns is None or unknowns.shares is None else unknowns.shares[rows]
        if stored.fixed is not None and stored.fixed[rows].any():
            raise InputError(
                f"{stored.label}: {name} is held fixed, so it does not move. Choose another port."
            )
        if not column.any():
            raise InputError(
                f"{stored.label}: {name} is held fixed, or a constraint at its node has taken a row "
                "out of the export. Choose a port at a node beside it."
            )
        columns.append(column)
        full_names.append(f"row:{rows[0] + 1}" if unknowns is None else unknowns.name(rows[0]))
        uses_nodes |= unknowns is not None
    if uses_nodes and stored.unknowns is not None and stored.unknowns.assumption:
        warn(f"{stored.label}: {stored.unknowns.assumption}.", UserWarning)
    return np.column_stack(columns), full_names


def _positions(
    label: str, side: str, held: Sequence[str] | None, asked: Sequence[str] | None
) -> list[int] | slice:
    if held is None or asked is None:
        return slice(None)
    known = {name.lower(): k for k, name in enumerate(held)} | {name: k for k, name in enumerate(held)}
    asked = patterns.expanded(asked, held)
    for name in asked:
        if name not in known and name.lower() not in known:
            raise InputError(f"{label} has no {side} {name!r}. It has {_listed(held)}.")
    return [known[name if name in known else name.lower()] for name in asked]


def chosen(label: str, system: System, inputs: Sequence[str] | None, outputs: Sequence[str] | None) -> System:
    """Return a system with only some of its named ports, in the order asked for."""
    columns = _positions(label, "input", system.input_names, inputs)
    rows = _positions(label, "output", system.output_names, outputs)
    names = {
        key: None if held is None else np.array(held)[kept].tolist()
        for key, held, kept in (
            ("input_names", system.input_names, columns),
            ("output_names", system.output_names, rows),
        )
    }
    B, C, D = system.B[:, columns], system.C[rows], system.D[rows][:, columns]
    return System(system.A, B, C, D, system.E, system.dt, **names)
