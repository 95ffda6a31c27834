"""Engines that solve with one matrix by an engine for a related one."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.linalg import Matrix, Sparse, Vector
from ..core.parallel import Workers
from .protocol import Costs, Engine, SingularShift, Solver


class _Relayed(Solver):
    def __init__(self, relay: "_Relay", shift: complex, inner: Solver) -> None:
        self._relay = relay
        self.shift = shift
        self.inner = inner

    @property
    def nbytes(self) -> float:  # type: ignore[override]
        return self.inner.nbytes

    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        return self._relay.solve_all([self], [rhs], adjoint, accuracy, Workers(1))[0]


class _Relay(Engine):
    """A solve translates its right-hand side, lets the inner `engine` solve, and translates the solution."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.exact = engine.exact
        self.concurrent = engine.concurrent

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.engine.name

    @property
    def batch(self) -> int:  # type: ignore[override]
        return self.engine.batch

    def _inner_shift(self, shift: complex) -> complex:
        return shift

    def _inner_side(self, shift: complex, rhs: Matrix, adjoint: bool) -> Matrix:
        return rhs

    @abstractmethod
    def _solution(self, shift: complex, rhs: Matrix, x: Matrix, adjoint: bool) -> Matrix:
        """The solution for `rhs`, from the inner engine's x."""

    def prepare(self) -> None:
        self.engine.prepare()

    def factorize(self, shift: complex) -> Solver:
        return self.factorize_all([shift], Workers(1))[0]

    def factorize_all(self, shifts: Sequence[Any], workers: Workers) -> list[Solver]:
        inner_shifts = [self._inner_shift(shift) for shift in shifts]
        try:
            solvers = self.engine.factorize_all(inner_shifts, workers)
        except SingularShift as error:
            raise SingularShift(shifts[inner_shifts.index(error.shift)]) from None
        return [_Relayed(self, shift, solver) for shift, solver in zip(shifts, solvers, strict=True)]

    def solve_all(
        self, solvers: Sequence[Any], sides: list[Matrix], adjoint: bool, accuracy: float, workers: Workers
    ) -> list[Matrix]:
        tasks = [(solver.shift, rhs) for solver, rhs in zip(solvers, sides, strict=True)]
        inner_sides = [self._inner_side(*task, adjoint) for task in tasks]
        inner = self.engine.solve_all(
            [each.inner for each in solvers], inner_sides, adjoint, accuracy, workers
        )
        return [self._solution(*task, x, adjoint) for task, x in zip(tasks, inner, strict=True)]

    def costs(self, is_complex: bool) -> Costs:
        return self.engine.costs(is_complex)

    def close(self) -> None:
        self.engine.close()


class CayleyEngine(_Relay):
    """Solves with ((±A − E) + s (±A + E))/√2, which is a multiple of A ± (s − 1)/(s + 1) E."""

    def __init__(self, engine: Engine, sign: int) -> None:
        super().__init__(engine)
        self._sign = sign

    def _coefficients(self, shift: complex) -> tuple[complex, complex]:
        """Those of A and E, times √2."""
        return (self._sign, 1.0) if np.isinf(shift) else (self._sign * (shift + 1), shift - 1)

    def _inner_shift(self, shift: complex) -> complex:
        a, e = self._coefficients(shift)
        return e / a if a else np.inf

    def _solution(self, shift: complex, rhs: Matrix, x: Matrix, adjoint: bool) -> Matrix:
        a, e = self._coefficients(shift)
        factor = (a or e) * np.sqrt(0.5)
        return x / (np.conj(factor) if adjoint else factor)


class SecondOrderEngine(_Relay):
    """Solves with [[s I, I], [−K, s M − D]] by an engine for its Schur complement K − s D + s² M."""

    def __init__(self, engine: Engine, M: Sparse, D: Sparse) -> None:
        super().__init__(engine)
        self._M = M
        self._D = D

    def _inner_side(self, shift: complex, rhs: Matrix, adjoint: bool) -> Matrix:
        f, g = np.split(rhs, 2)
        if np.isinf(shift):
            return g
        return np.conj(shift) * g - f if adjoint else shift * (self._M @ f) - self._D @ f - g

    def _solution(self, shift: complex, rhs: Matrix, x: Matrix, adjoint: bool) -> Matrix:
        f, g = np.split(rhs, 2)
        if np.isinf(shift):
            return np.vstack([f, x])
        if adjoint:
            coupled = shift * (self._M.T @ x.conj()) - self._D.T @ x.conj()
            return np.vstack([g - coupled.conj(), x])
        return np.vstack([x, f - shift * x])


class RescaledEngine(_Relay):
    """Solves with L (A + s E) R by an engine for A + s E, whose structure the scaling would hide.

    L and R are the real diagonals `left` and `right`.
    """

    def __init__(self, engine: Engine, left: Vector, right: Vector) -> None:
        super().__init__(engine)
        self._factors = left[:, None], right[:, None]

    def _inner_side(self, shift: complex, rhs: Matrix, adjoint: bool) -> Matrix:
        return rhs / self._factors[adjoint]

    def _solution(self, shift: complex, rhs: Matrix, x: Matrix, adjoint: bool) -> Matrix:
        return x / self._factors[not adjoint]

    def solve_all(
        self, solvers: Sequence[Any], sides: list[Matrix], adjoint: bool, accuracy: float, workers: Workers
    ) -> list[Matrix]:
        # The engine measures its residual in its own units, which hide at most the spread of the factors.
        factors = np.abs(self._factors[adjoint])
        return super().solve_all(solvers, sides, adjoint, accuracy * factors.min() / factors.max(), workers)
