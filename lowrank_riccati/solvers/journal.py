"""The record of one solve: its steps as they happen, and in the end its statistics and its verdict."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..core.errors import ConvergenceError, Interrupted, warn
from ..core.results import LowRankSolution, Progress, Stats, SylvesterSolution
from ..pencils.base import Pencil
from .goal import Goal
from .monitor import Stop
from .options import Options
from .verification import Outcome

Solution = TypeVar("Solution", LowRankSolution, SylvesterSolution)
#: No larger relative residual is put down to rounding, however ill-conditioned the equation is.
LARGEST_ROUNDING = 1e-3
ADVICE = (
    "Loosen tol or raise maxiter or memory, try another method, or go on from this error's `partial` "
    "with X0=."
)


@dataclass(frozen=True)
class GaveUp:
    """A solve that has not reached its aim, as a value for a caller who knows another way."""

    stop: Stop
    #: How far it has come and why it ended, in whole sentences.
    account: str
    partial: Any

    def error(self, advice: str = ADVICE) -> ConvergenceError:
        """The error for a caller who knows no other way."""
        return ConvergenceError(f"{self.account} {advice}", self.partial)


class Journal:
    """Feeds the callback and the progress bar, and turns a shortfall into a warning or an error."""

    def __init__(self, pencil: Pencil, options: Options, method: str) -> None:
        self._pencil = pencil
        self._options = options
        self._method = method
        self.history: list[float] = []
        self.methods: list[str] = []
        #: What a back end said when it failed.
        self.failure = ""
        self._shifts: list[complex] = []
        self._bar: Any = None

    @contextmanager
    def progress_bar(self) -> Iterator[None]:
        """Show the digits gained so far, if the user asked."""
        if self._options.progress:
            from tqdm import tqdm

            digits = max(-np.log10(self._options.tol), 1.0)
            self._bar = tqdm(total=digits, file=sys.stderr, leave=False, bar_format="{desc}|{bar}| {elapsed}")
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
            self._bar = None

    def record(self, method: str, residual: float, columns: int, shifts: Any = ()) -> None:
        """Note a step, and tell whoever asked."""
        self.methods += [] if method in self.methods else [method]
        self.history.append(residual)
        self._shifts += shifts
        if self._bar is not None:
            self._bar.n = float(np.clip(-np.log10(residual + 1e-300), 0, self._bar.total))
            self._bar.set_description(f"{method}, step {len(self.history)}, residual {residual:.1e}")
        if self._options.callback is not None:
            self._options.callback(Progress(len(self.history), residual, columns, method))

    def _stats(self) -> Stats:
        factorizations, solves, seconds = self._pencil.resources.settle()
        return Stats(
            method="+".join(self.methods) or self._method,
            backend=self._pencil.factorizations.name,
            iterations=len(self.history),
            factorizations=factorizations,
            solves=solves,
            seconds=seconds,
            shifts=np.array(self._shifts, complex),
        )

    def solution(self, kind: type[Solution], outcome: Outcome, **factors: Any) -> Solution:
        """Put the factors together with the residual and the record of the solve."""
        return kind(
            **factors,
            residual=float(outcome.residual),
            converged=bool(outcome.residual <= self._options.tol and outcome.is_settled),
            history=np.array(self.history),
            stats=self._stats(),
        )

    def _shortfall(self, outcome: Outcome) -> str:
        return f"The residual is {outcome.residual:.1e}, above tol = {self._options.tol:.1e}"

    def gave_up(self, partial: Solution, outcome: Outcome, goal: Goal | None) -> GaveUp:
        """Say how far a solve has come, and what has stopped it."""
        assert outcome.stop is not None
        shortfall = self._shortfall(outcome)
        if goal is not None and not outcome.is_settled:
            name = goal.name[0].upper() + goal.name[1:]
            shortfall = f"{name} did not settle; the residual is {outcome.residual:.1e}"
        steps = f"{len(self.history)} steps of {partial.stats.method}"
        return GaveUp(
            outcome.stop, f"{shortfall}, after {steps}: {outcome.stop.value}.{self.failure}", partial
        )

    def accept(self, solution: Solution, outcome: Outcome, goal: Goal | None) -> Solution:
        """Return the solution, with a warning if it falls short, or raise."""
        if outcome.stop is Stop.INTERRUPTED:
            raise Interrupted(f"Interrupted at a residual of {outcome.residual:.1e}.", solution)
        if solution.converged or (outcome.stop is None and goal is not None and not goal.needs_residual):
            return solution
        if outcome.stop in (None, Stop.SETTLED):
            # Where the answer has settled, `residual` and `converged` report the rest.
            if goal is None or not outcome.is_settled or self._options.is_tol_given:
                warn(f"{self._shortfall(outcome)}, but {_excuse(outcome, goal)}.")
            return solution
        failure = self.gave_up(solution, outcome, goal)
        if self._options.strict:
            raise failure.error()
        if goal is not None and goal.is_bare:
            warn(f"{failure.account} The result may be far off.")
        return solution

    def conclude(self, kind: type[Solution], outcome: Outcome, goal: Goal | None, **factors: Any) -> Solution:
        """Return the solution with these factors, or raise."""
        return self.accept(self.solution(kind, outcome, **factors), outcome, goal)


def reporter(options: Options) -> Callable[[Progress], None]:
    """Return a function that tells the user of a projection's rounds, if they asked."""

    def report(progress: Progress) -> None:
        if options.progress:
            line = f"{progress.method}, {progress.columns} vectors, change {progress.residual:.1e}"
            print(line, end="\r", file=sys.stderr, flush=True)
        if options.callback is not None:
            options.callback(progress)
        if progress.iteration >= options.maxiter:
            raise ConvergenceError(
                f"The projected model still moves by {progress.residual:.1e} of its peak, after "
                f"{progress.iteration} rounds: maxiter was reached."
            )

    return report


def _excuse(outcome: Outcome, goal: Goal | None) -> str:
    """Say why a residual above the tolerance is as good as can be had."""
    if outcome.stop is None and outcome.residual <= LARGEST_ROUNDING:
        return "that is the level of rounding errors for this equation"
    if outcome.stop is None and outcome.scaled <= LARGEST_ROUNDING:
        return f"the model's units magnify it: in well-scaled ones it is {outcome.scaled:.1e}"
    name = "the solution, measured by its energy," if goal is None else goal.name
    return f"{name} has settled: the model is too stiff for its residual to be a measure"
