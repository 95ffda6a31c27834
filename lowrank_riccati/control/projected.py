"""The Riccati differential equation on one basis: its solution, and what shows that solution's errors."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.factors import Factored, beside
from ..core.linalg import Matrix, Vector, adjoint
from ..iterations.problem import Problem
from ..pencils.feedback import ClosedLoop
from .basis import Galerkin

#: The random vectors by which norms of large matrices are estimated, to about 25%.
SKETCH = 24
#: What has decayed to this fraction of its earlier size is judged against that size.
DECAYED = 1e-8
#: So is a gain below this fraction of `Sample.possible_gain`, as before a transport has arrived.
FAINT = 1e-6
#: Two times that differ by less than this fraction are the same.
SAME_TIME = 1e-13
#: A mode is a resonance if its frequency is this many times both its damping and the horizon's rate.
RESONANT = 3.0


class Sample(NamedTuple):
    """E X E* and E X G at one time, as random vectors see them. Samples from any two bases compare."""

    X: Matrix
    gain: Matrix
    #: The gain of an input of the same strength at the place where X is largest.
    possible_gain: float


def _distance(old: Matrix, new: Matrix, least_size: float) -> float:
    return float(np.linalg.norm(new - old)) / (max(float(np.linalg.norm(new)), least_size) or 1)


def largest_change(old: dict[float, Sample], new: dict[float, Sample]) -> float:
    """The largest relative change of X or the gain, at any of the times that both have."""
    change = largest_X = largest_gain = 0.0
    for time in sorted(old.keys() & new.keys()):
        X, gain, possible_gain = new[time]
        largest_X = max(largest_X, float(np.linalg.norm(X)))
        largest_gain = max(largest_gain, float(np.linalg.norm(gain)))
        change = max(
            change,
            _distance(old[time].X, X, DECAYED * largest_X),
            _distance(old[time].gain, gain, max(DECAYED * largest_gain, FAINT * possible_gain)),
        )
    return change


class Sketch:
    """Random vectors Ω, as A* Ω and E* Ω."""

    def __init__(self, problem: Problem) -> None:
        pencil = problem.pencil
        self.vectors = np.random.default_rng(0).standard_normal((pencil.n, 2 * SKETCH)) / np.sqrt(SKETCH)
        self.images = beside(pencil.H.apply_A(self.vectors), pencil.H.apply_E(self.vectors))


class ProjectedEquation:
    """The equation E X' E* = left side of `problem`, from X(0) = Z0 Z0*, for X = V Y V*."""

    def __init__(self, galerkin: Galerkin, problem: Problem, Z0: Matrix, sketch: Sketch) -> None:
        from ..dense.iterations.flow import DifferentialEquation

        pencil = problem.pencil
        self.galerkin = galerkin
        self.G = galerkin.restrict(problem.G)
        self.H = galerkin.H
        if isinstance(pencil, ClosedLoop):
            self.H = self.H - galerkin.test(pencil.L) @ adjoint(self.G)
        constant = Factored(galerkin.test(problem.constant.Z), problem.constant.signs)
        self._equation = DifferentialEquation(adjoint(self.H), self.G, constant)
        self._start = Factored.positive(galerkin.test(pencil.apply_E(Z0)))
        self._constant_norm = problem.constant.norm()
        self._sketch = sketch

    @cached_property
    def _sketched(self) -> tuple[Matrix, Matrix, Matrix]:
        """Ω₁* (A V − E V H), Ω₁* E V and Ω₂* E V, for the two halves of the random vectors."""
        AV, _, EV, other = np.vsplit(adjoint(self.galerkin.restrict(self._sketch.images)), 4)
        return AV - EV @ self.H, EV, other

    def sample(self, Y: Factored, time: float) -> Sample:
        """What the random vectors see of a solution."""
        _, first, second = self._sketched
        rows = first @ Y.Z * Y.signs
        # The strength of an input is what it moves in this time, not the size of a penalty in its entries.
        moved = np.linalg.lstsq(np.eye(len(self.H)) - time * adjoint(self.H), self.G, rcond=0)[0]
        strength = min(np.linalg.norm(moved), np.linalg.norm(self.G))
        return Sample(
            X=rows @ adjoint(second @ Y.Z),
            gain=rows @ (adjoint(Y.Z) @ self.G),
            possible_gain=float(np.linalg.norm(rows @ adjoint(Y.Z)) * strength),
        )

    def at_all_scales(self, first: float, last: float) -> dict[float, Factored]:
        """Y at `last`, half of that, and so on down to `first`: one chain of doublings gives all."""
        solutions = {}
        for flow, count in self._equation.flows(last):
            if 1 < count <= 2 * last / first:
                solutions[last / count] = flow(self._start)
        solutions[last] = flow.repeated(count, self._start)
        return solutions

    def at(self, times: Vector) -> list[Factored]:
        """Y at the times, in their order. Steps of one length share their flow."""
        Y = self._start
        solutions = [Y] * len(times)
        now = 0.0
        step = np.inf
        for k in np.argsort(times):
            if times[k] > now * (1 + SAME_TIME) and len(self.H):
                if abs(now + step - times[k]) > SAME_TIME * times[k]:
                    step = times[k] - now
                    flow, count = self._equation.longest_flow(step)
                Y = flow.repeated(count, Y)
                now += step
            solutions[k] = Y
        return solutions

    def rounding_error(self, times: Vector, solutions: list[Factored]) -> float:
        """Solve again for the first and the last time, such that no rounding error is the same.

        The coordinates are rescaled by random factors near 1, and each time is reached in three equal steps.
        """
        if not len(self.H):
            return 0.0
        units = np.random.default_rng(0).uniform(0.7, 1.4, len(self.H))
        equation = self._equation.rescaled(units)
        first, second = {}, {}
        for k in {int(np.where(times > 0, times, np.inf).argmin()), int(times.argmax())}:
            flow, count = equation.longest_flow(times[k] / 3)
            Y = flow.repeated(3 * count, Factored.positive(units[:, None] * self._start.Z))
            first[times[k]] = self.sample(solutions[k], times[k])
            second[times[k]] = self.sample(Factored(Y.Z / units[:, None], Y.signs), times[k])
        return largest_change(first, second)

    def residual(self, Y: Factored) -> float:
        """Estimate the Frobenius norm of (A V − E V H) Y (E V)* and its adjoint, over the terms at time 0."""
        lack, first, second = self._sketched
        slope = first @ self.H @ (self._start @ adjoint(second))
        scale = self._constant_norm + np.linalg.norm(slope, 2)
        return float(np.sqrt(2) * np.linalg.norm(lack @ (Y @ adjoint(second))) / (scale or 1))

    def closed_loop(self, Y: Factored) -> Matrix:
        """H under the feedback of Y."""
        return self.H - (Y @ self.G) @ adjoint(self.G)

    def lacking_resonance(self, Y: Factored, horizon: float) -> complex | None:
        """The mode of the closed loop whose residual spoils Y most, if that is a resonance."""
        rates, vectors = np.linalg.eig(self.closed_loop(Y))
        damping = np.abs(rates.real) + 1 / horizon
        shares = np.linalg.norm(np.linalg.lstsq(vectors, Y.to_dense())[0], axis=1)
        worst = (np.linalg.norm(self._sketched[0] @ vectors, axis=0) * shares / damping).argmax()
        return complex(rates[worst]) if abs(rates[worst].imag) > RESONANT * damping[worst] else None
