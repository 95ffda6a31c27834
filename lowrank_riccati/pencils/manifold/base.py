"""What the solvers need to know of a regular pencil with a singular E.

All of it can be read from the expansion of the resolvent at infinity,

    (s E − A)⁻¹ = … + R₁ s + R₀ + R₋₁ / s + R₋₂ / s² + …

The spectral projectors onto the finite eigenvalues are Pₗ = E R₋₁ and Pᵣ = R₋₁ E, and the highest power
is one less than the index.
"""

from abc import ABC, abstractmethod

import numpy as np

from ...core.linalg import EPS, Matrix, Sparse, adjoint

#: The relative error that assembly and one product may have left in an entry of A, E, B or C.
ROUNDING = 16 * EPS


class Manifold(ABC):
    """The states that the constraints allow, and the spectral projectors that belong to them."""

    def __init__(self, A: Sparse, E: Sparse, order: int) -> None:
        self.A = A
        self.E = E
        self.n = A.shape[0]
        #: The number of finite eigenvalues.
        self.order = order

    @property
    @abstractmethod
    def index(self) -> int:
        """The size of the largest Jordan block at infinity."""

    @property
    @abstractmethod
    def H(self) -> "Manifold":
        """The manifold of (A*, E*)."""

    @abstractmethod
    def project_left(self, W: Matrix) -> Matrix:
        """Return Pₗ W: the part of a right-hand side that excites the finite eigenvalues."""

    @abstractmethod
    def project_right(self, V: Matrix) -> Matrix:
        """Return Pᵣ V: the states that satisfy all constraints, hidden ones too."""

    @abstractmethod
    def solve_E(self, W: Matrix) -> Matrix:
        """Return the states V on the manifold with E V = W, for W = Pₗ W."""

    @abstractmethod
    def expansion(self, B: Matrix, polynomial: bool = False) -> dict[int, Matrix]:
        """Return Rₖ B for −ν ≤ k < ν, where ν is at least the index, or only the `polynomial` terms."""

    def polynomial_states(self, B: Matrix) -> list[Matrix]:
        """Return [X₀, X₁, …] with (s E − A)⁻¹ B = (s E − A)⁻¹ Pₗ B + Σ sᵏ Xₖ, as many as the index."""
        return list(self.expansion(B, polynomial=True).values())[: self.index]

    def polynomial_part(self, B: Matrix, C: Matrix) -> list[Matrix]:
        """Return [M₀, M₁, …] = C Xₖ, with exact zeros for rounding errors and no trailing zero terms."""
        M = [C @ X for X in self.expansion(B, polynomial=True).values()]
        if any(term.any() for term in M):
            for term, noise in zip(M, self._rounding_errors(B, C), strict=False):
                term[abs(term) <= noise] = 0
        while len(M) > 1 and not M[-1].any():
            M.pop()
        return M

    def _rounding_errors(self, B: Matrix, C: Matrix) -> list[Matrix]:
        """Bound the errors of M₀, M₁, …, entry by entry.

        If X(s) leaves the residual r(s), then C X(s) is off by Y(s)* r(s), where Y(s) = (s E − A)⁻* C*.
        Taken in absolute values, power by power, that bound is the same in all units.
        """
        X = self.expansion(B)
        Y = self.H.expansion(adjoint(C))
        size_A = abs(self.A)
        size_E = abs(self.E)
        zero = np.zeros(B.shape)
        residuals = {}
        for k in range(min(X) + 1, max(X) + 2):
            lower = X[k - 1]
            same = X.get(k, zero)
            source = B if k == 0 else zero
            terms = size_E @ abs(lower) + size_A @ abs(same) + abs(source)
            residuals[k] = 2 * abs(self.E @ lower - self.A @ same - source) + ROUNDING * terms
        return [
            ROUNDING * abs(C) @ abs(X[k])
            + sum(abs(Y[k - j]).T @ residual for j, residual in residuals.items() if k - j in Y)
            for k in range(max(X) + 1)
        ]
