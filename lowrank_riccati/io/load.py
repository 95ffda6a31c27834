"""Load a matrix, a system or a solution."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from ..core import checks
from ..core.atomic import as_path
from ..core.errors import InputError, warn
from ..core.linalg import Operator
from ..core.results import LowRankSolution, SylvesterSolution
from ..systems.parametric import ParametricSystem
from ..systems.system import System
from . import names, ports, saved
from .assemble import Assembly
from .choose import model_at
from .contents import Place, only_matrix, variables_at
from .parametric import saved_parametric
from .parts import Parts
from .request import Request, spelled
from .source import Reading, Variable, byte_limit
from .spice import is_netlist, read_netlist
from .stored_model import StoredModel


@contextmanager
def _reading(max_bytes: int | None, decimal: str | None = None) -> Iterator[Reading]:
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    with ExitStack() as resources:
        yield Reading(byte_limit(max_bytes), decimal, resources)


@dataclass(frozen=True)
class Loaded:
    """A system, and the shapes of the matrices beside it that would fit it but were not used, by name."""

    system: System
    unused: dict[str, tuple[int, ...]]


def _variable(path: str | PathLike[str], name: str, reading: Reading, *, or_only: bool) -> Variable:
    variables = variables_at(path := as_path(path), reading)
    arrays = [variable for variable in variables if not variable.is_text]
    or_only = or_only or [variable.path for variable in arrays] == [()]
    variable = only_matrix(arrays, name) if or_only else names.find(arrays, name)
    if variable is None:
        advice = " Choose with load_matrix(path, name)." if arrays else ""
        raise InputError(f"{path} has no matrix {name}. It holds {names.listing(arrays)}.{advice}")
    saved.read_manifest(
        str(path), [variable, *(each for each in variables if each.is_text and len(each.path) == 1)]
    )
    return variable


def load_matrix(
    path: str | PathLike[str],
    name: str | None = None,
    *,
    decimal: str | None = None,
    max_bytes: int | None = None,
) -> Operator:
    """Read one matrix.

    Parameters
    ----------
    path
        A MAT, Matrix Market, Harwell–Boeing, Rutherford–Boeing, NumPy or CSV file, a list of entries as
        Abaqus and CalculiX write it, or an Ansys .full or Nastran OP4 or punch file. It may be
        compressed, or be a folder or an archive of such files.
    name
        Which of several matrices to read, as "B" or "Problem.aux.B" and in any letter case. The default is A.
    decimal
        The decimal mark of a text file, "." or ",". It is needed only where the file leaves it open.
    max_bytes
        What one matrix or one unpacked file may take; by default $LOWRANK_RICCATI_MAX_BYTES, or 4 GiB.

    Returns
    -------
    csr_array or ndarray
        Sparse if it is stored so, and else a 2-D array; of float64 or complex128.

    Raises
    ------
    InputError
        If the file is missing, damaged or too large, or has no such matrix. The message names file and fault.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "B.csv").write_text("1.5,2\\n3,4\\n")
    ...     load_matrix(f"{folder}/B.csv").tolist()
    [[1.5, 2.0], [3.0, 4.0]]
    """
    if name is not None and not isinstance(name, str):
        raise InputError(f"name must be a string, not {name!r}.")
    with _reading(max_bytes, decimal) as reading:
        return _variable(path, name or "A", reading, or_only=not name).matrix()


def _netlist(path: Path, request: Request) -> System:
    if others := [key for key in request.given() if key not in ("inputs", "outputs", "max_bytes")]:
        raise InputError(
            f"{path} is a netlist, to which {spelled(others[-1])} does not apply. "
            "Choose its ports with inputs= (--input) and outputs= (--output)."
        )
    return read_netlist(path, inputs=request.inputs, outputs=request.outputs, max_bytes=request.max_bytes)


def _assembled(stored: StoredModel, request: Request, reading: Reading, needs_ports: bool) -> Loaded:
    given = {role: value for role in "BCE" if (value := getattr(request, role)) is not None}
    for role, value in given.items():
        if isinstance(value, str | PathLike):
            given[role] = _variable(value, role, reading, or_only=True)
            stored = replace(stored, spare=[each for each in stored.spare if each.member != Path(value).name])
    # Among the named ports of a saved system, `inputs` and `outputs` choose.
    port_names = saved.port_names(stored.label, stored.manifest)
    for side, replacements in (("input", ("B", "random_inputs")), ("output", ("C",))):
        if set(replacements) & set(request.given()):
            port_names[side] = None
    choice = {f"{side}s": getattr(request, f"{side}s") for side in port_names if port_names[side]}
    request = copy(request)
    for keyword in choice:
        setattr(request, keyword, None)

    parts = Parts(stored, given, reading.limit)
    assembly = Assembly(parts, request, needs_ports)
    system = assembly.system()
    for (side, known), count in zip(port_names.items(), (system.m, system.p), strict=True):
        if known and len(known) == count:
            setattr(system, f"{side}_names", known)
    if any(choice.values()):
        system = ports.chosen(stored.label, system, choice.get("inputs"), choice.get("outputs"))
    return Loaded(system, parts.unused(assembly.orders | {system.n}))


def read_model(
    path: str | PathLike[str], request: Request, needs_ports: bool = True
) -> Loaded | ParametricSystem:
    """Do the work of `load_system`. Unless it `needs_ports`, a model without a B gets no inputs."""
    path = as_path(path)
    if is_netlist(path):
        return _announced(path, Loaded(_netlist(path, request), {}))
    with _reading(request.max_bytes, request.decimal) as reading:
        place = Place(path, reading)
        parametric = saved_parametric(place, request.given())
        if parametric is not None:
            return parametric
        return _announced(path, _assembled(model_at(place, request), request, reading, needs_ports))


def read_system(path: str | PathLike[str], request: Request, needs_ports: bool = True) -> Loaded:
    """Read a model that must have no parameters."""
    model = read_model(path, request, needs_ports)
    if isinstance(model, ParametricSystem):
        raise InputError(f"{path} holds {model}. Only reduce and simulate take a model with parameters.")
    return model


def _announced(path: Path, loaded: Loaded) -> Loaded:
    for name, matrix, fault in (
        ("B", loaded.system.B, "no input reaches a state"),
        ("C", loaded.system.C, "no output sees a state"),
    ):
        if matrix.size and not matrix.any():
            warn(f"{path}: {name} is all zero, so {fault}. Check the ports.", UserWarning)
    if loaded.unused:
        listed = ", ".join(f"{name} ({shape[0]} × {shape[1]})" for name, shape in loaded.unused.items())
        warn(
            f"{path}: left unused: {listed}. Whatever of this belongs to the model is missing from it; "
            "read it with load_matrix and build a System.",
            UserWarning,
        )
    return loaded


def load_system(
    path: str | PathLike[str],
    *,
    B: Any = None,
    C: Any = None,
    E: Any = None,
    inputs: str | Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
    rayleigh: Sequence[float] | None = None,
    damping_ratio: Sequence[float] | None = None,
    dt: float | None = None,
    random_inputs: int | None = None,
    seed: int = 0,
    negate: bool = False,
    name: str | None = None,
    decimal: str | None = None,
    max_bytes: int | None = None,
) -> System | ParametricSystem:
    """Read E x' = A x + B u, y = C x + D u, or M q'' + D q' + K q = B u, y = C q.

    Parameters
    ----------
    path
        What `load_matrix` reads; the stem of a set of files, as rail for rail.A, rail.B, …; the folder of an
        export from Abaqus, Ansys, CalculiX, COMSOL or Nastran; or a SPICE netlist.
    B, C, E
        Arrays or paths, which replace the file's. Beside M and K, E is the damping.
    inputs, outputs
        Ports by name. "2035:UZ" or "2035:3" is a force or a displacement at a node, "row:12" the same in a
        row counted from 1, and the name of a load file is that load. In a netlist they are names like "Vin1"
        and "V(out)". Of a saved system with named ports, they choose some. A name may hold a range, as in
        "2035..2040:UZ", or the wildcards * and ?. "@ports.txt" stands for the names in that file.
    rayleigh
        (α, β), which adds the damping α M + β K.
    damping_ratio
        (ζ, ω₁, ω₂), which adds the Rayleigh damping that gives modes of the angular frequencies ω₁ and ω₂ the
        fraction ζ of critical damping.
    dt
        The step of a discrete-time model, or 0 for continuous time, whatever the file says.
    random_inputs, seed
        Take for B that many standard normal columns, drawn from this seed.
    negate
        Use −A, which makes a stable model of a positive definite stiffness matrix.
    name
        The struct, set or job to read, if there are several.
    decimal, max_bytes
        As for `load_matrix`.

    Returns
    -------
    System or ParametricSystem
        The latter only if one was saved. That of a structure has the state [q; q'], as from
        `System.second_order`.

    Raises
    ------
    InputError
        It names the file and its fault, or for a wrong port lists those that exist.

    Warns
    -----
    UserWarning
        For whatever has to be assumed, such as C = Bᵀ where there is no C, and for every matrix of a fitting
        size that is left unused.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for name, line in {"sti": "1 1 4.0", "mas": "1 1 1.0", "dof": "7.3"}.items():
    ...         _ = pathlib.Path(folder, f"spring.{name}").write_text(line + "\\n")
    ...     spring = load_system(folder, inputs="7:UZ", outputs="7:UZ", damping_ratio=(0.01, 1, 10))
    >>> spring.transfer_function(0).real
    array([[0.25]])
    """
    request = Request(
        B,
        C,
        E,
        inputs,
        outputs,
        rayleigh,
        damping_ratio,
        dt,
        random_inputs,
        seed,
        negate,
        name,
        decimal,
        max_bytes,
    )
    model = read_model(path, request)
    return model if isinstance(model, ParametricSystem) else model.system


def load_solution(
    path: str | PathLike[str], *, max_bytes: int | None = None
) -> LowRankSolution | SylvesterSolution:
    """Read a solution that its `save` method wrote, in this release or an earlier one.

    Parameters
    ----------
    path
        A .npz or .mat file.
    max_bytes
        As for `load_matrix`.

    Returns
    -------
    LowRankSolution or SylvesterSolution
        The solution that was saved, with its residual, history and statistics.

    Raises
    ------
    InputError
        If the file is missing or damaged, holds no saved solution, or has a later version of the format.

    Examples
    --------
    >>> import tempfile, lowrank_riccati as lr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lr.care([[1.0]], [1], [0]).save(f"{folder}/X.npz")
    ...     load_solution(f"{folder}/X.npz").K.round(12)
    array([[2.]])
    """
    with _reading(max_bytes) as reading:
        return saved.solution_from(str(path := as_path(path)), variables_at(path, reading))
