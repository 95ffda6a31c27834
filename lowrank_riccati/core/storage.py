"""The format of saved files, in both directions: plain arrays beside a manifest. docs/files.md specifies it.

Each function that writes is followed by the one that reads. They deal in arrays and dictionaries only:
`writers` puts those into a file, and `io.saved` finds them there. A reader raises a plain `ValueError` or
`LookupError` on a damaged file, to which its caller adds the file's name.
"""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .atomic import as_path, check_output_path
from .errors import InputError
from .linalg import Matrix, Operator
from .subcircuit import SUBCIRCUIT_SUFFIXES, write_subcircuit
from .writers import write_mat, write_matrix_market, write_npz

FORMAT_VERSION = 1
#: The name under which a file holds its manifest, a JSON object.
MANIFEST = "lowrank_riccati"
SOLUTION_SUFFIXES = (".npz", ".mat")
#: The formats that hold any system, bit for bit.
SYSTEM_SUFFIXES = (".npz", ".mat", ".mtx")
#: A functional mock-up unit is for other programs, and is written by `systems.fmu`.
UNIT_SUFFIX = ".fmu"
#: All that a system can be saved as. A subcircuit holds only a real system in continuous time.
MODEL_SUFFIXES = (*SYSTEM_SUFFIXES, *SUBCIRCUIT_SUFFIXES, UNIT_SUFFIX)
PARAMETRIC_SUFFIXES = (*SYSTEM_SUFFIXES, UNIT_SUFFIX)

#: The kinds of file, as the manifest names them. A file of gains is for other programs.
SYSTEM, PARAMETRIC_SYSTEM, GAINS = "system", "parametric_system", "gains"
LOW_RANK_SOLUTION, SYLVESTER_SOLUTION = "low_rank_solution", "sylvester_solution"

#: The arrays of a saved system. Any others beside them are for other programs.
SYSTEM_ARRAYS = ("A", "B", "C", "D", "E", "dt")
#: The arrays of each kind of solution, in the order of the file, and the names of their dimensions.
_RECORD = {"residual": (), "history": ("steps",), "shifts": ("count",)}
_SOLUTION_ARRAYS: dict[str, dict[str, tuple[str, ...]]] = {
    LOW_RANK_SOLUTION: {
        "Z": ("n", "rank"),
        "D": ("rank", "rank"),
        "K": ("m", "n"),
        "filter_gain": ("n", "p"),
        "gamma": (),
        **_RECORD,
    },
    SYLVESTER_SOLUTION: {"left": ("n", "rank"), "right": ("m", "rank"), **_RECORD},
}
#: Those that may be None, and then are left out.
_OPTIONAL = ("Z", "D", "K", "filter_gain", "gamma")

#: What a reader takes for a part of the system, in any letter case.
_SYSTEM_VARIABLES = (*(name.lower() for name in SYSTEM_ARRAYS), "ts", MANIFEST)
_WRITERS: dict[str, Callable[[Path, dict[str, Any], dict[str, Any], str], None]] = {
    ".npz": write_npz,
    ".mat": write_mat,
    ".mtx": write_matrix_market,
    **dict.fromkeys(SUBCIRCUIT_SUFFIXES, write_subcircuit),
}


def _write(path: Path, kind: str, arrays: dict[str, Any], **facts: Any) -> None:
    """Write the arrays that are not None, and a manifest that lists them and holds the `facts`."""
    arrays = {name: value for name, value in arrays.items() if value is not None}
    manifest = {"version": FORMAT_VERSION, "kind": kind, **facts, "arrays": list(arrays)}
    _WRITERS[path.suffix.lower()](path, arrays, manifest, MANIFEST)


def check_version(label: str, manifest: Any) -> None:
    """Refuse the manifest of the file `label` if a later release wrote it."""
    if not isinstance(manifest, dict) or not isinstance(manifest.get("version"), int):
        raise ValueError("its manifest states no format version")
    if manifest["version"] > FORMAT_VERSION:
        raise InputError(
            f"{label} has format version {manifest['version']}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade lowrank-riccati."
        )


def check_manifest(label: str, manifest: Any) -> None:
    """Refuse a manifest that lacks what `_write` puts into every one."""
    check_version(label, manifest)
    if not isinstance(manifest.get("arrays"), list) or not isinstance(manifest.get("kind"), str):
        raise ValueError("its manifest does not say what it holds")


def save_solution(path: str | PathLike[str], kind: str, fields: Mapping[str, Any]) -> None:
    """Write a solution to a .npz or .mat file, given its `fields` by name, with `stats` as a dictionary."""
    path = check_output_path(path, SOLUTION_SUFFIXES)
    stats = dict(fields["stats"])
    values = {**fields, "shifts": stats.pop("shifts")}
    arrays = {
        name: np.asarray(values[name]) if dimensions else np.array(values[name], float)
        for name, dimensions in _SOLUTION_ARRAYS[kind].items()
        if values[name] is not None
    }
    _write(path, kind, arrays, converged=bool(fields["converged"]), stats=stats)


def solution_fields(manifest: Mapping[str, Any], readers: Mapping[str, Callable[[], Any]]) -> dict[str, Any]:
    """Return the `fields` that `save_solution` was given. `readers` read the file's arrays, by name."""
    fields: dict[str, Any] = {}
    sizes: dict[str, int] = {}
    for name, dimensions in _SOLUTION_ARRAYS[manifest["kind"]].items():
        if name in manifest["arrays"]:
            fields[name] = _in_shape(name, readers[name](), dimensions, sizes)
        elif name in _OPTIONAL:
            fields[name] = None
        else:
            raise ValueError(f"it lacks {name}")
    stats = dict(manifest["stats"], shifts=fields.pop("shifts"))
    return fields | {"converged": manifest["converged"] is True, "stats": stats}


def _in_shape(name: str, value: Any, dimensions: tuple[str, ...], sizes: dict[str, int]) -> Any:
    """Return a number, a vector or a matrix. A matrix must fit the `sizes` seen so far, and adds to them."""
    if sp.issparse(value) or np.asarray(value).dtype.kind not in "iufc":
        raise ValueError(f"{name} is not a dense array of numbers")
    value = value.astype(np.complex128 if value.dtype.kind == "c" else np.float64, copy=False)
    if len(dimensions) < 2:
        # A MAT file has made a matrix of it.
        return value.ravel() if dimensions else float(value.item())
    if value.ndim != 2 or value.shape != tuple(map(sizes.setdefault, dimensions, value.shape)):
        raise ValueError(f"{name} has the shape {value.shape}, which does not fit the other factors")
    return value


def save_system(
    path: str | PathLike[str],
    *,
    A: Operator,
    B: Matrix,
    C: Matrix,
    D: Matrix,
    E: Operator | None,
    dt: float | None,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    extra: Mapping[str, Any] | None = None,
) -> None:
    """Write a system to a .npz or .mat file, to NAME.mtx (A) and NAME_B.mtx, …, or as a SPICE subcircuit.

    The names of the ports go into the manifest. `extra` holds further arrays for other programs to find,
    such as M and K. Only .npz and .mat files get them, and they have no bearing on what is read back.
    """
    path = check_output_path(path, MODEL_SUFFIXES)
    arrays = {"A": A, "B": B, "C": C, "D": D, "E": E}
    for name, value in arrays.items():
        if not (value is None or isinstance(value, np.ndarray) or sp.issparse(value)):
            raise InputError(f"Cannot write {path}: {name} is a {type(value).__name__}, not a stored matrix.")
    if E is None:
        arrays["E"] = sp.eye_array(A.shape[0], format="csr") if sp.issparse(A) else np.eye(len(A))
    if dt is not None:
        arrays["dt"] = np.array([[dt]], float)
    if extra and path.suffix.lower() in (".npz", ".mat"):
        if taken := [name for name in extra if name.lower().rstrip("_") in _SYSTEM_VARIABLES]:
            raise InputError(f"Cannot write {path}: an extra array may not be called {taken[0]}.")
        arrays |= extra
    _write(path, SYSTEM, arrays, identity_E=E is None, **_named_ports(input_names, output_names))


def _named_ports(inputs: Sequence[str] | None, outputs: Sequence[str] | None) -> dict[str, Any]:
    ports = {"input_names": inputs, "output_names": outputs}
    return {key: list(value) for key, value in ports.items() if value is not None}


def port_names(manifest: Mapping[str, Any]) -> dict[str, tuple[str, ...] | None]:
    """Return the names that `save_system` was given, under "input" and "output"."""
    found: dict[str, tuple[str, ...] | None] = {}
    for side in ("input", "output"):
        names = manifest.get(f"{side}_names")
        is_list_of_strings = isinstance(names, list) and all(isinstance(each, str) for each in names)
        if names is not None and not is_list_of_strings:
            raise ValueError("the names of its ports are not a list of strings")
        found[side] = None if names is None else tuple(names)
    return found


def save_parametric_system(
    path: str | PathLike[str],
    terms: Mapping[str, Sequence[Operator | None]],
    parameters: Mapping[str, tuple[float, float]],
    dt: float | None,
    input_names: Sequence[str] | None,
    output_names: Sequence[str] | None,
) -> None:
    """Write the terms that are present as A0, A1, …, B0, …, and all the rest into the manifest."""
    if as_path(path).suffix.lower() in SUBCIRCUIT_SUFFIXES:
        raise InputError(f"Cannot write {path}: a subcircuit has no parameters. Fix them with `at` first.")
    path = check_output_path(path, PARAMETRIC_SUFFIXES)
    arrays = {f"{name}{k}": term for name, each in terms.items() for k, term in enumerate(each)}
    ranges = [{"name": name, "low": low, "high": high} for name, (low, high) in parameters.items()]
    _write(
        path, PARAMETRIC_SYSTEM, arrays, parameters=ranges, dt=dt, **_named_ports(input_names, output_names)
    )


def parametric_fields(manifest: Mapping[str, Any], read: Callable[[str], Operator]) -> dict[str, Any]:
    """Return the arguments of the `ParametricSystem` that was saved. `read` reads an array by its name."""
    parameters = {each["name"]: (each["low"], each["high"]) for each in manifest["parameters"]}
    fields: dict[str, Any] = {"parameters": parameters, "dt": manifest["dt"]}
    unread = set(manifest["arrays"])
    for matrix in "ABCDE":
        names = [f"{matrix}{k}" for k in range(len(parameters) + 1)]
        fields[matrix] = [read(name) if name in unread else None for name in names]
        unread -= set(names)
    if unread:
        raise ValueError(f"its term {min(unread)} belongs to no parameter")
    return fields | {f"{side}_names": names for side, names in port_names(manifest).items()}


def is_unit(path: str | PathLike[str]) -> bool:
    """Whether the name is that of a functional mock-up unit."""
    return as_path(path).suffix.lower() == UNIT_SUFFIX


def save_gains(path: str | PathLike[str], times: Matrix, K: Matrix) -> None:
    """Write the gains K[k] of a finite horizon and their times to a .npz or .mat file."""
    _write(check_output_path(path, SOLUTION_SUFFIXES), GAINS, {"times": times, "K": K})
