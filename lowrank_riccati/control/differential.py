"""The Riccati differential equation with constant coefficients, by Galerkin projection on one basis.

X(t) lies close to a rational Krylov space of A* and C* at all times (Kirsten and Simoncini, 2019). The space
grows until X and the gain have settled at every scale of time, and the small equation is solved by doubling.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..core import checks
from ..core.errors import ConvergenceError, InputError, NoSolutionError, warn
from ..core.factors import Factored, beside
from ..core.linalg import Matrix, Vector, adjoint
from ..core.results import LowRankSolution, Progress, Stats
from ..iterations.basis import NotDefinite
from ..pencils.operators import Operators
from ..solvers.cost import Cost, inverse_root
from ..solvers.equations import Riccati
from ..solvers.journal import reporter
from ..solvers.methods import goes_dense
from ..solvers.options import Keywords, Options
from ..solvers.riccati import checked_cost, require_fit, riccati_equation
from ..solvers.session import collective, require_room, session
from ..solvers.structured import find_structure
from .basis import PencilSpace, Space, SplitSubspace, StructureSpace, penalized_states
from .projected import ProjectedEquation, Sketch, largest_change
from .trajectory import Trajectory

#: The default `tol`: the relative change at which X and K have settled. It is the error of the last but one.
SETTLED = 1e-7
#: Without a `tol`, an error up to this is no reason for a warning.
HARMLESS = 1e-6
#: Changes below this that have not halved in `PATIENCE` rounds are rounding errors.
NOISE = 1e-5
PATIENCE = 6
#: A round that gains less than this factor looks for a resonance to put a pole at.
GOOD_GAIN = 5.0
#: The dense work grows with the cube of the dimension, which ends the projection here.
LARGEST = 1200


class _Settled(NamedTuple):
    """The equation on its last basis, and by how much that basis may be off."""

    small: ProjectedEquation
    change: float = 0.0
    rounds: int = 0
    method: str = "dense"


def _has_stalled(changes: list[float]) -> bool:
    before = min(changes[:-PATIENCE], default=np.inf)
    return before < NOISE and before < 2 * min(changes[-PATIENCE:])


def _settle(space: Space, equation: Riccati, Z0: Matrix, times: Vector, options: Options) -> _Settled:
    """Grow the space until the solution no longer changes, at any scale of time."""
    problem = equation.standard
    phase = problem.pencil.resources.phase
    sketch = Sketch(problem)
    report = reporter(options)
    first, last = times[times > 0].min(), times.max()
    changes: list[float] = []
    failures = count(1)
    samples = None
    while True:
        with phase("projected"):
            small = ProjectedEquation(space.galerkin(), problem, Z0, sketch)
            if space.is_whole:
                return _Settled(small, 0.0, len(changes) + 1, "projection")
            rates = np.linalg.eigvals(small.H)
            try:
                solutions = small.at_all_scales(first, last)
            except (ConvergenceError, NoSolutionError):
                # The projection of a stable model may be unstable, but not for long.
                if next(failures) > 3 * PATIENCE:
                    raise
                space.grow(rates)
                continue
            before = samples
            samples = {time: small.sample(Y, time) for time, Y in solutions.items()}
        if before is not None:
            changes.append(largest_change(before, samples))
            report(Progress(len(changes), changes[-1], space.dimension, "projection"))
            if changes[-1] <= options.tol or _has_stalled(changes) or len(small.H) > LARGEST:
                return _Settled(small, changes[-1], len(changes), "projection")
        is_slow = len(changes) > 2 and changes[-2] < GOOD_GAIN * changes[-1]
        resonance = small.lacking_resonance(solutions[last], last) if is_slow else None
        with phase("orthogonalization"):
            space.grow(np.r_[rates, np.linalg.eigvals(small.closed_loop(solutions[last]))], resonance)


def _project(
    operators: Operators, equation: Riccati, B: Matrix, Z0: Matrix, times: Vector, options: Options
) -> _Settled:
    """Choose the space: the whole one, that of a structure, or that of the pencil. Z0 is in its units."""
    pencil, problem = equation.pencil, equation.standard
    dtype = float if equation.is_real and not np.iscomplexobj(Z0) else complex
    sources = beside(equation.constant.Z, equation.S, pencil.apply_E(Z0))
    sources = sources[:, sources.any(axis=0)]
    subspace = SplitSubspace(pencil, dtype, penalized_states(operators))
    if goes_dense(pencil, sources.shape[1], options):
        subspace.fill()
        return _Settled(ProjectedEquation(subspace.galerkin(), problem, Z0, Sketch(problem)))

    # With no time beyond zero, any other will do for the poles.
    times = times if times.any() else np.ones(1)
    first, last = times[times > 0].min(), times.max()
    settle = partial(_settle, equation=equation, Z0=Z0, times=times, options=options)
    outputs = adjoint(equation.units.from_equations(sources))
    structure = find_structure(operators, options, B, outputs, np.zeros((len(outputs), B.shape[1])))
    if structure is not None and sources.size:
        with suppress(NotDefinite):
            return settle(StructureSpace(structure, pencil, equation.units, first, last))
    return settle(PencilSpace(subspace, sources, first, last))


def _solve(
    operators: Operators, B: Matrix, cost: Cost, Z0: Matrix, times: Vector, options: Options
) -> Trajectory:
    resources = operators.resources
    require_room("X0", Z0, resources)
    operators.rescale(B if B.size else None, cost.C if B.size else None)
    plant = operators.pencil()
    require_fit(operators, B, cost, transposed=True, gain_only=False)
    equation = riccati_equation(operators, plant, B, cost, discrete=False)
    units = equation.units
    settled = _project(
        operators, equation, B, equation.pencil.project_right(units.to_states(Z0)), times, options
    )
    small = settled.small
    with resources.phase("projected"):
        solutions = small.at(times)
    with resources.phase("verification"):
        error = max(settled.change, small.rounding_error(times, solutions))
        residuals = np.array([small.residual(Y) for Y in solutions])
    # From the factors of Y the gain keeps digits that a large Y itself has lost.
    inputs = equation.input_basis @ adjoint(small.G)
    backend = plant.factorizations.name
    return Trajectory(
        times=times,
        basis=units.from_states(small.galerkin.lift(np.eye(len(small.H)))),
        coordinates=np.array([Y.to_dense() for Y in solutions]),
        _small_gains=np.array([(inputs @ Y.Z * Y.signs) @ adjoint(Y.Z) for Y in solutions]),
        _cross_gain=np.linalg.solve(equation.R, adjoint(units.from_equations(equation.S))),
        _E=operators.given[1],
        residuals=residuals,
        error=error,
        converged=error <= options.tol,
        stats=Stats(settled.method, backend, settled.rounds, *resources.totals()),
    )


def _initial_factor(X0: Any, n: int) -> Matrix:
    """A factor of X0, given as a solution, a Hermitian matrix, or a factor that is not square."""
    if X0 is None:
        return np.zeros((n, 0))
    if isinstance(X0, LowRankSolution):
        if X0.Z is None:
            raise InputError("X0 holds only a gain. Solve without gain_only=True.")
        Z = checks.dense_matrix("X0.Z", X0.Z, rows=n)
        X = Factored.weighted(Z, checks.weight_matrix("X0.D", X0.D, Z.shape[1]))
    else:
        Z = checks.dense_matrix("X0", X0, rows=n)
        if Z.shape[1] != n:
            return Z
        X = Factored.graded(checks.hermitian_matrix("X0", Z, n))
    if X[X.signs < 0].norm() > 1e-7 * X.norm():
        raise InputError(
            "X0 must be positive semidefinite: otherwise X may escape to infinity in finite time."
        )
    return X[X.signs > 0].Z


def _without_states(times: Vector, m: int) -> Trajectory:
    return Trajectory(
        times=times,
        basis=np.zeros((0, 0)),
        coordinates=np.zeros((len(times), 0, 0)),
        _small_gains=np.zeros((len(times), m, 0)),
        _cross_gain=np.zeros((m, 0)),
        _E=None,
        residuals=np.zeros(len(times)),
        error=0.0,
        converged=True,
        stats=Stats("dense"),
    )


def _complain(result: Trajectory, options: Options) -> None:
    shortfall = f"X or K may be off by {result.error:.1e}, above tol = {options.tol:.1e}"
    if result.basis.shape[1] <= LARGEST or result.error <= NOISE:
        warn(f"{shortfall}: that is the level of rounding errors, which more vectors do not lower.")
    elif options.strict:
        raise ConvergenceError(
            f"{shortfall}, with {result.basis.shape[1]} vectors: the model is too weakly damped or too stiff "
            "for one basis. Loosen tol, or reduce the model first.",
            result,
        )


@collective
def differential_riccati(
    A: Any,
    B: Any,
    C: Any,
    times: Any,
    *,
    E: Any = None,
    R: Any = None,
    S: Any = None,
    X0: Any = None,
    **options: Unpack[Keywords],
) -> Trajectory:
    """Solve E* X' E = A* X E + E* X A − (E* X B + S) R⁻¹ (B* X E + S*) + C* C from X(0) = X0.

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
    S
        The n × m cross term, by default zero. If C* C − S R⁻¹ S* is indefinite, so may X be.
    X0
        Positive semidefinite: a `LowRankSolution`, an n × n matrix, or a narrower factor Z for Z Z*.
    **options
        Those of `care`. `method` is "auto" or "dense". `tol`, by default 1e-7, is the relative change of
        X and K at which the basis is large enough.

    Returns
    -------
    Trajectory
        Its item k is the `LowRankSolution` at `times[k]`. `K` holds all gains, and `error` estimates
        their relative error.

    Raises
    ------
    ConvergenceError
        If X has no low rank, or outgrows floating point.
    NoSolutionError
        If S lets X escape to infinity before the last time.

    Warns
    -----
    AccuracyWarning
        If rounding errors keep `error` above `tol`, or without a `tol` above 1e-6.

    Examples
    --------
    >>> result = differential_riccati([[0.0]], [1], [1], [0, 1])
    >>> bool(np.isclose(result[1].K[0, 0], np.tanh(1)))
    True
    """
    checked = Options.parse(options, ("auto", "dense"))
    is_tol_given = options.get("tol") is not None
    checked = checked if is_tol_given else replace(checked, tol=SETTLED)
    A = checks.square_operator("A", A)
    n = A.shape[0]
    times = checks.dense_matrix("times", times).ravel().copy()
    E = None if E is None else checks.square_operator("E", E, n)
    B = checks.dense_matrix("B", B, rows=n)
    C = checks.dense_matrix("C", C, columns=n)
    if np.iscomplexobj(times) or not times.size or times.min() < 0:
        raise InputError("times must be one or more real numbers t ≥ 0, counted from X0.")
    cost = checked_cost(C, B.shape[1], R=R, S=S)
    _, signs = inverse_root(cost.R)
    if (signs < 0).any():
        raise InputError("R must be positive definite: otherwise X may escape to infinity in finite time.")
    Z0 = _initial_factor(X0, n)
    if not n:
        return _without_states(times, B.shape[1])
    with session(A, E, checked, len(C) + Z0.shape[1]) as operators:
        result = _solve(operators, B, cost, Z0, times, checked)
    if result.error > (checked.tol if is_tol_given else HARMLESS):
        _complain(result, checked)
    return result
