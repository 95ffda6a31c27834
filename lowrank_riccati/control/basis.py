"""The space that serves all times of a differential equation, whether or not A is stable.

It is a rational Krylov space: of the adjoint pencil, or for a structure of its positions. The poles stand
on a ladder, so that all rounds share their factorizations.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends.protocol import SingularShift
from ..core.factors import combine, inner
from ..core.linalg import Matrix, Vector, adjoint
from ..iterations.basis import DEFLATION
from ..iterations.eigenpairs import typical_modulus
from ..iterations.subspace import Subspace
from ..pencils.base import Pencil
from ..pencils.operators import Operators
from ..pencils.scaling import Units
from ..projection.structure import Structure

#: The ratio between neighbouring real poles.
RUNG = 8.0
#: The least number of solves in a round.
LEAST_STEPS = 4
#: The least share of the dimension that a round adds.
GROWTH = 0.2
#: Up to this ratio of rates, a plain projection leaves the slow modes seven digits.
GRADED = 1e9
#: A gap of this ratio between the states' own rates is that of a penalty.
PENALTY = 1e4


class Galerkin(NamedTuple):
    """H = W* A V for bases with W* E V = I. These are tall, and so are only applied."""

    H: Matrix
    #: Y ↦ V Y.
    lift: Callable[[Matrix], Matrix]
    #: M ↦ V* M.
    restrict: Callable[[Matrix], Matrix]
    #: M ↦ W* M.
    test: Callable[[Matrix], Matrix]


class SplitSubspace(Subspace):
    """Keeps the states on a penalty boundary apart from all others, in basis vectors of their own.

    A vector that mixes them has rounding errors on the boundary, which the penalty magnifies.
    """

    def __init__(self, pencil: Pencil, dtype: type, is_penalized: Vector) -> None:
        super().__init__(pencil, dtype, 512)
        self._is_penalized = is_penalized[:, None]

    def absorb(self, block: Matrix, deflation: float = DEFLATION) -> Matrix:
        if not self._is_penalized.any():
            return super().absorb(block, deflation)
        free = super().absorb(np.where(self._is_penalized, 0, block), deflation)
        penalized = super().absorb(np.where(self._is_penalized, block, 0), deflation)
        penalized[: len(free)] += free
        return penalized

    def galerkin(self) -> Galerkin:
        """The projection, which holds until the space grows."""
        H, right, left = self.standard_form(np.inf if self._is_penalized.any() else GRADED)
        workers = self.pencil.resources.workers
        return Galerkin(
            H,
            lift=lambda Y: self.lift(right @ Y),
            restrict=lambda M: adjoint(right) @ inner(self.V, M, workers),
            test=lambda M: adjoint(left) @ self.test(M),
        )


def penalized_states(operators: Operators) -> Vector:
    """Mark the states whose own rates stand above those of the others by a wide gap."""
    if not operators.explicit:
        return np.zeros(operators.n, bool)
    masses = np.ones(operators.n) if operators.E is None else np.abs(operators.E.diagonal())
    rates = np.divide(np.abs(operators.A.diagonal()), masses, out=np.zeros(operators.n), where=masses > 0)
    levels = np.unique(rates[rates > 0])
    below_gaps = levels[:-1][levels[1:] > PENALTY * levels[:-1]]
    return rates > (below_gaps[-1] if len(below_gaps) else np.inf)


def _ladder(anchor: float, slowest: float, fastest: float) -> list[float]:
    """The rungs `anchor` · `RUNG`ᵏ from `fastest` down to about `slowest`."""
    top = int(np.floor(np.log(fastest / anchor) / np.log(RUNG)))
    bottom = min(round(np.log(slowest / anchor) / np.log(RUNG)), top)
    return [anchor * RUNG**k for k in range(top, bottom - 1, -1)]


class Space(ABC):
    """Grows in rounds, for the times from `first` to `last`."""

    def __init__(self, width: int, first: float, last: float) -> None:
        self._width = max(width, 1)
        self._first = first
        self._last = last

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of basis vectors."""

    @property
    @abstractmethod
    def is_whole(self) -> bool:
        """Whether there is nothing to add."""

    @abstractmethod
    def galerkin(self) -> Galerkin:
        """The present projection of the adjoint pencil, in its units."""

    @abstractmethod
    def _real_poles(self, moduli: Vector) -> list[complex]:
        """The poles for a round, given the moduli of the projected eigenvalues."""

    @abstractmethod
    def _step(self, pole: complex) -> None:
        """Take one Krylov step."""

    def grow(self, rates: Vector, resonance: complex | None = None) -> None:
        """Take a round, given the projected eigenvalues. A `resonance` that lacks gets half of the steps."""
        poles = self._real_poles(np.abs(rates))
        steps = max(LEAST_STEPS, GROWTH * self.dimension / self._width)
        poles = poles * int(np.ceil(steps / len(poles)))
        if resonance is not None:
            pole = complex(abs(resonance.real) + 1 / self._last, resonance.imag)
            poles = poles[: len(poles) // 2] + [pole] * int(np.ceil(steps / 2))
        for pole in poles:
            try:
                self._step(pole)
            except SingularShift:  # An unstable mode lies on the ladder.
                with suppress(SingularShift):
                    self._step(1.1 * pole)


class PencilSpace(Space):
    """Spanned by (A − σ E)⁻¹ `sources`, and so on."""

    def __init__(self, space: SplitSubspace, sources: Matrix, first: float, last: float) -> None:
        super().__init__(sources.shape[1], first, last)
        self._space = space
        self._krylov = space.krylov(sources)
        self._typical = typical_modulus(space.pencil)
        # The pole at infinity makes the first instants exact.
        space.extend(space.pencil.solve_E(sources))

    @property
    def dimension(self) -> int:
        return self._space.dimension

    @property
    def is_whole(self) -> bool:
        return self.dimension in (0, self._space.limit)

    def galerkin(self) -> Galerkin:
        return self._space.galerkin()

    def _real_poles(self, moduli: Vector) -> list[complex]:
        fastest = max(moduli.max(initial=0), self._typical, 1 / self._last)
        slowest = max(moduli.min(initial=np.inf) / 2, 1 / self._last, 1e-40 * fastest)
        rungs = _ladder(self._typical / 3, min(slowest, fastest), fastest)
        # The rungs in a wide gap of the spectrum have no mode to find.
        useful = [rung for rung in rungs if ((rung / RUNG < moduli) & (moduli < RUNG**2 * rung)).any()]
        return list(dict.fromkeys([*useful, rungs[-1]]))

    def _step(self, pole: complex) -> None:
        self._krylov.grow([pole])


class StructureSpace(Space):
    """One basis for positions and velocities, on which M, the damping and K stay definite."""

    def __init__(self, structure: Structure, pencil: Pencil, units: Units, first: float, last: float) -> None:
        """`pencil` and `units` are the adjoint ones."""
        super().__init__(structure.width, first, last)
        self._structure = structure
        self._pencil = pencil
        self._units = units
        self.grow(np.zeros(0))

    @property
    def dimension(self) -> int:
        return self._structure.dimension

    @property
    def is_whole(self) -> bool:
        return self.dimension in (0, self._structure.limit)

    def galerkin(self) -> Galerkin:
        A, states, costates = self._structure.projection()
        V = self._pencil.project_right(self._units.to_states(costates))
        W = self._units.H.to_states(states)
        workers = self._pencil.resources.workers
        return Galerkin(
            adjoint(A),
            lift=partial(combine, V, workers=workers),
            restrict=partial(inner, V, workers=workers),
            test=partial(inner, W, workers=workers),
        )

    def _real_poles(self, moduli: Vector) -> list[complex]:
        # Steps near zero find the modes in their order. What is faster than the first time follows the loads.
        lowest = float(np.sqrt(self._structure.shift))
        rungs = _ladder(lowest, RUNG * lowest, RUNG * max(1 / self._first, lowest))
        return [*self._structure.first_poles(None) * len(rungs), *rungs]

    def _step(self, pole: complex) -> None:
        self._structure.grow(pole, 1)
