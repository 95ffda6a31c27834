"""Numbers with SPICE's unit suffixes, and arithmetic on `.param` values. Nothing here is ever executed."""

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

_EXPONENTS = {
    "t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "u": -6, "µ": -6, "μ": -6, "n": -9, "p": -12, "f": -15,
    "a": -18,
}  # fmt: skip
_METRES_PER_MIL = 25.4e-6
#: Calls for one value. Fifty functions that each call the next twice would make 2⁵⁰.
_MAX_CALLS = 10_000
_DIGITS = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
# Letters after the suffix are a unit, and ignored. An x is mega to some simulators and nothing to others.
_NUMBER = re.compile(rf"([+-]?{_DIGITS})(?:[ed]([+-]?[0-9]{{1,4}}))?(?![xe])(meg|mil|[tgkmuµμnpfa])?[a-zω]*")
#: In a formula, ngspice takes mil for milli. And 2A is amperes to some simulators, and atto to others.
_DOUBTFUL_SUFFIX = re.compile(r"[-+.\d]+(?:[ed][-+]?\d+)?(?:(?P<mil>mil)|a(?![fh]))")
#: A number with more behind it, outside any brackets. ngspice reads the number alone.
_BARE_FORMULA = re.compile(rf"[+-]?{_DIGITS}(?:[ed][+-]?[0-9]+)?+\w*+[-+*/^{{']")
_HAS_NO_SUFFIX = re.compile(r"[-+.e0-9]*").fullmatch
_TOKEN = re.compile(rf"{_DIGITS}(?:[ed][+-]?[0-9]+)?\w*|\w+|\*\*|\S")
_BRACKETS = {"(": ")", "{": "}", "'": "'", '"': '"'}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "sqrt": math.sqrt, "exp": math.exp, "ln": math.log, "log": math.log, "log10": math.log10,
    "sin": math.sin, "cos": math.cos, "tan": math.tan, "atan": math.atan, "abs": abs,
    "pow": math.pow, "min": min, "max": max,
}  # fmt: skip


class BadValue(Exception):
    """A value cannot be worked out. The caller knows its line."""


def number(word: str) -> float | None:
    """Return the value of a word in lower case, such as 1.5e3 or 10pf, or None if it is no plain number."""
    if not (match := _NUMBER.fullmatch(word)):
        return None
    digits, exponent, suffix = match.groups()
    # The suffix joins the exponent, so that 0.1p is rounded once, as 0.1e-12 is.
    value = float(f"{digits}e{int(exponent or 0) + _EXPONENTS.get(suffix, 0)}")
    if not math.isfinite(value):
        return None
    return value * _METRES_PER_MIL if suffix == "mil" else value


def literal(word: str, is_gain: bool) -> float | str:
    """Return the value of an element, or the word itself if it must be worked out as a formula."""
    doubt = _DOUBTFUL_SUFFIX.match(word)
    value = None if is_gain and doubt and not doubt["mil"] else number(word)
    return word if value is None else value


def numbers(words: list[str]) -> Sequence[float | str]:
    """Return the value of each word, or the word itself if it is no plain number."""
    # Python is quickest, but would also read nan, inf, 1_0 and the digits of other scripts.
    if _HAS_NO_SUFFIX("".join(words)):
        with suppress(ValueError):
            if math.isfinite(sum(plain := list(map(float, words)))):
                return plain
    values = {word: word if (value := number(word)) is None else value for word in set(words)}
    return [values[word] for word in words]


class Function(NamedTuple):
    """A .func card."""

    arguments: tuple[str, ...]
    body: str

    @staticmethod
    def is_built_in(name: str) -> bool:
        return name in _FUNCTIONS


class Scope:
    """The parameters of one instance of a subcircuit, and behind them those of the circuit around it."""

    def __init__(
        self,
        formulas: Mapping[str, str],
        given: Mapping[str, float],
        outer: "Scope | None",
        functions: Mapping[str, Function | None],
    ) -> None:
        self._formulas, self._values, self._outer = formulas, dict(given), outer
        self._functions = functions
        self._pending: set[str] = set()
        self._calls = 0

    def inner(self, formulas: Mapping[str, str], given: Mapping[str, float]) -> "Scope":
        return Scope(formulas, given, self, self._functions)

    def value(self, formula: str) -> float:
        """Return the value of a formula, or raise `BadValue`."""
        self._calls = 0
        try:
            return _Formula(formula, self._parameter, self._function).value()
        except RecursionError:
            raise BadValue("its brackets, parameters or functions are nested too deeply") from None

    def element_value(self, word: str, is_gain: bool) -> float:
        """Do the same for the value of an element, which needs brackets if it starts with a number."""
        plain = literal(word, is_gain)
        if not isinstance(plain, str):
            return plain
        value = self.value(word)
        if _BARE_FORMULA.match(word):
            raise BadValue(f"{word[:40]} is its first number alone to ngspice. Put the formula in braces")
        return value

    def names_in(self, formula: str) -> set[str]:
        """Return the words of a formula and of the functions that it calls, but for their arguments."""
        names = set(_TOKEN.findall(formula))
        pending = list(names)
        for name in pending:
            if function := self._functions.get(name):
                new = set(_TOKEN.findall(function.body)) - set(function.arguments) - names
                names |= new
                pending += new
        return names

    def _function(self, name: str) -> Callable[..., float]:
        if name in self._functions:
            return partial(self._call, name)
        if name not in _FUNCTIONS:
            raise BadValue(f"{name[:40]}(…) is not one of the constant functions {', '.join(_FUNCTIONS)}")
        return _FUNCTIONS[name]

    def _call(self, name: str, *arguments: float) -> float:
        function = self._functions[name]
        if function is None:
            raise BadValue(f"the function {name} has more than one definition. Rename one")
        if len(arguments) != len(function.arguments):
            raise BadValue(f"{name}(…) takes {len(function.arguments)} arguments, not {len(arguments)}")
        self._calls += 1
        if self._calls > _MAX_CALLS:
            raise BadValue(f"its functions call each other more than {_MAX_CALLS:,} times")
        bound = dict(zip(function.arguments, arguments, strict=True))

        def parameter(word: str) -> float:
            return bound[word] if word in bound else self._parameter(word)

        def inner_function(inner: str) -> Callable[..., float]:
            # ngspice pastes one body into the other, where the outer arguments capture the inner parameters.
            if captured := self.names_in(inner) & bound.keys():
                raise BadValue(
                    f"{min(captured)} is an argument of {name} and a parameter in {inner}. Rename it"
                )
            return self._function(inner)

        return _Formula(function.body, parameter, inner_function).value()

    def knows(self, names: Sequence[str]) -> bool:
        """Tell whether any of `names` is a parameter here."""
        return any(map(self._defines, names)) or (self._outer is not None and self._outer.knows(names))

    def _defines(self, name: str) -> bool:
        return name in self._values or name in self._formulas

    def _parameter(self, name: str) -> float:
        scope: Scope | None = self
        is_circular = False
        # In a subcircuit, r={2*r} means the r outside.
        while scope is not None and (not scope._defines(name) or name in scope._pending):
            is_circular |= name in scope._pending
            scope = scope._outer
        if scope is None:
            if name == "pi" and not is_circular:
                return math.pi
            raise BadValue(
                f"the parameter {name} is defined by itself"
                if is_circular
                else f"{name[:40]} is neither a number nor set by .param. Models of devices are not read"
            )
        if name not in scope._values:
            scope._pending.add(name)
            scope._values[name] = _Formula(scope._formulas[name], scope._parameter, scope._function).value()
            scope._pending.remove(name)
        return scope._values[name]


class _Formula:
    """Recursive descent through sums, products, signs and powers."""

    def __init__(
        self, text: str, parameter: Callable[[str], float], function: Callable[[str], Callable[..., float]]
    ) -> None:
        self._shown = repr(text[:60])
        self._parameter = parameter
        self._function = function
        self._tokens = ["", *reversed(_TOKEN.findall(text))]

    def value(self) -> float:
        try:
            value = self._sum()
        except (ArithmeticError, ValueError, TypeError):
            value = math.nan
        else:
            self._expect("")
        if not math.isfinite(value):
            raise BadValue(f"{self._shown} has no finite real value")
        return value

    def _take(self, *tokens: str) -> str | None:
        return self._tokens.pop() if self._tokens[-1] in tokens else None

    def _expect(self, token: str) -> None:
        if self._take(token) is None:
            raise self._unexpected()

    def _unexpected(self) -> BadValue:
        found = f"at {self._tokens[-1][:20]!r}" if self._tokens[-1] else "at its end"
        return BadValue(f"{self._shown} cannot be read {found}")

    def _sum(self) -> float:
        # A sign at the start belongs to the whole first term, as in mathematics: −2² is −4.
        value = -self._product() if self._take("-") else self._product()
        while sign := self._take("+", "-"):
            value = _OPERATORS[sign](value, self._product())
        return value

    def _product(self) -> float:
        value = self._power()
        while sign := self._take("*", "/"):
            value = _OPERATORS[sign](value, self._power())
        return value

    def _signed(self, is_exponent: bool = False) -> float:
        sign = self._take("+", "-")
        if not sign:
            return self._atom()
        is_number = number(self._tokens[-1]) is not None
        value = self._signed(is_exponent)
        if sign == "-" and not is_number and not self._may_defer_sign(is_exponent):
            raise BadValue(
                f"{self._shown} has a sign after an operator, which ngspice moves to the next number. "
                "Use brackets"
            )
        return -value if sign == "-" else value

    def _may_defer_sign(self, is_exponent: bool) -> bool:
        """Tell whether no number follows, or one that is a factor of the same term."""
        following, number_after, beyond = [*self._tokens[:-4:-1], "", ""][:3]
        if following in ("", ",", *_BRACKETS.values()):
            return True
        is_factor = following in ("*", "/") and number(number_after) is not None and beyond not in ("^", "**")
        return is_factor and not is_exponent

    def _power(self) -> float:
        # a^b^c is left unread, since simulators group it differently.
        is_signed = self._tokens[-1] == "-"
        base = self._signed()
        if not self._take("^", "**"):
            return base
        exponent = self._signed(is_exponent=True)
        if is_signed:
            raise BadValue(
                f"{self._shown} has a sign before a power, which simulators read differently. Use brackets"
            )
        if base < 0 and exponent % 2:
            raise BadValue(
                f"{self._shown} has a power of a negative number, whose sign ngspice drops. Use pow"
            )
        return math.pow(base, exponent)

    def _atom(self) -> float:
        if bracket := self._take(*_BRACKETS):
            value = self._sum()
            self._expect(_BRACKETS[bracket])
            return value
        token = self._tokens[-1]
        if doubt := _DOUBTFUL_SUFFIX.match(token):
            readings = "25.4e-6 or milli" if doubt["mil"] else "atto or amperes"
            raise BadValue(f"the suffix of {token[:40]} is {readings} there, by simulator. Use an exponent")
        if (plain := number(token)) is not None:
            self._tokens.pop()
            return plain
        if not token.isidentifier():
            if token[:1].isdigit():
                raise BadValue(f"{token[:40]} is not a number that all simulators read alike, as 4.7k is")
            raise self._unexpected()
        self._tokens.pop()
        if not self._take("("):
            return self._parameter(token)
        function = self._function(token)
        arguments = [] if self._tokens[-1] == ")" else [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._expect(")")
        if function in (min, max) and len(arguments) > 2:
            raise BadValue(f"{token}(…) has more than two arguments, of which ngspice loses some. Nest it")
        return function(*arguments)
