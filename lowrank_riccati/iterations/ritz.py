"""Ritz pairs: the eigenpairs of a projection."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.linalg import Matrix, Vector
from .eigenpairs import Eigenpair


class Ritz(NamedTuple):
    """Ritz values, of a real pencil those with Im θ ≥ 0, and estimates of their errors."""

    values: Vector
    errors: Vector
    #: Returns the Ritz vectors with the given indices.
    vectors: Callable[[Vector], Matrix]

    def where(self, is_chosen: Vector) -> "Ritz":
        """Some of the pairs."""
        chosen = np.flatnonzero(is_chosen)
        return Ritz(self.values[chosen], self.errors[chosen], lambda indices: self.vectors(chosen[indices]))

    def guesses(self, indices: Vector) -> list[Eigenpair]:
        """These Ritz pairs, as starts for `confirm`."""
        pairs = []
        for i, column in zip(indices, self.vectors(indices).T if len(indices) else [], strict=True):
            x = column[:, None] if column.imag.any() else column.real[:, None]
            pairs.append(Eigenpair(complex(self.values[i]), x, x, float(self.errors[i])))
        return pairs


def ritz_pairs(A: Matrix, E: Matrix | None = None) -> tuple[Vector, Matrix]:
    """The eigenvalues and eigenvectors of a small pencil whose E is well conditioned."""
    values, vectors = np.linalg.eig(A if E is None else solve_small(E, A))
    return values.astype(complex), vectors


def solve_small(E: Matrix, W: Matrix) -> Matrix:
    """Return E⁻¹ W, or the least-squares solution if a projection has made E singular."""
    try:
        return np.linalg.solve(E, W)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(E, W)[0]


def distances(values: Vector, others: Vector) -> Vector:
    """The distance from each value to the nearest of the others."""
    return np.abs(values[:, None] - others).min(axis=1, initial=np.inf)
