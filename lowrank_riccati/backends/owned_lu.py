"""SuperLU objects, each in the care of a thread of its own.

SciPy frees a factorization's memory only if it dies in the thread that made it. The caller merely waits
for that thread, which also lets Ctrl-C through during a long factorization.
"""

import atexit
import threading
import weakref
from concurrent.futures import Future
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from ..core.linalg import Matrix, Sparse, Vector

#: The threads that are inside SuperLU, and for each the signal to end.
_factoring: dict[threading.Thread, threading.Event] = {}


def is_factoring() -> bool:
    """Whether a factorization is under way, such as one that Ctrl-C abandoned."""
    return bool(_factoring)


@atexit.register
def _outlast_factorizations() -> None:
    """An interpreter that ends frees the memory of a running SuperLU, which then crashes the process."""
    for owner, release in list(_factoring.items()):
        release.set()
        owner.join()


def _own(matrix: Sparse, settings: dict[str, Any], box: list, done: Future, release: threading.Event) -> None:
    _factoring[threading.current_thread()] = release
    try:
        box.append(splu(matrix, **settings))
    except Exception as error:
        done.set_exception(error)
        return
    finally:
        del _factoring[threading.current_thread()], matrix
    done.set_result(box[0].nnz)
    release.wait()
    box.clear()


def _release(owner: threading.Thread, done: Future, release: threading.Event) -> None:
    release.set()
    if done.done() and owner is not threading.current_thread():
        owner.join()


class OwnedLU:
    """The result of `splu(matrix, **settings)`."""

    def __init__(self, matrix: Sparse, settings: dict[str, Any]) -> None:
        self._box: list = []
        done: Future[int] = Future()
        release = threading.Event()
        owner = threading.Thread(target=_own, args=(matrix, settings, self._box, done, release), daemon=True)
        weakref.finalize(self, _release, owner, done, release)
        owner.start()
        self.entries = done.result()

    def solve(self, rhs: Matrix, adjoint: bool) -> Matrix:
        """Solve with the matrix or its adjoint."""
        return self._box[0].solve(rhs, "H" if adjoint else "N")

    def diagonal_pivots(self) -> Vector | None:
        """The pivots, if no row was exchanged."""
        lu = self._box[0]
        return lu.U.diagonal() if np.array_equal(lu.perm_r, lu.perm_c) else None
