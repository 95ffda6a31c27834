"""Inputs as piecewise polynomials, for which a linear system can be stepped exactly."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import checks
from ..core.errors import InputError
from ..core.linalg import EPS, Matrix, Vector

#: A function is interpolated by pieces of this degree, and compared with them between the nodes.
DEGREE = 5
#: The nodes of a piece on [0, 1] are the even ones of these Chebyshev points.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 2 * DEGREE + 1))) / 2
#: A function that needs more pieces than this, beyond ten for each time, is taken for noise.
MOST_PIECES = 100_000


@dataclass(frozen=True)
class Signal:
    """On piece k the input is Σⱼ coefficients[k, j] τʲ, where τ runs from 0 to 1 in the time steps[k].

    An input has a row for each port, and a column for each of several experiments that run together.
    """

    steps: Vector
    coefficients: Matrix
    #: The number of pieces before each time at which outputs are wanted, and the inputs at those times.
    marks: Vector
    values: Matrix

    @property
    def span(self) -> float:
        """The length of all pieces together."""
        return float(self.steps.sum())

    def derivative(self, order: int) -> Matrix:
        """A derivative at the marks, from the left, or at the very start from the right."""
        if not order:
            return self.values
        if not len(self.steps):
            return np.zeros_like(self.values)
        pieces = np.maximum(self.marks - 1, 0)
        powers = np.arange(self.coefficients.shape[1])
        weights = np.array([math.perm(power, order) for power in powers], float)
        weights = np.where((self.marks > 0)[:, None] | (powers == order), weights, 0)
        weights /= self.steps[pieces, None] ** order
        return np.einsum("kj,kjmq->kmq", weights, self.coefficients[pieces])

    def mixed(self, mix: Matrix, offset: Matrix | float = 0.0) -> "Signal":
        """The signal mix @ u + offset."""
        coefficients = mix @ self.coefficients
        coefficients[:, 0] += offset
        return replace(self, coefficients=coefficients, values=mix @ self.values + offset)

    def resampled(self, count: int) -> Matrix:
        """The inputs at `count` equidistant times."""
        ends = np.cumsum(self.steps)
        times = np.linspace(0, ends[-1], count, endpoint=False)
        pieces = np.searchsorted(ends, times, side="right")
        places = 1 - (ends[pieces] - times) / self.steps[pieces]
        powers = np.vander(places, self.coefficients.shape[1], increasing=True)
        return np.einsum("kj,kjmq->kmq", powers, self.coefficients[pieces])


def checked_times(times: Any) -> Vector:
    """Return the times as a vector that increases strictly."""
    column = checks.dense_matrix("times", times)
    if min(column.shape) != 1 or np.iscomplexobj(column):
        raise InputError(f"times must be a vector of real numbers, not of the shape {np.shape(times)}.")
    vector = column.ravel()
    late = np.flatnonzero(np.diff(vector) <= 0)
    if len(late):
        k = late[0]
        raise InputError(
            f"times must increase strictly, but times[{k + 1}] = {vector[k + 1]:g} follows {vector[k]:g}."
        )
    return vector


def _steps(times: Vector) -> Vector:
    """The differences, made equal if only rounding sets them apart."""
    steps = np.diff(times)
    is_uniform = len(steps) and np.ptp(steps) <= min(8 * EPS * np.abs(times).max(), 1e-9 * steps[0])
    return np.full_like(steps, steps.mean()) if is_uniform else steps


def checked_table(u: Any, count: int, m: int) -> Matrix:
    """Return the inputs with a row for each of `count` times. None is zero, and a number is a constant."""
    if u is None or np.isscalar(u):
        return np.full((count, m), checks.dense_matrix("u", 0 if u is None else u).item())
    return checks.dense_matrix("u", u, count, m)


def sampled(function: Callable[[float], Any], times: Vector, m: int) -> Matrix:
    """Call an input function, and return its values with a row for each time."""
    values = [function(time) for time in times.tolist()]
    try:
        return checks.dense_matrix("u", np.reshape(values, (len(times), m)))
    except ValueError:
        # Going through them one by one is slow, but finds the time to blame.
        rows = [
            checks.dense_matrix(f"u({t:g})", value).ravel() for t, value in zip(times, values, strict=True)
        ]
    for time, row in zip(times, rows, strict=True):
        if len(row) != m:
            raise InputError(f"u({time:g}) must have one value for each of {m} inputs, but has {len(row)}.")
    return np.array(rows)


def from_table(times: Vector, table: Matrix) -> Signal:
    """The input that is linear between the rows of the table."""
    values = table[:, :, None]
    coefficients = np.stack([values[:-1], np.diff(values, axis=0)], axis=1)
    return Signal(_steps(times), coefficients, np.arange(len(times)), values)


def unit_steps(times: Vector, m: int) -> Signal:
    """One experiment for each port, in which that input is one from the time zero on."""
    edges = times if times[0] == 0 else np.r_[0, times]
    coefficients = np.broadcast_to(np.eye(m), (len(edges) - 1, 1, m, m))
    marks = np.arange(len(edges) - len(times), len(edges))
    return Signal(_steps(edges), coefficients, marks, np.broadcast_to(np.eye(m), (len(times), m, m)))


def from_function(times: Vector, function: Callable[[float], Any], m: int, accuracy: float) -> Signal:
    """Halve the intervals until polynomials match the function, or a jump is located to rounding."""
    values = sampled(function, times, m)
    sizes = np.abs(values).max(axis=0)
    vandermonde = np.vander(_POINTS, DEGREE + 1, increasing=True)
    interpolation = np.linalg.inv(vandermonde[::2])
    shortest = 64 * EPS * np.abs(times).max()

    pieces = [(times[:0], times[:0], np.zeros((0, DEGREE + 1, m)))]
    starts = times[:-1]
    steps = _steps(times)
    budget = MOST_PIECES + 10 * len(times)
    while len(starts):
        budget -= len(starts)
        if budget < 0:
            raise InputError(
                f"u is not piecewise smooth near t = {starts[0]:g}, or varies far faster than the times. "
                "Give it as an array with a row for each time."
            )
        nodes = np.minimum(starts[:, None] + steps[:, None] * _POINTS, times[-1])
        samples = sampled(function, nodes.ravel(), m).reshape(*nodes.shape, m)
        sizes = np.maximum(sizes, np.abs(samples).max(axis=(0, 1)))
        coefficients = interpolation @ (samples[:, ::2] - samples[:, :1])
        coefficients[:, 0] = samples[:, 0]
        misses = np.abs(vandermonde @ coefficients - samples).max(axis=1)
        fits = (misses <= accuracy * sizes).all(axis=1)
        is_done = fits | (steps <= shortest)
        coefficients[~fits, 1:] = 0
        pieces.append((starts[is_done], steps[is_done], coefficients[is_done]))
        halves = steps[~is_done] / 2
        starts = np.r_[starts[~is_done], starts[~is_done] + halves]
        steps = np.r_[halves, halves]

    starts, steps, coefficients = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(starts)
    marks = np.searchsorted(starts[order], times)
    return Signal(steps[order], coefficients[order, :, :, None], marks, values[:, :, None])
