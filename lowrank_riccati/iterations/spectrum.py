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


def looks_unstable(values: Vector, top: float) -> Vector:
    """Mark the Ritz values right of the imaginary axis, or too close to it for a spectrum as large as `top`."""
    return values.real > -1e-10 * np.abs(values) - 1e-13 * top


def _examine(space: Subspace, values: Vector, coordinates: Matrix) -> tuple[Matrix, Vector, Vector]:
    """Return the Ritz vectors, which of them are exact to rounding, and which values are stable."""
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


class _Search:
    """A subspace, its Ritz values, and the unstable ones among them: confirmed, or still suspect."""

    def __init__(self, pencil: Pencil) -> None:
        self.space = Subspace(pencil, complex if pencil.is_complex else float)
        self.values: Vector = np.zeros(0, complex)
        self._top, self._chases = typical_modulus(pencil), 0

    @property
    def complete(self) -> bool:
        return self.space.dimension >= self.space.pencil.order

    def examine(self) -> Modes:
        """Renew the Ritz values, and return the modes that they confirm."""
        space = self.space
        self.previous, (self.values, coordinates) = self.values, ritz_pairs(space.A, space.E)
        values, self._top = self.values, max(self._top, np.abs(self.values).max(initial=0))
        unstable = looks_unstable(values, self._top)
        # Rounding spreads a Jordan block at zero over a small circle, part of which passes for stable.
        radius = np.abs(values[unstable & (np.abs(values) < 1e-8 * self._top)]).max(initial=0)
        split = ~unstable & (np.abs(values) < 1.5 * radius)
        unstable |= split
        doubtful = np.flatnonzero(unstable & (space.pencil.is_complex | (values.imag >= 0)))
        doubtful = doubtful[np.argsort(-values[doubtful].real)][:32]
        X, exact, stable = _examine(space, values[doubtful], coordinates[:, doubtful])
        exact, stable = exact | self.complete, stable & ~split[doubtful]
        self._suspects = values[doubtful][~exact], X[:, ~exact]
        return Modes(values[doubtful][exact & ~stable], X[:, exact & ~stable], values[~unstable])

    def chase(self, modes: Modes, near: Vector, budget: int) -> Modes:
        """Confirm or dissolve by inverse iteration the suspects that have stayed close to values in `near`.

        Projection also yields spurious unstable values, but those wander. Each chase costs a factorization.
        """
        pencil = self.space.pencil
        while self._chases < budget + 3 * len(modes.values):
            values, vectors = self._suspects
            scale = np.abs(values) + 1e-9 * self._top
            steady = np.flatnonzero(pencil.hermitian | (_distances(values, near) < 0.3 * scale))
            if not len(steady):
                break
            i, self._chases = steady[0], self._chases + 1
            pole = -complex(values[i]) - 1e-2 * abs(values[i].real) - 1e-5 * scale[i]
            with suppress(SingularShift):
                _grow(
                    self.space,
                    [pole if pole.imag else pole.real],
                    vectors[:, [i]],
                    5 * pencil.factorizations.lanes,
                )
            near, modes = values[steady], self.examine()
        return modes

    def has_settled(self) -> bool:
        """Whether the last extension has left the rightmost values about where they were."""
        rightmost = self.values[np.argsort(-self.values.real)[: len(self._suspects[0]) + 2]]
        return bool((_distances(rightmost, self.previous) < 0.2 * np.abs(rightmost.real)).all())


def unstable_modes(pencil: Pencil, hint: Matrix | None = None, seed: int = 0) -> Modes:
    """Search for eigenvalues with Re λ ≥ 0 from a random vector, or follow only what shows in `hint`.

    What is returned are eigenpairs to rounding level. A mode can be missed if it lies far from every
    shift and the rightmost Ritz values settle before it shows.
    """
    with pencil.resources.phase("stability"):
        if not pencil.order:
            return Modes(np.zeros(0, complex), np.zeros((pencil.n, 0)), np.zeros(0, complex))
        search = _Search(pencil)
        space = search.space
        if pencil.order <= SMALL:
            space.fill()
            return search.examine()
        if hint is not None:
            space.extend(hint)
            return search.chase(search.examine(), search.values, budget=5)
        start = pencil.project_right(np.random.default_rng(seed).standard_normal((pencil.n, 1)))
        for _ in range(30):
            poles = _poles(pencil, search.values)
            try:
                _grow(space, poles, start, max(6 if space.dimension else 10, space.dimension // 4))
            except SingularShift:
                _grow(space, [1.013 * poles[0]], start, 6)
            start, modes = space.V[:, -1:], search.examine()
            settled = search.has_settled()
            modes = search.chase(modes, search.previous, budget=10)
            if len(modes.values) or settled or space.dimension > LARGEST_BASIS:
                break
        return modes


def not_stable(eigenvalue: complex) -> UnstableError:
    """The error for an eigenvalue of the user's (A, E)."""
    return UnstableError(
        f"(A, E) has an eigenvalue near {show_eigenvalue(eigenvalue)}, so it is not stable and the Gramian "
        "does not exist. For an unstable model use lqg_balanced_truncation.",
        eigenvalue,
    )


def unstable_error(pencil: Pencil, value: complex) -> UnstableError:
    """The error for an eigenvalue of `pencil`."""
    is_marginal = abs(value.real) < 1e-13 * typical_modulus(pencil)
    return not_stable(pencil.eigenvalue(complex(0 if is_marginal else value.real, value.imag)))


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
        suspects = np.flatnonzero(looks_unstable(values, np.abs(values).max(initial=0)) & steady)
        if len(suspects) and self._wait <= 0:
            require_stable(pencil, space.lift(coordinates[:, [suspects[np.argmax(values[suspects].real)]]]))
            # A non-normal pencil raises false alarms, and each costs a factorization.
            self._wait = self._patience = 2 * self._patience + 2
