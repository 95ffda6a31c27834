"""The words after the nodes of an independent source. Most give its waveform, but some add an element."""

import re
from dataclasses import dataclass, field

from .values import BadValue

_SHAPES = r"pulse|pu|sine?|exp|pwl|sffm|am|trnoise|trrandom"
_WAVEFORM = re.compile(rf"dc|ac|distof[12]|acmag|acphase|{_SHAPES}")
#: The arguments of a shape are its own affair, whatever they are.
_SHAPE_WITH_ARGUMENTS = re.compile(rf"\b({_SHAPES})\s*\((?:[^()]|\([^()]*\))*\)")
_WORD = re.compile(r"""\{[^{}]*\}|'[^']*'|"[^"]*"|=|[^\s,()=]+""")
_VALUE = re.compile(r"""[-+.\d{'"]""")
_IS_ZERO = re.compile(r"(dc=?)?([+-]?[0.]+(e[+-]?\d+)?[a-z]*)?")
#: The impedance of a port that states none.
_DEFAULT_IMPEDANCE = "50"


@dataclass
class SourceWords:
    """A source is an input of unit size, so all that matters of its waveform is whether there is one."""

    has_waveform: bool
    #: Of one of ngspice's ports, which is a voltage source with a resistor in series.
    impedance: str | None = None
    multiplier: str | None = None
    #: The words that are right only if they are the names of parameters.
    names: list[str] = field(default_factory=list)


def read(kind: str, words: str) -> SourceWords:
    """Sort the words, in lower case, of a source of the kind v or i. Raise `BadValue` for an unknown one."""
    found = SourceWords(not _IS_ZERO.fullmatch("".join(_WORD.findall(words))))
    settings = {}
    pending = _WORD.findall(_SHAPE_WITH_ARGUMENTS.sub(r"\1", words))[::-1]
    is_piecewise = False
    while pending:
        word = pending.pop()
        is_assigned = pending[-1:] == ["="]
        if is_assigned:
            pending.pop()
        is_piecewise |= word == "pwl"
        # After pwl, r is the time from which it repeats. Elsewhere it makes a resistor of LTspice's source.
        if _WAVEFORM.fullmatch(word) or _VALUE.match(word) or (is_piecewise and word in ("r", "td")):
            continue
        if word in ("portnum", "z0") and kind == "v" and pending:
            settings[word] = pending.pop()
        elif word == "m" and kind == "i" and is_assigned and pending:
            found.multiplier = pending.pop()
        elif is_assigned and word in ("r", "rser", "cpar", "z0"):
            raise BadValue(f"a source's own impedance, {word}=, is not read. Write it as an element")
        elif is_assigned:
            raise BadValue(f"{word[:40]}= after a source is not read, and may change the circuit")
        else:
            found.names.append(word)
    if settings and "portnum" not in settings:
        raise BadValue("a source's own impedance, z0, is read only with portnum. Write it as an element")
    if settings:
        found.impedance = settings.get("z0", _DEFAULT_IMPEDANCE)
    return found
