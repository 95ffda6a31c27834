"""Galerkin projection of M q'' + D q' + K q = B u on one basis for positions and velocities.

It keeps M, D and K definite, so the projected model is stable however light the damping is. With
D = α M + β K, every s² M + s D + K is a multiple of some K + μ M, and the basis is a block Lanczos basis of
one real factorization; a few dashpots only add their places to the loads. With any other D, or a K that is
not Hermitian, it is a second-order Krylov basis.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from ..backends.family import evaluate
from ..backends.protocol import SingularShift
from ..core.accurate import SplitMatrix
from ..core.factors import beside, combine, inner
from ..core.linalg import EPS, Matrix, Sparse, adjoint
from ..iterations.basis import Basis, NotDefinite, RationalKrylov
from ..pencils.matrices import multiply
from ..pencils.operators import Operators
from ..pencils.second_order import second_order_form
from .modal import MASSLESS, Modal
from .quadratic import Quadratic, may_store_energy
from .response import full_response
from .rigid import MOST_RIGID, slow_modes
from .splitting import split
from .surrogate import Surrogate
from .sweep import Band
from .toar import SecondOrderKrylov

__all__ = ["NotDefinite", "Structure", "structure_of"]

#: The first pole, as a fraction of the median local frequency: K plus that much of M is safely regular.
FIRST_POLE = 1e-6
#: A solve of which less than this is new, in the energy norm, adds nothing but rounding errors.
DEFLATION = 1e-11
#: Beyond this cancellation in K x, products are formed to more digits, and solves are refined.
SLENDER = 1e8
#: A mode with less than this ratio of damping may hide from a projection.
HIDDEN = 5e-4
#: In a band above zero, a null space of K with more than this dimension is not computed.
LARGE_NULL_SPACE = 24
#: It is given a frequency instead, of this share of the band's lower end. The error is the square of that.
NULL_FREQUENCY = 1e-5


def _local_frequency(M: Sparse, K: Sparse) -> float:
    """The median of the frequencies that the unknowns would have each by itself."""
    masses = M.diagonal().real
    springs = np.abs(K.diagonal())
    both = (masses > 0) & (springs > 0)
    return float(np.sqrt(np.median(springs[both] / masses[both]))) if both.any() else 1.0


def structure_of(operators: Operators, B: Matrix, C: Matrix, D: Matrix) -> "Structure | None":
    """The structure, if the user's matrices are the first-order form of one, with forces as inputs."""
    A, E = operators.given
    n = operators.n // 2
    if not operators.explicit or E is None or not isinstance(operators.backend, str) or B[:n].any():
        return None
    form = second_order_form(A, E)
    if form is None:
        return None
    M, damping, K = form
    if not (M.nnz and K.nnz and may_store_energy(M)):
        return None
    matrices = Quadratic(operators, M, damping, K)
    # Circulatory forces couple the unknowns without mass in a way that their modes cannot express.
    if not (matrices.has_hermitian_stiffness or M.diagonal().all()) or not may_store_energy(matrices.elastic):
        return None
    return Structure(operators, matrices, (B[n:], C[:, :n], C[:, n:], D))


class Lifts(NamedTuple):
    """The basis V, the stiffness, and the forces F with F* V = [I 0] that single out the rigid modes."""

    V: Matrix
    K: Sparse | SplitMatrix
    rigid_forces: Matrix

    def states(self, modal: Modal, Y: Matrix) -> Matrix:
        """The vectors [q; q'] for the coordinates Y of a surrogate's right basis."""
        return np.vstack([self.V[:, : len(modal.shapes)] @ (modal.shapes @ part) for part in np.vsplit(Y, 2)])

    def costates(self, modal: Modal, Y: Matrix) -> Matrix:
        """The test vectors for the coordinates Y of a surrogate's left basis."""
        V = self.V[:, : len(modal.shapes)]
        rigid = slice(modal.rigid)
        upper, lower = np.vsplit(Y, 2)
        positions = modal.shapes @ (np.sign(modal.stiffness)[:, None] * upper)
        # K would magnify the rounding errors of a slender structure's V @ positions.
        forces = (self.K @ V) @ positions if isinstance(self.K, SplitMatrix) else self.K @ (V @ positions)
        forces += self.rigid_forces @ (
            modal.spring[rigid, None] * upper[rigid] - adjoint(V[:, rigid]) @ forces
        )
        return np.vstack([forces, V @ (modal.shapes @ lower)])


class Structure:
    """A `Space` of positions, orthonormal in the energy K + σ² M, that begins with the rigid modes."""

    #: On resonances a chain gains speed as it goes, and a new pole begins that afresh.
    pole_price = 3.0
    states_per_vector = 2

    def __init__(
        self, operators: Operators, matrices: Quadratic, ports: tuple[Matrix, Matrix, Matrix, Matrix]
    ) -> None:
        self.matrices = matrices
        self.ports = ports
        self.resources = operators.resources
        self.factorizations = matrices.factorizations
        self.n = self.limit = matrices.M.shape[0]
        self._workers = operators.resources.workers
        self._local_frequency = _local_frequency(matrices.M, matrices.K)
        self.first_pole = FIRST_POLE * self._local_frequency
        self._loads = self._independent_loads()
        self.width = max(self._loads.shape[1], 1)
        self._projections = [np.zeros((0, 0))] * 3

    def _independent_loads(self) -> Matrix:
        """The forces of both ports and of the dashpots, without those that depend on the others."""
        B, Cp, Cv, _ = self.ports
        rayleigh = self.matrices.rayleigh
        sides = [W[:, W.any(axis=0)] for W in (B, adjoint(np.vstack([Cp, Cv])))]
        if rayleigh is not None:
            narrow, wide = sorted(sides, key=lambda W: W.shape[1])
            # One port alone matches half as many moments, for far fewer vectors if the other is wide.
            if narrow.size and wide.shape[1] > 4 * narrow.shape[1] + 2:
                sides = [narrow]
            sides.append(np.equal.outer(np.arange(self.n), rayleigh.dashpots).astype(float))
        loads = beside(*sides)
        energy = (
            np.abs(self.matrices.K.diagonal()) + self._local_frequency**2 * self.matrices.M.diagonal().real
        )
        scaled = loads / np.sqrt(energy + 1e-300)[:, None]
        U, values, _ = np.linalg.svd(scaled / np.linalg.norm(scaled, axis=0), full_matrices=False)
        is_independent = values > 100 * EPS
        return loads if is_independent.all() else loads @ np.linalg.lstsq(scaled, U[:, is_independent])[0]

    def begin(self, band: Band | None = None) -> None:
        """Factor, find the rigid modes, and choose the inner product. Raises `NotDefinite`."""
        matrices = self.matrices
        low = band[0] if band else 0.0

        def solve(forces: Matrix) -> Matrix:
            return matrices.solve([-self.first_pole], forces)[0]

        try:
            with self.resources.phase("stability"):
                slow = slow_modes(
                    matrices.M, matrices.elastic, solve, LARGE_NULL_SPACE if low else MOST_RIGID
                )
        except (SingularShift, np.linalg.LinAlgError, ValueError):
            raise NotDefinite from None
        #: How many null vectors K has at least, and whether they are too many to be the `rigid` modes.
        self.nullity = slow.rigid.shape[1]
        self.has_large_null_space = bool(low) and not slow.is_complete
        self.cancellation = slow.cancellation
        self._has_negative_stiffness = bool(slow.is_complete and (slow.squares < 0).any())
        # With Hermitian damping only a real pole can grow, and it would spoil the definiteness of the first
        # factors. An iterative back end would break down.
        self._has_definite_factors = matrices.has_hermitian_damping and (
            not self.factorizations.engine.exact
            or self.factorizations.proves_positive_definite(-self.first_pole)
        )
        matrices.is_slender = slow.cancellation > SLENDER
        rigid = slow.rigid
        if self.has_large_null_space:
            # From a pole in the band, the basis takes in as much of the null space as the ports stir.
            rigid = rigid[:, :0]
            self.first_pole = low
            self.shift = low**2
        elif len(slow.squares):
            self.shift = float(max(np.abs(slow.squares).min(), -2 * slow.squares.min()))
        else:
            self.shift = self._local_frequency**2
        self._start_basis(rigid)

    def _start_basis(self, rigid: Matrix) -> None:
        matrices = self.matrices
        self.rigid = rigid.shape[1]
        self._energy = sp.csr_array(evaluate([matrices.elastic, matrices.M], self.shift))
        self._rigid_modes = rigid / np.sqrt(self.shift)
        self._rigid_forces = matrices.M @ rigid * np.sqrt(self.shift)
        is_complex = any(np.iscomplexobj(M) for M in (matrices.M, matrices.D, matrices.K, *self.ports[:3]))
        capacity = min(512, self.resources.available // (64 * self.n))
        dtype = complex if is_complex else float
        self._basis = Basis(self.n, dtype, self._workers, self._metric, capacity=capacity)
        self._basis.start_with(self._rigid_modes)

        self._krylov: RationalKrylov | SecondOrderKrylov
        if matrices.rayleigh is not None:
            self._krylov = RationalKrylov(self._basis, self._solve, self._inertia, self._loads, DEFLATION)
            return
        loads = self._loads
        if self.rigid and self._rigid_drag is None:
            # A damper that resists rigid motion is a load too.
            loads = beside(loads, matrices.D @ self._rigid_modes)
        slowest = np.sqrt(self.shift)
        self._krylov = SecondOrderKrylov(self._basis, self._solve, matrices, loads, slowest, DEFLATION)

    def _without(self, X: Matrix, along: Matrix, tests: Matrix) -> Matrix:
        return X - combine(along, inner(tests, X, self._workers), self._workers) if self.rigid else X

    def _flexible_motion(self, positions: Matrix) -> Matrix:
        return self._without(positions, self._rigid_modes, self._rigid_forces)

    def _balanced(self, forces: Matrix) -> Matrix:
        """Add to the forces the inertia with which they accelerate no rigid mode."""
        return self._without(forces, self._rigid_forces, self._rigid_modes)

    def _metric(self, positions: Matrix) -> Matrix:
        """The energy. That of rigid motion is but rounding errors in K, so it counts by its mass alone."""
        forces = self._balanced(multiply(self._energy, self._flexible_motion(positions), self._workers))
        if self.rigid:
            forces = forces + self._rigid_forces @ inner(self._rigid_forces, positions, self._workers)
        return forces

    def _inertia(self, positions: Matrix) -> Matrix:
        return multiply(self.matrices.M, positions, self._workers)

    def _solve(self, poles: list[complex], forces: list[Matrix]) -> list[Matrix]:
        blocks = self.matrices.solve([-pole for pole in poles], [self._balanced(each) for each in forces])
        return [self._flexible_motion(block) for block in blocks]

    @property
    def V(self) -> Matrix:
        """The basis."""
        return self._basis.V

    @property
    def dimension(self) -> int:
        return self._basis.dimension

    def first_poles(self, band: Band | None) -> list[complex]:
        low, high = band or (0.0, np.inf)
        # The modes below a band are cheaper to include than to get around, unless they are very many.
        if low > 30 * np.sqrt(self.shift) or self.has_large_null_space:
            return [self.first_pole, self.pole_at((low + min(high, 3 * low)) / 2, 0.01)]
        return [self.first_pole]

    def pole_at(self, frequency: float, offset: float | None) -> complex:
        if offset is None:
            return abs(frequency) or self.first_pole
        return complex(offset * abs(frequency), frequency)

    def grow(self, pole: complex, steps: int) -> None:
        with self.resources.phase("orthogonalization"):
            self._krylov.grow([pole], steps)

    def include(self, pole: complex, mode: Matrix) -> None:
        self._basis.absorb(self._flexible_motion(mode[: self.n]), DEFLATION)
        self.grow(pole, 1)

    def fill(self) -> None:
        self._basis.absorb(np.eye(self.n), DEFLATION)

    @cached_property
    def _rigid_drag(self) -> Matrix | None:
        """Φ* D Φ for the rigid modes Φ, or None if the damping couples them with flexible ones."""
        modes = self._rigid_modes
        D = self.matrices.D
        K = self.matrices.K
        # What K makes of a rigid mode shows how many digits the export kept.
        digits = np.linalg.norm(K @ modes) / (np.linalg.norm(abs(K) @ abs(modes)) or 1)
        noise = 30 * max(float(digits), EPS) * (abs(D) @ abs(modes))
        for side in (D.conj().T, D):
            forces = side @ modes
            drag = adjoint(modes) @ forces
            if np.linalg.norm(forces - self._rigid_forces @ drag) > np.linalg.norm(noise):
                return None
        return np.where(np.abs(drag) > abs(modes).T @ noise / np.sqrt(self.n), drag, 0)

    def _project(self) -> list[Matrix]:
        """Border V* M V, V* D V and V* K V with the vectors that are new."""
        matrices = self.matrices
        known = len(self._projections[0])
        old = self.V[:, :known]
        new = self.V[:, known:]
        is_hermitian = (True, matrices.has_hermitian_damping, matrices.has_hermitian_stiffness)
        adjoint_images = () if all(is_hermitian) else matrices.H.products(new)
        for index, images in enumerate(matrices.products(new)):
            columns = inner(self.V, images, self._workers)
            if is_hermitian[index]:
                rows = adjoint(columns[:known])
            else:
                rows = inner(adjoint_images[index], old, self._workers)
            self._projections[index] = np.hstack([np.vstack([self._projections[index], rows]), columns])
        return self._projections

    def surrogate(self) -> Surrogate:
        """The projected system, with bases in the coordinates of `modal`, which is renewed."""
        with self.resources.phase("projected"):
            M, D, K = self._project()
            B, Cp, Cv, feedthrough = self.ports
            ports = adjoint(self.V) @ B, Cp @ self.V, Cv @ self.V, feedthrough
            if self.rigid and self._rigid_drag is not None:
                D = block_diag(self._rigid_drag, D[self.rigid :, self.rigid :])
            lightest = 0.0 if self.matrices.M.diagonal().all() else MASSLESS
            is_circulatory = not self.matrices.has_hermitian_stiffness
            try:
                self.modal = Modal.of((M, D, K), ports, self.rigid, self.shift, lightest, is_circulatory)
            except np.linalg.LinAlgError:
                raise NotDefinite from None
            if self.has_large_null_space:
                self.modal = self.modal.no_slower_than(NULL_FREQUENCY * np.sqrt(self.shift))
            whole = self.modal.surrogate()
            #: Whether the latest projection has semidefinite damping and stiffness.
            self.is_passive = whole.dissipative
            return whole

    def projection(self, whole: Surrogate | None = None) -> tuple[Matrix, Matrix, Matrix]:
        """H, V and W with W* E V = I and W* A V = H, in the user's units, for the latest surrogate."""
        whole = self.surrogate() if whole is None else whole
        lifts = self.lifts()
        identity = np.eye(whole.order)
        V = lifts.states(self.modal, whole.right(identity))
        W = lifts.costates(self.modal, whole.left(identity))
        return whole.model.A, V, W

    def flexible_part(self, whole: Surrogate) -> Surrogate:
        """The latest surrogate, without the rigid modes."""
        return split(whole, self.modal.slowest, exempt=self.modal.rigid_states())[1] if self.rigid else whole

    def lifts(self) -> Lifts:
        """What takes a surrogate's bases to the user's states, without the factorizations."""
        return Lifts(self.V, self.matrices.elastic_operator(), self._rigid_forces)

    @cached_property
    def is_surely_passive(self) -> bool:
        """Whether K and the Hermitian part of D are proved semidefinite, so that no mode can grow."""
        matrices = self.matrices
        if not matrices.has_hermitian_stiffness or self._has_negative_stiffness:
            return False
        if matrices.least_damping is None:
            return False
        return self._has_definite_factors or matrices.is_semidefinite(self._energy)

    def may_have_sharp_modes(self, band: Band | None) -> bool:
        """Whether a mode may be so sharp that two projections can agree and both lack it."""
        least = self.matrices.least_damping
        if not self.matrices.D.nnz:
            # An undamped mode is judged from a distance, at which it is as plain to see as any other.
            return False
        if band is None and self.matrices.is_proportional:
            # The projection is a Gauss rule: what it has not resolved is lumped into modes just as sharp.
            return False
        low, high = band or (0.0, np.inf)
        slowest = max(low, np.sqrt(self.shift))
        fastest = max(min(high, 10 * self._local_frequency), slowest)
        return least is None or least.least_ratio(slowest, fastest) < HIDDEN

    def response(self, points: Matrix) -> Matrix:
        """The transfer function at each point, by solves with the full matrices."""
        B, Cp, Cv, D = self.ports
        shifts = [-point if point.imag else -point.real for point in points.tolist()]
        outputs = np.vstack([Cp, Cv])
        is_used = outputs.any(axis=1)
        values = np.zeros((len(points), len(outputs), B.shape[1]), complex)
        F = adjoint(outputs[is_used])
        values[:, is_used] = full_response(self.matrices, B, F, shifts, 1e-13, self.matrices.is_slender)
        positions, velocities = np.split(values, 2, axis=1)
        return positions + points[:, None, None] * velocities + D
