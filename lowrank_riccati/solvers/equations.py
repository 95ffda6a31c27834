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
from ..iterations.spectrum import unstable_modes
from ..pencils.base import Pencil
from ..pencils.feedback import close_loop
from ..pencils.scaling import Units
from .cost import Cost, inverse_root
from .goal import Goal

#: A feedback this many times the size of A costs the dense back end as many of A's digits.
STRONGEST_FEEDBACK = 1e3


def _has_full_rank(Z: Matrix, workers: Workers) -> bool:
    """Whether the columns are clearly independent, once rows and columns are brought to one size."""
    lengths = column_norms(Z)
    if not 0 < Z.shape[1] <= len(Z) or not lengths.all():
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
        self.pencil = pencil
        self.discrete = discrete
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
        W = self.constant.Z
        signs = self.constant.signs
        parts = [
            sign * Factored.positive(self._dense_factor(F, adjoint(W[:, signs == sign]), E=E))
            for sign in set(signs.tolist())
        ]
        return sum(parts, self.constant[:0])


class Riccati(Equation):
    """An equation with a quadratic term and a gain, on the adjoint pencil, with W = C*."""

    #: Whether the caller measures the closed loop itself.
    is_candidate = False

    def __init__(self, pencil: Pencil, B: Matrix, cost: Cost, discrete: bool) -> None:
        super().__init__(pencil, adjoint(cost.C), cost.weight, discrete)
        self.cost = cost._replace(
            C=adjoint(pencil.project_left(adjoint(cost.C))), S=pencil.project_left(cost.S)
        )
        self.B = pencil.H.project_left(B)
        self.R = self.cost.input_weight
        self.S = self.cost.cross_term
        self.is_real = self.is_real and not any(map(np.iscomplexobj, (B, self.R, self.S)))
        _, signs = inverse_root(self.R)
        self.has_definite_R = bool((signs > 0).all())
        #: Whether, for a stable plant, a semidefinite solution is the stabilizing one.
        self.is_plain = self.definite and self.has_definite_R and not self.S.any()
        self.definite = self.is_plain or (self.has_definite_R and self._compact(self.cost.minimum()).definite)

    @abstractmethod
    def _continuous(self) -> tuple[Matrix, Cost]:
        """B and the cost of the equivalent continuous-time equation."""

    @abstractmethod
    def _coupling(self, XB: Matrix) -> tuple[Matrix, Matrix]:
        """Return N and M, where the quadratic term is −N M⁻¹ N* and the gain is M⁻¹ N*."""

    @cached_property
    def _inputs(self) -> tuple[Matrix, Vector, Matrix, Matrix]:
        """T and J with T J T* = R⁻¹, B T and S T J: in the inputs u = T v the weight R is J = diag(±1)."""
        B, cost = self._continuous()
        T, J = inverse_root(cost.input_weight)
        return T, J, np.asfortranarray(B @ T), cost.cross_term @ T * J

    @cached_property
    def standard(self) -> Problem:
        _, J, G, cross = self._inputs
        constant = self._compact(self._continuous()[1].minimum()) if cross.any() else self.constant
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

    def _may_be_critical(self) -> bool:
        """The closed loop of a plain equation has a pole on the axis only where the plant has one."""
        if self.is_candidate:
            return False
        return not self.is_plain or bool(len(unstable_modes(self.pencil).values))

    def solve_densely(self, F: Matrix, E: Matrix | None) -> Factored:
        from ..dense.iterations.driver import Options
        from ..dense.public.arguments import riccati_equation
        from ..dense.solvers.riccati import solve_riccati

        Q = self.constant
        S = self.S
        if self.cost.D.any():
            # The dense back end would complete the square by subtraction. Only a DARE whose inputs are
            # nearly free is better left to it, since that does without R⁻¹.
            feedback = self.B @ np.linalg.solve(self.R, adjoint(S))
            if not self.discrete or np.abs(feedback).max() <= STRONGEST_FEEDBACK * np.abs(F).max():
                F = F - feedback
                Q = self.cost.minimum()
                S = np.zeros_like(S)
        small = riccati_equation(self.discrete, F, hermitian_part(Q.to_dense()), None, self.B, self.R, S, E)
        outcome = solve_riccati(small, Options())
        # The residual is judged by the driver, in the user's units.
        solution = outcome.announce() if outcome.is_critical and self._may_be_critical() else outcome.solution
        X = Factored.graded(solution.X)
        K = solution.K
        if self.is_plain and K is not None and X[X.signs < 0].norm() > 1e3 * EPS * X.norm():
            # X is too ill-conditioned to be factored after the fact, but a Newton step yields a factor.
            outputs = np.vstack([adjoint(self.constant.Z), adjoint(np.linalg.cholesky(self.R)) @ K])
            with suppress(Error):
                return Factored.positive(self._dense_factor(F - self.B @ K, outputs, E=E))
        return X


class Care(Riccati):
    """The CARE, on the adjoint pencil (A*, E*)."""

    def __init__(self, pencil: Pencil, B: Matrix, cost: Cost) -> None:
        super().__init__(pencil, B, cost, discrete=False)

    def _continuous(self) -> tuple[Matrix, Cost]:
        return self.B, self.cost

    def _coupling(self, XB: Matrix) -> tuple[Matrix, Matrix]:
        return self.pencil.apply_E(XB) + self.S, self.R


class Dare(Riccati):
    """The DARE on the adjoint Cayley pencil (Ã*, Ẽ*) of (sign·A, E).

    The state ξ = x + Φ u, with Φ = (A + E)⁻¹ B, turns it into a CARE with the same X and a cross term.
    """

    def __init__(self, pencil: Pencil, B: Matrix, cost: Cost, sign: int) -> None:
        super().__init__(pencil, B, cost, discrete=True)
        self._sign = sign

    @cached_property
    def _offset(self) -> Matrix:
        return self.pencil.H.solve_E(self._sign * np.sqrt(0.5) * self.B)

    def _continuous(self) -> tuple[Matrix, Cost]:
        B = self._sign * np.sqrt(0.5) * self.B - self.pencil.H.apply_A(self._offset)
        cost = self.cost.in_shifted_states(self._offset)
        if Factored.weighted(np.eye(len(self.R)), cost.input_weight).rank < len(self.R):
            raise InputError(
                "Some input of the highest frequency has no cost at all, which the sparse methods need. For "
                'a small model use method="dense".'
            )
        return B, cost

    def feedback_of(self, K: Matrix) -> Matrix:
        return super().feedback_of(np.linalg.solve(np.eye(len(K)) - K @ self._offset, K))

    def _coupling(self, XB: Matrix) -> tuple[Matrix, Matrix]:
        AXB = self._sign * np.sqrt(0.5) * (self.pencil.apply_A(XB) + self.pencil.apply_E(XB))
        return AXB + self.S, hermitian_part(self.R + adjoint(self.B) @ XB)
