"""Find the variables of one model among all that a file holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..core.errors import InputError, warn
from . import names, saved
from .source import Variable, blaming

_ROLES = ("A", "B", "C", "D", "E", "M", "K", "Cp", "Cv", "dt", "Ts")
#: SuiteSparse calls the primary matrix of each problem A, and says in a note which matrix it is.
_PRIMARY_NOTE = re.compile(r"Primary matrix[^.]{0,80}?Oberwolfach ([A-Z]) matrix")


@dataclass(frozen=True)
class Model:
    """The variables that make up a system, still unread, by the letters of the equations."""

    label: str
    parts: dict[str, Variable]
    #: Empty, unless this library saved the model.
    manifest: dict[str, Any]


def _scope(variable: Variable) -> tuple[str, ...]:
    """The struct or set that a variable belongs to. SuiteSparse puts all but A one level down, in aux."""
    scope = variable.path[:-1]
    return scope[:-1] if scope[-1:] == ("aux",) else scope


def _has(variables: Sequence[Variable], role: str) -> bool:
    return any(names.ends_with(variable.path, role) and not variable.is_text for variable in variables)


def _one_model(label: str, variables: Sequence[Variable], name: str | None) -> list[Variable]:
    scopes: dict[tuple[str, ...], list[Variable]] = {}
    for variable in variables:
        scopes.setdefault(_scope(variable), []).append(variable)
    models = [
        scope for scope, held in scopes.items() if _has(held, "A") or (_has(held, "M") and _has(held, "K"))
    ]
    if name is not None:
        models = [scope for scope in models if names.ends_with(scope, name)]
        if not models:
            raise InputError(f"{label} holds no model called {name!r}. It holds {names.listing(variables)}.")
    lone = {scope for scope in models if sum(not each.is_text for each in scopes[scope]) == 1}

    def is_accessory(scope: tuple[str, ...], other: tuple[str, ...]) -> bool:
        """A struct inside a model, or a file like NAME_coord.mtx beside NAME.mtx, is no rival to it."""
        is_inside = len(scope) > len(other) and scope[: len(other)] == other
        return is_inside or (scope in lone and ".".join(scope).startswith(".".join(other) + "_"))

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
    if manifest.get("kind", "system") != "system":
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


def find_model(label: str, variables: Sequence[Variable], name: str | None) -> Model:
    """Return the one model among `variables`, or the one in the struct or set called `name`."""
    held = _one_model(label, variables, name)
    arrays, texts = ([each for each in held if each.is_text == is_text] for is_text in (False, True))
    parts = {role: variable for role in _ROLES if (variable := names.find(arrays, role))}

    if "A" in parts and (manifest := saved.read_manifest(label, [*texts, parts["A"]])):
        saved.check_complete(label, held, manifest)
        # A file left over from an earlier save under the same name is no part of this one.
        file, listed = parts["A"].file, manifest["arrays"]
        parts = {role: part for role, part in parts.items() if role in listed or part.file == file}
        saved.check_one_save(list(parts.values()))
        return Model(label, parts, manifest)

    if "A" in parts:
        notes = names.find(texts, "notes")
        with blaming(label):
            primary = _PRIMARY_NOTE.search(str(notes.value()) if notes else parts["A"].preamble())
        if primary and primary[1] not in parts and len(parts) > 1:
            parts[primary[1]] = parts.pop("A")
    return Model(label, parts, {})
