"""The frequency response of a small dense system, at thousands of points for the price of one `eig`."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance, rsf2csf, schur, solve_triangular
from scipy.sparse.csgraph import connected_components

from ..core.linalg import Matrix, Vector, adjoint

#: Eigenvectors with a larger condition number lose too many digits, and Schur vectors serve instead.
ILL_CONDITIONED = 1e5
#: The most entries of the states that are held at once.
BATCH = 200_000
#: Points of the grid in each decade.
PER_DECADE = 12
#: The factor by which the grid reaches beyond the poles.
MARGIN = 100.0
#: Where a resonance is sampled, in units of its half-width.
FLANKS = np.array([-2.5, -1, -0.4, 0, 0.4, 1, 2.5])
#: A pole with less than this ratio of damping is too narrow for the grid.
NARROW = 0.3
#: A pole with less than this ratio of damping is undamped.
UNDAMPED = 1e-8
#: A response is judged no nearer to an undamped pole than this share of its frequency.
CLEARANCE = 0.01

#: The lowest and the highest angular frequency that matter.
Band = tuple[float, float]


class StateSpace(NamedTuple):
    """The dense model x' = A x + B u, y = C x + D u, or with a step `dt` x₊ = A x + B u."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    dt: float | None = None


def axis(frequencies: Vector, dt: float | None) -> Vector:
    """The points s = iω, or z = exp(iω dt). A pole of the Cayley transform, z = −1 is never quite met."""
    return 1j * frequencies if dt is None else np.exp(1j * frequencies * dt)


def frequency_of(point: complex, dt: float | None) -> float:
    """The frequency whose response is most like that at a point on or off the axis."""
    rate = point if dt is None else np.log(point or 1e-300) / dt
    return float(np.copysign(abs(rate), rate.imag))


def gains(values: Matrix) -> Vector:
    """The largest singular value of each matrix in a stack."""
    if min(values.shape[1:]) <= 1:
        return np.linalg.norm(values, axis=(1, 2))
    is_finite = np.isfinite(values).all(axis=(1, 2))
    return np.where(is_finite, np.linalg.svdvals(np.nan_to_num(values, posinf=0, neginf=0))[:, 0], np.inf)


def _narrowed(Z: Matrix) -> Matrix:
    """A factor of Z Z* with no more columns than rows."""
    if Z.shape[1] > len(Z) > 0:
        return adjoint(np.asarray(np.linalg.qr(adjoint(Z), mode="r")))
    return Z[:, : len(Z)]


def eig_by_pairs(A: Matrix) -> tuple[Vector, Matrix] | None:
    """The eigenpairs of an A that is block diagonal, up to order, with blocks of one or two states."""
    if np.count_nonzero(A) > 2 * len(A):
        return None
    labels = connected_components(A != 0, directed=False)[1]
    sizes = np.bincount(labels)[labels]
    if sizes.max(initial=0) > 2:
        return None
    values = A.diagonal().astype(complex)
    vectors = np.eye(len(A), dtype=complex)
    pairs = np.flatnonzero(sizes == 2)[np.argsort(labels[sizes == 2], kind="stable")].reshape(-1, 2)
    blocks = pairs[:, :, None], pairs[:, None, :]
    values[pairs], vectors[blocks] = np.linalg.eig(A[blocks])
    return values, vectors


class _Similarity(NamedTuple):
    """A = X T X⁻¹, where T has the `poles` on its diagonal, and above it `upper` if it is not diagonal."""

    X: Matrix
    inverse: Matrix
    poles: Vector
    upper: Matrix | None = None


def _centre(A: Matrix) -> float:
    """The geometric mean of the eigenvalues' moduli at the two ends, or zero if those are not far apart.

    The eigenvalues of (A − centre)⁻¹ keep as many digits of the slow poles as of the fast ones.
    """
    try:
        slowest = 1 / np.abs(np.linalg.inv(A)).max()
    except np.linalg.LinAlgError:
        return 0.0
    fastest = np.abs(A).max()
    return float(np.sqrt(fastest * slowest)) if fastest > 1e4 * slowest else 0.0


def _eigenpairs(A: Matrix, centre: float) -> tuple[Vector, Matrix]:
    if not centre:
        values, vectors = np.linalg.eig(A)
        return values.astype(complex), vectors
    values, vectors = np.linalg.eig(np.linalg.inv(A - centre * np.eye(len(A))))
    with np.errstate(all="ignore"):
        return (centre + 1 / values).astype(complex), vectors


def _triangular_form(A: Matrix, centre: float) -> _Similarity:
    """Schur's form of the balanced A."""
    identity = np.eye(len(A))
    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    T, U = schur(np.linalg.inv(balanced - centre * identity) if centre else balanced)
    if not np.iscomplexobj(T):
        T, U = rsf2csf(T, U)
    if centre and not T.diagonal().all():
        return _triangular_form(A, 0.0)
    if centre:
        T = centre * identity + solve_triangular(T, identity)
    return _Similarity(scale[:, None] * U, adjoint(U) / scale, T.diagonal().copy(), np.triu(T, 1))


def _simplest_form(A: Matrix, is_continuous: bool) -> _Similarity:
    """Diagonal if the eigenvectors are well conditioned, and else triangular."""
    pairs = eig_by_pairs(A)
    centre = _centre(A) if is_continuous and pairs is None else 0.0
    poles, X = pairs or _eigenpairs(A, centre)
    try:
        inverse = np.linalg.inv(X)
    except np.linalg.LinAlgError:
        return _triangular_form(A, centre)
    if not (np.abs(inverse).max(initial=0) < ILL_CONDITIONED and np.isfinite(poles).all()):
        return _triangular_form(A, centre)
    if centre:
        # The fastest poles have more digits as Rayleigh quotients of A itself.
        fast = np.abs(poles) ** 2 > centre * np.abs(A).max()
        poles[fast] = np.einsum("ij,ji->i", inverse[fast], A @ X[:, fast])
    return _Similarity(X, inverse, poles)


def _substitute(upper: Matrix, pivots: Matrix, X: Matrix) -> None:
    """Overwrite each column x of X with (diag(its `pivots`) − upper)⁻¹ x, by recursive back substitution."""
    if len(X) == 1:
        X /= pivots
        return
    top = slice(len(X) // 2)
    bottom = slice(len(X) // 2, None)
    _substitute(upper[bottom, bottom], pivots[bottom], X[bottom])
    X[top] += upper[top, bottom] @ X[bottom]
    _substitute(upper[top, top], pivots[top], X[top])


class Sweep:
    """Evaluates C (s I − A)⁻¹ B + D, by partial fractions or from a triangular form (Laub, 1981)."""

    def __init__(self, system: StateSpace) -> None:
        self.system = system
        self.is_complex = any(np.iscomplexobj(M) for M in system[:4])
        self._form = _simplest_form(system.A, system.dt is None)
        self.poles = self._form.poles
        self._B = self._form.inverse @ system.B
        self._C = system.C @ self._form.X

    def _states(self, points: Vector, dual: bool) -> Matrix:
        """(s I − T)⁻¹ B, or if `dual` (s I − T)⁻* C*, of the shape (states, points, ports)."""
        upper = self._form.upper
        pivots = points - self.poles[:, None]
        ports = self._B
        if dual:
            pivots = pivots.conj()
            ports = adjoint(self._C)
        if upper is None:
            return (1 / pivots)[:, :, None] * ports[:, None, :]
        X = np.tile(ports.astype(complex), len(points))
        pivots = np.repeat(pivots, ports.shape[1], axis=1)
        if dual:
            # In reverse order, a lower triangle is an upper one.
            X = X[::-1].copy()
            _substitute(adjoint(upper)[::-1, ::-1].copy(), pivots[::-1], X)
            X = X[::-1]
        else:
            _substitute(upper, pivots, X)
        return X.reshape(len(X), len(points), ports.shape[1])

    def __call__(self, points: Vector) -> Matrix:
        D = self.system.D
        dual = len(D) < D.shape[1]
        values = np.zeros((len(points), *D.shape), complex)
        batches = 1 + len(points) * len(self.poles) * min(D.shape) // BATCH
        with np.errstate(all="ignore"):
            for batch in np.array_split(np.arange(len(points)), batches):
                states = self._states(points[batch], dual)
                if dual:
                    values[batch] = np.tensordot(states.conj(), self._B, (0, 0))
                else:
                    values[batch] = np.tensordot(self._C, states, 1).transpose(1, 0, 2)
            return values + D

    def by_solves(self, points: Vector) -> Matrix:
        """The same at a few points, by one LU factorization each, as a user would evaluate it."""
        A, B, C, D, _ = self.system
        values = np.full((len(points), *D.shape), np.inf, complex)
        for value, point in zip(values, points, strict=True):
            with suppress(np.linalg.LinAlgError):
                value[:] = C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D
        return values

    def snapshots(self, points: Vector, weights: Vector, dual: bool) -> Matrix:
        """A factor of Σ weight · x x* over the states x = (s I − A)⁻¹ B, or if `dual` (s I − A)⁻* C*."""
        if not len(self.poles):
            return np.zeros((0, 0))
        states = self._states(points, dual) * np.sqrt(weights)[:, None]
        basis = adjoint(self._form.inverse) if dual else self._form.X
        Z = basis @ _narrowed(states.reshape(len(states), -1))
        return Z if self.is_complex else _narrowed(np.sqrt(2) * np.hstack([Z.real, Z.imag]))

    @property
    def undamped(self) -> Vector:
        """The frequencies of the poles on the axis."""
        rates = self.rates
        return rates.imag[np.abs(rates.real) <= UNDAMPED * np.abs(rates)]

    @property
    def rates(self) -> Vector:
        """The poles in continuous time: in discrete time, their logarithms over dt."""
        dt = self.system.dt
        return self.poles if dt is None else np.log(self.poles[self.poles != 0]) / dt

    @property
    def is_stable(self) -> bool:
        """Whether all poles are."""
        return bool((self.rates.real < 0).all())


def telling_frequencies(
    rates: Iterable[Vector], dt: float | None, is_complex: bool, band: Band | None = None
) -> Vector:
    """Angular frequencies that show every feature of a function with these continuous-time poles."""
    poles = np.concatenate([np.zeros(0, complex), *rates])
    sizes = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
    low, high = band or (0.0, np.inf if dt is None else np.pi / dt)
    last = high if np.isfinite(high) else MARGIN * max(sizes.max(), low)
    first = low or min(sizes.min(), last) / MARGIN
    grid = np.geomspace(first, last, int(PER_DECADE * np.log10(last / first)) + 2)
    narrow = poles[np.abs(poles.real) < NARROW * np.abs(poles)]
    flanks = narrow.imag[:, None] + np.outer(narrow.real, FLANKS)
    flanks = flanks[(low <= np.abs(flanks)) & (np.abs(flanks) <= last)]
    if np.isfinite(high):
        grid = np.r_[grid, np.linspace(low, last, 4 * PER_DECADE)]
    if is_complex:
        return np.unique(np.r_[-grid, -low, low, grid, flanks])
    return np.unique(np.r_[low, grid, flanks[flanks > 0]])


def judged_frequencies(sweeps: list[Sweep], band: Band | None) -> Vector:
    """`telling_frequencies` of the models, but clear of the last one's undamped poles."""
    last = sweeps[-1]
    is_complex = any(sweep.is_complex for sweep in sweeps)
    grid = telling_frequencies([sweep.rates for sweep in sweeps], last.system.dt, is_complex, band)
    poles = np.unique(np.abs(last.undamped))
    if not len(poles):
        return grid
    # Poles that nearly coincide share one clearance, and close neighbours leave some room between them.
    gaps = np.abs(poles[:, None] - poles)
    gaps = np.where(gaps > 0.1 * CLEARANCE * poles, gaps, np.inf).min(axis=0)
    clearance = np.minimum(CLEARANCE * poles, 0.3 * gaps)
    edges = np.r_[poles - 1.01 * clearance, poles + 1.01 * clearance]
    edges = edges[(edges >= np.abs(grid).min()) & (edges <= grid.max())]
    grid = np.unique(np.r_[grid, edges, -edges] if grid.min() < 0 else np.r_[grid, edges])
    return grid[(np.abs(np.abs(grid)[:, None] - poles) > clearance).all(axis=1)]


def peak_gain(sweep: Sweep, heights: Vector) -> float:
    """The largest of the `heights`. Beside undamped poles that is arbitrary, so there it is the median."""
    finite = heights[np.isfinite(heights)]
    return float(np.median(finite) if sweep.undamped.any() and len(finite) else finite.max(initial=0))


def local_maxima(values: Vector, count: int) -> Vector:
    """The indices of the highest local maxima, highest first."""
    padded = np.r_[-np.inf, values, -np.inf]
    peaks = np.flatnonzero((values >= padded[:-2]) & (values > padded[2:]))
    return peaks[np.argsort(-values[peaks], kind="stable")[:count]]


def polish(
    function: Callable[[Vector], Vector], grid: Vector, index: int, rounds: int = 3
) -> tuple[float, float]:
    """Return the place and value of the maximum between the neighbours of grid[index]."""
    for _ in range(rounds):
        left = np.linspace(grid[max(index - 1, 0)], grid[index], 6)
        right = np.linspace(grid[index], grid[min(index + 1, len(grid) - 1)], 6)
        grid = np.unique(np.r_[left, right])
        values = function(grid)
        index = int(values.argmax())
    return float(grid[index]), float(values[index])
