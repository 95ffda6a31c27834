"""The matrices of a structure, M q'' + D q' + K q: what kind they are, their products and their solves."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..backends.family import Family
from ..backends.inertia import is_nearly_hermitian, is_semidefinite
from ..core.accurate import SplitMatrix
from ..core.linalg import Matrix, Sparse
from ..pencils.matrices import multiply
from ..pencils.operators import Operators
from .damping import Rayleigh, is_passive, rayleigh_form

#: Bytes. Factorizations larger than this are kept one at a time, since a chain never returns to a pole.
BULKY = 2**26


def may_store_energy(M: Sparse) -> bool:
    """Whether M is Hermitian to the digits of an export, with a diagonal that a semidefinite one may have."""
    diagonal = M.diagonal().real
    return bool(
        (diagonal >= 0).all() and not np.diff(M.indptr)[diagonal == 0].any() and is_nearly_hermitian(M)
    )


def _adjoint(M: Sparse) -> Sparse:
    return sp.csr_array(M.conj(copy=False).T)


class Quadratic:
    """T(s) = K − s D + s² M. As for a pencil, the shift s evaluates the transfer function at −s."""

    has_adjoint = True

    def __init__(self, operators: Operators, M: Sparse, D: Sparse, K: Sparse) -> None:
        self.M = M
        self.D = D
        self.K = K
        self.factorizations = operators.factorizations(Family(K, -D, M))
        self.has_hermitian_stiffness = is_nearly_hermitian(K)
        #: The Hermitian part of K, which stores energy. The rest are circulatory forces.
        self.elastic = K if self.has_hermitian_stiffness else sp.csr_array((K + _adjoint(K)) / 2)
        self.rayleigh = rayleigh_form(M, D, K) if self.has_hermitian_stiffness else None
        #: Whether so much cancels in K x that products must be formed to more digits.
        self.is_slender = False
        self._workers = operators.resources.workers
        self._resources = operators.resources
        self._is_adjoint = False

    @property
    def is_proportional(self) -> bool:
        """Whether D = α M + β K everywhere."""
        return self.rayleigh is not None and not len(self.rayleigh.dashpots)

    @cached_property
    def has_hermitian_damping(self) -> bool:
        """Whether there are no gyroscopic terms."""
        return self.is_proportional or is_nearly_hermitian(self.D)

    def is_semidefinite(self, matrix: Sparse) -> bool:
        """Whether a Hermitian matrix of K's size is. This may take a factorization."""
        if self.factorizations.costs(False).nbytes > BULKY:
            self.factorizations.keep_only(np.inf)
        return is_semidefinite(sp.csr_array(matrix), self._resources)

    @cached_property
    def least_damping(self) -> Rayleigh | None:
        """α and β with (D + D*)/2 ⪰ α M + β K, or None if the damping may feed energy in."""
        if self.rayleigh is not None:
            return self.rayleigh if is_passive(self.rayleigh, self.M, self.D, self.K) else None
        losses = (self.D + _adjoint(self.D)) / 2
        springs = self.K.diagonal().real
        lags = losses.diagonal().real[springs > 0] / springs[springs > 0]
        for beta in dict.fromkeys([max(float(lags.min()) / 2, 0.0), 0.0]):
            if self.is_semidefinite(losses - beta * self.elastic):
                return Rayleigh(0.0, beta, np.zeros(0, int))
        return None

    @cached_property
    def H(self) -> "Quadratic":
        other = copy(self)
        other._is_adjoint = not self._is_adjoint
        if not (self.has_hermitian_damping and self.has_hermitian_stiffness):
            other.D = _adjoint(self.D)
            other.K = _adjoint(self.K)
            vars(other).pop("_precise", None)
        return other

    @cached_property
    def _precise(self) -> tuple[SplitMatrix, SplitMatrix]:
        scale = np.sqrt(np.abs(self.K.diagonal()))
        return SplitMatrix(self.D, scale), SplitMatrix(self.K, scale)

    def elastic_operator(self) -> Sparse | SplitMatrix:
        """`elastic`, in the form whose products have all the digits that its entries determine."""
        if not self.is_slender:
            return self.elastic
        if self.has_hermitian_stiffness:
            return self._precise[1]
        return SplitMatrix(self.elastic, np.sqrt(np.abs(self.K.diagonal())))

    def products(self, V: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """M V, D V and K V, to all the digits that the entries of the matrices determine."""
        inertia = multiply(self.M, V, self._workers)
        if self.is_slender:
            D, K = self._precise
            return inertia, D @ V, K @ V
        stiffness = multiply(self.K, V, self._workers)
        if self.rayleigh is not None and self.is_proportional:
            return inertia, self.rayleigh.alpha * inertia + self.rayleigh.beta * stiffness, stiffness
        return inertia, multiply(self.D, V, self._workers), stiffness

    def times(self, shift: complex, X: Matrix, precisely: bool) -> Matrix:
        inertia, drag, stiffness = self.products(X)
        return stiffness - shift * (drag - shift * inertia)

    def admissible(self, W: Matrix) -> Matrix:
        return W

    def solve(
        self, shifts: Sequence[complex], W: Matrix | list[Matrix], accuracy: float = 1e-13
    ) -> list[Matrix]:
        sides = W if isinstance(W, list) else [W] * len(shifts)
        if self._is_adjoint:
            shifts = [shift.conjugate() for shift in shifts]
        if self.factorizations.costs(False).nbytes <= BULKY:
            return self.factorizations.solve(shifts, sides, self._is_adjoint, accuracy)
        solutions = []
        for shift, side in zip(shifts, sides, strict=True):
            self.factorizations.keep_only(shift)
            solutions += self.factorizations.solve([shift], [side], self._is_adjoint, accuracy)
        return solutions
