"""Stability on a box: of the full model at its corners, and of the reduced model everywhere."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product

import numpy as np

from ...core.errors import InputError, UnstableError, show_eigenvalue
from ...core.linalg import Matrix, Vector, adjoint, hermitian_part
from ...iterations.spectrum import require_stable
from ...projection.sweep import Band
from ...solvers.options import Options
from ...systems.box import Box
from ...systems.parametric import ParametricSystem, show_values
from ...systems.solver import opened
from .affine import Affine
from .response import Response

#: The most corners at which the poles of the full model are searched, and those of the reduced one computed.
FULL_CORNERS, REDUCED_CORNERS = 16, 4096
#: The further values at which a reduced model that is not dissipative is tried.
SAMPLES = 256
#: A matrix is semidefinite up to this share of its diagonal, which the rounding of a projection may cost.
SEMIDEFINITE = 1e-11


@contextmanager
def blaming(box: Box, values: Vector) -> Iterator[None]:
    """Say at which parameters the full model was found unstable."""
    try:
        yield
    except UnstableError as error:
        raise unstable_at(box, values, error.eigenvalue) from None


def unstable_at(box: Box, values: Vector, pole: complex | None) -> UnstableError:
    """The error for a pole of the full model."""
    near = "on or right of the axis" if pole is None else f"near {show_eigenvalue(pole)}"
    return UnstableError(
        f"At {show_values(box.names, values)} the model has a pole {near}, so it is not stable on the whole "
        "box. Narrow the ranges, check the signs of the terms, or add damping.",
        pole,
    )


def weakest_corners(model: Affine, box: Box, generator: np.random.Generator) -> Matrix:
    """Where the model may be least stable. More of a semidefinite term only helps a symmetric one."""
    corners = box.corners(FULL_CORNERS, generator)
    if model.dt is not None or not all(model.hermitian):
        return corners
    for k in range(box.dimension):
        diagonals = [term.matrix.diagonal().real for term in model.terms if term.parameter == k + 1]
        for end, sign in ((0.0, 1), (1.0, -1)):
            if all(each.any() and (sign * each >= 0).all() for each in diagonals):
                corners[:, k] = end
    return np.unique(corners, axis=0)


def require_stable_at(system: ParametricSystem, values: Vector, band: Band | None, options: Options) -> None:
    """Search the full model for poles that do not decay, and refuse one that has no peak gain."""
    box = Box(system.parameters)
    with blaming(box, values), opened(system._at(values), options) as solver:
        if not solver.pencil.surely_stable():
            require_stable(solver.pencil)
        if not solver.is_proper and system.dt is None and (band is None or np.isinf(band[1])):
            raise InputError(
                f"At {show_values(box.names, values)} the model is improper, so its gain has no peak. Give "
                "the frequencies that matter as band=(low, high)."
            )


def _is_semidefinite(matrix: Matrix) -> bool:
    margin = SEMIDEFINITE * np.abs(matrix).sum(axis=1) + np.finfo(float).tiny
    try:
        np.linalg.cholesky(hermitian_part(matrix) + np.diag(margin))
    except np.linalg.LinAlgError:
        return False
    return True


def is_dissipative(model: Affine, box: Box) -> bool:
    """Whether an energy cannot grow for any parameters. That is convex, so the corners prove it."""
    stores = (1,) if model.degree == 1 else (0, 2)
    pairs = zip(model.terms, model.hermitian, strict=True)
    if 2**box.dimension > REDUCED_CORNERS or not all(
        hermitian for term, hermitian in pairs if term.power in stores
    ):
        return False
    for values in product(*zip(box.low, box.high, strict=True)):
        P = [model.coefficient(power, np.array(values)) for power in range(model.degree + 1)]
        if model.dt is not None:
            E, A = P[1], P[1] - P[0]
            P = [np.block([[E, A], [adjoint(A), E]])]
        if not all(map(_is_semidefinite, P)):
            return False
    return True


def unstable_place(model: Affine, box: Box, generator: np.random.Generator) -> Vector | None:
    """Sample the box for a place at which a small model is not stable."""
    for place in np.vstack([box.corners(REDUCED_CORNERS, generator), box.scattered(SAMPLES, generator)]):
        try:
            if Response(model, box.values(place)).unstable_rate is not None:
                return place
        except np.linalg.LinAlgError:
            return place
    return None
