"""The invariant subspace of all eigenvalues in an annulus about zero.

Rational Arnoldi runs until the annulus is excluded but for converged Ritz values. These are locked, and it
starts anew from another random vector, which brings up the further copies of a multiple eigenvalue. The
search ends when a run finds nothing, or sooner if a count by inertia says that all are there.
"""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from ..backends.protocol import SingularShift
from ..core.errors import ConvergenceError, InputError
from ..core.factors import beside
from ..core.linalg import Matrix, Vector
from ..pencils.base import Pencil
from .arnoldi import RationalArnoldi, norm_weights, random_state
from .eigenpairs import least_modulus, typical_modulus
from .ritz import Ritz
from .subspace import Subspace

#: Pencils up to this order are searched by a dense method.
SMALL = 400
#: So are pencils up to this order, if more than a quarter of their eigenvalues are wanted.
AFFORDABLE = 4000
#: The most eigenvalues of a larger pencil.
MOST = 3000
#: The dimension at which a run locks what has converged, and starts anew.
RESTART = 160
#: The most runs in a row that may lock nothing.
PATIENCE = 4
#: A Ritz value has converged at this error, relative to its modulus.
CONVERGED = 1e-9
#: For that purpose no modulus is less than this fraction of the outer radius.
SLOW = 1e-3
#: Moduli that differ by less than this fraction are not told apart.
TIE = 1e-6
#: The search reaches this factor beyond the annulus, so that its edges can be put into gaps.
MARGIN = 1.02

#: The outer radius that is needed, given some eigenvalues. Infinite if they are too few to tell.
Radius = Callable[[Vector], float]
#: The number of eigenvalues between two radii, or None if it cannot be had.
Counter = Callable[[float, float], int | None]


class Enclosure(NamedTuple):
    """A basis for all eigenvalues between two radii, on which none lies, and perhaps for a few more."""

    basis: Matrix
    inner: float
    outer: float
    #: Whether a count has shown that none is missing. Otherwise that is only very likely.
    is_proved: bool


def _in_gap(moduli: Vector, low: float, high: float) -> float:
    """The middle of the widest gap that the moduli leave between `low` and `high`."""
    if not 0 < high < np.inf:
        return high
    edges = np.sort(np.r_[low, moduli[(low < moduli) & (moduli < high)], high])
    widest = np.diff(edges).argmax()
    return float(edges[widest] + edges[widest + 1]) / 2


def _least_radius(pencil: Pencil) -> float:
    """A radius that holds all that rounding makes of a multiple zero. A Jordan block spreads farther."""
    return least_modulus(pencil) * (1e-3 if pencil.hermitian else 1e3)


def _reach(pencil: Pencil, values: Vector, high: float) -> float:
    """How far to search beyond the radius `high`: by the margin, or less if eigenvalues crowd there."""
    high = max(high, _least_radius(pencil))
    beyond = np.sort(np.abs(values[np.abs(values) > (1 + TIE) * high]))
    return float(min(MARGIN * high, beyond[1] if len(beyond) > 1 else np.inf))


def _edges(pencil: Pencil, values: Vector, low: float, high: float, reach: float) -> tuple[float, float]:
    """Radii in gaps of the spectrum, just outside of those asked for."""
    moduli = np.abs(values)
    high = max(high, _least_radius(pencil))
    return _in_gap(moduli, low / MARGIN, low), _in_gap(moduli, high, max(reach, (1 + TIE) * high))


def _purified(pencil: Pencil, X: Matrix, values: Vector, outer: float) -> Matrix:
    """Orthonormalize a basis, and remove by one solve what rounding has left in it of the stiff modes."""
    if not X.size:
        return X
    weights = norm_weights(pencil)
    X = np.linalg.qr(weights * X)[0] / weights
    poles = [-shift.real for shift in pencil.kept if not shift.imag and abs(shift) < 100 * outer]
    spreads = [np.abs(values - pole).max() / (np.abs(values - pole).min() + 1e-300) for pole in poles]
    pole = poles[int(np.argmin(spreads))] if min(spreads, default=np.inf) < 1e4 else 0.731 * outer
    (X,) = pencil.solve([-pole], pencil.project_left(pencil.apply_E(X)), 1e-13)
    return X / np.linalg.norm(weights * X, axis=0)


def _enclose_densely(pencil: Pencil, low: float, radius: Radius) -> Enclosure:
    """By the Schur form of (T − σ)⁻¹, with σ moved to the annulus, so that stiff modes do not blur it."""
    space = Subspace(pencil, complex if pencil.is_complex else float)
    space.fill()
    images = pencil.project_left(pencil.apply_E(space.V))
    pole = 0.731 * typical_modulus(pencil)
    for _ in range(8):
        try:
            (solves,) = pencil.solve([-pole], images, 1e-13)
        except SingularShift:
            pole *= 1.37
            continue
        inverse = np.linalg.solve(space.E, space.test(pencil.apply_E(solves)))
        inverses = np.linalg.eigvals(inverse)
        values = pole + 1 / np.where(inverses == 0, 1e-300, inverses)
        high = radius(values[pencil.is_complex | (values.imag >= 0)])
        inner, outer = _edges(pencil, values, low, high, _reach(pencil, values, high))
        if outer > 1e-4 * pole:
            break
        pole = 0.731 * outer

    def is_inside(real: complex, imaginary: float = 0.0) -> bool:
        return bool(inner <= abs(pole + 1 / (real + 1j * imaginary or 1e-300)) <= outer)

    _, vectors, size = schur(inverse, sort=is_inside)
    if size == pencil.order:
        return Enclosure(space.V, inner, outer, True)
    # One more solve removes what rounding has left of the stiff modes.
    return Enclosure(solves @ vectors[:, :size], inner, outer, True)


class _Search:
    """The eigenvalues that are locked so far, and a basis of their subspace."""

    def __init__(self, pencil: Pencil, low: float, radius: Radius) -> None:
        self._pencil = pencil
        self._low = low
        self._radius = radius
        self.values: Vector = np.zeros(0, complex)
        self.basis: Matrix = np.zeros((pencil.n, 0))
        self._pole: complex | None = None
        #: The radius to which the last run has searched, and from which the next takes its scale.
        self.reach = radius(self.values)
        if np.isinf(self.reach):
            self.reach = 1e4 * least_modulus(pencil)

    def _test_points(self, ritz: Ritz, has_converged: Vector, outer: float, targets: Vector) -> Vector:
        """The point of the annulus next to each Ritz value that is still moving, and some on its edges."""
        inner = self._low / MARGIN
        values = ritz.values[~has_converged]
        if self._pencil.hermitian:
            values = values.real.astype(complex)
            directions = np.array([1.0, -1.0])
        else:
            directions = np.exp(1j * np.linspace(0, np.pi, 9))
            directions[-1] = -1
        if self._pencil.is_complex:
            directions = np.r_[directions, directions.conj()]
        moduli = np.maximum(np.abs(values), 1e-300)
        nearest = values / moduli * np.clip(moduli, inner, outer)
        edges = np.outer([inner, outer] if inner else [outer], directions).ravel()
        points = np.r_[nearest, edges, targets[(inner <= targets) & (targets <= outer)]]
        gaps = np.abs(points[:, None] - ritz.values[has_converged]).min(axis=1, initial=np.inf)
        points = points[gaps > TIE * np.abs(points)]
        # As the slowest converge, the radius that is needed shrinks.
        return points[np.argsort(np.abs(points), kind="stable")]

    def run(self, seed: int) -> bool:
        """Lock the eigenvalues that one start vector shows. Return True if it has excluded all others."""
        pencil = self._pencil
        scale = self.reach
        start = random_state(pencil, seed)
        arnoldi = RationalArnoldi(pencil, start, 10 * scale, 0.1 * SLOW * scale, self.basis)
        if self._pole is None:
            arnoldi.begin()
        else:
            arnoldi.repeat(self._pole, 2)
        is_done = False
        while not is_done:
            ritz = arnoldi.ritz()
            moduli = np.abs(ritz.values)
            known = np.r_[self.values, ritz.values]
            needed = self._radius(known)
            outer = _reach(pencil, known, needed if np.isfinite(needed) else moduli.max())
            has_converged = ritz.errors < CONVERGED * np.maximum(moduli, SLOW * min(outer, scale))
            if arnoldi.dimension >= RESTART or arnoldi.room <= 2:
                break
            if np.isinf(self._radius(self.values)) and np.count_nonzero(moduli > needed) < 3:
                # There are too few Ritz values to tell how far to go.
                arnoldi.repeat(complex(arnoldi.poles[0]), max(4, arnoldi.dimension // 2))
            elif SLOW * scale < outer < 100 * scale:
                is_done = arnoldi.exclude(
                    self._test_points(ritz, has_converged, outer, arnoldi.targets), ritz, in_order=True
                )
            else:
                break
        self.reach = outer
        # A run that was cut short has been closing in on a crowd of eigenvalues.
        self._pole = (
            None
            if arnoldi.dimension < RESTART
            else complex(arnoldi.poles[pencil.is_complex | (arnoldi.poles.imag >= 0)][-1])
        )
        is_new = has_converged & (self._low / MARGIN <= moduli) & (moduli <= outer)
        self._lock(ritz, np.flatnonzero(is_new))
        return is_done

    def _lock(self, ritz: Ritz, indices: Vector) -> None:
        if not len(indices):
            return
        values = ritz.values[indices]
        vectors = ritz.vectors(indices)
        if not self._pencil.is_complex:
            vectors = beside(vectors.real, vectors.imag[:, values.imag > 0])
        if self._pencil.hermitian:
            # Rounding may have turned a double eigenvalue into a conjugate pair.
            values = np.r_[values, values[(values.imag > 0) & (not self._pencil.is_complex)]].real
        self.values = np.r_[self.values, values]
        self.basis = beside(
            self.basis, vectors / np.linalg.norm(norm_weights(self._pencil) * vectors, axis=0)
        )


def enclose(pencil: Pencil, low: float, radius: Radius, counter: Counter | None = None) -> Enclosure:
    """Find the eigenvalues with moduli from `low` to the `radius` that they call for."""
    if not pencil.order:
        return Enclosure(np.zeros((pencil.n, 0)), low, np.inf, True)
    if pencil.order <= SMALL:
        return _enclose_densely(pencil, low, radius)
    most = pencil.order // 4 if pencil.order <= AFFORDABLE else min(MOST, pencil.order // 2)
    most = min(most, int(pencil.resources.available / (200 * pencil.n)))
    search = _Search(pencil, low, radius)
    idle_runs = 0
    for seed in count():
        before = len(search.values)
        is_done = search.run(seed)
        idle_runs = idle_runs + 1 if len(search.values) == before else 0
        inner, outer = _edges(pencil, search.values, low, radius(search.values), search.reach)
        moduli = np.abs(search.values)
        found = np.count_nonzero((inner <= moduli) & (moduli <= outer))
        expected = counter(inner, outer) if counter is not None and np.isfinite(outer) else None
        # Eigenvalues that tie with the last one needed, or lie beyond it, call for no further run.
        is_settled = (
            is_done and np.isfinite(outer) and (moduli[before:] > (1 - 2 * TIE) * radius(search.values)).all()
        )
        if found == expected or (expected is None and is_settled):
            basis = _purified(pencil, search.basis, search.values, outer)
            return Enclosure(basis, inner, outer, bool(found == expected))
        is_band = np.isfinite(radius(moduli[:0]))
        is_too_much = search.basis.shape[1] > most or (is_band and (expected or 0) > most)
        if is_too_much or idle_runs > PATIENCE:
            break
    if pencil.order <= AFFORDABLE:
        return _enclose_densely(pencil, low, radius)
    if is_too_much:
        raise InputError(
            f"That takes more than {most} modes, too many for a model of this size. Ask for fewer."
        )
    raise ConvergenceError(
        f"The modes did not converge: {found} were found. Their frequencies crowd too closely, or the "
        "model is too ill-conditioned for double precision. Ask for fewer, or for another band."
    )
