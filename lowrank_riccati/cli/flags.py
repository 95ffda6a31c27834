"""The flags that several commands share."""

import math
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import click

from ..backends.selection import BACKENDS
from ..io.request import Request

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

#: The keywords of `load_system`, and those of the solvers, that have a flag of the same name.
MODEL_KEYWORDS = tuple(field.name for field in fields(Request))
SOLVER_KEYWORDS = ("method", "backend", "memory", "workers", "maxiter")
PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "g": 1e9, "T": 1e12}

MODEL_HELP = (
    "MODEL is a MAT, Matrix Market, Harwell-Boeing or NumPy file, an archive or a folder of such files, "
    "or the stem of a set: rail for rail.A, rail.B, rail.C and rail.E. It may also be the folder of an "
    "export from Abaqus, Ansys, CalculiX, COMSOL or Nastran, or a SPICE netlist."
)


def size(text: str) -> int:
    """Read a number of bytes: 1e9, 500MB or 2GiB. A bare 2G is 2GiB."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)(e\+?\d\d?)? *(?:([kmgt])(ib|b)?|b)?", text.strip().lower())
    if not match:
        raise ValueError(f"{text!r} is no size. Write it like 2GiB, 500MB or 1e9.")
    digits, exponent, prefix, unit = match.groups("")
    return round(float(digits + exponent) * (1000 if unit == "b" else 1024) ** " kmgt".index(prefix or " "))


def positive(text: str) -> float:
    """Read a finite number above zero."""
    if not 0 < (value := float(text)) < math.inf:
        raise ValueError(f"{text} is not a positive number.")
    return value


def frequency(text: str) -> float:
    """Read an angular frequency: 300 or 300rad/s, or 2π times 50Hz, 5kHz or 1.2GHz."""
    match = re.fullmatch(r"(?s)(.*?) *(?:([mkKMGgT]?)([Hh][Zz]|rad/s))?", text.strip())
    assert match is not None
    number, prefix, unit = match.groups("")
    if prefix + unit == "mhz":
        raise ValueError(f"{text} may be mHz or MHz. Write the one that you mean.")
    try:
        return float(number) * PREFIXES[prefix] * (math.tau if unit.lower() == "hz" else 1)
    except ValueError:
        raise ValueError(f"{text!r} is no frequency. Write it like 300, in rad/s, or like 5kHz.") from None


def _together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def _flag(name: str, metavar: str, explanation: str, kind: Any = str, **settings: Any) -> Decorator:
    # Naming the parameter keeps the capital letter of a matrix.
    keyword = name.removeprefix("--").replace("-", "_")
    return click.option(name, keyword, metavar=metavar, help=explanation, type=kind, **settings)


model = _together(
    click.argument("model"),
    click.option(
        "--input",
        "inputs",
        multiple=True,
        metavar="PORT",
        help="An input, one for each use of the flag: NODE:DIRECTION like 2035:UZ, row:12, the name of a "
        "load, or a source of a netlist. Many at once: a range like 2035..2040:UZ, a pattern like 'Iload*', "
        "or @FILE for the names in a file.",
    ),
    click.option(
        "--output",
        "outputs",
        multiple=True,
        metavar="PORT",
        help="An output, named like an input, or in a netlist like V(out). "
        "Given the name of a file, it means -o.",
    ),
    _flag("--rayleigh", "ALPHA BETA", "Add the damping ALPHA M + BETA K.", float, nargs=2),
    _flag(
        "--damping-ratio",
        "RATIO W1 W2",
        "Add Rayleigh damping with this ratio, like 0.01, at two frequencies: in rad/s, or with a unit like "
        "5kHz.",
        (float, frequency, frequency),
    ),
    _flag("--B", "FILE", "Read the input matrix from this file."),
    _flag("--C", "FILE", "Read the output matrix from this file."),
    _flag("--E", "FILE", "Read the mass matrix from this file; beside M and K, the damping."),
    _flag("--dt", "STEP", "Time is discrete with this step, or for 0 continuous.", float),
    _flag("--random-inputs", "M", "Take M standard normal columns for B.", click.IntRange(1)),
    _flag("--seed", "N", "The seed of --random-inputs.", click.IntRange(0), default=0),
    click.option("--negate", is_flag=True, help="Use -A, as a positive definite stiffness matrix needs."),
    _flag("--name", "NAME", "The struct, set or job to read, if MODEL holds several."),
    _flag("--decimal", "MARK", "The decimal mark of text files: . or ,", click.Choice(".,")),
    _flag("--max-bytes", "SIZE", "Refuse a file that claims a larger matrix.  [default: 4GiB]", size),
)

resources = _together(
    _flag("--memory", "SIZE", "Memory for kept factorizations, like 2GiB or 500MB.", size),
    _flag("--workers", "N", "The number of threads.", click.IntRange(1)),
)


def solver(
    methods: Sequence[str],
    tolerance: str = "--tol",
    meaning: str = "The relative residual to reach.  [default: 1e-10]",
) -> Decorator:
    """The flags of a solve by one of `methods`."""
    return _together(
        _flag(tolerance, "T", meaning, positive),
        _flag("--method", "NAME", f"One of {', '.join(methods)}.", click.Choice(methods), default="auto"),
        _flag("--backend", "NAME", f"One of {', '.join(BACKENDS)}.", click.Choice(BACKENDS), default="auto"),
        _flag("--maxiter", "N", "The most steps to take for one equation.", click.IntRange(1)),
        resources,
    )


def output(contents: str, suffixes: Sequence[str], *long_names: str) -> Decorator:
    """The flag -o. Beside the flags of a model, --output is theirs, and `Files` hands a file name on."""
    explanation = f"Write {contents} ({', '.join(suffixes)})."
    return click.option("-o", *long_names, "output", metavar="FILE", help=explanation)


def plot(contents: str) -> Decorator:
    """The flag --plot."""
    return _flag("--plot", "FILE", f"Draw {contents} (.png, .pdf, .svg).")


resume = _flag("--resume", "FILE", "Go on from a saved solution, partial or of a looser tolerance.")


def solver_keywords(flags: dict[str, Any], **more: Any) -> dict[str, Any]:
    """The options for a solver. Progress is for a terminal, and would litter a log."""
    return {name: flags[name] for name in SOLVER_KEYWORDS} | {"progress": sys.stderr.isatty()} | more
