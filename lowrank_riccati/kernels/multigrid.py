"""Multigrid-preconditioned solves with a vector of systems at a time, on any mesh."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from scipy.linalg import norm

from ..core.factors import column_norms
from ..core.linalg import EPS, Matrix, Vector
from .cycle import Cycle, Grid
from .krylov import Iteration
from .levels import MOST_PRODUCTS, Hierarchy, System
from .products import pack, unpack
from .terms import new_block, width

#: CG on white noise of variance 1 gets below this norm only if the noise happens to lack each indefinite
#: direction to that degree. For eight independent lanes that has a chance of under 1e-8.
UNLIKELY = 0.1


class LaneMultigrid:
    """Solves with the terms of a hierarchy, in the caller's order of the unknowns."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        levels = hierarchy.levels
        sizes: Sequence[int] = [level.terms.n for level in levels[1:]] + [0]
        self._grids = [Grid.of(*level, size) for level, size in zip(levels, sizes, strict=True)]

    @staticmethod
    def width(is_complex: bool) -> int:
        """How many systems one call takes."""
        return width(complex if is_complex else float)

    def _iteration(self, coefficients: Matrix, r: Matrix) -> Iteration:
        cycle = Cycle(self._grids, coefficients, self._hierarchy.coarsest_inverses(coefficients))
        return Iteration(self._hierarchy.terms, coefficients, cycle, r)

    def solve(self, systems: list[System], accuracy: float, in_energy: bool) -> Vector:
        """Solve the systems, and return which have converged.

        `accuracy` is for the relative residual, or `in_energy` for the error in the norm that CG minimizes.
        """
        hierarchy, count = self._hierarchy, len(systems)
        coefficients = np.array([system.coefficients for system in systems])
        sides = [system.rhs for system in systems]
        norms = np.array([norm(rhs, check_finite=False) for rhs in sides])
        r = new_block(hierarchy.terms.n, coefficients.dtype)
        pack(sides, hierarchy.positions, r, 1 / norms)
        iteration = self._iteration(coefficients, r)
        steps = iteration.conjugate_gradients() if hierarchy.is_symmetric else iteration.bicgstab()
        energy = np.zeros(r.shape[1], r.dtype)
        for step in islice(steps, MOST_PRODUCTS):
            if in_energy and hierarchy.is_symmetric:
                # What is left is less than what the last step removed (Strakoš and Tichý, 2002).
                energy += step.energy
                iteration.active &= np.abs(step.energy) > accuracy**2 * np.abs(energy)
            else:
                iteration.active &= step.residual > accuracy
            if not iteration.active.any():
                break

        if in_energy and hierarchy.is_symmetric:
            is_solved = ~iteration.active & np.isfinite(energy) & (energy != 0)
        else:
            # The recurrence's residual may have parted from the true one, as it does on a singular matrix.
            pack(sides, hierarchy.positions, r, 1 / norms)
            residuals = iteration.true_residuals()
            is_solved = residuals <= 2 * accuracy
            if not is_solved[:count].all():
                terms = column_norms(iteration.x[:, :count] * hierarchy.row_sizes(coefficients))
                is_solved[:count] |= residuals[:count] < np.minimum(20 * EPS * terms, 1)
        scales = norms / [system.factor for system in systems]
        unpack(iteration.x, hierarchy.positions, [system.solution for system in systems], scales)
        return is_solved[:count]

    def is_positive_definite(self, coefficients: Vector) -> bool:
        """Whether the matrix is Hermitian positive definite, given that it is Hermitian.

        It is, if CG converges on noise without meeting a direction of negative curvature. Until it
        meets one, the part of the residual that belongs to a negative eigenvalue cannot shrink.
        """
        hierarchy = self._hierarchy
        if not hierarchy.has_definite_cycle(coefficients):
            return False
        r = new_block(hierarchy.terms.n, coefficients.dtype)
        deviation = 1 / np.sqrt(len(r))
        np.random.default_rng(0).standard_normal(out=r.view(float))
        r *= deviation
        iteration = self._iteration(np.tile(coefficients, (r.shape[1], 1)), r)
        for step in islice(iteration.conjugate_gradients(is_hermitian=True), MOST_PRODUCTS):
            if not (step.energy.real[iteration.active] > 0).all():
                return False
            iteration.active &= ~(step.residual <= UNLIKELY * deviation)
            if not iteration.active.any():
                return True
        return False
