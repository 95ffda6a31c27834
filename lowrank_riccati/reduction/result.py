"""What a reduction returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.linalg import Matrix, Vector
from ..core.results import LowRankSolution, Stats
from ..systems.system import System

Gramians = tuple[LowRankSolution, LowRankSolution]


class _OnFirstUse:
    """A field that may be given as a function, which is called when the field is first read."""

    def __get__(self, reduction: Any, owner: type | None = None) -> Gramians | None:
        if reduction is None:
            return None
        if callable(reduction._gramians):
            reduction._gramians = reduction._gramians()
        return reduction._gramians

    def __set__(self, reduction: Any, value: Gramians | Callable[[], Gramians] | None) -> None:
        reduction._gramians = value


@dataclass(eq=False, repr=False)
class Reduction:
    """A reduced model, with how far it may be from the full one and how far it was found to be.

    Attributes
    ----------
    system
        The reduced model. Unless an option says otherwise, it is (W* A V, W* B, C V, D) with W* E V = I.
    hsv
        All Hankel singular values that the Gramians resolve; for LQG balancing, the characteristic values.
    error_bound
        A bound on ‖G − Gᵣ‖∞, or None with an option for which no theorem gives one.
    measured_error
        The largest ‖G − Gᵣ‖₂ seen where the full model was really evaluated.
    channel_errors
        p × m: the largest error of each channel, over that channel's own peak gain.
    kept_poles
        The poles that `keep_unstable` has kept exactly.
    V, W
        The right and left bases, with a row for each state of the full model.
    gramians : tuple or None
        The two solutions that were balanced, with their true residuals. None if no Gramians were.
    stats
        All the work of the reduction, its route, and the reason for that route.
    is_lqg
        Whether the Riccati equations were balanced, so that `error_bound` is on the coprime factors.
    band
        The angular frequencies between which the model is accurate, if it is not at all of them.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> reduction = lr.balanced_truncation(lr.gallery.heat(6), order=3)
    >>> reduction.V.shape, reduction.measured_error <= reduction.error_bound
    ((36, 3), True)
    """

    system: System
    hsv: Vector
    error_bound: float | None
    V: Matrix
    W: Matrix
    gramians: _OnFirstUse = _OnFirstUse()
    measured_error: float = float("nan")
    stats: Stats = field(default_factory=Stats)
    is_lqg: bool = False
    band: tuple[float, float] | None = None
    #: The checked surrogate that was truncated, which pictures show in place of a large model.
    _reference: System | None = None
    #: The number of states that were kept exactly, and so have no entry in `hsv`.
    _exact: int = 0
    channel_errors: Matrix = field(default_factory=lambda: np.zeros((0, 0)))
    kept_poles: Vector = field(default_factory=lambda: np.zeros(0, complex))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_gramians": self.gramians}

    @property
    def order(self) -> int:
        """The number of states kept."""
        return self.system.n

    def __repr__(self) -> str:
        bound = "None" if self.error_bound is None else f"{self.error_bound:.2e}"
        return f"Reduction(order={self.order}, error_bound={bound}, measured_error={self.measured_error:.2e})"
