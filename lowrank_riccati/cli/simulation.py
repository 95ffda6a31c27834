"""The command `simulate`."""

import csv
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import plot
from ..core.atomic import as_path, atomic_path
from ..core.errors import InputError
from ..core.linalg import Matrix, Vector
from ..io import load_matrix
from ..io.load import load_system
from ..simulation import response
from ..solvers.options import LINEAR_METHODS
from ..systems.parametric import ParametricSystem
from ..systems.system import System
from . import flags, parametric
from .files import Files
from .report import Report, counted
from .verb import Verb

TABLE_SUFFIXES = (".csv", ".txt")
#: A step response has this many times, unless the model's own step or --points says otherwise.
POINTS = 501


def assignment(text: str) -> tuple[str, float]:
    """Read NAME=VALUE."""
    name, _, value = text.rpartition("=")
    with suppress(ValueError):
        if name:
            return name.strip(), float(value)
    raise ValueError(f"{text!r} gives no parameter a value. Write it like h=100.")


def _fixed(label: str, model: System | ParametricSystem, values: dict[str, float]) -> System:
    if isinstance(model, System):
        return model
    if not values:
        example = " ".join(f"--at {name}=VALUE" for name in model.parameters)
        raise InputError(f"{label} has parameters. Give them values, as {example}.")
    return model.at(**values)


def _titles(path: Path) -> list[str]:
    """The cells of a table's first line."""
    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        line = stream.readline(2**20).strip()
    delimiter = next((mark for mark in ";\t," if mark in line), " ")
    with suppress(csv.Error):
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    return []


def _read_inputs(name: str, system: System, given: dict[str, Any]) -> tuple[Vector, Matrix]:
    """The times and the inputs. Columns that are titled with the names of the ports may be in any order."""
    table = load_matrix(name, decimal=given["decimal"], max_bytes=given["max_bytes"])
    if table.shape[1] != system.m + 1 or not isinstance(table, np.ndarray):
        raise InputError(
            f"--table: {name} needs {system.m + 1} dense columns, the time and "
            f"{counted(system.m, 'input')}, but has {table.shape[1]}."
        )
    ports = list(system.input_names or (f"u{k + 1}" for k in range(system.m)))
    titles = _titles(as_path(name))[1:] if as_path(name).is_file() else []
    is_titled = sorted(titles) == sorted(set(ports)) and len(titles) == system.m
    columns = [titles.index(port) for port in ports] if is_titled else range(system.m)
    return table[:, 0].real, table[:, 1:][:, columns]


def _even_times(until: float, points: int | None, dt: float | None) -> Vector:
    if dt is None:
        return np.linspace(0, until, points or POINTS)
    return dt * np.unique(np.rint(np.linspace(0, np.rint(until / dt), points or POINTS)))


def _write_table(path: Path, titles: list[str], times: Vector, outputs: Matrix) -> None:
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, delimiter="," if path.suffix.lower() == ".csv" else "\t")
        writer.writerow(["time", *titles])
        for time, row in zip(times.tolist(), outputs.tolist(), strict=True):
            writer.writerow([time, *(str(value).strip("()") for value in row)])


def _channel_names(system: System, is_step: bool) -> list[str]:
    outputs = list(system.output_names or (f"y{k + 1}" for k in range(system.p)))
    if not is_step or system.m == 1:
        return outputs
    inputs = system.input_names or [f"u{k + 1}" for k in range(system.m)]
    return [f"{output} from {source}" for output in outputs for source in inputs]


def _check_choices(given: dict[str, Any]) -> None:
    if (given["table"] is None) == (given["until"] is None):
        raise InputError(
            "Give either --table, a file of times and inputs, or --until, the end of a step response."
        )
    if given["table"] is not None and given["points"] is not None:
        raise InputError("--points belongs to --until. A table brings its own times.")
    if given["reduced"] is not None and given["x0"] is not None:
        raise InputError("--x0 does not combine with --reduced, whose states are others.")


@click.command(cls=Verb, epilog=flags.MODEL_HELP)
@click.option("--table", metavar="FILE", help="The times in its first column, and the inputs in the others.")
@click.option(
    "--until",
    type=flags.positive,
    metavar="TIME",
    help="Instead of --table: the step response up to this time, or with --x0 the free response.",
)
@click.option(
    "--points", type=click.IntRange(2), metavar="N", help=f"Times for --until.  [default: {POINTS}]"
)
@click.option("--x0", metavar="FILE", help="The state at the first time.  [default: rest]")
@click.option("--at", type=assignment, multiple=True, metavar="NAME=VALUE", help="The value of a parameter.")
@click.option("--reduced", metavar="FILE", help="Simulate this reduced model too, and compare.")
@flags.output("the times and the outputs", TABLE_SUFFIXES)
@flags.plot("the outputs, and over them those of --reduced")
@parametric.terms
@flags.solver(
    LINEAR_METHODS, meaning="The error of each output of a large model, over its peak.  [default: 1e-6]"
)
@flags.model
def simulate(at: tuple[tuple[str, float], ...], tol: float | None, **given: Any) -> Report:
    """Compute the outputs of a model in time.

    The inputs are linear between the rows of the table. A small model is stepped exactly, and a large one
    through a projection that is made for these times and inputs.

    \b
      lowrank-riccati simulate model.mat --table power.csv --reduced rom.mat --plot both.png -o y.csv
    """
    files = Files(given, TABLE_SUFFIXES)
    _check_choices(given)
    models = {given["model"]: parametric.read(files, given)}
    if given["reduced"] is not None:
        models["--reduced"] = load_system(given["reduced"], max_bytes=given["max_bytes"])
    if at and all(isinstance(model, System) for model in models.values()):
        raise InputError(f"--at: {given['model']} has no parameters. Declare them with --parameter.")
    system, *others = (_fixed(label, model, dict(at)) for label, model in models.items())
    if others and (others[0].m, others[0].p, others[0].dt) != (system.m, system.p, system.dt):
        raise InputError(f"--reduced: {others[0]} has other ports or another step than the model, {system}.")

    x0 = None if given["x0"] is None else files.matrix("x0")
    if x0 is not None and np.isscalar(x0):
        x0 = np.full(system.n, x0)
    if given["table"] is None:
        times = _even_times(given["until"], given["points"], system.dt)
        inputs = None
    else:
        times, inputs = _read_inputs(given["table"], system, given)
    is_step = inputs is None and x0 is None
    options = flags.solver_keywords(given, tol=tol)

    def outputs_of(model: System) -> Matrix:
        if is_step:
            return response.step_response(model, times, **options).reshape(len(times), -1)
        return response.simulate(model, times, inputs, x0, **options)

    with files.solving():
        outputs = outputs_of(system)
        reduced = outputs_of(others[0]) if others else None
    names = _channel_names(system, is_step)
    if files.output is not None:
        _write_table(files.output, names, times, outputs)
    if files.picture is not None:
        files.save_picture(plot.time_response(times, outputs, reduced, names=names))

    report = Report()
    report.add_model(system)
    report.add("times", f"{len(times):,} from {times[0]:g} to {times[-1]:g}", times=len(times))
    _add_channels(report, names, outputs, reduced)
    report.add("time", f"{files.seconds:.2f} s", seconds=files.seconds)
    report.add_written(files.output, files.picture)
    return report


def _add_channels(report: Report, names: list[str], outputs: Matrix, reduced: Matrix | None) -> None:
    peaks = np.abs(outputs).max(axis=0)
    errors = None if reduced is None else np.abs(outputs - reduced).max(axis=0)
    report.facts |= {"names": names, "peaks": peaks, "final": outputs[-1], "reduced_errors": errors}
    for k, name in enumerate(names):
        comparison = "" if errors is None else f", reduced model off by {errors[k]:.2e}"
        report.add(name, f"peak {peaks[k]:.6g}, final {outputs[-1, k]:.6g}{comparison}")
