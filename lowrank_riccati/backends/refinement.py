"""Solves with the true matrix, from factors of its symmetric part that are not trusted.

Iterative refinement (Moler 1967) repairs both what restricted pivoting loses and the asymmetry of a matrix
that was exported with few digits. Errors are measured after a scaling, so that units do not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.equilibration import equilibration
from ..core.linalg import Matrix, Sparse, Vector
from .protocol import Inertia, Solver
from .superlu import STABLE

#: Scaled to a unit diagonal, the rows of a definite finite-element matrix sum to about 10 in magnitude.
#: Far larger sums show a diagonal that has cancelled, or never was a guide to the units.
LARGEST_ROW_SUM = 100
#: Steps of refinement, each as dear as a solve. With more, an LU factorization would be the quicker way.
MOST_STEPS = 8


def balance(matrix: Sparse) -> tuple[Vector, float]:
    """Return s for which S = diag(s) `matrix` diag(s) has entries of order one at most, and ‖S‖∞."""
    sizes = type(matrix)((np.abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)
    if (diagonal := sizes.diagonal()).all():
        scales = 1 / np.sqrt(diagonal)
        with np.errstate(over="ignore"):
            if (norm := (scales * (sizes @ scales)).max()) <= LARGEST_ROW_SUM:
                return scales, float(norm)
    scales = equilibration(sizes)[0]
    return scales, float((scales * (sizes @ scales)).max())


class Factors(NamedTuple):
    """A factorization of a symmetric matrix."""

    solve: Callable[[Matrix], Matrix]
    nbytes: float
    inertia: Inertia | None


class Refined(Solver):
    """Backward stable solves with `matrix`: by `factors`, and by `fall_back()` if refinement ever stalls.

    `scales` and `norm` come from `balance`.
    """

    def __init__(
        self, matrix: Sparse, scales: Vector, norm: float, factors: Factors, fall_back: Callable[[], Solver]
    ) -> None:
        self._matrix: Sparse = matrix
        self._scales, self._norm, self._fall_back = scales[:, None], norm, fall_back
        self._inverse, self.nbytes, self._inertia = factors
        self._substitute: Solver | None = None

    def passes_trial(self, is_symmetric: bool) -> bool:
        """Try a solve. If the factors are of the matrix itself and need no repair, check no later one."""
        trial = (np.random.default_rng(0).random(self._scales.shape) - 0.5) / self._scales
        _, steps = self._refine(self._matrix, trial.astype(self._matrix.dtype))
        if is_symmetric and steps == 0:
            self._matrix = None
        else:
            self.nbytes += self._matrix.data.nbytes + self._matrix.indices.nbytes
        return steps is not None

    def _refine(self, matrix: Sparse, rhs: Matrix) -> tuple[Matrix, int | None]:
        """Return a solution and the steps that made it backward stable, or None if none did."""
        x, previous = self._inverse(rhs), np.inf
        for step in range(MOST_STEPS + 1):
            with np.errstate(all="ignore"):
                residual = rhs - matrix @ x
                size = self._norm * np.abs(x / self._scales).max(axis=0)
                error = (np.abs(residual * self._scales).max(axis=0) / (size + np.finfo(float).tiny)).max()
            if error <= STABLE:
                return x, step
            if not error < previous / 2:
                break
            x, previous = x + self._inverse(residual), error
        return x, None

    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        if not rhs.shape[1]:
            return rhs.copy()
        if self._substitute is None:
            # The adjoint is the conjugate of the transpose, and the factors serve the transpose as they are.
            b = np.ascontiguousarray(rhs.conj() if adjoint else rhs)
            steps: int | None = 0
            if self._matrix is None:
                x = self._inverse(b)
            else:
                x, steps = self._refine(self._matrix.T if adjoint else self._matrix, b)
            if steps is not None:
                return np.asfortranarray(x.conj() if adjoint else x)
            self._substitute = self._fall_back()
            self.nbytes += self._substitute.nbytes
        return self._substitute.solve(rhs, adjoint, accuracy)

    def inertia(self) -> Inertia | None:
        return self._inertia
