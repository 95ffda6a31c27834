"""Balanced truncation (Moore, 1981), and the loop of every reduction: approximate, truncate, measure."""

from collections.abc import Callable
from dataclasses import replace
from typing import Unpack, cast

import numpy as np

from ..core.errors import InputError, warn
from ..core.results import Stats
from ..projection.surrogate import Surrogate
from ..solvers.options import Options, SharedKeywords
from ..solvers.session import collective
from ..systems.gramians import linear_options
from ..systems.solver import require_system
from ..systems.system import System
from .attempts import DOUBT, Attempt
from .bounded import by_balancing
from .plan import Plan, planned
from .ports import port_scaling
from .request import Request, require_flag
from .result import Reduction
from .route import Route
from .searched import by_search

#: The first surrogate's relative accuracy, as a share of `tol`.
SHARE_OF_TOL = 0.02
#: The same for a given order, and for the order zero, which asks for the singular values alone.
FOR_ORDER = 1e-5
FOR_VALUES = 1e-7
#: The most surrogates for one reduction.
ATTEMPTS = 4
#: The finest accuracy that one is asked for.
FINEST = 1e-16


def _first_accuracy(request: Request) -> float:
    if request.tol is not None:
        return SHARE_OF_TOL * request.tol
    return FOR_ORDER if request.order else FOR_VALUES


def _next_accuracy(accuracy: float, route: Route, attempt: Attempt) -> float:
    """Go on from what the surrogate has reached, by a little more than the factor by which it fell short."""
    reached = min(accuracy, route.error / attempt.scale or np.inf)
    shortfall = DOUBT * attempt.expected / (attempt.doubt or np.inf)
    return float(max(reached * np.clip(shortfall / 5, 1e-4, 0.1), FINEST))


def best_attempt(plan: Plan, attempt_with: Callable[[Route, Surrogate], Attempt]) -> Attempt:
    """Go on to better surrogates while the full model disagrees, and that helps."""
    accuracy = _first_accuracy(plan.route.request)
    best = None
    for _ in range(ATTEMPTS):
        earlier_route = plan.route
        surrogate = plan.approximate(accuracy)
        route = plan.route
        attempt = attempt_with(route, surrogate)
        if route.setback is not None:
            complaint = f"{route.setback.error} The error of this result is known only where it was measured."
            return replace(attempt, bound=None, complaint=complaint)
        is_first = best is None or route is not earlier_route
        has_gained = best is None or is_first or attempt.doubt < best.doubt / 2 or attempt.order > best.order
        if has_gained or not attempt.complaint:
            best = attempt
        if not (attempt.wants_more and has_gained and attempt.scale) or accuracy <= FINEST:
            break
        if attempt.doubt > 3 * route.error:
            route.revisit(attempt.weakest)
        if route.is_final:
            break
        accuracy = _next_accuracy(accuracy, route, attempt)
    assert best is not None
    return best


def conclude(route: Route, attempt: Attempt, is_lqg: bool = False) -> Reduction:
    """Form the bases, and say what is left to say."""
    with route.resources.phase("balancing"):
        system, V, W = attempt.build()
    if attempt.complaint is not None:
        warn(attempt.complaint)
    factorizations, solves, seconds = route.resources.totals()
    reason = "; ".join([*route.record, *attempt.changes])
    kept_poles = [np.linalg.eigvals(part.A) for part in route.kept]
    reduction = Reduction(
        system=system,
        hsv=attempt.hsv,
        error_bound=attempt.bound,
        V=V,
        W=W,
        gramians=attempt.gramians,
        measured_error=attempt.measured,
        stats=Stats(
            route.method, route.factorizations.name, 0, factorizations, solves, seconds, reason=reason
        ),
        is_lqg=is_lqg,
        band=route.request.band,
        _reference=attempt.reference,
        _exact=system.n - attempt.order,
        kept_poles=np.sort_complex(np.concatenate([np.zeros(0), *kept_poles]))[::-1],
    )
    if attempt.channels is not None:
        reduction.channel_errors = attempt.channels.relative_errors
    return reduction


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


def _reduce(
    system: System, request: Request, options: Options, solver_tol: float | None
) -> tuple[Reduction, Attempt]:
    attempt_with = by_balancing if request.band is None and request.preserve is None else by_search
    with planned(system, request, options, solver_tol) as plan:
        attempt = best_attempt(plan, attempt_with)
        return conclude(plan.route, attempt), attempt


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
    normalize_ports: bool = False,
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
        The number of states to keep, with those that are kept exactly. A model without low rank then comes
        back too, with a warning and its measured error.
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
    normalize_ports
        Scale the inputs and outputs to like gains first, so that the result does not depend on their units.
        `tol` and `hsv` then refer to the scaled model; the result and its errors are in your units.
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
        If `tol` cannot be met, because the model has no low rank on the frequencies asked for. The message
        names a band in which it has.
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
    require_flag("normalize_ports", normalize_ports)
    _refuse_combinations(system, request)
    checked = linear_options(system, with_solver_tol(options, solver_tol))
    if not normalize_ports:
        return _reduce(system, request, checked, solver_tol)[0]
    scaling = port_scaling(system, request, checked)
    reduction, attempt = _reduce(scaling.applied(system), request, checked, solver_tol)
    return scaling.undone(reduction, attempt)
