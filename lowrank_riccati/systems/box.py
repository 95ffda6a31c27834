"""The box of a parametric system, and points in it."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from ..core.linalg import Matrix, Vector

#: A range that begins at zero is sampled as if it were logarithmic over so many decades.
DECADES_FROM_ZERO = 3


class Box:
    """Points are given by their places in the unit cube, with one row for each point.

    A range that does not hold zero in its interior is mapped logarithmically, since the response of a model
    changes with the ratio of two coefficients rather than with their difference.
    """

    def __init__(self, parameters: Mapping[str, tuple[float, float]]) -> None:
        self.names = list(parameters)
        self.low, self.high = np.array(list(parameters.values())).reshape(-1, 2).T
        self.dimension = len(self.names)

    def values(self, places: Matrix) -> Matrix:
        """The parameters at these places."""
        with np.errstate(divide="ignore"):
            growth = np.log(np.abs(self.high)) - np.log(np.abs(self.low))
        from_zero = DECADES_FROM_ZERO * np.log(10)
        growth = np.nan_to_num(growth, posinf=from_zero, neginf=-from_zero)
        is_linear = (np.sign(self.low) * np.sign(self.high) < 0) | (growth == 0)
        growth[is_linear] = 1
        shares = np.where(is_linear, places, np.expm1(growth * places) / np.expm1(growth))
        return (1 - shares) * self.low + shares * self.high

    @property
    def centre(self) -> Vector:
        """The parameters in the middle of the box."""
        return self.values(np.full(self.dimension, 0.5))

    def corners(self, most: int, generator: np.random.Generator) -> Matrix:
        """The places of all corners, or if there are more than `most`, of the two ends and some others."""
        if 2**self.dimension <= most:
            return np.array(list(product((0.0, 1.0), repeat=self.dimension)))
        others = generator.integers(0, 2, (most - 2, self.dimension))
        return np.unique(np.vstack([np.zeros(self.dimension), np.ones(self.dimension), others]), axis=0)

    def scattered(self, count: int, generator: np.random.Generator) -> Matrix:
        """A Latin hypercube sample of a slightly larger box, pressed onto the faces, where errors peak."""
        strata = np.argsort(generator.random((count, self.dimension)), axis=0)
        places = (strata + generator.random(strata.shape)) / count
        return np.clip(1.5 * places - 0.25, 0, 1)
