"""The driver: run a method, compress, recompute the residual, and correct until the tolerance holds."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backends.protocol import SingularShift
from ..core.errors import ConvergenceError, Interrupted, warn
from ..core.factors import Factored
from ..core.linalg import EPS
from ..core.results import LowRankSolution, Progress, Stats, SylvesterSolution
from ..iterations.adi import Store
from ..iterations.compression import compress
from ..iterations.problem import Problem, Step
from ..iterations.smoothing import smooth
from ..iterations.spectrum import require_stable, unstable_error
from ..pencils.base import Pencil
from ..pencils.feedback import close_loop
from .equations import Lyapunov
from .methods import first_method, iteration
from .monitor import ABANDONED, Monitor, Stop
from .options import Options
from .residual import residual_factors, residual_norm, rounding_levels

Solution = TypeVar("Solution", LowRankSolution, SylvesterSolution)

#: The iteration's share of the tolerance, and the share that it and the compression have together.
ITERATION_SHARE, TOTAL_SHARE = 0.6, 0.88
ROUNDS = 5


class Outcome(NamedTuple):
    """A verified X. `stop` is None if rounding alone explains its relative `residual`."""

    X: Factored
    residual: float
    stop: Stop | None


def closed_loop(equation: Lyapunov, X: Factored) -> Pencil:
    """The pencil of the equation's linearization at X."""
    standard = equation.standard
    return close_loop(standard.pencil, standard.feedback(X), standard.G)


@contextmanager
def singular_means_unstable(pencil: Pencil) -> Iterator[None]:
    """A singular A + s E with Re s ≤ 0 has revealed the unstable eigenvalue −s."""
    try:
        yield
    except SingularShift as error:
        if np.isinf(error.shift):
            raise
        raise unstable_error(pencil, -pencil.cache_shift(error.shift)) from None


class Driver:
    """Solves the equations of one call, and keeps the record of their steps."""

    def __init__(self, pencil: Pencil, options: Options, dense: bool = False) -> None:
        self.options, self._dense = options, dense
        self._pencil, self._resources = pencil, pencil.resources
        self._history: list[float] = []
        self._shifts: list[complex] = []
        self._methods: list[str] = []
        self._bar: Any = None
        self._failure = ""

    def record(self, method: str, step: Step, scale: float) -> None:
        """Note a step, and tell whoever asked."""
        self._methods += [] if method in self._methods else [method]
        self._history.append(step.estimate / scale)
        self._shifts += step.shifts
        if self._bar is not None:
            self._bar.n = float(np.clip(-np.log10(self._history[-1] + 1e-300), 0, self._bar.total))
            self._bar.set_description(
                f"{method}, step {len(self._history)}, residual {self._history[-1]:.1e}"
            )
        if self.options.callback is not None:
            self.options.callback(Progress(len(self._history), self._history[-1], step.columns, method))

    @contextmanager
    def _progress_bar(self) -> Iterator[None]:
        if self.options.progress:
            from tqdm import tqdm

            digits = max(-np.log10(self.options.tol), 1.0)
            self._bar = tqdm(total=digits, file=sys.stderr, leave=False, bar_format="{desc}|{bar}| {elapsed}")
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
            self._bar = None

    def _run(
        self, method: str, problem: Problem, scale: float, store: Store | None
    ) -> tuple[Step | None, Stop]:
        may_switch = self.options.method == "auto" and self.options.shifts is None and "adi" in method
        monitor = Monitor(problem, method, may_switch and store is None, keeps_columns=store is None)
        last = None
        try:
            if len(self._history) >= self.options.maxiter:
                return last, Stop.MAXITER
            for step in iteration(method, problem, self.options, store):
                stop = monitor.judge(step)
                if stop is Stop.DIVERGED:
                    return None, stop
                self.record(method, last := step, scale)
                if stop or len(self._history) >= self.options.maxiter:
                    return step, stop or Stop.MAXITER
        except KeyboardInterrupt:
            return last, Stop.INTERRUPTED
        except ConvergenceError as error:
            self._failure = f" {error}"
            return last, Stop.INNER_SOLVE
        return last, Stop.EXHAUSTED

    def iterate(self, problem: Problem, scale: float, store: Store | None = None) -> tuple[Step | None, Stop]:
        """Run the chosen method, and after a stagnation the one that takes over. Return the last step."""
        method = "dense" if self._dense else first_method(problem, self.options)
        if "rational_krylov" in self._methods:
            method = "rational_krylov"
        with (
            self._progress_bar(),
            self._resources.phase("iteration"),
            singular_means_unstable(problem.pencil),
        ):
            step, stop = self._run(method, problem, scale, store)
            if stop is Stop.STAGNATED and step is not None:
                return self._take_over(problem, scale, step)
        return step, stop

    def _take_over(self, problem: Problem, scale: float, step: Step) -> tuple[Step | None, Stop]:
        """Let rational Krylov solve for what ADI has left, with its factorizations."""
        assert step.residual is not None
        if step.estimate > 10 * problem.constant.norm():
            return self._run("rational_krylov", problem, scale, None)
        X = step.solution()
        loop = close_loop(problem.pencil, problem.feedback(X), problem.G)
        rest, stop = self._run(
            "rational_krylov", replace(problem, pencil=loop, constant=step.residual()), scale, None
        )
        if rest is None or rest.estimate > step.estimate:
            return step, stop
        return replace(rest, solution=lambda: X + rest.solution()), stop

    def verify(self, equation: Lyapunov, X: Factored, stop: Stop = Stop.REACHED) -> Outcome:
        """Recompute the relative residual of X."""
        with self._resources.phase("verification"):
            scale = equation.scale(X)
            size = residual_norm(equation.pencil, X, equation.rest(X), self.options.tol * scale or 1.0)
        return Outcome(X, size / scale if scale else 0.0, stop)

    def _is_rounding(self, equation: Lyapunov, outcome: Outcome, after_correction: bool) -> bool:
        """Whether rounding explains the residual: strictly at first, normwise once correcting has failed."""
        entrywise, normwise = rounding_levels(equation.pencil, outcome.X)
        if (K := equation.gain(outcome.X)) is not None:
            loop = rounding_levels(close_loop(equation.pencil, K.conj().T, equation.B), outcome.X)  # type: ignore[attr-defined]
            entrywise, normwise = entrywise + loop[0], normwise + loop[1]
        level = 300 * normwise if after_correction else 2 * entrywise
        return outcome.residual <= level / equation.scale(outcome.X) + (100 if after_correction else 4) * EPS

    def correction(self, equation: Lyapunov, X: Factored, tolerance: float) -> Problem:
        """The equation for what X lacks: of the same form, with the closed loop and residual of X."""
        standard, target = equation.standard, ITERATION_SHARE * tolerance
        if not X.rank:
            return replace(standard, target=target)
        with self._resources.phase("verification"):
            rest = standard.constant + -1.0 * Factored.positive(standard.feedback(X))
            floor = max(0.2 * tolerance, rounding_levels(standard.pencil, X)[0] / 2)
            constant = residual_factors(standard.pencil, X, rest, floor)
        return replace(
            standard, pencil=closed_loop(equation, X), constant=constant, target=max(target, floor)
        )

    def _improve(
        self,
        equation: Lyapunov,
        X: Factored,
        tol: float,
        known: Outcome | None,
        watch: bool,
        may_smooth: bool,
    ) -> Outcome:
        """One round: solve for what X lacks, compress and verify. `known` is the verdict on X, if any."""
        scale = equation.scale(X)
        tolerance = max(tol, EPS / 10) * scale
        problem = self.correction(equation, X, tolerance)
        if (
            known is not None
            and (size := problem.constant.norm() + 0.2 * tolerance) < 0.8 * known.residual * scale
        ):
            # The standard form of a DARE has a residual of its own, here the smaller one.
            tolerance *= size / (known.residual * scale) / 2
            problem = self.correction(equation, X, tolerance)
        stop, spent = Stop.EXHAUSTED, tolerance
        if (
            may_smooth
            and problem.constant.rank > 12 + 3 * equation.standard.constant.rank
            and not self._dense
        ):
            with self._resources.phase("iteration"), singular_means_unstable(problem.pencil):
                X = smooth(equation.standard, X, problem.target / problem.constant.norm() / 3)
        elif problem.constant.rank:
            step, stop = self.iterate(replace(problem, watch_stability=watch), scale)
            if step is not None:
                X, spent = X + step.solution(), step.estimate
            del step
        with self._resources.phase("compression"):
            budget = max(TOTAL_SHARE * tolerance - spent, 0.15 * tolerance)
            X = compress(closed_loop(equation, X), X, budget)
        if X.definite or not equation.definite:
            return self.verify(equation, X, stop)
        # The negative part is an error, but under weak damping dropping it may spoil the residual.
        positive = self.verify(equation, X[X.signs > 0], stop)
        if positive.residual <= tol or X[X.signs < 0].norm() > 1e-7 * X.norm():
            return positive
        whole = self.verify(equation, X, stop)
        return whole if whole.residual <= max(tol, positive.residual / 4) else positive

    def solve(
        self, equation: Lyapunov, X: Factored, watch_stability: bool = True, tol: float | None = None
    ) -> Outcome:
        """Improve X until its residual meets the tolerance, or it is clear why it will not."""
        tol = tol or self.options.tol
        best = self.verify(equation, X) if X.rank or not equation.standard.constant.rank else None
        for round_ in range(ROUNDS):
            if best is not None and (best.residual <= tol or self._is_rounding(equation, best, False)):
                break
            outcome = self._improve(equation, X, tol, best, watch_stability, may_smooth=round_ > 0)
            stalled = best is not None and not outcome.residual < best.residual / 1.5
            best = (
                outcome
                if best is None or outcome.residual < best.residual
                else best._replace(stop=outcome.stop)
            )
            X = best.X
            if stalled or outcome.stop not in (Stop.REACHED, Stop.EXHAUSTED):
                break
        assert best is not None
        if best.residual <= tol:
            return best._replace(stop=None)
        if watch_stability and best.stop not in ABANDONED:
            require_stable(closed_loop(equation, best.X))
        finished = best.stop in (Stop.REACHED, Stop.EXHAUSTED)
        return best._replace(stop=None) if finished and self._is_rounding(equation, best, True) else best

    def report(self, residual: float) -> dict[str, Any]:
        """The fields that every kind of solution has."""
        factorizations, solves, seconds = self._resources.settle()
        stats = Stats(
            method="+".join(self._methods) or ("dense" if self._dense else self.options.method),
            backend=self._pencil.factorizations.name,
            iterations=len(self._history),
            factorizations=factorizations,
            solves=solves,
            seconds=seconds,
            shifts=np.array(self._shifts, complex),
        )
        converged = bool(residual <= self.options.tol)
        return {
            "residual": float(residual),
            "converged": converged,
            "history": np.array(self._history),
            "stats": stats,
        }

    def conclude(self, solution: Solution, stop: Stop | None) -> Solution:
        """Return the solution, or raise or warn as its residual and the options demand."""
        shortfall = f"The residual is {solution.residual:.1e}, above tol = {self.options.tol:.1e}"
        if stop is Stop.INTERRUPTED:
            raise Interrupted(f"Interrupted at a residual of {solution.residual:.1e}.", solution)
        if not solution.converged and stop is None:
            warn(f"{shortfall}, but that is the level of rounding errors for this equation.")
        elif not solution.converged and stop is not None and self.options.strict:
            raise ConvergenceError(
                f"{shortfall}, after {len(self._history)} steps of {solution.stats.method}: {stop.value}."
                f"{self._failure} Loosen tol or raise maxiter or memory, try another method, or go on from "
                "this error's `partial` with X0=.",
                solution,
            )
        return solution

    def finish(self, equation: Lyapunov, outcome: Outcome) -> LowRankSolution:
        """Build the result of a symmetric equation."""
        X = outcome.X
        Z = X.Z.astype(float if equation.is_real else complex, copy=False)
        # A view would keep the iteration's far larger array alive.
        Z = Z if Z.flags.owndata else Z.copy(order="F")
        D, K = None if X.definite else np.diag(X.signs), equation.gain(X)
        return self.conclude(LowRankSolution(Z=Z, D=D, K=K, **self.report(outcome.residual)), outcome.stop)
