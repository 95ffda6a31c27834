"""The route of a second-order system: Galerkin projection of its M, damping and K."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.errors import ConvergenceError, UnstableError
from ..core.linalg import Matrix, Vector
from ..iterations.basis import NotDefinite
from ..iterations.poles import Poles
from ..iterations.spectrum import not_stable, unstable_error
from ..pencils.deflation import DeflatedPencil
from ..projection.refinement import Refinement
from ..projection.rigid import rigid_error
from ..projection.splitting import is_growing, is_not_decaying, split
from ..projection.structure import Structure
from ..projection.surrogate import Setback, Surrogate
from ..solvers.journal import reporter
from ..solvers.options import Options
from ..systems.gramians import with_residuals
from ..systems.solver import SystemSolver
from ..systems.system import System
from .measure import Evidence
from .refined import RefinedRoute
from .request import Request
from .result import Gramians
from .route import spread
from .split import Part

#: A mode too fast to resolve passes for massless. It has less than this share of the static compliance.
STATIC_NOISE = 1e-9
#: A pole of the projection within this relative distance of an unstable eigenvalue is that eigenvalue.
SAME_POLE = 1e-2
#: The most unknowns of an undamped structure that `keep_unstable` keeps whole.
MOST_UNDAMPED = 200


class StructureRoute(RefinedRoute):
    """Rigid modes and those that are not stable are split off each projection, and kept or refused."""

    method = "structure"

    def __init__(
        self,
        system: System,
        structure: Structure,
        request: Request,
        open_solver: Callable[[], SystemSolver],
        options: Options,
        reason: str,
    ) -> None:
        super().__init__(system, request, reason)
        self.structure = structure
        self.factorizations = structure.factorizations
        self.resources = structure.resources
        self.kept = []
        self._open_solver = open_solver
        self._kept: Surrogate | None = None
        #: The eigenvalues that the pencil has confirmed not to be stable.
        self._unstable: Vector = np.zeros(0, complex)
        self._refuse_what_has_no_gramian()
        self.refinement = Refinement(structure, request.band, self._rest, reporter(options), request.is_h2)

    def _refuse_what_has_no_gramian(self) -> None:
        structure = self.structure
        request = self.request
        if structure.nullity and not request.keep_unstable:
            raise rigid_error(structure.nullity)
        if structure.has_large_null_space:
            self.note("the large null space of K is represented by what the ports see of it")
        is_undamped = not structure.matrices.D.nnz and structure.matrices.has_hermitian_stiffness
        if (
            is_undamped
            and request.band is None
            and (structure.n > MOST_UNDAMPED or not request.keep_unstable)
        ):
            raise UnstableError(
                "The structure has no damping, so all its eigenvalues lie on the imaginary axis and the "
                "Gramian does not exist. Give the frequencies that matter as band=(low, high), or add "
                "damping.",
                1j * np.sqrt(structure.shift),
            )

    @property
    def _is_variational(self) -> bool:
        """Whether an unstable pole of a projection proves one of the structure, by the minimax principle."""
        matrices = self.structure.matrices
        is_hermitian = matrices.has_hermitian_stiffness and matrices.has_hermitian_damping
        return is_hermitian and matrices.least_damping is not None

    def _is_confirmed(self, rate: complex) -> bool:
        known = np.r_[self._unstable, self._unstable.conj()]
        return bool((np.abs(known - rate) <= SAME_POLE * np.abs(known)).any())

    def _rest(self, whole: Surrogate) -> Surrogate:
        """Split off what is kept: the rigid modes, and the structure's own poles that are not stable."""
        modal = self.structure.modal
        looks_unstable = is_growing if self.request.band else is_not_decaying

        def is_kept(rate: complex) -> bool:
            return looks_unstable(rate) and (
                whole.dissipative or self._is_variational or self._is_confirmed(rate)
            )

        self._kept = None
        if not self.request.keep_unstable or not (modal.rigid or any(map(is_kept, whole.sweep.rates))):
            return whole
        kept, rest = split(whole, modal.slowest, is_kept, modal.rigid_states())
        self._kept = kept if kept.order else None
        return rest

    def _search(self, known: Vector) -> Poles | None:
        structure = self.structure
        if structure.is_surely_passive and not structure.may_have_sharp_modes(self.request.band):
            return None
        solver = self._open_solver()
        units = solver.operators.units
        for part in self.kept:
            pencil = DeflatedPencil(solver.pencil, units.to_states(part.V), units.H.to_states(part.W))
            solver = replace(solver, pencil=pencil)
        return solver.poles_near_axis(known, self.request.band, structure.is_surely_passive)

    def _set_aside(self, poles: Poles) -> bool:
        solver = self._open_solver()
        offending = solver.offending(poles, self.request.band)
        if self.structure.nullity:
            # The digits of an export scatter the rigid modes' eigenvalues around zero.
            offending = offending[np.abs(offending.values) > 0.1 * np.sqrt(self.structure.shift)]
        if not len(offending):
            return False
        if not self.request.keep_unstable:
            raise unstable_error(solver.pencil, offending.values[0])
        self._unstable = np.r_[self._unstable, offending.values]
        self._attend_to(offending)
        return True

    def _confirm(self, rates: Vector) -> bool:
        rightmost = complex(rates[rates.real.argmax()])
        if is_growing(rightmost) and self._is_variational:
            raise not_stable(rightmost)
        return self._set_aside(self._open_solver().poles_near(rates))

    def _attend_to(self, poles: Poles) -> None:
        vectors = self._open_solver().operators.units.from_states(poles.vectors)
        for value, vector in zip(poles.values, vectors.T, strict=True):
            self.refinement.include(complex(value), vector[:, None])

    def _surrogate(self, accuracy: float) -> Surrogate | Setback:
        try:
            rest = self._settled(accuracy)
        except NotDefinite:
            reason = "K + σ² M proved not to be definite"
            return Setback(reason, ConvergenceError(f"The structure cannot be projected: {reason}."))
        return rest if isinstance(rest, Setback) else self._with_exact_parts(rest)

    def make_do(self) -> Surrogate | None:
        rest = super().make_do()
        return None if rest is None else self._with_exact_parts(rest)

    def _with_exact_parts(self, rest: Surrogate) -> Surrogate:
        self.kept = [] if self._kept is None else [self.lifter()(Part.of(self._kept))]
        self.polynomial = self._polynomial(rest.model.D)
        return rest.changed(D=self.polynomial[0])

    def _polynomial(self, D: Matrix) -> list[Matrix]:
        """[M₀], or for an improper transfer function [M₀, M₁], without what only rounding has put there."""
        modal = self.structure.modal
        root = np.sqrt(modal.spring)
        inputs = np.linalg.norm(modal.B.T / root, axis=1)
        positions = np.linalg.norm(modal.Cp / root, axis=1)
        velocities = np.linalg.norm(modal.Cv / root, axis=1)
        noise = STATIC_NOISE * np.outer(positions + modal.slowest * velocities, inputs)
        D = np.where(np.abs(D - modal.D) > noise, D, modal.D)
        is_improper = (np.abs(modal.slope) > STATIC_NOISE * np.outer(velocities, inputs)).any()
        return [D, modal.slope] if is_improper else [D]

    def lifter(self) -> Callable[[Part], Part]:
        lifts = self.structure.lifts()
        modal = self.structure.modal
        return lambda part: part._replace(V=lifts.states(modal, part.V), W=lifts.costates(modal, part.W))

    def _values(self, points: Vector) -> Evidence:
        with self.resources.phase("measurement"):
            values = self.structure.response(points)
        for slope in self.polynomial[1:]:
            values = values - points[:, None, None] * slope
        return self._less_kept(Evidence(points, values))

    def evaluate(self, frequencies: Vector, off_axis: bool) -> Evidence:
        kept_poles = [-shift for shift in self.factorizations.kept if shift.real < 0]
        free = np.array(spread(kept_poles) if off_axis else [], complex)
        if self.kept:
            # Near a kept pole the rest is lost in the rounding errors of the whole.
            highest = self.request.band[1] if self.request.band else np.inf
            least = 0.3 * min(self.structure.modal.slowest, highest)
            free = free[np.abs(free) > least]
            frequencies = np.where(np.abs(frequencies) > least, frequencies, least)
        elif off_axis and frequencies.any():
            frequencies = frequencies[frequencies != 0]
        return self._values(np.r_[free, 1j * self._affordable(frequencies)])

    def static_gain(self) -> Matrix | None:
        return None if self.structure.nullity else self._values(np.zeros(1, complex)).values[0]

    def gramians(self, surrogate: Surrogate, Zp: Matrix, Zq: Matrix) -> Callable[[], Gramians]:
        lifts = self.structure.lifts()
        modal = self.structure.modal
        right = surrogate.right(Zp)
        left = surrogate.left(Zq)

        def factors() -> tuple[Matrix, Matrix]:
            """Each is far larger than the basis, and few users look at them."""
            return lifts.states(modal, right), lifts.costates(modal, left)

        kept = [(part.V, part.W) for part in self.kept]
        return partial(with_residuals, self.system, factors, kept, self.method)
