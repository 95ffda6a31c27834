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
        The relative change of X and K with the last enlargement of the basis: an estimate of their error.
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
    #: R⁻¹ B* `basis`, and the model's E.
    _inputs: Matrix
    _E: Operator | None
    residuals: Vector
    error: float
    converged: bool
    stats: Stats

    def _gains(self, coordinates: Matrix) -> Matrix:
        small = self._inputs @ coordinates
        rows = small.reshape(len(small) * len(self._inputs), self.basis.shape[1]) @ adjoint(self.basis)
        return (rows if self._E is None or not rows.size else rows @ self._E).reshape(
            *small.shape[:2], len(self.basis)
        )

    @cached_property
    def K(self) -> Matrix:
        """The gains R⁻¹ B* X E at all times, with the shape (times, m, n). They are formed on first use."""
        return self._gains(self.coordinates)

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
        return LowRankSolution(
            Z=self.basis @ small[small.signs > 0].Z,
            K=self._gains(self.coordinates[k][None])[0],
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
