"""The commands that save the solution of an equation: `gramian` and `lqr`."""

from dataclasses import replace
from typing import Any

import click
import numpy as np

from .. import plot
from ..control.differential import differential_riccati
from ..control.hinf_feedback import hinf_feedback
from ..core.errors import InputError
from ..core.linalg import Vector
from ..core.storage import SOLUTION_SUFFIXES
from ..solvers.linear import lyapunov, stein
from ..solvers.options import LINEAR_METHODS, RICCATI_METHODS
from ..systems import control
from ..systems.gramians import gramians
from ..systems.system import System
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
    system = files.system()
    options = flags.solver_keywords(given, tol=tol)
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


def _refuse_combinations(given: dict[str, Any]) -> None:
    for flag, needed in (("noise", "kalman"), ("steps", "horizon"), ("gamma", "disturbances")):
        if given[flag] and not given[needed]:
            raise InputError(f"--{flag} needs --{needed}.")
    others = ("kalman", "gain_only", "weight", "K0", "resume")
    exclusions = {"horizon": (*others, "plot", "disturbances"), "disturbances": (*others, "R", "S")}
    for flag, excluded in exclusions.items():
        for other in excluded:
            if given[flag] and given[other]:
                raise InputError(f"--{flag} does not combine with --{other.replace('_', '-')}.")


def _on_a_horizon(files: Files, system: System, times: Vector, options: dict[str, Any]) -> Report:
    if system.dt is not None or system.D.any():
        raise InputError("--horizon needs a model in continuous time, with D = 0.")
    weights: dict[str, Any] = {name: files.matrix(name) for name in ("R", "S")}
    with files.solving():
        # The equation counts the time that is left.
        result = differential_riccati(
            system.A, system.B, system.C, times[::-1], E=system.E, **weights, **options
        )
    if files.output is not None:
        replace(result, times=times).save(files.output)
    norm = np.linalg.norm(np.asarray(result[0].K))
    report = Report()
    report.add_model(system)
    report.add(
        "gains",
        f"{len(times)} of {system.m} x {system.n}; K(0) has Frobenius norm {norm:.8g}",
        gain_norm=norm,
    )
    report.add(
        "error", f"about {result.error:.1e}, with {result.basis.shape[1]} vectors", change=result.error
    )
    report.add_projection(result.stats, files.seconds)
    report.add_written(files.output)
    return report


@click.command(cls=Verb, epilog=flags.MODEL_HELP)
@click.option("--R", "R", metavar="NUMBER|FILE", help="The weight of the inputs.  [default: 1]")
@click.option("--weight", metavar="NUMBER|FILE", help="The weight W of the outputs.  [default: 1]")
@click.option("--S", "S", metavar="FILE", help="The cross term.")
@click.option("--K0", "K0", metavar="FILE", help="A stabilizing gain to start from: the file's K0 or K.")
@click.option("--gain-only", is_flag=True, help="Keep only K, in memory that does not grow with the steps.")
@click.option("--kalman", is_flag=True, help="Find the Kalman filter instead.")
@click.option("--noise", metavar="FILE", help="With --kalman: the matrix through which the noise enters.")
@click.option("--horizon", type=flags.positive, metavar="T", help="Find the gains K(t) for 0 <= t <= T.")
@click.option("--steps", type=click.IntRange(1), metavar="N", help="The steps of --horizon.  [default: 100]")
@click.option("--disturbances", metavar="FILE", help="Find the H-infinity feedback against these inputs.")
@click.option("--gamma", type=flags.positive, metavar="G", help="Its level.  [default: the least]")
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

    With --horizon the integral ends at T, and -o holds the `times` and a gain K for each.
    """
    _refuse_combinations(given | {"gain_only": gain_only, "kalman": kalman})
    files = Files(given, SOLUTION_SUFFIXES)
    system = files.system()
    options = flags.solver_keywords(given, tol=tol)
    if given["horizon"]:
        return _on_a_horizon(
            files, system, np.linspace(0, given["horizon"], (given["steps"] or 100) + 1), options
        )
    if given["disturbances"]:
        solve: Any = hinf_feedback
        options |= {"disturbances": files.matrix("disturbances"), "gamma": given["gamma"]}
    else:
        solve = control.kalman if kalman else control.lqr
        options |= {name: files.matrix(name) for name in ("R", "S", "weight", "noise") if given[name]}
        options |= {"K0": files.matrix("K0", "K"), "X0": files.start(system), "gain_only": gain_only}
    with files.solving(resumable=not (gain_only or given["disturbances"])):
        solution = solve(system, **options)
    solutions = {"filter" if kalman else "control": solution}
    if files.output is not None:
        solution.save(files.output)
    if files.picture is not None:
        files.save_picture(plot.solver_overview(solutions))

    assert solution.K is not None
    rows, columns = solution.K.shape
    norm = np.linalg.norm(solution.K)
    report = Report()
    report.add_model(system)
    report.add("gain", f"K is {rows} x {columns}, with Frobenius norm {norm:.8g}", gain_norm=norm)
    if solution.gamma is not None:
        report.add("gamma", f"{solution.gamma:.6g}", gamma=solution.gamma)
    report.add_solutions(solutions, files.seconds)
    report.add_written(files.output, files.picture)
    return report
