"""The solution of a problem on a subspace, by the dense back end, and its residual from small matrices."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.errors import Error
from ..core.factors import Factored, column_norms, combine, inner
from ..core.linalg import EPS, Matrix, Vector, adjoint
from .problem import Problem, Step
from .ritz import solve_small
from .subspace import Subspace


class Projected(NamedTuple):
    """X = V Y V*, whose residual is P J* + J P* up to a term in P P*."""

    space: Subspace
    Y: Matrix
    estimate: float
    #: The level below which `estimate` is rounding.
    noise: float
    #: The singular values of J.
    sizes: Vector
    #: J = E V @ coordinates.
    coordinates: Matrix
    #: The projection of the closed loop E⁻¹ (A − E X G G*).
    loop: Matrix

    def solution(self) -> Factored:
        """X in factors."""
        return _lift(self.space, self.Y)


def dominant(N: Matrix, problem: Problem, cutoff: float = 1e-7) -> Matrix:
    """An orthonormal basis of N's range, largest directions first, down to `cutoff` times the largest."""
    values, vectors = np.linalg.eigh(inner(N, N, problem.workers))
    keep = np.flatnonzero(values > cutoff**2 * values.max(initial=0))[::-1]
    return combine(N, vectors[:, keep] / np.sqrt(values[keep]), problem.workers)


def _solve(problem: Problem, space: Subspace) -> tuple[Matrix, Matrix, Matrix, Matrix] | None:
    """Return Y, and H, w and G of its equation H Y + Y H* − Y G G* Y + w S w* = 0, if that has a solution."""
    from ..dense import without_warnings

    standard = solve_small(space.E, np.hstack([space.A, space.test(problem.constant.Z)]))
    H, w = np.hsplit(standard, [space.dimension])
    G = inner(space.V, problem.G, problem.workers)
    Q = Factored(w, problem.constant.signs).to_dense()
    try:
        if G.size:
            return without_warnings.care(adjoint(H), Q, (G * problem.J) @ adjoint(G)), H, w, G
        return without_warnings.lyapunov(adjoint(H), Q), H, w, G
    except Error:
        return None


def _lift(space: Subspace, Y: Matrix) -> Factored:
    small = Factored.graded(Y)
    return Factored(space.lift(small.Z), small.signs)


def project(problem: Problem, space: Subspace) -> Projected | None:
    """Solve on `space`. Return None if the projected equation has no solution, which a larger one may."""
    pencil = problem.pencil
    workers = problem.workers
    W = problem.constant.Z
    S = problem.constant.signs
    solved = _solve(problem, space)
    if solved is None:
        return None
    Y, H, w, G = solved
    Q = (w * S) @ adjoint(w)

    # With U = W − E V w, the residual is N (E V)* + (E V) N* + U S U*, where N = (A V − E V H) Y + U S w*.
    # On a Krylov space N has the rank of W, so a few random combinations of its columns span it.
    omega = np.random.default_rng(0).standard_normal((len(H), len(S) + 4))
    count = omega.shape[1]
    drift = (H @ Y + Q) @ omega
    lifted = space.lift(np.hstack([Y @ omega, drift, w]))
    E_drift, E_w = np.hsplit(pencil.apply_E(lifted[:, count:]), [count])
    U = W - E_w
    sample = pencil.apply_A(lifted[:, :count]) - E_drift + (W * S) @ (adjoint(w) @ omega)
    P = dominant(dominant(sample, problem), problem)
    PA, PE = pencil.sandwich(P, space.V)
    coordinates = adjoint((PA - PE @ H) @ Y + (inner(P, U, workers) * S) @ adjoint(w))
    J = pencil.apply_E(space.lift(coordinates))
    sizes = np.sqrt(np.abs(np.linalg.eigvalsh(inner(J, J, workers))))[::-1]
    balance = np.sqrt(sizes.max(initial=0)) or 1.0
    # P J* + J P* is a difference of two squares.
    plus = Factored.positive((balance * P + J / balance) / np.sqrt(2))
    minus = Factored.positive((balance * P - J / balance) / np.sqrt(2))
    residual = plus - minus + Factored(U, S)

    stretch = (np.linalg.norm(E_drift) / (np.linalg.norm(drift) or 1)) ** 2
    noise = EPS * np.linalg.norm(H, 1) * column_norms(Y).max() * stretch
    loop = H - Y @ (G * problem.J) @ adjoint(G)
    return Projected(space, Y, residual.norm(), noise, sizes, coordinates, loop)


def accelerated(problem: Problem, steps: Iterator[Step]) -> Iterator[Step]:
    """Pass the steps on, but end with the Galerkin solution on their columns once that is good enough."""
    space = Subspace(problem.pencil, problem.dtype)
    seen = 0
    for step in steps:
        if step.columns < seen:
            # The columns were compressed.
            seen = 0
        if step.estimate > problem.target and step.columns >= 1.15 * seen + 4 * problem.constant.rank:
            with problem.pencil.resources.phase("orthogonalization"):
                space.extend(step.solution().Z[:, seen:])
                seen = step.columns
                projected = project(problem, space)
            if projected is not None and projected.estimate <= problem.target:
                step = Step(projected.estimate, step.shifts, space.dimension, projected.solution)
        yield step
