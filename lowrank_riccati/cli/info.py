"""The command `info`: what the solvers see in a model before they begin."""

from typing import Any

import click
import numpy as np
import scipy.sparse as sp

from ..backends.family import is_hermitian
from ..backends.selection import choose_engine
from ..core.errors import InputError
from ..core.resources import show_bytes
from ..io.load import Loaded, read_model
from ..pencils.base import Pencil
from ..pencils.descriptor import DescriptorPencil
from ..pencils.operators import Operators
from ..pencils.second_order import second_order_form
from ..solvers.methods import goes_dense
from ..solvers.options import LINEAR_METHODS, Options
from ..solvers.session import session
from ..systems.box import Box
from ..systems.parametric import ParametricSystem
from ..systems.system import System
from . import flags, parametric
from .files import Files
from .report import Report, counted
from .verb import Verb, in_flags


def _add_matrix(report: Report, name: str, matrix: Any) -> None:
    if matrix is None:
        report.add(name, "the identity", **{name: None})
        return
    M = sp.csr_array(matrix)
    nonzeros, is_complex = int(np.count_nonzero(M.data)), M.dtype.kind == "c"
    facts = {"shape": M.shape, "nonzeros": nonzeros, "complex": is_complex}
    words = [
        f"{M.shape[0]} x {M.shape[1]}",
        counted(nonzeros, "nonzero"),
        "complex" if is_complex else "real",
    ]
    if name in "AE":
        facts["hermitian"] = is_hermitian(M)
        words.append(("" if facts["hermitian"] else "not ") + ("Hermitian" if is_complex else "symmetric"))
    report.add(name, ", ".join(words), **{name: facts})


def _add_names(report: Report, loaded: Loaded) -> None:
    for side, names in (("input", loaded.system.input_names), ("output", loaded.system.output_names)):
        report.facts[f"{side}_names"] = names
        if names:
            report.add(f"{side}s", ", ".join(names))
    report.facts["unused"] = loaded.unused
    if loaded.unused:
        report.add(
            "unused", ", ".join(f"{name} ({shape[0]} x {shape[1]})" for name, shape in loaded.unused.items())
        )


def _add_kind(report: Report, operators: Operators, pencil: Pencil) -> None:
    is_second_order = operators.E is not None and second_order_form(operators.A, operators.E) is not None
    index = pencil.manifold.index if isinstance(pencil, DescriptorPencil) else 0
    kind = "second_order" if is_second_order else "descriptor" if index else "first_order"
    positions = counted(operators.n // 2, "position")
    words = [f"second order with {positions}" if is_second_order else "first order"]
    if index:
        words.append(f"descriptor of index {index} with {counted(pencil.order, 'finite eigenvalue')}")
    report.add("kind", ", ".join(words), kind=kind, index=index, finite_eigenvalues=pencil.order)


def _add_plan(report: Report, operators: Operators, system: System) -> None:
    family = operators.factored_family(sign=int(system.dt is not None))
    backend = None
    try:
        engine = choose_engine("auto", family, operators.resources, system.m + system.p)
    except InputError as error:
        report.facts["obstacle"] = in_flags(str(error))
        verdict = f"none. {report.facts['obstacle']}"
    else:
        backend = engine.name
        verdict = f"{backend}, holding about {show_bytes(engine.costs(False).nbytes)} for each real shift"
    entries = round(family.fill.entries)
    report.add("predicted fill", f"{entries:.1e} entries in L and U", predicted_fill=entries)
    report.add("back end", verdict, backend=backend)


@click.command(cls=Verb, epilog=flags.MODEL_HELP)
@flags.resources
@flags.model
def info(memory: int | None, workers: int | None, **given: Any) -> Report:
    """Describe a model, and how it would be solved.

    States the sizes, nonzeros, symmetry and kind of the model, its ports, the matrices of a fitting size that
    were left unused, the predicted fill of a factorization, and the back end that auto would choose for it on
    this machine. A model with parameters is described at the centre of their box.
    """
    report = Report()
    loaded = read_model(given["model"], Files(given).request())
    if isinstance(loaded, ParametricSystem):
        parametric.add_parameters(report, loaded)
        loaded = Loaded(loaded._at(Box(loaded.parameters).centre), {})
    system = loaded.system
    report.add_model(system)
    for name in "AEBCD":
        _add_matrix(report, name, getattr(system, name))
    _add_names(report, loaded)
    options = Options.parse({"memory": memory, "workers": workers}, LINEAR_METHODS)
    with session(system.A, system.E, options, system.m + system.p) as operators:
        try:
            pencil = operators.pencil(sign=int(system.dt is not None))
        except InputError as error:
            report.add("kind", f"unsupported. {error}", kind="unsupported", obstacle=str(error), backend=None)
            return report
        _add_kind(report, operators, pencil)
        if goes_dense(pencil, system.m, options):
            report.add("back end", "none: it is solved densely", backend="dense", predicted_fill=None)
        else:
            _add_plan(report, operators, system)
    return report
