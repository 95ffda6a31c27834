"""Lyapunov and Stein equations."""

from dataclasses import replace
from typing import Any, Unpack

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
from .methods import goes_dense
from .options import LINEAR_METHODS, Keywords, Options
from .session import collective, require_room, session
from .starts import initial_guess, require_stable_where_excited, solve_densely
from .structured import solve_structure
from .verification import verify


def solve_linear(
    operators: Operators,
    pencil: Pencil,
    W: Matrix,
    options: Options,
    *,
    transposed: bool,
    discrete: bool,
    weight: Any = None,
    X0: Any = None,
    goal: Goal | None = None,
) -> LowRankSolution:
    """Solve for W = B, or if `transposed` for W = C*, on the model's `pencil`.

    W, the goal's outputs and the result are in the user's units.
    """
    pencil, units = (pencil.H, operators.units.H) if transposed else (pencil, operators.units)
    weight = checks.weight_matrix("weight", weight, W.shape[1])
    require_room("C" if transposed else "B", W, operators.resources)
    operators.require_consistent(W, transposed)
    equation = Lyapunov(pencil, units.to_equations(W), weight, discrete)
    if goal is not None and goal.outputs is not None:
        goal = replace(goal, outputs=units.H.to_equations(goal.outputs))
    equation.units, equation.goal = units, goal if pencil.has_adjoint else None
    X, dense = initial_guess(equation, X0), goes_dense(pencil, equation.constant.rank, options)
    driver = Driver(pencil, options, dense)
    if not equation.constant.rank:
        return driver.finish(equation, verify(equation, X[:0], options.tol))
    if dense and pencil.order == pencil.n:
        if (outcome := solve_densely(operators, equation, driver, transposed)) is not None:
            return driver.finish(equation, outcome)
        driver.be_careful()
    elif dense:
        if pencil.is_unstable_at_infinity():
            require_stable(pencil)
        if require_stable_where_excited(equation):
            driver.be_careful()
    if options.method == "auto" and not (dense and pencil.order < pencil.n):
        ports = (None, adjoint(W)) if transposed else (W, None)
        if (outcome := solve_structure(operators, equation, X, driver, transposed, *ports)) is not None:
            return driver.finish(equation, outcome)
    return driver.finish(equation, driver.solve(equation, X))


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

    (A, E) must be stable. A Hermitian `weight` W turns B B* into B W B* and C* C into C* W C.
    A list `N` of n × n matrices adds Σ Nₖ X Nₖ*, or given C, Σ Nₖ* X Nₖ, as in bilinear models.
    `X0` is an earlier solution to go on from. The options are `method` ("auto", "adi",
    "rational_krylov", "extended_krylov", "dense"), `tol`, `maxiter`, `backend`, `memory`, `workers`,
    `progress`, `callback`, `strict`, `galerkin`, and `shifts`: a strategy's name, or numbers s with
    Re s < 0 for solves with A + s E.

    >>> import lowrank_riccati as lr
    >>> model = lr.gallery.heat(40)
    >>> X = lr.lyapunov(model.A, B=model.B)
    >>> X.converged, X.shape
    (True, (1600, 1600))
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

    The eigenvalues of (A, E) must lie inside the unit circle, and so must any `shifts`; the shift 0
    is a step of the low-rank Smith iteration. The rest is as for `lyapunov`.

    >>> stein([[0.5]], B=[3]).to_dense().round(12)
    array([[12.]])
    """
    return solve_lyapunov(A, B, C, E, weight, X0, options, discrete=True)
