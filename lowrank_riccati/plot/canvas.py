"""Figures, colours and the style that all pictures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.errors import InputError
from ..core.linalg import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
BLUE, ORANGE, GREEN, PURPLE, GREY = COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#777777"


def require_matplotlib() -> Any:
    """Return matplotlib's class `Figure`."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise InputError(
            f"Pictures need matplotlib, the extra `plot`: pip install matplotlib. ({error})"
        ) from None
    return Figure


def new_figure(width: float = 6.0, height: float = 4.0) -> "Figure":
    """A figure of this size in inches."""
    return require_matplotlib()(figsize=(width, height), layout="constrained")


def finish(ax: "Axes", **labels: Any) -> Any:
    """Label and style the axes, and return their figure."""
    ax.set(**labels)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.9")
    ax.minorticks_off()
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", edgecolor="0.85")
    return ax.figure


def count_along_x(ax: "Axes") -> None:
    """Put ticks at whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def positive(values: Any) -> Vector:
    """Leave gaps for what a logarithmic axis cannot show."""
    return np.where(np.greater(values, 0), values, np.nan)
