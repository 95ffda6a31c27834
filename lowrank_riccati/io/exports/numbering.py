"""The node and direction of each row: from a file that lists them, or else inferred."""

import re

import numpy as np
import scipy.sparse as sp

from ...core.errors import InputError
from ...core.linalg import Sparse, Vector
from .. import text
from ..source import Source
from ..unknowns import Unknowns, direction_names

#: Between the cells of a line, as the program wrote it or as a spreadsheet saved it.
_GAP = r'[ \t,;|"]'
#: Ansys: equation, node, direction.
_EQUATION = re.compile(
    rf"(?m)^{_GAP}*(\d{{1,9}}){_GAP}+(\d{{1,9}}){_GAP}+([A-Za-z]\w{{0,7}}){_GAP}*$", re.ASCII
)
#: CalculiX: node.direction, which to a spreadsheet is a decimal fraction.
_NODE_DOT_DIRECTION = re.compile(rf"(?m)^{_GAP}*(\d{{1,9}})[.,](\d){_GAP}*$", re.ASCII)
_NUMBERED_LINE = re.compile(r"(?m)^[^\w\n#%]*\d.*")

_DIRECTIONS = {
    1: ["TEMP"],
    2: ["UX", "UY"],
    3: ["UX", "UY", "UZ"],
    6: ["UX", "UY", "UZ", "ROTX", "ROTY", "ROTZ"],
}
#: A force counts as none below this fraction of the terms that make it up. Exports have 13 digits or more.
_NO_FORCE = 1e-8


def _cells(source: Source, pattern: re.Pattern[str], layout: str) -> list[tuple[str, ...]]:
    contents = text.decode(source.contents())
    found = pattern.findall(contents)
    if len(found) != len(_NUMBERED_LINE.findall(contents)):
        for line in _NUMBERED_LINE.finditer(contents):
            if not pattern.fullmatch(line[0]):
                number = contents.count("\n", 0, line.start()) + 1
                raise InputError(
                    f"{source.label}: line {number} is {line[0][:60]!r}, not {layout}. Correct it."
                )
    if not found:
        raise InputError(f"{source.label} has no lines of {layout}. Write it again.")
    text.check_last_line(source.label, contents)
    return list(zip(*found, strict=True))


def _checked(source: Source, unknowns: Unknowns) -> Unknowns:
    if twice := unknowns.repeated():
        raise source.damaged(f"it lists the unknown {twice} twice")
    return unknowns


def read_mapping(source: Source) -> Unknowns:
    """Read the .mapping file of Ansys's HBMAT."""
    equations, nodes, directions = _cells(source, _EQUATION, "equation, node, direction")
    numbers = np.array(equations, int)
    order = np.argsort(numbers)
    if (wrong := numbers[order] != np.arange(1, len(order) + 1)).any():
        raise source.damaged(f"it does not list equation {wrong.argmax() + 1} just once")
    return _checked(source, Unknowns(np.array(nodes, int)[order], direction_names(directions)[order]))


def read_dof(source: Source) -> Unknowns:
    """Read the .dof file of CalculiX, in which the nodes of shells and beams repeat."""
    nodes, directions = _cells(source, _NODE_DOT_DIRECTION, "node.direction")
    return Unknowns(np.array(nodes, int), direction_names(directions))


def of_node_order(source: Source, nodes: Vector, K: Sparse, M: Sparse | None) -> Unknowns | None:
    """Return the unknowns of Ansys's list of nodes, or None if it does not tell them.

    Ansys leaves out the rows that are held fixed, but not their nodes. The rest may divide evenly by chance,
    so the matrices must show the same number of unknowns at each node.
    """
    if (
        min(nodes.shape) != 1
        or not ((nodes == np.round(nodes.real)) & (nodes.real >= 1) & (abs(nodes) < 2**31)).all()
    ):
        raise InputError(f"{source.label} is named like a list of nodes, but is none. Rename or remove it.")
    directions = _layout(K, M)
    if len(directions) * nodes.size != K.shape[0]:
        return None
    assumption = (
        f"{source.label} is taken to list the nodes in the order of the rows, as Ansys's BACK vector does, "
        f"each with {', '.join(directions)}"
    )
    return _checked(source, Unknowns.of_nodes(nodes.real.ravel().astype(int), directions, assumption))


def _moves_freely(K: Sparse, each: int, translations: int | None = None) -> bool:
    """Tell whether moving every `each`-th unknown alike takes no force, away from the supports."""
    shifts = np.tile(np.eye(each, translations), (K.shape[0] // each, 1))
    with np.errstate(over="ignore", invalid="ignore"):
        is_forceless = (abs(K @ shifts) <= _NO_FORCE * (abs(K) @ shifts)).all(axis=1)
    return bool(is_forceless.mean() > 0.5)


def _is_mass_of_solid(M: Sparse | None, each: int) -> bool:
    """Tell whether M couples nodes, but no two directions. That shows even on an elastic foundation."""
    if M is None:
        return False
    rows, columns = sp.coo_array(M).nonzero()
    return bool((rows != columns).any() and not ((rows - columns) % each).any())


def _layout(K: Sparse, M: Sparse | None) -> list[str]:
    """Return the directions at each node that the matrices show."""
    n = K.shape[0]
    if n % 6 == 0 and _moves_freely(K, 6, translations=3):
        return _DIRECTIONS[6]
    for each in (3, 2):
        if n % each == 0 and (_moves_freely(K, each) or _is_mass_of_solid(M, each)):
            return _DIRECTIONS[each]
    if n % 3 == 0 and _moves_freely(K, 3, translations=2):
        return ["UX", "UY", "ROTZ"]
    return _DIRECTIONS[1]


def inferred(K: Sparse, is_thermal: bool) -> Unknowns | None:
    """Number the nodes of a solid from 1, if its rigid translations show that this is how its rows go."""
    n = K.shape[0]
    each = 1 if is_thermal else next((k for k in (3, 2) if n % k == 0 and _moves_freely(K, k)), None)
    if each is None:
        return None
    assumption = (
        f"its files name no nodes, so these are taken to be numbered 1 to {n // each} without gaps, "
        f"each with {', '.join(_DIRECTIONS[each])}. To be sure, export with FORMAT=MATRIX INPUT"
    )
    return Unknowns.of_nodes(np.arange(1, n // each + 1), _DIRECTIONS[each], assumption)
