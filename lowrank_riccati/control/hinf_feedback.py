"""H∞ state feedback, by a Riccati equation with the indefinite R = diag(I, −γ² I) for the inputs [u; w].

The least γ is found by bisection on a balanced projection, and only its equation is solved at full size.
Both ends are then checked: that the closed loop keeps γ, and that a level 0.1% lower cannot be had.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..core import checks
from ..core.errors import ConvergenceError, InputError, NoSolutionError, UnstableError, warn
from ..core.results import LowRankSolution
from ..solvers.options import Keywords
from ..solvers.session import collective
from ..systems.control import lqr, opened_plant, require_proper, riccati_options
from ..systems.system import System
from .plant import LoopNorm, Plant, Projection

#: The returned γ exceeds the least one by no more than this fraction.
ACCURACY = 1e-3
#: How far above the projection's least level the attempts are made, in turn. The equation is singular at that
#: level. The second attempt has the projection that the first one has improved.
MARGINS = (4e-4, 4e-4, 1e-2, 1e-1, 1.0)
#: The relative error of a loop's measured norm. Near the least level the true one is closer than this to γ.
MEASURABLE = 1e-5
#: The full loop may differ from its projection by this share of the norm without a warning.
AGREEMENT = 3e-4
#: Beyond this share, the projection says nothing of the loop.
ROUGHEST = 3e-2


class _Design(NamedTuple):
    """A solution, on the projection that it spans, with the measured norm of its loop."""

    projection: Projection
    norm: LoopNorm

    @property
    def is_measured(self) -> bool:
        """Whether the loop is stable, and its projection near enough to show where its peaks are."""
        return self.norm.error <= ROUGHEST * self.norm.value < np.inf

    def keeps(self, gamma: float) -> bool:
        return self.norm.value <= gamma * (1 + MEASURABLE) and self.norm.error <= AGREEMENT * gamma

    def labelled(self, gamma: float) -> LowRankSolution:
        """The solution with its level, and a warning if that is in doubt."""
        if self.norm.error > AGREEMENT * gamma:
            warn(
                f"The closed loop and its projection differ by {self.norm.error / gamma:.1e} of gamma = "
                f"{gamma:.6g}, which may be as far off."
            )
        return replace(self.projection.solution, gamma=gamma)


def _measured(plant: Plant, solution: LowRankSolution) -> _Design:
    projection = plant.projection(solution)
    return _Design(projection, plant.loop_norm(projection))


def _attempt(plant: Plant, projection: Projection, gamma: float) -> _Design | None:
    """Solve for a level at full size, from the projection's solution. Return None if no loop is measured.

    If the iteration only spoils that start, the start itself is the design.
    """
    small = projection.game.trial(gamma).X
    if small is None:
        return None
    start = projection.lifted(small)
    designs = []
    with suppress(ConvergenceError, NoSolutionError, UnstableError):
        designs.append(_measured(plant, plant.solve(gamma, start)))
    if not (designs and designs[0].keeps(gamma)):
        designs.append(_measured(plant, plant.with_gain(gamma, start)))
    best = min(designs, key=lambda design: design.norm.value + design.norm.error)
    return best if best.is_measured else None


def _least(plant: Plant, projection: Projection) -> tuple[_Design, float]:
    """The design with the least level that its loop keeps, and that level."""
    best: tuple[_Design, float] | None = None
    gamma = 0.0
    for margin in MARGINS:
        previous = gamma
        gamma = projection.game.least_level * (1 + margin)
        if not gamma or (best is not None and best[1] <= gamma * (1 + MEASURABLE)):
            break
        design = None if gamma == previous else _attempt(plant, projection, gamma)
        if design is None:
            continue
        projection = design.projection
        level = max(gamma, design.norm.value)
        if level < (np.inf if best is None else best[1]):
            best = design, level
        if design.keeps(gamma) and projection.game.trial(level / (1 + ACCURACY)).is_refuted:
            break
    if best is not None:
        return best
    design = _measured(plant, plant.regulator)
    if not design.is_measured:
        raise ConvergenceError(
            "No gain was found whose closed loop could be measured: reduce the plant first.", plant.regulator
        )
    return design, design.norm.value


def _for_least_level(plant: Plant) -> LowRankSolution:
    design, gamma = _least(plant, plant.projection(plant.regulator))
    game = design.projection.game
    if gamma and not game.trial(gamma / (1 + ACCURACY)).is_refuted:
        warn(
            f"The loop keeps gamma = {gamma:.6g}, but that could not be shown to be the least, which may be "
            f"as low as {game.lower_bound:.6g}: nearer to it the equation is too ill-conditioned."
        )
    return design.labelled(gamma)


def _for_level(plant: Plant, gamma: float) -> LowRankSolution:
    projection = plant.projection(plant.regulator)
    design = _attempt(plant, projection, gamma)
    if design is not None and design.keeps(gamma):
        return design.labelled(gamma)

    # Before the level is refused, the search for the least one improves the projection.
    least_design, least = _least(plant, projection)
    if least_design.projection.game.trial(gamma).is_refuted:
        raise NoSolutionError(
            f"No state feedback keeps the H∞ norm below gamma = {gamma:.6g}. The least is about {least:.4g}; "
            "leave gamma out to get it."
        )
    design = _attempt(plant, least_design.projection, gamma)
    if design is not None and design.norm.value <= gamma * (1 + MEASURABLE):
        return design.labelled(gamma)
    if least <= gamma:
        warn(f"The equation for gamma = {gamma:.6g} was not solved. This gain keeps {least:.6g} instead.")
        return least_design.labelled(least)
    raise ConvergenceError(
        f"The equation for gamma = {gamma:.6g} is too ill-conditioned, although that level may be possible. "
        f"This error's `partial` keeps {least:.6g}.",
        least_design.labelled(least),
    )


@collective
def hinf_feedback(
    system: System, disturbances: Any, gamma: float | None = None, **options: Unpack[Keywords]
) -> LowRankSolution:
    """Find a feedback u = −K x that keeps the H∞ norm from w to z = [C x + D u; u] below γ.

    Parameters
    ----------
    system
        The plant E x' = A x + B u + `disturbances` w, or its like in discrete time. It may be unstable.
    disturbances
        An n × q matrix.
    gamma
        The level. By default it is the least there is, or up to 0.1% above.
    **options
        Those of `care`.

    Returns
    -------
    LowRankSolution
        The semidefinite solution of the Riccati equation, with the m × n gain `K` and its `gamma`.

    Raises
    ------
    NoSolutionError
        If `gamma` is too small, or the plant cannot be stabilized.
    ConvergenceError
        If `gamma` is too near the least level to be either reached or refuted.

    Warns
    -----
    AccuracyWarning
        If the level that the loop keeps cannot be shown to be the least, or cannot be measured.

    Examples
    --------
    >>> round(hinf_feedback(System([[-1.0]], [1], [1]), [1]).gamma, 2)
    0.71
    """
    checked = riccati_options(system, options)
    if checked.method == "newton_adi":
        raise InputError('hinf_feedback has an indefinite R, which method="newton_adi" does not take.')
    F = checks.dense_matrix("disturbances", disturbances, rows=system.n)
    if system.n and not F.any():
        raise InputError("disturbances is zero, so every gamma can be had. Use lqr.")
    gamma = None if gamma is None else checks.positive_number("gamma", gamma)
    if not system.n:
        return replace(lqr(system, **options), gamma=gamma or 0.0)
    D = np.hstack([system.D, np.zeros((system.p, F.shape[1]))])
    disturbed = System(system.A, np.hstack([system.B, F]), system.C, D, system.E, system.dt)
    with opened_plant(disturbed, checked) as solver:
        require_proper(solver)
        plant = Plant(solver, system.m)
        return _for_least_level(plant) if gamma is None else _for_level(plant, gamma)
