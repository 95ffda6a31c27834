"""The one loop around every iteration: step, judge, record, and hand over if the method stagnates."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ..backends.protocol import SingularShift
from ..core.errors import ConvergenceError
from ..iterations.adi import Store
from ..iterations.problem import Problem, Step
from ..iterations.spectrum import unstable_error
from ..pencils.base import Pencil
from .journal import Journal
from .methods import iteration
from .monitor import Monitor, Stop
from .options import Options

#: If ADI has let the residual grow by this factor, the method that takes over starts anew.
SPOILED = 10


@contextmanager
def singular_means_unstable(pencil: Pencil) -> Iterator[None]:
    """A singular A + s E with Re s ≤ 0 has revealed the unstable eigenvalue −s. In discrete time ∞ is −1."""
    try:
        yield
    except SingularShift as error:
        raise unstable_error(pencil, -pencil.cache_shift(error.shift)) from None


class Runner:
    """Runs iterations, and writes their steps to one journal.

    With `switch`, rational Krylov takes over where ADI stagnates.
    """

    def __init__(self, options: Options, journal: Journal, switch: bool) -> None:
        self._options = options
        self._journal = journal
        self._switch = switch

    def _run(
        self, method: str, problem: Problem, scale: float, store: Store | None = None
    ) -> tuple[Step | None, Stop]:
        options = self._options
        journal = self._journal
        last = None
        may_switch = options.method == "auto" and options.shifts is None and "adi" in method
        steps_left = options.maxiter - len(journal.history)
        if steps_left <= 0:
            return None, Stop.MAXITER
        monitor = Monitor(problem, method, steps_left, may_switch, keeps_columns=store is None)
        try:
            for step in iteration(method, problem, options, store):
                stop = monitor.judge(step)
                if stop is Stop.DIVERGED:
                    return None, stop
                last = step
                residual = step.estimate
                if problem.emphasis is not None and step.residual is not None:
                    residual = step.residual().norm()
                journal.record(method, residual / scale, step.columns, step.shifts)
                if stop is not None:
                    return last, stop
        except KeyboardInterrupt:
            return last, Stop.INTERRUPTED
        except ConvergenceError as error:
            journal.failure = f" {error}"
            return last, Stop.INNER_SOLVE
        return last, Stop.EXHAUSTED

    def _take_over(self, problem: Problem, scale: float, step: Step) -> tuple[Step | None, Stop]:
        """Let rational Krylov solve for what ADI has left, with its factorizations."""
        assert step.residual is not None
        W = step.residual()
        if problem.emphasis is not None:
            # A projection knows no emphasis, so it lowers the whole residual by the factor that is due.
            problem = replace(problem, emphasis=None, target=W.norm() * problem.target / step.estimate)
        if W.norm() > SPOILED * problem.constant.norm():
            return self._run("rational_krylov", problem, scale)
        X = step.solution()
        remaining = replace(problem, pencil=problem.closed_loop(X), constant=W)
        rest, stop = self._run("rational_krylov", remaining, scale)
        if rest is None or rest.estimate > W.norm():
            return step, stop
        return replace(rest, solution=lambda: X + rest.solution()), stop

    def run(
        self, method: str, problem: Problem, scale: float, store: Store | None = None
    ) -> tuple[Step | None, Stop]:
        """Return the last step, and why it is the last. The journal gets residuals relative to `scale`."""
        with (
            self._journal.progress_bar(),
            problem.pencil.resources.phase("iteration"),
            singular_means_unstable(problem.pencil),
        ):
            step, stop = self._run(method, problem, scale, store)
            if stop is Stop.STAGNATED and self._switch and step is not None:
                return self._take_over(problem, scale, step)
        return step, stop
