"""From a method's name to its iteration, and the choice that "auto" makes."""

from collections.abc import Iterator
from functools import partial

from ..core.errors import InputError
from ..iterations import classic_shifts
from ..iterations.adi import ShiftSource, Store, adi
from ..iterations.galerkin import accelerated
from ..iterations.krylov import AdaptivePoles, ExtendedPoles, krylov
from ..iterations.newton import newton
from ..iterations.problem import Problem, Step
from ..iterations.shifts import AdaptiveShifts
from ..iterations.whole_space import whole_space
from ..pencils.base import Pencil
from .options import Options

#: Up to this order "auto" goes dense.
DENSE_BY_DEFAULT = 400
#: Above this one "dense" is refused.
DENSE_AT_MOST = 6000


def goes_dense(pencil: Pencil, width: int, options: Options) -> bool:
    """Whether to solve on the whole space, for a constant term of rank `width`."""
    if options.method == "dense":
        if pencil.n * pencil.order > DENSE_AT_MOST**2:
            raise InputError(
                f'method="dense" forms n × n arrays, and n = {pencil.n} is above {DENSE_AT_MOST}. '
                'Use method="auto".'
            )
        return True
    # Whoever names a back end or shifts means them to be used.
    if options.method != "auto" or options.shifts is not None or options.backend != "auto":
        return False
    is_small = pencil.order <= DENSE_BY_DEFAULT or (pencil.order <= 10 * width and pencil.n <= 3000)
    return is_small and pencil.n * pencil.order <= 10**7


def first_method(problem: Problem, options: Options) -> str:
    """The method that starts. Under "auto", rational Krylov takes over if ADI stagnates."""
    return adi_method(problem) if options.method == "auto" else options.method


def adi_method(problem: Problem) -> str:
    """The name under which ADI runs on this problem."""
    return "radi" if problem.G.size else "adi"


def _shift_source(options: Options) -> ShiftSource:
    if options.shifts is not None and not isinstance(options.shifts, str):
        return classic_shifts.CyclicShifts(partial(classic_shifts.given, options.shifts))
    if options.shifts in ("penzl", "wachspress"):
        return classic_shifts.CyclicShifts(getattr(classic_shifts, options.shifts))
    return classic_shifts.ProjectionShifts() if options.shifts == "projection" else AdaptiveShifts()


def iteration(name: str, problem: Problem, options: Options, store: Store | None = None) -> Iterator[Step]:
    """The steps of the named method. ADI writes to `store`, if one is given."""
    if name == "dense":
        return whole_space(problem)
    if name.endswith("krylov"):
        poles = AdaptivePoles if name == "rational_krylov" else ExtendedPoles
        return krylov(problem, poles(problem))
    if name == "newton_adi" and problem.G.size:
        steps = newton(problem, partial(_shift_source, options))
    else:
        steps = adi(problem, _shift_source(options), store)
    return (
        accelerated(problem, steps)
        if options.galerkin and problem.emphasis is None and problem.precision
        else steps
    )
