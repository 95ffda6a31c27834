"""Drop from a factor what the residual can spare.

A small part of X is not harmless for being small: A amplifies it. So each principal component z
is judged by ‖F z‖ ‖E z‖, its share in the residual, which a random sketch gives before z is formed.
"""

import numpy as np

from ..core.factors import Factored, column_norms, combine, gram_rotation, principal_components
from ..core.linalg import EPS, Matrix
from ..pencils.base import Pencil

SKETCH = 10


def _needed(pencil: Pencil, Z: Matrix, rotation: Matrix, budget: float) -> int:
    """How many leading columns of Z @ rotation must stay for the rest to change the residual by `budget`."""
    if pencil.n <= 1000 or not pencil.has_adjoint:
        components = Z @ rotation
        shares = column_norms(pencil.apply_A(components)) * column_norms(pencil.apply_E(components))
    else:
        probe = np.random.default_rng(1).integers(0, 2, (SKETCH, pencil.n), np.int8).T * 2.0 - 1
        FZ, EZ = (column_norms(sketch @ rotation) for sketch in pencil.sandwich(probe, Z))
        shares = 1.2 * FZ * EZ / SKETCH
    # The components are orthogonal, so their shares add up about like the sides of a box.
    tails = 2 * np.sqrt(np.cumsum((shares[::-1] / budget) ** 2))
    return int(np.count_nonzero(tails > 1))


def _compress_definite(pencil: Pencil, X: Factored, budget: float, passes: int = 2) -> Factored:
    workers = pencil.resources.workers
    values, rotation = gram_rotation(X.Z, workers, pencil.geometry.weights)
    rank = _needed(pencil, X.Z, rotation, budget)
    resolved = int(np.count_nonzero(values > 20 * EPS * values[0]))
    if rank <= resolved or passes == 1:
        return Factored(
            combine(X.Z, rotation[:, : min(rank, pencil.order)], workers), X.signs[: min(rank, pencil.order)]
        )
    # The cut falls among components that the Gram matrix cannot tell apart. On their own it can.
    X = Factored(combine(X.Z, rotation, workers), X.signs)
    return (X[:resolved] + _compress_definite(pencil, X[resolved:], budget, passes - 1))[: pencil.order]


def compress(pencil: Pencil, X: Factored, budget: float, definite: bool) -> Factored:
    """Return X with fewer columns, changing F X E* + E X F* by no more than about `budget`.

    If X is `definite` in theory, then negative components are errors, and go whatever their size.
    """
    if not X.rank or not X.Z.any():
        return X[:0]
    if X.definite:
        return _compress_definite(pencil, X, budget)
    parts = [part for part in (X[X.signs > 0], X[X.signs < 0]) if part.rank]
    X = sum((_compress_definite(pencil, part, budget / 8) for part in parts), X[:0])
    X = principal_components(X, pencil.resources.workers, pencil.geometry.weights)
    X = X[X.signs > 0] if definite else X
    return X[: _needed(pencil, X.Z, np.eye(X.rank), 0.75 * budget)] if X.rank else X
