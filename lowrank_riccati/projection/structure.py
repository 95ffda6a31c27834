"""Galerkin projection of M q'' + D q' + K q = B u on one basis for positions and velocities.

It keeps M, D and K definite, so the projected model is stable however light the damping is. With
D = α M + β K, every s² M + s D + K is a multiple of some K + μ M, and the basis is a block Lanczos basis of
one real factorization; a few dashpots only add their places to the loads. With any other D it is a
second-order Krylov basis, kept in the compact form of TOAR (Lu, Su and Bai, 2016).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from ..backends.family import Family, evaluate
from ..backends.protocol import SingularShift
from ..core.accurate import SplitMatrix
from ..core.factors import Columns, beside, combine, inner
from ..core.linalg import EPS, Matrix, Sparse, adjoint, hermitian_part
from ..pencils.matrices import multiply
from ..pencils.operators import Operators
from ..pencils.second_order import second_order_form
from .damping import rayleigh_form
from .modal import MASSLESS, Modal
from .rigid import slow_modes
from .splitting import split
from .surrogate import Surrogate
from .sweep import Band

#: The first pole, as a fraction of the median local frequency: K plus that much of M is safely regular.
FIRST_POLE = 1e-6
#: A matrix counts as Hermitian up to this relative error in its products.
SYMMETRIC = 1e-9
#: A solve of which less than this is new, in the energy norm, adds nothing but rounding errors.
DEFLATION = 1e-11
#: A port this many times as wide as the other is left out of the basis.
LOPSIDED = 4
#: Beyond this cancellation in K x, products are formed to more digits, and solves are refined so often.
SLENDER, REFINEMENTS = 1e8, 3
#: Bytes. Factorizations larger than this are kept one at a time, since a chain never returns to a pole.
BULKY = 2**26


class NotDefinite(ArithmeticError):
    """K + σ² M is no inner product, so this is not the kind of structure that the projection is for."""


def _is_nearly_hermitian(M: Sparse) -> bool:
    root = np.sqrt(np.abs(M.diagonal()))
    x = np.random.default_rng(0).standard_normal(M.shape[0]) / np.where(root > 0, root, np.inf)
    is_close = np.abs(M @ x - (x @ M).conj()) <= SYMMETRIC * root
    return bool(is_close.all() and (M.diagonal().real >= 0).all() and not np.diff(M.indptr)[root == 0].any())


def _median_square(M: Sparse, K: Sparse) -> float:
    """The median of the squared frequencies that the unknowns would have each by itself."""
    m, k = M.diagonal().real, np.abs(K.diagonal())
    both = (m > 0) & (k > 0)
    return float(np.median(k[both] / m[both])) if both.any() else 1.0


def structure_of(operators: Operators, B: Matrix, C: Matrix, D: Matrix) -> "Structure | None":
    """The structure, if the user's matrices are the first-order form of one, with forces as inputs."""
    A, E = operators.given
    if (
        not operators.explicit
        or E is None
        or not isinstance(operators.backend, str)
        or B[: operators.n // 2].any()
    ):
        return None
    if (form := second_order_form(A, E)) is None or not (form[0].nnz and form[2].nnz):
        return None
    if not (_is_nearly_hermitian(form[0]) and _is_nearly_hermitian(form[2])):
        return None
    n = operators.n // 2
    return Structure(operators, form, (B[n:], C[:, :n], C[:, n:], D))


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
        V, (a, b), r = self.V[:, : len(modal.shapes)], np.vsplit(Y, 2), modal.rigid
        positions = modal.shapes @ (np.sign(modal.stiffness)[:, None] * a)
        # K would magnify the rounding errors of a slender structure's V @ positions.
        forces = (self.K @ V) @ positions if isinstance(self.K, SplitMatrix) else self.K @ (V @ positions)
        forces += self.rigid_forces @ (modal.spring[:r, None] * a[:r] - adjoint(V[:, :r]) @ forces)
        return np.vstack([forces, V @ (modal.shapes @ b)])


class Structure:
    """A `Space` of positions, orthonormal in the energy K + σ² M, that begins with the rigid modes."""

    #: On resonances a chain gains speed as it goes, and a new pole begins that afresh.
    pole_price = 3.0

    def __init__(
        self,
        operators: Operators,
        matrices: tuple[Sparse, Sparse, Sparse],
        ports: tuple[Matrix, Matrix, Matrix, Matrix],
    ) -> None:
        (self.M, self.D, self.K), self.ports, self.resources = matrices, ports, operators.resources
        self.n = self.limit = self.M.shape[0]
        self.rayleigh, self._workers = rayleigh_form(*matrices), operators.resources.workers
        self.factorizations = operators.factorizations(Family(self.K, -self.D, self.M))
        self.local_frequency = float(np.sqrt(_median_square(self.M, self.K)))
        self.first_pole = FIRST_POLE * self.local_frequency
        self._dtype = np.result_type(*(M.dtype for M in (*matrices, *ports[:3])))
        self._loads = self._independent_loads()
        self.width = max(self._loads.shape[1], 1)
        self._basis = Columns(
            self.n, self._dtype, min(self.n, 512, self.resources.available // (64 * self.n))
        )
        self._projections = [np.zeros((0, 0), self._dtype)] * 3
        self._chains: dict[complex, Matrix] = {}
        self._widths: dict[complex, int] = {}

    def _independent_loads(self) -> Matrix:
        B, Cp, Cv, _ = self.ports
        sides = [W[:, W.any(axis=0)] for W in (B, adjoint(np.vstack([Cp, Cv])))]
        narrow, wide = sorted(sides, key=lambda W: W.shape[1])
        if narrow.size and wide.shape[1] > LOPSIDED * narrow.shape[1] + 2 and self.rayleigh is not None:
            sides = [narrow]
        if self.rayleigh is not None:
            sides.append(np.equal.outer(np.arange(self.n), self.rayleigh.dashpots).astype(float))
        root = np.sqrt(np.abs(self.K.diagonal()) + self.local_frequency**2 * self.M.diagonal().real + 1e-300)
        loads = beside(*sides) / root[:, None]
        U, values, _ = np.linalg.svd(loads / np.linalg.norm(loads, axis=0), full_matrices=False)
        keep = values > 100 * EPS
        return beside(*sides) @ np.linalg.lstsq(loads, U[:, keep])[0] if not keep.all() else beside(*sides)

    def solve(self, point: complex, rhs: Matrix, adjoint_: bool = False) -> Matrix:
        """Solve with s² M + s D + K at s = `point`."""
        if self.factorizations.costs(False).nbytes > BULKY:
            self.factorizations.keep_only(-point)
        return self.factorizations.solve([-point], [rhs], adjoint_, 1e-13)[0]

    def begin(self) -> None:
        """Factor, find the rigid modes, and choose the inner product. Raises `NotDefinite`."""
        try:
            with self.resources.phase("stability"):
                rigid, squares, cancellation = slow_modes(
                    self.M, self.K, lambda rhs: self.solve(self.first_pole, rhs)
                )
        except (SingularShift, np.linalg.LinAlgError, ValueError):
            raise NotDefinite from None
        self.rigid, self.cancellation, self._is_slender = rigid.shape[1], cancellation, cancellation > SLENDER
        self.shift = (
            float(max(np.abs(squares).min(), -2 * squares.min())) if len(squares) else self.local_frequency**2
        )
        self._energy = sp.csr_array(evaluate([self.K, self.M], self.shift))
        self._rigid_forces = self.M @ rigid * np.sqrt(self.shift)
        self._basis.extend(self.rigid)[:] = rigid / np.sqrt(self.shift)

    @property
    def V(self) -> Matrix:
        """The basis."""
        return self._basis.matrix

    @property
    def dimension(self) -> int:
        return self._basis.count

    def first_poles(self, band: Band | None) -> list[complex]:
        low, high = band or (0.0, np.inf)
        # The modes below a band are cheaper to include than to get around, unless they are very many.
        is_far_up = low > 30 * np.sqrt(self.shift)
        return [self.first_pole, *([self.pole_at((low + min(high, 3 * low)) / 2, 0.01)] if is_far_up else [])]

    def pole_at(self, frequency: float, offset: float | None) -> complex:
        return (
            abs(frequency) or self.first_pole
            if offset is None
            else complex(offset * abs(frequency), frequency)
        )

    def _flexible(self, forces: Matrix) -> Matrix:
        """Balance the forces by inertia, so that they accelerate no rigid mode."""
        if not self.rigid:
            return forces
        return forces - self._rigid_forces @ inner(self.V[:, : self.rigid], forces, self._workers)

    def _append(self, block: Matrix) -> Matrix:
        """Add what is new in `block`, and return the block's coordinates in the basis."""
        workers, k = self._workers, self.dimension
        if self._dtype.kind != "c" and block.dtype.kind == "c":
            real, imaginary = np.hsplit(self._append(beside(block.real, block.imag)), 2)
            return real + 1j * imaginary
        coordinates, rest = np.zeros((k, block.shape[1]), self._dtype), np.eye(block.shape[1])
        forces = None
        for cutoff in (DEFLATION, 0.1, 0.5, 0.5):
            # Rigid modes have no energy but rounding errors, so they are removed by their mass alone.
            along = inner(self._rigid_forces, block, workers)
            block = block - combine(self.V[:, : self.rigid], along, workers) if self.rigid else block
            forces = multiply(self._energy, block, workers) if forces is None or self.rigid else forces
            lengths = np.sqrt(np.abs(np.einsum("ij,ij->j", block.conj(), forces)))
            overlap = inner(self.V[:, self.rigid :], forces, workers)
            block = block - combine(self.V[:, self.rigid :], overlap, workers) if overlap.size else block
            coordinates += np.vstack([along, overlap]) @ rest
            lengths[lengths == 0] = 1
            forces = multiply(self._energy, block, workers)
            gram = inner(block, forces, workers) / np.outer(lengths, lengths)
            squares, rotation = np.linalg.eigh(hermitian_part(gram))
            if squares.min(initial=0) < -1e-6:
                raise NotDefinite
            keep = np.flatnonzero(squares > max(cutoff**2, 100 * EPS * squares.max(initial=0)))[::-1][
                : self.n - k
            ]
            roots, rotation = np.sqrt(squares[keep]), rotation[:, keep]
            block, forces = (
                combine(M, rotation / roots / lengths[:, None], workers) for M in (block, forces)
            )
            rest = (adjoint(rotation * roots) * lengths) @ rest
            if not len(keep):
                return coordinates
            # Only a pass that removes next to nothing leaves the block orthogonal to the basis.
            if roots.min() > 0.9:
                break
        self._basis.extend(block.shape[1])[:] = block
        return np.vstack([coordinates, rest])

    def _lanczos_step(self, pole: complex) -> None:
        last, k = self._chains.get(pole), self.dimension
        if last is None or last.size:
            forces = self._loads if last is None else multiply(self.M, self.V[:, last], self._workers)
            self._append(self.solve(pole, self._flexible(forces)))
            # At a new pole the loads' response may have converged, and then the latest block leads on.
            first = k if self.dimension > k or last is not None else max(k - self.width, self.rigid)
            self._chains[pole] = np.arange(first, self.dimension)[: self.width + self.rigid * (last is None)]

    def _toar_step(self, pole: complex) -> None:
        """One step of Arnoldi's method on pairs of successive Taylor coefficients, held as coordinates."""
        history, scale = self._chains.get(pole), max(abs(pole), self.shift**0.5)
        if history is None:
            # A damper that resists rigid motion is a load too.
            drag = self.D @ self.V[:, : self.rigid] if self.rigid_drag is None else self._loads[:, :0]
            block = self.solve(pole, self._flexible(beside(self._loads, drag)))
            history = np.zeros((2, self.dimension, 0))
            newer = np.zeros((self.dimension, block.shape[1]))
        elif self._widths[pole]:
            newer, older = history[:, :, -self._widths[pole] :]
            x, y = (self.V[:, : len(part)] @ part for part in (newer, older))
            forces = scale * (self.D @ x + self.M @ (2 * pole * x + scale * y))
            block = -self.solve(pole, self._flexible(forces))
        else:
            return
        coordinates, k = self._append(block), self.dimension
        coordinates[: self.rigid] = 0
        pairs = np.vstack([coordinates, np.pad(newer, [(0, k - len(newer)), (0, 0)])])
        known = np.pad(history, [(0, 0), (0, k - history.shape[1]), (0, 0)]).reshape(2 * k, -1)
        pairs = pairs / np.maximum(np.linalg.norm(pairs, axis=0), 1e-300)
        for _ in range(2):
            pairs = pairs - known @ (adjoint(known) @ pairs)
        U, values, _ = np.linalg.svd(pairs, full_matrices=False)
        self._widths[pole] = int(np.count_nonzero(values > DEFLATION))
        self._chains[pole] = np.hstack([known, U[:, : self._widths[pole]]]).reshape(2, k, -1)

    def grow(self, pole: complex, steps: int) -> None:
        with self.resources.phase("orthogonalization"):
            # Under light damping only every other step of TOAR brings new positions.
            for _ in range(steps if self.rayleigh is not None else 2 * steps):
                if self.dimension < self.n and self._loads.size:
                    (self._lanczos_step if self.rayleigh is not None else self._toar_step)(pole)

    @cached_property
    def rigid_drag(self) -> Matrix | None:
        """Φ* D Φ for the rigid modes Φ, or None if the damping couples them with flexible ones."""
        modes = self.V[:, : self.rigid]
        # What K makes of a rigid mode shows how many digits the export kept.
        digits = np.linalg.norm(self.K @ modes) / (np.linalg.norm(abs(self.K) @ abs(modes)) or 1)
        noise = 30 * max(float(digits), EPS) * (abs(self.D) @ abs(modes))
        for D in (self.D, self.D.conj().T):
            drag = adjoint(modes) @ (forces := D @ modes)
            if np.linalg.norm(forces - self.M @ modes @ drag * self.shift) > np.linalg.norm(noise):
                return None
        return np.where(np.abs(drag) > abs(modes).T @ noise / np.sqrt(self.n), adjoint(drag), 0)

    @cached_property
    def _split(self) -> list[SplitMatrix]:
        return [SplitMatrix(matrix, np.sqrt(np.abs(self.K.diagonal()))) for matrix in (self.D, self.K)]

    def _products(self, V: Matrix) -> list[Matrix]:
        """M V, D V and K V, to all the digits that the entries of the matrices determine."""
        inertia = multiply(self.M, V, self._workers)
        if self._is_slender:
            return [inertia, *(matrix @ V for matrix in self._split)]
        elastic = multiply(self.K, V, self._workers)
        if self.rayleigh is None or len(self.rayleigh.dashpots):
            return [inertia, multiply(self.D, V, self._workers), elastic]
        return [inertia, self.rayleigh.alpha * inertia + self.rayleigh.beta * elastic, elastic]

    def _project(self) -> list[Matrix]:
        """Bring V* M V, V* D V and V* K V up to date."""
        V, workers, k = self.V, self._workers, len(self._projections[0])
        new = V[:, k:]
        for index, images in enumerate(self._products(new)):
            small = self._projections[index] = np.pad(self._projections[index], [(0, new.shape[1])] * 2)
            small[:, k:] = inner(V, images, workers)
            small[k:, :k] = adjoint(small[:k, k:])
        if not self.has_hermitian_damping:
            # Gyroscopic terms are no stiffness, and their products do not cancel.
            self._projections[1][k:, :k] -= inner((self.D - self.D.conj().T) @ new, V[:, :k], workers)
        return self._projections

    def surrogate(self) -> Surrogate:
        """The projected system, with bases in the coordinates of `modal`."""
        with self.resources.phase("projected"):
            (M, D, K), (B, Cp, Cv, feedthrough), V, r = self._project(), self.ports, self.V, self.rigid
            ports = adjoint(V) @ B, Cp @ V, Cv @ V, feedthrough
            if r and (drag := self.rigid_drag) is not None:
                D = block_diag(drag, D[r:, r:])
            try:
                self.modal = Modal.of(
                    (M, D, K), ports, r, self.shift, 0.0 if self.M.diagonal().all() else MASSLESS
                )
            except np.linalg.LinAlgError:
                raise NotDefinite from None
            whole = self.modal.surrogate()
            #: Whether the latest projection has semidefinite damping and stiffness.
            self.is_passive = whole.dissipative
            return whole

    def flexible_part(self, whole: Surrogate) -> Surrogate:
        """The latest surrogate, without the rigid modes."""
        return split(whole, self.modal.slowest, self.modal.rigid_states(), False)[1] if self.rigid else whole

    @cached_property
    def has_hermitian_damping(self) -> bool:
        """Whether there are no gyroscopic terms."""
        return (self.rayleigh is not None and not len(self.rayleigh.dashpots)) or _is_nearly_hermitian(self.D)

    def lifts(self) -> "Lifts":
        """What takes a surrogate's bases to the user's states, without the factorizations."""
        return Lifts(self.V, self._split[1] if self._is_slender else self.K, self._rigid_forces)

    def response(self, point: complex) -> Matrix:
        """The transfer function, by a solve with the full matrices."""
        B, Cp, Cv, D = self.ports
        C, point = Cp + point * Cv, point if point.imag else point.real
        if len(C) < B.shape[1] and not self._is_slender:
            return adjoint(self.solve(point, adjoint(C), True)) @ B + D
        X = self.solve(point, B)
        for _ in range(REFINEMENTS * self._is_slender):
            inertia, drag, elastic = self._products(X)
            X = X + self.solve(point, B - elastic - point * (drag + point * inertia))
        return C @ X + D
