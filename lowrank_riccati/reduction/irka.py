"""H₂-optimal reduction by IRKA (Gugercin, Antoulas and Beattie, 2008), iterated on a surrogate.

The tangential Krylov bases at the mirrored poles solve two Sylvester equations, which need no eigenvectors.
The surrogate is brought to Schur form once, so a step costs next to nothing.
"""

from contextlib import suppress
from typing import Unpack

import numpy as np
from scipy.linalg import block_diag, get_lapack_funcs, schur

from ..core import checks
from ..core.errors import ConvergenceError, InputError
from ..core.linalg import Matrix, Vector, adjoint
from ..projection.surrogate import Surrogate
from ..projection.sweep import StateSpace
from ..solvers.options import SharedKeywords
from ..solvers.session import collective
from ..systems.gramians import linear_options
from ..systems.solver import require_system
from ..systems.system import System
from .attempts import Attempt, builder, reference
from .balanced import by_first_route, conclude, with_solver_tol
from .measure import predict
from .request import Request
from .result import Reduction
from .routes import Route
from .split import polynomial_parts
from .truncate import balance, resolved, truncate

#: Relative to σ₁: the accuracy asked of the first surrogate and of a second, and the tail that they may lack.
ACCURACIES, TAIL = (1e-7, 1e-11), 1e-9
#: The most steps, and the mean movement of the poles, relative to their damping, that ends them.
STEPS, SETTLED = 1000, 1e-9
#: The least share of a step that is taken.
LEAST_REACH = 0.25
#: The relative miss of the interpolation conditions above which the result is not called optimal.
INTERPOLATION = 1e-5


def _continuous(model: StateSpace) -> StateSpace:
    """A discrete model's Cayley transform has the same Gramian and the same C, and so the same H₂ norm."""
    if model.dt is None:
        return model
    inverse = np.linalg.inv(model.A + np.eye(len(model.A)))
    return StateSpace(np.eye(len(inverse)) - 2 * inverse, np.sqrt(2) * inverse @ model.B, model.C, model.D)


def _distance(first: Surrogate, second: Surrogate) -> float:
    """The H₂ norm of the difference, from a factor of its Gramian, so that no digits cancel."""
    from ..dense.gramians import gramian_pair

    (A, B, C, *_), (Ar, Br, Cr, *_) = _continuous(first.model), _continuous(second.model)
    outputs = np.hstack([C, -Cr])
    return float(
        np.linalg.norm(outputs @ gramian_pair(block_diag(A, Ar), np.vstack([B, Br]), outputs[:0])[0])
    )


def _bases(model: StateSpace, states: Vector) -> tuple[Matrix, Matrix, bool]:
    """Iterate from these `states`. Return V and W of the fixed point and True, or those of the best step."""
    dtype, order = np.result_type(*model[:3]), len(states)
    T, U = schur(model.A.astype(dtype))
    B, C, (trsyl,) = adjoint(U) @ model.B, model.C @ U, get_lapack_funcs(["trsyl"], [T])

    def sylvester(left: Matrix, right: Matrix, constant: Matrix, dual: bool) -> Matrix:
        X, scale, _ = trsyl(left, right, -constant, *(("C", "N") if dual else ("N", "C")))
        return X / scale

    V = W = adjoint(U)[:, states]
    best, least, previous = (V, W), np.inf, np.zeros(order)
    reach, last = 1.0, np.inf
    for _ in range(STEPS):
        S, Q = schur(adjoint(W) @ T @ V)
        Br, Cr, poles = adjoint(W @ Q) @ B, C @ V @ Q, np.linalg.eigvals(S)
        is_stable = poles.real.max() < 0
        if np.abs(poles[:, None] - previous).min(axis=1).dot(1 / np.abs(poles.real)) < SETTLED * order:
            return (U @ V, U @ W, True) if is_stable else (U @ best[0], U @ best[1], False)
        if not is_stable:
            # The shifts must stay on the side that the surrogate has no poles on.
            S = S - np.diag(2 * np.maximum(S.diagonal().real, 0))
        X, Y = sylvester(T, S, B @ adjoint(Br), False), sylvester(T, S, adjoint(C) @ Cr, True)
        # The squared error, less the surrogate's squared norm.
        error = np.vdot(Cr, Cr @ sylvester(S, S, Br @ adjoint(Br), False) - 2 * C @ X).real
        if is_stable and error < least:
            best, least = (V, W), error
        # A step that has raised the error has overshot, as in a cycle, and the later ones go less far.
        reach = max(reach / 2, LEAST_REACH) if error > last + 1e-12 * abs(last) else reach
        last, previous = error, poles
        try:
            X, Y = (np.linalg.qr(M)[0] for M in (X, Y))
            V, W = (
                np.linalg.qr((1 - reach) * old + reach * new @ np.linalg.inv(adjoint(other) @ new))[0]
                for old, new, other in ((V, X, W), (W, Y, V))
            )
            W = W @ adjoint(np.linalg.inv(adjoint(W) @ V))
        except np.linalg.LinAlgError:
            break
    return U @ best[0], U @ best[1], False


def _from(surrogate: Surrogate, states: Vector) -> tuple[Surrogate, bool]:
    V, W, has_settled = _bases(_continuous(surrogate.model), states)
    if surrogate.model.dt is not None:
        W = np.linalg.solve(adjoint(surrogate.model.A) + np.eye(len(W)), W)
        W = W @ adjoint(np.linalg.inv(adjoint(W) @ V))
    return surrogate.projected(V, W), has_settled


def _optimized(surrogate: Surrogate, start: Surrogate) -> Surrogate:
    """The best optimum from up to three starts, unless `start` is better still.

    Any choice of balanced states is a stable model. Besides the leading ones, two choices reach further
    down, and often end in a lower minimum.
    """
    if not 0 < (order := start.order) < surrogate.order:
        return start
    leading = np.arange(order)
    choices = leading, np.where(leading < order // 2, leading, leading + order // 2), 2 * leading
    ceiling, results = _distance(surrogate, start), []
    for states in dict.fromkeys(tuple(states) for states in choices if states[-1] < surrogate.order):
        with suppress(np.linalg.LinAlgError, ConvergenceError):
            reduced, has_settled = _from(surrogate, np.array(states))
            if reduced.sweep.is_stable and (error := _distance(surrogate, reduced)) <= ceiling:
                results.append((not has_settled, error, reduced))
    return min(results, key=lambda result: result[:2])[2] if results else start


def _interpolation_miss(route: Route, surrogate: Surrogate, reduced: Surrogate) -> float:
    """The largest relative miss of G b = Gᵣ b and c G = c Gᵣ at the mirrored poles.

    The surrogate is asked at all of them, and the full model at the most dominant ones.
    """
    A, B, C, D, dt = reduced.model
    poles, vectors = np.linalg.eig(A)
    right, left = np.linalg.solve(vectors, B).conj(), adjoint(C @ vectors)
    points: Vector = -poles.conj() + 0j if dt is None else 1 / np.where(poles == 0, 1e-100, poles).conj() + 0j
    weights = np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=1) / np.abs(points - poles)
    ranking = np.argsort(-weights)
    points, right, left = points[ranking], right[ranking], left[ranking]
    values, evidence = surrogate.sweep.by_solves(points), route.at(points)
    values[: len(evidence.values)] = evidence.values
    gaps = values - reduced.sweep.by_solves(points)
    misses = (
        np.linalg.norm(np.einsum(path, gaps, directions), axis=1) / np.linalg.norm(directions, axis=1)
        for path, directions in (("kpm,km->kp", right), ("kpm,kp->km", left))
    )
    return float(np.max(list(misses)) / np.linalg.norm(values - D, axis=(1, 2)).max())


def _attempt(route: Route, accuracy: float, order: int) -> Attempt:
    surrogate = route.approximate(accuracy)
    if surrogate.hsv is None:
        surrogate = balance(surrogate, route.request)[0]
    hsv = surrogate.hsv
    assert hsv is not None
    # States below the Gramians' accuracy may be unstable.
    while not surrogate.sweep.is_stable:
        surrogate = truncate(surrogate, surrogate.order - 1)
    exact = polynomial_parts(route.polynomial, route.system.n)
    wanted = order - (taken := sum(len(part.A) for part in exact))
    if wanted < 0:
        raise InputError(f"order = {order} is too low: {taken} states are kept exactly, and count too.")
    start = truncate(surrogate, min(wanted, surrogate.order, resolved(hsv)))
    with route.resources.phase("irka"):
        reduced = _optimized(surrogate, start)
    peak, frequencies = predict(surrogate, reduced)
    evidence, complaint = route.evaluate(frequencies, off_axis=True), None
    if reduced.order < wanted:
        complaint = f"The Gramians resolve only {reduced.order} states, so the order is less than {order}."
    elif reduced.order and (miss := _interpolation_miss(route, surrogate, reduced)) > INTERPOLATION:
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

    def reduce(route: Route) -> Reduction:
        for accuracy in ACCURACIES:
            attempt = _attempt(route, accuracy, order)
            if route.is_final or (attempt.order >= order and attempt.doubt <= attempt.expected / 100):
                break
        return conclude(route, attempt)

    checked = linear_options(system, with_solver_tol(options, solver_tol))
    return by_first_route(system, Request(None, TAIL), checked, solver_tol, reduce)
