"""SciPy's SuperLU on one order for all shifts, with relaxed pivoting under guard.

SuperLU is by Demmel, Eisenstat, Gilbert, Li and Liu (1999).
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.equilibration import equilibration
from ..core.errors import InputError
from ..core.linalg import Matrix, Sparse, Vector
from .family import Family, evaluate, is_infinite
from .ordering import inverse_permutation
from .owned_lu import OwnedLU
from .protocol import Costs, Engine, Inertia, SingularShift, Solver

#: Diagonal pivots keep the order, and with it the fill. Relaxed supernodes only pad it with zeros,
#: and on an order that is not a postorder they can take minutes.
_ORDERED = {"permc_spec": "NATURAL", "relax": 1, "options": {"SymmetricMode": True}}
#: Tried in turn until one is stable. A single row exchange can undo the order, so the first allows none.
PIVOTING: dict[str, dict[str, Any]] = {
    "diagonal": _ORDERED | {"diag_pivot_thresh": 0.0},
    "threshold": _ORDERED | {"diag_pivot_thresh": 0.01},
    "partial": {"permc_spec": "COLAMD", "diag_pivot_thresh": 1.0},
}
#: Backward errors up to which a solve is taken as it is, and up to which refinement repairs it.
STABLE, REFINABLE = 5e-15, 1e-10
#: The factor by which the backward error of a single row may exceed those.
ROW_BY_ROW = 100
#: With row exchanges in more than this share of the columns, the factors on a symmetric order may fill in.
FEW_EXCHANGES = 0.4

LIMITS = (
    "SuperLU indexes with 32-bit integers, which limits it to about 7e7 entries in A and 2e9 in a factor. "
    'Use backend="amg", "cholmod" or "mumps".'
)


def exceeds_index_range(family: Family, entries: float) -> bool:
    """Whether factors with this many entries are beyond SuperLU, which first reserves 30 per entry of A."""
    return max(entries / 2, 30 * family.pattern.nnz) >= 2**31


def backward_error(residual: Vector, terms: Vector) -> float:
    """That of a solve, from its residual and the sum of the magnitudes that make up each row of it."""
    residual = np.abs(residual)
    # Beside a resonance a few rows dwarf the others, whose errors matter no less.
    return float(np.max([residual.max() / terms.max(), (residual / terms).max() / ROW_BY_ROW]))


def _weak_pivots(matrix: Sparse) -> float:
    """The share of the columns whose diagonal entry threshold pivoting would pass over."""
    largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    return float(np.mean(np.abs(matrix.diagonal()) < PIVOTING["threshold"]["diag_pivot_thresh"] * largest))


class GuardedLU(Solver):
    """An LU factorization whose solves are backward stable: checked once, then refined or redone.

    `matrix` is CSC, and already permuted by `order`; without an order it gets partial pivoting at once.
    `panel` is the number of columns that are updated together.
    """

    def __init__(self, matrix: Sparse, order: Vector | None, shift: complex = 0, panel: int = 8) -> None:
        if not np.diff(matrix.indptr).all():
            raise SingularShift(shift)
        self._order = order
        self._inverse_order = None if order is None else inverse_permutation(order)
        self._scales: tuple[Vector, Vector] | None = None
        largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
        if (np.abs(matrix.diagonal()) < 0.1 * largest).any():
            rows, columns = self._scales = equilibration(matrix)
            matrix = (sp.diags_array(rows) @ matrix @ sp.diags_array(columns)).tocsc()
        self._matrix: Sparse | None = None
        for self.pivoting in ["partial"] if order is None else PIVOTING:
            if self.pivoting == "threshold" and _weak_pivots(matrix) > FEW_EXCHANGES:
                continue
            if (
                error := self._factorize(matrix, PIVOTING[self.pivoting] | {"panel_size": panel})
            ) <= REFINABLE:
                break
        if not np.isfinite(error):
            raise SingularShift(shift)
        if error > STABLE:
            self._matrix = matrix
        self.entries: int = self._lu.entries
        self.nbytes = self.entries * (matrix.dtype.itemsize + 3)

    def _factorize(self, matrix: Sparse, settings: dict[str, Any]) -> float:
        """Factor, and return the backward error of a trial solve."""
        vars(self).pop("_lu", None)
        n = matrix.shape[0]
        try:
            self._lu = OwnedLU(matrix, settings)
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error) or "failed to factorize" in str(error):
                return np.inf
            raise InputError(f"SuperLU ran out of memory or indices on A (n = {n}). {LIMITS}") from error
        rhs = np.random.default_rng(0).random(n).astype(matrix.dtype) - 0.5
        x = self._lu.solve(rhs, False)
        if not np.isfinite(x).all():
            return np.inf
        return backward_error(matrix @ x - rhs, abs(matrix) @ np.abs(x) + 0.5)

    def solve(self, rhs: Matrix, adjoint: bool = False, accuracy: float = 0.0) -> Matrix:
        # Working on transposes keeps each column contiguous, as SuperLU wants it.
        b = rhs.T if self._order is None else np.take(rhs.T, self._order, axis=1, mode="clip")
        if self._scales is not None:
            b = b * self._scales[adjoint]
        x = self._lu.solve(b.T, adjoint)
        if self._matrix is not None:
            matrix = self._matrix.conj().T if adjoint else self._matrix
            x += self._lu.solve(b.T - matrix @ x, adjoint)
        if self._scales is not None:
            x *= self._scales[not adjoint][:, None]
        return x if self._inverse_order is None else np.take(x.T, self._inverse_order, axis=1, mode="clip").T

    def inertia(self) -> Inertia | None:
        pivots = self._lu.diagonal_pivots()
        return None if pivots is None else Inertia.of(pivots)


def superlu_costs(n: int, entries: float) -> Costs:
    """The costs of a real factorization with this many entries."""
    factorization = entries * (36 + 0.18 * entries / max(n, 1)) + 200 * n + 8e5
    return Costs(factorization, 0.7 * entries + 25 * n + 5e4, 0.35 * entries + 12 * n, 11 * entries)


class SuperLU(Engine):
    """The direct back end that needs nothing but SciPy."""

    name = "superlu"

    def __init__(self, family: Family) -> None:
        self.family = family
        self._entries: dict[complex, int] = {}

    def prepare(self) -> None:
        self._terms = self.family.ordered_terms if self.family.aligned else self.family.terms

    def factorize(self, shift: complex) -> Solver:
        order = self.family.order if self.family.aligned else None
        # Wide panels pay only where the supernodes are large.
        panel = 1 if self.family.fill.flops < 1e9 else 8
        solver = GuardedLU(evaluate(self._terms, shift).tocsc(), order, shift, panel)
        if not is_infinite(shift):
            self._entries[shift] = solver.entries
        return solver

    def costs(self, is_complex: bool) -> Costs:
        seen = sorted(self._entries.values())
        entries = seen[len(seen) // 2] if seen else self.family.fill.entries
        costs = superlu_costs(self.family.n, entries)
        return costs.as_complex() if is_complex or self.family.is_complex else costs
