"""The picture of a simulation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core import checks
from ..core.errors import InputError
from ..core.linalg import Matrix
from ..simulation.signals import checked_times
from .canvas import COLOURS, finish, new_figure, positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: More curves than this get no names, since their legend would hide them.
MOST_NAMED = 10


def _curves(name: str, values: Any, count: int, columns: int | None = None) -> Matrix:
    """One column for each curve. Those of a step response run through the inputs first."""
    if isinstance(values, np.ndarray) and values.ndim == 3:
        values = values.reshape(len(values), -1)
    return checks.dense_matrix(name, values, count, columns)


def time_response(
    times: Any,
    outputs: Any,
    reduced: Any = None,
    *,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw outputs in time, and lay those of a reduced model over them.

    Parameters
    ----------
    times
        The time axis is logarithmic if their steps grow more than a hundredfold.
    outputs
        What `simulate` or `step_response` returned. Of complex outputs, the real part is drawn.
    reduced
        The same for a reduced model. These are dashed, and a new figure shows their errors below.
    names
        One for each curve.
    ax
        The axes to draw into. By default a new figure is made.

    Returns
    -------
    Figure
        Call its `savefig`, or let a notebook show it.

    Raises
    ------
    InputError
        For shapes that do not fit, or without matplotlib.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> times = np.linspace(0, 1, 50)
    >>> time_response(times, lr.step_response(lr.gallery.heat(4), times)).axes[0].get_xlabel()
    'time'
    """
    times = checked_times(times)
    full = _curves("outputs", outputs, len(times))
    small = None if reduced is None else _curves("reduced", reduced, *full.shape)
    count = full.shape[1]
    if names is None and np.ndim(outputs) == 3:
        names = [f"u{j + 1} → y{i + 1}" for i, j in np.ndindex(np.shape(outputs)[1:])]
    names = [f"y{k + 1}" for k in range(count)] if names is None else names
    if len(names) != count:
        raise InputError(f"names must be {count} strings, one for each curve, not {len(names)}.")

    below = None
    if ax is None and small is not None:
        ax, below = new_figure(7, 5.5).subplots(2, sharex=True, height_ratios=[5, 2])
    ax = ax or new_figure(7, 4).subplots()
    for k, name in enumerate(names):
        colour = COLOURS[k % len(COLOURS)]
        # A port's name is plain text, whatever matplotlib would make of $ or a leading underscore.
        label = "\u200b" + str(name).replace("$", r"\$") if count <= MOST_NAMED else None
        if small is None:
            ax.plot(times, full[:, k].real, color=colour, label=label)
            continue
        ax.plot(times, full[:, k].real, color=colour, alpha=0.45, linewidth=3.5, label=label)
        ax.plot(times, small[:, k].real, "--", color=colour, linewidth=1.2)
        if below is not None:
            below.plot(times, positive(np.abs(full[:, k] - small[:, k])), color=colour, linewidth=1)

    steps = np.diff(times[times > 0])
    is_logarithmic = times[0] >= 0 and len(steps) > 2 and steps[-1] > 100 * steps[0]
    if is_logarithmic:
        ax.set_xscale("log", nonpositive="mask")
    if small is not None:
        ax.plot([], [], "k--", linewidth=1.2, label="reduced")
    if below is None:
        return finish(ax, title="Time response", xlabel="time", ylabel="output", xmargin=0)
    finish(
        below, xlabel="time", ylabel="error", yscale="log" if np.any(full != small) else "linear", xmargin=0
    )
    return finish(ax, title="Time response", ylabel="output", xmargin=0)
