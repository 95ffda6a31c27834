"""Read a parametric system: one that was saved, or the terms that another program wrote."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from typing import Any, NamedTuple

from ..core import storage
from ..core.atomic import as_path
from ..core.errors import InputError, warn
from ..core.linalg import adjoint
from ..systems.parametric import ParametricSystem, Terms, checked_box, first_present
from . import names, saved
from .contents import Place, variables_at
from .request import spelled
from .source import Reading, Variable, blaming, byte_limit, damaged

_FIRST_ORDER = ("A", "B", "C", "D", "E")
_SECOND_ORDER = ("M", "damping", "K", "B", "Cp", "Cv")
#: A sign, and a product of numbers and names.
_SUMMAND = re.compile(r"\s*([+-]?)((?:(?<![\w.])[\d.]+[eE][+-]\d+|[^+-])+)")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class _Summand(NamedTuple):
    """factor · p · variable, where `term` counts the parameter p from 1, or 0 for a constant."""

    term: int
    factor: float
    variable: Variable
    is_transposed: bool = False


def saved_parametric(place: Place, keywords: Sequence[str] = ()) -> ParametricSystem | None:
    """The system at this place, if `ParametricSystem.save` wrote it. No `keywords` can change it then."""
    path = place.path
    if not (path.is_file() and (place.is_container or path.suffix.lower() == ".mtx")):
        return None
    variables = place.variables()
    manifest = saved.read_manifest(place.label, variables)
    if manifest.get("kind") != storage.PARAMETRIC_SYSTEM:
        return None
    for keyword in keywords:
        if keyword not in ("decimal", "max_bytes", "seed"):
            raise InputError(
                f"{path} is a saved parametric system, to which {spelled(keyword)} does not apply."
            )
    if place.is_container:
        saved.check_complete(place.label, variables, manifest)
        found = {each.name: each for each in variables}
    else:
        others = {name: path.with_stem(f"{path.stem}_{name}") for name in map(str, manifest["arrays"][1:])}
        for name, file in others.items():
            if not file.is_file():
                raise damaged(place.label, f"it was saved with {name} in {file.name}, which is missing")
        found = {name: variables_at(file, place.reading)[0] for name, file in others.items()}
        found[manifest["arrays"][0]] = variables[0]
        saved.check_one_save(list(found.values()))
    with blaming(place.label):
        fields = storage.parametric_fields(manifest, lambda name: found[name].matrix())
    try:
        return ParametricSystem(**fields)
    except InputError as error:
        raise damaged(place.label, str(error).rstrip(".")) from None


def _summands(label: str, formula: str, parameters: list[str], arrays: list[Variable]) -> list[_Summand]:
    """Parse a sum like -K - h*H1 + 0.5*B', in which nothing is ever evaluated as code."""
    matches = list(_SUMMAND.finditer(formula))
    if not matches or "".join(match[0] for match in matches) != formula:
        raise InputError(f"Cannot read the formula {formula.strip()!r}. Write it like -K - h*H.")
    summands = []
    for match in matches:
        words = [word.strip() for word in match[2].split("*")]
        factor = -1.0 if match[1] == "-" else 1.0
        for number in filter(_NUMBER.fullmatch, words):
            factor *= float(number)
        indices = [parameters.index(word) + 1 for word in words if word in parameters]
        matrices = [word for word in words if word not in parameters and not _NUMBER.fullmatch(word)]
        if len(indices) > 1 or len(matrices) != 1:
            raise InputError(
                f"The term {match[2].strip()!r} must be one matrix, times at most one of the parameters "
                f"{', '.join(parameters)}."
            )
        variable = names.find(arrays, matrices[0].removesuffix("'"))
        if variable is None:
            raise InputError(f"{label} has no matrix {matrices[0]}. It holds {names.listing(arrays)}.")
        summands.append(_Summand(sum(indices), factor, variable, matrices[0].endswith("'")))
    return summands


def _by_convention(label: str, matrix: str, count: int, arrays: list[Variable]) -> list[_Summand]:
    """The terms A0, A1, …, or those of the cell A, or else the constant A."""
    for pattern, first in ((rf"{matrix}_?(\d+)", 0), (rf"{matrix}\{{(\d+)\}}", 1)):
        matches = [(re.fullmatch(pattern, each.path[-1]), each) for each in arrays if each.path]
        summands = [_Summand(int(match[1]) - first, 1.0, each) for match, each in matches if match]
        if not summands:
            continue
        indices = [each.term for each in summands]
        listed = names.listing([each.variable for each in summands])
        is_incomplete_cell = first and 0 < max(indices) < count
        if max(indices) > count or len(set(indices)) < len(indices) or is_incomplete_cell:
            raise InputError(
                f"{label} has the terms {listed}, which are not a constant one and one for each of {count} "
                "parameters. Give a range for each parameter, or the formula as terms= (--terms)."
            )
        constant = [each for each in arrays if each.path[-1:] == (matrix,) and not first and 0 not in indices]
        return summands + [_Summand(0, 1.0, each) for each in constant]
    variable = names.find(arrays, matrix)
    return [] if variable is None else [_Summand(0, 1.0, variable)]


def _summed(name: str, summands: list[_Summand], count: int) -> Terms:
    terms: Terms = [None] * (count + 1)
    for index, factor, variable, is_transposed in summands:
        if variable.shape == (0, 0):  # MATLAB's [] is our None.
            continue
        matrix = variable.matrix()
        term = factor * (matrix.conj().T if is_transposed else matrix)
        earlier = terms[index]
        if earlier is not None and earlier.shape != term.shape:
            raise InputError(f"{variable.name} has the shape {term.shape}, but {name} has {earlier.shape}.")
        terms[index] = term if earlier is None else earlier + term
    return terms


def _formulas(terms: Any) -> dict[str, str]:
    formulas: dict[str, str] = {}
    if terms is None:
        return formulas
    for text in terms if isinstance(terms, list | tuple) else [terms]:
        matrix, _, formula = str(text).partition("=")
        matrix = matrix.strip()
        if matrix not in (*_FIRST_ORDER, *_SECOND_ORDER) or matrix in formulas:
            raise InputError(
                f"Cannot read the formula {text!r}. Write it like A = -K - h*H, once for any of "
                f"{', '.join(_FIRST_ORDER)}, or of {', '.join(_SECOND_ORDER)}."
            )
        formulas[matrix] = formula.rstrip()
    return formulas


def _assembled(
    place: Place, box: dict[str, tuple[float, float]], formulas: dict[str, str], dt: float | None
) -> ParametricSystem:
    label = place.label
    arrays = [each for each in place.variables() if not each.is_text]
    # The entries of a cell stand for it, and a struct inside the model's is no part of the model.
    arrays = [each for each in arrays if each.shape != () or each.path[-1:] == ("dt",)]
    depth = min((len(each.path) for each in arrays), default=0)
    outermost = [each for each in arrays if len(each.path) == depth]

    def find(matrix: str) -> list[_Summand]:
        if matrix in formulas:
            return _summands(label, formulas[matrix], list(box), arrays)
        return _by_convention(label, matrix, len(box), outermost)

    is_second_order = not find("A")
    found = {matrix: find(matrix) for matrix in (_SECOND_ORDER if is_second_order else _FIRST_ORDER)}
    for matrix in formulas.keys() - found.keys():
        raise InputError(
            f"{matrix} does not belong to a model of {', '.join(found)}, so its formula cannot apply."
        )
    if is_second_order:
        if not (found["M"] and found["K"]):
            raise InputError(
                f"{label} has terms neither of A nor of both M and K. It holds {names.listing(arrays)}. "
                'Give a formula as terms= (--terms), like "A = -K - h*H".'
            )
        found["damping"] = found["damping"] or find("D") or find("E")
        found["Cp"] = found["Cp"] or find("C")
    if not found["B"]:
        raise InputError(f'{label} has no B. Name it by a formula as terms= (--terms), like "B = loads".')
    used = [summand for summands in found.values() for summand in summands]
    for index, name in enumerate(box, 1):
        if all(summand.term != index for summand in used):
            raise InputError(
                f"{label} has no term for the parameter {name}. It holds {names.listing(arrays)}."
            )

    terms: dict[str, Any] = {
        matrix: _summed(matrix, summands, len(box)) for matrix, summands in found.items()
    }
    if not any(found.get(matrix) for matrix in ("C", "Cp", "Cv")):
        warn(f"{label} has no C, so C = Bᵀ is assumed.", UserWarning)
        terms["Cp" if is_second_order else "C"] = [None if B is None else adjoint(B) for B in terms["B"]]
    square = first_present(terms["K" if is_second_order else "A"]).shape
    taken = {summand.variable for summand in used}
    unused = [each for each in outermost if each not in taken and each.size() == square]
    if unused:
        warn(f"{label}: left unused: {names.listing(unused)}. Name them in terms= (--terms).", UserWarning)
    step = names.find(outermost, "dt") or names.find(outermost, "Ts")
    if dt is None and step is not None:
        dt = float(step.matrix()[0, 0].real)
    if not is_second_order:
        return ParametricSystem(**terms, dt=dt or None, parameters=box)
    if dt:
        raise InputError(f"{label} is a model of second order, to which dt= does not apply.")
    return ParametricSystem.second_order(**terms, parameters=box)


def load_parametric_system(
    path: str | PathLike[str],
    parameters: Mapping[str, tuple[float, float]] | None = None,
    terms: str | Sequence[str] | None = None,
    *,
    dt: float | None = None,
    max_bytes: int | None = None,
) -> ParametricSystem:
    """Read a model that is affine in parameters, from a file that names its matrices.

    Parameters
    ----------
    path
        A MAT or NumPy file. A matrix is constant, or has the terms A0, A1, …, or is a cell with the constant
        term first. A structure has M, K and the damping D in place of A and E.
    parameters
        The name and the range (low, high) of each parameter, in the order of the terms. A system that was
        saved brings its own, and then this may give some of them new ranges.
    terms
        Formulas for the matrices whose terms have other names, signs or places: "A = -K - h*H",
        "A = A{2} - h*A{1}", "C = B'".
    dt
        The step of a model in discrete time.
    max_bytes
        As for `load_matrix`.

    Returns
    -------
    ParametricSystem
        That of a structure has the state [q; q'].

    Raises
    ------
    InputError
        It names the file, and the term, formula or range that is wrong.

    Examples
    --------
    >>> import tempfile, numpy as np
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/wall.npz", K=[[2.0]], H=[[1.0]], B=[[1.0]], C=[[1.0]])
    ...     load_parametric_system(f"{folder}/wall.npz", {"h": (1, 9)}, "A = -K - h*H").at(h=3).A
    array([[-5.]])
    """
    box = None if parameters is None else checked_box(parameters)
    formulas = _formulas(terms)
    with ExitStack() as resources:
        place = Place(as_path(path), Reading(byte_limit(max_bytes), None, resources))
        system = saved_parametric(place, ["terms"] * bool(formulas) + ["dt"] * (dt is not None))
        if system is None:
            if box is None:
                raise InputError(f"{path} states no ranges. Give them as parameters= (--parameter).")
            return _assembled(place, box, formulas, dt)
    for name, ends in (box or {}).items():
        if name not in system.parameters:
            raise InputError(f"{path} has no parameter {name!r}. It has {', '.join(system.parameters)}.")
        system.parameters[name] = ends
    return system
