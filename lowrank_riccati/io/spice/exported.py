"""Read back what `core.subcircuit` wrote: the model itself, without the nodes that a simulator needs."""

import json
import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core.errors import InputError, warn
from ...core.storage import MANIFEST, check_version
from ...core.subcircuit import checksum, checksum_key
from ...systems.system import System
from .. import patterns
from ..source import blaming, check_claim, damaged

#: Characters within which the manifest starts, below two lines of comment.
_HEAD = 2**12
# Only comments may stand above it. A netlist into which the file was pasted is another circuit.
_MANIFEST = re.compile(rf"(?:[^\S\n]*(?:\*.*)?\n)*?[^\S\n]*\*[ \t]*{MANIFEST}\s+(?=\{{)")
_SCALES = re.compile(r"(?m)^\* x\d+: state times 2\^(-?\d+), equation times 2\^(-?\d+)")
_ENTRY = re.compile(r"(?m)^([rcgf])([abcde])(\d+)_(\d+) .* (\S+)$")
#: Derivatives are formed by capacitors, or in older files by inductors.
_TIME = re.compile(r"(?m)^[cl]x\d+ .* (\S+)$")
_GAIN = re.compile(r"(?m)^ey\d+ .* (\S+)$")
_HEADER = re.compile(r"(?i)\A\.subckt.*(?:\n\+.*)*")


def read_manifest(label: str, contents: str) -> tuple[dict[str, Any], str] | None:
    """Return the manifest and the text below it, if this library wrote the file."""
    if not (start := _MANIFEST.match(contents, 0, _HEAD)):
        return None
    line, _, body = contents[start.end() :].partition("\n")
    with blaming(label):
        manifest = json.loads(line.strip())
        check_version(label, manifest)
    shape = manifest.get("shape")
    if not (isinstance(shape, list) and len(shape) == 3 and all(type(k) is int and k >= 0 for k in shape)):
        raise damaged(label, "its manifest does not say what it holds")
    # Editors and transfers change the spacing, which changes nothing.
    return manifest, "\n".join(" ".join(words) for line in body.split("\n") if (words := line.split()))


def is_as_written(label: str, manifest: dict[str, Any], body: str) -> bool:
    """Tell whether the cards are those that were saved, and announce it if not."""
    if checksum(manifest, body.split("\n")) == manifest.get(checksum_key(manifest)):
        return True
    warn(f"{label} has changed since it was saved, so it is read as any other netlist is.", UserWarning)
    return False


def saved_system(label: str, manifest: dict[str, Any], body: str, limit: int) -> System:
    """Undo the scaling, and return the system that was saved."""
    n, m, p = manifest["shape"]
    is_sparse = bool(manifest.get("sparse"))
    check_claim(label, "its matrices", 8 * ((n + p) * (n + m) - (n * n if is_sparse else -n * n)), limit)
    body = body.lower().partition("\n.ends")[0]
    with blaming(label), np.errstate(all="ignore"):
        states, equations = np.array(_SCALES.findall(body), int).reshape(n, 2).T
        sums = -np.rint(np.log2(np.array(_GAIN.findall(body), float).reshape(p))).astype(int)
        time = float(found[1]) if (found := _TIME.search(body)) else 1.0
        entries: dict[str, list[tuple[int, int, float]]] = {name: [] for name in "abcde"}
        for card in _ENTRY.finditer(body):
            kind, name, i, j, word = card.groups()
            unit = time if kind + name in ("fe", "ge") else 1
            value = -1 / float(word) if kind == "r" else float(word) * unit
            entries[name].append((int(i) - 1, int(j) - 1, value))

        def matrix(name: str, rows: Any, columns: Any) -> sp.coo_array:
            i, j, values = np.array(entries[name]).reshape(-1, 3).T
            i, j = i.astype(int), j.astype(int)
            return sp.coo_array(
                (np.ldexp(values, columns[j] - rows[i]), (i, j)), shape=(len(rows), len(columns))
            )

        A, E = (matrix(name, equations, states) for name in "ae")
        B, C, D = (
            matrix("b", equations, np.zeros(m, int)),
            matrix("c", sums, states),
            matrix("d", sums, np.zeros(m, int)),
        )
        if not is_sparse:
            A, E = A.toarray(), E.toarray()
        names = {key: manifest.get(key) for key in ("input_names", "output_names")}
        return System(A, B, C, D, None if manifest.get("identity_E") else E, **names)


def select(
    label: str, system: System, body: str, inputs: list[str] | None, outputs: list[str] | None
) -> System:
    """Keep the ports that are named, by their saved names or by their pins."""
    with blaming(label):
        pins = [word for word in _HEADER.findall(body)[0].split()[2:] if word != "+"]
    if len(pins) != system.m + system.p:
        raise damaged(label, "its pins are not its inputs and outputs")

    def choose(what: str, wanted: list[str] | None, saved: Any, own_pins: list[str]) -> tuple[list[int], Any]:
        known = {name.lower(): k for names in (own_pins, saved or ()) for k, name in enumerate(names)}
        wanted = wanted and patterns.expanded(wanted, saved or own_pins)
        for name in wanted or ():
            if name.lower() not in known:
                raise InputError(
                    f"{label} has no {what} {name}. It has {', '.join((saved or own_pins)[:10])}."
                )
        chosen = [known[name.lower()] for name in wanted] if wanted else list(range(len(own_pins)))
        return chosen, saved and [saved[k] for k in chosen]

    u, input_names = choose("input", inputs, system.input_names, pins[: system.m])
    y, output_names = choose("output", outputs, system.output_names, pins[system.m :])
    B, C, D = system.B[:, u], system.C[y], system.D[y][:, u]
    return System(system.A, B, C, D, system.E, input_names=input_names, output_names=output_names)
