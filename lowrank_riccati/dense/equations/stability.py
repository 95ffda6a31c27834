"""Decide whether a closed loop is stable, unstable, or critical: on the boundary up to rounding."""

from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ...core.linalg import EPS, Matrix, Vector, adjoint
from ..algebra.cayley import Range, cayley, spectral_range
from ..algebra.kernels import inverse, is_definite, norm, plus_identity, probes, ratio, scaled, times
from ..algebra.schur import qz
from .equation import Equation, Point

#: A closed loop that contracts within 2¹² steps is farther from the boundary than ε^¼, which is how far
#: rounding moves the eigenvalues of an undetectable double integrator.
CLEARLY_STABLE = 12
#: Squaring tells no more than this: beyond it, its own rounding errors decide.
BARELY_STABLE = 40
#: A power of this norm has a square whose rounding errors are of order 1.
LARGEST_POWER = 1e8
#: How far rounding moves a double eigenvalue, √ε, and one in a Jordan block of A, ε^¼, relative to the size
#: of the matrix and with a margin.
DOUBLE_DRIFT, JORDAN_DRIFT = 1e-7, 1e-3
#: A relative singular value of L below this, which is far above √ε, is examined for being a rounded zero.
NEARLY_SINGULAR = 1e-5
#: The least stable eigenvalues that are examined, at one inverse each, and the steps taken with that inverse.
SUSPECTS, INVERSE_ITERATIONS = 3, 3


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


def contracts(A: Matrix, discrete: bool, squarings: int, moduli: Range | None = None) -> bool:
    """Prove A stable by a power of norm below 1, of A or of its Cayley transform. False proves nothing.

    `moduli` is the range of A, if the caller has it.
    """
    with suppress(LinAlgError):
        power = A if discrete else cayley(A, (moduli or spectral_range(A)).centre)[0]
        for _ in range(squarings):
            if not 0.5 < norm(power) < LARGEST_POWER:
                break
            power = power @ power
        return norm(power) <= 0.5
    return False


def _has_lyapunov_function(point: Point) -> bool:
    """Prove the closed loop L of a CARE stable beyond rounding, by W ≻ 0 with L* W + W L ≺ −2μ ‖W‖ I.

    Then σ(L − iω) > μ on the whole axis. W = X + γI serves if Q is definite or A is dissipative, and costs
    two Cholesky factorizations where a stiff L needs a dozen squarings. False proves nothing.
    """
    L, X, equation = point.closed_loop, point.X, point.equation
    size, G_size = norm(L) + norm(equation.A), norm(equation.origin.G)
    uncertainty = EPS * (norm(equation.Q) + 2 * size * norm(X)) + norm(point.defect)
    # Twice the most that `_is_within_rounding` can ask of σ.
    mu = 8 * np.sqrt(G_size) * np.sqrt(uncertainty) + 20 * EPS * size
    # With a damping α, γ must lie between μ ‖X‖ / α and α / ‖G‖.
    W = plus_identity(X, np.sqrt(ratio(mu, G_size)) * np.sqrt(norm(X)))
    WL = W @ L
    return is_definite(plus_identity(-WL - adjoint(WL), -2 * mu * norm(W))) and is_definite(W)


def _least_triplet(point: Point, z: complex) -> tuple[float, Vector, Vector]:
    """Return the least σ and the unit vectors with (L − zE) v = σ u, by inverse iteration."""
    L, E = point.closed_loop, point.equation.E
    u = v = probes(len(L), 1)[:, 0]
    try:
        resolvent = inverse(plus_identity(L, -z) if E is None else L - z * E)
    except LinAlgError:
        return 0.0, u, v
    for _ in range(INVERSE_ITERATIONS):
        u = adjoint(resolvent) @ v
        u = u / norm(u)
        v = resolvent @ u
        sigma = ratio(1, norm(v))
        v = v * sigma
    return sigma if sigma < np.inf else 0.0, u, v


def _is_within_rounding(point: Point, sigma: float, u: Vector, v: Vector) -> bool:
    """Tell whether rounding errors can make z an eigenvalue of the closed loop, given the triplet there.

    On u and v, the Hamiltonian or symplectic pencil of the error is [σ, −u* G u; −v* D v, −σ], which a change
    in D of σ²/|u* G u| makes singular. Unlike a test with eigenvectors, this is not misled by Jordan blocks.
    """
    uncertainty = norm(scaled(np.abs(v), point.noise, np.abs(v))) + abs(np.vdot(v, point.defect @ v))
    through_X = np.sqrt(abs(np.vdot(u, point.G @ u))) * np.sqrt(uncertainty)
    through_L = EPS * np.abs(u) @ (np.abs(point.closed_loop) + np.abs(point.equation.A)) @ np.abs(v)
    return not sigma > 4 * through_X + 10 * through_L


def _may_be_singular(point: Point, moduli: Range) -> bool:
    """Tell whether L is singular up to rounding, which a Cayley transform fitted to L E⁻¹ would hide."""
    small, E_inverse = (
        NEARLY_SINGULAR * (norm(point.equation.A) + norm(point.closed_loop)),
        point.equation.E_inverse,
    )
    least = moduli.smallest / (1 if E_inverse is None else norm(E_inverse))
    # The estimate is a mean over a few vectors, and may be √n times too large, or by bad luck ten times that.
    if least > 10 * np.sqrt(len(point.X)) * small:
        return False
    sigma, u, v = _least_triplet(point, 0)
    return sigma < small and _is_within_rounding(point, sigma, u, v)


def _is_stable_by_squaring(point: Point, thorough: bool) -> bool:
    L, squarings = (
        times(point.closed_loop, point.equation.E_inverse),
        CLEARLY_STABLE if thorough else BARELY_STABLE,
    )
    if point.equation.discrete:
        return contracts(L, True, squarings)
    moduli = spectral_range(L)
    return contracts(L, False, squarings, moduli) and not (thorough and _may_be_singular(point, moduli))


def judge(point: Point, *, thorough: bool) -> Verdict:
    """Judge the closed loop of X: by a Lyapunov function, by squaring, or at last by its eigenvalues.

    Unless `thorough`, a closed loop that is stable at all may pass without being examined for being critical.
    """
    equation, discrete = point.equation, point.equation.discrete
    if not discrete and equation.E is None and _has_lyapunov_function(point):
        return Verdict("stable")
    if equation.can_invert_E and _is_stable_by_squaring(point, thorough):
        return Verdict("stable")
    eigenvalues = spectrum(equation, point.closed_loop)
    if not np.iscomplexobj(point.closed_loop):
        eigenvalues = eigenvalues[eigenvalues.imag >= 0]
    beyond = excess(eigenvalues, discrete)
    near = (
        JORDAN_DRIFT
        if discrete
        else DOUBLE_DRIFT * np.abs(eigenvalues).max() + JORDAN_DRIFT * norm(equation.A)
    )
    for index in np.argsort(-beyond)[:SUSPECTS]:
        eigenvalue = complex(eigenvalues[index])
        nearest = onto_boundary(eigenvalue, discrete)
        # Rounding must be able to take it all the way. At the boundary alone another eigenvalue could pass
        # for this one, and halfway alone the pseudospectrum of a transport, which ends before the boundary.
        way = ((eigenvalue + nearest) / 2, nearest)
        is_near = abs(beyond[index]) <= near
        if is_near and all(_is_within_rounding(point, *_least_triplet(point, z)) for z in way):
            return Verdict("critical", nearest)
        if not beyond[index] < 0:
            return Verdict("unstable", eigenvalue)
    return Verdict("stable")
