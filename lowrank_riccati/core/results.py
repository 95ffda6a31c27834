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
    """What a solve did. Fields can be read as attributes or by name, `stats["solves"]`.

    Attributes
    ----------
    method
        The methods that ran, joined by "+" if one took over from another.
    backend
        What solved with A + s E.
    iterations
        The steps taken, as `maxiter` and `callback` count them.
    factorizations
        The matrices A + s E that were factored.
    solves
        Solves with a factorization, each for a block of columns.
    seconds
        Wall time by phase, and under "total" their sum.
    shifts
        The shifts s of A + s E, in the order of use.
    reason
        For a reduction: why it took its route, with every fallback and correction on the way.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> stats = lr.lyapunov([[-2.0]], B=[1], method="adi", shifts=[-2]).stats
    >>> stats.method, stats["iterations"]
    ('adi', 1)
    """

    method: str = ""
    backend: str = ""
    iterations: int = 0
    factorizations: int = 0
    solves: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    shifts: Vector = field(default_factory=lambda: np.zeros(0, complex), repr=False)
    reason: str = ""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


@dataclass(frozen=True)
class Progress:
    """What a `callback` receives after each step.

    Attributes
    ----------
    iteration
        The number of steps so far.
    residual
        The iteration's own estimate of the relative residual.
    columns
        The columns of the factor, before compression.
    method
        The method that took the step.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> steps = []
    >>> _ = lr.lyapunov([[-2.0]], B=[1], method="adi", shifts=[-1], callback=steps.append)
    >>> steps[0].iteration, round(steps[0].residual, 3)
    (1, 0.111)
    """

    iteration: int
    residual: float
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
        """Form X. Mind its size: `X @ v` and `v @ X` multiply without forming it.

        Returns
        -------
        ndarray
            X, of the shape `shape`.

        Raises
        ------
        InputError
            After `gain_only=True`, which keeps no X.

        Examples
        --------
        >>> import lowrank_riccati as lr
        >>> lr.lyapunov([[-2.0]], B=[4]).to_dense().round(12)
        array([[4.]])
        """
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
        """Write the solution for `load_solution`. A file that exists is replaced atomically.

        Parameters
        ----------
        path
            A file with the suffix .npz or .mat.

        Raises
        ------
        InputError
            For another suffix, or if the file cannot be written.

        Examples
        --------
        >>> import tempfile, lowrank_riccati as lr
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lr.lyapunov([[-2.0]], B=[4]).save(f"{folder}/X.npz")
        ...     lr.load_solution(f"{folder}/X.npz").rank
        1
        """
        storage.save_solution(path, self._KIND, vars(self) | {"stats": vars(self.stats)})


@dataclass(kw_only=True, eq=False, repr=False)
class LowRankSolution(_Solution):
    """The solution X = Z Z*, or X = Z D Z* if D is not None, of a symmetric equation.

    `X @ v` and `v @ X` multiply by it without forming it.

    Attributes
    ----------
    Z
        The n × rank factor. None only after `gain_only=True`.
    D
        None, or for an indefinite X a diagonal matrix with the entries ±1.
    K
        The m × n gain of a Riccati equation, u = −K x.
    filter_gain
        From `kalman` in discrete time: the n × p gain by which a measurement corrects the present estimate.
    gamma
        From `hinf_feedback`: the bound on the closed loop's H∞ norm.
    residual : float
        ‖left side of the equation‖₂ / ‖constant term‖₂, recomputed from the returned factors.
    converged : bool
        Whether that meets `tol`, and what was asked of X, such as a gain, has settled.
    history : ndarray
        The iteration's estimate of the residual after each step.
    stats : Stats
        What the solve did.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> X = lr.lyapunov([[-2.0, 0.0], [0.0, -1.0]], B=[2, 0])
    >>> X.shape, X.rank, (X @ [3, 1]).round(12)
    ((2, 2), 1, array([3., 0.]))
    """

    Z: Matrix | None
    D: Matrix | None = None
    K: Matrix | None = None
    filter_gain: Matrix | None = None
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
    """The solution X = left right* of a Sylvester equation.

    `X @ v` and `v @ X` multiply by it without forming it.

    Attributes
    ----------
    left, right : ndarray
        The factors, with `rank` columns each.
    residual : float
        ‖left side of the equation‖₂ / ‖constant term‖₂, recomputed from the returned factors.
    converged : bool
        Whether that meets `tol`.
    history : ndarray
        The iteration's estimate of the residual after each step.
    stats : Stats
        What the solve did.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> X = lr.sylvester([[-1.0, 0.0], [0.0, -3.0]], [[-1.0]], [2, 8], [1])
    >>> X.shape, (X @ [1]).round(12)
    ((2, 1), array([1., 2.]))
    """

    left: Matrix
    right: Matrix

    _KIND = storage.SYLVESTER_SOLUTION

    def _factors(self) -> tuple[Matrix, Matrix | None, Matrix]:
        return self.left, None, self.right

    def __repr__(self) -> str:
        return f"SylvesterSolution(shape={self.shape}, rank={self.rank}, residual={self.residual:.1e})"
