"""rslab's supernodal L D Lᵀ, for real symmetric and complex symmetric matrices, definite or not.

It pivots by the rule of Bunch and Kaufman ("Some stable methods for calculating inertia and solving symmetric
linear systems", Math. Comp. 31, 1977), but within a supernode only. So each factorization must pass a trial.
"""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.errors import InputError
from ..core.linalg import Vector
from ..core.resources import Resources, show_bytes
from .family import Family, evaluate, is_complex_point
from .fill import Fill
from .ordering import SHORT_ROW
from .protocol import Costs, Engine, Inertia, Solver
from .refinement import Factors, Refined, balance

#: With long rows, parts of this many nodes go to minimum degree. rslab's 200 gives a solid 5% more fill.
SOLID_LEAF = 50


def _loads() -> bool:
    try:
        import_module("rslab")
    except ImportError:
        return False
    return True


def has_rslab() -> bool:
    """Whether the package is there, and loads.

    Its allocator belongs to the thread that loads it, and crashes the process if that thread ends before the
    next call. So unless this is the main thread, one that never ends does the loading.
    """
    if "rslab" in sys.modules or threading.current_thread() is threading.main_thread():
        return _loads()
    if find_spec("rslab") is None:
        return False
    answer: Future[bool] = Future()

    def load_and_stay() -> None:
        try:
            answer.set_result(_loads())
        except Exception as error:
            answer.set_exception(error)
        if "rslab" in sys.modules:
            threading.Event().wait()

    threading.Thread(target=load_and_stay, name="lowrank_riccati_loader", daemon=True).start()
    return answer.result()


def rslab_costs(family: Family, fill: Fill, is_complex: bool) -> Costs:
    """Fitted to meshes in 2-D and 3-D. A factorization keeps a copy of the matrix's triangle."""
    (entries, flops), n = fill, family.n
    real = Costs(
        factorization=flops / 60 + 10 * entries + 650 * n + 2e6,
        sweep=0.75 * entries + 150 * n + 1e5,
        column=0.12 * entries + 15 * n,
        nbytes=4.4 * entries + 8 * family.graph.nnz + 150 * n,
    )
    if not is_complex:
        return real
    return Costs(2.5 * real.factorization, 1.5 * real.sweep, 2.4 * real.column, 1.9 * real.nbytes)


class _Host:
    """The thread that makes all calls of one engine.

    rslab gives each calling thread a pool that lasts as long as that thread. A pool of the user's own thread
    would outlive the solve, and hang any forked child. Waiting for another thread also lets Ctrl-C through.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "lowrank_riccati_rslab")

    def __call__(self, function: Callable, *arguments: Any, **keywords: Any) -> Any:
        return self._thread.submit(function, *arguments, **keywords).result()


def _factorize_by(make_engine: Callable[[], Engine], shift: complex) -> Solver:
    engine = make_engine()
    engine.prepare()
    return engine.factorize(shift)


class Rslab(Engine):
    """One analysis for all shifts. `fallback` makes the engine for the shifts that fail their trial."""

    name = "rslab"
    #: Each factorization and solve uses all the workers.
    concurrent = False

    def __init__(self, family: Family, fallback: Callable[[], Engine], resources: Resources | None) -> None:
        self.family = family
        self._threads = resources.workers.count if resources else 1
        self._available = resources.available if resources else np.inf
        self._make_fallback = cache(fallback)
        self._host = _Host()
        self._analysis: Any = None
        self._fill: Fill | None = None

    def prepare(self) -> None:
        import rslab

        if self._analysis is not None:
            return
        upper = self.family.triangle
        lower = sp.csc_array((np.ones(upper.nnz), upper.indices, upper.indptr), shape=upper.shape)
        leaf = {"nd_leaf_size": SOLID_LEAF} if upper.nnz > SHORT_ROW * self.family.n else {}
        self._analysis = self._host(
            rslab.analyze, lower, path="ldlt", ordering="metis", **leaf, threads=self._threads
        )
        flops = self._analysis.estimate_memory()["factor_flops"]
        self._fill = Fill(2.0 * self._analysis.factor_nnz, 2.0 * flops)

    def _require_memory(self, shift: complex) -> None:
        is_complex = self.family.is_complex or is_complex_point(shift)
        needed = self._analysis.memory_plan("complex128" if is_complex else "float64")["peak_bytes"]
        if needed > self._available:
            raise InputError(
                f"A {'complex' if is_complex else 'real'} factorization (n = {self.family.n}) needs "
                f"{show_bytes(needed)}, but {show_bytes(self._available)} are available. "
                'Use backend="mumps" under mpiexec, or a solver of your own.'
            )

    def _factor(self, values: Vector, scales: Vector) -> Any:
        """Return rslab's factorization, or None at a zero pivot.

        It could lift such pivots instead, but its inertia would then call a singular matrix definite.
        """
        import rslab

        interrupt = rslab.Interrupt()
        try:
            return self._host(self._analysis.factor, values, scaling=scales, interrupt=interrupt)
        except (RuntimeError, ValueError):
            return None
        except KeyboardInterrupt:
            interrupt.cancel()
            raise

    def _attempt(self, shift: complex, fall_back: Callable[[], Solver]) -> Solver | None:
        matrix = sp.csr_array(evaluate(self.family.terms, shift))
        scales, norm = balance(matrix)
        factor = self._factor(self.family.symmetric_part(matrix), scales)
        if factor is None:
            return None
        positive, negative, _ = factor.inertia if matrix.dtype.kind != "c" else (0, 0, 0)
        inertia = Inertia(positive, negative) if positive + negative == self.family.n else None
        factors = Factors(partial(self._host, factor.solve_many), factor.heap_bytes, inertia)
        solver = Refined(matrix, scales, norm, factors, fall_back)
        return solver if solver.passes_trial(self.family.symmetric) else None

    def factorize(self, shift: complex) -> Solver:
        self._require_memory(shift)
        fall_back = partial(_factorize_by, self._make_fallback, shift)
        return self._attempt(shift, fall_back) or fall_back()

    def costs(self, is_complex: bool) -> Costs:
        return rslab_costs(self.family, self._fill or self.family.fill, is_complex or self.family.is_complex)
