"""The loop that enlarges a rational Krylov space until the projected transfer function has settled.

Two successive surrogates are compared on all the frequencies that matter. While their distance falls
quickly the poles stay, since a solve costs far less than a factorization. Otherwise the next pole goes
where they differ most.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..backends.cache import Factorizations
from ..backends.protocol import SingularShift
from ..core.errors import ConvergenceError
from ..core.linalg import EPS, Matrix, Vector
from ..core.results import Progress
from .splitting import split
from .surrogate import Setback, Surrogate
from .sweep import NARROW, Band, axis, gains, judged_frequencies, peak_gain

#: A round adds this share of the dimension.
GROWTH = 0.25
#: A round takes at least so many steps.
LEAST_STEPS = 3
#: A round that gains less than this factor asks for a new pole.
GOOD_GAIN = 5.0
#: The dense work of a round grows with the cube of the dimension, which ends the projection here.
LARGEST = 1200
#: From this dimension on, a projection that is not on course to settle by twice the largest is given up.
PATIENCE = 360
#: A model with up to so many unknowns is treated densely rather than given up.
DENSE = 2000
#: A pole beside a resonance keeps this relative distance from the axis.
OFFSET = 0.01
#: Distances below this fraction of the peak gain that have stopped falling are rounding errors.
NOISE = 1e-7
#: Nominal nanoseconds for each entry of the basis that a new vector is orthogonalized against.
ORTHOGONALIZATION = 3.0


class NoLowRank(ConvergenceError):
    """The transfer function has too many features on the frequencies asked for."""


def fits_densely(unknowns: int, states: int) -> bool:
    """Whether a basis of all the states that a model's constraints allow is affordable."""
    return unknowns <= DENSE or (states <= DENSE / 2 and unknowns * states <= 4 * DENSE**2)


class Space(Protocol):
    """A basis that grows by shifted solves, and the system projected on it."""

    n: int
    #: The dimension of the whole space.
    limit: int
    #: The number of right-hand sides in a block.
    width: int
    states_per_vector: int
    factorizations: Factorizations
    #: What slow rounds must have cost, in complex factorizations, before a new pole is worth trying.
    pole_price: float

    @property
    def dimension(self) -> int:
        """The number of basis vectors."""

    def first_poles(self, band: Band | None) -> list[complex]:
        """Where to begin."""

    def pole_at(self, frequency: float, offset: float | None) -> complex:
        """The pole at this relative `offset` beside the frequency, or for None the real one of its size."""

    def grow(self, pole: complex, steps: int) -> None:
        """Take Krylov steps with the pole."""

    def include(self, pole: complex, mode: Matrix) -> None:
        """Take in an eigenvector, and the response at a pole beside it, which gives its residue."""

    def fill(self) -> None:
        """Extend to the whole space."""

    def surrogate(self) -> Surrogate:
        """The projected system."""


class _Comparison(NamedTuple):
    """The estimated error of a surrogate: relative, absolute, and where it matters most."""

    relative: float
    absolute: float
    worst_frequency: float = 0.0
    #: The frequencies that were compared, with the estimated error and the gain at each.
    profile: tuple[Vector, Vector, Vector] | None = None


def _noise(rates: Vector) -> float:
    """The relative error that rounding may leave: it moves a sharp pole by a share of its half-width."""
    sharp = rates[(np.abs(rates.real) < OFFSET * np.abs(rates)) & (rates.real != 0)]
    shift = 100 * EPS * np.abs(rates).max(initial=0) / np.abs(sharp.real).min(initial=np.inf)
    return float(np.clip(shift, NOISE, 100 * NOISE))


def _settled_band(profile: tuple[Vector, Vector, Vector], accuracy: float) -> Band | None:
    """A band in which the projection has settled, with room to spare: the lower half of the lowest such."""
    grid, errors, heights = profile
    order = np.argsort(np.abs(grid), kind="stable")
    frequencies = np.abs(grid[order])
    is_settled = errors[order] <= accuracy * np.maximum.accumulate(heights[order])
    edges = np.flatnonzero(np.diff(np.r_[0, is_settled, 0])).reshape(-1, 2)
    # Stray points agree by chance.
    runs = [(frequencies[first], frequencies[end - 1]) for first, end in edges if end - first > 10]
    if not runs:
        return None
    low, high = runs[0]
    return float(low), float(low + high) / 2


class Refinement:
    """Drives one space. `view` takes from each surrogate the part that is to be judged.

    With `energy`, errors count by their effect on the H₂ norm, and else by their peak.
    """

    def __init__(
        self,
        space: Space,
        band: Band | None,
        view: Callable[[Surrogate], Surrogate] = lambda surrogate: surrogate,
        report: Callable[[Progress], object] = lambda progress: None,
        energy: bool = False,
    ) -> None:
        self.space = space
        self.band = band
        self._view = view
        self._report = report
        self._energy = energy
        #: The poles of the next round.
        self._poles: list[complex] = []
        #: The pole of each step in the latest round.
        self._steps: list[complex] = []
        #: The nominal nanoseconds spent since the latest pole was chosen.
        self._spent = 0.0
        self._dimensions: list[int] = []
        self._estimate = _Comparison(np.inf, np.inf)
        #: The relative estimate after each round.
        self.history: list[float] = []
        self.latest: Surrogate | None = None
        self._earlier_rates: Vector = np.zeros(0, complex)
        #: Whether the space is invariant, or so good that rounding hides any further gain.
        self.is_final = False

    @property
    def error(self) -> float:
        """An estimate of ‖G − Gₛ‖ for the latest surrogate."""
        return self._estimate.absolute

    @property
    def is_small(self) -> bool:
        """Whether the whole model can be treated densely."""
        space = self.space
        return fits_densely(space.n * space.states_per_vector, space.limit * space.states_per_vector)

    def _unsettle(self) -> None:
        self.is_final = False
        self._estimate = self._estimate._replace(relative=np.inf)

    def _pole_for(self, frequency: float) -> complex:
        rates = np.zeros(0) if self.latest is None else self.latest.sweep.rates
        nearby = rates[np.abs(np.abs(rates.imag) - abs(frequency)) < 0.3 * abs(frequency)]
        is_resonant = (np.abs(nearby.real) < NARROW * np.abs(nearby)).any()
        return self.space.pole_at(frequency, OFFSET if is_resonant else None)

    def add_pole(self, *frequencies: float) -> None:
        """Let the next round work at these frequencies."""
        self._poles = [self._pole_for(frequency) for frequency in frequencies]
        self._spent = 0.0
        self._unsettle()

    def include(self, eigenvalue: complex, mode: Matrix) -> None:
        """Make an eigenvalue of the full model a pole of the next surrogate, with its residue."""
        pole = eigenvalue + max(2 * abs(eigenvalue.real), 1e-7 * abs(eigenvalue))
        self.space.include(pole if pole.imag else pole.real, mode)
        self._unsettle()

    def fill(self) -> None:
        """Go over to the whole space."""
        self.space.fill()
        self._unsettle()

    def _grow(self, pole: complex, steps: int) -> None:
        space = self.space
        try:
            space.grow(pole, steps)
        except SingularShift:
            space.grow(pole + OFFSET * abs(pole), steps)
        self._steps += [pole] * steps
        solve = space.factorizations.costs(bool(pole.imag)).solve(space.width)
        self._spent += steps * (solve + ORTHOGONALIZATION * space.n * space.dimension * space.width)

    def extend(self) -> None:
        """Take one round of steps."""
        space = self.space
        self._steps = []
        if not self._poles:
            poles = space.first_poles(self.band)
            for pole in poles:
                self._grow(pole, LEAST_STEPS if len(poles) < 3 else 1)
            self._poles = poles[-1:]
        else:
            width = space.width * sum(2 if pole.imag else 1 for pole in self._poles)
            steps = max(LEAST_STEPS, int(GROWTH * space.dimension / width))
            for pole in self._poles:
                self._grow(pole, steps)
        self._spent += 30 * space.dimension**3

    def _compare(self, previous: Surrogate, current: Surrogate) -> _Comparison:
        dt = current.model.dt
        grid = judged_frequencies([previous.sweep, current.sweep], self.band)
        points = axis(grid, dt)
        values = current.sweep(points)
        change = np.nan_to_num(gains(values - previous.sweep(points)), nan=np.inf, posinf=np.inf)
        heights = gains(values if self.band else values - current.model.D)
        # Steps far from a frequency change little there, however large its error is.
        errors = np.maximum(change, np.minimum(change / self._reach(grid, current.sweep.rates, dt), heights))
        if self._energy:
            weights = np.gradient(grid) * np.maximum(heights, errors)
            relative = weights @ errors / (weights @ heights or 1)
            worst = (weights * errors).argmax()
        else:
            # On the whole axis errors are relative to σ₁, which is about half the peak.
            peak = peak_gain(current.sweep, heights) * (1 if self.band else 0.5)
            relative = errors.max() / (peak or 1)
            worst = errors.argmax()
        return _Comparison(float(relative), float(errors.max()), grid[worst], (grid, errors, heights))

    def _reach(self, grid: Vector, rates: Vector, dt: float | None) -> Vector:
        """The share of the error at each frequency that the last round's steps would at least remove."""
        moduli = np.abs(rates[rates != 0]) if rates.any() else np.ones(1)
        poles = np.abs(self._steps) if dt is None else 2 * np.arctan(np.abs(self._steps)) / dt
        spectrum = moduli.min(), moduli.max()
        ratios = np.divide.outer(np.clip(np.abs(grid), *spectrum), np.clip(poles, *spectrum))
        return np.minimum(2 * np.sqrt(np.minimum(ratios, 1 / ratios)).sum(axis=1), 1)

    def _is_hopeless(self, accuracy: float) -> bool:
        """Whether the space is too large, or at the recent rate of convergence is going to be."""
        if not self.history or self._dimensions[-1] < PATIENCE or self.space.dimension == self.space.limit:
            return False
        dimension = self._dimensions[-1]
        best = min(self.history)
        earlier = int(np.searchsorted(self._dimensions, dimension / 2.5))
        rate = np.log(max(self.history[earlier] / best, 1)) / max(dimension - self._dimensions[earlier], 1)
        return bool(dimension >= LARGEST or rate * (2 * LARGEST - dimension) < np.log(best / accuracy))

    def _verdict(self, accuracy: float) -> Setback:
        where = "in this band" if self.band else "over the whole axis"
        remedy = (
            "Give a narrower band" if self.band else "Give the frequencies that matter as band=(low, high)"
        )
        profile = self._estimate.profile
        band = None if profile is None else _settled_band(profile, accuracy)
        if band is not None:
            remedy += f", such as band=({band[0]:.3g}, {band[1]:.3g})"
        frequency = abs(self._estimate.worst_frequency)
        reason = (
            f"with {self.space.dimension} vectors the response near {frequency:.3g} rad/s still moves by "
            f"{min(self.history):.1e} of the peak"
        )
        message = f"The model has no low-rank approximation {where}, as is typical of weak damping: {reason}."
        return Setback(reason, NoLowRank(f"{message} {remedy}, or loosen tol."), lacks_low_rank=True)

    def _new_frequencies(self) -> list[float]:
        """Where the next poles are due. Rent or buy: slow rounds must have cost as much as they do."""
        errors = self.history
        estimate = self._estimate
        if not errors or estimate.profile is None or np.isinf(estimate.relative):
            return []
        is_slow = len(errors) < 2 or errors[-2] < GOOD_GAIN * errors[-1]
        space = self.space
        affordable = int(self._spent / (space.pole_price * space.factorizations.costs(True).factorization))
        if not (is_slow and affordable):
            return []
        count = min(affordable, int(GROWTH * space.dimension / (2 * LEAST_STEPS * space.width)))
        if self.band is None or count < 2:
            return [estimate.worst_frequency]
        # A band with hundreds of resonances is shared out evenly among several poles.
        grid, gaps, _ = estimate.profile
        unsettled = grid[gaps > gaps.max() * min(1e-3, 1e-6 / estimate.relative)]
        return np.quantile(unsettled, (np.arange(count) + 0.5) / count, method="nearest").tolist()

    def _round(self) -> None:
        """Enlarge the space, project, and estimate the error by the change."""
        space = self.space
        previous = self.latest
        before = space.dimension
        self.extend()
        self.latest = self._view(space.surrogate())
        if previous is not None:
            self._earlier_rates = previous.sweep.rates
        if space.dimension in (before, space.limit):
            self._estimate = _Comparison(0.0, 0.0)
            self.is_final = True
        elif previous is not None:
            self._estimate = self._compare(previous, self.latest)
            errors = self.history
            errors.append(self._estimate.relative)
            self._dimensions.append(space.dimension)
            has_stalled = len(errors) > 3 and min(errors[:-3]) < 2 * min(errors[-3:])
            self.is_final = has_stalled and min(errors) < _noise(self.latest.sweep.rates)
            self._report(Progress(len(errors), errors[-1], space.dimension, "projection"))

    def _movement(self, rate: complex) -> float:
        """How far a pole of the latest surrogate is from those of the one before, in its half-widths."""
        return float(np.abs(self._earlier_rates - rate).min(initial=np.inf) / (abs(rate.real) or 1e-300))

    def settled_poles(self) -> list[complex]:
        """The latest surrogate's poles that the last round has hardly moved."""
        assert self.latest is not None
        return [rate for rate in self.latest.sweep.rates if self._movement(rate) < 0.01]

    def settled_part(self, least_order: int) -> Surrogate:
        """The latest surrogate without the resonances that still wander, as far as `least_order` allows.

        Each of those stands for many of the model's, so its peak is too high and in the wrong place.
        """
        assert self.latest is not None
        rates = self.latest.sweep.rates
        if not (len(rates) and len(self._earlier_rates)):
            return self.latest
        movements = np.sort([self._movement(rate) for rate in rates])
        allowed = max(1.0, 1.001 * movements[min(least_order + 1, len(rates) - 1)])
        slowest = float(np.abs(rates).min())
        return split(self.latest, slowest, lambda rate: self._movement(rate) > allowed)[1]

    def _meets(self, accuracy: float) -> bool:
        """The estimate belongs to the last surrogate but one. If rounds are dear, a near miss will do."""
        leeway = 2.5 if self.space.dimension >= PATIENCE else 1.0
        return self._estimate.relative <= leeway * accuracy

    def settle(self, accuracy: float) -> Surrogate | Setback:
        """Return the judged part of a surrogate whose estimated relative error is within `accuracy`."""
        while self.latest is None or not (self.is_final or self._meets(accuracy)):
            if self._is_hopeless(accuracy):
                return self._verdict(accuracy)
            frequencies = self._new_frequencies()
            if frequencies:
                self.add_pole(*frequencies)
            self._round()
        return self.latest
