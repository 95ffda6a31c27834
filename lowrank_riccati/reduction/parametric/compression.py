"""From the surrogate to the reduced model: keep the fewest principal states that serve the whole box."""

from bisect import bisect_left
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.linalg import Matrix, adjoint, hermitian_part
from .affine import Affine
from .response import INFINITE
from .stability import is_dissipative, unstable_place
from .surrogate import Miss, Sample, Surrogate

#: The corners, and the other places, whose states make the principal ones.
MOST_CORNERS, SCATTERED = 64, 32
#: The search for a larger error tries so many new places at a time, half of them near the worst so far.
TRIALS = 16


class Reduced(NamedTuple):
    """A projection of the surrogate on `basis`, with its errors at all samples, largest first."""

    model: Affine
    basis: Matrix
    misses: list[Miss]

    @property
    def error(self) -> float:
        """The largest error, which is infinite if the model is not stable everywhere."""
        return self.misses[0].error


class Compression:
    """Either `tol` or the `size` of the reduced model is given."""

    def __init__(
        self, surrogate: Surrogate, tol: float | None, size: int | None, generator: np.random.Generator
    ) -> None:
        self._surrogate = surrogate
        self._tol = np.finfo(float).max if tol is None else tol
        self._size = size
        self._generator = generator
        box = surrogate.box
        places = np.vstack([box.corners(MOST_CORNERS, generator), box.scattered(SCATTERED, generator)])
        self._samples = surrogate.samples(places)

    def _factor(self, sample: Sample) -> Matrix:
        """R with R* R = Σ x x* over the states at all frequencies, over the peak gain as the errors are."""
        states = sample.response.states(sample.points)
        states = states.reshape(len(states), -1) / np.sqrt(sample.peak)
        states = states.view(float) if self._surrogate.model.dtype is float else states
        return np.asarray(np.linalg.qr(adjoint(states), mode="r"))

    def _principal_model(self) -> tuple[Affine, Matrix]:
        """The surrogate in its principal states, the most important first, and those states.

        States without mass are not mixed with the others, since they carry what an input feeds through.
        """
        model = self._surrogate.model
        factor = np.linalg.qr(np.vstack(self._surrogate.workers.map(self._factor, self._samples)), mode="r")
        mass = model.coefficient(model.degree, self._surrogate.box.centre)
        _, masses, directions = np.linalg.svd(mass)
        is_symmetric = np.allclose(mass, hermitian_part(mass))
        has_mass = (masses > INFINITE * masses[0]) | (not is_symmetric)
        weights = np.empty(model.size)
        states = np.empty_like(directions)
        for kind in (has_mass, ~has_mass):
            _, values, rotation = np.linalg.svd(factor @ adjoint(directions[kind]))
            weights[kind] = np.pad(values, (0, len(rotation) - len(values)))
            states[:, kind] = adjoint(rotation @ directions[kind])
        order = np.argsort(-weights)
        rotated = model.projected(states[:, order])
        mask = np.outer(has_mass[order], has_mass[order])
        terms = [
            term._replace(matrix=term.matrix * mask) if term.power == model.degree else term
            for term in rotated.terms
        ]
        return replace(rotated, terms=terms), states[:, order]

    def _misses(self, model: Affine, samples: list[Sample], earlier: list[Miss] | None = None) -> list[Miss]:
        misses = self._surrogate.workers.map(lambda sample: sample.miss(model), samples)
        return sorted(misses + (earlier or []), key=lambda miss: -miss.error)

    def _with_samples(self, reduced: Reduced, places: Matrix) -> Reduced:
        samples = self._surrogate.samples(places)
        self._samples += samples
        return reduced._replace(misses=self._misses(reduced.model, samples, reduced.misses))

    def _searched(self, reduced: Reduced) -> Reduced:
        """Add samples in search of a larger error, and of a place where the model is not stable."""
        box, generator = self._surrogate.box, self._generator
        for radius in np.geomspace(0.3, 0.03, 3 + box.dimension):
            known = reduced.error
            starts = generator.choice([miss.sample.place for miss in reduced.misses[:4]], TRIALS // 2)
            nearby = np.clip(starts + radius * generator.normal(size=starts.shape), 0, 1)
            reduced = self._with_samples(reduced, np.vstack([nearby, box.scattered(TRIALS // 2, generator)]))
            if reduced.error > self._tol:
                return reduced
            if reduced.error <= 1.02 * known and radius < 0.2:
                break
        place = None if is_dissipative(reduced.model, box) else unstable_place(reduced.model, box, generator)
        return reduced if place is None else self._with_samples(reduced, place[None])

    def reduced(self) -> Reduced:
        """The model on the fewest states that meet `tol`, or for a given size the most that are stable."""
        rotated, rotation = self._principal_model()
        hardest = self._samples[0]
        if self._size is None:
            sizes = range(1, rotated.size + 1)
        else:
            sizes = range(min(self._size, rotated.size), 0, -1)

        def serves(size: int) -> bool:
            return hardest.miss(rotated.leading(size)).error <= self._tol

        while True:
            if self._size is None:
                sizes = sizes[bisect_left(sizes[:-1], True, key=serves) :]
            model = rotated.leading(sizes[0])
            reduced = Reduced(model, rotation[:, : sizes[0]], self._misses(model, self._samples))
            if reduced.error <= self._tol:
                reduced = self._searched(reduced)
            if reduced.error <= self._tol or len(sizes) == 1:
                return reduced
            sizes = sizes[1:]
            hardest = reduced.misses[0].sample
