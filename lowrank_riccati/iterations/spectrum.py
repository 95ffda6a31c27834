"""Find the eigenvalues of a pencil that are not stable, and refuse the pencil for them."""

from typing import NamedTuple

import numpy as np

from ..core.errors import UnstableError, show_eigenvalue
from ..core.linalg import Matrix, Vector
from ..pencils.base import Pencil
from .arnoldi import norm_weights, random_state
from .half_plane import HalfPlaneSearch
from .ritz import distances
from .subspace import Subspace

#: The largest dimension of a search from a random vector.
LARGEST_BASIS = 160
#: That of a search that follows a hint.
LARGEST_BASIS_FOR_HINT = 30


class Modes(NamedTuple):
    """Eigenpairs that are not stable, rightmost first, and the stable Ritz values met on the way."""

    values: Vector
    vectors: Matrix
    stable: Vector

    @classmethod
    def of(cls, search: HalfPlaneSearch) -> "Modes":
        """What a search has found."""
        values = np.array([pair.value for pair in search.findings], complex)
        vectors = np.hstack([np.zeros((search.pencil.n, 0)), *(pair.right for pair in search.findings)])
        return cls(values, vectors, search.stable_values())

    @property
    def slowest(self) -> float:
        """The smallest modulus of a stable Ritz value: a natural scale for a mode at zero."""
        return float(np.abs(self.stable).min()) if len(self.stable) else 1.0

    @property
    def abscissa(self) -> float:
        """The largest real part of all."""
        return float(np.r_[self.values, self.stable].real.max(initial=-np.inf))


def unstable_modes(pencil: Pencil, seed: int = 0, tolerates_undamped: bool = False) -> Modes:
    """Return some eigenpairs with Re λ ≥ 0, if there are any.

    One can be missed among more lightly damped modes than the largest basis holds.
    """
    with pencil.resources.phase("stability"):
        search = HalfPlaneSearch(pencil, random_state(pencil, seed), LARGEST_BASIS, tolerates_undamped)
        search.run()
        return Modes.of(search)


def _unstable_modes_in(pencil: Pencil, hint: Matrix) -> Modes:
    """The same, but only such as stand out in the columns of `hint`."""
    columns = hint if pencil.is_complex else np.hstack([hint.real, hint.imag])
    start = pencil.project_right(columns @ np.random.default_rng(0).uniform(1, 2, (columns.shape[1], 1)))
    # From a start of unit length, a point is excluded once a mode there would have next to no share in it.
    start = start / (np.linalg.norm(norm_weights(pencil) * start) or 1)
    with pencil.resources.phase("stability"):
        search = HalfPlaneSearch(pencil, start, LARGEST_BASIS_FOR_HINT)
        search.run(may_go_dense=False)
        return Modes.of(search)


def not_stable(eigenvalue: complex) -> UnstableError:
    """The error for an eigenvalue of the user's (A, E)."""
    return UnstableError(
        f"(A, E) has an eigenvalue near {show_eigenvalue(eigenvalue)}, so it is not stable and the Gramian "
        "does not exist. To reduce an unstable model use keep_unstable=True, or lqg_balanced_truncation.",
        eigenvalue,
    )


def unstable_error(pencil: Pencil, value: complex) -> UnstableError:
    """The error for an eigenvalue of `pencil`."""
    return not_stable(pencil.eigenvalue(complex(value)))


def require_stable(pencil: Pencil, hint: Matrix | None = None) -> None:
    """Raise `UnstableError` if a search finds a mode: anywhere, or else in the columns of `hint`."""
    if pencil.is_unstable_at_infinity():
        raise unstable_error(pencil, np.inf)
    if pencil.hermitian and pencil.surely_stable():
        return
    modes = unstable_modes(pencil) if hint is None else _unstable_modes_in(pencil, hint)
    if len(modes.values):
        raise unstable_error(pencil, modes.values[0])
    # Far from normal, no single eigenvalue can be pinned down, but their mean can.
    mean = pencil.mean_eigenvalue()
    if mean is not None and mean.real > 0:
        mean = pencil.eigenvalue(mean)
        raise UnstableError(
            f"The eigenvalues of (A, E) have the mean {show_eigenvalue(mean)}, so it is not stable and the "
            "Gramian does not exist. If A has the right sign, use lqg_balanced_truncation.",
            mean,
        )


class StabilityWatch:
    """Follows the Ritz values of an iteration, and examines those that stay in the right half-plane."""

    def __init__(self) -> None:
        self._previous = np.zeros(0, complex)
        #: The calls to let pass after a false alarm, and how many of them are left.
        self._patience = 0
        self._wait = 0

    def check(self, pencil: Pencil, space: Subspace, values: Vector, coordinates: Matrix) -> None:
        """Raise `UnstableError` if a Ritz pair leads to an unstable eigenvalue."""
        moduli = np.abs(values)
        noise = 1e-13 * moduli.max(initial=0)
        is_suspect = values.real > -1e-10 * moduli - noise
        if not pencil.hermitian:
            # Projection also yields spurious unstable values, but those wander.
            is_suspect &= (
                distances(values, self._previous) < 0.3 * np.abs(values.real) + 1e-6 * moduli + noise
            )
        self._previous = values
        self._wait -= 1
        if is_suspect.any() and self._wait <= 0:
            rightmost = np.where(is_suspect, values.real, -np.inf).argmax()
            require_stable(pencil, space.lift(coordinates[:, [rightmost]]))
            self._patience = 2 * self._patience + 2
            self._wait = self._patience
