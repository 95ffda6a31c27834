"""Names and one-line operations for dense matrices."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[Any]
Vector: TypeAlias = NDArray[Any]
#: A SciPy sparse array. SciPy ships no annotations for them.
Sparse: TypeAlias = Any
#: A dense or sparse matrix, or a `LinearOperator`.
Operator: TypeAlias = Any

EPS = float(np.finfo(np.float64).eps)


def adjoint(M: Matrix) -> Matrix:
    """Return M*, as a view if M is real."""
    return M.conj().T if M.dtype.kind == "c" else M.T


def hermitian_part(M: Matrix) -> Matrix:
    """Return (M + M*)/2, which is Hermitian to the last bit."""
    return (M + adjoint(M)) / 2
