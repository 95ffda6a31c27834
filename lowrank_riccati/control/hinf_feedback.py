"""H∞ state feedback (Doyle, Glover, Khargonekar and Francis, 1989), by a Riccati equation with indefinite R.

The level γ can be had if the equation with R = diag(I, −γ² I) for the inputs [u; w] has a stabilizing,
semidefinite solution. All such solutions lie close to one subspace, so the least γ is found by bisection on
a projection, and only the last equation is solved at full size.
"""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from scipy.linalg import schur

from ..core import checks
from ..core.errors import ConvergenceError, InputError, NoSolutionError
from ..core.factors import Factored, inner, principal_components
from ..core.linalg import Matrix, adjoint, hermitian_part
from ..core.results import LowRankSolution, Stats
from ..iterations.spectrum import unstable_modes
from ..iterations.subspace import Subspace
from ..pencils.feedback import close_loop
from ..solvers.methods import goes_dense
from ..solvers.options import Keywords
from ..solvers.session import collective
from ..systems.control import costs, riccati_options
from ..systems.solver import SystemSolver, opened
from ..systems.system import System

#: The returned γ exceeds the least one by no more than this fraction.
ACCURACY = 1e-3
#: The most equations of full size for one feedback.
ATTEMPTS = 5
#: Relative to its norm, a semidefinite X may have this much of a negative part, or of an asymmetric one.
ROUNDING = 1e-7
#: No γ is sought beyond this factor from the first guess.
RANGE = 1e12


class _Game:
    """The equations of one system for every γ, at full size and on the span of the solutions so far."""

    def __init__(self, solver: SystemSolver, controls: int) -> None:
        self._solver, self._m, self._pencil, self._units = (
            solver,
            controls,
            solver.pencil.H,
            solver.operators.units.H,
        )
        is_complex = self._pencil.is_complex or any(map(np.iscomplexobj, (*solver.ports, solver.D)))
        self._space = Subspace(self._pencil, complex if is_complex else float)
        if goes_dense(self._pencil, solver.system.p, solver.options):
            self._space.fill()

    def _weight(self, gamma: float) -> Matrix:
        return np.diag(np.where(np.arange(self._solver.system.m) < self._m, 1, -(gamma**2)))

    def regulator(self) -> LowRankSolution:
        """The solution for γ = ∞."""
        system, m = self._solver.system, self._m
        plant = System(system.A, system.B[:, :m], system.C, None, system.E)
        solver = replace(self._solver, system=plant, polynomial=[M[:, :m] for M in self._solver.polynomial])
        R, S = costs(solver, False, None, None, None)
        return solver.riccati(False, R=R, S=S)

    def learn(self, solution: LowRankSolution) -> None:
        """Add a solution's columns to the space, and project anew."""
        assert solution.Z is not None
        space, (B, F), workers = self._space, self._solver.ports, self._pencil.resources.workers
        if space.dimension < self._pencil.order:
            space.extend(self._units.to_states(solution.Z))
        self._H, self._right, left = space.standard_form()
        self._B = adjoint(self._right) @ inner(space.V, self._pencil.H.project_left(B), workers)
        self._F = adjoint(left) @ space.test(self._pencil.project_left(F))
        self._size = (
            np.linalg.norm(
                adjoint(left) @ space.test(self._pencil.apply_E(self._units.to_states(solution.Z)))
            )
            ** 2
        )

    def small_solution(self, gamma: float) -> Matrix | None:
        """The projected equation's stabilizing solution, if it has one and that is semidefinite."""
        B, F, D, k, size = self._B, self._F, self._solver.D, len(self._H), self._size or 1
        R = self._weight(gamma) + adjoint(D) @ D
        if np.linalg.eigvalsh(R[self._m :, self._m :]).max() >= 0:
            return None
        inverse, S = np.linalg.inv(R), F @ D
        loop, Q = adjoint(self._H) - B @ inverse @ adjoint(S), F @ adjoint(F) - S @ inverse @ adjoint(S)
        hamiltonian = np.block([[loop, -size * B @ inverse @ adjoint(B)], [-Q / size, -adjoint(loop)]])
        try:
            _, U, stable = schur(hamiltonian, sort="lhp") if k else (None, hamiltonian, 0)
            # This is congruent to the solution, and stays bounded where that has a pole in γ.
            product = adjoint(U[:k, :k]) @ U[k:, :k]
            lowest = np.linalg.eigvalsh(hermitian_part(product)).min(initial=0)
            if stable != k or max(np.abs(product - adjoint(product)).max(initial=0), -lowest) > ROUNDING:
                return None
            Y = size * hermitian_part(np.linalg.solve(U[:k, :k].T, U[k:, :k].T).T)
        except np.linalg.LinAlgError:
            return None
        values = np.linalg.eigvalsh(Y)
        return Y if values.min(initial=0) >= -ROUNDING * values.max(initial=0) else None

    def least_level(self, guess: float) -> float:
        """A γ that the projection can reach, between one and two thirds of `ACCURACY` above the least."""
        low, high, step = 0.0, np.inf, 2.0
        while high > (1 + ACCURACY / 3) * low and guess / RANGE < high and low < guess * RANGE:
            gamma = np.sqrt(low * high) if low and high < np.inf else low * step or min(high / step, guess)
            low, high = (gamma, high) if self.small_solution(gamma) is None else (low, gamma)
            step = min(step * step, 100)
        return high * (1 + ACCURACY / 3)

    def solve(self, gamma: float, Y: Matrix) -> LowRankSolution:
        """Solve at full size, starting from the projection's solution."""
        small, solver = Factored.graded(Y), self._solver
        Z = self._space.lift(self._right @ small[small.signs > 0].Z)
        start = LowRankSolution(
            Z=self._units.from_states(Z), residual=1, converged=False, history=Y[:0], stats=Stats()
        )
        R, S = costs(solver, False, self._weight(gamma), None, None)
        return solver.riccati(False, R=R, S=S, X0=start)

    def feedback(self, solution: LowRankSolution, gamma: float) -> LowRankSolution | None:
        """The solution with the gain of u alone, if X is semidefinite and that gain stabilizes."""
        assert solution.Z is not None
        assert solution.K is not None
        pencil, units, K = self._pencil, self._units, solution.K[: self._m]
        signs = np.ones(solution.rank) if solution.D is None else solution.D.diagonal()
        X = principal_components(Factored(units.to_states(solution.Z), signs), pencil.resources.workers)
        if X[X.signs < 0].norm() > ROUNDING * X.norm():
            return None
        B = pencil.H.project_left(self._solver.ports[0][:, : self._m])
        if len(unstable_modes(close_loop(pencil, units.to_equations(adjoint(K)), B)).values):
            return None
        return replace(solution, K=K, gamma=float(gamma))


def _too_small(gamma: float, least: float) -> NoSolutionError:
    advice = f"The least is about {least:.4g}; leave gamma out to get it." if least < np.inf else ""
    return NoSolutionError(f"No state feedback keeps the H∞ norm below gamma = {gamma:.6g}. {advice}".strip())


def _design(game: _Game, disturbances: Matrix, wanted: float | None) -> LowRankSolution:
    game.learn(regulator := game.regulator())
    # The regulator's H₂ norm has another unit than γ, but is a start for a search that widens fast.
    guess = (
        wanted or float(np.sqrt(np.linalg.norm(adjoint(disturbances) @ (regulator @ disturbances)))) or 1.0
    )
    gamma = wanted or game.least_level(guess)
    for attempt in range(ATTEMPTS):
        if not gamma < np.inf or (Y := game.small_solution(gamma)) is None:
            raise _too_small(gamma, game.least_level(guess))
        try:
            game.learn(solution := game.solve(gamma, Y))
            result = game.feedback(solution, gamma)
        except ConvergenceError as error:
            if error.partial is None or attempt == ATTEMPTS - 1:
                raise
            game.learn(error.partial)
            result = None
        if result is not None and (
            wanted or game.small_solution(gamma / (1 + ACCURACY)) is None or gamma < 2 * guess / RANGE
        ):
            return result
        gamma = wanted or game.least_level(gamma)
    raise _too_small(gamma, np.inf)


@collective
def hinf_feedback(
    system: System, disturbances: Any, gamma: float | None = None, **options: Unpack[Keywords]
) -> LowRankSolution:
    """Find a feedback u = −K x that keeps the H∞ norm from w to z = [C x + D u; u] below γ.

    Parameters
    ----------
    system
        The plant E x' = A x + B u + `disturbances` w, in continuous time. It may be unstable.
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

    Examples
    --------
    >>> round(hinf_feedback(System([[-1.0]], [1], [1]), [1]).gamma, 2)
    0.71
    """
    checked = riccati_options(system, options)
    if system.dt is not None or checked.method == "newton_adi":
        raise InputError('hinf_feedback is for continuous time, and for other methods than "newton_adi".')
    F = checks.dense_matrix("disturbances", disturbances, rows=system.n)
    if not F.any():
        raise InputError("disturbances is zero, so every gamma can be had. Use lqr.")
    gamma = None if gamma is None else checks.positive_number("gamma", gamma)
    D = np.hstack([system.D, np.zeros((system.p, F.shape[1]))])
    with opened(System(system.A, np.hstack([system.B, F]), system.C, D, system.E), checked) as solver:
        return _design(_Game(solver, system.m), F, gamma)
