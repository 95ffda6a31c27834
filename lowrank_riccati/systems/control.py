"""The linear-quadratic regulator and the Kalman filter."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..core import checks
from ..core.errors import InputError
from ..core.factors import Factored, column_norms
from ..core.linalg import Matrix, Vector, adjoint
from ..core.results import LowRankSolution
from ..pencils.descriptor import DescriptorPencil
from ..solvers.cost import Cost
from ..solvers.options import RICCATI_METHODS, Keywords, Options, SharedKeywords
from ..solvers.riccati import checked_cost
from ..solvers.session import collective
from .solver import SystemSolver, opened, require_system
from .system import System


def riccati_options(system: System, keywords: SharedKeywords) -> Options:
    """Check the system, and the options of its Riccati equations."""
    return Options.parse(keywords, RICCATI_METHODS, discrete=require_system(system).dt is not None)


def _sizes(M: Matrix) -> Vector:
    """The power of two that is nearest to each column's norm."""
    norms = column_norms(M)
    return np.exp2(np.round(np.log2(np.where(norms > 0, norms, 1))))


@contextmanager
def opened_plant(system: System, options: Options) -> Iterator[SystemSolver]:
    """Open a plant, in units that serve all of its ports alike if it has a feedthrough.

    The output of a steep weight is huge only by what its D cancels, and must not drown the others.
    """
    if not system.D.any():
        with opened(system, options) as solver:
            yield solver
        return
    inputs = _sizes(system.B)
    outputs = _sizes(system.C.T)[:, None]
    channels = outputs * inputs
    even = System(system.A, system.B / inputs, system.C / outputs, system.D / channels, system.E, system.dt)
    with opened(even, options) as solver:
        yield replace(solver, system=system, polynomial=[channels * M for M in solver.polynomial])


def require_proper(solver: SystemSolver) -> None:
    """Refuse a plant whose output holds a derivative of its input."""
    if not solver.is_proper:
        raise InputError(
            "The transfer function is improper: it grows like s, so the cost holds a derivative of u and no "
            "state feedback is optimal. Remove the input or output that acts on a constraint."
        )


def _cost(solver: SystemSolver, dual: bool, R: Any, S: Any, weight: Any) -> Cost:
    """The cost of the regulator or the `dual` filter, with what u moves at once, in y or in x."""
    require_proper(solver)
    C = adjoint(solver.system.B) if dual else solver.system.C
    D = adjoint(solver.D) if dual else solver.D
    cost = checked_cost(C, D.shape[1], weight, R, S, D)
    if S is None or not isinstance(solver.pencil, DescriptorPencil):
        return cost
    direct = _algebraic_cross_term(solver, solver.pencil, dual, cost.S)
    return cost._replace(R=cost.R + direct + adjoint(direct))


def optimal(
    solver: SystemSolver, dual: bool, R: Any = None, S: Any = None, weight: Any = None, **terms: Any
) -> LowRankSolution:
    """Solve for the regulator, or the `dual` filter."""
    cost = _cost(solver, dual, R, S, weight)
    R = cost.input_weight
    if not Factored.weighted(np.eye(len(R)), R).definite:
        raise InputError(
            f"R must be positive definite, but its smallest eigenvalue is {np.linalg.eigvalsh(R)[0]:.3g}. "
            "care and dare take an indefinite R."
        )
    solution = solver.riccati(dual, R=cost.R, S=cost.S, D=cost.D, weight=cost.weight, **terms)
    if dual and solver.system.dt is not None:
        seen = solution @ adjoint(solver.system.C)
        solution.filter_gain = adjoint(np.linalg.solve(R + solver.system.C @ seen, adjoint(seen)))
    return solution


def _algebraic_cross_term(solver: SystemSolver, pencil: DescriptorPencil, dual: bool, S: Matrix) -> Matrix:
    """Return S* X₀, where the algebraic unknowns follow the input as X₀ u."""
    units = solver.operators.units.H if dual else solver.operators.units
    manifold = pencil.manifold.H if dual else pencil.manifold
    direct, *derivatives = manifold.polynomial_part(solver.ports[dual], adjoint(units.H.to_equations(S)))
    if derivatives:
        raise InputError(
            "S weighs a multiplier that follows the derivative of u. Set its rows there to zero."
        )
    return direct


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

    In discrete time the integral is a sum.

    Parameters
    ----------
    system
        The plant, which may be unstable.
    R
        The m × m weight of the inputs, or a number; by default the identity. With what a feedthrough adds to
        it, D* weight D, it must be positive definite.
    S
        The n × m cross term, by default zero.
    weight
        The Hermitian p × p weight of the outputs, or a number; by default the identity.
    K0, X0, gain_only
        As for `care`. `gain_only` is for continuous time.
    **options
        Those of `care`.

    Returns
    -------
    LowRankSolution
        The stabilizing solution X of the Riccati equation, with the m × n gain `K`.

    Raises
    ------
    NoSolutionError
        If no solution stabilizes, as when B cannot move an unstable mode.
    ConvergenceError
        If `tol` is not reached, as when X has no low rank. Its `partial` is the best solution found.
    InputError
        If R is not positive definite, or the transfer function is improper.

    Examples
    --------
    >>> lqr(System([[0.0]], [1], [3])).K.round(12)
    array([[3.]])
    """
    with opened_plant(system, riccati_options(system, options)) as solver:
        return optimal(solver, False, R, S, weight, K0=K0, X0=X0, gain_only=gain_only)


@collective
def kalman(
    system: System,
    *,
    noise: Any = None,
    R: Any = None,
    S: Any = None,
    weight: Any = None,
    K0: Any = None,
    X0: LowRankSolution | None = None,
    gain_only: bool = False,
    **options: Unpack[Keywords],
) -> LowRankSolution:
    """Find the steady-state Kalman filter E x̂' = A x̂ + B u + L (y − C x̂ − D u), as the dual of `lqr`.

    In discrete time the filter is the one-step predictor.

    Parameters
    ----------
    system
        The plant, which may be unstable.
    noise
        The n × q matrix through which the process noise enters. By default the noise is added to u, and so
        enters through B and D.
    R
        The p × p covariance of the noise on y, or a number; by default the identity. With what process
        noise adds to it through a feedthrough, it must be positive definite.
    S
        The n × p covariance between the noise in the state equation and that on y, by default zero.
    weight
        The covariance of the process noise, or a number; by default the identity.
    K0
        A stabilizing gain to start from. Like the result's K = L*, it is p × n.
    X0, gain_only
        As for `care`. `gain_only` is for continuous time.
    **options
        Those of `care`.

    Returns
    -------
    LowRankSolution
        The covariance X of the error, with the n × p gain `L`. In discrete time,
        x̂ + `filter_gain` (y − C x̂ − D u) is the estimate after the measurement.

    Raises
    ------
    NoSolutionError
        If no solution stabilizes, as when C does not see an unstable mode.
    ConvergenceError
        If `tol` is not reached, as when X has no low rank. Its `partial` is the best solution found.
    InputError
        If R is not positive definite, or the transfer function from the noise is improper.

    Examples
    --------
    >>> kalman(System([[0.0]], [1], [1]), noise=[2]).L.round(12)
    array([[2.]])
    """
    if noise is not None:
        G = checks.dense_matrix("noise", noise, rows=require_system(system).n)
        system = System(system.A, G, system.C, None, system.E, system.dt)
    with opened_plant(system, riccati_options(system, options)) as solver:
        return optimal(solver, True, R, S, weight, K0=K0, X0=X0, gain_only=gain_only)
