"""The H∞ norm: the highest peak of a surrogate, measured again on the full model.

The surrogate knows every resonance, however sharp, by its pole. At a peak the gain is stationary, so an
error in its place counts only squared.

A sum of uncoupled models, such as a model less its reduction, gets a surrogate for each term. So each term
keeps its own structure, and is approximated as far as the cancellation between them needs.
"""

from contextlib import ExitStack
from typing import NamedTuple, Unpack

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from ..core.errors import ConvergenceError, warn
from ..core.linalg import EPS, Matrix, Vector
from ..iterations.spectrum import not_stable
from ..projection.refinement import NoLowRank
from ..projection.surrogate import Surrogate
from ..projection.sweep import Band, StateSpace, Sweep, axis, gains
from ..reduction.plan import Plan, planned
from ..reduction.request import Request
from ..solvers.options import Keywords, Options
from ..solvers.session import collective
from ..systems.gramians import linear_options
from ..systems.peaks import highest_peaks
from ..systems.system import System

#: The relative difference between surrogate and full model that is aimed for.
AGREEMENT = 1e-6
#: The most that it may be without a warning.
ACCEPTABLE = 1e-4
#: The most surrogates of one term.
ATTEMPTS = 4
#: The least factor in accuracy from one surrogate to the next.
DEEPER = 1e-2
#: Relative to the terms of a sum, differences below this are rounding errors.
ROUNDING = 1e-13
#: An uncoupled block is a term of its own if it has this share of the states, and at least so many.
TERM_SHARE = 0.1
LEAST_TERM = 40


class _Estimate(NamedTuple):
    norm: float
    #: The most by which the full model was seen to differ from the surrogate, and the frequency of that.
    miss: float
    weakest: float
    #: The routes' own estimate of that difference, at any frequency.
    unseen: float
    #: The largest gain of any one term.
    scale: float
    #: The share of the norm that the surrogate may miss without harm.
    harmless: float

    @property
    def doubt(self) -> float:
        """By how much the norm may be off."""
        return max(self.miss, self.unseen)

    def allows(self, error: float, share: float) -> bool:
        """Whether an error is within this share of the norm, or a rounding error of the terms."""
        return error <= max(share * self.norm, ROUNDING * self.scale)


def _terms(system: System, options: Options) -> list[System]:
    """Systems whose sum is `system`: its large uncoupled blocks, and all small ones together."""
    matrices = [M for M in (system.A, system.E) if M is not None]
    if not isinstance(options.backend, str) or any(isinstance(M, LinearOperator) for M in matrices):
        return [system]
    if system.n <= LEAST_TERM:
        return [system]
    matrices = [sp.csr_array(M) for M in matrices]
    _, labels = connected_components(sum(M != 0 for M in matrices), directed=False)
    labels[np.bincount(labels)[labels] < max(TERM_SHARE * system.n, LEAST_TERM)] = -1
    if labels.min() == labels.max():
        return [system]
    terms: list[System] = []
    for label in np.unique(labels):
        states = np.flatnonzero(labels == label)
        A, *E = (M[states][:, states] for M in matrices)
        D = None if terms else system.D
        terms.append(System(A, system.B[states], system.C[:, states], D, E[0] if E else None, system.dt))
    return terms


def _is_improper(polynomials: list[list[Matrix]]) -> bool:
    """Whether the terms' coefficients of some power of s fail to cancel."""
    for power in range(1, max(map(len, polynomials))):
        coefficients = np.array([polynomial[power] for polynomial in polynomials if power < len(polynomial)])
        if np.abs(coefficients.sum(axis=0)).max() > 100 * ROUNDING * np.abs(coefficients).max():
            return True
    return False


def _sum(surrogates: list[Surrogate]) -> Sweep:
    if len(surrogates) == 1:
        return surrogates[0].sweep
    A, B, C, D, dt = zip(*(surrogate.model for surrogate in surrogates), strict=True)
    return Sweep(StateSpace(block_diag(*A), np.vstack(B), np.hstack(C), np.sum(D, axis=0), dt[0]))


def _damping(sweep: Sweep) -> Vector:
    """Each pole's distance from the axis, relative to the size to which rounding moves it."""
    dt = sweep.system.dt
    return -sweep.rates.real / (np.maximum(np.abs(sweep.rates), 1e-300) if dt is None else 1 / dt)


def _require_damping(sweep: Sweep) -> None:
    """Refuse the poles on the axis, with which a route can live if it has a band."""
    undamped = sweep.rates[np.abs(_damping(sweep)) < 10 * EPS]
    if len(undamped):
        raise not_stable(axis(np.abs(undamped.imag), sweep.system.dt)[0])


def _estimate(plans: list[Plan], accuracy: float) -> _Estimate:
    surrogates = [plan.approximate(accuracy) for plan in plans]
    if _is_improper([plan.route.polynomial for plan in plans]):
        return _Estimate(np.inf, miss=0.0, weakest=0.0, unseen=0.0, scale=0.0, harmless=1.0)
    sweep = _sum(surrogates)
    dt = sweep.system.dt
    if plans[0].route.request.band is not None:
        _require_damping(sweep)
    frequencies = highest_peaks(sweep).frequencies
    # At zero the full model is evaluated just beside the point, so it only corrects the surrogate.
    gaps = [
        plan.route.evaluate(frequencies, off_axis=False).gaps(surrogate)
        for plan, surrogate in zip(plans, surrogates, strict=True)
    ]
    count = min(map(len, gaps))
    corrections = np.sum([gap[:count] for gap in gaps], axis=0)
    peaks = sweep.by_solves(axis(frequencies[:count], dt)) + corrections
    at_infinity = gains(sweep.system.D[None])[0] if dt is None else 0.0
    misses = gains(corrections)
    # Rounding a surrogate moves its sharpest pole by a share of the peak's width, which counts only squared.
    blur = 100 * EPS / max(np.abs(_damping(sweep)).min(initial=1), EPS)
    return _Estimate(
        norm=float(max(gains(peaks).max(), at_infinity)),
        miss=float(misses.max()),
        unseen=sum(plan.route.error for plan in plans),
        weakest=float(frequencies[misses.argmax()]),
        scale=max(highest_peaks(each.sweep).height for each in surrogates) if len(plans) > 1 else 0.0,
        harmless=float(np.clip(blur, ACCEPTABLE, np.sqrt(ACCEPTABLE))),
    )


def _refined(plans: list[Plan]) -> _Estimate:
    """Go on to better surrogates until the full model agrees at the peaks, or none can be had."""
    accuracy = AGREEMENT
    estimate = _estimate(plans, accuracy)
    for _ in range(ATTEMPTS - 1):
        # Where the terms cancel, a surrogate may agree at its own peaks and lack a higher one.
        is_deep_enough = estimate.allows(estimate.unseen, ACCEPTABLE / 10)
        if is_deep_enough and estimate.allows(estimate.miss, AGREEMENT):
            break
        for plan in plans if estimate.miss > estimate.unseen else []:
            plan.route.revisit(estimate.weakest)
        if all(plan.route.is_final for plan in plans):
            break
        needed = AGREEMENT * estimate.norm / estimate.scale if estimate.scale else np.inf
        accuracy = max(min(DEEPER * accuracy, needed), ROUNDING / 10)
        try:
            estimate = _estimate(plans, accuracy)
        except ConvergenceError:
            break
    return estimate


def _settled(terms: list[System], options: Options, solver_tol: float | None, band: Band | None) -> _Estimate:
    request = Request(None, AGREEMENT if len(terms) == 1 else ROUNDING, band)
    with ExitStack() as stack:
        return _refined([stack.enter_context(planned(term, request, options, solver_tol)) for term in terms])


@collective
def hinf_norm(system: System, **options: Unpack[Keywords]) -> float:
    """Return the H∞ norm of a stable system: the largest gain ‖G‖₂ at any frequency.

    Parameters
    ----------
    system
        The model, in continuous or discrete time. It may be the difference of a model and its reduction.
    **options
        Those of `lyapunov`.

    Returns
    -------
    float
        The norm, to about six digits. That of an improper system is infinite, with a warning.

    Raises
    ------
    UnstableError
        If the transfer function has a pole that is not stable.
    ConvergenceError
        If the model has no low rank over the whole axis.

    Examples
    --------
    >>> round(hinf_norm(System([[-2.0]], [2], [3])), 12)
    3.0
    """
    checked = linear_options(system, options)
    terms = _terms(system, checked)
    try:
        estimate = _settled(terms, checked, options.get("tol"), band=None)
    except ConvergenceError as error:
        if isinstance(error, NoLowRank) or options.keys() & {"method", "shifts", "maxiter", "tol"}:
            raise
        # A pole can be too near the axis for Gramians, but not for the data. In a band none are needed.
        nyquist = np.inf if system.dt is None else np.pi / system.dt
        estimate = _settled(terms, checked, None, band=(0.0, nyquist))
    if np.isinf(estimate.norm):
        warn("The transfer function is improper: it grows like s, so its norm is infinite.", UserWarning)
    elif not estimate.allows(estimate.doubt, estimate.harmless):
        warn(
            f"The full model and its surrogate differ by {estimate.doubt:.1e}, and the norm "
            f"{estimate.norm:.6g} may be as far off."
        )
    return estimate.norm
