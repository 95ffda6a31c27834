"""Find the variables of one model among all that a file holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..core.errors import InputError, warn
from ..core.linalg import Operator, Vector
from ..core.storage import SYSTEM, SYSTEM_ARRAYS
from . import conventions, names, saved
from .source import Variable, blaming
from .unknowns import Unknowns

_ROLES = ("A", "B", "C", "D", "E", "M", "K", "G", "J", "Cp", "Cv", "dt", "Ts")
#: SuiteSparse calls the primary matrix of each problem A, and says in a note which matrix it is.
_PRIMARY_NOTE = re.compile(r"Primary matrix[^.]{0,80}?Oberwolfach ([A-Z]) matrix")


@dataclass(frozen=True)
class StoredModel:
    """The variables that make up a system, still unread, by the letters of the equations."""

    label: str
    parts: dict[str, Variable]
    #: Empty, unless this library saved the model.
    manifest: dict[str, Any]
    #: The other arrays that lie beside it, and belong to no other model.
    spare: list[Variable] = field(default_factory=list)
    #: These four are what a finite-element export adds. See `exports.matrices`.
    unknowns: Unknowns | None = None
    loads: dict[str, Vector] = field(default_factory=dict)
    fixed: Vector | None = None
    why_no_nodes: str = "its files name no nodes"


def held(role: str, label: str, matrix: Operator) -> Variable:
    """Return a matrix that is already read as a part of a model."""
    return Variable((role,), label, lambda: matrix, matrix.shape)


def _scope(variable: Variable) -> tuple[str, ...]:
    """The struct or set that a variable belongs to. SuiteSparse puts all but A one level down, in aux."""
    scope = variable.path[:-1]
    return scope[:-1] if scope[-1:] == ("aux",) else scope


def _has(variables: Sequence[Variable], role: str) -> bool:
    return any(names.ends_with(variable.path, role) and not variable.is_text for variable in variables)


def _is_model(variables: Sequence[Variable]) -> bool:
    return (
        _has(variables, "A")
        or (_has(variables, "M") and _has(variables, "K"))
        or conventions.is_model(variables)
    )


def _is_lone(variables: Sequence[Variable]) -> bool:
    return sum(not each.is_text for each in variables) == 1


def _scopes(variables: Sequence[Variable]) -> dict[tuple[str, ...], list[Variable]]:
    scopes: dict[tuple[str, ...], list[Variable]] = {}
    for variable in variables:
        scopes.setdefault(_scope(variable), []).append(variable)
    return scopes


def whole_models(variables: Sequence[Variable]) -> list[list[Variable]]:
    """Return the variables of each model that is more than one matrix."""
    return [each for each in _scopes(variables).values() if _is_model(each) and not _is_lone(each)]


def _one_model(label: str, variables: Sequence[Variable], name: str | None) -> list[Variable]:
    scopes = _scopes(variables)
    models = [scope for scope, inside in scopes.items() if _is_model(inside)]
    if name is not None:
        models = [scope for scope in models if names.ends_with(scope, name)]
        if not models:
            raise InputError(f"{label} holds no model called {name!r}. It holds {names.listing(variables)}.")
    lone = {scope for scope in models if _is_lone(scopes[scope])}

    def is_accessory(scope: tuple[str, ...], other: tuple[str, ...]) -> bool:
        """A struct inside a model, a lone file beside a set, or NAME_xy.mtx beside NAME.mtx is no rival."""
        is_inside = len(scope) > len(other) and scope[: len(other)] == other
        is_lone_file = scope in lone and all(each.member for each in scopes[scope])
        is_beside_set = is_lone_file and other not in lone and all(each.member for each in scopes[other])
        return (
            is_inside
            or is_beside_set
            or (scope in lone and ".".join(scope).startswith(".".join(other) + "_"))
        )

    outermost = [scope for scope in models if not any(is_accessory(scope, other) for other in models)]
    if len(outermost) > 1:
        choices = ", ".join(".".join(scope) for scope in outermost)
        raise InputError(
            f"{label} holds several models: {choices}. Choose one with name=, or in a folder by its stem."
        )
    if outermost:
        return scopes[outermost[0]]

    manifest = saved.read_manifest(label, variables)
    saved.check_complete(label, variables, manifest)
    if manifest.get("kind", SYSTEM) != SYSTEM:
        raise InputError(f"{label} holds a solution, not a system. Read it with load_solution.")
    arrays = [variable for variable in variables if not variable.is_text]
    if len(arrays) == 1:
        if arrays[0].path and arrays[0].shape != ():
            warn(f"{label}: its only matrix, {arrays[0].name}, is taken for A.", UserWarning)
        return [replace(arrays[0], path=("A",))]
    raise InputError(
        f"{label} has neither A nor both M and K. It holds {names.listing(variables)}. "
        "Rename them, or read them with load_matrix and build a System."
    )


def _check_no_matrix(label: str, variables: Sequence[Variable], parts: dict[str, Variable]) -> None:
    """Announce a struct or a text that has the name of a part, which would else pass for absent."""
    scope = _scope(parts.get("A") or parts["K"])
    for role in sorted({"B", "C", "D", "E", "M"} - parts.keys()):
        for variable in variables:
            is_field = len(variable.path) > len(scope) + 1
            if variable.path[: len(scope) + 1] == (*scope, role) and (is_field or variable.is_text):
                kind = "a struct" if is_field else "a text"
                warn(f"{label}: its {role} is {kind}, not a matrix, and is left unused.", UserWarning)
                break


def find_model(label: str, variables: Sequence[Variable], name: str | None) -> StoredModel:
    """Return the one model among `variables`, or the one in the struct or set called `name`."""
    own = _one_model(label, variables, name)
    arrays, texts = ([each for each in own if each.is_text == is_text] for is_text in (False, True))
    parts = {role: variable for role in _ROLES if (variable := names.find(arrays, role))}

    if "A" in parts and (manifest := saved.read_manifest(label, [*texts, parts["A"]])):
        saved.check_complete(label, own, manifest)
        # A file left over from an earlier save under the same name is no part of this one.
        file, listed = parts["A"].file, manifest["arrays"]
        parts = {role: part for role, part in parts.items() if role in listed or part.file == file}
        # What was saved beyond the system is for other programs.
        parts = {role: part for role, part in parts.items() if role in SYSTEM_ARRAYS or role not in listed}
        saved.check_one_save(list(parts.values()))
        added = [each for each in arrays if each.file == file and each.path[-1] not in listed]
        return StoredModel(label, parts, manifest, [each for each in added if each not in parts.values()])

    if "A" in parts:
        notes = names.find(texts, "notes")
        with blaming(label):
            primary = _PRIMARY_NOTE.search(str(notes.value()) if notes else parts["A"].preamble())
        if primary and primary[1] not in parts and len(parts) > 1:
            parts[primary[1]] = parts.pop("A")
    parts, terms = conventions.translated(label, arrays, parts)
    if "A" in parts or "K" in parts:
        _check_no_matrix(label, [each for each in variables if not each.member], parts)

    others = [each for stored in whole_models(variables) if own[0] not in stored for each in stored]
    taken = {*parts.values(), *terms, *others}
    # A lone matrix that is taken for A has been renamed, and is not among the variables.
    rest = [each for each in variables if own[0] in variables and not each.is_text and each not in taken]
    return StoredModel(label, parts, {}, rest)
