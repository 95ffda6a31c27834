"""Pictures of a solve and of a reduction. They need matplotlib, the extra `plot`.

Each function returns a `Figure` that pyplot does not know of: call its `savefig`, or let a notebook
show it. Those with `ax=` draw into axes of your own instead.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import eigvals

from .core import checks
from .core.errors import InputError
from .core.linalg import Matrix, Vector
from .core.results import LowRankSolution, SylvesterSolution
from .projection.sweep import StateSpace, Sweep
from .reduction.result import Reduction
from .systems.solver import require_system
from .systems.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "convergence",
    "frequency_response",
    "hankel_singular_values",
    "reduction_overview",
    "shifts",
    "solver_overview",
]

Solution = LowRankSolution | SylvesterSolution
#: One solution, or several under the labels for the legend.
Solutions = Solution | Mapping[str, Solution]

#: Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
BLUE, ORANGE, GREEN, PURPLE, GREY = COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#777777"
FREQUENCIES, RESONANCES = 100, 30
#: Each frequency costs a factorization, so a model with more states is drawn from its surrogate.
EXACT_UP_TO = 2000


def require_matplotlib() -> Any:
    """Return matplotlib's class `Figure`."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise InputError(
            f"Pictures need matplotlib, the extra `plot`: pip install matplotlib. ({error})"
        ) from None
    return Figure


def _figure(width: float = 6.0, height: float = 4.0) -> "Figure":
    return require_matplotlib()(figsize=(width, height), layout="constrained")


def _finish(ax: "Axes", **labels: Any) -> Any:
    ax.set(**labels)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.9")
    ax.minorticks_off()
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", edgecolor="0.85")
    return ax.figure


def _count_along_x(ax: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def _positive(values: Any) -> Vector:
    """Leave gaps for what a logarithmic axis cannot show."""
    return np.where(np.greater(values, 0), values, np.nan)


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
    ax = ax or _figure().subplots()
    for label, solution, colour in _labelled(solutions):
        steps = len(solution.history)
        ax.plot(np.arange(1, steps + 1), _positive(solution.history), ".-", color=colour, label=label)
        ax.plot(
            steps, _positive(solution.residual), "*", color=colour, markersize=12, markeredgecolor="white"
        )
    ax.plot([], [], "*", color=GREY, markersize=9, label="recomputed from the result")
    _count_along_x(ax)
    return _finish(ax, title="Convergence", xlabel="step", ylabel="relative residual", yscale="log")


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
    ax = ax or _figure().subplots()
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
        return _finish(ax, title="Shifts", xticks=[], yticks=[])
    # Shifts span decades, on both sides of the real axis.
    (narrowest, widest), (lowest, highest) = _decades(np.real(drawn)), _decades(np.imag(drawn))
    ax.set_xscale("symlog", linthresh=narrowest, linscale=0.7)
    ax.set_yscale("symlog", linthresh=lowest, linscale=0.7)
    ax.set_xlim(-widest, widest if np.real(drawn).max() > 0 else narrowest / 2)
    ax.set_ylim(-2 * highest, 2 * highest)
    if not np.imag(drawn).any():
        ax.set_yticks([0])
    return _finish(ax, title="Shifts (area: number of uses)", xlabel="Re s", ylabel="Im s")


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
    left, right = _figure(10, 4).subplots(1, 2)
    convergence(solutions, ax=left)
    return shifts(solutions, ax=right)


def hankel_singular_values(values: Reduction | Vector, *, ax: "Axes | None" = None) -> "Figure":
    """Draw Hankel singular values on a logarithmic axis.

    Parameters
    ----------
    values
        A vector of them, or a `Reduction`, whose kept and dropped values are marked.
    ax
        The axes to draw into. By default a new figure is made.

    Returns
    -------
    Figure
        Call its `savefig`, or let a notebook show it.

    Raises
    ------
    InputError
        If `values` is neither, or matplotlib is not installed.

    Examples
    --------
    >>> hankel_singular_values([1, 0.1, 1e-3]).axes[0].get_title()
    'Hankel singular values'
    """
    ax = ax or _figure().subplots()
    title = "Hankel singular values"
    if isinstance(values, Reduction):
        index, order = np.arange(1, len(values.hsv) + 1), values.order - values._exact
        ax.plot(index[:order], _positive(values.hsv[:order]), "o", color=BLUE, ms=4, label=f"kept ({order})")
        ax.plot(index[order:], _positive(values.hsv[order:]), ".", color=GREY, label="dropped")
        title = "LQG characteristic values" if values.is_lqg else title
    else:
        sigma = checks.dense_matrix("values", values).ravel()
        ax.plot(np.arange(1, len(sigma) + 1), _positive(sigma), "o", color=BLUE, ms=4)
    _count_along_x(ax)
    return _finish(ax, title=title, xlabel="index", yscale="log")


def _telling_frequencies(reduction: Reduction) -> Vector:
    """Cover the reduced model's poles with a margin, or its band, and hit its sharpest resonances."""
    reduced, (low, high) = reduction.system, reduction.band or (0, np.inf)
    poles, nyquist = eigvals(reduced.A, reduced.E) if reduced.n else np.zeros(0, complex), np.inf
    poles = poles[np.isfinite(poles)]
    if reduced.dt is not None:
        poles, nyquist = np.log(poles[poles != 0]) / reduced.dt, np.pi / reduced.dt
    poles = poles[np.abs(poles) > 1e-12 * np.abs(poles).max(initial=0)]
    sizes = np.abs(poles) if poles.size else np.ones(1)
    highest = 30 * sizes.max() if reduced.dt is None else nyquist
    highest = high if np.isfinite(high) else max(highest, 30 * low)
    grid = np.geomspace(low or min(sizes.min(), highest) / 30, highest, FREQUENCIES)
    damping = np.abs(poles.real) / np.abs(poles)
    sharp = np.flatnonzero((damping > 1e-12) & (damping < 0.1))
    peaks = poles[sharp[np.argsort(damping[sharp])][: 2 * RESONANCES]]
    flanks = np.abs(peaks.imag) + np.outer([-3, 0, 3], np.abs(peaks.real))
    return np.unique(np.r_[grid, flanks[(low < flanks) & (flanks <= highest)]])


def _gain(responses: Matrix) -> Vector:
    """The largest singular value at each frequency, of either sign."""
    return _positive(np.linalg.svdvals(responses).max(axis=(0, 2), initial=0))


def _response(small: System, points: Matrix) -> Matrix:
    """By partial fractions where there is no E, which is many times faster than a solve at each point."""
    if small.E is not None:
        return small.transfer_function(points)
    values = Sweep(StateSpace(np.asarray(small.A), small.B, small.C, small.D, small.dt))(points.ravel())
    return values.reshape(*points.shape, *small.D.shape)


def frequency_response(
    system: System,
    reduction: Reduction,
    frequencies: Any = None,
    *,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Figure":
    """Draw the largest singular values of G, of the reduced Gᵣ and of G − Gᵣ, and the error bound.

    For complex data the larger of the values at ±ω is shown. An LQG reduction bounds the error of the coprime
    factors and not of G, so its bound is not drawn.

    Parameters
    ----------
    system, reduction
        The full model, and a reduction of it.
    frequencies
        Angular frequencies, at which the full model is evaluated. By default they cover the band or the poles
        of Gᵣ, in discrete time up to π/dt, and a model of over 2,000 states is drawn from the surrogate that
        the reduction held against it, which is good to a tenth of the largest error.
    ax
        The axes to draw into. By default a new figure is made.
    **options
        Those of `System.transfer_function`.

    Returns
    -------
    Figure
        Call its `savefig`, or let a notebook show it.

    Raises
    ------
    InputError
        For a reduction of a model of another size, frequencies that are not positive, or without matplotlib.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> model = lr.gallery.heat(4)
    >>> frequency_response(model, lr.balanced_truncation(model, 2)).axes[0].get_xlabel()
    'ω (rad/s)'
    """
    if not isinstance(reduction, Reduction) or len(reduction.V) != require_system(system).n:
        raise InputError("reduction must be the result of a balanced truncation of system.")
    ax, reduced = ax or _figure().subplots(), reduction.system
    omega = _telling_frequencies(reduction) if frequencies is None else frequencies
    omega = np.sort(checks.dense_matrix("frequencies", omega).ravel())
    if np.iscomplexobj(omega) or not omega.size or omega[0] <= 0:
        raise InputError("frequencies must be positive real numbers ω, not points iω.")
    is_complex = any(M.dtype.kind == "c" for M in (reduced.A, reduced.B, reduced.C, reduced.D))
    s = np.outer([1j, -1j] if is_complex else [1j], omega)
    points = s if system.dt is None else np.exp(s * system.dt)
    stand_in = reduction._reference if frequencies is None and system.n > EXACT_UP_TO else None
    G = system.transfer_function(points, **options) if stand_in is None else _response(stand_in, points)
    Gr, label = reduced.transfer_function(points), f"full, {system.n:,} states"
    label += "" if stand_in is None else f" (by a surrogate of {stand_in.n})"

    gain, error = _gain(G), _gain(G - Gr)
    ax.set(xscale="log", yscale="log", xmargin=0)
    ax.plot(omega, gain, color=BLUE, alpha=0.45, linewidth=3.5, label=label)
    ax.plot(omega, _gain(Gr), "--", color=ORANGE, label=f"reduced, {reduction.order} states")
    ax.plot(omega, error, color=GREEN, label="error")
    if reduction.error_bound and not reduction.is_lqg:
        ax.axhline(reduction.error_bound, color="black", linestyle=":", label="error bound")
    # Diffusion lets G fall by hundreds of decades, which would flatten all that is of interest.
    if np.isfinite(error).any() and ax.get_ylim()[0] < (floor := np.nanmax(error) / 1e4):
        ax.set_ylim(floor, 5 * np.nanmax([*gain, *error, reduction.error_bound or 0]))
    return _finish(ax, title="Frequency response", xlabel="ω (rad/s)", ylabel="largest singular value")


def reduction_overview(
    system: System, reduction: Reduction, frequencies: Any = None, **options: Any
) -> "Figure":
    """Draw `hankel_singular_values` and `frequency_response` side by side.

    Parameters
    ----------
    system, reduction, frequencies
        As for `frequency_response`.
    **options
        Those of `System.transfer_function`.

    Returns
    -------
    Figure
        Call its `savefig`, or let a notebook show it.

    Raises
    ------
    InputError
        As for `frequency_response`.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> model = lr.gallery.heat(4)
    >>> len(reduction_overview(model, lr.balanced_truncation(model, 2)).axes)
    2
    """
    left, right = _figure(10, 4).subplots(1, 2, width_ratios=[2, 3])
    frequency_response(system, reduction, frequencies, ax=right, **options)
    return hankel_singular_values(reduction, ax=left)
