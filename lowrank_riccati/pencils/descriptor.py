"""A pencil with a singular E, restricted to its finite eigenvalues.

The equations are then the projected ones of Stykel (2004).
"""

from functools import cached_property

from ..core.linalg import Matrix
from .base import Pencil, Wrapper
from .manifold import Manifold


class DescriptorPencil(Wrapper):
    """A shifted solve maps projected right-hand sides onto the manifold, so only the data need projecting.

    Projecting each solve as well would do harm. At index 2 and above a projection differentiates, which on
    a stiff circuit adds larger errors than the drift that it removes.

    In discrete time `base` is a Cayley pencil. That has moved the infinite eigenvalues to +1, where
    rounding errors would grow, so there each product with E is projected too.
    """

    def __init__(self, base: Pencil, manifold: Manifold, discrete: bool) -> None:
        super().__init__(base)
        self.manifold, self.discrete, self.order = manifold, discrete, manifold.order

    @cached_property
    def H(self) -> Pencil:
        return DescriptorPencil(self.base.H, self.manifold.H, self.discrete)

    def apply_E(self, V: Matrix) -> Matrix:
        product = self.base.apply_E(V)
        return self.project_left(product) if self.discrete else product

    def solve_E(self, W: Matrix) -> Matrix:
        return self.base.solve_E(W) if self.discrete else self.manifold.solve_E(W)

    def project_left(self, W: Matrix) -> Matrix:
        return self.manifold.project_left(W)

    def project_right(self, V: Matrix) -> Matrix:
        return self.manifold.project_right(V)
