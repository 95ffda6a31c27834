"""Starting points from which a Riccati iteration reaches the stabilizing solution."""

from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from ..core.errors import InputError, NoSolutionError, UnstableError, show_eigenvalue
from ..core.factors import Factored
from ..core.linalg import Matrix, adjoint, hermitian_part
from ..iterations.invariant import with_whole_cluster_at_zero
from ..iterations.problem import Problem
from ..iterations.spectrum import Modes, unstable_modes
from ..pencils.base import Pencil
from ..pencils.feedback import close_loop
from .driver import Driver
from .equations import Lyapunov, Riccati
from .monitor import Stop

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


def not_stabilized(eigenvalue: complex) -> NoSolutionError:
    """The error for a closed loop that no solution makes stable."""
    return NoSolutionError(
        "No stabilizing solution was found: the closed loop keeps an eigenvalue near "
        f"{show_eigenvalue(eigenvalue)}. Check that B reaches and C sees every undamped mode, and that "
        "an indefinite weight is not too negative.",
        eigenvalue,
    )


def _mirror(loop: Pencil, problem: Problem, modes: Modes, is_real: bool) -> Factored:
    """Return the X on the modes' span that reflects them into the left half-plane and moves nothing else.

    With F V = E V Λ it is V Y V*, where Λ Y + Y Λ* − Y V* G G* V Y = 0: a Bernoulli equation, linear in Y⁻¹.
    """
    from ..dense import without_warnings

    root = np.sqrt(np.ones(loop.n) if loop.geometry.weights is None else loop.geometry.weights)[:, None]
    vectors = with_whole_cluster_at_zero(loop, modes)
    if is_real:
        vectors = np.hstack([vectors.real, vectors.imag])
    V = orth(root * vectors, rcond=1e-10) / root
    spectrum = np.linalg.lstsq(loop.apply_E(V), loop.apply_A(V))[0]
    G = problem.G
    reach = adjoint(G) @ V
    # Entries of G that the modes do not meet say nothing of them, beyond the errors of the eigenvectors.
    terms = np.linalg.norm(np.abs(G).T @ np.abs(V), axis=1)
    size = np.maximum(terms, 1e-4 * np.linalg.norm(G / root, axis=0))[:, None]
    values = np.linalg.eigvals(spectrum)
    for value in values:
        # Hautus' test (1969), which also catches a multiple eigenvalue with too few inputs.
        shifted = (spectrum - value * np.eye(len(values))) / max(np.abs(values).max(), 1e-2 * modes.slowest)
        if (
            np.linalg.svd(np.vstack([shifted, reach / np.where(size > 0, size, 1)]), compute_uv=False)[-1]
            < REACHABLE
        ):
            raise _unstabilizable(loop, value)
    # A mode on the axis is its own mirror image, so reflect about a line to the left of it.
    scale = np.where(np.abs(values) > 1e-4 * modes.slowest, np.abs(values), modes.slowest)
    margin = max(0.05 * scale[values.real < 1e-3 * scale], default=0.0)
    P = without_warnings.lyapunov(
        -spectrum - margin * np.eye(len(values)), hermitian_part((adjoint(reach) * problem.J) @ reach)
    )
    squares, directions = np.linalg.eigh(P)
    sizes = squares if np.min(problem.J, initial=1) > 0 else np.abs(squares)
    if not sizes.min() > 1e-15 * sizes.max():
        weakest = directions[:, sizes.argmin()]
        raise _unstabilizable(loop, np.vdot(weakest, spectrum @ weakest))
    return Factored(V @ (directions / np.sqrt(sizes)), np.sign(squares))


def stabilize(equation: Riccati, X: Factored, modes: Modes | None = None, seed: int = 0) -> Factored:
    """Add to X until the search finds its closed loop stable. `modes` saves the first search."""
    for search in range(SEARCHES):
        loop = equation.standard.closed_loop(X)
        modes = modes if not search and modes is not None else unstable_modes(loop, seed=seed + search)
        if not len(modes.values):
            return X
        X = X + _mirror(loop, equation.standard, modes, equation.is_real)
    assert modes is not None
    raise NoSolutionError(
        f"The plant has more unstable modes than {SEARCHES} searches could move; one is near "
        f"{show_eigenvalue(loop.eigenvalue(modes.values[0]))}. Pass a stabilizing gain as K0."
    )


def check_gain(equation: Riccati, K0: Matrix) -> Pencil:
    """Return the closed loop of K0, or refuse it."""
    standard = equation.standard
    loop = close_loop(standard.pencil, equation.feedback_of(K0), standard.G)
    modes = unstable_modes(loop)
    if len(modes.values):
        raise _unstable_gain(loop.eigenvalue(modes.values[0]))
    return loop


def _unstable_gain(eigenvalue: complex) -> InputError:
    return InputError(
        f"K0 does not stabilize: (A − B K0, E) has an eigenvalue near {show_eigenvalue(eigenvalue)}. "
        "The convention is u = −K0 x. Leave K0 out to have the unstable modes found."
    )


def cost_of_gain(equation: Riccati, K0: Matrix, driver: Driver) -> tuple[Factored, Stop]:
    """Kleinman's first step: the X that is the cost of the gain K0, and whose own gain stabilizes too.

    A few digits do. X is left uncompressed, so that its Riccati residual has a low rank.
    """
    constant = equation.standard.constant + Factored.positive(equation.feedback_of(K0))
    cost = Lyapunov(check_gain(equation, K0), constant.Z, np.diag(constant.signs)).standard
    size = cost.constant.norm()
    if not size:
        return cost.constant, Stop.REACHED
    try:
        step, stop = driver.iterate(
            replace(cost, target=1e-4 * size, final_target=driver.options.tol * size), size
        )
    except UnstableError as error:
        raise _unstable_gain(error.eigenvalue or 0) from None
    return cost.constant[:0] if step is None else step.solution(), stop
