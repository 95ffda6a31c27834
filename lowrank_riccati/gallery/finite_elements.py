"""Linear finite elements on an unstructured triangulation."""

import numpy as np
import scipy.sparse as sp

from ..core.checks import whole_number
from ..core.linalg import Matrix, Sparse
from ..systems.system import System
from .strips import strips


def assemble(elements: Matrix, local: Matrix, n: int) -> Sparse:
    """Add up a small matrix for each element, which is a row of nodes."""
    nodes = elements.shape[1]
    rows, columns = np.repeat(elements, nodes, axis=1), np.tile(elements, nodes)
    return sp.coo_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=(n, n)).tocsr()


def _assemble(triangles: Matrix, local: Matrix) -> Sparse:
    matrix = assemble(triangles, local, triangles.max() + 1)
    return (matrix + matrix.T) / 2


def fem_heat(size: int = 30, inputs: int = 1, outputs: int | None = None, seed: int = 0) -> System:
    """Heat flow in the unit square with a cold boundary, by linear elements on an unstructured mesh.

    Parameters
    ----------
    size
        The mesh is the Delaunay triangulation of size × size randomly displaced interior points.
    inputs, outputs
        As for `heat`.
    seed
        That of the displacements.

    Returns
    -------
    System
        With the mass matrix as E, and the stiffness matrix as −A.

    Raises
    ------
    InputError
        As for `heat`.

    Examples
    --------
    >>> fem_heat(10, inputs=2, outputs=3)
    System(n=100, m=2, p=3)
    """
    from scipy.spatial import Delaunay

    size = whole_number("size", size)
    line = np.linspace(0, 1, size + 2)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    interior = np.flatnonzero(((points > 0) & (points < 1)).all(axis=1))
    points[interior] += np.random.default_rng(seed).uniform(-0.45, 0.45, (size**2, 2)) / (size + 1)
    triangles = Delaunay(points).simplices

    corners = points[triangles]
    edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    area = np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0])[:, None, None] / 2
    stiffness = _assemble(triangles, edges @ edges.transpose(0, 2, 1) / (4 * area))[interior][:, interior]
    mass = _assemble(triangles, area * (1 + np.eye(3)) / 12)[interior][:, interior]
    B, C = strips(points[interior, 0], inputs, outputs)
    return System(-stiffness, mass @ B, C @ mass, E=mass)
