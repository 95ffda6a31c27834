"""Find the eigenvalues of a large pencil that are not stable, or show that it has none.

Rational Arnoldi excludes the closed right half-plane. A Ritz value that stands in the way is only a suspect,
until Rayleigh quotient iteration on the pencil itself has confirmed or dissolved it.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from ..core.errors import UnstableError, show_eigenvalue
from ..core.linalg import EPS, Matrix, Vector
from ..pencils.base import Pencil
from .arnoldi import RationalArnoldi, Ritz, norm_weights, random_state
from .eigenpairs import RESOLUTION, Eigenpair, confirm, least_modulus, typical_modulus, zero_radius
from .subspace import Subspace

#: Pencils up to this order get all their eigenvalues computed.
SMALL = 300
#: So do pencils up to this order, if a search ends at its largest dimension.
AFFORDABLE = 1500
#: The largest dimension of a search from a random vector, and of one that follows a hint.
LARGEST_BASIS = 160
LARGEST_BASIS_FOR_HINT = 30
#: Which side a Ritz value lies on is left to `confirm` if its damping ratio is below this.
UNDECIDED = 1e-6
#: Ritz values this factor above the pencil's larger eigenvalues are infinite ones, stirred up by rounding.
BEYOND = 1e6
#: The ratio of the largest modulus to the least that one basis can tell apart from infinity and from zero.
RANGE = 1e9
#: The most suspects that are confirmed at a time.
MOST_SUSPECTS = 32

Band = tuple[float, float]


class Modes(NamedTuple):
    """Eigenpairs that are not stable, rightmost first, and the stable Ritz values met on the way."""

    values: Vector
    vectors: Matrix
    stable: Vector

    @property
    def slowest(self) -> float:
        """The smallest modulus of a stable Ritz value: a natural scale for a mode at zero."""
        return float(np.abs(self.stable).min()) if len(self.stable) else 1.0

    @property
    def abscissa(self) -> float:
        """The largest real part of all."""
        return float(np.r_[self.values, self.stable].real.max(initial=-np.inf))


def ritz_pairs(A: Matrix, E: Matrix | None = None) -> tuple[Vector, Matrix]:
    """The eigenvalues and eigenvectors of a small pencil whose E is well conditioned."""
    values, vectors = np.linalg.eig(A if E is None else solve_small(E, A))
    return values.astype(complex), vectors


def solve_small(E: Matrix, W: Matrix) -> Matrix:
    """Return E⁻¹ W, or the least-squares solution if a projection has made E singular."""
    try:
        return np.linalg.solve(E, W)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(E, W)[0]


def looks_unstable(values: Vector, top: float) -> Vector:
    """Mark the Ritz values right of the imaginary axis, or too close to it on the scale `top`."""
    return values.real > -1e-10 * np.abs(values) - 1e-13 * top


def distances(values: Vector, others: Vector) -> Vector:
    """The distance from each value to the nearest of the others."""
    return np.abs(values[:, None] - others).min(axis=1, initial=np.inf)


def all_ritz_pairs(pencil: Pencil) -> Ritz:
    """The eigenpairs of a small pencil, by a dense method, whose errors are relative to the largest."""
    space = Subspace(pencil, complex if pencil.is_complex else float)
    space.fill()
    values, coordinates = ritz_pairs(space.A, space.E)
    chosen = np.flatnonzero(pencil.is_complex | (values.imag >= 0))
    errors = np.full(len(chosen), 1e3 * EPS * max(np.abs(values).max(), typical_modulus(pencil)))

    def vectors(indices: Vector) -> Matrix:
        wanted = coordinates[:, chosen[indices]]
        return space.lift(wanted if wanted.imag.any() else wanted.real)

    return Ritz(values[chosen], errors, vectors)


class AxisSearch:
    """Excludes the imaginary axis and all right of it, but for the eigenvalues that it confirms there.

    With `tolerates_undamped`, oscillations on the axis do not end the search, and are not confirmed.
    """

    def __init__(
        self, pencil: Pencil, start: Matrix, largest_basis: int, tolerates_undamped: bool = False
    ) -> None:
        self.pencil = pencil
        self._start = start
        self._largest_basis = largest_basis
        self._tolerates_undamped = tolerates_undamped
        #: One basis for each time scale, fastest first. Most models have one.
        self._bases: list[RationalArnoldi] = []
        self.zero = zero_radius(pencil) if pencil.order else 0.0
        self.ritz = Ritz(np.zeros(0, complex), np.zeros(0), lambda _: np.zeros((pencil.n, 0)))
        #: The eigenpairs that are confirmed and not stable.
        self.unstable: list[Eigenpair] = []
        #: The Ritz values that `confirm` has been given.
        self._judged: Vector = np.zeros(0, complex)
        self._has_all = False

    def _margins(self) -> Vector:
        """How far left of the axis each Ritz value must lie to be taken for stable."""
        moduli = np.abs(self.ritz.values)
        return np.where(moduli < self.zero, self.zero, UNDECIDED * moduli)

    def _judge(self, low: float = 0.0, high: float = np.inf) -> None:
        """Confirm the Ritz values that have all but converged, and may not be stable."""
        values, errors, _ = self.ritz
        moduli = np.abs(values)
        has_converged = self._has_all | (errors < 1e-4 * moduli) | (moduli + errors < self.zero)
        is_suspect = has_converged & (values.real > -self._margins() - errors)
        is_suspect &= (low <= moduli) & (moduli <= high)
        is_suspect &= distances(values, self._judged) > np.maximum(errors, 1e-3 * self._margins())
        if self._tolerates_undamped:
            is_suspect &= (values.real > errors + 1e-12 * moduli) | (moduli < self.zero + errors)
        suspects = np.flatnonzero(is_suspect)
        suspects = suspects[np.argsort(-values[suspects].real)][:MOST_SUSPECTS]
        if not len(suspects):
            return
        starts = self.ritz.guesses(suspects)
        for start, pair in zip(starts, confirm(self.pencil, starts), strict=True):
            self._judged = np.r_[self._judged, start.value]
            if pair is None and self._has_all and not start.is_stable and not start.is_marginal:
                # Far from normal no iteration converges, but a dense method is backward stable.
                pair = start
            if pair is None or pair.is_stable:
                continue
            if pair.is_marginal:
                # Ritz vectors span the space of a multiple eigenvalue better than refined ones do.
                right = start.right if self._has_all else pair.right
                pair = pair._replace(value=1j * (pair.value.imag if start.value.imag else 0), right=right)
            if self._has_all or not any(map(pair.coincides, self.unstable)):
                self.unstable.append(pair)

    @property
    def scales(self) -> list[Ritz]:
        """The Ritz pairs of each time scale."""
        return [self.ritz] if self._has_all else [basis.ritz() for basis in self._bases]

    @property
    def has_found(self) -> bool:
        """Whether an eigenvalue is confirmed that ends the search."""
        return any(map(self._counts, self.unstable))

    def _counts(self, pair: Eigenpair) -> bool:
        is_oscillation = pair.is_marginal and abs(pair.value) > pair.error + self.zero
        return not (is_oscillation and self._tolerates_undamped)

    def _test_points(self, least: float, most: float, top: float, band: Band | None) -> Vector:
        """A grid on the axis, and the point next to each Ritz value, where ‖r(z)‖ has its dips."""
        values, errors, _ = self.ritz
        margins = self._margins()
        nearest = np.maximum(values.real, 0) + 1j * values.imag
        is_speck = (errors < margins) & (values.real > -margins)
        nearest[is_speck] = values[is_speck] + 2 * margins[is_speck]

        moduli = np.abs(values)
        nearest = nearest[(least <= np.abs(nearest)) & (np.abs(nearest) <= most)]
        high = min(10 * max(moduli[errors < moduli].max(initial=0), top), most)
        low = min(max(self.zero, least), high)
        if band is not None:
            nearest = nearest[(band[0] <= np.abs(nearest.imag)) & (np.abs(nearest.imag) <= band[1])]
            high = min(high, band[1])
            low = min(max(low, band[0]), high)
        grid = np.geomspace(low, high, 2 + int(3 * np.log10(high / low)))
        if self.pencil.hermitian:
            return np.r_[grid, nearest.real].astype(complex)
        return np.r_[1j * grid, -1j * grid[: len(grid) * self.pencil.is_complex], nearest]

    def _compute_all(self) -> bool:
        """Judge all eigenvalues. Return False if stiff modes have blurred the slowest."""
        self.ritz = all_ritz_pairs(self.pencil)
        self._has_all = True
        self._judged = self._judged[:0]
        self._judge()
        moduli = np.abs(self.ritz.values)
        self._has_all = self.has_found or moduli.min() > 10 * RESOLUTION * moduli.max()
        return self._has_all

    def _exclude(self, arnoldi: RationalArnoldi, band: Band | None) -> bool:
        """Enlarge one basis until it has dealt with the moduli that it sees. Return False if it cannot."""
        least = 10 * arnoldi.floor if arnoldi.floor > self.zero else 0.0
        most = arnoldi.top * (BEYOND if arnoldi is self._bases[0] else 1)
        while arnoldi.dimension:
            self.ritz = arnoldi.ritz()
            self._judge(least, most)
            if self.has_found:
                return True
            points = self._test_points(least, most, arnoldi.top, band)
            if band is None:
                points = np.r_[points, arnoldi.targets[arnoldi.targets > least]]
            if arnoldi.dimension >= self._largest_basis or arnoldi.room <= 1:
                return bool((arnoldi.shortfall(points) < 0).all())
            if arnoldi.exclude(points, self.ritz):
                return True
        return False

    def _iterate(self, band: Band | None) -> bool:
        """Go down the time scales, for as long as one leaves Ritz values that it cannot tell from zero."""
        top = typical_modulus(self.pencil)
        is_complete = True
        for level in count():
            if level == len(self._bases):
                floor = max(min(least_modulus(self.pencil), top / 1e3), top / RANGE)
                self._bases.append(RationalArnoldi(self.pencil, self._start, top, floor))
                self._bases[level].begin()
            arnoldi = self._bases[level]
            is_complete &= self._exclude(arnoldi, band)
            top = 100 * arnoldi.floor
            if self.has_found or arnoldi.floor <= self.zero or (np.abs(self.ritz.values) > top).all():
                break
        return is_complete or self.has_found

    def run(self, band: Band | None = None) -> bool:
        """Search the half-plane, or only the axis in a band. Return False if that was left unfinished."""
        if self._has_all or self.has_found or not self.pencil.order or not self._start.any():
            return True
        if self.pencil.order <= SMALL:
            if not self._compute_all():
                self._iterate(band)
            return True
        if self._iterate(band):
            return True
        is_affordable = self.pencil.order <= AFFORDABLE and self._largest_basis > LARGEST_BASIS_FOR_HINT
        return is_affordable and self._compute_all()

    def modes(self) -> Modes:
        """What has been found."""
        pairs = sorted(filter(self._counts, self.unstable), key=lambda pair: -pair.value.real)
        values = np.array([pair.value for pair in pairs], complex)
        vectors = np.hstack([np.zeros((self.pencil.n, 0)), *(pair.right for pair in pairs)])
        is_stable = self.ritz.values.real < (-self._margins() if pairs else 0)
        # Rounding spreads a Jordan block at zero over a small circle, part of which passes for stable.
        radius = max((pair.error for pair in pairs if abs(pair.value) <= pair.error), default=0)
        is_stable &= np.abs(self.ritz.values) > 2 * radius
        return Modes(values, vectors, self.ritz.values[is_stable])


def unstable_modes(
    pencil: Pencil, hint: Matrix | None = None, seed: int = 0, tolerates_undamped: bool = False
) -> Modes:
    """Return some eigenpairs with Re λ ≥ 0, if there are any. With a `hint`, only such as stand out in it.

    One can be missed among more lightly damped modes than the largest basis holds.
    """
    with pencil.resources.phase("stability"):
        if hint is None:
            search = AxisSearch(pencil, random_state(pencil, seed), LARGEST_BASIS, tolerates_undamped)
        else:
            columns = hint if pencil.is_complex else np.hstack([hint.real, hint.imag])
            start = pencil.project_right(
                columns @ np.random.default_rng(0).uniform(1, 2, (columns.shape[1], 1))
            )
            # Of unit length, it has the search stop once a mode's share in it must be below the risk.
            start = start / (np.linalg.norm(norm_weights(pencil) * start) or 1)
            search = AxisSearch(pencil, start, LARGEST_BASIS_FOR_HINT)
        search.run()
        return search.modes()


def not_stable(eigenvalue: complex) -> UnstableError:
    """The error for an eigenvalue of the user's (A, E)."""
    return UnstableError(
        f"(A, E) has an eigenvalue near {show_eigenvalue(eigenvalue)}, so it is not stable and the Gramian "
        "does not exist. To reduce an unstable model use keep_unstable=True, or lqg_balanced_truncation.",
        eigenvalue,
    )


def unstable_error(pencil: Pencil, value: complex) -> UnstableError:
    """The error for an eigenvalue of `pencil`."""
    return not_stable(pencil.eigenvalue(complex(value)))


def require_stable(pencil: Pencil, hint: Matrix | None = None) -> None:
    """Raise `UnstableError` if the search finds a mode."""
    if pencil.is_unstable_at_infinity():
        raise unstable_error(pencil, np.inf)
    modes = unstable_modes(pencil, hint)
    if len(modes.values):
        raise unstable_error(pencil, modes.values[0])
    # Far from normal, no single eigenvalue can be pinned down, but their mean can.
    if (mean := pencil.mean_eigenvalue()) is not None and mean.real > 0:
        mean = pencil.eigenvalue(mean)
        raise UnstableError(
            f"The eigenvalues of (A, E) have the mean {show_eigenvalue(mean)}, so it is not stable and the "
            "Gramian does not exist. If A has the right sign, use lqg_balanced_truncation.",
            mean,
        )


class StabilityWatch:
    """Follows the Ritz values of an iteration, and examines those that stay in the right half-plane."""

    def __init__(self) -> None:
        self._previous = np.zeros(0, complex)
        self._patience = self._wait = 0

    def check(self, pencil: Pencil, space: Subspace, values: Vector, coordinates: Matrix) -> None:
        """Raise `UnstableError` if a Ritz pair leads to an unstable eigenvalue."""
        movement = distances(values, self._previous)
        self._previous, self._wait = values, self._wait - 1
        steady = pencil.hermitian | (
            movement
            < 0.3 * np.abs(values.real) + 1e-6 * np.abs(values) + 1e-13 * np.abs(values).max(initial=0)
        )
        suspects = np.flatnonzero(looks_unstable(values, np.abs(values).max(initial=0)) & steady)
        if len(suspects) and self._wait <= 0:
            require_stable(pencil, space.lift(coordinates[:, [suspects[np.argmax(values[suspects].real)]]]))
            # A non-normal pencil raises false alarms, and each costs a factorization.
            self._wait = self._patience = 2 * self._patience + 2
