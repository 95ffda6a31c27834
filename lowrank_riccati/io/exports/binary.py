"""Exports that are one file: Ansys's .full, and Nastran's OP4 and punch files."""

import re

import numpy as np
import scipy.sparse as sp

from ...core import checks
from ...core.errors import InputError, warn
from ..formats import converted, punch
from ..source import Source, Variable
from ..unknowns import Unknowns
from .matrices import Matrices, by_name

#: Ansys's numbers for the directions.
_DIRECTIONS = {
    1: "UX", 2: "UY", 3: "UZ", 4: "ROTX", 5: "ROTY", 6: "ROTZ", 7: "AX", 8: "AY", 9: "AZ", 10: "VX", 11: "VY",
    12: "VZ", 16: "WARP", 17: "CONC", 18: "HDSP", 19: "PRES", 20: "TEMP", 21: "VOLT", 22: "MAG", 25: "EMF",
    26: "CURR",
}  # fmt: skip
#: Nastran names a matrix by a letter and its set of unknowns, twice: KAA, MGG, BXX.
_NASTRAN_STIFFNESS = re.compile(r"K(([A-Z])\2X?)?")


def read_full(source: Source) -> Matrices:
    """Read an Ansys .full file."""
    found = converted.arrays(source, "ansys")
    held = {variable.name: variable.matrix() for variable in converted.matrices(source, "ansys", found)}
    if "K" not in held:
        raise InputError(f"{source.label} holds no stiffness matrix. Write it with WRFULL.")
    n = held["K"].shape[0]
    nodes, places, table = (found[key] for key in ("nodes", "places", "table"))
    is_integer = places.dtype.kind == table.dtype.kind == "i"
    if not (is_integer and nodes.shape == places.shape == (n,) and places.all()):
        raise source.damaged(f"its list of unknowns does not fit its {n} equations")
    if abs(places).max() > len(table):
        raise source.damaged("an unknown has a direction that its table lacks")
    directions = np.array([_DIRECTIONS.get(code, f"DOF{code}") for code in table.tolist()])[abs(places) - 1]
    load = checks.dense_matrix(f"{source.label}: the load", found.get("load", np.zeros(n)), rows=n)
    loads, unknowns = by_name("load", load), Unknowns(nodes, directions)
    return Matrices(held["K"], held.get("M"), held.get("C"), loads, unknowns, fixed=places < 0)


def nastran_variables(source: Source) -> list[Variable]:
    """List the matrices of an OP4 file."""
    return converted.matrices(source, "nastran", converted.arrays(source, "nastran"))


def of_nastran(source: Source, variables: list[Variable], name: str | None) -> Matrices | None:
    """Return K, M, the damping B and the loads P of one set of unknowns, or None if there is no such set."""
    held = {variable.name: variable for variable in variables}
    sets = [match[1] or "" for key in held if (match := _NASTRAN_STIFFNESS.fullmatch(key))]
    # Bare letters mean what they mean in any other file, where B is the input.
    sets = [each for each in sets if each and f"M{each}" in held]
    sets = [each for each in sets if name and name.upper() in (each, f"K{each}")] or sets
    if len(sets) > 1:
        raise InputError(f"{source.label} holds several models: {', '.join(sets)}. Choose one with name=.")
    if not sets:
        return None
    K, M = (held.pop(letter + sets[0]).matrix() for letter in "KM")
    # Nastran writes a matrix that it does not have as a 1 × 1 zero.
    damping = next(
        (key for key in held if re.fullmatch(f"B{sets[0]}1?", key) and held[key].shape == K.shape), None
    )
    found = Matrices(K, M, held.pop(damping).matrix() if damping else None)
    if (load := held.get(f"P{sets[0][0]}")) and load.shape and load.shape[0] == K.shape[0]:
        source.claim(f"the loads {load.name}", 8 * load.shape[0] * load.shape[1])
        found.loads = by_name(load.name, sp.csr_array(held.pop(load.name).matrix()).toarray())
    found.spare, found.why_no_nodes = list(held.values()), "an OP4 file names no nodes"
    return found


def _punched_set(label: str, names: list[str], name: str | None) -> tuple[str, str, str, str]:
    """Return the names of the stiffness, the mass, the damping and the loads of one model."""
    sets = [(f"K{key[1:]}", key, f"B{key[1:]}", f"P{key[2:]}") for key in names if key.startswith("M")]
    sets.append(("STIF", "MASS", "DAMP", "LOAD"))
    sets = [each for each in sets if each[0] in names and each[1] in names]
    if name is not None and len(sets) > 1:
        sets = [each for each in sets if name.upper() in (each[0], each[0][1:])] or sets
    if len(sets) > 1:
        choices = ", ".join(each[0] for each in sets)
        raise InputError(f"{label} holds several models: {choices}. Choose one with name=.")
    if not sets:
        raise InputError(
            f"{label} has no stiffness and mass that are named alike, as KAAX and MAAX are. It holds "
            f"{', '.join(names) or 'no matrix'}. If they are in two files, join those."
        )
    return sets[0]


def read_punch(source: Source, name: str | None) -> Matrices:
    """Read the DMIG cards of a punch file."""
    found = converted.arrays(source, "punch")
    held = {variable.name: variable for variable in punch.matrices(source, found)}
    stiffness, mass, damping, load = _punched_set(source.label, list(held), name)
    square = [key for key in (stiffness, mass, damping) if key in held]
    order = punch.labels(found, *square)
    matrices = {}
    for key in square:
        matrices[key] = held.pop(key).as_matrix(punch.matrix(source, found, key, order))
        if not len(order) or matrices[key].shape[1] != len(order):
            raise InputError(f"{source.label}: {key} is empty or not square. Give it the form 1 or 6.")
    # Nastran punches column by column, so a file that has lost its end has no mass at its last points.
    if not np.isin(punch.labels(found, mass) // 10, order[-1] // 10).any():
        warn(f"{source.label}: {mass} has no entry at the last point. Check that it is whole.", UserWarning)

    model = Matrices(matrices[stiffness], matrices[mass], matrices.get(damping), {}, punch.unknowns(order))
    if load in held:
        vectors = held.pop(load).as_matrix(punch.matrix(source, found, load, order))
        source.claim(f"the loads {load}", 8 * vectors.shape[0] * vectors.shape[1])
        model.loads = by_name(load, vectors.toarray())
    model.spare = list(held.values())
    return model
