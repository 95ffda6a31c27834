"""Find the unstable eigenvalues of a large pencil, by rational Arnoldi on the kept factorizations."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..backends.protocol import SingularShift
from ..core.errors import UnstableError, show_eigenvalue
from ..core.factors import column_norms
from ..core.linalg import EPS, Matrix, Vector
from ..pencils.base import Pencil
from .subspace import Subspace

#: Pencils up to this order get all their eigenvalues computed.
SMALL = 300
LARGEST_BASIS = 160


class Modes(NamedTuple):
    """Eigenpairs that are not stable, rightmost first, and the stable Ritz values met on the way."""

    values: Vector
    vectors: Matrix
    stable: Vector

    @property
    def slowest(self) -> float:
        """The smallest modulus of a stable Ritz value: a natural scale for a mode at zero."""
        return float(np.abs(self.stable).min()) if len(self.stable) else 1.0

    @property
    def abscissa(self) -> float:
        """The largest real part of all."""
        return float(np.r_[self.values, self.stable].real.max(initial=-np.inf))


def ritz_pairs(A: Matrix, E: Matrix | None = None) -> tuple[Vector, Matrix]:
    """The eigenvalues and eigenvectors of a small pencil whose E is well conditioned."""
    values, vectors = np.linalg.eig(A if E is None else solve_small(E, A))
    return values.astype(complex), vectors


def solve_small(E: Matrix, W: Matrix) -> Matrix:
    """Return E⁻¹ W, or the least-squares solution if a projection has made E singular."""
    try:
        return np.linalg.solve(E, W)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(E, W)[0]


def scramble(V: Matrix) -> Matrix:
    """Return V with random signs: the shape of its rounding errors."""
    return V * np.random.default_rng(0).choice([-1.0, 1.0], V.shape)


def roughen(pencil: Pencil, V: Matrix) -> Matrix:
    """Return random states as large as V's columns, in the pencil's own scaling."""
    weights = pencil.geometry.weights
    root = np.sqrt(np.ones(pencil.n) if weights is None else weights)[:, None]
    return pencil.project_right(scramble(column_norms(root * V) / np.sqrt(pencil.n) / root))


def typical_modulus(pencil: Pencil) -> float:
    """The size of the pencil's larger eigenvalues."""
    v = roughen(pencil, np.ones((pencil.n, 1)))
    return float(np.linalg.norm(pencil.apply_A(v)) / np.linalg.norm(pencil.apply_E(v))) or 1.0


def looks_unstable(values: Vector) -> Vector:
    """Mark the Ritz values that are right of the imaginary axis, or too close to it to tell."""
    return values.real > -1e-10 * np.abs(values) - 1e-13 * np.abs(values).max(initial=0)


def _examine(space: Subspace, values: Vector, coordinates: Matrix) -> tuple[Matrix, Vector, Vector]:
    """Return the Ritz vectors, whether each is an eigenvector to rounding, and whether its value is stable."""
    pencil, X = space.pencil, space.lift(coordinates)
    EX = pencil.apply_E(X)
    size = column_norms(EX)
    residual = column_norms(pencil.apply_A(X) - EX * values) / size
    noise = EPS * (column_norms(pencil.apply_A(roughen(pencil, X))) / size + np.abs(values))
    return X, residual <= 1e-11 * np.abs(values) + 1e3 * noise, values.real < -10 * noise


def _grow(space: Subspace, poles: list[complex], start: Matrix, count: int) -> None:
    pencil, lanes = space.pencil, space.pencil.factorizations.lanes
    for first in range(0, count, lanes):
        group = list(dict.fromkeys(poles[i % len(poles)] for i in range(first, first + lanes)))
        solves = pencil.solve(
            group, pencil.project_left(pencil.apply_E(start)), 1e-13 if len(poles) == 1 else 1e-6
        )
        new = space.extend(np.hstack(solves))
        if not new.size:
            return
        start = new.sum(axis=1, keepdims=True)


def _chase(space: Subspace, value: complex, vector: Matrix, scale: float) -> None:
    """Inverse iteration, which either confirms a Ritz value or dissolves it."""
    pole = -complex(value) - 1e-2 * abs(value.real) - 1e-5 * scale
    with suppress(SingularShift):
        _grow(space, [pole if pole.imag else pole.real], vector, 5 * space.pencil.factorizations.lanes)


def _distances(values: Vector, others: Vector) -> Vector:
    return np.abs(values[:, None] - others).min(axis=1, initial=np.inf)


def _poles(pencil: Pencil, values: Vector) -> list[complex]:
    """The kept shifts, and a new one if the slowest modes are far below them all."""
    poles = sorted((s for s in pencil.kept if s.real < 0), key=abs)[:8]
    if not poles:
        return [-typical_modulus(pencil) / 317]
    slowest = np.abs(values).min(initial=np.inf)
    if 1e-12 * np.abs(values).max(initial=0) < slowest < abs(poles[0]) / 30:
        poles.insert(0, -1.37 * slowest)
    return poles[: pencil.factorizations.capacity]


def unstable_modes(pencil: Pencil, hint: Matrix | None = None, seed: int = 0) -> Modes:
    """Search for eigenvalues with Re λ ≥ 0, starting from a random vector or from `hint`.

    What is returned are eigenpairs to rounding level. A mode can be missed if it lies far from every
    shift and the rightmost Ritz value settles before it shows.
    """
    with pencil.resources.phase("stability"):
        space = Subspace(pencil, complex if pencil.is_complex else float)
        if pencil.order <= SMALL:
            space.fill()
        elif hint is not None:
            space.extend(hint)
        rng = np.random.default_rng(seed)
        start = pencil.project_right(rng.standard_normal((pencil.n, 1))) if hint is None else space.V[:, :1]
        values = previous = np.zeros(0, complex)
        found, target, chases = Modes(values, np.zeros((pencil.n, 0)), values), None, 0
        for _ in range(60):
            if hint is None and target is None and space.dimension < pencil.order:
                poles = _poles(pencil, values)
                try:
                    _grow(space, poles, start, max(6 if len(values) else 10, space.dimension // 4))
                except SingularShift:
                    _grow(space, [1.013 * poles[0]], start, 6)
                start = space.V[:, -1:]
            previous, (values, coordinates) = values, ritz_pairs(space.A, space.E)
            if not len(values):
                break
            doubtful = np.flatnonzero(looks_unstable(values) & (pencil.is_complex | (values.imag >= 0)))
            doubtful = doubtful[np.argsort(-values[doubtful].real)][:32]
            X, exact, stable = _examine(space, values[doubtful], coordinates[:, doubtful])
            complete = space.dimension >= pencil.order
            confirmed = (exact | complete) & ~stable
            found = Modes(values[doubtful][confirmed], X[:, confirmed], values[~looks_unstable(values)])
            if complete or (hint is not None and confirmed.any()):
                break

            # Projection also yields spurious unstable values. They wander, while true ones stay put.
            scale = np.abs(values) + 1e-9 * np.abs(values).max()
            movement = _distances(values, previous if target is None else np.array([target])) / scale
            steady = (movement[doubtful] < 0.3) | (hint is not None and not chases) | pencil.hermitian
            suspects = np.flatnonzero(steady & ~exact)
            if len(suspects) and chases < (6 if hint is not None else 10 + 3 * confirmed.sum()):
                target, chases = values[doubtful[suspects[0]]], chases + 1
                _chase(space, target, X[:, suspects[:1]], scale[doubtful[suspects[0]]])
                continue
            rightmost = np.argsort(-values.real)[: len(doubtful) + 2]
            settled = (_distances(values[rightmost], previous) < 0.2 * np.abs(values[rightmost].real)).all()
            if (
                hint is not None
                or confirmed.any()
                or space.dimension > LARGEST_BASIS
                or (settled and target is None)
            ):
                break
            target = None
        return found


def not_stable(eigenvalue: complex) -> UnstableError:
    """The error for an eigenvalue of the user's (A, E)."""
    return UnstableError(
        f"(A, E) has an eigenvalue near {show_eigenvalue(eigenvalue)}, so it is not stable and the Gramian does "
        "not exist. For an unstable model use lqg_balanced_truncation.",
        eigenvalue,
    )


def unstable_error(pencil: Pencil, value: complex) -> UnstableError:
    """The error for an eigenvalue of `pencil`."""
    return not_stable(pencil.eigenvalue(complex(value)))


def require_stable(pencil: Pencil, hint: Matrix | None = None) -> None:
    """Raise `UnstableError` if the search finds a mode."""
    modes = unstable_modes(pencil, hint)
    if len(modes.values):
        raise unstable_error(pencil, modes.values[0])


class StabilityWatch:
    """Follows the Ritz values of an iteration, and examines those that stay in the right half-plane."""

    def __init__(self) -> None:
        self._previous = np.zeros(0, complex)
        self._patience = self._wait = 0

    def check(self, pencil: Pencil, space: Subspace, values: Vector, coordinates: Matrix) -> None:
        """Raise `UnstableError` if a Ritz pair leads to an unstable eigenvalue."""
        movement = _distances(values, self._previous)
        self._previous, self._wait = values, self._wait - 1
        steady = pencil.hermitian | (
            movement
            < 0.3 * np.abs(values.real) + 1e-6 * np.abs(values) + 1e-13 * np.abs(values).max(initial=0)
        )
        suspects = np.flatnonzero(looks_unstable(values) & steady)
        if len(suspects) and self._wait <= 0:
            require_stable(pencil, space.lift(coordinates[:, [suspects[np.argmax(values[suspects].real)]]]))
            # A non-normal pencil raises false alarms, and each costs a factorization.
            self._wait = self._patience = 2 * self._patience + 2
