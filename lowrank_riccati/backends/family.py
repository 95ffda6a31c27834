"""The sparse matrices A + s E, or K − s D + s² M, for all s at once."""

from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ..core.linalg import EPS, Operator, Sparse, Vector
from ..kernels.terms import LANES
from .fill import Fill, predict_fill
from .ordering import (
    adjacency,
    fill_reducing_order,
    has_metis,
    hubs,
    minimum_degree,
    nested_dissection,
    rows_of,
    whole_nodes,
)

#: A shift s, which gives the terms the coefficients 1, s, s², …; or the coefficients themselves.
Point: TypeAlias = complex | tuple[complex, ...]

#: Up to this many operations in a factorization, nested dissection does not earn what it costs.
SMALL_FACTORIZATION = 2e8
#: The two triangles of a symmetric matrix that was printed with six digits differ by up to this much.
PRINTED = 1e-5


def same_pattern(M: Sparse, N: Sparse) -> bool:
    """Whether two compressed matrices store the same positions in the same order."""
    return np.array_equal(M.indptr, N.indptr) and np.array_equal(M.indices, N.indices)


def _agree(M: Sparse, N: Sparse, tolerance: float) -> bool:
    """Whether M − N is small beside the entries of M, or else beside its diagonal."""
    if same_pattern(M, N) and (
        np.array_equal(M.data, N.data) or (np.abs(M.data - N.data) <= tolerance * np.abs(M.data)).all()
    ):
        return True
    difference = (M - N).tocoo()
    scale = np.sqrt(np.abs(M.diagonal()))
    return bool((np.abs(difference.data) <= tolerance * scale[difference.row] * scale[difference.col]).all())


def is_hermitian(M: Sparse) -> bool:
    """Whether M = M*, up to the rounding of its assembly."""
    return _agree(M, sp.csr_array(M.T).conj(copy=False), 4 * EPS)


def is_complex_point(shift: Point) -> bool:
    """Whether it is given in complex numbers."""
    return bool(np.iscomplexobj(shift))


def is_infinite(shift: Point) -> bool:
    """Whether it asks for the last term alone."""
    return not isinstance(shift, tuple) and bool(np.isinf(shift))


def coefficients_of(shift: Point, count: int) -> Vector:
    """The coefficient of each of `count` terms."""
    if isinstance(shift, tuple):
        return np.array(shift)
    return (
        np.eye(count)[-1] if is_infinite(shift) else np.array([shift**power for power in range(count)]) * 1.0
    )


def polynomial(terms: list[Operator], shift: Point) -> Operator:
    """Return the sum of shiftᵏ terms[k], or the last term for an infinite shift."""
    if isinstance(shift, tuple):
        return sum(
            (c * term for c, term in zip(shift[1:], terms[1:], strict=True)), start=shift[0] * terms[0]
        )
    if np.isinf(shift):
        return terms[-1].astype(np.result_type(*(term.dtype for term in terms)))
    return sum((shift**power * term for power, term in enumerate(terms[1:], 1)), start=terms[0])


def evaluate(terms: list[Sparse], shift: Point) -> Sparse:
    """Return `polynomial` of compressed matrices of one format, sooner if they have one pattern."""
    first = terms[0]
    if not all(same_pattern(term, first) for term in terms[1:]):
        return polynomial(terms, shift)
    data = polynomial([term.data for term in terms], shift)
    return type(first)((data, first.indices.copy(), first.indptr.copy()), shape=first.shape)


class Family:
    """The linear combinations of the given CSR terms, and what they have in common.

    More than two terms are taken for those of a structure, unless the model `is_first_order`.
    """

    def __init__(self, *terms: Sparse, is_first_order: bool = False) -> None:
        self.terms = list(terms)
        self.is_quadratic = len(terms) > 2 and not is_first_order
        self.n: int = terms[0].shape[0]
        self.is_complex = any(term.dtype.kind == "c" for term in terms)

    @cached_property
    def hermitian(self) -> bool:
        """Whether every coefficient is Hermitian."""
        return all(map(is_hermitian, self.terms))

    @cached_property
    def symmetric(self) -> bool:
        """Whether every coefficient equals its transpose, up to rounding. So then does every value."""
        return self._is_symmetric(4 * EPS) if self.is_complex else self.hermitian

    @cached_property
    def nearly_symmetric(self) -> bool:
        """Whether that holds to the digits of an export, so that the symmetric part can precondition."""
        return self.symmetric or self._is_symmetric(PRINTED)

    def _is_symmetric(self, tolerance: float) -> bool:
        return all(_agree(term, sp.csr_array(term.T), tolerance) for term in self.terms)

    @cached_property
    def pattern(self) -> Sparse:
        """A positive entry wherever a coefficient has an entry."""
        return sum(map(abs, self.terms[1:]), start=abs(self.terms[0]))

    @cached_property
    def graph(self) -> Sparse:
        """The symmetrized pattern, without its diagonal."""
        return adjacency(self.pattern)

    @cached_property
    def triangle(self) -> Sparse:
        """The upper triangle of the graph, with the whole diagonal, as a sorted CSR array of booleans.

        It is padded to `whole_nodes`, which an analysis orders four times as fast.
        """
        graph = whole_nodes(self.graph)
        above = sp.csr_array((graph.indices > rows_of(graph), graph.indices, graph.indptr), shape=graph.shape)
        return (above + sp.eye_array(self.n, dtype=bool, format="csr")).sorted_indices()

    def on_triangle(self, matrix: Sparse) -> Vector:
        """The entries of a coefficient or a value on `triangle`, with zeros where it has none."""
        return np.asarray(matrix[rows_of(self.triangle), self.triangle.indices])

    def symmetric_part(self, value: Sparse) -> Vector:
        """The entries of (`value` + `value`ᵀ)/2 on `triangle`."""
        entries = self.on_triangle(value)
        return entries if self.symmetric else (entries + self.on_triangle(value.T)) / 2

    @cached_property
    def aligned(self) -> bool:
        """Whether equation i belongs to unknown i, so that one order can serve rows and columns."""
        return bool(np.count_nonzero(self.pattern.diagonal()) >= 0.6 * self.n)

    @cached_property
    def has_hubs(self) -> bool:
        """Whether a few unknowns are coupled to many others."""
        return bool(hubs(self.graph).any())

    @cached_property
    def fill(self) -> Fill:
        """The predicted size of a factorization."""
        return predict_fill(self.graph)

    def _is_easy(self, flops: float) -> bool:
        # Minimum degree makes tall trees, along which the row of a hub would fill in.
        return not has_metis() or (self.fill.flops < flops and not self.has_hubs)

    @cached_property
    def order(self) -> Vector:
        """The fill-reducing order."""
        if self._is_easy(SMALL_FACTORIZATION):
            return self.quick_order
        return fill_reducing_order(self.graph, self.pattern.diagonal() == 0, nested_dissection)

    @cached_property
    def quick_order(self) -> Vector:
        """The same for the kernels, whose factorizations cost an eighth."""
        if not self._is_easy(LANES * SMALL_FACTORIZATION):
            return self.order
        return fill_reducing_order(self.graph, self.pattern.diagonal() == 0, minimum_degree)

    @cached_property
    def ordered_terms(self) -> list[Sparse]:
        """The coefficients in that order, as CSC arrays."""
        return [term[self.order][:, self.order].tocsc() for term in self.terms]
