"""The linear-quadratic regulator and the Kalman filter."""

from typing import Any, Unpack

from ..core import checks
from ..core.linalg import adjoint
from ..core.results import LowRankSolution
from ..solvers.options import RICCATI_METHODS, Keywords, Options, SharedKeywords
from ..solvers.session import collective
from .proper import OpenSystem, opened, require_system
from .system import System


def riccati_options(system: System, keywords: SharedKeywords) -> Options:
    """Check the system, and the options of its Riccati equations."""
    return Options.parse(keywords, RICCATI_METHODS, discrete=require_system(system).dt is not None)


def optimal(
    open_system: OpenSystem, dual: bool, R: Any = None, S: Any = None, weight: Any = None, **starts: Any
) -> LowRankSolution:
    """Solve for the regulator, or the `dual` filter. The feedthrough in y adds to R and S."""
    system = open_system.system
    C, D = (adjoint(system.B), adjoint(open_system.D)) if dual else (system.C, open_system.D)
    if D.any():
        W = checks.weight_matrix("weight", weight, len(C))
        R = checks.weight_matrix("R", R, D.shape[1]) + adjoint(D) @ W @ D
        S = adjoint(C) @ (W @ D) + (0 if S is None else checks.dense_matrix("S", S, system.n, D.shape[1]))
    return open_system.riccati(dual, R=R, S=S, weight=weight, **starts)


@collective
def lqr(
    system: System,
    *,
    R: Any = None,
    S: Any = None,
    weight: Any = None,
    K0: Any = None,
    X0: LowRankSolution | None = None,
    gain_only: bool = False,
    **options: Unpack[Keywords],
) -> LowRankSolution:
    """Find the feedback u = −K x that minimizes ∫ y* weight y + u* R u + 2 Re x* S u, with y = C x + D u.

    In discrete time the integral is a sum. The keywords are those of `care`.

    >>> lqr(System([[0.0]], [1], [3])).K.round(12)
    array([[3.]])
    """
    with opened(system, riccati_options(system, options)) as open_system:
        return optimal(open_system, False, R, S, weight, K0=K0, X0=X0, gain_only=gain_only)


@collective
def kalman(
    system: System,
    *,
    R: Any = None,
    S: Any = None,
    weight: Any = None,
    K0: Any = None,
    X0: LowRankSolution | None = None,
    gain_only: bool = False,
    **options: Unpack[Keywords],
) -> LowRankSolution:
    """Find the steady-state Kalman filter E x̂' = A x̂ + B u + L (y − C x̂ − D u), as the dual of `lqr`.

    Noise of covariance `weight` enters with u, and noise of covariance R with y. X is the error
    covariance, and the result's L = K* the n × p gain; `K0` too is p × n. In discrete time the
    filter is the one-step predictor.
    """
    with opened(system, riccati_options(system, options)) as open_system:
        return optimal(open_system, True, R, S, weight, K0=K0, X0=X0, gain_only=gain_only)
