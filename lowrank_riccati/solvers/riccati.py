"""Continuous and discrete algebraic Riccati equations."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from ..backends.protocol import SingularShift
from ..core import checks
from ..core.errors import InputError, UnstableError
from ..core.factors import Factored
from ..core.linalg import Matrix, adjoint
from ..core.results import LowRankSolution
from ..iterations.spectrum import Modes, unstable_modes
from ..pencils.base import Pencil
from ..pencils.operators import Operators
from .driver import Driver
from .equations import Care, Dare, Riccati
from .gain_only import solve_for_gain
from .goal import GAIN_GOAL, Goal
from .methods import goes_dense
from .monitor import ABANDONED, Stop
from .options import RICCATI_METHODS, Keywords, Options
from .session import collective, require_room, session
from .stabilization import check_gain, cost_of_gain, not_stabilized, stabilize
from .starts import initial_guess, solve_densely
from .structured import solve_structure
from .verification import verify

ATTEMPTS = 4
#: B, C, the weight, R and S.
Terms = tuple[Matrix, Matrix, Matrix, Matrix, Matrix]


def _is_stable(plant: Pencil) -> bool:
    """Whether the open loop is stable, where that is cheaper to settle than the closed one."""
    return plant.surely_stable() or (plant.hermitian and not len(unstable_modes(plant).values))


def _unstable_loop(equation: Riccati, L: Matrix, is_new: bool, seed: int) -> tuple[Pencil, Modes | None]:
    """Return the closed loop of the feedback L, and its unstable modes if it has any.

    If the plant is stable and the equation plain, a semidefinite solution stabilizes without a search.
    `is_new` says that the plant has not shown an unstable mode so far.
    """
    loop = equation.standard.with_feedback(L)
    if equation.is_plain and is_new and _is_stable(equation.pencil):
        return loop, None
    modes = unstable_modes(loop, seed=seed)
    return loop, modes if len(modes.values) else None


def _stabilizing_solution(
    equation: Riccati, X: Factored, driver: Driver, gain_only: bool, searched: bool
) -> LowRankSolution:
    """Solve from X, and make sure of the closed loop. With `searched`, look for unstable modes first.

    Most plants are stable, and are spared that search. Their unstable modes would either show in the
    iteration, or, if C does not see them, in the check of its result.
    """
    eigenvalue, K, nothing = 0j, None, X[:0]
    X = stabilize(equation, X) if searched else X
    for attempt in range(ATTEMPTS):
        try:
            if gain_only:
                outcome, K = solve_for_gain(equation, X, driver, not searched)
            else:
                restart = partial(stabilize, equation, nothing) if searched else None
                outcome = driver.solve(equation, X, watch_stability=not searched, restart=restart)
        except UnstableError as error:
            X, searched = stabilize(equation, X, seed=100 * attempt), True
            eigenvalue = error.eigenvalue or 0
            continue
        if outcome.stop is not None:
            return driver.finish(equation, outcome, K)
        try:
            L = equation.standard.feedback(outcome.X) if K is None else equation.feedback_of(K)
            loop, modes = _unstable_loop(equation, L, not searched, seed=1000 + attempt)
            if modes is None:
                return driver.finish(equation, outcome, K)
            # Mirroring the modes leaves the residual as it is, so what is solved stays solved.
            X = stabilize(equation, X) if gain_only else stabilize(equation, outcome.X, modes)
        except KeyboardInterrupt:
            return driver.finish(equation, outcome._replace(stop=Stop.INTERRUPTED), K)
        eigenvalue, searched = loop.eigenvalue(modes.values[0]), True
    raise not_stabilized(eigenvalue)


def _dare(operators: Operators, pencil: Pencil, terms: Terms, transposed: bool) -> Dare:
    """The DARE with a standard form. If A + E is singular, that of (−A, −B) serves: it has the same X."""
    for sign in (1, -1):
        with suppress(SingularShift):
            if sign < 0:
                pencil = operators.pencil(sign).H if transposed else operators.pencil(sign)
            equation = Dare(pencil, *terms, sign)
            equation.standard  # noqa: B018
            return equation
    raise InputError('(A, E) has both 1 and −1 as eigenvalues, which only method="dense" can handle.')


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
    weight: Any = None,
    K0: Any = None,
    X0: Any = None,
    gain_only: bool = False,
    goal: Goal = GAIN_GOAL,
) -> LowRankSolution:
    """Solve the control equation on the model's `pencil`, or if not `transposed` that of its adjoint.

    The data and the result are in the user's units.
    """
    (pencil, units), (n, m) = (
        (pencil.H, operators.units.H) if transposed else (pencil, operators.units),
        B.shape,
    )
    require_room("C" if transposed else "B", C.T, operators.resources, steps=not gain_only)
    require_room("B" if transposed else "C", B, operators.resources, steps=False)
    S = np.zeros((n, m)) if S is None else checks.dense_matrix("S", S, n, m)
    operators.require_consistent(B, not transposed)
    operators.require_consistent(np.c_[C.conj().T, S], transposed)
    is_auto, sources = options.method == "auto" and K0 is None, np.hstack([adjoint(C), S[:, S.any(axis=0)]])
    ports = (B, adjoint(sources)) if transposed else (sources, adjoint(B))
    B, C, S = units.H.to_equations(B), units.to_equations(C.T).T, units.to_equations(S)
    data = B, C, checks.weight_matrix("weight", weight, len(C)), checks.weight_matrix("R", R, m), S
    K0 = None if K0 is None else units.to_equations(checks.dense_matrix("K0", K0, m, n).T).T
    if gain_only and (discrete or options.galerkin or options.method not in ("auto", "radi")):
        raise InputError(
            'gain_only=True needs a continuous-time equation and method="radi", without galerkin.'
        )
    options = replace(options, method="radi") if gain_only else options
    dense = goes_dense(pencil, len(C), options)
    directly = not n or (dense and pencil.order == n)
    if discrete:
        equation: Riccati = (
            Dare(pencil, *data, 1) if directly and K0 is None else _dare(operators, pencil, data, transposed)
        )
    else:
        equation = Care(pencil, *data)
    if not equation.has_definite_R and (gain_only or K0 is not None or options.method == "newton_adi"):
        raise InputError('K0, gain_only and method="newton_adi" need a positive definite R.')
    equation.units, equation.goal = units, goal if B.any() else None
    if K0 is not None and equation.is_real and np.iscomplexobj(K0):
        raise InputError("K0 is complex, but the equation is real.")
    driver, X = Driver(equation.pencil, options, dense), initial_guess(equation, X0)
    if directly:
        if K0 is not None and n:
            check_gain(equation, K0)
        restart = partial(stabilize, equation, X[:0])
        if (outcome := solve_densely(operators, equation, driver, transposed, restart)) is not None:
            return driver.finish(equation, outcome)
        driver.be_careful()
    is_auto = is_auto and equation.has_definite_R
    if (
        is_auto
        and (outcome := solve_structure(operators, equation, X, driver, transposed, *ports)) is not None
    ):
        return driver.finish(equation, outcome, equation.gain(outcome.X) if gain_only else None)
    if K0 is not None and not X.rank:
        X, stop = cost_of_gain(equation, K0, driver)
        if stop in ABANDONED:
            return driver.finish(equation, verify(equation, X, options.tol, stop))
    return _stabilizing_solution(equation, X, driver, gain_only, searched=dense or bool(X.rank))


def solve_control(
    A: Any, B: Any, C: Any, E: Any, keywords: Keywords, discrete: bool, **terms: Any
) -> LowRankSolution:
    """Check the user's arguments and solve."""
    options = Options.parse(keywords, RICCATI_METHODS, discrete)
    A = checks.square_operator("A", A)
    n = A.shape[0]
    E = None if E is None else checks.square_operator("E", E, n)
    B, C = checks.dense_matrix("B", B, rows=n), checks.dense_matrix("C", C, columns=n)
    with session(A, E, options, len(C)) as operators:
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

    The result's K = R⁻¹ (B* X E + S*) is the gain of u = −K x. R is positive definite, and a Hermitian
    `weight` W turns C* C into C* W C. `K0` is a stabilizing gain to start from; without it, unstable
    modes are found and moved. `gain_only=True` keeps no factor of X. `method` is "auto", "radi",
    "newton_adi", "rational_krylov", "extended_krylov" or "dense"; the other options are `lyapunov`'s.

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

    The result's K = (R + B* X B)⁻¹ (B* X A + S*) is the gain of u = −K x. The rest is as for `care`.

    >>> dare([[2.0]], [1], [0]).K.round(12)
    array([[1.5]])
    """
    return solve_control(A, B, C, E, options, True, R=R, S=S, weight=weight, K0=K0, X0=X0)
