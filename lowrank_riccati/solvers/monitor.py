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
#: An ADI step is far cheaper than a Krylov step, so ADI goes on unless it is heading for this many shifts,
#: or for wider blocks, fewer.
LONGEST_ADI, PATIENCE = 2000, 90


class Monitor:
    """Judges the steps of one method on one problem."""

    def __init__(self, problem: Problem, method: str, may_switch: bool, keeps_columns: bool = True) -> None:
        self._problem, self._may_switch = problem, may_switch and keeps_columns
        self._is_projection = method.endswith("krylov")
        self._estimates = [problem.size(problem.constant)]
        self._next_search = 8 if keeps_columns and not self._is_projection else np.inf
        resources = problem.pencil.resources
        column = problem.pencil.n * np.dtype(problem.dtype).itemsize
        self._affordable = resources.available / (3 * column)
        self._budgeted = max(resources.memory / column, 100 + 80 * problem.constant.rank)
        if problem.pencil.hermitian:  # With a real spectrum, X always has a low rank.
            self._budgeted = np.inf
        if self._is_projection and problem.pencil.order > 1.5 * LARGEST_PROJECTION:
            self._affordable = min(self._affordable, 3 * LARGEST_PROJECTION)
            self._budgeted = min(self._budgeted, LARGEST_PROJECTION)

    def _shifts_left(self, since: float = 0.5) -> float:
        """How many more shifts would be needed, at the rate since this fraction of the run."""
        first = max(int(since * len(self._estimates)), 1)
        best, then = min(self._estimates[1:]), min(self._estimates[1 : first + 1])
        taken = len(self._estimates) - first
        return taken * np.log(best / self._problem.target) / np.log(then / best) if best < then else np.inf

    def judge(self, step: Step) -> Stop | None:
        """Return the reason to stop after `step`, if there is one."""
        problem, estimates = self._problem, self._estimates
        if not step.estimate < 1e30 * estimates[0]:
            return Stop.DIVERGED
        # One entry for each shift, so that it does not matter how they are grouped into steps.
        estimates += [step.estimate] * max(len(step.shifts), 1)
        if step.estimate <= problem.target:
            return Stop.REACHED
        count = len(estimates) - 1
        if (
            problem.watch_stability
            and count >= self._next_search
            and step.estimate > (1.0 if count < 60 else 0.9) * estimates[-8]
        ):
            # What ADI does not damp comes to dominate its columns.
            require_stable(problem.pencil, step.solution().Z[:, -8:])
            self._next_search = 1.5 * count
        if step.columns > self._affordable or (
            step.columns > self._budgeted and self._shifts_left() > 2 * count
        ):
            return Stop.NO_LOW_RANK
        if self._may_switch and not problem.pencil.hermitian:
            # Among many resonances the rate wavers, so the whole run has a say beside its later half.
            forecast = np.sqrt(self._shifts_left() * self._shifts_left(0)) if count >= PATIENCE else -count
            slow = count + forecast > LONGEST_ADI // min(problem.constant.rank, 4)
            if slow or step.columns > problem.pencil.order or step.estimate > 1e8 * estimates[0]:
                return Stop.STAGNATED
        return None
