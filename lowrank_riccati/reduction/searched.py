"""A reduction in a band or with a form to preserve: no theorem bounds its error, so a sweep chooses it."""

from functools import partial

import numpy as np

from ..core.errors import ConvergenceError, InputError
from ..core.linalg import Matrix, Vector
from ..projection.surrogate import Surrogate
from ..projection.sweep import axis, gains, judged_frequencies, peak_gain
from .attempts import Attempt, builder, reference, static_matcher
from .families import Balanced, Candidate, Family, Search, band_factors, one_sided, two_sided
from .measure import Evidence, channels
from .passivity import passive_families, require_passive
from .route import Route
from .second_order import Structures
from .split import Part, polynomial_parts
from .structure_route import StructureRoute

#: The share of `tol` that may go to leaving out small terms of s M₁, or to padding D.
SPARE = 0.1
#: What stands for `tol` in that share when an order is given.
NOMINAL_TOL = 1e-6
#: The share of `tol` that the sweep may show, since no grid meets every peak.
SWEPT = 0.93


def _growing_terms(polynomial: list[Matrix], points: Vector) -> Matrix:
    """Σ sᵏ Mₖ over k ≥ 1."""
    nothing = np.zeros((len(points), *polynomial[0].shape))
    return sum((points[:, None, None] ** k * M for k, M in enumerate(polynomial) if k), nothing)


def _left_out(polynomial: list[Matrix], exact: list[Part], points: Vector) -> Matrix:
    """The growing terms that the `exact` parts lack."""
    values = _growing_terms(polynomial, points).astype(complex)
    for part in exact:
        values -= part.values(points)
    return values


def _importance(route: Route, surrogate: Surrogate) -> tuple[Balanced, Vector, float]:
    """Balance the surrogate on the frequencies that matter.

    Also return the Hankel singular values, in which the static gain has no extra weight, and what `tol` is
    relative to.
    """
    band = route.request.band
    sweep = surrogate.sweep
    if band is None:
        identity = np.eye(surrogate.order)
        if surrogate.hsv is None:
            balanced = Balanced.of(*surrogate.gramian_factors())
        else:
            balanced = Balanced(identity, identity, surrogate.hsv)
        return balanced, balanced.hsv, balanced.hsv.max(initial=0)
    points = axis(judged_frequencies([sweep], band), surrogate.model.dt)
    peak = peak_gain(sweep, gains(sweep(points) + _growing_terms(route.polynomial, points)))
    balanced = Balanced.of(*band_factors(surrogate, band, match_dc=False))
    if route.request.match_dc:
        return Balanced.of(*band_factors(surrogate, band, match_dc=True)), balanced.hsv, peak
    return balanced, balanced.hsv, peak


def _first_order_families(
    route: Route, surrogate: Surrogate, balanced: Balanced, spare: float
) -> list[Family]:
    band = route.request.band
    match_dc = route.request.match_dc
    if route.request.preserve == "passivity":
        require_passive(surrogate, route.polynomial, route.evaluate, route.error)
        return passive_families(surrogate, balanced, band, match_dc, spare)
    assert band is not None
    orthogonal = one_sided(surrogate, balanced, match_dc) if surrogate.dissipative else []
    return [two_sided(surrogate, balanced, band), *orthogonal]


def _choose(search: Search, families: list[Family], order: int | None, error: float) -> Candidate:
    found = search.within(error) if order is None else search.of_order(order)
    if found is not None:
        return found
    least = min(family.least * family.step for family in families)
    if order is not None and order < least:
        raise InputError(
            f"order is too low: the static response takes {least} states beside those kept exactly."
        )
    raise ConvergenceError(
        "No reduced model of the kind asked for passed its checks. Try another order or tol."
    )


def by_search(route: Route, surrogate: Surrogate) -> Attempt:
    """Take the smallest model that is accurate enough, among the families that the options allow."""
    request = route.request
    band = request.band
    polynomial = route.polynomial
    balanced, hsv, scale = _importance(route, surrogate)
    spare = SPARE * (request.tol or NOMINAL_TOL) * scale
    # The largest modulus of s, or of z, that matters.
    reach = np.inf if band is None else band[1]
    if route.system.dt is not None:
        reach = 1.0
    structures = None
    exact = []
    if isinstance(route, StructureRoute) and request.preserve == "second_order":
        kept = sum(len(part.A) for part in route.kept)
        structures = Structures(route.structure, surrogate, balanced, kept, request.match_dc)
        families = [structures.family]
        polynomial = polynomial[:1]
    else:
        # In a band, a term of s M₁ that is too small to show there is not worth its two states.
        floors = spare / len(polynomial) / reach ** np.arange(len(polynomial))
        exact = polynomial_parts(polynomial, route.system.n, floors)
        families = _first_order_families(route, surrogate, balanced, spare)

    # An orthogonal projection keeps the static response by its basis, and its form allows no other D.
    finish = static_matcher(route, surrogate) if request.preserve is None else lambda model: model
    order = route.rest_of(sum(len(part.A) for part in exact)).order
    wanted = np.inf if request.tol is None else request.tol * scale
    spent = route.error
    if reach < np.inf:
        spent += gains(_left_out(polynomial, exact, np.array([1j * reach])))[0]
    allowed = max(SWEPT * wanted - spent, wanted / 3)
    found = _choose(Search(surrogate, families, band, finish), families, order, allowed)

    evidence = route.evaluate(found.prediction.frequencies, off_axis=band is None).joined(route.resonances)
    whole = Evidence(evidence.points, evidence.values + _left_out(polynomial, exact, evidence.points))
    measured = whole.error(found.model)
    error = max(measured, found.prediction.peak)
    complaint = None
    if error > wanted:
        what = "the peak gain in the band" if band else "the largest Hankel singular value"
        complaint = f"The error reaches {error / scale:.1e} of {what}, above tol = {request.tol:.1e}."
    elif order is not None and found.order < order:
        complaint = f"The model resolves only {found.order} states of this kind, and not {order}."
    build = builder(route, found.model, exact)
    if structures is not None:
        build = partial(structures.system, found.order, route.system)
    return Attempt(
        build=build,
        order=found.order,
        hsv=hsv,
        bound=None,
        measured=measured,
        scale=scale,
        expected=found.prediction.peak if request.tol is None else wanted / 2,
        doubt=max(route.error, evidence.error(surrogate)),
        weakest=evidence.worst_frequency(surrogate),
        complaint=complaint,
        reference=reference(route, surrogate),
        channels=channels(surrogate, found.model, whole, band),
        gaps=whole.gaps(found.model),
        changes=found.model.changes,
    )
