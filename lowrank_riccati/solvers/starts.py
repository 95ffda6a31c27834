"""Where the driver starts from: nothing, a user's earlier solution, or the dense back end's answer."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..backends.protocol import SingularShift
from ..core import checks
from ..core.errors import InputError, NoSolutionError, UnstableError
from ..core.factors import Factored
from ..core.linalg import EPS, Matrix, Operator, adjoint
from ..core.results import LowRankSolution
from ..iterations.compression import compress, compress_by_sign
from ..iterations.spectrum import not_stable
from ..pencils.build import Model
from .driver import Driver
from .equations import Lyapunov
from .monitor import Stop
from .stabilization import not_stabilized
from .verification import Outcome, is_rounding, verify_semidefinite


def initial_guess(equation: Lyapunov, X0: Any) -> Factored:
    """Return the factors of `X0`, or of zero."""
    pencil = equation.pencil
    if X0 is None:
        return Factored.positive(np.zeros((pencil.n, 0)))
    if not isinstance(X0, LowRankSolution) or X0.Z is None:
        raise InputError("X0 must be a LowRankSolution with a factor Z, such as an error's `partial`.")
    Z = checks.dense_matrix("X0.Z", X0.Z, rows=pencil.n)
    X = Factored.weighted(pencil.project_right(Z), checks.weight_matrix("X0.D", X0.D, Z.shape[1]))
    if equation.is_real and np.iscomplexobj(X.Z):
        raise InputError("X0 is complex, but the equation is real: it belongs to another equation.")
    return X


def solve_densely(model: Model, equation: Lyapunov, driver: Driver, transposed: bool) -> Outcome:
    """Solve a small equation with a regular E. `transposed` says that its pencil is the model's adjoint."""

    def matrix(M: Operator) -> Matrix:
        return M @ np.eye(model.n) if transposed else adjoint(M @ np.eye(model.n))

    with model.resources.phase("dense"):
        try:
            E = None if model.E is None else matrix(model.E)
            X = equation.solve_densely(matrix(model.A), E) if model.n else equation.constant
        except (UnstableError, NoSolutionError) as error:
            if transposed and isinstance(error, NoSolutionError):
                raise
            eigenvalue = complex(error.eigenvalue or 0)
            flip = not transposed if equation.pencil.is_complex else eigenvalue.imag < 0
            eigenvalue = eigenvalue.conjugate() if flip else eigenvalue
            raise (not_stable if isinstance(error, UnstableError) else not_stabilized)(eigenvalue) from None
        # Only what is below rounding goes: the small Hankel singular values live in the tail.
        shrink = compress if X.rank > model.n else compress_by_sign
        X = shrink(equation.pencil, X, EPS * (equation.scale(X) or 1))
    outcome = verify_semidefinite(equation, X, driver.options.tol, Stop.REACHED)
    X = outcome.X
    driver.journal.record("dense", outcome.residual, X.rank)
    if outcome.residual > driver.options.tol:
        # A DARE that the dense back end solves may have no standard form to be corrected in.
        with suppress(SingularShift, InputError):
            return driver.solve(equation, X, watch_stability=False)
        return outcome._replace(stop=None) if is_rounding(equation, outcome, normwise=True) else outcome
    return outcome
