"""LQG balanced truncation (Jonckheere and Silverman), with its bound on the coprime factors."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from ..core.errors import InputError
from ..core.linalg import Matrix, Vector
from ..projection.surrogate import Surrogate
from ..projection.sweep import gains
from ..solvers.goal import ENERGY, Goal
from ..solvers.options import SharedKeywords
from ..solvers.session import collective
from ..systems.control import optimal, riccati_options
from ..systems.solver import opened
from ..systems.system import System
from .attempts import NEGLIGIBLE, Attempt, builder
from .balanced import best_attempt, conclude, with_solver_tol
from .measure import channels, predict
from .plan import Plan
from .request import Request
from .result import Gramians, Reduction
from .route import Route
from .routes import GramianRoute, StaticRoute
from .truncate import order_for, resolved, tails, truncate


class _RiccatiRoute(GramianRoute):
    """The filter's and the regulator's solutions take the place of the Gramians."""

    def _solve(self, goal: Goal) -> Gramians:
        goal = replace(goal, energy=ENERGY, is_checked=False)
        return optimal(self.solver, dual=True, goal=goal), optimal(self.solver, dual=False, goal=goal)

    def _search(self, known: Vector) -> None:
        """Unstable poles are welcome, and the solves have examined their closed loops."""

    def _cost(self, hsv: Vector) -> Vector:
        return hsv / np.hypot(1, hsv)


def chordal_distance(first: Matrix, second: Matrix) -> Vector:
    """The gap between the graphs of G₁ and G₂ at each point. On the axis no coprime factors are closer."""
    identity = np.broadcast_to(np.eye(first.shape[2]), (len(first), *[first.shape[2]] * 2))
    U, V = (np.linalg.qr(np.concatenate([np.nan_to_num(G), identity], axis=1))[0] for G in (first, second))
    return gains(U - V @ (V.conj().transpose(0, 2, 1) @ U))


def _attempt(route: Route, surrogate: Surrogate) -> Attempt:
    assert surrogate.hsv is not None
    request = route.request
    costs = surrogate.hsv / np.hypot(1, surrogate.hsv)
    bounds = tails(costs)
    largest = costs.max(initial=0)
    order = min(order_for(costs, request, route.allowance * largest), surrogate.order)
    reduced = truncate(surrogate, order)
    frequencies = predict(surrogate, reduced, distance=chordal_distance).frequencies
    evidence = route.evaluate(frequencies, off_axis=False)
    excess = max(evidence.error(surrogate, chordal_distance) - bounds[surrogate.order], 0)
    doubt = route.allowance * largest + 2 * excess
    bound = max(bounds[order] + doubt, evidence.error(reduced, chordal_distance))
    complaint = None
    if bound > max(2 * bounds[order], (request.tol or NEGLIGIBLE) * largest) > 0:
        complaint = (
            f"The coprime factors may differ by {bound:.1e}, where the dropped characteristic values promise "
            f"{bounds[order]:.1e}: the full model and its Riccati solutions agree no better."
        )
    elif request.order is not None and request.order > resolved(costs):
        complaint = (
            f"The solutions resolve only {order} states, so the order is {order} instead of {request.order}."
        )
    return Attempt(
        build=builder(route, reduced, []),
        order=order,
        hsv=surrogate.hsv,
        bound=float(bound),
        measured=evidence.error(reduced),
        scale=largest,
        expected=bounds[order],
        doubt=bound - bounds[order],
        weakest=evidence.worst_frequency(surrogate),
        complaint=complaint,
        gramians=route.solutions,
        channels=channels(surrogate, reduced, evidence),
    )


@collective
def lqg_balanced_truncation(
    system: System,
    order: int | None = None,
    tol: float | None = None,
    *,
    solver_tol: float | None = None,
    **options: Unpack[SharedKeywords],
) -> Reduction:
    """Reduce a system that may be unstable, by balancing its filter and control Riccati equations.

    Parameters
    ----------
    system
        The model, stabilizable and detectable.
    order
        The number of states to keep.
    tol
        Instead of `order`: the bound, relative to the largest term σ/√(1 + σ²). The default is 1e-4.
    solver_tol
        A relative residual that the two solutions must meet too.
    **options
        Those of `care`.

    Returns
    -------
    Reduction
        Its `error_bound` ≈ 2 Σ σ/√(1 + σ²), over the dropped values, is on the normalized coprime factors
        and not on G. `measured_error` is on G, and so may exceed it.

    Raises
    ------
    NoSolutionError
        If B cannot move an unstable mode, or C does not see one.
    InputError
        If the transfer function is improper.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> lr.lqg_balanced_truncation(lr.gallery.reaction_diffusion(6), order=8).system
    System(n=8, m=3, p=3)
    """
    request = Request.parse(order, tol)
    with opened(system, riccati_options(system, with_solver_tol(options, solver_tol))) as solver:
        if not solver.is_proper:
            raise InputError(
                "The transfer function is improper, so it has no LQG problem. balanced_truncation keeps its "
                "polynomial part, and with keep_unstable=True its unstable modes."
            )
        route: Route = StaticRoute(solver, request, "the model has no dynamics")
        if solver.pencil.order:
            route = _RiccatiRoute(solver, request, solver_tol, "LQG balancing takes two Riccati equations")
        return conclude(route, best_attempt(Plan(iter([route])), _attempt), is_lqg=True)
