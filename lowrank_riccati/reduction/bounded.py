"""A reduction on the whole axis, with a bound that allows for what the surrogate itself may lack.

The bound on the truncation itself is twice the sum of the dropped Hankel singular values (Glover, 1984).
"""

from collections.abc import Callable

from ..core.linalg import Vector
from ..projection.surrogate import Surrogate
from .attempts import NEGLIGIBLE, Attempt, builder, reference, static_matcher
from .measure import channels, predict
from .request import Request
from .result import Gramians
from .route import Route
from .split import polynomial_parts
from .truncate import balance, order_for, resolved, tails, truncate


def _complaint(reduced: Surrogate, hsv: Vector, bound: float, request: Request) -> str | None:
    order = reduced.order
    largest = hsv.max(initial=0)
    promised = tails(hsv)[order]
    if not reduced.sweep.is_stable:
        return (
            f"The reduced model of order {order} is unstable, so the error bound does not hold: its last "
            "states are below the Gramians' accuracy. Lower the order or solver_tol."
        )
    if request.tol is not None and bound > request.tol * largest > 0:
        return (
            f"The error bound is {bound / largest:.1e} of the largest Hankel singular value, above tol = "
            f"{request.tol:.1e}: the full model and its Gramians agree no better."
        )
    if request.order is not None and bound > max(2 * promised, NEGLIGIBLE * largest):
        return (
            f"The error may reach {bound:.1e}, where the dropped Hankel singular values promise "
            f"{promised:.1e}: the full model and its Gramians agree no better."
        )
    if request.order is not None and request.order > resolved(hsv):
        return (
            f"The Gramians resolve only {order} states, so the order is {order} instead of {request.order}."
        )
    return None


def by_balancing(route: Route, surrogate: Surrogate) -> Attempt:
    """Balance and truncate the surrogate Gₛ, and bound ‖G − Gᵣ‖ by ‖G − Gₛ‖ + ‖Gₛ − Gᵣ‖."""
    exact = polynomial_parts(route.polynomial, route.system.n)
    request = route.rest_of(sum(len(part.A) for part in exact))
    gramians: Gramians | Callable[[], Gramians] | None = route.solutions
    if surrogate.hsv is None:
        balanced, Zp, Zq = balance(surrogate, request)
        gramians = route.gramians(surrogate, Zp, Zq)
        surrogate = balanced
    hsv = surrogate.hsv
    assert hsv is not None
    finish = static_matcher(route, surrogate)
    bounds = tails(hsv)
    largest = hsv.max(initial=0)
    left_out = bounds[surrogate.order]

    def reduce(order: int) -> tuple[Surrogate, float, Vector]:
        reduced = finish(truncate(surrogate, order, request.match_dc))
        peak, frequencies = predict(surrogate, reduced)
        # The theorem holds for exact Gramians. The sweep sees what inexact ones add.
        return reduced, max(bounds[order], peak + left_out), frequencies

    unresolved = max(route.allowance * largest, route.error)
    order = min(order_for(hsv, request, unresolved), surrogate.order)
    reduced, bound, frequencies = reduce(order)
    evidence = route.evaluate(frequencies, off_axis=True).joined(route.resonances)
    # The full model is seen at a few points only, so what they show beyond the theory counts twice.
    unresolved += 2 * max(evidence.error(surrogate) - left_out, 0)
    while request.tol is not None and order < surrogate.order:
        wanted = request.tol * largest
        would_gain = bound + unresolved > wanted > 2 * unresolved
        if reduced.sweep.is_stable and not would_gain:
            break
        order += 1
        reduced, bound, _ = reduce(order)

    measured = evidence.error(reduced)
    bound = max(float(bound + unresolved), measured)
    return Attempt(
        build=builder(route, reduced, exact),
        order=order,
        hsv=hsv,
        bound=bound,
        measured=measured,
        scale=largest,
        expected=bounds[order],
        doubt=bound - bounds[order],
        weakest=evidence.worst_frequency(surrogate),
        complaint=_complaint(reduced, hsv, bound, request),
        gramians=gramians,
        channels=channels(surrogate, reduced, evidence),
        gaps=evidence.gaps(reduced),
        reference=reference(route, surrogate),
    )
