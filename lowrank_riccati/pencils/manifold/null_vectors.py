"""From singular vectors to combinations of rows that vanish: as sparse as may be, and exact if they can be.

What counts as zero depends on the errors that earlier combinations have left. Bounds on these multiply
by a condition number in each round, and soon swallow true entries. So the errors are sampled instead:
a few random perturbations of the size of rounding are carried through all steps, to first order and with
their signs, and a number is zero if it is no larger than their effect on it.

The arrays here are stacks of blocks of one size, since a circuit has many thousands of them. The blocks
are balanced, so their norms are near 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ...core.linalg import EPS, Matrix, Operator, Vector
from .refusals import beyond_reach

#: A unit vector with a residual below this is a null vector of a balanced block of exact data.
SINGULAR = 64 * EPS
#: The true error exceeds `SAFETY` times the root mean square of this many samples about once in 10⁵ times,
#: if it is as large as they are. It is usually smaller.
SAMPLES = 4
SAFETY = 32
#: A null vector may be changed by this share of its largest weight to make it simple. Finite elements
#: need that room: their quadrature leaves errors of many ε, even where an entry should be zero.
NEGLIGIBLE = 1e-11
#: Beyond this sampled error in a weight, true entries could no longer be told from rounding.
UNCERTAIN = 1e-5


class Dependences(NamedTuple):
    """Combinations of rows that vanish in a diagonal block, entry by entry.

    Each is known by its pivot: a row that has the weight 1 in it, and takes part in no other.
    """

    pivots: Vector
    rows: Vector
    weights: Vector
    #: For each weight, the samples of its error.
    errors: Matrix

    @classmethod
    def joined(cls, parts: list["Dependences"]) -> "Dependences":
        """All of `parts` as one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def error_level(samples: list[Operator]) -> Operator:
    """The size, entry by entry, that the true error is unlikely to exceed."""
    squares = [abs(sample) ** 2 for sample in samples]
    return SAFETY * (sum(squares[1:], start=squares[0]) / SAMPLES) ** 0.5


def _transposed_times(M: Operator, Y: Matrix) -> Matrix:
    """Mᵀ Y, for a stack of dense blocks or one sparse block."""
    return M.mT @ Y if isinstance(M, np.ndarray) else (M.T @ Y[0])[None]


def _norms(Y: Matrix) -> Matrix:
    return np.linalg.norm(Y, axis=1, keepdims=True)


def nullities(noise: list[Operator], U: Matrix, values: Matrix, V: Matrix) -> Vector:
    """Count the singular values, which ascend, that are zero but for rounding and the sampled `noise`."""
    explained = 0.0
    if noise:
        squares = error_level([_transposed_times(sample, U.conj()).mT @ V for sample in noise]) ** 2
        explained = np.sqrt(squares.cumsum(axis=1).cumsum(axis=2).diagonal(axis1=1, axis2=2))
    return np.logical_and.accumulate(values <= SINGULAR + explained, axis=1).sum(axis=1)


def _nearest_powers_of_two(Y: Matrix) -> Matrix:
    return np.sign(Y.real) * np.exp2(np.round(np.log2(np.where(Y == 0, 1, np.abs(Y)))))


class NullBasis:
    """The Y with Yᵀ M = 0 that is the identity in well-chosen rows, given an orthonormal U with U* M = 0."""

    def __init__(self, M: Operator, noise: list[Operator], U: Matrix, rng: np.random.Generator) -> None:
        count, _, width = U.shape
        if width == 1:
            pivots = np.abs(U).argmax(axis=1)
        else:
            pivots = np.array([qr(basis.T, mode="r", pivoting=True)[1][:width] for basis in U])
        self._M = M
        self._pivots = (np.arange(count)[:, None], pivots)
        self._Y = Y = (U @ np.linalg.inv(U[self._pivots])).conj()
        Y[self._pivots] = np.eye(width)
        inherited = [_transposed_times(sample, Y) for sample in noise] or [np.zeros(Y.shape)] * SAMPLES
        self._allowed = NEGLIGIBLE * _norms(Y) + _norms(error_level(inherited))
        #: Samples of the residual Mᵀ Y that the true null vectors would leave.
        self.residuals = [residual + EPS * rng.standard_normal(Y.shape) for residual in inherited]

    def _vanishes(self, Y: Matrix) -> Matrix:
        return _norms(_transposed_times(self._M, Y)) <= self._allowed

    def dependences(self, rows: Matrix, solutions: list[Matrix]) -> Dependences:
        """Return the simplest vectors within the errors, given the `solutions` X of Mᵀ X = `residuals`.

        Kirchhoff's laws and a constant pressure have weights 0 and ±1, and the scalings are powers of two.
        Weights that are recognized as such carry no error, however ill-conditioned the block is.
        """
        Y = self._Y
        errors = [Y @ X[self._pivots] - X for X in solutions]
        level = error_level(errors) + NEGLIGIBLE
        thinned = np.where(np.abs(Y) > level, Y, 0)
        exact = _nearest_powers_of_two(thinned)
        is_exact = self._vanishes(exact) & (np.abs(exact - Y) <= level).all(axis=1, keepdims=True)
        Y = np.where(is_exact, exact, np.where(self._vanishes(thinned), thinned, Y))
        block, row, vector = where = np.nonzero(Y)
        samples = np.column_stack([np.where(is_exact, 0, error)[where] for error in errors])
        if np.abs(samples).max() > UNCERTAIN:
            raise beyond_reach(
                "rounding errors decide on its structure. Either the pencil is nearly singular, or it has "
                "finite eigenvalues too large to be told from infinite ones"
            )
        return Dependences(rows[block, self._pivots[1][block, vector]], rows[block, row], Y[where], samples)


def dense_dependences(M: Matrix, noise: list[Matrix], rows: Matrix) -> list[Dependences]:
    """Find all dependences in a stack of dense blocks, by their singular value decompositions."""
    largest_error = np.linalg.norm(error_level(noise), axis=(1, 2)) if noise else 0
    suspect = np.linalg.svd(M, compute_uv=False)[:, -1] <= 2 * SINGULAR + largest_error
    M = M[suspect]
    noise = [sample[suspect] for sample in noise]
    rows = rows[suspect]
    U, values, V = np.linalg.svd(M)
    U = U[:, :, ::-1]
    values = values[:, ::-1]
    V = V.conj().mT[:, :, ::-1]
    counts = nullities(noise, U[:, :, :-1], values[:, :-1], V[:, :, :-1])
    found = []
    rng = np.random.default_rng(M.shape)
    for k in np.unique(counts[counts > 0]):
        alike = counts == k
        basis = NullBasis(M[alike], [sample[alike] for sample in noise], U[alike, :, :k], rng)
        pseudoinverse = U[alike, :, k:].conj() / values[alike, None, k:] @ V[alike, :, k:].mT
        found.append(basis.dependences(rows[alike], [pseudoinverse @ R for R in basis.residuals]))
    return found
