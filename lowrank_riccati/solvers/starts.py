"""Where the driver starts from: nothing, a user's earlier solution, or the dense back end's answer."""

from typing import Any

import numpy as np

from ..core import checks
from ..core.errors import InputError, UnstableError
from ..core.factors import Factored
from ..core.linalg import EPS, adjoint
from ..core.results import LowRankSolution
from ..iterations.compression import compress
from ..iterations.problem import Step
from ..iterations.spectrum import not_stable
from ..pencils.build import Model
from .driver import Driver, Outcome
from .equations import Lyapunov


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
    with model.resources.phase("dense"):
        A, E = (None if M is None else M @ np.eye(model.n) for M in (model.A, model.E))
        if not transposed:
            A, E = (None if M is None else adjoint(M) for M in (A, E))
        try:
            X = equation.solve_densely(A, E) if model.n else equation.constant
        except UnstableError as error:
            eigenvalue = complex(error.eigenvalue or 0)
            flip = not transposed if equation.pencil.is_complex else eigenvalue.imag < 0
            raise not_stable(eigenvalue.conjugate() if flip else eigenvalue) from None
        # Only what is below rounding goes: the small Hankel singular values live in the tail.
        X = compress(
            equation.pencil, X[X.signs > 0] if equation.definite else X, EPS * (equation.scale(X) or 1)
        )
    outcome = driver.verify(equation, X)
    driver.record("dense", Step(outcome.residual, [], X.rank, lambda: X), 1.0)
    return (
        outcome
        if outcome.residual <= driver.options.tol
        else driver.solve(equation, X, watch_stability=False)
    )
