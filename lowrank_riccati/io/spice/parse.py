"""From cards to definitions. Whatever could change the linear circuit is either understood or refused."""

import re
from functools import cached_property
from itertools import chain, combinations, islice

from ...core.errors import warn
from . import resolve, sources
from .cards import MAX_DEPTH, Deck
from .commands import IGNORED, Model, Options
from .definition import CURRENT, LAYOUT, MULTIPLIED, WITH_MODEL, Definition, Instance
from .values import BadValue, Function, literal, number, numbers

#: Inductors on one K card, every pair of which is coupled.
_MAX_WINDINGS = 100
#: Cards of one kind that are taken apart together: enough to hide the calls, few enough for the cache.
_BATCH = 2**11

_DEVICES = {
    "b": "a behavioural source", "d": "a diode", "j": "a transistor", "m": "a transistor",
    "q": "a transistor", "z": "a transistor", "s": "a switch", "w": "a switch",
}  # fmt: skip
_FORMS = {
    "r": "node node resistance", "c": "node node capacitance", "l": "node node inductance",
    "k": "inductor inductor coupling", "v": "node node …", "i": "node node …", "x": "node … subcircuit",
    "e": "node node node node gain", "g": "node node node node gain",
    "f": "node node source gain", "h": "node node source gain",
}  # fmt: skip
_BEHAVIOURAL = re.compile(r"\s(poly\s*\(|(value|vol|cur|table|laplace|freq)\s*[={(])")
#: Words are parted by spaces, commas and parentheses, but not inside braces or quotes.
_WORD = re.compile(r"""(?:\{[^{}]*\}|'[^']*'|"[^"]*"|[^\s,()])+""")
_ASSIGNMENT = re.compile(r"(?<![^\s,])([^\W\d]\w*)\s*=")
_PARAMS = re.compile(r"\sparams:", re.IGNORECASE)
_FUNCTION = re.compile(r"\S+\s+(\w+)\s*\(([\w\s,]*)\)\s*=?\s*(.+)")
_MODEL = re.compile(r"\S+\s+([^\s(]+)\s+(\w+)\s*(?:\((.*)\)|(.*))")


class Netlist:
    """The definitions of a deck, and what its commands ask for."""

    def __init__(self, deck: Deck, contents: str) -> None:
        self.deck = deck
        self.top = self._open = Definition("", 0, None)
        self.definitions = [self.top]
        #: None for a function that is defined in two ways.
        self.functions: dict[str, Function | None] = {}
        self.global_nodes: list[str] = []
        #: The .print, .plot and .probe cards of the main circuit.
        self.probes: list[tuple[int, str]] = []
        #: The places and cards of the elements that large netlists consist of, until they are added.
        self._waiting: dict[str, tuple[list[int], list[str]]] = {kind: ([], []) for kind in "rcl"}
        self._depth = 0
        self._options = Options(deck)
        #: The places of the words after sources that must turn out to be parameters, by word.
        self._source_words: dict[str, int] = {}
        self._depends_on_temperature: int | None = None
        self._read(contents)
        self._close()
        self._check()

    def _read(self, contents: str) -> None:
        for place, card in self.deck.cards(contents):
            kind = card[0].lower()
            if kind in self._waiting:
                places, cards = self._waiting[kind]
                places.append(place)
                cards.append(card)
                if len(cards) == _BATCH:
                    self._add_waiting(kind)
            elif kind == ".":
                self._command(place, card.split()[0].lower(), card)
            elif kind in "vi":
                self._source(place, kind, card)
            elif kind == "x":
                self._instance(place, card)
            elif kind in LAYOUT:
                self._element(place, kind, card.lower())
            else:
                name = card.split()[0][:40]
                what = f"{name} is {_DEVICES[kind]}" if kind in _DEVICES else f"{name!r} is not understood"
                raise self.deck.error(
                    place, f"{what}. Only linear circuits of R, C, L, K, V, I, E, F, G, H and X are read"
                )

    def _add_waiting(self, kind: str) -> None:
        """Add the waiting cards of one kind: by columns if all read `name node node value`, else singly."""
        places, cards = self._waiting[kind]
        self._waiting[kind] = [], []
        text = " ; ".join(cards).lower()  # No card has a semicolon, which starts a comment.
        words = text.split()
        has_columns = len(words) == 5 * len(cards) - 1 and words[4::5].count(";") == len(cards) - 1
        if not has_columns or any(mark in text for mark in ",()="):
            for place, card in zip(places, cards, strict=True):
                self._element(place, kind, card.lower())
            return
        names, known = words[::5], self._open.unknowns
        columns = [words[1::5], words[2::5], *([[CURRENT + name for name in names]] if kind == "l" else [])]
        unknowns = map(known.__getitem__, chain.from_iterable(zip(*columns, strict=True)))
        self._open.elements[kind].extend(places, names, list(unknowns), numbers(words[3::5]))

    def _split(self, card: str) -> tuple[list[str], dict[str, str]]:
        """Return the leading words of a card, and the name=value pairs that follow them."""
        card = _PARAMS.sub(" ", card) if ":" in card else card
        if "=" not in card:
            return _WORD.findall(card), {}
        head, *pairs = _ASSIGNMENT.split(card.replace("=", "= ").rstrip())
        formulas = (formula.strip().rstrip(",").lower() for formula in pairs[1::2])
        return _WORD.findall(head), dict(zip(map(str.lower, pairs[::2]), formulas, strict=True))

    def _misshapen(self, place: int, kind: str, card: str) -> Exception:
        hint = ". Write a decimal comma as a point" if re.search(r"\d,\d", card) else ""
        return self.deck.error(place, f"{card[:80]!r} should read `{kind.upper()}name {_FORMS[kind]}`{hint}")

    def _element(self, place: int, kind: str, card: str) -> None:
        if kind in "efgh" and _BEHAVIOURAL.search(card):
            raise self.deck.error(
                place, f"{card.split()[0][:40]} is a behavioural source. Only a constant gain is read"
            )
        words, options = self._split(card)
        if kind in "rcl" and kind in options:
            words.append(options.pop(kind))
        if kind == "r" and len(words) == 5 and any(word[0].isalpha() for word in words[3:]):
            words[3:] = [WITH_MODEL.join(words[3:])]
        roles = LAYOUT[kind].rstrip("k")
        count = len(words) - 2
        if not (count == len(roles) or (kind == "k" and 2 < count <= _MAX_WINDINGS)):
            raise self._misshapen(place, kind, card)
        name, *names, formula = words
        value = literal(formula, is_gain=kind not in "rcl")

        known, elements = self._open.unknowns, self._open.elements[kind]
        if (multiplier := self._multiplier(place, kind, options)) is not None:
            elements.multipliers[multiplier].append(len(elements.values))
        if kind == "k":
            for first, second in combinations(names, 2):
                pair = [known[CURRENT + first], known[CURRENT + second]]
                elements.extend([place], [f"{name} {first} {second}"], pair, [value])
            return
        unknowns = [
            known[CURRENT + each if role == "l" else each] for role, each in zip(roles, names, strict=True)
        ]
        if "k" in LAYOUT[kind]:
            unknowns.append(known[CURRENT + name])
        elements.extend([place], [name], unknowns, [value])

    def _multiplier(self, place: int, kind: str, options: dict[str, str]) -> str | None:
        """Return the formula of m=, and refuse the options that would change the value otherwise."""
        multiplier = options.pop("m", None) if kind in MULTIPLIED else None
        for option, setting in options.items():
            if option in ("tc", "tc1", "tc2"):
                if any(number(word) != 0 for word in _WORD.findall(setting)):
                    self._depends_on_temperature = place
            elif option not in ("ic", "noisy") and (option, number(setting)) != ("m", 1):
                raise self.deck.error(place, f"{option[:40]}= is not read. Write the element's plain value")
        return multiplier

    def _source(self, place: int, kind: str, card: str) -> None:
        words = list(islice(_WORD.finditer(card), 3))
        if len(words) < 3 or "=" in words[1][0] + words[2][0]:
            raise self._misshapen(place, kind, card)
        name, a, b = (word[0].lower() for word in words)
        try:
            said = sources.read(kind, card[words[2].end() :].lower())
        except BadValue as fault:
            raise self.deck.error(place, str(fault)) from None
        for word in said.names:
            self._source_words[word] = place
        known, elements = self._open.unknowns, self._open.elements[kind]
        unknowns = [known[a], known[b], known[CURRENT + name]]
        if said.impedance is not None:
            unknowns[0] = known[f"{name}#res"]
            impedance = literal(said.impedance, is_gain=False)
            self._open.elements["r"].extend([place], [f"{name}#res"], [known[a], unknowns[0]], [impedance])
        if said.multiplier is not None:
            elements.multipliers[said.multiplier].append(len(elements.values))
        elements.extend([place], [name], unknowns, [float(kind == "i" or said.has_waveform)])
        self._open.sources[unknowns[2]] = " ".join(word[0] for word in words)

    def _instance(self, place: int, card: str) -> None:
        words, parameters = self._split(card)
        if len(words) < 2:
            raise self._misshapen(place, "x", card)
        name, *nodes, subcircuit = words
        if (earlier := self._open.instances.get(name.lower())) is not None:
            raise self.deck.error(place, f"the name {name} is taken by {self.deck.where(earlier.place)}")
        unknowns = tuple(self._open.unknowns[node.lower()] for node in nodes)
        instance = Instance(place, name, subcircuit.lower(), unknowns, tuple(parameters.items()))
        self._open.instances[name.lower()] = instance

    def _command(self, place: int, command: str, card: str) -> None:
        if command in (".subckt", ".macro"):
            self._begin(place, card)
        elif command in (".ends", ".eom"):
            if self._open.outer is None:
                raise self.deck.error(place, f"{command} has no .subckt")
            self._close()
            self._open, self._depth = self._open.outer, self._depth - 1
        elif command in (".param", ".params"):
            words, parameters = self._split(card)
            if len(words) > 1 or not parameters:
                raise self.deck.error(place, "it should read `.param name=value …`")
            self._open.parameters |= parameters
        elif command == ".global":
            self.global_nodes += _WORD.findall(card.lower())[1:]
        elif command in (".print", ".plot", ".probe"):
            if self._open is self.top:
                self.probes.append((place, " ".join(card.split())))
        elif command in (".temp", ".opt", ".option", ".options"):
            self._options.add(place, card.lower())
        elif command == ".func":
            self._function(place, card.lower())
        elif command == ".model":
            if match := _MODEL.fullmatch(card.lower()):
                _, settings = self._split(match[3] or match[4] or "")
                self._open.models.setdefault(match[1], Model(place, match[2], settings))
        elif not IGNORED.fullmatch(command):
            raise self.deck.error(place, f"{command[:40]} is not read, and may change the circuit. Remove it")

    def _function(self, place: int, card: str) -> None:
        if not (match := _FUNCTION.fullmatch(card)):
            raise self.deck.error(place, "it should read `.func name(argument, …) {formula}`")
        function = Function(tuple(match[2].replace(",", " ").split()), match[3])
        # One in a subcircuit that hides a built-in function does so only there.
        is_alone = self._open is self.top or not Function.is_built_in(match[1])
        is_same = self.functions.get(match[1], function) == function
        self.functions[match[1]] = function if is_alone and is_same else None

    def _begin(self, place: int, card: str) -> None:
        words, parameters = self._split(card)
        if len(words) < 2:
            raise self.deck.error(place, "it should read `.subckt name pin …`")
        if self._depth >= MAX_DEPTH:
            raise self.deck.error(place, f"subcircuits are nested more than {MAX_DEPTH} levels deep")
        name, pins = words[1].lower(), words[2:]
        if len({pin.lower() for pin in pins}) < len(pins):
            raise self.deck.error(place, f"two pins of {name} have the same name")
        earlier = self._open.subcircuits.get(name)
        # Two files may well include the same library.
        if earlier is not None and not self.deck.is_same_line(earlier.place, place):
            raise self.deck.error(place, f"{name} is already defined by {self.deck.where(earlier.place)}")
        for kind in self._waiting:
            self._add_waiting(kind)
        definition = self._open.subcircuits[name] = Definition(name, place, self._open)
        definition.pins, definition.parameters = pins, parameters
        for pin in pins:
            definition.unknowns[pin.lower()]
        self.definitions.append(definition)
        self._open, self._depth = definition, self._depth + 1

    def _close(self) -> None:
        """Check the names in the definition that has just ended."""
        for kind in self._waiting:
            self._add_waiting(kind)
        resolve.check_names(self.deck, self._open)

    def _check(self) -> None:
        if self._open is not self.top:
            raise self.deck.error(self._open.place, f".subckt {self._open.name} has no .ends")
        for place, line in self.deck.control:
            self._options.add_control(place, line.lower())
        self._check_trailing()
        self._check_parameters()
        resolve.check_ground_nets(self.deck, self.definitions, self.global_nodes)
        for definition in self.definitions:
            place_of_thermal = resolve.apply_models(self.deck, definition, self.parameter_names)
            self._depends_on_temperature = place_of_thermal or self._depends_on_temperature
        if self._options.sets_temperature and self._depends_on_temperature is not None:
            raise self.deck.error(
                self._depends_on_temperature,
                "the value depends on the temperature, which the netlist sets. Write the value it then has",
            )
        if self._is_element(self.deck.title):
            warn(
                f"{self.deck.label}: its first line looks like an element, but is the title, as in SPICE. "
                "If it is an element, put a title above it.",
                UserWarning,
            )

    @cached_property
    def parameter_names(self) -> set[str]:
        return {name for definition in self.definitions for name in definition.parameters}

    def _check_parameters(self) -> None:
        for word, place in self._source_words.items():
            if word not in self.parameter_names:
                where = self.deck.where(place)
                warn(f"{where}: {word[:40]} after a source is not known, and is passed over.", UserWarning)
        inner = {name for definition in self.definitions[1:] for name in definition.parameters}
        shared = inner & self.top.parameters.keys()
        if shared and self._options.global_parameters is not None:
            raise self.deck.error(
                self._options.global_parameters,
                f"with this parhier, HSPICE takes the parameter {min(shared)} of the main circuit for "
                "that of a subcircuit, and ngspice does not. Rename one of them",
            )

    def _check_trailing(self) -> None:
        """ngspice reads on after .end, and other simulators stop there."""
        for place, card in self.deck.trailing:
            command = card.split()[0].lower()
            if IGNORED.fullmatch(command) or command in (".end", ".print", ".plot", ".probe"):
                continue
            if command[0] == "." or self._is_element(card):
                raise self.deck.error(
                    place,
                    "it follows .end, where ngspice reads on and other simulators stop. Move or remove it",
                )
        if prose := [place for place, card in self.deck.trailing if card[0] != "."]:
            warn(f"{self.deck.where(prose[0])}: the text after .end is passed over.", UserWarning)

    def _is_element(self, title: str) -> bool:
        """Tell a title from an element by the nodes of the circuit, since prose can have the same form."""
        name, *words = _WORD.findall(title.lower()) or [" "]
        known = self.top.unknowns
        if name[0] not in _FORMS or len(words) < 2:
            return False
        touches = [word in known or CURRENT + word in known for word in words[:2]]
        has_value = any(number(word) is not None or word[0] in "{'" for word in words[2:])
        return all(touches) or (any(touches) and (has_value or words[-1] in self.top.subcircuits))
