"""A small structure in its own modes, and its first-order form in energy coordinates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, eigh, solve_triangular

from ..core.factors import Factored
from ..core.linalg import EPS, Matrix, Vector, adjoint, hermitian_part
from .surrogate import Surrogate, is_dissipative
from .sweep import StateSpace

#: Where M is singular, a mode has no mass if it has less than this fraction of the slowest one's for the
#: same stiffness. So little may be a remnant of other modes, and would make up a resonance.
MASSLESS = 1e-13
#: The same for the damping of a mode without mass, against the slowest mode's period.
UNDAMPED = 1e-11
#: Couplings between modes up to this fraction of their own damping are left out.
CLASSICAL = 1e-7


def _modes(M: Matrix, N: Matrix, lightest: float) -> tuple[Vector, Matrix]:
    """Return the masses, largest first, and X with X* N X = I and X* M X diagonal.

    They come from the singular values of a factor of M, which gives the fast modes twice the digits.
    """
    if not len(M):
        return np.zeros(0), np.zeros((0, 0))
    root = solve_triangular(np.linalg.cholesky(N), np.eye(len(N)), lower=True)
    factor = Factored.graded(M)
    U, values, _ = np.linalg.svd(root @ factor[factor.signs > 0].Z)
    X = adjoint(root) @ U
    mass = np.pad(values**2, (0, len(M) - len(values)))
    noise = 100 * EPS * (np.sqrt(np.abs(M.diagonal())) @ np.abs(X)) ** 2
    return np.where(mass > np.maximum(noise, lightest * mass[0]), mass, 0), X


@dataclass(frozen=True)
class Modal:
    """diag(mass) q'' + damping q' + (diag(stiffness) + circulation) q = B u, y = Cp q + Cv q' + D u.

    The first `rigid` modes have no stiffness. `shapes` are the modes in the coordinates of a larger model.
    """

    mass: Vector
    damping: Matrix
    stiffness: Vector
    B: Matrix
    Cp: Matrix
    Cv: Matrix
    D: Matrix
    shapes: Matrix
    rigid: int
    #: The skew-Hermitian part of the stiffness, if it has one.
    circulation: Matrix | None = None

    @classmethod
    def of(
        cls,
        matrices: tuple[Matrix, Matrix, Matrix],
        ports: tuple[Matrix, Matrix, Matrix, Matrix],
        rigid: int,
        shift: float,
        lightest: float = MASSLESS,
        is_circulatory: bool = False,
    ) -> "Modal":
        """Diagonalize (M, damping, K), given K + `shift` M ≻ 0 and M-orthogonal rigid modes."""
        B, Cp, Cv, D = ports
        M = hermitian_part(matrices[0])
        damping = matrices[1]
        K = hermitian_part(matrices[2])
        flexible = np.s_[rigid:, rigid:]
        mass, X = _modes(M[flexible], (K + shift * M)[flexible], lightest)
        mass = np.r_[M.diagonal()[:rigid].real, mass]
        X = block_diag(np.eye(rigid), X).reshape(M.shape)
        if not mass.all():
            # The modes without mass all have one stiffness, so they may be turned to suit the damping.
            none = mass == 0
            X[:, none] = X[:, none] @ eigh(hermitian_part(adjoint(X[:, none]) @ damping @ X[:, none]))[1]
        stiffness = np.einsum("ij,ij->j", X.conj(), K @ X).real * (np.arange(len(M)) >= rigid)
        damping = adjoint(X) @ damping @ X
        own = np.abs(damping.diagonal())
        # With proportional damping the modes are not coupled, and rounding should not make them so.
        noise = CLASSICAL * np.sqrt(np.outer(own, own)) + 100 * EPS * own.max(initial=0)
        if (np.abs(damping - np.diag(damping.diagonal())) <= noise).all():
            damping = np.diag(damping.diagonal())
        circulation = adjoint(X) @ (matrices[2] - K) @ X if is_circulatory else None
        return cls(mass, damping, stiffness, adjoint(X) @ B, Cp @ X, Cv @ X, D, X, rigid, circulation)

    def no_slower_than(self, frequency: float) -> "Modal":
        """Give the modes whose stiffness is next to zero this frequency."""
        least = frequency**2 * self.mass
        return replace(self, stiffness=np.where(np.abs(self.stiffness) < least, least, self.stiffness))

    @property
    def K(self) -> Matrix:
        """The whole stiffness matrix."""
        return np.diag(self.stiffness) + (0 if self.circulation is None else self.circulation)

    @property
    def slowest(self) -> float:
        """The lowest frequency of an undamped flexible mode."""
        moving = (self.mass > 0) & (self.stiffness != 0)
        if not moving.any():
            return 1.0
        return float(np.sqrt(np.abs(self.stiffness[moving] / self.mass[moving]).min()))

    @property
    def is_static(self) -> Vector:
        """Mark the modes with neither mass nor damping, which follow the load at once."""
        drag = np.abs(self.damping).max(axis=1, initial=0) * self.slowest
        return (self.mass == 0) & (drag <= UNDAMPED * np.abs(self.stiffness))

    @property
    def slope(self) -> Matrix:
        """The M₁ of the transfer function: the velocity of static modes follows the load's derivative."""
        static = self.is_static
        return (self.Cv[:, static] / self.stiffness[static]) @ self.B[static]

    @property
    def spring(self) -> Vector:
        """The weight of each position in the energy. A rigid mode gets that of the slowest frequency."""
        return np.where(self.stiffness != 0, np.abs(self.stiffness), self.mass * self.slowest**2)

    def restricted(self, U: Matrix, shift: float) -> "Modal":
        """Project on the rigid modes and the flexible ones' combinations U."""
        U = block_diag(np.eye(self.rigid), U).reshape(len(self.mass), -1)
        M = (adjoint(U) * self.mass) @ U
        matrices = M, adjoint(U) @ self.damping @ U, adjoint(U) @ self.K @ U
        ports = adjoint(U) @ self.B, self.Cp @ U, self.Cv @ U, self.D
        small = Modal.of(matrices, ports, self.rigid, shift, is_circulatory=self.circulation is not None)
        return replace(small, shapes=U @ small.shapes)

    def surrogate(self) -> Surrogate:
        """The model in the states (√k q, √m q'), where A + A* ⪯ 0 if the damping is semidefinite.

        Its right basis holds [q; q'], and its left one [a; b], for the test functions (spring·a, b).
        """
        k = len(self.mass)
        is_static = self.is_static
        A = np.block([[np.zeros((k, k)), np.diag(self.spring)], [-self.K, -self.damping]])
        B = np.vstack([np.zeros_like(self.B), self.B])
        C = np.hstack([self.Cp, self.Cv])
        D = self.D + (self.Cp[:, is_static] / self.stiffness[is_static]) @ self.B[is_static]

        positions = np.flatnonzero(~is_static)
        heavy = np.flatnonzero(self.mass > 0)
        states = np.r_[positions, k + heavy]
        scale = 1 / np.sqrt(np.r_[self.spring[positions], self.mass[heavy]])
        V = np.zeros((2 * k, len(states)), A.dtype)
        V[states, np.arange(len(states))] = scale
        W = V.copy()
        small = A[np.ix_(states, states)] * np.outer(scale, scale)

        # The velocity of a mode without mass is fixed by its balance of forces.
        algebraic = k + np.flatnonzero(~is_static & (self.mass == 0))
        if len(algebraic):
            inverse = np.linalg.inv(A[np.ix_(algebraic, algebraic)])
            into = A[np.ix_(algebraic, states)] * scale
            out_of = scale[:, None] * A[np.ix_(states, algebraic)]
            V[algebraic] = -inverse @ into
            W[algebraic] = -adjoint(out_of @ inverse)
            small = small + out_of @ V[algebraic]
            D = D - C[:, algebraic] @ inverse @ B[algebraic]
        is_elastic = self.circulation is None and (self.stiffness[self.rigid :] > 0).all()
        return Surrogate(
            StateSpace(small, adjoint(W) @ B, C @ V, D),
            V.__matmul__,
            W.__matmul__,
            dissipative=bool(is_elastic and is_dissipative(-self.damping)),
        )

    def rigid_states(self) -> Vector:
        """Mark the states of `surrogate` that belong to the rigid modes."""
        is_rigid = np.arange(len(self.mass)) < self.rigid
        return np.r_[is_rigid[~self.is_static], is_rigid[self.mass > 0]]
