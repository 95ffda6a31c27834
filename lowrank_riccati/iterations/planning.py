"""Choose shifts by what they gain for what they cost.

Each point of a `SpectralModel` has a *deficit*: the nats by which its weight is above the target. Using a
shift costs a step and covers some of each deficit; a shift that is not kept costs a factorization too.
Which shifts to factor, and how often to use each, is a small facility-location problem. A plan

1. lists the kept shifts and some candidates, with their gains and costs (`_Menu`),
2. picks from them the set that covers all deficits most cheaply, greedily with exchanges (`_choose`),
3. factors those of the set that are needed first (`_to_factor`), and
4. orders the next few uses, in groups that are solved side by side (`_schedule`).

Lanes that a factorization would leave empty go to the next best shifts (`_riders`). Multigrid has nothing to
factor, and its steps simply take the shifts that cover most (`_greedy`).

The model improves with each step, so only the start of a plan is carried out before the next is made.
All costs are in the nominal nanoseconds of `Costs`.
"""

from typing import NamedTuple

import numpy as np

from ..core.linalg import Matrix, Vector
from ..pencils.base import Pencil
from .eigenpairs import is_beside_eigenvalue
from .spectral_model import SpectralModel

#: What another plan costs at the least.
REPLANNING = 1.5e7
#: The model is rough, so plans aim below the target: by the first factor, and where steps cost less than
#: another plan would, by up to the second.
LEAST_MARGIN, MOST_MARGIN = 4.0, 40.0
#: Nats that every point of a plan is still to lose, so that it has a step to offer.
LEAST_DEFICIT = 0.5
#: The most points, kept shifts and new shifts in one plan. Planning time grows with each.
MOST_POINTS, MOST_KEPT, MOST_NEW = 180, 16, 8
#: Factorizations that run side by side, on threads or in lanes, cost the first one and this much of another.
SIDE_BY_SIDE = 0.5
#: One more shift is taken if it brings the cost below this fraction. A smaller saving is the model's noise.
WORTHWHILE = 0.97
#: With room for fewer factorizations than the first number, none is kept for later. With room for the
#: second, a step takes `WIDE_GROUP` shifts, and does its n-sized work once for all of them.
CRAMPED, ROOMY, WIDE_GROUP = 4, 8, 4
#: More shifts than this in one step would magnify the errors of its solves.
WIDEST_GROUP = 8
#: Where room is cramped, the shift at hand counts as this many times as useful as a new one, and may
#: outlast the horizon by this many steps.
LOYALTY, OVERTIME = 3, 6
#: A shift with no more uses due than this is done.
DONE = 0.3
#: The shifts s and t of one step have |s − t| above these fractions of |s + t̄| and of |s|. Else their solves
#: would be nearly dependent.
APART, RESOLVED = 0.4, 0.02
#: The same fraction of |s + t̄| between a projection's new and old poles, which else span much the same space.
POLES_APART = 0.6
#: A projection is to ADI as conjugate gradients are to Richardson's iteration: a small gain g becomes √g,
#: and then all are about this many times as large.
GALERKIN_GAIN = 1.3
#: The ratio between the spare shifts that go below a spectrum whose end is not yet known.
RUNG = 8.0
#: A feedback's responses at a multigrid shift serve about this many uses of it.
REUSE = 3
#: A shift with less than this share of the best one's merit is not worth its columns, even in an idle lane.
WEAKEST = 0.02


class _Menu(NamedTuple):
    """The shifts to choose from, kept ones first."""

    shifts: Vector
    #: Nats for each shift (row) at each point (column).
    gains: Matrix
    #: The cost of each use, and of the factorization before the first. That is zero for a kept shift.
    step: Vector
    setup: Vector

    def shift(self, i: int) -> complex:
        """The i-th shift, as a float if it is real."""
        s = self.shifts[i]
        return complex(s) if s.imag else float(s.real)


class _Choice(NamedTuple):
    """Places in the menu, how often to use each, and what all that costs."""

    places: list[int]
    uses: Vector
    cost: float


def _uses(gains: Matrix, deficit: Vector) -> Matrix:
    """How often to use each shift of each set, gains[set, shift, point], to cover the deficit.

    Each shift answers for the points that it serves best. Two rounds then credit it with the others' help.
    """
    owns = gains.argmax(axis=1)[:, None, :] == np.arange(gains.shape[1])[:, None]
    uses = (owns * (deficit / gains.max(axis=1))[:, None, :]).max(axis=2)
    for _ in range(2):
        shortfall = deficit / np.einsum("cs,csp->cp", uses, gains)
        uses *= (owns * shortfall[:, None, :]).max(axis=2)
    return uses


def _covered(gains: Matrix, deficit: Vector) -> Vector:
    """How much each row of gains is worth: the deficits, each times the share of its weight that goes."""
    return -np.expm1(-gains) @ deficit


class Planner:
    """Plans the next few steps of one iteration.

    `overhead` is the cost per column of all that a step does besides its solve, and `used` the number of
    shifts so far. A `galerkin` iteration makes more of each shift than ADI does. Under a feedback with that
    many `inputs`, each new shift also needs their responses.
    """

    def __init__(
        self,
        pencil: Pencil,
        is_real: bool,
        columns: int,
        overhead: float,
        used: int = 0,
        galerkin: bool = False,
        inputs: int = 0,
    ) -> None:
        cache = pencil.factorizations
        self._pencil, self._is_real, self._galerkin = pencil, is_real, galerkin
        self._threads = min(pencil.resources.workers.count, cache.lanes, 2)
        self._capacity = cache.capacity
        self._batch = min(cache.engine.batch, self._capacity)
        self._together = max(self._batch, self._threads)
        self._is_exact = cache.engine.exact
        if galerkin or self._capacity < ROOMY:
            self._group = self._threads
        elif self._is_exact:
            self._group = WIDE_GROUP
        else:
            # Multigrid has a lane for each column at each shift.
            self._group = int(np.clip(self._threads * self._batch // columns, self._threads, WIDEST_GROUP))

        # Each pair of costs is for a real shift and for a complex one, which brings twice the columns.
        real, nonreal = cache.costs(False), cache.costs(True)
        self._step = np.array([real.solve(columns), nonreal.solve(columns)]) / self._threads
        self._step += overhead * columns * np.array([1, 2])
        self._setup = np.array([real.factorization, nonreal.factorization])
        if inputs and not cache.has_lanes_for(self._group, columns + inputs):
            self._setup += [real.solve(inputs), nonreal.solve(inputs)]
        # Rent or buy: a run that has spent more on steps than on factorizations was mispredicted, and may be
        # again. So steps are priced higher by that ratio.
        if self._is_exact:
            spent = max(len(pencil.kept) / self._batch**0.5, 2) * real.factorization
            self._step *= max(1.0, used * self._step[0] / spent)

    def plan(self, model: SpectralModel, horizon: int) -> list[list[complex]]:
        """Factor what pays, and return about `horizon` shifts, in groups to be solved side by side."""
        model, deficit = self._deficits(model)
        menu = self._menu(model, deficit)
        if not (self._is_exact or self._galerkin):
            return [[menu.shift(i) for i in group] for group in self._greedy(menu, deficit, horizon)]
        choice = self._choose(menu, deficit)
        if self._capacity < CRAMPED:
            return self._one_shift(menu, choice, model.weights, horizon)
        new = self._to_factor(menu, choice, deficit, horizon)
        riders = self._riders(menu, model, choice, deficit, new) if new and not self._galerkin else []
        self._pencil.prepare([menu.shift(i) for i in new] + riders)
        due = {
            i: max(uses, 1) if i in new else uses
            for i, uses in zip(choice.places, choice.uses, strict=True)
            if i in new or not menu.setup[i]
        }
        return [[menu.shift(i) for i in group] for group in self._schedule(menu.shifts, due, new, horizon)]

    def _deficits(self, model: SpectralModel) -> tuple[SpectralModel, Vector]:
        """The points that are above the target, or the heaviest of them, and by how many nats."""
        steps_per_plan = 0 if self._galerkin else REPLANNING / self._step[0]
        margin = min(LEAST_MARGIN * (1 + steps_per_plan), MOST_MARGIN)
        deficit = np.log(np.maximum(margin * model.weights, 1e-300))
        heaviest = np.argsort(-deficit)[: int(np.clip(np.count_nonzero(deficit > 0), 1, MOST_POINTS))]
        return model.at(heaviest), np.maximum(deficit[heaviest], LEAST_DEFICIT)

    def _menu(self, model: SpectralModel, deficit: Vector) -> _Menu:
        # Beside an unstable eigenvalue A + s E is nearly singular, and a closed loop solves through it.
        pencil = self._pencil
        kept = np.array(
            [s for s in pencil.kept if s.real < 0 and not is_beside_eigenvalue(pencil, s)], complex
        )
        if len(kept) > MOST_KEPT:
            kept = kept[np.argsort(-_covered(model.gains(kept, self._is_real), deficit))[:MOST_KEPT]]
        new = model.candidates(self._is_real)
        if self._galerkin:
            kept = kept[kept.imag == 0] if self._is_real else kept
            new = new[
                (np.abs((new[:, None] - kept) / (new[:, None] + kept.conj())) > POLES_APART).all(axis=1)
            ]
        shifts = np.r_[kept, new]
        gains = model.gains(shifts, self._is_real)
        if self._galerkin:
            gains = GALERKIN_GAIN * np.maximum(gains, np.sqrt(gains))
        is_complex = (shifts.imag != 0).astype(int)
        setup = np.where(np.arange(len(shifts)) < len(kept), 0, self._setup[is_complex])
        return _Menu(shifts, gains, self._step[is_complex], setup)

    def _cheapest(self, menu: _Menu, deficit: Vector, sets: Matrix) -> _Choice:
        """The best of the sets of places, one in each row. A new shift is used at least once."""
        uses, setups = _uses(menu.gains[sets], deficit), menu.setup[sets]
        charges = -np.sort(-setups, axis=1)
        if self._is_exact:
            charges[:, np.arange(sets.shape[1]) % self._together > 0] *= SIDE_BY_SIDE / self._together
        costs = (np.maximum(uses, setups > 0) * menu.step[sets]).sum(axis=1) + charges.sum(axis=1)
        best = int(costs.argmin())
        return _Choice(list(sets[best]), uses[best], costs[best])

    def _choose(self, menu: _Menu, deficit: Vector) -> _Choice:
        """Start from the kept shifts, and add new ones while the total cost falls."""
        kept, candidates = np.flatnonzero(menu.setup == 0).tolist(), np.flatnonzero(menu.setup)

        def with_one_more(places: list[int]) -> _Choice:
            before = np.tile(np.array(places, int), (len(candidates), 1))
            return self._cheapest(menu, deficit, np.column_stack([before, candidates]))

        best = self._cheapest(menu, deficit, np.array([kept])) if kept else _Choice([], np.zeros(0), np.inf)
        trial = best
        for count in range(1, min(MOST_NEW, len(candidates)) + 1):
            rounds = -(-count // self._together)
            if best.cost < rounds * menu.setup[candidates].min():
                break
            trial = with_one_more(trial.places)
            # The oldest new shifts were picked without the latest in mind, so each is put up again.
            for _ in range(min(count - 1, 2)):
                trial = with_one_more(kept + trial.places[len(kept) + 1 :])
            if trial.cost < WORTHWHILE * best.cost:
                best = trial
            elif count % self._together == 0:  # Before that, a cheap partner may still make it pay.
                break
        return best

    @staticmethod
    def _one_shift(menu: _Menu, choice: _Choice, weights: Vector, horizon: int) -> list[list[complex]]:
        """With no room to keep shifts, the one that serves most weight does all its work before the next."""
        places = choice.places
        served = np.bincount(menu.gains[places].argmax(axis=0), weights, len(places))
        first = int(np.argmax(served * np.where(menu.setup[places] == 0, LOYALTY, 1)))
        return [[menu.shift(places[first])]] * int(
            np.clip(np.ceil(choice.uses[first]), 1, horizon + OVERTIME)
        )

    def _to_factor(self, menu: _Menu, choice: _Choice, deficit: Vector, horizon: int) -> list[int]:
        """The new shifts to factor now: the slowest, which shows where the spectrum ends, then by urgency."""
        places = choice.places
        urgency = _covered(menu.gains[places] * choice.uses[:, None], deficit)
        slowest = min(places, key=lambda i: abs(menu.shifts[i]))
        new = [places[j] for j in np.argsort(-urgency) if menu.setup[places[j]]]
        new.sort(key=lambda i: i != slowest)
        # If they cost more than this plan's steps and another plan, a better model may yet spare some.
        if new and menu.setup[new].sum() > horizon * menu.step[new].mean() + REPLANNING:
            new = new[: self._together]
        room_of_each = 2 if menu.shifts[new].imag.any() else 1
        return new[: max((self._capacity - 1) // room_of_each, 1)]

    def _riders(
        self, menu: _Menu, model: SpectralModel, choice: _Choice, deficit: Vector, new: list[int]
    ) -> list[complex]:
        """Shifts for the lanes that the `new` ones leave empty: slower ones, and where gaps are widest."""
        is_complex = menu.shifts.imag != 0
        lanes = max(self._batch // (1 + is_complex[new].any()), 1)
        spare = min(-len(new) % lanes, self._capacity - 1 - len(new)) if lanes > 1 else 0
        is_open = (menu.setup > 0) & (is_complex <= is_complex[new].any())
        is_open[new] = False
        served = menu.gains[choice.places].max(axis=0)
        slowest = np.abs(np.r_[menu.shifts[choice.places], menu.shifts[menu.setup == 0]]).min()
        below = -slowest / RUNG ** np.arange(1, 1 + model.is_open_below * (spare + 1) // 2)
        riders = below.tolist()
        while len(riders) < spare:
            relief = is_open * ((1 / served - 1 / np.maximum(menu.gains, served)) @ deficit)
            if not relief.any():
                break
            riders.append(menu.shift(relief.argmax()))
            served = np.maximum(served, menu.gains[relief.argmax()])
        return riders

    def _greedy(self, menu: _Menu, deficit: Vector, horizon: int) -> list[list[int]]:
        """For multigrid, which has nothing to factor: fill each step with the shifts that cover most."""
        is_complex = menu.shifts.imag != 0
        groups: list[list[int]] = []
        deficit = deficit.copy()
        setup = menu.setup.copy()
        while sum(map(len, groups)) < horizon and deficit.max() > 0:
            group: list[int] = []
            is_open = np.ones(len(setup), bool)
            while is_open.any() and len(group) + is_complex[group].sum() < self._group and deficit.max() > 0:
                weights = np.expm1(np.maximum(deficit, 0))
                merit = -np.expm1(-menu.gains) @ weights / (menu.step + setup / REUSE)
                best = int(np.where(is_open, merit, -1).argmax())
                if group and merit[best] < WEAKEST * merit.max():
                    break
                group.append(best)
                deficit -= menu.gains[best]
                setup[best] = 0
                is_open &= _are_apart(menu.shifts, menu.shifts[best])
            groups.append(group)
        return groups

    def _schedule(
        self, shifts: Vector, due: dict[int, float], new: list[int], horizon: int
    ) -> list[list[int]]:
        """Take the new shifts first, and then always those with the most uses still due."""
        groups: list[list[int]] = []
        unused = set(new)
        while sum(map(len, groups)) < horizon and (not groups or max(due.values()) > DONE):
            first, *others = sorted(due, key=lambda i: (i not in unused, -due[i]))
            group = [first]
            for i in others:
                if len(group) < self._group and due[i] > DONE and _are_apart(shifts[group], shifts[i]).all():
                    group.append(i)
            # An odd one out would leave a thread idle.
            groups.append(group[: len(group) - len(group) % self._threads] or group)
            for i in groups[-1]:
                due[i] -= 1
                unused.discard(i)
        return groups


def _are_apart(others: Vector, s: complex) -> Vector:
    least = np.maximum(APART * np.abs(others + s.conjugate()), RESOLVED * abs(s))
    return np.abs(others - s) > least
