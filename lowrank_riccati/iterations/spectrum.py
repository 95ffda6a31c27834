"""Find the unstable eigenvalues of a large pencil by rational Arnoldi (Ruhe, 1984), on kept shifts."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..backends.protocol import SingularShift
from ..core.errors import UnstableError, show_eigenvalue
from ..core.factors import beside, column_norms
from ..core.linalg import EPS, Matrix, Vector
from ..pencils.base import Pencil
from .eigenpairs import RESOLUTION, inverse_iteration, refine, roughen, typical_modulus
from .subspace import Subspace

#: Pencils up to this order get all their eigenvalues computed.
SMALL = 300
#: A search ends at this dimension. If it has not settled by then, pencils up to the next order get all too.
LARGEST_BASIS, AFFORDABLE = 160, 1500
#: The most eigenvalues in one search that are refined because a projection cannot tell their side.
DOUBTS = 6
#: A Ritz pair counts as exact with a residual of 1,000 times its noise, and its value may be worse.
DOUBTFUL = 1e5
#: A search for slower modes is made if it looks this factor further down than the last one did.
FINER = 10.0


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


def looks_unstable(values: Vector, top: float) -> Vector:
    """Mark the Ritz values right of the imaginary axis, or too close to it on the scale `top`."""
    return values.real > -1e-10 * np.abs(values) - 1e-13 * top


def _examine(space: Subspace, values: Vector, coordinates: Matrix) -> tuple[Matrix, Vector, Vector]:
    """Return the Ritz vectors, which of them are exact to rounding, and the rounding errors of the values."""
    pencil, X = space.pencil, space.lift(coordinates)
    EX = pencil.apply_E(X)
    size = column_norms(EX)
    residual = column_norms(pencil.apply_A(X) - EX * values) / size
    noise = EPS * (column_norms(pencil.apply_A(roughen(pencil, X))) / size + np.abs(values))
    return X, residual <= 1e-11 * np.abs(values) + 1e3 * noise, noise


def _grow(space: Subspace, groups: list[list[complex]], start: Matrix, accuracy: float) -> None:
    """Take rational Arnoldi steps from `start`. The poles of a group are solved side by side."""
    pencil = space.pencil
    for group in groups:
        new = space.extend(beside(*pencil.solve(group, pencil.project_left(pencil.apply_E(start)), accuracy)))
        if not new.size:
            return
        start = new.sum(axis=1, keepdims=True)


def _exposure(poles: Vector, points: Vector) -> Matrix:
    """The nats by which a step with each pole (row) lifts a real unstable eigenvalue out of the rest."""
    ratio = np.abs(poles)[:, None] / points
    return 2 * np.sqrt(np.minimum(ratio, 1 / ratio))


def _distances(values: Vector, others: Vector) -> Vector:
    return np.abs(values[:, None] - others).min(axis=1, initial=np.inf)


class _Search:
    """A subspace, its Ritz values, and the unstable ones among them: confirmed, or still suspect."""

    def __init__(self, pencil: Pencil, top: float) -> None:
        self.space = Subspace(pencil, complex if pencil.is_complex else float)
        self.values: Vector = np.zeros(0, complex)
        self._top, self._chases, self._doubts = top, 0, 0
        self._last_verdict = False
        self._poles: list[complex] = []

    @property
    def complete(self) -> bool:
        return self.space.dimension >= self.space.pencil.order

    def find_top(self, start: Matrix) -> None:
        """Find the fastest modes by powers of A, in a space of their own: they would break the chain."""
        powers = Subspace(self.space.pencil, self.space.dtype)
        powers.seed(start, 6)
        self._top = max(self._top, np.abs(ritz_pairs(powers.A, powers.E)[0]).max(initial=0))

    def _shortfall(self) -> tuple[Vector, Vector]:
        """Points across the spectrum's range, and the nats still needed to show an eigenvalue at each."""
        slowest = max(np.abs(self.values).min(initial=self._top / 100), 1e-12 * self._top)
        points = np.geomspace(slowest, self._top, 24)
        needed = np.log(10 * np.sqrt(self.space.pencil.n))
        return points, needed - _exposure(np.array(self._poles), points).sum(axis=0)

    def grow(self, start: Matrix, count: int) -> None:
        """Add about `count` vectors. Poles go where the search has seen least, on kept shifts if near."""
        pencil, groups = self.space.pencil, []
        at_hand = [s for s in pencil.kept if s.real < 0]
        for _ in range(0, count, lanes := pencil.factorizations.lanes):
            for _ in range(lanes):
                points, shortfall = self._shortfall()
                neediest = points[[shortfall.argmax()]]
                if _exposure(np.array(at_hand), neediest).max(initial=0) < 0.3:
                    at_hand.append(-1.037 * float(neediest[0]) / (3 if neediest[0] > self._top / 3 else 1))
                self._poles.append(at_hand[_exposure(np.array(at_hand), neediest).argmax()])
            groups.append(list(dict.fromkeys(self._poles[-lanes:])))
            self._poles[-lanes:] = groups[-1]
        if pencil.factorizations.capacity < len(at_hand):
            groups.sort(key=lambda group: abs(group[0]))
        try:
            _grow(self.space, groups, start, 1e-8)
        except SingularShift as error:
            _grow(self.space, [[1.013 * pencil.cache_shift(error.shift)]] * 6, start, 1e-13)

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
        found = values[doubtful]
        X, exact, noise = _examine(space, found, coordinates[:, doubtful])
        noise = np.maximum(noise, EPS * self._top)
        exact, stable = exact | self.complete, (found.real < -10 * noise) & ~split[doubtful]
        self._suspects = found[~exact], X[:, ~exact]
        # Within the projection's noise of the axis, only the eigenvalue's own error can decide.
        for i in np.flatnonzero(exact & ~stable & (np.abs(found.real) < DOUBTFUL * noise)):
            stable[i], found[i], X = self._decide(found[i], X, int(i), 100 * noise[i])
        return Modes(found[exact & ~stable], X[:, exact & ~stable], values[~unstable])

    def _decide(self, value: complex, X: Matrix, i: int, noise: float) -> tuple[bool, complex, Matrix]:
        """Return whether the i-th Ritz pair leads to a stable eigenvalue, and else the value and vectors."""
        if self._doubts >= DOUBTS:
            return (
                value.real < noise and self._last_verdict,
                value if value.real > noise else 1j * value.imag,
                X,
            )
        pair = refine(self.space.pencil, value, X[:, [i]], noise)
        self._doubts += 1
        if pair is None:
            return value.real < noise, value, X
        self._last_verdict = pair.value.real < 0 and not pair.is_marginal
        if pair.is_marginal:
            # The Ritz vectors span a multiple eigenvalue's space better than refined ones do.
            return False, 1j * (pair.value.imag if value.imag else 0), X
        X = X.astype(np.result_type(X, pair.vector))
        X[:, [i]] = pair.vector
        return self._last_verdict, pair.value, X

    @property
    def blur(self) -> float:
        """The modulus below which this search is blind, if it has met Ritz values there, and else zero."""
        level = RESOLUTION * self._top
        return level if (np.abs(self.values) < 10 * level).any() else 0.0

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
                _grow(self.space, [[pole if pole.imag else pole.real]] * 5, vectors[:, [i]], 1e-13)
            near, modes = values[steady], self.examine()
        return modes

    def has_settled(self) -> bool:
        """Whether the whole range has been searched, and the rightmost values have stopped moving."""
        if self._shortfall()[1].max() > 0:
            return False
        rightmost = self.values[np.argsort(-self.values.real)[: len(self._suspects[0]) + 2]]
        return bool((_distances(rightmost, self.previous) < 0.2 * np.abs(rightmost.real)).all())


def _search(search: _Search, start: Matrix) -> Modes:
    """Grow the space until a mode shows, or the rightmost Ritz values have settled."""
    space = search.space
    for _ in range(30):
        search.grow(start, max(10, space.dimension // 4))
        start, modes = space.V[:, -1:], search.examine()
        settled = search.has_settled()
        modes = search.chase(modes, search.previous, budget=10)
        if len(modes.values) or settled:
            return modes
        if space.dimension > LARGEST_BASIS:
            break
    if space.pencil.order <= AFFORDABLE and not search.blur:
        space.fill()
        return search.examine()
    return modes


def unstable_modes(pencil: Pencil, hint: Matrix | None = None, seed: int = 0) -> Modes:
    """Search for eigenvalues with Re λ ≥ 0 from a random vector, or follow only what shows in `hint`.

    What is returned are eigenpairs to rounding level. A mode can be missed if it is only just unstable and
    the rightmost Ritz values settle before it shows.
    """
    with pencil.resources.phase("stability"):
        if not pencil.order:
            return Modes(np.zeros(0, complex), np.zeros((pencil.n, 0)), np.zeros(0, complex))
        search = _Search(pencil, typical_modulus(pencil))
        start = pencil.project_right(np.random.default_rng(seed).standard_normal((pencil.n, 1)))
        if pencil.order <= SMALL:
            search.space.fill()
            modes = search.examine()
        elif hint is not None:
            search.space.extend(hint)
            return search.chase(search.examine(), search.values, budget=5)
        else:
            search.find_top(start)
            modes = _search(search, start)
        # Beside stiff modes the slow ones are blurred. They get a search in which only solves take part.
        # If rounding brings the stiff modes back into it, another would see no more.
        searched = np.inf
        while not len(modes.values) and 0 < (level := search.blur) < searched / FINER:
            searched = level
            start = inverse_iteration(pencil, -level, start, 4)[-1]
            rate = abs(np.vdot(start, pencil.apply_A(start)) / np.vdot(start, pencil.apply_E(start)))
            search = _Search(pencil, min(3 * rate, level) or level)
            modes = _search(search, start)
        return modes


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
    """Raise `UnstableError` if the search finds a mode."""
    if pencil.is_unstable_at_infinity():
        raise unstable_error(pencil, np.inf)
    modes = unstable_modes(pencil, hint)
    if len(modes.values):
        raise unstable_error(pencil, modes.values[0])
    # Far from normal, no single eigenvalue can be pinned down, but their mean can.
    if (mean := pencil.mean_eigenvalue()) is not None and mean.real > 0:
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
