"""Write E x' = A x + B u, y = C x + D u as a SPICE subcircuit. docs/circuits.md describes its form.

Each state is the voltage of a node, and its equation is Kirchhoff's current law there, with one controlled
source for each entry of a matrix. E is neither inverted nor decomposed, so it may be singular, and no
rank is ever decided.
"""

import json
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .atomic import atomic_path
from .equilibration import equilibrating_exponents, largest_exponents
from .errors import InputError
from .linalg import Matrix

SUBCIRCUIT_SUFFIXES = (".cir", ".sp", ".spice", ".subckt", ".sub", ".ckt")
#: Each sweep of the equilibration halves the exponents' imbalance, and a double's exponent has 11 bits.
_SWEEPS = 12
#: Characters kept of a name, and pins on a line. Some simulators cut off what is longer.
_NAME_LENGTH, _PINS_PER_LINE = 48, 4
#: Words that simulators take for something else where they expect the name of a subcircuit.
_RESERVED = ("gnd", "ground", "params", "param", "temper", "time", "hertz")
_VOLTAGE = re.compile(r"V\(([^(),]+)(?:,([^(),]+))?\)", re.IGNORECASE)


class Scaling(NamedTuple):
    """Exponents of two, so that scaling rounds nothing."""

    #: Node j holds 2^states[j] xⱼ, and the currents into it are 2^equations[j] times equation j.
    states: Matrix
    equations: Matrix
    #: The sum for output i is formed at 2^outputs[i] times its size.
    outputs: Matrix
    #: Derivatives are taken with a time constant of 2^time seconds.
    time: int


def checksum_key(manifest: dict[str, Any]) -> str:
    """Releases that know no F elements must not find a checksum, so that they read the cards as a netlist."""
    return "crc32" if "crc32" in manifest else "checksum"


def checksum(manifest: dict[str, Any], lines: Iterable[str]) -> int:
    """A checksum of the manifest and the lines below it, whatever their letter case."""
    total = zlib.crc32(json.dumps(manifest | {checksum_key(manifest): None}).encode())
    for line in lines:
        total = zlib.crc32(f"{line.lower()}\n".encode(), total)
    return total


def _levels(M: sp.coo_array) -> Matrix:
    return np.log2(abs(M.data))


def _scaling(A: sp.coo_array, B: sp.coo_array, C: sp.coo_array, D: sp.coo_array, E: sp.coo_array) -> Scaling:
    """Choose units in which conductances are near 1 S, and inputs of 1 V give states near 1 V.

    A simulator's tolerances and pivot thresholds are absolute, and made for such values. A balanced model
    with poles at 1e12 rad/s has conductances of 1e12, and states below the simulator's microvolt.
    """
    n = A.shape[0]
    rows, columns = equilibrating_exponents(n, A.row, A.col, _levels(A), _SWEEPS)
    time_constants = largest_exponents(E.row, _levels(E) + rows[E.row] + columns[E.col], n)[np.unique(E.row)]
    time = round(time_constants.mean()) if E.nnz else 0
    pencil = np.r_[A.row, E.row], np.r_[A.col, E.col], np.r_[_levels(A), _levels(E) - time]
    rows, columns = equilibrating_exponents(n, *pencil, _SWEEPS)
    # That leaves one factor free, by which all states grow if all equations do.
    drive = (_levels(B) + rows[B.row]).max() if B.nnz else 0
    equations, states = np.rint(rows - drive).astype(int), np.rint(-columns - drive).astype(int)
    terms = np.r_[C.row, D.row], np.r_[_levels(C) - states[C.col], _levels(D)]
    return Scaling(states, equations, -np.rint(largest_exponents(*terms, C.shape[0])).astype(int), time)


def _identifier(name: str) -> str:
    """Keep only letters, digits and underscores, so that a name cannot become anything else."""
    return re.sub(r"[^A-Za-z0-9_]+", "_", name).strip("_")[:_NAME_LENGTH]


def _pins(prefix: str, names: Sequence[str]) -> list[str]:
    """Name pins distinctly. The prefix parts them from the ground, the inner nodes and SPICE's keywords."""
    pins, taken = [], set()
    for number, name in enumerate(names, 1):
        if voltage := _VOLTAGE.fullmatch(name):
            name = "_".join(filter(None, voltage.groups()))
        pin = f"{prefix}_{_identifier(re.sub('^-', 'minus_', name)) or number}"
        while pin.lower() in taken:
            pin += f"_{number}"
        pins.append(pin)
        taken.add(pin.lower())
    return pins


def _continued(start: str, words: Sequence[str]) -> Iterator[str]:
    for first in range(0, max(len(words), 1), _PINS_PER_LINE):
        yield " ".join([start if first == 0 else "+", *words[first : first + _PINS_PER_LINE]])


def _entries(name: str, M: sp.coo_array, rows: Matrix, columns: Matrix) -> Iterator[tuple[int, int, float]]:
    """Yield the entries of a scaled matrix, counted from 1."""
    with np.errstate(over="ignore", under="ignore"):
        values = np.ldexp(M.data, rows[M.row] + columns[M.col])
    if not np.isfinite(values).all():
        raise InputError(f"The entries of {name} span too many decades for a subcircuit. Save to .npz.")
    return zip((M.row + 1).tolist(), (M.col + 1).tolist(), values.tolist(), strict=True)


def _state_space(matrices: dict[str, sp.coo_array], inputs: list[str], outputs: list[str]) -> Iterator[str]:
    A, B, C, D, E = (matrices[name] for name in "ABCDE")
    states, equations, sums, time = _scaling(A, B, C, D, E)
    if max(abs(np.r_[sums, time])) >= np.finfo(float).maxexp:
        raise InputError("The model's gain or time scale is too extreme for a subcircuit. Save to .npz.")
    unscaled = np.zeros(len(inputs), int)
    for j, (state, equation) in enumerate(zip(states, equations, strict=True), 1):
        yield f"* x{j}: state times 2^{state}, equation times 2^{equation}"

    # Where a resistor or a capacitor can stand for an entry it does, as simulators look for paths to ground.
    for i, j, value in _entries("A", A, equations, -states):
        is_resistor = i == j and value < -np.finfo(float).tiny
        yield f"RA{i}_{i} x{i} 0 {-1 / value!r}" if is_resistor else f"GA{i}_{j} 0 x{i} x{j} 0 {value!r}"
    differentiated = set()
    for i, j, value in _entries("E", E, equations - time, -states):
        if i == j and value > 0:
            yield f"CE{i}_{i} x{i} 0 {value * 2.0**time!r}"
        else:
            differentiated.add(j)
            yield f"FE{i}_{j} x{i} 0 VX{j} {value!r}"
    # A derivative is the current of a capacitor. An inductor's voltage would not do: LTspice adds 1 mΩ to it.
    for j in sorted(differentiated):
        yield f"EX{j} b{j} 0 x{j} 0 1"
        yield f"CX{j} b{j} d{j} {2.0**time!r}"
        yield f"VX{j} d{j} 0 0"
    for i, k, value in _entries("B", B, equations, unscaled):
        yield f"GB{i}_{k} 0 x{i} {inputs[k - 1]} 0 {value!r}"
    for i, j, value in _entries("C", C, sums, -states):
        yield f"GC{i}_{j} 0 y{i} x{j} 0 {value!r}"
    for i, k, value in _entries("D", D, sums, unscaled):
        yield f"GD{i}_{k} 0 y{i} {inputs[k - 1]} 0 {value!r}"
    for i, (pin, exponent) in enumerate(zip(outputs, sums.tolist(), strict=True), 1):
        yield f"RY{i} y{i} 0 1"
        yield f"EY{i} {pin} 0 y{i} 0 {2.0**-exponent!r}"


def _is_driven_by_current(source: str, signal: str) -> bool | None:
    """Tell by their names whether an input and an output are a port's current and voltage, or the reverse."""
    source, signal = source.lower(), signal.lower()
    # A source in a subcircuit has its path in front.
    kind = (
        source[0]
        if source[1:2] == "("
        else source.rpartition(".")[2][:1]
        if source[:1] == "x"
        else source[:1]
    )
    if kind == "i" and _VOLTAGE.fullmatch(signal) and (source[1:2] != "(" or source[1:] == signal[1:]):
        return True
    return False if kind == "v" and signal in (f"-i({source})", f"i{source[1:]}") else None


def _multiport(name: str, input_names: Sequence[str], output_names: Sequence[str]) -> Iterator[str]:
    """Wrap the state-space form so that it draws current and can be loaded, if its ports allow that."""
    by_current = list(map(_is_driven_by_current, input_names, output_names))
    if len(input_names) != len(output_names) or not by_current or None in by_current:
        return
    labels = [
        y if is_current else u for u, y, is_current in zip(input_names, output_names, by_current, strict=True)
    ]
    pairs = list(zip(_pins("p", labels), _pins("n", labels), strict=True))
    numbers = range(1, len(pairs) + 1)
    yield "* The same model as an electrical multiport, if output k was measured at the terminals of input k."
    yield "* Each port has two pins. Its current enters at p and leaves at n, and its voltage is V(p,n)."
    yield from _continued(f".subckt {name}_ports", [pin for pair in pairs for pin in pair])
    yield from _continued("X1", [*(f"u{k}" for k in numbers), *(f"y{k}" for k in numbers), name])
    for k, (plus, minus), is_current in zip(numbers, pairs, by_current, strict=True):
        if is_current:
            yield from (f"VS{k} {plus} s{k} 0", f"EY{k} s{k} {minus} y{k} 0 1", f"HU{k} u{k} 0 VS{k} 1")
        else:
            yield from (f"EU{k} u{k} 0 {plus} {minus} 1", f"GY{k} {plus} {minus} y{k} 0 1")
    yield f".ends {name}_ports"


def write_subcircuit(path: Path, arrays: dict[str, Any], manifest: dict[str, Any], mark: str) -> None:
    """Write the system in `arrays`, with its manifest in a comment that starts with `mark`."""
    if "dt" in arrays:
        raise InputError(
            f"Cannot write {path}: a subcircuit cannot hold a discrete-time model. Save to .npz."
        )
    matrices = {}
    for key in "ABCDE":
        M = sp.coo_array(arrays[key])
        if M.data.imag.any():
            raise InputError(f"Cannot write {path}: {key} is complex, and a circuit is real. Save to .npz.")
        kept = M.data != 0
        matrices[key] = sp.coo_array((M.data.real[kept], (M.row[kept], M.col[kept])), shape=M.shape)
    p, m = arrays["D"].shape
    input_names, output_names = manifest.get("input_names", [""] * m), manifest.get("output_names", [""] * p)
    inputs, outputs = _pins("in", input_names), _pins("out", output_names)
    name = _identifier(path.stem)
    if not name[:1].isalpha() or name.lower() in _RESERVED:
        name = f"rom_{name}"

    body = [
        *_continued(f".subckt {name}", inputs + outputs),
        *_state_space(matrices, inputs, outputs),
        f".ends {name}",
        *_multiport(name, input_names, output_names),
    ]
    facts = manifest | {"shape": [len(arrays["B"]), m, p], "sparse": sp.issparse(arrays["A"])}
    key = "crc32" if any(line.startswith("FE") for line in body) else "checksum"
    facts[key] = checksum(facts | {key: None}, body)
    head = [
        f"* {name}: E x' = A x + B u, y = C x + D u. Pins: the inputs ({m}), then the outputs ({p}).",
        "* All are voltages against node 0, at 1 V for one unit. Inputs draw no current; outputs are ideal.",
        # JSON escapes all that is not printable ASCII, so the names cannot leave their comment.
        f"* {mark} {json.dumps(facts)}",
    ]
    with atomic_path(path) as scratch, scratch.open("w", encoding="ascii", newline="\n") as stream:
        stream.writelines(f"{line}\n" for line in head + body)
