"""The solver of one system's equations, which share its units, its pencil and its factorizations."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.linalg import Matrix, adjoint
from ..core.results import LowRankSolution
from ..iterations.gauge import RESONANT
from ..pencils.base import Pencil
from ..pencils.descriptor import DescriptorPencil
from ..pencils.operators import Operators
from ..solvers.goal import Goal
from ..solvers.linear import solve_linear
from ..solvers.options import Options
from ..solvers.riccati import solve_riccati
from ..solvers.session import require_room, session
from .system import System

#: The relative residual to which an iterative back end evaluates the transfer function.
EVALUATION = 1e-11
#: The most corrections of a direct solve on the axis.
REFINEMENTS = 5
#: The outputs take the solves of an evaluation if the inputs are this many times as many.
LOPSIDED = 2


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

    def gramian(self, observability: bool, goal: Goal, X0: LowRankSolution | None = None) -> LowRankSolution:
        """Solve for one of the two Gramians, as far as the other port's view of it needs."""
        ports = self.system.B, adjoint(self.system.C)
        return solve_linear(
            self.operators,
            self.pencil,
            ports[observability],
            self.options,
            transposed=observability,
            discrete=self.system.dt is not None,
            X0=X0,
            goal=replace(goal, outputs=ports[not observability]),
        )

    def gramians(self, goal: Goal) -> tuple[LowRankSolution, LowRankSolution]:
        """Solve for both Gramians."""
        require_room("C", self.system.C.T, self.operators.resources)
        P, Q = self.gramian(False, goal), self.gramian(True, goal)
        # A resonance that only C stirs up was hidden from P's gauge, but is not from the shifts now kept.
        new = np.setdiff1d(Q.stats.shifts, P.stats.shifts)
        if P.converged and (np.abs(new.imag) > RESONANT * np.abs(new.real)).any():
            again = self.gramian(False, goal, X0=P)
            P = again if again.stats.iterations else P
        return P, Q

    def riccati(self, dual: bool, **terms: Any) -> LowRankSolution:
        """Solve the control equation, or the `dual` filter equation."""
        B, C, discrete = self.system.B, self.system.C, self.system.dt is not None
        B, C = (adjoint(C), adjoint(B)) if dual else (B, C)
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

    def _refined(self, shift: complex, V: Matrix, sources: Matrix, tests: Matrix) -> Matrix:
        """Correct a solve beside a sharp resonance, where a small backward error is a large forward one."""
        pencil = self.pencil
        for step in range(REFINEMENTS):
            AV = pencil.apply_A_precisely(V) if step else pencil.apply_A(V)
            (correction,) = pencil.solve([shift], sources - AV - shift * pencil.apply_E(V), 1e-2)
            V = V + correction
            if np.linalg.norm(adjoint(tests) @ correction) <= 10 * EVALUATION * np.linalg.norm(
                adjoint(tests) @ V
            ):
                break
        return V

    def response(
        self, shifts: Sequence[complex], accuracy: float = EVALUATION, refine: bool = True
    ) -> Matrix:
        """The transfer function at the points of these shifts, without its polynomial part but for D.

        An iterative back end solves to the relative residual `accuracy`.
        """
        pencil, (B, F), is_exact = self.pencil, self.ports, self.pencil.factorizations.engine.exact
        is_dual = LOPSIDED * F.shape[1] < B.shape[1] and pencil.has_adjoint
        sources = pencil.H.project_left(F) if is_dual else pencil.project_left(B)
        values, lanes = [], pencil.factorizations.lanes
        for first in range(0, len(shifts), lanes):
            group = shifts[first : first + lanes]
            if is_dual:
                solves = pencil.H.solve([s.conjugate() for s in group], sources, accuracy)
                values += [adjoint(V) @ B for V in solves]
            else:
                for s, V in zip(group, pencil.solve(group, sources, accuracy), strict=True):
                    values.append(
                        adjoint(F)
                        @ (self._refined(s, V, sources, F) if refine and s.imag and is_exact else V)
                    )
        # The Cayley pencil's Ã + s Ẽ is (1 + s)/√2 times A − z E.
        factors = np.ones(len(shifts)) if self.system.dt is None else (1 + np.array(shifts)) / np.sqrt(2)
        return self.D - factors[:, None, None] * np.reshape(values, (len(shifts), *self.D.shape))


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
