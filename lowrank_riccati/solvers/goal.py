"""What the caller takes away from a solution X, and how well that must be known.

A small residual is not a small error: one stiff element in B, and 1e-10 is reached before the part of X
that an output sees has been touched. So a solve with a goal goes on until the goal's gauge is met too.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.factors import Factored, beside, column_norms, inner
from ..core.linalg import Matrix, Vector
from ..iterations.eigenpairs import scramble
from ..iterations.gauge import MIXED_OUTPUTS, Gauge, Prober, samples
from ..iterations.problem import Problem
from .options import Options

#: The relative error that the iteration aims for in a squared H₂ norm, such as B* X B.
ENERGY = 1e-9
#: The same for the square of the Hankel operator's error. The singular values' errors are about that square.
PEAK = 1e-10
#: The same for the norm of a gain, in well-scaled units.
GAIN = 1e-8
#: Another pass has a cost of its own, and is taken only for an error this many times its aim.
TRIGGER = 20.0
#: No tolerance loosens an aim beyond this.
LOOSEST = 1e-3
#: The recomputed error may exceed its aim by this factor.
SLACK = 100.0
#: In any case it may reach this relative size.
ACCEPTABLE = 3e-8
#: A transfer function this far below the terms that cancel in it counts as zero.
CANCELLED = 1e-9
#: One pass of the iteration is asked for no more than this factor, since the answer itself still moves.
DEEPEST_PASS = 1e10


@dataclass(frozen=True)
class Goal:
    """X is wanted for what the `outputs` F see of it. None stands for the quadratic term's G, or without one
    for every state relative to its own size.
    """

    #: For messages, like "the gain".
    name: str
    outputs: Matrix | None = None
    #: The relative error allowed in F* X F, and in the square of the Hankel operator.
    energy: float = np.inf
    peak: float = np.inf
    #: Whether the residual is part of the result, and so must meet the tolerance or be warned of.
    needs_residual: bool = True
    #: Whether the user gets a number with no `converged` beside it, and so must be warned of any failure.
    is_bare: bool = False
    #: The relative error allowed in the norm of a gain.
    gain: float = GAIN
    #: Whether the caller holds the result against the full model at zero, where a missed slow mode shows.
    is_checked: bool = False

    @classmethod
    def bare(cls, name: str, tol: float | None, energy: float = np.inf, peak: float = np.inf) -> "Goal":
        """A goal whose residual matters only if the user has named a `tol` for it."""
        return cls(name, None, energy, peak, needs_residual=tol is not None, is_bare=True)

    def at(self, tol: float) -> "Goal":
        """The aims are set for the default tolerance, and a looser one loosens them alike."""
        factor = float(np.clip(tol / Options.tol, 1, LOOSEST / min(self.energy, self.peak)))
        return replace(self, energy=factor * self.energy, peak=factor * self.peak, gain=factor * self.gain)


GAIN_GOAL = Goal("the gain", energy=ENERGY)


class Reading(NamedTuple):
    """A goal's gauge at some X."""

    gauge: Gauge
    #: By how much the true residual may exceed the gauge.
    slack: float
    #: The largest sample of the transfer function from the iteration's residual, over the gain's allowance.
    gain_error: float


def _every_state(problem: Problem, X: Factored) -> Matrix:
    """Random outputs that weigh each state by its own size, or if that has cancelled, by its neighbours'."""
    pencil = problem.pencil
    sizes = column_norms(X.Z.T)[:, None]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (pencil.n, MIXED_OUTPUTS))
    coupling = column_norms(pencil.apply_A(signs).T)[:, None]
    nearby = column_norms(pencil.apply_A(signs * sizes).T)[:, None] / np.where(coupling > 0, coupling, np.inf)
    # A state of tiny mass is huge for an instant, which is no measure of what cancels in its neighbours.
    mass = column_norms(pencil.apply_E(signs).T)[:, None]
    times = np.divide(mass, coupling, out=np.zeros_like(mass), where=coupling > 0)
    typical = np.median(times[times > 0]) if times.any() else 1.0
    lasting = sizes * np.sqrt(np.where(times > 0, np.minimum(times / typical, 1), 1))
    # Rounding leaves ε of its neighbours in a state, which must stay below `ENERGY` of the size it is given.
    sizes = np.maximum(sizes, 1e-6 * np.minimum(nearby, lasting.max()))
    return np.divide(signs, sizes, out=np.zeros_like(signs), where=sizes > 1e-100 * sizes.max())


def read(
    goal: Goal, problem: Problem, X: Factored, W: Factored | None, is_small: bool, XG: Matrix | None = None
) -> Reading:
    """Build the gauge at X, whose residual is W if that is known. `XG` replaces X where only it is kept."""
    pencil = problem.pencil
    workers = problem.workers
    has_gain = bool(problem.G.size)
    if has_gain:
        F = problem.G
        XG = X.times_inputs(F, workers) if XG is None else XG
        L = pencil.apply_E(XG * problem.J)
        energy = abs(complex(np.vdot(F, XG)))
    else:
        F = _every_state(problem, X) if goal.outputs is None else goal.outputs
        L = problem.G
        energy = abs(float(column_norms(inner(F, X.Z, workers)) ** 2 @ X.signs))
    loop = problem.with_feedback(L)
    sources = beside(problem.constant.Z, L)
    hint = None if goal.is_checked else scramble((sources if W is None else W.Z).T).sum(axis=0)[:, None]
    responses = Prober(loop, F if has_gain else pencil.H.project_left(F), sources, hint, is_small).responses()

    rates = np.array(responses.rates)
    heights = samples(responses.blocks, sources)
    floors = CANCELLED * samples([np.abs(t) for t in responses.blocks], np.abs(sources))
    peak = max(heights.max(), floors.max())
    # While X has hardly begun, a sample bounds the energy from below.
    energy = max(
        energy, (2 * rates * np.maximum(heights, floors) ** 2).min(), 2 * rates.min() * floors.max() ** 2
    )
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        weights = np.fmax(np.sqrt(2 * rates / goal.energy) / np.sqrt(energy), 1 / np.sqrt(goal.peak) / peak)
    tests = beside(*(t * w for t, w in zip(responses.blocks, np.nan_to_num(weights, posinf=0), strict=True)))
    if problem.is_real and np.iscomplexobj(tests):
        tests = beside(tests.real, tests.imag[:, tests.imag.any(axis=0)])

    allowance = goal.gain * np.linalg.norm(L)
    gauge = Gauge(tests, F / allowance if allowance else None, spare=0.3 if np.isinf(goal.peak) else 1e-4)
    gain_error = samples(responses.blocks, W.Z).max() / allowance if allowance and W is not None else 0.0
    return Reading(gauge, max(SLACK, ACCEPTABLE / min(goal.energy, goal.peak)), gain_error)


def remainder(problem: Problem, W: Factored, reading: Reading | None, excess: float) -> Problem | None:
    """The problem for what is left of the residual W, or None if nothing is asked of it.

    `problem` has the closed loop of the present X, and `excess` is a factor by which W is too large.
    """
    size = W.norm()
    seen = 0.0
    is_met = excess <= 1
    if reading is not None and W.rank:
        excess = max(excess, np.sqrt(size) * reading.gain_error)
        seen = float(column_norms(inner(W.Z, reading.gauge.tests, problem.workers)).max() ** 2)
    if not size or (is_met and max(excess, seen) <= TRIGGER):
        return None
    # Where only the gauge is unmet, the plain norm is left so much room that no shift is spent on it.
    target = size / min(3 * excess, DEEPEST_PASS) if excess > 1 else 100 * size
    emphasis = None
    if reading is not None and seen > 1:
        emphasis = reading.gauge.tests * np.sqrt(target * min(1, DEEPEST_PASS / seen))
    return replace(problem, constant=W, target=target, emphasis=emphasis)


def tested_residual(problem: Problem, X: Factored, tests: Matrix) -> Vector:
    """Return t* R t for each test vector t, with the true residual R of X."""
    workers = problem.workers
    W = problem.constant
    FZ, EZ = problem.pencil.sandwich(tests, X.Z)
    feedback = inner(tests, problem.feedback(X), workers)
    linear = 2 * (FZ * EZ.conj()).real @ X.signs
    return (
        linear
        + np.abs(inner(tests, W.Z, workers)) ** 2 @ W.signs
        - (np.abs(feedback) ** 2 * problem.J).sum(axis=1)
    )
