"""Kept factorizations. One of A + s E also serves its adjoint and, for real data, the conjugate shift."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core.factors import beside
from ..core.linalg import Matrix
from ..core.resources import Resources
from .family import Point, is_complex_point
from .protocol import Costs, Engine, SingularShift, Solver

#: More factorizations than this are not worth their memory.
MOST_KEPT = 48


@dataclass
class _Entry:
    solver: Solver
    #: Results that live and die with the factorization.
    notes: dict[Any, Any] = field(default_factory=dict)


class Factorizations:
    """Solves with A + s E for any s, factoring when it must and forgetting the least recently used.

    One factorization is kept however small the budget is. The engine is made on first need.
    """

    def __init__(self, make_engine: Callable[[], Engine], is_complex: bool, resources: Resources) -> None:
        self._make_engine, self._is_complex, self._resources = make_engine, is_complex, resources
        self._entries: dict[complex, _Entry] = {}
        self._prepared = False

    @cached_property
    def engine(self) -> Engine:
        """The back end."""
        with self._resources.phase("setup"):
            return self._make_engine()

    @property
    def name(self) -> str:
        """The back end's name, or "dense" if nothing sparse was ever solved."""
        return self.engine.name if self._prepared else "dense"

    @property
    def kept(self) -> list[complex]:
        """The finite shifts whose factorizations are at hand."""
        return [shift for shift in self._entries if not np.isinf(shift)]

    @property
    def held(self) -> float:
        """The bytes that they take."""
        return sum(entry.solver.nbytes for entry in self._entries.values())

    @property
    def lanes(self) -> int:
        """How many shifts to pass at once, so that all threads and all their lanes have work."""
        threads = self._resources.workers.count if self.engine.concurrent else 1
        batch = self.engine.batch
        return min(max(batch, threads * max(batch // 2, 1)), self.capacity)

    def has_lanes_for(self, shifts: int, columns: int) -> bool:
        """Whether multigrid solves for so many columns at so many shifts in the time of one."""
        engine = self.engine
        return (
            not engine.exact
            and engine.batch > 1
            and shifts * columns <= engine.batch * self._resources.workers.count
        )

    @property
    def capacity(self) -> int:
        """How many factorizations like those seen so far fit in the budget."""
        sizes = [entry.solver.nbytes for entry in self._entries.values()] or [self.costs(False).nbytes]
        room = self._resources.memory / max(sum(sizes) / len(sizes), 1)
        return int(max(1, min(room, MOST_KEPT)))

    def costs(self, is_complex: bool) -> Costs:
        """The engine's costs at a real or a complex shift."""
        return self.engine.costs(is_complex)

    def _key(self, shift: complex) -> complex:
        shift = complex(shift)
        if shift.imag == 0:
            return shift.real
        return shift if self._is_complex or shift.imag > 0 else shift.conjugate()

    def _make_room(self, wanted: list[complex], incoming: list[complex]) -> None:
        needed = sum(self.costs(isinstance(key, complex)).nbytes for key in incoming)
        for key in [key for key in self._entries if key not in wanted]:
            is_full = len(self._entries) + len(incoming) > MOST_KEPT
            if is_full or self.held + needed > self._resources.memory:
                del self._entries[key]

    def keep_only(self, shift: complex) -> None:
        """Free the factorizations of all other shifts."""
        self._entries = {key: entry for key, entry in self._entries.items() if key == self._key(shift)}

    def _prepare(self) -> None:
        if not self._prepared:
            engine = self.engine
            with self._resources.phase("ordering"):
                engine.prepare()
            self._prepared = True

    def _factorize(self, shifts: Sequence[Point]) -> list[Solver]:
        with self._resources.phase("factorization"):
            solvers = self.engine.factorize_all(shifts, self._resources.workers)
        self._resources.factorizations += len(shifts)
        return solvers

    def ensure(self, shifts: Sequence[complex]) -> None:
        """Have a factorization for each shift."""
        wanted = list(dict.fromkeys(map(self._key, shifts)))
        missing = [key for key in wanted if key not in self._entries]
        if missing:
            self._prepare()
            self._make_room(wanted, missing)
            self._entries.update(zip(missing, map(_Entry, self._factorize(missing)), strict=True))
        for key in wanted:
            self._entries[key] = self._entries.pop(key)

    def proves_negative_definite(self, shift: float) -> bool:
        """Whether a factorization shows the Hermitian A + s E to be so. False, untried, if that is costly."""
        costs = self.costs(False)
        is_costly = costs.factorization > 40 * costs.solve(1) or costs.nbytes > 2**27
        if is_costly and self.engine.batch == 1:
            return False
        with suppress(SingularShift), self._resources.phase("stability"):
            self.ensure([shift])
            return self._entries[shift].solver.proves_negative_definite()
        return False

    def proves_positive_definite(self, shift: float) -> bool:
        """Whether the factorization at this shift, made now if need be, shows a Hermitian matrix to be so."""
        with suppress(SingularShift):
            self.ensure([shift])
            return self._entries[shift].solver.proves_positive_definite()
        return False

    def count_negative(self, shift: float) -> int | None:
        """The number of negative eigenvalues of the Hermitian matrix at this shift, if its pivots show it."""
        self.ensure([shift])
        inertia = self._entries[shift].solver.inertia()
        return None if inertia is None else inertia.negative

    def notes(self, shift: complex) -> dict[Any, Any]:
        """A place for results that are valid as long as this shift's factorization is kept."""
        return self._entries[self._key(shift)].notes

    def _solve(
        self, keys: Sequence[Point], sides: list[Matrix], solve: Callable[[list[Matrix]], list[Matrix]]
    ) -> list[Matrix]:
        """Give `solve` each right-hand side in the arithmetic of its matrix."""
        are_complex = [self._is_complex or is_complex_point(key) for key in keys]
        converted: dict[tuple[int, bool], Matrix] = {}
        for W, is_complex in zip(sides, are_complex, strict=True):
            if (id(W), is_complex) in converted:
                continue
            if is_complex or not np.iscomplexobj(W):
                converted[id(W), is_complex] = W.astype(complex if is_complex else float, copy=False)
            else:
                converted[id(W), is_complex] = beside(W.real, W.imag)
        with self._resources.phase("solves"):
            solutions = solve([converted[id(W), each] for W, each in zip(sides, are_complex, strict=True)])
        self._resources.solves += len(keys)
        for i, (W, X) in enumerate(zip(sides, solutions, strict=True)):
            if X.shape != W.shape:
                solutions[i] = X[:, : W.shape[1]] + 1j * X[:, W.shape[1] :]
        return solutions

    def solve(
        self, shifts: Sequence[complex], sides: list[Matrix], adjoint: bool, accuracy: float
    ) -> list[Matrix]:
        """Return (A + s E)⁻¹ W, or (A + s E)⁻* W, for each shift s with its right-hand side W."""
        self.ensure(shifts)
        keys = [self._key(shift) for shift in shifts]
        solvers = [self._entries[key].solver for key in keys]

        def mirrored(blocks: list[Matrix]) -> list[Matrix]:
            """For real matrices, a solve at the conjugate shift is the conjugate solve."""
            return [X if key == s else X.conj() for X, key, s in zip(blocks, keys, shifts, strict=True)]

        def solve(blocks: list[Matrix]) -> list[Matrix]:
            return self.engine.solve_all(solvers, blocks, adjoint, accuracy, self._resources.workers)

        return mirrored(self._solve(keys, mirrored(sides), solve))

    def estimate(self, points: Sequence[Point], sides: list[Matrix], accuracy: float) -> list[Matrix]:
        """Solve once at each point, for a projection, and keep no factorization.

        A point is a shift, or a tuple of the terms' coefficients. Multigrid stops at the relative error
        `accuracy`: in the energy norm for symmetric terms, and else in the residual.
        """
        self._prepare()
        solutions = []
        lanes = self.lanes
        for first in range(0, len(points), lanes):
            group = points[first : first + lanes]
            solvers = self._factorize(group)
            solve = partial(
                self.engine.estimate_all, solvers, accuracy=accuracy, workers=self._resources.workers
            )
            solutions += self._solve(group, sides[first : first + lanes], solve)
            del solvers, solve
        return solutions

    def close(self) -> None:
        """Free all factorizations."""
        self._entries.clear()
        if "engine" in vars(self):
            self.engine.close()
