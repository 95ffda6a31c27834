"""The response of the full model, F* T(s)⁻¹ B, where T(s) is A + s E or a structure's K − s D + s² M."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..backends.cache import Factorizations
from ..core.linalg import Matrix, adjoint
from ..pencils.base import Pencil

#: The relative accuracy that an iterative solve, or the refinement of a direct one, aims for by default.
ACCURACY = 1e-11
#: The most steps of iterative refinement.
REFINEMENTS = 5


class MatrixFunction(Protocol):
    """A large sparse matrix T(s) that depends on a shift."""

    factorizations: Factorizations
    has_adjoint: bool

    @property
    def H(self) -> "MatrixFunction":
        """The function whose value at the conjugate of s is T(s)*."""

    def admissible(self, W: Matrix) -> Matrix:
        """The part of a right-hand side that is to be solved for."""

    def solve(self, shifts: Sequence[complex], W: Matrix, accuracy: float) -> list[Matrix]:
        """Return T(s)⁻¹ W for each shift."""

    def times(self, shift: complex, X: Matrix, precisely: bool) -> Matrix:
        """Return T(s) X, if `precisely` without the rounding errors of terms that cancel."""


class Linear:
    """T(s) = A + s E, on the finite eigenvalues of a pencil."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self.factorizations = pencil.factorizations
        self.has_adjoint = pencil.has_adjoint

    @property
    def H(self) -> "Linear":
        return Linear(self._pencil.H)

    def admissible(self, W: Matrix) -> Matrix:
        return self._pencil.project_left(W)

    def solve(self, shifts: Sequence[complex], W: Matrix, accuracy: float) -> list[Matrix]:
        return self._pencil.solve(shifts, W, accuracy)

    def times(self, shift: complex, X: Matrix, precisely: bool) -> Matrix:
        pencil = self._pencil
        AX = pencil.apply_A_precisely(X) if precisely else pencil.apply_A(X)
        return AX + shift * pencil.apply_E(X)


def _refined(T: MatrixFunction, shift: complex, X: Matrix, B: Matrix, F: Matrix) -> Matrix:
    """Iterative refinement: beside a sharp resonance, a small backward error is a large forward one."""
    for step in range(REFINEMENTS):
        (correction,) = T.solve([shift], B - T.times(shift, X, precisely=step > 0), 1e-2)
        X = X + correction
        if np.linalg.norm(adjoint(F) @ correction) <= 10 * ACCURACY * np.linalg.norm(adjoint(F) @ X):
            break
    return X


def full_response(
    T: MatrixFunction,
    B: Matrix,
    F: Matrix,
    shifts: Sequence[complex],
    accuracy: float = ACCURACY,
    refine: bool = False,
    keep: bool = True,
) -> Matrix:
    """Return F* T(s)⁻¹ B for each shift, as a stack. The narrower of B and F takes the solves.

    Unless `keep`, each group of factorizations is freed before the next is made.
    """
    if F.shape[1] < B.shape[1] and T.has_adjoint:
        conjugates = [shift.conjugate() for shift in shifts]
        return full_response(T.H, F, B, conjugates, accuracy, refine, keep).conj().transpose(0, 2, 1)
    values = np.zeros((len(shifts), F.shape[1], B.shape[1]), complex)
    if not values.size:
        return values
    B = T.admissible(B)
    lanes = T.factorizations.lanes
    for first in range(0, len(shifts), lanes):
        group = shifts[first : first + lanes]
        if not keep:
            T.factorizations.keep_only(group[0])
        for index, X in enumerate(T.solve(group, B, accuracy), first):
            shift = shifts[index]
            values[index] = adjoint(F) @ (_refined(T, shift, X, B, F) if refine else X)
    return values
