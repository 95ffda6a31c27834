"""Work on several long arrays at once. NumPy and SciPy's sparse kernels let other threads run."""

from collections.abc import Callable, Sequence
from contextlib import closing

from ...core.linalg import Vector
from ...core.parallel import GRAIN, Item, Result, Workers, default_workers

#: Entries in a block. Its temporary arrays reuse memory in the cache, where long ones would take fresh pages.
_BLOCK = 2**17


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item], length: int) -> list[Result]:
    """Apply `function` to each item, in threads if arrays of this `length` repay starting them."""
    if length < GRAIN:
        return [function(item) for item in items]
    with closing(Workers(default_workers())) as workers:
        return workers.map(function, items)


def extremes(columns: Sequence[Vector]) -> list[tuple[int, int]]:
    """Return the least and the greatest integer of each column."""
    return side_by_side(lambda column: (int(column.min()), int(column.max())), columns, len(columns[0]))


def in_blocks(function: Callable[[slice], None], count: int, width: int = 1) -> None:
    """Call `function(block)`, in any order, on slices that cover `count` rows of about `width` entries."""
    step = max(1, _BLOCK // width)
    side_by_side(function, [slice(start, start + step) for start in range(0, count, step)], count * width)
