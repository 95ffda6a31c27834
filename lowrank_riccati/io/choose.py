"""Choose the model that a path stands for: an export, or matrices named by the letters of the equations."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath

from ..core.errors import InputError, warn
from ..core.storage import MANIFEST
from . import archives, names
from .contents import Place, set_variables, stray
from .exports import Job, export_model, find_jobs
from .exports.survey import piece_of
from .request import Request
from .source import Reading, Variable, byte_limit
from .stored_model import StoredModel, find_model, whole_models


def jobs_at(place: Place, request: Request) -> list[Job]:
    """Return the exports that a place may stand for."""
    if place.is_container or request.negate or request.dt:  # Then the caller says what the matrix is.
        return []
    if place.chosen is None:
        jobs = find_jobs(place.files)
    elif place.chosen not in place.files:
        jobs = [job for job in find_jobs(place.files) if job.answers_to(place.chosen)]
    else:
        piece = piece_of(place.chosen, place.files[place.chosen])
        if piece is None or not piece.program or (piece.role != "whole" and request.E is not None):
            return []
        files = {piece.name: piece.open} if piece.role == "whole" else place.files
        return [job for job in find_jobs(files) if job.lead.name == piece.name and job.is_complete]
    # Text files are preferred to the binary one that they were made from.
    complete = [job for job in jobs if job.is_complete]
    texts = [job for job in complete if job.lead.role != "whole"]
    # Nastran writes a punch file beside an OP4 file, with the matrices that only recover results.
    unpunched = [job for job in complete if job.lead.program != "punch"]
    named = [job for job in complete if request.name and job.answers_to(request.name)]
    return named or texts or unpunched or complete


def export_files(path: Path) -> list[str]:
    """Name the files beside `path` that are read with it, if it is the stem or one file of an export."""
    with ExitStack() as resources, suppress(InputError):
        place = Place(path, Reading(byte_limit(None), None, resources))
        return [piece.name for job in jobs_at(place, Request()) for piece in job.pieces if place.chosen]
    return []


def _strays(files: archives.Members, listed: list[Variable]) -> list[Variable]:
    """List the files that have no place in any model, but may be tables or carry a letter as their suffix."""
    places, known = names.place_files(files), {each.member for each in listed if not each.is_text}
    scopes = [place[:-1] for place in places.values() if place[-1] != "notes"]
    found = []
    for name, opener in files.items():
        plain, place = PurePosixPath(names.unpacked(name)), places.get(name, ("notes",))
        is_other_model = place[-1] != "notes" and scopes.count(place[:-1]) > 1
        is_matrix = names.may_be_table(name) or names.promises_header(name) or plain.suffix[1:2].isupper()
        if is_matrix and not (
            name in known or is_other_model or _is_container(name) or plain.name.startswith(".")
        ):
            found.append(stray(name, opener))
    return found


def _related(place: Place, stem: str) -> archives.Members:
    """Return the files that may belong to the model: all of a folder, or those that share its stem."""
    starts = tuple(stem + mark for mark in "._-") if stem and place.chosen is not None else ""
    return {name: opener for name, opener in place.files.items() if name.startswith(starts)}


def _lettered(place: Place, request: Request) -> StoredModel:
    variables = place.variables(companions=True)
    stored = find_model(place.label, variables, request.name)
    lead = stored.parts.get("A") or stored.parts.get("K")
    if stored.manifest or lead is None or not any(each.member for each in stored.parts.values()):
        return stored
    files = _related(place, "".join(lead.path[-2:-1]))
    return replace(stored, spare=[*stored.spare, *_strays(files, variables)])


def _check_complete(place: Place, request: Request) -> None:
    """A program's stiffness matrix with no mass beside it is no A, unless the caller makes it one."""
    if request.negate or request.dt or request.E is not None or (place.chosen and place.path.is_file()):
        return
    jobs = [job for job in find_jobs(place.files) if job.lead.program]
    jobs = [job for job in jobs if place.chosen is None or job.answers_to(place.chosen)]
    if jobs and not whole_models(_listed(place, place.files)):
        raise InputError(
            f"{place.label} has the stiffness matrix {jobs[0].lead.name}, but no mass matrix or heat "
            "capacity of the same job. Export that too, to the same folder."
        )


def _listed(place: Place, files: archives.Members) -> list[Variable]:
    """List the files beside an export. One that cannot even be listed is no part of it."""
    label = place.label if place.chosen is None else str(place.path.parent)
    try:
        return set_variables(label, files)
    except InputError:
        return set_variables(
            label, {name: opener for name, opener in files.items() if not _is_container(name)}
        )


def _is_container(name: str) -> bool:
    return names.unpacked(name).lower().endswith((".mat", ".npz"))


def _several(place: Place, choices: list[str]) -> InputError:
    return InputError(
        f"{place.label} holds several models: {', '.join(choices)}. "
        "Choose one with name=, or in a folder by the name of its file."
    )


def _prefers_letters(place: Place, request: Request, jobs: list[Job], beside: list[Variable]) -> bool:
    """Decide between an export and another model beside it, such as an earlier result."""
    rivals, leads = whole_models(beside), [job.lead.name for job in jobs]
    # In a file of Nastran, `name` chooses a set of unknowns.
    if request.name is not None and jobs[0].lead.program not in ("nastran", "punch"):
        is_export = any(job.answers_to(request.name) for job in jobs)
        if not is_export and not rivals:
            raise InputError(
                f"{place.label} holds no model called {request.name!r}. It holds {', '.join(leads)}."
            )
        return not is_export
    if not rivals or place.chosen or request.inputs or request.outputs or request.rayleigh:
        return False
    if len(rivals) > 1 or any(variable.path[-1] == MANIFEST for variable in beside):
        raise _several(place, leads + [rival[0].file for rival in rivals])
    warn(f"{place.label}: the export {leads[0]} is left unused. Choose it with name=.", UserWarning)
    return True


def _exported(place: Place, request: Request, jobs: list[Job]) -> StoredModel:
    # Several jobs may share a folder, and the files of the others are not left over from this one.
    exported = {piece.name for job in find_jobs(place.files) if job.is_complete for piece in job.pieces}
    related = _related(place, jobs[0].lead.job.partition(" ")[0])
    rest = {name: opener for name, opener in related.items() if name not in exported}
    beside = _listed(place, rest)
    if _prefers_letters(place, request, jobs, beside):
        return find_model(place.label, beside, request.name)
    if len(jobs) > 1:
        raise _several(place, [job.lead.name for job in jobs])

    of_others, folder = {each for rival in whole_models(beside) for each in rival}, jobs[0].lead.folder.parts
    own = [each for each in beside if not each.is_text and each not in of_others]
    own = [each for each in own if each.path[: len(folder)] == folder]
    return export_model(place.label, jobs[0], own + _strays(rest, beside), request)


def model_at(place: Place, request: Request) -> StoredModel:
    """Return the one model at a place, or the one that `request` names."""
    if jobs := jobs_at(place, request):
        return _exported(place, request, jobs)
    _check_complete(place, request)
    if place.path.is_dir() and not names.place_files(place.files) and (inner := place.only_subfolder()):
        return model_at(inner, request)
    return _lettered(place, request)
