"""Continuous and discrete algebraic Riccati equations."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..backends.protocol import SingularShift
from ..core import checks
from ..core.errors import InputError, NoSolutionError, UnstableError, show_eigenvalue
from ..core.factors import Factored
from ..core.linalg import Matrix
from ..core.results import LowRankSolution
from ..iterations.spectrum import unstable_modes
from ..pencils.base import Pencil
from ..pencils.build import Model
from .driver import Driver, closed_loop
from .equations import Care, Dare
from .gain_only import solve_for_gain
from .methods import goes_dense
from .monitor import ABANDONED
from .options import RICCATI_METHODS, Keywords, Options
from .session import collective, session
from .stabilization import check_gain, cost_of_gain, stabilize
from .starts import initial_guess, solve_densely

ATTEMPTS = 4


def _stabilizing_solution(
    equation: Care, X: Factored, driver: Driver, gain_only: bool, dense: bool
) -> LowRankSolution:
    """Solve, and make sure of the closed loop.

    Most plants are stable, so the first attempt does not look for unstable modes. They either show
    in the iteration, or, if C does not see them, in the check of its result.
    """
    searched = dense or bool(X.rank)
    X = stabilize(equation, X) if searched else X
    for attempt in range(ATTEMPTS):
        try:
            if gain_only:
                K, residual, stop, loop = solve_for_gain(equation, X, driver, not searched)
            else:
                outcome = driver.solve(equation, X, watch_stability=not searched)
                residual, stop, loop = outcome.residual, outcome.stop, closed_loop(equation, outcome.X)
        except UnstableError as error:
            if searched:
                raise _not_stabilized(error.eigenvalue or 0) from None
            X, searched = stabilize(equation, X), True
            continue
        solved = residual <= driver.options.tol or stop is None
        proven = equation.is_plain and not searched and solved and _is_stable(equation.pencil)
        abandoned = stop in ABANDONED or searched
        if not proven and not (abandoned and not solved):
            modes = unstable_modes(loop if solved else closed_loop(equation, X), seed=attempt + 100)
            if len(modes.values):
                if attempt == ATTEMPTS - 1:
                    raise _not_stabilized(loop.eigenvalue(modes.values[0]))
                # Mirroring the modes leaves the residual as it is, so what is solved stays solved.
                X = (
                    stabilize(equation, outcome.X, modes)
                    if solved and not gain_only
                    else stabilize(equation, X)
                )
                searched = True
                continue
        if gain_only:
            return driver.conclude(LowRankSolution(Z=None, K=K, **driver.report(residual)), stop)
        return driver.finish(equation, outcome)
    raise AssertionError("The last attempt returns or raises.")


def _is_stable(plant: Pencil) -> bool:
    """Whether the open loop is stable, where that is cheaper to settle than the closed one."""
    return plant.surely_stable() or (plant.hermitian and not len(unstable_modes(plant).values))


def _not_stabilized(eigenvalue: complex) -> NoSolutionError:
    return NoSolutionError(
        f"No stabilizing solution was found: the closed loop keeps an eigenvalue near {show_eigenvalue(eigenvalue)}. "
        "Check that C sees every undamped mode, and that an indefinite weight is not too negative.",
        eigenvalue,
    )


def _equation(
    model: Model, pencil: Pencil, data: tuple[Matrix, ...], discrete: bool, dense: bool, transposed: bool
) -> Care:
    if not discrete:
        return Care(pencil, *data)
    equation = Dare(pencil, *data, sign=1)
    if dense and pencil.order == pencil.n:
        return equation
    for sign in (1, -1):
        # The transform needs A + E to be regular. If it is not, (−A, −B) has the same DARE.
        try:
            equation.standard  # noqa: B018
        except SingularShift:
            flipped = model.pencil(-1)
            equation = Dare(flipped.H if transposed else flipped, *data, sign=-sign)
        else:
            return equation
    raise InputError('(A, E) has both 1 and −1 as eigenvalues, which only method="dense" can handle.')


def solve_riccati(
    model: Model,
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
) -> LowRankSolution:
    """Solve the control equation on the model's `pencil`, or if not `transposed` that of its adjoint."""
    pencil, (n, m) = pencil.H if transposed else pencil, B.shape
    S = np.zeros((n, m)) if S is None else checks.dense_matrix("S", S, n, m)
    data = B, C, checks.weight_matrix("weight", weight, len(C)), checks.weight_matrix("R", R, m), S
    K0 = None if K0 is None else checks.dense_matrix("K0", K0, m, n)
    if gain_only and (discrete or options.galerkin or options.method not in ("auto", "radi")):
        raise InputError(
            'gain_only=True needs a continuous-time equation and method="radi", without galerkin.'
        )
    options = replace(options, method="radi") if gain_only else options
    dense = goes_dense(pencil, len(C), options)
    equation = _equation(model, pencil, data, discrete, dense, transposed)
    if K0 is not None and equation.is_real and np.iscomplexobj(K0):
        raise InputError("K0 is complex, but the equation is real.")
    driver, X = Driver(equation.pencil, options, dense), initial_guess(equation, X0)
    if not n or (dense and pencil.order == n):
        if K0 is not None and n:
            check_gain(equation, K0)
        return driver.finish(equation, solve_densely(model, equation, driver, transposed))
    if K0 is not None and X0 is None:
        X, stop = cost_of_gain(equation, K0, driver)
        if stop in ABANDONED:
            return driver.finish(equation, driver.verify(equation, X, stop))
    return _stabilizing_solution(equation, X, driver, gain_only, dense)


def _solve(
    A: Any, B: Any, C: Any, E: Any, keywords: Keywords, discrete: bool, **terms: Any
) -> LowRankSolution:
    options = Options.parse(keywords, RICCATI_METHODS, discrete)
    A = checks.square_operator("A", A)
    n = A.shape[0]
    E = None if E is None else checks.square_operator("E", E, n)
    B, C = checks.dense_matrix("B", B, rows=n), checks.dense_matrix("C", C, columns=n)
    with session(A, E, options, len(C)) as model:
        return solve_riccati(
            model, model.pencil(sign=int(discrete)), B, C, options, discrete=discrete, **terms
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
    return _solve(A, B, C, E, options, False, R=R, S=S, weight=weight, K0=K0, X0=X0, gain_only=gain_only)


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
    return _solve(A, B, C, E, options, True, R=R, S=S, weight=weight, K0=K0, X0=X0)
