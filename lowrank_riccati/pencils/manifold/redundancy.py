"""Constraints that repeat each other, such as those of a flow whose pressure is fixed nowhere.

Then u* (s E − A) = 0 and (s E − A) v = 0 for constant u and v, and the pencil is singular for every s.
Yet the transfer function is well defined if u* B = 0 and C v = 0. Adding to A one entry (i, j) with
uᵢ ≠ 0 ≠ vⱼ makes the pencil regular and keeps that function: u* times the new equations says xⱼ = 0,
which pins the undetermined multiplier and leaves the old equations as they were.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import norm

from ...core.equilibration import balance_pencil, scaled
from ...core.errors import InputError
from ...core.linalg import Matrix, Sparse, Vector
from .matching import stored, without_zeros
from .null_vectors import Dependences
from .refusals import listed
from .triangular import BlockTriangular

#: A sum counts as zero below this share of its terms. The null vectors come from normal equations,
#: and so may have lost several digits.
CANCELLED = 1e-9
#: A multiplier can be pinned if it has at least this share of the largest weight in its null vector.
FAIR_PIVOT = 0.01
#: A solution of size 1 that is off by more than this may come from a singular matrix, which is off by 1.
PROBE = 1e-8


class Redundancy(NamedTuple):
    """Sparse rows that annihilate the pencil: `equations` @ (s E − A) = 0 = (s E − A) @ `unknowns`.T."""

    equations: Sparse
    unknowns: Sparse

    def check(self, B: Matrix | None = None, C: Matrix | None = None) -> None:
        """Refuse a B that makes the constraints contradict each other, or a C that sees what they leave."""
        where = np.zeros(0, int) if B is None else _uncancelled(self.equations, B)
        if len(where):
            raise InputError(
                f"The constraints in {listed('equation', where)} (counted from 0) are redundant, and B "
                "drives them so that they contradict each other, as a net inflow into an enclosed flow or "
                "two voltage sources in parallel would. Remove that input, or one of the constraints."
            )
        where = np.zeros(0, int) if C is None else _uncancelled(self.unknowns, C.T)
        if len(where):
            raise InputError(
                f"Redundant constraints leave a combination of {listed('unknown', where)} (counted from 0) "
                "undetermined, like the level of the pressure in an enclosed flow, and C observes it. "
                "Observe differences instead, or fix one of these unknowns."
            )


def _uncancelled(combinations: Sparse, W: Matrix) -> Vector:
    """The rows of W that take part in the first combination that does not vanish."""
    failed = (np.abs(combinations @ W) > CANCELLED * (abs(combinations) @ np.abs(W))).any(axis=1)
    return np.sort(combinations[np.flatnonzero(failed)[:1]].indices)


def _dependent_rows(M: Sparse, candidates: Vector, scales: Vector) -> tuple[Vector, Sparse]:
    """Return pivots and combinations of the candidate rows that vanish, given M = diag(scales) A."""
    is_empty = np.diff(M.indptr)[candidates] == 0
    empty = candidates[is_empty]
    candidates = candidates[~is_empty]
    terms = [(empty, empty, np.ones(len(empty)))]
    while len(candidates):
        gram = without_zeros(M[candidates] @ M[candidates].conj().T)
        parts = BlockTriangular(gram, np.arange(len(candidates))).dependences()
        if not parts:
            break
        found = Dependences.joined(parts)
        terms.append((candidates[found.pivots], candidates[found.rows], found.weights))
        candidates = np.delete(candidates, found.pivots)
    pivots, rows, weights = map(np.concatenate, zip(*terms, strict=True))
    pivots, numbers = np.unique(pivots, return_inverse=True)
    combinations = sp.csr_array((weights, (numbers, rows)), shape=(len(pivots), M.shape[0]))
    if len(pivots):
        # The Gram matrix is singular to working precision long before the rows are dependent.
        vanishes = norm(combinations @ M, axis=1) <= CANCELLED * norm(combinations, axis=1)
        pivots = pivots[vanishes]
        combinations = combinations[vanishes]
    return pivots, scaled(combinations, 1 / scales[pivots], scales)


def without_redundancy(A: Sparse, E: Sparse) -> tuple[Sparse, Redundancy | None]:
    """Return A with one multiplier pinned for each redundant constraint, and what was pinned.

    Constraints are the empty rows of E, and multipliers its empty columns. If there are any, the search
    costs a few factorizations of their size, so call this once the pencil has turned out to be singular.
    """
    E = without_zeros(E)
    constraints, multipliers = (np.flatnonzero(~marks) for marks in stored(E))
    if not (len(constraints) and len(multipliers)):
        return A, None
    M = without_zeros(A)
    rows, columns = balance_pencil(M, E)
    M = scaled(M, rows, columns)
    i, equations = _dependent_rows(M, constraints, rows)
    if not len(i):
        return A, None
    j, unknowns = _dependent_rows(sp.csr_array(M.T), multipliers, columns)
    if len(i) != len(j):
        return A, None
    if _can_pivot(scaled(unknowns, columns[j], 1 / columns)[:, i]):
        j = i  # Pins on the diagonal keep a symmetry, and with it the cheaper factorizations.
    pins = sp.csr_array((1 / (rows[i] * columns[j]), (i, j)), shape=A.shape)
    return sp.csr_array(A - pins), Redundancy(equations, unknowns)


def evaluate_despite_redundancy(
    evaluate: Callable[[Sparse, Matrix, Matrix], Matrix],
    A: Sparse,
    B: Matrix,
    C: Matrix,
    E: Sparse,
    s: complex,
) -> Matrix:
    """Return `evaluate(A, B, C)`, a stack of values of the transfer function of which the first is at s.

    A solver may factor a singular matrix without complaint. So one more input and output go along, whose
    transfer at s is known if the matrix is regular. Only if they miss it is a redundancy looked for.
    """
    if any(marks.all() for marks in stored(without_zeros(E))):
        return evaluate(A, B, C)
    x, c = np.random.default_rng(0).uniform(1, 2, (2, len(B)))
    b = (s if s.imag else s.real) * (E @ x) - A @ x
    c = (c - 1.5) / np.sqrt(len(B))
    values = None
    with suppress(InputError):
        values = evaluate(A, np.c_[B, b], np.r_[C, c[None]])
    if values is None or not abs(values[0, -1, -1] - c @ x) < PROBE:
        A, redundancy = without_redundancy(sp.csr_array(A), E)
        if redundancy:
            redundancy.check(B, C)
        if redundancy or values is None:
            return evaluate(A, B, C)
    return values[:, :-1, :-1]


def _can_pivot(weights: Sparse) -> bool:
    """Whether these columns of the balanced null vectors are a permutation with entries of fair size."""
    is_permutation = weights.nnz == weights.shape[0] and all(marks.all() for marks in stored(weights))
    return is_permutation and bool((np.abs(weights.data) > FAIR_PIVOT).all())
