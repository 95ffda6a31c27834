"""The interface between the iterations and the matrices."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..backends.cache import Factorizations
from ..core.factors import beside, inner
from ..core.linalg import Matrix
from ..core.resources import Resources
from .geometry import Geometry


class Pencil(ABC):
    """A regular pair (A, E), in continuous time: stable means Re λ < 0 for every finite eigenvalue.

    Blocks of vectors are n × k arrays, fastest if stored by columns. Results may alias arguments.
    """

    n: int
    #: The number of finite eigenvalues.
    order: int
    is_complex: bool
    #: Whether the eigenvalues are known to be real, because A and E are Hermitian.
    hermitian: bool
    #: False only for operators that lack `rmatvec`.
    has_adjoint: bool
    factorizations: Factorizations
    resources: Resources

    @abstractmethod
    def apply_A(self, V: Matrix) -> Matrix:
        """Return A V."""

    @abstractmethod
    def apply_E(self, V: Matrix) -> Matrix:
        """Return E V."""

    @abstractmethod
    def solve(
        self, shifts: Sequence[complex], W: Matrix | list[Matrix], accuracy: float = 0.0
    ) -> list[Matrix]:
        """Return (A + s E)⁻¹ W for each shift s; a list gives each shift its own W.

        An iterative back end stops at the relative residual `accuracy`.
        """

    @abstractmethod
    def solve_E(self, W: Matrix) -> Matrix:
        """Return E⁻¹ W."""

    @property
    @abstractmethod
    def H(self) -> "Pencil":
        """The pencil (A*, E*), which shares this one's factorizations."""

    @property
    @abstractmethod
    def geometry(self) -> Geometry:
        """The inner product and test space in which to project."""

    @abstractmethod
    def cache_shift(self, shift: complex) -> complex:
        """Translate a shift to or from the one under which `factorizations` knows it."""

    @abstractmethod
    def eigenvalue(self, value: complex) -> complex:
        """Translate an eigenvalue of this pencil to the one of the user's matrices."""

    def apply_A_precisely(self, V: Matrix) -> Matrix:
        """Return A V, if possible without the rounding errors of terms that cancel."""
        return self.apply_A(V)

    def surely_stable(self) -> bool:
        """Whether a cheap sufficient test proves stability."""
        return False

    def surely_damped(self, ratio: float) -> bool:
        """Whether such a test proves that every eigenvalue has at least this damping ratio."""
        return self.hermitian and self.surely_stable()

    def mean_eigenvalue(self) -> complex | None:
        """The mean of the eigenvalues, where a trace gives it."""
        return None

    def slowest_local_rate(self) -> float | None:
        """The least ratio of a row of |A| to that of |E|, where the entries are known."""
        return None

    def is_unstable_at_infinity(self) -> bool:
        """Whether an infinite eigenvalue stands for an unstable one of the user's, unseen by any search."""
        return False

    def project_left(self, W: Matrix) -> Matrix:
        """Remove from a right-hand side what belongs to the infinite eigenvalues."""
        return W

    def project_right(self, V: Matrix) -> Matrix:
        """Make states satisfy the algebraic constraints."""
        return V

    @property
    def kept(self) -> list[complex]:
        """The shifts that need no new factorization."""
        return [self.cache_shift(shift) for shift in self.factorizations.kept]

    def prepare(self, shifts: Sequence[complex]) -> None:
        """Factor for these shifts now, side by side."""
        self.factorizations.ensure([self.cache_shift(shift) for shift in shifts])

    def responses(self, shifts: Sequence[complex], F: Matrix, mix: Matrix, accuracy: float) -> list[Matrix]:
        """Return (A + s E)⁻* F mix for each shift s."""
        return self.H.solve([s.conjugate() for s in shifts], F @ mix, accuracy) if shifts else []

    def sandwich(self, P: Matrix, V: Matrix) -> list[Matrix]:
        """Return P* A V and P* E V for a narrow P and a wide V, in one pass over V."""
        workers = self.resources.workers
        if self.has_adjoint:
            images = self.H.apply_A(P), self.H.apply_E(P)
            if 4 * P.shape[1] > V.shape[1]:  # Joining the images would cost more than a second pass.
                return [inner(image, V, workers) for image in images]
            return np.vsplit(inner(beside(*images), V, workers), 2)
        return [inner(P, self.apply_A(V), workers), inner(P, self.apply_E(V), workers)]


class Wrapper(Pencil):
    """A pencil that is `base` in all that it does not override."""

    def __init__(self, base: Pencil) -> None:
        self.base = base
        self.n, self.order, self.is_complex = base.n, base.order, base.is_complex
        self.hermitian, self.has_adjoint = base.hermitian, base.has_adjoint
        self.factorizations, self.resources = base.factorizations, base.resources

    def apply_A(self, V: Matrix) -> Matrix:
        return self.base.apply_A(V)

    def apply_A_precisely(self, V: Matrix) -> Matrix:
        overrides = type(self).apply_A is not Wrapper.apply_A
        return self.apply_A(V) if overrides else self.base.apply_A_precisely(V)

    def apply_E(self, V: Matrix) -> Matrix:
        return self.base.apply_E(V)

    def solve(
        self, shifts: Sequence[complex], W: Matrix | list[Matrix], accuracy: float = 0.0
    ) -> list[Matrix]:
        return self.base.solve(shifts, W, accuracy)

    def solve_E(self, W: Matrix) -> Matrix:
        return self.base.solve_E(W)

    @property
    def geometry(self) -> Geometry:
        return self.base.geometry

    def cache_shift(self, shift: complex) -> complex:
        return self.base.cache_shift(shift)

    def eigenvalue(self, value: complex) -> complex:
        return self.base.eigenvalue(value)

    def slowest_local_rate(self) -> float | None:
        return self.base.slowest_local_rate()

    def is_unstable_at_infinity(self) -> bool:
        return self.base.is_unstable_at_infinity()

    def project_left(self, W: Matrix) -> Matrix:
        return self.base.project_left(W)

    def project_right(self, V: Matrix) -> Matrix:
        return self.base.project_right(V)
