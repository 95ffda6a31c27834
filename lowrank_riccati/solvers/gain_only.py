"""RADI without its factor: only X B, for the gain, and a sketch of X that checks the recurrence."""

from dataclasses import replace

import numpy as np

from ..core.factors import Factored, column_norms, combine, inner
from ..core.linalg import Matrix, Vector
from .driver import Draft, Driver
from .equations import Riccati
from .monitor import Stop
from .verification import Outcome, correction

#: The random vectors from which the true residual is estimated.
PROBES = 4
#: Up to this relative size, a gap between the recurrence and the true residual counts as rounding.
LARGEST_DRIFT = 1e-6


class Sketch:
    """A store that keeps X B, X E* Ω and X F* Ω for a random Ω, and from them the residual times Ω."""

    def __init__(self, equation: Riccati, X: Factored) -> None:
        pencil = equation.pencil
        self._equation = equation
        self._workers = pencil.resources.workers
        self._nothing = X[:0]
        self._probe = np.random.default_rng(0).standard_normal((PROBES, pencil.n)).T
        if equation.weights is not None:
            self._probe = np.hstack([self._probe, equation.weights[:, None] * self._probe])
        self._T = np.hstack([pencil.H.apply_E(self._probe), pencil.H.apply_A(self._probe), equation.B])
        self._XT = X @ self._T

    def add(self, V: Matrix, Y: Factored) -> None:
        self._XT = self._XT + combine(V, Y @ inner(V, self._T, self._workers), self._workers)

    def total(self) -> Factored:
        return self._nothing

    @property
    def XB(self) -> Matrix:
        """X B."""
        return self._XT[:, 2 * self._probe.shape[1] :]

    def distance(self, claimed: Factored, weights: Vector | None) -> float:
        """Estimate the Frobenius distance between the true residual and the `claimed` one."""
        pencil = self._equation.pencil
        XE, XF = np.hsplit(self._XT[:, : 2 * self._probe.shape[1]], 2)
        true = pencil.apply_A(XE) + pencil.apply_E(XF) + self._equation.rest_from(self.XB) @ self._probe
        gap = true - claimed @ self._probe
        gap = gap[:, :PROBES] if weights is None else weights[:, None] * gap[:, PROBES:]
        return float(np.sqrt(np.mean(column_norms(gap) ** 2)))


def solve_for_gain(equation: Riccati, X: Factored, driver: Driver, watch: bool) -> tuple[Outcome, Matrix]:
    """Go on from X, and return the outcome, which still holds only that X, and the final gain."""
    scale = equation.scale(X)
    sketch = Sketch(equation, X)
    problem = correction(equation, X, 0.6 * driver.options.tol * scale)
    draft = Draft(X, 0.0, problem.constant, Stop.REACHED)
    if problem.constant.rank:
        draft = draft.after(*driver.iterate(replace(problem, watch_stability=watch), scale, sketch))
    if draft.stop is Stop.REACHED and scale:
        draft = driver.deepen(equation, draft, watch, sketch, lambda: sketch.XB @ equation.input_basis)
    assert draft.W is not None
    residuals = []
    for weights in (None, equation.weights):
        size = equation.scale(X, weights)
        residuals.append((draft.W.weighted_norm(weights) + sketch.distance(draft.W, weights)) / (size or 1))
    # The solves are backward stable, so what the recurrence has lost it has lost to rounding.
    is_exact = equation.pencil.factorizations.engine.exact
    is_rounding = draft.stop is Stop.REACHED and is_exact and residuals[0] < LARGEST_DRIFT
    is_done = is_rounding or (draft.stop is Stop.REACHED and residuals[1] <= driver.options.tol)
    outcome = Outcome(X, residuals[1], None if is_done else draft.stop, residuals[0])
    return outcome, equation.gain_from(sketch.XB)
