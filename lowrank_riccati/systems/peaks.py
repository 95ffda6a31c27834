"""The highest peaks, over all frequencies, of a measure of a small model's response."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.linalg import Matrix, Vector
from ..projection.sweep import Sweep, axis, gains, local_maxima, polish, telling_frequencies

#: A peak that the grid sees below this share of the highest cannot be the highest.
RIVAL = 0.8
#: No more peaks than this are polished.
MOST_RIVALS = 200
#: Each round of polishing narrows a peak's place five times.
POLISHES = 8


class Peaks(NamedTuple):
    """The supremum, and the frequencies of the peaks that come near it, highest first."""

    height: float
    frequencies: Vector


def highest_peaks(sweep: Sweep, measure: Callable[[Matrix], Vector] = gains) -> Peaks:
    """Maximize `measure`, by default the gain. The poles show where to look, however near the axis."""
    dt = sweep.system.dt

    def heights(frequencies: Vector) -> Vector:
        return measure(sweep(axis(frequencies, dt)))

    grid = telling_frequencies([sweep.rates], dt, sweep.is_complex)
    values = heights(grid)
    rivals = [i for i in local_maxima(values, MOST_RIVALS) if values[i] >= RIVAL * values.max()]
    peaks = sorted((polish(heights, grid, i, POLISHES) for i in rivals), key=lambda peak: -peak[1])
    at_infinity = measure(sweep.system.D[None])[0] if dt is None else 0.0
    return Peaks(float(max(peaks[0][1], at_infinity)), np.array([place for place, _ in peaks]))
