"""Krylov solves preconditioned by algebraic multigrid, for meshes whose factors would be large.

Each column at each shift is a system of its own, and the systems are dealt out to the lanes. Where the
iteration stalls, a direct back end takes over.
"""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import kernels
from ..core.errors import ConvergenceError, show_eigenvalue
from ..core.linalg import Matrix, Sparse, Vector
from ..core.parallel import Workers
from ..kernels.levels import System
from ..kernels.terms import LANES
from .aggregation import hierarchy_of
from .family import Family, Point, coefficients_of, is_complex_point, is_hermitian
from .plain_multigrid import PlainMultigrid
from .protocol import Costs, Engine, Inertia, Solver

#: The magnitudes in a row of a scalar finite-element operator add up to at most this many times its
#: diagonal entry: 2 for finite differences, and more for quadratic or obtuse elements.
ROW_SUM = 5.0
#: Its convection adds up to at most this many times that entry.
MILD_CONVECTION = 1.2
#: No solve is asked for a relative residual below this.
FINEST = 1e-14


def has_pyamg() -> bool:
    """Whether PyAMG is installed. It has no wheels for Linux and Windows on ARM."""
    return find_spec("pyamg") is not None


def suits_multigrid(family: Family) -> bool:
    """Whether the first term looks like a scalar elliptic operator, with mild convection at most."""
    if family.is_quadratic or family.is_complex:
        return False
    A = family.terms[0]
    diagonal = A.diagonal()
    sign = np.sign(diagonal[0])
    size = sign * diagonal
    if not (size > 0).all() or (len(family.terms) == 2 and not (family.terms[1].diagonal() > 0).all()):
        return False
    # Such an operator nearly annihilates constants, and its diagonal about balances the rest.
    ones = np.ones(family.n)
    convection = 0 if family.hermitian else abs(A - A.T) @ ones / 2
    is_balanced = (abs(A) @ ones <= ROW_SUM * size) & (convection <= MILD_CONVECTION * size)
    is_conservative = sign * (A @ ones) >= -1e-6 * size - convection
    return bool(is_balanced.mean() > 0.99 and is_conservative.mean() > 0.8)


def amg_costs(family: Family, columns: int) -> Costs:
    """The costs at a real shift, for the ten or so iterations of an average relaxed solve."""
    work = max(term.nnz for term in family.terms) + 6 * family.n
    column = 9 * work + 2e5 if kernels.are_worthwhile(family.n) else 70 * work + 2e6
    # A shift holds no more than what its users note of it.
    return Costs(1e5, 0, column if family.hermitian else 1.5 * column, 8 * family.n * columns)


def is_sectorial(A: Sparse, E: Sparse, slope: float, workers: Workers) -> bool:
    """Whether multigrid shows that the real pencil's eigenvalues all have |Im λ| < −`slope` Re λ.

    They do if E ≻ 0, and with the symmetric part H of A and its skew part S, −H + i S / `slope` ≻ 0.
    """
    from ..kernels.multigrid import LaneMultigrid

    def is_definite(first: Sparse, second: Sparse, coefficient: complex) -> bool:
        hierarchy = hierarchy_of(Family(first, second), workers)
        coefficients = np.array([1, coefficient * hierarchy.scales[1] / hierarchy.scales[0]])
        with np.errstate(all="ignore"):
            return LaneMultigrid(hierarchy).is_positive_definite(coefficients)

    if not is_hermitian(E) or not is_definite(
        sp.csr_array(A + A.T) / -2, sp.csr_array(A - A.T) / 2, 1j / slope
    ):
        return False
    is_lumped = E.nnz == np.count_nonzero(E.diagonal() > 0) == E.shape[0]
    return is_lumped or is_definite(E, E, 0.0)


class _Shift(Solver):
    """Multigrid has nothing to prepare for a shift. `direct` takes its place once it has failed there."""

    def __init__(self, engine: "Amg", shift: Point) -> None:
        self.engine = engine
        self.shift = shift
        self.direct: Solver | None = None
        self.nbytes = engine.costs(is_complex_point(shift)).nbytes

    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        return self.engine.solve_all([self], [rhs], adjoint, accuracy, self.engine.workers)[0]

    def inertia(self) -> Inertia | None:
        return self.direct.inertia() if self.direct else None

    def proves_negative_definite(self) -> bool:
        return (
            self.direct.proves_negative_definite() if self.direct else self.engine.is_definite(self.shift, -1)
        )

    def proves_positive_definite(self) -> bool:
        return (
            self.direct.proves_positive_definite() if self.direct else self.engine.is_definite(self.shift, 1)
        )


class Amg(Engine):
    """`direct` makes the engine for shifts at which the iteration fails, or None if that would not fit."""

    name = "amg"
    exact = False

    def __init__(
        self, family: Family, direct: Callable[[], Engine | None], workers: Workers, columns: int = 1
    ) -> None:
        self.family = family
        self.workers = workers
        self._columns = columns
        self._make_direct = direct
        self._direct: Engine | None = None
        self._in_lanes = kernels.are_worthwhile(family.n) and not family.is_complex
        self._methods: dict[bool, Any] = {}
        self.batch = LANES if self._in_lanes else 1

    def prepare(self) -> None:
        self.hierarchy = hierarchy_of(self.family, self.workers)

    def _method(self, transposed: bool) -> Any:
        transposed = transposed and not self.hierarchy.is_symmetric
        if transposed not in self._methods:
            hierarchy = self.hierarchy.T if transposed else self.hierarchy
            if self._in_lanes:
                from ..kernels.multigrid import LaneMultigrid

                self._methods[transposed] = LaneMultigrid(hierarchy)
            else:
                self._methods[transposed] = PlainMultigrid(hierarchy)
        return self._methods[transposed]

    def _coefficients(self, shift: Point) -> tuple[Vector, float]:
        """The coefficients of the hierarchy's terms, with 1 as the largest, and the factor taken out."""
        coefficients = coefficients_of(shift, len(self.family.terms)) * self.hierarchy.scales
        factor = float(np.abs(coefficients).max()) or 1.0
        return coefficients / factor, factor

    def is_definite(self, shift: Point, sign: int) -> bool:
        """Whether the matrix at this shift is shown to be definite, with this sign."""
        if not self.family.hermitian or is_complex_point(shift):
            return False
        with np.errstate(all="ignore"):
            return self._method(False).is_positive_definite(sign * self._coefficients(shift)[0])

    def factorize(self, shift: complex) -> Solver:
        return self.factorize_all([shift], self.workers)[0]

    def factorize_all(self, shifts: Sequence[Point], workers: Workers) -> list[Solver]:
        solvers = [_Shift(self, shift) for shift in shifts]
        if self._direct is not None:
            # Multigrid that has failed once would mostly fail again, and failing is slow.
            self._fall_back(solvers)
        return list(solvers)

    def _fall_back(self, solvers: list[_Shift]) -> None:
        """Factor directly, and say so in the engine's name."""
        if self._direct is None:
            self._direct = self._make_direct()
            if self._direct is None:
                shift = solvers[0].shift
                where = (
                    "some parameters" if isinstance(shift, tuple) else f"the shift {show_eigenvalue(shift)}"
                )
                raise ConvergenceError(
                    f"The multigrid solve at {where} did not converge, and a direct factorization does not "
                    'fit in memory. Use backend="mumps" on more machines, or pass a solver of your own as '
                    "the backend."
                )
            self._direct.prepare()
            self.name = f"amg+{self._direct.name}"
            self.batch = self._direct.batch
        factors = self._direct.factorize_all([solver.shift for solver in solvers], self.workers)
        for solver, direct in zip(solvers, factors, strict=True):
            solver.direct = direct
            solver.nbytes = direct.nbytes

    def _iterate(
        self, shifts: list[Point], sides: list[Matrix], adjoint: bool, accuracy: float, in_energy: bool
    ) -> list[Matrix | None]:
        """Solve for each shift, or give None where that fails."""
        method = self._method(adjoint)
        scaled = [self._coefficients(shift) for shift in shifts]
        # The adjoint is the conjugate of the transpose.
        sides = [W.conj() if adjoint else W for W in sides]
        solutions = [np.zeros(W.shape, W.dtype, order="F") for W in sides]

        def failures(places: list[tuple[int, int]]) -> set[int]:
            systems = []
            for i, j in places:
                coefficients, factor = scaled[i]
                systems.append(
                    System(coefficients.astype(sides[i].dtype), factor, sides[i][:, j], solutions[i][:, j])
                )
            with np.errstate(all="ignore"):
                is_solved = method.solve(systems, max(accuracy, FINEST), in_energy)
            return {i for (i, _), has_converged in zip(places, is_solved, strict=True) if not has_converged}

        # Like shifts take like numbers of iterations. The least take longest, and are begun first.
        order = sorted(range(len(shifts)), key=lambda i: -abs(scaled[i][0][0]))
        vectors = []
        for is_complex in (True, False):
            alike = [i for i in order if np.iscomplexobj(sides[i]) == is_complex]
            places = [(i, j) for i in alike for j in np.flatnonzero(sides[i].any(axis=0)).tolist()]
            lanes = method.width(is_complex)
            vectors += [places[first : first + lanes] for first in range(0, len(places), lanes)]
        failed: set[int] = set().union(*self.workers.map(failures, vectors))
        return [None if i in failed else X.conj() if adjoint else X for i, X in enumerate(solutions)]

    def _solve(
        self, solvers: Sequence[Any], sides: list[Matrix], adjoint: bool, accuracy: float, in_energy: bool
    ) -> list[Matrix]:
        solutions: list[Any] = [None] * len(solvers)
        iterated = [i for i, solver in enumerate(solvers) if solver.direct is None]
        shifts = [solvers[i].shift for i in iterated]
        results = self._iterate(shifts, [sides[i] for i in iterated], adjoint, accuracy, in_energy)
        for i, solution in zip(iterated, results, strict=True):
            solutions[i] = solution

        left = [i for i, solution in enumerate(solutions) if solution is None]
        if stalled := list(dict.fromkeys(solvers[i] for i in left if solvers[i].direct is None)):
            self._fall_back(stalled)
        if left and self._direct is not None:
            factors = [solvers[i].direct for i in left]
            direct = self._direct.solve_all(
                factors, [sides[i] for i in left], adjoint, accuracy, self.workers
            )
            for i, solution in zip(left, direct, strict=True):
                solutions[i] = solution
        return solutions

    def solve_all(
        self, solvers: Sequence[Solver], sides: list[Matrix], adjoint: bool, accuracy: float, workers: Workers
    ) -> list[Matrix]:
        return self._solve(solvers, sides, adjoint, accuracy, in_energy=False)

    def estimate_all(
        self, solvers: Sequence[Solver], sides: list[Matrix], accuracy: float, workers: Workers
    ) -> list[Matrix]:
        return self._solve(solvers, sides, False, accuracy, in_energy=True)

    def costs(self, is_complex: bool) -> Costs:
        if self._direct is not None:
            return self._direct.costs(is_complex)
        costs = amg_costs(self.family, self._columns)
        return costs.as_complex() if is_complex or self.family.is_complex else costs

    def close(self) -> None:
        if self._direct is not None:
            self._direct.close()
