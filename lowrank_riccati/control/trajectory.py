"""What `differential_riccati` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import overload

import numpy as np

from ..core.factors import Factored
from ..core.linalg import Matrix, Operator, Vector, adjoint
from ..core.results import LowRankSolution, Stats
from ..core.storage import save_gains


@dataclass(eq=False, repr=False)
class Trajectory(Sequence[LowRankSolution]):
    """X(`times`[k]) = `basis` `coordinates`[k] `basis`*. An index forms that solution, with its gain.

    Attributes
    ----------
    times
        The times, in the order in which they were given.
    basis
        The n × r basis that serves all times.
    coordinates
        One r × r matrix for each time.
    residuals
        At each time the residual, estimated in well-scaled units, relative to its terms at 0.
    error
        An estimate of the relative error of X and K: the larger of their change with the last enlargement of
        the basis, and of their distance from a second solution with other rounding errors.
    converged
        Whether that meets `tol`.
    stats
        What the solve did.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> result = lr.differential_riccati([[0.0]], [1], [1], times=[0, 1, 2])
    >>> len(result), result.K.shape, result[2].rank
    (3, (3, 1, 1), 1)
    """

    times: Vector
    basis: Matrix
    coordinates: Matrix
    #: R⁻¹ B* `basis` `coordinates`[k] for each k, then R⁻¹ S* and the model's E.
    _small_gains: Matrix
    _cross_gain: Matrix
    _E: Operator | None
    residuals: Vector
    error: float
    converged: bool
    stats: Stats

    def _gains(self, small: Matrix) -> Matrix:
        count, m, r = small.shape
        rows = small.reshape(count * m, r) @ adjoint(self.basis)
        if self._E is not None and rows.size:
            rows = rows @ self._E
        return rows.reshape(count, *self._cross_gain.shape) + self._cross_gain

    @cached_property
    def K(self) -> Matrix:
        """The gains R⁻¹ (B* X E + S*) at all times, with the shape (times, m, n), formed on first use."""
        return self._gains(self._small_gains)

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, k: int) -> LowRankSolution: ...

    @overload
    def __getitem__(self, k: slice) -> list[LowRankSolution]: ...

    def __getitem__(self, k: int | slice) -> LowRankSolution | list[LowRankSolution]:
        if isinstance(k, slice):
            return [self[i] for i in range(len(self))[k]]
        small = Factored.graded(self.coordinates[k])
        if not self._cross_gain.any():  # Then a negative part is a rounding error.
            small = small[small.signs > 0]
        return LowRankSolution(
            Z=self.basis @ small.Z,
            D=None if small.definite else np.diag(small.signs),
            K=self._gains(self._small_gains[k][None])[0],
            residual=float(self.residuals[k]),
            converged=self.converged,
            history=np.zeros(0),
            stats=self.stats,
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write `times` and the gains `K`, for `numpy.load` or MATLAB.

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
        >>> import tempfile, numpy as np, lowrank_riccati as lr
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lr.differential_riccati([[0.0]], [1], [1], times=[0, 1]).save(f"{folder}/gains.npz")
        ...     with np.load(f"{folder}/gains.npz") as saved:
        ...         saved["K"].shape
        (2, 1, 1)
        """
        save_gains(path, self.times, self.K)

    def __repr__(self) -> str:
        n, dimension = self.basis.shape
        return f"Trajectory(times={len(self)}, n={n}, dimension={dimension}, error={self.error:.1e})"
