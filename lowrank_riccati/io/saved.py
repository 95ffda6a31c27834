"""Find in a file's variables what `core.storage` wrote there, which defines the format."""

import dataclasses
import json
import re
from collections.abc import Sequence
from typing import Any

from ..core import storage
from ..core.errors import InputError
from ..core.results import LowRankSolution, Stats, SylvesterSolution
from ..core.storage import MANIFEST
from .source import Variable, blaming, damaged

_SOLUTIONS: dict[str, type[LowRankSolution | SylvesterSolution]] = {
    storage.LOW_RANK_SOLUTION: LowRankSolution,
    storage.SYLVESTER_SOLUTION: SylvesterSolution,
}
_MANIFEST_COMMENT = re.compile(rf"^% *{MANIFEST} (\{{.*)", re.MULTILINE)


def _manifest_text(variable: Variable) -> str | None:
    if variable.is_text:
        return str(variable.value()) if variable.path[-1:] == (MANIFEST,) else None
    with blaming(variable.file):
        comment = _MANIFEST_COMMENT.search(variable.preamble())
    return comment[1].strip() if comment else None


def check_one_save(variables: Sequence[Variable]) -> None:
    """Refuse files that carry the marks of different saves."""
    files = {text: variable.file for variable in variables if (text := _manifest_text(variable))}
    if len(files) > 1:
        first, second = list(files.values())[:2]
        raise InputError(f"{first} and {second} come from different saves. Save the system again.")


def read_manifest(label: str, variables: Sequence[Variable]) -> dict[str, Any]:
    """Return the first manifest among `variables`, or nothing if another program wrote them."""
    if (text := next(filter(None, map(_manifest_text, variables)), None)) is None:
        return {}
    with blaming(label):
        manifest = json.loads(text)
        storage.check_manifest(label, manifest)
    return manifest


def check_complete(label: str, variables: Sequence[Variable], manifest: dict[str, Any]) -> None:
    """Refuse a file that has lost an array since it was saved."""
    present = [variable.path[-1] for variable in variables if variable.path]
    for name in manifest.get("arrays", ()):
        if name not in present:
            raise damaged(label, f"it was saved with {name}, which is missing")


def port_names(label: str, manifest: dict[str, Any]) -> dict[str, tuple[str, ...] | None]:
    """Return the names of the inputs and of the outputs of a saved system, where it has them."""
    with blaming(label):
        return storage.port_names(manifest)


def solution_from(label: str, variables: Sequence[Variable]) -> LowRankSolution | SylvesterSolution:
    """Rebuild a saved solution."""
    manifest = read_manifest(label, variables)
    if manifest.get("kind") not in _SOLUTIONS:
        is_system = manifest.get("kind") in (storage.SYSTEM, storage.PARAMETRIC_SYSTEM)
        reader = "load_system" if is_system else "load_matrix"
        raise InputError(f"{label} is not a solution written by `save`. Read it with {reader}.")
    check_complete(label, variables, manifest)
    with blaming(label):
        fields = storage.solution_fields(
            manifest, {each.path[-1]: each.value for each in variables if each.path}
        )
    # A later release may count more things, without a new version of the format.
    known = {field.name for field in dataclasses.fields(Stats)}
    fields["stats"] = Stats(**{name: value for name, value in fields["stats"].items() if name in known})
    return _SOLUTIONS[manifest["kind"]](**fields)
