"""The second step: approximate what is not kept exactly, by Gramian factors or by a projection.

A route makes ever better surrogates, and evaluates the full model to check them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..backends.cache import Factorizations
from ..backends.protocol import SingularShift
from ..core.errors import ConvergenceError, InputError, UnstableError
from ..core.factors import combine
from ..core.linalg import EPS, Matrix, Vector
from ..core.resources import Resources
from ..iterations.gauge import near_zero_shift
from ..iterations.spectrum import unstable_error, unstable_modes
from ..pencils.deflation import DeflatedPencil
from ..projection.structure import Structure
from ..projection.surrogate import Surrogate
from ..projection.sweep import axis
from ..solvers.goal import PEAK, Goal
from ..solvers.monitor import Stop
from ..solvers.options import Options
from ..systems.gramians import factor, hankel_matrix, with_residuals
from ..systems.solver import SystemSolver
from ..systems.structures import ProjectedStructure
from ..systems.system import System
from ..systems.takeover import projection_of, stable_part, without_takeover
from .measure import Evidence
from .request import Request
from .result import Gramians
from .split import Part, deflated_part, growing, project, without_unstable_modes
from .truncate import balancing_bases

#: Nominal nanoseconds. A check may always spend this on new factorizations, on up to so many.
CHECK_BUDGET, MOST_CHECKS = 4e7, 4
#: The most kept factorizations at which the full model is evaluated.
MOST_FREE = 3
#: The entries of a basis on which extra work goes unnoticed.
SMALL_BASIS = 200_000
#: Below this ratio of damping, a solve on the axis may have lost digits.
SHARP = 1e-2
#: An iterative back end evaluates the full model to this share of the surrogate's accuracy, within a range.
EVALUATION_SHARE, EVALUATION_RANGE = 0.1, (1e-13, 1e-6)
#: How often the Gramians may meet an unstable mode that the search had missed.
OVERSIGHTS = 8
#: What any bound allows for the rounding errors of evaluating a transfer function, relative to σ₁.
ROUNDING = 1e-11


def _affordable(frequencies: Vector, factorizations: Factorizations) -> Vector:
    costs = factorizations.costs(True)
    count = CHECK_BUDGET // (costs.factorization + costs.solve(2))
    return frequencies[: int(np.clip(count, 1, MOST_CHECKS))]


def _spread(shifts: list[complex]) -> list[complex]:
    """A few of the shifts, from the least to the largest."""
    shifts = sorted(shifts, key=abs)
    return (
        [shifts[i] for i in np.unique(np.linspace(0, len(shifts) - 1, MOST_FREE).astype(int))]
        if shifts
        else []
    )


class Route(ABC):
    """`kept` and `polynomial` are the exact parts, and the surrogates stand for the rest."""

    method: str
    factorizations: Factorizations
    resources: Resources
    kept: list[Part]
    polynomial: list[Matrix]
    #: An estimate of the latest surrogate's error: absolute, and what no check would show, relative to σ₁.
    error: float = 0.0
    allowance: float = 0.0
    #: Whether no better surrogate can be had.
    is_final: bool = False
    #: The Gramians that the latest surrogate was made from, if it was.
    solutions: Gramians | None = None

    def __init__(self, system: System, request: Request) -> None:
        self.system, self.request = system, request
        self.allowance = self._rounding = float(np.clip((request.tol or 1) / 100, 100 * EPS, ROUNDING))

    @abstractmethod
    def approximate(self, accuracy: float) -> Surrogate:
        """Return a surrogate whose error is about `accuracy`, relative to what `tol` is relative to."""

    @abstractmethod
    def evaluate(self, frequencies: Vector, off_axis: bool) -> Evidence:
        """Evaluate the rest at as many of the first `frequencies` as can be afforded.

        With `off_axis`, also next to zero, and on the unstable side where that takes no factorization.
        """

    @abstractmethod
    def at(self, points: Vector) -> Evidence:
        """Evaluate the rest at as many of the first `points`, which are no poles, as can be afforded."""

    @abstractmethod
    def static_gain(self) -> Matrix | None:
        """The rest's value at s = 0 or z = 1, if the full model can be solved there."""

    def revisit(self, frequency: float) -> None:  # noqa: B027
        """Learn that the surrogate was found wanting at this frequency."""

    def lifted(self, part: Part) -> Part:
        """Take the bases of a part of a surrogate to the user's states."""
        return part

    def gramians(
        self, surrogate: Surrogate, Zp: Matrix, Zq: Matrix
    ) -> Gramians | Callable[[], Gramians] | None:
        """The full model's Gramians, given the factors of the surrogate's."""
        return None

    def rest_of(self, exact: int = 0) -> Request:
        """The request for the rest, once the kept modes and `exact` more states have had their share."""
        request, taken = self.request, exact + sum(len(part.A) for part in self.kept)
        if request.order is None:
            return request
        if 0 < request.order < taken:
            raise InputError(
                f"order = {request.order} is too low: {taken} states are kept exactly, and count too."
            )
        return replace(request, order=max(request.order - taken, 0))


class _PencilRoute(Route):
    """What the routes through a first-order pencil share."""

    #: The latest surrogate, and the accuracy that it was asked for.
    _latest: Surrogate
    _accuracy: float

    def __init__(self, solver: SystemSolver, request: Request) -> None:
        super().__init__(solver.system, request)
        self.polynomial, self.factorizations = solver.polynomial, solver.pencil.factorizations
        self.resources = solver.operators.resources
        self._use(
            without_unstable_modes(solver, request.band is not None) if request.keep_unstable else solver
        )

    def _use(self, solver: SystemSolver) -> None:
        self.solver, self.kept = solver, deflated_part(solver)

    def evaluate(self, frequencies: Vector, off_axis: bool) -> Evidence:
        solver, pencil, zero = self.solver, self.solver.pencil, near_zero_shift(self.solver.pencil)
        is_free = off_axis and self.factorizations.engine.exact
        free = _spread([s for s in pencil.kept if s.real < 0 and s != zero]) if is_free else []
        if off_axis:
            frequencies = frequencies[frequencies != 0] if frequencies[0] else frequencies[1:]
        points = axis(_affordable(frequencies, self.factorizations), self.system.dt)
        costly = [solver.shift_for(point) or zero for point in points] + [zero] * off_axis
        shifts, values = [], []
        accuracy = float(np.clip(EVALUATION_SHARE * self._accuracy, *EVALUATION_RANGE))
        with pencil.resources.phase("measurement"):
            for group in filter(None, (free, costly)):
                # On the axis lies a mode that is idle, or kept: the points beside it must do.
                for attempt in (group, [s - 1e-6 * abs(s) for s in group]):
                    with suppress(SingularShift):
                        values.append(solver.response(attempt, accuracy, self._is_resonant))
                        shifts += attempt
                        break
        return Evidence(np.array([solver.point_of(s) for s in shifts]), np.concatenate(values))

    def at(self, points: Vector) -> Evidence:
        points = _affordable(points, self.factorizations)
        with self.resources.phase("measurement"):
            return Evidence(points, self.solver.response([self.solver.shift_for(point) for point in points]))

    @property
    def _is_resonant(self) -> bool:
        rates = self._latest.sweep.rates
        return bool((np.abs(rates.real) < SHARP * np.abs(rates)).any())

    def static_gain(self) -> Matrix | None:
        if not isinstance(self.solver.pencil, DeflatedPencil):
            with suppress(SingularShift):
                return self.solver.response([0.0])[0]
        return None


class GramianRoute(_PencilRoute):
    """Low-rank factors of both Gramians, of which the surrogate is the balanced realization."""

    method = "gramians"

    def __init__(self, solver: SystemSolver, request: Request, solver_tol: float | None) -> None:
        super().__init__(solver, request)
        self._solver_tol, self._is_first = solver_tol, True

    def _solve(self, goal: Goal) -> Gramians:
        for _ in range(OVERSIGHTS * self.request.keep_unstable):
            try:
                return self._gramians(goal)
            except UnstableError as error:
                self._use(without_unstable_modes(self.solver, False, error.eigenvalue))
        return self._gramians(goal)

    def _gramians(self, goal: Goal) -> Gramians:
        may_project = self._solver_tol is None and self.request.preserve is None
        return (without_takeover(self.solver) if may_project else self.solver).gramians(goal)

    def _cost(self, hsv: Vector) -> Vector:
        return hsv

    def approximate(self, accuracy: float) -> Surrogate:
        self._accuracy, peak = accuracy, min(PEAK, accuracy / 1e3)
        try:
            goal = Goal.bare("the reduced model", self._solver_tol, peak=peak)
            P, Q = self.solutions = self._solve(replace(goal, is_checked=True))
        except ConvergenceError as error:
            if Stop.NO_LOW_RANK.value not in str(error):
                raise
            advice = "Give the frequencies that matter as band=(low, high)."
            raise ConvergenceError(f"{str(error).partition(' Loosen')[0]} {advice}", error.partial) from None
        is_dense = P.stats.method == Q.stats.method == "dense"
        self.allowance, self.is_final = (
            max(self._rounding, 2 * peak * (not is_dense)),
            is_dense or self._solver_tol is not None,
        )
        with self.solver.operators.resources.phase("balancing"):
            workers, request = self.solver.operators.resources.workers, self.rest_of()
            right, left, hsv = balancing_bases(hankel_matrix(self.solver, P, Q), request, self._cost)
            self.error = self.allowance * hsv.max(initial=0)
            V, W = combine(factor(P), right, workers), combine(factor(Q), left, workers)
            # Precise products cost three plain ones, which a large model spends only at a second attempt.
            precisely, self._is_first = V.size < SMALL_BASIS or not self._is_first, False
            self._latest = replace(project(self.solver, V, W, precisely=precisely), hsv=hsv)
        return self._latest


class ProjectionRoute(_PencilRoute):
    """One-sided rational Krylov projection, which needs accuracy only in a band, and keeps passivity."""

    method = "projection"

    def __init__(self, solver: SystemSolver, request: Request) -> None:
        super().__init__(solver, request)
        self._refinement = projection_of(solver := self.solver, request.band)
        self._is_checked = request.keep_unstable
        if request.match_dc and request.band and request.band[0]:
            self._refinement.space.grow(-near_zero_shift(solver.pencil), 2)

    def _require_stable(self, surrogate: Surrogate) -> None:
        """A dissipative projection has no growing mode, but may have one at zero."""
        pencil, self._is_checked = self.solver.pencil, True
        slowest = np.abs(surrogate.sweep.rates).min(initial=np.inf) * (self.system.dt or 1)
        if (surrogate.dissipative and slowest > 1e3 * abs(near_zero_shift(pencil))) or pencil.surely_stable():
            return
        if len(values := growing(unstable_modes(pencil)).values):
            raise unstable_error(pencil, values[0])

    def approximate(self, accuracy: float) -> Surrogate:
        if not self._is_checked:
            self._require_stable(self._refinement.settle(np.inf))
        self._accuracy = accuracy
        surrogate = self._latest = self._refinement.settle(accuracy)
        self.error, self.is_final = self._refinement.error, self._refinement.is_final
        return surrogate if self.request.band else stable_part(surrogate, self.error)

    def gramians(self, surrogate: Surrogate, Zp: Matrix, Zq: Matrix) -> Callable[[], Gramians]:
        units, kept = self.solver.operators.units, [(part.V, part.W) for part in self.kept]
        factors = units.from_states(surrogate.right(Zp)), units.H.from_states(surrogate.left(Zq))
        return partial(with_residuals, self.system, lambda: factors, kept, self.method)

    def revisit(self, frequency: float) -> None:
        self._refinement.add_pole(frequency)

    def lifted(self, part: Part) -> Part:
        units = self.solver.operators.units
        return part._replace(V=units.from_states(part.V), W=units.H.from_states(part.W))


class StructureRoute(Route):
    """Galerkin projection of M, damping and K."""

    method = "structure"

    def __init__(self, system: System, structure: Structure, request: Request, options: Options) -> None:
        super().__init__(system, request)
        self.structure, self.factorizations = structure, structure.factorizations
        self.resources = structure.resources
        self._projected = ProjectedStructure(structure, options, request.band, request.keep_unstable)

    def approximate(self, accuracy: float) -> Surrogate:
        projected = self._projected
        surrogate = projected.settle(accuracy)
        self.error, self.is_final = projected.refinement.error, projected.refinement.is_final
        self.kept = [] if projected.kept is None else [self.lifted(Part.of(projected.kept))]
        self.polynomial = projected.polynomial
        return surrogate.changed(D=self.polynomial[0])

    def revisit(self, frequency: float) -> None:
        self._projected.refinement.add_pole(frequency)

    def lifted(self, part: Part) -> Part:
        lifts, modal = self.structure.lifts(), self.structure.modal
        return part._replace(V=lifts.states(modal, part.V), W=lifts.costates(modal, part.W))

    def evaluate(self, frequencies: Vector, off_axis: bool) -> Evidence:
        structure, kept = self.structure, self._projected.kept
        points = np.array(_spread([-s for s in self.factorizations.kept if s.real < 0 and off_axis]), complex)
        least = 0.0
        if kept is not None:
            # Near a kept pole the rest is lost in the rounding errors of the whole.
            band, slowest = self.request.band, structure.modal.slowest
            least = 0.3 * min(slowest, band[1] if band else np.inf)
            points, frequencies = (
                points[np.abs(points) > least],
                np.where(np.abs(frequencies) > least, frequencies, least),
            )
        elif off_axis and frequencies.any():
            frequencies = frequencies[frequencies != 0]
        return self._evidence(np.r_[points, 1j * _affordable(frequencies, self.factorizations)])

    def at(self, points: Vector) -> Evidence:
        return self._evidence(_affordable(points, self.factorizations))

    def _evidence(self, points: Vector) -> Evidence:
        structure, kept = self.structure, self._projected.kept
        with structure.resources.phase("measurement"):
            values = np.array([structure.response(point) for point in points])
        values = values - (0 if kept is None else kept.sweep(points) - kept.model.D)
        return Evidence(points, values - sum(points[:, None, None] * M for M in self.polynomial[1:]))

    def static_gain(self) -> Matrix | None:
        return None if self.kept else self.structure.response(0j)

    def gramians(self, surrogate: Surrogate, Zp: Matrix, Zq: Matrix) -> Callable[[], Gramians]:
        # Each factor is far larger than the basis, and few users look at them.
        lifts, modal, kept = (
            self.structure.lifts(),
            self.structure.modal,
            [(part.V, part.W) for part in self.kept],
        )
        Zp, Zq = surrogate.right(Zp), surrogate.left(Zq)
        return partial(
            with_residuals,
            self.system,
            lambda: (lifts.states(modal, Zp), lifts.costates(modal, Zq)),
            kept,
            self.method,
        )
