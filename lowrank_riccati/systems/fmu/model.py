"""The numbers and the names of a unit, and the C header that holds the numbers alone."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.linalg import Matrix, Vector
from ..box import Box
from ..explicit import dense, explicit_form
from ..parametric import ParametricSystem, Terms, first_present, show_values
from ..system import System

#: A unit holds dense matrices, and multiplies them some thirty times whenever the step changes.
MOST_STATES = 500
#: The corners at which a parametric E is checked.
MOST_CORNERS = 16
#: What an XML attribute cannot hold, or would turn into a blank.
_NO_TEXT = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class UnitModel(NamedTuple):
    """Each matrix is a list of dense terms, as in a `ParametricSystem`, whose parameters are in `box`."""

    #: The terms of [A B], of [C D] and of E, which has none if it is the identity.
    dynamics: Terms
    readout: Terms
    mass: Terms
    dt: float | None
    box: Box
    inputs: list[str]
    outputs: list[str]
    #: The size of each state under inputs of size one, by which an integrator scales its tolerance.
    nominal: Vector


def _side_by_side(left: Terms, right: Terms, rows: int, widths: tuple[int, int]) -> Terms:
    def joined(*pair: Matrix | None) -> Matrix:
        blocks = zip(pair, widths, strict=True)
        return np.hstack([np.zeros((rows, width)) if term is None else dense(term) for term, width in blocks])

    return [None if a is None and b is None else joined(a, b) for a, b in zip(left, right, strict=True)]


def _nominal_sizes(A: Matrix, B: Matrix, dt: float | None) -> Vector:
    """The largest response of each state, just right of the axis at the frequencies of some poles."""
    poles = np.linalg.eigvals(A)
    rates = np.unique(np.abs(poles if dt is None else poles - 1))
    rates = rates[rates > 1e-12 * rates.max(initial=0)]
    sizes = np.zeros(len(A))
    for rate in rates[:: 1 + len(rates) // 8]:
        with suppress(np.linalg.LinAlgError):
            point = (1 + 1j) * rate + (dt is not None)
            sizes = np.fmax(
                sizes, np.abs(np.linalg.solve(point * np.eye(len(A)) - A, B)).max(axis=1, initial=0)
            )
    # A state that the inputs hardly reach must not hold an integrator to its rounding errors.
    return np.maximum(sizes, 1e-6 * sizes.max()) if sizes.any() else np.ones(len(A))


def _names(label: str, given: Sequence[str] | None, letter: str, count: int) -> list[str]:
    names = list(given or (f"{letter}{k + 1}" for k in range(count)))
    for name in names:
        if not name.strip() or _NO_TEXT.search(name):
            raise InputError(f"Cannot write {label}: the name {name!r} is empty or has a control character.")
    return names


def _refuse_unfit(label: str, system: System | ParametricSystem) -> None:
    if system.n > MOST_STATES:
        raise InputError(
            f"Cannot write {label}: the model is too large for a unit, with {system.n} states where "
            f"{MOST_STATES} are allowed. Reduce it first."
        )
    for name in "ABCDE":
        matrix = getattr(system, name)
        terms = matrix if isinstance(matrix, list) else [matrix]
        if any(dense(term).imag.any() for term in terms if term is not None):
            raise InputError(f"Cannot write {label}: {name} is complex, and a unit has only real variables.")


def _require_regular(label: str, system: ParametricSystem, box: Box) -> None:
    """Constraints can be eliminated at one value of the parameters, but the result is not affine in them."""
    if first_present(system.E) is None:
        return
    for values in [box.centre, *box.values(box.corners(MOST_CORNERS, np.random.default_rng(0)))]:
        form = explicit_form(system._at(values))
        if len(form.A) < system.n:
            fault = "the model is improper" if len(form.polynomial) > 1 else "E is singular"
            raise InputError(
                f"Cannot write {label}: {fault} at {show_values(box.names, values)}, and a unit with "
                "parameters needs a regular E. Fix them with `at` first."
            )


def unit_model(label: str, system: System | ParametricSystem) -> UnitModel:
    """Bring the system into the form of a unit, or say why the file `label` cannot hold it."""
    _refuse_unfit(label, system)
    if isinstance(system, ParametricSystem):
        box = Box(system.parameters)
        _require_regular(label, system, box)
        form = explicit_form(system._at(box.centre))
        A, B, C, D = system.A, system.B, system.C, system.D
        mass = [None if term is None else dense(term) for term in system.E]
    else:
        box = Box({})
        form = explicit_form(system)
        if len(form.polynomial) > 1:
            raise InputError(
                f"Cannot write {label}: the model is improper, so its outputs depend on "
                f"{'derivatives of its' if system.dt is None else 'future'} inputs, which a unit lacks."
            )
        A, B, C, D = [form.A], [form.B], [form.C], [form.polynomial[0]]
        mass = [None]
    n = len(form.A)
    _names(label, box.names, "p", box.dimension)
    return UnitModel(
        _side_by_side(A, B, n, (n, system.m)),
        _side_by_side(C, D, system.p, (n, system.m)),
        mass,
        system.dt,
        box,
        _names(label, system.input_names, "u", system.m),
        _names(label, system.output_names, "y", system.p),
        _nominal_sizes(form.A, form.B, system.dt),
    )


def _array(name: str, blocks: Sequence[Matrix]) -> Iterator[str]:
    """The entries to their last bit, and one more, since C has no empty arrays."""
    yield f"static const double {name}[] = {{"
    for block in blocks:
        for row in np.atleast_2d(block.real):
            yield "".join(f"{entry!r}," for entry in row.tolist())
    yield "0};"


def header(model: UnitModel) -> str:
    """The text of model.h."""
    box = model.box
    lines = [
        "/* The numbers of one model, for state_space.c. */",
        f"enum {{ PARAMETERS = {box.dimension}, STATES = {len(model.nominal)} }};",
        f"enum {{ INPUTS = {len(model.inputs)}, OUTPUTS = {len(model.outputs)} }};",
        f"static const double SAMPLE_TIME = {model.dt or 0.0!r};",
    ]
    for name, vector in (
        ("START", box.centre),
        ("LOW", box.low),
        ("HIGH", box.high),
        ("NOMINAL", model.nominal),
    ):
        lines += _array(name, [vector])
    for name, terms in (("DYNAMICS", model.dynamics), ("READOUT", model.readout), ("MASS", model.mass)):
        present = {owner: term for owner, term in enumerate(terms, -1) if term is not None}
        lines += _array(name, list(present.values()))
        lines.append(
            f"static const int {name}_OWNERS[] = {{{', '.join([*map(str, present), 'PARAMETERS'])}}};"
        )
    return "\n".join(lines) + "\n"
