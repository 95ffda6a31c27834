"""Convert to and from python-control and scipy.signal, whose models are dense and have no E."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core import checks
from ..core.errors import InputError, warn
from ..core.linalg import EPS, Matrix
from ..systems.solver import require_system
from ..systems.system import System
from .optional import require
from .realization import Realization, from_coefficients, from_roots, side_by_side
from .repeated_poles import without_repeats

#: The most states of a sparse model that are made dense unasked: its A then takes 32 MB.
MAX_ORDER = 2000


def _dense_standard_form(system: System, max_order: int) -> tuple[Matrix, ...]:
    """Return copies of E⁻¹ A, E⁻¹ B, C and D."""
    n, limit = require_system(system).n, checks.whole_number("max_order", max_order, least=0)
    if n > limit and not isinstance(system.A, np.ndarray):
        raise InputError(
            f"The model has {n} states, above max_order = {limit}, and would become dense. "
            "Reduce it first with balanced_truncation, or raise max_order."
        )
    A = system.A.copy() if isinstance(system.A, np.ndarray) else system.A @ np.eye(n)
    B = system.B.copy()
    if system.E is not None and n:
        E = system.E @ np.eye(n)
        # The units of equations and unknowns say nothing about singularity.
        rows = np.abs(E).max(axis=1, keepdims=True)
        E = E / np.where(rows, rows, 1)
        columns = np.abs(E).max(axis=0)
        if not columns.all() or np.linalg.cond(E / columns, 1) > 1 / (n * EPS):
            raise InputError(
                "E is singular, and a state-space model of that library has no E. "
                "Convert the result of balanced_truncation, whose E is the identity."
            )
        A, B = np.hsplit(np.linalg.solve(E, np.hstack([A, B]) / rows), [n])
    return A, B, system.C.copy(), system.D.copy()


def _step(model: Any) -> float | None:
    # In both libraries dt=True is discrete time with no particular step.
    return float(model.dt) if model.dt else None


def _from_state_space(model: Any) -> System:
    return System(np.array(model.A), model.B, model.C, model.D, dt=_step(model))


def _from_realization(realization: Realization, dt: float | None) -> System:
    lean = without_repeats(realization, discrete=dt is not None)
    return System(lean.A, lean.B, lean.C, lean.D, None if lean.is_proper else lean.E, dt)


def _labels(side: str, names: Sequence[str]) -> list[str]:
    """python-control keeps the dot for "system.signal", and knows its signals by distinct names."""
    labels: dict[str, None] = {}
    for number, name in enumerate(names, 1):
        label = name.replace(".", "_") or str(number)
        while label in labels:
            label += f"_{number}"
        labels[label] = None
    for name, label in zip(names, labels, strict=True):
        if name != label:
            message = f"python-control needs distinct {side} without dots, so {name!r} becomes {label!r}."
            warn(message, UserWarning)
            break
    return list(labels)


def _names(labels: Sequence[str], letter: str) -> tuple[str, ...] | None:
    """Return the names of python-control's signals, unless they are its own u[0], u[1], …."""
    is_default = all(label == f"{letter}[{k}]" for k, label in enumerate(labels))
    return None if is_default else tuple(labels)


def to_control(system: System, *, max_order: int = MAX_ORDER) -> Any:
    """Convert to python-control, with E⁻¹ multiplied into A and B.

    Parameters
    ----------
    system
        A real model whose E is regular.
    max_order
        A sparse model with more states is refused rather than made dense.

    Returns
    -------
    control.StateSpace
        With the names of the ports as its labels.

    Raises
    ------
    InputError
        If the model is complex or too large, or E is singular.
    ImportError
        If python-control is not installed.

    Examples
    --------
    >>> to_control(System([[-1.0]], [1], [1], E=[[2.0]])).A
    array([[-0.5]])
    """
    control = require("control", "control")
    matrices = _dense_standard_form(system, max_order)
    if any(M.imag.any() for M in matrices):
        raise InputError("The model is complex, and python-control would drop its imaginary parts.")
    sides = {"inputs": system.input_names, "outputs": system.output_names}
    labels = {side: _labels(side, names) for side, names in sides.items() if names}
    real = (M.real for M in matrices)
    return control.StateSpace(*real, system.dt or 0, remove_useless_states=False, **labels)


def from_control(model: Any) -> System:
    """Convert from python-control, keeping the transfer function at any gain and time scale.

    Parameters
    ----------
    model
        A `control.StateSpace`, or a `control.TransferFunction` with any numbers of inputs and outputs.

    Returns
    -------
    System
        With the labels as the names of its ports, and a singular E if the transfer function is improper.

    Raises
    ------
    InputError
        If `model` is of another type, or has coefficients that are not finite.
    ImportError
        If python-control is not installed.

    Examples
    --------
    >>> import control
    >>> from_control(control.tf([6], [1, 2])).transfer_function(0).real
    array([[3.]])
    """
    control = require("control", "control")
    if isinstance(model, control.StateSpace):
        system = _from_state_space(model)
    elif isinstance(model, control.TransferFunction):
        system = _from_realization(from_coefficients(model.num, model.den), _step(model))
    else:
        kind = type(model).__name__
        raise InputError(f"model must be a control.StateSpace or TransferFunction, not {kind}.")
    if (len(model.input_labels), len(model.output_labels)) == (system.m, system.p):
        system.input_names = _names(model.input_labels, "u")
        system.output_names = _names(model.output_labels, "y")
    return system


def to_scipy(system: System, *, max_order: int = MAX_ORDER) -> Any:
    """Convert to scipy.signal, with E⁻¹ multiplied into A and B.

    Parameters
    ----------
    system
        A model whose E is regular.
    max_order
        A sparse model with more states is refused rather than made dense.

    Returns
    -------
    scipy.signal.StateSpace

    Raises
    ------
    InputError
        If the model is too large, or E is singular.

    Examples
    --------
    >>> to_scipy(System([[-1.0]], [1], [1], E=[[2.0]])).A
    array([[-0.5]])
    """
    from scipy.signal import StateSpace

    matrices = _dense_standard_form(system, max_order)
    return StateSpace(*matrices) if system.dt is None else StateSpace(*matrices, dt=system.dt)


def from_scipy(model: Any) -> System:
    """Convert from scipy.signal, keeping the transfer function at any gain, order and time scale.

    Parameters
    ----------
    model
        An `lti` or `dlti` in any of its three representations. Give a filter of high order by its zeros and
        poles: they become a cascade of sections, and are never multiplied out.

    Returns
    -------
    System
        With a singular E if the transfer function is improper.

    Raises
    ------
    InputError
        If `model` is of another type, or holds numbers that are not finite.

    Examples
    --------
    >>> from scipy import signal
    >>> from_scipy(signal.ZerosPolesGain([-1], [-2, -4], 8)).transfer_function(0).real
    array([[1.]])
    """
    from scipy.signal import TransferFunction, ZerosPolesGain, dlti, lti

    if not isinstance(model, lti | dlti):
        raise InputError(f"model must be a scipy.signal.lti or dlti, not {type(model).__name__}.")
    dt = _step(model)
    if isinstance(model, TransferFunction):
        numerators = np.atleast_2d(model.num)[:, None]
        return _from_realization(from_coefficients(numerators, [[model.den]] * len(numerators)), dt)
    if isinstance(model, ZerosPolesGain):
        zeros = np.atleast_2d(model.zeros)
        parts = [
            (from_roots(zeros[row], model.poles, gain, dt is not None), [row], 0)
            for row, gain in enumerate(np.broadcast_to(model.gain, len(zeros)))
        ]
        return _from_realization(side_by_side(parts, (len(parts), 1)), dt)
    return _from_state_space(model)
