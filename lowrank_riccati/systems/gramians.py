"""The Gramians of a system."""

from collections.abc import Callable
from typing import Unpack

import numpy as np

from ..core.errors import InputError
from ..core.factors import Factored, inner
from ..core.linalg import Matrix, adjoint
from ..core.results import LowRankSolution, Stats, SylvesterSolution
from ..pencils.base import Pencil
from ..pencils.matrices import multiply
from ..solvers.goal import ENERGY, PEAK, Goal
from ..solvers.options import LINEAR_METHODS, Keywords, Options, SharedKeywords
from ..solvers.residual import residual_norm
from ..solvers.session import collective, session
from ..solvers.sylvester import solve_cross
from .solver import SystemSolver, opened, require_system
from .system import System


def linear_options(system: System, keywords: SharedKeywords) -> Options:
    """Check the system, and the options of its Lyapunov or Stein equations."""
    return Options.parse(keywords, LINEAR_METHODS, discrete=require_system(system).dt is not None)


def factor(solution: LowRankSolution) -> Matrix:
    """Z of a solution that is semidefinite but for errors."""
    assert solution.Z is not None
    return solution.Z if solution.D is None else solution.Z[:, solution.D.diagonal() > 0]


def hankel_matrix(solver: SystemSolver, P: LowRankSolution, Q: LowRankSolution) -> Matrix:
    """Return Zq* E Zp, whose singular values are the square roots of the eigenvalues of P E* Q E."""
    workers = solver.operators.resources.workers
    return inner(factor(Q), multiply(solver.operators.given[1], factor(P), workers), workers)


def with_residuals(
    system: System,
    factors: Callable[[], tuple[Matrix, Matrix]],
    kept: list[tuple[Matrix, Matrix]],
    method: str,
) -> tuple[LowRankSolution, LowRankSolution]:
    """Form the Gramians of a projection, less the `kept` bases (V, W), with their true residuals."""
    options = Options(workers=1)

    def solution(pencil: Pencil, W: Matrix, Z: Matrix, bases: list[tuple[Matrix, Matrix]]) -> LowRankSolution:
        for right, left in bases:
            W = W - pencil.apply_E(right) @ (adjoint(left) @ W)
        constant = Factored.positive(pencil.project_left(W))
        scale = constant.norm()
        residual = residual_norm(pencil, Factored.positive(Z), constant, options.tol * scale) / (scale or 1)
        converged = residual <= options.tol
        history = np.array([residual])
        return LowRankSolution(
            Z=Z, residual=residual, converged=converged, history=history, stats=Stats(method)
        )

    Zp, Zq = factors()
    with session(system.A, system.E, options, 1) as operators:
        pencil = operators.pencil()
        P = solution(pencil, system.B, Zp, kept)
        Q = solution(pencil.H, adjoint(system.C), Zq, [(W, V) for V, W in kept])
    return P, Q


@collective
def gramians(system: System, **options: Unpack[Keywords]) -> tuple[LowRankSolution, LowRankSolution]:
    """Return the controllability and observability Gramians P and Q, which share their factorizations.

    They solve `lyapunov`'s equations with B and with C, or `stein`'s in discrete time.

    Parameters
    ----------
    system
        A stable model, in continuous or discrete time.
    **options
        Those of `lyapunov`.

    Returns
    -------
    tuple of LowRankSolution
        P and Q. Beyond meeting `tol`, each is accurate in all that the other sees, so they can be balanced.

    Raises
    ------
    UnstableError
        If the system is not stable.
    ConvergenceError
        If `tol` is not reached, as when X has no low rank. Its `partial` is the best solution found.

    Examples
    --------
    >>> P, Q = gramians(System([[-2.0]], [2], [4]))
    >>> P.to_dense().round(12), Q.to_dense().round(12)
    (array([[1.]]), array([[4.]]))
    """
    with opened(system, linear_options(system, options)) as solver:
        goal = Goal("the Hankel matrix", energy=ENERGY, peak=PEAK)
        P, Q = solver.gramians(goal)
        if P.stats.method == Q.stats.method == "dense" or not (P.converged and Q.converged):
            return P, Q
        for _ in solver.attending(solver.sharp_poles()):
            again = solver.gramians(goal, (P, Q))
            P = again[0] if again[0].stats.iterations else P
            Q = again[1] if again[1].stats.iterations else Q
        return P, Q


@collective
def cross_gramian(system: System, **options: Unpack[Keywords]) -> SylvesterSolution:
    """Solve A X E + E X A + B C = 0, or in discrete time A X A − E X E + B C = 0.

    Parameters
    ----------
    system
        A stable model with as many inputs as outputs, whose A and E are stored matrices.
    **options
        Those of `lyapunov`, but `backend` only by name.

    Returns
    -------
    SylvesterSolution
        X. With one input and one output, the moduli of the eigenvalues of X E are the Hankel singular values,
        as accurately as from `hankel_singular_values`.

    Raises
    ------
    UnstableError
        If the system is not stable.
    ConvergenceError
        If `tol` is not reached, as when X has no low rank. Its `partial` is the best solution found.
    InputError
        If the numbers of inputs and outputs differ.

    Examples
    --------
    >>> cross_gramian(System([[-1.0]], [2], [3])).to_dense().round(12)
    array([[3.]])
    """
    checked = linear_options(system, options)
    if system.m != system.p:
        raise InputError(f"The cross Gramian needs as many inputs as outputs, not {system.m} and {system.p}.")
    return solve_cross(system.A, system.E, system.B, system.C, system.dt is not None, checked)
