"""Second-order Krylov spaces by two-level orthogonal Arnoldi, TOAR (Lu, Su and Bai, 2016).

The Taylor coefficients of (s² M + s D + K)⁻¹ B at a pole obey a recurrence of two terms. Arnoldi's method
runs on pairs of successive ones, which are held as coordinates in one basis of positions.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.linalg import Matrix, adjoint
from ..iterations.basis import Basis, Solve
from .quadratic import Quadratic


@dataclass
class _Chain:
    """The orthonormal pairs of one pole, of the shape (2, coordinates, pairs), and how many are new."""

    pairs: Matrix
    width: int


def _padded(coordinates: Matrix, dimension: int) -> Matrix:
    """The same vectors in a basis that has grown since."""
    padding = [(0, 0)] * coordinates.ndim
    padding[-2] = (0, dimension - coordinates.shape[-2])
    return np.pad(coordinates, padding)


class SecondOrderKrylov:
    """The counterpart of `RationalKrylov`. `slowest` is the frequency of the slow modes."""

    def __init__(
        self, basis: Basis, solve: Solve, matrices: Quadratic, loads: Matrix, slowest: float, deflation: float
    ) -> None:
        self.basis = basis
        self._solve = solve
        self._matrices = matrices
        self._loads = loads
        self._slowest = slowest
        self._deflation = deflation
        self._chains: dict[complex, _Chain] = {}

    def _step(self, pole: complex) -> None:
        basis = self.basis
        chain = self._chains.get(pole)
        if chain is None:
            chain = self._chains[pole] = _Chain(np.zeros((2, 0, 0)), 0)
            newer = np.zeros((0, self._loads.shape[1]))
            forces = self._loads
        elif chain.width:
            newer, older = chain.pairs[:, :, -chain.width :]
            # In this unit of frequency, successive coefficients are of like size.
            unit = max(abs(pole), self._slowest)
            x = basis.lift(newer)
            y = basis.lift(older)
            forces = -unit * (self._matrices.D @ x + self._matrices.M @ (2 * pole * x + unit * y))
        else:
            return
        (block,) = self._solve([pole], [forces])
        newest = basis.absorb(block, self._deflation)

        pairs = np.vstack([newest, _padded(newer, basis.dimension)])
        pairs /= np.maximum(np.linalg.norm(pairs, axis=0), 1e-300)
        known = _padded(chain.pairs, basis.dimension).reshape(len(pairs), chain.pairs.shape[2])
        for _ in range(2):
            pairs = pairs - known @ (adjoint(known) @ pairs)
        U, values, _ = np.linalg.svd(pairs, full_matrices=False)
        chain.width = int(np.count_nonzero(values > self._deflation))
        chain.pairs = np.stack(np.vsplit(np.hstack([known, U[:, : chain.width]]), 2))

    def grow(self, poles: Sequence[complex], steps: int = 1) -> None:
        """Take twice as many steps: under light damping only every other one brings new positions."""
        for pole in poles:
            for _ in range(2 * steps):
                if self._loads.size and self.basis.dimension < self.basis.limit:
                    self._step(pole)
