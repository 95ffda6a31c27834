"""Enlarge the space where the surrogate's residual is largest, until the full model agrees at such points."""

from collections.abc import Callable

import numpy as np

from ...core.errors import ConvergenceError
from ...core.results import Progress
from ...projection.sweep import Band, StateSpace, Sweep, axis, gains, local_maxima, telling_frequencies
from ...systems.explicit import explicit_form
from ...systems.system import System
from .response import points_at
from .space import ParametricSpace, Point, Probe
from .surrogate import Sample, Surrogate, most_doubtful

#: A round solves at so many points, which the back end takes side by side.
BATCH = 8
#: They are chosen among so many new values of the parameters, of which a third are corners.
CANDIDATES = 24
#: Corrections down to this share of the accuracy asked for are worth their place in the basis.
WORTHWHILE = 0.3
#: The dense work of a round grows with the cube of the surrogate's order, which ends the search here.
LARGEST = 800


def relative_error(probes: list[Probe]) -> float:
    """The surrogate's largest error at the probes, over the peak gains."""
    return max(float(np.linalg.norm(probe.error, 2)) / probe.point.peak for probe in probes)


class Landmarks:
    """The response at the centre of the box, from a plain reduction, which searches for sharp resonances.

    A resonance that the inputs hardly stir leaves no mark on a residual, but shows against these.
    """

    def __init__(self, reduced: System, band: Band | None, is_transposed: bool) -> None:
        form = explicit_form(reduced)
        sweep = Sweep(StateSpace(form.A, form.B, form.C, form.polynomial[0], reduced.dt))
        self._frequencies = telling_frequencies([sweep.rates], reduced.dt, sweep.is_complex, band)
        self._dt = reduced.dt
        points = axis(self._frequencies, reduced.dt)
        values = sweep(points) + sum(
            points[:, None, None] ** k * M for k, M in enumerate(form.polynomial[1:], 1)
        )
        self._values = values.swapaxes(1, 2) if is_transposed else values
        self._is_visited = np.zeros(len(points), bool)

    def missed(self, centre: Sample, accuracy: float) -> list[tuple[Sample, float]]:
        """The frequencies at which a surrogate is off by more than the `accuracy`, each only once."""
        errors = gains(self._values - centre.response(points_at(self._frequencies, self._dt))) / centre.peak
        peaks = [
            k for k in local_maxima(errors, len(errors)) if errors[k] > accuracy and not self._is_visited[k]
        ]
        self._is_visited[peaks[: BATCH // 2]] = True
        return [(centre, float(self._frequencies[k])) for k in peaks[: BATCH // 2]]


class Greedy:
    """Each round measures the surrogate at points that it has not seen, and then learns from them."""

    def __init__(
        self,
        space: ParametricSpace,
        band: Band | None,
        generator: np.random.Generator,
        report: Callable[[Progress], None],
        landmarks: Landmarks | None,
    ) -> None:
        self.space = space
        self.rounds = 0
        self._band = band
        self._generator = generator
        self._report = report
        self._landmarks = landmarks
        self._errors = [np.inf, np.inf]

    @property
    def error(self) -> float:
        """The surrogate's error. One round may be lucky, so the one before counts in part."""
        return max(self._errors[-1], self._errors[-2] / 3)

    def begin(self) -> None:
        """Solve at rest at the centre and the two ends, and elsewhere up to the typical local frequency."""
        model, box = self.space.model, self.space.box
        rates = model.local_rates(box.centre) / (model.dt or 1)
        frequencies = np.r_[0, 0, 0, np.geomspace(1e-4, 1, BATCH - 3)] * np.median(rates)
        places = np.repeat([[0], [0.5], [1]], box.dimension, axis=1)
        places = np.vstack([places, box.scattered(BATCH - 3, self._generator)])
        on_axis = points_at(np.clip(frequencies, *(self._band or (0, np.inf))), model.dt).tolist()
        points = [
            Point(values, s if s.imag else s.real, 1.0)
            for values, s in zip(box.values(places), on_axis, strict=True)
        ]
        self.space.learn(self.space.probe(points), 0.0)

    def _worst_points(self, accuracy: float) -> list[Point]:
        box, generator = self.space.box, self._generator
        corners = generator.permutation(box.corners(4 * CANDIDATES, generator))[: CANDIDATES // 3]
        places = np.vstack([corners, box.scattered(CANDIDATES - len(corners), generator)])
        surrogate = Surrogate(self.space, self._band)
        chosen = []
        if self._landmarks is not None:
            chosen = self._landmarks.missed(Sample(surrogate, np.full(box.dimension, 0.5)), 2 * accuracy)
        chosen += most_doubtful(surrogate.samples(places), BATCH - len(chosen))
        return [sample.point(frequency, surrogate.model.dt) for sample, frequency in chosen]

    def learn(self, probes: list[Probe], accuracy: float) -> None:
        """Take in what the full model has shown."""
        self._errors.append(relative_error(probes))
        self.space.learn(probes, WORTHWHILE * accuracy)

    def refine(self, accuracy: float) -> None:
        """Go on until the full model agrees to the `accuracy`, or rounding errors prevent that."""
        space = self.space
        while self.error > accuracy:
            if space.dimension * space.model.degree > LARGEST:
                raise ConvergenceError(
                    f"No small model serves the whole box: a projection on {space.dimension} vectors is "
                    f"still off by {self.error:.1e} of the peak gain. Narrow the ranges, loosen tol, or "
                    "give the frequencies that matter as band=(low, high)."
                )
            dimension = space.dimension
            with space.resources.phase("projected"):
                points = self._worst_points(accuracy)
            self.learn(self.space.probe(points), accuracy)
            self.rounds += 1
            if space.dimension == dimension:
                self._errors.append(self._errors[-1])
                return
            self._report(Progress(self.rounds, self._errors[-1], space.dimension, "parametric"))
