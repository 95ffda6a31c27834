"""A small dense model that stands in for a large one, far more accurately than any reduced model needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.errors import Error
from ..core.linalg import Matrix, Vector, adjoint, hermitian_part
from .sweep import StateSpace, Sweep

#: Takes k × r coordinates to the n × r vectors that they stand for.
Lift = Callable[[Matrix], Matrix]


def is_dissipative(A: Matrix) -> bool:
    """Whether A + A* ⪯ 0, up to the rounding errors of a projection."""
    return bool(np.linalg.eigvalsh(hermitian_part(A)).max(initial=0) <= 1e-11 * np.abs(A).max(initial=0))


@dataclass(frozen=True)
class Setback:
    """What a method returns in place of a surrogate when it gives up."""

    #: Why, as a clause for the record of a reduction.
    reason: str
    #: What to raise if no other method is left.
    error: Error
    #: Whether the model is to blame, because it has too many features, and not the method.
    lacks_low_rank: bool = False


@dataclass(frozen=True)
class Surrogate:
    """The projection `model` = (W* A V, W* B, C V, D) of a large system, with W* E V = I.

    V and W are tall, so they are only applied: `right(Y)` is V Y, and `left(Y)` is W Y.
    """

    model: StateSpace
    right: Lift
    left: Lift
    #: If the model is balanced, its Hankel singular values, and after them those of the states left out.
    hsv: Vector | None = None
    #: Whether A + A* ⪯ 0, so that every orthogonal projection is stable.
    dissipative: bool = False
    #: What has made the model differ from that projection, as clauses for the record of a reduction.
    changes: tuple[str, ...] = ()

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.model.A)

    @cached_property
    def sweep(self) -> Sweep:
        """The transfer function."""
        return Sweep(self.model)

    def projected(self, V: Matrix, W: Matrix, hsv: Vector | None = None) -> "Surrogate":
        """Project further, on the coordinates V and W with W* V = I."""
        A, B, C, D, dt = self.model
        return Surrogate(
            StateSpace(adjoint(W) @ (A @ V), adjoint(W) @ B, C @ V, D, dt),
            lambda Y: self.right(V @ Y),
            lambda Y: self.left(W @ Y),
            hsv,
            self.dissipative and V is W,
            self.changes,
        )

    def noting(self, change: str) -> "Surrogate":
        """The same, with one more of its `changes` on record."""
        return replace(self, changes=(*self.changes, change))

    def changed(self, **matrices: Matrix) -> "Surrogate":
        """The same with some of A, B, C and D replaced."""
        return replace(self, model=self.model._replace(**matrices))  # type: ignore[arg-type]

    def gramian_factors(self) -> tuple[Matrix, Matrix]:
        """Zp and Zq of a stable model, whose Gramians are Zp Zp* and Zq Zq*."""
        from ..dense.gramians import gramian_pair

        A, B, C, _, dt = self.model
        if dt is None:
            return gramian_pair(A, B, C)
        # The Cayley transform has the same Gramians.
        inverse = np.linalg.inv(A + np.eye(len(A)))
        return gramian_pair(np.eye(len(A)) - 2 * inverse, np.sqrt(2) * inverse @ B, np.sqrt(2) * C @ inverse)
