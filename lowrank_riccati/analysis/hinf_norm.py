"""The H∞ norm: the highest peak of a surrogate, measured again on the full model.

The surrogate knows every resonance, however sharp, by its pole. At a peak the gain is stationary, so an
error in its place counts only squared.
"""

from typing import Unpack

import numpy as np

from ..core.errors import warn
from ..projection.sweep import axis, gains
from ..reduction.plan import Plan, planned
from ..reduction.request import Request
from ..solvers.options import Keywords
from ..solvers.session import collective
from ..systems.gramians import linear_options
from ..systems.peaks import highest_peaks
from ..systems.system import System

#: The relative difference between surrogate and full model that is aimed for, and the most without a warning.
AGREEMENT, ACCEPTABLE = 1e-6, 1e-4
#: The most surrogates, and the factor in accuracy from one to the next.
ATTEMPTS, DEEPER = 3, 1e-2


def _norm(plan: Plan) -> float:
    accuracy, dt = AGREEMENT, plan.route.system.dt
    for _ in range(ATTEMPTS):
        surrogate = plan.approximate(accuracy)
        route = plan.route
        if len(route.polynomial) > 1:
            warn("The transfer function is improper: it grows like s, so its norm is infinite.", UserWarning)
            return np.inf
        frequencies = highest_peaks(surrogate.sweep).frequencies
        evidence = route.evaluate(frequencies, off_axis=False)
        # At zero the full model is evaluated just beside the point, so it only corrects the surrogate.
        misses = evidence.values - surrogate.sweep.by_solves(evidence.points)
        peaks = surrogate.sweep.by_solves(axis(frequencies[: len(misses)], dt)) + misses
        norm = max(gains(peaks).max(), gains(surrogate.model.D[None])[0] if dt is None else 0)
        if (miss := gains(misses).max()) <= AGREEMENT * norm:
            break
        route.revisit(evidence.worst_frequency(surrogate))
        if route.is_final:
            break
        accuracy *= DEEPER
    if miss > ACCEPTABLE * norm:
        warn(
            f"The full model and its surrogate differ by {miss / norm:.1e} of the norm, which may be as far "
            "off."
        )
    return float(norm)


@collective
def hinf_norm(system: System, **options: Unpack[Keywords]) -> float:
    """Return the H∞ norm of a stable system: the largest gain ‖G‖₂ at any frequency.

    Parameters
    ----------
    system
        The model, in continuous or discrete time.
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
    with planned(system, Request(None, AGREEMENT), checked, options.get("tol")) as plan:
        return _norm(plan)
