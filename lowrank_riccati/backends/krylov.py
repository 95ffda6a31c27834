"""Preconditioned CG (Hestenes and Stiefel 1952) and BiCGSTAB (van der Vorst 1992), from x = 0.

SciPy has both, but its vector updates go through NumPy, which hands the interpreter's lock to another thread
for each. On vectors that fit the cache, two solves side by side then take as long as one after the other.
Here an update is one call of BLAS, in place.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs

from ..core.linalg import Vector

#: A linear map that returns a new vector.
Map = Callable[[Vector], Vector]
#: The most products with the matrix. A working preconditioner needs about two for each digit.
MOST_PRODUCTS = 120


def conjugate_gradients(multiply: Map, precondition: Map, b: Vector, tolerance: float) -> Vector:
    """Iterate until the residual's norm is below `tolerance`. Matrix and preconditioner are Hermitian."""
    axpy, dot = get_blas_funcs(("axpy", "dotc"), (b,))
    x, r, p, rho = np.zeros_like(b), b.copy(), None, 1.0
    for _ in range(MOST_PRODUCTS):
        z = precondition(r)
        rho, previous = dot(r, z), rho
        p = z if p is None else axpy(p, z, a=rho / previous)
        q = multiply(p)
        if not (rho and (curvature := dot(p, q))):
            break
        axpy(p, x, a=rho / curvature)
        axpy(q, r, a=-rho / curvature)
        if not dot(r, r).real > tolerance**2:
            break
    return x


def bicgstab(multiply: Map, precondition: Map, b: Vector, tolerance: float) -> Vector:
    """The same for any matrix. A breakdown ends the iteration early."""
    axpy, dot, scal = get_blas_funcs(("axpy", "dotc", "scal"), (b,))
    x, r, p, rho = np.zeros_like(b), b.copy(), b.copy(), dot(b, b)

    def advance(direction: Vector, image: Vector, length: complex) -> bool:
        """Take a step, and return whether another is needed."""
        axpy(direction, x, a=length)
        axpy(image, r, a=-length)
        return bool(length and dot(r, r).real > tolerance**2)

    for _ in range(MOST_PRODUCTS // 2):
        # A step of BiCG, with b as the shadow residual.
        v = multiply(z := precondition(p))
        if not ((overlap := dot(b, v)) and advance(z, v, alpha := rho / overlap)):
            break
        # A step of least residual.
        t = multiply(z := precondition(r))
        if not ((square := dot(t, t)) and advance(z, t, omega := dot(t, r) / square)):
            break
        rho, previous = dot(b, r), rho  # If this is zero, so is the next step, which ends the loop.
        axpy(r, scal(rho / previous * alpha / omega, axpy(v, p, a=-omega)))
    return x
