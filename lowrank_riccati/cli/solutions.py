"""The commands that save the solution of an equation: `gramian` and `lqr`."""

from typing import Any

import click
import numpy as np

from .. import plot
from ..core.errors import InputError
from ..core.storage import SOLUTION_SUFFIXES
from ..solvers.linear import lyapunov, stein
from ..solvers.options import LINEAR_METHODS, RICCATI_METHODS
from ..systems import control
from ..systems.gramians import gramians
from . import flags
from .files import Files
from .report import Report
from .verb import Verb

GRAMIANS = ("controllability", "observability")


@click.command(cls=Verb, epilog=flags.MODEL_HELP)
@click.option(
    "--which",
    type=click.Choice([*GRAMIANS, "both"]),
    default=GRAMIANS[0],
    show_default=True,
    help="With both, they share their factorizations, and -o X.npz writes X_P.npz and X_Q.npz.",
)
@flags.output("the solution, whose factor Z gives the Gramian Z Z*", SOLUTION_SUFFIXES)
@flags.plot("the convergence and the shifts")
@flags.resume
@flags.solver(LINEAR_METHODS)
@flags.model
def gramian(which: str, tol: float | None, **given: Any) -> Report:
    """Compute a low-rank factor of a Gramian of a stable model.

    \b
    controllability  A P E* + E P A* + B B* = 0
    observability    A* Q E + E* Q A + C* C = 0

    In discrete time the equations are Stein's, such as A P A* - E P E* + B B* = 0.
    """
    if which == "both" and given["resume"] is not None:
        raise InputError("--resume goes on with one Gramian. Name it with --which.")
    files = Files(given, SOLUTION_SUFFIXES)
    outputs = [] if files.output is None else [files.output]
    if which == "both":
        pair = [path.with_stem(f"{path.stem}_{letter}") for path in outputs for letter in "PQ"]
        outputs = [files.claim(path, SOLUTION_SUFFIXES) for path in pair]
    system, options = files.system(), flags.solver_keywords(given, tol=tol)
    X0 = files.start(system)
    with files.solving(resumable=which != "both"):
        if which == "both":
            solutions = dict(zip(GRAMIANS, gramians(system, **options), strict=True))
        else:
            B, C = (system.B, None) if which == "controllability" else (None, system.C)
            solve = lyapunov if system.dt is None else stein
            solutions = {which: solve(system.A, B=B, C=C, E=system.E, X0=X0, **options)}
    for path, solution in zip(outputs, solutions.values(), strict=False):
        solution.save(path)
    if files.picture is not None:
        files.save_picture(plot.solver_overview(solutions))

    report = Report()
    report.add_model(system)
    report.add_solutions(solutions, files.seconds)
    report.add_written(*outputs, files.picture)
    return report


@click.command(cls=Verb, epilog=flags.MODEL_HELP)
@click.option("--R", "R", metavar="NUMBER|FILE", help="The weight of the inputs.  [default: 1]")
@click.option("--weight", metavar="NUMBER|FILE", help="The weight W of the outputs.  [default: 1]")
@click.option("--S", "S", metavar="FILE", help="The cross term.")
@click.option("--K0", "K0", metavar="FILE", help="A stabilizing gain to start from: the file's K0 or K.")
@click.option("--gain-only", is_flag=True, help="Keep only K, in memory that does not grow with the steps.")
@click.option("--kalman", is_flag=True, help="Find the Kalman filter instead.")
@flags.output("the gain K and the factor Z of the solution", SOLUTION_SUFFIXES)
@flags.plot("the convergence and the shifts")
@flags.resume
@flags.solver(RICCATI_METHODS)
@flags.model
def lqr(gain_only: bool, kalman: bool, tol: float | None, **given: Any) -> Report:
    """Compute the optimal feedback of a model, or its Kalman filter.

    The feedback u = -K x minimizes the integral, or in discrete time the sum, of
    y* W y + u* R u + 2 Re x* S u. The model may be unstable.

    With --kalman, W is the covariance of the noise that enters with u, and R that of the noise in y.
    The filter's gain is L = K*.
    """
    files = Files(given, SOLUTION_SUFFIXES)
    system, options = files.system(), flags.solver_keywords(given, tol=tol, gain_only=gain_only)
    options |= {name: files.matrix(name) for name in ("R", "S", "weight")}
    options |= {"K0": files.matrix("K0", "K"), "X0": files.start(system)}
    with files.solving(resumable=not gain_only):
        solution = (control.kalman if kalman else control.lqr)(system, **options)
    solutions = {"filter" if kalman else "control": solution}
    if files.output is not None:
        solution.save(files.output)
    if files.picture is not None:
        files.save_picture(plot.solver_overview(solutions))

    assert solution.K is not None
    (rows, columns), norm = solution.K.shape, np.linalg.norm(solution.K)
    report = Report()
    report.add_model(system)
    report.add("gain", f"K is {rows} x {columns}, with Frobenius norm {norm:.8g}", gain_norm=norm)
    report.add_solutions(solutions, files.seconds)
    report.add_written(files.output, files.picture)
    return report
