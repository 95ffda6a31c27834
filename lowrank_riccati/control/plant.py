"""The large plant of an H∞ problem: its Riccati equations, its projection, and the norm of its closed loop.

With P the solution for γ = ∞, the solution for any level lies between P and a multiple of P. So P spans all
that a feedback needs to know of the state, and a filter's covariance all that u and w can do to it. Balancing
the two gives a small plant with the same least level, in coordinates that do not depend on the user's units.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backends.protocol import SingularShift
from ..core.errors import ConvergenceError
from ..core.factors import Factored, combine, inner
from ..core.linalg import Matrix, Vector, adjoint
from ..core.results import LowRankSolution
from ..iterations.spectrum import unstable_modes
from ..pencils.matrices import multiply
from ..projection.sweep import StateSpace, Sweep, axis, gains
from ..reduction.split import project
from ..solvers.goal import GAIN_GOAL
from ..solvers.riccati import checked_cost, riccati_equation, solve_riccati
from ..solvers.verification import verify
from ..systems.peaks import highest_peaks
from ..systems.solver import SystemSolver
from ..systems.system import System
from .game import Game, from_disturbances, with_feedback

#: The solutions that only give bases are not judged by their residuals.
BASIS_GOAL = replace(GAIN_GOAL, needs_residual=False)
#: A balanced state with less than this characteristic value moves the least level by about as little.
NEGLIGIBLE = 1e-9
#: The full model is evaluated at so many of the loop's peaks, and at as many frequencies among its poles.
CHECKS = 3


class Projection(NamedTuple):
    """The `game` of the regulated plant on the states V, which were balanced against the `solution`."""

    game: Game
    model: StateSpace
    V: Matrix
    solution: LowRankSolution
    #: The U for which the test vectors are Z U, with the solution's factor Z.
    coefficients: Matrix

    def lifted(self, X: Matrix) -> LowRankSolution:
        """The `solution`, but with the small X on the states V."""
        Z, U = self.solution.Z, self.coefficients
        assert Z is not None
        span = np.linalg.qr(U).Q
        middle = Factored.of(np.eye(len(U)) - span @ adjoint(span) + U @ X @ adjoint(U))
        return replace(self.solution, Z=Z @ middle[middle.signs > 0].Z, D=None)


class LoopNorm(NamedTuple):
    """The H∞ norm of a closed loop, and by how much the full model and its projection were seen to differ."""

    value: float
    error: float


class Plant:
    """The system of `solver`, from [u; w] to y, of whose inputs the first `controls` are u."""

    def __init__(self, solver: SystemSolver, controls: int) -> None:
        self._solver = solver
        self._controls = controls
        self._is_discrete = solver.system.dt is not None
        self._B, self._F = np.hsplit(solver.system.B, [controls])
        self._D = solver.D[:, :controls]
        #: The solution for γ = ∞.
        self.regulator = self._riccati(self._B, solver.system.C, D=self._D, goal=BASIS_GOAL)
        self._reachable = self._covariance_factor(self._typical_level())

    def _riccati(self, B: Matrix, C: Matrix, **terms: Any) -> LowRankSolution:
        solver = self._solver
        options = replace(solver.options, strict=True)
        return solve_riccati(
            solver.operators, solver.pencil, B, C, options, discrete=self._is_discrete, **terms
        )

    def _best_effort(self, B: Matrix, C: Matrix, **terms: Any) -> LowRankSolution:
        """A solution that need not have settled: what it lacks shows when the loop is measured."""
        try:
            return self._riccati(B, C, **terms)
        except ConvergenceError as error:
            if not isinstance(error.partial, LowRankSolution):
                raise
            return error.partial

    def _typical_level(self) -> float:
        """The size of w that costs the regulator as much as a unit of u does."""
        by_control, by_disturbance = (
            np.linalg.norm(adjoint(M) @ self.regulator.Z) for M in (self._B, self._F)
        )
        ratio = by_disturbance / by_control if by_control else by_disturbance
        return float(ratio) or 1.0

    def _observed(self, K: Matrix) -> SystemSolver:
        """The solver of the plant with K x as further outputs."""
        system = self._solver.system
        D = np.vstack([self._solver.D, np.zeros((len(K), system.m))])
        observed = System(system.A, system.B, np.vstack([system.C, K]), D, system.E, system.dt)
        return replace(self._solver, system=observed, polynomial=[D])

    def _covariance_factor(self, level: float) -> Matrix:
        """A factor of the filter's solution, for noise in u and in `level` w.

        The filter measures the regulator's K x too, which shows every unstable mode.
        """
        assert self.regulator.K is not None
        self._level = level
        observed = self._observed(self.regulator.K).system
        units = np.where(np.arange(observed.m) < self._controls, 1, level)
        covariance = self._best_effort(
            adjoint(observed.C),
            adjoint(observed.B / units),
            D=adjoint(observed.D / units),
            transposed=False,
            goal=BASIS_GOAL,
        )
        assert covariance.Z is not None
        return covariance.Z

    def _balanced(self, solution: LowRankSolution) -> Projection:
        assert solution.Z is not None
        assert self.regulator.K is not None
        operators = self._solver.operators
        workers = operators.resources.workers
        hankel = inner(solution.Z, multiply(operators.given[1], self._reachable, workers), workers)
        left, values, right = np.linalg.svd(hankel, full_matrices=False)
        order = np.count_nonzero(values > NEGLIGIBLE * min(values.max(initial=0), 1))
        left = left[:, :order] / np.sqrt(values[:order])
        V = combine(self._reachable, adjoint(right[:order]) / np.sqrt(values[:order]), workers)
        A, B, C, D, dt = project(self._solver, V, combine(solution.Z, left, workers)).model
        # The outputs are z = [y; u].
        C = np.vstack([C, np.zeros((self._controls, order))])
        D = np.vstack([D, np.eye(self._controls, B.shape[1])])
        K = self.regulator.K @ V
        # The last states are rounding errors of the two solutions, and may be unstable.
        while True:
            model = StateSpace(A[:order, :order], B[:order], C[:, :order], D, dt)
            regulated = with_feedback(model, K[:, :order])
            if Sweep(regulated).is_stable:
                break
            order -= 1 + order // 16
        return Projection(Game(regulated, self._controls), model, V[:, :order], solution, left[:, :order])

    def projection(self, solution: LowRankSolution) -> Projection:
        """Balance a solution against the filter's, which is solved anew if it weighed w far amiss."""
        with self._solver.operators.resources.phase("projected"):
            projection = self._balanced(solution)
        if projection.game.upper_bound <= 100 * self._level:
            return projection
        self._reachable = self._covariance_factor(projection.game.upper_bound)
        return self.projection(solution)

    def _weight(self, gamma: float) -> Matrix:
        return np.diag(np.where(np.arange(self._solver.system.m) < self._controls, 1, -(gamma**2)))

    def with_gain(self, gamma: float, start: LowRankSolution) -> LowRankSolution:
        """An approximate solution as it stands, with its residual and its gain for u."""
        solver = self._solver
        system = solver.system
        cost = checked_cost(system.C, system.m, R=self._weight(gamma), D=solver.D)
        equation = riccati_equation(
            solver.operators, solver.pencil, system.B, cost, discrete=self._is_discrete
        )
        assert start.Z is not None
        X = Factored.positive(equation.units.to_states(start.Z))
        K = equation.units.from_equations(equation.gain(X).T).T
        residual = verify(equation, X, solver.options.tol).residual
        return replace(start, K=K[: self._controls], gamma=gamma, residual=residual, converged=False)

    def solve(self, gamma: float, start: LowRankSolution) -> LowRankSolution:
        """Solve the equation of a level at full size. The gain is that of u alone.

        Near the least level the size of the gain is ill-conditioned, and may not settle, but its loop is not.
        """
        system = self._solver.system
        terms = {"D": self._solver.D, "R": self._weight(gamma), "X0": start}
        solution = self._best_effort(system.B, system.C, is_candidate=True, **terms)
        assert solution.K is not None
        return replace(solution, K=solution.K[: self._controls], gamma=gamma)

    def _stabilizes(self, K: Matrix) -> bool:
        solver = self._solver
        cost = checked_cost(solver.system.C, self._controls)
        equation = riccati_equation(
            solver.operators, solver.pencil, self._B, cost, discrete=self._is_discrete
        )
        feedback = equation.feedback_of(equation.units.to_equations(K.T).T)
        return not len(unstable_modes(equation.standard.with_feedback(feedback)).values)

    def _loop_response(self, K: Matrix, point: complex) -> Matrix:
        """The full model's transfer function from w to z under the gain K."""
        observed = self._observed(K)
        m = self._controls
        (values,) = observed.response([observed.shift_for(point)])
        y, Kx = np.vsplit(values, [len(values) - m])
        u = -np.linalg.solve(np.eye(m) + Kx[:, :m], Kx[:, m:])
        return np.vstack([y[:, m:] + y[:, :m] @ u, u])

    def loop_norm(self, projection: Projection) -> LoopNorm:
        """The norm under the gain of the projection's solution: its peak, corrected by the full model."""
        K = projection.solution.K
        assert K is not None
        loop = Sweep(from_disturbances(with_feedback(projection.model, K @ projection.V), self._controls))
        if not (loop.is_stable and self._stabilizes(K)):
            return LoopNorm(np.inf, 0.0)
        peaks = highest_peaks(loop)
        value = peaks.height
        error = 0.0
        with self._solver.operators.resources.phase("measurement"):
            for point in axis(_checked_frequencies(loop, peaks.frequencies), loop.system.dt):
                with suppress(SingularShift):  # The open loop has a pole there.
                    response = self._loop_response(K, point)[None]
                    value = max(value, gains(response)[0])
                    error = max(error, gains(response - loop.by_solves(np.array([point])))[0])
        return LoopNorm(float(value), float(error))


def _checked_frequencies(loop: Sweep, peaks: Vector) -> Vector:
    """The highest peaks, and since a good loop is nearly flat, a few frequencies among its poles.

    They stay clear of zero, where integrators make the open loop huge.
    """
    moduli = np.abs(loop.rates) if len(loop.rates) else np.ones(1)
    among_poles = np.quantile(moduli, np.linspace(0.1, 0.9, CHECKS))
    frequencies = np.r_[peaks[:CHECKS], among_poles]
    frequencies = np.copysign(np.maximum(np.abs(frequencies), moduli.min() / 10), frequencies)
    nyquist = np.inf if loop.system.dt is None else 0.999 * np.pi / loop.system.dt
    return np.unique(np.clip(frequencies, -nyquist, nyquist))
