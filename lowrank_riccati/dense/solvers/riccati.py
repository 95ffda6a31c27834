"""Solve a Riccati equation: try the methods in turn, and accept only what is verified to stabilize."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import LinAlgError

from ...core.errors import ConvergenceError, InputError, show_eigenvalue
from ...core.linalg import EPS, Matrix, adjoint
from ..algebra.kernels import congruence
from ..equations.balancing import diagonalized, rescaled, scalings
from ..equations.equation import Equation, Point
from ..equations.stability import Verdict, boundary, judge
from ..iterations.driver import (
    ACCEPTABLE,
    Options,
    Run,
    is_backward_stable,
    not_converged,
    refine,
    rounding_caveat,
)
from ..iterations.newton import damped_step, refinement_step
from ..result import DenseSolution, Outcome
from .riccati_methods import Plan, automatic_plan, plan_of, starting_point
from .riccati_pencil import require_dichotomy, require_stabilizable

#: The closed loop of an X with a larger relative residual says nothing about that of any solution.
NEAR_A_SOLUTION = 1e-4
#: The condition number of E from which its singular bases are used: its square costs X half the digits.
ROTATED_E = 1e4


@dataclass(frozen=True)
class _Candidate:
    point: Point
    solution: DenseSolution
    #: None if X is too far from any solution for its closed loop to mean something.
    verdict: Verdict | None

    @property
    def stabilizes(self) -> bool:
        return self.verdict is not None and self.verdict.kind != "unstable"

    def is_tolerable(self, options: Options) -> bool:
        """Tell whether this will do, if no method reaches the level of rounding."""
        is_critical = self.verdict is not None and self.verdict.kind == "critical"
        level = max(options.acceptable, np.sqrt(EPS) if is_critical else 0)
        return self.stabilizes and self.point.residual <= level


def _examine(equation: Equation, method: str, run: Run, options: Options) -> _Candidate:
    """Refine what a run has found, and judge its closed loop."""
    if run.X is None:
        raise LinAlgError("The first step broke down.")
    point, refinements = equation.at(run.X), 0
    # Newton steps mend X alone, so the dual is only as good as X was before them.
    dual = run.dual if point.residual <= options.acceptable else None
    if run.converged:
        point, refinements = refine(point, refinement_step, options.tol)
    if run.steadiest is not None and not is_backward_stable(point, options.tol):
        earlier = equation.at(run.steadiest)
        if earlier.residual < point.residual:
            point, dual, refinements = earlier, None, 0
    verdict = (
        judge(point, thorough=options.thorough)
        if point.residual <= max(NEAR_A_SOLUTION, options.acceptable)
        else None
    )
    if verdict is not None and verdict.kind == "critical":
        point, more = refine(point, damped_step, options.tol)
        refinements += more
    solution = point.solution(dual, method=method, history=np.array(run.history), refinements=refinements)
    return _Candidate(point, solution, verdict if np.isfinite(solution.X).all() else None)


def _accept(candidate: _Candidate, options: Options) -> Outcome:
    equation, verdict = candidate.point.equation, candidate.verdict
    assert verdict is not None
    if verdict.kind == "critical" or candidate.point.residual > ACCEPTABLE:
        # Rounding errors give a mode that no input reaches a huge X, which solves nothing.
        require_stabilizable(equation)
    if verdict.kind == "stable":
        return Outcome(candidate.solution, rounding_caveat(candidate.point.residual, options))
    return Outcome(
        candidate.solution,
        "The equation is critical: up to rounding, the closed loop has the eigenvalue "
        f"{show_eigenvalue(verdict.eigenvalue)} on {boundary(equation.discrete)}. X does not strictly "
        "stabilize, and may have only half its digits or fewer.",
        is_critical=True,
    )


def _failure(method: str, run: Run, candidate: _Candidate | None, options: Options) -> ConvergenceError:
    if candidate is None or candidate.verdict is None or candidate.point.residual > options.acceptable:
        return not_converged(method, run, candidate.solution if candidate else None, options)
    return ConvergenceError(
        f"{method!r} reached a solution that does not stabilize: the closed loop has the eigenvalue "
        f"{show_eigenvalue(candidate.verdict.eigenvalue)}. Use method='auto'.",
        candidate.solution,
    )


def first_verified(equation: Equation, plan: Plan, options: Options) -> Outcome:
    """Return the first stabilizing solution at rounding level that the plan finds, or else its best one."""
    candidates, is_cut_short = [], False
    for method, attempt in plan:
        run, candidate = Run(), None
        with suppress(LinAlgError):
            run = attempt()
            candidate = _examine(equation, method, run, options)
        if candidate is not None:
            if candidate.stabilizes and is_backward_stable(candidate.point, options.tol):
                return _accept(candidate, options)
            candidates.append(candidate)
        if is_cut_short := len(run.history) == options.maxiter and not run.converged:
            break
    best = min(candidates, key=lambda found: (not found.stabilizes, found.point.residual), default=None)
    if best and best.is_tolerable(options):
        return _accept(best, options)
    if is_cut_short:
        raise _failure(method, run, candidate, options)
    if options.method != "auto":
        # Whether the method or the equation is at fault, only the other methods can tell.
        with suppress(ConvergenceError):
            first_verified(equation, automatic_plan(equation, Options()), Options())
        raise _failure(method, run, candidate, options)
    require_stabilizable(equation)
    require_dichotomy(equation)
    raise ConvergenceError(
        "No method found a stabilizing solution. There may be none, or the equation is too ill-conditioned "
        "for double precision; check that the inputs reach every unstable mode well.",
        best.solution if best else None,
    )


def _in_singular_bases(equation: Equation, E: Matrix, options: Options) -> Outcome:
    """Solve and verify where E is diagonal. The gain is found there too, since rounding X could spoil it."""
    rotated, U, V = diagonalized(equation, E)
    found, caveat, is_critical = solve_riccati(rotated, options)
    point = equation.at(congruence(found.X, adjoint(U)))
    point = replace(point, K=None if found.K is None else found.K @ adjoint(V))
    solution = point.solution(method=found.method, history=found.history, refinements=found.refinements)
    if caveat is None and point.residual > options.acceptable:
        caveat = (
            f"E has the condition number {equation.E_condition:.0e}, so that merely rounding X leaves a "
            f"residual of {point.residual:.1e}. Use the gain K of the result, and not one computed from X."
        )
    return Outcome(solution, caveat, is_critical)


@np.errstate(all="ignore")
def solve_riccati(equation: Equation, options: Options) -> Outcome:
    """Return the verified stabilizing solution."""
    if not equation.A.size:
        K = None if equation.inputs is None else equation.inputs.S.T.copy()
        return Outcome(DenseSolution(X=equation.Q.copy(), K=K, residual=0.0, method=options.method))
    try:
        start = starting_point(equation)
    except LinAlgError:
        raise InputError("R + B* X B is singular: an input has neither cost nor effect. Remove it.") from None
    equation = rescaled(equation, *scalings(start.closed_loop, equation.E, (start.G, start.defect)))
    if options.method != "auto":
        return first_verified(equation, plan_of(equation, [options.method], options), options)
    if equation.E is not None and equation.E_condition > ROTATED_E:
        with suppress(LinAlgError):
            return _in_singular_bases(equation, equation.E, options)
    return first_verified(equation, automatic_plan(equation, options), options)
