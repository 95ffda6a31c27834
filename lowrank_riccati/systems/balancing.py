"""Square-root balanced truncation, plain and LQG."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Unpack, cast

import numpy as np

from ..core import checks
from ..core.errors import InputError, warn
from ..core.linalg import EPS, Matrix, Vector, adjoint
from ..core.results import LowRankSolution
from ..pencils.matrices import multiply
from ..solvers.options import SharedKeywords
from ..solvers.session import collective
from .control import optimal, riccati_options
from .gramians import factor, hankel_matrix, linear_options
from .proper import OpenSystem, opened
from .system import System

DEFAULT_TOL = 1e-4


@dataclass(eq=False, repr=False)
class Reduction:
    """The reduced `system` (W* A V, W* B, C V, D), with W* E V = I."""

    system: System
    #: All Hankel singular values that the Gramians resolve; for LQG balancing, the characteristic values.
    hsv: Vector
    error_bound: float
    V: Matrix
    W: Matrix
    #: The two solutions that were balanced, with their residuals and statistics.
    gramians: tuple[LowRankSolution, LowRankSolution]

    @property
    def order(self) -> int:
        """The number of states kept."""
        return self.system.n

    def __repr__(self) -> str:
        return f"Reduction(order={self.order}, error_bound={self.error_bound:.2e})"


def _target(order: int | None, tol: float | None) -> tuple[int | None, float]:
    if order is not None and tol is not None:
        raise InputError("Give order or tol, not both.")
    if order is not None:
        return checks.whole_number("order", order, least=0), 0.0
    return None, DEFAULT_TOL if tol is None else checks.positive_number("tol", tol)


def _with_tolerance(options: SharedKeywords, solver_tol: float | None, tol: float) -> SharedKeywords:
    """A bound is worth no more than its Gramians, so a tight `tol` tightens their tolerance."""
    default = float(np.clip(tol / 1e3, 1e-12, 1e-10)) if tol else None
    return cast(SharedKeywords, {**options, "tol": default if solver_tol is None else solver_tol})


def _truncate(
    open_system: OpenSystem,
    P: LowRankSolution,
    Q: LowRankSolution,
    order: int | None,
    tol: float,
    error: Callable[[Vector], Vector],
) -> Reduction:
    """Balance P and Q. Dropping the values σ costs at most 2 Σ error(σ)."""
    U, hsv, Vh = np.linalg.svd(hankel_matrix(open_system, P, Q), full_matrices=False)
    bounds = 2 * np.r_[np.cumsum(error(hsv)[::-1])[::-1], 0.0]
    largest = hsv.max(initial=0)
    rank = int(np.count_nonzero(hsv > 10 * EPS * largest))
    if order is None:
        order = int(np.argmax(bounds <= tol * error(largest)))
    if order > rank:
        warn(f"The Gramians resolve only {rank} states, so the order is {rank} instead of {order}.")
        order = rank
    root = 1 / np.sqrt(hsv[:order])
    V, W = factor(P) @ (adjoint(Vh[:order]) * root), factor(Q) @ (U[:, :order] * root)
    system, model = open_system.system, open_system.model
    A = adjoint(W) @ multiply(model.A, V, model.resources.workers)
    reduced = System(A, adjoint(W) @ system.B, system.C @ V, open_system.D, dt=system.dt)
    return Reduction(reduced, hsv, float(bounds[order]), V, W, (P, Q))


def _is_stable(system: System) -> bool:
    poles = np.linalg.eigvals(system.A)
    return bool((poles.real < 0).all() if system.dt is None else (np.abs(poles) < 1).all())


@collective
def balanced_truncation(
    system: System,
    order: int | None = None,
    tol: float | None = None,
    *,
    solver_tol: float | None = None,
    **options: Unpack[SharedKeywords],
) -> Reduction:
    """Reduce a stable system, with ‖G − Gᵣ‖∞ ≤ `error_bound` = 2 Σ (dropped Hankel singular values).

    Give the `order`, or `tol`, the bound relative to the largest singular value (by default 1e-4).
    `solver_tol` is the Gramians' tolerance, and the other options are those of `lyapunov`.

    >>> import lowrank_riccati as lr
    >>> lr.balanced_truncation(lr.gallery.penzl_fom(), order=12).system
    System(n=12, m=1, p=1)
    """
    order, tol = _target(order, tol)
    with opened(system, linear_options(system, _with_tolerance(options, solver_tol, tol))) as open_system:
        P, Q = open_system.gramian(False), open_system.gramian(True)
        reduction = _truncate(open_system, P, Q, order, tol, np.abs)
    if not _is_stable(reduction.system):
        warn(
            f"The reduced model of order {reduction.order} is unstable, so the error bound does not hold: "
            "its last states are below the Gramians' accuracy. Lower the order or solver_tol."
        )
    return reduction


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

    `error_bound` = 2 Σ σ/√(1 + σ²) over the dropped values bounds the error of the normalized coprime
    factors, not of G. `tol` is relative to the largest of those terms. The options are those of `care`.
    """
    order, tol = _target(order, tol)
    with opened(system, riccati_options(system, _with_tolerance(options, solver_tol, tol))) as open_system:
        P, Q = optimal(open_system, dual=True), optimal(open_system, dual=False)
        return _truncate(open_system, P, Q, order, tol, lambda sigma: sigma / np.hypot(1, sigma))
