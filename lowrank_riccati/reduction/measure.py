"""The last step: evaluate the full model where that is free, at zero, and where the error should peak."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.linalg import Matrix, Vector
from ..projection.surrogate import Surrogate
from ..projection.sweep import Band, axis, frequency_of, gains, judged_frequencies, local_maxima, polish

#: The distance between two stacks of values of transfer functions, point by point.
Distance = Callable[[Matrix, Matrix], Vector]


def difference(first: Matrix, second: Matrix) -> Vector:
    """‖G₁ − G₂‖₂."""
    return gains(first - second)


class Evidence(NamedTuple):
    """The full model's values at some points."""

    points: Vector
    values: Matrix

    def joined(self, other: "Evidence") -> "Evidence":
        """Both together."""
        return Evidence(np.r_[self.points, other.points], np.concatenate([self.values, other.values]))

    def gaps(self, model: Surrogate) -> Matrix:
        """The values less those of `model`."""
        return self.values - model.sweep.by_solves(self.points)

    def error(self, model: Surrogate, distance: Distance = difference) -> float:
        """The largest distance from `model`."""
        return float(distance(self.values, model.sweep.by_solves(self.points)).max(initial=0))

    def worst_frequency(self, model: Surrogate) -> float:
        """The frequency of the point at which `model` is farthest off."""
        return frequency_of(self.points[gains(self.gaps(model)).argmax()], model.model.dt)


class Channels(NamedTuple):
    """For each output and input, the largest error and the peak gain."""

    errors: Matrix
    peaks: Matrix

    @property
    def relative_errors(self) -> Matrix:
        """Each error over its peak. An error at the rounding level of its row and column counts as none."""
        rows = self.peaks.max(axis=1, keepdims=True, initial=0)
        columns = self.peaks.max(axis=0, keepdims=True, initial=0)
        is_noise = np.maximum(self.errors, self.peaks) <= 1e-13 * np.sqrt(rows) * np.sqrt(columns)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(is_noise, 0, self.errors / self.peaks)


def channels(
    surrogate: Surrogate, reduced: Surrogate, evidence: Evidence, band: Band | None = None
) -> Channels:
    """By a sweep of the two small models, and from the full one, which shows what the surrogate has lost."""
    points = axis(judged_frequencies([reduced.sweep, surrogate.sweep], band), surrogate.model.dt)
    values = surrogate.sweep(points)
    gaps = np.concatenate([values - reduced.sweep(points), evidence.gaps(reduced)])
    heights = np.abs(np.concatenate([values, evidence.values]))
    # Beside undamped poles the peak is arbitrary.
    peaks = np.median(heights, axis=0) if surrogate.sweep.undamped.any() else heights.max(axis=0)
    return Channels(np.abs(gaps).max(axis=0), peaks)


class Prediction(NamedTuple):
    """The largest distance between two small models, and the frequencies of its peaks, highest first."""

    peak: float
    frequencies: Vector


def predict(
    surrogate: Surrogate, reduced: Surrogate, band: Band | None = None, distance: Distance = difference
) -> Prediction:
    """Sweep the two models, on all frequencies unless a `band` is given."""
    dt = surrogate.model.dt

    def errors(frequencies: Vector) -> Vector:
        points = axis(frequencies, dt)
        distances = distance(surrogate.sweep(points), reduced.sweep(points))
        return np.nan_to_num(distances, nan=np.inf, posinf=np.inf)

    grid = judged_frequencies([reduced.sweep, surrogate.sweep], band)
    values = errors(grid)
    peaks = local_maxima(values, 4)
    if len(surrogate.sweep.undamped):
        # Polishing would run into the poles.
        return Prediction(float(values.max()), grid[peaks])
    polished = sorted((polish(errors, grid, index) for index in peaks), key=lambda pair: -pair[1])
    highest = polished[0][1]
    if dt is None and (band is None or np.isinf(band[1])):
        highest = max(highest, float(distance(surrogate.model.D[None], reduced.model.D[None])[0]))
    return Prediction(highest, np.array([frequency for frequency, _ in polished]))
