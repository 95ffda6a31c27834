"""Step E x₊ = A x + B u as it stands, whatever its size. One factorization of E serves all steps."""

import numpy as np

from ..core.errors import InputError
from ..core.linalg import Matrix, Vector, adjoint
from ..pencils.descriptor import DescriptorPencil
from ..systems.explicit import Explicit
from ..systems.solver import SystemSolver

#: A time may miss a sampling instant by this share of the step.
OFF_GRID = 1e-6
#: Each step is taken, so times far beyond this are a slip of units.
MOST_STEPS = 10**7


def sample_numbers(times: Vector, start: float, dt: float) -> Vector:
    """The number of steps from `start` to each time."""
    counts = (times - start) / dt
    if counts[-1] > MOST_STEPS:
        raise InputError(f"times reach to {times[-1]:g}, which is {counts[-1]:.1e} steps of dt = {dt:g}.")
    numbers = np.rint(counts).astype(int)
    off = np.flatnonzero(np.abs(counts - numbers) > OFF_GRID)
    if len(off):
        raise InputError(
            f"In discrete time, times must be whole steps of dt = {dt:g} from {start:g}, but "
            f"times[{off[0]}] is {times[off[0]]:g}."
        )
    return numbers


def _require_causal(polynomial: list[Matrix]) -> None:
    if len(polynomial) > 1:
        raise InputError("The system is improper, so in discrete time its outputs depend on future inputs.")


def small_recursion(form: Explicit, state: Matrix, inputs: Matrix) -> Matrix:
    """The outputs for each step of the `inputs`, of the shape (steps, p, experiments)."""
    _require_causal(form.polynomial)
    outputs = []
    for u in inputs:
        outputs.append(form.C @ state)
        state = form.A @ state + form.B @ u
    return np.array(outputs) + form.polynomial[0] @ inputs


def large_recursion(solver: SystemSolver, x0: Matrix, inputs: Matrix) -> Matrix:
    """The same with sparse matrices. `solver` holds A and E as they are, not their Cayley transform."""
    _require_causal(solver.polynomial)
    pencil = solver.pencil
    B, F = solver.ports
    C = adjoint(F)
    state = solver.operators.units.to_states(x0)
    if isinstance(pencil, DescriptorPencil):
        state = pencil.project_right(state)
    outputs = []
    for u in inputs:
        outputs.append(C @ state)
        if not np.isfinite(state).all():
            return np.full((len(inputs), *outputs[0].shape), np.inf)
        state = pencil.solve_E(pencil.project_left(pencil.apply_A(state) + B @ u))
    return np.array(outputs) + solver.D @ inputs
