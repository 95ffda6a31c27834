"""The eigensolver: rational Arnoldi (Ruhe, 1984), with a test that tells where no eigenvalue lies.

With T = E⁻¹ A, each basis vector is a rational function of T on the start vector: vⱼ = rⱼ(T) v. If λ is an
eigenvalue with the left vector y, then y* V = (y* v) r(λ), and since V is orthonormal,

    ‖r(λ)‖ ≤ ‖y‖ / |y* v|.

For a v with standard normal entries the right side exceeds 1/δ with a probability below δ, whether or not T
is normal. So a point z with ‖r(z)‖ > 1/δ is excluded: it is no eigenvalue. A search puts its poles near the
points of a region that are not yet excluded, until only specks around converged Ritz values are left.

Only solves take part, and no product with A, so slow eigenvalues keep their digits beside stiff ones.
"""

from contextlib import suppress
from itertools import pairwise

import numpy as np

from ..backends.protocol import SingularShift
from ..core.factors import Columns, beside, combine, inner
from ..core.linalg import EPS, Matrix, Vector, adjoint
from ..pencils.base import Pencil
from .eigenpairs import is_beside_eigenvalue
from .ritz import Ritz

#: The probability δ with which an eigenvalue may be excluded by mistake.
RISK = 1e-3
#: The ratio of the largest to the least Ritz value that one small eigenvalue problem provides.
WINDOW = 1e4
#: Nominal nanoseconds that a step takes beside its solve: in all, and for each entry of the basis.
STEP_COST = 5e5
ENTRY_COST = 2.0
#: A pole serves a point if, as a preconditioner for it, it leaves a condition number below this.
SERVES = 20.0
#: A solve of which less than this is left beside the others of its batch is dropped.
DEPENDENT = 1e-5


def norm_weights(pencil: Pencil) -> Vector:
    """The square roots of the weights in the norm of the pencil's states, as a column."""
    weights = pencil.geometry.weights
    return np.ones((pencil.n, 1)) if weights is None else np.sqrt(weights)[:, None]


def random_state(pencil: Pencil, seed: int) -> Matrix:
    """A state with standard normal entries in the pencil's norm, less what violates the constraints."""
    entries = np.random.default_rng(seed).standard_normal((pencil.n, 1))
    return pencil.project_right(entries / norm_weights(pencil))


class _Functions:
    """The basis' rational functions at some points: r(z) / ‖r(z)‖ as a row for each, and log ‖r(z)‖."""

    def __init__(self, points: Vector) -> None:
        self.points = points
        self.r: Matrix = np.ones((len(points), 1), complex)
        self.logarithms: Vector = np.zeros(len(points))


class RationalArnoldi:
    """An orthonormal basis V with the relations (T − σⱼ)⁻¹ V tⱼ = V cⱼ.

    It sees the moduli from `floor` to about `top`. The invariant subspace `locked` is factored out, so that
    only other eigenvalues show. Iterative solves end at the relative residual `accuracy`.
    """

    def __init__(
        self,
        pencil: Pencil,
        start: Matrix,
        top: float,
        floor: float,
        locked: Matrix | None = None,
        accuracy: float = 1e-10,
    ) -> None:
        self.pencil = pencil
        self._accuracy = accuracy
        self.top = top
        self.floor = floor
        #: The nominal nanoseconds spent on steps since the last new pole.
        self._spent = 0.0
        self._workers = pencil.resources.workers
        self._is_real = not (pencil.is_complex or np.iscomplexobj(start))
        # The basis is stored with the weights applied, and with zeros for the unknowns that E ignores.
        dynamic = pencil.geometry.dynamic
        self._scales = norm_weights(pencil)
        self._weights = self._scales if dynamic is None else self._scales * dynamic[:, None]
        self._has_hidden_constraints = pencil.order < np.count_nonzero(self._weights)
        self._columns = Columns(pencil.n, float if self._is_real else complex, min(64, pencil.n))
        self._locked = 0 if locked is None else locked.shape[1]
        if locked is not None and self._locked:
            self._columns.extend(self._locked)[:] = np.linalg.qr(self._weights * locked)[0]
        first, _ = self._orthogonalized(self._weights * start)
        self._start_norm = float(np.linalg.norm(first))
        self._columns.extend(1)[:] = first / self._start_norm
        self.poles: Vector = np.zeros(0, complex)
        self._sources: Matrix = np.zeros((1, 0), complex)
        self._solves: Matrix = np.zeros((1, 0), complex)
        #: The number of relations after each batch.
        self._batches = [0]
        self._at_poles: dict[complex, _Functions] = {}

    @property
    def dimension(self) -> int:
        """The number of relations, which is one less than that of the basis vectors."""
        return len(self.poles)

    @property
    def room(self) -> int:
        """How many more vectors the pencil's order allows."""
        return self.pencil.order - self._columns.count

    def _lift(self, coordinates: Matrix) -> Matrix:
        V = self._columns.matrix[:, self._locked :]
        if not self._is_real:
            return combine(V, coordinates, self._workers) / self._scales
        states = combine(V, np.ascontiguousarray(coordinates.real), self._workers)
        if coordinates.imag.any():
            states = states + 1j * combine(V, np.ascontiguousarray(coordinates.imag), self._workers)
        return states / self._scales

    def _orthogonalized(self, block: Matrix) -> tuple[Matrix, Matrix]:
        """Block Gram–Schmidt, twice. Return what is left, and the coordinates of what was removed."""
        V = self._columns.matrix
        coordinates = inner(V, block, self._workers)
        block = block - combine(V, coordinates, self._workers)
        # What is left may be small, and then its rounding errors violate the constraints.
        if self._has_hidden_constraints:
            block = self._weights * self.pencil.project_right(block / self._scales)
        correction = inner(V, block, self._workers)
        return block - combine(V, correction, self._workers), (coordinates + correction)[self._locked :]

    def _update(self, functions: _Functions) -> _Functions:
        """Extend r(z) by the batches that it lacks. Each relation says that r(z) t / (z − σ) = r(z) c."""
        for first, last in pairwise(self._batches):
            if last < functions.r.shape[1]:
                continue
            old = slice(first + 1)
            new = slice(first + 1, last + 1)
            batch = slice(first, last)
            gaps = functions.points[:, None] - self.poles[batch]
            gaps = np.where(gaps == 0, 1e-8 * self.poles[batch], gaps)
            known = functions.r @ self._sources[old, batch] / gaps - functions.r @ self._solves[old, batch]
            r = np.hstack([functions.r, np.linalg.solve(self._solves[new, batch].T, known.T).T])
            lengths = np.linalg.norm(r, axis=1)
            functions.r = r / lengths[:, None]
            functions.logarithms += np.log(lengths)
        return functions

    def _shortfall(self, functions: _Functions) -> Vector:
        return np.log(self._start_norm / RISK) - self._update(functions).logarithms

    def shortfall(self, points: Vector) -> Vector:
        """The logarithm of the factor by which ‖r(z)‖ has yet to grow. Negative where z is excluded."""
        return self._shortfall(_Functions(points))

    def _continuation(self, pole: complex) -> Vector:
        """Ruhe's choice of t: the vector of the space that (T − σ)⁻¹ takes farthest out of it."""
        if pole not in self._at_poles:
            self._at_poles[pole] = _Functions(np.array([pole], complex))
        source = self._update(self._at_poles[pole]).r[0].conj()
        return source.real.astype(complex) if self._is_real and not pole.imag else source

    def expand(self, poles: list[complex]) -> None:
        """Take one step with each pole, side by side. For a real pencil a pole brings its conjugate."""
        pencil = self.pencil
        sources = np.column_stack([self._continuation(pole) for pole in poles])
        sides = [pencil.project_left(pencil.apply_E(self._lift(source[:, None]))) for source in sources.T]
        shifts = [-pole if pole.imag else -pole.real for pole in poles]
        solves = pencil.solve(shifts, sides, self._accuracy)
        parts = [
            beside(X.real, X.imag) if self._is_real and pole.imag else X
            for pole, X in zip(poles, solves, strict=True)
        ]
        block, coordinates = self._orthogonalized(self._weights * beside(*parts))

        first_new = self._columns.count
        edges = np.cumsum([0] + [part.shape[1] for part in parts])
        for pole, source, left, right in zip(poles, sources.T, edges, edges[1:], strict=False):
            if right - left <= self.room:
                self._append(pole, source, block[:, left:right], coordinates[:, left:right], first_new)
        self._batches.append(self.dimension)

    def _append(self, pole: complex, source: Vector, block: Matrix, old: Matrix, first_new: int) -> None:
        """Add one pole's solve, which is orthogonal to the basis but for the vectors from `first_new` on."""
        peers = self._columns.matrix[:, first_new:]
        size = np.linalg.norm(block)
        along = np.zeros((peers.shape[1], block.shape[1]), peers.dtype)
        for _ in range(2 if peers.size else 0):
            step = adjoint(peers) @ block
            block = block - peers @ step
            along += step
        Q, R = np.linalg.qr(block)
        if peers.size and np.abs(R.diagonal()).min() <= DEPENDENT * size:
            return
        least = EPS * np.linalg.norm(np.vstack([old, R]))
        if np.abs(R.diagonal()).min() <= 1e3 * least + 1e-8 * size:
            # The space is invariant, and Q is made of rounding errors. Any new direction does as well.
            lost = np.abs(R.diagonal()) <= least
            R[lost, lost] = least
            Q[:, lost] += self._weights * random_state(self.pencil, self.dimension + 1000)
            Q, triangle = np.linalg.qr(self._orthogonalized(Q)[0])
            Q = Q * np.sign(triangle.diagonal().real)
        self._columns.extend(Q.shape[1])[:] = Q

        solve = np.vstack([old, along, R])
        source = np.pad(source, (0, len(solve) - len(source)))[:, None]
        poles = [pole]
        if Q.shape[1] == 2:
            solve = solve @ np.array([[1, 1], [1j, -1j]])
            source = np.hstack([source, source.conj()])
            poles.append(pole.conjugate())
        self.poles = np.r_[self.poles, poles]
        self._sources = np.hstack([np.pad(self._sources, [(0, len(poles)), (0, 0)]), source])
        self._solves = np.hstack([np.pad(self._solves, [(0, len(poles)), (0, 0)]), solve])

    def _relation(self) -> tuple[Matrix, Matrix]:
        """Return H and K with T V K = V H, real for a real pencil."""
        H = self._sources + self._solves * self.poles
        K = self._solves
        if not self._is_real:
            return H, K
        is_lower = self.poles.imag < 0
        return np.where(is_lower, H.imag, H.real), np.where(is_lower, K.imag, K.real)

    def _ritz_near(self, target: float) -> tuple[Vector, Vector, Matrix]:
        """Rayleigh–Ritz for (T − target)⁻¹. Return eigenvalues of T, their errors and the coordinates."""
        H, K = self._relation()
        lengths = np.linalg.norm(H - target * K, axis=0)
        Q, R = np.linalg.qr((H - target * K) / lengths, mode="complete")
        R = R[:-1] + np.diag(EPS * (R.diagonal() == 0))
        images = np.linalg.solve(R.T, (K / lengths).T).T
        projected = adjoint(Q) @ images
        inverses, Y = np.linalg.eig(projected[:-1])
        inverses = np.where(inverses == 0, EPS**2 / target, inverses).astype(complex)
        residuals = np.abs(projected[-1] @ Y) + 10 * EPS * np.abs(inverses).max()
        return target + 1 / inverses, residuals / np.abs(inverses) ** 2, images @ Y / inverses

    @property
    def targets(self) -> Vector:
        """The centres of the windows of moduli, largest first.

        A target hides an eigenvalue next to it until that has converged, so a search must test these too.
        """
        count = max(int(np.ceil(np.log(self.top / self.floor) / np.log(WINDOW))), 1)
        return 0.0281 * self.top / WINDOW ** np.arange(count)

    def ritz(self) -> Ritz:
        """The Ritz pairs, each from a target near enough to its modulus to leave it its digits."""
        values, errors, coordinates = self._ritz_near(self.targets[0])
        for target in self.targets[1:]:
            is_fast = np.abs(values) >= target * np.sqrt(WINDOW)
            if is_fast.all():
                break
            slow_values, slow_errors, slow_coordinates = self._ritz_near(target)
            is_slow = np.abs(slow_values) < target * np.sqrt(WINDOW)
            if is_slow.any():
                values = np.r_[values[is_fast], slow_values[is_slow]]
                errors = np.r_[errors[is_fast], slow_errors[is_slow]]
                coordinates = np.hstack([coordinates[:, is_fast], slow_coordinates[:, is_slow]])

        def vectors(indices: Vector) -> Matrix:
            return self.pencil.project_right(self._lift(coordinates[:, indices]))

        return Ritz(values, errors, vectors).where((values.imag >= 0) | (not self._is_real))

    def _poles_at_hand(self) -> Vector:
        """The kept poles in range. One that hugs an eigenvalue would magnify the errors of its solves."""
        poles = -np.array(
            [shift for shift in self.pencil.kept if not is_beside_eigenvalue(self.pencil, shift)], complex
        )
        is_own = np.isin(poles, self.poles)
        poles = poles[is_own | (np.abs(poles.real) > 1e-3 * np.abs(poles))]
        poles = poles[(self.floor <= np.abs(poles)) & (np.abs(poles) <= 100 * self.top)]
        return np.where(self._is_real & (poles.imag < 0), poles.conj(), poles)

    def begin(self) -> None:
        """Take a first step with each of a few poles that are spread over the range, kept ones if any."""
        poles: list[complex] = []
        for pole in sorted(self._poles_at_hand(), key=abs):
            is_apart = not poles or abs(pole) > 5 * abs(poles[-1])
            if is_apart and pole.real > 0.1 * abs(pole) and abs(pole) > 10 * self.floor:
                poles.append(complex(pole))
        self._step(poles or [complex(0.0137 * self.top)])

    def repeat(self, pole: complex, steps: int) -> None:
        """Take some steps with one pole."""
        for _ in range(steps):
            self._step([pole])

    def _step(self, poles: list[complex]) -> None:
        lanes = self.pencil.factorizations.lanes
        for first in range(0, len(poles), lanes):
            self._expand_beside(poles[first : first + lanes])

    def _expand_beside(self, poles: list[complex]) -> None:
        """Step aside from an eigenvalue that a pole has hit, and if that does not help, away from zero.

        A chain of integrators is singular to working precision well away from it.
        """
        with suppress(SingularShift):
            return self.expand(poles)
        poles = [1.0013 * pole for pole in poles]
        while min(map(abs, poles)) < self.top / 100:
            with suppress(SingularShift):
                return self.expand(poles)
            self.floor = 100 * min(map(abs, poles))
            poles = list(
                dict.fromkeys(pole if abs(pole) > self.floor else complex(self.floor) for pole in poles)
            )
        return self.expand(poles)

    def _condition(self, points: Vector, poles: Vector, ritz: Ritz) -> Matrix:
        """The condition number of (T − σ)⁻¹ (T − z) on the Ritz values, for each point z (row) and pole σ.

        Converged Ritz values near z, and a few others, cost a Krylov method little, and are left out.
        """
        distances = np.abs(points[:, None] - ritz.values)
        gaps = np.abs(ritz.values[:, None] - ritz.values) + np.diag(np.abs(ritz.values))
        is_open = ritz.errors > 1e-3 * gaps.min(axis=1)
        outliers = min(2, int(is_open.sum()) // 4)
        conditions = np.empty((len(points), len(poles)))
        for j, pole in enumerate(poles):
            moduli = distances / (np.abs(pole - ritz.values) + 1e-300)
            counted = moduli[:, is_open] if is_open.any() else np.ones((len(points), 1))
            least = np.partition(counted, outliers, axis=1)[:, outliers]
            conditions[:, j] = np.maximum(moduli.max(axis=1), 1) / np.clip(least, 1e-100, 1)
        return conditions

    def _new_pole(self, point: complex, ritz: Ritz) -> tuple[complex, float]:
        """The best of a few poles for this point, and its condition number. A real one is preferred."""
        distances = np.sort(np.abs(ritz.values - point))
        reach = max(
            distances[min(2, len(distances) // 4)],
            1e-8 * abs(point),
            self.floor * (abs(point) < 100 * self.floor),
        )
        offsets = reach * np.array([0.37, 0.61, 1.03])
        if not self.pencil.hermitian and point.real < 0 and not point.imag:
            offsets = np.r_[offsets, 1j * offsets]
        real = 1.037 * np.clip(max(abs(point), distances[0]), self.floor, 10 * self.top)
        candidates = np.r_[real, point + np.minimum(reach, 10 * self.top) / reach * offsets]
        candidates = candidates[np.abs(candidates) >= self.floor].astype(complex)
        conditions = self._condition(np.array([point]), candidates, ritz)[0]
        best = 0 if conditions[0] < SERVES / 2 else conditions.argmin()
        return complex(candidates[best]), float(conditions[best])

    def _with_spare_lanes(self, poles: list[complex], kept: Vector) -> list[complex]:
        """Fill a batch with kept poles that lie apart from the others. In vector lanes they cost no time."""
        lanes = self.pencil.factorizations.lanes
        if lanes <= self._workers.count or any(pole.imag for pole in poles):
            return poles
        poles = list(poles)
        for pole in map(complex, kept):
            is_apart = all(abs(pole - other) > 0.5 * max(abs(pole), abs(other)) for other in poles)
            if is_apart and not pole.imag and pole.real > 0 and len(poles) < lanes:
                poles.append(pole)
        return poles

    def _approach(self, points: Vector, ritz: Ritz) -> None:
        """Take a batch of steps towards excluding the `points`, of which the most urgent comes first.

        A new pole costs a factorization. It is taken where no kept one serves, or once the steps with kept
        ones have cost as much.
        """
        factorizations = self.pencil.factorizations
        costs = factorizations.costs(False)
        # A condition number κ takes about √κ times as many solves as an ideal pole does.
        serves = max(SERVES, (costs.factorization / costs.solve(1) / 10) ** 2)
        at_hand = self._poles_at_hand()
        conditions = self._condition(points, at_hand, ritz)
        best = conditions.min(axis=1, initial=np.inf)
        is_waiting = np.ones(len(points), bool)
        if len(at_hand) >= factorizations.capacity and (best <= serves).any():
            is_waiting = best <= serves

        poles: list[complex] = []
        while is_waiting.any() and len(poles) < factorizations.lanes:
            i = int(is_waiting.argmax())
            is_waiting[i] = False
            pole = complex(at_hand[conditions[i].argmin()]) if len(at_hand) else 0j
            if best[i] > serves or self._spent > costs.factorization:
                new, condition = self._new_pole(complex(points[i]), ritz)
                if 2 * condition < best[i]:
                    pole = new
                    self._spent = 0.0
            if pole not in poles:
                poles.append(pole)
                is_waiting &= self._condition(points, np.array([pole]), ritz)[:, 0] > SERVES / 4
        self._step(self._with_spare_lanes(poles, at_hand[np.argsort(conditions.min(axis=0))]))
        self._spent += STEP_COST + len(poles) * (costs.solve(1) + ENTRY_COST * self._columns.matrix.size)

    def exclude(self, points: Vector, ritz: Ritz, in_order: bool = False) -> bool:
        """Return True if all the points are excluded. Else work on them until new Ritz values are due.

        The most urgent is the one that is farthest from being excluded, or `in_order` the first.
        """
        functions = _Functions(points)
        shortfall = self._shortfall(functions)
        if (shortfall < 0).all():
            return True
        due = 1.25 * self.dimension + min(self.dimension, 4)
        while (shortfall >= 0).any() and self.dimension < due and self.room > 1:
            remaining = np.flatnonzero(shortfall >= 0)
            if not in_order:
                remaining = remaining[np.argsort(-shortfall[remaining])]
            self._approach(points[remaining], ritz)
            shortfall = self._shortfall(functions)
        return False
