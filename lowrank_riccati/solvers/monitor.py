"""When to stop an iteration: the one place that decides, for every method."""

from enum import Enum

import numpy as np

from ..iterations.problem import Problem, Step
from ..iterations.spectrum import require_stable


class Stop(Enum):
    """Why an iteration ended, in the words of the error message."""

    REACHED = "the iteration reached its target, but the recomputed residual does not bear that out"
    EXHAUSTED = "the method can make no more progress"
    MAXITER = "maxiter was reached"
    DIVERGED = "the iteration diverged"
    STAGNATED = "the iteration stagnated"
    NO_LOW_RANK = (
        "X has no low-rank approximation of this accuracy within the memory budget, as is typical of "
        "weak damping or many inputs"
    )
    UNSETTLED = "the model is too ill-conditioned for double precision"
    SETTLED = "the answer has settled, but a smaller residual has no low rank"
    INTERRUPTED = "the solve was interrupted"
    INNER_SOLVE = "an inner solve failed"


#: The stops that say nothing about the equation.
ABANDONED = (Stop.INTERRUPTED, Stop.MAXITER, Stop.INNER_SOLVE, Stop.STAGNATED)
#: A projection's dense work grows with the cube of its dimension, which ends it before memory does.
LARGEST_PROJECTION = 1600
#: An ADI step is far cheaper than a Krylov step, so ADI goes on unless it is heading for this many shifts.
LONGEST_ADI = 2000
#: No such forecast is made from fewer shifts than this.
LEAST_FOR_FORECAST = 90
#: A residual that has not fallen over this many shifts is examined for an unstable mode.
STALLED_SHIFTS = 8


def _column_limits(problem: Problem, is_projection: bool) -> tuple[float, float]:
    """How many columns fit in memory, and how many are worth having unless the end is near."""
    resources = problem.pencil.resources
    column = problem.pencil.n * np.dtype(problem.dtype).itemsize
    most = resources.available / (3 * column)
    worthwhile = max(resources.memory / column, 100 + 80 * problem.constant.rank)
    if problem.pencil.hermitian:
        # With a real spectrum, X always has a low rank.
        worthwhile = np.inf
    if is_projection and problem.pencil.order > 1.5 * LARGEST_PROJECTION:
        return min(most, 3 * LARGEST_PROJECTION), min(worthwhile, LARGEST_PROJECTION)
    return most, worthwhile


class Monitor:
    """Judges the steps of one method on one problem, of which `steps_left` are allowed."""

    def __init__(
        self, problem: Problem, method: str, steps_left: int, may_switch: bool, keeps_columns: bool = True
    ) -> None:
        is_projection = method.endswith("krylov")
        self._problem = problem
        self._steps_left = steps_left
        self._may_switch = may_switch and keeps_columns and not problem.pencil.hermitian
        #: The residual at the start and after each shift, however the shifts are grouped into steps.
        self._residuals = [problem.size(problem.constant)]
        watches = problem.watch_stability and keeps_columns and not is_projection
        self._next_search = STALLED_SHIFTS if watches else np.inf
        self._most_columns, self._worthwhile_columns = _column_limits(problem, is_projection)

    @property
    def _shifts(self) -> int:
        return len(self._residuals) - 1

    def _shifts_left(self, since: float = 0.5) -> float:
        """How many more shifts would be needed, at the rate since this fraction of the run."""
        first = max(int(since * len(self._residuals)), 1)
        best = min(self._residuals[1:])
        then = min(self._residuals[1 : first + 1])
        if not best < then:
            return np.inf
        return (len(self._residuals) - first) * np.log(best / self._problem.target) / np.log(then / best)

    def _watch_stability(self, step: Step) -> None:
        """What ADI does not damp comes to dominate its latest columns."""
        if self._shifts < self._next_search:
            return
        expected_fall = 1.0 if self._shifts < 60 else 0.9
        if step.estimate > expected_fall * self._residuals[-STALLED_SHIFTS]:
            require_stable(self._problem.pencil, step.solution().Z[:, -STALLED_SHIFTS:])
            self._next_search = 1.5 * self._shifts

    def _has_no_low_rank(self, step: Step) -> bool:
        if step.columns > self._most_columns:
            return True
        return step.columns > self._worthwhile_columns and self._shifts_left() > 2 * self._shifts

    def _has_stagnated(self, step: Step) -> bool:
        problem = self._problem
        if step.columns > problem.pencil.order or step.estimate > 1e8 * self._residuals[0]:
            return True
        if self._shifts < LEAST_FOR_FORECAST:
            return False
        # Among many resonances the rate wavers, so the whole run has a say beside its later half.
        forecast = np.sqrt(self._shifts_left() * self._shifts_left(0))
        return self._shifts + forecast > LONGEST_ADI // min(problem.constant.rank, 4)

    def judge(self, step: Step) -> Stop | None:
        """Return the reason to stop after `step`, if there is one."""
        if not step.estimate < 1e30 * self._residuals[0]:
            return Stop.DIVERGED
        self._residuals += [step.estimate] * max(len(step.shifts), 1)
        self._steps_left -= 1
        if step.estimate <= self._problem.target:
            return Stop.REACHED
        self._watch_stability(step)
        if self._has_no_low_rank(step):
            return Stop.NO_LOW_RANK
        if self._may_switch and self._has_stagnated(step):
            return Stop.STAGNATED
        return None if self._steps_left > 0 else Stop.MAXITER
