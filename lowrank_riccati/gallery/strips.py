"""The inputs and outputs that the gallery's PDE models share."""

import numpy as np

from ..core.checks import whole_number
from ..core.errors import InputError
from ..core.linalg import Matrix, Vector


def _strip(x: Vector, left: float, right: float, name: str, pieces: int) -> Matrix:
    inside = np.flatnonzero((left < x) & (x <= right))
    if whole_number(name, pieces) > len(inside):
        raise InputError(f"The strip has {len(inside)} points, too few for {name}={pieces}. Raise size.")
    indicators = np.zeros((len(x), pieces))
    for column, rows in enumerate(np.array_split(inside, pieces)):
        indicators[rows, column] = 1
    return indicators


def strips(x: Vector, inputs: int, outputs: int | None) -> tuple[Matrix, Matrix]:
    """Return B and C: indicators of 0.1 < x ≤ 0.3 and 0.7 < x ≤ 0.9, cut into consecutive pieces."""
    outputs = inputs if outputs is None else outputs
    return _strip(x, 0.1, 0.3, "inputs", inputs), _strip(x, 0.7, 0.9, "outputs", outputs).T
