"""The driver: improve X in rounds until its residual and its goal are met, or it is clear why not.

A round solves for what X lacks, goes on while the goal's gauge asks for more, compresses, and verifies.
One round nearly always does. A second corrects inexact solves or a projection's rounding errors. If the
goal is still unmet, the method has lost small entries beside large ones, and ADI, which loses none,
starts over.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.factors import Factored
from ..core.linalg import EPS, Matrix
from ..core.results import LowRankSolution
from ..iterations.adi import Store
from ..iterations.compression import Limits, compress
from ..iterations.problem import Problem, Step
from ..iterations.smoothing import smooth
from ..iterations.spectrum import require_stable
from ..pencils.base import Pencil
from .equations import Equation
from .goal import Reading, read, remainder
from .journal import LARGEST_ROUNDING, Journal
from .methods import adi_method, first_method
from .monitor import ABANDONED, Stop
from .options import Options
from .runner import Runner, singular_means_unstable
from .verification import (
    ITERATION_SHARE,
    Outcome,
    correction,
    is_rounding,
    verify,
    verify_semidefinite,
    with_error,
)

#: The share of the tolerance that the iteration and the compression may use together, and the least that
#: is left to compression.
TOTAL_SHARE, COMPRESSION_SHARE = 0.88, 0.15
#: The most rounds of correction, and the most passes in which one round follows its gauge.
ROUNDS, PASSES = 5, 40
#: A round that gains less than this factor has stalled.
PROGRESS = 1.5
#: No correction can reach a relative residual below this.
UNREACHABLE = EPS / 10
#: The factor by which rounding may keep the goal above what is otherwise acceptable.
NOISY = 30.0
FINISHED = (Stop.REACHED, Stop.EXHAUSTED)


class Draft(NamedTuple):
    """An uncompressed X, with the residual that the iteration claims for it, and its matrix W if known."""

    X: Factored
    estimate: float
    W: Factored | None
    stop: Stop
    reading: Reading | None = None

    def after(self, step: Step | None, stop: Stop) -> "Draft":
        """Add an iteration's last step."""
        if step is None:
            return self._replace(stop=stop)
        W = None if step.residual is None else step.residual()
        return Draft(self.X + step.solution(), step.estimate if W is None else W.norm(), W, stop)


def _gauged(equation: Equation, outcome: Outcome, reading: Reading | None) -> Outcome:
    """Add the goal's error. A small excess in a backward-stable X is the model's own conditioning."""
    outcome = with_error(equation, outcome, reading)
    is_noise = 1 < outcome.error <= NOISY and is_rounding(equation, outcome, normwise=True)
    return outcome._replace(error=1.0) if is_noise else outcome


class Driver:
    """Solves one equation. With `dense`, every step is taken on the whole space."""

    def __init__(self, pencil: Pencil, options: Options, dense: bool = False) -> None:
        self.options, self._dense, self._resources = options, dense, pencil.resources
        self.journal = Journal(pencil, options, "dense" if dense else options.method)
        self._runner = Runner(options, self.journal)
        self._is_careful = False

    def be_careful(self) -> None:
        """From now on use ADI with exact solves and no compression on the way, which is exact row by row."""
        self._is_careful = True

    def iterate(self, problem: Problem, scale: float, store: Store | None = None) -> tuple[Step | None, Stop]:
        """Run the chosen method, and after a stagnation the one that takes over. Return the last step."""
        if self._is_careful:
            return self._runner.run(adi_method(problem), replace(problem, final_target=0.0), scale, store)
        method = "dense" if self._dense else first_method(problem, self.options)
        method = "rational_krylov" if "rational_krylov" in self.journal.methods else method
        return self._runner.run(method, problem, scale, store)

    def read(
        self, equation: Equation, X: Factored, W: Factored | None = None, XG: Matrix | None = None
    ) -> Reading | None:
        """The gauge of the equation's goal at X."""
        if equation.goal is None:
            return None
        goal, standard = equation.goal.at(self.options.tol), equation.standard
        with self._resources.phase("verification"), singular_means_unstable(equation.pencil):
            return read(goal, standard, X, W, self._dense, XG)

    def deepen(
        self,
        equation: Equation,
        draft: Draft,
        watch: bool,
        store: Store | None = None,
        kept: Callable[[], Matrix] | None = None,
    ) -> Draft:
        """Go on by ADI while the goal, or the residual in the user's units, asks for more.

        If the columns go to a `store`, `kept` returns X G.
        """
        standard, scale = equation.standard, equation.scale(draft.X)
        for passes_left in reversed(range(PASSES)):
            XG = None if kept is None else kept()
            X, W = draft.X, draft.W
            draft = draft._replace(reading=self.read(equation, X, W, XG))
            if W is None or draft.stop not in FINISHED or not passes_left:
                break
            excess = 0.0
            if equation.weights is not None and equation.needs_residual:
                allowed = ITERATION_SHARE * self.options.tol * equation.scale(X, equation.weights)
                excess = W.weighted_norm(equation.weights) / allowed
            if (rest := remainder(standard, W, draft.reading, excess)) is None:
                break
            loop = standard.closed_loop(X) if XG is None else standard.with_feedback(rest.pencil.apply_E(XG))
            rest = replace(
                rest, pencil=loop, watch_stability=watch, final_target=0 if self._is_careful else np.inf
            )
            draft = draft.after(*self._runner.run(adi_method(rest), rest, scale, store))
            if draft.stop is Stop.INTERRUPTED:
                break
        return draft

    def _draft(self, equation: Equation, known: Outcome, tolerance: float, watch: bool, again: bool) -> Draft:
        """Solve for what the `known` X lacks of the absolute residual `tolerance`."""
        X, scale = known.X, equation.scale(known.X)
        problem = correction(equation, X, tolerance, keep_constant=self._is_careful and not again)
        draft = Draft(X, tolerance, None, Stop.EXHAUSTED)
        is_noise = again and problem.constant.rank > 12 + 3 * equation.standard.constant.rank
        if is_noise and not self._dense:
            with self._resources.phase("iteration"), singular_means_unstable(problem.pencil):
                reduction = problem.target / problem.constant.norm() / 3
                return draft._replace(X=smooth(equation.standard, X, reduction))
        if not problem.constant.rank:
            return draft
        return draft.after(*self.iterate(replace(problem, watch_stability=watch), scale))

    def _round(
        self, equation: Equation, known: Outcome, tol: float, aim: float, watch: bool, again: bool
    ) -> Outcome:
        """Improve the `known` X to the relative residual `aim` in well-scaled units, and verify it."""
        scale = equation.scale(known.X)
        tolerance = max(aim, UNREACHABLE) * scale
        if equation.discrete and known.X.rank and equation.standard.G.size:
            # The standard form of a DARE has a residual of its own, which may be the smaller one.
            own = correction(equation, known.X, tolerance).constant.norm() + 0.2 * tolerance
            tolerance *= ratio / 2 if (ratio := own / (known.scaled * scale)) < 0.8 else 1
        draft = self._draft(equation, known, tolerance, watch, again)
        try:
            if draft.stop is not Stop.INTERRUPTED:
                draft = self.deepen(equation, draft, watch)
            with self._resources.phase("compression"):
                budget = max(TOTAL_SHARE * tolerance - draft.estimate, COMPRESSION_SHARE * tolerance)
                limits = Limits(
                    draft.reading and draft.reading.gauge, equation.weights_at(draft.X, tol / aim)
                )
                draft = draft._replace(
                    X=compress(equation.standard.closed_loop(draft.X), draft.X, budget, limits)
                )
            return _gauged(equation, verify_semidefinite(equation, draft.X, tol, draft.stop), draft.reading)
        except KeyboardInterrupt:
            if draft.stop is Stop.INTERRUPTED:
                raise
            return verify(equation, draft.X, tol, Stop.INTERRUPTED)

    def _lacks(self, equation: Equation, outcome: Outcome, tol: float) -> float:
        """The factor by which the residual has yet to fall."""
        if equation.goal is not None and outcome.is_settled and outcome.scaled <= np.sqrt(tol):
            return outcome.residual / tol if equation.needs_residual else 0.0
        residual = outcome.residual if equation.goal is None else max(outcome.residual, outcome.scaled)
        return max((residual if equation.needs_residual else outcome.scaled) / tol, outcome.error)

    def _rounds(self, equation: Equation, best: Outcome, tol: float, watch: bool) -> Outcome:
        """Take rounds while they are needed and gain something."""
        caution = 1.0
        for round_ in range(ROUNDS):
            # A loose tolerance is no reason to return X = 0, which has a residual of 1.
            has_begun, lacks = (
                bool(round_ or best.X.rank or not best.scaled),
                self._lacks(equation, best, tol),
            )
            aim = min(tol, best.scaled / lacks / (1 if best.is_settled else 10)) if lacks else tol
            if has_begun and (lacks <= 1 or is_rounding(equation, best, normwise=False)):
                break
            outcome = self._round(
                equation, best, tol, (aim if has_begun else tol) / caution, watch, round_ > 0
            )
            gain = lacks / (self._lacks(equation, outcome, tol) or 1e-300)
            is_better = gain > 1 if outcome.is_settled == best.is_settled else outcome.is_settled
            best = outcome if is_better or not has_begun else best._replace(stop=outcome.stop)
            if outcome.stop not in FINISHED or (best.is_settled and not outcome.is_settled):
                break
            if has_begun and not gain > PROGRESS:
                is_far = self._lacks(equation, best, tol) > 10
                if caution > 1 or (is_far and is_rounding(equation, best, normwise=True)):
                    break
                caution = 30.0  # A DARE can magnify what its standard form leaves over, so aim lower, once.
        return best

    def _start_over(
        self, equation: Equation, best: Outcome, tol: float, restart: Callable[[], Factored] | None
    ) -> Outcome:
        """Solve anew with care, and return the better outcome."""
        self.be_careful()
        start = verify(equation, best.X[:0] if restart is None else restart(), tol)._replace(error=np.inf)
        retry = self._round(equation, start, tol, tol, watch=False, again=False)
        if retry.stop is Stop.INTERRUPTED:
            return retry
        return min(best, retry, key=lambda each: (max(each.error, 1), each.residual))

    def solve(
        self,
        equation: Equation,
        X: Factored,
        watch_stability: bool = True,
        tol: float | None = None,
        restart: Callable[[], Factored] | None = None,
    ) -> Outcome:
        """Improve X. `restart` gives the least X from which the iteration may start over, if not zero."""
        tol = tol or self.options.tol
        best = verify(equation, X, tol)
        if X.rank and best.scaled < 1:
            best = _gauged(equation, best, self.read(equation, X))
        elif equation.goal is not None and best.scaled:
            best = best._replace(error=1 / tol)
        best = self._rounds(equation, best, tol, watch_stability)
        if equation.goal is not None and best.stop in FINISHED and not self._is_careful:
            is_short = self._lacks(equation, best, tol) > 1 and not is_rounding(equation, best, normwise=True)
            if is_short or not best.is_settled:
                best = self._start_over(equation, best, tol, restart)
        return self._verdict(equation, best, tol, watch_stability)

    def _verdict(self, equation: Equation, best: Outcome, tol: float, watch_stability: bool) -> Outcome:
        """Clear the outcome's `stop` if nothing more can be asked, and else look for an instability."""
        if best.stop is Stop.INTERRUPTED:
            return best
        has_answer = equation.goal is not None and best.is_settled
        if best.is_settled and best.residual <= tol:
            return best._replace(stop=None)
        if has_answer and not equation.needs_residual and best.scaled <= LARGEST_ROUNDING:
            return best._replace(stop=None)
        if watch_stability and best.stop not in ABANDONED:
            require_stable(equation.standard.closed_loop(best.X))
        if best.stop not in FINISHED:
            return best
        if not best.is_settled:
            return best._replace(stop=Stop.UNSETTLED)
        is_explained = is_rounding(equation, best, normwise=True)
        return (
            best._replace(stop=None)
            if is_explained and (has_answer or best.scaled <= LARGEST_ROUNDING)
            else best
        )

    def finish(self, equation: Equation, outcome: Outcome, K: Matrix | None = None) -> LowRankSolution:
        """Build the result of a symmetric equation, in the user's units. With a K, X is not kept."""
        X, units, Z, D = outcome.X, equation.units, None, None
        if K is None:
            Z = units.from_states(X.Z.astype(float if equation.is_real else complex, copy=False))
            # A view would keep the iteration's far larger array alive.
            Z = Z if Z.flags.owndata else Z.copy(order="F")
            D, K = None if X.definite else np.diag(X.signs), equation.gain(X)
        K = None if K is None else units.from_equations(K.T).T
        return self.journal.conclude(LowRankSolution, outcome, equation.goal, Z=Z, D=D, K=K)
