"""Pictures of a reduction: its Hankel singular values and its frequency response."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import eigvals

from ..core import checks
from ..core.errors import InputError
from ..core.linalg import Matrix, Vector
from ..projection.sweep import StateSpace, Sweep
from ..reduction.result import Reduction
from ..systems.solver import require_system
from ..systems.system import System
from .canvas import BLUE, GREEN, GREY, ORANGE, count_along_x, finish, new_figure, positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The points of the grid.
FREQUENCIES = 100
#: The most resonances that get points of their own.
RESONANCES = 30
#: Each frequency costs a factorization, so a model with more states is drawn from its surrogate.
EXACT_UP_TO = 2000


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
    ax = ax or new_figure().subplots()
    title = "Hankel singular values"
    if isinstance(values, Reduction):
        index = np.arange(1, len(values.hsv) + 1)
        order = values.order - values._exact
        ax.plot(index[:order], positive(values.hsv[:order]), "o", color=BLUE, ms=4, label=f"kept ({order})")
        ax.plot(index[order:], positive(values.hsv[order:]), ".", color=GREY, label="dropped")
        title = "LQG characteristic values" if values.is_lqg else title
    else:
        sigma = checks.dense_matrix("values", values).ravel()
        ax.plot(np.arange(1, len(sigma) + 1), positive(sigma), "o", color=BLUE, ms=4)
    count_along_x(ax)
    return finish(ax, title=title, xlabel="index", yscale="log")


def _telling_frequencies(reduction: Reduction) -> Vector:
    """Cover the reduced model's poles with a margin, or its band, and hit its sharpest resonances."""
    reduced = reduction.system
    low, high = reduction.band or (0, np.inf)
    poles = eigvals(reduced.A, reduced.E) if reduced.n else np.zeros(0, complex)
    poles = poles[np.isfinite(poles)]
    if reduced.dt is not None:
        poles = np.log(poles[poles != 0]) / reduced.dt
    poles = poles[np.abs(poles) > 1e-12 * np.abs(poles).max(initial=0)]
    sizes = np.abs(poles) if poles.size else np.ones(1)
    highest = 30 * sizes.max() if reduced.dt is None else np.pi / reduced.dt
    highest = high if np.isfinite(high) else max(highest, 30 * low)
    grid = np.geomspace(low or min(sizes.min(), highest) / 30, highest, FREQUENCIES)
    damping = np.abs(poles.real) / np.abs(poles)
    sharp = np.flatnonzero((damping > 1e-12) & (damping < 0.1))
    peaks = poles[sharp[np.argsort(damping[sharp])][: 2 * RESONANCES]]
    flanks = np.abs(peaks.imag) + np.outer([-3, 0, 3], np.abs(peaks.real))
    return np.unique(np.r_[grid, flanks[(low < flanks) & (flanks <= highest)]])


def _gain(responses: Matrix) -> Vector:
    """The largest singular value at each frequency, of either sign."""
    return positive(np.linalg.svdvals(responses).max(axis=(0, 2), initial=0))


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
    ax = ax or new_figure().subplots()
    reduced = reduction.system
    omega = _telling_frequencies(reduction) if frequencies is None else frequencies
    omega = np.sort(checks.dense_matrix("frequencies", omega).ravel())
    if np.iscomplexobj(omega) or not omega.size or omega[0] <= 0:
        raise InputError("frequencies must be positive real numbers ω, not points iω.")
    is_complex = any(M.dtype.kind == "c" for M in (reduced.A, reduced.B, reduced.C, reduced.D))
    s = np.outer([1j, -1j] if is_complex else [1j], omega)
    points = s if system.dt is None else np.exp(s * system.dt)
    stand_in = reduction._reference if frequencies is None and system.n > EXACT_UP_TO else None
    G = system.transfer_function(points, **options) if stand_in is None else _response(stand_in, points)
    Gr = reduced.transfer_function(points)
    label = f"full, {system.n:,} states"
    label += "" if stand_in is None else f" (by a surrogate of {stand_in.n})"

    gain = _gain(G)
    error = _gain(G - Gr)
    ax.set(xscale="log", yscale="log", xmargin=0)
    ax.plot(omega, gain, color=BLUE, alpha=0.45, linewidth=3.5, label=label)
    ax.plot(omega, _gain(Gr), "--", color=ORANGE, label=f"reduced, {reduction.order} states")
    ax.plot(omega, error, color=GREEN, label="error")
    if reduction.error_bound and not reduction.is_lqg:
        ax.axhline(reduction.error_bound, color="black", linestyle=":", label="error bound")
    # Diffusion lets G fall by hundreds of decades, which would flatten all that is of interest.
    floor = np.nanmax(error) / 1e4 if np.isfinite(error).any() else 0
    if ax.get_ylim()[0] < floor:
        ax.set_ylim(floor, 5 * np.nanmax([*gain, *error, reduction.error_bound or 0]))
    return finish(ax, title="Frequency response", xlabel="ω (rad/s)", ylabel="largest singular value")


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
    left, right = new_figure(10, 4).subplots(1, 2, width_ratios=[2, 3])
    frequency_response(system, reduction, frequencies, ax=right, **options)
    return hankel_singular_values(reduction, ax=left)
