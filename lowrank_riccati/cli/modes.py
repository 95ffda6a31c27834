"""The command `modes`: the natural frequencies of a model."""

import math
from typing import Any

import click
import numpy as np

from ..core.atomic import atomic_path
from ..systems.modes import modes as find_modes
from . import flags
from .files import Files
from .report import Report
from .verb import Verb

TABLE_SUFFIXES = (".txt", ".csv")
_HEADINGS = ("Hz", "rad/s", "damping ratio", "peak gain")
_WIDTH = 15


@click.command(cls=Verb, epilog=flags.MODEL_HELP)
@click.option("--count", type=click.IntRange(1), metavar="N", help="List the N slowest.  [default: 10]")
@click.option(
    "--band",
    type=(flags.frequency, flags.frequency),
    metavar="LOW HIGH",
    help="List all between these frequencies: in rad/s, or with a unit like 5kHz.",
)
@flags.output("the table", TABLE_SUFFIXES)
@flags.resources
@flags.model
def modes(count: int | None, band: tuple[float, float] | None, **given: Any) -> Report:
    """List the slowest modes of a model, or those in a band.

    Each has its frequency, its damping ratio, and the gain that it gives the ports at its own resonance. A
    conjugate pair of poles is one mode. The model may be undamped, free or unstable, and needs no ports.
    """
    files = Files(given, TABLE_SUFFIXES)
    system = files.system(needs_ports=False)
    with files.solving():
        found = find_modes(system, count=count, band=band, memory=given["memory"], workers=given["workers"])
    has_ports = bool(system.m and system.p)
    columns = [found.frequencies / math.tau, found.frequencies, found.damping_ratios]
    table = np.column_stack([*columns, found.peaks] if has_ports else columns)
    headings = _HEADINGS[: table.shape[1]]
    if files.output is not None:
        with atomic_path(files.output) as scratch:
            np.savetxt(scratch, table, fmt="%.16e", delimiter=",", header=",".join(headings), comments="")

    report = Report()
    report.add_model(system)
    where = "" if band is None else f" from {band[0]:.4g} to {band[1]:.4g} rad/s"
    proof = ", and it is proved that none is missing" if found.is_proved else ""
    report.add("modes", f"{len(table)}{where}{proof}", band=band, proved=found.is_proved, poles=found.poles)
    report.facts |= {"hertz": columns[0], "frequencies": columns[1], "damping_ratios": columns[2]}
    report.facts["peaks"] = found.peaks if has_ports else None
    report.add("time", f"{files.seconds:.2f} s", seconds=files.seconds)
    report.add_written(files.output)
    report.add("", "")
    report.add(" mode", "".join(f"{heading:>{_WIDTH}}" for heading in headings))
    for number, row in enumerate(table, 1):
        report.add(f"{number:5}", "".join(f"{value + 0.0:{_WIDTH}.6g}" for value in row))
    return report
