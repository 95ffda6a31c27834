"""The H∞ problem of a small plant, as a game between the control u and the disturbance w.

A level γ can be had if and only if the Riccati equation with the weight −γ² on w has a stabilizing solution
at which the game is concave in w, and whose gain for u alone stabilizes too (Doyle, Glover, Khargonekar and
Francis, 1989; in discrete time, Başar and Bernhard, 1995). The last condition is equivalent to X ⪰ 0, but it
is one on eigenvalues, and so does not depend on the coordinates.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.errors import Error
from ..core.linalg import EPS, Matrix, Vector, adjoint
from ..projection.sweep import StateSpace, Sweep, gains
from ..systems.peaks import highest_peaks

#: The relative width to which the least level is bracketed.
RESOLUTION = 1e-4


class Trial(NamedTuple):
    """What is known of one level. If rounding errors hide the answer, it is neither reached nor refuted."""

    #: The solution of the Riccati equation, if the level is reached.
    X: Matrix | None = None
    is_refuted: bool = False


def with_feedback(plant: StateSpace, K: Matrix) -> StateSpace:
    """Add −K x to the first inputs, of which there are as many as K has rows."""
    m = len(K)
    return plant._replace(A=plant.A - plant.B[:, :m] @ K, C=plant.C - plant.D[:, :m] @ K)


def from_disturbances(plant: StateSpace, controls: int) -> StateSpace:
    """The plant without its first inputs."""
    return plant._replace(B=plant.B[:, controls:], D=plant.D[:, controls:])


class Game:
    """A stable `plant` from [u; w] to z, of whose inputs the first `controls` are u."""

    def __init__(self, plant: StateSpace, controls: int) -> None:
        self._plant = plant
        self._controls = controls
        self._trials: dict[float, Trial] = {}

    @cached_property
    def upper_bound(self) -> float:
        """The level that u = 0 reaches."""
        return highest_peaks(Sweep(from_disturbances(self._plant, self._controls))).height

    @cached_property
    def lower_bound(self) -> float:
        """The level that not even a control with foresight beats.

        At and below it the Hamiltonian matrix has eigenvalues on the axis.
        """

        def beyond_control(values: Matrix) -> Vector:
            by_control, by_disturbance = np.split(values, [self._controls], axis=2)
            reach = np.linalg.qr(by_control).Q
            return gains(by_disturbance - reach @ (reach.conj().mT @ by_disturbance))

        return highest_peaks(Sweep(self._plant), beyond_control).height

    def trial(self, gamma: float) -> Trial:
        """Decide whether a state feedback keeps the norm below `gamma`."""
        if gamma not in self._trials:
            self._trials[gamma] = self._decide(gamma)
        return self._trials[gamma]

    def _decide(self, gamma: float) -> Trial:
        from ..dense import without_warnings

        if gamma <= self.lower_bound:
            return Trial(is_refuted=True)
        A, B, C, D, dt = self._plant
        m = self._controls
        # In these units of the inputs, the weights of u and w are near 1 and −1.
        is_disturbance = np.arange(B.shape[1]) >= m
        units = np.where(is_disturbance, gamma, np.linalg.norm(D, axis=0))
        B = B / units
        D = D / units
        R = adjoint(D) @ D - np.diag(is_disturbance)
        try:
            solution = without_warnings.riccati(A, adjoint(C) @ C, B, R, adjoint(C) @ D, dt is not None)
        except Error:
            return Trial()
        assert solution.K is not None
        curvature = R if dt is None else R + adjoint(B) @ solution.X @ B
        is_concave = np.linalg.eigvalsh(curvature[m:, m:]).max() < 0
        loop = with_feedback(StateSpace(A, B, C, D, dt), solution.K[:m])
        if is_concave and Sweep(loop).is_stable:
            return Trial(solution.X)
        return Trial(is_refuted=True)

    @cached_property
    def least_level(self) -> float:
        """A level at most `RESOLUTION` above one that is not reached, by bisection between the bounds."""
        high = self.upper_bound * (1 + RESOLUTION / 2)
        low = max(self.lower_bound, EPS * high)
        # Often the lower bound is the answer. If it is far off, the answer is likelier near the upper one.
        gamma = max(low * (1 + RESOLUTION / 2), high / 100)
        while high > low * (1 + RESOLUTION):
            if self.trial(gamma).X is None:
                low = gamma
            else:
                high = gamma
            gamma = max(np.sqrt(low * high), high / 100)
        return float(high)
