"""RADI without its factor: only X B, for the gain, and a sketch of X that checks the recurrence."""

from dataclasses import replace

import numpy as np

from ..core.factors import Factored, column_norms, combine, inner
from ..core.linalg import Matrix
from ..pencils.base import Pencil
from ..pencils.feedback import close_loop
from .driver import ITERATION_SHARE, Driver
from .equations import Care
from .monitor import Stop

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


def solve_for_gain(
    equation: Care, X: Factored, driver: Driver, watch: bool
) -> tuple[Matrix, float, Stop, Pencil]:
    """Return the gain, its relative residual, why RADI stopped, and the closed loop."""
    scale, sketch = equation.scale(X), Sketch(equation, X)
    problem = driver.correction(equation, X, 0.5 * driver.options.tol * scale)
    step, stop = None, Stop.REACHED
    if problem.constant.rank:
        target = ITERATION_SHARE * driver.options.tol * scale
        step, stop = driver.iterate(replace(problem, target=target, watch_stability=watch), scale, sketch)
    claimed = problem.constant if step is None or step.residual is None else step.residual()
    K, standard = equation.gain_from(sketch.XB), equation.standard
    residual = (claimed.norm() + sketch.distance(claimed)) / scale if scale else 0.0
    return K, residual, stop, close_loop(standard.pencil, equation.feedback_of(K), standard.G)
