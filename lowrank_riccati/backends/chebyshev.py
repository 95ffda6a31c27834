"""Chebyshev iteration in single precision: a smoother, and for a large shift a whole preconditioner.

For M x = b let x = S⁻¹ y, with a diagonal S that centres the spectrum of G = I − M S⁻¹ on zero. Jacobi's
iteration is y ← G y + b. If the spectrum lies in an ellipse with the foci ±ρ, the best polynomial is
Chebyshev's (Manteuffel 1977; as a smoother, Adams, Brezina, Hu and Tuminaro 2003). In monic form,

    uₖ₊₁ = G uₖ + σₖ b − qₖ uₖ₋₁,    σₖ₊₁ = σₖ − qₖ σₖ₋₁,    yₖ = uₖ/σₖ,

with q₁ = ρ²/2 and ρ²/4 from then on, a step is one product and two passes over a vector.
"""

import numpy as np
from scipy.linalg import get_blas_funcs

from ..core.linalg import Matrix, Vector
from .stencil import Stencil, accumulator

#: A smoother takes this many steps, against the eigenvalues above this fraction of the largest.
SMOOTHING_STEPS, ROUGH = 2, 0.125
#: Steps for each unit of √κ, where the iteration stands alone. With CG's help they gain over a digit.
STEPS_PER_ROOT = 1.3
#: Beyond this many steps, a coarser grid is quicker: for entries stored by rows, and by diagonals.
MOST_STEPS, MOST_BANDED_STEPS = 8, 48
#: A mass matrix is smallest on rough vectors, at about this fraction of its largest eigenvalue.
MASS_FLOOR = 0.125


class Chebyshev:
    """The iteration for the matrix with these `entries`, which are in single precision and near 1 at most.

    `skew` holds the row sums of the magnitudes of its skew-Hermitian part.
    """

    def __init__(self, stencil: Stencil, entries: Matrix, skew: Vector | float) -> None:
        diagonal, sums = entries[stencil.diagonal], stencil.row_sums(np.abs(entries))
        size = np.abs(diagonal)
        phase = np.divide(diagonal.conj(), size, out=np.ones_like(diagonal), where=size > 0)
        # With half the row sum in place of a weak diagonal, no eigenvalue exceeds 2, whatever the stencil.
        inverse = 1 / np.maximum(np.maximum(size, sums / 2), np.float32(1e-30))
        largest = float((sums * inverse).max()) or 1.0
        # An elliptic operator is smallest on the constant vector. Gershgorin's discs may say more.
        on_constants = float(((stencil.row_sums(entries) * phase).real * inverse).min())
        by_discs = float(((2 * size - sums) * inverse).min())
        least = max(by_discs, min(on_constants, MASS_FLOOR * largest))

        steps = STEPS_PER_ROOT * np.sqrt(largest / least) if least > 0 else np.inf
        #: Whether the iteration deals with the whole spectrum, and needs no coarser grid.
        self.stands_alone = steps <= (MOST_BANDED_STEPS if stencil.is_banded else MOST_STEPS)
        self._steps = int(np.ceil(steps)) if self.stands_alone else SMOOTHING_STEPS
        least = least if self.stands_alone else ROUGH * largest

        centre, width = (largest + least) / 2, (largest - least) / 2
        # Convection and a complex shift lift the spectrum off the axis. A circle gives Jacobi's iteration.
        lift = skew + np.abs(phase.imag) * (sums - size) if np.iscomplexobj(phase) else skew
        height = min(float((lift * inverse).max()), width)
        self._focus_squared = (width**2 - height**2) / centre**2

        #: The diagonal of S⁻¹.
        self.scales: Vector = phase * inverse / np.float32(centre)
        G = stencil.scale_columns(entries, -self.scales)
        G[stencil.diagonal] += 1
        self._add_product = accumulator(stencil.matrix(G))
        self._blas = get_blas_funcs(("axpy", "scal"), (G,))

    def iterate(self, b: Vector, start: Vector | None = None) -> Vector:
        """Return y after the steps from `start`, which is overwritten, or from zero."""
        axpy, scal = self._blas
        u, previous = b.copy(), start
        if start is not None:
            self._add_product(start, u)
        sigma, previous_sigma, q = 1.0, 1.0, self._focus_squared / 2
        for _ in range(self._steps - 1):
            following = b.copy() if previous is None else axpy(b, scal(-q, previous), a=sigma)
            self._add_product(u, following)
            u, previous = following, u
            sigma, previous_sigma, q = sigma - q * previous_sigma, sigma, self._focus_squared / 4
        return scal(1 / sigma, u)

    def residual(self, b: Vector, y: Vector) -> Vector:
        """Return b − M S⁻¹ y."""
        r = b - y
        self._add_product(y, r)
        return r
