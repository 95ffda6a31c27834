"""The library's exceptions and warnings."""

import inspect
import warnings
from typing import Any

from numpy.linalg import LinAlgError


class Error(Exception):
    """Base of every error that the library raises.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> try:
    ...     lr.lyapunov([[1.0]], B=[1])
    ... except lr.Error as error:
    ...     print(type(error).__name__)
    UnstableError
    """


class InputError(Error, ValueError):
    """An argument or a file cannot be used. The message names it. This is a `ValueError` too.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> try:
    ...     lr.lyapunov([[-1.0, 0.0]], B=[1])
    ... except lr.InputError as error:
    ...     print(error)
    A must be square, but has shape (1, 2).
    """


class OutOfMemory(Error, MemoryError):
    """An array did not fit, which no estimate had foreseen."""


class _SpectralError(Error, LinAlgError):
    def __init__(self, message: str, eigenvalue: complex | None = None) -> None:
        super().__init__(message)
        self.eigenvalue = eigenvalue


class UnstableError(_SpectralError):
    """The equation needs a stable (A, E), and it is not. This is a `LinAlgError` too.

    Attributes
    ----------
    eigenvalue : complex or None
        An eigenvalue that is not stable.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> try:
    ...     lr.lyapunov([[3.0]], B=[1])
    ... except lr.UnstableError as error:
    ...     print(round(error.eigenvalue.real, 9))
    3.0
    """


class NoSolutionError(_SpectralError):
    """The equation has no solution of the kind asked for. This is a `LinAlgError` too.

    Attributes
    ----------
    eigenvalue : complex or None
        The eigenvalue that is to blame, if one is.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> try:
    ...     lr.care([[3.0]], B=[0], C=[1])
    ... except lr.NoSolutionError as error:
    ...     print(round(error.eigenvalue.real, 9))
    3.0
    """


class ConvergenceError(Error, LinAlgError):
    """The tolerance was not reached. This is a `LinAlgError` too.

    Attributes
    ----------
    partial : Any
        The best solution found, or None. Pass it as `X0` to go on.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> try:
    ...     lr.lyapunov([[-2.0]], B=[1], shifts=[-1], maxiter=2)
    ... except lr.ConvergenceError as error:
    ...     print(lr.lyapunov([[-2.0]], B=[1], shifts=[-1], X0=error.partial).converged)
    True
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. It is no `Error`, so that `except Exception` does not swallow it.

    Attributes
    ----------
    partial : Any
        The solution so far. Pass it as `X0` to go on.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> def press_ctrl_c(progress):
    ...     raise KeyboardInterrupt
    >>> try:
    ...     lr.lyapunov([[-2.0]], B=[1], shifts=[-1], callback=press_ctrl_c)
    ... except lr.Interrupted as interruption:
    ...     print(interruption.partial.converged)
    False
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


class AccuracyWarning(UserWarning):
    """The result is usable, but less accurate or of lower order than was asked for.

    Examples
    --------
    >>> import warnings, lowrank_riccati as lr
    >>> twins = lr.System([[-1.0, 0.0], [0.0, -1.0]], B=[1, 1], C=[1, 1])
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     reduction = lr.balanced_truncation(twins, order=2)
    >>> reduction.order, caught[0].category is lr.AccuracyWarning
    (1, True)
    """


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the first caller outside the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("lowrank_riccati."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def show_eigenvalue(value: complex) -> str:
    """Format an eigenvalue for a message: `0.2006+4.559j`, or `1` if it is real."""
    value = complex(value)
    if abs(value.imag) <= 1e-10 * abs(value):
        return f"{value.real + 0.0:.4g}"
    return f"{value.real + 0.0:.4g}{value.imag:+.4g}j"
