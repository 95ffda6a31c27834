"""The coefficients of a family on one pattern, in the layout in which a product with a vector is quickest.

On a regular grid all entries lie on a few diagonals. Stored that way they need no indices, and the product
is a few vectorized loops: in single precision two to three times as fast as by rows.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np
import scipy.sparse as sp

from ..core.linalg import Matrix, Sparse, Vector
from .family import polynomial, same_pattern
from .ordering import diagonal_numbers, occupied_diagonals, rows_of

#: `add(x, y)` adds the product of a matrix with x to y.
Accumulator = Callable[[Vector, Vector], object]


class Stencil:
    """Values of the family are arrays of `entries`, which `matrix` wraps without a copy."""

    def __init__(self, terms: list[Sparse]) -> None:
        self.terms, self.n = terms, terms[0].shape[0]
        self._offsets = occupied_diagonals(terms)
        if self._offsets is None:
            pattern = sum(map(abs, terms), sp.eye_array(self.n, format="csr")).sorted_indices()
            self._pattern = pattern.indices, pattern.indptr
            self._entries = [self._by_rows(term, pattern) for term in terms]
            #: Where the diagonal is among the entries.
            self.diagonal: Vector | int = np.flatnonzero(rows_of(pattern) == pattern.indices)
        else:
            self._entries = [self._by_diagonals(term, self._offsets) for term in terms]
            self.diagonal = int(np.searchsorted(self._offsets, 0))

    @staticmethod
    def _by_rows(term: Sparse, pattern: Sparse) -> Vector:
        if same_pattern(term, pattern):
            return term.data
        return np.asarray(term[rows_of(pattern), pattern.indices])

    def _by_diagonals(self, term: Sparse, offsets: Vector) -> Matrix:
        place = np.zeros(2 * self.n, np.intp)
        place[offsets + self.n] = self.n * np.arange(len(offsets))
        entries = np.zeros(len(offsets) * self.n, term.dtype)
        np.add.at(entries, place[diagonal_numbers(term)] + term.indices, term.data)
        return entries.reshape(-1, self.n)

    @property
    def is_banded(self) -> bool:
        """Whether the entries are stored by diagonals."""
        return self._offsets is not None

    def entries(self, shift: complex) -> Matrix:
        """The entries of the family's value at `shift`, as a new array."""
        return polynomial(self._entries, shift)

    def matrix(self, entries: Matrix) -> Sparse:
        """The sparse array that has these entries."""
        if self.is_banded:
            return sp.dia_array((entries, self._offsets), shape=(self.n, self.n))
        return sp.csr_array((entries, *self._pattern), shape=(self.n, self.n))

    def row_sums(self, entries: Matrix) -> Vector:
        """The sum of each row."""
        return self.matrix(entries) @ np.ones(self.n, entries.dtype)

    def scale_columns(self, entries: Matrix, scales: Vector) -> Matrix:
        """The entries of `matrix(entries) @ diag(scales)`."""
        return entries * (scales if self.is_banded else scales[self._pattern[0]])

    @cached_property
    def H(self) -> "Stencil":
        """The adjoints of the coefficients."""
        return Stencil([sp.csr_array(term.conj(copy=False).T) for term in self.terms])

    @cached_property
    def skew_sums(self) -> Vector:
        """The row sums of |A − A*|/2 for the first coefficient A: how strong its convection is."""
        return abs(self.terms[0] - self.H.terms[0]).sum(axis=1) / 2


def _kernel(M: Sparse) -> Accumulator:
    if M.format == "dia":
        return partial(sp._sparsetools.dia_matvec, *M.shape, *M.data.shape, M.offsets, M.data)
    return partial(sp._sparsetools.csr_matvec, *M.shape, M.indptr, M.indices, M.data)


@cache
def _has_kernels() -> bool:
    """Whether this SciPy's private kernels do what we expect of them."""
    M, y = np.array([[1.0, 2.0], [0.0, 3.0]]), np.ones(2)
    try:
        for layout in (sp.dia_array, sp.csr_array):
            _kernel(layout(M))(np.array([1.0, 10.0]), y)
    except (AttributeError, TypeError, ValueError):
        return False
    return y.tolist() == [43, 61]


def accumulator(M: Sparse) -> Accumulator:
    """Return `add` for a DIA or CSR array. SciPy's own kernels add, which spares two passes over y."""
    return _kernel(M) if _has_kernels() else lambda x, y: np.add(y, M @ x, out=y)
