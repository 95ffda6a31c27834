"""Hermitian matrices of low rank, held as Z diag(signs) Z*, and the algebra of tall factors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .linalg import EPS, Matrix, Vector, adjoint, hermitian_part
from .parallel import Workers

#: BLAS multiplies matrices with up to 10⁶ operations without first copying them, which for narrow ones is
#: most of the work. So a tall, narrow product is done as a stack of slabs with this many rows.
SLAB, NARROW = 512, 1200


def _slabs(X: Matrix) -> Matrix:
    """View all whole slabs of X as a stack."""
    return X[: len(X) // SLAB * SLAB].reshape(-1, SLAB, X.shape[1])


def _inner(X: Matrix, Y: Matrix) -> Matrix:
    width = X.shape[1] * Y.shape[1]
    if width > NARROW or len(X) * width < 10**6 or min(X.shape[1], Y.shape[1]) < 2 or X.dtype.kind == "c":
        return adjoint(X) @ Y
    rest = slice(len(X) // SLAB * SLAB, None)
    return (_slabs(X).transpose(0, 2, 1) @ _slabs(Y)).sum(axis=0) + X[rest].T @ Y[rest]


def inner(X: Matrix, Y: Matrix, workers: Workers) -> Matrix:
    """Return X* Y for tall X and Y."""
    first, *others = workers.over_rows(lambda rows: _inner(X[rows], Y[rows]), len(X), X.shape[1] + Y.shape[1])
    return sum(others, first)


def combine(X: Matrix, coefficients: Matrix, workers: Workers, out: Matrix | None = None) -> Matrix:
    """Return X @ coefficients for a tall X, stored by columns."""
    shape = len(X), coefficients.shape[1]
    product = np.empty(shape, np.result_type(X, coefficients), order="F") if out is None else out
    if X.shape[1] == 1:  # NumPy does not hand an outer product to BLAS.
        return np.multiply(X, coefficients, out=product)
    workers.over_rows(
        lambda rows: np.matmul(coefficients.T, X[rows].T, out=product[rows].T),
        len(X),
        sum(coefficients.shape),
    )
    return product


def beside(*blocks: Matrix) -> Matrix:
    """Return [X, Y, …], stored by columns."""
    shape = len(blocks[0]), sum(block.shape[1] for block in blocks)
    return np.concatenate(blocks, axis=1, out=np.empty(shape, np.result_type(*blocks), order="F"))


def column_norms(X: Matrix) -> Vector:
    """Return the Euclidean norm of each column."""
    return np.sqrt(np.einsum("ij,ij->j", X.conj() if X.dtype.kind == "c" else X, X).real)


def signed_norm(gram: Matrix, signs: Vector) -> float:
    """Return ‖W diag(signs) W*‖₂ from gram = W* W."""
    if not len(signs):
        return 0.0
    if not np.isfinite(gram).all():
        return np.inf
    values, vectors = np.linalg.eigh(gram)
    if signs.min() == signs.max():
        return float(values[-1])
    root = vectors * np.sqrt(np.maximum(values, 0))
    return float(np.abs(np.linalg.eigvalsh((adjoint(root) * signs) @ root)).max())


@dataclass(frozen=True, eq=False)
class Factored:
    """The matrix Z diag(signs) Z*, with signs ±1."""

    Z: Matrix
    signs: Vector

    @classmethod
    def positive(cls, Z: Matrix) -> "Factored":
        """Z Z*."""
        return cls(Z, np.ones(Z.shape[1]))

    @classmethod
    def of(cls, Y: Matrix, cutoff: float = EPS) -> "Factored":
        """Factor a small Hermitian matrix, largest part first, dropping what is below cutoff·‖Y‖."""
        values, vectors = np.linalg.eigh(hermitian_part(Y))
        order = np.argsort(-np.abs(values), kind="stable")
        order = order[np.abs(values[order]) > cutoff * np.abs(values).max(initial=0)]
        return cls(vectors[:, order] * np.sqrt(np.abs(values[order])), np.sign(values[order]))

    @classmethod
    def graded(cls, Y: Matrix) -> "Factored":
        """Factor a small Hermitian matrix so that its small rows keep their relative accuracy."""
        diagonal, largest = np.abs(Y.diagonal()), np.abs(Y).max(axis=0, initial=0)
        # For a semidefinite Y the diagonal is the scale; the bound keeps an indefinite one's entries below 1.
        scale = np.sqrt(np.maximum(diagonal, largest**2 / (largest.max(initial=0) or 1)))
        scale[scale == 0] = 1
        middle = cls.of(Y / np.outer(scale, scale), cutoff=EPS / 4)
        return cls(scale[:, None] * middle.Z, middle.signs)

    @classmethod
    def weighted(cls, Z: Matrix, D: Matrix) -> "Factored":
        """Z D Z* for a Hermitian D. Z's columns may carry any scale, so D is equilibrated first."""
        scale = np.sqrt(np.abs(D).max(axis=0, initial=0))
        scale[scale == 0] = 1
        if np.count_nonzero(D) == np.count_nonzero(D.diagonal()):
            signs = np.sign(D.diagonal().real)
            return cls(Z * scale, signs)[signs != 0]
        middle = cls.of(D / np.outer(scale, scale), cutoff=len(D) * EPS)
        return cls((Z * scale) @ middle.Z, middle.signs)

    @property
    def rank(self) -> int:
        """The number of columns."""
        return len(self.signs)

    @property
    def definite(self) -> bool:
        """Whether no sign is negative."""
        return bool((self.signs > 0).all())

    def __getitem__(self, columns: slice | Vector) -> "Factored":
        return Factored(self.Z[:, columns], self.signs[columns])

    def __add__(self, other: "Factored") -> "Factored":
        if not (self.rank and other.rank):
            return self if self.rank else other
        return Factored(beside(self.Z, other.Z), np.r_[self.signs, other.signs])

    def __sub__(self, other: "Factored") -> "Factored":
        return self + Factored(other.Z, -other.signs)

    def __rmul__(self, scalar: float) -> "Factored":
        return Factored(np.sqrt(abs(scalar)) * self.Z, np.copysign(1, scalar) * self.signs)

    def __matmul__(self, V: Matrix) -> Matrix:
        return self.Z @ (self.signs[:, None] * (adjoint(self.Z) @ V))

    def times(self, V: Matrix, workers: Workers) -> Matrix:
        """Return self @ V, in parallel."""
        return combine(self.Z, self.signs[:, None] * inner(self.Z, V, workers), workers)

    def times_inputs(self, G: Matrix, workers: Workers) -> Matrix:
        """The same for a G that is asked for again and again. The result is kept, and must not be changed."""
        if id(G) not in self._products:
            self._products[id(G)] = G, self.times(G, workers)  # Holding G keeps its id its own.
        return self._products[id(G)][1]

    @cached_property
    def _products(self) -> dict[int, tuple[Matrix, Matrix]]:
        return {}

    def norm(self) -> float:
        """The spectral norm."""
        return signed_norm(adjoint(self.Z) @ self.Z, self.signs)

    def weighted_norm(self, weights: Vector | None) -> float:
        """The spectral norm with rows and columns multiplied by `weights`."""
        return (self if weights is None else Factored(weights[:, None] * self.Z, self.signs)).norm()

    def to_dense(self) -> Matrix:
        """Form the matrix."""
        return (self.Z * self.signs) @ adjoint(self.Z)


class Columns:
    """A tall matrix that grows by columns, in place. Pages that are never written cost no memory."""

    def __init__(self, n: int, dtype: type | np.dtype, capacity: int = 64) -> None:
        self._store = np.empty((n, capacity), dtype, order="F")
        self.count = 0

    def extend(self, width: int) -> Matrix:
        """Add columns on the right, and return them to be filled."""
        start, self.count = self.count, self.count + width
        if self.count > self._store.shape[1]:
            grown = np.empty((len(self._store), 2 * self.count), self._store.dtype, order="F")
            grown[:, :start] = self._store[:, :start]
            self._store = grown
        return self._store[:, start : self.count]

    @property
    def matrix(self) -> Matrix:
        """A view of the columns so far."""
        return self._store[:, : self.count]


@dataclass(frozen=True, eq=False)
class Growing(Factored):
    """A `Factored` whose Z leads some `Columns`. The first sum with it goes on there, and copies no Z."""

    columns: Columns

    def __add__(self, other: Factored) -> Factored:
        if self.columns.count != self.rank or not self.rank or not np.can_cast(other.Z.dtype, self.Z.dtype):
            return super().__add__(other)
        self.columns.extend(other.rank)[:] = other.Z
        return Growing(self.columns.matrix, np.r_[self.signs, other.signs], self.columns)


def gram(Z: Matrix, workers: Workers, weights: Vector | None = None) -> Matrix:
    """Return Z* diag(weights) Z."""

    def of_rows(rows: slice) -> Matrix:
        if weights is None:
            return adjoint(Z[rows]) @ Z[rows]
        # In slabs, so that the weighted copy stays small.
        total = np.zeros((Z.shape[1],) * 2, Z.dtype)
        buffer = np.empty((2 * SLAB, Z.shape[1]), Z.dtype, order="F")
        for start in range(rows.start, rows.stop, len(buffer)):
            slab = slice(start, min(start + len(buffer), rows.stop))
            weighted = np.multiply(np.sqrt(weights[slab])[:, None], Z[slab], out=buffer[: slab.stop - start])
            total += adjoint(weighted) @ weighted
        return total

    return sum(workers.over_rows(of_rows, *Z.shape))  # type: ignore[return-value]


def _scaled_eigh(gram: Matrix) -> tuple[Vector, Vector, Matrix]:
    """Return the columns' lengths, and the eigenpairs of their Gram matrix at unit length."""
    scale = np.sqrt(gram.diagonal().real)
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return scale, values, vectors


def singular_rotation(gram: Matrix) -> Matrix:
    """Return Z's right singular vectors U from its Gram matrix, largest first.

    Z U is as good a factor as Z for any unitary U, so squaring Z's condition costs no accuracy in X.
    It only blurs the smallest components, and scaling the columns first sharpens those of short columns.
    """
    scale, values, vectors = _scaled_eigh(gram)
    return np.linalg.svd(scale[:, None] * vectors * np.sqrt(np.abs(values)))[0]


def diagonalize(
    Z: Matrix, middle: Matrix, workers: Workers, weights: Vector | None = None, floor: float = 0.0
) -> Factored:
    """Factor Z middle Z* by its eigenvectors (in the given row weights), largest first, down to `floor`.

    Terms may cancel, so Z is orthonormalized: by two rounds of Gram matrices, many times faster than QR.
    """
    lengths, _, rotation = _scaled_eigh(gram(Z, workers, weights))
    rotated = combine(Z, rotation / lengths[:, None], workers)
    scale, values, vectors = _scaled_eigh(gram(rotated, workers, weights))
    roots, vectors = np.sqrt(values[values > 10 * EPS]), vectors[:, values > 10 * EPS]
    # Z = Q R, with the orthonormal Q = rotated @ (vectors / roots / scale).
    R = (adjoint(vectors * roots) * scale) @ adjoint(rotation) * lengths
    small = Factored.of(R @ middle @ adjoint(R), cutoff=EPS / 8)
    small = small[column_norms(small.Z) ** 2 > floor]
    return Factored(combine(rotated, (vectors / roots / scale[:, None]) @ small.Z, workers), small.signs)


def principal_components(
    X: Factored, workers: Workers, weights: Vector | None = None, floor: float = 0.0
) -> Factored:
    """Rewrite X with orthogonal columns, largest first, down to the size `floor`."""
    return diagonalize(X.Z, np.diag(X.signs), workers, weights, floor) if X.rank else X
