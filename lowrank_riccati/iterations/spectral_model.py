"""A residual as weights on a few points of the spectrum, from which shifts are planned.

An ADI step with the shift s multiplies the weight at the point θ by |θ − s̄|²/|θ + s|². Minus the logarithm
of that factor is the step's *gain* there, in nats. Gains add up, which makes planning a covering problem.

The points come from Ritz values. One that has converged is an eigenvalue, and a shift on it would remove
its weight at once. One that still moves stands for a stretch of spectrum, and is spread over three points.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.linalg import Matrix, Vector

#: No step is trusted to gain more than this many nats at a point. The least gain keeps quotients finite.
BEST_GAIN, LEAST_GAIN = 9.0, 1e-12
#: A Ritz value stands for this fraction of the gap to its neighbours on either side, or if that is less,
#: for this multiple of how far it has just moved.
SHARE_OF_GAP, SHARE_OF_MOVE = 0.3, 2.0
#: A gap counts as no wider than this many times the modulus.
WIDEST_GAP = 2.0
#: A Ritz value whose relative spread is below this has converged.
CONVERGED = 0.01
#: No point is nearer to the axis than this fraction of its modulus, which is rounding.
LEAST_DAMPING = 1e-13
#: Ritz values approach both ends of the spectrum from inside. The fast end is taken to lie this much further.
BEYOND_FAST_END = 1.5
#: If the slowest Ritz value has just fallen by more than the first factor, it is expected to fall as much
#: again, by at most the second. Each of three points down there gets this share of its weight.
STILL_FALLING, DEEPEST_FALL, UNSEEN_SHARE = 1.5, 30.0, 0.1
#: Real candidates lie this many nats apart: the best shift is then missed by less than 20%.
CANDIDATE_SPACING = 0.35
#: The most candidates on the real axis, and off it. Planning time grows with their number.
MOST_REAL, MOST_COMPLEX = 40, 20
#: Where candidates are too many, those go that are more than this many nats from any point.
USELESS_DISTANCE = 2.0
#: With |Im θ| below this fraction of |Re θ|, a real shift does nearly as well, for half the cost.
OSCILLATING = 0.4
#: Candidates lie this factor further from the axis than their points: exactly opposite an unstable
#: eigenvalue, A + s E would be singular.
OFFSET = 1.02


def summing_to(weights: Vector, total: float) -> Vector:
    """Scale the weights, after bringing any that have overflowed or vanished back into range."""
    weights = np.clip(np.nan_to_num(weights), 1e-250, 1e250)
    return weights / weights.sum() * total


def _spreads(values: Vector, moduli: Vector, previous: Vector) -> Vector:
    """How far the spectrum that each Ritz value stands for reaches to either side, relative to it."""
    distance = np.abs(values[:, None] - values) / np.sqrt(np.outer(moduli, moduli))
    np.fill_diagonal(distance, np.inf)
    gap = np.sort(np.minimum(distance, WIDEST_GAP), axis=1)[:, :2].mean(axis=1)
    movement = np.abs(values[:, None] - previous).min(axis=1, initial=np.inf) / moduli
    return np.minimum(SHARE_OF_GAP * gap, SHARE_OF_MOVE * movement)


@dataclass
class SpectralModel:
    """Points in the left half-plane, with the part of the residual at each in units of the target.

    For a real problem only the upper half-plane is kept, and a point or shift stands for its pair.
    """

    points: Vector
    weights: Vector
    #: The Ritz values that the points were spread from, heaviest first.
    centres: Vector
    #: Whether the slowest Ritz value is still falling, so that the spectrum goes on below the points.
    is_open_below: bool = False

    @classmethod
    def from_ritz(
        cls, values: Vector, weights: Vector, total: float, previous: Vector, is_real: bool
    ) -> "SpectralModel":
        """Spread the Ritz `values`, which were `previous` at the last plan. The weights add up to `total`."""
        weights = summing_to(weights, total)
        moduli = np.maximum(np.abs(values), 1e-60 * np.abs(values).max() + 1e-300)
        spreads = _spreads(values, moduli, previous)
        # An uncertain value is taken to be at least as damped as it is uncertain.
        damping = np.maximum(np.abs(values.real), np.maximum(spreads, LEAST_DAMPING) * moduli)
        centres = -damping + 1j * values.imag
        if is_real:
            upper = values.imag >= 0
            weights = np.where(values.imag > 0, 2 * weights, weights)
            centres, spreads, weights = centres[upper], spreads[upper], weights[upper]
        points = (centres[:, None] * np.exp(np.outer(spreads, [-1, 0, 1]))).ravel()

        slowest, fastest = np.abs(centres).argmin(), np.abs(centres).argmax()
        if spreads[fastest] > CONVERGED:
            points[np.abs(points).argmax()] *= BEYOND_FAST_END
        fall = np.abs(previous).min() / moduli.min() if len(previous) else DEEPEST_FALL
        below = -abs(centres[slowest]) / np.clip(fall, 1, DEEPEST_FALL) ** np.array([0.25, 0.5, 0.75])
        unseen = np.full(3, UNSEEN_SHARE * weights[slowest] if fall > STILL_FALLING else 0)
        spread_weights = np.r_[np.repeat(weights / 3, 3), unseen]
        return cls(np.r_[points, below], spread_weights, centres[np.argsort(-weights)], fall > STILL_FALLING)

    def at(self, chosen: Vector) -> "SpectralModel":
        """The model with only these points."""
        return replace(self, points=self.points[chosen], weights=self.weights[chosen])

    def gains(self, shifts: Vector, is_real: bool) -> Matrix:
        """The nats that each shift (row) takes from each point (column)."""
        s = shifts[:, None]
        factor = np.abs((self.points - s.conj()) / (self.points + s)) ** 2
        if is_real:
            factor *= np.where(s.imag != 0, np.abs((self.points - s) / (self.points + s.conj())) ** 2, 1)
        return np.maximum(-np.log(np.maximum(factor, np.exp(-BEST_GAIN))), LEAST_GAIN)

    def candidates(self, is_real: bool) -> Vector:
        """Real shifts across the spectrum, and the heaviest Ritz values that lie off the real axis."""
        levels = np.log(np.abs(self.points))
        grid = np.linspace(levels.min(), levels.max(), max(int(np.ptp(levels) / CANDIDATE_SPACING), 2))
        if len(grid) > MOST_REAL:
            grid = grid[np.abs(grid[:, None] - levels).min(axis=1) < USELESS_DISTANCE]
            grid = grid[np.linspace(0, len(grid) - 1, min(len(grid), MOST_REAL)).round().astype(int)]
        is_oscillating = np.abs(self.centres.imag) > OSCILLATING * np.abs(self.centres.real)
        oscillating = self.centres[is_oscillating][:MOST_COMPLEX]
        shifts = np.r_[-np.exp(grid), oscillating if is_real else oscillating.conj()]
        return OFFSET * shifts.real + 1j * shifts.imag
