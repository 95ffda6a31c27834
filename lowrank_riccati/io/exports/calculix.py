"""Undo what CalculiX does to the elements that are no solids. It expands them all into solids.

A node of a shell or a beam becomes several copies around it, which all keep its number in the .dof file.
An axisymmetric element becomes a segment of 2°.
"""

from dataclasses import replace

import numpy as np

from ...core.errors import InputError, warn
from ...core.linalg import Vector
from ..unknowns import Unknowns
from .deck import Deck
from .matrices import Matrices

_SEGMENTS = 180
#: By the number of a node's copies, the share of each in its motion, as in CalculiX's own results: the mean
#: over the corners of the cross-section, or by Simpson's rule, which also hides the hourglass modes.
_SHARES = {1: [1.0], 2: [1 / 2] * 2, 3: [1 / 6, 4 / 6, 1 / 6], 4: [1 / 4] * 4, 8: [1 / 4] * 4 + [0.0] * 4}
#: A load on three copies a, b, c puts the unknown 2 b − (a + c) / 2 in place of a. These give the same mean.
_SHARES_UNDER_LOAD = [-1 / 3, 4 / 3, 0.0]
#: The numbers of copies that elements make, by the start of their type.
_COPIES = {
    ("S3", "S4", "M3D"): {2},
    ("S6", "S8", "M3D6", "M3D8"): {2, 3},
    ("B21", "B31", "T2D2", "T3D2"): {4},
    ("B32", "T3D3"): {4, 8},
}


def _possible_copies(deck: Deck | None) -> set[int]:
    if deck is None:
        return set(_SHARES)
    counts = [
        copies
        for starts, copies in _COPIES.items()
        if any(kind.startswith(starts) for kind in deck.element_types)
    ]
    return {1}.union(*counts)


def _shares(unknowns: Unknowns, deck: Deck | None) -> Vector:
    """Return the share of each row in the motion of its node, or 0 where the rows do not tell that motion.

    A support or a load ties the mean of the copies to the node itself, and one copy is eliminated. A load
    leaves the node's own unknown in its place, which comes before the rows of all copies.
    """
    by_node: dict[int, dict[str, list[int]]] = {}
    for row, (node, direction) in enumerate(
        zip(unknowns.nodes.tolist(), unknowns.directions.tolist(), strict=True)
    ):
        by_node.setdefault(node, {}).setdefault(direction, []).append(row)
    run = np.cumsum(np.r_[0, np.diff(unknowns.nodes) != 0])
    possible = _possible_copies(deck)
    known = deck or Deck()

    shares = np.zeros(len(unknowns))
    for node, by_direction in by_node.items():
        if deck is not None and node > deck.last_node:
            continue
        copies = max(map(len, by_direction.values()))
        for direction, rows in by_direction.items():
            if (node, direction) in known.held:
                continue
            if run[rows[0]] != run[rows[-1]] or (node, direction) in known.loaded:
                is_three = len(rows) == copies == 3 and 3 in possible
                shares[rows] = _SHARES_UNDER_LOAD if is_three else np.eye(1, len(rows))[0]
            elif len(rows) == copies and copies in possible:
                shares[rows] = _SHARES[copies]
    return shares


def restored(label: str, deck_name: str, found: Matrices, deck: Deck | None) -> Matrices:
    """Return the matrices of the whole body, with unknowns that stand for the nodes of the deck."""
    unknowns = found.unknowns
    missing = f"its deck {deck_name}, with all that it includes, is not beside it"
    if unknowns is not None and (twice := unknowns.repeated()):
        if _possible_copies(deck) == {1}:
            raise InputError(
                f"{label}: its .dof file lists the unknown {twice} twice, but {deck_name} has no shells or "
                "beams. Check that the files are whole, and of one run."
            )
        assumption = (
            f"{missing}, so the ports are taken to lie at nodes of shells and beams that have no support"
        )
        unknowns = replace(unknowns, shares=_shares(unknowns, deck), assumption="" if deck else assumption)
    elif deck is None and unknowns is not None and set(unknowns.directions.tolist()) == {"UX", "UY"}:
        warn(
            f"{label} is a plane model, and {missing}. If it is axisymmetric, its matrices are those of a "
            f"segment of 2°, and its response is {_SEGMENTS} times too large. Put the deck beside it.",
            UserWarning,
        )
    found = replace(found, unknowns=unknowns)
    if deck is None or not deck.is_axisymmetric:
        return found
    warn(
        f"{label} is axisymmetric, so its matrices, which are those of a segment of 2°, are multiplied by "
        f"{_SEGMENTS}. A load is the total around the ring, as in {deck_name}.",
        UserWarning,
    )
    K, M, damping = (None if X is None else _SEGMENTS * X for X in (found.K, found.M, found.damping))
    return replace(found, K=K, M=M, damping=damping)
