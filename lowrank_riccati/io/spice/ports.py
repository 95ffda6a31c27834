"""Inputs and outputs, from their names."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError
from .. import patterns
from .definition import CURRENT, GROUND
from .flatten import Circuit, Table
from .graph import components
from .parse import Netlist

# A simulator prints the magnitude, phase, real part or level of V(out) as VM, VP, VR or VDB. All are V(out).
_SIGNAL = re.compile(r"(-?)\s*([vi])(?:[mpri]|db)?\s*\(\s*([^\s,()]+)\s*(?:[\s,]\s*([^\s,()]+)\s*)?\)", re.I)
_TERM = re.compile(r"[^\s,()]*(?:\s*\([^()]*\))?")
_ANALYSES = ("ac", "dc", "op", "tran")
#: The limits of a plot, as in `.plot ac vm(out) (0, 1)`.
_LIMITS = re.compile(r"(?<!\w)\(\s*[-+.\d][^()]*\)")


class Port(NamedTuple):
    """The signal `gain` · (x[plus] − x[minus]), which as an input is a column of B."""

    name: str
    plus: int
    minus: int = GROUND
    gain: float = 1.0


def port_names(argument: str, value: Any) -> list[str] | None:
    """Return `inputs` or `outputs` as a list of names."""
    if value is None:
        return None
    names = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'{argument} must be names, such as "Vin" and "V(out)", not {value!r}.')
    return [name.strip() for name in names]


def _listing(names: Sequence[str]) -> str:
    return ", ".join(names[:10]) + (", …" if len(names) > 10 else "")


class Ports:
    """Finds ports in a circuit, to which it adds a voltage source for each input of the form V(node)."""

    def __init__(self, netlist: Netlist, circuit: Circuit, max_bytes: int | None) -> None:
        self._netlist, self._circuit, self._label = netlist, circuit, netlist.deck.label
        self._max_bytes = max_bytes
        #: The output whose product with each input is the power that it delivers.
        self.conjugates: list[Port] = []
        #: The current into each node that an input holds at a voltage.
        self._imposed: dict[str, Port] = {}

    def expanded(self, names: Sequence[str], are_inputs: bool) -> list[str]:
        """Replace each range and pattern by the ports that it stands for."""
        found = []
        for name in names:
            found += (patterns.is_pattern(name) and self._matches(name, are_inputs)) or [name]
        return found

    def _matches(self, pattern: str, is_input: bool) -> list[str]:
        circuit = self._circuit
        signal = _SIGNAL.fullmatch(pattern)
        inside = signal[3] if signal else pattern
        if circuit.find(inside.lower()) is not None or self._current(inside.lower()) is not None:
            return []  # It is a name after all.
        if is_input and not signal:
            currents = np.r_[circuit.table("v").unknowns[:, 2], circuit.table("i").unknowns[:, 2]]
            names = [circuit.source(current)[0] for current in self._in_written_order(currents)]
            return patterns.matching(pattern, names or circuit.definition.pins)
        is_current = np.zeros(circuit.size, bool)
        branches = np.concatenate([circuit.table(kind).unknowns[:, -1] for kind in "lveh"])
        is_current[np.r_[branches, circuit.table("i").unknowns[:, 2]]] = True
        is_of_element = signal is not None and signal[2].lower() == "i" and not is_input
        unknowns = np.sort(branches) if is_of_element else np.flatnonzero(~is_current)[1:]
        known = circuit.names()
        names = patterns.matching(inside, (known[each] for each in unknowns.tolist() if each < len(known)))
        if is_of_element:
            names += patterns.matching(inside, self._imposed)
        start, end = signal.span(3) if signal else (0, len(pattern))
        return [pattern[:start] + name + pattern[end:] for name in names]

    def default_inputs(self) -> list[str]:
        """The pins of a subcircuit, or else the sources."""
        circuit = self._circuit
        if circuit.definition is not self._netlist.top:
            return self._pin_inputs()
        (V, driving), I = circuit.table("v"), circuit.table("i").unknowns
        is_sensed = np.isin(
            V[:, 2], np.r_[circuit.table("f").unknowns[:, 2], circuit.table("h").unknowns[:, 2]]
        )
        is_ammeter = (driving == 0) & (is_sensed | (V[:, :2] != GROUND).all(axis=1))
        currents = np.r_[V[~is_ammeter, 2], I[:, 2]]
        if not len(currents := currents if len(currents) else V[:, 2]):
            raise InputError(
                f"{self._label} has no V or I source. Add one, or name the nodes to drive: "
                'inputs="I(a)" (--input) for a current into a, "V(a)" for its voltage.'
            )
        self.claim_default(len(currents), "sources")
        return [circuit.source(current)[0] for current in self._in_written_order(currents)]

    def _in_written_order(self, currents: Any) -> list[int]:
        """Sort sources by their lines. Their numbers will not do: an F card may name one before it comes."""
        lines = {current: line for line, current in enumerate(self._circuit.definition.sources)}
        return sorted(currents.tolist(), key=lambda current: (lines.get(current, len(lines)), current))

    def _pin_inputs(self) -> list[str]:
        circuit = self._circuit
        pins = {pin: node for pin in circuit.definition.pins if (node := circuit.find(pin.lower()))}
        if not pins:
            raise InputError(f"{self._label}: the subcircuit {circuit.definition.name} has no pins to drive.")
        self.claim_default(len(pins), "pins")
        # Without a path to ground for direct current, the impedance has a pole at 0 or does not exist.
        part = components(circuit.size, [circuit.table(kind).unknowns[:, :2] for kind in "rlveh"])
        quantity = "I" if (part[list(pins.values())] == part[GROUND]).all() else "V"
        return [f"{quantity}({pin})" for pin in pins]

    def claim_default(self, count: int, what: str) -> None:
        patterns.check_default_count(self._label, count, what, self._circuit.size, self._max_bytes)
        self.claim(count, what)

    def claim(self, count: int, what: str) -> None:
        """Refuse so many ports that the dense B, C or D would exceed the limit."""
        size = 8 * count * max(self._circuit.size, count)
        if size > self._netlist.deck.limit:
            raise InputError(
                f"{self._label}: its {count:,} {what} would take {size:,} bytes as a dense matrix, above the "
                f"limit of {self._netlist.deck.limit:,}. Choose fewer with inputs= (--input) and outputs= "
                "(--output), or raise the limit with max_bytes=."
            )

    def _nodes(self, signal: re.Match[str], where: str) -> tuple[int, int]:
        plus, minus = (self._circuit.find(name.lower()) for name in (signal[3], signal[4] or "0"))
        if plus is None or minus is None:
            raise InputError(f"{where}: there is no node {signal[3 if plus is None else 4]} for {signal[0]}.")
        return plus, minus

    def _current(self, name: str) -> int | None:
        # ngspice calls the source V1 in the instance X1 v.x1.v1.
        found = (self._circuit.find(each, CURRENT) for each in (name, re.sub(r"^\w\.", "", name)))
        return next((current for current in found if current is not None), None)

    def _source(self, kind: str, current: int | None) -> Any:
        """Return the unknowns of the source of a kind that has this current, or None."""
        unknowns = self._circuit.table(kind).unknowns
        return next(iter(unknowns[unknowns[:, 2] == current].tolist()), None)

    def input(self, name: str) -> Port:
        """Return the input of a source, of a current I(node) into a node, or of a voltage V(node)."""
        circuit, current = self._circuit, self._current(name.lower())
        gain = 1.0
        if source := self._source("v", current):
            # SPICE counts a source's current from + to − through the source, against what it delivers.
            name = circuit.source(source[2])[0]
            conjugate = Port(f"-I({name})", GROUND, source[2])
        elif source := self._source("i", current):
            name, leaves, enters = circuit.source(source[2])
            conjugate = Port(f"V({enters},{leaves})" if source[0] else f"V({enters})", source[1], source[0])
            unknowns, multipliers = circuit.table("i")
            gain = float(multipliers[unknowns[:, 2] == current][0])
        else:
            if name.lower() in map(str.lower, circuit.definition.pins):
                name = f"I({name})"
            name, conjugate = self._node_input(name)
        self.conjugates.append(conjugate)
        return conjugate._replace(name=name, gain=gain)

    def _node_input(self, name: str) -> tuple[str, Port]:
        circuit, signal = self._circuit, _SIGNAL.fullmatch(name)
        if not signal or signal[1]:
            sources = [card.split()[0] for card in circuit.definition.sources.values()]
            raise InputError(
                f"{self._label} has no source {name}. "
                + (f"Its sources are {_listing(sources)}. " if sources else "")
                + "An input may also be I(node), a current into a node, or V(node), its voltage."
            )
        plus, minus = self._nodes(signal, self._label)
        if plus == minus:
            raise InputError(f"{self._label}: the input {name} lies between a node and itself.")
        nodes = ",".join(filter(None, signal.group(3, 4)))
        if signal[2].lower() == "i":
            return f"I({nodes})", Port(f"V({nodes})", plus, minus)
        current = circuit.add_current(f"V({nodes})")
        unknowns, values = circuit.table("v")
        source = np.array([plus, minus, current], np.int32)
        circuit.tables["v"] = Table(np.vstack([unknowns, source]), np.r_[values, 1])
        self._imposed[nodes.lower()] = Port(f"I({nodes})", GROUND, current)
        return f"V({nodes})", self._imposed[nodes.lower()]

    def output(self, name: str, where: str | None = None) -> Port:
        """Return the output V(node), V(node,node) or I(element), perhaps negated. A bare node is V(node)."""
        where = where or self._label
        if not (signal := _SIGNAL.fullmatch(name) or _SIGNAL.fullmatch(f"V({name})")):
            raise InputError(
                f"{where}: {name[:60]!r} is not an output of the form V(node), V(node,node) or I(element). "
                "Name the outputs with outputs= (--output)."
            )
        inside = ",".join(filter(None, signal.group(3, 4)))
        if signal[2].lower() == "v":
            port = Port(f"V({inside})", *self._nodes(signal, where))
        else:
            port = self._current_output(inside, where)
        return port._replace(name=f"-{port.name}", gain=-port.gain) if signal[1] else port

    def _current_output(self, element: str, where: str) -> Port:
        name, key = f"I({element})", element.lower()
        if key in self._imposed:
            return self._imposed[key]._replace(name=name)
        if (current := self._current(key)) is not None and not self._source("i", current):
            return Port(name, current)
        if (resistor := self._circuit.resistor(key)) and resistor[1]:
            (plus, minus), resistance = resistor
            return Port(name, int(plus), int(minus), 1 / resistance)
        raise InputError(
            f"{where}: there is no V, L, E, H or R element {element} for {name}. "
            "To measure another current, put a source of 0 V in series."
        )

    def _probed(self) -> Iterator[Port]:
        for place, card in self._netlist.probes:
            terms = [term for term in _TERM.findall(_LIMITS.sub(" ", card)) if term][1:]
            for term in terms[1:] if terms and terms[0].lower() in _ANALYSES else terms:
                yield self.output(term, self._netlist.deck.where(place))

    def default_outputs(self) -> list[Port]:
        """What the netlist prints, each signal once, or else the conjugates of the inputs."""
        probed: dict[str, Port] = {}
        for port in self._probed():
            probed.setdefault(port.name.lower(), port)
        self.claim_default(len(probed), "printed signals")
        return list(probed.values()) or self.conjugates
