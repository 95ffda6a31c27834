"""What the dense solvers return."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core.errors import warn
from ..core.linalg import Matrix, Vector


@dataclass(kw_only=True, eq=False, repr=False)
class DenseSolution:
    """The solution X of a dense matrix equation, and how it was found.

    Attributes
    ----------
    X
        The solution.
    dual
        The solution of the dual equation, where the iteration yields it.
    K
        The m × n gain of a Riccati equation that was given with B, u = −K x.
    residual
        ‖sum of the equation's terms‖ / sum of their norms, in Frobenius norms and recomputed from X.
    history
        The relative change of the iterate in each step.
    refinements
        The Newton steps that followed the iteration.
    method
        The method that found X.

    Examples
    --------
    >>> from lowrank_riccati import dense
    >>> solution = dense.care(0, 4, B=1)
    >>> solution.X.round(12), solution.K.round(12), solution.method
    (array([[2.]]), array([[2.]]), 'sda')
    """

    X: Matrix
    dual: Matrix | None = None
    K: Matrix | None = None
    residual: float
    history: Vector = field(default_factory=lambda: np.zeros(0))
    refinements: int = 0
    method: str

    @property
    def iterations(self) -> int:
        """The number of steps that `method` took."""
        return len(self.history)

    def __repr__(self) -> str:
        return f"DenseSolution(shape={self.X.shape}, residual={self.residual:.1e}, method={self.method!r})"


class Outcome(NamedTuple):
    """A verified solution, and what its user should be told about it."""

    solution: DenseSolution
    caveat: str | None = None
    #: Whether the caveat is about X itself, and not just about its residual.
    is_critical: bool = False

    def announce(self) -> DenseSolution:
        """Issue the caveat as an `AccuracyWarning`, and return the solution."""
        if self.caveat:
            warn(self.caveat)
        return self.solution
