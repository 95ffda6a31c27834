"""Work on several long arrays at once. NumPy and SciPy's sparse kernels let other threads run."""

from collections.abc import Callable, Sequence
from contextlib import closing

from ...core.parallel import GRAIN, Item, Result, Workers, default_workers


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item], length: int) -> list[Result]:
    """Apply `function` to each item, in threads if arrays of this `length` repay starting them."""
    if length < GRAIN:
        return [function(item) for item in items]
    with closing(Workers(default_workers())) as workers:
        return workers.map(function, items)
