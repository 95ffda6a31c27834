"""From the files of an export to a `StoredModel`: a structure, or a thermal model of first order."""

from ...core.errors import InputError, warn
from ...core.linalg import Operator
from ..looks import has_entries
from ..request import Request
from ..source import Variable, blaming
from ..stored_model import StoredModel, find_model, held
from . import binary, calculix, deck, texts
from .matrices import Matrices
from .survey import Job


def _equations(label: str, found: Matrices, is_given_E: bool) -> dict[str, Operator]:
    """Return the matrices by the letters of the equations."""
    unknowns = found.unknowns
    is_known = unknowns is not None and (not unknowns.assumption or unknowns.shares is not None)
    is_thermal = unknowns is not None and unknowns.are_temperatures
    if has_entries(found.M) and not (is_thermal and is_known and not has_entries(found.damping)):
        return {"M": found.M, "K": found.K} | ({"E": found.damping} if has_entries(found.damping) else {})
    capacity = found.damping if has_entries(found.damping) else found.M
    if is_given_E and is_known and is_thermal and not has_entries(capacity):
        return {"A": -found.K}
    if not has_entries(capacity) or (is_known and unknowns is not None and "UX" in unknowns.directions):
        lacking = "heat capacity" if is_thermal and is_known else "mass matrix"
        raise InputError(
            f"{label} has a stiffness matrix but no {lacking}. Export that too, to the same folder."
        )
    if not (is_known and is_thermal):
        warn(
            f"{label}: it has no mass matrix, so it is taken for the thermal model C x' = −K x + B u.",
            UserWarning,
        )
    return {"A": -found.K, "E": capacity}


def _check_names(label: str, job: Job) -> None:
    """Abaqus names its files after the job and the step, so a difference may be a mistake."""
    for piece in job.others.get("mass", []) + job.others.get("damping", []):
        if " " in piece.job and " " in job.lead.job and piece.job != job.lead.job:
            warn(f"{label}: {job.lead.name} and {piece.name} are taken for one model.", UserWarning)


def export_model(label: str, job: Job, beside: list[Variable], request: Request) -> StoredModel:
    """Read an export. `beside` lists the other files of its folder, of which B, C, Cp and Cv are used."""
    if job.lead.role != "whole":
        found = texts.read(job)
        _check_names(label, job)
        if job.lead.program == "calculix":
            deck_name = str(job.lead.folder / f"{job.lead.stem}.inp")
            found = calculix.restored(label, deck_name, found, deck.read(job.files, deck_name))
    else:
        source = texts.opened(job.lead)
        with blaming(source.label):
            if job.lead.program == "ansys":
                found = binary.read_full(source)
            elif job.lead.program == "punch":
                found = binary.read_punch(source, request.name)
            else:
                variables = binary.nastran_variables(source)
                if (matrices := binary.of_nastran(source, variables, request.name)) is None:
                    return find_model(source.label, variables, None)
                found = matrices

    equations = _equations(label, found, request.E is not None)
    parts = {role: held(role, label, matrix) for role, matrix in equations.items()}
    spare = list(found.spare)
    for variable in beside:
        role = variable.path[-1]
        if role in ("B", "C", "Cp", "Cv", "D", "E") and role not in parts and variable.member:
            if len(rivals := [each.member for each in beside if each.member and each.path[-1] == role]) > 1:
                raise InputError(f"{rivals[0]} and {rivals[1]} could both be {role}. Move one of them away.")
            parts[role] = variable
        else:
            spare.append(variable)

    fixed = found.fixed if found.fixed is not None and found.fixed.any() else None
    if fixed is not None and fixed.all():
        raise InputError(f"{label}: all its unknowns are held fixed. Check its boundary conditions.")
    if fixed is not None and job.lead.program == "abaqus":
        message = f"{label}: {fixed.sum()} unknowns are held fixed by a stiffness of 1e36, and are removed."
        warn(message, UserWarning)
    return StoredModel(label, parts, {}, spare, found.unknowns, found.loads, fixed, found.why_no_nodes)
