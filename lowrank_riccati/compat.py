"""SciPy's four Lyapunov and Riccati solvers, with its signatures and conventions, on `lowrank_riccati.dense`.

Bad input raises a `ValueError` and an equation without a solution a `LinAlgError`, as in `scipy.linalg`.
Leading dimensions are batch dimensions.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import dense
from .core.checks import choice, square_matrix
from .core.linalg import EPS, Matrix, adjoint, hermitian_part

__all__ = [
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
]


def _over_batch(solver: Callable[..., Matrix], **arguments: Any) -> Matrix:
    """Apply a solver to each matrix of the broadcast stacks among the arguments that are not None."""
    arrays = {name: np.asanyarray(value) for name, value in arguments.items() if value is not None}
    batch = np.broadcast_shapes(*(array.shape[:-2] for array in arrays.values()))
    if not batch:
        return solver(**arrays)
    if 0 in batch:
        return np.empty(batch + arrays["a"].shape[-2:], np.result_type(float, *arrays.values()))
    stacks = {name: np.broadcast_to(array, batch + array.shape[-2:]) for name, array in arrays.items()}
    results = [solver(**{name: stack[at] for name, stack in stacks.items()}) for at in np.ndindex(batch)]
    return np.reshape(results, batch + results[0].shape)


def _linear(solver: Callable[..., dense.DenseSolution], sign: int, a: Matrix, q: Matrix) -> Matrix:
    """Solve for a q of any symmetry, as q = H + iK with H and K Hermitian."""
    A = adjoint(square_matrix("a", a))
    Q = sign * square_matrix("q", q, len(A))
    X = solver(A, hermitian_part(Q)).X
    if np.abs(Q - adjoint(Q)).max(initial=0) > 4 * EPS * np.abs(Q).max(initial=0):
        X = X + 1j * solver(A, hermitian_part(-1j * Q)).X
    is_complex = np.iscomplexobj(A) or np.iscomplexobj(Q)
    X = X.astype(complex) if is_complex else X.real
    is_single = all(M.dtype in (np.float32, np.complex64) for M in (a, q))
    return X.astype(np.result_type(a, q)) if is_single else X


def _riccati(
    solver: Callable[..., dense.DenseSolution],
    a: Matrix,
    b: Matrix,
    q: Matrix,
    r: Matrix,
    e: Matrix | None = None,
    s: Matrix | None = None,
) -> Matrix:
    return solver(a, q, B=b, R=r, S=s, E=e).X


def solve_continuous_lyapunov(a: ArrayLike, q: ArrayLike) -> Matrix:
    """Solve a X + X a* = q. Neither need a be stable nor q Hermitian.

    >>> solve_continuous_lyapunov([[-2]], [[-12]]).round(12)
    array([[3.]])
    """
    return _over_batch(partial(_linear, dense.lyapunov, -1), a=a, q=q)


def solve_discrete_lyapunov(a: ArrayLike, q: ArrayLike, method: str | None = None) -> Matrix:
    """Solve a X a* − X + q = 0. SciPy's methods "direct" and "bilinear" are accepted and change nothing.

    >>> solve_discrete_lyapunov([[0.5]], [[3]]).round(12)
    array([[4.]])
    """
    if method is not None:
        choice("method", str(method).lower(), ("direct", "bilinear"))
    return _over_batch(partial(_linear, dense.stein, 1), a=a, q=q)


def solve_continuous_are(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    r: ArrayLike,
    e: ArrayLike | None = None,
    s: ArrayLike | None = None,
    balanced: bool = True,
) -> Matrix:
    """Solve e* X a + a* X e − (e* X b + s) r⁻¹ (b* X e + s*) + q = 0 for the stabilizing X.

    The equation is always balanced, whatever `balanced` says.

    >>> solve_continuous_are(0, 1, 4, 1).round(12)
    array([[2.]])
    """
    return _over_batch(partial(_riccati, dense.care), a=a, b=b, q=q, r=r, e=e, s=s)


def solve_discrete_are(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    r: ArrayLike,
    e: ArrayLike | None = None,
    s: ArrayLike | None = None,
    balanced: bool = True,
) -> Matrix:
    """Solve a* X a − e* X e − (a* X b + s)(r + b* X b)⁻¹ (b* X a + s*) + q = 0 for the stabilizing X.

    The equation is always balanced, whatever `balanced` says.

    >>> solve_discrete_are(2, 1, 0, 1).round(12)
    array([[3.]])
    """
    return _over_batch(partial(_riccati, dense.dare), a=a, b=b, q=q, r=r, e=e, s=s)
