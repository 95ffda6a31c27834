"""Confirm an eigenvalue on the pencil itself, and judge it by its own error, not that of the fastest mode.

A projection knows its Ritz values to ε times the largest. Solves with A + s E do far better: their errors
are small entry by entry, so inverse iteration finds a slow eigenvalue beside a penalty of 1e30.
"""

from typing import NamedTuple

import numpy as np

from ..backends.protocol import SingularShift
from ..core.factors import column_norms
from ..core.linalg import EPS, Matrix
from ..pencils.base import Pencil

#: Ritz values below this fraction of the largest have fewer than four digits.
RESOLUTION = 1e-12
#: The least shift, as a fraction of the slowest local rate. Nearer to zero, rounding would pass for a pole.
NEARLY_ZERO = 1e-10
#: The most factorizations that one eigenvalue is worth.
SHIFTS = 5
#: The steps of inverse iteration with each factorization.
SWEEPS = 3
#: Rounding splits a Jordan block of order 3 by this fraction of the entries around it.
DEFECTIVE = 1e-5


def scramble(V: Matrix) -> Matrix:
    """Return V with random signs: the shape of its rounding errors."""
    return V * np.random.default_rng(0).choice([-1.0, 1.0], V.shape)


def roughen(pencil: Pencil, V: Matrix) -> Matrix:
    """Return random states as large as V's columns, in the pencil's own scaling."""
    weights = pencil.geometry.weights
    root = np.sqrt(np.ones(pencil.n) if weights is None else weights)[:, None]
    sizes = np.random.default_rng(1).uniform(0.5, 1.4, (pencil.n, 1)) / np.sqrt(pencil.n)
    return pencil.project_right(scramble(column_norms(root * V) * sizes / root))


def typical_modulus(pencil: Pencil) -> float:
    """The size of the pencil's larger eigenvalues."""
    if not pencil.order:
        return 1.0
    v = roughen(pencil, np.ones((pencil.n, 1)))
    weights, test, _ = pencil.geometry
    root = 1 if weights is None or test is not None else np.sqrt(weights)[:, None]
    return float(np.linalg.norm(pencil.apply_A(v) / root) / np.linalg.norm(pencil.apply_E(v) / root)) or 1.0


def least_modulus(pencil: Pencil) -> float:
    """The size of a shift that stands for zero, though a pole there leaves A + s E regular."""
    return NEARLY_ZERO * (pencil.slowest_local_rate() or typical_modulus(pencil))


def zero_radius(pencil: Pencil) -> float:
    """The modulus below which an eigenvalue may be a double zero that rounding has split."""
    return 1e3 * least_modulus(pencil)


def inverse_iteration(pencil: Pencil, shift: complex, v: Matrix, steps: int) -> list[Matrix]:
    """Return the normalized powers of (A + shift E)⁻¹ E on v."""
    powers = [v]
    for _ in range(steps):
        powers += _inverse_step(pencil, [shift], powers[-1:])
    return powers[1:]


def _inverse_step(pencil: Pencil, shifts: list[complex], vectors: list[Matrix]) -> list[Matrix]:
    """Apply (A + s E)⁻¹ E with each shift s to its own vector, and normalize."""
    sides = [pencil.project_left(pencil.apply_E(v)) for v in vectors]
    return [v / (np.abs(v).max() or 1) for v in pencil.solve(shifts, sides, 1e-13)]


class Eigenpair(NamedTuple):
    """An eigenvalue with its vectors as columns, and how far it may lie from the true one."""

    value: complex
    right: Matrix
    left: Matrix
    error: float
    #: The part of the error that is due to rounding, and that no iteration removes.
    rounding: float = 0.0

    @property
    def is_marginal(self) -> bool:
        """Whether the eigenvalue lies on the axis, to within its error."""
        return abs(self.value.real) <= self.error

    @property
    def is_stable(self) -> bool:
        """Whether it lies left of the axis by more than its error."""
        return self.value.real < -self.error

    def conjugate(self) -> "Eigenpair":
        """Its partner in a real pencil."""
        return self._replace(value=self.value.conjugate(), right=self.right.conj(), left=self.left.conj())

    def coincides(self, other: "Eigenpair") -> bool:
        """Whether the two eigenvalues are the same, to within their errors."""
        return abs(self.value - other.value) <= self.error + other.error


def rayleigh_quotient(pencil: Pencil, x: Matrix, y: Matrix) -> Eigenpair:
    """Return y* A x / y* E x, with a first-order bound on its error."""
    Ax = pencil.apply_A(x)
    Ex = pencil.apply_E(x)
    overlap = complex(np.vdot(y, Ex)) or EPS**2
    value = complex(np.vdot(y, Ax) / overlap)
    noise = scramble(x)
    terms = np.abs(pencil.apply_A(noise)) + abs(value) * np.abs(pencil.apply_E(noise))
    residual = float(np.vdot(np.abs(y), np.abs(Ax - value * Ex))) / abs(overlap)
    rounding = EPS * (float(np.vdot(np.abs(y), terms)) / abs(overlap) + abs(value))
    return Eigenpair(value, x, y, residual + 4 * rounding, rounding)


def _pole_beside(pencil: Pencil, pair: Eigenpair) -> complex:
    """A pole beside the eigenvalue and not on it, where the factorization would break down."""
    pole = pair.value + max(pair.error, 1e-7 * abs(pair.value), 1e3 * pair.rounding)
    return pole if pencil.is_complex or abs(pole.imag) > pair.error else pole.real


def rayleigh_step(pencil: Pencil, pairs: list[Eigenpair]) -> list[Eigenpair]:
    """One step of two-sided Rayleigh quotient iteration for each pair, side by side."""
    shifts = [-_pole_beside(pencil, pair) for pair in pairs]
    right = [pair.right for pair in pairs]
    left = [pair.left for pair in pairs]
    try:
        for _ in range(SWEEPS):
            right = _inverse_step(pencil, shifts, right)
            if pencil.has_adjoint:
                left = _inverse_step(pencil.H, [shift.conjugate() for shift in shifts], left)
            else:
                left = right
    except SingularShift:
        if len(pairs) > 1:
            return [rayleigh_step(pencil, [pair])[0] for pair in pairs]
        # To working precision the pole itself is an eigenvalue.
        error = max(pairs[0].error, abs(shifts[0] + pairs[0].value)) * (1 + 1e-3)
        return [pairs[0]._replace(value=-shifts[0], error=error, rounding=error)]
    for shift in shifts:
        pencil.factorizations.notes(pencil.cache_shift(shift))["is beside an eigenvalue"] = True
    return [rayleigh_quotient(pencil, x, y) for x, y in zip(right, left, strict=True)]


def is_beside_eigenvalue(pencil: Pencil, shift: complex) -> bool:
    """Whether this kept factorization was made to confirm an eigenvalue."""
    return "is beside an eigenvalue" in pencil.factorizations.notes(pencil.cache_shift(shift))


def _final(pencil: Pencil, pair: Eigenpair, before: Eigenpair, zero: float) -> Eigenpair | None:
    """The pair if its side of the axis is decided or rounding leaves it open, and else None."""
    if abs(pair.value) + pair.error <= zero:
        return pair._replace(error=zero)
    has_settled = pair.error < 1e-8 * abs(pair.value) or pair.error > before.error / 2
    is_clear = has_settled and pair.error < 1e-3 * abs(pair.value.real)
    if not is_clear and pair.error > 34 * pair.rounding:
        return None
    # Far from normal, the bound is no sign that the eigenvalue lies on the axis.
    rate = np.linalg.norm(pencil.apply_A(scramble(pair.right))) / np.linalg.norm(pencil.apply_E(pair.right))
    return pair._replace(error=min(pair.error, DEFECTIVE * float(rate)))


def _as_defective(pencil: Pencil, pair: Eigenpair, guess: Eigenpair) -> Eigenpair | None:
    """Accept a pair that has come close but not converged, as is the way at a Jordan block."""
    if pair.error <= max(1e-3 * abs(pair.value.real), DEFECTIVE * abs(pair.value)):
        return pair
    if abs(pair.value) <= zero_radius(pencil):
        return pair._replace(error=max(abs(pair.value), min(abs(guess.value), zero_radius(pencil))))
    return None


def confirm(pencil: Pencil, guesses: list[Eigenpair]) -> list[Eigenpair | None]:
    """Follow each rough eigenpair to a true one by Rayleigh quotient iteration, if there is one."""
    confirmed: list[Eigenpair | None] = [None] * len(guesses)
    lanes = pencil.factorizations.lanes
    for first in range(0, len(guesses), lanes):
        pending = dict(enumerate(guesses[first : first + lanes], first))
        for _ in range(SHIFTS):
            pairs = dict(zip(pending, rayleigh_step(pencil, list(pending.values())), strict=True))
            for i, pair in pairs.items():
                # At an eigenvalue that is exactly zero the iteration would never meet rounding errors.
                confirmed[i] = _final(pencil, pair, pending[i], zero=EPS * RESOLUTION**3 * guesses[i].error)
            pending = {i: pair for i, pair in pairs.items() if confirmed[i] is None}
            if not pending:
                break
        for i, pair in pending.items():
            confirmed[i] = _as_defective(pencil, pair, guesses[i])
    return confirmed
