"""Finite differences on the unit square or cube, with zero boundary values and x running fastest."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..core.checks import positive_number, whole_number
from ..core.errors import InputError
from ..core.linalg import Sparse
from ..systems.system import System
from .strips import strips


def _along(operator: Sparse, axis: int, size: int, dim: int) -> Sparse:
    inner = sp.kron(operator, sp.eye_array(size**axis), format="csr")
    return sp.kron(sp.eye_array(size ** (dim - 1 - axis)), inner, format="csr")


def convection_diffusion(
    size: int = 30,
    dim: int = 2,
    inputs: int = 1,
    outputs: int | None = None,
    velocity: Sequence[float] | None = None,
) -> System:
    """u' = Δu − (a x, b y, c z)·∇u by central differences on `size` points per axis.

    `velocity` is (a, b) or (a, b, c): by default (100, 10) and (10, 100, 10).
    """
    size, dim = whole_number("size", size), whole_number("dim", dim)
    if velocity is None:
        velocity = (10, 100, 10) if dim == 3 else (100, 10)[:dim]
    if len(velocity) != dim:
        raise InputError(f"velocity must have dim = {dim} components, not {len(velocity)}.")
    x = np.arange(1, size + 1) / (size + 1)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)) * (size + 1) ** 2
    first = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(size, size)) * (size + 1)
    A = sum(_along(second - sp.diags_array(v * x) @ first, i, size, dim) for i, v in enumerate(velocity))
    return System(A, *strips(np.tile(x, size ** (dim - 1)), inputs, outputs))


def heat(size: int = 30, dim: int = 2, inputs: int = 1, outputs: int | None = None) -> System:
    """u' = Δu on `size` points per axis.

    >>> heat(20, dim=3, inputs=2)
    System(n=8000, m=2, p=2)
    """
    return convection_diffusion(size, dim, inputs, outputs, velocity=[0] * whole_number("dim", dim))


def reaction_diffusion(
    size: int = 30, dim: int = 2, inputs: int = 3, outputs: int | None = None, rate: float = 60.0
) -> System:
    """u' = Δu + rate·u. In 2-D the default has three unstable modes, two of them with one eigenvalue."""
    model = heat(size, dim, inputs, outputs)
    return System(model.A + rate * sp.eye_array(model.n), model.B, model.C)


def sampled_heat(
    size: int = 30, dim: int = 2, inputs: int = 1, outputs: int | None = None, dt: float = 1e-3
) -> System:
    """`heat` in discrete time, by Crank–Nicolson steps of length `dt`."""
    model, dt = heat(size, dim, inputs, outputs), positive_number("dt", dt)
    identity, half_step = sp.eye_array(model.n), dt / 2 * model.A
    return System(identity + half_step, dt * model.B, model.C, E=identity - half_step, dt=dt)


def descriptor_heat(size: int = 30, dim: int = 2, inputs: int = 1, outputs: int | None = None) -> System:
    """`heat` in which every third point stores no heat: a descriptor system of index 1."""
    model = heat(size, dim, inputs, outputs)
    capacity = (np.arange(model.n) % 3 != 2).astype(float)
    return System(model.A, model.B, model.C, E=sp.diags_array(capacity))


def stokes(size: int = 20, inputs: int = 1, outputs: int | None = None) -> System:
    """Stokes flow on a staggered grid of size × size cells: a descriptor system of index 2.

    The unknowns are the two velocities and all pressures but one. Inputs and outputs act on the
    vertical velocity.
    """
    size = whole_number("size", size, least=2)
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)) * size
    across = -difference @ difference.T
    walls = np.zeros(size)
    walls[[0, -1]] = 2.0 * size**2
    along = -difference.T @ difference - sp.diags_array(walls)
    laplacian = sp.block_diag([sp.kronsum(across, along), sp.kronsum(along, across)])
    cells = sp.eye_array(size)
    gradient = sp.vstack([sp.kron(cells, difference), sp.kron(difference, cells)]).tocsc()[:, 1:]
    A = sp.block_array([[laplacian, -gradient], [-gradient.T, None]])
    faces, pressures = size * (size - 1), size**2 - 1
    E = sp.diags_array(np.r_[np.ones(2 * faces), np.zeros(pressures)])
    x = np.r_[np.zeros(faces), np.tile((np.arange(size) + 0.5) / size, size - 1), np.zeros(pressures)]
    return System(A, *strips(x, inputs, outputs), E=E)
