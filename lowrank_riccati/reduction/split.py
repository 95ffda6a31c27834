"""The first step: split off what is kept exactly, the polynomial part and the modes that are not stable."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..core.accurate import SplitMatrix
from ..core.factors import inner
from ..core.linalg import Matrix, Vector, adjoint
from ..pencils.deflation import DeflatedPencil
from ..pencils.matrices import multiply
from ..projection.surrogate import Surrogate
from ..projection.sweep import StateSpace
from ..systems.solver import SystemSolver
from ..systems.system import System

#: Singular values of a polynomial coefficient below this fraction of the largest are rounding errors.
NOISE = 1e-13


class Part(NamedTuple):
    """A term C (s E − A)⁻¹ B of the reduced model, with the columns of V and W that belong to it."""

    A: Matrix
    B: Matrix
    C: Matrix
    V: Matrix
    W: Matrix
    E: Matrix | None = None

    @classmethod
    def of(cls, surrogate: Surrogate) -> "Part":
        """Form the bases of a surrogate."""
        A, B, C, _, _ = surrogate.model
        identity = np.eye(surrogate.order)
        return cls(A, B, C, surrogate.right(identity), surrogate.left(identity))

    def values(self, points: Vector) -> Matrix:
        """The term at a few points."""
        E = np.eye(len(self.A)) if self.E is None else self.E
        return self.C @ np.linalg.solve(points[:, None, None] * E - self.A, self.B[None])


def assemble(parts: list[Part], D: Matrix, like: System) -> tuple[System, Matrix, Matrix]:
    """Return the sum of the parts and D as a system with the ports of `like`, and its V and W."""
    A, B, C, V, W, _ = zip(*parts, strict=True)
    E = None
    if any(part.E is not None for part in parts):
        E = block_diag(*(np.eye(len(part.A)) if part.E is None else part.E for part in parts))
    system = System(
        block_diag(*A),
        np.vstack(B),
        np.hstack(C),
        D,
        E,
        like.dt,
        input_names=like.input_names,
        output_names=like.output_names,
    )
    return system, np.hstack(V) if len(V) > 1 else V[0], np.hstack(W) if len(W) > 1 else W[0]


def polynomial_parts(polynomial: list[Matrix], n: int, floors: Vector | None = None) -> list[Part]:
    """Realize Σ sᵏ Mₖ, k ≥ 1, by chains of differentiators. Singular values up to `floors[k]` are left out.

    With M₁ = U Σ V*, the states obey Σ x₁' = x₂ and x₁ = V* u, and y = U x₂: passive if M₁ ⪰ 0.
    """
    parts = []
    for power, M in enumerate(polynomial[1:], 1):
        U, values, Vh = np.linalg.svd(M)
        rank = int(np.sum(values > max(NOISE * values[0], 0 if floors is None else floors[power])))
        if not rank:
            continue
        first = np.eye(power + 1)[:, :1]
        last = first[::-1]
        A = np.kron(np.eye(power + 1, k=1) - last @ first.T, np.eye(rank))
        E = np.diag(np.r_[np.tile(values[:rank] ** (1 / power), power), np.zeros(rank)])
        nothing = np.zeros((n, len(A)))
        parts.append(Part(A, np.kron(last, Vh[:rank]), np.kron(last.T, U[:, :rank]), nothing, nothing, E))
    return parts


def project(
    solver: SystemSolver, V: Matrix, W: Matrix, normalize: bool = False, precisely: bool = True
) -> Surrogate:
    """Project on bases in the user's units, with W* E V = I unless `normalize` has to see to it."""
    A, E = solver.operators.given
    system = solver.system
    workers = solver.operators.resources.workers
    if normalize:
        W = W @ adjoint(np.linalg.inv(inner(W, multiply(E, V, workers), workers)))
    right = solver.operators.units.right
    if precisely and solver.operators.explicit:
        AV = SplitMatrix(A, None if right is None else 1 / right) @ V
    else:
        AV = multiply(A, V, workers)
    model = StateSpace(inner(W, AV, workers), adjoint(W) @ system.B, system.C @ V, solver.D, system.dt)
    return Surrogate(model, V.__matmul__, W.__matmul__)


def deflated_part(solver: SystemSolver) -> list[Part]:
    """The modes that the solver's pencil has been rid of."""
    pencil = solver.pencil
    if not isinstance(pencil, DeflatedPencil):
        return []
    units = solver.operators.units
    return [Part.of(project(solver, units.from_states(pencil.V), units.H.from_states(pencil.W), True))]
