"""The keyword options that all sparse solvers share."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypedDict

from ..backends.protocol import Backend
from ..backends.selection import BACKENDS
from ..core import checks
from ..core.errors import InputError
from ..core.parallel import default_workers
from ..core.results import Progress

PROJECTIONS = ("rational_krylov", "extended_krylov", "dense")
LINEAR_METHODS = ("auto", "adi", *PROJECTIONS)
RICCATI_METHODS = ("auto", "radi", "newton_adi", *PROJECTIONS)
STRATEGIES = ("adaptive", "projection", "wachspress", "penzl")


class SharedKeywords(TypedDict, total=False):
    """The options, but for `tol`, to which a reduction gives a meaning of its own."""

    method: str
    maxiter: int | None
    backend: str | Backend
    memory: float | None
    workers: int | None
    progress: bool
    callback: Callable[[Progress], object] | None
    strict: bool
    shifts: Any
    galerkin: bool


class Keywords(SharedKeywords, total=False):
    """What `**options` may hold."""

    tol: float


@dataclass(frozen=True)
class Options:
    """The checked options, with their defaults."""

    method: str = "auto"
    tol: float = 1e-10
    maxiter: int = 2000
    backend: str | Backend = "auto"
    memory: float | None = None
    workers: int = 0
    progress: bool = False
    callback: Callable[[Progress], object] | None = None
    strict: bool = True
    #: A strategy's name, or a vector of continuous-time shifts.
    shifts: Any = None
    galerkin: bool = False
    #: Whether the user named `tol`, and so wants to hear if it is missed. This is no keyword.
    is_tol_given: bool = False

    @classmethod
    def parse(
        cls, keywords: Mapping[str, Any], methods: tuple[str, ...], discrete: bool = False
    ) -> "Options":
        """Check the user's keywords. None stands for the default."""
        known = [field.name for field in fields(cls) if field.name != "is_tol_given"]
        for name in keywords.keys() - known:
            hint = " Give B or C to name the equation." if name == "trans" else ""
            raise InputError(f"There is no option {name!r}.{hint} The options are {', '.join(known)}.")
        chosen = {name: value for name, value in keywords.items() if value is not None}
        given = replace(cls(workers=default_workers()), **chosen)
        checks.choice("method", given.method, methods)
        if isinstance(given.backend, str):
            checks.choice("backend", given.backend, BACKENDS)
        elif not isinstance(given.backend, Backend):
            raise InputError("backend must be a name, or an object with a method factorize(shift).")
        if given.callback is not None and not callable(given.callback):
            raise InputError(f"callback must be callable, not {given.callback!r}.")
        if given.memory is not None and not (isinstance(given.memory, numbers.Real) and given.memory >= 0):
            raise InputError(f"memory must be a number of bytes, not {given.memory!r}.")
        if given.shifts is not None and given.method in PROJECTIONS:
            raise InputError(f"shifts belong to the ADI methods; method={given.method!r} chooses its own.")
        return replace(
            given,
            tol=checks.positive_number("tol", given.tol),
            is_tol_given="tol" in chosen,
            maxiter=checks.whole_number("maxiter", given.maxiter),
            workers=checks.whole_number("workers", given.workers),
            shifts=_shifts(given.shifts, discrete),
        )


def _shifts(shifts: Any, discrete: bool) -> Any:
    if shifts is None or isinstance(shifts, str):
        return shifts if shifts is None else checks.choice("shifts", shifts, STRATEGIES)
    values = checks.dense_matrix("shifts", shifts).ravel()
    if discrete:
        if not values.size or (abs(values) >= 1).any():
            raise InputError("shifts must lie inside the unit circle, like the eigenvalues of (A, E).")
        return (values - 1) / (values + 1)
    if not values.size or (values.real >= 0).any():
        raise InputError(
            "shifts must have negative real parts, like the eigenvalues: ADI solves with A + sE."
        )
    return values
