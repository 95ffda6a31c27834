"""The frame around every call: its threads, its memory, its factorizations and its MPI ranks."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from ..backends.ranks import collectively
from ..core.errors import ConvergenceError, Error, InputError, OutOfMemory
from ..core.linalg import Matrix, Operator
from ..core.parallel import one_blas_thread
from ..core.resources import Resources, show_bytes
from ..pencils.operators import Operators
from .options import Options

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
#: The copies of a block of right-hand sides that one step works on, and the least that a factor then holds.
WORKING_COPIES, FACTOR_COPIES = 8, 16


def require_room(name: str, W: Matrix, resources: Resources, steps: bool = True) -> None:
    """Refuse a B or C* that is too wide to be solved with, and if `steps`, to have its solves kept."""
    n, width = W.shape
    needed = W.itemsize * n * min(width * (WORKING_COPIES + steps * FACTOR_COPIES), WORKING_COPIES * n)
    if needed > resources.available:
        raise InputError(
            f"{name} has {width} {'rows' if name == 'C' else 'columns'}, for which a solve with n = {n} "
            f"needs at least {show_bytes(needed)}, but {show_bytes(resources.available)} are available. Keep "
            f"fewer {'outputs' if name == 'C' else 'inputs'}, or their leading singular vectors."
        )


@contextmanager
def session(A: Operator, E: Operator | None, options: Options, columns: int) -> Iterator[Operators]:
    """Yield A and E, ready for solves with about `columns` columns, and free everything afterwards."""
    resources = Resources(options.workers, options.memory)
    with (
        one_blas_thread(),
        closing(resources.workers),
        closing(Operators(A, E, options.backend, resources, columns)) as operators,
    ):
        try:
            yield operators
        except Error:
            raise
        except MemoryError as error:
            raise OutOfMemory(
                f"Out of memory in a solve with n = {operators.n} and {columns} columns of B or rows of C. "
                'Keep fewer inputs and outputs, lower memory or workers, or try backend="amg".'
            ) from error
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(
                f"The solve broke down ({error}): the model is too ill-conditioned for double precision."
            ) from error


def collective(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Let all MPI ranks call `function` alike: with backend="mumps", rank 0 runs it for them."""

    @wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        backend = keywords.get("backend")
        if isinstance(backend, str) and backend == "mumps":
            return collectively(lambda: function(*arguments, **keywords))
        return function(*arguments, **keywords)

    return call
