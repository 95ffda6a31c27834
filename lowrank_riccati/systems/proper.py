"""A system opened for solving: its pencil, and the feedthrough that its algebraic part adds."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.linalg import Matrix, adjoint
from ..core.results import LowRankSolution
from ..pencils.base import Pencil
from ..pencils.build import Model
from ..pencils.descriptor import DescriptorPencil
from ..solvers.linear import solve_linear
from ..solvers.options import Options
from ..solvers.riccati import solve_riccati
from ..solvers.session import session
from .system import System


def require_system(system: Any) -> System:
    """Refuse what is not a `System`."""
    if not isinstance(system, System):
        raise InputError(
            f"system must be a lowrank_riccati.System, not {type(system).__name__}. Use System(A, B, C), "
            "load_system(path) or a converter from lowrank_riccati.interop."
        )
    return system


class OpenSystem(NamedTuple):
    """All equations solved through one of these share its factorizations."""

    system: System
    model: Model
    pencil: Pencil
    options: Options
    #: The transfer function at infinity.
    D: Matrix

    def gramian(self, observability: bool) -> LowRankSolution:
        """Solve for one of the two Gramians."""
        W, discrete = adjoint(self.system.C) if observability else self.system.B, self.system.dt is not None
        return solve_linear(
            self.model, self.pencil, W, self.options, transposed=observability, discrete=discrete
        )

    def riccati(self, dual: bool, **terms: Any) -> LowRankSolution:
        """Solve the control equation, or the `dual` filter equation."""
        B, C, discrete = self.system.B, self.system.C, self.system.dt is not None
        B, C = (adjoint(C), adjoint(B)) if dual else (B, C)
        return solve_riccati(
            self.model, self.pencil, B, C, self.options, discrete=discrete, transposed=not dual, **terms
        )


def _feedthrough(system: System, pencil: Pencil) -> Matrix:
    if not isinstance(pencil, DescriptorPencil):
        return system.D
    _, constant, slope = pencil.manifold.split(system.B)
    # Rounding errors are relative to the largest multiplier, and only outputs of multipliers pick them up.
    noise = 1e-10 * np.outer(np.abs(system.C) @ slope.any(axis=1), np.abs(slope).max(axis=0, initial=0))
    if (np.abs(system.C @ slope) > noise).any():
        raise InputError(
            "The transfer function is improper: it grows like s, because B drives a constraint whose "
            "multiplier C observes. It has no reduced model of this kind; remove that input or output."
        )
    return system.D + system.C @ constant


@contextmanager
def opened(system: System, options: Options) -> Iterator[OpenSystem]:
    """Open the system for the length of a `with` block."""
    with session(system.A, system.E, options, system.m + system.p) as model:
        pencil = model.pencil(sign=int(system.dt is not None))
        yield OpenSystem(system, model, pencil, options, _feedthrough(system, pencil))
