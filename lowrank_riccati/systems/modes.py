"""The modes of a system: its poles, their shapes, and how strongly the ports see them."""

from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from ..core import checks
from ..core.linalg import Matrix, Vector, adjoint
from ..core.results import Stats
from ..solvers.options import LINEAR_METHODS, Options, SharedKeywords
from ..solvers.session import collective
from .eigenspaces import Eigenspace, Selection, eigenspaces, rates_of
from .solver import require_system
from .system import System

DEFAULT_COUNT = 10
#: A damping ratio below this is a rounding error.
UNDAMPED = 1e-12
#: A port leaves an undamped mode alone if their product is below this fraction of what it could be.
UNTOUCHED = 1e-9


@dataclass(eq=False, repr=False)
class Modes:
    """Modes of a system, slowest first. A conjugate pair of poles is one mode.

    Attributes
    ----------
    poles
        The eigenvalues of (A, E): of a conjugate pair the upper one. In discrete time they are values of z.
    frequencies
        |s| in rad/s, ascending, where s is the pole, or in discrete time log(z)/dt.
    damping_ratios
        −Re s / |s|: 1 for a real stable pole, negative for a mode that grows, and 0 for a pole at zero.
    vectors
        The right eigenvectors, as columns with a row for each state. A structure's positions come first.
    peaks
        The gain of each mode's own term of the transfer function, at its resonance, or for a real pole at
        zero. Without damping it is infinite, or zero if the ports leave the mode alone.
    is_proved
        Whether a count by inertia, or a dense method, has shown that no mode is missing.
    stats
        The work of the search.

    Examples
    --------
    >>> found = modes(System.second_order([[1.0]], [[0.4]], [[4.0]], [1], Cp=[1]))
    >>> found.frequencies.round(9), found.damping_ratios.round(9), found.peaks.round(9)
    (array([2.]), array([0.1]), array([1.25]))
    """

    poles: Vector
    frequencies: Vector
    damping_ratios: Vector
    vectors: Matrix
    peaks: Vector
    is_proved: bool = False
    stats: Stats = field(default_factory=Stats)

    def __len__(self) -> int:
        return len(self.poles)

    def __repr__(self) -> str:
        span = f", {self.frequencies[0]:.4g} to {self.frequencies[-1]:.4g} rad/s" if len(self) else ""
        return f"Modes({len(self)}{span})"


def select(count: Any, band: Any, dt: float | None) -> Selection:
    """Check the user's arguments."""
    if count is None and band is None:
        count = DEFAULT_COUNT
    count = None if count is None else checks.whole_number("count", count)
    low, high = (0.0, np.inf) if band is None else checks.frequency_band(band, dt)
    return Selection(count, low, high)


def peak(system: System, space: Eigenspace, pole: complex) -> float:
    """The gain of the term of the transfer function that belongs to one pole of an eigenspace."""
    B = adjoint(space.W) @ system.B
    C = system.C @ space.V
    if not (B.any() and C.any()):
        return 0.0
    rate = complex(rates_of(np.array([pole]), system.dt)[0])
    if np.isfinite(rate) and abs(rate.real) <= UNDAMPED * abs(rate):
        is_reached = np.abs(B).max() > UNTOUCHED * _most(space.W, system.B)
        is_seen = np.abs(C).max() > UNTOUCHED * _most(space.V, adjoint(system.C))
        return np.inf if is_reached and is_seen else 0.0
    is_pair = not np.iscomplexobj(space.H) and pole.imag != 0
    frequency = abs(rate) if is_pair else rate.imag
    point = 1j * frequency if system.dt is None else np.exp(1j * frequency * system.dt)
    if len(space.poles) == len(space.H) == 2 and space.poles[0] != space.poles[1]:
        # An overdamped shape has two real poles, each a mode.
        other = space.poles.sum() - pole
        B = (space.H - other * np.eye(2)) @ B / (pole - other)
    states = np.linalg.solve(point * np.eye(len(B)) - space.H, B)
    return float(np.linalg.norm(np.linalg.qr(C)[1] @ states, 2))


def _most(vectors: Matrix, port: Matrix) -> float:
    """What the port's product with the vectors could be, wherever it acted."""
    return float(np.abs(vectors).max() * np.abs(port).sum(axis=0).max())


@collective
def modes(
    system: System, count: int | None = None, band: Any = None, **options: Unpack[SharedKeywords]
) -> Modes:
    """Return the slowest modes of a system, or those in a band.

    Parameters
    ----------
    system
        Any model: stable or not, free or undamped, with constraints, in continuous or discrete time.
    count
        The number of modes, by default 10 if there is no band. A small model may have fewer.
    band
        Two angular frequencies in rad/s. Without `count`, all modes between them are returned.
    **options
        `backend`, `memory` and `workers`, as for `lyapunov`.

    Returns
    -------
    Modes
        Multiple modes are listed as often as they occur. A rigid-body mode has the pole 0.

    Raises
    ------
    InputError
        For a bad argument, or a band with thousands of modes.
    ConvergenceError
        If the eigenvalues are too ill-conditioned for double precision.

    Examples
    --------
    >>> import lowrank_riccati as lr
    >>> modes(lr.gallery.heat(30), count=3).frequencies.round(2)
    array([19.72, 49.2 , 49.2 ])
    """
    dt = require_system(system).dt
    selection = select(count, band, dt)
    found = eigenspaces(system, selection, Options.parse(options, LINEAR_METHODS, dt is not None))
    members = [(space, i) for space in found.spaces for i in range(len(space.poles))]
    poles = np.array([space.poles[i] for space, i in members], complex)
    rates = rates_of(poles, dt)
    frequencies = np.abs(rates)
    order = np.argsort(frequencies, kind="stable")
    order = order[(selection.low <= frequencies[order]) & (frequencies[order] <= selection.high)]
    order = order[: selection.count]

    vectors = np.zeros((system.n, len(order)), complex)
    peaks = np.zeros(len(order))
    for column, (space, i) in enumerate(members[index] for index in order):
        vectors[:, column] = space.V @ space.coordinates[:, i]
        peaks[column] = peak(system, space, complex(space.poles[i]))
    if not vectors.imag.any():
        vectors = vectors.real.copy()
    ratios = np.where(frequencies > 0, -np.cos(np.angle(rates)), 0)
    ratios[np.abs(ratios) < UNDAMPED] = 0
    return Modes(
        poles[order], frequencies[order], ratios[order], vectors, peaks, found.is_proved, found.stats
    )
