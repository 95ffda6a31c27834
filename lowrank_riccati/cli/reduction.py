"""The commands that balance a model: `hsv` and `reduce`."""

from typing import Any

import click
import numpy as np

from .. import plot
from ..core.atomic import atomic_path
from ..core.errors import InputError, show_eigenvalue
from ..core.storage import MODEL_SUFFIXES
from ..reduction.balanced import balanced_truncation
from ..reduction.irka import irka
from ..reduction.lqg import lqg_balanced_truncation
from ..reduction.modal import modal_truncation
from ..reduction.request import PRESERVABLE
from ..reduction.result import Reduction
from ..solvers.options import LINEAR_METHODS, RICCATI_METHODS
from ..systems.parametric import ParametricSystem
from . import flags, parametric
from .files import Files
from .report import Report
from .solutions import GRAMIANS
from .verb import Verb

TABLE_SUFFIXES = (".txt", ".csv")
#: The most kept poles that are printed. The JSON has all.
MOST_POLES = 8


def _add_errors(report: Report, reduction: Reduction, is_normalized: bool) -> None:
    bound = reduction.error_bound
    band = reduction.band
    # The singular values of a normalized model are in other units than its errors.
    largest = 0 if is_normalized else reduction.hsv.max(initial=0)
    report.facts |= {"error_bound": bound, "lqg": reduction.is_lqg, "hsv": reduction.hsv, "band": band}
    if band is not None:
        report.add("band", f"{band[0]:.4g} to {band[1]:.4g} rad/s")
    if bound is not None and reduction.is_lqg:
        report.add("error bound", f"{bound:.2e} on the normalized coprime factors")
    elif bound is not None:
        share = f" ({bound / largest:.1e} of the largest Hankel singular value)" if largest else ""
        report.add("error bound", f"{bound:.2e}{share}")
    report.add("measured error", f"{reduction.measured_error:.2e}", measured_error=reduction.measured_error)


def _add_worst_channel(report: Report, reduction: Reduction) -> None:
    errors = reduction.channel_errors
    report.facts["channel_errors"] = errors
    if errors.size < 2:
        return
    system = reduction.system
    row, column = np.unravel_index(errors.argmax(), errors.shape)
    source = system.input_names[column] if system.input_names else f"input {column + 1}"
    target = system.output_names[row] if system.output_names else f"output {row + 1}"
    report.add("worst channel", f"{errors.max():.1e} of its own peak gain, from {source} to {target}")


def _add_kept_poles(report: Report, reduction: Reduction) -> None:
    poles = reduction.kept_poles
    report.facts["kept_poles"] = poles
    if len(poles):
        more = f" and {len(poles) - MOST_POLES} more" if len(poles) > MOST_POLES else ""
        report.add("kept poles", ", ".join(map(show_eigenvalue, poles[:MOST_POLES])) + more)


def _add_work(report: Report, reduction: Reduction, seconds: float) -> None:
    stats = reduction.stats
    report.add(
        "route",
        ": ".join(filter(None, (stats.method, stats.reason))),
        route=stats.method,
        reason=stats.reason,
    )
    if reduction.stats.method != "gramians" or reduction.gramians is None:
        report.add_projection(reduction.stats, seconds)
    else:
        names = ("filter", "control") if reduction.is_lqg else GRAMIANS
        report.add_solutions(dict(zip(names, reduction.gramians, strict=True)), seconds)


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
    _add_work(report, balanced, files.seconds)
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
    help="Instead of --order: the error, relative to the largest singular value, or to the peak gain in the "
    "band.  [default: 1e-4]",
)
@click.option(
    "--band",
    type=(flags.frequency, flags.frequency),
    metavar="LOW HIGH",
    help="Be accurate only between these frequencies: in rad/s, or with a unit like 5kHz.",
)
@click.option("--keep-unstable", is_flag=True, help="Keep rigid-body modes and unstable poles exactly.")
@click.option("--match-dc", is_flag=True, help="Keep the static gain exactly.")
@click.option(
    "--preserve",
    type=click.Choice([*PRESERVABLE, "second-order"]),
    metavar="WHAT",
    help="second_order, to get M, damping and K; or passivity.",
)
@click.option(
    "--normalize-ports",
    is_flag=True,
    help="Scale inputs and outputs to like gains first, whatever their units.",
)
@click.option("--lqg", is_flag=True, help="Balance the Riccati equations, which suits unstable models.")
@click.option("--modal", is_flag=True, help="Keep modes of the model, chosen by --order or --band.")
@click.option("--irka", is_flag=True, help="Go on to a local minimum of the H2 error. Needs --order.")
@flags.output("the reduced A, B, C, D and E, a SPICE subcircuit or a functional mock-up unit", MODEL_SUFFIXES)
@flags.plot("the singular values, both frequency responses and the error")
@parametric.terms
@flags.solver(list(dict.fromkeys(LINEAR_METHODS + RICCATI_METHODS)), "--solver-tol")
@flags.model
def reduce(order: int | None, tol: float | None, lqg: bool, solver_tol: float | None, **given: Any) -> Report:
    """Reduce a model by balanced truncation, and check the result against the full model.

    The two transfer functions differ at no frequency by more than the error bound. With --lqg the bound is
    on their normalized coprime factors instead, and the methods radi and newton_adi take the place of adi.
    With --band, --preserve or --irka there is no bound, only the measured error. A model with parameters
    is reduced once for all their values, by a Galerkin projection.
    """
    if order is not None and tol is not None:
        raise InputError("Give --order or --tol, not both.")
    known = ("band", "keep_unstable", "match_dc", "preserve", "normalize_ports")
    wishes = {name: given[name] for name in known if given[name]}
    if "preserve" in wishes:
        wishes["preserve"] = wishes["preserve"].replace("-", "_")
    methods = [name for name, is_chosen in (("lqg", lqg), ("irka", given["irka"])) if is_chosen]
    names = [*methods, *wishes]
    if methods and len(names) > 1:
        raise InputError(f"--{names[0]} does not combine with --{names[1].replace('_', '-')}.")
    if given["modal"]:
        others = [*methods, *(name for name in wishes if name not in ("band", "match_dc"))]
        others += [name for name, value in (("tol", tol), ("solver_tol", solver_tol)) if value is not None]
        if others:
            raise InputError(f"--modal does not combine with --{others[0].replace('_', '-')}.")
    if given["irka"] and order is None:
        raise InputError("--irka needs --order.")
    files = Files(given, MODEL_SUFFIXES)
    system = parametric.read(files, given)
    if isinstance(system, ParametricSystem):
        return parametric.reduce(system, files, order, tol, given | {"lqg": lqg, "solver_tol": solver_tol})
    truncate: Any = lqg_balanced_truncation if lqg else balanced_truncation
    if given["irka"]:
        truncate = irka
    if given["modal"]:
        truncate = modal_truncation
    else:
        wishes["solver_tol"] = solver_tol
    wishes |= {"order": order} if tol is None else {"tol": tol}
    with files.solving():
        reduction = truncate(system, **wishes, **flags.solver_keywords(given))
    if files.output is not None:
        reduction.system.save(files.output)
    if files.picture is not None:
        # The definite back ends cannot factor at imaginary shifts, and multigrid is weakest there.
        backend = "mumps" if given["backend"] == "mumps" else "auto"
        figure = plot.reduction_overview(system, reduction, backend=backend, workers=given["workers"])
        files.save_picture(figure)

    report = Report()
    report.add_model(system)
    report.add("order", str(reduction.order), order=reduction.order)
    _add_kept_poles(report, reduction)
    _add_errors(report, reduction, given["normalize_ports"])
    _add_worst_channel(report, reduction)
    _add_work(report, reduction, files.seconds)
    report.add_written(files.output, files.picture)
    return report
