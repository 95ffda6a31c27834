"""Low-rank ADI in residual-factor form. With a quadratic term the same recurrence is RADI.

ADI is due to Li and White (2002), its residual factors and real arithmetic to Benner, Kürschner and Saak
(2013), and RADI to Benner, Bujanović, Kürschner and Saak (2018).

Let the residual be W S W*, and let V = (A + s E)⁻¹ W for one or more shifts, so that
A V = W J − E V Σ with small matrices J and Σ. Adding V Y V* to X, where P = Y⁻¹ solves

    Σ* P + P Σ + J* S J + V* G G* V = 0,

leaves a residual of the same form, with W + E V Y J* S in place of W. For one shift and no G this is
the familiar Y = −2 Re(s) S. A conjugate pair in real arithmetic, or several shifts solved side by side,
only make Σ larger. An indefinite R only puts its signs between G and G*.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from ..core.factors import Columns, Factored, Growing, beside, combine, inner, signed_norm
from ..core.linalg import Matrix, Vector, adjoint, hermitian_part
from ..pencils.feedback import close_loop
from .compression import compress_by_sign, without_excess_columns
from .problem import Problem, Step

#: The errors of one step's solves stay this factor below the precision, since those of all steps add up.
SAFETY = 4.0


class ShiftSource(Protocol):
    """Supplies shifts with Re s < 0. For a real problem a complex one stands for its pair."""

    def propose(self, problem: Problem, W: Factored, L: Matrix) -> Sequence[complex]:
        """Return distinct shifts for the next step, given the residual W and the feedback L so far."""

    def observe(self, blocks: list[Matrix]) -> None:
        """Learn from the step's solves."""


class Store(Protocol):
    """Collects the terms of X."""

    def add(self, V: Matrix, Y: Factored) -> None:
        """Add V Y V*."""

    def total(self) -> Factored:
        """Return what is kept of the sum."""


class FactorStore:
    """Keeps the columns, and compresses them whenever a long run has piled up many."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._signs = problem, np.zeros(0)
        self._budget, self._limit = 0.04 * problem.precision, max(600, 12 * problem.constant.rank)
        self._columns = self._empty()

    def _empty(self) -> Columns:
        pencil = self._problem.pencil
        room = pencil.resources.available // (64 * max(pencil.n, 1))
        return Columns(
            pencil.n, self._problem.dtype, min(self._limit + 8 * self._problem.constant.rank, room)
        )

    def add(self, V: Matrix, Y: Factored) -> None:
        problem = self._problem
        if len(self._signs) > self._limit:
            with problem.pencil.resources.phase("compression"):
                X = self.total()
                if problem.emphasis is None and self._budget:
                    X = compress_by_sign(problem.closed_loop(X), X, self._budget)
                else:
                    X = without_excess_columns(X)
                self._budget, self._limit = 0.6 * self._budget, max(self._limit, 2 * X.rank)
                columns = self._empty()
                columns.extend(X.rank)[:] = X.Z
                self._columns, self._signs = columns, X.signs
        self._columns.count = len(self._signs)  # A sum with the last step's total may have added some.
        combine(V, Y.Z, problem.workers, out=self._columns.extend(Y.rank))
        self._signs = np.r_[self._signs, Y.signs]

    def total(self) -> Factored:
        return Growing(self._columns.matrix[:, : len(self._signs)], self._signs, self._columns)


def _real_blocks(shifts: Sequence[complex], solves: list[Matrix]) -> list[Matrix]:
    """Split the solves of conjugate pairs. The scaling keeps P well conditioned close to the real axis."""
    pairs = zip(shifts, solves, strict=True)
    return [part for s, V in pairs for part in ((V.real, V.imag * (abs(s) / s.imag)) if s.imag else (V,))]


@lru_cache(maxsize=64)
def _relation(shifts: tuple[complex, ...], is_real: bool) -> tuple[Matrix, Vector]:
    """Return the operator that takes Q to the P of Σ* P + P Σ + Q = 0, and J, both block by block."""
    sigma: list[list[list[complex]]] = []
    for s in shifts:
        is_pair = is_real and s.imag
        sigma.append(
            [[s.real, abs(s)], [-(s.imag**2) / abs(s), s.real]] if is_pair else [[s if s.imag else s.real]]
        )
    J = np.concatenate([np.eye(len(block))[0] for block in sigma])
    matrix, identity = block_diag(*sigma), np.eye(len(J))
    return -np.linalg.inv(np.kron(adjoint(matrix), identity) + np.kron(identity, matrix.T)), J


def _middle(operator: Matrix, Q: Matrix, width: int) -> Factored:
    """Return Y = P⁻¹."""
    k = len(Q) // width
    by_blocks = Q.reshape(k, width, k, width).transpose(0, 2, 1, 3).reshape(k * k, -1)
    P = (operator @ by_blocks).reshape(k, k, width, width).transpose(0, 2, 1, 3).reshape(Q.shape)
    scale = 1 / np.sqrt(np.abs(P).max(axis=0))
    P = hermitian_part(P * np.outer(scale, scale))
    with suppress(np.linalg.LinAlgError):
        # Eigenvectors would mix the columns of shifts decades apart, and lose the small one's digits.
        return Factored.positive(scale[:, None] * adjoint(np.linalg.inv(np.linalg.cholesky(P))))
    values, vectors = np.linalg.eigh(P)
    return Factored(scale[:, None] * vectors / np.sqrt(np.abs(values)), np.sign(values))


def _magnification(shifts: Sequence[complex]) -> float:
    """How much a step magnifies the errors of its solves, by the coefficients of its partial fractions."""
    s = np.array(shifts, complex)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.abs((s[:, None] + s.conj()) / (s[:, None] - s))
    np.fill_diagonal(ratios, 1)
    return float(np.maximum(ratios, 1).prod(axis=1).max())


def _settled(W: Factored, gram: Matrix, level: float) -> tuple[Matrix, Vector]:
    """Return a rotation of W that keeps the residual, and which columns it brings below `level`."""
    rotation, sizes = np.zeros_like(gram), np.zeros(W.rank)
    for sign in np.unique(W.signs):
        alike = np.ix_(W.signs == sign, W.signs == sign)
        sizes[W.signs == sign], rotation[alike] = np.linalg.eigh(gram[alike])
    return rotation, sizes < level


def adi(problem: Problem, source: ShiftSource, store: Store | None = None) -> Iterator[Step]:
    """Yield the ADI iterates, or the RADI iterates if the problem has a G."""
    pencil = problem.pencil
    G, workers, store = problem.G, problem.workers, store or FactorStore(problem)
    W = Factored(np.asfortranarray(problem.constant.Z, problem.dtype), problem.constant.signs)
    L: Matrix = np.zeros(G.shape, problem.dtype, order="F")
    active = problem.size(W)
    # Directions of the residual that are small enough take no further solves.
    retired, retired_norm = W[:0], 0.0
    while W.rank:
        shifts = source.propose(problem, W, L)
        # An error δ in the solve changes the residual by about ‖δ‖ ‖W‖, so the solves may relax.
        accuracy = min(problem.precision / (SAFETY * _magnification(shifts) * active), 0.02)
        solves = close_loop(pencil, L, G).solve(shifts, W.Z, accuracy)
        blocks = _real_blocks(shifts, solves) if problem.is_real else solves
        source.observe(blocks)
        V = beside(*blocks) if len(blocks) > 1 else blocks[0]
        operator, J = _relation(tuple(shifts), problem.is_real)
        VG, JS = inner(V, G, workers), (J[:, None, None] * np.diag(W.signs)).reshape(-1, W.rank)
        Y = _middle(operator, (JS * W.signs) @ JS.T + (signed := VG * problem.J) @ adjoint(VG), W.rank)
        store.add(V, Y)
        update = pencil.apply_E(combine(V, Y @ np.hstack([JS, signed]), workers))
        update[:, : W.rank] += W.Z
        update[:, W.rank :] += L
        W, L = Factored(update[:, : W.rank], W.signs), update[:, W.rank :]

        gram = problem.gram(W.Z)
        active = signed_norm(gram, W.signs)
        level = (0.6 * problem.target - retired_norm) / 2
        if np.isfinite(active) and np.linalg.eigvalsh(gram)[0] < level:
            rotation, small = _settled(W, gram, level)
            rotated = Factored(combine(W.Z, rotation, workers), W.signs)
            W, retired = rotated[~small], retired + rotated[small]
            retired_norm = problem.size(retired) if small.any() else retired_norm
        estimate = active + retired_norm if active > problem.target else problem.size(W + retired)
        yield Step(estimate, shifts, store.total().rank, store.total, lambda W=W, R=retired: W + R)  # type: ignore[misc]
