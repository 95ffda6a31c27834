"""Recognize a netlist, and read it as a system."""

import re
from collections.abc import Sequence
from pathlib import Path

from ...core.errors import InputError
from ...systems.system import System
from .. import text
from ..contents import SPEF
from ..source import byte_limit
from . import exported
from .cards import Deck
from .definition import Definition
from .flatten import flatten
from .nodal import assemble
from .parse import Netlist
from .ports import Ports, port_names

#: Bytes by which a file without a telling suffix is judged.
_HEAD = 2**16
_SUFFIX = re.compile(
    r"\.(cir|sp|spi|spice|subckt|sub|ckt|net|dspf)(?P<packed>\.(gz|bz2|xz))?$", re.IGNORECASE
)
_COMMAND = re.compile(r"(?im)^[ \t]*\.(subckt|include|inc|param|end|print|probe|ac|tran)(\s|$)")
_ELEMENT = re.compile(r"(?im)^[ \t]*([rclvi])\S*[ \t]+\S+[ \t]+\S+[ \t]+(?:[-+.\d{']|[ad]c\b)")
_MATRIX_FILE = re.compile(r"\s*%|MATLAB")


def is_netlist(path: Path) -> bool:
    """Tell whether `path` is a SPICE netlist, by its suffix or else by its first lines."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as stream:
            head = text.decode(stream.read(_HEAD))
    except (OSError, ValueError):
        return False
    suffix = _SUFFIX.search(path.name)
    if "\0" in head or _MATRIX_FILE.match(head) or SPEF.search(head):
        return bool(suffix and suffix["packed"])
    # A table may label its rows r1, r2, …, but hardly by the letters of several kinds of element.
    kinds = {kind.lower() for kind in _ELEMENT.findall(head)}
    return bool(suffix or _COMMAND.search(head) or (len(kinds) > 1 and (head[0] == "*" or len(kinds) > 2)))


def _root(netlist: Netlist) -> Definition:
    """Return the main circuit, or if that is empty the one subcircuit that no other uses."""
    top, label = netlist.top, netlist.deck.label
    if top.elements or top.instances:
        return top
    if not top.subcircuits:
        raise InputError(f"{label} holds no elements. Its first line, the title, does not count.")
    used, pending = set(), list(top.subcircuits.values())
    for definition in pending:
        pending += definition.subcircuits.values()
        used |= {definition.subcircuit(instance.subcircuit) for instance in definition.instances.values()}
    # If all are used, they form a cycle, which `flatten` reports.
    unused = [each for each in top.subcircuits.values() if each not in used] or pending[:1]
    if len(unused) > 1:
        raise InputError(
            f"{label} defines the subcircuits {', '.join(each.name for each in unused[:10])}, and uses none. "
            "Include it in a netlist that has an X card for the one you want."
        )
    return unused[0]


def read_netlist(
    path: Path,
    *,
    inputs: str | Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
    max_bytes: int | None = None,
) -> System:
    """Read a linear SPICE netlist as E x' = A x + B u, y = C x, by modified nodal analysis.

    `inputs`: names of sources, "I(node)" for a current into a node, or "V(node)" for its voltage. By default
    the sources, or the pins if the file holds only a subcircuit. All other sources are set to zero.
    `outputs`: "V(node)", "V(node,node)" or "I(element)". By default those of the .print and .probe cards,
    or else the conjugates of the inputs, for which C = Bᵀ.
    `max_bytes`: limits the text, the expanded circuit, and B and C.

    Raises `InputError`, with the file and line where there is one, for all that is not a linear circuit.
    """
    inputs, outputs = port_names("inputs", inputs), port_names("outputs", outputs)
    deck = Deck(Path(path), byte_limit(max_bytes))
    contents = deck.read(deck.path)
    saved = exported.read_manifest(deck.label, contents)
    if saved and exported.is_as_written(deck.label, *saved):
        system = exported.saved_system(deck.label, *saved, deck.limit)
        return exported.select(deck.label, system, saved[1], inputs, outputs)
    netlist = Netlist(deck, contents)
    del contents  # As large as the matrices to come.
    if saved and netlist.top.subcircuits and not (netlist.top.elements or netlist.top.instances):
        # The state-space form comes first, and its pins are the inputs and then the outputs.
        root, m = next(iter(netlist.top.subcircuits.values())), saved[0]["shape"][1]
        inputs, outputs = inputs or [f"V({pin})" for pin in root.pins[:m]], outputs or root.pins[m:]
    else:
        root = _root(netlist)
    circuit = flatten(netlist, root)

    ports = Ports(netlist, circuit, max_bytes)
    inputs = ports.expanded(inputs, are_inputs=True) if inputs else ports.default_inputs()
    ports.claim(len(inputs), "inputs")
    driven = [ports.input(name) for name in inputs]
    outputs = ports.expanded(outputs or (), are_inputs=False)
    ports.claim(len(outputs), "outputs")
    observed = [ports.output(name) for name in outputs] or ports.default_outputs()
    return assemble(deck.label, circuit, driven, observed)
