"""The slowest modes of a structure, and which of them are motions of a rigid body.

A computed rigid eigenvalue has either sign, and a size that depends on the digits that the export printed.
So it is known by a gap in the spectrum, together with the error that K's entries allow it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..core.errors import UnstableError
from ..core.factors import beside
from ..core.linalg import Matrix, Sparse, Vector, adjoint, hermitian_part

#: An eigenvalue x* K x above this fraction of |x|* |K| |x| is no error of any export.
PRINTED = 1e-9
#: Below this fraction it may be rounding. Between the two it is an error only if a sibling is negative.
ROUNDED = 1e-13
#: The least ratio of the first flexible eigenvalue to the last rigid one.
GAP = 1e3
#: Six modes of one body, and three vectors to show the gap.
BLOCK = 9
#: The most rigid modes that are looked for.
MOST_RIGID = 200
#: The sweeps with each width of the block.
SWEEPS = 4
#: The most steps that then remove the damping's effect on the rigid modes.
POLISHES = 8
NUMBERS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


class SlowModes(NamedTuple):
    """M-orthonormal rigid modes, and the Ritz values ω² of the slowest flexible ones."""

    rigid: Matrix
    squares: Vector
    #: The factor by which the terms of the slowest one's x* K x exceed their sum.
    cancellation: float

    @property
    def is_complete(self) -> bool:
        """False if there are more rigid modes than were looked for, so that no flexible one has shown."""
        return len(self.squares) > 0 or self.rigid.shape[0] == self.rigid.shape[1]


def rigid_error(count: int) -> UnstableError:
    """The error for a structure that is free to move."""
    modes = f"{NUMBERS[count] if count < len(NUMBERS) else count} rigid-body mode{'s' * (count > 1)}"
    return UnstableError(
        f"The structure has {modes}, with the eigenvalue 0, so it is not stable and the Gramian does not "
        "exist. To reduce it use keep_unstable=True, which keeps them exactly; or hold it in place.",
        0j,
    )


def _ritz(M: Sparse, K: Sparse, X: Matrix) -> tuple[Vector, Matrix]:
    """The Ritz pairs on the span of X, least modulus first."""
    root = np.sqrt(np.abs(K.diagonal()) + 1e-300)[:, None]
    X = np.linalg.qr(root * X)[0] / root
    masses, Y = eigh(hermitian_part(adjoint(X) @ (M @ X)))
    heavy = masses > 1e-14 * masses.max()
    X = X @ (Y[:, heavy] / np.sqrt(masses[heavy]))
    squares, Y = eigh(hermitian_part(adjoint(X) @ (K @ X)))
    order = np.argsort(np.abs(squares))
    return squares[order], X @ Y[:, order]


def _terms(K: Sparse, X: Matrix) -> Vector:
    """|x|* |K| |x| for each column."""
    return np.einsum("ij,ij->j", abs(X), abs(K) @ abs(X))


def rigid_count(K: Sparse, squares: Vector, X: Matrix) -> int:
    """How many of these eigenpairs, least modulus first, are rigid modes."""
    noise = np.abs(squares) / np.maximum(_terms(K, X), 1e-300)
    # A mass on no spring at all has no entry of K to be judged against.
    noise[np.abs(squares) <= 1e-20 * np.abs(squares).max()] = 0
    for count in range(len(squares), 0, -1):
        allowed = PRINTED if (squares[:count] < 0).any() else ROUNDED
        has_gap = count == len(squares) or GAP * abs(squares[count - 1]) <= abs(squares[count])
        if has_gap and noise[:count].max() <= allowed:
            return count
    return 0


def _polished(M: Sparse, K: Sparse, solve: Callable[[Matrix], Matrix], X: Matrix) -> Matrix:
    """Damping in `solve` bends the modes of inverse iteration. These steps stand still only where K X = 0."""
    last = np.inf
    for _ in range(POLISHES):
        step = solve(K @ X)
        step -= X @ (adjoint(X) @ (M @ step))
        X = _ritz(M, K, X - step)[1]
        size = float(np.linalg.norm(step))
        if size > last / 2:
            break
        last = size
    return X


def slow_modes(M: Sparse, K: Sparse, solve: Callable[[Matrix], Matrix], most: int = MOST_RIGID) -> SlowModes:
    """By block inverse iteration with `solve`, which inverts K plus a little of M and of the damping."""
    n = M.shape[0]
    random = np.random.default_rng(0)
    units = 1 / np.sqrt(np.abs(K.diagonal()) + (K.diagonal() == 0))[:, None]

    def iterate(X: Matrix, sweeps: int) -> tuple[Vector, Matrix]:
        for _ in range(sweeps):
            squares, X = _ritz(M, K, solve(M @ X))
        return squares, X

    # One vector settles it for most structures.
    squares, X = iterate(units * random.standard_normal((n, 1)), 2)
    terms = _terms(K, X)[0]
    if squares[0] > PRINTED * terms:
        return SlowModes(X[:, :0], squares, terms / squares[0])
    width = BLOCK
    while True:
        squares, X = iterate(
            beside(X, units * random.standard_normal((n, min(width, n) - X.shape[1]))), SWEEPS
        )
        count = rigid_count(K, squares, X)
        if count + 2 < len(squares) or len(squares) < width or width > most:
            break
        width *= 2
    rigid = _polished(M, K, solve, iterate(X[:, :count], 1)[1]) if count else X[:, :0]
    cancellation = _terms(K, X[:, count:]) / np.abs(squares[count:])
    return SlowModes(rigid, squares[count:], cancellation.max(initial=1))
