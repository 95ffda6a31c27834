"""Modal truncation (Davison, 1966): keep some modes exactly, and of the others at most the static part."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from scipy.linalg import block_diag

from ..backends.protocol import SingularShift
from ..core.errors import InputError, UnstableError, show_eigenvalue, warn
from ..core.linalg import Matrix, Vector, adjoint
from ..core.results import Stats
from ..iterations.spectrum import unstable_modes
from ..pencils.deflation import DeflatedPencil
from ..pencils.energy import is_dissipative
from ..pencils.operators import Operators
from ..solvers.options import LINEAR_METHODS, Options, SharedKeywords
from ..solvers.session import collective
from ..systems.eigenspaces import Eigenspace, Selection, eigenspaces, rates_of
from ..systems.modes import UNDAMPED, peak
from ..systems.solver import SystemSolver, opened, require_system
from ..systems.system import System
from .request import Request
from .result import Reduction
from .split import Part, assemble, polynomial_parts

#: The modes that are found beyond those kept, since the error peaks at their resonances.
NEIGHBOURS = 3
#: The frequencies across the range at which the full model is evaluated, beside those resonances.
SAMPLES = 5
#: Beside a pole at zero, the others' static gain comes from solves at this fraction of their frequencies.
NEAR_ZERO = 1e-2
#: The steps that remove that shift again.
STATIC_STEPS = 8


def _rates(spaces: list[Eigenspace], dt: float | None) -> Vector:
    """The slowest pole of each eigenspace, in continuous time."""
    return np.array([min(rates_of(space.poles, dt), key=abs) for space in spaces], complex)


def _choose(system: System, spaces: list[Eigenspace], request: Request) -> tuple[Vector, Vector]:
    """The indices of the eigenspaces to keep, and of the others, most important first."""
    low, high = request.band or (0.0, np.inf)
    frequencies = np.abs(_rates(spaces, system.dt))
    ranking = np.argsort(frequencies, kind="stable")
    # Of an overdamped shape's two poles, either may lie in the band.
    moduli = [np.abs(rates_of(space.poles, system.dt)) for space in spaces]
    is_inside = np.array([((low <= each) & (each <= high)).any() for each in moduli], bool)
    outside = ranking[~is_inside[ranking]]
    ranking = ranking[is_inside[ranking]]
    if request.order is None:
        return ranking, outside
    if request.band is not None:
        peaks = np.array([peak(system, spaces[i], complex(spaces[i].poles[0])) for i in ranking])
        peaks[_rates([spaces[i] for i in ranking], system.dt).real > 0] = np.inf
        ranking = ranking[np.argsort(-peaks, kind="stable")]
    fits = np.cumsum([len(spaces[i].H) for i in ranking]) <= request.order
    return np.array(sorted(ranking[fits], key=frequencies.__getitem__), int), np.r_[ranking[~fits], outside]


def _without(solver: SystemSolver, V: Matrix, W: Matrix) -> SystemSolver:
    """The solver of the modes that are dropped."""
    if not V.size:
        return solver
    units = solver.operators.units
    V = units.to_states(V)
    W = units.H.to_states(W)
    W = W @ adjoint(np.linalg.inv(adjoint(W) @ solver.pencil.apply_E(V)))
    return replace(solver, pencil=DeflatedPencil(solver.pencil, V, W))


def _cannot_grow(operators: Operators, dt: float | None) -> bool:
    return dt is None and is_dissipative(*operators.given, operators.resources)


def _refuse_dropped_growth(solver: SystemSolver, rest: SystemSolver) -> None:
    if not rest.pencil.order:
        return
    if solver.pencil.surely_stable() or _cannot_grow(solver.operators, solver.system.dt):
        return
    values = unstable_modes(rest.pencil, tolerates_undamped=True).values
    for value in values[values.real > 0]:
        pole = rest.pencil.eigenvalue(complex(value))
        raise UnstableError(
            f"The mode with the pole {show_eigenvalue(pole)} grows, and is not among those to be kept. Raise "
            "order or widen band to include it, or use balanced_truncation with keep_unstable=True.",
            pole,
        )


def _static_gain(rest: SystemSolver, frequency: float) -> Matrix:
    """The dropped modes' gain at zero, with D. A `frequency` that they all exceed avoids a solve at zero."""
    pencil = rest.pencil
    dt = rest.system.dt
    B, F = rest.ports
    shift = -NEAR_ZERO * frequency * (1 if dt is None else dt / 2)
    sources = pencil.project_left(B)
    try:
        (X,) = pencil.solve([shift], sources, 1e-13)
        for _ in range(STATIC_STEPS if shift else 0):
            (X,) = pencil.solve([shift], sources + shift * pencil.project_left(pencil.apply_E(X)), 1e-13)
        if not shift and pencil.factorizations.engine.exact:
            X = X + pencil.solve([shift], pencil.project_left(sources - pencil.apply_A_precisely(X)))[0]
    except SingularShift:
        raise InputError(
            "match_dc needs the modes at zero among those that are kept. Let the band begin at 0."
        ) from None
    return rest.D - adjoint(F) @ X / (1 if dt is None else np.sqrt(2))


def _test_frequencies(kept: Vector, dropped: Vector, request: Request, dt: float | None) -> Vector:
    """Frequencies across the range, and at the first resonances that are dropped. None lies on a pole."""
    rates = np.r_[kept, dropped]
    moduli = np.abs(rates[np.isfinite(rates) & (rates != 0)])
    low, high = request.band or (0.0, np.inf if dt is None else np.pi / dt)
    top = high if np.isfinite(high) else moduli.max(initial=1)
    bottom = low or min(moduli.min(initial=top), top) / 10
    is_resonant = np.abs(dropped.imag) > np.abs(dropped.real)
    resonances = dropped.imag[is_resonant & (low <= np.abs(dropped)) & (np.abs(dropped) <= high)][:NEIGHBOURS]
    frequencies = np.r_[np.geomspace(bottom, top, SAMPLES), resonances]
    undamped = rates[np.abs(rates.real) <= UNDAMPED * np.abs(rates)]
    is_on_pole = (np.abs(1j * frequencies[:, None] - undamped) < 1e-3 * np.abs(undamped)).any(axis=1)
    return np.where(is_on_pole, 0.997 * frequencies, frequencies)


def _points(frequencies: Vector, dt: float | None) -> Vector:
    # z = −1 is the Cayley pencil's infinity.
    return 1j * frequencies if dt is None else np.exp(1j * np.minimum(frequencies * dt, (1 - 1e-6) * np.pi))


def _measure(
    solver: SystemSolver, modal: Part, D: Matrix, frequencies: Vector, kept: Vector
) -> tuple[float, Matrix]:
    """The largest error at these frequencies, and each channel's over its own peak."""
    if not (D.size and solver.pencil.order):
        return 0.0, np.zeros(D.shape)
    points = _points(frequencies, solver.system.dt)
    with solver.operators.resources.phase("measurement"):
        full = solver.response([solver.shift_for(point) for point in points])
    errors = full - modal.values(points) - D
    is_damped = np.isfinite(kept) & (kept.imag != 0) & (np.abs(kept.real) > UNDAMPED * np.abs(kept))
    resonances = _points(kept.imag[is_damped], solver.system.dt)
    peaks = np.abs(np.concatenate([full, modal.values(resonances) + D])).max(axis=0)
    channels = np.divide(np.abs(errors).max(axis=0), peaks, out=np.zeros(D.shape), where=peaks > 0)
    return float(np.linalg.norm(errors, 2, axis=(1, 2)).max()), channels


def _modal_part(system: System, spaces: list[Eigenspace]) -> Part:
    V = np.hstack([np.zeros((system.n, 0)), *(space.V for space in spaces)])
    W = np.hstack([np.zeros((system.n, 0)), *(space.W for space in spaces)])
    A = block_diag(np.zeros((0, 0)), *(space.H for space in spaces))
    return Part(A, adjoint(W) @ system.B, system.C @ V, V, W)


@collective
def modal_truncation(
    system: System,
    order: int | None = None,
    band: Any = None,
    match_dc: bool = False,
    **options: Unpack[SharedKeywords],
) -> Reduction:
    """Reduce a system to some of its modes, so that each reduced pole is a pole of the model.

    Parameters
    ----------
    system
        Any model that `modes` takes.
    order
        The number of states: two for an oscillation or a rigid-body mode, and one for a real pole. Alone it
        keeps the slowest modes, and with `band` those in it that have the highest peaks.
    band
        Two angular frequencies in rad/s. Without `order`, all modes between them are kept.
    match_dc
        Add the static gain of the dropped modes to D. This static correction makes the model exact at zero.
    **options
        `backend`, `memory` and `workers`, as for `lyapunov`.

    Returns
    -------
    Reduction
        With a block-diagonal A. It has no `error_bound` and no `hsv`. `measured_error` is taken across the
        band or the kept modes, and at the first resonances that are dropped.

    Raises
    ------
    UnstableError
        If a growing mode would be dropped.
    InputError
        For a bad argument, or if neither `order` nor `band` is given.

    Warns
    -----
    AccuracyWarning
        If the order is lower than was asked for, as when it would split a conjugate pair.

    Examples
    --------
    >>> two_lags = System([[-1.0, 0.0], [0.0, -10.0]], B=[1, 1], C=[1, 5])
    >>> reduced = modal_truncation(two_lags, order=1, match_dc=True).system
    >>> reduced.A.round(9), reduced.D.round(9)
    (array([[-1.]]), array([[0.5]]))
    """
    dt = require_system(system).dt
    if order is None and band is None:
        raise InputError("Give order, for the slowest modes, or band, for those between two frequencies.")
    request = Request.parse(order, None, band, match_dc=match_dc, dt=dt)
    checked = Options.parse(options, LINEAR_METHODS, dt is not None)
    if request.band is None:
        selection = Selection(int(request.order or 0) + NEIGHBOURS, 0.0, np.inf)
    else:
        selection = Selection(None, *request.band)
    found = eigenspaces(system, selection, checked)
    kept, dropped = _choose(system, found.spaces, request)
    rates = _rates(found.spaces, dt)
    modal = _modal_part(system, [found.spaces[i] for i in kept])

    with opened(system, checked) as solver:
        rest = _without(solver, modal.V, modal.W)
        _refuse_dropped_growth(solver, rest)
        D = solver.D
        if request.match_dc and rest.pencil.order and D.size:
            moduli = np.abs(rates)
            # A free structure's printed zeros may be any that lie far below the others.
            slowest_dropped = moduli[dropped].min(initial=moduli.max(initial=0) or selection.high)
            is_near_singular = (
                not selection.low and moduli[kept].min(initial=np.inf) < NEAR_ZERO * slowest_dropped
            )
            D = _static_gain(
                rest, slowest_dropped if is_near_singular and np.isfinite(slowest_dropped) else 0.0
            )
        frequencies = _test_frequencies(rates[kept], rates[dropped], request, dt)
        error, channel_errors = _measure(solver, modal, D, frequencies, rates[kept])
        reduced, V, W = assemble([modal, *polynomial_parts(solver.polynomial, system.n)], D, system)
        factorizations, solves, seconds = solver.operators.resources.totals()

    if request.order is not None and len(modal.A) < request.order:
        reason = "the next mode has more states than are left" if len(dropped) else "there are no more modes"
        warn(f"The order is {len(modal.A)} instead of {request.order}: {reason}.")
    for phase, spent in found.stats.seconds.items():
        seconds[phase] = seconds.get(phase, 0.0) + spent
    stats = Stats(
        method="modal",
        backend=found.stats.backend,
        factorizations=factorizations + found.stats.factorizations,
        solves=solves + found.stats.solves,
        seconds=seconds,
        reason="modal truncation was asked for",
    )
    return Reduction(
        reduced,
        hsv=np.zeros(0),
        error_bound=None,
        V=V,
        W=W,
        measured_error=error,
        stats=stats,
        band=request.band,
        _exact=reduced.n,
        channel_errors=channel_errors,
    )
