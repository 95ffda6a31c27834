"""An orthonormal basis in any inner product, and the rational Krylov method that enlarges it (Ruhe, 1984)."""

from collections.abc import Callable, Sequence

import numpy as np

from ..core.factors import Columns, beside, combine, inner
from ..core.linalg import Matrix, Vector, adjoint, hermitian_part
from ..core.parallel import Workers

#: A linear map, applied to a block of columns.
Map = Callable[[Matrix], Matrix]
#: Solves at several poles side by side, each with its own right-hand side.
Solve = Callable[[list[complex], list[Matrix]], list[Matrix]]

#: A direction of which less than this is new adds nothing but rounding errors.
DEFLATION = 1e-13
#: The same for each further pass of Gram–Schmidt, which should find next to nothing to remove.
LATER_PASSES = (0.01, 0.5, 0.5)
#: A pass that leaves this share of every direction has made the block orthogonal to the basis.
ORTHOGONAL = 0.9


class NotDefinite(ArithmeticError):
    """The matrix that was to give an inner product is not positive definite."""


def _lengths(block: Matrix, images: Matrix) -> Vector:
    return np.sqrt(np.abs(np.einsum("ij,ij->j", block.conj() if np.iscomplexobj(block) else block, images)))


class Basis:
    """Columns V with V* G V = I, where `metric` applies the positive definite G. None stands for I.

    `constrain` projects onto a subspace in which V must stay, and `limit` is that subspace's dimension.
    A real basis takes the real and imaginary parts of complex vectors.
    """

    def __init__(
        self,
        n: int,
        dtype: type,
        workers: Workers,
        metric: Map | None = None,
        constrain: Map | None = None,
        limit: int | None = None,
        capacity: int = 64,
    ) -> None:
        self.dtype = dtype
        self.limit = n if limit is None else limit
        self._workers = workers
        self._metric = metric
        self._constrain = constrain
        self._columns = Columns(n, dtype, min(capacity, self.limit))

    @property
    def V(self) -> Matrix:
        """The basis."""
        return self._columns.matrix

    @property
    def dimension(self) -> int:
        """The number of basis vectors."""
        return self._columns.count

    def lift(self, coordinates: Matrix) -> Matrix:
        """Return V @ coordinates. Fewer rows than `dimension` refer to the first vectors."""
        if self.dtype is float and np.iscomplexobj(coordinates):
            return self.lift(coordinates.real) + 1j * self.lift(coordinates.imag)
        return combine(self.V[:, : len(coordinates)], coordinates, self._workers)

    def _weighted(self, block: Matrix) -> Matrix:
        return block if self._metric is None else self._metric(block)

    def _gram_schmidt(self, block: Matrix, images: Matrix) -> tuple[Matrix, Matrix, Matrix, Vector]:
        """One pass, given `images` = G `block`.

        Return H, Q, the unitary U and the lengths of Q's columns, with block = V H + Q U*.
        """
        workers = self._workers
        overlap = inner(self.V, images, workers)
        if self.dimension:
            along = combine(self.V, overlap, workers)
            block = np.subtract(block, along, out=along)
            images = self._weighted(block)
        squares, rotation = np.linalg.eigh(hermitian_part(inner(block, images, workers)))
        if squares.min(initial=0) < -1e-6:
            raise NotDefinite
        rotation = rotation[:, ::-1]
        block = combine(block, rotation, workers)
        # The Gram matrix cannot resolve small lengths, but the rotated columns show them.
        images = block if self._metric is None else combine(images, rotation, workers)
        return overlap, block, rotation, _lengths(block, images)

    def absorb(self, block: Matrix, deflation: float = DEFLATION) -> Matrix:
        """Add what is new in `block`, and return the block's coordinates in the enlarged basis."""
        if self.dtype is float and np.iscomplexobj(block):
            real, imaginary = np.hsplit(self.absorb(beside(block.real, block.imag), deflation), 2)
            return real + 1j * imaginary
        images = self._weighted(block)
        lengths = _lengths(block, images)
        lengths[lengths == 0] = 1
        block = np.divide(block, lengths, dtype=self.dtype, order="F")
        images = block if self._metric is None else images / lengths

        # Throughout, the given block is V @ old + block @ new.
        old: Matrix = np.zeros((self.dimension, len(lengths)), self.dtype)
        new = np.diag(lengths)
        for passes, cutoff in enumerate((deflation, *LATER_PASSES)):
            if passes:
                # Normalizing has magnified the rounding errors: off the subspace, and along the old basis.
                block = block if self._constrain is None else self._constrain(block)
                images = self._weighted(block)
            overlap, block, rotation, lengths = self._gram_schmidt(block, images)
            kept = np.flatnonzero(lengths > cutoff)[: self.limit - self.dimension]
            if len(kept) < len(lengths):
                block = block[:, kept]
            block /= lengths[kept]
            old += overlap @ new
            new = adjoint(rotation[:, kept] * lengths[kept]) @ new
            if not len(kept) or (passes and lengths[kept].min() > ORTHOGONAL):
                break
        self._append(block)
        return np.vstack([old, new])

    def _append(self, vectors: Matrix) -> None:
        """Take in vectors that are orthonormal, and orthogonal to the basis."""
        self._columns.extend(vectors.shape[1])[:] = vectors

    def start_with(self, vectors: Matrix) -> None:
        """Make these orthonormal vectors the first ones, as they are."""
        self._append(vectors)

    def extend(self, block: Matrix, rough: bool = False) -> Matrix:
        """Add what is new in `block`, and return the new vectors. A `rough` basis skips faint directions."""
        before = self.dimension
        self.absorb(block, 1e-7 if rough else DEFLATION)
        return self.V[:, before:]


class RationalKrylov:
    """Enlarges a basis by (A − σ E)⁻¹ B, (A − σ E)⁻¹ E (A − σ E)⁻¹ B, … for any poles σ.

    `solve` applies the inverse and `mass` applies E. Each pole has a chain of its own, which goes on
    where it stopped.
    """

    def __init__(
        self, basis: Basis, solve: Solve, mass: Map, sources: Matrix, deflation: float = DEFLATION
    ) -> None:
        self.basis = basis
        self._solve = solve
        self._mass = mass
        self._sources = sources
        self._deflation = deflation
        #: For each pole that has been used, the columns of the basis from which its chain continues.
        self._continuation: dict[complex, range] = {}

    def _right_hand_side(self, pole: complex) -> Matrix:
        if pole not in self._continuation:
            return self._sources
        columns = self._continuation[pole]
        return self._mass(self.basis.V[:, columns.start : columns.stop])

    def _absorb(self, pole: complex, block: Matrix) -> None:
        basis = self.basis
        width = self._sources.shape[1]
        first_new = basis.dimension
        basis.absorb(block, self._deflation)
        if basis.dimension == first_new and pole not in self._continuation:
            # (A − σ E)⁻¹ B already lies in the space, so continue from the newest basis vectors instead.
            first_new = max(first_new - width, 0)
        self._continuation[pole] = range(first_new, basis.dimension)[:width]

    def grow(self, poles: Sequence[complex], steps: int = 1) -> None:
        """Take `steps` steps with each of the poles, whose solves run side by side."""
        for _ in range(steps):
            live = [pole for pole in dict.fromkeys(poles) if self._continuation.get(pole, True)]
            if not live or not self._sources.size or self.basis.dimension == self.basis.limit:
                return
            blocks = self._solve(live, [self._right_hand_side(pole) for pole in live])
            for pole, block in zip(live, blocks, strict=True):
                self._absorb(pole, block)
