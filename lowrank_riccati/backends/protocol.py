"""What a back end is: the protocol that users implement, and the richer one used inside."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..core.factors import beside
from ..core.linalg import Matrix, Vector
from ..core.parallel import Workers

#: From this many unknowns on, it pays to share the columns of one solve among threads.
SHARED_COLUMNS = 2000


class Factorization(Protocol):
    """A solver for one matrix A + shift·E, as a `Backend` returns it.

    An optional attribute `nbytes` counts against `memory`.
    """

    def solve(self, rhs: Matrix) -> Matrix:
        """Return (A + shift·E)⁻¹ rhs for an n × k array."""

    def solve_adjoint(self, rhs: Matrix) -> Matrix:
        """Return (A + shift·E)⁻* rhs for an n × k array."""


@runtime_checkable
class Backend(Protocol):
    """A user's own shifted solver, passed as `backend=`.

    Examples
    --------
    >>> import numpy as np, lowrank_riccati as lr
    >>> from types import SimpleNamespace
    >>> rates = np.array([[-1.0], [-2.0]])
    >>> class Diagonal:
    ...     def factorize(self, shift):
    ...         d = rates + shift
    ...         return SimpleNamespace(solve=lambda b: b / d, solve_adjoint=lambda b: b / d.conj())
    >>> lr.lyapunov(np.diagflat(rates), B=[1, 0], backend=Diagonal()).to_dense().round(9)[0]
    array([0.5, 0. ])
    """

    def factorize(self, shift: complex) -> Factorization:
        """Prepare solves with A + shift·E. A real shift arrives as a float."""


class SingularShift(ArithmeticError):
    """A + shift·E is singular, so −shift is an eigenvalue."""

    def __init__(self, shift: complex) -> None:
        super().__init__(shift)
        self.shift = shift


class Costs(NamedTuple):
    """Nominal nanoseconds. They come from counts, not clocks, so that runs repeat exactly."""

    factorization: float
    #: A solve takes `sweep` + columns·`column`.
    sweep: float
    column: float
    #: What one factorization holds.
    nbytes: float

    def solve(self, columns: int) -> float:
        """The cost of one solve."""
        return self.sweep + columns * self.column

    def as_complex(self) -> "Costs":
        """The same work in complex arithmetic."""
        return Costs(1.7 * self.factorization, 1.7 * self.sweep, 2.4 * self.column, 1.7 * self.nbytes)


class Inertia(NamedTuple):
    """How many eigenvalues of a regular Hermitian matrix have each sign, as do its pivots (Sylvester)."""

    positive: int
    negative: int

    @classmethod
    def of(cls, pivots: Vector) -> "Inertia | None":
        """Count the pivots, or their reciprocals, unless one is zero or not finite."""
        if not (np.isfinite(pivots).all() and pivots.all()):
            return None
        negative = int(np.count_nonzero(pivots.real < 0))
        return cls(len(pivots) - negative, negative)


class Solver(ABC):
    """A factorization or preconditioner for one shift. Right-hand sides have its own dtype."""

    nbytes: float = 0

    @abstractmethod
    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        """Solve, if iteratively then to the relative residual `accuracy`."""

    def inertia(self) -> Inertia | None:
        """That of this Hermitian matrix, if its pivots show it."""
        return None

    def proves_negative_definite(self) -> bool:
        """Whether this Hermitian matrix is shown to be negative definite."""
        inertia = self.inertia()
        return inertia is not None and not inertia.positive

    def proves_positive_definite(self) -> bool:
        """Whether it is shown to be positive definite."""
        inertia = self.inertia()
        return inertia is not None and not inertia.negative


class Engine(ABC):
    """Makes a `Solver` for each shift; an infinite shift asks for E alone."""

    name: str
    #: Whether solves are accurate to rounding, whatever `accuracy` is.
    exact = True
    #: Whether work in several threads is safe and gains time.
    concurrent = True
    #: How many real shifts one thread factors for the price of one. Of complex ones it is half as many.
    batch = 1
    #: A factorization in progress takes this many times the memory that it keeps.
    peak = 1.3

    def prepare(self) -> None:  # noqa: B027
        """Do the work that all shifts share, once."""

    @abstractmethod
    def factorize(self, shift: complex) -> Solver:
        """Raise `SingularShift` if there is no solver for this shift."""

    def _map(self, function: Callable, items: Sequence, workers: Workers) -> list:
        return workers.map(function, items) if self.concurrent else list(map(function, items))

    def factorize_all(self, shifts: Sequence[Any], workers: Workers) -> list[Solver]:
        """Factor for several shifts, side by side."""
        return self._map(self.factorize, shifts, workers)

    def solve_all(
        self, solvers: Sequence[Solver], sides: list[Matrix], adjoint: bool, accuracy: float, workers: Workers
    ) -> list[Matrix]:
        """Solve with each solver for its own right-hand side, side by side."""
        if not solvers:
            return []
        n, columns = sides[0].shape
        # Threads that no shift keeps busy share the columns.
        spare = workers.count // len(solvers) if self.concurrent and n > SHARED_COLUMNS else 1
        pieces = max(1, min(spare, columns))
        tasks = [
            (solver, part)
            for solver, W in zip(solvers, sides, strict=True)
            for part in np.array_split(W, pieces, 1)
        ]
        parts = self._map(lambda task: task[0].solve(task[1], adjoint, accuracy), tasks, workers)
        return [beside(*parts[i : i + pieces]) for i in range(0, len(parts), pieces)] if pieces > 1 else parts

    def estimate_all(
        self, solvers: Sequence[Solver], sides: list[Matrix], accuracy: float, workers: Workers
    ) -> list[Matrix]:
        """The same for a projection, which needs `accuracy` only in the energy norm, if there is one."""
        return self.solve_all(solvers, sides, False, accuracy, workers)

    @abstractmethod
    def costs(self, is_complex: bool) -> Costs:
        """The costs at a real or a complex shift."""

    def close(self) -> None:  # noqa: B027
        """Free what garbage collection does not."""
