"""Unknowns that a program holds fixed, but leaves in its matrices."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..core.linalg import EPS, Matrix, Operator, Sparse, Vector


def empty_unknowns(matrices: Sequence[Operator]) -> Vector:
    """Mark the unknowns whose row and column are zero in all the matrices."""
    empty = np.ones(matrices[0].shape[0], bool)
    for matrix in matrices:
        empty &= False if isinstance(matrix, LinearOperator) else matrix.diagonal() == 0
    if empty.any():
        for matrix in matrices:
            rows, columns = sp.coo_array(matrix).nonzero()
            empty[rows] = False
            empty[columns] = False
    return empty


def equivalent_loads(K: Sparse, loads: Matrix, fixed: Vector) -> tuple[Matrix, bool]:
    """Return the loads on the free unknowns, and whether some load moves a fixed one.

    A penalty k on the diagonal holds an unknown at f / k. That is nothing for an ordinary load f, but
    f = k u is how Abaqus prescribes the motion u, which loads the free unknowns by −K u.
    """
    penalties = K.diagonal()[fixed, None]
    motion = loads[fixed] / np.where(penalties == 0, np.inf, penalties)
    caused = K[~fixed][:, fixed] @ motion
    is_motion = abs(caused).max(axis=0) > EPS * abs(loads[~fixed]).max(axis=0)
    # A load on the support alone has nothing beside it by which to tell that it is an ordinary one.
    is_motion &= abs(motion).max(axis=0) > EPS
    return loads[~fixed] - caused * is_motion, bool(is_motion.any())
