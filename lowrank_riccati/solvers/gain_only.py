"""RADI without its factor: only X B, for the gain, and a sketch of X that checks the recurrence."""

from dataclasses import replace

import numpy as np

from ..core.factors import Factored, column_norms, combine, inner
from ..core.linalg import Matrix
from .driver import Driver
from .equations import Care
from .monitor import Stop
from .verification import Outcome, correction

PROBES = 4


class Sketch:
    """A store that keeps X B, X E* Ω and X F* Ω for a random Ω, and from them the residual times Ω."""

    def __init__(self, equation: Care, X: Factored) -> None:
        pencil = equation.pencil
        self._equation, self._workers, self._nothing = equation, pencil.resources.workers, X[:0]
        self._probe = np.random.default_rng(0).standard_normal((PROBES, pencil.n)).T
        self._T = np.hstack([pencil.H.apply_E(self._probe), pencil.H.apply_A(self._probe), equation.B])
        self._XT = X @ self._T

    def add(self, V: Matrix, Y: Factored) -> None:
        self._XT = self._XT + combine(V, Y @ inner(V, self._T, self._workers), self._workers)

    def total(self) -> Factored:
        return self._nothing

    @property
    def XB(self) -> Matrix:
        """X B."""
        return self._XT[:, 2 * PROBES :]

    def distance(self, claimed: Factored) -> float:
        """Estimate the Frobenius distance between the true residual and the `claimed` one."""
        pencil, (XE, XF) = self._equation.pencil, np.hsplit(self._XT[:, : 2 * PROBES], 2)
        true = pencil.apply_A(XE) + pencil.apply_E(XF) + self._equation.rest_from(self.XB) @ self._probe
        return float(np.sqrt(np.mean(column_norms(true - claimed @ self._probe) ** 2)))


def solve_for_gain(equation: Care, X: Factored, driver: Driver, watch: bool) -> tuple[Outcome, Matrix]:
    """Go on from X, and return the outcome, which still holds only that X, and the final gain."""
    scale, sketch = equation.scale(X), Sketch(equation, X)
    problem = correction(equation, X, 0.6 * driver.options.tol * scale)
    step, stop = None, Stop.REACHED
    if problem.constant.rank:
        step, stop = driver.iterate(replace(problem, watch_stability=watch), scale, sketch)
    claimed = problem.constant if step is None or step.residual is None else step.residual()
    residual = (claimed.norm() + sketch.distance(claimed)) / scale if scale else 0.0
    # The solves are backward stable, so what the recurrence has lost it has lost to rounding.
    is_rounding = stop is Stop.REACHED and equation.pencil.factorizations.engine.exact and residual < 1e-6
    return Outcome(X, residual, None if is_rounding else stop), equation.gain_from(sketch.XB)
