"""The cards that are no elements: which of them leave the circuit as it is written, and which do not."""

import re
from dataclasses import dataclass

from ...core.errors import warn
from .cards import Deck
from .values import number

#: Commands that leave the linear circuit as it is. Any other might not.
IGNORED = re.compile(
    r"\.(ac|backanno|dc|disto|four|fft|graph|ic|measure|meas|noise|nodeset|op|protect|pz|save|sens"
    r"|sp|tf|title|tran|unprotect|width)"
)
_SHUNT_OPTION = re.compile(r"\b(rshunt|cshunt|gshunt|rseries)\b")
_TEMPERATURE = re.compile(r"\b(temp|tnom)\b")
_GLOBAL_PARAMETERS = re.compile(r"\bparhier\b(?!\W+local)")

#: The words of ngspice's control language that analyse, compute or show, and those that change a circuit.
_OBSERVING = re.compile(
    r"ac|asciiplot|break|cd|compose|continue|dc|define|destroy|display|disto|dowhile|echo|else|end|exit|fft"
    r"|foreach|fourier|gnuplot|hardcopy|if|let|linearize|listing|load|meas|noise|op|plot|print|psd|pz|quit"
    r"|remzerovec|repeat|reset|resume|run|rusage|save|sens|set\w*|show|showmod|sp|spec|stop|tf|tran|unlet"
    r"|unset|version|while|wrdata|write|wrs2p|options?"
)
_ALTERING = re.compile(r"alter\w*|circbyline|edit|mc_source|source")
#: The waveform of a source plays no part, so it may be altered.
_ALTERS_WAVEFORM = re.compile(r"alter\s+@?[vi](?!.*\b(z0|portnum|m)\b)")


class Options:
    """What the options and the control blocks of a netlist say."""

    def __init__(self, deck: Deck) -> None:
        self._deck = deck
        self.sets_temperature = False
        #: The place of an option by which the parameters of the main circuit override all others.
        self.global_parameters: int | None = None

    def add(self, place: int, card: str) -> None:
        """Take note of an .options or .temp card."""
        if shunt := _SHUNT_OPTION.search(card):
            raise self._deck.error(place, f"the option {shunt[1]} adds elements. Write them out")
        self.sets_temperature |= bool(_TEMPERATURE.search(card))
        if _GLOBAL_PARAMETERS.search(card):
            self.global_parameters = place

    def add_control(self, place: int, line: str) -> None:
        """Take note of a line of ngspice's control language."""
        word = line.split()[0]
        if _ALTERING.fullmatch(word) and not _ALTERS_WAVEFORM.match(line):
            raise self._deck.error(
                place, f"the control command {word} changes the circuit. Write the values that it should have"
            )
        if word in ("set", "option", "options"):
            self.add(place, line)
        elif not (_OBSERVING.fullmatch(word) or word == "alter" or word.startswith("#")):
            where = self._deck.where(place)
            warn(f"{where}: the control command {word[:40]} is not known, and is passed over.", UserWarning)


@dataclass(frozen=True)
class Model:
    """A .model card."""

    place: int
    kind: str
    settings: dict[str, str]

    @property
    def resistance(self) -> str | None:
        return self.settings.get("r", self.settings.get("res"))

    @property
    def depends_on_temperature(self) -> bool:
        return any(number(self.settings.get(name, "0")) != 0 for name in ("tc1", "tc2", "tce"))

    def obstacle(self, has_own_value: bool) -> str | None:
        """Say why this is not the model of a plain resistor, if it is not."""
        if self.kind not in ("r", "res"):
            return "is not that of a resistor"
        if others := sorted(self.settings.keys() - {"r", "res", "tc1", "tc2", "tce", "kf", "af"}):
            return f"sets {others[0]}, which is not read"
        if self.resistance is None:
            return None if has_own_value else "gives no resistance"
        if has_own_value and number(self.resistance) != 1:
            return "gives a resistance too, which PSpice multiplies by the element's and ngspice ignores"
        return None
