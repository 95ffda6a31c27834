"""A growing orthonormal basis with the pencil projected onto it."""

from contextlib import suppress

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator

from ..core.factors import Columns, beside, column_norms, combine, inner
from ..core.linalg import Matrix, adjoint, hermitian_part
from ..pencils.base import Pencil
from ..pencils.matrices import multiply

#: The ratio of the fastest rate to the slowest from which a graded basis is worth its cost.
GRADED = 1e7


class Subspace:
    """The basis V, and A = (T V)* A V and E = (T V)* E V for the test operator T of the pencil's geometry."""

    def __init__(self, pencil: Pencil, dtype: type, capacity: int = 64) -> None:
        self.pencil, self.dtype, self._workers = pencil, dtype, pencil.resources.workers
        self._columns = Columns(pencil.n, dtype, min(capacity, pencil.order))
        self.A: Matrix = np.zeros((0, 0), dtype)
        self.E: Matrix = np.zeros((0, 0), dtype)
        weights, self._test, dynamic = pencil.geometry
        if dynamic is not None:
            weights = dynamic if weights is None else weights * dynamic
        self._weights = None if weights is None else weights[:, None]

    @property
    def V(self) -> Matrix:
        """The basis."""
        return self._columns.matrix

    @property
    def dimension(self) -> int:
        """The number of basis vectors."""
        return self._columns.count

    def _weigh(self, X: Matrix) -> Matrix:
        return X if self._weights is None else self._weights * X

    def _purge(self, X: Matrix, cutoff: float) -> Matrix:
        """One pass of block Gram–Schmidt, keeping the directions of which more than `cutoff` is left."""
        workers = self._workers
        if self.dimension:
            along = combine(self.V, inner(self.V, self._weigh(X), workers), workers)
            X = np.subtract(X, along, out=along)
            del along
        _, rotation = np.linalg.eigh(inner(X, self._weigh(X), workers))
        X = combine(X, rotation[:, ::-1], workers)
        # The Gram matrix cannot resolve small lengths, but the rotated columns show them.
        lengths = self._lengths(X)
        keep = lengths > cutoff
        X = X if keep.all() else X[:, keep]
        X /= lengths[keep]
        return X

    def _lengths(self, X: Matrix) -> Matrix:
        return (
            column_norms(X)
            if self._weights is None
            else np.sqrt(np.einsum("ij,ij->j", X.conj(), self._weigh(X)).real)
        )

    def test(self, W: Matrix) -> Matrix:
        """Return (T V)* W."""
        T = self._test
        if T is not None:
            W = multiply(T.H if isinstance(T, LinearOperator) else T.conj(copy=False).T, W, self._workers)
        return inner(self.V, W, self._workers)

    def extend(self, block: Matrix, rough: bool = False) -> Matrix:
        """Add what is new in `block`, and return the new vectors. A `rough` basis skips faint directions."""
        if self.dtype is float and block.dtype.kind == "c":
            block = beside(block.real, block.imag)
        pencil, old, lengths = self.pencil, self.dimension, self._lengths(block)
        new = np.divide(block, np.where(lengths > 0, lengths, 1), dtype=self.dtype, order="F")
        new = self._purge(new, 1e-7 if rough else 1e-13)
        # Rescaling has magnified the rounding errors: off the manifold, and along the old basis.
        new = self._purge(pencil.project_right(new), 0.01)[:, : pencil.order - old]
        if not new.shape[1]:
            return new
        self._columns.extend(new.shape[1])[:] = new
        new = self.V[:, old:]
        columns = [self.test(apply(new)) for apply in (pencil.apply_A, pencil.apply_E)]
        if pencil.hermitian and self._test is None:
            rows = [adjoint(column[:old]) for column in columns]
        else:
            rows = pencil.sandwich(multiply(self._test, new, self._workers), self.V[:, :old])
        self.A, self.E = (
            np.hstack([np.vstack([M, row]), column])
            for M, row, column in zip((self.A, self.E), rows, columns, strict=True)
        )
        return new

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
            shape = pencil.n, pencil.order - self.dimension
            if not self.extend(
                pencil.project_right(np.random.default_rng(self.dimension).normal(size=shape))
            ).size:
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
        tests, products = (
            multiply(self._test, V, self._workers),
            (self.pencil.apply_A_precisely(V), self.pencil.apply_E(V)),
        )
        A, E = (inner(tests, product, self._workers) for product in products)
        return Y, A, E

    def standard_form(self, graded_from: float = GRADED) -> tuple[Matrix, Matrix, Matrix]:
        """Return H and coordinates X, Y with Y* E X = I and Y* A X = H. If E is definite, Y is X."""
        Y, A, E = self._graded(graded_from)
        with suppress(np.linalg.LinAlgError):
            if np.allclose(E, adjoint(E), rtol=0, atol=1e-10 * np.abs(E).max(initial=0)):
                # Factored from the slow end, no fast vector is mixed into a slower one.
                root = np.linalg.cholesky(hermitian_part(E)[::-1, ::-1])
                X = adjoint(solve_triangular(root, np.eye(len(E)), lower=True))[::-1, ::-1]
                return adjoint(X) @ A @ X, (right := Y @ X), right
        inverse = np.linalg.pinv(E)
        return inverse @ A, Y, Y @ adjoint(inverse)

    def lift(self, coordinates: Matrix) -> Matrix:
        """Return V @ coordinates."""
        if self.dtype is float and coordinates.dtype.kind == "c":
            return self.lift(coordinates.real) + 1j * self.lift(coordinates.imag)
        return combine(self.V, coordinates, self._workers)
