"""The words after the nodes of an independent source. Most give its waveform, but some add an element."""

import re
from dataclasses import dataclass, field

from .values import BadValue

_SHAPES = r"pulse|pu|sine?|exp|pwl|pl|sffm|am|trnoise|trrandom|pat|prbs|lfsr"
_WAVEFORM = re.compile(rf"dc|ac|tran|distof[12]|acmag|acphase|{_SHAPES}|repeat|for|forever|endrepeat")
#: The words of a waveform that are followed by a name or a number of their own.
_WAVEFORM_SETTINGS = ("file", "pwlfile", "wavefile", "chan", "td", "time_scale_factor", "value_scale_factor")
_IMPEDANCES = ("r", "rser", "cpar", "z0")
#: With these, a source of LTspice depends on its own voltage.
_BEHAVIOURAL = ("load", "tbl", "table")
#: The arguments of a shape are its own affair, whatever they are.
_SHAPE_WITH_ARGUMENTS = re.compile(rf"\b({_SHAPES})\s*\((?:[^()]|\([^()]*\))*\)")
_WORD = re.compile(r"""\{[^{}]*\}|'[^']*'|"[^"]*"|=|[^\s,()=]+""")
_VALUE = re.compile(r"""[-+.\d{'"]""")
_IS_ZERO = re.compile(r"(dc=?)?([+-]?[0.]+(e[+-]?\d+)?[a-z]*)?")
#: A value, a shape or both: all that the many sources of a power grid have.
_PLAIN = re.compile(rf"\s*(?:dc\s+)?(?P<value>[-+.\d][\w.+-]*+)?\s*(?P<shape>(?:{_SHAPES})\s*\([^()]*\))?")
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
    if plain := _PLAIN.fullmatch(words):
        return SourceWords(bool(plain["shape"]) or not _IS_ZERO.fullmatch(plain["value"] or ""))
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
        if _WAVEFORM.fullmatch(word) or _VALUE.match(word):
            continue
        # After pwl, r is the time from which it repeats. Elsewhere it makes a resistor of LTspice's source.
        if word in _WAVEFORM_SETTINGS or (is_piecewise and word == "r"):
            del pending[-1:]
        elif word in ("portnum", "z0") and kind == "v" and pending:
            settings[word] = pending.pop()
        elif word == "m" and kind == "i" and is_assigned and pending:
            found.multiplier = pending.pop()
        elif is_assigned and word in _IMPEDANCES:
            raise BadValue(f"a source's own impedance, {word}=, is not read. Write it as an element")
        elif is_assigned or word in _BEHAVIOURAL:
            raise BadValue(f"{word[:40]}{'=' * is_assigned} after a source may change the circuit. Remove it")
        else:
            found.names.append(re.split(r"[-+*/^]", word)[0])
    if settings and "portnum" not in settings:
        raise BadValue("a source's own impedance, z0, is read only with portnum. Write it as an element")
    if settings:
        found.impedance = settings.get("z0", _DEFAULT_IMPEDANCE)
    return found
