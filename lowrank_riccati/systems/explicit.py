"""A small system as x' = A x + B u, y = C x + Σ Mₖ u⁽ᵏ⁾, whatever its E is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from ..core.linalg import Matrix, Operator
from ..pencils.descriptor import DescriptorPencil
from ..pencils.manifold.recognition import is_plainly_regular
from ..solvers.options import Options
from .solver import SystemSolver, opened
from .system import System


class Explicit(NamedTuple):
    """The dense model, whose states are some of the system's, less what follows the input at once."""

    A: Matrix
    B: Matrix
    C: Matrix
    #: [M₀, M₁, …]. Only an improper system has more than the feedthrough M₀.
    polynomial: list[Matrix]
    #: Takes states of the system, as columns, to those of this model.
    coordinates: Callable[[Matrix], Matrix]


def dense(matrix: Operator) -> Matrix:
    """The entries of a small matrix of any kind."""
    if sp.issparse(matrix):
        return matrix.toarray()
    return matrix if isinstance(matrix, np.ndarray) else matrix @ np.eye(matrix.shape[0])


def explicit_form(system: System) -> Explicit:
    """Solve for the derivatives, on the states that the constraints allow."""
    A = dense(system.A)
    if system.E is None or not system.n:
        return Explicit(A, system.B, system.C, [system.D], np.asarray)
    E = dense(system.E)
    if not is_plainly_regular(sp.csr_array(E)):
        with opened(System(A, system.B, system.C, system.D, E), Options(workers=1)) as solver:
            if isinstance(solver.pencil, DescriptorPencil):
                return _on_manifold(solver, solver.pencil)
    sizes = np.abs(E).max(axis=1, keepdims=True)
    A, B = np.hsplit(np.linalg.solve(E / sizes, np.hstack([A, system.B]) / sizes), [system.n])
    return Explicit(A, B, system.C, [system.D], np.asarray)


def _on_manifold(solver: SystemSolver, pencil: DescriptorPencil) -> Explicit:
    """Let the most independent states parametrize the manifold. Mixing them would blur stiff and slow."""
    units = solver.operators.units
    projector = pencil.project_right(np.eye(pencil.n))
    span = qr(projector, pivoting=True)[0][:, : pencil.order]
    free = np.sort(qr(span.T, pivoting=True)[2][: pencil.order])
    sizes = units.from_states(np.ones((pencil.n, 1)))[free]
    basis = pencil.project_right(span @ np.linalg.inv(span[free])) / sizes.T

    def derivatives(forces: Matrix) -> Matrix:
        return sizes * pencil.solve_E(pencil.project_left(forces))[free]

    def coordinates(states: Matrix) -> Matrix:
        return sizes * (projector[free] @ units.to_states(states))

    A = derivatives(pencil.apply_A(basis))
    B = derivatives(solver.ports[0])
    return Explicit(A, B, solver.system.C @ units.from_states(basis), solver.polynomial, coordinates)
