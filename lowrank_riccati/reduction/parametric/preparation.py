"""Bring the full model into the form in which one Galerkin basis serves it best."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.csgraph import breadth_first_order

from ...backends.family import is_hermitian
from ...core.linalg import Matrix, Sparse, Vector
from ...pencils.scaling import choose_units
from ...systems.parametric import first_present
from .affine import Affine


class Prepared(NamedTuple):
    """The model `left`ᵀ P `right`. It `is_transposed` if there are fewer outputs than inputs to solve for."""

    model: Affine
    left: Sparse
    right: Sparse
    is_transposed: bool

    def restored(self, reduced: Affine) -> Affine:
        """Undo the transposition for a projection."""
        return reduced.transposed() if self.is_transposed else reduced

    def bases(self, basis: Matrix) -> tuple[Matrix, Matrix]:
        """V and W for the user's states. A structure has one basis for its positions and its velocities."""
        basis = basis.conj() if self.is_transposed else basis
        V = self.right @ basis
        if self.model.degree == 2:
            V = block_diag(V, V)
        return V, V if self.left is self.right else self.left @ basis


def _reached(model: Affine) -> Vector:
    """The unknowns that an input can move. Rows that only impose a boundary value are not among them."""
    driven = np.any([term.any(axis=1) for term in model.B if term is not None], axis=0)
    one_way = [
        term.matrix for term, hermitian in zip(model.terms, model.hermitian, strict=True) if not hermitian
    ]
    if not one_way or not driven.any():
        return np.arange(model.size)
    influence = sum(abs(term.matrix) for term in model.terms).T  # type: ignore[union-attr]
    # The search starts from one more node, which stands for all inputs.
    graph = sp.block_array([[influence, sp.csr_array((model.size, 1))], [sp.csr_array(driven[None]), None]])
    return np.sort(breadth_first_order(graph.tocsr(), model.size, return_predecessors=False)[1:])


def _may_be_semidefinite(matrix: Sparse) -> bool:
    """Whether the Hermitian part passes the test of its 2 × 2 minors."""
    part = sp.coo_array(matrix + matrix.conj().T)
    diagonal = part.diagonal().real
    bounds = np.sqrt(np.abs(diagonal[part.row] * diagonal[part.col]))
    return bool(
        (diagonal >= 0).all() and (np.abs(part.data) <= 1.001 * bounds + 1e-12 * abs(matrix).max()).all()
    )


def prepare(model: Affine, centre: Vector) -> Prepared:
    """Drop what no input reaches, and balance a model that is not dissipative in the units it came in."""
    left = right = sp.eye_array(model.size, format="csr")
    reached = _reached(model)
    if len(reached) < model.size:
        left = right = right[:, reached]
        model = model.transformed(lambda M: M[reached], lambda M: M[:, reached])
    if model.degree == 1:
        static, mass = (sp.csr_array(model.coefficient(power, centre)) for power in (0, 1))
        if not (is_hermitian(mass) and _may_be_semidefinite(mass) and _may_be_semidefinite(static)):
            units = choose_units(-static, mass)
            if units.left is not None and units.right is not None:
                rows, columns = (sp.diags_array(scale, format="csr") for scale in units)
                model = model.transformed(lambda M: rows @ M, lambda M: M @ columns)
                left = left @ rows
                right = right @ columns
    has_velocities = any(term is not None and term.any() for terms in model.C[1:] for term in terms)
    is_transposed = len(first_present(model.C[0])) < first_present(model.B).shape[1] and not has_velocities
    return Prepared(model.transposed() if is_transposed else model, left, right, is_transposed)
