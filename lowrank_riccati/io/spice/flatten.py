"""Expand subcircuits. Each is built once for each set of parameters, and all its copies are made at once."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.errors import warn
from ...core.linalg import Matrix
from ..source import check_claim
from .cards import MAX_DEPTH
from .definition import GROUND, LAYOUT, MULTIPLIED, Definition, Instance
from .parse import Netlist
from .values import BadValue, Scope, number

#: Bytes that an element or an unknown takes at the peak of the assembly, roughly.
BYTES_PER_ITEM = 100
#: Subcircuits built with different parameters. Each takes about 0.1 ms, however small it is.
MAX_VARIANTS = 100_000


class Table(NamedTuple):
    """The elements of one kind: a row of `unknowns` for each, in the order of `LAYOUT`, and a value."""

    unknowns: Matrix
    values: Matrix


class Child(NamedTuple):
    instance: Instance
    circuit: "Circuit"
    #: The number in the parent of the first of the child's inner unknowns.
    first: int


@dataclass(eq=False)
class Circuit:
    """A definition with its subcircuits expanded. Its own unknowns keep their numbers, and theirs follow."""

    definition: Definition
    size: int
    #: The numbers of its pins and then of the global nodes.
    terminals: list[int]
    global_nodes: list[int]
    tables: dict[str, Table] = field(default_factory=dict)
    children: list[Child] = field(default_factory=list)
    #: The numbers of all other unknowns but the ground.
    inner: Matrix = field(init=False)
    #: The names of currents that belong to no element of the file.
    added: dict[int, str] = field(default_factory=dict)

    def table(self, kind: str) -> Table:
        return self.tables.get(kind) or Table(np.zeros((0, len(LAYOUT[kind])), np.int32), np.zeros(0))

    def numbering(self, children: list[Child]) -> Matrix:
        """Return the number here of each unknown of each of `children`, which are copies of one circuit."""
        circuit = children[0].circuit
        numbers = np.empty((len(children), circuit.size), np.int32)
        numbers[:, circuit.terminals] = [[*child.instance.nodes, *self.global_nodes] for child in children]
        firsts = np.array([child.first for child in children])
        numbers[:, circuit.inner] = firsts[:, None] + np.arange(len(circuit.inner))
        numbers[:, GROUND] = GROUND
        return numbers

    def find(self, name: str, prefix: str = "") -> int | None:
        """Return the number of a node, or with the prefix `CURRENT` of a current. x1.a is a in x1."""
        if (unknown := self.definition.unknowns.get(prefix + name)) is not None:
            return unknown
        head, _, rest = name.partition(".")
        for child in self.children if head in self.definition.instances else ():
            if (
                child.instance.name.lower() == head
                and (inner := child.circuit.find(rest, prefix)) is not None
            ):
                return int(self.numbering([child])[0, inner])
        return None

    def _home(self, unknown: int) -> tuple[str, Definition, int]:
        """Return the path of the instance that owns an unknown, its definition, and its number there."""
        if unknown < self.definition.size:
            return "", self.definition, unknown
        child = self.children[bisect_right(self.children, unknown, key=lambda child: child.first) - 1]
        path, definition, number = child.circuit._home(int(child.circuit.inner[unknown - child.first]))
        return f"{child.instance.name}.{path}", definition, number

    def add_current(self, name: str) -> int:
        self.added[self.size] = name
        self.size += 1
        return self.size - 1

    def name_of(self, unknown: int) -> str:
        if unknown in self.added:
            return self.added[unknown]
        path, definition, number = self._home(unknown)
        return path + definition.name_of(number)

    def names(self) -> list[str]:
        """Return the names of all the unknowns of the file, by their numbers."""
        own = {number: name.strip() for name, number in self.definition.unknowns.items()}
        names = [own[number] for number in range(self.definition.size)]
        inside = {circuit: circuit.names() for circuit in {child.circuit for child in self.children}}
        for child in self.children:
            inner = inside[child.circuit]
            names += [f"{child.instance.name}.{inner[number]}" for number in child.circuit.inner.tolist()]
        return names

    def source(self, current: int) -> list[str]:
        """Return the names of an independent source and of its two nodes, as they are spelt."""
        path, definition, number = self._home(current)
        return [word if word == "0" else path + word for word in definition.sources[number].split()]

    def resistor(self, name: str) -> tuple[Matrix, float] | None:
        """Return the nodes and the resistance of a resistor outside all subcircuits."""
        if "r" not in self.definition.elements:
            return None
        rows = np.flatnonzero(np.asarray(self.definition.elements["r"].hashes) == hash(name))
        nodes, values = self.tables["r"]
        return (nodes[rows[0]], float(values[rows[0]])) if len(rows) == 1 else None


def flatten(netlist: Netlist, root: Definition) -> Circuit:
    """Expand `root`, which is the main circuit or a subcircuit defined in it."""
    expansion = _Expansion(netlist)
    # Counting comes first: a page of nested subcircuits can stand for more than any memory holds.
    expansion.claim(expansion.measure(root, [])[0])
    scope = Scope(netlist.top.parameters, {}, None, netlist.functions)
    return expansion.build(root, scope if root is netlist.top else scope.inner(root.parameters, {}))


def _in_parallel(kind: str, values: Matrix, copies: float) -> Matrix:
    with np.errstate(over="ignore"):
        return values * copies if MULTIPLIED[kind] > 0 else values / copies


def _given(formulas: dict[str, str], target: Definition, scope: Scope) -> dict[str, float]:
    """Return the parameters of an instance.

    ngspice works them out inside the subcircuit, so that they see each other. That is followed where it rests
    on plain numbers. What else it finds there depends on the order of the cards, so that must not differ from
    what the caller's parameters give.
    """
    inside = {name: scope.names_in(formula) & target.parameters.keys() for name, formula in formulas.items()}
    plain = {name: scope.value(formula) for name, formula in formulas.items() if inside[name] <= {name}}
    numeric = {name for name in plain if number(formulas[name]) is not None}
    given = dict(plain)
    for name in (name for name in formulas if name not in plain):
        given[name] = scope.inner(target.parameters | formulas, plain).value(name)
        doubtful = [other for other in inside[name] if other not in numeric]
        if doubtful and scope.knows(doubtful) and scope.value(formulas[name]) != given[name]:
            raise BadValue(
                f"in {name}=, {min(doubtful)} is the parameter of {target.name} to ngspice, but that of the "
                "caller to other simulators. Rename one of them"
            )
    return given


class _Expansion:
    def __init__(self, netlist: Netlist) -> None:
        self.deck = netlist.deck
        self._parameter_names = netlist.parameter_names
        self._global_nodes = [
            name for name in dict.fromkeys(netlist.global_nodes) if name not in ("0", "gnd")
        ]
        self._measures: dict[Definition, tuple[int, int]] = {}
        self._variants: dict[tuple, Circuit] = {}

    def claim(self, items: int) -> None:
        what = f"expanded to {items:,} elements and unknowns, it"
        # Unknowns are numbered in 32 bits.
        limit = min(self.deck.limit, BYTES_PER_ITEM * np.iinfo(np.int32).max)
        check_claim(self.deck.label, what, BYTES_PER_ITEM * items, limit)

    def _target(self, definition: Definition, instance: Instance) -> Definition:
        if (target := definition.subcircuit(instance.subcircuit)) is None:
            raise self.deck.error(instance.place, f"there is no subcircuit {instance.subcircuit}")
        return target

    def _check(self, instance: Instance, target: Definition) -> None:
        if len(instance.nodes) != len(target.pins):
            fault = f"{target.name} has {len(target.pins)} pins, but {len(instance.nodes)} nodes are given"
            raise self.deck.error(instance.place, fault)
        for name, _ in instance.parameters:
            if name not in target.parameters and name != "m":
                raise self.deck.error(instance.place, f"{target.name} has no parameter {name}")
        for pin, node in zip(target.pins, instance.nodes, strict=True):
            if (pin := pin.lower()) in ("0", "gnd") and node != GROUND:
                where = self.deck.where(target.place)
                warn(f"{where}: the pin {pin} is the ground, whatever is connected to it.", UserWarning)

    def measure(self, definition: Definition, trail: list[Definition]) -> tuple[int, int]:
        """Return the number of elements and unknowns that a definition expands to, and its levels."""
        if definition not in self._measures:
            trail = [*trail, definition]
            items = definition.size + len(self._global_nodes)
            items += sum(len(elements.values) for elements in definition.elements.values())
            levels = 0
            for instance in definition.instances.values():
                target = self._target(definition, instance)
                self._check(instance, target)
                if target in trail:
                    cycle = " → ".join(each.name for each in [*trail[trail.index(target) :], target])
                    raise self.deck.error(
                        instance.place, f"subcircuits contain each other in a cycle: {cycle}"
                    )
                inside, below = self.measure(target, trail) if len(trail) <= MAX_DEPTH else (0, 0)
                if len(trail) + below > MAX_DEPTH:
                    fault = f"subcircuits are nested more than {MAX_DEPTH} levels deep"
                    raise self.deck.error(instance.place, fault)
                items, levels = items + inside, max(levels, below + 1)
            self._measures[definition] = items, levels
        return self._measures[definition]

    @contextmanager
    def _blaming(self, place: int) -> Iterator[None]:
        try:
            yield
        except BadValue as fault:
            raise self.deck.error(place, str(fault)) from None

    def _variant(self, definition: Definition, instance: Instance, scope: Scope) -> Circuit:
        target = self._target(definition, instance)
        with self._blaming(instance.place):
            given = _given(dict(instance.parameters), target, scope) if instance.parameters else {}
        key = (target, scope, *given.items())
        if key not in self._variants:
            if len(self._variants) >= MAX_VARIANTS:
                fault = f"subcircuits are used with more than {MAX_VARIANTS:,} sets of parameters"
                raise self.deck.error(instance.place, fault)
            # Unless the subcircuit has a parameter of that name, m is the number of copies in parallel.
            copies = None if "m" in target.parameters else given.pop("m", None)
            circuit = self.build(
                target, scope.inner(target.parameters, given) if target.parameters else scope
            )
            if copies is not None:
                self._multiply(instance, circuit, copies)
            self._variants[key] = circuit
        return self._variants[key]

    def _multiply(self, instance: Instance, circuit: Circuit, copies: float) -> None:
        """Turn a circuit into several in parallel. Its currents are then the totals."""
        if not copies > 0:
            raise self.deck.error(instance.place, f"m must be positive, not {copies:g}")
        has_multiplier = any(elements.multipliers for elements in circuit.definition.elements.values())
        has_others = circuit.children or circuit.tables.keys() & set("fhk")
        if has_multiplier or has_others or "m" in self._parameter_names:
            raise self.deck.error(
                instance.place,
                "simulators differ on m= for a subcircuit that holds F, H, K or X cards or another m=, and "
                "where m is a parameter too. Write the copies out",
            )
        for kind in circuit.tables.keys() & MULTIPLIED.keys():
            unknowns, values = circuit.tables[kind]
            circuit.tables[kind] = Table(unknowns, _in_parallel(kind, values, copies))

    def _own_table(self, definition: Definition, kind: str, scope: Scope) -> Table:
        elements = definition.elements[kind]
        values = np.array(elements.values)
        for formula, rows in elements.formulas.items():
            with self._blaming(elements.places[rows[0]]):
                values[np.asarray(rows)] = scope.element_value(formula, is_gain=kind not in "rcl")
        for formula, rows in elements.multipliers.items():
            with self._blaming(elements.places[rows[0]]):
                copies = scope.value(formula)
                if copies == 0 and MULTIPLIED[kind] < 0:
                    raise BadValue("with m=0 it has no finite real value")
            values[np.asarray(rows)] = _in_parallel(kind, values[np.asarray(rows)], copies)
        if kind == "k":
            for row in np.flatnonzero(abs(values) > 1)[:1]:
                raise self.deck.error(elements.places[row], f"the coupling {values[row]:g} exceeds 1 in size")
        return Table(np.asarray(elements.unknowns).reshape(len(values), -1), values)

    def build(self, definition: Definition, scope: Scope) -> Circuit:
        known = definition.unknowns
        global_nodes = [known[name] for name in self._global_nodes]
        terminals = [known[pin.lower()] for pin in definition.pins] + global_nodes
        circuit = Circuit(definition, definition.size, terminals, global_nodes)
        copies: dict[Circuit, list[Child]] = defaultdict(list)
        for instance in definition.instances.values():
            child = Child(instance, self._variant(definition, instance, scope), circuit.size)
            circuit.children.append(child)
            copies[child.circuit].append(child)
            circuit.size += len(child.circuit.inner)
        is_inner = np.ones(circuit.size, bool)
        is_inner[[GROUND, *terminals]] = False
        circuit.inner = np.flatnonzero(is_inner)

        parts = defaultdict(
            list, {kind: [self._own_table(definition, kind, scope)] for kind in definition.elements}
        )
        for copied, children in copies.items():
            numbers = circuit.numbering(children)
            for kind, (unknowns, values) in copied.tables.items():
                renumbered = numbers[:, unknowns].reshape(-1, unknowns.shape[1])
                parts[kind].append(Table(renumbered, np.tile(values, len(children))))
        for kind, tables in parts.items():
            circuit.tables[kind] = (
                tables[0] if len(tables) == 1 else Table(*map(np.concatenate, zip(*tables, strict=True)))
            )
        return circuit
