"""The surrogate on the frequency axis, at one place in the box after another."""

from typing import NamedTuple

import numpy as np

from ...core.linalg import EPS, Matrix, Vector
from ...projection.sweep import Band, gains, local_maxima
from ...systems.parametric import combination
from .affine import Affine
from .response import Response, points_at
from .space import SKETCH, ParametricSpace, Point


class Sample:
    """The surrogate at one place. `doubts` rank its errors at the `frequencies`, up to a common factor."""

    def __init__(self, surrogate: "Surrogate", place: Vector) -> None:
        self.place = place
        self.values = surrogate.box.values(place)
        self.response = Response(surrogate.model, self.values)
        self.frequencies = self.response.frequencies(surrogate.band)
        self.points = points_at(self.frequencies, surrogate.model.dt)
        self.transfer = self.response(self.points)
        self.peak = float(gains(self.transfer).max()) or 1.0
        self.doubts = self._doubts(surrogate)
        self._band = surrogate.band

    def _doubts(self, surrogate: "Surrogate") -> Vector:
        """The error is the residual times a dual state, for whose size that of the state stands in."""
        sketched = surrogate.sketched
        powers = range(sketched.degree + 1)
        views = [sketched.coefficient(power, self.values) for power in powers]
        *images, states = np.vsplit(
            self.response.states(self.points, np.vstack([*views, surrogate.glance])), len(views) + 1
        )
        B = combination(sketched.B, self.values)
        residuals = (
            sum(image * self.points[:, None] ** power for power, image in enumerate(images)) - B[:, None]
        )
        sizes = np.linalg.norm(states, axis=(0, 2))
        return (
            np.linalg.norm(residuals, axis=(0, 2))
            / (np.linalg.norm(B) or 1)
            * sizes
            * sizes.max()
            / self.peak
        )

    def point(self, frequency: float, dt: float | None) -> Point:
        """The point on the axis at this frequency."""
        s = complex(points_at(np.array(frequency), dt))
        return Point(self.values, s if s.imag else s.real, self.peak)

    def miss(self, reduced: Affine) -> "Miss":
        """Compare on the features of both models. One that is not stable misses by any amount."""
        unstable = Miss(np.inf, self.frequencies[0], self, np.full(self.transfer.shape[1:], np.inf))
        try:
            response = Response(reduced, self.values)
        except np.linalg.LinAlgError:
            return unstable
        if response.unstable_rate is not None:
            return unstable
        frequencies = self.frequencies
        differences = self.transfer - response(self.points)
        if not reduced.has_real_poles:
            own = response.frequencies(self._band)
            points = points_at(own, reduced.dt)
            frequencies = np.r_[frequencies, own]
            differences = np.concatenate([differences, self.response(points) - response(points)])
        errors = gains(differences) / self.peak
        channels = np.abs(differences).max(axis=0) / np.maximum(
            np.abs(self.transfer).max(axis=0), EPS * self.peak
        )
        return Miss(float(errors.max()), float(frequencies[errors.argmax()]), self, channels)


class Miss(NamedTuple):
    """The largest error of a reduced model at a sample, over the peak gain."""

    error: float
    frequency: float
    sample: Sample
    #: The same for each channel, over its own peak.
    channels: Matrix


class Surrogate:
    """The projection on a space as it is now, in coordinates in which the energy is the Euclidean norm."""

    def __init__(self, space: ParametricSpace, band: Band | None) -> None:
        self.model, self.coordinates = space.projection()
        self.sketched = space.sketched(self.coordinates)
        #: A sketch of the states, of the same height as that of the residuals.
        self.glance = np.random.default_rng(0).normal(size=(SKETCH, self.model.size))
        self.box = space.box
        self.band = band
        self.workers = space.resources.workers

    def samples(self, places: Matrix) -> list[Sample]:
        """One for each distinct place. Raises `LinAlgError` if the surrogate has a pole at zero."""
        return self.workers.map(lambda place: Sample(self, place), list(np.unique(places, axis=0)))


def most_doubtful(samples: list[Sample], count: int) -> list[tuple[Sample, float]]:
    """The samples and frequencies of the highest peaks of the estimated error, two at most from each."""
    peaks = [(sample, k) for sample in samples for k in local_maxima(sample.doubts, 2)]
    peaks.sort(key=lambda peak: -peak[0].doubts[peak[1]])
    return [(sample, float(sample.frequencies[k])) for sample, k in peaks[:count]]
