"""The direct back end on the kernels: L D Lᵀ or L U for eight real shifts at once, or four complex ones.

There is no pivoting. A definite matrix needs none, and any other must pass a trial solve, or goes to SuperLU.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any
from weakref import WeakSet

import numpy as np

from ..core.linalg import Matrix, Sparse, Vector
from ..core.parallel import Workers
from ..kernels.terms import LANES, Terms, width
from .family import Family, Point, coefficients_of, is_complex_point
from .fill import Fill
from .protocol import Costs, Engine, Inertia, Solver
from .superlu import STABLE, SuperLU, backward_error


class _Bundle:
    """Shifts that were factored together. Their solves share the lanes, until columns fill those better."""

    def __init__(self, factors: Any, count: int) -> None:
        self.together = factors
        self.count = count
        self.members: WeakSet[_Lane] = WeakSet()

    def part(self) -> None:
        """Give each member that is still in use a factorization of its own."""
        apart = self.together.apart(self.count)
        for member in self.members:
            member.factors = apart[member.lane]
            member.nbytes = member.factors.nbytes
        self.together = None


class _Lane(Solver):
    """One shift of a bundle."""

    def __init__(self, bundle: _Bundle, lane: int, inertia: Inertia | None) -> None:
        self.bundle = bundle
        self.lane = lane
        self.factors: Any = None
        self.nbytes = bundle.together.nbytes / bundle.count
        self._inertia = inertia
        bundle.members.add(self)

    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        return _solve_lanes([self], [rhs], adjoint, Workers(1))[0]

    def inertia(self) -> Inertia | None:
        return self._inertia


def _solve_lanes(
    solvers: Sequence[_Lane], sides: list[Matrix], adjoint: bool, workers: Workers
) -> list[Matrix]:
    """Pass over a bundle for each column, or over a shift's own factors for each vector of columns."""
    # The adjoint is the conjugate of the transpose.
    sides = [W.conj() if adjoint else W for W in sides]
    solutions = [np.empty(W.shape, W.dtype, order="F") for W in sides]

    def across_shifts(bundle: _Bundle, places: list[int], j: int) -> None:
        # The lanes that are not asked for solve along, into an array that is dropped.
        vectors = [sides[places[0]][:, j]] * bundle.count
        results = [np.empty_like(solutions[places[0]][:, j])] * bundle.count
        for i in places:
            vectors[solvers[i].lane] = sides[i][:, j]
            results[solvers[i].lane] = solutions[i][:, j]
        bundle.together.solve(vectors, adjoint, results)

    def across_columns(i: int, columns: slice) -> None:
        solvers[i].factors.solve(sides[i].T[columns], adjoint, solutions[i].T[columns])

    by_bundle = defaultdict(list)
    for i, solver in enumerate(solvers):
        by_bundle[solver.bundle].append(i)
    tasks: list[Callable[[], None]] = []
    parting = []
    for bundle, places in by_bundle.items():
        counts = {sides[i].shape[1] for i in places}
        is_regular = len(counts) == 1 and len({solvers[i].lane for i in places}) == len(places)
        # A pass over a bundle takes about twice as long as one over a single shift's factors.
        if bundle.together is not None and is_regular and 2 * max(counts) <= len(places):
            tasks += [partial(across_shifts, bundle, places, j) for j in range(max(counts))]
            continue
        if bundle.together is not None:
            parting.append(bundle)
        for i in places:
            lanes = width(sides[i].dtype)
            tasks += [
                partial(across_columns, i, slice(j, j + lanes)) for j in range(0, sides[i].shape[1], lanes)
            ]
    workers.map(_Bundle.part, parting)
    workers.map(operator.call, tasks)
    return [np.conjugate(X, out=X) if adjoint and X.dtype.kind == "c" else X for X in solutions]


class Lanes(Engine):
    """One order and one pattern for all shifts."""

    name = "lanes"
    #: A bundle has all its lanes however few are used, and is there until it has been parted.
    peak = LANES + 1.0

    def __init__(self, family: Family) -> None:
        self.family = family
        self._fallback = SuperLU(family)
        self._pattern: Any = None
        #: How many more shifts have passed than failed.
        self._surplus = 0

    @property
    def _needs_pivoting(self) -> bool:
        """Where most trials fail, as in some circuits, SuperLU takes all further shifts at once."""
        return self._surplus < -1

    @property
    def batch(self) -> int:  # type: ignore[override]
        return 1 if self._needs_pivoting else LANES

    def prepare(self) -> None:
        from ..kernels.pattern import Pattern

        if self._pattern is None:
            self._pattern = Pattern(Terms.of(self.family.terms), self.family.quick_order)

    @cached_property
    def _magnitudes(self) -> list[Sparse]:
        return [abs(term) for term in self.family.terms]

    def _backward_errors(self, factors: Any, coefficients: Matrix) -> Vector:
        """Those of a trial solve in each lane."""
        from ..kernels.products import block_product

        n, alone = self.family.n, Workers(1)
        rhs = np.random.default_rng(0).random((n, 1)) - 0.5
        X = np.empty((n, len(coefficients)), factors.dtype, order="F")
        factors.solve([rhs[:, 0]] * len(coefficients), False, X.T)
        residuals, terms = -rhs, 0.5
        for k, (term, magnitudes) in enumerate(zip(self.family.terms, self._magnitudes, strict=True)):
            residuals = residuals + block_product(term, X, alone) * coefficients[:, k]
            terms = terms + block_product(magnitudes, np.abs(X), alone) * np.abs(coefficients[:, k])
        return np.array(
            [backward_error(*pair) for pair in zip(residuals.T, np.transpose(terms), strict=True)]
        )

    def _bundle(self, shifts: list[Point]) -> list[Solver | None]:
        """Factor, and leave out the shifts that fail."""
        from ..kernels.factors import Factors

        family = self.family
        coefficients = np.array([coefficients_of(shift, len(family.terms)) for shift in shifts])
        factors = Factors.of(self._pattern, coefficients, family.symmetric)
        inertias: list[Inertia | None] = [None] * len(shifts)
        if family.symmetric and factors.dtype.kind != "c":
            inertias = [Inertia.of(pivots) for pivots in factors.reciprocal_pivots.T[: len(shifts)]]
        is_stable = np.array([inertia is not None and 0 in inertia for inertia in inertias])
        if not is_stable.all():
            with np.errstate(all="ignore"):
                is_stable |= self._backward_errors(factors, coefficients) <= STABLE
        bundle = _Bundle(factors, len(shifts))
        return [
            _Lane(bundle, lane, inertias[lane]) if is_stable[lane] else None for lane in range(len(shifts))
        ]

    def factorize(self, shift: complex) -> Solver:
        return self.factorize_all([shift], Workers(1))[0]

    def factorize_all(self, shifts: Sequence[Point], workers: Workers) -> list[Solver]:
        if self._needs_pivoting:
            return self._fallback.factorize_all(shifts, workers)
        groups = []
        for is_complex in (True, False):
            alike = [s for s in shifts if is_complex == (self.family.is_complex or is_complex_point(s))]
            # Lanes take the memory of all eight, which one shift for each thread does not earn.
            lanes = width(complex if is_complex else float) if len(alike) > workers.count else 1
            groups += [alike[first : first + lanes] for first in range(0, len(alike), lanes)]
        solvers: dict[Point, Any] = {}
        for group, bundle in zip(groups, workers.map(self._bundle, groups), strict=True):
            solvers.update(zip(group, bundle, strict=True))

        self._surplus += len(solvers)
        failed = [shift for shift, solver in solvers.items() if solver is None]
        if failed:
            self.name = "lanes+superlu"
            self._surplus -= 2 * len(failed)
            self._fallback.prepare()
            solvers.update(zip(failed, self._fallback.factorize_all(failed, workers), strict=True))
        return [solvers[shift] for shift in shifts]

    def solve_all(
        self, solvers: Sequence[Any], sides: list[Matrix], adjoint: bool, accuracy: float, workers: Workers
    ) -> list[Matrix]:
        own = [i for i, solver in enumerate(solvers) if isinstance(solver, _Lane)]
        others = [i for i in range(len(solvers)) if i not in own]
        solutions = _solve_lanes([solvers[i] for i in own], [sides[i] for i in own], adjoint, workers)
        solutions += super().solve_all(
            [solvers[i] for i in others], [sides[i] for i in others], adjoint, accuracy, workers
        )
        return [solutions[place] for place in np.argsort(own + others)]

    def costs(self, is_complex: bool) -> Costs:
        if self._needs_pivoting:
            return self._fallback.costs(is_complex)
        fill, n = self.family.fill, self.family.n
        if self._pattern is not None:
            fill = Fill(2.0 * len(self._pattern.rows), 4 * self._pattern.work.sum())
        sides = 1 if self.family.symmetric else 2
        stored = sides * fill.entries / 2
        # The factorization is that of a whole bundle.
        real = Costs(
            factorization=sides * fill.flops / 5 + 60 * stored + 200 * n,
            sweep=1.2 * fill.entries + 30 * n,
            column=0.05 * fill.entries + 4 * n,
            nbytes=8 * stored,
        )
        if is_complex or self.family.is_complex:
            return Costs(1.2 * real.factorization, 1.5 * real.sweep, 3 * real.column, 2 * real.nbytes)
        return real
