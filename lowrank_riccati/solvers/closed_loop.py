"""Iterate to a solution of a Riccati equation, and make sure that it is the stabilizing one.

An iteration reaches the stabilizing solution if the closed loop of its start is stable. Most plants are
stable, so the start is X = 0, without a search for unstable modes. If the plant has one after all:

- where C sees the mode, it shows in the iteration, which raises `UnstableError`;
- where C does not, the iteration converges to a solution that leaves the mode in place, and the check of the
  result finds it.

Either way `stabilize` adds to X a term that mirrors the mode into the left half-plane, and the iteration
goes on from there.
"""

from collections.abc import Callable
from functools import partial

from ..core.errors import UnstableError
from ..core.factors import Factored
from ..core.linalg import Matrix
from ..core.results import LowRankSolution
from ..iterations.spectrum import unstable_modes
from ..pencils.base import Pencil
from .driver import Driver
from .equations import Riccati
from .gain_only import solve_for_gain
from .monitor import Stop
from .stabilization import not_stabilized, stabilize
from .verification import Outcome

#: Solves before giving up. A stable plant takes one and an unstable plant two. The others are for modes
#: that a search missed; what is left after them is taken to be a mode that no solution moves.
ATTEMPTS = 4
#: A search that has missed a mode would miss it again from the same random vector, so no seed comes twice.
#: Each attempt has a range of this many, more than the `SEARCHES` of one call of `stabilize`.
SEEDS_PER_ATTEMPT = 100
#: The checks of a result draw from beyond all those ranges.
FIRST_SEED_OF_CHECKS = 1000


def stabilizing_solution(
    equation: Riccati, X: Factored, driver: Driver, *, gain_only: bool, search_first: bool
) -> LowRankSolution:
    """Solve from X, and check the closed loop. With `search_first`, mirror unstable modes beforehand."""
    stabilized_zero = partial(stabilize, equation, X[:0])
    has_searched = search_first
    if search_first:
        X = stabilize(equation, X)
    eigenvalue = 0j

    for attempt in range(ATTEMPTS):
        try:
            outcome, K = _iterate(equation, X, driver, gain_only, has_searched, stabilized_zero)
        except UnstableError as error:
            # A mode that C sees.
            eigenvalue = error.eigenvalue or 0
            X = stabilize(equation, X, seed=SEEDS_PER_ATTEMPT * attempt)
            has_searched = True
            continue
        if outcome.stop is not None:
            # The equation is not solved, which `finish` reports. There is no closed loop to vouch for.
            return driver.finish(equation, outcome, K)

        try:
            loop = _closed_loop(equation, outcome.X, K)
            if not has_searched and _is_stable_by_theory(equation):
                return driver.finish(equation, outcome, K)
            modes = unstable_modes(loop, seed=FIRST_SEED_OF_CHECKS + attempt)
            if not len(modes.values):
                return driver.finish(equation, outcome, K)
            # A mode that C does not see. Mirroring it leaves the residual as it is, so what is solved stays
            # solved. But with `gain_only` no solution was kept, and the start must serve again.
            X = stabilize(equation, X) if gain_only else stabilize(equation, outcome.X, modes)
        except KeyboardInterrupt:
            return driver.finish(equation, outcome._replace(stop=Stop.INTERRUPTED), K)
        eigenvalue = loop.eigenvalue(modes.values[0])
        has_searched = True

    raise not_stabilized(eigenvalue)


def _iterate(
    equation: Riccati,
    X: Factored,
    driver: Driver,
    gain_only: bool,
    has_searched: bool,
    stabilized_zero: Callable[[], Factored],
) -> tuple[Outcome, Matrix | None]:
    """Return what the iteration reaches from X, and with `gain_only` the gain that stands in for it.

    Until there has been a search, the iteration watches for instability. After one, the plant may be
    unstable, so a driver that wants to start over must do so from `stabilized_zero` and not from zero.
    """
    if gain_only:
        return solve_for_gain(equation, X, driver, watch=not has_searched)
    restart = stabilized_zero if has_searched else None
    return driver.solve(equation, X, watch_stability=not has_searched, restart=restart), None


def _closed_loop(equation: Riccati, X: Factored, K: Matrix | None) -> Pencil:
    """The closed loop of the gain K, or without one that of X."""
    feedback = equation.standard.feedback(X) if K is None else equation.feedback_of(K)
    return equation.standard.with_feedback(feedback)


def _is_stable_by_theory(equation: Riccati) -> bool:
    """Whether any semidefinite solution stabilizes, where that is cheaper to show than a search of its loop.

    It does if the equation `is_plain` and the plant is stable. Only a Hermitian plant is worth a search for
    that: its loop is no longer Hermitian, and harder to search.
    """
    plant = equation.pencil
    if not equation.is_plain:
        return False
    return plant.surely_stable() or (plant.hermitian and not len(unstable_modes(plant).values))
