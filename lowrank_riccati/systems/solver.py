"""The solver of one system's equations, which share its units, its pencil and its factorizations."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.errors import InputError, warn
from ..core.linalg import Matrix, Vector, adjoint
from ..core.results import LowRankSolution
from ..iterations.gauge import RESONANT
from ..iterations.poles import Poles, poles_near, poles_near_axis
from ..iterations.spectrum import unstable_error
from ..pencils.base import Pencil
from ..pencils.descriptor import DescriptorPencil
from ..pencils.operators import Operators
from ..projection.first_order import pencil_frequency
from ..projection.response import ACCURACY, Linear, full_response
from ..projection.sweep import Band
from ..solvers.goal import Goal
from ..solvers.journal import GaveUp
from ..solvers.linear import attempt_linear
from ..solvers.options import Options
from ..solvers.riccati import solve_riccati
from ..solvers.session import require_room, session
from .system import System

#: The most resonances that have a factorization of their own at one time, so that ADI sees them.
MOST_ATTENDED = 32

Pair = tuple[LowRankSolution, LowRankSolution]


def require_system(system: Any) -> System:
    """Refuse what is not a `System`."""
    if not isinstance(system, System):
        raise InputError(
            f"system must be a lowrank_riccati.System, not {type(system).__name__}. Use System(A, B, C), "
            "load_system(path) or a converter from lowrank_riccati.interop."
        )
    return system


@dataclass(frozen=True)
class SystemSolver:
    """Arguments and results are in the user's units. `operators` and `pencil` are in well-scaled ones."""

    system: System
    operators: Operators
    pencil: Pencil
    options: Options
    #: [M₀, M₁, …]: the transfer function is that of `pencil`'s finite eigenvalues plus Σ sᵏ Mₖ.
    polynomial: list[Matrix]

    @property
    def D(self) -> Matrix:
        """The feedthrough, with what the algebraic part adds to it."""
        return self.polynomial[0]

    @property
    def is_proper(self) -> bool:
        """Whether the transfer function stays bounded at infinity."""
        return len(self.polynomial) == 1

    @property
    def ports(self) -> tuple[Matrix, Matrix]:
        """B and C*, in the pencil's units."""
        units = self.operators.units
        return units.to_equations(self.system.B), units.H.to_equations(adjoint(self.system.C))

    @property
    def _is_self_dual(self) -> bool:
        """Whether A and E are Hermitian and C = B*, so that the two Gramians are one."""
        left, right = self.operators.units
        if not self.pencil.hermitian or not np.array_equal(self.system.C, adjoint(self.system.B)):
            return False
        return left is None or right is None or np.allclose(left / left[0], right / right[0], 1e-14, 0)

    def attempt_gramian(
        self, observability: bool, goal: Goal, X0: LowRankSolution | None = None, switch: bool = True
    ) -> LowRankSolution | GaveUp:
        """Solve for one of the two Gramians, as far as the other port's view of it needs."""
        ports = self.system.B, adjoint(self.system.C)
        X = attempt_linear(
            self.operators,
            self.pencil,
            ports[observability],
            self.options,
            transposed=observability,
            discrete=self.system.dt is not None,
            X0=X0,
            switch=switch,
            goal=replace(goal, outputs=ports[not observability]),
        )
        if not isinstance(X, GaveUp) or self.options.strict or not switch:
            return X
        # With strict=False, the user takes what has been reached when no other method is to take over.
        if goal.is_bare:
            warn(f"{X.account} The result may be far off.")
        return X.partial

    def attempt_gramians(self, goal: Goal, start: Pair | None = None, switch: bool = True) -> Pair | GaveUp:
        """Solve for both Gramians, going on from `start` if that is given."""
        require_room("C", self.system.C.T, self.operators.resources)
        P0, Q0 = start or (None, None)
        P = self.attempt_gramian(False, goal, P0, switch)
        if isinstance(P, GaveUp):
            return P
        if self._is_self_dual:
            return P, P
        Q = self.attempt_gramian(True, goal, Q0, switch)
        if isinstance(Q, GaveUp):
            return Q
        # A resonance that only C stirs up was hidden from P's gauge, but is not from the shifts now kept.
        new = np.setdiff1d(Q.stats.shifts, P.stats.shifts)
        if P.converged and (np.abs(new.imag) > RESONANT * np.abs(new.real)).any():
            again = self.attempt_gramian(False, goal, P, switch)
            if isinstance(again, GaveUp):
                return again
            P = again if again.stats.iterations else P
        return P, Q

    def gramian(self, observability: bool, goal: Goal, X0: LowRankSolution | None = None) -> LowRankSolution:
        """`attempt_gramian`, for a caller who knows no other way."""
        X = self.attempt_gramian(observability, goal, X0)
        if isinstance(X, GaveUp):
            raise X.error()
        return X

    def gramians(self, goal: Goal, start: Pair | None = None) -> Pair:
        """`attempt_gramians`, for a caller who knows no other way."""
        solutions = self.attempt_gramians(goal, start)
        if isinstance(solutions, GaveUp):
            raise solutions.error()
        return solutions

    def poles_near_axis(self, known: Vector, band: Band | None = None, is_dissipative: bool = False) -> Poles:
        """The eigenvalues that are not stable, and the sharp ones in a band that are not `known` already."""
        if band is not None:
            band = pencil_frequency(band[0], self.system.dt), pencil_frequency(band[1], self.system.dt)
        return poles_near_axis(self.pencil, band, self.ports, known, is_dissipative)

    def poles_near(self, guesses: Vector) -> Poles:
        """The pencil's eigenvalues next to the guesses."""
        return poles_near(self.pencil, guesses, self.ports)

    def offending(self, poles: Poles, band: Band | None = None) -> Poles:
        """The poles of the transfer function that are not stable. In a band it may have undamped ones."""
        is_marginal = poles.is_marginal
        if band is not None:
            is_marginal = is_marginal & (np.abs(poles.values.imag) <= poles.errors)
        return poles[(poles.is_growing | is_marginal) & (poles.peaks > 0)]

    def sharp_poles(self) -> Poles:
        """The sharp poles of the transfer function, highest first. Refuses those that are not stable."""
        poles = self.poles_near_axis(known=np.zeros(0))
        for value in self.offending(poles).values:
            raise unstable_error(self.pencil, value)
        return poles.missing_from(np.zeros(0), 0.0)

    def attend_to(self, values: Vector) -> None:
        """Factor at the mirror images of these poles: a solve judges its residual at the kept shifts."""
        self.pencil.prepare(values.conj().tolist())

    def attending(self, poles: Poles) -> Iterator[None]:
        """Attend to as many of the poles at a time as there is room for, and yield for a solve."""
        count = max(min(self.pencil.factorizations.capacity // 2, MOST_ATTENDED), 1)
        for first in range(0, len(poles), count):
            self.attend_to(poles.values[first : first + count])
            yield

    def riccati(self, dual: bool, **terms: Any) -> LowRankSolution:
        """Solve the control equation, or the `dual` filter equation."""
        system = self.system
        B, C = (adjoint(system.C), adjoint(system.B)) if dual else (system.B, system.C)
        discrete = system.dt is not None
        return solve_riccati(
            self.operators, self.pencil, B, C, self.options, discrete=discrete, transposed=not dual, **terms
        )

    def shift_for(self, point: complex) -> complex:
        """The shift of `pencil` that evaluates the transfer function at s, or in discrete time at z."""
        shift = -point if self.system.dt is None else (1 - point) / (1 + point)
        return complex(shift) if shift.imag else float(shift.real)

    def point_of(self, shift: complex) -> complex:
        """Undo `shift_for`."""
        return complex(-shift if self.system.dt is None else (1 - shift) / (1 + shift))

    def response(self, shifts: Sequence[complex], accuracy: float = ACCURACY, refine: bool = True) -> Matrix:
        """The transfer function at the points of these shifts, without its polynomial part but for D.

        An iterative back end solves to the relative residual `accuracy`. A direct one can `refine`.
        """
        refine = refine and self.pencil.factorizations.engine.exact
        values = full_response(Linear(self.pencil), *self.ports, shifts, accuracy, refine)
        if self.system.dt is not None:
            # The Cayley pencil's Ã + s Ẽ is (1 + s)/√2 times A − z E.
            values *= (1 + np.reshape(shifts, (-1, 1, 1))) / np.sqrt(2)
        return self.D - values


@contextmanager
def opened(system: System, options: Options) -> Iterator[SystemSolver]:
    """Open the system for the length of a `with` block."""
    with session(system.A, system.E, options, system.m + system.p) as operators:
        yield solver_for(system, operators, options)


def solver_for(system: System, operators: Operators, options: Options) -> SystemSolver:
    """Scale the system's operators, and split off its algebraic part."""
    operators.rescale(system.B, system.C)
    pencil = operators.pencil(sign=int(system.dt is not None))
    solver = SystemSolver(system, operators, pencil, options, [system.D])
    if not isinstance(pencil, DescriptorPencil):
        return solver
    operators.require_consistent(system.B, transposed=False)
    operators.require_consistent(adjoint(system.C), transposed=True)
    B, F = solver.ports
    constant, *others = pencil.manifold.polynomial_part(B, adjoint(F))
    return replace(solver, polynomial=[_sum_without_noise(system.D, constant), *others])


def _sum_without_noise(first: Matrix, second: Matrix) -> Matrix:
    """A D that was given to cancel the algebraic feedthrough does cancel it."""
    total = first + second
    return np.where(np.abs(total) > 1e-13 * np.abs(first), total, 0)
