"""Continuous and discrete algebraic Riccati equations: from the user's data to the route that solves them."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from ..backends.protocol import SingularShift
from ..core import checks
from ..core.errors import InputError
from ..core.linalg import Matrix, adjoint
from ..core.results import LowRankSolution
from ..pencils.base import Pencil
from ..pencils.operators import Operators
from .closed_loop import stabilizing_solution
from .cost import Cost
from .driver import Driver
from .equations import Care, Dare, Riccati
from .goal import GAIN_GOAL, Goal
from .methods import goes_dense
from .monitor import ABANDONED
from .options import RICCATI_METHODS, Keywords, Options
from .session import collective, require_room, session
from .stabilization import check_gain, cost_of_gain, stabilize
from .starts import initial_guess, solve_densely
from .structured import solve_structure
from .verification import verify


def checked_cost(C: Matrix, m: int, weight: Any = None, R: Any = None, S: Any = None, D: Any = None) -> Cost:
    """The cost of m inputs, with the defaults filled in."""
    p, n = C.shape
    return Cost(
        C=C,
        D=np.zeros((p, m)) if D is None else D,
        weight=checks.weight_matrix("weight", weight, p),
        R=checks.weight_matrix("R", R, m),
        S=np.zeros((n, m)) if S is None else checks.dense_matrix("S", S, n, m),
    )


def require_fit(operators: Operators, B: Matrix, cost: Cost, transposed: bool, gain_only: bool) -> None:
    """Refuse what does not fit the memory or the constraints."""
    # The filter equation has the system's B in the place of C, and messages use the user's letters.
    require_room("C" if transposed else "B", cost.C.T, operators.resources, steps=not gain_only)
    require_room("B" if transposed else "C", B, operators.resources, steps=False)
    operators.require_consistent(B, not transposed)
    operators.require_consistent(np.c_[adjoint(cost.C), cost.S], transposed)


def _ports(B: Matrix, cost: Cost, transposed: bool) -> tuple[Matrix, Matrix]:
    """The inputs and outputs of the plant that the equation involves. A cross term counts as outputs."""
    sources = np.hstack([adjoint(cost.C), cost.S[:, cost.S.any(axis=0)]])
    return (B, adjoint(sources)) if transposed else (sources, adjoint(B))


def _with_radi(options: Options, discrete: bool) -> Options:
    """The options for `gain_only`: no other method can do without the factor."""
    if discrete or options.galerkin or options.method not in ("auto", "radi"):
        raise InputError(
            'gain_only=True needs a continuous-time equation and method="radi", without galerkin.'
        )
    return replace(options, method="radi")


def _dare_with_standard_form(
    operators: Operators, pencil: Pencil, B: Matrix, cost: Cost, transposed: bool
) -> Dare:
    """The form solves with A + E. If that is singular, the DARE of (−A, −B) serves: it has the same X."""
    for sign in (1, -1):
        with suppress(SingularShift):
            if sign < 0:
                pencil = operators.pencil(sign).H if transposed else operators.pencil(sign)
            equation = Dare(pencil, B, cost, sign)
            _ = equation.standard  # Formed now, to see whether it can be.
            return equation
    raise InputError('(A, E) has both 1 and −1 as eigenvalues, which only method="dense" can handle.')


def riccati_equation(
    operators: Operators,
    pencil: Pencil,
    B: Matrix,
    cost: Cost,
    *,
    discrete: bool,
    transposed: bool = True,
    needs_standard_form: bool = True,
) -> Riccati:
    """The control equation of the plant `pencil`, or of its adjoint, from data in the user's units."""
    units = operators.units
    if transposed:
        pencil = pencil.H
        units = units.H
    B = units.H.to_equations(B)
    cost = cost._replace(C=units.to_equations(cost.C.T).T, S=units.to_equations(cost.S))
    equation: Riccati
    if not discrete:
        equation = Care(pencil, B, cost)
    elif needs_standard_form:
        equation = _dare_with_standard_form(operators, pencil, B, cost, transposed)
    else:
        equation = Dare(pencil, B, cost, sign=1)
    equation.units = units
    return equation


def solve_riccati(
    operators: Operators,
    pencil: Pencil,
    B: Matrix,
    C: Matrix,
    options: Options,
    *,
    discrete: bool,
    transposed: bool = True,
    R: Any = None,
    S: Any = None,
    D: Matrix | None = None,
    weight: Any = None,
    K0: Any = None,
    X0: Any = None,
    gain_only: bool = False,
    goal: Goal = GAIN_GOAL,
    is_candidate: bool = False,
) -> LowRankSolution:
    """Solve the control equation of the plant `pencil`, or if not `transposed` that of its adjoint.

    The data and the result are in the user's units. Three routes are tried in turn: the dense back end for a
    small plant, a projection for a lightly damped structure, and the low-rank iterations for all the rest.
    With `is_candidate` the caller measures the closed loop itself, so no doubt about that is voiced, and no
    Krylov method takes over where ADI stagnates.
    """
    n, m = B.shape
    cost = checked_cost(C, m, weight, R, S, D)
    require_fit(operators, B, cost, transposed, gain_only)

    # Choose the routes. The dense back end needs a regular E; else a small plant is iterated on whole.
    may_project = options.method == "auto" and K0 is None
    if gain_only:
        options = _with_radi(options, discrete)
    is_small = goes_dense(pencil, len(C), options)
    suits_dense_back_end = not n or (is_small and pencil.order == n)

    # Set up the equation.
    equation = riccati_equation(
        operators,
        pencil,
        B,
        cost,
        discrete=discrete,
        transposed=transposed,
        needs_standard_form=K0 is not None or not suits_dense_back_end,
    )
    equation.is_candidate = is_candidate
    equation.goal = goal if B.any() else None
    needs_convexity = gain_only or K0 is not None or options.method == "newton_adi"
    if needs_convexity and not (equation.has_definite_R and np.all(equation.standard.J > 0)):
        raise InputError(
            'K0, gain_only and method="newton_adi" need a positive definite R, and in discrete time a '
            "positive cost for inputs of the highest frequency."
        )
    if K0 is not None:
        K0 = equation.units.to_equations(checks.dense_matrix("K0", K0, m, n).T).T
    if K0 is not None and equation.is_real and np.iscomplexobj(K0):
        raise InputError("K0 is complex, but the equation is real.")
    driver = Driver(equation.pencil, options, is_small, switch=not is_candidate)
    X = initial_guess(equation, X0)

    # The first route. It declines a plant that is too stiff for it.
    if suits_dense_back_end:
        if K0 is not None and n:
            check_gain(equation, K0)
        stabilized_zero = partial(stabilize, equation, X[:0])
        outcome = solve_densely(operators, equation, driver, transposed, restart=stabilized_zero)
        if outcome is not None:
            return driver.finish(equation, outcome)
        driver.be_careful()

    # The second route. It declines all but lightly damped structures.
    if may_project:
        outcome = solve_structure(operators, equation, X, driver, transposed, *_ports(B, cost, transposed))
        if outcome is not None:
            return driver.finish(equation, outcome, equation.gain(outcome.X) if gain_only else None)

    # The third route, from X0, or else from the cost of K0, or else from zero.
    if K0 is not None and not X.rank:
        X, stop = cost_of_gain(equation, K0, driver)
        if stop in ABANDONED:
            return driver.finish(equation, verify(equation, X, options.tol, stop))
    # On a small plant a search costs little, and a start other than zero may destabilize a stable plant.
    search_first = is_small or bool(X.rank)
    return stabilizing_solution(equation, X, driver, gain_only=gain_only, search_first=search_first)


def solve_control(
    A: Any, B: Any, C: Any, E: Any, keywords: Keywords, discrete: bool, **terms: Any
) -> LowRankSolution:
    """Check the user's arguments and solve."""
    options = Options.parse(keywords, RICCATI_METHODS, discrete)
    A = checks.square_operator("A", A)
    n = A.shape[0]
    E = None if E is None else checks.square_operator("E", E, n)
    B = checks.dense_matrix("B", B, rows=n)
    C = checks.dense_matrix("C", C, columns=n)
    # A closed loop also solves for its feedback, whose rank is seldom far above that of C.
    columns = len(C) + min(B.shape[1], len(C))
    with session(A, E, options, columns) as operators:
        operators.rescale(B, C)
        return solve_riccati(
            operators, operators.pencil(sign=int(discrete)), B, C, options, discrete=discrete, **terms
        )


@collective
def care(
    A: Any,
    B: Any,
    C: Any,
    *,
    E: Any = None,
    R: Any = None,
    S: Any = None,
    weight: Any = None,
    K0: Any = None,
    X0: LowRankSolution | None = None,
    gain_only: bool = False,
    **options: Unpack[Keywords],
) -> LowRankSolution:
    """Solve A* X E + E* X A − (E* X B + S) R⁻¹ (B* X E + S*) + C* C = 0 for the stabilizing X.

    Parameters
    ----------
    A, E
        As for `lyapunov`, but they may be unstable. Unstable modes are found and moved.
    B, C
        n × m and p × n.
    R
        m × m, Hermitian and regular, or a number; by default the identity. It may be indefinite, except with
        `K0`, `gain_only` or "newton_adi".
    S
        The n × m cross term, by default zero.
    weight
        A Hermitian matrix W, which may be indefinite, or a number. It turns C* C into C* W C.
    K0
        A stabilizing m × n gain to start from.
    X0
        An earlier solution to go on from, such as an error's `partial`.
    gain_only
        Keep no factor of X, which saves its memory. It needs the method "radi" or "auto".
    **options
        Those of `lyapunov`, but `method` is "auto", "radi", "newton_adi", "rational_krylov",
        "extended_krylov" or "dense".

    Returns
    -------
    LowRankSolution
        X, and the gain K = R⁻¹ (B* X E + S*) of u = −K x.

    Raises
    ------
    NoSolutionError
        If no solution stabilizes, as when B cannot move an unstable mode.
    ConvergenceError
        If `tol` is not reached, as when X has no low rank. Its `partial` is the best solution found.
    InputError
        For a wrong shape, a singular R, a `K0` that does not stabilize, or a bad option.

    Warns
    -----
    AccuracyWarning
        If you gave a `tol`, and only rounding errors or the units keep the residual above it. Without one,
        a gain that has settled comes with no warning, and `residual` and `converged` tell the rest.

    Examples
    --------
    >>> care([[1.0]], [1], [0]).K.round(12)
    array([[2.]])
    """
    return solve_control(
        A, B, C, E, options, False, R=R, S=S, weight=weight, K0=K0, X0=X0, gain_only=gain_only
    )


@collective
def dare(
    A: Any,
    B: Any,
    C: Any,
    *,
    E: Any = None,
    R: Any = None,
    S: Any = None,
    weight: Any = None,
    K0: Any = None,
    X0: LowRankSolution | None = None,
    **options: Unpack[Keywords],
) -> LowRankSolution:
    """Solve A* X A − E* X E − (A* X B + S)(R + B* X B)⁻¹ (B* X A + S*) + C* C = 0 for the stabilizing X.

    Parameters
    ----------
    A, B, C, E, R, S, weight, K0, X0
        As for `care`, so R may be indefinite. `dense.dare` takes a singular R too.
    **options
        Those of `care`.

    Returns
    -------
    LowRankSolution
        X, and the gain K = (R + B* X B)⁻¹ (B* X A + S*) of u = −K x.

    Raises
    ------
    NoSolutionError
        If no solution stabilizes, as when B cannot move an unstable mode.
    ConvergenceError
        If `tol` is not reached, as when X has no low rank. Its `partial` is the best solution found.
    InputError
        As for `care`, and if a large (A, E) has both 1 and −1 as eigenvalues, or an input of the highest
        frequency has no cost. Only `method="dense"` solves those equations.

    Examples
    --------
    >>> dare([[2.0]], [1], [0]).K.round(12)
    array([[1.5]])
    """
    return solve_control(A, B, C, E, options, True, R=R, S=S, weight=weight, K0=K0, X0=X0)
