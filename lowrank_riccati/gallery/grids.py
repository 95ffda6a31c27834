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
    """u' = Δu − (a x, b y, c z)·∇u, by central differences.

    Parameters
    ----------
    size, dim, inputs, outputs
        As for `heat`.
    velocity
        (a, b) or (a, b, c): by default (100, 10) and (10, 100, 10).

    Returns
    -------
    System
        With a nonsymmetric A.

    Raises
    ------
    InputError
        As for `heat`, or if `velocity` does not have `dim` components.

    Examples
    --------
    >>> convection_diffusion(10, velocity=(20, 0))
    System(n=100, m=1, p=1)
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
    """The heat equation u' = Δu on the unit square or cube, by finite differences with zero boundary values.

    Parameters
    ----------
    size
        The number of interior points on each axis.
    dim
        The number of axes.
    inputs, outputs
        The numbers of pieces into which the strips 0.1 < x ≤ 0.3 and 0.7 < x ≤ 0.9 are cut. An input heats
        one piece of the first, and an output sums over one of the second. By default there are as many
        outputs as inputs.

    Returns
    -------
    System
        Stable, with a symmetric A and a state for each point.

    Raises
    ------
    InputError
        If a count is not a positive whole number, or a strip has fewer points than pieces.

    Examples
    --------
    >>> heat(10, dim=3, inputs=2)
    System(n=1000, m=2, p=2)
    """
    return convection_diffusion(size, dim, inputs, outputs, velocity=[0] * whole_number("dim", dim))


def reaction_diffusion(
    size: int = 30, dim: int = 2, inputs: int = 3, outputs: int | None = None, rate: float = 60.0
) -> System:
    """u' = Δu + rate·u, a plant to be stabilized.

    Parameters
    ----------
    size, dim, inputs, outputs
        As for `heat`.
    rate
        In 2-D the default gives three unstable modes, two of them with one eigenvalue.

    Returns
    -------
    System
        With a symmetric A.

    Raises
    ------
    InputError
        As for `heat`.

    Examples
    --------
    >>> import numpy as np
    >>> int((np.linalg.eigvalsh(reaction_diffusion(10).A.toarray()) > 0).sum())
    3
    """
    model = heat(size, dim, inputs, outputs)
    return System(model.A + rate * sp.eye_array(model.n), model.B, model.C)


def sampled_heat(
    size: int = 30, dim: int = 2, inputs: int = 1, outputs: int | None = None, dt: float = 1e-3
) -> System:
    """`heat` in discrete time, by Crank–Nicolson steps.

    Parameters
    ----------
    size, dim, inputs, outputs
        As for `heat`.
    dt
        The length of a step.

    Returns
    -------
    System
        With E = I − dt Δ/2 and A = I + dt Δ/2.

    Raises
    ------
    InputError
        As for `heat`, or if `dt` is not positive.

    Examples
    --------
    >>> sampled_heat(10)
    System(n=100, m=1, p=1, dt=0.001)
    """
    model, dt = heat(size, dim, inputs, outputs), positive_number("dt", dt)
    identity, half_step = sp.eye_array(model.n), dt / 2 * model.A
    return System(identity + half_step, dt * model.B, model.C, E=identity - half_step, dt=dt)


def descriptor_heat(size: int = 30, dim: int = 2, inputs: int = 1, outputs: int | None = None) -> System:
    """`heat` in which every third point stores no heat: a descriptor system of index 1.

    Parameters
    ----------
    size, dim, inputs, outputs
        As for `heat`.

    Returns
    -------
    System
        With a diagonal E of zeros and ones.

    Raises
    ------
    InputError
        As for `heat`.

    Examples
    --------
    >>> descriptor_heat(6).E.diagonal()[:6]
    array([1., 1., 0., 1., 1., 0.])
    """
    model = heat(size, dim, inputs, outputs)
    capacity = (np.arange(model.n) % 3 != 2).astype(float)
    return System(model.A, model.B, model.C, E=sp.diags_array(capacity))


def stokes(size: int = 20, inputs: int = 1, outputs: int | None = None) -> System:
    """Stokes flow in the unit square, on a staggered grid: a descriptor system of index 2.

    Parameters
    ----------
    size
        The number of cells on each axis, at least 2.
    inputs, outputs
        As for `heat`. They act on the vertical velocity.

    Returns
    -------
    System
        Its states are the two velocities and all pressures but one.

    Raises
    ------
    InputError
        As for `heat`.

    Examples
    --------
    >>> stokes(5)
    System(n=64, m=1, p=1)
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
