"""Where the driver starts from: nothing, a user's earlier solution, or the dense back end's answer."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..backends.protocol import SingularShift
from ..core import checks
from ..core.errors import ConvergenceError, InputError, NoSolutionError, UnstableError
from ..core.factors import Factored, column_norms
from ..core.linalg import EPS, Matrix, Operator, adjoint
from ..core.results import LowRankSolution
from ..iterations.compression import Limits, compress, compress_by_sign, without_excess_columns
from ..iterations.eigenpairs import typical_modulus
from ..iterations.spectrum import not_stable, unstable_error, unstable_modes
from ..pencils.operators import Operators
from .driver import Driver
from .equations import Equation
from .monitor import Stop
from .stabilization import not_stabilized
from .verification import Outcome, is_rounding, verify, verify_semidefinite

#: A right-hand side leaves a mode alone if its relative component along it is no more than this.
UNTOUCHED = 100 * EPS
#: The dense back end may misplace an eigenvalue by this fraction of the largest.
DENSE_NOISE = 1e5 * EPS


def initial_guess(equation: Equation, X0: Any) -> Factored:
    """Return the factors of `X0`, or of zero if there is none or zero has the smaller residual."""
    pencil = equation.pencil
    if X0 is None:
        return Factored.positive(np.zeros((pencil.n, 0)))
    if not isinstance(X0, LowRankSolution) or X0.Z is None:
        raise InputError("X0 must be a LowRankSolution with a factor Z, such as an error's `partial`.")
    Z = equation.units.to_states(checks.dense_matrix("X0.Z", X0.Z, rows=pencil.n))
    X = Factored.weighted(pencil.project_right(Z), checks.weight_matrix("X0.D", X0.D, Z.shape[1]))
    if equation.is_real and np.iscomplexobj(X.Z):
        raise InputError("X0 is complex, but the equation is real: it belongs to another equation.")
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if verify(equation, X, 1.0).scaled <= 1:
            return X
    return X[:0]


def require_stable_where_excited(equation: Equation) -> bool:
    """Raise `UnstableError` for a mode that the constant term reaches. Return whether there are others."""
    modes = unstable_modes(equation.pencil.H)
    W = equation.constant.Z
    reach = np.abs(adjoint(modes.vectors) @ W) / np.outer(column_norms(modes.vectors), column_norms(W))
    for value in modes.values[reach.max(axis=1, initial=0) > UNTOUCHED]:
        raise unstable_error(equation.pencil.H, value)
    return bool(len(modes.values))


def _in_users_terms(
    error: UnstableError | NoSolutionError, equation: Equation, transposed: bool
) -> Exception:
    if transposed and isinstance(error, NoSolutionError):
        return error
    eigenvalue = complex(error.eigenvalue or 0)
    flip = not transposed if equation.pencil.is_complex else eigenvalue.imag < 0
    eigenvalue = eigenvalue.conjugate() if flip else eigenvalue
    return (not_stable if isinstance(error, UnstableError) else not_stabilized)(eigenvalue)


def _may_be_mistaken(error: UnstableError | NoSolutionError, equation: Equation) -> bool:
    """Whether the eigenvalue at fault may be a slow stable one that stiff modes have blurred, or is idle."""
    value = complex(error.eigenvalue or 0)
    pencil = equation.pencil
    if equation.discrete:
        value = (value - 1) / (value + 1) if value != -1 else np.inf
    is_blurred = abs(value.real) < DENSE_NOISE * typical_modulus(pencil)
    if isinstance(error, UnstableError):
        return np.isfinite(value) and (require_stable_where_excited(equation) or is_blurred)
    is_stiff = (pencil.slowest_local_rate() or np.inf) < 1e-6 * typical_modulus(pencil)
    return is_blurred and is_stiff


def solve_densely(
    operators: Operators,
    equation: Equation,
    driver: Driver,
    transposed: bool,
    restart: Callable[[], Factored] | None = None,
) -> Outcome | None:
    """Solve a small equation with a regular E. `transposed` says that its pencil is the model's adjoint.

    Return None if the model is beyond the dense back end, whose errors are relative to the fastest mode.
    """

    def matrix(M: Operator) -> Matrix:
        return M @ np.eye(operators.n) if transposed else adjoint(M @ np.eye(operators.n))

    operators.is_dense = True
    tol = driver.options.tol
    with operators.resources.phase("dense"):
        try:
            E = None if operators.E is None else matrix(operators.E)
            X = equation.solve_densely(matrix(operators.A), E) if operators.n else equation.constant
        except (UnstableError, NoSolutionError) as error:
            if not _may_be_mistaken(error, equation):
                raise _in_users_terms(error, equation, transposed) from None
            return None
        except ConvergenceError:
            return None
        if equation.goal is None:
            shrink = compress if X.rank > operators.n else compress_by_sign
            limits = Limits(None, equation.weights_at(X, 1))
            X = shrink(equation.pencil, X, EPS * (equation.scale(X) or 1), limits)
        else:
            X = without_excess_columns(X)
    outcome = verify_semidefinite(equation, X, tol, Stop.REACHED)
    driver.journal.record("dense", outcome.residual, outcome.X.rank)
    if outcome.residual > tol or (equation.goal is not None and operators.n):
        # A DARE that the dense back end solves may have no standard form to be corrected in.
        with suppress(SingularShift, InputError):
            return driver.solve(equation, outcome.X, watch_stability=False, restart=restart)
    is_done = outcome.residual <= tol or is_rounding(equation, outcome, normwise=True)
    return outcome._replace(stop=None) if is_done else outcome
