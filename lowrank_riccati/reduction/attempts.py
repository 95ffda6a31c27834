"""One attempt at a reduction: a truncated surrogate, held against the full model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.linalg import Matrix, Vector
from ..projection.surrogate import Surrogate
from ..projection.sweep import axis
from ..systems.system import System
from .measure import Channels
from .result import Gramians
from .route import Route
from .split import Part, assemble, polynomial_parts

#: The surrogate is good enough if its error is within this share of the reduced model's.
DOUBT = 0.1
#: Relative to the scale of `tol`, errors below this are not complained of unless `tol` asks for less.
NEGLIGIBLE = 1e-8


@dataclass
class Attempt:
    """A reduced model whose bases are yet to be formed, and what is known of its error."""

    build: Callable[[], tuple[System, Matrix, Matrix]]
    hsv: Vector
    bound: float | None
    measured: float
    #: What `tol` is relative to, and the error that the truncation alone is expected to leave.
    scale: float
    expected: float
    #: How far the surrogate may be from the full model, and the frequency at which it was farthest.
    doubt: float
    weakest: float
    #: The order of the rest, and what is wrong with the result if no better surrogate mends it.
    order: int
    complaint: str | None = None
    gramians: Gramians | Callable[[], Gramians] | None = None
    reference: System | None = None
    channels: Channels | None = None
    #: G − Gᵣ wherever the full model was evaluated.
    gaps: Matrix | None = None
    #: What was done to the model beyond projecting it, as clauses for `stats.reason`.
    changes: tuple[str, ...] = ()

    @property
    def wants_more(self) -> bool:
        """Whether a better surrogate is worth having."""
        harmless = max(DOUBT * self.expected, NEGLIGIBLE * self.scale / 100)
        return self.complaint is not None or self.doubt > harmless


def builder(
    route: Route, reduced: Surrogate, exact: list[Part]
) -> Callable[[], tuple[System, Matrix, Matrix]]:
    """The function that joins the reduced rest with the exact parts, and forms V and W."""
    kept = route.kept
    lift = route.lifter()

    def build() -> tuple[System, Matrix, Matrix]:
        parts = [*kept, lift(Part.of(reduced)), *exact]
        return assemble(parts, reduced.model.D, route.system)

    return build


def reference(route: Route, surrogate: Surrogate) -> System:
    """The surrogate with all exact parts: a small system that stands in for the full one."""
    A, B, C, D, _ = surrogate.model
    parts = [*route.kept, Part(A, B, C, A, A), *polynomial_parts(route.polynomial, 0)]
    return assemble([part._replace(V=A[:0], W=A[:0]) for part in parts], D, route.system)[0]


def static_matcher(route: Route, surrogate: Surrogate) -> Callable[[Surrogate], Surrogate]:
    """The function that puts into a model's D what it lacks of the static gain, if that is to be matched."""
    if not route.request.match_dc:
        return lambda model: model
    zero = axis(np.zeros(1), surrogate.model.dt)
    gain = route.static_gain()
    target = surrogate.sweep(zero)[0] if gain is None else gain

    def match(model: Surrogate) -> Surrogate:
        gap = target - model.sweep(zero)[0]
        return model.changed(D=model.model.D + (gap if model.sweep.is_complex else gap.real))

    return match
