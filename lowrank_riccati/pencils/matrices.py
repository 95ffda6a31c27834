"""The pencil of two sparse matrices or operators."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from .. import kernels
from ..backends.amg import is_sectorial
from ..backends.cache import Factorizations
from ..backends.protocol import SingularShift
from ..core.accurate import SplitMatrix
from ..core.errors import InputError
from ..core.linalg import EPS, Matrix, Operator, Sparse, Vector
from ..core.parallel import Workers
from ..core.resources import Resources
from ..kernels.terms import CACHE_LINE
from .base import Pencil
from .geometry import Geometry, choose_geometry, is_diagonal


def multiply(M: Operator | None, V: Matrix, workers: Workers) -> Matrix:
    """Return M V, where None is the identity."""
    if M is None or not V.shape[1]:
        return V
    if isinstance(M, LinearOperator):
        if V.dtype.kind == "c" and M.dtype.kind != "c":
            return multiply(M, V.real.copy(), workers) + 1j * multiply(M, V.imag.copy(), workers)
        return np.column_stack([M.matvec(v.copy()) for v in V.T])
    if (
        V.shape[1] * V.itemsize >= CACHE_LINE // 2
        and getattr(M, "format", None) == "csr"
        and kernels.are_worthwhile(len(V))
    ):
        from ..kernels.products import block_product

        return block_product(M, V, workers)
    if V.size < 200_000 or not V.flags.f_contiguous:
        return np.asfortranarray(M @ V)
    # SciPy would transpose the block, which out of cache costs more than the product.
    product = np.empty(V.shape, np.result_type(M.dtype, V), order="F")

    def fill(columns: Vector) -> None:
        for j in columns:
            product[:, j] = M @ V[:, j]

    workers.map(fill, np.array_split(np.arange(V.shape[1]), workers.count if V.size > 10**5 else 1))
    return product


def _adjoint(M: Operator | None) -> Operator | None:
    if M is None:
        return None
    return M.H if isinstance(M, LinearOperator) else sp.csr_array(M.conj(copy=False).T)


def _has_adjoint(M: Operator | None) -> bool:
    try:
        return not isinstance(M, LinearOperator) or M.rmatvec(np.zeros(M.shape[0], M.dtype)) is not None
    except NotImplementedError:
        return False


def _dominant(M: Sparse, strictly: bool) -> bool:
    """Whether Gershgorin's discs lie right of zero, and if `strictly`, one per irreducible block off it."""
    diagonal = M.diagonal()
    margin = diagonal.real + np.abs(diagonal) - abs(M).sum(axis=1)
    weakly = bool((margin >= -16 * EPS * np.abs(diagonal)).all())
    if not (weakly and strictly):
        return weakly
    count, block = connected_components(abs(M), connection="strong")
    return len(np.unique(block[margin > 1e-8 * np.abs(diagonal)])) == count


class MatrixPencil(Pencil):
    """A and E as CSR arrays or `LinearOperator`s, with E = None for the identity."""

    def __init__(
        self,
        A: Operator,
        E: Operator | None,
        hermitian: bool,
        factorizations: Factorizations,
        resources: Resources,
        is_adjoint: bool = False,
    ) -> None:
        self.A, self.E, self.hermitian, self.is_adjoint = A, E, hermitian, is_adjoint
        self.factorizations, self.resources = factorizations, resources
        self.n = self.order = A.shape[0]
        self.is_complex = any(M.dtype.kind == "c" for M in (A, E) if M is not None)
        self.has_adjoint = is_adjoint or (_has_adjoint(A) and _has_adjoint(E))
        self._explicit = not any(isinstance(M, LinearOperator) for M in (A, E))

    def apply_A(self, V: Matrix) -> Matrix:
        return multiply(self.A, V, self.resources.workers)

    def apply_A_precisely(self, V: Matrix) -> Matrix:
        return self._split @ V if self._explicit else self.apply_A(V)

    @cached_property
    def _split(self) -> SplitMatrix:
        return SplitMatrix(self.A)

    def apply_E(self, V: Matrix) -> Matrix:
        return multiply(self.E, V, self.resources.workers)

    def solve(
        self, shifts: Sequence[complex], W: Matrix | list[Matrix], accuracy: float = 0.0
    ) -> list[Matrix]:
        sides = W if isinstance(W, list) else [W] * len(shifts)
        return self.factorizations.solve(
            list(map(self.cache_shift, shifts)), sides, self.is_adjoint, accuracy
        )

    def solve_E(self, W: Matrix) -> Matrix:
        if self.E is None:
            return W
        if sp.issparse(self.E) and self.E.nnz == self.n and is_diagonal(self.E):
            return W / self.E.diagonal()[:, None]
        return self.solve([np.inf], W, 1e-13)[0]

    @cached_property
    def H(self) -> "MatrixPencil":
        if not self.has_adjoint:
            raise InputError("This equation needs A* and E*: give the LinearOperators A and E an rmatvec.")
        if self.hermitian and not self.is_complex:
            return self
        A, E = (self.A, self.E) if self.hermitian else (_adjoint(self.A), _adjoint(self.E))
        other = MatrixPencil(A, E, self.hermitian, self.factorizations, self.resources, not self.is_adjoint)
        other.H = self
        return other

    @property
    def mass(self) -> Sparse:
        """E, also if that is the identity."""
        return sp.eye_array(self.n, format="csr") if self.E is None else self.E

    @cached_property
    def geometry(self) -> Geometry:
        if not self._explicit:
            return Geometry(test=self.E if self.has_adjoint else None)
        return choose_geometry(self.A, self.mass, self.hermitian)

    def cache_shift(self, shift: complex) -> complex:
        return shift.conjugate() if self.is_adjoint else shift

    def eigenvalue(self, value: complex) -> complex:
        return self.cache_shift(value) if self.is_complex else complex(value.real, abs(value.imag))

    @cached_property
    def _margin(self) -> float:
        """Without this shift, rounding would give a singular A a negative last pivot half of the time."""
        return 1e-13 * float(np.abs(self.A.diagonal() / self.mass.diagonal()).max(initial=0))

    @cached_property
    def _has_dominant_A(self) -> bool:
        return any(_dominant(-pencil.A, strictly=True) for pencil in {self, self.H})

    @cached_property
    def is_definite(self) -> bool:
        """Whether A ≺ 0 and E ≻ 0 are Hermitian, as far as a back end on the kernels shows at little cost."""
        if not (
            self.hermitian and (self.mass.diagonal().real > 0).all() and self.factorizations.engine.batch > 1
        ):
            return False
        cache = self.factorizations
        proofs = {}
        if not self._has_dominant_A:
            proofs[self._margin] = cache.proves_negative_definite
        if not _dominant(self.mass, strictly=True):
            proofs[np.inf] = cache.proves_positive_definite
        with suppress(SingularShift):
            self.prepare(list(proofs))
            return all(prove(shift) for shift, prove in proofs.items())
        return False

    def surely_stable(self) -> bool:
        if not self._explicit or not (self.hermitian or is_diagonal(self.mass)):
            return False
        # The mass matrix of tetrahedra is not diagonally dominant.
        if not _dominant(self.mass, strictly=False):
            return self.is_definite
        return self._has_dominant_A or (
            self.hermitian and self.factorizations.proves_negative_definite(self._margin)
        )

    def surely_damped(self, ratio: float) -> bool:
        if self.hermitian or self.is_complex or not self._explicit:
            return super().surely_damped(ratio)
        # With multigrid, a search for poles takes about ten times the solves of this proof.
        engine = self.factorizations.engine
        return (
            not engine.exact
            and engine.batch > 1
            and is_sectorial(self.A, self.mass, 1 / ratio, self.resources.workers)
        )

    def slowest_local_rate(self) -> float | None:
        return self._slowest_local_rate if self._explicit else None

    @cached_property
    def _slowest_local_rate(self) -> float | None:
        a, e = abs(self.A).sum(axis=1), abs(self.mass).sum(axis=1)
        both = (a > 0) & (e > 0)
        return float((a[both] / e[both]).min()) if both.any() else None

    def mean_eigenvalue(self) -> complex | None:
        if not self._explicit or self.mass.nnz != self.n or not is_diagonal(self.mass):
            return None
        return complex(np.mean(self.A.diagonal() / self.mass.diagonal()))
