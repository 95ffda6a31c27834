"""The driver: run a method, compress, verify, and correct until the tolerance holds or cannot."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..backends.protocol import SingularShift
from ..core.errors import ConvergenceError
from ..core.factors import Factored
from ..core.linalg import EPS
from ..core.results import LowRankSolution
from ..iterations.adi import Store
from ..iterations.compression import compress
from ..iterations.problem import Problem, Step
from ..iterations.smoothing import smooth
from ..iterations.spectrum import require_stable, unstable_error
from ..pencils.base import Pencil
from .equations import Lyapunov
from .journal import Journal
from .methods import first_method, iteration
from .monitor import ABANDONED, Monitor, Stop
from .options import Options
from .verification import Outcome, correction, is_rounding, verify, verify_semidefinite

#: The share of the tolerance that the iteration and the compression may use together.
TOTAL_SHARE = 0.88
ROUNDS = 5


@contextmanager
def _singular_means_unstable(pencil: Pencil) -> Iterator[None]:
    """A singular A + s E with Re s ≤ 0 has revealed the unstable eigenvalue −s. In discrete time ∞ is −1."""
    try:
        yield
    except SingularShift as error:
        raise unstable_error(pencil, -pencil.cache_shift(error.shift)) from None


class Driver:
    """Solves one equation. With `dense`, every step is taken on the whole space."""

    def __init__(self, pencil: Pencil, options: Options, dense: bool = False) -> None:
        self.options, self._dense, self._resources = options, dense, pencil.resources
        self.journal = Journal(pencil, options, "dense" if dense else options.method)

    def _run(
        self, method: str, problem: Problem, scale: float, store: Store | None = None
    ) -> tuple[Step | None, Stop]:
        """The one loop around every iteration."""
        options, journal, last = self.options, self.journal, None
        may_switch = options.method == "auto" and options.shifts is None and "adi" in method
        monitor = Monitor(problem, method, may_switch, keeps_columns=store is None)
        if len(journal.history) >= options.maxiter:
            return last, Stop.MAXITER
        try:
            for step in iteration(method, problem, options, store):
                if (stop := monitor.judge(step)) is Stop.DIVERGED:
                    return None, stop
                last = step
                journal.record(method, step.estimate / scale, step.columns, step.shifts)
                if stop or len(journal.history) >= options.maxiter:
                    return last, stop or Stop.MAXITER
        except KeyboardInterrupt:
            return last, Stop.INTERRUPTED
        except ConvergenceError as error:
            journal.failure = f" {error}"
            return last, Stop.INNER_SOLVE
        return last, Stop.EXHAUSTED

    def _take_over(self, problem: Problem, scale: float, step: Step) -> tuple[Step | None, Stop]:
        """Let rational Krylov solve for what ADI has left, with its factorizations."""
        assert step.residual is not None
        if step.estimate > 10 * problem.constant.norm():
            return self._run("rational_krylov", problem, scale)
        X = step.solution()
        remaining = replace(problem, pencil=problem.closed_loop(X), constant=step.residual())
        rest, stop = self._run("rational_krylov", remaining, scale)
        if rest is None or rest.estimate > step.estimate:
            return step, stop
        return replace(rest, solution=lambda: X + rest.solution()), stop

    def iterate(self, problem: Problem, scale: float, store: Store | None = None) -> tuple[Step | None, Stop]:
        """Run the chosen method, and after a stagnation the one that takes over. Return the last step."""
        method = "dense" if self._dense else first_method(problem, self.options)
        if "rational_krylov" in self.journal.methods:
            method = "rational_krylov"
        with (
            self.journal.progress_bar(),
            self._resources.phase("iteration"),
            _singular_means_unstable(problem.pencil),
        ):
            step, stop = self._run(method, problem, scale, store)
            if stop is Stop.STAGNATED and step is not None:
                return self._take_over(problem, scale, step)
        return step, stop

    def _improve(
        self, equation: Lyapunov, known: Outcome, tol: float, aim: float, watch: bool, again: bool
    ) -> Outcome:
        """One round: solve for what the `known` X lacks of the residual `aim`, compress, and verify."""
        X, scale = known.X, equation.scale(known.X)
        tolerance = max(aim, EPS / 10) * scale
        problem = correction(equation, X, tolerance)
        if X.rank and (ratio := (problem.constant.norm() + 0.2 * tolerance) / (known.residual * scale)) < 0.8:
            # The standard form of a DARE has a residual of its own, here the smaller one.
            tolerance *= ratio / 2
            problem = correction(equation, X, tolerance)
        stop, spent = Stop.EXHAUSTED, tolerance
        is_noise = again and problem.constant.rank > 12 + 3 * equation.standard.constant.rank
        if is_noise and not self._dense:
            with self._resources.phase("iteration"), _singular_means_unstable(problem.pencil):
                X = smooth(equation.standard, X, problem.target / problem.constant.norm() / 3)
        elif problem.constant.rank:
            step, stop = self.iterate(replace(problem, watch_stability=watch), scale)
            if step is not None:
                X, spent = X + step.solution(), step.estimate
            del step
        try:
            with self._resources.phase("compression"):
                budget = max(TOTAL_SHARE * tolerance - spent, 0.15 * tolerance)
                X = compress(equation.standard.closed_loop(X), X, budget)
            return verify_semidefinite(equation, X, tol, stop)
        except KeyboardInterrupt:
            if stop is Stop.INTERRUPTED:
                raise
            return verify(equation, X, tol, Stop.INTERRUPTED)

    def solve(
        self, equation: Lyapunov, X: Factored, watch_stability: bool = True, tol: float | None = None
    ) -> Outcome:
        """Improve X until its residual meets the tolerance, or it is clear why it will not."""
        aim = tol = tol or self.options.tol
        best = verify(equation, X, tol)
        for round_ in range(ROUNDS):
            # A loose tolerance is no reason to return X = 0, which has a residual of 1.
            has_begun = bool(round_ or X.rank or not best.residual)
            if has_begun and (best.residual <= tol or is_rounding(equation, best, normwise=False)):
                break
            outcome = self._improve(equation, best, tol, aim, watch_stability, again=round_ > 0)
            stalled = has_begun and not outcome.residual < best.residual / 1.5
            best = (
                outcome
                if outcome.residual < best.residual or not has_begun
                else best._replace(stop=outcome.stop)
            )
            if outcome.stop not in (Stop.REACHED, Stop.EXHAUSTED):
                break
            if stalled:
                if aim < tol or (best.residual > 10 * tol and is_rounding(equation, best, normwise=True)):
                    break
                # A DARE can magnify what its standard form leaves over, so aim lower, once.
                aim = tol / 30
        if best.residual <= tol and best.stop is not Stop.INTERRUPTED:
            return best._replace(stop=None)
        if watch_stability and best.stop not in ABANDONED:
            require_stable(equation.standard.closed_loop(best.X))
        finished = best.stop in (Stop.REACHED, Stop.EXHAUSTED)
        return best._replace(stop=None) if finished and is_rounding(equation, best, normwise=True) else best

    def finish(self, equation: Lyapunov, outcome: Outcome) -> LowRankSolution:
        """Build the result of a symmetric equation."""
        X = outcome.X
        Z = X.Z.astype(float if equation.is_real else complex, copy=False)
        # A view would keep the iteration's far larger array alive.
        Z = Z if Z.flags.owndata else Z.copy(order="F")
        D, K = None if X.definite else np.diag(X.signs), equation.gain(X)
        return self.journal.conclude(LowRankSolution, outcome.residual, outcome.stop, Z=Z, D=D, K=K)
