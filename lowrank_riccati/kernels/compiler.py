"""Compile a kernel on its first call with each kind of arguments, and keep the machine code on disk."""

import hashlib
import logging
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.core import event

#: Division by zero gives Inf, which the caller finds in the result. Other threads go on meanwhile.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}

_log = logging.getLogger("lowrank_riccati.kernels")
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):
    # A child that is forked in the midst of a compilation would find the compiler locked for ever.
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )


class _Announcement(event.Listener):
    """Logs that something is being compiled, as opposed to loaded."""

    def on_start(self, _: Any) -> None:
        _announce_once()

    def on_end(self, _: Any) -> None:
        pass


@cache
def _announce_once() -> None:
    _log.info("Compiling kernels for this processor. That takes some seconds, and only the first time.")


@cache
def _build() -> str:
    """All that the machine code depends on. Numba alone would overlook a change in another file."""
    sources = [path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))]
    settings = [getattr(numba.config, name) for name in ("BOUNDSCHECK", "CPU_NAME", "CPU_FEATURES")]
    return repr([sources, settings, numba.__version__, binding.get_host_cpu_name()])


def _compile(function: Any, arguments: tuple) -> Callable:
    """Each signature gets a cache file of its own, so two processes at once can only write the same."""
    signature = tuple(map(numba.typeof, arguments))
    digest = hashlib.sha256(f"{_build()}{signature}".encode()).hexdigest()
    twin = FunctionType(function.__code__, function.__globals__)
    twin.__qualname__ = f"{function.__name__}_{digest[:16]}"
    with _compiling, event.install_listener("numba:compile", _Announcement()):
        try:
            # The cache lies beside the source, or if that is read-only, in the user's cache folder.
            compiled = numba.njit(cache=True, **OPTIONS)(twin)
            compiled.compile(signature)
        except Exception:  # No folder can be written, or a cached file is damaged.
            compiled = numba.njit(**OPTIONS)(twin)
            compiled.compile(signature)
    return compiled


def _kind(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return argument.dtype.num, argument.ndim, argument.flags.c_contiguous, argument.flags.writeable
    return tuple(map(_kind, argument)) if isinstance(argument, tuple) else type(argument)


def kernel(function: Callable) -> Callable:
    """Make `function` a kernel."""
    versions: dict[Any, Callable] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        kind = _kind(arguments)
        if kind not in versions:
            # Ctrl-C must not land inside the compiler, so this thread only waits for another.
            thread = ThreadPoolExecutor(1, "lowrank_riccati_compiler")
            compilation = thread.submit(_compile, function, arguments)
            thread.shutdown(wait=False)
            versions[kind] = compilation.result()
        return versions[kind](*arguments)

    return call
