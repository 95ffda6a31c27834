"""A growing orthonormal basis with the pencil projected onto it."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator

from ..backends.protocol import SingularShift
from ..core.factors import beside, inner
from ..core.linalg import Matrix, adjoint, hermitian_part
from ..pencils.base import Pencil
from ..pencils.matrices import multiply
from .basis import Basis, RationalKrylov

#: The ratio of the fastest rate to the slowest from which a graded basis is worth its cost.
GRADED = 1e7


class Subspace(Basis):
    """The basis V, and A = (T V)* A V and E = (T V)* E V for the test operator T of the pencil's geometry."""

    def __init__(self, pencil: Pencil, dtype: type, capacity: int = 64) -> None:
        weights, self._test, dynamic = pencil.geometry
        if dynamic is not None:
            weights = dynamic if weights is None else weights * dynamic
        metric = None if weights is None else partial(np.multiply, weights[:, None])
        workers = pencil.resources.workers
        super().__init__(pencil.n, dtype, workers, metric, pencil.project_right, pencil.order, capacity)
        self.pencil = pencil
        self.A: Matrix = np.zeros((0, 0), dtype)
        self.E: Matrix = np.zeros((0, 0), dtype)

    def test(self, W: Matrix) -> Matrix:
        """Return (T V)* W."""
        T = self._test
        if T is not None:
            W = multiply(T.H if isinstance(T, LinearOperator) else T.conj(copy=False).T, W, self._workers)
        return inner(self.V, W, self._workers)

    def _append(self, vectors: Matrix) -> None:
        """Border the projections of A and E as well."""
        if not vectors.shape[1]:
            return
        pencil = self.pencil
        old = self.dimension
        super()._append(vectors)
        new = self.V[:, old:]
        A_columns = self.test(pencil.apply_A(new))
        E_columns = self.test(pencil.apply_E(new))
        if pencil.hermitian and self._test is None:
            A_rows = adjoint(A_columns[:old])
            E_rows = adjoint(E_columns[:old])
        else:
            A_rows, E_rows = pencil.sandwich(multiply(self._test, new, self._workers), self.V[:, :old])
        self.A = np.hstack([np.vstack([self.A, A_rows]), A_columns])
        self.E = np.hstack([np.vstack([self.E, E_rows]), E_columns])

    def krylov(self, sources: Matrix, accuracy: float = 1e-12) -> RationalKrylov:
        """The method that enlarges this space by (A − σ E)⁻¹ `sources`, and so on."""
        pencil = self.pencil

        def solve(poles: list[complex], sides: list[Matrix]) -> list[Matrix]:
            blocks = pencil.solve([-pole for pole in poles], sides, accuracy)
            for pole, block in zip(poles, blocks, strict=True):
                if not np.isfinite(block).all():
                    raise SingularShift(-pole)
            return blocks

        def mass(V: Matrix) -> Matrix:
            return pencil.project_left(pencil.apply_E(V))

        return RationalKrylov(self, solve, mass, pencil.project_left(sources))

    def seed(self, w: Matrix, steps: int) -> None:
        """Span w and what A makes of it, with E's diagonal standing in for E. Needs no factorization."""
        pencil = self.pencil
        weights, test, _ = pencil.geometry
        scale = 1 / weights[:, None] if weights is not None and test is None else 1
        powers = [pencil.project_right(scale * w)]
        for _ in range(steps - 1):
            size = np.linalg.norm(powers[-1])
            powers.append(pencil.project_right(scale * pencil.apply_A(powers[-1] / (size or 1))))
        self.extend(beside(*powers))
        if not self.dimension:
            self.extend(pencil.project_right(np.random.default_rng(0).standard_normal(w.shape)))

    def fill(self) -> None:
        """Extend to the whole space. For small problems only."""
        pencil = self.pencil
        if pencil.order == pencil.n:
            self.extend(np.eye(pencil.n))
        while self.dimension < pencil.order:
            random = np.random.default_rng(self.dimension)
            block = random.normal(size=(pencil.n, pencil.order - self.dimension))
            if not self.extend(pencil.project_right(block)).size:
                break

    def _graded(self, ratio: float) -> tuple[Matrix, Matrix, Matrix]:
        """Return Y, and the pencil projected on V Y, where the columns of V Y run from fast to slow.

        Where every basis vector has something of the fastest mode, all entries of A have its rounding error.
        Projected anew on a graded basis, the slow modes keep their own digits.
        """
        identity = np.eye(self.dimension)
        _, rates, rotation = np.linalg.svd(np.linalg.lstsq(self.E, self.A)[0])
        if not self.dimension or rates[0] < ratio * rates[-1]:
            return identity, self.A, self.E
        Y = adjoint(rotation)
        V = self.pencil.project_right(self.lift(Y))
        tests = multiply(self._test, V, self._workers)
        A = inner(tests, self.pencil.apply_A_precisely(V), self._workers)
        E = inner(tests, self.pencil.apply_E(V), self._workers)
        return Y, A, E

    def standard_form(self, graded_from: float = GRADED) -> tuple[Matrix, Matrix, Matrix]:
        """Return H and coordinates X, Y with Y* E X = I and Y* A X = H. If E is definite, Y is X."""
        Y, A, E = self._graded(graded_from)
        with suppress(np.linalg.LinAlgError):
            if np.allclose(E, adjoint(E), rtol=0, atol=1e-10 * np.abs(E).max(initial=0)):
                # Factored from the slow end, no fast vector is mixed into a slower one.
                root = np.linalg.cholesky(hermitian_part(E)[::-1, ::-1])
                X = adjoint(solve_triangular(root, np.eye(len(E)), lower=True))[::-1, ::-1]
                coordinates = Y @ X
                return adjoint(X) @ A @ X, coordinates, coordinates
        inverse = np.linalg.pinv(E)
        return inverse @ A, Y, Y @ adjoint(inverse)
