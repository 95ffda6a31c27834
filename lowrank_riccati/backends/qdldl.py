"""QDLDL, for real symmetric matrices with little fill: a plain L D Lᵀ without supernodes (Davis, 2005)."""

import threading
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp

from ..core.linalg import Matrix
from .definite import DefiniteEngine, Solve, simplicial_costs
from .family import Point, polynomial
from .fill import Fill
from .protocol import Costs


def has_qdldl() -> bool:
    """Whether the package is there."""
    return find_spec("qdldl") is not None


class Qdldl(DefiniteEngine):
    """The library orders each matrix anew, and solves for one column at a time."""

    name = "qdldl"
    peak = 2.0
    _fill: Fill | None = None

    def prepare(self) -> None:
        super().prepare()
        family = self.family
        self._upper = sp.triu(family.graph + sp.eye_array(family.n), format="csc")
        columns = np.repeat(np.arange(family.n), np.diff(self._upper.indptr))
        self._values = [np.asarray(term[self._upper.indices, columns], float) for term in family.terms]

    def _factorize(self, shift: Point, sign: float) -> Solve | None:
        import qdldl

        stored = polynomial(self._values, shift), self._upper.indices, self._upper.indptr
        try:
            factorization = qdldl.Solver(sp.csc_matrix(stored, shape=self._upper.shape), upper=True)
        except RuntimeError:
            return None
        L, pivots, _ = factorization.factors()
        if not (sign * pivots > 0).all():
            return None
        self._fill = Fill(2.0 * L.nnz, 2 * float(np.square(np.diff(L.indptr), dtype=float).sum()))
        in_use = threading.Lock()

        def solve(rhs: Matrix) -> Matrix:
            solution = np.empty(rhs.shape, order="F")
            with in_use:
                for j in range(rhs.shape[1]):
                    solution[:, j] = factorization.solve(np.array(rhs[:, j]))
            return solution

        return solve

    def _costs(self) -> Costs:
        return simplicial_costs(self.family, self._fill)
