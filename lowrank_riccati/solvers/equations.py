"""The user's equations: each knows its true residual, and the standard form that the iterations solve.

All are written for a pencil (F, E) as F X E* + E X F* + rest(X) = 0. The forms with C use the adjoint
pencil, and the discrete ones its Cayley transform, which changes neither X nor the residual.
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..core.errors import Error, InputError
from ..core.factors import Factored, column_norms, gram, principal_components
from ..core.linalg import EPS, Matrix, Vector, adjoint, hermitian_part
from ..core.parallel import Workers
from ..iterations.problem import Problem
from ..pencils.base import Pencil
from ..pencils.feedback import close_loop
from ..pencils.scaling import Units
from .goal import Goal


def _has_full_rank(Z: Matrix, workers: Workers) -> bool:
    """Whether the columns are clearly independent, once rows and columns are brought to one size."""
    if not 0 < Z.shape[1] <= len(Z) or not (lengths := column_norms(Z)).all():
        return False
    rows = np.einsum("ij,ij,j->i", Z.conj(), Z, lengths**-2).real
    products = gram(Z, workers, np.divide(1, rows, out=np.zeros_like(rows), where=rows > 1e-200))
    lengths = np.sqrt(products.diagonal().real)
    return bool(np.linalg.eigvalsh(products / np.outer(lengths, lengths))[0] > 1e4 * EPS)


class Equation(ABC):
    """F X E* + E X F* + rest(X) = 0, where rest(X) holds the constant term W weight W*."""

    #: How the pencil and the data were scaled, from the user's equation.
    units = Units()
    goal: Goal | None = None

    def __init__(self, pencil: Pencil, W: Matrix, weight: Matrix, discrete: bool = False) -> None:
        self.pencil, self.discrete = pencil, discrete
        self.constant = self._compact(Factored.weighted(pencil.project_left(W), weight))
        #: Whether X is known to be positive semidefinite.
        self.definite = self.constant.definite
        self.is_real = not (pencil.is_complex or np.iscomplexobj(self.constant.Z))

    @cached_property
    def weights(self) -> Vector | None:
        """What takes the rows of the residual to the user's units."""
        return None if self.units.left is None else 1 / self.units.left

    @property
    def needs_residual(self) -> bool:
        """Whether the user's residual must meet the tolerance."""
        return self.goal is None or self.goal.needs_residual

    def weights_at(self, X: Factored, factor: float) -> Vector | None:
        """`weights`, such that a scaled residual of 1 compares with a user's residual of `factor`."""
        if self.weights is None or not self.needs_residual:
            return None
        return self.weights * np.sqrt(self.scale(X) / (factor * self.scale(X, self.weights) or 1))

    def _compact(self, terms: Factored) -> Factored:
        """Merge repeated columns, and drop zero ones and those that cancel."""
        if terms.Z.any() and not 1e-100 < np.abs(terms.Z).max() < 1e100:
            raise InputError("The constant term is too large or small for floating point. Scale B or C.")
        if terms.definite and _has_full_rank(terms.Z, self.pencil.resources.workers):
            return terms
        size = Factored.positive(terms.Z).norm()
        floor = (EPS if terms.definite else 8 * EPS) * size
        compact = (
            principal_components(terms, self.pencil.resources.workers, floor=floor) if size else terms[:0]
        )
        return terms if compact.rank == terms.rank and terms.definite else compact

    def scale(self, X: Factored, weights: Vector | None = None) -> float:
        """The norm to which residuals are relative."""
        return self.constant.weighted_norm(weights)

    def gain(self, X: Factored) -> Matrix | None:
        """The feedback K, if the equation has one."""
        return None

    def amplifiers(self, X: Factored) -> list[Pencil]:
        """The pencils through which errors in X reach the residual."""
        return [self.pencil]

    @property
    @abstractmethod
    def standard(self) -> Problem:
        """The equation as the iterations want it, with the target still to be set."""

    @abstractmethod
    def rest(self, X: Factored) -> Factored:
        """All terms of the residual but F X E* + E X F*."""

    @abstractmethod
    def solve_densely(self, F: Matrix, E: Matrix | None) -> Factored:
        """Solve by the dense back end, given the adjoints F* and E* of the untransformed matrices."""

    def _dense_factor(self, A: Matrix, C: Matrix, E: Matrix | None) -> Matrix:
        """A factor of the observability Gramian of (A, C, E), in the equation's kind of time."""
        from ..dense import lyapunov_factor, stein_factor

        return (stein_factor if self.discrete else lyapunov_factor)(A, C, E=E)


class Lyapunov(Equation):
    """F X E* + E X F* + W weight W* = 0. With a Cayley pencil it is the Stein equation."""

    @cached_property
    def standard(self) -> Problem:
        return Problem(self.pencil, self.constant, np.zeros((self.pencil.n, 0)), 0.0)

    def rest(self, X: Factored) -> Factored:
        return self.constant

    def solve_densely(self, F: Matrix, E: Matrix | None) -> Factored:
        W, signs = self.constant.Z, self.constant.signs
        parts = [
            sign * Factored.positive(self._dense_factor(F, adjoint(W[:, signs == sign]), E=E))
            for sign in set(signs.tolist())
        ]
        return sum(parts, self.constant[:0])


class Riccati(Equation):
    """An equation with a quadratic term and a gain, on the adjoint pencil, with W = C*."""

    def __init__(
        self,
        pencil: Pencil,
        B: Matrix,
        C: Matrix,
        weight: Matrix,
        R: Matrix,
        S: Matrix,
        discrete: bool,
    ) -> None:
        super().__init__(pencil, adjoint(C), weight, discrete)
        self.B, self.R, self.S = pencil.H.project_left(B), R, pencil.project_left(S)
        self.is_real = self.is_real and not any(map(np.iscomplexobj, (B, R, S)))
        T, J = inverse_root(R)
        self.has_definite_R = bool((J > 0).all())
        if discrete and not self.has_definite_R:
            raise InputError("In discrete time R must be positive definite. dense.dare takes any R.")
        #: Whether, for a stable plant, a semidefinite solution is the stabilizing one.
        self.is_plain = self.definite and self.has_definite_R and not S.any()
        self.definite = self.is_plain or (
            self.has_definite_R and self._compact(self.constant - Factored.positive(S @ T)).definite
        )

    @abstractmethod
    def _continuous(self) -> tuple[Matrix, Matrix, Matrix]:
        """B, R and S of the equivalent continuous-time equation."""

    @abstractmethod
    def _coupling(self, XB: Matrix) -> tuple[Matrix, Matrix]:
        """Return N and M, where the quadratic term is −N M⁻¹ N* and the gain is M⁻¹ N*."""

    @cached_property
    def _inputs(self) -> tuple[Matrix, Vector, Matrix, Matrix]:
        """T and J with T J T* = R⁻¹, B T and S T J: in the inputs u = T v the weight R is J = diag(±1)."""
        B, R, S = self._continuous()
        T, J = inverse_root(R)
        return T, J, np.asfortranarray(B @ T), S @ T * J

    @cached_property
    def standard(self) -> Problem:
        _, J, G, cross = self._inputs
        constant = self._compact(self.constant - Factored(cross, J)) if cross.any() else self.constant
        return Problem(close_loop(self.pencil, cross, G), constant, G, 0.0, J=J)

    @property
    def input_basis(self) -> Matrix:
        """The T for which the standard form's G is B T, in continuous time."""
        return self._inputs[0]

    def feedback_of(self, K: Matrix) -> Matrix:
        """Return the L for which the standard form's closed loop is that of the gain K."""
        T, _, _, cross = self._inputs
        return self.pencil.project_left(adjoint(np.linalg.solve(T, K))) - cross

    def rest_from(self, XB: Matrix) -> Factored:
        """`rest`, for which X B is enough."""
        N, M = self._coupling(XB)
        return self.constant - Factored.weighted(N, hermitian_part(np.linalg.inv(M)))

    def gain_from(self, XB: Matrix) -> Matrix:
        """`gain`, for which X B is enough."""
        N, M = self._coupling(XB)
        return np.linalg.solve(M, adjoint(N))

    def rest(self, X: Factored) -> Factored:
        return self.rest_from(X.times_inputs(self.B, self.pencil.resources.workers))

    def gain(self, X: Factored) -> Matrix:
        return self.gain_from(X.times_inputs(self.B, self.pencil.resources.workers))

    def amplifiers(self, X: Factored) -> list[Pencil]:
        return [self.pencil, close_loop(self.pencil, adjoint(self.gain(X)), self.B)]

    def scale(self, X: Factored, weights: Vector | None = None) -> float:
        # Without a constant term, as in minimum-energy control, the quadratic term sets the scale.
        return (
            self.constant.weighted_norm(weights)
            or self.rest(X).weighted_norm(weights)
            or self.rest(X[:0]).weighted_norm(weights)
        )

    def solve_densely(self, F: Matrix, E: Matrix | None) -> Factored:
        from ..dense import care, dare

        solver = dare if self.discrete else care
        S = self.S if self.S.any() else None
        solution = solver(F, hermitian_part(self.constant.to_dense()), B=self.B, R=self.R, S=S, E=E)
        X, K = Factored.graded(solution.X), solution.K
        if self.is_plain and K is not None and X[X.signs < 0].norm() > 1e3 * EPS * X.norm():
            # X is too ill-conditioned to be factored after the fact, but a Newton step yields a factor.
            outputs = np.vstack([adjoint(self.constant.Z), adjoint(np.linalg.cholesky(self.R)) @ K])
            with suppress(Error):
                return Factored.positive(self._dense_factor(F - self.B @ K, outputs, E=E))
        return X


class Care(Riccati):
    """The CARE, on the adjoint pencil (A*, E*)."""

    def __init__(self, pencil: Pencil, B: Matrix, C: Matrix, weight: Matrix, R: Matrix, S: Matrix) -> None:
        super().__init__(pencil, B, C, weight, R, S, discrete=False)

    def _continuous(self) -> tuple[Matrix, Matrix, Matrix]:
        return self.B, self.R, self.S

    def _coupling(self, XB: Matrix) -> tuple[Matrix, Matrix]:
        return self.pencil.apply_E(XB) + self.S, self.R


class Dare(Riccati):
    """The DARE on the adjoint Cayley pencil (Ã*, Ẽ*) of (sign·A, E).

    The state ξ = x + Φ u, with Φ = (A + E)⁻¹ B, turns it into a CARE with the same X and a cross term.
    """

    def __init__(
        self, pencil: Pencil, B: Matrix, C: Matrix, weight: Matrix, R: Matrix, S: Matrix, sign: int
    ) -> None:
        super().__init__(pencil, B, C, weight, R, S, discrete=True)
        self._sign = sign

    @cached_property
    def _offset(self) -> Matrix:
        return self.pencil.H.solve_E(self._sign * np.sqrt(0.5) * self.B)

    def _continuous(self) -> tuple[Matrix, Matrix, Matrix]:
        phi = self._offset
        Q_phi, cross = self.constant @ phi, adjoint(phi) @ self.S
        B = self._sign * np.sqrt(0.5) * self.B - self.pencil.H.apply_A(phi)
        R = hermitian_part(self.R + adjoint(phi) @ Q_phi - 2 * cross)
        if len(R) and np.linalg.eigvalsh(R)[0] <= 0:
            raise InputError(
                "With this S or indefinite weight, the cost is not positive for inputs of the highest "
                'frequency, which the sparse methods need. For a small model use method="dense".'
            )
        return B, R, self.S - Q_phi

    def feedback_of(self, K: Matrix) -> Matrix:
        return super().feedback_of(np.linalg.solve(np.eye(len(K)) - K @ self._offset, K))

    def _coupling(self, XB: Matrix) -> tuple[Matrix, Matrix]:
        AXB = self._sign * np.sqrt(0.5) * (self.pencil.apply_A(XB) + self.pencil.apply_E(XB))
        return AXB + self.S, hermitian_part(self.R + adjoint(self.B) @ XB)


def inverse_root(R: Matrix) -> tuple[Matrix, Vector]:
    """Return T and signs J with T diag(J) T* = R⁻¹, or refuse a singular R."""
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(R)
        if (np.abs(root.diagonal()) ** 2 > 4 * len(R) * EPS * R.diagonal().real).all():
            return adjoint(np.linalg.inv(root)), np.ones(len(R))
    factor = Factored.weighted(np.eye(len(R)), R)
    if factor.rank < len(R) or factor.definite:
        raise InputError(
            "R must be positive definite, or for care at least regular, but its eigenvalue nearest to zero "
            f"is {min(np.linalg.eigvalsh(R), key=abs):.3g}. lowrank_riccati.dense takes a singular R."
        )
    return adjoint(np.linalg.inv(factor.Z)), factor.signs
