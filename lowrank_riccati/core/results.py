"""What the sparse solvers return."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any, ClassVar

import numpy as np

from . import storage
from .errors import InputError
from .linalg import Matrix, Vector, adjoint, hermitian_part


@dataclass
class Stats:
    """What a solve did. Fields can be read as attributes or by name, `stats["solves"]`."""

    #: The methods that ran, joined by "+" if one took over from another.
    method: str = ""
    backend: str = ""
    #: Shifts applied; a conjugate pair counts once.
    iterations: int = 0
    factorizations: int = 0
    #: Solves with a factorization, each for a block of columns.
    solves: int = 0
    #: Wall time by phase, and under "total" their sum.
    seconds: dict[str, float] = field(default_factory=dict)
    #: The shifts s of A + s E, in the order of use.
    shifts: Vector = field(default_factory=lambda: np.zeros(0, complex), repr=False)

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


@dataclass(frozen=True)
class Progress:
    """What a `callback` receives after each step."""

    iteration: int
    #: The iteration's own estimate of the relative residual.
    residual: float
    #: Columns of the factor, before compression.
    columns: int
    method: str


@dataclass(kw_only=True, eq=False, repr=False)
class _Solution:
    #: ‖residual matrix‖₂ / ‖constant term‖₂, recomputed from the returned factors.
    residual: float
    converged: bool
    #: The iteration's estimate of the residual after each step.
    history: Vector
    stats: Stats

    #: What a saved file calls this class.
    _KIND: ClassVar[str]
    # Makes `array @ solution` call __rmatmul__ instead of treating the solution as a scalar.
    __array_ufunc__ = None

    def _factors(self) -> tuple[Matrix, Matrix | None, Matrix]:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of X."""
        left, _, right = self._factors()
        return len(left), len(right)

    @property
    def rank(self) -> int:
        """The number of columns of the factor."""
        return int(self._factors()[0].shape[1])

    def to_dense(self) -> Matrix:
        """Form X. Mind its size."""
        left, middle, right = self._factors()
        X = (left if middle is None else left @ middle) @ adjoint(right)
        return hermitian_part(X) if left is right else X

    def __matmul__(self, other: Any) -> Matrix:
        left, middle, right = self._factors()
        inner = adjoint(right) @ other
        return left @ (inner if middle is None else middle @ inner)

    def __rmatmul__(self, other: Any) -> Matrix:
        left, middle, right = self._factors()
        inner = other @ left
        return (inner if middle is None else inner @ middle) @ adjoint(right)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the solution to a .npz or .mat file that `load_solution` reads."""
        storage.save_solution(path, self._KIND, vars(self) | {"stats": vars(self.stats)})


@dataclass(kw_only=True, eq=False, repr=False)
class LowRankSolution(_Solution):
    """The solution X = Z Z*, or X = Z D Z* if D is not None, of a symmetric equation."""

    #: None only after `gain_only=True`.
    Z: Matrix | None
    D: Matrix | None = None
    #: The gain of a Riccati equation, u = −K x.
    K: Matrix | None = None
    #: From `kalman` in discrete time: the n × p gain by which a measurement corrects the present estimate.
    filter_gain: Matrix | None = None
    #: From `hinf_feedback`: the bound on the closed loop's H∞ norm.
    gamma: float | None = None

    _KIND = storage.LOW_RANK_SOLUTION

    def _factors(self) -> tuple[Matrix, Matrix | None, Matrix]:
        if self.Z is None:
            raise InputError("This solution holds only the gain K. Solve without gain_only=True to get X.")
        return self.Z, self.D, self.Z

    @property
    def L(self) -> Matrix | None:
        """K*, which for the result of `kalman` is the filter gain."""
        return None if self.K is None else adjoint(self.K)

    def __repr__(self) -> str:
        size = "gain only" if self.Z is None else f"n={len(self.Z)}, rank={self.rank}"
        return f"LowRankSolution({size}, residual={self.residual:.1e}, method={self.stats.method!r})"


@dataclass(kw_only=True, eq=False, repr=False)
class SylvesterSolution(_Solution):
    """The solution X = left right* of a Sylvester equation."""

    left: Matrix
    right: Matrix

    _KIND = storage.SYLVESTER_SOLUTION

    def _factors(self) -> tuple[Matrix, Matrix | None, Matrix]:
        return self.left, None, self.right

    def __repr__(self) -> str:
        return f"SylvesterSolution(shape={self.shape}, rank={self.rank}, residual={self.residual:.1e})"
