"""Gramians, and the norms and singular values that follow from them."""

from typing import Unpack

import numpy as np

from ..core.errors import InputError
from ..core.linalg import Matrix, Vector, adjoint
from ..core.results import LowRankSolution, SylvesterSolution
from ..pencils.matrices import multiply
from ..solvers.options import LINEAR_METHODS, Keywords, Options, SharedKeywords
from ..solvers.session import collective, session
from ..solvers.sylvester import balanced_stack, block_diagonal, solve_embedded
from .proper import OpenSystem, opened, require_system
from .system import System


def linear_options(system: System, keywords: SharedKeywords) -> Options:
    """Check the system, and the options of its Lyapunov or Stein equations."""
    return Options.parse(keywords, LINEAR_METHODS, discrete=require_system(system).dt is not None)


def factor(solution: LowRankSolution) -> Matrix:
    """Z of a solution that is semidefinite but for errors."""
    assert solution.Z is not None
    return solution.Z if solution.D is None else solution.Z[:, solution.D.diagonal() > 0]


def hankel_matrix(open_system: OpenSystem, P: LowRankSolution, Q: LowRankSolution) -> Matrix:
    """Return Zq* E Zp, whose singular values are the square roots of the eigenvalues of P E* Q E."""
    return adjoint(factor(Q)) @ multiply(open_system.model.E, factor(P), open_system.model.resources.workers)


@collective
def gramians(system: System, **options: Unpack[Keywords]) -> tuple[LowRankSolution, LowRankSolution]:
    """Return the controllability and observability Gramians P and Q, which share their factorizations.

    They solve `lyapunov`'s equations with B and with C, or `stein`'s in discrete time.
    """
    with opened(system, linear_options(system, options)) as open_system:
        return open_system.gramian(False), open_system.gramian(True)


@collective
def hankel_singular_values(system: System, **options: Unpack[Keywords]) -> Vector:
    """Return the Hankel singular values that the low-rank Gramians resolve, largest first.

    >>> hankel_singular_values(System([[-1.0]], [2], [3])).round(12)
    array([3.])
    """
    with opened(system, linear_options(system, options)) as open_system:
        return np.linalg.svdvals(
            hankel_matrix(open_system, open_system.gramian(False), open_system.gramian(True))
        )


@collective
def h2_norm(system: System, **options: Unpack[Keywords]) -> float:
    """Return the H₂ norm of a stable system. In continuous time a feedthrough makes it infinite.

    >>> round(h2_norm(System([[-2.0]], [2], [3])), 12)
    3.0
    """
    with opened(system, linear_options(system, options)) as open_system:
        dual = system.p < system.m and open_system.pencil.has_adjoint
        outputs = (adjoint(system.B) if dual else system.C) @ factor(open_system.gramian(dual))
        if system.dt is None and open_system.D.any():
            return np.inf
        return float(np.hypot(np.linalg.norm(outputs), np.linalg.norm(open_system.D)))


@collective
def cross_gramian(system: System, **options: Unpack[Keywords]) -> SylvesterSolution:
    """Solve A X E + E X A + B C = 0, or in discrete time A X A − E X E + B C = 0.

    The system needs as many inputs as outputs. With one of each, |λ(X E)| are its Hankel singular values.
    """
    checked = linear_options(system, options)
    if system.m != system.p:
        raise InputError(f"The cross Gramian needs as many inputs as outputs, not {system.m} and {system.p}.")
    A, E = (None if M is None else block_diagonal(M, M) for M in (system.A, system.E))
    W = balanced_stack(system.B, adjoint(system.C), checked)
    with session(A, E, checked, system.m) as model:
        return solve_embedded(model.pencil(sign=int(system.dt is not None)), W, system.n, checked)
