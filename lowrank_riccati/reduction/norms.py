"""The Hankel singular values and the H₂ norm, by the same routes as a reduction."""

from typing import Unpack

import numpy as np

from ..core.errors import warn
from ..core.linalg import Vector
from ..solvers.options import Keywords, Options
from ..solvers.session import collective
from ..systems.gramians import linear_options
from ..systems.system import System
from .plan import planned
from .request import Request

#: The relative change of a projection's response at which its norms count as settled. That is the
#: error of the last projection but one.
PROJECTION_ACCURACY = 1e-6


def _accuracy(options: Options) -> float:
    """A looser tolerance for the residual loosens a projection by its root."""
    return float(PROJECTION_ACCURACY * np.sqrt(max(options.tol / Options.tol, 1)))


@collective
def hankel_singular_values(system: System, **options: Unpack[Keywords]) -> Vector:
    """Return the Hankel singular values, which do not depend on the units of the states.

    Parameters
    ----------
    system
        A stable model, in continuous or discrete time.
    **options
        Those of `lyapunov`. The solves go as far as the result needs, and to a `tol` only if you give one.

    Returns
    -------
    ndarray
        Those that the low-rank Gramians resolve, largest first. For an improper system, its proper part's.

    Raises
    ------
    UnstableError
        If the system is not stable.
    ConvergenceError
        If the model has no low rank over the whole axis.

    Examples
    --------
    >>> hankel_singular_values(System([[-1.0]], [2], [3])).round(12)
    array([3.])
    """
    checked = linear_options(system, options)
    request = Request(None, _accuracy(checked), norm="hankel")
    with planned(system, request, checked, options.get("tol")) as plan:
        return plan.carry_out(lambda route: route.hankel_values(_accuracy(checked)))


@collective
def h2_norm(system: System, **options: Unpack[Keywords]) -> float:
    """Return the H₂ norm: the square root of the energy of the impulse response.

    Parameters
    ----------
    system
        A stable model, in continuous or discrete time.
    **options
        Those of `lyapunov`. The solves go as far as the result needs, and to a `tol` only if you give one.

    Returns
    -------
    float
        The norm. It is infinite with a feedthrough in continuous time, and, with a warning, if the transfer
        function is improper.

    Raises
    ------
    UnstableError
        If the system is not stable.
    ConvergenceError
        If the model has no low rank over the whole axis.

    Examples
    --------
    >>> round(h2_norm(System([[-2.0]], [2], [3])), 12)
    3.0
    """
    checked = linear_options(system, options)
    request = Request(None, _accuracy(checked), norm="h2")
    with planned(system, request, checked, options.get("tol")) as plan:
        norm = plan.carry_out(lambda route: route.energy(_accuracy(checked)))
        polynomial = plan.route.polynomial
    if len(polynomial) > 1:
        warn("The transfer function is improper: it grows like s, so its norm is infinite.", UserWarning)
    if len(polynomial) > 1 or (system.dt is None and polynomial[0].any()):
        return np.inf
    return float(np.hypot(norm, np.linalg.norm(polynomial[0])))
