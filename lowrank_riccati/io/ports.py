"""Inputs and outputs by name: a node and a direction, a row, a load vector, or a port of a saved system."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ..core.errors import InputError, warn
from ..core.linalg import Matrix, Vector
from ..systems.system import System
from .stored_model import StoredModel
from .unknowns import Unknowns, direction_name

_ROW = re.compile(r"row\s*:\s*(\d{1,18})", re.IGNORECASE | re.ASCII)
_NODE = re.compile(r"(-?\d{1,18})\s*(?::\s*(\w+))?", re.ASCII)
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


def on_offer(stored: StoredModel, n: int) -> str:
    """Say which ports a model has."""
    offers = [f'the rows "row:1" to "row:{n}"']
    if stored.loads:
        offers.insert(0, "the loads " + _listed(f'"{name}"' for name in stored.loads))
    if (unknowns := stored.unknowns) is not None:
        directions = ", ".join(
            sorted(np.unique(unknowns.directions).tolist(), key=lambda name: (name[0] != "U", name))
        )
        example = unknowns.name(0 if stored.fixed is None else int(stored.fixed.argmin()))
        offers.insert(
            0, f'the nodes {_runs(unknowns.nodes)} with the directions {directions}, as in "{example}"'
        )
    return f"It has {'; '.join(offers)}."


def _row_at_node(label: str, unknowns: Unknowns, node: int, direction: str | None) -> int | None:
    rows = np.flatnonzero(unknowns.nodes == node)
    if not rows.size:
        return None
    there = unknowns.directions[rows].tolist()
    if direction is None and len(there) == 1:
        return int(rows[0])
    if direction is None or direction_name(direction) not in there:
        fault = "needs a direction" if direction is None else f"has no direction {direction}"
        raise InputError(
            f"{label}: node {node} {fault}. It has {', '.join(map(unknowns.name, rows.tolist()))}. "
            "An export may leave out the directions that are held fixed."
        )
    return int(rows[there.index(direction_name(direction))])


def _row(stored: StoredModel, n: int, name: str) -> int:
    """Return the row that a name stands for."""
    row, fault = None, f"has no port {name!r}"
    if match := _ROW.fullmatch(name):
        row = int(match[1]) - 1 if 1 <= int(match[1]) <= n else None
    elif (match := _NODE.fullmatch(name)) and stored.unknowns is None:
        fault += f", because {stored.why_no_nodes}"
    elif match and stored.unknowns is not None:
        row = _row_at_node(stored.label, stored.unknowns, int(match[1]), match[2])
        nodes = np.unique(stored.unknowns.nodes)
        nearest = np.sort(nodes[np.argsort(abs(nodes - int(match[1])), kind="stable")[:2]])
        fault = (
            f"has no node {match[1]}, or holds it fixed. The nearest are {' and '.join(map(str, nearest))}"
        )
    if row is None:
        raise InputError(f"{stored.label} {fault}. {on_offer(stored, n)}")
    if stored.fixed is not None and stored.fixed[row]:
        raise InputError(f"{stored.label}: {name} is held fixed, so it does not move. Choose another port.")
    return row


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
        row, is_by_node = _row(stored, n, name), not _ROW.fullmatch(name)
        columns.append(np.eye(1, n, row)[0])
        full_names.append(stored.unknowns.name(row) if stored.unknowns and is_by_node else f"row:{row + 1}")
        uses_nodes |= is_by_node
    if uses_nodes and stored.unknowns is not None and stored.unknowns.assumption:
        warn(f"{stored.label}: {stored.unknowns.assumption}.", UserWarning)
    return np.column_stack(columns), full_names


def _positions(
    label: str, side: str, held: Sequence[str] | None, asked: Sequence[str] | None
) -> list[int] | slice:
    if held is None or asked is None:
        return slice(None)
    known = {name.lower(): k for k, name in enumerate(held)} | {name: k for k, name in enumerate(held)}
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
