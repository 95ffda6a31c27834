"""Whether an initial state satisfies the constraints of a system with a singular E."""

import numpy as np

from ..core.errors import InputError
from ..core.linalg import Matrix
from ..pencils.descriptor import DescriptorPencil
from ..systems.solver import SystemSolver

#: A state that was computed, or printed to eight digits, may miss the constraints by this share of itself.
CONSISTENT = 1e-6


def require_consistent(solver: SystemSolver, x0: Matrix, inputs: list[Matrix]) -> None:
    """Refuse a state that fits neither the `inputs` [u, u', …] at the start, nor a zero input just before."""
    pencil = solver.pencil
    if not isinstance(pencil, DescriptorPencil):
        return
    state = solver.operators.units.to_states(x0)
    algebraic = state - pencil.project_right(state)
    responses = pencil.manifold.polynomial_states(solver.ports[0])
    forced = sum(X @ u for X, u in zip(responses, inputs, strict=False))
    misses = np.abs(algebraic - forced)
    if min(misses.max(), np.abs(algebraic).max()) > CONSISTENT * np.abs(state).max():
        worst = int(misses.argmax())
        due = solver.operators.units.from_states(state - algebraic + forced)[worst, 0]
        raise InputError(
            f"x0 is inconsistent: E is singular, and the constraints ask for x0[{worst}] = {due:.6g}, not "
            f"{x0[worst, 0]:.6g}. Give a state that satisfies them, or leave x0 out to start at rest."
        )
