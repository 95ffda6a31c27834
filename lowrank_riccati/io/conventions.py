"""Models whose matrices have other names than the letters of the equations."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..core.errors import InputError, warn
from ..core.linalg import Matrix, Operator
from . import morwiki, names
from .source import Deferred, Need, Variable

Roles = dict[str, Variable]


def _exactly(arrays: Sequence[Variable], *spellings: str) -> Variable | None:
    """A small ma or mc is more likely a mass than a matrix of COMSOL's."""
    return next((each for each in arrays if each.path and each.path[-1] in spellings), None)


def is_model(arrays: Sequence[Variable]) -> bool:
    """Tell whether `arrays` follow one of the conventions."""
    return bool(_exactly(arrays, "MA")) or _is_rail(arrays) or _is_nodal(arrays)


def _is_rail(arrays: Sequence[Variable]) -> bool:
    return all(_exactly(arrays, name) for name in ("M", "S", "M_GAMMA"))


def _is_nodal(arrays: Sequence[Variable]) -> bool:
    matrices = [each for each in arrays if not each.is_text]
    has_rival = any(names.ends_with(each.path, letter) for each in matrices for letter in "AEK")
    return not has_rival and all(_exactly(arrays, name) for name in "GC")


def _nodal(label: str, arrays: Sequence[Variable], parts: Roles) -> tuple[Roles, list[Variable]]:
    """C x' = −G x + B u, y = Lᵀ x, as the tools for interconnects and the heat of chips write it."""
    G, C, L = parts["G"], parts["C"], _exactly(arrays, "L")

    def conductance(need: Need) -> Operator:
        return -G.matrix(need)

    def capacitance(need: Need) -> Operator:
        matrix = C.matrix(need)
        # Without an L, a C of one row is as likely the output.
        is_diagonal = L is not None and min(matrix.shape) == 1
        matrix = sp.diags_array(sp.coo_array(matrix).toarray().ravel()).tocsr() if is_diagonal else matrix
        if matrix.shape != (need.rows, need.rows):
            raise InputError(
                f"{label} holds G and C, but C is {matrix.shape[0]} × {matrix.shape[1]}, so it is not the "
                f"capacitance of {need.rows} nodes. Name the matrices as in E x' = A x + B u, y = C x."
            )
        return matrix

    def outputs(need: Need) -> Operator:
        assert L is not None
        return L.matrix(Need(rows=need.columns)).T

    parts = {role: part for role, part in parts.items() if role not in ("G", "C")}
    parts |= {"A": _derived("A", G, conductance), "E": _derived("E", C, capacitance)}
    if L is not None:
        parts["C"] = _derived("C", L, outputs)
    equations = "C x' = −G x + B u" + (", y = Lᵀ x" if L else "")
    warn(f"{label}: it has G and C but no A, so it is read as {equations}.", UserWarning)
    return parts, [G, C, *filter(None, [L])]


@dataclass(frozen=True)
class _Derived(Deferred):
    make: Callable[[Need], Operator]

    def matrix(self, need: Need) -> Operator:
        return self.make(need)


def _derived(role: str, origin: Variable, make: Callable[[Need], Operator]) -> Variable:
    return Variable((role,), origin.file, partial(_Derived, make))


def _comsol(label: str, arrays: Sequence[Variable], parts: Roles) -> tuple[Roles, list[Variable]]:
    """Mc x' = MA x + MB u. COMSOL's A and B are those of the same system solved for x', and dense."""
    A, B, E = _exactly(arrays, "MA"), _exactly(arrays, "MB"), _exactly(arrays, "Mc", "MC") or parts.get("M")
    assert A is not None
    if "A" in parts and (E is None or B is None):
        # E must not be taken from the one form, and A from the other.
        return {role: part for role, part in parts.items() if role != "M"}, []
    if E is None:
        raise InputError(f"{label} holds COMSOL's MA but not its mass matrix Mc. Export that too.")
    kept = {role: part for role, part in parts.items() if role not in ("A", "B", "M")}
    return kept | {"A": A, "E": E} | ({} if B is None else {"B": B}), []


def _negated_sum(label: str, terms: Sequence[Variable]) -> Operator:
    first, second = (term.matrix() for term in terms)
    if first.shape != second.shape:
        raise InputError(f"{label}: S has the shape {first.shape}, but M_GAMMA {second.shape}.")
    return -(first + second)


def _rail_outputs(n: int) -> Matrix:
    C = np.zeros((len(morwiki.RAIL_OUTPUTS), n))
    for row, weights in zip(C, morwiki.RAIL_OUTPUTS, strict=True):
        row[np.array(list(weights)) - 1] = list(weights.values())
    return C


def _rail(label: str, arrays: Sequence[Variable], parts: Roles) -> tuple[Roles, list[Variable]]:
    """The steel profile as FEniCS assembles it: M x' = −(S + M_GAMMA) x + B u."""
    terms = [each for each in arrays if each.path[-1:] in (("S",), ("M_GAMMA",))][:2]
    mass = parts["M"]
    parts = {role: part for role, part in parts.items() if role not in ("M", "S")}
    parts |= {"A": Variable(("A",), terms[0].file, partial(_negated_sum, label, terms)), "E": mass}
    assumption = "it is read as M x' = −(S + M_GAMMA) x + B u"
    stem = re.fullmatch(r"ODE_(\d+)", "".join(mass.path[-2:-1]))
    if "C" not in parts and stem and f"fenicsRail_n{stem[1]}m7q6" in morwiki.MODELS:
        parts["C"] = Variable(("C",), label, partial(_rail_outputs, int(stem[1])))
        assumption += ", with the six temperature differences of the steel profile benchmark as outputs"
    warn(f"{label}: {assumption}.", UserWarning)
    return parts, terms


def translated(label: str, arrays: Sequence[Variable], parts: Roles) -> tuple[Roles, list[Variable]]:
    """Return `parts` by the letters of the equations, and the variables that went into them."""
    if _exactly(arrays, "MA"):
        return _comsol(label, arrays, parts)
    if _is_nodal(arrays):
        return _nodal(label, arrays, parts)
    if "A" not in parts and _is_rail(arrays) and names.find(arrays, "M"):
        return _rail(label, arrays, parts)
    return parts, []
