"""Gramians, and the norms and singular values that follow from them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Unpack

import numpy as np

from ..core.errors import InputError, warn
from ..core.factors import Factored, inner
from ..core.linalg import Matrix, Vector, adjoint
from ..core.results import LowRankSolution, Stats, SylvesterSolution
from ..pencils.matrices import multiply
from ..projection.structure import NotDefinite
from ..projection.surrogate import Surrogate
from ..solvers.goal import ENERGY, PEAK, Goal
from ..solvers.options import LINEAR_METHODS, Keywords, Options, SharedKeywords
from ..solvers.residual import residual_norm
from ..solvers.session import collective, session
from ..solvers.sylvester import solve_cross
from .solver import SystemSolver, opened, require_system, solver_for
from .structures import ProjectedStructure, find_structure
from .system import System
from .takeover import Stagnation, projection_of, stable_part, without_takeover

#: The relative change of a projection's response at which its norms count as settled. That is the
#: error of the last projection but one.
PROJECTION_ACCURACY = 1e-6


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
    options, solutions = Options(workers=1), []
    with session(system.A, system.E, options, 1) as operators:
        primal = operators.pencil()
        sides = zip((primal, primal.H), (system.B, adjoint(system.C)), factors(), strict=True)
        for side, (pencil, W, Z) in enumerate(sides):
            for bases in kept:
                W = W - pencil.apply_E(bases[side]) @ (adjoint(bases[1 - side]) @ W)
            scale = (constant := Factored.positive(pencil.project_left(W))).norm()
            residual = residual_norm(pencil, Factored.positive(Z), constant, options.tol * scale) / (
                scale or 1
            )
            converged, history = residual <= options.tol, np.array([residual])
            solutions.append(
                LowRankSolution(
                    Z=Z, residual=residual, converged=converged, history=history, stats=Stats(method)
                )
            )
    return solutions[0], solutions[1]


def _norm_data(system: System, keywords: Keywords, energy: bool) -> tuple[list[Matrix], Matrix]:
    """Return the polynomial part, and the Hankel matrix, or with `energy` a matrix of the H₂ norm's size."""
    options, tol = linear_options(system, keywords), keywords.get("tol")
    accuracy = PROJECTION_ACCURACY * max(options.tol / Options.tol, 1) ** 0.5

    def of_projection(surrogate: Surrogate) -> Matrix:
        from ..dense.gramians import gramian_pair

        Zp, Zq = gramian_pair(*surrogate.model[:3])
        return (surrogate.model.C if energy else adjoint(Zq)) @ Zp

    with session(system.A, system.E, options, system.m + system.p) as operators:
        with suppress(NotDefinite):
            if (structure := find_structure(operators, system, options)) is not None:
                projected = ProjectedStructure(structure, options, energy=energy)
                matrix = of_projection(projected.settle(accuracy))
                return projected.polynomial, matrix
        solver = solver_for(system, operators, options)
        by_adi = solver if tol is not None else without_takeover(solver)
        try:
            if not energy:
                solutions = by_adi.gramians(Goal.bare("the Hankel singular values", tol, peak=PEAK))
                return solver.polynomial, hankel_matrix(solver, *solutions)
            dual = system.p < system.m and solver.pencil.has_adjoint
            Z = factor(by_adi.gramian(dual, Goal.bare("the H₂ norm", tol, energy=ENERGY)))
            return solver.polynomial, (adjoint(system.B) if dual else system.C) @ Z
        except Stagnation:
            refinement = projection_of(solver, energy=energy)
            return solver.polynomial, of_projection(
                stable_part(refinement.settle(accuracy), refinement.error)
            )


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
        return solver.gramians(Goal("the Hankel matrix", energy=ENERGY, peak=PEAK))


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
    return np.linalg.svdvals(_norm_data(system, options, energy=False)[1])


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
    polynomial, outputs = _norm_data(system, options, energy=True)
    if len(polynomial) > 1:
        warn("The transfer function is improper: it grows like s, so its norm is infinite.", UserWarning)
    if len(polynomial) > 1 or (system.dt is None and polynomial[0].any()):
        return np.inf
    return float(np.hypot(np.linalg.norm(outputs), np.linalg.norm(polynomial[0])))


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
