"""Evaluate transfer functions."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..backends.protocol import SingularShift
from ..core import checks
from ..core.errors import InputError, show_eigenvalue
from ..core.linalg import Matrix, Operator, adjoint
from ..pencils.manifold import evaluate_despite_redundancy
from ..projection.response import Linear, full_response
from ..solvers.options import LINEAR_METHODS, Options
from ..solvers.session import collective, session

#: Dense systems up to this order are solved densely at each point.
DENSE = 500


def _pole(point: complex) -> InputError:
    return InputError(f"s = {show_eigenvalue(point)} is a pole: s E − A is singular there.")


def _densely(A: Matrix, B: Matrix, C: Matrix, E: Matrix, point: complex) -> Matrix:
    try:
        return C @ np.linalg.solve(point * E - A, B)
    except np.linalg.LinAlgError:
        raise _pole(point) from None


@collective
def transfer_function(
    A: Operator, B: Matrix, C: Matrix, E: Operator | None, s: Any, **keywords: Any
) -> Matrix:
    """Return C (s E − A)⁻¹ B at each s, with one ordering for all points."""
    options = Options.parse(keywords, LINEAR_METHODS)
    points = [complex(point) for point in checks.dense_matrix("s", np.ravel(s)).ravel()]
    evaluate = partial(_evaluate, E=E, points=points, options=options)
    is_stored = isinstance(options.backend, str) and not any(isinstance(M, LinearOperator) for M in (A, E))
    if E is not None and is_stored and points:
        values = evaluate_despite_redundancy(evaluate, A, B, C, E, points[0])
    else:
        values = evaluate(A, B, C)
    return values.reshape(*np.shape(s), len(C), B.shape[1])


def _evaluate(
    A: Operator, B: Matrix, C: Matrix, E: Operator | None, points: list[complex], options: Options
) -> Matrix:
    n = len(B)
    if not n or (isinstance(A, np.ndarray) and n <= DENSE and options.backend == "auto"):
        A = A @ np.eye(n)
        E = np.eye(n) if E is None else E @ np.eye(n)
        return np.array([_densely(A, B, C, E, point) for point in points], complex)
    shifts = [-point if point.imag else -point.real for point in points]
    with session(A, E, options, min(B.shape[1], len(C))) as operators:
        pencil = Linear(operators.plain())
        try:
            return -full_response(pencil, B, adjoint(C), shifts, 1e-12, keep=False)
        except SingularShift as error:
            raise _pole(-error.shift) from None
