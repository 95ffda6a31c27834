"""The commands that balance a model: `hsv` and `reduce`."""

from typing import Any

import click
import numpy as np

from .. import plot
from ..core.atomic import atomic_path
from ..core.errors import InputError
from ..core.storage import SYSTEM_SUFFIXES
from ..solvers.options import LINEAR_METHODS, RICCATI_METHODS
from ..systems.balancing import balanced_truncation, lqg_balanced_truncation
from . import flags
from .files import Files
from .report import Report
from .solutions import GRAMIANS
from .verb import Verb

TABLE_SUFFIXES = (".txt", ".csv")


@click.command(cls=Verb, epilog=flags.MODEL_HELP)
@click.option(
    "--count", type=click.IntRange(0), default=20, metavar="N", help="Print the first N.  [default: 20]"
)
@flags.output("all the values, one a line", TABLE_SUFFIXES)
@flags.plot("the values")
@flags.solver(LINEAR_METHODS)
@flags.model
def hsv(count: int, tol: float | None, **given: Any) -> Report:
    """List the Hankel singular values of a stable model.

    Beside the r-th value stands the error bound of balanced truncation to order r.
    """
    files = Files(given, TABLE_SUFFIXES)
    system = files.system()
    with files.solving():
        # Unlike hankel_singular_values, this also returns the Gramians, whose residuals vouch for the values.
        balanced = balanced_truncation(system, order=0, solver_tol=tol, **flags.solver_keywords(given))
    values = balanced.hsv
    if files.output is not None:
        with atomic_path(files.output) as scratch:
            np.savetxt(scratch, values, fmt="%.16e")
    if files.picture is not None:
        files.save_picture(plot.hankel_singular_values(values))

    bounds = [2 * values[order:].sum() for order in range(1, len(values) + 1)]
    report = Report()
    report.add_model(system)
    report.add_solutions(dict(zip(GRAMIANS, balanced.gramians, strict=True)), files.seconds)
    report.add_written(files.output, files.picture)
    report.add("", "")
    report.add("order", f"{'value':14}  error bound", hsv=values, error_bounds=bounds)
    for index, value in enumerate(values[:count]):
        report.add(f"{index + 1:5}", f"{value:.8e}  {bounds[index]:.2e}")
    if len(values) > count:
        report.add("", f"and {len(values) - count} more")
    return report


@click.command(cls=Verb, epilog=flags.MODEL_HELP)
@click.option("--order", type=click.IntRange(0), metavar="N", help="The number of states to keep.")
@click.option(
    "--tol",
    type=flags.positive,
    metavar="T",
    help="Instead of --order: the error bound, relative to the largest singular value.  [default: 1e-4]",
)
@click.option("--lqg", is_flag=True, help="Balance the Riccati equations, which suits unstable models.")
@flags.output("the reduced A, B, C, D and E", SYSTEM_SUFFIXES)
@flags.plot("the singular values, both frequency responses and the error")
@flags.solver(list(dict.fromkeys(LINEAR_METHODS + RICCATI_METHODS)), "--solver-tol")
@flags.model
def reduce(order: int | None, tol: float | None, lqg: bool, solver_tol: float | None, **given: Any) -> Report:
    """Reduce a model by balanced truncation.

    Up to the accuracy of the Gramians, the two transfer functions differ at no frequency by more than the
    error bound. With --lqg the bound is on their normalized coprime factors instead, and the methods radi
    and newton_adi take the place of adi.
    """
    if order is not None and tol is not None:
        raise InputError("Give --order or --tol, not both.")
    files = Files(given, SYSTEM_SUFFIXES)
    system = files.system()
    truncate = lqg_balanced_truncation if lqg else balanced_truncation
    with files.solving():
        reduction = truncate(system, order, tol, solver_tol=solver_tol, **flags.solver_keywords(given))
    if files.output is not None:
        reduction.system.save(files.output)
    if files.picture is not None:
        # The definite back ends cannot factor at imaginary shifts, and multigrid is weakest there.
        backend = "mumps" if given["backend"] == "mumps" else "auto"
        figure = plot.reduction_overview(system, reduction, backend=backend, workers=given["workers"])
        files.save_picture(figure)

    bound, largest = reduction.error_bound, reduction.hsv.max(initial=0)
    if lqg:
        meaning = " on the normalized coprime factors"
    else:
        meaning = f" ({bound / largest:.1e} of the largest Hankel singular value)" if largest else ""
    report = Report()
    report.add_model(system)
    report.add("order", str(reduction.order), order=reduction.order)
    report.add("error bound", f"{bound:.2e}{meaning}", error_bound=bound, lqg=lqg, hsv=reduction.hsv)
    names = ("filter", "control") if lqg else GRAMIANS
    report.add_solutions(dict(zip(names, reduction.gramians, strict=True)), files.seconds)
    report.add_written(files.output, files.picture)
    return report
