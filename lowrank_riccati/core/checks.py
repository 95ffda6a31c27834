"""Turn what users pass into float64 or complex128 matrices, or say what is wrong with it.

No function here changes its argument. A result may share memory with it, so treat results as read-only.
"""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .errors import InputError
from .linalg import EPS, Matrix, Operator, adjoint, hermitian_part
from .resources import available_memory, show_bytes


def _floating(name: str, value: Any) -> Matrix:
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them in first.")
    try:
        array = np.asarray(value)
        if array.dtype == object and all(isinstance(x, numbers.Number) for x in array.flat):
            array = np.array([complex(x) for x in array.flat]).reshape(array.shape)
            array = array if array.imag.any() else array.real
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a matrix of numbers, not {type(value).__name__} ({array.dtype}).")
    array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
    if not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or Inf.")
    return array


def _require_room(name: str, shape: tuple[int, ...]) -> None:
    """Asking for the free memory takes a while, so small arrays are let through."""
    if (needed := 8 * math.prod(shape)) > 2**26 and 3 * needed > (available := available_memory()):
        raise InputError(
            f"{name} has the shape {shape}, and is worked with as a dense array of {show_bytes(needed)}, but "
            f"{show_bytes(available)} are available for all its copies. The solvers are for few inputs and "
            "outputs: keep fewer."
        )


def dense_matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Matrix:
    """Return `value` as a finite 2-D array with the given numbers of rows and columns.

    A scalar is 1 × 1. A vector is a column, unless only a row fits.
    """
    if sp.issparse(value):
        _require_room(name, value.shape)
    array = _floating(name, value.toarray() if sp.issparse(value) else value)
    if array.ndim > 2:
        raise InputError(f"{name} must be a matrix, but has shape {array.shape}.")
    if array.ndim < 2:
        is_row = columns == array.size and rows in (None, 1)
        array = array.reshape((1, array.size) if is_row else (array.size, 1))
    if rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        wanted = " and ".join(
            f"{count} {word}" for count, word in ((rows, "rows"), (columns, "columns")) if count is not None
        )
        transposed = rows in (None, array.shape[1]) and columns in (None, array.shape[0])
        hint = " Is it transposed?" if transposed else ""
        raise InputError(f"{name} must have {wanted}, but has shape {np.shape(value)}.{hint}")
    return array


def _require_square(name: str, shape: tuple[int, ...], n: int | None) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"{name} must be square, but has shape {shape}.")
    if n not in (None, shape[0]):
        raise InputError(f"{name} must be {n} × {n}, but has shape {shape}.")


def square_matrix(name: str, value: Any, n: int | None = None) -> Matrix:
    """Return `value` as a dense square array, of order n if that is given."""
    array = dense_matrix(name, value)
    _require_square(name, array.shape, n)
    return array


def hermitian_matrix(name: str, value: Any, n: int | None = None) -> Matrix:
    """Return `value` as an exactly Hermitian array. Asymmetry at rounding level is removed."""
    array = square_matrix(name, value, n)
    if array.size:
        asymmetry, size = np.abs(array - adjoint(array)).max(), np.abs(array).max()
        if asymmetry > 1e3 * len(array) * EPS * size:
            raise InputError(
                f"{name} must be Hermitian (symmetric), but differs from its adjoint by {asymmetry:.1e}."
            )
    return hermitian_part(array)


def weight_matrix(name: str, value: Any, n: int) -> Matrix:
    """Return a Hermitian weight of order n. None is the identity, and a number that multiple of it."""
    if value is None:
        return np.eye(n)
    array = hermitian_matrix(name, value, None if np.isscalar(value) else n)
    return array if len(array) == n else array[0, 0] * np.eye(n)


def square_operator(name: str, value: Any, n: int | None = None) -> Operator:
    """Return a square dense array, CSR array or `LinearOperator`, whichever kind `value` is."""
    if isinstance(value, LinearOperator):
        _require_square(name, value.shape, n)
        return value
    if not sp.issparse(value):
        return square_matrix(name, value, n)
    _require_square(name, value.shape, n)
    # Duplicates are summed in floating point, where small integer types cannot overflow.
    floating = np.complex128 if value.dtype.kind == "c" else np.float64
    matrix = sp.csr_array(value.copy().astype(floating, copy=False))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    _floating(name, matrix.data)
    if max(matrix.nnz, matrix.shape[0]) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return `value` if it is one of the allowed names."""
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def frequency_band(value: Any, dt: float | None) -> tuple[float, float]:
    """Two angular frequencies, of which the upper may be infinite. With a step `dt` it ends at π/dt."""
    ends = list(value) if np.iterable(value) and not isinstance(value, str) else []
    is_pair = len(ends) == 2 and all(isinstance(end, numbers.Real) for end in ends)
    if not (is_pair and 0 <= ends[0] < ends[1]):
        raise InputError(f"band must be two angular frequencies with 0 ≤ low < high, not {value!r}.")
    nyquist = np.inf if dt is None else np.pi / dt
    if ends[0] >= nyquist:
        raise InputError(f"band must begin below the Nyquist frequency π/dt = {nyquist:.4g} rad/s.")
    return float(ends[0]), float(min(ends[1], nyquist))
