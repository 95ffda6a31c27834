"""Measure one solve in a process of its own, so that its peak memory is its own too."""

import json
import os
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh


def measure(recipe, equation, solver="ours", cholmod=False, limit=None, tree=None, **options):
    """Return the record of one solve, or None if it takes more than `limit` seconds.

    Unless `cholmod`, the process sees only what comes as wheels. `tree` is another checkout to import from.
    """
    return apart(__file__, [recipe, equation, solver, cholmod, options], limit, tree)


def apart(script, job, limit=None, tree=None):
    """Run a script on a job in JSON, and return the JSON of its last line, or None after `limit` seconds."""
    command, paths = [sys.executable, script, json.dumps(job)], {"PYTHONPATH": str(tree)} if tree else {}
    try:
        done = subprocess.run(
            command, stdout=subprocess.PIPE, timeout=limit, check=True, env=os.environ | paths
        )
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout.splitlines()[-1])


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def table(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|", flush=True)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def peak_mebibytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // (
        2**20 if sys.platform == "darwin" else 2**10
    )


def true_residual(system, equation, Z, signs):
    """The relative residual by ARPACK, the same for every solver. Z may be real only."""
    A, E, W = system.A, sp.eye_array(system.n) if system.E is None else system.E, system.B
    N, M = W[:, :0], np.eye(0)

    def X(V):
        return Z @ ((Z.T @ V).T * signs).T

    if equation == "riccati":
        A, E, W, XB = A.T, E.T, system.C.T, X(system.B)
        N, M = (
            (E @ XB, np.eye(system.m)) if system.dt is None else (A @ XB, np.eye(system.m) + system.B.T @ XB)
        )

    def apply(v):
        XA, XE = X(np.column_stack([A.T @ v, E.T @ v])).T
        linear = A @ XE + E @ XA if system.dt is None else A @ XA - E @ XE
        return (linear + W @ (W.T @ v) - N @ np.linalg.solve(M, N.T @ v)) * (1e10 / scale)

    scale, start = np.linalg.norm(W, 2) ** 2, np.random.default_rng(0).normal(size=system.n)
    largest = eigsh(LinearOperator(A.shape, apply, dtype=float), 1, v0=start, ncv=12, tol=0.02)[0]
    return abs(largest[0]) / 1e10


def ours(system, equation, **options):
    import lowrank_riccati as lr

    if equation == "riccati":
        X = (lr.care if system.dt is None else lr.dare)(system.A, system.B, system.C, E=system.E, **options)
    else:
        X = (lr.lyapunov if system.dt is None else lr.stein)(system.A, B=system.B, E=system.E, **options)
    stats = {name: X.stats[name] for name in ("method", "backend", "factorizations", "solves")}
    return (
        X.Z,
        1.0 if X.D is None else X.D.diagonal(),
        stats | {"phases": X.stats.seconds, "reported": X.residual},
    )


def reduction(system, equation, tol=1e-4):
    import lowrank_riccati as lr

    return None, None, {"rank": lr.balanced_truncation(system, tol=tol).order}


def pymor(system, equation, umfpack=True):
    """pyMOR's low-rank solvers with their defaults: ADI and RADI to 1e-10, on UMFPACK if it is installed."""
    from pymor.bindings.scipy import ScipySpSolveSolver  # noqa: F401
    from pymor.core.defaults import set_defaults
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation, RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    set_defaults({"pymor.bindings.scipy.ScipySpSolveSolver.use_umfpack": umfpack})
    A, E = (None if M is None else NumpyMatrixOperator(sp.csc_matrix(M)) for M in (system.A, system.E))
    B, C = A.source.from_numpy(system.B), A.source.from_numpy(system.C.T)
    if equation == "riccati":
        Z = RADIRiccatiSolver().solve(RiccatiEquation(A, E, B, C, trans=True))
    else:
        Z = ADILyapunovSolver().solve(LyapunovEquation(A, E, B))
    return Z.to_numpy(), 1.0, {}


def floor(system, equation, rank):
    """The least a direct method could do: one ordering, one factorization, and `rank` columns solved."""
    from lowrank_riccati.backends.family import Family
    from lowrank_riccati.backends.selection import direct_engine

    E = sp.eye_array(system.n, format="csr") if system.E is None else system.E
    engine = direct_engine(Family(system.A, E))
    engine.prepare()
    solver = engine.factorize(1e-3 * system.A.trace() / E.trace())
    block = np.asfortranarray(system.C.T if equation == "riccati" else system.B)
    for first in range(0, rank, block.shape[1]):
        solver.solve(block[:, : rank - first], False, 0.0)
    return None, None, {"bytes": solver.nbytes}


def work(recipe, equation, solver, cholmod, options):
    if not cholmod:
        sys.modules["sksparse"] = None
    import catalogue

    warnings.simplefilter("ignore")
    solve, system = globals()[solver], catalogue.build(recipe)
    # A smaller solve first, so that no solver is charged for its imports, or for loading compiled code.
    is_compiled = solver != "pymor" and system.n > 10_000
    warm_up = ("heat", 23, 3) if is_compiled else ("heat", 22)
    solve(catalogue.build(warm_up), equation, **{k: v for k, v in options.items() if k != "backend"})
    runs, peak = [], None
    while not runs or (len(runs) < 5 and sum(seconds for seconds, _ in runs) < 5):
        Z, start = None, time.perf_counter()
        Z, signs, record = solve(system, equation, **options)
        runs.append((time.perf_counter() - start, record))
        peak = peak or peak_mebibytes()
    seconds, record = min(runs, key=lambda run: run[0])
    record |= {"seconds": seconds, "peak": peak, "n": system.n}
    if Z is not None:
        record |= {"rank": Z.shape[1], "residual": true_residual(system, equation, Z, signs)}
    return record


if __name__ == "__main__":
    print(json.dumps(work(*json.loads(sys.argv[1]))))
