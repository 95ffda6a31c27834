"""The choice of route, for reductions and norms alike, and the fallback when one gives up."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import numpy as np

from ..core.errors import InputError
from ..iterations.invariant import stable_part
from ..pencils.operators import Operators
from ..projection.refinement import fits_densely
from ..projection.surrogate import Setback, Surrogate
from ..solvers.methods import goes_dense
from ..solvers.options import Options
from ..solvers.session import session
from ..solvers.structured import find_structure
from ..systems.solver import SystemSolver, solver_for
from ..systems.system import System
from .definite_route import DefiniteRoute, definite_pencil
from .passivity import stores_its_norm
from .request import Request
from .route import Route
from .routes import GramianRoute, ProjectionRoute, StaticRoute
from .structure_route import StructureRoute

Result = TypeVar("Result")
#: Up to this order, a rational Krylov method on the Gramians is cheap enough to take over from ADI.
SMALL = 800
#: The ratio of the ports' widths from which one Gramian costs more than a whole projection.
LOPSIDED = 8


def routes_for(
    system: System, request: Request, operators: Operators, options: Options, solver_tol: float | None
) -> Iterator[Route]:
    """Yield the route that suits model and request, and each time that one gives up, the next best."""
    open_solver = cache(partial(solver_for, system, operators, options))

    structure = None
    if system.dt is None:
        structure = find_structure(operators, options, system.B, system.C, system.D, request.band)
    if structure is not None:
        route = StructureRoute(system, structure, request, open_solver, options, "the model is a structure")
        yield route
        if route.setback is not None and route.setback.lacks_low_rank:
            return
    if request.preserve == "second_order":
        raise InputError(
            'preserve="second_order" needs a model from System.second_order in continuous time, with '
            "M ⪰ 0 and K + K* ⪰ 0, and neither a method, shifts nor a backend of your own."
        )

    if _may_solve_roughly(system, request, options, solver_tol):
        pencil = definite_pencil(system, operators)
        if pencil is not None:
            yield DefiniteRoute(system, pencil, request, options, "the model is symmetric and definite")

    solver = open_solver()
    if request.keep_unstable:
        solver = replace(solver, pencil=stable_part(solver.pencil, keep_undamped=request.band is None))
    if not solver.pencil.order:
        yield StaticRoute(solver, request, "the model has no stable dynamics to reduce")
    elif request.preserve == "passivity":
        yield from _passive_routes(solver, request, solver_tol)
    elif request.band is not None:
        yield ProjectionRoute(solver, request, "only a band matters")
    else:
        yield from _routes_on_the_axis(solver, request, solver_tol)


def _is_lopsided(system: System) -> bool:
    narrow, wide = sorted((system.m, system.p))
    return wide > LOPSIDED * (narrow + 2)


def _may_solve_roughly(system: System, request: Request, options: Options, solver_tol: float | None) -> bool:
    """Norms need more digits, lopsided ports fewer solves, and whoever names a method means it to be used."""
    if options.method != "auto" or options.shifts is not None or solver_tol is not None:
        return False
    if request.preserve == "passivity" and not np.array_equal(system.C, system.B.T):
        return False
    return request.norm is None and min(system.m, system.p) > 0 and not _is_lopsided(system)


def _passive_routes(solver: SystemSolver, request: Request, solver_tol: float | None) -> Iterator[Route]:
    projection = ProjectionRoute(solver, request, "a Galerkin projection keeps the stored energy")
    first = projection.refinement.settle(np.inf)
    if isinstance(first, Surrogate) and stores_its_norm(first):
        yield projection
    else:
        reason = "passivity does not show in the matrices, so the whole axis must show it"
        yield GramianRoute(solver, request, solver_tol, reason)


def _routes_on_the_axis(solver: SystemSolver, request: Request, solver_tol: float | None) -> Iterator[Route]:
    system = solver.system
    pencil = solver.pencil
    options = solver.options
    is_free = options.method == "auto" and solver_tol is None
    may_project = is_free and system.dt is None
    prefers_projection = may_project and pencil.order > SMALL
    may_go_dense = options.method == "auto" and fits_densely(pencil.n, pencil.order)

    def projection(reason: str) -> Route:
        route = ProjectionRoute(solver, request, reason)
        route.may_fill = not may_go_dense
        return route

    is_lopsided = _is_lopsided(system) and pencil.has_adjoint and request.norm is None
    if prefers_projection and is_lopsided and options.shifts is None:
        yield projection("a projection solves only with the narrower of B and C")
    elif goes_dense(pencil, min(system.m, system.p), options):
        yield GramianRoute(solver, request, solver_tol, "the model is small enough for dense Gramians")
        may_go_dense = False
        if may_project:
            yield projection("a projection needs no Gramians")
    else:
        reason = "the whole axis matters"
        yield GramianRoute(solver, request, solver_tol, reason, switch=not prefers_projection)
        if may_project or (request.order and system.dt is None):
            yield projection("a projection needs no Gramians")
    if may_go_dense:
        dense = replace(solver, options=replace(options, method="dense", shifts=None))
        yield GramianRoute(dense, request, solver_tol, "the model is small enough for dense Gramians")


class Plan:
    """Follows a sequence of routes. `route` is the one that has made the latest surrogate."""

    def __init__(self, routes: Iterator[Route]) -> None:
        self._routes = routes
        self.route = next(routes)
        self._abandoned: list[Route] = []
        self._has_delivered = False

    def _fall_back(self, setback: Setback) -> bool:
        """Go over to the next route, if there is one."""
        self.route.setback = setback
        self.route.note(setback.reason)
        self._abandoned.append(self.route)
        following = next(self._routes, None)
        if following is None:
            return False
        following.record[:0] = self.route.record
        self.route = following
        return True

    def _verdict(self) -> Setback:
        """The last setback, unless an earlier one has shown that the model is to blame."""
        setbacks = [route.setback for route in reversed(self._abandoned) if route.setback is not None]
        return next((setback for setback in setbacks if setback.lacks_low_rank), setbacks[0])

    def carry_out(self, task: Callable[[Route], Result | Setback]) -> Result:
        """Return the result of the first route that does not give up on the task."""
        while True:
            result = task(self.route)
            if not isinstance(result, Setback):
                return result
            if not self._fall_back(result):
                raise self._verdict().error

    def approximate(self, accuracy: float) -> Surrogate:
        """A surrogate of this accuracy.

        If there is none, the best there is will do once an earlier accuracy was met, or for a given order.
        """
        while True:
            surrogate = self.route.approximate(accuracy)
            if not isinstance(surrogate, Setback):
                self._has_delivered = True
                return surrogate
            best = self.route.make_do() if self._has_delivered else None
            if best is not None:
                return best
            self._has_delivered = False
            if not self._fall_back(surrogate):
                break
        for route in reversed(self._abandoned if self.route.request.order else []):
            best = route.make_do()
            # It is known to lack resonances, so no search need get past those that it has.
            if best is not None and not route.has_set_modes_aside(known=np.zeros(0)):
                route.examine_peaks(best)
                route.record = self.route.record
                self.route = route
                return best
        raise self._verdict().error


@contextmanager
def planned(system: System, request: Request, options: Options, solver_tol: float | None) -> Iterator[Plan]:
    """Open the system and choose its route, for the length of a `with` block."""
    with session(system.A, system.E, options, system.m + system.p) as operators:
        yield Plan(routes_for(system, request, operators, options, solver_tol))
