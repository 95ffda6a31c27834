"""CHOLMOD, through scikit-sparse 0.4 or 0.5, for the shifts at which the matrix is definite."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.linalg import Matrix, Sparse
from .family import Family, evaluate
from .protocol import Costs, Engine, Solver
from .superlu import SuperLU


def load_cholmod() -> Any:
    """Return `sksparse.cholmod`, or None if it is not installed."""
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod


def cholmod_costs(family: Family) -> Costs:
    """The costs of a real Cholesky factorization."""
    entries, flops = family.fill
    n = family.n
    return Costs(
        9 * entries + flops / 60 + 300 * n + 3e5, 0.8 * entries + 50 * n, 0.2 * entries + 20 * n, 7 * entries
    )


class _Cholesky(Solver):
    def __init__(self, solve: Callable[[Matrix], Matrix], sign: float, nbytes: float) -> None:
        self._solve, self._sign, self.nbytes = solve, sign, nbytes

    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        return self._sign * np.reshape(self._solve(np.asfortranarray(rhs)), rhs.shape)

    def proves_negative_definite(self) -> bool:
        return self._sign < 0


class Cholmod(Engine):
    """One symbolic analysis for all shifts. A complex shift or an indefinite matrix goes to SuperLU."""

    name = "cholmod"
    #: scikit-sparse holds the GIL, and the factors share a workspace.
    concurrent = False

    def __init__(self, family: Family) -> None:
        self.family = family
        self._cholmod = load_cholmod()
        self._fallback = SuperLU(family)
        self._is_old = not hasattr(self._cholmod, "CholeskyFactor")

    def _csc(self, matrix: Sparse) -> Sparse:
        dtype = complex if self.family.is_complex else float
        return (sp.csc_matrix if self._is_old else sp.csc_array)(matrix, dtype=dtype)

    def prepare(self) -> None:
        pattern = self._csc(self.family.graph + sp.eye_array(self.family.n))
        # Only the supernodal factorization refuses an indefinite matrix.
        if self._is_old:
            self._analysis = self._cholmod.analyze(pattern, mode="supernodal")
        else:
            self._analysis = self._cholmod.CholeskyFactor(pattern, supernodal_mode="supernodal")

    def _cholesky(self, matrix: Sparse) -> Callable[[Matrix], Matrix]:
        if self._is_old:
            return self._analysis.cholesky(self._csc(matrix)).solve_A
        factor = self._analysis.copy()
        factor.factorize(self._csc(matrix))
        return factor.solve

    def factorize(self, shift: complex) -> Solver:
        if not isinstance(shift, complex):
            matrix = evaluate(self.family.terms, shift)
            diagonal = matrix.diagonal().real
            sign = np.sign(diagonal[0])
            if (sign * diagonal > 0).all():
                try:
                    return _Cholesky(self._cholesky(sign * matrix), sign, self.costs(False).nbytes)
                except self._cholmod.CholmodNotPositiveDefiniteError:
                    pass
        self._fallback.prepare()
        return self._fallback.factorize(shift)

    def costs(self, is_complex: bool) -> Costs:
        if is_complex:
            return self._fallback.costs(True)
        costs = cholmod_costs(self.family)
        return costs.as_complex() if self.family.is_complex else costs
