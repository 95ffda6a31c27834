"""CHOLMOD, through scikit-sparse 0.4 or 0.5, for the shifts at which the matrix is definite.

CHOLMOD is by Chen, Davis, Hager and Rajamanickam (2008).
"""

import ctypes
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.linalg import Sparse, Vector
from .definite import DefiniteEngine, Solve, needs_no_supernodes, simplicial_costs, supernodal_costs
from .family import Family, Point, polynomial
from .protocol import Costs, Engine

#: SuiteSparse has one printing function for the whole process.
_printing = threading.Lock()


def load_cholmod() -> Any:
    """Return `sksparse.cholmod`, or None if it is not installed."""
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod


@contextmanager
def _silenced(cholmod: Any) -> Iterator[None]:
    """Keep SuiteSparse 7 from printing to standard output that a matrix is indefinite, which is routine here.

    scikit-sparse 0.5 has no switch for that, but its extension module leads to SuiteSparse's own.
    """
    try:
        library: Any = ctypes.CDLL(cholmod.__file__)
        get, put = library.SuiteSparse_config_printf_func_get, library.SuiteSparse_config_printf_func_set
    except (AttributeError, OSError):
        get = put = None
    if get is None or put is None:
        yield
        return
    get.restype, put.argtypes, put.restype = ctypes.c_void_p, [ctypes.c_void_p], None
    with _printing:
        printer = get()
        put(None)
        try:
            yield
        finally:
            put(printer)


class Cholmod(DefiniteEngine):
    """One symbolic analysis for all shifts."""

    name = "cholmod"
    #: scikit-sparse holds the GIL, and the factors share a workspace.
    concurrent = False

    def __init__(self, family: Family, fallback: Engine | None = None) -> None:
        super().__init__(family, fallback)
        self._cholmod = load_cholmod()
        self._is_old = not hasattr(self._cholmod, "CholeskyFactor")
        self._is_simplicial = self._is_old and needs_no_supernodes(family)

    def _lower(self, values: Vector) -> Sparse:
        """Every matrix gets the analysed pattern. With another, 0.5 would give up its supernodes."""
        upper = self.family.triangle
        stored = values.conj(), upper.indices, upper.indptr
        dtype = complex if self.family.is_complex else float
        return (sp.csc_matrix if self._is_old else sp.csc_array)(stored, shape=upper.shape, dtype=dtype)

    def prepare(self) -> None:
        super().prepare()
        self._values = [self.family.on_triangle(term) for term in self.family.terms]
        pattern = self._lower(np.ones(self.family.triangle.nnz))
        if self._is_old:
            self._analysis = self._cholmod.analyze(
                pattern, mode="simplicial" if self._is_simplicial else "supernodal"
            )
        else:
            self._analysis = self._cholmod.CholeskyFactor(pattern, supernodal_mode="supernodal")
            # It takes the spread of the pivots for the condition, so a choice of units makes each solve warn.
            # The filter is for this module's calls only; `catch_warnings` would not be safe among threads.
            warnings.filterwarnings("ignore", "Matrix is nearly singular", module=re.escape(__name__) + "$")

    def _cholesky(self, matrix: Sparse) -> Solve | None:
        if not self._is_old:
            factor = self._analysis.copy()
            with _silenced(self._cholmod):
                factor.factorize(matrix)
            # It only reads the right-hand side, but refuses one that is not writable.
            return lambda rhs: factor.solve(np.require(rhs, requirements="W"))
        factor = self._analysis.cholesky(matrix)
        # Only the supernodal factorization refuses an indefinite matrix.
        return None if self._is_simplicial and not (factor.D() > 0).all() else factor.solve_A

    def _factorize(self, shift: Point, sign: float) -> Solve | None:
        with suppress(self._cholmod.CholmodNotPositiveDefiniteError):
            if solve := self._cholesky(self._lower(sign * polynomial(self._values, shift))):
                return lambda rhs: sign * np.reshape(solve(np.asfortranarray(rhs)), rhs.shape)
        return None

    def _costs(self) -> Costs:
        costs = (simplicial_costs if self._is_simplicial else supernodal_costs)(self.family)
        return costs.as_complex() if self.family.is_complex else costs
