"""The exact solution of a small x' = A x + B u for an input that is piecewise polynomial.

With a good basis of eigenvectors each mode is stepped by itself. Otherwise the state and the derivatives of
the input are stepped together, by the exponential of one larger matrix (Van Loan, 1978).
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance

from ..core.linalg import EPS, Matrix, Vector, adjoint
from ..projection.sweep import ILL_CONDITIONED, eig_by_pairs
from .signals import Signal

#: A model is stiff if its fastest rate exceeds this many times the inverse of the time simulated.
STIFF = 1e5
#: Modes that are faster than that by more than the inverse of this follow the input at once.
INSTANT = 1e-13
#: The entries of the states that are held at once.
CHUNK = 2**16
#: Terms of the Taylor series of exp(z) and its relatives, which are summed where |z| ≤ 1.
TAYLOR_TERMS = 18


class _Modes(NamedTuple):
    """x' = diag(poles) x + B u, y = C x + D u, from x = `start`."""

    poles: Vector
    B: Matrix
    C: Matrix
    D: Matrix
    start: Matrix


def _eig(matrix: Matrix) -> tuple[Vector, Matrix, Matrix]:
    """The eigenvalues, the eigenvectors, and the inverse of those."""
    if np.abs(matrix - adjoint(matrix)).max() <= 100 * EPS * np.abs(matrix).max():
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors, adjoint(vectors)
    values, vectors = eig_by_pairs(matrix) or np.linalg.eig(matrix)
    return values, vectors, np.linalg.inv(vectors)


def _diagonalized(A: Matrix, B: Matrix, C: Matrix, start: Matrix, span: float) -> _Modes | None:
    """The model in its modes, or None if the eigenvectors would cost too many digits.

    The eigenpairs of a stiff A are off by rounding errors of the fastest mode. So they are taken from
    R = (σ − A)⁻¹, whose eigenvalues are θ = 1/(σ − λ), and the ports see them through R as well:
    C (s − A)⁻¹ B = C R B + Σ (c b/θ) (1/(θ (s − λ)) − 1), with c = C R x and b = y* R B for each mode.
    """
    shift = STIFF / span
    is_stiff = np.abs(A).max() > shift
    try:
        matrix = np.linalg.inv(shift * np.eye(len(A)) - A) if is_stiff else A
        values, vectors, inverse = _eig(matrix)
    except np.linalg.LinAlgError:
        return None
    if not np.abs(inverse).max() < ILL_CONDITIONED:
        return None
    if not is_stiff:
        return _Modes(values, inverse @ B, C @ vectors, np.zeros((len(C), B.shape[1])), inverse @ start)
    is_resolved = np.abs(values) > INSTANT * np.abs(values).max()
    values = values[is_resolved]
    inverse = inverse[is_resolved]
    inputs = inverse @ (matrix @ B)
    outputs = (C @ matrix) @ vectors[:, is_resolved] / values
    instant = C @ matrix @ B - outputs @ inputs
    return _Modes(shift - 1 / values, inputs / values[:, None], outputs, instant, inverse @ start)


def _moments(z: Matrix, degree: int) -> list[Matrix]:
    """ψⱼ(z) = ∫₀¹ exp(z (1 − τ)) τʲ dτ for j ≤ `degree`, by the recurrence z ψⱼ = j ψⱼ₋₁ − 1.

    That is stable upwards for large z, and downwards for small.
    """
    is_small = np.abs(z) < 1
    large = np.where(is_small, 1, z)
    moments = [np.expm1(large) / large]
    for j in range(1, degree + 1):
        moments.append((j * moments[-1] - 1) / large)
    small = z[is_small]
    moment = np.zeros_like(small)
    for j in range(degree + TAYLOR_TERMS, -1, -1):
        moment = (small * moment + 1) / (j + 1)
        if j <= degree:
            moments[j][is_small] = moment
    return moments


def _by_modes(modes: _Modes, signal: Signal) -> Iterator[Matrix]:
    """Yield the outputs at the ends of the pieces, some at a time."""
    state = modes.start
    length = max(CHUNK // state.size, 1)
    for first in range(0, len(signal.steps), length):
        coefficients = signal.coefficients[first : first + length]
        steps, which = np.unique(signal.steps[first : first + length], return_inverse=True)
        z = np.outer(steps, modes.poles)
        decay = np.exp(z)[which, :, None]
        states = np.zeros((len(which), *state.shape), np.result_type(z, state, modes.B, coefficients))
        for j, moment in enumerate(_moments(z, coefficients.shape[1] - 1)):
            states += (steps[:, None] * moment)[which, :, None] * (modes.B @ coefficients[:, j])
        for forced, factor in zip(states, decay, strict=True):
            forced += factor * state
            state = forced
        yield modes.C @ states + modes.D @ coefficients.sum(axis=1)


class _Exponential:
    """Applies exp(h M) for any h, from the increments exp(2ᵏ δ M) − I and the binary digits of h/δ.

    Doubling an increment as 2 F + F² keeps the slow modes of a stiff M, which squaring I + F would lose.
    """

    def __init__(self, M: Matrix, rate: float, longest: float) -> None:
        self._M = M
        self._unit = 2.0 ** math.floor(math.log2(min(1 / rate, longest)))
        self._increments = [self._increment(self._unit, np.eye(len(M)))]
        for _ in range(int(longest / self._unit).bit_length() - 1):
            last = self._increments[-1]
            self._increments.append(2 * last + last @ last)

    def _increment(self, step: float, block: Matrix) -> Matrix:
        increment = np.zeros_like(block)
        for term in range(TAYLOR_TERMS, 0, -1):
            increment = (step / term) * (self._M @ (block + increment))
        return increment

    def apply(self, step: float, block: Matrix) -> Matrix:
        """Return exp(step M) @ block."""
        units, rest = divmod(step, self._unit)
        block = block + self._increment(rest, block)
        for digit, increment in enumerate(self._increments):
            if int(units) >> digit & 1:
                block = block + increment @ block
        return block


def _by_exponentials(A: Matrix, B: Matrix, C: Matrix, state: Matrix, signal: Signal) -> Iterator[Matrix]:
    """Yield the outputs at the end of each piece, by stepping [x; u; u'; …]."""
    n, m = B.shape
    terms = signal.coefficients.shape[1]
    M = np.eye(n + terms * m, k=m, dtype=np.result_type(A, B))
    M[:n] = np.hstack([A, B, np.zeros((n, (terms - 1) * m))])
    exponential = _Exponential(M, float(np.abs(A).sum(axis=1).max()) or 1 / signal.span, signal.steps.max())
    # Forming the matrix of a step costs about as much as applying it to every eighth unit vector.
    frequent = [step for step, count in Counter(signal.steps.tolist()).items() if 8 * count > len(M) + 8]
    propagators = {step: exponential.apply(step, np.eye(len(M)))[:n] for step in frequent}
    powers = np.arange(terms)
    factorials = np.cumprod(np.maximum(powers, 1))
    for step, coefficients in zip(signal.steps.tolist(), signal.coefficients, strict=True):
        derivatives = coefficients * (factorials / step**powers)[:, None, None]
        augmented = np.vstack([state, *derivatives])
        state = (
            propagators[step] @ augmented if step in propagators else exponential.apply(step, augmented)[:n]
        )
        yield (C @ state)[None]


def exact_outputs(A: Matrix, B: Matrix, C: Matrix, start: Matrix, signal: Signal) -> Matrix:
    """Return C x at the signal's marks, of the shape (marks, p, experiments). It may have overflowed."""
    initial = (C @ start)[None]
    if not (start.size and len(signal.steps)):
        return np.repeat(initial, len(signal.marks), axis=0)
    is_real = not any(map(np.iscomplexobj, (A, B, C, start, signal.coefficients)))
    with np.errstate(all="ignore"):
        A, (scale, _) = matrix_balance(A, permute=False, separate=True)
        B = B / scale[:, None]
        C = C * scale
        start = start / scale[:, None]
        modes = _diagonalized(A, B, C, start, signal.span)
        chunks = _by_exponentials(A, B, C, start, signal) if modes is None else _by_modes(modes, signal)
        outputs = np.concatenate([initial, *chunks])[signal.marks]
    return outputs.real if is_real else outputs


def direct_outputs(polynomial: list[Matrix], signal: Signal) -> Matrix:
    """Return Σ Mₖ u⁽ᵏ⁾ at the signal's marks: what the input reaches without passing through a state."""
    return np.sum([M @ signal.derivative(order) for order, M in enumerate(polynomial)], axis=0)
