"""Galerkin projection of E x' = A x + B u, y = F* x, for real symmetric E ≻ 0 and A ≺ 0, with rough solves.

The projection's error at s is R_Fᵀ (s E − A)⁻¹ R_B, where R_B and R_F are the residuals of its states for the
two ports. So it is of second order in the error of the solves, and each solve may be rough. A solve on the
residuals at s = iω both measures the error there, and gives the vectors that remove it.

The error has no resonances, since all poles are real. Between two frequencies whose logarithms are h apart
it is about exp(−2π²/h) of what it was without them, which is Zolotarev's rate. So the axis is cut into gaps,
and those are bisected whose error is still too large.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..core.factors import Columns, Factored, beside, combine, inner
from ..core.linalg import Matrix, Vector, adjoint, hermitian_part
from ..core.results import Progress
from ..kernels.terms import Terms
from ..pencils.matrices import MatrixPencil, multiply
from .surrogate import Surrogate
from .sweep import Band, StateSpace, gains

#: The relative error of a solve, in the energy norm.
ROUGH = 0.01
#: The widest ratio between two of the first frequencies.
LADDER = 16.0
#: The error that a solve leaves is taken to be this many times what the theory gives.
CAUTION = 5.0
#: A direction is left out if its error is below this share of what is allowed.
NEGLIGIBLE = 0.3
#: A vector of which less than this share of the energy is new would add only rounding errors.
DEPENDENT = 1e-9
#: The least error that can be resolved, relative to the ports' own static gains.
RESOLUTION = 1e-12
#: A gap with a smaller ratio than this holds no more error, but for rounding.
NARROWEST = 1.2


class Gap(NamedTuple):
    """Two neighbouring frequencies of the solves, and the largest error that is expected between them."""

    low: float
    high: float
    error: float

    @property
    def middle(self) -> float:
        """The geometric mean."""
        return float(np.sqrt(self.low) * np.sqrt(self.high))

    @property
    def rate(self) -> float:
        """The share of the error that is left by solves which lie this much closer together."""
        return CAUTION * float(np.exp(-2 * np.pi**2 / np.log(self.high / self.low)) + ROUGH**2)


class _Measurement(NamedTuple):
    """The error at one frequency before its vectors were added, and the part of it that they leave out."""

    error: float
    rest: float


def _independent_ports(B: Matrix, F: Matrix) -> tuple[list[Matrix], Vector]:
    """Return [B, F] and ones, or if F = B diag(c), only [B] and c."""
    if B.shape == F.shape and B.any(axis=0).all():
        rows = np.abs(B).argmax(axis=0), np.arange(B.shape[1])
        factors = F[rows] / B[rows]
        if np.allclose(F, B * factors, rtol=1e-14, atol=0):
            return [B], factors
    return [B, F], np.ones(F.shape[1])


class DefiniteProjection:
    """A growing basis V, the projected matrices, and the gaps of the frequency axis.

    Corrections of a Galerkin solution are nearly orthogonal to the basis by themselves. So V holds them as
    they come, and the small `_whitening` T makes V T orthonormal in the energy −A.
    """

    def __init__(
        self,
        pencil: MatrixPencil,
        B: Matrix,
        F: Matrix,
        D: Matrix,
        band: Band | None,
        report: Callable[[Progress], object],
    ) -> None:
        self._pencil = pencil
        self._workers = pencil.resources.workers
        self._band = band
        self._report = report
        self._D = D
        sides, self._output_factors = _independent_ports(B, F)
        self._ports = beside(*sides)
        #: The columns of `_ports` for the inputs and for the outputs. They may be the same.
        self._inputs = slice(0, B.shape[1])
        self._outputs = slice(self._ports.shape[1] - F.shape[1], None)
        self._sides = [self._inputs, self._outputs][: len(sides)]

        # Room that is never written costs nothing, and growing would copy.
        self._basis = Columns(
            pencil.n, float, min(pencil.n, pencil.resources.available // (32 * pencil.n), 2000)
        )
        self._mass = np.zeros((0, 0))
        self._loads = np.zeros((0, self._ports.shape[1]))
        self._whitening = np.zeros((0, 0))
        #: The projection's modes in the coordinates of V, with unit energy, and their time constants.
        self._modes = np.zeros((0, 0))
        self._times = np.zeros(0)

        self._terms = Terms.of([pencil.A, pencil.mass])
        mass = pencil.mass.diagonal()
        #: About the fastest rate, and ‖G(iω)‖ ω above it. A mass matrix is within 4 of its diagonal.
        self._fastest = 4 * float((-pencil.A.diagonal() / mass).max())
        lengths = [np.linalg.norm(side / np.sqrt(mass)[:, None]) for side in (B, F)]
        self._slope = 4 * float(np.prod(lengths))
        self._gaps: list[Gap] = []
        #: The errors that the full model has shown, by frequency.
        self._seen: dict[float, float] = {}
        self._static = np.inf
        self._rounds = 0

    def _coordinates(self, point: complex) -> Matrix:
        """The projection's states for all ports at s, as combinations of V."""
        return self._modes @ ((self._modes.T @ self._loads) / (1 + point * self._times[:, None]))

    def _states(self, point: complex) -> Matrix:
        coordinates = self._coordinates(point)
        parts = combine(self._basis.matrix, np.hstack([coordinates.real, coordinates.imag]), self._workers)
        X = np.empty(self._ports.shape, complex, order="F")
        X.real, X.imag = np.hsplit(parts, 2)
        return X

    def _residuals(self, point: complex, X: Matrix) -> Matrix:
        """[B, F] − (s E − A) X."""
        stiffness, mass = self._terms.entries.T
        shifted = complex(-point) * mass
        shifted.real += stiffness
        R = multiply(self._terms.matrix(shifted), X, self._workers)
        R.real += self._ports
        return R

    def _corrections(self, points: list[complex], residuals: list[Matrix]) -> list[Matrix]:
        """Return (A − s E)⁻¹ R, which is minus what the states lack."""
        return self._pencil.factorizations.estimate([-point for point in points], residuals, ROUGH)

    def _directions(self, R: Matrix, correction: Matrix, allowed: float) -> tuple[Matrix, _Measurement]:
        """Return the combinations of one frequency's corrections that are worth having, and what they show.

        The error is at most the geometric mean of the ports' energies Dᴴ (ω E − A) D. So each port may
        leave out the same share of its energy.
        """
        products = -inner(R, correction, self._workers)
        energy = hermitian_part((1 + 1j) * products if np.iscomplexobj(R) else products)
        spectra = [np.linalg.eigh(energy[side, side]) for side in self._sides]
        largest = [np.abs(values).max() for values, _ in spectra]
        error = np.sqrt(largest[0] * largest[-1]) * np.abs(self._output_factors).max()

        kept, rest = [], 0.0
        for (values, directions), top in zip(spectra, largest, strict=True):
            errors = error * np.abs(values) / (top or 1)
            is_kept = errors > max(NEGLIGIBLE * allowed, DEPENDENT * error)
            kept.append(directions[:, is_kept])
            rest = max(rest, errors[~is_kept].max(initial=0))
        return block_diag(*kept), _Measurement(float(error), float(rest))

    def _enlarge(self, frequencies: list[float], allowed: float) -> list[_Measurement]:
        """Solve at these frequencies, and add the directions in which the error is not negligible."""
        phase = self._pencil.resources.phase
        points = [1j * frequency if frequency else 0.0 for frequency in frequencies]
        residuals = [self._ports] * len(points)
        if self._basis.count:
            with phase("residuals"):
                residuals = self._workers.map(lambda s: self._residuals(s, self._states(s)), points)
        corrections = self._corrections(points, residuals)
        with phase("projection"):
            first_new = self._basis.count
            measurements: list[_Measurement] = []
            while corrections:
                correction = corrections.pop()
                directions, found = self._directions(residuals.pop(), correction, allowed)
                measurements.insert(0, found)
                self._append(correction, directions)
            self._project(first_new)
        return measurements

    def _append(self, correction: Matrix, directions: Matrix) -> None:
        if directions.size:
            vectors = combine(correction, directions, self._workers)
            for part in [vectors.real, vectors.imag] if np.iscomplexobj(vectors) else [vectors]:
                self._basis.extend(part.shape[1])[:] = part

    def _project(self, first_new: int) -> None:
        """Bring the small matrices up to date with the columns of V from `first_new` on."""
        V, workers = self._basis.matrix, self._workers
        new = V[:, first_new:]
        count = new.shape[1]
        if not count:
            return
        energy = -inner(V, self._pencil.apply_A(new), workers)
        self._mass = np.pad(self._mass, (0, count))
        self._mass[:, first_new:] = inner(V, self._pencil.apply_E(new), workers)
        self._mass[first_new:, :first_new] = self._mass[:first_new, first_new:].T
        self._loads = np.vstack([self._loads, inner(new, self._ports, workers)])

        # One step of block Cholesky, without the directions that depend on others.
        lengths = np.sqrt(np.abs(energy[first_new:].diagonal()))
        lengths[lengths == 0] = 1
        overlap = self._whitening.T @ energy[:first_new] / lengths
        schur = energy[first_new:] / np.outer(lengths, lengths) - overlap.T @ overlap
        squares, rotation = np.linalg.eigh(hermitian_part(schur))
        rotation = rotation[:, squares > DEPENDENT] / np.sqrt(squares[squares > DEPENDENT])
        added = np.vstack([-self._whitening @ overlap, np.diag(1 / lengths)]) @ rotation
        self._whitening = np.hstack([np.pad(self._whitening, [(0, count), (0, 0)]), added])

        # The singular values of a factor of the mass give the fast modes twice the digits.
        factor = Factored.graded(self._mass)
        rotation, roots, _ = np.linalg.svd(self._whitening.T @ factor[factor.signs > 0].Z)
        self._modes = self._whitening @ rotation
        self._times = np.maximum(np.pad(roots**2, (0, len(rotation) - len(roots))), 1e-2 / self._fastest)

    def surrogate(self) -> Surrogate:
        """The projection, in modes of unit mass."""
        V = self._basis.matrix
        modes = self._modes / np.sqrt(self._times)
        loads = modes.T @ self._loads
        C = adjoint(loads[:, self._outputs] * self._output_factors)
        model = StateSpace(np.diag(-1 / self._times), loads[:, self._inputs], C, self._D)
        threads = self._workers

        def lift(Y: Matrix) -> Matrix:
            return combine(V, modes @ Y, threads)

        return Surrogate(model, lift, lift, dissipative=True)

    def _scale(self) -> float:
        """What errors are relative to: the peak gain in the band, or half the peak, which is about σ₁."""
        low, high = self._band or (0.0, np.inf)
        rates = 1 / self._times
        frequencies = np.clip(np.r_[0, np.geomspace(rates.min(), rates.max(), 40)], low, high)
        values = self.surrogate().sweep(1j * frequencies)
        return float(gains(values).max() if self._band else gains(values - self._D).max() / 2)

    def _cover(self, allowed: float) -> None:
        """Extend the gaps from below the slowest pole so far, up to where the response no longer matters."""
        low, high = self._band or (0.0, np.inf)
        top = min(high, max(low * LADDER, min(self._fastest, self._slope / allowed)))
        bottom = max(low, min(1 / self._times.max(), top) / LADDER**0.5)
        covered = (self._gaps[0].low, self._gaps[-1].high) if self._gaps else (bottom, bottom)
        if not self._gaps or top > 2 * covered[1]:
            self._gaps = self._gaps + self._ladder(covered[1], max(top, 2 * covered[1]), allowed)
        if bottom < covered[0] / LADDER**0.5:
            self._gaps = self._ladder(bottom, covered[0], allowed) + self._gaps

    def _ladder(self, low: float, high: float, allowed: float) -> list[Gap]:
        """Solve at evenly spaced logarithms of frequencies, and return the gaps between them."""
        count = int(np.ceil(np.log(high / low) / np.log(LADDER)))
        rungs = np.geomspace(low, high, count + 1).tolist()
        errors = [found.error for found in self._enlarge_in_batches(rungs, allowed)]
        gaps = [Gap(rungs[i], rungs[i + 1], max(errors[i : i + 2])) for i in range(count)]
        return [gap._replace(error=gap.error * gap.rate + NEGLIGIBLE * allowed) for gap in gaps]

    def _enlarge_in_batches(self, frequencies: list[float], allowed: float) -> list[_Measurement]:
        """As many at once as fill the lanes. Multigrid fills them with columns too."""
        cache = self._pencil.factorizations
        size = cache.lanes if cache.engine.exact else -(-2 * cache.lanes // self._ports.shape[1])
        batches = np.array_split(frequencies, -(-len(frequencies) // size))
        return [found for batch in batches for found in self._enlarge(batch.tolist(), allowed)]

    def _bisect(self, gaps: list[Gap], allowed: float) -> None:
        measurements = self._enlarge_in_batches([gap.middle for gap in gaps], allowed)
        for gap, found in zip(gaps, measurements, strict=True):
            error = min(found.error * gap.rate + found.rest, found.error)
            place = self._gaps.index(gap)
            self._gaps[place : place + 1] = Gap(gap.low, gap.middle, error), Gap(gap.middle, gap.high, error)

    @property
    def error(self) -> float:
        """An estimate of ‖G − Gₛ‖."""
        return max([0.0, *(gap.error for gap in self._gaps), *self._seen.values()])

    def weakest(self, count: int) -> Vector:
        """The frequencies at which the error is expected to be largest."""
        return np.array([gap.middle for gap in sorted(self._gaps, key=lambda gap: -gap.error)[:count]])

    def doubt(self, frequency: float, error: float) -> None:
        """Learn that the full model has shown this error."""
        self._seen[frequency] = error

    def settle(self, accuracy: float) -> Surrogate | None:
        """Return a projection with this relative error, or None if rounding would hide that."""
        if not self._basis.count:
            self._static = self._enlarge([0.0], 0.0)[0].error
        while self._basis.count:
            # The static solve alone says too little of the gain in a band to give up on.
            allowed = accuracy * self._scale()
            if self._gaps and allowed < RESOLUTION * self._static:
                return None
            allowed = max(allowed, RESOLUTION * self._static)
            doubtful = [frequency for frequency, error in self._seen.items() if error > allowed]
            self._seen = {}
            if doubtful:
                self._enlarge_in_batches(doubtful, allowed)
            known = len(self._gaps)
            self._cover(allowed)
            if len(self._gaps) > known:
                continue
            wanting = [gap for gap in self._gaps if gap.error > allowed]
            self._rounds += 1
            self._report(
                Progress(self._rounds, self.error * accuracy / allowed, self._basis.count, "galerkin")
            )
            if not wanting:
                return self.surrogate()
            if min(gap.high / gap.low for gap in wanting) < NARROWEST:
                return None
            self._bisect(wanting, allowed)
        return None

    def response(self, points: Vector) -> Matrix:
        """The full model's transfer function, for any states X: Fᵀ X_B + X_Fᵀ R_B + R_Fᵀ (s E − A)⁻¹ R_B."""
        inputs, outputs = self._inputs, self._outputs

        def at(point: complex) -> tuple[Matrix, Matrix]:
            X = self._states(point)
            R = self._residuals(point, X)
            seen = self._loads[:, outputs].T @ self._coordinates(point)[:, inputs]
            return R, seen + X[:, outputs].T @ R[:, inputs]

        residuals, values = zip(*self._workers.map(at, points.tolist()), strict=True)
        # The last term is symmetric, so the narrower port takes the solves.
        is_dual = len(self._D) < self._D.shape[1]
        solved, other = (outputs, inputs) if is_dual else (inputs, outputs)
        corrections = self._corrections([complex(s) for s in points], [R[:, solved] for R in residuals])
        lacking = np.array([-R[:, other].T @ D for R, D in zip(residuals, corrections, strict=True)])
        lacking = lacking.transpose(0, 2, 1) if is_dual else lacking
        return self._output_factors[:, None] * (np.array(values) + lacking) + self._D
