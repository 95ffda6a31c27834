"""Judge an approximation X by its equation alone, whatever method made it."""

from dataclasses import replace
from typing import NamedTuple

from ..core.factors import Factored
from ..core.linalg import EPS
from ..iterations.problem import Problem
from .equations import Lyapunov
from .monitor import Stop
from .residual import residual_factors, residual_norm, rounding_levels

#: The iteration's share of the tolerance. Most of the rest is spent on compression.
ITERATION_SHARE = 0.6


class Outcome(NamedTuple):
    """An X with its true relative residual, and why work on it stopped: None if nothing more can be asked."""

    X: Factored
    residual: float
    stop: Stop | None


def verify(equation: Lyapunov, X: Factored, tol: float, stop: Stop = Stop.REACHED) -> Outcome:
    """Recompute the residual of X."""
    with equation.pencil.resources.phase("verification"):
        scale = equation.scale(X)
        size = residual_norm(equation.pencil, X, equation.rest(X), tol * scale or 1.0)
    return Outcome(X, size / scale if scale else 0.0, stop)


def verify_semidefinite(equation: Lyapunov, X: Factored, tol: float, stop: Stop) -> Outcome:
    """Verify X, without its negative part if the exact solution has none.

    That part is an error, but under weak damping dropping it can spoil the residual. Then it stays.
    """
    if X.definite or not equation.definite:
        return verify(equation, X, tol, stop)
    positive = verify(equation, X[X.signs > 0], tol, stop)
    if positive.residual <= tol or X[X.signs < 0].norm() > 1e-7 * X.norm():
        return positive
    whole = verify(equation, X, tol, stop)
    return whole if whole.residual <= max(tol, positive.residual / 4) else positive


def is_rounding(equation: Lyapunov, outcome: Outcome, normwise: bool) -> bool:
    """Whether rounding Z's entries explains the residual, or if `normwise`, any backward-stable algorithm."""
    levels = [rounding_levels(pencil, outcome.X) for pencil in equation.amplifiers(outcome.X)]
    level = (300 if normwise else 2) * sum(pair[normwise] for pair in levels)
    return outcome.residual <= level / equation.scale(outcome.X) + (100 if normwise else 4) * EPS


def correction(equation: Lyapunov, X: Factored, tolerance: float) -> Problem:
    """The equation for what X lacks: of the same form, with the closed loop and the residual of X."""
    standard, target = equation.standard, ITERATION_SHARE * tolerance
    if not X.rank:
        return replace(standard, target=target)
    with equation.pencil.resources.phase("verification"):
        rest = standard.constant - Factored.positive(standard.feedback(X))
        floor = max(0.2 * tolerance, rounding_levels(standard.pencil, X)[0] / 2)
        constant = residual_factors(standard.pencil, X, rest, floor)
    return replace(standard, pencil=standard.closed_loop(X), constant=constant, target=max(target, floor))
