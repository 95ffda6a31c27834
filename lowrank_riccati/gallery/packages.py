"""A chip package in SI units, by linear tetrahedra on an unstructured mesh."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.checks import positive_number, whole_number
from ..core.errors import InputError
from ..core.linalg import Matrix, Sparse, Vector
from ..systems.parametric import ParametricSystem
from ..systems.system import System
from .finite_elements import assemble

MILLIMETRE = 1e-3
#: The package, in millimetres.
EXTENT = np.array([16.0, 16.0, 4.0])
#: How far a node strays from its lattice, in cells. Much more would make slivers.
JITTER = 0.15
FILMS = ("top", "bottom", "sides")


class Part(NamedTuple):
    """A box between two corners in millimetres, with its W/(m K) and J/(m³ K)."""

    low: tuple[float, float, float]
    high: tuple[float, float, float]
    conductivity: float
    capacity: float

    def holds(self, points: Matrix) -> Vector:
        """Mark the points, in metres, that lie inside."""
        return ((points > MILLIMETRE * np.array(self.low)) & (points < MILLIMETRE * np.array(self.high))).all(
            axis=1
        )


MOULD = Part((0, 0, 0), (16, 16, 4), 0.8, 1.6e6)
BOARD = Part((0, 0, 0), (16, 16, 1.2), 0.4, 1.9e6)
COOLANT = Part((0, 0, 3.2), (16, 16, 4), 0.6, 4.2e6)
SPREADER = Part((2, 2, 1.2), (14, 14, 2), 390, 3.4e6)
DIES = [
    Part((*low, 2), (*high, 2.8), 140, 1.66e6)
    for low, high in [((3, 3), (7, 7)), ((9, 3), (13, 6)), ((3, 9), (6, 13)), ((8, 8), (13, 13))]
]


def _mesh(size: int, seed: int) -> tuple[Matrix, Matrix]:
    """The Delaunay tetrahedra of a jittered body-centred lattice, whose nodes are numbered at random."""
    from scipy.spatial import Delaunay

    random = np.random.default_rng(seed)
    cells = np.round(EXTENT * size / EXTENT[2]).astype(int)
    corners = np.indices(tuple(cells + 1)).reshape(3, -1).T
    centres = np.indices(tuple(cells)).reshape(3, -1).T + 0.5
    points = random.permutation(np.vstack([corners, centres]))
    points += random.uniform(-JITTER, JITTER, points.shape) * ((points > 0) & (points < cells))
    tetrahedra = Delaunay(points).simplices
    # Four nodes of one face can make a flat tetrahedron.
    is_solid = np.abs(np.linalg.det(points[tetrahedra[:, 1:]] - points[tetrahedra[:, :1]])) > 1e-9
    return points / cells * EXTENT * MILLIMETRE, tetrahedra[is_solid]


def _surface(points: Matrix, tetrahedra: Matrix, axis: int, weight: Any = None) -> list[Sparse]:
    """∫ weight φᵢ φⱼ over the two faces across `axis`. The weight is a function of the position, or 1."""
    faces = np.vstack([np.delete(tetrahedra, corner, axis=1) for corner in range(4)])
    integrals = []
    for level in (0, points[:, axis].max()):
        triangles = faces[(points[faces, axis] == level).all(axis=1)]
        a, b, c = points[triangles].transpose(1, 0, 2)
        area = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
        if weight is not None:
            area *= weight((a + b + c) / 3)
        integrals.append(assemble(triangles, area[:, None, None] * (1 + np.eye(3)) / 12, len(points)))
    return integrals


def _heat_flux(points: Matrix) -> Vector:
    """The coolant's ρ c v at unit mean speed, in a parabolic profile."""
    depth = (points[:, 2] / MILLIMETRE - COOLANT.low[2]) / (COOLANT.high[2] - COOLANT.low[2])
    return COOLANT.capacity * 6 * np.maximum(depth * (1 - depth), 0)


class _Model(NamedTuple):
    """mass x' = −(conduction + Σ h film + v convection) x + B u."""

    mass: Sparse
    conduction: Sparse
    films: list[Sparse]
    convection: Sparse
    B: Matrix


def _model(size: int, seed: int) -> _Model:
    points, tetrahedra = _mesh(whole_number("size", size, 2), whole_number("seed", seed, 0))
    n = len(points)
    corners = points[tetrahedra]
    centres = corners.mean(axis=1)
    edges = corners[:, 1:] - corners[:, :1]
    volume = np.abs(np.linalg.det(edges)) / 6
    gradients = np.linalg.inv(edges).transpose(0, 2, 1)
    gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)

    conductivity = np.zeros(len(volume))
    capacity = np.zeros(len(volume))
    for part in (MOULD, BOARD, COOLANT, SPREADER, *DIES):
        inside = part.holds(centres)
        conductivity[inside] = part.conductivity
        capacity[inside] = part.capacity

    def integral(coefficient: Vector, local: Matrix) -> Sparse:
        return assemble(tetrahedra, (coefficient * volume)[:, None, None] * local, n)

    conduction = integral(conductivity, gradients @ gradients.transpose(0, 2, 1))
    mass = integral(capacity, (1 + np.eye(4)) / 20)
    # The skew form of convection, with the heat that crosses the inlet and the outlet, generates no energy.
    along = gradients[:, :, 0] / 8
    convection = integral(_heat_flux(centres), along[:, None, :] - along[:, :, None])
    convection += sum(_surface(points, tetrahedra, 0, _heat_flux)) / 2
    bottom, top = _surface(points, tetrahedra, 2)
    sides: Sparse = sum(_surface(points, tetrahedra, 0) + _surface(points, tetrahedra, 1))

    shares = [np.repeat(volume * die.holds(centres), 4) for die in DIES]
    B = np.column_stack([np.bincount(tetrahedra.ravel(), share, n) / share.sum() for share in shares])
    symmetric = [sp.csr_array((M + M.T) / 2) for M in (mass, conduction, top, bottom, sides)]
    return _Model(symmetric[0], symmetric[1], symmetric[2:], convection, B)


def _names() -> dict[str, Any]:
    dies = range(1, len(DIES) + 1)
    return {"input_names": [f"power{k}" for k in dies], "output_names": [f"die{k}" for k in dies]}


def chip_package(
    size: int = 4, films: Sequence[float] = (1000.0, 50.0, 10.0), velocity: float = 0.0, seed: int = 0
) -> System:
    """Heat flow in a package of 16 × 16 × 4 mm, with conductivities from 0.4 to 390 W/(m K).

    Four silicon dies sit on a copper spreader, on a board and in a mould, under a layer of coolant. The
    inputs are the dies' powers in W, and the outputs their mean temperatures in K above the ambient.

    Parameters
    ----------
    size
        The number of cells through the thickness. That makes 2,469 states for 4, 34,491 for 10 and 194,563
        for 18.
    films
        The film coefficients of the top, the bottom and the sides, in W/(m² K).
    velocity
        The coolant's mean speed along x, in m/s. With any, A is not symmetric. The mesh resolves about
        size/10 mm/s.
    seed
        That of the mesh.

    Returns
    -------
    System
        With the mass matrix as E, and C = Bᵀ.

    Raises
    ------
    InputError
        For an argument out of range.

    Examples
    --------
    >>> chip_package(2)
    System(n=371, m=4, p=4)
    """
    coefficients = list(films) if np.iterable(films) else []
    for name, value in (*(("films", each) for each in coefficients), ("velocity", velocity)):
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
            raise InputError(f"{name} must be finite and at least 0, not {value!r}.")
    if len(coefficients) != len(FILMS):
        raise InputError(
            f"films must be three numbers, for the top, the bottom and the sides, not {films!r}."
        )
    model = _model(size, seed)
    K = model.conduction + sum(h * film for h, film in zip(coefficients, model.films, strict=True))
    if velocity:
        K = K + velocity * model.convection
    return System(-K, model.B, model.B.T, E=model.mass, **_names())


def parametric_chip_package(
    size: int = 4, low: float = 1.0, high: float = 1e4, seed: int = 0
) -> ParametricSystem:
    """The `chip_package` with its coolant at rest, and its three film coefficients as parameters.

    Parameters
    ----------
    size, seed
        As for `chip_package`.
    low, high
        The range of each film coefficient, in W/(m² K).

    Returns
    -------
    ParametricSystem
        With the parameters `top`, `bottom` and `sides`.

    Raises
    ------
    InputError
        For an argument out of range.

    Examples
    --------
    >>> parametric_chip_package(2).at(top=1000, bottom=50, sides=10)
    System(n=371, m=4, p=4)
    """
    box = dict.fromkeys(FILMS, (positive_number("low", low), positive_number("high", high)))
    model = _model(size, seed)
    A = [-model.conduction, *(-film for film in model.films)]
    return ParametricSystem(A, model.B, model.B.T, E=model.mass, parameters=box, **_names())
