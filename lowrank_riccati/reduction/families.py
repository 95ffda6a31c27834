"""Nested families of reduced models for the options to which no bound applies, and the search among them.

In a band, the Gramians are integrals over the band alone (Gawronski and Juang), and come from snapshots of
the surrogate. Balancing them gives the most compact models, but no assurance of stability. An orthogonal
projection in energy coordinates is less compact, and keeps stability, passivity and second-order form.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..core.factors import column_norms
from ..core.linalg import EPS, Matrix, Vector, adjoint
from ..projection.surrogate import Surrogate
from ..projection.sweep import UNDAMPED, Band, axis, judged_frequencies
from .measure import Prediction, predict
from .truncate import resolved

#: The weight of the frequency zero against that of the whole band, if the static gain is to be kept.
STATIC_WEIGHT = 1e4
#: The largest members may be spoilt by rounding, so the search tries this many before it gives up.
SECOND_LOOK = 12


class Family(NamedTuple):
    """`member(size)` has `step` · size states, or is None if there is no acceptable model of that size."""

    member: Callable[[int], Surrogate | None]
    least: int
    most: int
    step: int = 1


class Balanced(NamedTuple):
    """The bases that balance two Gramians, W* V = I, and the singular values."""

    V: Matrix
    W: Matrix
    hsv: Vector

    @classmethod
    def of(cls, Zp: Matrix, Zq: Matrix) -> "Balanced":
        """From the factors."""
        U, hsv, Vh = np.linalg.svd(adjoint(Zq) @ Zp, full_matrices=False)
        k = resolved(hsv)
        root = 1 / np.sqrt(hsv[:k])
        return cls(Zp @ (adjoint(Vh[:k]) * root), Zq @ (U[:, :k] * root), hsv)

    def weighted(self, vectors: Matrix) -> Matrix:
        """Scale each column to the root of its singular value: a projection's error is of second order."""
        lengths = column_norms(vectors)
        return vectors * (np.sqrt(self.hsv[: len(lengths)]) / np.where(lengths > 0, lengths, np.inf))


def band_factors(surrogate: Surrogate, band: Band, match_dc: bool) -> tuple[Matrix, Matrix]:
    """Factors of the two Gramians in the band, by the trapezoidal rule on a grid that resolves every pole."""
    sweep = surrogate.sweep
    dt = surrogate.model.dt
    grid = judged_frequencies([sweep], band)
    steps = np.diff(grid) * (grid[1:] * grid[:-1] >= 0)
    # A sample on the flank of a narrow peak speaks for no more than its distance from the pole.
    reach = np.abs(1j * grid[:, None] - sweep.rates).min(axis=1, initial=np.inf)
    widths = np.minimum(np.r_[steps, 0], 2 * reach) + np.minimum(np.r_[0, steps], 2 * reach)
    weights = widths * (dt or 1) / (4 * np.pi)
    if match_dc:
        grid = np.r_[0, grid]
        weights = np.r_[STATIC_WEIGHT * weights.sum(), weights]
    points = axis(grid, dt)
    return sweep.snapshots(points, weights, dual=False), sweep.snapshots(points, weights, dual=True)


def leading_directions(snapshots: Matrix, first: Matrix) -> tuple[Matrix, int]:
    """An orthonormal basis that spans `first` and then the snapshots, most important first; and that rank."""
    U, values, _ = np.linalg.svd(first / np.maximum(column_norms(first), 1e-300), full_matrices=False)
    first = U[:, values > 1e3 * EPS]
    size = np.linalg.norm(snapshots)
    U, values, _ = np.linalg.svd(snapshots - first @ (adjoint(first) @ snapshots), full_matrices=False)
    return np.linalg.qr(np.hstack([first, U[:, values > 1e3 * EPS * size]]))[0], first.shape[1]


def _mirrored(reduced: Surrogate, surrogate: Surrogate, band: Band) -> Surrogate | None:
    """Reflect the unstable poles, which lie outside the band, and fit C to the surrogate again."""
    A, B, C, D, dt = reduced.model
    poles, vectors = np.linalg.eig(A)
    is_unstable = poles.real > 0 if dt is None else np.abs(poles) > 1
    images = -poles.conj() if dt is None else 1 / np.where(is_unstable, poles.conj(), 1)
    if not np.linalg.cond(vectors) < 1e10:
        return None
    change = (vectors * np.where(is_unstable, images - poles, 0)) @ np.linalg.inv(vectors)
    A = A + (change if np.iscomplexobj(A) else change.real)
    states = reduced.changed(A=A, C=np.eye(len(A)), D=np.zeros(B.shape)).sweep
    points = axis(judged_frequencies([states, surrogate.sweep], band), dt)
    X, Y = (np.hstack(list(values)) for values in (states(points), surrogate.sweep(points) - D))
    if not np.iscomplexobj(C):
        X, Y = (np.hstack([M.real, M.imag]) for M in (X, Y))
    scale = np.linalg.norm(X, axis=1)
    fitted = reduced.changed(A=A, C=np.linalg.lstsq(X.T / scale, Y.T)[0].T / scale)
    return fitted.noting("unstable poles that truncation made up were mirrored, and C was fitted anew")


def _grows(model: Surrogate) -> bool:
    rates = model.sweep.rates
    return bool((rates.real > UNDAMPED * np.abs(rates)).any())


def two_sided(surrogate: Surrogate, balanced: Balanced, band: Band) -> Family:
    """Balanced truncation in the band."""

    def member(order: int) -> Surrogate | None:
        reduced = surrogate.projected(balanced.V[:, :order], balanced.W[:, :order])
        return _mirrored(reduced, surrogate, band) if _grows(reduced) else reduced

    return Family(member, 0, balanced.V.shape[1])


def one_sided(surrogate: Surrogate, balanced: Balanced, match_dc: bool) -> list[Family]:
    """Orthogonal projections of a dissipative surrogate: on the leading states, without and with duals."""
    A, B, _, _, dt = surrogate.model
    static = np.linalg.solve(A - (dt is not None) * np.eye(len(A)), B) if match_dc else B[:, :0]
    right = balanced.weighted(balanced.V)
    left = balanced.weighted(balanced.W)

    def family(snapshots: Matrix) -> Family:
        U, least = leading_directions(snapshots, static)

        def member(order: int) -> Surrogate:
            V = U[:, :order]
            return surrogate.projected(V, V)

        return Family(member, least, U.shape[1])

    return [family(right), family(np.hstack([right, left]))]


class Candidate(NamedTuple):
    """A member of a family, with its distance from the surrogate."""

    model: Surrogate
    prediction: Prediction
    order: int


def _most_accurate(candidates: list[Candidate | None]) -> Candidate | None:
    return min(filter(None, candidates), key=lambda each: each.prediction.peak, default=None)


class Search:
    """Finds the member that a request asks for. `finish` is applied to each before it is judged."""

    def __init__(
        self,
        surrogate: Surrogate,
        families: list[Family],
        band: Band | None,
        finish: Callable[[Surrogate], Surrogate],
    ) -> None:
        self._families = families

        @cache
        def candidate(index: int, size: int) -> Candidate | None:
            model = families[index].member(size)
            if model is None:
                return None
            model = finish(model)
            return Candidate(model, predict(surrogate, model, band), size * families[index].step)

        self._candidate = candidate

    def of_order(self, order: int) -> Candidate | None:
        """The best model of this order, or if there is none, of the next lower one that has any."""
        largest = max(family.most * family.step for family in self._families)
        for lower in range(min(order, largest), -1, -1):
            candidates = [
                self._candidate(index, lower // family.step)
                for index, family in enumerate(self._families)
                if family.least <= lower // family.step <= family.most
            ]
            best = _most_accurate(candidates)
            if best is not None:
                return best
        return None

    def _meets(self, index: int, error: float, size: int) -> bool:
        found = self._candidate(index, size)
        return found is not None and found.prediction.peak <= error

    def _least_size(self, index: int, error: float, most: int) -> int | None:
        """By doubling and bisection."""
        meets = partial(self._meets, index, error)
        low = high = self._families[index].least
        while not meets(high):
            if high >= most:
                return next(filter(meets, range(most, max(low, most - SECOND_LOOK), -1)), None)
            low = high
            high = min(max(2 * high, 4), most)
        while high - low > 1:
            middle = (low + high) // 2
            if meets(middle):
                high = middle
            else:
                low = middle
        return high

    def within(self, error: float) -> Candidate | None:
        """The smallest model with at most this error, or else the most accurate of the largest."""
        best: Candidate | None = None
        for index, family in enumerate(self._families):
            most = family.most if best is None else min(family.most, (best.order - 1) // family.step)
            # A later family is searched only if it beats the best so far.
            if most < family.least or (best is not None and not self._meets(index, error, most)):
                continue
            size = self._least_size(index, error, most)
            if size is not None:
                best = self._candidate(index, size)
        if best is not None:
            return best
        return _most_accurate([self.of_order(family.most * family.step) for family in self._families])
