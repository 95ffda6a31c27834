"""The flags that declare parameters, and what `reduce` does with a model that has them."""

from collections.abc import Callable
from typing import Any

import click

from .. import plot
from ..core.atomic import check_output_path
from ..core.errors import InputError
from ..core.storage import PARAMETRIC_SUFFIXES
from ..io.parametric import load_parametric_system
from ..io.request import spelled
from ..reduction.parametric.reduce import parametric_reduction
from ..reduction.result import Reduction
from ..systems.parametric import ParametricSystem, show_ranges, show_values
from ..systems.system import System
from .files import Files
from .flags import MODEL_KEYWORDS, solver_keywords
from .report import Report

#: The flags of `reduce` that only a model without parameters can take.
WITHOUT_PARAMETERS = (
    "keep_unstable",
    "match_dc",
    "preserve",
    "normalize_ports",
    "lqg",
    "irka",
    "modal",
    "solver_tol",
)


def terms(command: Callable[..., Any]) -> Callable[..., Any]:
    """The flags --parameter and --terms."""
    parameter = click.option(
        "--parameter",
        type=(str, float, float),
        multiple=True,
        metavar="NAME LOW HIGH",
        help="A parameter and its range, one for each use of the flag. The k-th multiplies the matrix Ak of "
        "MODEL, or entry k + 1 of the cell A.",
    )
    formulas = click.option(
        "--terms",
        multiple=True,
        metavar="FORMULA",
        help='A matrix whose terms have other names or signs, like "A = -K - h*H" or "A = A{2} - h*A{1}".',
    )
    return parameter(formulas(command))


def read(files: Files, given: dict[str, Any]) -> System | ParametricSystem:
    """Read the model, which has parameters if it was saved with them or the flags declare them."""
    if not (given["parameter"] or given["terms"]):
        return files.model()
    for keyword in MODEL_KEYWORDS:
        if given[keyword] and keyword not in ("dt", "max_bytes"):
            raise InputError(f"{spelled(keyword)} does not combine with --parameter. Use --terms instead.")
    ranges = {name: (low, high) for name, low, high in given["parameter"]}
    if len(ranges) < len(given["parameter"]):
        raise InputError("--parameter gives two ranges for one name.")
    return load_parametric_system(
        given["model"], ranges or None, given["terms"], dt=given["dt"], max_bytes=given["max_bytes"]
    )


def add_parameters(report: Report, system: ParametricSystem) -> None:
    """State the names and the ranges."""
    report.add("parameters", show_ranges(system.parameters), parameters=system.parameters)


def reduce(
    system: ParametricSystem, files: Files, order: int | None, tol: float | None, given: dict[str, Any]
) -> Report:
    """Reduce for the whole box, and report. `given` holds the other flags of the command."""
    for flag in WITHOUT_PARAMETERS:
        if given.get(flag):
            raise InputError(f"--{flag.replace('_', '-')} does not apply to a model with parameters.")
    if files.output is not None:
        check_output_path(files.output, PARAMETRIC_SUFFIXES)
    with files.solving():
        reduction = parametric_reduction(system, order, tol, band=given["band"], **solver_keywords(given))
    if files.output is not None:
        reduction.system.save(files.output)
    worst = reduction.worst_parameters
    if files.picture is not None:
        at_worst = Reduction(
            reduction.system.at(**worst), reduction.hsv, None, reduction.V, reduction.W, band=reduction.band
        )
        figure = plot.frequency_response(system.at(**worst), at_worst, workers=given["workers"])
        figure.axes[0].set_title(f"Frequency response at {_shown(worst)}", parse_math=False)
        files.save_picture(figure)

    report = Report()
    report.add_model(system.at(**worst))
    add_parameters(report, system)
    report.add("order", str(reduction.order), order=reduction.order, band=reduction.band)
    report.add(
        "measured error",
        f"{reduction.measured_error:.2e} of the peak gain, at {_shown(worst)} and "
        f"{reduction.worst_frequency:.4g} rad/s",
        measured_error=reduction.measured_error,
        worst_parameters=worst,
        worst_frequency=reduction.worst_frequency,
    )
    stability = (
        "on the whole box, being dissipative" if reduction.is_dissipative else "wherever it was sampled"
    )
    report.add("stable", stability, dissipative=reduction.is_dissipative)
    report.add_projection(reduction.stats, files.seconds)
    report.add_written(files.output, files.picture)
    return report


def _shown(values: dict[str, float]) -> str:
    return show_values(list(values), list(values.values()))
