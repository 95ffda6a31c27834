"""The route for large symmetric definite models, such as heat flows: Galerkin with rough solves."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .. import kernels
from ..core.errors import ConvergenceError
from ..core.linalg import Matrix, Vector
from ..iterations.poles import Poles
from ..pencils.matrices import MatrixPencil
from ..pencils.operators import Operators
from ..projection.definite import DefiniteProjection
from ..projection.surrogate import Setback, Surrogate
from ..projection.sweep import gains
from ..solvers.journal import reporter
from ..solvers.options import Options
from ..systems.gramians import with_residuals
from ..systems.system import System
from .measure import Evidence
from .request import Request
from .result import Gramians
from .route import MOST_CHECKS, Route


def definite_pencil(system: System, operators: Operators) -> MatrixPencil | None:
    """The user's own pencil, if it is real, symmetric and definite, and complex shifts come cheaply.

    A Galerkin projection does not depend on units, so the pencil is not scaled.
    """
    is_real = not any(np.iscomplexobj(M) for M in (system.B, system.C, system.D))
    if not (
        is_real
        and system.dt is None
        and isinstance(operators.backend, str)
        and kernels.are_worthwhile(system.n)
    ):
        return None
    pencil = operators.for_rough_solves()
    if pencil.is_complex or not pencil.hermitian or pencil.factorizations.engine.batch == 1:
        return None
    return pencil if pencil.is_definite else None


class DefiniteRoute(Route):
    """All poles are real and stable, so none is searched for."""

    method = "galerkin"

    def __init__(
        self, system: System, pencil: MatrixPencil, request: Request, options: Options, reason: str
    ) -> None:
        super().__init__(system, request, reason)
        self.factorizations = pencil.factorizations
        self.resources = pencil.resources
        self.kept = []
        self.polynomial = [system.D]
        self._projection = DefiniteProjection(
            pencil, system.B, system.C.T, system.D, request.band, reporter(options)
        )

    def _surrogate(self, accuracy: float) -> Surrogate | Setback:
        surrogate = self._projection.settle(accuracy)
        if surrogate is None:
            reason = "rough solves do not resolve so small an error"
            return Setback(reason, ConvergenceError(f"The projection gave up: {reason}."))
        self.error = self._projection.error
        return surrogate

    def _search(self, known: Vector) -> None:
        return None

    def _set_aside(self, poles: Poles) -> bool:
        return False

    def _attend_to(self, poles: Poles) -> None:
        """There are none."""

    def _values(self, points: Vector) -> Evidence:
        with self.resources.phase("measurement"):
            values = self._projection.response(points)
        errors = gains(values - self._projection.surrogate().sweep(points))
        for point, error in zip(points, errors, strict=True):
            self._projection.doubt(abs(point), error)
        return Evidence(points, values)

    def _affordable(self, points: Vector) -> Vector:
        return points[:MOST_CHECKS]

    def evaluate(self, frequencies: Vector, off_axis: bool) -> Evidence:
        """Where the reduced model is weakest, and with the lanes that are left, where the surrogate is."""
        chosen = np.unique(np.r_[0.0, frequencies[:2]]) if off_axis else frequencies[:2]
        points, values = self._values(1j * np.r_[chosen, self._projection.weakest(MOST_CHECKS - len(chosen))])
        count = len(chosen)
        self.resonances = Evidence(points[count:], values[count:])
        return Evidence(points[:count], values[:count])

    def static_gain(self) -> Matrix:
        (X,) = self.factorizations.solve([0.0], [self.system.B], False, 1e-12)
        return self.system.D - self.system.C @ X

    def gramians(self, surrogate: Surrogate, Zp: Matrix, Zq: Matrix) -> Callable[[], Gramians]:
        # Each factor is as large as the basis, and few users look at them.
        return partial(
            with_residuals, self.system, lambda: (surrogate.right(Zp), surrogate.left(Zq)), [], self.method
        )
