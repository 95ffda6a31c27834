"""What an iteration is given, and what it yields."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..core.factors import Factored, inner, signed_norm
from ..core.linalg import Matrix, Vector, adjoint
from ..core.parallel import Workers
from ..pencils.base import Pencil
from ..pencils.feedback import close_loop


@dataclass(frozen=True)
class Problem:
    """A X E* + E X A* − E X G J G* X E* + constant = 0, to a residual norm of `target`.

    Every equation of the library is brought to this form. For a linear one G has no columns.
    """

    pencil: Pencil
    constant: Factored
    G: Matrix
    target: float
    #: Whether an unstable eigenvalue is to be reported, by `UnstableError`, as soon as it shows.
    watch_stability: bool = True
    #: For one stage of a longer iteration: the target at the end, down to which the residual must be true.
    final_target: float = np.inf
    #: Vectors T with which a residual W counts as [W; T* W]: what the answer sees of it counts for more.
    emphasis: Matrix | None = None
    #: The diagonal of J, which has entries −1 where R is indefinite.
    J: Vector | float = 1.0

    @property
    def is_real(self) -> bool:
        """Whether X is real, so that complex shifts come in conjugate pairs."""
        return not (self.pencil.is_complex or np.iscomplexobj(self.constant.Z) or np.iscomplexobj(self.G))

    @property
    def dtype(self) -> type:
        """The type of X."""
        return float if self.is_real else complex

    @property
    def workers(self) -> Workers:
        """The threads to use."""
        return self.pencil.resources.workers

    @property
    def precision(self) -> float:
        """The residual norm below which errors of inexact solves and of compression must stay."""
        return min(self.target, self.final_target)

    def gram(self, W: Matrix) -> Matrix:
        """Return W* W in the norm to which `target` refers."""
        products = inner(W, W, self.workers)
        if self.emphasis is None:
            return products
        seen = inner(self.emphasis, W, self.workers)
        return products + adjoint(seen) @ seen

    def size(self, W: Factored) -> float:
        """The norm of a residual, to be held against `target`."""
        return signed_norm(self.gram(W.Z), W.signs)

    def feedback(self, X: Factored) -> Matrix:
        """Return L = E X G J, with which the closed loop is A − L G*."""
        if not self.G.size:
            return self.G
        return self.pencil.apply_E(X.times_inputs(self.G, self.workers) * self.J)

    def quadratic(self, L: Matrix) -> Factored:
        """The term E X G J G* X E*, from the feedback L."""
        return Factored(L, self.J * np.ones(L.shape[1]))

    def closed_loop(self, X: Factored) -> Pencil:
        """The pencil of the equation's linearization at X."""
        return self.with_feedback(self.feedback(X))

    def with_feedback(self, L: Matrix) -> Pencil:
        """The pencil (A − L G*, E)."""
        return close_loop(self.pencil, L, self.G)


@dataclass(frozen=True)
class Step:
    """The state of an iteration. `solution` and `residual` are good until the next step is taken."""

    #: The iteration's own value for the `size` of the residual.
    estimate: float
    shifts: Sequence[complex]
    #: How many vectors of length n the solution takes.
    columns: int
    solution: Callable[[], Factored]
    #: The residual matrix, where the iteration has it.
    residual: Callable[[], Factored] | None = None


Method: TypeAlias = Callable[[Problem], Iterator[Step]]
