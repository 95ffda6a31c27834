"""What a back end is: the protocol that users implement, and the richer one used inside."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol, runtime_checkable

from ..core.linalg import Matrix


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


class Solver(ABC):
    """A factorization or preconditioner for one shift. Right-hand sides have its own dtype."""

    nbytes: float = 0

    @abstractmethod
    def solve(self, rhs: Matrix, adjoint: bool, accuracy: float) -> Matrix:
        """Solve, if iteratively then to the relative residual `accuracy`."""

    def proves_negative_definite(self) -> bool:
        """Whether the pivots of this Hermitian matrix show that it is negative definite."""
        return False

    def proves_positive_definite(self) -> bool:
        """Whether they show that it is positive definite."""
        return False


class Engine(ABC):
    """Makes a `Solver` for each shift; an infinite shift asks for E alone."""

    name: str
    #: Whether solves are accurate to rounding, whatever `accuracy` is.
    exact = True
    #: Whether work in several threads is safe and gains time.
    concurrent = True
    #: Whether a solve takes its columns one by one, so that threads may as well share them.
    by_column = False
    #: More solvers than this are not worth their memory.
    most_kept = 48
    #: A factorization in progress takes this many times the memory that it keeps.
    peak = 1.3

    def prepare(self) -> None:  # noqa: B027
        """Do the work that all shifts share, once."""

    @abstractmethod
    def factorize(self, shift: complex) -> Solver:
        """Raise `SingularShift` if there is no solver for this shift."""

    @abstractmethod
    def costs(self, is_complex: bool) -> Costs:
        """The costs at a real or a complex shift."""

    def close(self) -> None:  # noqa: B027
        """Free what garbage collection does not."""
