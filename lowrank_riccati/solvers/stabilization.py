"""Starting points from which a Riccati iteration reaches the stabilizing solution."""

import numpy as np
from scipy.linalg import orth

from ..core.errors import InputError, NoSolutionError, UnstableError, show_eigenvalue
from ..core.factors import Factored
from ..core.linalg import Matrix, adjoint, hermitian_part
from ..dense import quiet
from ..iterations.spectrum import Modes, unstable_modes
from ..pencils.base import Pencil
from ..pencils.feedback import close_loop
from .driver import Driver, Outcome, closed_loop
from .equations import Care, Lyapunov

#: B reaches a mode if it has at least this relative component along it. X grows as its inverse square.
REACHABLE = 1e-8
SEARCHES = 40


def _unstabilizable(loop: Pencil, value: complex) -> NoSolutionError:
    eigenvalue = loop.eigenvalue(complex(value))
    return NoSolutionError(
        f"(A, E) has an eigenvalue near {show_eigenvalue(eigenvalue)} that is not stable and that B cannot "
        "move, so no stabilizing solution exists. Add an input that reaches this mode.",
        eigenvalue,
    )


def _mirror(loop: Pencil, G: Matrix, modes: Modes, is_real: bool) -> Factored:
    """Return the X on the modes' span that reflects them into the left half-plane and moves nothing else.

    With F V = E V Λ it is V Y V*, where Λ Y + Y Λ* − Y V* G G* V Y = 0: a Bernoulli equation, linear in Y⁻¹.
    """
    root = np.sqrt(np.ones(loop.n) if loop.geometry.weights is None else loop.geometry.weights)[:, None]
    vectors = np.hstack([modes.vectors.real, modes.vectors.imag]) if is_real else modes.vectors
    V = orth(root * vectors, rcond=1e-6) / root
    spectrum = np.linalg.lstsq(loop.apply_E(V), loop.apply_A(V))[0]
    reach = adjoint(G) @ V
    size = np.linalg.norm(G / root, axis=0)[:, None]
    values = np.linalg.eigvals(spectrum)
    for value in values:
        # Hautus' test, which also catches a multiple eigenvalue with too few inputs.
        shifted = (spectrum - value * np.eye(len(values))) / max(np.abs(values).max(), 1e-3 * modes.slowest)
        if (
            np.linalg.svd(np.vstack([shifted, reach / np.where(size > 0, size, 1)]), compute_uv=False)[-1]
            < REACHABLE
        ):
            raise _unstabilizable(loop, value)
    # A mode on the axis is its own mirror image, so reflect about a line to the left of it.
    scale = np.where(np.abs(values) > 1e-6 * modes.slowest, np.abs(values), modes.slowest)
    margin = max(0.05 * scale[values.real < 1e-3 * scale], default=0.0)
    P = quiet.lyapunov(-spectrum - margin * np.eye(len(values)), hermitian_part(adjoint(reach) @ reach))
    squares, directions = np.linalg.eigh(P)
    if not squares[0] > 1e-15 * squares[-1]:
        raise _unstabilizable(loop, np.vdot(directions[:, 0], spectrum @ directions[:, 0]))
    return Factored.positive(V @ (directions / np.sqrt(squares)))


def stabilize(equation: Care, X: Factored, modes: Modes | None = None) -> Factored:
    """Add to X until the search finds its closed loop stable. `modes` saves the first search."""
    for seed in range(SEARCHES):
        loop = closed_loop(equation, X)
        modes = modes if seed == 0 and modes is not None else unstable_modes(loop, seed=seed)
        if not len(modes.values):
            return X
        X = X + _mirror(loop, equation.standard.G, modes, equation.is_real)
    assert modes is not None
    raise NoSolutionError(
        f"The plant has more unstable modes than {SEARCHES} searches could move; one is near "
        f"{show_eigenvalue(loop.eigenvalue(modes.values[0]))}. Pass a stabilizing gain as K0."
    )


def refuse_unstable_gain(eigenvalue: complex | None) -> InputError:
    """The error for a K0 that does not stabilize."""
    return InputError(
        f"K0 does not stabilize: (A − B K0, E) has an eigenvalue near {show_eigenvalue(eigenvalue or 0)}. "
        "The convention is u = −K0 x. Leave K0 out to have the unstable modes found."
    )


def cost_of_gain(equation: Care, K0: Matrix, driver: Driver) -> Outcome:
    """Kleinman's first step: the X that is the cost of the gain K0. Its own gain stabilizes too."""
    standard, L = equation.standard, equation.feedback_of(K0)
    loop, constant = close_loop(standard.pencil, L, standard.G), standard.constant + Factored.positive(L)
    if len((modes := unstable_modes(loop)).values):
        raise refuse_unstable_gain(loop.eigenvalue(modes.values[0]))
    cost = Lyapunov(loop, constant.Z, np.diag(constant.signs))
    # Errors above the Riccati equation's own tolerance would widen every later step.
    tol = min(driver.options.tol, 1e-8) * min(
        0.2 * equation.constant.norm() / (cost.constant.norm() or 1), 0.2
    )
    try:
        return driver.solve(cost, constant[:0], tol=max(tol, 1e-13))
    except UnstableError as error:
        raise refuse_unstable_gain(error.eigenvalue) from None
