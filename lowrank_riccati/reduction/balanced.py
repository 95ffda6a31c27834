"""Balanced truncation (Moore, 1981), and the loop of every reduction: approximate, truncate, measure."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, Unpack, cast

import numpy as np

from ..core.errors import InputError, warn
from ..core.results import Stats
from ..pencils.operators import Operators
from ..projection.refinement import SMALL_ENOUGH
from ..projection.structure import NotDefinite
from ..projection.surrogate import Surrogate
from ..solvers.options import Options, SharedKeywords
from ..solvers.session import collective, session
from ..systems.gramians import linear_options
from ..systems.solver import SystemSolver, require_system, solver_for
from ..systems.structures import find_structure
from ..systems.system import System
from ..systems.takeover import Stagnation
from .attempts import DOUBT, Attempt
from .bounded import by_balancing
from .passivity import stores_its_norm
from .request import Request
from .result import Reduction
from .routes import GramianRoute, ProjectionRoute, Route, StructureRoute
from .searched import by_search

Result = TypeVar("Result")
#: The first surrogate's relative accuracy: as a share of `tol`; for a given order; for the values alone.
SHARE_OF_TOL, FOR_ORDER, FOR_VALUES = 0.02, 1e-5, 1e-7
#: The most surrogates for one reduction, and the finest accuracy that one is asked for.
ATTEMPTS, FINEST = 4, 1e-16
#: The ratio of the ports' widths from which one Gramian costs more than a whole projection.
LOPSIDED = 8


def best_attempt(route: Route, attempt_with: Callable[[Route, Surrogate], Attempt]) -> Attempt:
    """Go on to better surrogates while the full model disagrees, and that helps."""
    request, best = route.request, None
    accuracy = SHARE_OF_TOL * request.tol if request.tol else FOR_ORDER if request.order else FOR_VALUES
    for _ in range(ATTEMPTS):
        attempt = attempt_with(route, route.approximate(accuracy))
        has_gained = best is None or attempt.doubt < best.doubt / 2 or attempt.order > best.order
        best = attempt if best is None or has_gained or not attempt.complaint else best
        if not (attempt.wants_more and has_gained and attempt.scale) or accuracy <= FINEST:
            break
        if attempt.doubt > 3 * route.error:
            route.revisit(attempt.weakest)
        if route.is_final:
            break
        shortfall = DOUBT * attempt.expected / (attempt.doubt or np.inf)
        accuracy = max(
            min(accuracy, route.error / attempt.scale or np.inf) * np.clip(shortfall / 5, 1e-4, 0.1), FINEST
        )
    assert best is not None
    return best


def conclude(route: Route, attempt: Attempt, is_lqg: bool = False) -> Reduction:
    """Form the bases, and say what is left to say."""
    with route.resources.phase("balancing"):
        system, V, W = attempt.build()
    if attempt.complaint is not None:
        warn(attempt.complaint)
    factorizations, solves, seconds = route.resources.totals()
    stats = Stats(route.method, route.factorizations.name, 0, factorizations, solves, seconds)
    return Reduction(
        system,
        attempt.hsv,
        attempt.bound,
        V,
        W,
        attempt.gramians,
        attempt.measured,
        stats,
        is_lqg,
        route.request.band,
        attempt.reference,
        system.n - attempt.order,
    )


def with_solver_tol(options: SharedKeywords, solver_tol: float | None) -> SharedKeywords:
    """The options of the equations, whose `tol` the user calls `solver_tol`."""
    return cast(SharedKeywords, {**options, "tol": solver_tol})


def _refuse_combinations(system: System, request: Request) -> None:
    if request.preserve == "second_order" and request.order is not None and request.order % 2:
        raise InputError(
            'order counts two states for each position, so with preserve="second_order" it cannot be '
            f"{request.order}."
        )
    if request.preserve != "passivity":
        return
    if system.m != system.p:
        raise InputError(f"A passive model has one output for each input, not {system.p} for {system.m}.")
    if system.dt is not None:
        raise InputError(
            'preserve="passivity" is for continuous time. Reduce the model before it is sampled.'
        )
    if request.keep_unstable:
        raise InputError(
            'preserve="passivity" does not combine with keep_unstable: a passive model has no unstable mode, '
            "and one on the axis has no Gramian. Give that mode a loss, or for an oscillation a band."
        )


def _is_lopsided(solver: SystemSolver, solver_tol: float | None) -> bool:
    """Whether the wider port's Gramian is best avoided: a projection solves only with the narrower port."""
    system, options = solver.system, solver.options
    narrow, wide = sorted((system.m, system.p))
    is_free = options.method == "auto" and options.shifts is None and solver_tol is None
    is_large = solver.pencil.order > SMALL_ENOUGH and solver.pencil.has_adjoint
    return is_free and is_large and system.dt is None and wide > LOPSIDED * (narrow + 2)


def _first_order_route(
    system: System, operators: Operators, options: Options, request: Request, solver_tol: float | None
) -> GramianRoute | ProjectionRoute:
    if request.preserve == "second_order":
        raise InputError(
            'preserve="second_order" needs a model from System.second_order in continuous time, with '
            "Hermitian M ⪰ 0 and K ⪰ 0, and neither a method, shifts nor a backend of your own."
        )
    solver = solver_for(system, operators, options)
    if request.band is None and request.preserve is None and not _is_lopsided(solver, solver_tol):
        return GramianRoute(solver, request, solver_tol)
    route = ProjectionRoute(solver, request)
    if request.preserve is None or stores_its_norm(route.approximate(np.inf)):
        return route
    # Only a surrogate that is right on the whole axis can show passivity, and be balanced for it.
    return GramianRoute(solver, request, solver_tol)


def by_first_route(
    system: System,
    request: Request,
    options: Options,
    solver_tol: float | None,
    work: Callable[[Route], Result],
) -> Result:
    """Do the `work` on the first route that suits: the structure, its Gramians, or a projection."""
    with session(system.A, system.E, options, system.m + system.p) as operators:
        with suppress(NotDefinite):
            if (structure := find_structure(operators, system, options)) is not None:
                return work(StructureRoute(system, structure, request, options))
        route = _first_order_route(system, operators, options, request, solver_tol)
        try:
            return work(route)
        except Stagnation:
            return work(ProjectionRoute(route.solver, request))


@collective
def balanced_truncation(
    system: System,
    order: int | None = None,
    tol: float | None = None,
    *,
    band: tuple[float, float] | None = None,
    keep_unstable: bool = False,
    match_dc: bool = False,
    preserve: str | None = None,
    solver_tol: float | None = None,
    **options: Unpack[SharedKeywords],
) -> Reduction:
    """Reduce a system, with ‖G − Gᵣ‖∞ ≤ `error_bound` ≈ 2 Σ (dropped Hankel singular values).

    The result does not depend on the units of states, equations or time, and is checked against the full
    model. The polynomial part of an improper transfer function is kept exactly.

    Parameters
    ----------
    system
        The model, which must be stable unless `keep_unstable` is set.
    order
        The number of states to keep, with those that are kept exactly.
    tol
        Instead of `order`: the error, relative to the largest Hankel singular value, or in a band to the
        peak gain there. The default is 1e-4.
    band
        The angular frequencies (low, high) between which the model is to be accurate. The model then may
        be undamped.
    keep_unstable
        Keep the modes on and right of the axis exactly, rigid-body modes too. `hsv` and `tol` then refer to
        the rest.
    match_dc
        Keep the static gain G(0), or G(1) in discrete time.
    preserve
        "second_order" returns a structure, for `System.to_second_order`; "passivity" a passive model.
    solver_tol
        A relative residual that the Gramians must meet too. By default they go as far as the result needs.
    **options
        Those of `lyapunov`.

    Returns
    -------
    Reduction
        With `band` or `preserve`, no theorem gives a bound, and `error_bound` is None.

    Raises
    ------
    UnstableError
        For an unstable pole of the transfer function, or rigid-body modes, without `keep_unstable`.
    ConvergenceError
        If the model has no low rank on the frequencies asked for. A band usually cures that.
    InputError
        For options that do not combine, or a model that lacks what is to be preserved.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> reduction = lr.balanced_truncation(lr.gallery.penzl_fom(30), order=10)
    >>> reduction.system, reduction.measured_error <= reduction.error_bound
    (System(n=10, m=1, p=1), True)
    """
    request = Request.parse(order, tol, band, keep_unstable, match_dc, preserve, require_system(system).dt)
    _refuse_combinations(system, request)
    checked = linear_options(system, with_solver_tol(options, solver_tol))
    attempt_with = by_balancing if request.band is None and request.preserve is None else by_search
    return by_first_route(
        system, request, checked, solver_tol, lambda route: conclude(route, best_attempt(route, attempt_with))
    )
