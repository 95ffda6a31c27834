"""The record of one solve: its steps as they happen, and in the end its statistics and its verdict."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from ..core.errors import ConvergenceError, Interrupted, warn
from ..core.results import LowRankSolution, Progress, Stats, SylvesterSolution
from ..pencils.base import Pencil
from .monitor import Stop
from .options import Options

Solution = TypeVar("Solution", LowRankSolution, SylvesterSolution)


class Journal:
    """Feeds the callback and the progress bar, and turns a shortfall into a warning or an error."""

    def __init__(self, pencil: Pencil, options: Options, method: str) -> None:
        self._pencil, self._options, self._method = pencil, options, method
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

    def conclude(self, kind: type[Solution], residual: float, stop: Stop | None, **factors: Any) -> Solution:
        """Return the solution, or raise. A `stop` of None says that rounding explains any shortfall."""
        tol = self._options.tol
        solution = kind(
            **factors,
            residual=float(residual),
            converged=bool(residual <= tol),
            history=np.array(self.history),
            stats=self._stats(),
        )
        shortfall = f"The residual is {residual:.1e}, above tol = {tol:.1e}"
        if stop is Stop.INTERRUPTED:
            raise Interrupted(f"Interrupted at a residual of {residual:.1e}.", solution)
        if not solution.converged and stop is None:
            warn(f"{shortfall}, but that is the level of rounding errors for this equation.")
        elif not solution.converged and stop is not None and self._options.strict:
            raise ConvergenceError(
                f"{shortfall}, after {len(self.history)} steps of {solution.stats.method}: {stop.value}."
                f"{self.failure} Loosen tol or raise maxiter or memory, try another method, or go on from "
                "this error's `partial` with X0=.",
                solution,
            )
        return solution
