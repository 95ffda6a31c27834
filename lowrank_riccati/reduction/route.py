"""A route is one way to approximate a model: it makes ever better surrogates, and checks them.

Two surrogates that agree may both lack a sharp resonance, and samples of the full model miss it too. So
every route searches for the poles on and near the axis, unless the model's structure excludes them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..backends.cache import Factorizations
from ..core.errors import ConvergenceError, InputError
from ..core.linalg import EPS, Matrix, Vector, adjoint
from ..core.resources import Resources
from ..iterations.poles import Poles
from ..projection.first_order import pencil_values
from ..projection.surrogate import Setback, Surrogate
from ..projection.sweep import axis, gains, judged_frequencies, local_maxima, peak_gain
from ..systems.system import System
from .measure import Evidence
from .request import Request
from .result import Gramians
from .split import Part
from .truncate import tails

#: Nominal nanoseconds that a check may always spend on new factorizations.
CHECK_BUDGET = 4e7
#: The most frequencies at which one check evaluates the full model.
MOST_CHECKS = 4
#: The most kept factorizations at which it is evaluated too.
MOST_FREE = 3
#: The most sharp poles at which one surrogate is held against the full model.
MOST_RESONANCES = 32
#: How often a surrogate is made again because the search has found what it lacks.
REVISIONS = 12
#: What any bound allows for the rounding errors of evaluating a transfer function, relative to σ₁.
ROUNDING = 1e-11


def spread(shifts: list[complex]) -> list[complex]:
    """A few of the shifts, from the least to the largest."""
    shifts = sorted(shifts, key=abs)
    places = np.linspace(0, len(shifts) - 1, min(MOST_FREE, len(shifts))).astype(int)
    return [shifts[place] for place in places]


class Route(ABC):
    """`kept` and `polynomial` are the exact parts of the model, and the surrogates stand for the rest."""

    #: The name under which `stats.method` reports the route.
    method: str
    factorizations: Factorizations
    resources: Resources
    kept: list[Part]
    polynomial: list[Matrix]
    #: An estimate of the latest surrogate's absolute error.
    error: float = 0.0
    #: Whether no better surrogate can be had.
    is_final: bool = False
    #: The Gramians that the latest surrogate was made from, if it was.
    solutions: Gramians | None = None
    #: Why the route gave up, if it did.
    setback: Setback | None = None

    def __init__(self, system: System, request: Request, reason: str) -> None:
        self.system = system
        self.request = request
        #: Why this route was taken, and what has happened on it, as clauses for `stats.reason`.
        self.record = [reason]
        self.rounding = float(np.clip((request.tol or 1) / 100, 100 * EPS, ROUNDING))
        #: The error that no check would show, relative to σ₁.
        self.allowance = self.rounding
        #: The rest's values where the route has had doubts of its own, as at sharp poles.
        self.resonances = Evidence(np.zeros(0, complex), np.zeros((0, system.p, system.m)))
        #: The row of `resonances` for each of their frequencies.
        self._examined: dict[float, int] = {}
        self._is_searched = False
        self._poles: Poles | None = None

    @abstractmethod
    def _surrogate(self, accuracy: float) -> Surrogate | Setback:
        """A surrogate that has settled to this accuracy, though it may lack a sharp pole."""

    @abstractmethod
    def _search(self, known: Vector) -> Poles | None:
        """The poles near the axis but for the `known` ones, or None if the model's structure excludes any."""

    @abstractmethod
    def _set_aside(self, poles: Poles) -> bool:
        """Refuse the poles that are not stable, or if they are to be kept, keep them and return True."""

    @abstractmethod
    def _attend_to(self, poles: Poles) -> None:
        """See to it that the next surrogate has these poles."""

    @abstractmethod
    def _values(self, points: Vector) -> Evidence:
        """Evaluate the rest at the points, or just beside those that are poles of another part."""

    @abstractmethod
    def evaluate(self, frequencies: Vector, off_axis: bool) -> Evidence:
        """Evaluate the rest at as many of the first `frequencies` as can be afforded.

        With `off_axis`, also next to zero, and on the unstable side where that takes no factorization.
        """

    @abstractmethod
    def static_gain(self) -> Matrix | None:
        """The rest's value at s = 0 or z = 1, if the full model can be solved there."""

    def at(self, points: Vector) -> Evidence:
        """Evaluate the rest at as many of the first `points`, which are no poles, as can be afforded."""
        return self._values(self._affordable(points))

    def _affordable(self, points: Vector) -> Vector:
        costs = self.factorizations.costs(True)
        count = CHECK_BUDGET // (costs.factorization + costs.solve(2))
        return points[: int(np.clip(count, 1, MOST_CHECKS))]

    def note(self, event: str) -> None:
        """Add to the record."""
        if event not in self.record:
            self.record.append(event)

    def has_set_modes_aside(self, known: Vector) -> bool:
        """Search, given the poles of a surrogate, and keep or refuse the modes that are not stable."""
        if not self._is_searched:
            self._poles = self._search(known)
            self._is_searched = True
        poles = self._poles
        if poles is None:
            return False
        if self._set_aside(poles):
            self._is_searched = False
            self._examined = {}
            self.resonances = Evidence(self.resonances.points[:0], self.resonances.values[:0])
            return True
        if not poles.is_complete:
            self.note("the search for poles near the axis ended at its budget")
        return False

    def approximate(self, accuracy: float) -> Surrogate | Setback:
        """Return a surrogate whose error is about `accuracy`, relative to what `tol` is relative to."""
        lacking = np.inf
        for _ in range(REVISIONS):
            surrogate = self._surrogate(accuracy)
            if isinstance(surrogate, Setback):
                return surrogate
            if self.has_set_modes_aside(surrogate.sweep.rates):
                continue
            missing = self._missing_poles(surrogate, accuracy)
            if missing is None:
                return surrogate
            if missing.peaks[0] >= lacking:
                break
            lacking = missing.peaks[0]
            frequency = abs(self._rates(missing.values)[0])
            self.note(f"the search for poles found a resonance at {frequency:.6g} rad/s that had been missed")
            self._attend_to(missing)
        reason = "a pole near the axis could not be resolved"
        return Setback(reason, ConvergenceError(f"The model is too ill-conditioned: {reason}."))

    def _rates(self, values: Vector) -> Vector:
        """The continuous-time poles for eigenvalues of the pencil. This undoes `pencil_values`."""
        return values if self.system.dt is None else 2 * np.arctanh(values) / self.system.dt

    def _missing_poles(self, surrogate: Surrogate, accuracy: float) -> Poles | None:
        """The sharp poles at which the full model shows that the surrogate lacks a peak, highest first."""
        if self._poles is None or not self._poles.is_stable.any():
            return None
        sweep = surrogate.sweep
        band = self.request.band
        values = sweep(axis(judged_frequencies([sweep], band), self.system.dt))
        peak = peak_gain(sweep, gains(values if band else values - surrogate.model.D))
        truncation = 0 if surrogate.hsv is None else tails(surrogate.hsv)[surrogate.order]
        level = max(accuracy * peak, self.error + truncation)

        known = pencil_values(sweep.rates, self.system.dt)
        suspects = self._poles.missing_from(known, level)
        suspects = suspects[np.arange(len(suspects)) < MOST_RESONANCES]
        gaps = self._gaps_at(self._rates(suspects.values).imag, surrogate)
        # A peak that is there but not exact is an error like any other, which the evidence reports.
        missing = suspects[gaps > np.maximum(level, suspects.peaks / 100)]
        return missing if len(missing) else None

    def _gaps_at(self, frequencies: Vector, surrogate: Surrogate) -> Vector:
        """The surrogate's errors at these frequencies. The full model is evaluated once at each."""
        new = [frequency for frequency in dict.fromkeys(frequencies) if frequency not in self._examined]
        if new:
            self._examined.update({frequency: len(self._examined) + i for i, frequency in enumerate(new)})
            self.resonances = self.resonances.joined(self._values(axis(np.array(new), self.system.dt)))
        rows = [self._examined[frequency] for frequency in frequencies]
        return gains(self.resonances.values[rows] - surrogate.sweep.by_solves(self.resonances.points[rows]))

    def examine_peaks(self, surrogate: Surrogate) -> None:
        """Evaluate the full model where a surrogate that has not settled claims its highest peaks."""
        grid = judged_frequencies([surrogate.sweep], self.request.band)
        heights = gains(surrogate.sweep(axis(grid, self.system.dt)))
        self._gaps_at(grid[local_maxima(heights, MOST_CHECKS)], surrogate)

    def make_do(self) -> Surrogate | None:
        """After a setback, the best surrogate that there is. `error` then says how poor it may be."""
        return None

    def revisit(self, frequency: float) -> None:  # noqa: B027
        """Learn that the surrogate was found wanting at this frequency."""

    def lifter(self) -> Callable[[Part], Part]:
        """The function that takes the bases of a part of the latest surrogate to the user's states."""
        return lambda part: part

    def gramians(self, surrogate: Surrogate, Zp: Matrix, Zq: Matrix) -> Callable[[], Gramians] | None:
        """A function for the full model's Gramians, given the factors of the surrogate's."""
        return None

    def hankel_values(self, accuracy: float) -> Vector | Setback:
        """The Hankel singular values of the rest."""
        surrogate = self.approximate(accuracy)
        if isinstance(surrogate, Setback):
            return surrogate
        if surrogate.hsv is not None:
            return surrogate.hsv
        Zp, Zq = surrogate.gramian_factors()
        return np.linalg.svdvals(adjoint(Zq) @ Zp)

    def energy(self, accuracy: float) -> float | Setback:
        """The H₂ norm of the rest, without its feedthrough."""
        surrogate = self.approximate(accuracy)
        if isinstance(surrogate, Setback):
            return surrogate
        return float(np.linalg.norm(surrogate.model.C @ surrogate.gramian_factors()[0]))

    def rest_of(self, exact: int = 0) -> Request:
        """The request for the rest, once the kept modes and `exact` more states have had their share."""
        request = self.request
        if request.order is None:
            return request
        taken = exact + sum(len(part.A) for part in self.kept)
        if 0 < request.order < taken:
            raise InputError(
                f"order = {request.order} is too low: {taken} states are kept exactly, and count too."
            )
        return replace(request, order=max(request.order - taken, 0))

    def _less_kept(self, evidence: Evidence) -> Evidence:
        """Subtract the kept modes from values of the whole model."""
        values = evidence.values
        for part in self.kept:
            values = values - part.values(evidence.points)
        return Evidence(evidence.points, values)

    def _has_pole_at_zero(self, slowest: float) -> bool:
        """Whether a kept mode is at rest, or nearly so beside this frequency."""
        origin = 0 if self.system.dt is None else 1
        distances = [np.abs(np.linalg.eigvals(part.A) - origin).min(initial=np.inf) for part in self.kept]
        return bool(min(distances, default=np.inf) < 1e-4 * slowest * (self.system.dt or 1))
