"""Solve a small problem in one step, on a basis of all the states that its constraints allow."""

from collections.abc import Iterator
from contextlib import suppress

from ..core.errors import Error
from ..core.factors import Factored
from ..core.linalg import adjoint
from .galerkin import project
from .problem import Problem, Step
from .subspace import Subspace


def whole_space(problem: Problem) -> Iterator[Step]:
    """Yield the solution by the dense back end, unless it finds none."""
    from ..dense import lyapunov_factor

    space = Subspace(problem.pencil, problem.dtype)
    space.fill()
    if problem.constant.definite and not problem.G.size:
        # A factor that is computed as such has twice the digits in its small singular values.
        with suppress(Error):
            H, right, left = space.standard_form()
            C = adjoint(space.test(problem.constant.Z)) @ left
            Z = space.lift(right @ lyapunov_factor(adjoint(H), C))
            yield Step(0.0, [], space.dimension, lambda: Factored.positive(Z))
            return
    projected = project(problem, space)
    if projected is not None:
        yield Step(projected.estimate, [], space.dimension, projected.solution)
