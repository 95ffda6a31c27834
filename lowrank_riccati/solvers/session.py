"""The frame around every call: its threads, its memory, its factorizations and its MPI ranks."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

from ..backends.ranks import collectively
from ..core.linalg import Operator
from ..core.parallel import one_blas_thread
from ..core.resources import Resources
from ..pencils.build import Model
from .options import Options

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


@contextmanager
def session(A: Operator, E: Operator | None, options: Options, columns: int) -> Iterator[Model]:
    """Yield the model of (A, E) for solves with about `columns` columns, and free everything afterwards."""
    resources = Resources(options.workers, options.memory)
    with (
        one_blas_thread(),
        closing(resources.workers),
        closing(Model(A, E, options.backend, resources, columns)) as model,
    ):
        yield model


def collective(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Let all MPI ranks call `function` alike: with backend="mumps", rank 0 runs it for them."""

    @wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        backend = keywords.get("backend")
        if isinstance(backend, str) and backend == "mumps":
            return collectively(lambda: function(*arguments, **keywords))
        return function(*arguments, **keywords)

    return call
