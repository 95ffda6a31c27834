"""A block of steel in linear elasticity, discretized by trilinear bricks.

On a box of equal bricks the shape functions are products of hat functions, so every integral is a
Kronecker product of three tridiagonal matrices, and no element matrix is ever stored.
"""

import numbers

import numpy as np
import scipy.sparse as sp

from ..core.checks import whole_number
from ..core.errors import InputError
from ..core.linalg import Matrix, Sparse
from ..systems.system import System

#: Structural steel, in Pa, as a ratio, and in kg/m³.
YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0
#: The block is 1 × 0.2 × 0.1 m: so many cubes along x, y and z, each with an edge of `CUBE` metres.
CUBES, CUBE = (10, 2, 1), 0.1
#: Where the damping ratio is the one asked for, in Hz: from the first mode to past the tenth.
ANCHORS = (100.0, 5000.0)


def _hat_integrals(cells: int, h: float, first: int) -> dict[tuple[bool, bool], Sparse]:
    """∫ φᵢ φⱼ for the hats from `first` on, keyed by which of the two factors is differentiated."""
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(cells, cells + 1)).tocsc()[:, first:]
    mean = abs(difference) / 2
    mixed = difference.T @ mean
    return {
        (False, False): h * (mean.T @ mean + difference.T @ difference / 12),
        (True, False): mixed,
        (False, True): mixed.T,
        (True, True): difference.T @ difference / h,
    }


def _mass_and_stiffness(size: int, clamped: bool) -> tuple[Sparse, Sparse]:
    """M and K for the nodes in lexicographic order, each with its displacements along x, y and z."""
    lines = [
        _hat_integrals(cubes * size, CUBE / size, first=int(clamped and axis == 0))
        for axis, cubes in enumerate(CUBES)
    ]

    def integral(a: int | None = None, b: int | None = None) -> Sparse:
        """∫ ∂ₐNᵢ ∂_b Nⱼ, without the derivatives that are None."""
        x, y, z = (line[axis == a, axis == b] for axis, line in enumerate(lines))
        return sp.kron(x, sp.kron(y, z, "csr"), "csr")

    shear = YOUNG / (2 * (1 + POISSON))
    lame = 2 * shear * POISSON / (1 - 2 * POISSON)
    laplacian = integral(0, 0) + integral(1, 1) + integral(2, 2)

    def coupling(a: int, b: int) -> Sparse:
        block = lame * integral(a, b) + shear * integral(b, a)
        place = sp.coo_array(([1.0], ([a], [b])), shape=(3, 3))
        return sp.kron(block + shear * laplacian if a == b else block, place, "csr")

    above = coupling(0, 1) + coupling(0, 2) + coupling(1, 2)
    K = coupling(0, 0) + coupling(1, 1) + coupling(2, 2) + (above + above.T)
    return sp.kron(DENSITY * integral(), sp.eye_array(3), "csr"), K


def _ports(size: int, clamped: bool, count: int) -> tuple[Matrix, Matrix]:
    """B and Cp: ports that step back from the free end, and point along z and y in turn."""
    shape = (CUBES[0] * size + (not clamped), CUBES[1] * size + 1, CUBES[2] * size + 1, 3)
    if count > shape[0]:
        raise InputError(f"An edge has {shape[0]} nodes, too few for inputs={count}. Raise size.")
    port = np.arange(count)
    station, direction = shape[0] - 1 - port * shape[0] // count, 2 - port % 2
    forces, displacements = np.zeros((*shape, count)), np.zeros((*shape, count))
    forces[station, -1, -1, direction, port] = 1
    displacements[station, 0, 0, direction, port] = 1
    return forces.reshape(-1, count), displacements.reshape(-1, count).T


def elastic_solid(size: int = 3, clamped: bool = True, damping: float = 0.01, inputs: int = 2) -> System:
    """A steel block of 1 × 0.2 × 0.1 m in trilinear bricks, in SI units and with a consistent mass matrix.

    Parameters
    ----------
    size
        The number of bricks through the thickness, of 10·size × 2·size × size in all. That makes 2,520
        unknowns for 3, 91,080 for 11 and 321,300 for 17.
    clamped
        Whether the face x = 0 is held. If not, the block has six rigid-body modes.
    damping
        The ratio of the Rayleigh damping at 100 Hz and at 5 kHz, which may be 0.
    inputs
        The number of point forces. They act on one long edge, evenly spaced from the end x = 1 and along z
        and y in turn. The outputs are the displacements across from them, on the opposite edge.

    Returns
    -------
    System
        In second-order form, with two states for each unknown.

    Raises
    ------
    InputError
        For an argument out of range.

    Examples
    --------
    >>> elastic_solid(1)
    System(n=360, m=2, p=2)
    """
    size, inputs = whole_number("size", size), whole_number("inputs", inputs)
    if not isinstance(clamped, numbers.Integral | np.bool_) or clamped not in (0, 1):
        raise InputError(f"clamped must be True or False, not {clamped!r}.")
    if isinstance(damping, bool) or not isinstance(damping, numbers.Real) or not 0 <= float(damping) < np.inf:
        raise InputError(f"damping must be a ratio of at least 0, not {damping!r}.")
    B, Cp = _ports(size, clamped, inputs)
    M, K = _mass_and_stiffness(size, clamped)
    # The ratio of α M + β K at ω is (α/ω + β ω)/2.
    low, high = 2 * np.pi * np.array(ANCHORS)
    beta = 2 * float(damping) / (low + high)
    return System.second_order(M, beta * low * high * M + beta * K, K, B, Cp=Cp)
