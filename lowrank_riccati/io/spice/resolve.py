"""What can be settled only when all cards are read, since a name may be used before it is defined."""

from collections.abc import Sequence

import numpy as np

from ...core.errors import warn
from .cards import Deck
from .commands import Model
from .definition import GROUND, LAYOUT, WITH_MODEL, Definition
from .values import number


def check_names(deck: Deck, definition: Definition) -> None:
    """Refuse a name that is used twice, and a reference to an element that is not there."""
    owner = np.full(definition.size, "", "U1")
    tables = {}
    for kind, elements in definition.elements.items():
        tables[kind] = np.asarray(elements.unknowns).reshape(-1, len(LAYOUT[kind]))
        has_current = "k" in LAYOUT[kind]
        if has_current:
            owner[tables[kind][:, -1]] = kind
        order = np.argsort(hashes := np.asarray(elements.hashes), kind="stable")
        for twin in np.flatnonzero(np.diff(hashes[order]) == 0)[:1]:
            first, second = (elements.places[row] for row in order[twin : twin + 2])
            error = deck.error(second, f"its name is taken by {deck.where(first)}")
            if has_current:
                raise error
            warn(f"{error} Both elements count.", UserWarning)
    for kind, columns, allowed in (("k", [0, 1], "l"), ("f", [2], "vleh"), ("h", [2], "vleh")):
        if kind in tables:
            named = tables[kind][:, columns]
            for row, column in np.argwhere(~np.isin(owner[named], list(allowed)))[:1]:
                what = "inductor" if kind == "k" else "voltage source"
                fault = f"there is no {what} {definition.name_of(named[row, column])} beside it"
                raise deck.error(definition.elements[kind].places[row], fault)
    if "k" in tables:
        for row in np.flatnonzero(tables["k"][:, 0] == tables["k"][:, 1])[:1]:
            raise deck.error(definition.elements["k"].places[row], "it couples an inductor to itself")
        for row in np.flatnonzero(np.isin(tables["k"], _multiplied_inductors(definition)).any(axis=1))[:1]:
            fault = "it couples an inductor that has m=, which simulators read differently"
            raise deck.error(definition.elements["k"].places[row], f"{fault}. Divide the inductance instead")


def _multiplied_inductors(definition: Definition) -> list[int]:
    inductors = definition.elements["l"]
    rows = [row for formula, each in inductors.multipliers.items() if number(formula) != 1 for row in each]
    return [inductors.unknowns[len(LAYOUT["l"]) * row + 2] for row in rows]


def _model(definition: Definition | None, name: str) -> Model | None:
    while definition is not None and name not in definition.models:
        definition = definition.outer
    return None if definition is None else definition.models[name]


def apply_models(deck: Deck, definition: Definition, parameters: set[str]) -> int | None:
    """Give resistors that name a model their values. Return the place of one that depends on temperature."""
    if "r" not in definition.elements:
        return None
    resistors = definition.elements["r"]
    thermal = None
    for formula in list(resistors.formulas):
        words = formula.split(WITH_MODEL)
        named = [word for word in words if word not in parameters and _model(definition, word)]
        place = resistors.places[resistors.formulas[formula][0]]
        if not named and len(words) == 1:
            continue
        if len(named) != 1:
            raise deck.error(place, f"of {' and '.join(words)[:80]}, just one should name a .model")
        model = _model(definition, named[0])
        assert model is not None
        words.remove(named[0])
        if obstacle := model.obstacle(has_own_value=bool(words)):
            raise deck.error(place, f"the model {named[0]} {obstacle}. Write the element's plain value")
        value = words[0] if words else model.resistance
        assert value is not None
        resistors.formulas[value] += resistors.formulas.pop(formula)
        thermal = place if model.depends_on_temperature else thermal
    return thermal


def _is_tied_to_ground(definition: Definition, net: str) -> bool:
    if net not in definition.unknowns or "v" not in definition.elements:
        return False
    terminals = np.asarray(definition.elements["v"].unknowns).reshape(-1, len(LAYOUT["v"]))[:, :2]
    return bool((np.sort(terminals) == [GROUND, definition.unknowns[net]]).all(axis=1).any())


def check_ground_nets(deck: Deck, definitions: Sequence[Definition], global_nodes: Sequence[str]) -> None:
    """DSPF names its ground in a comment, which only some simulators heed. Refuse it where that matters."""
    for net, place in deck.ground_nets.items():
        users = [each for each in definitions if each.unknowns.get(net, GROUND) != GROUND]
        users = [each for each in users if net not in map(str.lower, each.pins)]
        is_tied = [_is_tied_to_ground(each, net) for each in users]
        if users and not (any(is_tied) if net in global_nodes else all(is_tied)):
            raise deck.error(
                place,
                f"*|GROUND_NET makes {net} the ground for some simulators, but is a comment to others. "
                f"Add `Vground {net} 0 0` beside the elements that use it",
            )
