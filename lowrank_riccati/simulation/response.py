"""The outputs of a system in time."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import scipy.sparse as sp

from ..core import checks
from ..core.errors import ConvergenceError, InputError, UnstableError, warn
from ..core.linalg import Matrix, Vector
from ..core.parallel import one_blas_thread
from ..solvers.options import LINEAR_METHODS, Options, SharedKeywords
from ..solvers.session import collective
from ..systems.explicit import dense, explicit_form
from ..systems.parametric import ParametricSystem
from ..systems.solver import opened, require_system
from ..systems.system import System
from . import signals
from .discrete import large_recursion, sample_numbers, small_recursion
from .initial import require_consistent
from .projected import projected_outputs
from .signals import Signal
from .stepping import direct_outputs, exact_outputs

DEFAULT_TOL = 1e-6
#: No input function is followed more closely than this, which is near the rounding errors of its pieces.
FINEST = 1e-11
#: Up to so many states a sparse model is made dense and stepped exactly, and up to the second a dense one.
SMALL_SPARSE, SMALL_DENSE = 400, 1200
#: So is a model of up to so many states, if no projection settles.
LAST_RESORT = 3000
#: Outputs that fall short of the tolerance are returned with a warning if they have this accuracy.
USABLE = 1e-2


def _checked(system: Any, tol: Any, keywords: SharedKeywords) -> tuple[float, Options]:
    if isinstance(system, ParametricSystem):
        values = ", ".join(f"{name}=…" for name in system.parameters)
        raise InputError(f"The system has parameters. Give them values first, as system.at({values}).")
    require_system(system)
    tol = DEFAULT_TOL if tol is None else checks.positive_number("tol", tol)
    return tol, Options.parse(keywords, LINEAR_METHODS)


def _is_small(system: System, options: Options) -> bool:
    if options.method != "auto" and system.n:
        return options.method == "dense"
    return system.n <= (SMALL_SPARSE if sp.issparse(system.A) else SMALL_DENSE)


def _require_consistent(system: System, x0: Matrix, inputs: list[Matrix], options: Options) -> None:
    if system.E is None or not x0.any():
        return
    if _is_small(system, options):
        system = System(dense(system.A), system.B, system.C, E=dense(system.E))
        options = replace(options, backend="auto")
    with opened(_as_continuous(system), options) as solver:
        require_consistent(solver, x0, inputs)


def _as_continuous(system: System) -> System:
    """The same matrices, which the solvers then take as they are, without a Cayley transform."""
    return system if system.dt is None else System(system.A, system.B, system.C, system.D, system.E)


def _exactly(system: System, signal: Signal, x0: Matrix) -> Matrix:
    with one_blas_thread():
        form = explicit_form(system)
        start = np.repeat(form.coordinates(x0), signal.values.shape[2], axis=1)
        return exact_outputs(form.A, form.B, form.C, start, signal) + direct_outputs(form.polynomial, signal)


def _continuous(system: System, signal: Signal, x0: Matrix, tol: float, options: Options) -> Matrix:
    if _is_small(system, options):
        return _exactly(system, signal, x0)
    outputs, error = projected_outputs(system, signal, x0, tol, options)
    if error <= tol:
        return outputs
    if system.n <= LAST_RESORT and options.method == "auto":
        return _exactly(system, signal, x0)
    if np.isfinite(error):
        complaint = (
            f"The outputs have settled only to {error:.1e} of their peaks, since so many modes take part. "
            "Loosen tol, shorten the time, smooth the input, or add the damping that the model lacks."
        )
    else:
        complaint = "The outputs of every projection overflow. If the model is unstable, shorten the time."
    if error > USABLE and options.strict:
        raise ConvergenceError(complaint, outputs)
    warn(complaint)
    return outputs


def _discrete(system: System, inputs: Matrix, x0: Matrix, options: Options) -> Matrix:
    x0 = np.repeat(x0, inputs.shape[2], axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        if _is_small(system, options):
            form = explicit_form(system)
            return small_recursion(form, form.coordinates(x0), inputs)
        with opened(_as_continuous(system), options) as solver:
            return large_recursion(solver, x0, inputs)


def _finite(outputs: Matrix, times: Vector) -> Matrix:
    overflown = np.flatnonzero(~np.isfinite(outputs).all(axis=(1, 2)))
    if len(overflown):
        raise UnstableError(
            f"The outputs have overflowed by t = {times[overflown[0]]:g}: the system is unstable. Shorten "
            "the time, or if A has the wrong sign, negate it."
        )
    return outputs


@collective
def simulate(
    system: System,
    times: Any,
    u: Any = None,
    x0: Any = None,
    *,
    tol: float | None = None,
    **options: Unpack[SharedKeywords],
) -> Matrix:
    """Solve E x' = A x + B u from x(times[0]) = x0, and return y = C x + D u at the times.

    A small model is stepped exactly, and so is every model in discrete time. A large one is projected on a
    rational Krylov space that is made for these times, this input and this state. It need not be stable.

    Parameters
    ----------
    system
        Any `System`.
    times
        They increase strictly, at any spacing. In discrete time they are whole steps apart.
    u
        An array with a row for each time, between which the input is linear; a function of time that returns
        one value for each input; or a number, for all inputs at all times. The default is zero.
    x0
        The state at the first time, for a structure [q; q']. The default is rest. With a singular E it must
        satisfy the constraints.
    tol
        The error of each output of a large model, relative to that output's peak. A function u is followed
        to a hundredth of this. The default is 1e-6.
    **options
        Those of `lyapunov`. `method="dense"` steps any model exactly, and any other method projects it.

    Returns
    -------
    ndarray
        With a row for each time and a column for each output.

    Raises
    ------
    InputError
        For times out of order, a wrong shape, NaN, or an inconsistent x0.
    UnstableError
        If the outputs overflow.
    ConvergenceError
        If no projection of moderate size gives two digits. Between that and `tol` there is a warning.

    Examples
    --------
    >>> lag = System([[-1.0]], [1], [1])
    >>> simulate(lag, [0, 1, 2], u=[0, 1, 1], x0=[2]).round(4).ravel()
    array([2.    , 1.1036, 1.0381])
    """
    tol, checked = _checked(system, tol, options)
    times = signals.checked_times(times)
    state = np.zeros((system.n, 1)) if x0 is None else checks.dense_matrix("x0", x0, system.n, 1)
    table = None if callable(u) else signals.checked_table(u, len(times), system.m)
    if system.dt is None:
        if table is None:
            signal = signals.from_function(times, u, system.m, max(tol / 100, FINEST))
        else:
            signal = signals.from_table(times, table)
        _require_consistent(system, state, [signal.derivative(order)[0] for order in range(3)], checked)
        return _finite(_continuous(system, signal, state, tol, checked), times)[:, :, 0]

    numbers = sample_numbers(times, times[0], system.dt)
    steps = np.arange(numbers[-1] + 1)
    if table is None:
        inputs = signals.sampled(u, times[0] + system.dt * steps, system.m)
    else:
        inputs = np.array([np.interp(steps, numbers, column) for column in table.T]).reshape(-1, len(steps)).T
    _require_consistent(system, state, list(inputs[:3, :, None]), checked)
    return _finite(_discrete(system, inputs[:, :, None], state, checked)[numbers], times)[:, :, 0]


@collective
def step_response(
    system: System, times: Any, *, tol: float | None = None, **options: Unpack[SharedKeywords]
) -> Matrix:
    """The outputs after each input in turn has jumped from zero to one at the time zero, from rest.

    Parameters
    ----------
    system
        Any `System`. The impulse with which an improper one answers the jump is left out.
    times
        They increase strictly from zero or later, at any spacing; in discrete time, in whole steps.
    tol
        The error of each channel of a large model, relative to that channel's peak. The default is 1e-6.
    **options
        As for `simulate`.

    Returns
    -------
    ndarray
        Of the shape (times, p, m).

    Raises
    ------
    InputError
        For times that are negative, out of order or not finite.
    UnstableError, ConvergenceError
        As for `simulate`.

    Examples
    --------
    >>> step_response(System([[-1.0]], [1], [2]), [0, 1, 50]).round(4).ravel()
    array([0.    , 1.2642, 2.    ])
    """
    tol, checked = _checked(system, tol, options)
    times = signals.checked_times(times)
    if times[0] < 0:
        raise InputError(f"The step comes at the time zero, so times cannot begin at {times[0]:g}.")
    rest = np.zeros((system.n, 1))
    if system.dt is None:
        return _finite(_continuous(system, signals.unit_steps(times, system.m), rest, tol, checked), times)
    numbers = sample_numbers(times, 0.0, system.dt)
    inputs = np.broadcast_to(np.eye(system.m), (numbers[-1] + 1, system.m, system.m))
    return _finite(_discrete(system, inputs, rest, checked)[numbers], times)
