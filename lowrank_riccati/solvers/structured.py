"""The equations of a lightly damped structure, by Galerkin projection of its M, damping and K.

On the first-order form, ADI needs a factorization for every resonance, and its Ritz values stray across
the axis. The structure's own projection is stable at every size, and finds the resonances from one real
factorization. A ladder of real poles then adds the overdamped modes, which matter only to the residual.
A Riccati equation is solved once by doubling, and on each larger space takes one Newton step.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ..core.errors import ConvergenceError, Error
from ..core.factors import Factored, combine, inner
from ..core.linalg import Matrix, adjoint
from ..iterations.basis import NotDefinite
from ..pencils.feedback import ClosedLoop
from ..pencils.operators import Operators
from ..projection.refinement import LARGEST, Refinement
from ..projection.rigid import rigid_error
from ..projection.structure import Structure, structure_of
from ..projection.surrogate import Surrogate
from ..projection.sweep import Band, eig_by_pairs
from .driver import Driver
from .equations import Equation
from .journal import LARGEST_ROUNDING
from .monitor import Stop
from .options import Options
from .verification import Outcome, is_rounding, verify, verify_semidefinite

#: ADI keeps the structures whose K x cancels less than this.
STIFF = 1e4
#: It also keeps those whose slow modes all have more than this ratio of damping.
LIGHT = 0.2
#: The relative change of the response at which the first equation is solved.
FIRST_ACCURACY = 1e-5
#: The ratio between neighbouring frequencies of the ladder.
RUNG = 5.0
#: The steps that each of them takes in a round.
RUNG_STEPS = 4
#: The residual is given up when two rounds together have gained less than this factor.
PROGRESS = 3.0
#: The relative change, in energy coordinates, at which a gain or a Gramian has settled.
SETTLED = 1e-6
#: The order from which uncoupled modes are not handed to the doubling back end.
CLOSED_FORM = 300
#: Beyond this dimension, a settled gain is not worth more work for its residual.
ENOUGH_FOR_A_GAIN = 200


def find_structure(
    operators: Operators, options: Options, B: Matrix, C: Matrix, D: Matrix, band: Band | None = None
) -> Structure | None:
    """A continuous-time model as a structure with its first factorization, unless a method was named."""
    if options.method != "auto" or options.shifts is not None:
        return None
    structure = structure_of(operators, B, C, D)
    if structure is None:
        return None
    try:
        structure.begin(band)
    except NotDefinite:
        return None
    return structure


def _ladder(structure: Structure) -> list[float]:
    """Real poles s at which s² M + s D + K weighs the modes of each decade of frequencies."""
    masses = np.abs(structure.matrices.M.diagonal())
    drags = np.abs(structure.matrices.D.diagonal())
    springs = np.abs(structure.matrices.K.diagonal())
    lag = float(np.median(drags[springs > 0] / springs[springs > 0]))
    lowest = RUNG * np.sqrt(structure.shift)
    highest = max(np.sqrt((springs[masses > 0] / masses[masses > 0]).max()), lowest)
    frequencies = np.geomspace(lowest, highest, int(np.log(highest / lowest) / np.log(RUNG)) + 2)
    return (frequencies * (1 + lag * frequencies)).tolist()


def _small_lyapunov(H: Matrix, constant: Factored) -> Factored:
    """Solve H Y + Y H* + constant = 0 for a stable H, however stiff."""
    from ..dense.gramians import gramian_pair

    modes = eig_by_pairs(H) if len(H) > CLOSED_FORM else None
    if modes is not None:
        # Uncoupled modes have a closed form, which for a Gramian of high rank is many times cheaper.
        poles = modes[0]
        vectors = sp.csr_array(modes[1])
        forcing = Factored(np.linalg.solve(modes[1], constant.Z), constant.signs).to_dense()
        Y = vectors @ adjoint(vectors @ (forcing / -np.add.outer(poles, poles.conj())))
        Y = Factored.graded(Y if np.iscomplexobj(H) or np.iscomplexobj(constant.Z) else Y.real)
        return Y[Y.signs > 0] if constant.definite else Y
    Y = constant[:0]
    for sign in np.unique(constant.signs):
        W = constant[constant.signs == sign].Z
        Y = Y + sign * Factored.positive(gramian_pair(H, W, W[:, :0].T)[0])
    return Y


class _Galerkin:
    """Solves one equation on the structure's present space."""

    def __init__(self, structure: Structure, equation: Equation, transposed: bool) -> None:
        self._structure = structure
        self._equation = equation
        self._transposed = transposed
        self._feedback: Matrix | None = None
        self._previous = equation.constant[:0]
        #: By how much the last solve has moved the feedback, or without one X itself.
        self.change = np.inf

    def _bases(self, whole: Surrogate) -> tuple[Matrix, Matrix, Matrix]:
        """Return H, V and W with W* E V = I and W* A V = H, for the equation's pencil."""
        H, V, W = self._structure.projection(whole)
        if self._transposed:
            H = adjoint(H)
            V, W = W, V
        units = self._equation.units
        return H, self._equation.pencil.project_right(units.to_states(V)), units.H.to_states(W)

    def _riccati(self, H: Matrix, constant: Factored, G: Matrix, L: Matrix | None) -> Factored:
        """A Newton step from the feedback L = Y G, or failing that from the solution by doubling."""
        from ..dense import without_warnings

        J = self._equation.standard.J

        def newton_step(L: Matrix) -> Factored:
            return _small_lyapunov(H - (L * J) @ adjoint(G), constant + Factored(L, J * np.ones(L.shape[1])))

        if L is not None:
            with suppress(ConvergenceError):
                return newton_step(L)
        return newton_step(without_warnings.care(adjoint(H), constant.to_dense(), (G * J) @ adjoint(G)) @ G)

    def solve(self, whole: Surrogate) -> Factored:
        problem = self._equation.standard
        H, V, W = self._bases(whole)
        workers = problem.workers
        constant = Factored(inner(W, problem.constant.Z, workers), problem.constant.signs)
        if not problem.G.size:
            Y = _small_lyapunov(H, constant)
            earlier = Factored(inner(W, self._previous.Z, workers), self._previous.signs)
            self.change = float(np.linalg.norm((Y - earlier).to_dense()) / (Y.norm() or 1))
            X = Factored(combine(V, Y.Z, workers), Y.signs)
            self._previous = Factored(problem.pencil.apply_E(X.Z), X.signs)
            return X
        G = inner(V, problem.G, workers)
        if isinstance(problem.pencil, ClosedLoop):
            H = H - inner(W, problem.pencil.L, workers) @ inner(problem.pencil.G, V, workers)
        before = None if self._feedback is None else inner(W, self._feedback, workers)
        Y = self._riccati(H, constant, G, before)
        if before is not None:
            self.change = float(np.linalg.norm(Y @ G - before) / (np.linalg.norm(before) or 1))
        self._feedback = problem.pencil.apply_E(combine(V, Y @ G, workers))
        return Factored(combine(V, Y.Z, workers), Y.signs)


def _suitable(
    operators: Operators, forces: Matrix | None, outputs: Matrix | None, is_linear: bool
) -> Structure | None:
    """The structure, if ADI would do badly on it. A missing port is placed where the other one is."""
    n = operators.n // 2
    if forces is None:
        assert outputs is not None
        loads = adjoint(np.vstack([outputs[:, :n], outputs[:, n : 2 * n]]))
        forces = np.vstack([np.zeros((operators.n - n, loads.shape[1])), loads])
    outputs = adjoint(np.roll(forces, n, axis=0)) if outputs is None else outputs
    structure = structure_of(operators, forces, outputs, np.zeros((len(outputs), forces.shape[1])))
    if structure is None or not structure.matrices.D.nnz:
        return None
    diagonal = np.abs(structure.matrices.K.diagonal())
    if (2 * diagonal - abs(structure.matrices.K).sum(axis=1) > diagonal / STIFF).all():
        return None  # Gershgorin's theorem bounds the cancellation, with no factorization.
    structure.begin()
    if structure.rigid and is_linear:
        raise rigid_error(structure.rigid)
    return structure if structure.cancellation > STIFF else None


def _rounds(
    refinement: Refinement, structure: Structure, equation: Equation, driver: Driver, transposed: bool
) -> Outcome:
    """Grow the space until X has settled, and then for as long as its residual is needed and falls."""
    galerkin = _Galerkin(structure, equation, transposed)
    tol = driver.options.tol
    best: Outcome | None = None
    shortfalls: list[float] = []
    while True:
        with structure.resources.phase("projected"):
            X = galerkin.solve(structure.surrogate())
        outcome = verify_semidefinite(equation, X, tol, Stop.NO_LOW_RANK)
        driver.journal.record("structure", outcome.residual, X.rank)
        outcome = outcome._replace(error=0.0 if galerkin.change <= SETTLED else galerkin.change / SETTLED)
        if best is None or (outcome.error, outcome.residual) <= (best.error, best.residual):
            best = outcome
        if best.is_settled and (best.residual <= tol or not equation.needs_residual):
            return best._replace(stop=None)
        if len(driver.journal.history) >= driver.options.maxiter:
            return best._replace(stop=Stop.MAXITER)
        shortfalls.append(best.residual if best.is_settled else best.error * max(best.residual, 1))
        has_stalled = len(shortfalls) > 2 and shortfalls[-3] < PROGRESS * shortfalls[-1]
        has_gain = best.is_settled and bool(equation.standard.G.size)
        if has_stalled or structure.dimension > (ENOUGH_FOR_A_GAIN if has_gain else LARGEST):
            break
        # Until X has settled, the small equation is spared the stiffest modes.
        for pole in _ladder(structure) if best.is_settled else []:
            structure.grow(pole, RUNG_STEPS)
        refinement.extend()
    if not best.is_settled:
        return best
    # The residual of a slender structure is far larger in any units that make its unknowns alike.
    least = best._replace(scaled=min(best.scaled, best.residual))
    is_explained = best.residual <= LARGEST_ROUNDING and is_rounding(
        equation, least, normwise=best.residual < 1e-6
    )
    return best._replace(stop=None if is_explained else Stop.SETTLED)


def solve_structure(
    operators: Operators,
    equation: Equation,
    start: Factored,
    driver: Driver,
    transposed: bool,
    forces: Matrix | None,
    outputs: Matrix | None,
) -> Outcome | None:
    """Solve, or return None if the model is no lightly damped, stiff structure, or `start` will do.

    `forces` and `outputs` are the system's B and C in the user's units, as far as the equation has them.
    """
    options = driver.options
    if equation.discrete or options.shifts is not None or not operators.is_second_order:
        return None
    if start.rank and verify(equation, start, options.tol).residual <= options.tol:
        return None
    try:
        structure = _suitable(operators, forces, outputs, is_linear=not equation.standard.G.size)
        if structure is None:
            return None
        refinement = Refinement(structure, None, structure.flexible_part)
        first = refinement.settle(np.inf)
    except NotDefinite:
        return None
    assert isinstance(first, Surrogate)
    slow = sorted(first.sweep.rates, key=abs)[:6]
    if not structure.is_passive or all(-pole.real > LIGHT * abs(pole) for pole in slow):
        return None
    try:
        settled = refinement.settle(FIRST_ACCURACY)
        if isinstance(settled, Surrogate):
            return _rounds(refinement, structure, equation, driver, transposed)
        if refinement.is_small:
            refinement.fill()
            return _rounds(refinement, structure, equation, driver, transposed)
    except (NotDefinite, Error):
        return None
    raise settled.error
