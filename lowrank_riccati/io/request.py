"""What a caller of `load_system` asks for, checked before any file is opened."""

import math
import numbers
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any

import numpy as np

from ..core import checks
from ..core.errors import InputError
from . import patterns


def _port_names(keyword: str, value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = (value,) if isinstance(value, str) or not np.iterable(value) else tuple(value)
    names = tuple(f"@{name}" if isinstance(name, PathLike) else name for name in names)
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(
            f'{keyword} must be names, like ["2035:UZ", "row:12"] or for a netlist ["V(out)"], not {value!r}.'
        )
    return tuple(each for name in names for each in patterns.listed(name.strip()))


def _numbers(keyword: str, value: Any, meaning: str, count: int) -> tuple[float, ...]:
    given = tuple(value) if np.iterable(value) else ()
    is_real = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in given)
    if len(given) != count or not is_real or not all(0 <= x < math.inf for x in given):
        raise InputError(
            f"{keyword} must be {meaning}, {count} numbers that are not negative, not {value!r}."
        )
    return tuple(map(float, given))


def _rayleigh(value: Any) -> tuple[float, float]:
    """Return α and β for which the ratio α / 2ω + β ω / 2 of a mode is ζ at two frequencies."""
    ratio, low, high = _numbers("damping_ratio", value, "(ζ, ω₁, ω₂)", 3)
    if not low + high:
        raise InputError("damping_ratio needs an angular frequency above zero.")
    if ratio >= 1:
        raise InputError(
            f"damping_ratio is a fraction of critical damping: for {ratio:g}%, give {ratio / 100:g}."
        )
    return 2 * ratio * low * high / (low + high), 2 * ratio / (low + high)


@dataclass
class Request:
    """The keywords of `load_system`. A damping ratio is turned into `rayleigh`."""

    B: Any = None
    C: Any = None
    E: Any = None
    inputs: Any = None
    outputs: Any = None
    rayleigh: Any = None
    damping_ratio: Any = None
    dt: float | None = None
    random_inputs: int | None = None
    seed: int = 0
    negate: bool = False
    name: str | None = None
    decimal: str | None = None
    max_bytes: int | None = None

    def __post_init__(self) -> None:
        if self.name is not None and not isinstance(self.name, str):
            raise InputError(f"name must be a string, not {self.name!r}.")
        if self.random_inputs is not None:
            self.random_inputs = checks.whole_number("random_inputs", self.random_inputs)
            self.seed = checks.whole_number("seed", self.seed, least=0)
        for rivals in (("B", "random_inputs", "inputs"), ("C", "outputs"), ("rayleigh", "damping_ratio")):
            if len(given := [keyword for keyword in rivals if getattr(self, keyword) is not None]) > 1:
                raise InputError(f"Give either {spelled(given[0])} or {spelled(given[1])}, not both.")
        self.inputs, self.outputs = _port_names("inputs", self.inputs), _port_names("outputs", self.outputs)
        if self.rayleigh is not None:
            self.rayleigh = _numbers("rayleigh", self.rayleigh, "(α, β)", 2)
        if self.damping_ratio is not None:
            self.rayleigh = _rayleigh(self.damping_ratio)

    def given(self) -> list[str]:
        """Name the keywords that differ from their defaults."""
        values = {field.name: (getattr(self, field.name), field.default) for field in fields(self)}
        return [
            name for name, (value, usual) in values.items() if (value is not None if usual is None else value)
        ]

    @property
    def damping_keyword(self) -> str:
        return spelled("rayleigh" if self.damping_ratio is None else "damping_ratio")


def spelled(keyword: str) -> str:
    """Return a keyword with its flag, as messages give them: "inputs= (--input)"."""
    flag = keyword.removesuffix("s") if keyword in ("inputs", "outputs") else keyword.replace("_", "-")
    return f"{keyword}= (--{flag})"
