"""The gradient of the squared H₂ norm, from the two Gramians (Wilson, 1970).

A perturbation changes G by C R (dA − s dE) R B, with R = (s E − A)⁻¹. Its inner product with G is a product
of the Gramians, of which only the entries on the matrices' patterns are formed.
"""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..core.errors import InputError
from ..core.factors import beside, combine, inner
from ..core.linalg import Matrix, Operator, adjoint
from ..pencils.descriptor import DescriptorPencil
from ..pencils.matrices import multiply
from ..solvers.goal import ENERGY, PEAK, Goal
from ..solvers.options import Keywords
from ..solvers.session import collective
from ..systems.gramians import factor, linear_options
from ..systems.solver import SystemSolver, opened
from ..systems.system import System

#: The entries of a factor that are gathered at a time: about what fits in a processor's cache.
GATHERED = 2**16
#: A sum of products L R*, each given by its two tall factors.
Products = list[tuple[Matrix, Matrix]]


@dataclass(frozen=True, eq=False, repr=False)
class Gradient:
    """`value` = ‖G‖₂², which changes by Re Σ conj(`A`ᵢⱼ) dAᵢⱼ, and likewise with E, B and C.

    Attributes
    ----------
    value
        The squared H₂ norm.
    A, E : sparse array or ndarray
        Sparse with the pattern of the system's matrix, or dense if that is. `E` is None if the system's is.
    B, C : ndarray
        Dense, in the shapes of the system's.

    Examples
    --------
    >>> h2_gradient(System([[-2.0]], [2], [3])).B.round(12)
    array([[9.]])
    """

    value: float
    A: Operator
    E: Operator | None
    B: Matrix
    C: Matrix

    def __repr__(self) -> str:
        return f"Gradient(value={self.value:.6g})"


def _on_pattern(M: Operator, products: Products) -> Operator:
    """The entries of 2 Σ L R* that M stores."""
    if not sp.issparse(M):
        return 2 * sum(L @ adjoint(R) for L, R in products)
    M = sp.csr_array(M)
    rows, values = np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)), 0
    for L, R in products:
        L, R, step = np.ascontiguousarray(L), np.ascontiguousarray(R), GATHERED // max(L.shape[1], 1) + 1
        parts = (slice(first, first + step) for first in range(0, M.nnz + 1, step))
        values = values + np.concatenate([np.vecdot(R[M.indices[part]], L[rows[part]]) for part in parts])
    return sp.csr_array((2 * values, M.indices.copy(), M.indptr.copy()), shape=M.shape)


def _algebraic(solver: SystemSolver, dual: bool, weights: Matrix) -> tuple[list[Matrix], list[Matrix]]:
    """Return the Xₖ of the polynomial part of R B, and the vectors by which G weighs sᵏ times their images.

    `weights` is the first of those, Q B. If `dual`, it is P C*, and the Xₖ are those of R* C*.
    """
    pencil, units = solver.pencil, solver.operators.units
    assert isinstance(pencil, DescriptorPencil)
    manifold, other, units = (
        (pencil.manifold.H, pencil, units.H) if dual else (pencil.manifold, pencil.H, units)
    )
    states = [units.from_states(X) for X in manifold.polynomial_states(solver.ports[dual])]
    powers = [units.H.to_states(weights)]
    for _ in states:
        powers.append(other.solve_E(other.project_left(other.apply_A(powers[-1]))))
    return states, [units.H.from_states(power) for power in powers]


def _gradient(solver: SystemSolver, tol: float | None) -> Gradient:
    system, workers, A, E = solver.system, solver.operators.resources.workers, *solver.operators.given
    is_discrete, D = system.dt is not None, solver.D
    if not solver.is_proper or (D.any() and not is_discrete):
        raise InputError(
            "The H₂ norm is infinite, since G does not vanish at infinity, so it has no gradient."
        )
    Zp, Zq = map(factor, solver.gramians(Goal.bare("the gradient", tol, energy=ENERGY, peak=PEAK)))
    outputs = system.C @ Zp
    by_B, by_C = Zq @ (adjoint(Zq) @ system.B), Zp @ adjoint(outputs)

    def between(M: Operator | None) -> tuple[Matrix, Matrix]:
        """Q M P, in factors of the lesser rank."""
        middle = inner(Zq, multiply(M, Zp, workers), workers)
        if len(middle) < middle.shape[1]:
            return Zq, combine(Zp, adjoint(middle), workers)
        return combine(Zq, middle, workers), Zp

    (L, R), second = between(E), between(A)
    by_A, by_E = ([second], [(-L, R)]) if is_discrete else ([(L, R)], [second])
    if isinstance(solver.pencil, DescriptorPencil):
        (X, U), (Y, V) = _algebraic(solver, False, by_B), _algebraic(solver, True, by_C)
        assert E is not None
        if is_discrete and (len(X) > 1 or (abs(E) @ abs(X[0])).any() or (abs(E).T @ abs(Y[0])).any()):
            raise InputError(
                "In discrete time the gradient needs a singular E to be semi-explicit of index 1."
            )
        by_A.append((beside(*U[:-1], *Y), beside(*X, *V[:-1])))
        if is_discrete:
            by_A.append((Y[0] @ D, X[0]))
            by_B, by_C = by_B + Y[0] @ D, by_C + X[0] @ adjoint(D)
        else:
            by_E.append((-beside(*U[1:], *Y), beside(*X, *V[1:])))
    value = float(np.linalg.norm(outputs) ** 2 + np.linalg.norm(D) ** 2)
    by_mass = None if system.E is None else _on_pattern(system.E, by_E)
    return Gradient(value, _on_pattern(system.A, by_A), by_mass, 2 * by_B, 2 * adjoint(by_C))


@collective
def h2_gradient(system: System, **options: Unpack[Keywords]) -> Gradient:
    """Return the squared H₂ norm of a stable system, with its derivatives by A, E, B and C.

    Parameters
    ----------
    system
        The model. Its A and E must be stored matrices.
    **options
        Those of `lyapunov`.

    Returns
    -------
    Gradient
        With `value`, and `A`, `E`, `B` and `C` in the shapes of the system's. Those by a sparse A and E are
        sparse, and have the entries that these store.

    Raises
    ------
    UnstableError
        If the system is not stable.
    InputError
        If the norm is infinite.

    Examples
    --------
    >>> gradient = h2_gradient(System([[-2.0]], [2], [3]))
    >>> round(gradient.value, 12), gradient.A.round(12)
    (9.0, array([[4.5]]))
    """
    checked = linear_options(system, options)
    if any(isinstance(M, LinearOperator) for M in (system.A, system.E)):
        raise InputError("h2_gradient needs the entries of A and E, which a LinearOperator does not have.")
    with opened(system, checked) as solver:
        return _gradient(solver, options.get("tol"))
