"""QDLDL, for real symmetric matrices with little fill: a plain L D Lᵀ without supernodes.

Its algorithm is that of Davis (2005).
"""

from collections import deque
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.linalg import Sparse
from . import sweeps
from .definite import DefiniteEngine, Solve, simplicial_costs
from .family import Family, polynomial
from .protocol import Costs


def has_qdldl() -> bool:
    """Whether the package and the kernels for its solves are there."""
    return find_spec("qdldl") is not None and sweeps.are_available()


class Qdldl(DefiniteEngine):
    """The library orders and analyses once for each thread, and then only refactors.

    Its workspace holds one factorization at a time, so the entries are copied out.
    """

    name = "qdldl"
    peak = 3.0

    def __init__(self, family: Family) -> None:
        super().__init__(family)
        self._workspaces: deque[Any] = deque()
        self._pattern: sweeps.Pattern | None = None

    def prepare(self) -> None:
        super().prepare()
        family = self.family
        # QDLDL trusts that the pattern never changes, so entries that vanish at a shift must stay stored.
        self._upper = sp.triu(family.graph + sp.eye_array(family.n), format="csc")
        rows, columns = self._upper.indices, np.repeat(np.arange(family.n), np.diff(self._upper.indptr))
        self._values = [np.asarray(term[rows, columns], float) for term in family.terms]

    def _factors(self, upper: Sparse) -> tuple[Any, ...]:
        import qdldl

        try:
            workspace = self._workspaces.pop()
            workspace.update(upper, upper=True)
        except IndexError:
            workspace = qdldl.Solver(upper, upper=True)
        factors = workspace.factors()
        self._workspaces.append(workspace)
        return factors

    def _factorize(self, shift: float, sign: float) -> Solve | None:
        stored = polynomial(self._values, shift), self._upper.indices, self._upper.indptr
        try:
            L, pivots, order = self._factors(sp.csc_matrix(stored, shape=self._upper.shape))
        except RuntimeError:
            return None
        # A refactorization stops at a zero pivot without a word, but leaves it in place.
        if not (sign * pivots > 0).all():
            return None
        self._pattern = self._pattern or sweeps.Pattern(L, order)
        return sweeps.Sweeps(self._pattern, L.data, pivots)

    def _costs(self) -> Costs:
        fill = self._pattern.fill if self._pattern else self.family.fill
        # A shift keeps L's values and the pivots. The indices are shared.
        return simplicial_costs(self.family, fill)._replace(nbytes=4 * fill.entries + 8 * self.family.n)

    def close(self) -> None:
        self._workspaces.clear()
