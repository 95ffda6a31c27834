"""Multigrid solves one at a time and on libraries: for small models, and where Numba is missing."""

import numpy as np
from scipy.linalg import norm
from scipy.sparse.linalg import LinearOperator, bicgstab, cg

from ..core.linalg import EPS, Matrix, Sparse, Vector
from ..kernels.levels import MOST_PRODUCTS, Hierarchy, System


class PlainMultigrid:
    """PyAMG's Gauss–Seidel sweeps inside SciPy's CG or BiCGStab."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy

    @staticmethod
    def width(is_complex: bool) -> int:
        """How many systems one call takes."""
        return 1

    def _cycle(self, matrices: list[Sparse], inverses: Matrix | None, b: Vector, depth: int = 0) -> Vector:
        from pyamg.relaxation.relaxation import gauss_seidel

        matrix, P = matrices[depth], self._hierarchy.levels[depth].prolongation
        if P is None and inverses is not None:
            return inverses[0] @ b
        x = np.zeros_like(b)
        gauss_seidel(matrix, x, b, sweep="forward")
        if P is not None:
            x += P @ self._cycle(matrices, inverses, P.T @ (b - matrix @ x), depth + 1)
        gauss_seidel(matrix, x, b, sweep="backward")
        return x

    def solve(self, systems: list[System], accuracy: float, in_energy: bool) -> Vector:
        """As `LaneMultigrid.solve`, but `accuracy` is always for the residual."""
        hierarchy = self._hierarchy
        (system,) = systems
        coefficients = system.coefficients[None]
        matrix = hierarchy.terms.matrix(hierarchy.terms.entries @ coefficients[0])
        matrices = [terms.matrix(terms.entries @ coefficients[0]) for terms, _ in hierarchy.levels]
        inverses = hierarchy.coarsest_inverses(coefficients)
        cycle = LinearOperator(matrix.shape, lambda r: self._cycle(matrices, inverses, r), dtype=matrix.dtype)

        size = norm(system.rhs, check_finite=False)
        b = np.empty_like(system.rhs)
        b[hierarchy.positions] = system.rhs / size
        if hierarchy.is_symmetric and b.dtype.kind != "c":
            x, _ = cg(matrix, b, rtol=accuracy, maxiter=MOST_PRODUCTS, M=cycle)
        else:
            # SciPy's tests for a breakdown are absolute, and would end an accurate solve early.
            x, _ = bicgstab(matrix, b / accuracy, rtol=accuracy, maxiter=MOST_PRODUCTS // 2, M=cycle)
            x *= accuracy
        system.solution[:] = x[hierarchy.positions] * (size / system.factor)
        rounding = 20 * EPS * np.linalg.norm(x * hierarchy.row_sizes(coefficients)[:, 0])
        return np.array([np.linalg.norm(b - matrix @ x) < min(max(2 * accuracy, rounding), 1)])

    def is_positive_definite(self, coefficients: Vector) -> bool:
        """SciPy's CG does not tell its curvatures, so this is never shown."""
        return False
