"""Simulate a large system through a rational Krylov projection, enlarged until the outputs have settled.

The outputs up to a time T are decided by the transfer function on the line Re s = 1/T. So the poles are
real, from 1/T up to the inverse of the shortest step (van den Eshof and Hochbruck, 2006), and the model need
not be stable. An initial state enters as one more input: an impulse.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ..backends.protocol import SingularShift
from ..core.linalg import EPS, Matrix, Vector, adjoint
from ..core.results import Progress
from ..iterations.eigenpairs import typical_modulus
from ..pencils.operators import Operators
from ..projection.first_order import FirstOrderSpace
from ..projection.refinement import LARGEST, Space
from ..projection.structure import NotDefinite, structure_of
from ..projection.sweep import StateSpace, local_maxima
from ..solvers.journal import reporter
from ..solvers.options import Options
from ..solvers.session import session
from ..systems.solver import SystemSolver, solver_for
from ..systems.system import System
from .signals import Signal
from .stepping import direct_outputs, exact_outputs

#: The widest ratio between neighbouring poles.
POLE_RATIO = 100.0
#: A round adds this share of the dimension, and at least so many blocks.
GROWTH, LEAST_STEPS = 0.3, 4
#: The error is taken to be this many times the change in the last round.
SAFETY = 4.0
#: The share of an output's largest possible size, for states of the same norm, that is rounding error.
ROUNDING = 1e-12
#: A tone stands this many times above the spectrum around it. The strongest few get poles of their own.
TONE, MOST_TONES = 10.0, 4


class Settled(NamedTuple):
    """The outputs, and an estimate of their error relative to their peaks."""

    outputs: Matrix
    error: float


class _Projection(NamedTuple):
    """A space whose last input is the impulse that sets the initial state, and the signal for all inputs."""

    space: Space
    poles: list[complex]
    signal: Signal
    #: The outputs of the initial state, which a projection would find only slowly.
    initial: Matrix
    #: What the latest surrogate's states leave out of the outputs.
    rest: Callable[[StateSpace], Matrix]


def _independent_inputs(signal: Signal) -> tuple[Matrix, Signal]:
    """Write u as mix @ v with the fewest v, since each costs a solve. Many ports may share one waveform."""
    samples = np.concatenate([*signal.coefficients.swapaxes(0, 1), signal.values]).swapaxes(0, 1)
    m, times, experiments = samples.shape
    samples = samples.reshape(m, times * experiments)
    sizes = np.abs(samples).max(axis=1, initial=0)
    is_driven = sizes > 0
    U, values, _ = np.linalg.svd(samples[is_driven] / sizes[is_driven, None], full_matrices=False)
    rank = np.count_nonzero(values > 100 * EPS * values.max(initial=0))
    selection = np.eye(m)[:, is_driven]
    if rank == is_driven.sum():
        return selection, signal.mixed(selection.T)
    mix = selection * sizes[is_driven] @ U[:, :rank]
    return mix, signal.mixed(adjoint(selection / sizes[is_driven] @ U[:, :rank]))


def _tones(signal: Signal) -> Vector:
    """The angular frequencies at which the input rings long enough to build up a sharp resonance."""
    count = int(np.clip(4 * len(signal.steps), 256, 2**16))
    samples = signal.resampled(count).reshape(count, -1)
    samples = samples / np.maximum(np.abs(samples).max(axis=0, initial=0), np.finfo(float).tiny)
    spectrum = np.abs(np.fft.fft(np.hanning(count)[:, None] * samples, axis=0)).max(axis=1, initial=0)
    frequencies = 2 * np.pi * np.fft.fftfreq(count, signal.span / count)
    # The window spreads a constant over the first bins, and no resonance builds up in so few periods.
    is_tone = np.abs(frequencies) * signal.span > 8 * np.pi
    is_tone &= (frequencies > 0) | np.iscomplexobj(samples)
    is_tone &= spectrum > np.maximum(TONE * median_filter(spectrum, 33, mode="wrap"), 1e-3 * spectrum.max())
    peaks = local_maxima(spectrum, count)
    return frequencies[peaks[is_tone[peaks]][:MOST_TONES]]


def _structure_projection(
    system: System, operators: Operators, signal: Signal, x0: Matrix
) -> _Projection | None:
    """With q = q₀ + w, a structure starts from w = 0 under the force −K q₀ and the impulse M q₀'."""
    half = system.n // 2
    A, E = operators.given
    if not operators.is_second_order:
        return None
    positions = np.vstack([x0[:half], np.zeros_like(x0[half:])])
    B = np.hstack([system.B, A @ positions, E @ (x0 - positions)])
    D = np.hstack([system.D, system.C @ positions, np.zeros((system.p, 1))])
    structure = structure_of(operators, B, system.C, D)
    if structure is None:
        return None
    structure.begin()
    signal = signal.mixed(np.eye(system.m + 2, system.m), np.eye(system.m + 2, 1, -system.m))

    def rest(model: StateSpace) -> Matrix:
        return direct_outputs([model.D, structure.modal.slope], signal)

    return _Projection(structure, [structure.first_pole], signal, system.C @ (x0 - positions), rest)


def _initial_outputs(solver: SystemSolver, x0: Matrix) -> Matrix:
    return adjoint(solver.ports[1]) @ solver.pencil.project_right(solver.operators.units.to_states(x0))


def _pencil_projection(solver: SystemSolver, signal: Signal, x0: Matrix) -> _Projection:
    """The projection of any other system, on the states that its constraints allow."""
    pencil = solver.pencil
    B, F = solver.ports
    B = np.hstack([B, pencil.apply_E(solver.operators.units.to_states(x0))])
    space = FirstOrderSpace(pencil, B, F, np.zeros((F.shape[1], B.shape[1])), None)
    edges = np.r_[0, np.cumsum(signal.steps)][signal.marks]
    shortest = np.diff(edges, prepend=0)
    lowest = 3 / signal.span
    highest = max(min(3 / shortest[shortest > 0].min(), typical_modulus(pencil)), lowest)
    poles = np.geomspace(lowest, highest, 1 + int(np.ceil(np.log(highest / lowest) / np.log(POLE_RATIO))))
    direct = direct_outputs(solver.polynomial, signal)
    m = solver.system.m
    return _Projection(
        space, poles.tolist(), signal.mixed(np.eye(m + 1, m)), _initial_outputs(solver, x0), lambda _: direct
    )


def _outputs(projection: _Projection) -> tuple[Matrix, Matrix]:
    """The outputs of the present surrogate, and the size of their rounding errors."""
    signal = projection.signal
    model = projection.space.surrogate().model
    A, B, C = model[:3]
    start = np.repeat(B[:, -1:], signal.values.shape[2], axis=1)
    outputs = exact_outputs(A, B, C, start, signal)
    outputs[signal.marks == 0] = projection.initial
    outputs = outputs + projection.rest(model)
    forces = B * np.abs(signal.coefficients).sum(axis=1).max(axis=(0, 2)) + start[:, :1] / signal.span
    typical_states = np.linalg.lstsq(np.eye(len(A)) / signal.span - A, forces)[0]
    return outputs, ROUNDING * np.linalg.norm(C, axis=1)[:, None] * np.linalg.norm(typical_states)


def _change(outputs: Matrix, earlier: Matrix, noise: Matrix) -> float:
    """The largest change beyond the noise of any output in any experiment, relative to its own peak."""
    if not (np.isfinite(outputs).all() and np.isfinite(earlier).all()):
        return np.inf
    changes = np.maximum(np.abs(outputs - earlier).max(axis=0) - noise, 0)
    peaks = np.maximum(np.abs(outputs).max(axis=0), changes)
    return float(np.divide(changes, peaks, out=np.zeros_like(peaks), where=changes > 0).max(initial=0))


def _grow(space: Space, poles: list[complex], steps: int) -> None:
    for pole in poles:
        try:
            space.grow(pole, steps)
        except SingularShift:
            space.grow(1.1 * pole, steps)


def _settle(projection: _Projection, tol: float, options: Options) -> Settled:
    """Enlarge the space until the outputs change no more, not even by poles at the tones of the input."""
    space = projection.space
    poles = list(projection.poles)
    tones = [complex(1 / projection.signal.span, frequency) for frequency in _tones(projection.signal)]
    report = reporter(options)
    outputs = np.full(1, np.inf)
    error = np.inf
    rounds = 0
    while error > tol and space.dimension <= LARGEST:
        if rounds:
            report(Progress(rounds, error, space.dimension, "projection"))
        rounds += 1
        dimension = space.dimension
        blocks = max(GROWTH * dimension / space.width, LEAST_STEPS)
        _grow(space, poles, int(np.ceil(blocks / len(poles))))
        earlier = outputs
        outputs, noise = _outputs(projection)
        if space.dimension in (dimension, space.limit):
            return Settled(outputs, 0.0)
        error = SAFETY * _change(outputs, earlier, noise)
        if error <= tol and tones:
            _grow(space, tones, 1)
            earlier = outputs
            outputs, noise = _outputs(projection)
            error = SAFETY * _change(outputs, earlier, noise)
            poles += tones
            tones = []
    return Settled(outputs, error)


def projected_outputs(system: System, signal: Signal, x0: Matrix, tol: float, options: Options) -> Settled:
    """Simulate by a projection of M, damping and K if the system is a structure, and else of A and E."""
    mix, signal = _independent_inputs(signal)
    system = System(system.A, system.B @ mix, system.C, system.D @ mix, system.E)
    is_moving = len(signal.steps) and system.p and (system.B.any() or x0.any())
    with session(system.A, system.E, options, system.m + 1) as operators:
        with suppress(NotDefinite):
            projection = _structure_projection(system, operators, signal, x0) if is_moving else None
            if projection is not None:
                return _settle(projection, tol, options)
        solver = solver_for(system, operators, options)
        if is_moving:
            return _settle(_pencil_projection(solver, signal, x0), tol, options)
        return Settled(_initial_outputs(solver, x0) + direct_outputs(solver.polynomial, signal), 0.0)
