"""One-sided rational Krylov projection of a first-order system (Ruhe; for circuits, Odabasioglu's PRIMA).

Where E is Hermitian the projection is Galerkin's, which keeps E ⪰ 0, A + A* ⪯ 0 and C = B*.
"""

import numpy as np

from ..core.factors import inner
from ..core.linalg import Matrix, Vector, adjoint
from ..iterations.eigenpairs import typical_modulus
from ..iterations.gauge import near_zero_shift
from ..iterations.subspace import Subspace
from ..pencils.base import Pencil
from ..pencils.matrices import multiply
from .surrogate import Surrogate, is_dissipative
from .sweep import Band, StateSpace


def pencil_frequency(frequency: float, dt: float | None) -> float:
    """Where an angular frequency lies on the axis of the pencil, which with a step is a Cayley transform."""
    return frequency if dt is None else float(np.tan(np.clip(frequency * dt / 2, -1.57, 1.57)))


def pencil_values(rates: Vector, dt: float | None) -> Vector:
    """The eigenvalues of the pencil for these continuous-time poles."""
    return rates if dt is None else np.tanh(rates * dt / 2)


class FirstOrderSpace:
    """Projects F* (s E − A)⁻¹ B + D. With a step `dt` the pencil is a Cayley transform, and so are the poles.

    The surrogate's bases are in the pencil's units.
    """

    pole_price = 0.5
    states_per_vector = 1

    def __init__(self, pencil: Pencil, B: Matrix, F: Matrix, D: Matrix, dt: float | None) -> None:
        # The narrower port takes the solves.
        self._is_dual = F.shape[1] < B.shape[1] and pencil.has_adjoint
        if self._is_dual:
            pencil = pencil.H
            B, F = F, B
        self._pencil = pencil
        self._B = pencil.project_left(B)
        self._F = F
        self._D = D
        self._dt = dt
        is_complex = pencil.is_complex or np.iscomplexobj(B) or np.iscomplexobj(F)
        self._space = Subspace(pencil, complex if is_complex else float)
        self._krylov = self._space.krylov(B)
        self.n = pencil.n
        self.limit = pencil.order
        self.width = max(B.shape[1], 1)
        self.factorizations = pencil.factorizations

    @property
    def dimension(self) -> int:
        return self._space.dimension

    def pole_at(self, frequency: float, offset: float | None) -> complex:
        rate = pencil_frequency(frequency, self._dt) or -near_zero_shift(self._pencil)
        if offset is None:
            return abs(rate)
        pole = complex(offset * abs(rate), rate)
        return pole.conjugate() if self._is_dual else pole

    def first_poles(self, band: Band | None) -> list[complex]:
        low, high = band or (0.0, np.inf)
        top = min(pencil_frequency(high, self._dt), typical_modulus(self._pencil)) / 2
        if low:
            middle = np.sqrt(low * min(high, 4 * low))
            ratio = max(top / middle, 1)
            rungs = middle * np.geomspace(1, ratio, int(np.log(ratio) / np.log(100)) + 1)
            return [*rungs[1:].tolist(), self.pole_at(middle, 0.1)]
        zero = min(-near_zero_shift(self._pencil), 1e-9 * top)
        return [zero, top]

    def grow(self, pole: complex, steps: int) -> None:
        with self._pencil.resources.phase("orthogonalization"):
            self._krylov.grow([pole], steps)

    def include(self, pole: complex, mode: Matrix) -> None:
        if self._is_dual:
            # Inverse iteration turns the right eigenvector into the left one.
            pole = pole.conjugate()
            self._space.krylov(self._pencil.apply_E(mode)).grow([pole], 3)
        else:
            self._space.extend(mode)
        self.grow(pole, 1)

    def fill(self) -> None:
        self._space.fill()

    def surrogate(self) -> Surrogate:
        space = self._space
        pencil = self._pencil
        A, right, left = space.standard_form()
        B = adjoint(left) @ space.test(self._B)
        C = inner(self._F, space.V, pencil.resources.workers) @ right
        dissipative = right is left and is_dissipative(A)
        if self._dt is not None:
            # Undo the Cayley transform.
            identity = np.eye(len(A))
            back = np.linalg.inv(identity - A)
            A = back @ (identity + A)
            B = np.sqrt(2) * back @ B
            left = np.sqrt(2) * left @ adjoint(back)

        def states(Y: Matrix) -> Matrix:
            return space.lift(right @ Y)

        def costates(Y: Matrix) -> Matrix:
            tested = space.lift(left @ Y)
            return pencil.H.project_right(multiply(pencil.geometry.test, tested, pencil.resources.workers))

        if self._is_dual:
            model = StateSpace(adjoint(A), adjoint(C), adjoint(B), self._D, self._dt)
            return Surrogate(model, costates, states, dissipative=dissipative)
        return Surrogate(StateSpace(A, B, C, self._D, self._dt), states, costates, dissipative=dissipative)
