"""Search the closed right half-plane for eigenvalues.

Rational Arnoldi excludes it point by point. A Ritz value that stands in the way is only a suspect, until
Rayleigh quotient iteration on the pencil itself has confirmed or dissolved it.
"""

from contextlib import suppress
from itertools import count

import numpy as np

from ..backends.protocol import SingularShift
from ..core.linalg import EPS, Matrix, Vector
from ..pencils.base import Pencil
from .arnoldi import RationalArnoldi
from .eigenpairs import RESOLUTION, Eigenpair, confirm, least_modulus, typical_modulus, zero_radius
from .ritz import Ritz, distances, ritz_pairs
from .subspace import Subspace

#: Pencils up to this order get all their eigenvalues computed.
SMALL = 300
#: So do pencils up to this order, if a search ends at its largest dimension.
AFFORDABLE = 1500
#: Which side a Ritz value lies on is left to `confirm` if its damping ratio is below this.
UNDECIDED = 1e-8
#: The relative residual of iterative solves, which leave ten times as much undecided.
ACCURACY = 1e-6
#: The ratio of the largest modulus to the least that one basis can tell from infinity and from zero.
RANGE = 1e9
#: Ritz values this factor above the pencil's larger eigenvalues are infinite ones, stirred up by rounding.
BEYOND = 1e6
#: The most suspects that are confirmed at a time.
MOST_SUSPECTS = 32

Band = tuple[float, float]


def all_eigenpairs(pencil: Pencil) -> Ritz:
    """By a dense method, whose errors are relative to the largest eigenvalue."""
    space = Subspace(pencil, complex if pencil.is_complex else float)
    space.fill()
    values, coordinates = ritz_pairs(space.A, space.E)
    error = 1e3 * EPS * max(np.abs(values).max(), typical_modulus(pencil))

    def vectors(indices: Vector) -> Matrix:
        wanted = coordinates[:, indices]
        return space.lift(wanted if wanted.imag.any() else wanted.real)

    return Ritz(values, np.full(len(values), error), vectors).where(pencil.is_complex | (values.imag >= 0))


class HalfPlaneSearch:
    """Ends when it has confirmed eigenvalues that are not stable, or excluded all such.

    With `tolerates_undamped`, oscillations on the axis do not end it.
    """

    def __init__(
        self, pencil: Pencil, start: Matrix, largest_basis: int, tolerates_undamped: bool = False
    ) -> None:
        self.pencil = pencil
        self._start = start
        self._largest_basis = largest_basis
        self._tolerates_undamped = tolerates_undamped
        self.zero = zero_radius(pencil) if pencil.order else 0.0
        #: The eigenpairs that are confirmed and not stable.
        self.unstable: list[Eigenpair] = []
        #: The latest Ritz pairs of each time scale, fastest first. Most models have one scale.
        self.scales: list[Ritz] = []
        self._bases: dict[int, RationalArnoldi] = {}
        #: The Ritz values that `confirm` has been given.
        self._judged: Vector = np.zeros(0, complex)
        self._is_over = not (pencil.order and start.any())

    @property
    def findings(self) -> list[Eigenpair]:
        """The confirmed eigenpairs that end the search, rightmost first."""
        pairs = sorted(self.unstable, key=lambda pair: -pair.value.real)
        if not self._tolerates_undamped:
            return pairs
        return [pair for pair in pairs if not pair.is_marginal or abs(pair.value) <= pair.error + self.zero]

    def _margins(self, ritz: Ritz) -> Vector:
        """How far left of the axis each Ritz value must lie to be taken for stable."""
        moduli = np.abs(ritz.values)
        is_exact = not self._bases or self.pencil.factorizations.engine.exact
        return np.where(moduli < self.zero, self.zero, (UNDECIDED if is_exact else 10 * ACCURACY) * moduli)

    def _judge(self, ritz: Ritz, is_dense: bool = False) -> None:
        """Confirm the Ritz values that are clearly right of the axis, or have converged next to it."""
        values, errors, _ = ritz
        moduli = np.abs(values)
        margins = self._margins(ritz)
        is_right = (errors < 1e-4 * moduli) & (values.real > errors)
        is_near = (is_dense | (errors < margins)) & (values.real > -margins - errors)
        is_suspect = (is_right | is_near) & (distances(values, self._judged) > errors + margins / 10)
        if self._tolerates_undamped:
            is_suspect &= (values.real > errors + margins / 100) | (moduli < self.zero + errors)
        suspects = np.flatnonzero(is_suspect)
        suspects = suspects[np.argsort(-values[suspects].real)][:MOST_SUSPECTS]
        self._judged = np.r_[self._judged, values[suspects]]

        guesses = ritz.guesses(suspects)
        for guess, pair in zip(guesses, confirm(self.pencil, guesses), strict=True):
            if pair is None and is_dense and guess.value.real > guess.error:
                # Far from normal no iteration converges, but a dense method is backward stable.
                pair = guess
            if pair is None or pair.is_stable:
                continue
            if pair.is_marginal:
                pair = pair._replace(value=1j * pair.value.imag if guess.value.imag else 0j)
            # Only a dense method shows each copy of a multiple eigenvalue, and spans its space best.
            if is_dense:
                self.unstable.append(pair._replace(right=guess.right) if pair.is_marginal else pair)
            elif not any(map(pair.coincides, self.unstable)):
                self.unstable.append(pair)

    def _test_points(self, ritz: Ritz, low: float, high: float, band: Band | None) -> Vector:
        """A grid on the axis, and the point next to each Ritz value, where ‖r(z)‖ has its dips."""
        values, errors, _ = ritz
        margins = self._margins(ritz)
        nearest = np.maximum(values.real, 0) + 1j * values.imag
        is_eigenvalue = (errors < margins) & (values.real > -margins)
        nearest[is_eigenvalue] = values[is_eigenvalue] + 2 * margins[is_eigenvalue]
        nearest = nearest[np.abs(nearest) >= low]
        if band is not None:
            nearest = nearest[(band[0] <= np.abs(nearest.imag)) & (np.abs(nearest.imag) <= band[1])]
            low = max(low, band[0])
            high = min(high, band[1])
        low = min(max(low, self.zero), high)
        grid = np.geomspace(low, high, 2 + int(3 * np.log10(high / low)))
        if self.pencil.hermitian:
            return np.r_[grid, nearest.real].astype(complex)
        if self.pencil.is_complex:
            grid = np.r_[grid, -grid]
        return np.r_[1j * grid, nearest]

    def _search_scale(self, level: int, band: Band | None) -> tuple[bool, bool]:
        """Enlarge one basis. Return whether it has dealt with its moduli, and whether it sees slower ones."""
        arnoldi = self._bases[level]
        low = 10 * arnoldi.floor if arnoldi.floor > self.zero else 0.0
        most = arnoldi.top * (1 if level else BEYOND)
        while True:
            ritz = arnoldi.ritz()
            moduli = np.abs(ritz.values)
            sees_slower = bool(low and moduli.min() < 10 * low)
            visible = ritz.where((low <= moduli) & (moduli <= most))
            self.scales[level : level + 1] = [visible]
            self._judge(visible)
            if self.findings:
                return True, sees_slower

            largest = max(moduli[ritz.errors < moduli].max(initial=0), arnoldi.top)
            points = self._test_points(visible, low, min(10 * largest, most), band)
            if band is None:
                points = np.r_[points, arnoldi.targets[arnoldi.targets > low]]
            if arnoldi.dimension >= self._largest_basis or arnoldi.room <= 1:
                return bool((arnoldi.shortfall(points) < 0).all()), sees_slower
            if arnoldi.exclude(points, ritz):
                return True, sees_slower

    def _search_scales(self, first: int, top: float, band: Band | None) -> bool:
        """Go down from the modulus `top`, for as long as a basis has Ritz values that are all but zero."""
        is_complete = True
        for level in count(first):
            if level not in self._bases:
                floor = max(min(least_modulus(self.pencil), top / 1e3), top / RANGE)
                self._bases[level] = RationalArnoldi(self.pencil, self._start, top, floor, accuracy=ACCURACY)
                self._bases[level].begin()
            is_dealt_with, sees_slower = self._search_scale(level, band)
            is_complete &= is_dealt_with
            if self.findings or not sees_slower:
                break
            top = 100 * self._bases[level].floor
        return is_complete or bool(self.findings)

    def _search_densely(self) -> None:
        """Judge all eigenvalues. The slowest get a search of their own if stiff modes have blurred them."""
        ritz = all_eigenpairs(self.pencil)
        self.scales = [ritz]
        self._bases = {}
        self._judged = self._judged[:0]
        self._judge(ritz, is_dense=True)
        moduli = np.abs(ritz.values)
        blurred = 10 * RESOLUTION * moduli.max()
        if not self.findings and moduli.min() <= blurred and self.pencil.order > 2:
            self.scales = [ritz.where(moduli > blurred)]
            # A closed loop solves through the open one, which may be singular at so slow a scale.
            with suppress(SingularShift):
                self._search_scales(1, 100 * blurred, None)

    def run(self, band: Band | None = None, may_go_dense: bool = True) -> bool:
        """Search the half-plane, or only the axis in a band. Return False if that was left unfinished."""
        if self._is_over or self.findings:
            return True
        if self.pencil.order > SMALL:
            if self._search_scales(0, typical_modulus(self.pencil), band):
                return True
            if self.pencil.order > AFFORDABLE or not may_go_dense:
                return False
        self._search_densely()
        self._is_over = True
        return True

    def stable_values(self) -> Vector:
        """The Ritz values that are no part of what has been found."""
        values = np.concatenate([np.zeros(0, complex), *(ritz.values for ritz in self.scales)])
        if not self.findings:
            return values[values.real < 0]
        # Rounding spreads a Jordan block at zero over a small circle, part of which passes for stable.
        radii = [
            pair.error + self.zero for pair in self.findings if abs(pair.value) <= pair.error + self.zero
        ]
        is_apart = np.abs(values) > 100 * max(radii, default=0)
        return values[is_apart & (values.real < -UNDECIDED * np.abs(values))]
