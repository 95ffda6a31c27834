"""Drop from a factor what the residual can spare.

A small part of X is not harmless for being small: A amplifies it. So each principal component z
is judged by ‖F z‖ ‖E z‖, its share in the residual, which a random sketch gives before z is formed.
"""

import numpy as np

from ..core.factors import Factored, column_norms, combine, gram, principal_components, singular_rotation
from ..core.linalg import EPS, Matrix
from ..pencils.base import Pencil

SKETCH = 10


def _images(pencil: Pencil, Z: Matrix) -> list[Matrix]:
    """F Z and E Z, or for a large Z a few random combinations of their rows with the same column norms."""
    if pencil.n <= 500 or not pencil.has_adjoint:
        return [pencil.apply_A(Z), pencil.apply_E(Z)]
    signs = np.random.default_rng(1).integers(0, 2, (SKETCH, pencil.n), np.int8).T * 2.0 - 1
    return pencil.sandwich(signs * np.sqrt(1.2 / SKETCH), Z)


def _needed(FZ: Matrix, EZ: Matrix, budget: float) -> int:
    """How many leading columns must stay for the rest to change the residual by no more than `budget`."""
    shares = column_norms(FZ) * column_norms(EZ) / budget
    # The components are orthogonal, so their shares add up about like the sides of a box.
    return int(np.count_nonzero(2 * np.hypot.accumulate(shares[::-1]) > 1))


def _compress_definite(pencil: Pencil, X: Factored, budget: float) -> Factored:
    workers, (FZ, EZ) = pencil.resources.workers, _images(pencil, X.Z)
    products = gram(X.Z, workers, pencil.geometry.weights)
    values, rotation = (part[..., ::-1] for part in np.linalg.eigh(products))
    rank = _needed(FZ @ rotation, EZ @ rotation, budget)
    if rank > np.count_nonzero(values > EPS * values[0]):
        rotation = singular_rotation(products)
        rank = min(_needed(FZ @ rotation, EZ @ rotation, budget), pencil.order)
    return Factored(combine(X.Z, rotation[:, :rank].copy(), workers), X.signs[:rank])


def compress_by_sign(pencil: Pencil, X: Factored, budget: float) -> Factored:
    """Compress X's positive and negative terms, each on their own."""
    parts = [X] if X.definite else [X[X.signs > 0], X[X.signs < 0]]
    return sum((_compress_definite(pencil, part, budget / len(parts)) for part in parts if part.rank), X[:0])


def compress(pencil: Pencil, X: Factored, budget: float) -> Factored:
    """Return X with fewer columns, changing F X E* + E X F* by no more than about `budget`."""
    if X.definite:
        return compress_by_sign(pencil, X, budget)
    X = principal_components(
        compress_by_sign(pencil, X, budget / 4), pencil.resources.workers, pencil.geometry.weights
    )
    FZ, EZ = _images(pencil, X.Z)
    return X[: _needed(FZ, EZ, 0.75 * budget)]
