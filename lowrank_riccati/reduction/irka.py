"""H₂-optimal reduction by IRKA (Gugercin, Antoulas and Beattie, 2008), iterated on a surrogate.

The error has many local minima, so the iteration runs from several starts. The best result is then held
against the full model, which an optimum interpolates at its mirrored poles.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Unpack

import numpy as np
from scipy.linalg import block_diag

from ..core import checks
from ..core.errors import Error, InputError
from ..core.linalg import Vector, adjoint
from ..projection.surrogate import Surrogate
from ..projection.sweep import StateSpace
from ..solvers.options import SharedKeywords
from ..solvers.session import collective
from ..systems.gramians import linear_options
from ..systems.solver import require_system
from ..systems.system import System
from .attempts import Attempt, builder, reference
from .balanced import conclude, with_solver_tol
from .h2_descent import Descent, Optimum, with_real_poles
from .measure import channels, predict
from .plan import Plan, planned
from .request import Request
from .result import Reduction
from .route import Route
from .split import polynomial_parts
from .truncate import balance, resolved, truncate

#: Relative to σ₁, the accuracy asked of the first surrogate and of a second.
ACCURACIES = (1e-7, 1e-11)
#: Relative to σ₁, the tail that they may lack.
TAIL = 1e-9
#: The relative miss of the interpolation conditions above which the result is not called optimal.
INTERPOLATION = 1e-5


def _continuous(model: StateSpace) -> StateSpace:
    """A discrete model's Cayley transform has the same Gramian and the same C, and so the same H₂ norm."""
    if model.dt is None:
        return model
    inverse = np.linalg.inv(model.A + np.eye(len(model.A)))
    return StateSpace(np.eye(len(inverse)) - 2 * inverse, np.sqrt(2) * inverse @ model.B, model.C, model.D)


def _distance(first: Surrogate, second: Surrogate) -> float:
    """The H₂ norm of the difference, from a factor of its Gramian, so that no digits cancel.

    It is infinite unless the second model is clearly stable. A truncation that splits a pair may not be.
    """
    from ..dense.gramians import gramian_pair

    if not second.sweep.is_stable:
        return np.inf
    full = _continuous(first.model)
    reduced = _continuous(second.model)
    outputs = np.hstack([full.C, -reduced.C])
    try:
        Z, _ = gramian_pair(block_diag(full.A, reduced.A), np.vstack([full.B, reduced.B]), outputs[:0])
    except (Error, np.linalg.LinAlgError):
        return np.inf
    return float(np.linalg.norm(outputs @ Z))


def _stable_truncation(surrogate: Surrogate, order: int) -> Surrogate:
    """The balanced truncation of this order, or if it has no H₂ norm, of the next lower one that has."""
    while order and np.isinf(_distance(surrogate, truncate(surrogate, order))):
        order -= 1
    return truncate(surrogate, order)


def _starts(surrogate: Surrogate, order: int) -> Iterator[StateSpace]:
    """Models of the order, in continuous time.

    Any choice of balanced states is one. Besides the leading states, two choices reach further down, and
    often end in a lower minimum. Then come those with fewer leading states and real poles of their own.
    """
    model = _continuous(surrogate.model)

    def on_states(states: list[int]) -> StateSpace:
        return StateSpace(model.A[np.ix_(states, states)], model.B[states], model.C[:, states], model.D)

    leading = np.arange(order)
    with_gap = np.where(leading < order // 2, leading, leading + order // 2)
    for states in dict.fromkeys(tuple(choice.tolist()) for choice in (leading, with_gap, 2 * leading)):
        if states[-1] < surrogate.order:
            yield on_states(list(states))
    fewer = _stable_truncation(surrogate, order - 1).order
    yield from with_real_poles(model, on_states(list(range(fewer))), order)


def _projected(surrogate: Surrogate, optimum: Optimum) -> Surrogate:
    """Undo the Cayley transform, if there was one, and project."""
    V, W, _ = optimum
    if surrogate.model.dt is not None:
        W = np.linalg.solve(adjoint(surrogate.model.A) + np.eye(len(W)), W)
        W = W @ adjoint(np.linalg.inv(adjoint(W) @ V))
    return surrogate.projected(V, W)


def _optimized(surrogate: Surrogate, order: int) -> Surrogate:
    """The best optimum from all starts, unless balanced truncation is better still."""
    if not 0 < order < surrogate.order:
        return truncate(surrogate, order)
    truncation = _stable_truncation(surrogate, order)
    ceiling = _distance(surrogate, truncation)
    descent = Descent(_continuous(surrogate.model))
    results = []
    for optimum in chain.from_iterable(map(descent.optima, _starts(surrogate, order))):
        reduced = _projected(surrogate, optimum)
        error = _distance(surrogate, reduced)
        if error <= ceiling:
            results.append((not optimum.has_settled, error, reduced))
    return min(results, key=lambda result: result[:2])[2] if results else truncation


def _interpolation_miss(route: Route, surrogate: Surrogate, reduced: Surrogate) -> float:
    """The largest relative miss of G b = Gᵣ b and c G = c Gᵣ at the mirrored poles.

    The surrogate is asked at all of them, and the full model at the most dominant ones.
    """
    A, B, C, D, dt = reduced.model
    poles, vectors = np.linalg.eig(A)
    right = np.linalg.solve(vectors, B).conj()
    left = adjoint(C @ vectors)
    points: Vector = -poles.conj() + 0j
    if dt is not None:
        points = 1 / np.where(poles == 0, 1e-100, poles).conj() + 0j
    dominance = np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=1) / np.abs(points - poles)
    ranking = np.argsort(-dominance)
    points, right, left = (M[ranking] for M in (points, right, left))
    values = surrogate.sweep.by_solves(points)
    evidence = route.at(points)
    values[: len(evidence.values)] = evidence.values
    gaps = values - reduced.sweep.by_solves(points)
    misses = (
        np.linalg.norm(np.einsum(path, gaps, directions), axis=1) / np.linalg.norm(directions, axis=1)
        for path, directions in (("kpm,km->kp", right), ("kpm,kp->km", left))
    )
    return float(np.max(list(misses)) / np.linalg.norm(values - D, axis=(1, 2)).max())


def _attempt(plan: Plan, accuracy: float, order: int) -> Attempt:
    surrogate = plan.approximate(accuracy)
    route = plan.route
    if surrogate.hsv is None:
        surrogate = balance(surrogate, route.request)[0]
    hsv = surrogate.hsv
    assert hsv is not None
    # States below the Gramians' accuracy may be unstable.
    while not surrogate.sweep.is_stable:
        surrogate = truncate(surrogate, surrogate.order - 1)
    exact = polynomial_parts(route.polynomial, route.system.n)
    taken = sum(len(part.A) for part in exact)
    wanted = order - taken
    if wanted < 0:
        raise InputError(f"order = {order} is too low: {taken} states are kept exactly, and count too.")
    with route.resources.phase("irka"):
        reduced = _optimized(surrogate, min(wanted, surrogate.order, resolved(hsv)))
    peak, frequencies = predict(surrogate, reduced)
    evidence = route.evaluate(frequencies, off_axis=True).joined(route.resonances)
    miss = _interpolation_miss(route, surrogate, reduced) if reduced.order else 0.0
    complaint = None
    if reduced.order < min(wanted, route.system.n):
        complaint = f"The Gramians resolve only {reduced.order} states, so the order is less than {order}."
    elif miss > INTERPOLATION:
        complaint = (
            f"IRKA found no optimum: the interpolation conditions hold only to {miss:.1e}. The result is the "
            "best model that it met, and no worse than balanced truncation. Try a neighbouring order."
        )
    return Attempt(
        build=builder(route, reduced, exact),
        order=reduced.order,
        hsv=hsv,
        bound=None,
        measured=evidence.error(reduced),
        scale=hsv.max(initial=0),
        expected=peak,
        doubt=evidence.error(surrogate),
        weakest=evidence.worst_frequency(surrogate),
        complaint=complaint,
        gramians=route.solutions,
        reference=reference(route, surrogate),
        channels=channels(surrogate, reduced, evidence),
    )


@collective
def irka(
    system: System, order: int, *, solver_tol: float | None = None, **options: Unpack[SharedKeywords]
) -> Reduction:
    """Reduce a stable system to a local minimum of the H₂ error, starting from balanced truncation.

    Parameters
    ----------
    system
        The model, in continuous or discrete time.
    order
        The number of states to keep.
    solver_tol
        A relative residual that the Gramians must meet too.
    **options
        Those of `lyapunov`.

    Returns
    -------
    Reduction
        A stable model, with an H₂ error no larger than balanced truncation's. If it does not interpolate the
        full model as an optimum does, there is an `AccuracyWarning`. `error_bound` is None.

    Raises
    ------
    UnstableError
        If the system is not stable.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> lr.irka(lr.gallery.penzl_fom(30), 8).system
    System(n=8, m=1, p=1)
    """
    require_system(system)
    order = checks.whole_number("order", order, 0)
    checked = linear_options(system, with_solver_tol(options, solver_tol))
    with planned(system, Request(None, TAIL), checked, solver_tol) as plan:
        for accuracy in ACCURACIES:
            attempt = _attempt(plan, accuracy, order)
            if plan.route.is_final or (attempt.order >= order and attempt.doubt <= attempt.expected / 100):
                break
        return conclude(plan.route, attempt)
