"""Solve a Riccati equation: try the methods in turn, and accept only what is verified to stabilize."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from ..core.errors import ConvergenceError, InputError, show_eigenvalue
from ..core.linalg import Matrix
from . import sda
from .balancing import rescaled, scalings
from .driver import (
    ACCEPTABLE,
    DOUBLING_STEPS,
    NEWTON_STEPS,
    PLAIN_STEPS,
    Options,
    Run,
    Step,
    is_backward_stable,
    iterate,
    not_converged,
    refine,
    rounding_caveat,
)
from .equation import Equation, Point
from .kernels import condition, norm, power_of_two
from .newton import newton, refinement_step
from .pencil import require_dichotomy, require_stabilizable, schur_solution
from .result import DenseSolution, Outcome
from .stability import BARELY_STABLE, CLEARLY_STABLE, Verdict, boundary, contracts, judge

CARE_METHODS = ("sda", "sign", "newton")
DARE_METHODS = ("sda", "fixed_point", "newton")
#: A method's name, and a function that runs it.
Attempt = tuple[str, Callable[[], Run]]


def _is_regular_at_zero(equation: Equation) -> bool:
    return not equation.discrete or equation.inputs is None or condition(equation.inputs.R) < 1e10


def _shifted(equation: Equation) -> Point:
    """Return the equation at X = γI, with γ the solution of a scalar equation of like coefficients.

    From a definite X the Riccati recursion reaches the stabilizing solution even without detectability,
    and R + B* X B is invertible even if R is not.
    """
    n, inputs = len(equation.A), equation.inputs
    a, q = norm(equation.A) / np.sqrt(n), norm(equation.Q) / np.sqrt(n)
    if _is_regular_at_zero(equation) or inputs is None:
        g = np.float64(norm(equation.origin.G))
    else:
        g = np.square(norm(inputs.B)) / norm(inputs.R)
    gamma = q + (a * a / g if g else 0) if equation.discrete else (a + np.hypot(a, np.sqrt(g * q))) / g
    return equation.at(power_of_two(gamma) * np.eye(n))


def _start(equation: Equation) -> Point:
    return equation.origin if _is_regular_at_zero(equation) else _shifted(equation)


def _error_equation(start: Point) -> tuple[Matrix, Matrix, Matrix]:
    A, Q = start.standard
    return A, start.G, Q


def _from(start: Point, iteration: Callable[[Matrix, Matrix, Matrix], Iterator[Step]]) -> Iterator[Step]:
    """Run an iteration on the equation of the error of `start`, and yield iterates of X."""
    steps = iteration(*_error_equation(start))
    if not start.X.any():
        return steps
    return (Step(start.X + error, remainder) for error, remainder, _ in steps)


def _doubling(start: Point) -> Iterator[Step]:
    return _from(start, sda.sda if start.equation.discrete else sda.cayley_sda)


def _stabilizing_start(equation: Equation) -> Point:
    """Return X = 0 if it stabilizes, and else the first doubling iterate from γI that does."""
    point = _start(equation)
    steps = _doubling(_shifted(equation))
    for _ in range(DOUBLING_STEPS):
        if contracts(point.standard[0], equation.discrete, BARELY_STABLE):
            return point
        point = equation.at(next(steps).X)
    raise LinAlgError("No stabilizing start was found.")


def _run(equation: Equation, method: str, options: Options) -> Run:
    def until_converged(steps: Iterator[Step], limit: int) -> Run:
        return iterate(steps, options.maxiter or limit, options.tol, lambda X: equation.at(X).residual)

    match method:
        case "sda":
            return until_converged(_doubling(_start(equation)), DOUBLING_STEPS)
        case "shifted_sda":
            return until_converged(_doubling(_shifted(equation)), DOUBLING_STEPS)
        case "fixed_point":
            return until_converged(_from(_start(equation), sda.fixed_point), PLAIN_STEPS)
        case "newton":
            return until_converged(newton(_stabilizing_start(equation)), NEWTON_STEPS)
        case "sign":
            run = iterate(
                sda.hamiltonian_sign(*_error_equation(equation.origin)), options.maxiter or DOUBLING_STEPS
            )
            return replace(run, X=None if run.X is None else sda.solution_from_sign(run.X))
    return Run(schur_solution(equation), converged=True)


def attempts(equation: Equation, methods: Iterable[str], options: Options) -> Iterator[Attempt]:
    """Yield the named methods, ready to run on the equation."""
    for method in methods:
        yield method, partial(_run, equation, method, options)


@dataclass(frozen=True)
class _Candidate:
    point: Point
    solution: DenseSolution
    verdict: Verdict


def _examine(equation: Equation, method: str, run: Run, options: Options, squarings: int) -> _Candidate:
    """Refine what a run has found, and judge its closed loop."""
    if run.X is None:
        raise LinAlgError("The first step broke down.")
    point, refinements = equation.at(run.X), 0
    # Newton steps mend X alone, so the dual is only as good as X was before them.
    dual = run.dual if point.residual <= options.acceptable else None
    if run.converged:
        point, refinements = refine(point, refinement_step, options.tol)
    solution = point.solution(dual, method=method, history=np.array(run.history), refinements=refinements)
    # A matrix with no correct digits has no closed loop worth the name.
    is_near = point.residual <= max(1e-4, options.acceptable) and np.isfinite(solution.X).all()
    return _Candidate(point, solution, judge(point, squarings) if is_near else Verdict("unstable", np.nan))


def _accept(candidate: _Candidate, options: Options) -> Outcome:
    equation, verdict = candidate.point.equation, candidate.verdict
    if verdict.kind == "critical" or candidate.point.residual > ACCEPTABLE:
        require_stabilizable(equation)
    if verdict.kind == "stable":
        return Outcome(candidate.solution, rounding_caveat(candidate.point.residual, options))
    return Outcome(
        candidate.solution,
        f"The equation is critical: up to rounding, the closed loop has the eigenvalue "
        f"{show_eigenvalue(verdict.eigenvalue)} on {boundary(equation.discrete)}. X does not strictly "
        "stabilize, and may have only half its digits or fewer.",
    )


def first_verified(
    equation: Equation, plan: Iterable[Attempt], options: Options, squarings: int = CLEARLY_STABLE
) -> Outcome:
    """Return the first stabilizing solution at rounding level that the plan finds, or else its best one."""
    candidates, failure = [], None
    for method, attempt in plan:
        run, candidate = Run(), None
        with suppress(LinAlgError):
            run = attempt()
            candidate = _examine(equation, method, run, options, squarings)
        if candidate is not None:
            if candidate.verdict.kind != "unstable" and is_backward_stable(candidate.point, options.tol):
                return _accept(candidate, options)
            candidates.append(candidate)
        failure = _failure(method, run, candidate, options)
        if len(run.history) == options.maxiter and not run.converged:
            raise failure
    candidates.sort(key=lambda found: (found.verdict.kind == "unstable", found.point.residual))
    best = candidates[0] if candidates else None
    if best and best.verdict.kind != "unstable" and best.point.residual <= options.acceptable:
        return _accept(best, options)
    if options.method != "auto" and failure is not None:
        # Whether the method or the equation is at fault, only the other methods can tell.
        with suppress(ConvergenceError):
            first_verified(equation, automatic(equation, Options()), Options())
        raise failure
    require_stabilizable(equation)
    require_dichotomy(equation)
    raise ConvergenceError(
        "No method found a stabilizing solution. There may be none, or the equation is too ill-conditioned "
        "for double precision; check that the inputs reach every unstable mode well.",
        best and best.solution,
    )


def _failure(method: str, run: Run, candidate: _Candidate | None, options: Options) -> ConvergenceError:
    if (
        candidate is None
        or candidate.point.residual > options.acceptable
        or not np.isfinite(candidate.verdict.eigenvalue)
    ):
        return not_converged(method, run, candidate and candidate.solution, options)
    return ConvergenceError(
        f"{method!r} reached a solution that does not stabilize: the closed loop has the eigenvalue "
        f"{show_eigenvalue(candidate.verdict.eigenvalue)}. Use method='auto'.",
        candidate.solution,
    )


def automatic(equation: Equation, options: Options) -> Iterator[Attempt]:
    """Yield the plan of method="auto"."""
    doubling = ["sda", "shifted_sda"] if _is_regular_at_zero(equation) else ["shifted_sda"]
    return attempts(equation, [*doubling, "schur"] if equation.can_invert_E else ["schur"], options)


@np.errstate(all="ignore")
def solve_riccati(equation: Equation, options: Options, squarings: int = CLEARLY_STABLE) -> Outcome:
    """Return the verified stabilizing solution.

    A closed loop that contracts within 2^`squarings` steps is not examined for being critical.
    """
    if not equation.A.size:
        K = None if equation.inputs is None else equation.inputs.S.T.copy()
        return Outcome(DenseSolution(X=equation.Q.copy(), K=K, residual=0.0, method=options.method))
    try:
        start = _start(equation)
        coefficients = start.closed_loop, equation.E, (start.G, start.defect)
    except LinAlgError:
        raise InputError("R + B* X B is singular: an input has neither cost nor effect. Remove it.") from None
    equation = rescaled(equation, *scalings(*coefficients))
    is_auto = options.method == "auto"
    plan = automatic(equation, options) if is_auto else attempts(equation, [options.method], options)
    return first_verified(equation, plan, options, squarings)
