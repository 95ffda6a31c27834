"""Judge an approximation X by its equation alone, whatever method made it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.factors import Factored
from ..core.linalg import EPS
from ..iterations.problem import Problem
from .equations import Equation
from .goal import Reading, tested_residual
from .monitor import Stop
from .residual import residual_factors, residual_norm, rounding_levels

#: The iteration's share of the tolerance. Most of the rest is spent on compression.
ITERATION_SHARE = 0.6
#: Eigenvalues of a residual below this share of the tolerance are not solved for.
DROPPED_SHARE = 0.2
#: A negative part above this fraction of a semidefinite X is no rounding error, and is never kept.
NEGLIGIBLE = 1e-7


class Outcome(NamedTuple):
    """An X with its true relative residual, and why work on it stopped: None if nothing more can be asked."""

    X: Factored
    #: In the user's units.
    residual: float
    stop: Stop | None
    #: The residual in the well-scaled units of the solve.
    scaled: float
    #: The estimated error of the goal, over what is acceptable.
    error: float = 0.0

    @property
    def is_settled(self) -> bool:
        """Whether the goal, if there is one, is met."""
        return self.error <= 1


def verify(equation: Equation, X: Factored, tol: float, stop: Stop | None = Stop.REACHED) -> Outcome:
    """Recompute the residual of X."""
    pencil, residuals = equation.pencil, []
    with pencil.resources.phase("verification"):
        rest = equation.rest(X)
        for weights in [None] if equation.weights is None else [None, equation.weights]:
            scale = equation.scale(X, weights)
            residuals.append(residual_norm(pencil, X, rest, tol * scale, weights) / scale if scale else 0.0)
    return Outcome(X, residuals[-1], stop, residuals[0])


def verify_semidefinite(equation: Equation, X: Factored, tol: float, stop: Stop | None) -> Outcome:
    """Verify X, without its negative part if the exact solution has none.

    That part is an error, but under weak damping dropping it can spoil the residual. Then it stays.
    """
    if X.definite or not equation.definite:
        return verify(equation, X, tol, stop)
    positive = verify(equation, X[X.signs > 0], tol, stop)
    if positive.residual <= tol or X[X.signs < 0].norm() > NEGLIGIBLE * X.norm():
        return positive
    whole = verify(equation, X, tol, stop)
    return whole if whole.residual <= max(tol, positive.residual / 4) else positive


def with_error(equation: Equation, outcome: Outcome, reading: Reading | None) -> Outcome:
    """Hold the true residual against the goal's gauge."""
    if reading is None:
        return outcome
    with equation.pencil.resources.phase("verification"):
        tested = tested_residual(equation.standard, outcome.X, reading.gauge.tests)
    return outcome._replace(error=float(np.nan_to_num(np.abs(tested).max(), nan=np.inf)) / reading.slack)


def is_rounding(equation: Equation, outcome: Outcome, normwise: bool) -> bool:
    """Whether rounding Z's entries explains the residual, or if `normwise`, any backward-stable algorithm."""
    levels = [rounding_levels(pencil, outcome.X) for pencil in equation.amplifiers(outcome.X)]
    level = (300 if normwise else 2) * sum(pair[normwise] for pair in levels)
    return outcome.scaled <= level / equation.scale(outcome.X) + (100 if normwise else 4) * EPS


def correction(equation: Equation, X: Factored, tolerance: float, keep_constant: bool = False) -> Problem:
    """The equation for what X lacks: of the same form, with the closed loop and the residual of X.

    With `keep_constant`, the constant term stands beside X's own terms, so that its small rows survive.
    """
    standard, target = equation.standard, ITERATION_SHARE * tolerance
    if not X.rank:
        return replace(standard, target=target)
    with equation.pencil.resources.phase("verification"):
        quadratic, noise = (
            standard.quadratic(standard.feedback(X)),
            rounding_levels(standard.pencil, X)[0] / 2,
        )
        if keep_constant:
            floor = 20 * noise + 100 * EPS * quadratic.norm()
            constant = standard.constant + residual_factors(standard.pencil, X, X[:0] - quadratic, floor)
        else:
            floor = max(DROPPED_SHARE * tolerance, noise)
            constant = residual_factors(standard.pencil, X, standard.constant - quadratic, floor)
    return replace(standard, pencil=standard.closed_loop(X), constant=constant, target=max(target, floor))
