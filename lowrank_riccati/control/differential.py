"""The Riccati differential equation with constant coefficients, by Galerkin projection on one basis.

X(t) lies close to a rational Krylov space of A* and C* at all times (Kirsten and Simoncini, 2019). The space
grows until X and the gain have settled at every scale of time, and the small equation is solved by doubling.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..core import checks
from ..core.errors import ConvergenceError, InputError, warn
from ..core.factors import Factored, beside, combine, inner
from ..core.linalg import Matrix, Vector, adjoint
from ..core.results import LowRankSolution, Progress, Stats
from ..iterations.subspace import Subspace
from ..pencils.operators import Operators
from ..solvers.cost import inverse_root
from ..solvers.journal import reporter
from ..solvers.methods import goes_dense
from ..solvers.options import Keywords, Options
from ..solvers.session import collective, require_room, session
from .basis import LadderBasis
from .trajectory import Trajectory

#: The default `tol`: the relative change at which X and K have settled. It is the error of the last but one.
SETTLED = 1e-7
#: Changes below this that have not halved in so many rounds are rounding errors.
NOISE, PATIENCE = 1e-5, 6
#: The dense work grows with the cube of the dimension, which ends the projection here.
LARGEST = 1200
#: Up to this ratio of rates, a plain projection leaves the slow modes the digits that `SETTLED` asks for.
GRADED = 1e9
#: The random rows by which the residual's norm is estimated, to about 25%.
SKETCH = 24


class _Data(NamedTuple):
    """In well-scaled units: B R^(−1/2), C*, and the factor of X0."""

    G: Matrix
    W: Matrix
    Z0: Matrix


class _Projection:
    """The equation on the present `space`, for X = V `right` Y `right`* V*."""

    def __init__(self, space: Subspace, data: _Data) -> None:
        from ..dense.iterations.flow import DifferentialEquation

        self._space, self._data, pencil = space, data, space.pencil
        self.H, self.right, left = space.standard_form(GRADED)
        self.G = adjoint(self.right) @ inner(space.V, data.G, pencil.resources.workers)
        self.w, z = (adjoint(left) @ space.test(M) for M in (data.W, pencil.apply_E(data.Z0)))
        self.start = z @ adjoint(z)
        self.equation = DifferentialEquation(adjoint(self.H), *(M @ adjoint(M) for M in (self.G, self.w)))

    def at_all_scales(self, first: float, last: float) -> dict[int, Matrix]:
        """V* X V at the times `last`/count from `first` on, by count: one chain of doublings gives all."""
        from ..dense.iterations.flow import repeated

        samples = {}
        for flow, count in self.equation.flows(last):
            if count <= 2 * last / first:
                samples[count] = flow(self.start)
        samples[1] = samples[1] if count == 1 else repeated(flow, count, self.start)
        self.rates = np.linalg.eigvals(self.H - samples[1] @ self.equation.G)
        return {count: self.right @ Y @ adjoint(self.right) for count, Y in samples.items()}

    def at(self, times: Vector) -> Matrix:
        """Y at the times, in their order. Steps of one length share their flow."""
        from ..dense.iterations.flow import repeated

        Y, now, step = self.start, 0.0, np.nan
        solutions = np.empty((len(times), *Y.shape), np.result_type(Y, *self.equation))
        for k in np.argsort(times):
            if times[k] > now * (1 + 1e-13) and Y.size:
                if not abs(now + step - times[k]) <= 1e-13 * times[k]:
                    step = times[k] - now
                    *_, (flow, count) = self.equation.flows(step)
                Y, now = repeated(flow, count, Y), now + step
            solutions[k] = Y
        return solutions

    def residuals(self, solutions: Matrix) -> Vector:
        """Estimate the Frobenius norms of (A V − E V H) Y (E V)* and its adjoint, in well-scaled units."""
        space, (pencil, W) = self._space, (self._space.pencil, self._data.W)
        rows = np.random.default_rng(0).standard_normal((pencil.n, 2 * SKETCH)) / np.sqrt(SKETCH)
        (A, _), (E, other) = (np.vsplit(M @ self.right, 2) for M in pencil.sandwich(rows, space.V))
        lacks = (A - E @ self.H) @ solutions @ adjoint(other)
        slope = self.H @ self.start
        scale = Factored.positive(W).norm() + np.linalg.norm(E @ slope @ adjoint(E), 2)
        return np.sqrt(2) * np.linalg.norm(lacks, axis=(1, 2)) / (scale or 1)


def _change(old: dict[int, Matrix], new: dict[int, Matrix], G: Matrix) -> float:
    """The largest relative change of X, and of X G, at any of the times."""
    changes: list[Any] = [0.0]
    for count in old.keys() & new.keys():
        gap = new[count] - np.pad(old[count], (0, len(G) - len(old[count])))
        # What has decayed from X0 is judged against the rounding errors that X0 leaves.
        floor = 1e-8 * np.linalg.norm(new[max(new)])
        changes.append(np.linalg.norm(gap) / (max(np.linalg.norm(new[count]), floor) or 1))
        changes.append(
            np.linalg.norm(gap @ G) / (max(np.linalg.norm(new[count] @ G), floor * np.linalg.norm(G)) or 1)
        )
    return float(max(changes))


def _settle(
    basis: LadderBasis, data: _Data, times: Vector, options: Options
) -> tuple[_Projection, list[float]]:
    """Grow the basis until the solution no longer changes. Return the last projection, and all changes."""
    space, report, changes, overflows = basis.space, reporter(options), list[float](), 0
    samples = None
    while True:
        with space.pencil.resources.phase("projected"):
            small, before = _Projection(space, data), samples
            try:
                samples = small.at_all_scales(times[times > 0].min(), times.max())
            except ConvergenceError:
                # The projection of a stable model may be unstable, but not for long.
                if (overflows := overflows + 1) > 3 * PATIENCE or space.dimension == space.pencil.order:
                    raise
                basis.grow(np.linalg.eigvals(small.H))
                continue
        if space.dimension == space.pencil.order:
            return small, [*changes, 0.0]
        if before is not None:
            changes.append(_change(before, samples, inner(space.V, data.G, space.pencil.resources.workers)))
            report(Progress(len(changes), changes[-1], space.dimension, "projection"))
            is_noise = min(changes[:-PATIENCE], default=1) < min(NOISE, 2 * min(changes[-PATIENCE:]))
            if changes[-1] <= options.tol or is_noise or space.dimension > LARGEST:
                return small, changes
        basis.grow(np.r_[small.rates, np.linalg.eigvals(small.H)])


def _initial_factor(X0: Any, n: int) -> Matrix:
    """A factor of X0, given as a solution, a Hermitian matrix, or a factor that is not square."""
    if X0 is None:
        return np.zeros((n, 0))
    if isinstance(X0, LowRankSolution):
        if X0.Z is None:
            raise InputError("X0 holds only a gain. Solve without gain_only=True.")
        Z = checks.dense_matrix("X0.Z", X0.Z, rows=n)
        X = Factored.weighted(Z, checks.weight_matrix("X0.D", X0.D, Z.shape[1]))
    elif (Z := checks.dense_matrix("X0", X0, rows=n)).shape[1] != n:
        return Z
    else:
        X = Factored.graded(checks.hermitian_matrix("X0", Z, n))
    if X[X.signs < 0].norm() > 1e-7 * X.norm():
        raise InputError(
            "X0 must be positive semidefinite: otherwise X may escape to infinity in finite time."
        )
    return X[X.signs > 0].Z


def _solve(
    operators: Operators, B: Matrix, C: Matrix, T: Matrix, Z0: Matrix, times: Vector, options: Options
) -> Trajectory:
    operators.rescale(B if B.size else None, C if B.size else None)
    pencil, units, workers = operators.pencil().H, operators.units.H, operators.resources.workers
    operators.require_consistent(B, False)
    operators.require_consistent(adjoint(C), True)
    data = _Data(
        pencil.H.project_left(units.H.to_equations(B @ T)),
        pencil.project_left(units.to_equations(adjoint(C))),
        pencil.project_right(units.to_states(Z0)),
    )
    sources = beside(data.W, pencil.apply_E(data.Z0))
    sources = sources[:, sources.any(axis=0)]
    require_room("C", sources, operators.resources)
    is_real = not (pencil.is_complex or any(map(np.iscomplexobj, data)))
    if dense := goes_dense(pencil, sources.shape[1], options):
        space = Subspace(pencil, float if is_real else complex)
        space.fill()
    else:
        space = (basis := LadderBasis(pencil, sources, times.max(), is_real)).space
    if dense or not space.dimension or not times.any():
        small, changes = _Projection(space, data), [0.0]
    else:
        small, changes = _settle(basis, data, times, options)
    with operators.resources.phase("projected"):
        coordinates = small.at(times)
    with operators.resources.phase("verification"):
        residuals, V = small.residuals(coordinates), combine(space.V, small.right, workers)
    method, (factorizations, solves, seconds) = (
        "dense" if dense else "projection",
        operators.resources.totals(),
    )
    stats = Stats(method, pencil.factorizations.name, len(changes), factorizations, solves, seconds)
    V, inputs, E, error = units.from_states(V), T @ adjoint(small.G), operators.given[1], changes[-1]
    return Trajectory(times, V, coordinates, inputs, E, residuals, error, error <= options.tol, stats)


@collective
def differential_riccati(
    A: Any,
    B: Any,
    C: Any,
    times: Any,
    *,
    E: Any = None,
    R: Any = None,
    X0: Any = None,
    **options: Unpack[Keywords],
) -> Trajectory:
    """Solve E* X' E = A* X E + E* X A − E* X B R⁻¹ B* X E + C* C from X(0) = X0.

    The control that is optimal on a horizon T is u(t) = −K(T − t) x(t). Neither must A be stable, nor the
    algebraic equation have a solution. With a B of no columns this is the differential Lyapunov equation.

    Parameters
    ----------
    A, B, C, E
        As for `care`.
    times
        The times t ≥ 0 at which X is wanted, in any order. Evenly spaced ones cost least.
    R
        Positive definite.
    X0
        Positive semidefinite: a `LowRankSolution`, an n × n matrix, or a narrower factor Z for Z Z*.
    **options
        Those of `care`. `method` is "auto" or "dense". `tol`, by default 1e-7, is the relative change of
        X and K at which the basis is large enough.

    Returns
    -------
    Trajectory
        Its item k is the `LowRankSolution` at `times[k]`. `K` holds all gains, and `error` the last change.

    Raises
    ------
    ConvergenceError
        If X has no low rank, or outgrows floating point.

    Examples
    --------
    >>> result = differential_riccati([[0.0]], [1], [1], [0, 1])
    >>> bool(np.isclose(result[1].K[0, 0], np.tanh(1)))
    True
    """
    checked = Options.parse(options, ("auto", "dense"))
    checked = replace(checked, tol=SETTLED) if options.get("tol") is None else checked
    A = checks.square_operator("A", A)
    n, times = A.shape[0], checks.dense_matrix("times", times).ravel().copy()
    E = None if E is None else checks.square_operator("E", E, n)
    B, C = checks.dense_matrix("B", B, rows=n), checks.dense_matrix("C", C, columns=n)
    if np.iscomplexobj(times) or not times.size or times.min() < 0:
        raise InputError("times must be one or more real numbers t ≥ 0, counted from X0.")
    T, signs = inverse_root(checks.weight_matrix("R", R, B.shape[1]))
    if (signs < 0).any():
        raise InputError("R must be positive definite: otherwise X may escape to infinity in finite time.")
    Z0 = _initial_factor(X0, n)
    with session(A, E, checked, len(C) + Z0.shape[1]) as operators:
        result = _solve(operators, B, C, T, Z0, times, checked)
    shortfall = f"X still changes by {result.error:.1e}, above tol = {checked.tol:.1e}"
    if result.error > max(NOISE, checked.tol) and checked.strict:
        raise ConvergenceError(
            f"{shortfall}, with {result.basis.shape[1]} vectors: the model is too weakly damped or too stiff "
            "for one basis. Loosen tol, or reduce the model first.",
            result,
        )
    if not result.converged and result.error <= NOISE:
        warn(f"{shortfall}, but more vectors do not lower that.")
    return result
