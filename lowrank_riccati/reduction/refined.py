"""What the routes share that enlarge a basis: the whole space as a last resort, and spurious poles."""

from abc import abstractmethod

import numpy as np

from ..core.errors import ConvergenceError
from ..core.linalg import Vector
from ..projection.refinement import Refinement
from ..projection.splitting import is_growing, stable_and_other
from ..projection.surrogate import Setback, Surrogate
from ..projection.sweep import axis, gains, judged_frequencies
from .route import Route

#: How many more poles a projection gets to rid itself of unstable ones that the model does not have.
SECOND_CHANCES = 6


class RefinedRoute(Route):
    """A route whose surrogates come from a `Refinement`."""

    refinement: Refinement
    #: Whether to go over to the whole space, if that is small, rather than give up.
    may_fill = True
    _is_exhausted = False

    @abstractmethod
    def _confirm(self, rates: Vector) -> bool:
        """Ask the pencil about poles that look unstable. Refuse true ones, or keep them and return True."""

    def _stable(self, surrogate: Surrogate) -> tuple[Surrogate, Surrogate | None, float]:
        """Return the stable part, and the remainder with its peak gain."""
        if self.request.band:
            return surrogate, None, 0.0
        stable, other = stable_and_other(surrogate)
        if other is None:
            return stable, None, 0.0
        points = axis(judged_frequencies([surrogate.sweep], None)[1:], None)
        return stable, other, float(gains(other.sweep(points)).max())

    def _settled(self, accuracy: float) -> Surrogate | Setback:
        """A settled projection, without the unstable poles that it has made up."""
        for _ in range(SECOND_CHANCES):
            refinement = self.refinement
            surrogate = refinement.settle(accuracy)
            if isinstance(surrogate, Setback) and refinement.is_small and self.may_fill:
                self.note(f"{surrogate.reason}, so the whole space was taken")
                refinement.fill()
                surrogate = refinement.settle(accuracy)
            if isinstance(surrogate, Setback):
                return surrogate
            stable, other, dropped = self._stable(surrogate)
            self.error = refinement.error + dropped
            self.is_final = refinement.is_final
            if self.request.band:
                # Poles that still wander speak for modes that do not matter, on whichever side they lie.
                suspects = np.array([*filter(is_growing, refinement.settled_poles())])
                if len(suspects) and self._confirm(suspects):
                    continue
            if other is None:
                return stable
            peak = gains(
                stable.sweep(axis(judged_frequencies([stable.sweep], None), None)) - stable.model.D
            ).max()
            if dropped <= 3 * refinement.error + 1e-10 * peak:
                return stable
            rates = other.sweep.rates
            if not self._confirm(rates):
                refinement.add_pole(abs(rates[rates.real.argmax()]))
        reason = "the projection keeps making up unstable poles that the model does not have"
        advice = "Give the frequencies that matter as band=(low, high)."
        return Setback(reason, ConvergenceError(f"No stable surrogate was found: {reason}. {advice}"))

    def make_do(self) -> Surrogate | None:
        latest = self.refinement.latest
        if latest is None:
            return None
        if self.setback is not None and self.request.band is None:
            latest = self.refinement.settled_part(least_order=self.request.order or 0)
        stable, _, dropped = self._stable(latest)
        self.error = self.refinement.error + dropped
        self.is_final = True
        self._is_exhausted = True
        return stable

    def revisit(self, frequency: float) -> None:
        if not self._is_exhausted:
            self.refinement.add_pole(frequency)
            self.is_final = False
