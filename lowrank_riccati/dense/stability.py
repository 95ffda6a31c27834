"""Decide whether a closed loop is stable, unstable, or critical: on the boundary up to rounding."""

from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError, inv

from ..core.linalg import EPS, Matrix, Vector, adjoint
from .equation import Equation, Point
from .kernels import cayley_parameter, inverse, norm, plus_identity, probes, scaled, times
from .schur import qz

#: A closed loop that contracts within 2¹² steps is farther from the boundary than ε^¼, which is how far
#: rounding moves the eigenvalues of an undetectable double integrator.
CLEARLY_STABLE = 12
#: Squaring tells no more than this: beyond it, its own rounding errors decide.
BARELY_STABLE = 40


class Verdict(NamedTuple):
    kind: Literal["stable", "critical", "unstable"]
    eigenvalue: complex = 0


def boundary(discrete: bool) -> str:
    """Name the boundary of the stable region."""
    return "the unit circle" if discrete else "the imaginary axis"


def excess(eigenvalues: Vector, discrete: bool) -> Vector:
    """Return how far the eigenvalues lie beyond the boundary; negative for stable ones."""
    return np.abs(eigenvalues) - 1 if discrete else eigenvalues.real


def onto_boundary(eigenvalue: complex, discrete: bool) -> complex:
    """Return the nearest point of the boundary."""
    if discrete:
        return eigenvalue / abs(eigenvalue) if eigenvalue else 1
    return 1j * eigenvalue.imag


def spectrum(equation: Equation, A: Matrix) -> Vector:
    """Return the eigenvalues of (A, E)."""
    if equation.E is None or equation.can_invert_E:
        return np.linalg.eigvals(times(A, equation.E_inverse)).astype(complex)
    return qz(A, equation.E)[-1]


def contracts(A: Matrix, discrete: bool, squarings: int) -> bool:
    """Prove A stable by a power of norm below 1, of A or of its Cayley transform. False proves nothing."""
    with suppress(LinAlgError):
        power = A if discrete else plus_identity(2 * inverse(plus_identity(A / cayley_parameter(A), -1)))
        for _ in range(squarings):
            if not 0.5 < norm(power) < 1e8:
                break
            power = power @ power
        return norm(power) <= 0.5
    return False


def _is_critical(point: Point, eigenvalue: complex) -> bool:
    """Tell whether rounding errors can carry an eigenvalue of the closed loop halfway to the boundary.

    Let (L − zE) v = σ u be the least singular triplet there. On u and v, the Hamiltonian or symplectic pencil
    of the error is [σ, −u* G u; −v* D v, −σ], so a change in D of σ²/|u* G u| makes z its eigenvalue. Unlike
    a test with eigenvectors, this one is not misled by Jordan blocks.
    """
    L, E = point.closed_loop, point.equation.E
    z = (eigenvalue + onto_boundary(eigenvalue, point.equation.discrete)) / 2
    try:
        resolvent = inv(plus_identity(L, -z) if E is None else L - z * E)
    except LinAlgError:
        return True
    v = probes(len(L), 1)[:, 0]
    for _ in range(3):
        u = adjoint(resolvent) @ v
        u /= norm(u)
        v = resolvent @ u
        sigma = 1 / norm(v)
        v *= sigma
    uncertainty = norm(scaled(np.abs(v), point.noise, np.abs(v))) + abs(np.vdot(v, point.defect @ v))
    through_X = np.sqrt(abs(np.vdot(u, point.G @ u))) * np.sqrt(uncertainty)
    through_L = EPS * np.abs(u) @ (np.abs(L) + np.abs(point.equation.A)) @ np.abs(v)
    return not sigma > 4 * through_X + 10 * through_L


def judge(point: Point, squarings: int = CLEARLY_STABLE) -> Verdict:
    """Judge the closed loop of X: by squaring if that settles it, else by its eigenvalues."""
    equation, discrete = point.equation, point.equation.discrete
    if equation.can_invert_E and contracts(times(point.closed_loop, equation.E_inverse), discrete, squarings):
        return Verdict("stable")
    eigenvalues = spectrum(equation, point.closed_loop)
    if not np.iscomplexobj(point.closed_loop):
        eigenvalues = eigenvalues[eigenvalues.imag >= 0]
    beyond = excess(eigenvalues, discrete)
    near = 1e-3 * (1 if discrete else max(norm(point.closed_loop), norm(equation.A)))
    for index in np.argsort(-beyond)[:3]:
        eigenvalue = complex(eigenvalues[index])
        if abs(beyond[index]) <= near and _is_critical(point, eigenvalue):
            return Verdict("critical", onto_boundary(eigenvalue, discrete))
        if not beyond[index] < 0:
            return Verdict("unstable", eigenvalue)
    return Verdict("stable")
