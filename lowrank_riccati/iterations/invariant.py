"""The invariant subspaces of a pencil's unstable eigenvalues, multiple and defective ones included."""

from contextlib import suppress
from typing import Protocol

import numpy as np
from scipy.linalg import orth, schur

from ..backends.protocol import SingularShift
from ..core.errors import ConvergenceError, InputError, show_eigenvalue
from ..core.factors import beside, inner
from ..core.linalg import Matrix, Vector, adjoint
from ..pencils.base import Pencil
from ..pencils.deflation import DeflatedPencil
from .spectrum import Modes, unstable_modes
from .subspace import Subspace

#: A cluster reaches this fraction of its modulus. Rounding splits a Jordan block by far less, and a stable
#: mode that falls in is kept too, which does no harm.
RADIUS = 1e-5
#: One at zero reaches this fraction of the slowest stable mode's modulus.
RADIUS_AT_ZERO = 1e-3
#: The vectors beyond a cluster's that take part in the iteration, so that its neighbours do not slow it.
GUARDS = 3
#: The iteration ends when the subspace moves by less than this angle.
SETTLED = 1e-14
#: It also ends if it stalls below this one.
ACCEPTABLE = 1e-8
STEPS = 40
#: The most modes that are split off. Each search for more costs about as much as a Gramian.
MOST_DEFLATED = 400


class Eigenvalues(Protocol):
    """Some eigenvalues, and a modulus that the others do not fall far below."""

    @property
    def values(self) -> Vector: ...

    @property
    def slowest(self) -> float: ...


def _cluster(pencil: Pencil, centre: complex, radius: float, count: int | None) -> Matrix:
    """Span by inverse iteration the eigenvalues within `radius` of `centre`, or the nearest `count`."""
    dtype = complex if pencil.is_complex or centre.imag else float
    pole = centre + 1.37 * radius
    shift = -pole if centre.imag else -pole.real
    random = np.random.default_rng(0)
    block = basis = np.zeros((pencil.n, 0), dtype)
    previous = np.inf
    for _ in range(STEPS):
        missing = min((count or basis.shape[1] or 1) + GUARDS, pencil.order) - block.shape[1]
        block = beside(block, pencil.project_right(random.standard_normal((pencil.n, max(missing, 0)))))
        space = Subspace(pencil, dtype, block.shape[1])
        for column in pencil.solve([shift], pencil.project_left(pencil.apply_E(block)), 1e-14)[0].T:
            space.extend(column[:, None])
        H = np.linalg.solve(space.E, space.A) - centre * np.eye(space.dimension)
        block = space.V
        H = H if dtype is complex else H.real
        distances = np.r_[np.sort(np.abs(np.linalg.eigvals(H))), np.inf]
        size = min(count or max(int(np.count_nonzero(distances <= radius)), 1), space.dimension)
        limit = min((distances[size - 1] + distances[size]) / 2, 2 * distances[size - 1] + radius)
        _, vectors, size = schur(H, sort=lambda x, y=0.0, r=limit: abs(x + 1j * y) <= r)
        # In the order of Schur vectors the next solves stay independent.
        block = space.lift(vectors)
        old = basis
        basis = orth(block[:, :size])
        movement = float(np.linalg.norm(basis - old @ (adjoint(old) @ basis)))
        if movement < SETTLED or previous / 2 < movement < ACCEPTABLE:
            return block[:, :size]
        previous = movement
    raise ConvergenceError(
        f"The modes near the eigenvalue {show_eigenvalue(pencil.eigenvalue(centre))} cannot be separated "
        "from the stable ones in double precision. Use lqg_balanced_truncation, which need not separate them."
    )


def with_whole_cluster_at_zero(pencil: Pencil, modes: Modes) -> Matrix:
    """The vectors of `modes`, where those at zero give way to a basis of all its Jordan blocks."""
    radius = RADIUS_AT_ZERO * modes.slowest
    is_zero = np.abs(modes.values) < radius / 10
    if not is_zero.any() or not len(modes.stable):
        return modes.vectors
    with suppress(ConvergenceError, SingularShift):
        return beside(modes.vectors[:, ~is_zero], _cluster(pencil, 0j, radius, None))
    return modes.vectors


def deflate(pencil: Pencil, modes: Eigenvalues) -> Pencil:
    """Return the pencil without the eigenvalues of `modes`, and without all that cluster with them."""
    done: list[complex] = []
    for value in map(complex, modes.values):
        radius = max(RADIUS * abs(value), RADIUS_AT_ZERO * modes.slowest * (abs(value) < modes.slowest))
        centre = complex(value.real) if abs(value.imag) < radius else value
        if any(abs(centre - other) <= 2 * radius for other in done):
            continue
        done.append(centre)
        V = _cluster(pencil, centre, radius, None)
        W = _cluster(pencil.H, centre.conjugate(), radius, V.shape[1])
        if centre.imag and not pencil.is_complex:
            V = beside(V.real, V.imag)
            W = beside(W.real, W.imag)
        W = W @ adjoint(np.linalg.inv(inner(W, pencil.apply_E(V), pencil.resources.workers)))
        if isinstance(pencil, DeflatedPencil):
            V = beside(pencil.V, V)
            W = beside(pencil.W, W)
            pencil = pencil.base
        pencil = DeflatedPencil(pencil, V, W)
    return pencil


def stable_part(pencil: Pencil, keep_undamped: bool = True, overlooked: complex | None = None) -> Pencil:
    """Deflate the pencil until a search finds it stable. `overlooked` is an eigenvalue that one has missed.

    Without `keep_undamped`, oscillations on the axis stay in the pencil, as a reduction in a band allows.
    """
    if overlooked is None and pencil.surely_stable():
        return pencil
    for seed in range(MOST_DEFLATED):
        modes = unstable_modes(pencil, seed=seed, tolerates_undamped=not keep_undamped)
        if overlooked is not None and not seed and not len(modes.values):
            modes = modes._replace(values=np.array([overlooked]))
        if not len(modes.values):
            break
        pencil = deflate(pencil, modes)
        if isinstance(pencil, DeflatedPencil) and pencil.V.shape[1] > MOST_DEFLATED:
            raise InputError(
                f"More than {MOST_DEFLATED} modes are not stable, too many to keep. If the model is "
                "undamped, give a band instead; if A has the wrong sign, negate it."
            )
    return pencil
