"""Split a small model into the part with some chosen poles, and the rest."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr, schur, solve_sylvester
from scipy.sparse.csgraph import connected_components

from ..core.linalg import Matrix, Vector, adjoint
from .surrogate import Surrogate
from .sweep import UNDAMPED

#: A pole below this fraction of the slow stable ones is at zero.
AT_ZERO = 1e-6


def is_growing(rate: complex) -> bool:
    """Whether a continuous-time pole lies right of the axis."""
    return bool(rate.real > UNDAMPED * abs(rate))


def is_not_decaying(rate: complex) -> bool:
    """Whether it lies on or right of the axis."""
    return bool(rate.real > -UNDAMPED * abs(rate))


def _separate(A: Matrix, scale: float, is_chosen: Callable[[complex], bool]) -> tuple[Matrix, Matrix, int]:
    """Return V and W = V⁻* for which W* A V is block diagonal, and the size of its first, chosen block."""
    # Rounding splits a double pole at zero by √ε, and the shifted inverse keeps the slow poles' digits.
    centre = 1.37 * (max(scale, np.sqrt(abs(np.linalg.det(A)))) if len(A) <= 2 else scale)

    def is_kept(x: complex, y: float = 0.0) -> bool:
        pole = centre + 1 / ((x + 1j * y) or 1e-300)
        return is_chosen(pole) or abs(pole) < AT_ZERO * scale

    T, U, k = schur(np.linalg.inv(A - centre * np.eye(len(A))), sort=is_kept)
    if not 0 < k < len(A):
        return U, U, k
    V = U[:, :k]
    W = V - U[:, k:] @ adjoint(solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]))
    # The rest keeps its own coordinates, less k pivots: Schur vectors would mix stiff states with slow ones.
    pivots, others = np.split(qr(V.T, mode="r", pivoting=True)[1], [k])
    left = np.eye(len(A), dtype=V.dtype)[:, others]
    right = left - V @ adjoint(W[others])
    left[pivots] = -np.linalg.solve(adjoint(V[pivots]), adjoint(V[others]))
    return np.hstack([V, right]), np.hstack([W, left]), k


def split(
    surrogate: Surrogate,
    scale: float,
    is_chosen: Callable[[complex], bool] = is_growing,
    exempt: Vector | None = None,
) -> tuple[Surrogate, Surrogate]:
    """Return the part of a small continuous-time model with the chosen poles and those at zero, and the rest.

    `scale` is the modulus of its slow stable poles. A group of states that is not coupled to the others is
    split by itself, and chosen whole if all of it is marked `exempt`.
    """
    A = surrogate.model.A
    count, labels = connected_components(A != 0, directed=False)
    V = np.eye(len(A), dtype=A.dtype)
    W = V.copy()
    is_kept = np.zeros(len(A), bool)
    for label in range(count):
        group = np.flatnonzero(labels == label)
        block = np.ix_(group, group)
        if exempt is not None and exempt[group].all():
            is_kept[group] = True
            continue
        is_held = exempt is None or not exempt[group].any()
        # A single mode with a spring is not at zero, however slow its damping makes it.
        is_plain_mode = len(group) <= 2 and is_held and surrogate.dissipative
        if is_plain_mode and not any(map(is_chosen, np.linalg.eigvals(A[block]))):
            continue
        right, left, chosen = _separate(A[block], scale, is_chosen)
        is_kept[group[:chosen]] = True
        if 0 < chosen < len(group):
            V[block] = right
            W[block] = left
    is_orthogonal = np.array_equal(V, W)

    def part(columns: Vector) -> Surrogate:
        right = V[:, columns]
        return surrogate.projected(right, right if is_orthogonal else W[:, columns])

    return part(is_kept), part(~is_kept)


def stable_and_other(surrogate: Surrogate) -> tuple[Surrogate, Surrogate | None]:
    """The stable part of a continuous-time model, with its D, and the remainder if there is one."""
    sweep = surrogate.sweep
    if sweep.is_stable and not (surrogate.dissipative and len(sweep.undamped)):
        return surrogate, None
    moduli = np.abs(sweep.rates)
    slowest = float(moduli[sweep.rates.real < 0].min(initial=moduli.max()))
    other, stable = split(surrogate, slowest, is_not_decaying)
    return stable, other.changed(D=np.zeros_like(other.model.D)) if other.order else None
