"""The Lyapunov equation of a bilinear or stochastic model: A X E* + E X A* + Σ Nₖ X Nₖ* + B B* = 0.

X is the sum of a Neumann series (Damm, 2008), in which each term solves a plain equation for what the Nₖ make
of the last. All share their factorizations, and the later a term, the fewer digits it needs. The series is
geometric in the end, so its ratio soon shows whether it diverges.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core import checks
from ..core.errors import InputError, NoSolutionError
from ..core.factors import Factored, column_norms, principal_components
from ..core.linalg import Matrix, Operator, adjoint
from ..core.results import LowRankSolution
from ..iterations.compression import Limits, compress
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
from .verification import Outcome, is_rounding, verify

#: The share of the tolerance for the errors of all terms together, and for the part of the series left out.
TERMS_SHARE, TAIL_SHARE = 0.3, 0.3
#: The share of what is left for errors that the next term may spend.
SPENDING = 0.1
#: The series diverges if so many ratios in a row are at least 1, and the last two agree to this fraction of
#: their excess over 1. Transient growth does not keep its pace.
RISING, STEADY = 3, 0.05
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
        self.units, self._N = units, N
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


def _series(equation: Bilinear, driver: Driver, X: Factored, source: Factored, tol: float) -> Outcome:
    """Add to X the solution for the constant term `source`."""
    pencil, spare, sizes, stop = equation.pencil, TERMS_SHARE * tol, [], Stop.REACHED
    limits = Limits(None, equation.weights_at(X, 1))
    while (size := equation.relative_size(source)) > TAIL_SHARE * tol and stop not in ABANDONED:
        allowed, spare = SPENDING * spare, max((1 - SPENDING) * spare, 0.05 * tol)
        accuracy = float(np.clip(allowed / size, 1e-14, 1e-2))
        source = principal_components(source, pencil.resources.workers, floor=accuracy * source.norm() / 3)
        sizes.append(float(np.sum(column_norms(source.Z) ** 2)))
        _require_convergence(sizes)
        term = driver.solve(Lyapunov(pencil, source.Z, np.diag(source.signs)), X[:0], tol=accuracy)
        X, source, stop = X + term.X, equation.coupled(term.X), term.stop or stop
        if X.rank > 4 * term.X.rank + 100:
            X = compress(pencil, X, allowed * equation.scale(X) / 10, limits)
    return verify(equation, compress(pencil, X, 0.1 * tol * equation.scale(X), limits), tol, stop)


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
    pencil, units = (pencil.H, operators.units.H) if transposed else (pencil, operators.units)
    require_room("C" if transposed else "B", W, operators.resources)
    operators.require_consistent(W, transposed)
    N = [adjoint(term) if isinstance(term, np.ndarray) else term.T.conj() for term in N] if transposed else N
    equation = Bilinear(pencil, W, checks.weight_matrix("weight", weight, W.shape[1]), N, units)
    dense, tol = goes_dense(pencil, equation.constant.rank, options), options.tol
    if dense:
        require_stable(pencil)
    driver, best = Driver(pencil, options, dense), verify(equation, initial_guess(equation, X0), tol)
    for _ in range(ROUNDS):
        if best.residual <= tol or best.stop in ABANDONED:
            break
        X, source = best.X, equation.constant
        if X.rank:
            source = residual_factors(pencil, X, equation.rest(X), 0.02 * tol * equation.scale(X))
        outcome = _series(equation, driver, X, source, tol)
        best = outcome if outcome.residual < best.residual else best._replace(stop=outcome.stop)
    is_done = best.stop not in ABANDONED and (
        best.residual <= tol or is_rounding(equation, best, normwise=True)
    )
    return driver.finish(equation, best._replace(stop=None) if is_done else best)
