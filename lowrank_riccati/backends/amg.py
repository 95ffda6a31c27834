"""Krylov solves preconditioned by algebraic multigrid, for problems whose factors would not fit.

Where CG or BiCGSTAB fails, GMRES (Saad and Schultz 1986) goes on, and after it a direct back end.
"""

import threading
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..core.errors import ConvergenceError, show_eigenvalue
from ..core.linalg import EPS, Matrix, Sparse, Vector
from .family import Family
from .krylov import bicgstab, conjugate_gradients
from .multigrid import Level, VCycle
from .protocol import Costs, Engine, Solver

#: The cost of a solve, relative to CG on entries stored by rows. BiCGSTAB gets no credit for storage by
#: diagonals: it sometimes fails, and then its time is lost.
BANDED_COST, BICGSTAB_COST = 0.5, 2.0


def _is_solved(matrix: Sparse, x: Vector, residual: float, accuracy: float) -> bool:
    """Whether the true residual for a b of norm 1 is about as asked, or else is that of rounding."""
    return residual < 1 and (
        residual <= 2 * accuracy or residual <= 20 * EPS * float(np.linalg.norm(abs(matrix) @ np.abs(x)))
    )


def has_pyamg() -> bool:
    """Whether PyAMG is installed. It has no wheels for Linux and Windows on ARM."""
    return find_spec("pyamg") is not None


def suits_multigrid(family: Family) -> bool:
    """Whether (A, E) looks like a scalar elliptic operator, with mild convection at most."""
    if len(family.terms) != 2 or family.is_complex:
        return False
    A, E = family.terms
    diagonal = A.diagonal()
    if not ((diagonal < 0).all() and (E.diagonal() > 0).all()):
        return False
    # Such an operator nearly annihilates constants, and its diagonal about balances the rest.
    balanced = abs(A).sum(axis=1) <= -2.5 * diagonal
    return bool(balanced.mean() > 0.99 and (A.sum(axis=1) <= -1e-6 * diagonal).mean() > 0.8)


def amg_costs(family: Family) -> Costs:
    """The costs at a real shift, for the ten or so iterations of an average relaxed solve."""
    work = family.pattern.nnz + 4 * family.n
    factor = BICGSTAB_COST if not family.hermitian else BANDED_COST if family.is_banded else 1
    return Costs(14 * work + 2e6, 0, factor * (26 * work + 1.2e6), 20 * work)


class _Preconditioned(Solver):
    def __init__(self, engine: "Amg", shift: complex) -> None:
        self._engine, self._shift = engine, shift
        self._hermitian = engine.family.hermitian and not isinstance(shift, complex)
        self._cycles: dict[bool, VCycle] = {}
        self._direct: Solver | None = None
        self._lock = threading.Lock()
        self.nbytes = engine.costs(isinstance(shift, complex)).nbytes

    def _cycle(self, adjoint: bool) -> VCycle:
        with self._lock:
            if adjoint not in self._cycles:
                self._cycles[adjoint] = VCycle(self._engine.finest, self._shift, adjoint)
            return self._cycles[adjoint]

    def _iterate(self, b: Vector, adjoint: bool, accuracy: float) -> Vector | None:
        cycle = self._cycle(adjoint)
        matrix, size = cycle.matrix, np.linalg.norm(b)
        if size == 0:
            return np.zeros_like(b)
        b, method = b / size, conjugate_gradients if self._hermitian else bicgstab
        with np.errstate(all="ignore"):
            x = method(matrix.__matmul__, cycle, b, accuracy)
            if not _is_solved(matrix, x, residual := float(np.linalg.norm(b - matrix @ x)), accuracy):
                start, M = x if residual < 1 else None, LinearOperator(matrix.shape, cycle, dtype=b.dtype)
                x, _ = gmres(matrix, b, start, rtol=accuracy, M=M, restart=30, maxiter=4)
                if not _is_solved(matrix, x, float(np.linalg.norm(b - matrix @ x)), accuracy):
                    return None
        return x * (size / cycle.scale)

    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        if self._direct is None:
            iterate = partial(
                self._iterate, adjoint=adjoint and not self._hermitian, accuracy=max(accuracy, 1e-14)
            )
            columns = list(map(iterate, rhs.T))
            if all(column is not None for column in columns):
                return np.array(columns).reshape(rhs.shape[::-1]).T
            with self._lock:
                if self._direct is None:
                    self._direct = self._engine.fall_back(self._shift)
                    self.nbytes += self._direct.nbytes
        return self._direct.solve(rhs, adjoint, accuracy)


class Amg(Engine):
    """`direct` makes the engine for shifts at which the iteration fails, or None if that would not fit."""

    name = "amg"
    exact = False
    by_column = True
    most_kept = 6

    def __init__(self, family: Family, direct: Callable[[], Engine | None]) -> None:
        self.family = family
        self._make_direct = direct
        self._direct: Engine | None = None
        self._lock = threading.Lock()

    def prepare(self) -> None:
        self.finest = Level(self.family.terms, self.family.hermitian)

    def factorize(self, shift: complex) -> Solver:
        # Multigrid that has failed once would mostly fail again, and failing is slow.
        return _Preconditioned(self, shift) if self._direct is None else self.fall_back(shift)

    def fall_back(self, shift: complex) -> Solver:
        """Factor directly, and say so in the engine's name."""
        with self._lock:
            if self._direct is None:
                self._direct = self._make_direct()
                if self._direct is None:
                    raise ConvergenceError(
                        f"The multigrid solve at the shift {show_eigenvalue(shift)} did not converge, and a "
                        'direct factorization does not fit in memory. Use backend="mumps" on more machines, '
                        "or pass a solver of your own as the backend."
                    )
                self._direct.prepare()
                self.name, self.most_kept = f"amg+{self._direct.name}", self._direct.most_kept
            return self._direct.factorize(shift)

    def costs(self, is_complex: bool) -> Costs:
        if self._direct is not None:
            return self._direct.costs(is_complex)
        costs = amg_costs(self.family)
        if is_complex or self.family.is_complex:
            costs = costs.as_complex()
            return costs._replace(column=1.5 * costs.column)
        return costs
