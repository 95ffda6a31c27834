"""Lyapunov and Stein equations."""

from dataclasses import replace
from typing import Any, NotRequired, TypedDict, Unpack

from ..core import checks
from ..core.errors import InputError
from ..core.linalg import Matrix, adjoint
from ..core.results import LowRankSolution
from ..iterations.spectrum import require_stable
from ..pencils.base import Pencil
from ..pencils.operators import Operators
from .bilinear import checked_terms, solve_bilinear
from .driver import Driver
from .equations import Lyapunov
from .goal import Goal
from .journal import GaveUp
from .methods import goes_dense
from .monitor import Stop
from .options import LINEAR_METHODS, Keywords, Options
from .session import collective, require_room, session
from .starts import initial_guess, require_stable_where_excited, solve_densely
from .structured import solve_structure
from .verification import Outcome, verify


class Terms(TypedDict):
    """What makes a linear equation, beside its pencil and its constant term."""

    discrete: bool
    weight: NotRequired[Any]
    goal: NotRequired[Goal | None]


def _equation(
    operators: Operators,
    pencil: Pencil,
    W: Matrix,
    *,
    transposed: bool,
    discrete: bool,
    weight: Any = None,
    goal: Goal | None = None,
) -> Lyapunov:
    """Check the data, and bring it to the pencil's units."""
    units = operators.units
    if transposed:
        pencil = pencil.H
        units = units.H
    weight = checks.weight_matrix("weight", weight, W.shape[1])
    require_room("C" if transposed else "B", W, operators.resources)
    operators.require_consistent(W, transposed)
    equation = Lyapunov(pencil, units.to_equations(W), weight, discrete)
    if goal is not None and goal.outputs is not None:
        goal = replace(goal, outputs=units.H.to_equations(goal.outputs))
    equation.units = units
    equation.goal = goal if pencil.has_adjoint else None
    return equation


def _outcome(
    operators: Operators, equation: Lyapunov, W: Matrix, driver: Driver, transposed: bool, X0: Any
) -> Outcome:
    """Solve densely if the equation is small, else by projecting a structure, else by the driver's rounds."""
    pencil = equation.pencil
    X = initial_guess(equation, X0)
    if not equation.constant.rank:
        return verify(equation, X[:0], driver.options.tol)
    if driver.is_dense and pencil.order < pencil.n:
        if pencil.is_unstable_at_infinity():
            require_stable(pencil)
        if require_stable_where_excited(equation):
            driver.be_careful()
        return driver.solve(equation, X)
    if driver.is_dense:
        outcome = solve_densely(operators, equation, driver, transposed)
        if outcome is not None:
            return outcome
        driver.be_careful()
    if driver.options.method == "auto":
        ports = (None, adjoint(W)) if transposed else (W, None)
        outcome = solve_structure(operators, equation, X, driver, transposed, *ports)
        if outcome is not None:
            return outcome
    return driver.solve(equation, X)


def solve_linear(
    operators: Operators,
    pencil: Pencil,
    W: Matrix,
    options: Options,
    *,
    transposed: bool,
    X0: Any = None,
    **terms: Unpack[Terms],
) -> LowRankSolution:
    """Solve for W = B, or if `transposed` for W = C*, on the model's `pencil`.

    W, the goal's outputs and the result are in the user's units.
    """
    equation = _equation(operators, pencil, W, transposed=transposed, **terms)
    driver = Driver(equation.pencil, options, goes_dense(pencil, equation.constant.rank, options))
    return driver.finish(equation, _outcome(operators, equation, W, driver, transposed, X0))


def attempt_linear(
    operators: Operators,
    pencil: Pencil,
    W: Matrix,
    options: Options,
    *,
    transposed: bool,
    X0: Any = None,
    switch: bool = True,
    **terms: Unpack[Terms],
) -> LowRankSolution | GaveUp:
    """As `solve_linear`, but return `GaveUp` where the method fails, or without `switch` stagnates."""
    equation = _equation(operators, pencil, W, transposed=transposed, **terms)
    driver = Driver(equation.pencil, options, goes_dense(pencil, equation.constant.rank, options), switch)
    outcome = _outcome(operators, equation, W, driver, transposed, X0)
    has_converged = outcome.residual <= options.tol and outcome.is_settled
    if not has_converged and outcome.stop not in (
        None,
        Stop.SETTLED,
        Stop.INTERRUPTED,
        Stop.MAXITER,
        Stop.INNER_SOLVE,
    ):
        return driver.journal.gave_up(driver.solution(equation, outcome), outcome, equation.goal)
    return driver.finish(equation, outcome)


def solve_lyapunov(
    A: Any,
    B: Any,
    C: Any,
    E: Any,
    weight: Any,
    X0: Any,
    keywords: Keywords,
    discrete: bool,
    goal: Goal | None = None,
    N: Any = None,
) -> LowRankSolution:
    """Check the user's arguments and solve."""
    options = Options.parse(keywords, LINEAR_METHODS, discrete)
    if (B is None) == (C is None):
        raise InputError("Give either B, for the controllability equation, or C, for the observability one.")
    A = checks.square_operator("A", A)
    n = A.shape[0]
    E = None if E is None else checks.square_operator("E", E, n)
    W = checks.dense_matrix("B", B, rows=n) if C is None else adjoint(checks.dense_matrix("C", C, columns=n))
    N = checked_terms(N, n)
    with session(A, E, options, W.shape[1]) as operators:
        operators.rescale()
        pencil = operators.pencil(sign=int(discrete))
        if N:
            return solve_bilinear(operators, pencil, W, N, options, B is None, weight, X0)
        return solve_linear(
            operators,
            pencil,
            W,
            options,
            transposed=B is None,
            discrete=discrete,
            weight=weight,
            X0=X0,
            goal=goal,
        )


@collective
def lyapunov(
    A: Any,
    B: Any = None,
    *,
    C: Any = None,
    E: Any = None,
    weight: Any = None,
    X0: LowRankSolution | None = None,
    N: Any = None,
    **options: Unpack[Keywords],
) -> LowRankSolution:
    """Solve A X E* + E X A* + B B* = 0, or given C, A* X E + E* X A + C* C = 0.

    The options, from `tol` on, are shared by all sparse solvers and all functions of a system.

    Parameters
    ----------
    A
        n × n, real or complex: sparse, dense, or with a `backend` of your own a `LinearOperator`.
        The eigenvalues of (A, E) must have negative real parts.
    B, C
        n × m and p × n. Give exactly one. A vector is one column of B, or one row of C.
    E
        n × n, by default the identity. If it is singular, B or C is projected onto the finite eigenvalues.
    weight
        A Hermitian matrix W, which may be indefinite, or a number. It turns B B* into B W B* and C* C into
        C* W C.
    X0
        An earlier solution to go on from, such as an error's `partial`. It is ignored if zero is better.
    N
        A list of n × n matrices, as in a bilinear model. It adds Σ Nₖ X Nₖ*, or given C, Σ Nₖ* X Nₖ.

    Other Parameters
    ----------------
    tol : float
        The residual to be reached, ‖left side‖₂ / ‖constant term‖₂. The default is 1e-10.
    method : str
        "auto", "adi", "rational_krylov", "extended_krylov" or "dense". By default small problems are solved
        densely, and others by ADI, from which rational Krylov takes over if it stagnates.
    maxiter : int
        The most steps for one equation, by default 2000.
    shifts : str or array_like
        For the ADI methods: "adaptive" (the default), "projection", "wachspress" or "penzl"; or numbers s
        with Re s < 0, for solves with A + s E in a cycle. In discrete time they lie inside the unit circle.
    galerkin : bool
        Let the ADI methods end early, with the Galerkin solution on their columns. It pays with poor shifts.
    backend : str or Backend
        What solves with A + s E: "auto", "lanes", "superlu", "qdldl", "rslab", "cholmod", "amg", "mumps", or
        a solver of your own. By default it is chosen from the symmetry and the predicted fill.
    memory : float
        The bytes that kept factorizations may take. By default, a share of what is available.
    workers : int
        The number of threads. By default the number of cores, up to 4.
    progress : bool
        Show a bar on standard error.
    callback : callable
        Is called with a `Progress` after each step.
    strict : bool
        If False, return the partial solution instead of raising `ConvergenceError`.

    Returns
    -------
    LowRankSolution
        X = Z Z*, or Z D Z* if it is indefinite, with the residual recomputed from Z.

    Raises
    ------
    UnstableError
        If B or C excites an eigenvalue that is not stable.
    NoSolutionError
        If the Nₖ are so large that the model is not stable in the mean square.
    ConvergenceError
        If `tol` is not reached, as when X has no low rank. Its `partial` is the best solution found.
    InputError
        For a wrong shape, an entry that is not finite, or a bad option.
    Interrupted
        On Ctrl-C.

    Warns
    -----
    AccuracyWarning
        If only rounding errors or the units keep the residual above `tol`. Then `converged` is False.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> model = lr.gallery.heat(6)
    >>> X = lr.lyapunov(model.A, B=model.B)
    >>> X.shape, X.residual < 1e-10
    ((36, 36), True)
    """
    return solve_lyapunov(A, B, C, E, weight, X0, options, discrete=False, N=N)


@collective
def stein(
    A: Any,
    B: Any = None,
    *,
    C: Any = None,
    E: Any = None,
    weight: Any = None,
    X0: LowRankSolution | None = None,
    **options: Unpack[Keywords],
) -> LowRankSolution:
    """Solve A X A* − E X E* + B B* = 0, or given C, A* X A − E* X E + C* C = 0.

    Parameters
    ----------
    A, E
        As for `lyapunov`, but with the eigenvalues of (A, E) inside the unit circle.
    B, C, weight, X0
        As for `lyapunov`.
    **options
        Those of `lyapunov`. The shift 0 is a step of the low-rank Smith iteration.

    Returns
    -------
    LowRankSolution
        X = Z Z*, or Z D Z* if it is indefinite, with the residual recomputed from Z.

    Raises
    ------
    UnstableError
        If B or C excites an eigenvalue on or outside the unit circle.
    ConvergenceError
        If `tol` is not reached, as when X has no low rank. Its `partial` is the best solution found.

    Warns
    -----
    AccuracyWarning
        If only rounding errors or the units keep the residual above `tol`. Then `converged` is False.

    Examples
    --------
    >>> stein([[0.5]], B=[3]).to_dense().round(12)
    array([[12.]])
    """
    return solve_lyapunov(A, B, C, E, weight, X0, options, discrete=True)
