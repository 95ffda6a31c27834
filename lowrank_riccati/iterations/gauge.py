"""Measure a residual by what it does to the answer: a dual-weighted residual (Becker and Rannacher 2001).

If X leaves the residual W W*, then F* X F lacks the squared H₂ norm of the transfer function
F* (s E − A)⁻¹ W, and the Hankel matrix lacks that function's Hankel operator. Neither depends on the
units of states or equations. A kept factorization samples the function as t* W, with the response
t = (A + s E)⁻* F, for one solve. Scaled by what the answer can spare, these responses are the gauge.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..backends.protocol import SingularShift
from ..core.linalg import Matrix, Vector, adjoint
from ..pencils.base import Pencil
from ..pencils.feedback import ClosedLoop
from .arnoldi import RationalArnoldi
from .eigenpairs import least_modulus, typical_modulus

#: Outputs beyond this many are mixed at random. The mix hides a factor of 100 once in a thousand times.
MIXED_OUTPUTS = 3
#: The widest ratio between neighbouring probes, where probes cost little.
LADDER = 1e3
#: A factorization next to zero that costs more solves than this waits until as many have shown a need for it.
ARNOLDI_STEPS = 6
#: Modes down to this fraction of a shift are sampled well enough by it.
REACH = 0.05
#: A sample below this fraction of the norms that make it up is the result of cancellation.
FAINT = 1e-3
#: The relative residuals of iterative solves for responses, tried in turn.
ACCURACIES = (2e-3, 1e-7, 1e-13)
#: The least ratio between two probes on the real axis. Between them a mode is underrated by its root.
SPACING = 25.0
#: A shift this many times as far from the real axis as from the imaginary one has met a resonance.
RESONANT = 3.0


class Gauge(NamedTuple):
    """What the answer can spare. A change R of the residual is harmless if each |t* R t| ≤ 1."""

    #: The vectors t, as columns.
    tests: Matrix
    #: For a gain: the quadratic term's G, over the error that the feedback E X G may have.
    inputs: Matrix | None = None
    #: The share of all this that compression may spend.
    spare: float = 1.0


class Responses(NamedTuple):
    """The block (A + s E)⁻* F for each probe s, and the rate of the modes that it speaks for."""

    blocks: list[Matrix]
    rates: list[float]


def mixing(width: int) -> Matrix:
    """A matrix Ω of few columns for which F Ω Ω* F* is F F* in the mean."""
    if width <= MIXED_OUTPUTS:
        return np.eye(width)
    return np.random.default_rng(0).standard_normal((width, MIXED_OUTPUTS)) / np.sqrt(MIXED_OUTPUTS)


def _may_have_slower_modes(pencil: Pencil, shift: float, hint: Matrix) -> bool:
    """Look below a kept shift, from a random vector and from `hint`, in which such modes stand out."""
    if pencil.order <= 2 * ARNOLDI_STEPS:
        return True
    noise = pencil.apply_E(np.random.default_rng(0).standard_normal((pencil.n, 1)))
    source = pencil.project_left(noise / np.linalg.norm(noise) + hint / (np.linalg.norm(hint) or 1))
    (start,) = pencil.solve([shift], source, 1e-13)
    arnoldi = RationalArnoldi(pencil, start, top=abs(shift), floor=abs(shift) / 100)
    arnoldi.repeat(complex(-shift), ARNOLDI_STEPS)
    return bool(np.abs(arnoldi.ritz().values).min(initial=np.inf) < REACH * abs(shift))


def near_zero_shift(pencil: Pencil) -> float:
    """A shift that stands for zero, though a pole there leaves A + s E regular. If possible a kept one."""
    tiny = least_modulus(pencil)
    return next((s.real for s in pencil.kept if not s.imag and -2 * tiny <= s.real < 0), -tiny)


def _near_zero(
    pencil: Pencil, F: Matrix, mix: Matrix, least_shift: float, accuracy: float
) -> tuple[Matrix, float]:
    """Return the response at a shift next to zero, and the rate of the slow modes in it."""
    shift = near_zero_shift(pencil)
    typical = typical_modulus(pencil)
    # A chain of integrators is singular to working precision well away from zero.
    # So is a closed loop's solve, which goes through the open loop.
    shifts = [shift, 1.3 * shift]
    while abs(shifts[-1]) < typical / 100:
        shifts.append(100 * shifts[-1])
    for shift in shifts[:-1]:
        with suppress(SingularShift), np.errstate(over="ignore", invalid="ignore"):
            t, rate = _slow_response(pencil, shift, F, mix, least_shift, accuracy)
            if not isinstance(pencil, ClosedLoop) or _is_solution(pencil.H, shift, t, F @ mix, typical):
                return t, rate
    return _slow_response(pencil, shifts[-1], F, mix, least_shift, accuracy)


def _is_solution(pencil: Pencil, shift: float, t: Matrix, sides: Matrix, typical: float) -> bool:
    """Whether the backward error of a solve is small."""
    mass = pencil.apply_E(t)
    residual = np.linalg.norm(pencil.apply_A(t) + shift * mass - sides)
    return bool(residual <= 1e-2 * np.linalg.norm(sides) + 1e-10 * typical * np.linalg.norm(mass) < np.inf)


def _slow_response(
    pencil: Pencil, shift: float, F: Matrix, mix: Matrix, least_shift: float, accuracy: float
) -> tuple[Matrix, float]:
    (t,) = pencil.responses([shift], F, mix, accuracy)
    image = pencil.H.project_left(pencil.H.apply_E(t.sum(axis=1, keepdims=True)))
    twice = pencil.H.apply_E(pencil.H.solve([shift], image, 0.2)[0])
    if not np.linalg.norm(twice) < np.inf:
        raise SingularShift(shift)
    return t, min(float(np.linalg.norm(image) / (np.linalg.norm(twice) or 1)), least_shift)


def _thinned(shifts: list[complex]) -> list[complex]:
    """The shifts, least first, without those that a neighbour stands for. Resonant ones all stay."""
    chosen: list[complex] = []
    level = 0.0
    for s in sorted(shifts, key=abs):
        if abs(s.imag) > RESONANT * abs(s.real):
            chosen.append(s)
        elif abs(s) > SPACING * level:
            chosen.append(s)
            level = abs(s)
    return chosen


class Prober:
    """Samples F* (s E − A)⁻¹ at the kept shifts, and beyond them at both ends of the spectrum.

    The responses are accurate enough for the transfer function from `sources`. `hint` is a residual, in
    which slow modes stand out; without one, the caller looks at zero itself in the end.
    """

    def __init__(
        self, pencil: Pencil, F: Matrix, sources: Matrix, hint: Matrix | None, is_small: bool
    ) -> None:
        self._pencil = pencil
        self._F = F
        self._sources = sources
        self._hint = hint
        self._is_small = is_small
        self._mix = mixing(F.shape[1])
        self._top = typical_modulus(pencil)
        self._zero = near_zero_shift(pencil)
        self._shifts = _thinned([s for s in pencil.kept if s.real < 0 and abs(s) > 10 * abs(self._zero)])

    def _transmission(self, t: Matrix) -> float:
        """A sample, over the norms that make it up."""
        return samples([t], self._sources)[0] / (np.linalg.norm(t) * np.linalg.norm(self._sources) or 1)

    def _needs_zero(self, blocks: list[Matrix]) -> bool:
        """Whether the kept shifts may miss slow modes, so that a probe next to zero is due."""
        pencil = self._pencil
        shifts = self._shifts
        if self._is_small or not shifts or shifts[0].imag or self._zero in pencil.kept:
            return True
        # Where modes cancel, as along a fin or a delay line, the samples fall steeply with the shift.
        if self._transmission(blocks[0]) < FAINT:
            return True
        if self._hint is None:
            return False
        costs = pencil.factorizations.costs(False)
        is_cheap = costs.factorization < ARNOLDI_STEPS * costs.solve(1)
        if is_cheap:
            return True
        pencil.prepare(shifts[:1])
        notes = pencil.factorizations.notes(pencil.cache_shift(shifts[0]))
        # Feedback moves few slow modes, and those only faster, so one look serves a whole solve.
        key = ("has slower modes", id(self._F))
        if key not in notes:
            notes[key] = _may_have_slower_modes(pencil, shifts[0].real, self._hint), self._F
        return notes[key][0]

    def _beyond_spectrum(self) -> Matrix:
        """Far above the spectrum the response is F itself, up to a factor."""
        pencil = self._pencil.H
        outputs = self._F @ self._mix
        t = pencil.project_right(outputs)
        size = np.linalg.norm(pencil.apply_A(t)) + self._top * np.linalg.norm(pencil.apply_E(t))
        return t * (np.linalg.norm(outputs) / (size or 1))

    def _ladder(self, slowest: float) -> list[float]:
        """The rates of probes across the spectrum, where no shifts are kept."""
        count = 1
        if self._is_small:
            count += int(np.log(max(self._top / slowest, 1)) / np.log(LADDER))
        return np.geomspace(slowest, self._top, count + 2)[1:-1].tolist()

    def _responses(self, accuracy: float) -> Responses:
        pencil = self._pencil
        shifts = self._shifts
        blocks = pencil.responses(shifts, self._F, self._mix, accuracy)
        rates = [-s.real for s in shifts]
        if self._needs_zero(blocks):
            least_shift = abs(shifts[0]) if shifts else np.inf
            t, slowest = _near_zero(pencil, self._F, self._mix, least_shift, accuracy)
            blocks.append(t)
            rates.append(slowest)
        if not shifts and slowest:
            for rate in self._ladder(slowest):
                blocks += pencil.responses([-rate], self._F, self._mix, accuracy)
                rates.append(rate)
        return Responses([*blocks, self._beyond_spectrum()], [*rates, self._top])

    def responses(self) -> Responses:
        """Solve, and with an iterative back end more accurately while the samples drown in its errors."""
        for accuracy in ACCURACIES:
            responses = self._responses(accuracy)
            is_exact = self._pencil.factorizations.engine.exact
            if is_exact or max(map(self._transmission, responses.blocks)) > 3 * accuracy:
                break
        return responses


def samples(blocks: list[Matrix], W: Matrix) -> Vector:
    """The Frobenius norm of the transfer function F* (s E − A)⁻¹ W at each probe."""
    return np.array([np.linalg.norm(adjoint(W) @ t) for t in blocks])
