"""The driver: improve X in rounds until its residual and its goal are met, or it is clear why not.

A round (`_round`) is iterative refinement for a matrix equation:

1. form the equation for what X lacks, which has X's residual as its constant term, and iterate on it,
2. go on by ADI while the goal's gauge asks for more (`deepen`),
3. compress, within what is left of the tolerance, and
4. recompute the residual from the equation itself.

One round nearly always does. A second corrects inexact solves or a projection's rounding errors. Rounds end
when nothing lacks, or a round gains nothing (`_rounds`). If the goal is then still unmet, the method has lost
small entries beside large ones, and ADI, which loses none, starts over. `_verdict` has the last word.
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
    DROPPED_SHARE,
    ITERATION_SHARE,
    Outcome,
    correction,
    is_rounding,
    verify,
    verify_semidefinite,
    with_error,
)

#: The share of the tolerance that the iteration and the compression may use together.
TOTAL_SHARE = 0.88
#: The least share that is left to compression.
COMPRESSION_SHARE = 0.15
#: The most rounds of correction.
ROUNDS = 5
#: The most passes in which one round follows its gauge.
PASSES = 40
#: A round that gains less than this factor has stalled.
PROGRESS = 1.5
#: No correction can reach a relative residual below this.
UNREACHABLE = EPS / 10
#: The factor by which rounding may keep the goal above what is otherwise acceptable.
NOISY = 30.0
#: A residual is rounding noise if its rank exceeds this, plus a few for each column of the constant term.
NOISE_RANK = 12
NOISE_RANK_PER_COLUMN = 3
#: Solving for noise would take many columns, so it is smoothed away, to this share of the target.
SMOOTHED = 1 / 3
#: While the goal is unmet, a round aims this factor lower than the gauge says, which is an estimate.
GOAL_MARGIN = 10.0
#: After a stalled round, one more aims this factor lower: a DARE can magnify what its standard form leaves.
CAUTION = 30.0
#: No round can help a backward-stable X that is this factor from its aim.
FAR = 10.0
#: A DARE's standard form is judged apart if its residual is below this fraction of the DARE's own.
DISTINCT = 0.8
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


def _shortfall(equation: Equation, outcome: Outcome, tol: float) -> float:
    """The factor by which the residual has yet to fall. At most 1 if nothing lacks."""
    if equation.goal is None:
        return max(outcome.residual / tol, outcome.error)
    in_users_units = outcome.residual / tol if equation.needs_residual else 0.0
    # The gauge is linear in the residual, and can be believed once that is halfway to the tolerance.
    if outcome.is_settled and outcome.scaled <= np.sqrt(tol):
        return in_users_units
    return max(in_users_units, outcome.scaled / tol, outcome.error)


def _for_standard_form(equation: Equation, known: Outcome, tolerance: float) -> float:
    """Translate an absolute tolerance to the standard form, whose residual in a DARE may be the smaller."""
    if not (equation.discrete and known.X.rank and equation.standard.G.size):
        return tolerance
    own = correction(equation, known.X, tolerance).constant.norm() + DROPPED_SHARE * tolerance
    ratio = own / (known.scaled * equation.scale(known.X))
    return tolerance * ratio / 2 if ratio < DISTINCT else tolerance


class Driver:
    """Solves one equation. With `dense`, every step is taken on the whole space."""

    def __init__(self, pencil: Pencil, options: Options, dense: bool = False, switch: bool = True) -> None:
        self.options = options
        self.is_dense = dense
        self._resources = pencil.resources
        self.journal = Journal(pencil, options, "dense" if dense else options.method)
        self._runner = Runner(options, self.journal, switch)
        self._is_careful = False

    def be_careful(self) -> None:
        """From now on use ADI with exact solves and no compression on the way, which is exact row by row."""
        self._is_careful = True

    def iterate(self, problem: Problem, scale: float, store: Store | None = None) -> tuple[Step | None, Stop]:
        """Run the chosen method, and after a stagnation the one that takes over. Return the last step."""
        if self._is_careful:
            return self._runner.run(adi_method(problem), replace(problem, final_target=0.0), scale, store)
        method = "dense" if self.is_dense else first_method(problem, self.options)
        method = "rational_krylov" if "rational_krylov" in self.journal.methods else method
        return self._runner.run(method, problem, scale, store)

    def read(
        self, equation: Equation, X: Factored, W: Factored | None = None, XG: Matrix | None = None
    ) -> Reading | None:
        """The gauge of the equation's goal at X."""
        if equation.goal is None:
            return None
        goal = equation.goal.at(self.options.tol)
        standard = equation.standard
        with self._resources.phase("verification"), singular_means_unstable(equation.pencil):
            return read(goal, standard, X, W, self.is_dense, XG)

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
        standard = equation.standard
        scale = equation.scale(draft.X)
        for passes_left in reversed(range(PASSES)):
            X = draft.X
            W = draft.W
            XG = None if kept is None else kept()
            draft = draft._replace(reading=self.read(equation, X, W, XG))
            if W is None or draft.stop not in FINISHED or not passes_left:
                break
            rest = remainder(standard, W, draft.reading, self._excess(equation, X, W))
            if rest is None:
                break
            loop = standard.closed_loop(X) if XG is None else standard.with_feedback(rest.pencil.apply_E(XG))
            final_target = 0 if self._is_careful else np.inf
            rest = replace(rest, pencil=loop, watch_stability=watch, final_target=final_target)
            draft = draft.after(*self._runner.run(adi_method(rest), rest, scale, store))
            if draft.stop is Stop.INTERRUPTED:
                break
        return draft

    def _excess(self, equation: Equation, X: Factored, W: Factored) -> float:
        """The factor by which W is too large in the user's units, if they differ and the residual counts."""
        if equation.weights is None or not equation.needs_residual:
            return 0.0
        allowed = ITERATION_SHARE * self.options.tol * equation.scale(X, equation.weights)
        return W.weighted_norm(equation.weights) / allowed

    def _draft(self, equation: Equation, X: Factored, tolerance: float, watch: bool, again: bool) -> Draft:
        """Solve for what X lacks of the absolute residual `tolerance`. `again` is true in later rounds."""
        problem = correction(equation, X, tolerance, keep_constant=self._is_careful and not again)
        draft = Draft(X, tolerance, None, Stop.EXHAUSTED)
        is_noise = (
            problem.constant.rank > NOISE_RANK + NOISE_RANK_PER_COLUMN * equation.standard.constant.rank
        )
        if again and is_noise and not self.is_dense:
            with self._resources.phase("iteration"), singular_means_unstable(problem.pencil):
                reduction = SMOOTHED * problem.target / problem.constant.norm()
                return draft._replace(X=smooth(equation.standard, X, reduction))
        if not problem.constant.rank:
            return draft
        return draft.after(*self.iterate(replace(problem, watch_stability=watch), equation.scale(X)))

    def _compressed(self, equation: Equation, draft: Draft, tolerance: float, leeway: float) -> Draft:
        """Spend what is left of `tolerance`. The residual in the user's units may be `leeway` times that."""
        with self._resources.phase("compression"):
            budget = max(TOTAL_SHARE * tolerance - draft.estimate, COMPRESSION_SHARE * tolerance)
            limits = Limits(draft.reading and draft.reading.gauge, equation.weights_at(draft.X, leeway))
            return draft._replace(X=compress(equation.standard.closed_loop(draft.X), draft.X, budget, limits))

    def _round(
        self, equation: Equation, known: Outcome, tol: float, aim: float, watch: bool, again: bool
    ) -> Outcome:
        """Improve the `known` X to the relative residual `aim` in well-scaled units, and verify it."""
        tolerance = _for_standard_form(equation, known, max(aim, UNREACHABLE) * equation.scale(known.X))
        draft = self._draft(equation, known.X, tolerance, watch, again)
        try:
            if draft.stop not in (Stop.INTERRUPTED, Stop.STAGNATED):
                draft = self.deepen(equation, draft, watch)
            if draft.stop is Stop.STAGNATED:
                # The caller has another method in mind, and no use for this X.
                return known._replace(stop=draft.stop)
            draft = self._compressed(equation, draft, tolerance, leeway=tol / aim)
            return _gauged(equation, verify_semidefinite(equation, draft.X, tol, draft.stop), draft.reading)
        except KeyboardInterrupt:
            if draft.stop is Stop.INTERRUPTED:  # A second Ctrl-C is not caught.
                raise
            return verify(equation, draft.X, tol, Stop.INTERRUPTED)

    def _rounds(self, equation: Equation, best: Outcome, tol: float, watch: bool) -> Outcome:
        """Take rounds while they are needed and gain something. Return the best outcome."""
        # X = 0 has a residual of 1, and is no answer however loose the tolerance is.
        is_answer = bool(best.X.rank or not best.scaled)
        caution = 1.0
        for round_ in range(ROUNDS):
            before = _shortfall(equation, best, tol)
            aim = tol
            if is_answer:
                if before <= 1 or is_rounding(equation, best, normwise=False):
                    break
                aim = min(tol, best.scaled / before / (1 if best.is_settled else GOAL_MARGIN))
            outcome = self._round(equation, best, tol, aim / caution, watch, again=round_ > 0)

            gain = before / (_shortfall(equation, outcome, tol) or 1e-300)
            has_unsettled = is_answer and best.is_settled and not outcome.is_settled
            is_better = gain > 1 if outcome.is_settled == best.is_settled else outcome.is_settled
            best = outcome if is_better or not is_answer else best._replace(stop=outcome.stop)
            if outcome.stop not in FINISHED or has_unsettled:
                break
            if is_answer and not gain > PROGRESS:
                is_far = _shortfall(equation, best, tol) > FAR
                if caution > 1 or (is_far and is_rounding(equation, best, normwise=True)):
                    break
                caution = CAUTION
            is_answer = True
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
            is_short = _shortfall(equation, best, tol) > 1 and not is_rounding(equation, best, normwise=True)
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
        is_rounded = is_rounding(equation, best, normwise=True)
        is_usable = has_answer or best.scaled <= LARGEST_ROUNDING
        return best._replace(stop=None) if is_rounded and is_usable else best

    def finish(self, equation: Equation, outcome: Outcome, K: Matrix | None = None) -> LowRankSolution:
        """Return the result of a symmetric equation, or raise. With a K, X is not kept."""
        return self.journal.accept(self.solution(equation, outcome, K), outcome, equation.goal)

    def solution(self, equation: Equation, outcome: Outcome, K: Matrix | None = None) -> LowRankSolution:
        """The outcome in the user's units, however good it is."""
        X = outcome.X
        units = equation.units
        Z = None
        D = None
        if K is None:
            Z = units.from_states(X.Z.astype(float if equation.is_real else complex, copy=False))
            # A view would keep the iteration's far larger array alive.
            Z = Z if Z.flags.owndata else Z.copy(order="F")
            D = None if X.definite else np.diag(X.signs)
            K = equation.gain(X)
        K = None if K is None else units.from_equations(K.T).T
        return self.journal.solution(LowRankSolution, outcome, Z=Z, D=D, K=K)
