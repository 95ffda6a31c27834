"""Kept factorizations. One of A + s E also serves its adjoint and, for real data, the conjugate shift."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..core.factors import beside
from ..core.linalg import Matrix
from ..core.resources import Resources
from .protocol import Costs, Engine, SingularShift, Solver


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
        """How many factorizations or solves can run side by side."""
        return min(self._resources.workers.count, self.capacity) if self.engine.concurrent else 1

    @property
    def capacity(self) -> int:
        """How many factorizations like those seen so far fit in the budget."""
        sizes = [entry.solver.nbytes for entry in self._entries.values()] or [self.costs(False).nbytes]
        room = self._resources.memory / max(sum(sizes) / len(sizes), 1)
        return int(max(1, min(room, self.engine.most_kept)))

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
            is_full = len(self._entries) + len(incoming) > self.engine.most_kept
            if is_full or self.held + needed > self._resources.memory:
                del self._entries[key]

    def keep_only(self, shift: complex) -> None:
        """Free the factorizations of all other shifts."""
        self._entries = {key: entry for key, entry in self._entries.items() if key == self._key(shift)}

    def ensure(self, shifts: Sequence[complex]) -> None:
        """Have a factorization for each shift."""
        resources, wanted = self._resources, list(dict.fromkeys(map(self._key, shifts)))
        missing = [key for key in wanted if key not in self._entries]
        if missing:
            if not self._prepared:
                with resources.phase("ordering"):
                    self.engine.prepare()
                self._prepared = True
            with resources.phase("factorization"):
                self._make_room(wanted, missing)
                solvers = self._map(self.engine.factorize, missing)
            self._entries.update(zip(missing, map(_Entry, solvers), strict=True))
            resources.factorizations += len(missing)
        for key in wanted:
            self._entries[key] = self._entries.pop(key)

    def proves_negative_definite(self, shift: float) -> bool:
        """Whether a factorization shows the Hermitian A + s E to be so. False, untried, if that is costly."""
        costs = self.costs(False)
        if not self.engine.exact or costs.factorization > 40 * costs.solve(1) or costs.nbytes > 2**27:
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

    def notes(self, shift: complex) -> dict[Any, Any]:
        """A place for results that are valid as long as this shift's factorization is kept."""
        return self._entries[self._key(shift)].notes

    def _map(self, function: Callable, items: list) -> list:
        return (
            self._resources.workers.map(function, items)
            if self.engine.concurrent
            else list(map(function, items))
        )

    def _solve(self, shift: complex, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        key = self._key(shift)
        solver = self._entries[key].solver
        if self._is_complex or isinstance(key, complex):
            if key != shift:
                return solver.solve(rhs.conj().astype(complex, copy=False), adjoint, accuracy).conj()
            return solver.solve(rhs.astype(complex, copy=False), adjoint, accuracy)
        if rhs.dtype.kind != "c":
            return solver.solve(rhs, adjoint, accuracy)
        real, imaginary = np.hsplit(solver.solve(np.hstack([rhs.real, rhs.imag]), adjoint, accuracy), 2)
        return real + 1j * imaginary

    def solve(
        self, shifts: Sequence[complex], sides: list[Matrix], adjoint: bool, accuracy: float
    ) -> list[Matrix]:
        """Return (A + s E)⁻¹ W, or (A + s E)⁻* W, for each shift s with its right-hand side W."""
        self.ensure(shifts)
        n, columns = sides[0].shape
        workers = self._resources.workers.count if self.engine.concurrent and n > 2000 else 1
        # Threads that no shift keeps busy share the columns.
        pieces = max(1, min(workers // len(shifts), columns))
        order = list(range(len(shifts)))
        if self.engine.by_column and workers > 1:
            # An iteration takes longest at the least shift. Begun first, it keeps no thread waiting.
            pieces, order = max(columns, 1), sorted(order, key=lambda i: abs(shifts[i]))
        blocks = [np.array_split(W, pieces, axis=1) for W in sides]
        tasks = [(i, piece) for piece in range(pieces) for i in order]

        def run(task: tuple[int, int]) -> Matrix:
            i, piece = task
            return self._solve(shifts[i], blocks[i][piece], adjoint, accuracy)

        with self._resources.phase("solves"):
            solved = dict(zip(tasks, self._map(run, tasks), strict=True))
            self._resources.solves += len(shifts)
            parts = [[solved[i, piece] for piece in range(pieces)] for i in range(len(shifts))]
            return [beside(*part) if pieces > 1 else part[0] for part in parts]

    def close(self) -> None:
        """Free all factorizations."""
        self._entries.clear()
        if "engine" in vars(self):
            self.engine.close()
