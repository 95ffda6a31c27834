"""A multigrid hierarchy that serves all values of a family. Galerkin coarsening is linear in the terms."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.linalg import Matrix, Sparse, Vector
from .terms import Terms

#: A level with no more unknowns than this is inverted.
COARSEST = 64
#: The most products with the matrix in one solve. A working preconditioner needs about two for each digit.
MOST_PRODUCTS = 120


class Level(NamedTuple):
    """The terms on one grid, and the way to it from the next coarser one."""

    terms: Terms
    prolongation: Sparse | None


class System(NamedTuple):
    """`factor` Σₖ coefficients[k] Tₖ `solution` = `rhs`, with 1 as the largest coefficient."""

    coefficients: Vector
    factor: float
    rhs: Vector
    solution: Vector


@dataclass(frozen=True)
class Hierarchy:
    """`terms` are the caller's, each divided by its `scale`, with each unknown at its `position`.

    The first level has the same terms, or ones that are easier to smooth.
    """

    terms: Terms
    levels: list[Level]
    scales: Vector
    positions: Vector
    is_symmetric: bool

    @cached_property
    def T(self) -> "Hierarchy":
        """That of the transposes."""
        levels = [Level(level.terms.T, level.prolongation) for level in self.levels]
        return self if self.is_symmetric else replace(self, terms=self.terms.T, levels=levels)

    def _coarsest(self, coefficients: Vector) -> Matrix:
        terms = self.levels[-1].terms
        return terms.matrix(terms.entries @ coefficients).toarray()

    def coarsest_inverses(self, coefficients: Matrix) -> Matrix | None:
        """One for each row of coefficients, unless that level is too large and must be smoothed instead."""
        if self.levels[-1].terms.n > COARSEST:
            return None
        distinct, which = np.unique(coefficients, axis=0, return_inverse=True)
        # NumPy 2.0.0 gives a column.
        which = which.ravel()
        matrices = np.array([self._coarsest(row) for row in distinct])
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(matrices)[which]
        return np.linalg.pinv(matrices)[which]

    def row_sizes(self, coefficients: Matrix) -> Matrix:
        """For each row of coefficients, a bound on the sums of the rows of the matrix's magnitudes."""
        return self._row_sums @ np.abs(coefficients).T

    @cached_property
    def _row_sums(self) -> Matrix:
        return np.add.reduceat(np.abs(self.terms.entries), self.terms.starts[:-1].astype(np.intp))

    def has_definite_cycle(self, coefficients: Vector) -> bool:
        """Whether the V-cycle is positive definite, as it is if the diagonals and the coarsest matrix are."""
        diagonals = (level.terms.entries[level.terms.diagonal] @ coefficients for level in self.levels)
        if not all((diagonal.real > 0).all() for diagonal in diagonals):
            return False
        if self.levels[-1].terms.n <= COARSEST:
            try:
                np.linalg.cholesky(self._coarsest(coefficients))
            except np.linalg.LinAlgError:
                return False
        return True
