"""The routes through a first-order pencil: two Gramians, or a rational Krylov projection."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..backends.protocol import SingularShift
from ..core.errors import UnstableError
from ..core.factors import combine
from ..core.linalg import Matrix, Vector, adjoint
from ..iterations.gauge import near_zero_shift
from ..iterations.invariant import stable_part
from ..iterations.poles import Poles
from ..iterations.spectrum import unstable_error
from ..pencils.deflation import DeflatedPencil
from ..pencils.energy import is_dissipative
from ..projection.first_order import FirstOrderSpace, pencil_values
from ..projection.refinement import Refinement
from ..projection.surrogate import Setback, Surrogate
from ..projection.sweep import StateSpace, axis
from ..solvers.goal import ENERGY, PEAK, Goal
from ..solvers.journal import GaveUp, reporter
from ..solvers.monitor import Stop
from ..systems.gramians import factor, hankel_matrix, with_residuals
from ..systems.solver import SystemSolver
from .measure import Evidence
from .refined import RefinedRoute
from .request import Request
from .result import Gramians
from .route import Route, spread
from .split import Part, deflated_part, project
from .truncate import balancing_bases

#: The entries of a basis on which extra work goes unnoticed.
SMALL_BASIS = 200_000
#: Below this ratio of damping, a solve on the axis may have lost digits.
SHARP = 1e-2


class PencilRoute(Route):
    """What the routes through a first-order pencil share."""

    def __init__(self, solver: SystemSolver, request: Request, reason: str) -> None:
        super().__init__(solver.system, request, reason)
        self.polynomial = solver.polynomial
        self.factorizations = solver.pencil.factorizations
        self.resources = solver.operators.resources
        #: The latest surrogate, and the accuracy that it was asked for.
        self._latest: Surrogate | None = None
        self._accuracy = 0.0
        self._use(solver)

    def _use(self, solver: SystemSolver) -> None:
        """Begin anew, on a pencil without the modes that are kept."""
        self.solver = solver
        self.kept = deflated_part(solver)

    def _search(self, known: Vector) -> Poles | None:
        operators = self.solver.operators
        band = self.request.band
        # Where no energy can grow, no mode can, and there is nothing to search for outside a band.
        is_passive = (
            band is not None and self.system.dt is None and is_dissipative(*operators.given, self.resources)
        )
        return self.solver.poles_near_axis(pencil_values(known, self.system.dt), band, is_passive)

    def _set_aside(self, poles: Poles) -> bool:
        band = self.request.band
        offending = self.solver.offending(poles, band)
        if not len(offending):
            return False
        if not self.request.keep_unstable:
            raise unstable_error(self.solver.pencil, offending.values[0])
        self._keep(offending.values[0])
        return True

    def _keep(self, overlooked: complex) -> None:
        """Deflate an eigenvalue that the first search for modes to keep has missed, and any others."""
        pencil = stable_part(self.solver.pencil, self.request.band is None, overlooked)
        self._use(replace(self.solver, pencil=pencil))

    def _at_shifts(self, shifts: list[complex]) -> Evidence:
        # An iterative back end need not be much more accurate than the surrogate.
        accuracy = float(np.clip(self._accuracy / 10, 1e-13, 1e-6))
        rates = np.zeros(0) if self._latest is None else self._latest.sweep.rates
        is_resonant = bool((np.abs(rates.real) < SHARP * np.abs(rates)).any())
        with self.resources.phase("measurement"):
            try:
                values = self.solver.response(shifts, accuracy, is_resonant)
            except SingularShift:
                # On the axis lies a mode that is idle, or kept: the points beside it must do.
                shifts = [shift - 1e-6 * abs(shift) for shift in shifts]
                values = self.solver.response(shifts, accuracy, is_resonant)
        return Evidence(np.array([self.solver.point_of(shift) for shift in shifts], complex), values)

    def _values(self, points: Vector) -> Evidence:
        zero = near_zero_shift(self.solver.pencil)
        return self._at_shifts([self.solver.shift_for(point) or zero for point in points])

    def evaluate(self, frequencies: Vector, off_axis: bool) -> Evidence:
        if not off_axis:
            return self.at(axis(frequencies, self.system.dt))
        pencil = self.solver.pencil
        zero = near_zero_shift(pencil)
        kept = [shift for shift in pencil.kept if shift.real < 0 and shift != zero]
        # These come first, before new factorizations can push theirs out.
        free = self._at_shifts(spread(kept) if self.factorizations.engine.exact else [])
        points = axis(self._affordable(frequencies[frequencies != 0]), self.system.dt)
        return free.joined(self._at_shifts([*map(self.solver.shift_for, points), zero]))

    def static_gain(self) -> Matrix | None:
        solver = self.solver
        if isinstance(solver.pencil, DeflatedPencil):
            assert self._latest is not None
            if self._has_pole_at_zero(np.abs(self._latest.sweep.rates).min(initial=np.inf)):
                return None
            solver = replace(solver, pencil=solver.pencil.base)
        with suppress(SingularShift):
            whole = Evidence(np.array([solver.point_of(0.0)]), solver.response([0.0]))
            return self._less_kept(whole).values[0]
        return None


class StaticRoute(PencilRoute):
    """A model without dynamics is its feedthrough."""

    method = "gramians"
    is_final = True

    def _surrogate(self, accuracy: float) -> Surrogate:
        system = self.system
        empty = np.zeros((0, 0))
        model = StateSpace(empty, np.zeros((0, system.m)), np.zeros((system.p, 0)), self.solver.D, system.dt)
        basis = np.zeros((system.n, 0))
        return Surrogate(model, basis.__matmul__, basis.__matmul__, np.zeros(0), dissipative=True)

    def _search(self, known: Vector) -> None:
        return None

    def _attend_to(self, poles: Poles) -> None:
        """It has none."""

    def _values(self, points: Vector) -> Evidence:
        return Evidence(points, np.tile(self.solver.D, (len(points), 1, 1)))

    def _affordable(self, points: Vector) -> Vector:
        return points

    def evaluate(self, frequencies: Vector, off_axis: bool) -> Evidence:
        return self._values(axis(frequencies, self.system.dt))

    def static_gain(self) -> Matrix:
        return self.solver.D


class GramianRoute(PencilRoute):
    """Low-rank factors of both Gramians, of which the surrogate is the balanced realization.

    Unless `switch`, the route gives up where ADI stagnates, and no Krylov method takes over.
    """

    method = "gramians"

    def __init__(
        self,
        solver: SystemSolver,
        request: Request,
        solver_tol: float | None,
        reason: str = "",
        switch: bool = True,
    ) -> None:
        super().__init__(solver, request, reason)
        self._solver_tol = solver_tol
        self._switch = switch
        #: The solutions to go on from.
        self._start: Gramians | None = None

    def _setback(self, failure: GaveUp) -> Setback:
        reason = f"{failure.partial.stats.method} gave up, since {failure.stop.value}"
        if failure.stop is Stop.NO_LOW_RANK:
            return Setback(
                reason, failure.error("Give the frequencies that matter as band=(low, high)."), True
            )
        return Setback(reason, failure.error())

    def _solve(self, goal: Goal) -> Gramians | Setback:
        start = self._start
        self._start = None
        try:
            solutions = self.solver.attempt_gramians(goal, start, self._switch)
        except UnstableError as error:
            if not self.request.keep_unstable or error.eigenvalue is None or error.eigenvalue == -1:
                raise
            self._keep(-self.solver.shift_for(error.eigenvalue))
            return self._solve(goal)
        if isinstance(solutions, GaveUp):
            return self._setback(solutions)
        self.solutions = solutions
        return solutions

    @property
    def _is_dense(self) -> bool:
        return self.solutions is not None and all(X.stats.method == "dense" for X in self.solutions)

    def _search(self, known: Vector) -> Poles | None:
        return None if self._is_dense else super()._search(known)

    def _attend_to(self, poles: Poles) -> None:
        self.solver.attend_to(poles.values)
        self._start = self.solutions

    def _cost(self, hsv: Vector) -> Vector:
        """What dropping each state adds to half the bound."""
        return hsv

    def _surrogate(self, accuracy: float) -> Surrogate | Setback:
        peak = PEAK if self.request.norm else min(PEAK, accuracy / 1e3)
        name = "the reduced model" if self.request.norm is None else "the Hankel singular values"
        goal = Goal.bare(name, self._solver_tol, peak=peak)
        solutions = self._solve(replace(goal, is_checked=self.request.norm is None))
        if isinstance(solutions, Setback):
            return solutions
        P, Q = self.solutions = solutions
        self._accuracy = accuracy
        self.allowance = self.rounding if self._is_dense else max(self.rounding, 2 * peak)
        self.is_final = self._is_dense or self._solver_tol is not None
        with self.resources.phase("balancing"):
            right, left, hsv = balancing_bases(hankel_matrix(self.solver, P, Q), self.rest_of(), self._cost)
            self.error = self.allowance * hsv.max(initial=0)
            V = combine(factor(P), right, self.resources.workers)
            W = combine(factor(Q), left, self.resources.workers)
            # Precise products cost three plain ones, which a large model spends only at a second attempt.
            precisely = V.size < SMALL_BASIS or self._latest is not None
            self._latest = replace(project(self.solver, V, W, precisely=precisely), hsv=hsv)
        return self._latest

    def make_do(self) -> Surrogate | None:
        self.is_final = True
        return self._latest

    def hankel_values(self, accuracy: float) -> Vector | Setback:
        # Gramians have two more digits than a projection's change promises.
        return super().hankel_values(accuracy / 100)

    def energy(self, accuracy: float) -> float | Setback:
        system = self.system
        goal = Goal.bare("the H₂ norm", self._solver_tol, energy=ENERGY)
        dual = system.p < system.m and self.solver.pencil.has_adjoint
        outputs = adjoint(system.B) if dual else system.C
        X = self.solver.attempt_gramian(dual, goal, switch=self._switch)
        if isinstance(X, GaveUp):
            return self._setback(X)
        norm = float(np.linalg.norm(outputs @ factor(X)))
        if X.stats.method == "dense":
            return norm
        poles = self.solver.sharp_poles()
        # A resonance adds its peak squared, times its half-width, to the squared norm.
        for _ in self.solver.attending(poles[poles.peaks**2 * -poles.values.real > ENERGY * norm**2]):
            X = self.solver.attempt_gramian(dual, goal, X, self._switch)
            if isinstance(X, GaveUp):
                return self._setback(X)
        return float(np.linalg.norm(outputs @ factor(X)))


class ProjectionRoute(PencilRoute, RefinedRoute):
    """One-sided rational Krylov projection, which needs accuracy only in a band, and keeps passivity."""

    method = "projection"

    def _use(self, solver: SystemSolver) -> None:
        super()._use(solver)
        request = self.request
        space = FirstOrderSpace(solver.pencil, *solver.ports, solver.D, solver.system.dt)
        self.refinement = Refinement(
            space, request.band, report=reporter(solver.options), energy=request.is_h2
        )
        if request.match_dc and request.band and request.band[0]:
            space.grow(-near_zero_shift(solver.pencil), 2)

    def _surrogate(self, accuracy: float) -> Surrogate | Setback:
        self._accuracy = accuracy
        surrogate = self._settled(accuracy)
        self._latest = self.refinement.latest
        return surrogate

    def _confirm(self, rates: Vector) -> bool:
        return self._set_aside(self.solver.poles_near(rates))

    def _attend_to(self, poles: Poles) -> None:
        for value, vector in zip(poles.values, poles.vectors.T, strict=True):
            self.refinement.include(complex(value), vector[:, None])

    def gramians(self, surrogate: Surrogate, Zp: Matrix, Zq: Matrix) -> Callable[[], Gramians]:
        units = self.solver.operators.units
        kept = [(part.V, part.W) for part in self.kept]
        factors = units.from_states(surrogate.right(Zp)), units.H.from_states(surrogate.left(Zq))
        return partial(with_residuals, self.system, lambda: factors, kept, self.method)

    def lifter(self) -> Callable[[Part], Part]:
        units = self.solver.operators.units
        return lambda part: part._replace(V=units.from_states(part.V), W=units.H.from_states(part.W))
