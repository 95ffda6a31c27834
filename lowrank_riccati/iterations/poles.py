"""The poles that samples of a transfer function miss: sharp resonances, and modes that are not stable.

The axis cannot be excluded beside a resonance before a Ritz value has converged to it, to within its
half-width. So the search that proves stability also brings up every sharp pole, however weakly it is coupled.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..backends.protocol import SingularShift
from ..core.errors import ConvergenceError
from ..core.linalg import Matrix, Sparse, Vector, adjoint
from ..pencils.base import Pencil
from ..pencils.geometry import is_diagonal
from ..pencils.matrices import MatrixPencil
from .arnoldi import norm_weights, random_state
from .eigenpairs import Eigenpair, confirm, least_modulus
from .gauge import near_zero_shift
from .half_plane import Band, HalfPlaneSearch
from .invariant import deflate
from .ritz import distances
from .spectrum import LARGEST_BASIS, Modes

#: A pole is sharp if its damping ratio is below this.
SHARP = 1e-2
#: Poles that are all shown to have a higher damping ratio than this are too broad to hide.
WELL_DAMPED = 2e-3
#: The most sharp poles that are confirmed, each by a factorization. The sharpest come first.
MOST_CONFIRMED = 128
#: A port leaves a mode alone if its relative component along it is below this.
UNTOUCHED = 1e-12
#: The most times that the search goes on behind unstable modes that the ports leave alone.
MOST_IDLE = 8
#: A known pole stands for another if it lies within this fraction of its half-width.
MATCH = 0.1

Ports = tuple[Matrix, Matrix]


@dataclass(frozen=True)
class Poles:
    """Confirmed eigenvalues of a pencil, of a real one those with Im λ ≥ 0."""

    values: Vector
    #: The right eigenvectors, as columns.
    vectors: Matrix
    errors: Vector
    #: Each mode's gain at its resonance: zero if the ports leave it alone, and else infinite on the axis.
    peaks: Vector
    #: Whether there are no others of the kind that was searched for.
    is_complete: bool = True

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Vector) -> "Poles":
        return Poles(
            self.values[chosen],
            self.vectors[:, chosen],
            self.errors[chosen],
            self.peaks[chosen],
            self.is_complete,
        )

    @property
    def is_growing(self) -> Vector:
        """Marks those right of the axis by more than their errors."""
        return self.values.real > self.errors

    @property
    def is_marginal(self) -> Vector:
        """Marks those on the axis, to within their errors."""
        return np.abs(self.values.real) <= self.errors

    @property
    def is_stable(self) -> Vector:
        """Marks the others."""
        return self.values.real < -self.errors

    @property
    def slowest(self) -> float:
        """The least modulus, which `deflate` takes for the scale of a mode at zero."""
        return float(np.abs(self.values[self.values != 0]).min(initial=np.inf)) if self.values.any() else 1.0

    def missing_from(self, known: Vector, level: float) -> "Poles":
        """The stable ones whose peaks exceed `level` and that are not among the `known`, highest first."""
        is_missing = self.is_stable & (self.peaks > level) & ~_is_known(self.values, self.errors, known)
        missing = np.flatnonzero(is_missing)
        return self[missing[np.argsort(-self.peaks[missing])]]


def _is_known(values: Vector, errors: Vector, known: Vector) -> Vector:
    return distances(values, np.asarray(known, complex)) <= MATCH * np.abs(values.real) + errors


def _peak(pencil: Pencil, pair: Eigenpair, ports: Ports | None) -> float:
    """The largest gain of the term C x y* B / ((s − λ) y* E x) on the axis."""
    if ports is None:
        return np.nan
    weights = norm_weights(pencil)
    couplings = []
    for vector, port in zip((pair.left, pair.right), ports, strict=True):
        coupling = np.abs(adjoint(vector) @ port).ravel()
        sizes = np.linalg.norm(weights * vector) * np.linalg.norm(port / weights, axis=0)
        if not (coupling > UNTOUCHED * sizes).any():
            return 0.0
        couplings.append(float(np.linalg.norm(coupling)))
    if pair.is_marginal:
        return np.inf
    residue = couplings[0] * couplings[1] / abs(np.vdot(pair.left, pencil.apply_E(pair.right)))
    if pencil.eigenvalue(0j):
        # A Cayley pencil's Ã − λ Ẽ is (1 − λ)/√2 times A − z E.
        residue *= abs(1 - pair.value) / np.sqrt(2)
    return float(residue / abs(pair.value.real))


def _poles(pencil: Pencil, pairs: list[Eigenpair], ports: Ports | None, is_complete: bool = True) -> Poles:
    pairs = sorted(pairs, key=lambda pair: -pair.value.real)
    if not pencil.is_complex:
        pairs = [pair.conjugate() if pair.value.imag < 0 else pair for pair in pairs]
    return Poles(
        np.array([pair.value for pair in pairs], complex),
        np.hstack([np.zeros((pencil.n, 0)), *(pair.right for pair in pairs)]),
        np.array([pair.error for pair in pairs]),
        np.array([_peak(pencil, pair, ports) for pair in pairs]),
        is_complete,
    )


def least_damping(pencil: Pencil) -> float:
    """A lower bound on all damping ratios, if E is diagonal and A couples only by positive flows. Else zero.

    Such are finite differences and finite volumes for convection and diffusion. The bound is that of
    Gershgorin's discs, after a scaling by the steady state of a uniform source, which takes one solve.
    """
    if not isinstance(pencil, MatrixPencil) or pencil.is_complex or not pencil.n:
        return 0.0
    A: Sparse = pencil.A
    E: Sparse = sp.eye_array(pencil.n, format="csr") if pencil.E is None else pencil.E
    if not (sp.issparse(A) and sp.issparse(E) and is_diagonal(E)):
        return 0.0
    masses = E.diagonal()[:, None]
    rates = -A.diagonal()[:, None]
    if (masses <= 0).any() or (rates <= 0).any() or np.count_nonzero(A.data < 0) > pencil.n:
        return 0.0

    def bound(shift: float) -> float:
        try:
            (state,) = pencil.solve([shift], -masses, 1e-4)
        except (SingularShift, ConvergenceError):
            return 0.0
        if (state <= 0).any():
            return 0.0
        radii = 1 + pencil.apply_A(state) / (rates * state)
        return float(np.sqrt(max(1 - radii.max() ** 2, 0)))

    # Any positive state gives a bound, so a shift that is factored already may stand for zero.
    kept = [shift.real for shift in pencil.kept if not shift.imag and shift.real < 0]
    if kept and (damping := bound(max(kept))) > WELL_DAMPED:
        return damping
    return bound(near_zero_shift(pencil))


def _sharp_pairs(search: HalfPlaneSearch, band: Band | None, known: Vector) -> tuple[list[Eigenpair], bool]:
    """Confirm the resonances that the search has met. Also return whether these are all."""
    low, high = band or (0.0, np.inf)
    taken = np.array([pair.value for pair in search.unstable], complex)
    starts: list[Eigenpair] = []
    is_complete = True
    for ritz in search.scales:
        values, errors, _ = ritz
        widths = np.abs(values.real) + errors
        frequencies = np.abs(values.imag)
        is_wanted = (np.abs(values.real) < SHARP * frequencies) & (
            errors < np.abs(values.real) + 1e-6 * frequencies
        )
        is_wanted &= (low <= frequencies + 3 * widths) & (frequencies - 3 * widths <= high)
        is_wanted &= ~_is_known(values, errors, np.r_[known, taken])
        wanted = np.flatnonzero(is_wanted)
        wanted = wanted[np.argsort(widths[wanted] / frequencies[wanted])]
        is_complete &= len(wanted) <= MOST_CONFIRMED
        starts += ritz.guesses(wanted[:MOST_CONFIRMED])
        taken = np.r_[taken, values[wanted]]
    return [pair for pair in confirm(search.pencil, starts) if pair is not None], is_complete


def poles_near_axis(
    pencil: Pencil,
    band: Band | None = None,
    ports: Ports | None = None,
    known: Vector | None = None,
    is_dissipative: bool = False,
) -> Poles:
    """Find the sharp poles in a band, and the unstable ones at any frequency.

    `ports` are B and C* in the pencil's units. Stable poles among the `known` are left out. If the caller
    knows that the pencil `is_dissipative`, nothing can grow, and only the band is searched. The search ends,
    incomplete, at the first modes that grow or lie at zero and that the ports reach: deflate them to go on.
    """
    known = np.zeros(0, complex) if known is None else known
    if (pencil.hermitian and pencil.surely_stable()) or least_damping(pencil) > WELL_DAMPED:
        return _poles(pencil, [], ports)
    # Each sharp pole takes two vectors to find, and as many to tell it from its neighbours.
    largest_basis = min(2 * LARGEST_BASIS + 2 * int(np.sum(-known.real < 10 * SHARP * np.abs(known))), 800)
    found: list[Eigenpair] = []
    rest = pencil
    with pencil.resources.phase("stability"):
        for seed in range(MOST_IDLE):
            search = HalfPlaneSearch(rest, random_state(rest, seed), largest_basis, tolerates_undamped=True)
            is_complete = search.run(band)
            if band is not None and not is_dissipative:
                is_complete &= search.run()
            found += search.unstable
            if not search.findings:
                sharp, are_all = _sharp_pairs(search, band, known)
                return _poles(pencil, found + sharp, ports, is_complete and are_all)
            if _poles(pencil, search.findings, ports).peaks.any() or not pencil.has_adjoint:
                break
            try:
                rest = deflate(rest, Modes.of(search))
            except ConvergenceError:
                break
    return replace(_poles(pencil, found, ports), is_complete=False)


def poles_near(pencil: Pencil, guesses: Vector, ports: Ports | None = None) -> Poles:
    """The eigenvalues to which these guesses lead, each once. A guess far from all may lead to none."""
    start = random_state(pencil, 0)
    starts = [
        Eigenpair(complex(guess), start, start, 1e-6 * abs(guess) + least_modulus(pencil))
        for guess in guesses
    ]
    pairs: list[Eigenpair] = []
    with pencil.resources.phase("stability"):
        for pair in confirm(pencil, starts):
            if pair is not None and not any(map(pair.coincides, pairs)):
                pairs.append(pair)
    return _poles(pencil, pairs, ports)
