"""Recognize a model whose energy cannot grow, so that no mode does."""

import scipy.sparse as sp

from ..backends.inertia import dissipates, is_nearly_hermitian, is_semidefinite
from ..core.linalg import Operator
from ..core.resources import Resources
from .second_order import second_order_form


def is_dissipative(A: Operator, E: Operator | None, resources: Resources) -> bool:
    """Whether x* E x, or a structure's kinetic and elastic energy, is shown not to grow in continuous time.

    That takes up to three factorizations, and none for the diagonally dominant matrices of most circuits.
    """
    if not (sp.issparse(A) and (E is None or sp.issparse(E))):
        return False
    form = None if E is None else second_order_form(A, E)
    if form is None:
        energies = [] if E is None else [E]
        losses = A
    else:
        M, damping, K = form
        energies = [M, K]
        losses = -damping
    return (
        all(map(is_nearly_hermitian, energies))
        and dissipates(losses, resources)
        and all(is_semidefinite(energy, resources) for energy in energies)
    )
