"""Solve a Lyapunov or Stein equation: by doubling if it is stable, else by a Schur method."""

import numpy as np

from ..core.errors import ConvergenceError, NoSolutionError, UnstableError, show_eigenvalue
from ..core.linalg import EPS, Vector
from .balancing import rescaled, scalings
from .driver import PLAIN_STEPS, Options, is_backward_stable, iterate, not_converged, refine, rounding_caveat
from .equation import Equation, Point
from .kernels import congruence, norm, ratio, times
from .newton import refinement_step
from .result import Outcome
from .schur import LinearSolver
from .smith import cayley_smith, sign, smith, squared_smith
from .stability import excess, spectrum

#: The first method of each is the one that "auto" starts with.
LYAPUNOV_METHODS = {"sign": sign, "squared_smith": cayley_smith}
STEIN_METHODS = {"squared_smith": squared_smith, "smith": smith}
#: More doublings would let an eigenvalue pass as stable that only rounding has moved off the boundary.
LINEAR_STEPS = 48
#: Scaling lets the sign iteration converge on such an eigenvalue much sooner, so a longer run proves nothing.
SIGN_STEPS = 12


def _uncertainty(equation: Equation) -> float:
    """Return how far rounding errors move a well-conditioned eigenvalue of (A, E)."""
    E_size = 1.0 if equation.E is None else norm(equation.E) / np.sqrt(len(equation.E))
    return 30 * EPS * norm(equation.A) / E_size


def require_stable(equation: Equation, eigenvalues: Vector, consequence: str) -> None:
    """Raise `UnstableError` unless all the eigenvalues are stable by more than rounding."""
    beyond = excess(eigenvalues, equation.discrete)
    if not beyond.max() < -_uncertainty(equation):
        worst = complex(eigenvalues[np.argmax(beyond)])
        name = "A" if equation.E is None else "(A, E)"
        raise UnstableError(
            f"{name} has an eigenvalue near {show_eigenvalue(worst)}, so {consequence}", worst
        )


def _require_regular(equation: Equation, eigenvalues: Vector, *, has_failed: bool = False) -> None:
    """Raise `NoSolutionError` if two eigenvalues mirror each other, or name the nearest two after a failure."""
    if equation.discrete:
        sizes = np.abs(eigenvalues)
        gaps = np.abs(np.outer(eigenvalues, eigenvalues.conj()) - 1) / np.add.outer(sizes, sizes)
    else:
        gaps = np.abs(np.add.outer(eigenvalues, eigenvalues.conj())) / 2
    if has_failed or gaps.min() <= _uncertainty(equation):
        first, second = eigenvalues[list(np.unravel_index(np.argmin(gaps), gaps.shape))]
        raise NoSolutionError(
            f"The equation is singular: {'A' if equation.E is None else '(A, E)'} has the eigenvalue "
            f"{show_eigenvalue(first)} and its mirror image {show_eigenvalue(second)}, so no solution is "
            f"unique. {'Scale' if equation.discrete else 'Shift'} A, or remove these modes.",
            complex(first),
        )


def _unexplained(point: Point) -> float:
    """Return the share of Q that the residual, or its rounding error, amounts to."""
    equation = point.equation
    size = max(norm(point.defect), EPS * max(map(norm, point.terms)))
    return ratio(size, norm(equation.Q))


def _outcome(point: Point, options: Options, **record: object) -> Outcome:
    caveat, share = rounding_caveat(point.residual, options), _unexplained(point)
    if share > 1e-6 and not (options.tol and point.residual > 1e-13):
        caveat = (
            f"The equation is nearly singular: X is so large that rounding errors reach {share:.0e} of Q."
        )
    return Outcome(point.solution(None, **record), caveat)


def _by_doubling(equation: Equation, options: Options) -> Outcome | None:
    """Run an iteration. Where it fails, raise if the user chose it or cut it short, and else return None."""
    methods = STEIN_METHODS if equation.discrete else LYAPUNOV_METHODS
    is_auto = options.method == "auto"
    method = next(iter(methods)) if is_auto else options.method
    limit = options.maxiter or (PLAIN_STEPS if method == "smith" else LINEAR_STEPS)
    steps = methods[method](*equation.origin.standard)
    run = iterate(steps, limit, options.tol, lambda X: equation.at(X).residual)
    record = {"method": method, "history": np.array(run.history)}
    point = None if run.X is None else equation.at(run.X)
    if point is not None and run.converged:
        point, refinements = refine(point, refinement_step, options.tol)
        if is_backward_stable(point, options.tol) or (not is_auto and point.residual <= options.acceptable):
            if _unexplained(point) > 1e-6 or (method == "sign" and len(run.history) > SIGN_STEPS):
                _require_regular(equation, spectrum(equation, equation.A))
            return _outcome(point, options, refinements=refinements, **record)
    if is_auto and len(run.history) != options.maxiter:
        return None
    if not is_auto:
        eigenvalues = spectrum(equation, equation.A)
        _require_regular(equation, eigenvalues)
        require_stable(equation, eigenvalues, f"{method!r} cannot converge. Use method='auto'.")
    raise not_converged(method, run, point and point.solution(None, **record), options)


def _by_schur(equation: Equation, options: Options, *, invert_E: bool) -> Outcome | None:
    """Run the Schur method on A E⁻¹, which is fast but may fail and return None, or on the pencil (A, E)."""
    E_inverse = equation.E_inverse if invert_E else None
    solver = LinearSolver(equation.discrete, times(equation.A, E_inverse), None if invert_E else equation.E)
    _require_regular(equation, solver.eigenvalues)

    def corrected(point: Point) -> Point:
        return equation.at(point.X + solver.solve(congruence(point.defect, E_inverse)))

    point, refinements = refine(corrected(equation.origin), corrected, options.tol)
    is_solved = is_backward_stable(point, options.tol)
    if invert_E and not is_solved:
        return None
    # Rounding scatters the eigenvalues of a Jordan block, so that only the size of X gives a singular one away.
    if _unexplained(point) > 0.01 and excess(solver.eigenvalues, equation.discrete).max() >= 0:
        _require_regular(equation, solver.eigenvalues, has_failed=True)
    if is_solved or point.residual <= options.acceptable:
        return _outcome(point, options, method="schur", refinements=refinements)
    raise ConvergenceError(
        f"The residual stays at {point.residual:.1e}. The equation is too ill-conditioned or too badly "
        "scaled for double precision.",
        point.solution(method="schur"),
    )


@np.errstate(all="ignore")
def solve_linear(equation: Equation, options: Options) -> Outcome:
    """Return the verified solution of an equation without a quadratic term."""
    if not equation.A.size:
        return Outcome(equation.origin.solution(method=options.method))
    equation = rescaled(equation, *scalings(equation.A, equation.E))
    outcome = None
    if equation.can_invert_E or options.method != "auto":
        outcome = _by_doubling(equation, options)
    if outcome is None and equation.E is not None and equation.can_invert_E:
        outcome = _by_schur(equation, options, invert_E=True)
    outcome = outcome or _by_schur(equation, options, invert_E=False)
    assert outcome is not None
    return outcome
