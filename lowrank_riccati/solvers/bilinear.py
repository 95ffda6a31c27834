"""The Lyapunov equation of a bilinear or stochastic model: A X E* + E X A* + Σ Nₖ X Nₖ* + B B* = 0.

X is the sum of a Neumann series (Damm, 2008), in which each term solves a plain equation for what the Nₖ make
of the last. All share their factorizations, and the later a term, the fewer digits it needs. The series is
geometric in the end, so its ratio soon shows whether it diverges, and if not, lets its tail be summed
at once.
"""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import checks
from ..core.errors import InputError, NoSolutionError
from ..core.factors import Factored, column_norms, inner, principal_components
from ..core.linalg import EPS, Matrix, Operator, adjoint
from ..core.parallel import Workers
from ..core.results import LowRankSolution
from ..iterations.compression import Limits, compress
from ..iterations.gauge import MIXED_OUTPUTS, mixing
from ..iterations.spectrum import require_stable
from ..pencils.base import Pencil
from ..pencils.operators import Operators
from ..pencils.scaling import Units
from .driver import Driver
from .equations import Lyapunov
from .methods import goes_dense
from .monitor import ABANDONED, Stop
from .options import Options
from .residual import residual_factors
from .session import require_room
from .starts import initial_guess
from .structured import solve_structure
from .verification import Outcome, is_rounding, verify, verify_semidefinite

#: The share of the tolerance for the errors of all terms together.
TERMS_SHARE = 0.3
#: The share for the part of the series that is left out.
TAIL_SHARE = 0.3
#: The share of what is left for errors that the next term may spend.
SPENDING = 0.1
#: The series diverges if so many ratios in a row are at least 1, and they are steady.
RISING = 3
#: They are if the last two agree to this fraction of their excess over 1, as in transient growth they do not.
STEADY = 0.05
#: A tail is summed at once if that leaves less than this share of the next term to be solved for.
GEOMETRIC = 0.1
#: The terms of a structure settle to about this, and its series needs no more.
SETTLED = 1e-7
#: The most series for one equation: the later ones correct the first.
ROUNDS = 3


def checked_terms(N: Any, n: int) -> list[Operator]:
    """Return the matrices Nₖ. A single one need not be in a list."""
    if N is None:
        return []
    if sp.issparse(N) or (hasattr(N, "shape") and len(N.shape) == 2):
        N = [N]
    if not isinstance(N, list | tuple | np.ndarray):
        raise InputError(f"N must be a list of n × n matrices, not {type(N).__name__}.")
    return [checks.square_operator(f"N[{k}]", term, n) for k, term in enumerate(N)]


class Bilinear(Lyapunov):
    """The equation in well-scaled units, with the Nₖ in the user's."""

    def __init__(self, pencil: Pencil, W: Matrix, weight: Matrix, N: list[Operator], units: Units) -> None:
        super().__init__(pencil, units.to_equations(W), weight)
        self.units = units
        self._N = N
        self.is_real = self.is_real and all(term.dtype.kind != "c" for term in N)

    def coupled(self, X: Factored) -> Factored:
        """Σ Nₖ X Nₖ*."""
        Z = self.units.from_states(X.Z)
        images = (self.pencil.project_left(self.units.to_equations(term @ Z)) for term in self._N)
        return sum((Factored(image, X.signs) for image in images), X[:0])

    def rest(self, X: Factored) -> Factored:
        return self.constant + self.coupled(X)

    def relative_size(self, W: Factored) -> float:
        """The norm of a residual, relative to the constant term, in the units in which that is larger."""
        return max(W.weighted_norm(w) / self.constant.weighted_norm(w) for w in (None, self.weights))


def _require_convergence(sizes: list[float]) -> None:
    ratios = np.divide(sizes[1:], sizes[:-1])[-RISING:]
    is_steady = len(ratios) == RISING and abs(ratios[-1] - ratios[-2]) <= STEADY * (ratios[-1] - 1) + 1e-6
    if (is_steady and ratios.min() > 1 - 1e-6) or sizes[-1] > 1e30 * sizes[0]:
        raise NoSolutionError(
            f"The terms of N grow by a factor of {ratios[-1]:.4g} each, so the model is not stable in the "
            "mean square and the Gramian does not exist. It does for N times less than "
            f"{ratios[-1] ** -0.5:.3g}."
        )


def _geometric_tail(source: Factored, following: Factored, workers: Workers) -> tuple[float, Factored]:
    """Return a factor for the term of `source`, and the source that is then left (Aitken's process).

    If `following` is ρ `source`, the term times 1/(1 − ρ) stands for all later ones too.
    """

    def product(X: Factored, Y: Factored) -> float:
        return float(X.signs @ np.abs(inner(X.Z, Y.Z, workers)) ** 2 @ Y.signs)

    ratio = product(source, following) / product(source, source)
    if not 0 < ratio < 1 - 1e-6:
        return 1.0, following
    factor = 1 / (1 - ratio)
    noise = 100 * EPS * factor * following.norm()
    rest = principal_components(factor * (following - ratio * source), workers, floor=noise)
    return (factor, rest) if rest.norm() < GEOMETRIC * following.norm() else (1.0, following)


class _Series:
    """Sums the series, with each term by the route that the plain equation would take."""

    def __init__(self, operators: Operators, equation: Bilinear, driver: Driver, transposed: bool) -> None:
        self._operators = operators
        self._equation = equation
        self._driver = driver
        self._transposed = transposed
        #: Whether the terms are those of a lightly damped structure. None until the first has been tried.
        self.is_structure: bool | None = (
            None if driver.options.method == "auto" and not driver.is_dense else False
        )

    def _on_structure(self, term: Lyapunov, accuracy: float) -> Outcome | None:
        # A few mixtures of many loads stir up the same modes, so X settles. Its residual does not fall.
        mixtures = mixing(term.constant.rank)
        driver = copy(self._driver)
        driver.options = replace(driver.options, tol=accuracy if len(mixtures) <= MIXED_OUTPUTS else np.inf)
        W = term.units.from_equations(term.constant.Z) @ mixtures
        ports = (None, adjoint(W)) if self._transposed else (W, None)
        return solve_structure(self._operators, term, term.constant[:0], driver, self._transposed, *ports)

    def _term(self, source: Factored, accuracy: float) -> Outcome:
        """Solve the plain equation for the constant term `source`."""
        term = Lyapunov(self._equation.pencil, source.Z, np.diag(source.signs))
        if self.is_structure is not False:
            in_users_units = copy(term)
            in_users_units.units = self._equation.units
            outcome = self._on_structure(in_users_units, accuracy)
            self.is_structure = self.is_structure or outcome is not None
            if outcome is not None:
                return outcome
        return self._driver.solve(term, source[:0], tol=accuracy)

    def added_to(self, X: Factored, source: Factored) -> Outcome:
        """Add to X the solution for the constant term `source`."""
        equation = self._equation
        pencil = equation.pencil
        tol = self._driver.options.tol
        limits = Limits(None, equation.weights_at(X, 1))
        spare = TERMS_SHARE * tol
        sizes: list[float] = []
        stop = Stop.REACHED
        peak = 0.0
        while stop not in ABANDONED:
            size = equation.relative_size(source)
            allowed = SPENDING * spare
            spare = max(spare - allowed, 0.05 * tol)
            if self.is_structure:
                # Its residual is no measure, so its later terms are held against each other.
                peak = max(peak, size)
                allowed = max(allowed, SPENDING * SETTLED * peak)
            if size <= max(TAIL_SHARE * tol, SETTLED * peak):
                break
            accuracy = float(np.clip(allowed / size, 1e-14, 1e-2))
            source = principal_components(
                source, pencil.resources.workers, floor=accuracy * source.norm() / 3
            )
            sizes.append(float(np.sum(column_norms(source.Z) ** 2)))
            _require_convergence(sizes)
            term = self._term(source, accuracy)
            following = equation.coupled(term.X)
            factor, source = _geometric_tail(source, following, pencil.resources.workers)
            if self.is_structure and following.definite and not source.definite:
                # Terms of both signs would have to cancel, which a slender structure's factors do not bear.
                factor, source = 1.0, following
            X = X + factor * term.X
            if factor > 1:
                sizes.clear()
            stop = term.stop or stop
            if self.is_structure and stop is Stop.REACHED:
                stop = Stop.SETTLED
            if X.rank > 4 * term.X.rank + 100:
                X = compress(pencil, X, 0.003 * tol * equation.scale(X), limits)
        X = compress(pencil, X, 0.1 * tol * equation.scale(X), limits)
        return verify_semidefinite(equation, X, tol, stop)


def solve_bilinear(
    operators: Operators,
    pencil: Pencil,
    W: Matrix,
    N: list[Operator],
    options: Options,
    transposed: bool,
    weight: Any,
    X0: Any,
) -> LowRankSolution:
    """Solve for W = B, or if `transposed` for W = C*. Data and result are in the user's units."""
    units = operators.units
    if transposed:
        pencil = pencil.H
        units = units.H
        N = [term.T.conj() if sp.issparse(term) or isinstance(term, np.ndarray) else term.H for term in N]
    require_room("C" if transposed else "B", W, operators.resources)
    operators.require_consistent(W, transposed)
    equation = Bilinear(pencil, W, checks.weight_matrix("weight", weight, W.shape[1]), N, units)
    driver = Driver(pencil, options, goes_dense(pencil, equation.constant.rank, options))
    if driver.is_dense and equation.constant.rank:
        require_stable(pencil)
    series = _Series(operators, equation, driver, transposed)
    tol = options.tol
    best = verify(equation, initial_guess(equation, X0), tol)
    for _ in range(ROUNDS):
        if best.residual <= tol or best.stop in ABANDONED or series.is_structure:
            break
        X = best.X
        source = equation.constant
        if X.rank:
            source = residual_factors(pencil, X, equation.rest(X), 0.02 * tol * equation.scale(X))
        outcome = series.added_to(X, source)
        is_better = outcome.residual < best.residual or series.is_structure
        best = outcome if is_better else best._replace(stop=outcome.stop)
    if best.stop in ABANDONED:
        return driver.finish(equation, best)
    if best.residual <= tol or is_rounding(equation, best, normwise=True):
        return driver.finish(equation, best._replace(stop=None))
    return driver.finish(equation, best)
