"""A parametric system as the sum of its terms: P(s, p) x = B(p) u, y = C(s, p) x + D(p) u.

P is s E − A, or s² M + s damping + K, which is all that sets the two orders apart. In discrete time s stands
for z − 1, so that s = 0 is the steady state there too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...backends.family import is_hermitian
from ...core.linalg import Matrix, Operator, Vector, adjoint, hermitian_part
from ...systems.parametric import ParametricSystem, Terms, combination


class Term(NamedTuple):
    """s^power · p · matrix, where p is the parameter with this number from 1, or for 0 just one."""

    power: int
    parameter: int
    matrix: Operator


def _listed(*by_power: Terms) -> list[Term]:
    """The terms that are present."""
    return [
        Term(power, parameter, matrix)
        for power, terms in enumerate(by_power)
        for parameter, matrix in enumerate(terms)
        if matrix is not None and abs(matrix).sum()
    ]


def mapped(function: Callable[[Operator], Operator], terms: Terms) -> Terms:
    """Apply a function to the terms that are present."""
    return [None if term is None else function(term) for term in terms]


def _difference(first: Terms, second: Terms) -> Terms:
    return [combination([a, b], [-1.0]) for a, b in zip(first, second, strict=True)]


@dataclass(frozen=True)
class Affine:
    """The `terms` of P are sparse for the full model, and dense for its projections."""

    terms: list[Term]
    B: Terms
    #: The terms of the outputs of x, and for a structure those of s x.
    C: list[Terms]
    D: Terms
    dt: float | None
    #: Whether each term is Hermitian.
    hermitian: list[bool]

    @classmethod
    def of(cls, system: ParametricSystem) -> "Affine":
        """Take the system apart, at half its size if it is of second order."""
        half = system.n // 2
        form = system._second_order()
        if form is not None:
            terms = _listed(*form[::-1])
            B = mapped(lambda term: term[half:], system.B)
            C = [mapped(lambda term: term[:, :half], system.C), mapped(lambda term: term[:, half:], system.C)]
        else:
            A = mapped(sp.csr_array, system.A)
            E = mapped(sp.csr_array, system.E)
            if all(term is None for term in E):
                E[0] = sp.eye_array(system.n, format="csr")
            terms = _listed(_difference([None] * len(A) if system.dt is None else E, A), E)
            B = system.B
            C = [system.C]
        return cls(terms, B, C, system.D, system.dt, [is_hermitian(term.matrix) for term in terms])

    @property
    def size(self) -> int:
        """The number of unknowns, which for a structure is half that of the states."""
        return int(self.terms[0].matrix.shape[0])

    @property
    def degree(self) -> int:
        """The order of the differential equation."""
        return len(self.C)

    @cached_property
    def dtype(self) -> type:
        """The field of the matrices."""
        matrices = [term.matrix for term in self.terms] + self.B + [term for each in self.C for term in each]
        return complex if any(M is not None and M.dtype.kind == "c" for M in matrices) else float

    @property
    def has_real_poles(self) -> bool:
        """Whether this is a Hermitian pencil in continuous time, as that of heat conduction is."""
        return self.degree == 1 and self.dt is None and all(self.hermitian)

    def weights(self, values: Vector, s: complex) -> list[complex]:
        """The coefficient of each term in P(s, p)."""
        factors = [1.0, *values.tolist()]
        return [s**term.power * factors[term.parameter] for term in self.terms]

    def by_parameter(self, power: int) -> Terms:
        """The terms of one coefficient of P, as a `ParametricSystem` lists them."""
        present = {term.parameter: term.matrix for term in self.terms if term.power == power}
        return [present.get(parameter) for parameter in range(len(self.B))]

    def coefficient(self, power: int, values: Vector) -> Any:
        """The matrix that multiplies a power of s in P."""
        matrix = combination(self.by_parameter(power), values)
        return 0 * self.terms[0].matrix if matrix is None else matrix

    def local_rates(self, values: Vector) -> Vector:
        """The frequencies that the unknowns would have each by itself, or one if none has any."""
        static, dynamic = (np.abs(self.coefficient(power, values).diagonal()) for power in (0, self.degree))
        both = (static > 0) & (dynamic > 0)
        return (static[both] / dynamic[both]) ** (1 / self.degree) if both.any() else np.ones(1)

    def outputs(self, values: Vector, s: complex) -> Matrix:
        """C(s, p)."""
        return np.sum([s**power * combination(terms, values) for power, terms in enumerate(self.C)], axis=0)

    def feedthrough(self, values: Vector) -> Matrix | float:
        """D(p), or zero."""
        D = combination(self.D, values)
        return 0.0 if D is None else D

    def transformed(
        self,
        left: Callable[[Operator], Operator],
        right: Callable[[Operator], Operator],
    ) -> "Affine":
        """The model with its equations taken through `left`, and its unknowns through `right`."""
        terms = [term._replace(matrix=left(right(term.matrix))) for term in self.terms]
        C = [mapped(right, each) for each in self.C]
        hermitian = self.hermitian
        if sp.issparse(terms[0].matrix):
            hermitian = [is_hermitian(term.matrix) for term in terms]
        return replace(self, terms=terms, B=mapped(left, self.B), C=C, hermitian=hermitian)

    def projected(self, basis: Matrix) -> "Affine":
        """The Galerkin projection of a dense model. What was Hermitian stays so to the last bit."""
        model = self.transformed(lambda M: adjoint(basis) @ M, lambda M: M @ basis)
        terms = [
            term._replace(matrix=hermitian_part(term.matrix)) if is_hermitian else term
            for term, is_hermitian in zip(model.terms, self.hermitian, strict=True)
        ]
        return replace(model, terms=terms)

    def leading(self, size: int) -> "Affine":
        """The projection of a dense model on its first unknowns."""
        return self.transformed(lambda M: M[:size], lambda M: M[:, :size])

    def transposed(self) -> "Affine":
        """The model with the transfer function Gᵀ. No output may be a velocity."""
        terms = [term._replace(matrix=term.matrix.T) for term in self.terms]
        terms = [
            term._replace(matrix=term.matrix.tocsr()) if sp.issparse(term.matrix) else term for term in terms
        ]
        C = [mapped(np.transpose, self.B), mapped(lambda B: np.zeros_like(B.T), self.B)][: self.degree]
        return replace(
            self, terms=terms, B=mapped(np.transpose, self.C[0]), C=C, D=mapped(np.transpose, self.D)
        )

    def as_system(self, like: ParametricSystem) -> ParametricSystem:
        """Put a dense model together again, with the parameters and the ports of `like`."""
        static, first = self.by_parameter(0), self.by_parameter(1)
        if self.degree == 2:
            form = ParametricSystem.second_order(
                self.by_parameter(2), first, static, self.B, self.C[0], self.C[1], like.parameters
            )
            A, E = (mapped(lambda term: term.toarray(), terms) for terms in (form.A, form.E))
            B, C = form.B, form.C
        else:
            A = _difference([None] * len(first) if self.dt is None else first, static)
            is_identity = np.allclose(
                self.coefficient(1, np.zeros(len(first) - 1)), np.eye(self.size), 0, 1e-11
            )
            E = [None] * len(first) if is_identity and all(term is None for term in first[1:]) else first
            B, C = self.B, self.C[0]
        names = {"input_names": like.input_names, "output_names": like.output_names}
        return ParametricSystem(A, B, C, like.D, E, like.dt, like.parameters, **names)
