"""Pictures of a solve: its convergence and its shifts."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError
from ..core.linalg import Vector
from ..core.results import LowRankSolution, SylvesterSolution
from .canvas import COLOURS, GREY, count_along_x, finish, new_figure, positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Solution = LowRankSolution | SylvesterSolution
#: One solution, or several under the labels for the legend.
Solutions = Solution | Mapping[str, Solution]


def _labelled(solutions: Solutions) -> list[tuple[str, Solution, str]]:
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    if not all(isinstance(solution, Solution) for solution in named.values()):
        raise InputError("solutions must be the result of a sparse solver, or a dict of such results.")
    return [
        (label or solution.stats.method, solution, COLOURS[index % len(COLOURS)])
        for index, (label, solution) in enumerate(named.items())
    ]


def convergence(solutions: Solutions, *, ax: "Axes | None" = None) -> "Figure":
    """Draw the iteration's estimate of the residual at each step, and as a star the recomputed residual.

    Parameters
    ----------
    solutions
        The result of a sparse solver, or a dict of such results under their labels.
    ax
        The axes to draw into. By default a new figure is made.

    Returns
    -------
    Figure
        Call its `savefig`, or let a notebook show it.

    Raises
    ------
    InputError
        If `solutions` is anything else, or matplotlib is not installed.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> figure = convergence(lr.lyapunov([[-2.0]], B=[1], shifts=[-1]))
    >>> figure.axes[0].get_ylabel()
    'relative residual'
    """
    ax = ax or new_figure().subplots()
    for label, solution, colour in _labelled(solutions):
        steps = len(solution.history)
        ax.plot(np.arange(1, steps + 1), positive(solution.history), ".-", color=colour, label=label)
        ax.plot(steps, positive(solution.residual), "*", color=colour, markersize=12, markeredgecolor="white")
    ax.plot([], [], "*", color=GREY, markersize=9, label="recomputed from the result")
    count_along_x(ax)
    return finish(ax, title="Convergence", xlabel="step", ylabel="relative residual", yscale="log")


def _applied_shifts(solution: Solution) -> Vector:
    """The finite shifts. The record of a real equation holds one of each conjugate pair."""
    used = solution.stats.shifts[np.isfinite(solution.stats.shifts)]
    arrays = [solution.Z, solution.K] if isinstance(solution, LowRankSolution) else [solution.left]
    is_real = all(M is None or M.dtype.kind != "c" for M in arrays)
    return np.r_[used, used[used.imag != 0].conj()] if is_real else used


def _decades(values: Vector) -> tuple[float, float]:
    """The range of a logarithmic axis for the sizes of `values`. What is far smaller shows as zero."""
    largest = np.abs(values).max() or 1.0
    smallest = np.abs(values).min(initial=largest, where=np.abs(values) > 1e-10 * largest)
    return 10 ** np.floor(np.log10(smallest)), 3 * largest


def shifts(solutions: Solutions, *, ax: "Axes | None" = None) -> "Figure":
    """Draw the shifts s of A + s E, as discs whose areas count their uses.

    In discrete time they belong to the Cayley transform, so they lie in the left half plane too.

    Parameters
    ----------
    solutions, ax
        As for `convergence`.

    Returns
    -------
    Figure
        Call its `savefig`, or let a notebook show it.

    Raises
    ------
    InputError
        As for `convergence`.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> shifts(lr.lyapunov([[-2.0]], B=[1], shifts=[-1, -3])).axes[0].get_xlabel()
    'Re s'
    """
    ax = ax or new_figure().subplots()
    drawn: list[complex] = []
    for label, solution, colour in _labelled(solutions):
        values, uses = np.unique(_applied_shifts(solution), return_counts=True)
        if values.size:
            ax.scatter(
                values.real, values.imag, 16 * uses, color=(colour, 0.25), edgecolors=colour, label=label
            )
        drawn += list(values)
    if not drawn:
        ax.text(0.5, 0.5, "No shifts were used.", ha="center", color=GREY, transform=ax.transAxes)
        return finish(ax, title="Shifts", xticks=[], yticks=[])
    # Shifts span decades, on both sides of the real axis.
    (narrowest, widest), (lowest, highest) = _decades(np.real(drawn)), _decades(np.imag(drawn))
    ax.set_xscale("symlog", linthresh=narrowest, linscale=0.7)
    ax.set_yscale("symlog", linthresh=lowest, linscale=0.7)
    ax.set_xlim(-widest, widest if np.real(drawn).max() > 0 else narrowest / 2)
    ax.set_ylim(-2 * highest, 2 * highest)
    if not np.imag(drawn).any():
        ax.set_yticks([0])
    return finish(ax, title="Shifts (area: number of uses)", xlabel="Re s", ylabel="Im s")


def solver_overview(solutions: Solutions) -> "Figure":
    """Draw `convergence` and `shifts` side by side.

    Parameters
    ----------
    solutions
        As for `convergence`.

    Returns
    -------
    Figure
        Call its `savefig`, or let a notebook show it.

    Raises
    ------
    InputError
        As for `convergence`.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> len(solver_overview(lr.lyapunov([[-2.0]], B=[1], shifts=[-1, -3])).axes)
    2
    """
    left, right = new_figure(10, 4).subplots(1, 2)
    convergence(solutions, ax=left)
    return shifts(solutions, ax=right)
