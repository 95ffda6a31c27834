"""Sylvester equations, as the off-diagonal block of a Lyapunov equation.

With diag(A, B*) for A and [F; G] for B, the (1, 2) block of the Gramian solves A X + X B + F G* = 0.
So every method, shift and back end serves here as it is.
"""

from typing import Any, Unpack

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, qr, solve_sylvester

from ..core import checks
from ..core.errors import InputError, NoSolutionError, UnstableError, show_eigenvalue
from ..core.factors import Factored, column_norms
from ..core.linalg import EPS, Matrix, Operator, Sparse, Vector, adjoint
from ..core.results import SylvesterSolution
from ..iterations.spectrum import require_stable, unstable_modes
from ..pencils.base import Pencil
from ..pencils.scaling import Units, choose_units
from .driver import Driver
from .equations import Lyapunov
from .goal import ENERGY, PEAK, Goal
from .journal import LARGEST_ROUNDING
from .methods import goes_dense
from .monitor import Stop
from .options import LINEAR_METHODS, Keywords, Options
from .residual import rounding_levels
from .session import collective, require_room, session
from .starts import require_stable_where_excited
from .verification import Outcome


def _norm(left: Matrix, right: Matrix) -> float:
    """‖left right*‖₂."""
    if not (left.size and right.size):
        return 0.0
    R1, R2 = (qr(M, mode="r", check_finite=False)[0][: M.shape[1]] for M in (left, right))
    return float(np.linalg.norm(R1 @ adjoint(R2), 2))


def _singular_factors(left: Matrix, right: Matrix) -> Matrix:
    """Rewrite left right* by its singular triples, and stack the two factors."""
    (Q1, R1), (Q2, R2) = (qr(M, mode="economic", check_finite=False) for M in (left, right))
    U, values, Vh = np.linalg.svd(R1 @ adjoint(R2), full_matrices=False)
    return np.vstack([Q1 @ (U * np.sqrt(values)), Q2 @ (adjoint(Vh) * np.sqrt(values))])


def _finish(
    pencil: Pencil, Z: Matrix, W: Matrix, n: int, driver: Driver, stop: Stop | None
) -> SylvesterSolution:
    """Compress and verify X = Z[:n] Z[n:]*, for the constant term W[:n] W[n:]*."""
    scale = _norm(W[:n], W[n:])
    residual = 0.0
    Z = _singular_factors(Z[:n], Z[n:]) if Z.size and scale else W[:, :0]
    if scale:
        with pencil.resources.phase("verification"):
            AZ = pencil.apply_A(Z)
            EZ = pencil.apply_E(Z)
            shares = column_norms(AZ[:n]) * column_norms(EZ[n:]) + column_norms(EZ[:n]) * column_norms(AZ[n:])
            rank = np.count_nonzero(np.cumsum(shares[::-1]) > 0.2 * driver.options.tol * scale)
            Z = Z[:, :rank]
            residual = _residual(AZ[:, :rank], EZ[:, :rank], W, n)
        if stop in (None, Stop.REACHED):
            level = 300 * (rounding_levels(pencil, Factored.positive(Z))[1] / scale + EPS)
            stop = None if residual <= min(level, LARGEST_ROUNDING) else Stop.REACHED
    outcome = Outcome(Factored.positive(Z), residual, stop, residual)
    return driver.journal.conclude(SylvesterSolution, outcome, None, left=Z[:n].copy(), right=Z[n:].copy())


def _residual(AZ: Matrix, EZ: Matrix, W: Matrix, n: int, signs: Vector | float = 1.0) -> float:
    """The relative norm of the off-diagonal block of A X E* + E X A* + W W*."""
    left = np.hstack([AZ[:n] * signs, EZ[:n] * signs, W[:n]])
    right = np.hstack([EZ[n:], AZ[n:], W[n:]])
    return _norm(left, right) / (_norm(W[:n], W[n:]) or 1)


def block_diagonal(first: Operator, second: Operator) -> Sparse:
    """diag(first, second*)."""
    if not all(sp.issparse(M) or isinstance(M, np.ndarray) for M in (first, second)):
        raise InputError("Sylvester equations need A and B as matrices, not as LinearOperators.")
    return sp.block_diag([sp.csr_array(first), sp.csr_array(second).conj().T], format="csr")


def _require_named_backend(options: Options) -> None:
    if not isinstance(options.backend, str):
        raise InputError(
            "Sylvester equations have two matrices to factor, and so take a backend by name only."
        )


def balanced_stack(F: Matrix, G: Matrix, options: Options) -> Matrix:
    """[F; G], scaled so that the Lyapunov equation's constant term is no larger than it must be."""
    _require_named_backend(options)
    return _singular_factors(F, G) if F.size and G.size else np.vstack([F, G])


def solve_embedded(pencil: Pencil, W: Matrix, n: int, options: Options) -> SylvesterSolution:
    """Solve on a stable block-diagonal pencil whose first block has order n."""
    equation = Lyapunov(pencil, W, np.eye(W.shape[1]))
    W = pencil.project_left(W)
    dense = goes_dense(pencil, 0, options)
    driver = Driver(pencil, options, dense)
    scale = _norm(W[:n], W[n:])
    if not scale:
        return _finish(pencil, W[:, :0], W, n, driver, None)
    if dense:
        require_stable(pencil)
    outcome = driver.solve(
        equation, equation.constant[:0], tol=0.8 * options.tol * scale / equation.constant.norm()
    )
    return _finish(pencil, outcome.X.Z, W, n, driver, outcome.stop)


def solve_cross(
    A: Operator, E: Operator | None, B: Matrix, C: Matrix, discrete: bool, options: Options
) -> SylvesterSolution:
    """Solve for the cross Gramian, until both diagonal blocks of its embedding could be balanced."""
    _require_named_backend(options)
    n = len(B)
    (A2, E2) = (None if M is None else block_diagonal(M, M) for M in (A, E))
    with session(A2, E2, options, B.shape[1]) as operators:
        left, right = choose_units(sp.csr_array(A), None if E is None else sp.csr_array(E), B, C)
        left, right = (np.ones(n), np.ones(n)) if left is None or right is None else (left, right)
        sizes = np.linalg.norm(left[:, None] * B), np.linalg.norm(C * right)
        even = np.exp2(np.round(np.log2(sizes[1] / sizes[0]) / 2)) if all(sizes) else 1.0
        units = operators.rescale(
            units=Units(np.r_[left * even, right / even], np.r_[right / even, left * even])
        )
        pencil = operators.pencil(sign=int(discrete))
        W = units.to_equations(np.vstack([B, adjoint(C)]))
        operators.require_consistent(units.from_equations(W), transposed=False)
        require_room("B", W, operators.resources)
        equation = Lyapunov(pencil, W, np.eye(W.shape[1]), discrete)
        outputs = block_diag(W[n:], W[:n])
        equation.goal = Goal("the cross Gramian", outputs, energy=ENERGY, peak=PEAK)
        W = pencil.project_left(W)
        dense = goes_dense(pencil, 0, options)
        driver = Driver(pencil, options, dense)
        scale = _norm(W[:n], W[n:])
        if not scale:
            return _finish(pencil, W[:, :0], W, n, driver, None)
        if dense and require_stable_where_excited(equation):
            driver.be_careful()
        # The user's residual is that of one block, which their units may magnify.
        given = units.from_equations(W)
        spread = np.sqrt(np.mean(left**-2.0) * np.mean(right**-2.0))
        share = min(scale, _norm(given[:n], given[n:]) / spread) / equation.constant.norm()
        outcome = driver.solve(
            equation, equation.constant[:0], tol=max(0.8 * options.tol * share, min(options.tol, 1e-14))
        )
        Z = outcome.X.Z
        signs = outcome.X.signs
        with operators.resources.phase("verification"):
            images = (units.from_equations(product(Z)) for product in (pencil.apply_A, pencil.apply_E))
            outcome = outcome._replace(residual=_residual(next(images), next(images), given, n, signs))
        Z = units.from_states(Z)
        return driver.journal.conclude(
            SylvesterSolution, outcome, equation.goal, left=Z[:n] * signs, right=Z[n:].copy()
        )


def _solve_densely(pencil: Pencil, A: Matrix, B: Matrix, W: Matrix, options: Options) -> SylvesterSolution:
    n = len(A)
    values = np.linalg.eigvals(A)
    gaps = np.abs(values[:, None] + np.linalg.eigvals(B)).min(axis=1)
    if gaps.min() <= 100 * EPS * (np.linalg.norm(A, 1) + np.linalg.norm(B, 1)):
        value = complex(values[gaps.argmin()])
        raise NoSolutionError(
            f"A and −B share the eigenvalue {show_eigenvalue(value)}, so the equation is singular.", value
        )
    dtype = np.result_type(A, B, W)
    X = solve_sylvester(A.astype(dtype), B.astype(dtype), -W[:n] @ adjoint(W[n:]))
    driver = Driver(pencil, options, dense=True)
    driver.journal.record("dense", 0.0, min(X.shape))
    return _finish(pencil, np.vstack([X, np.eye(len(B))]), W, n, driver, None)


def _rightmost(M: Sparse, options: Options) -> float:
    """The largest real part of M's eigenvalues if that is not negative, and else an estimate of it."""
    with session(M, None, options, 1) as operators:
        return unstable_modes(operators.pencil()).abscissa


@collective
def sylvester(A: Any, B: Any, F: Any, G: Any, **options: Unpack[Keywords]) -> SylvesterSolution:
    """Solve A X + X B + F G* = 0 for X = left right*.

    Parameters
    ----------
    A, B
        Sparse or dense matrices, n × n and k × k. If they are large, a vertical line must separate the
        eigenvalues of A from those of −B, as when both are stable.
    F, G
        n × r and k × r.
    **options
        Those of `lyapunov`, but `backend` only by name.

    Returns
    -------
    SylvesterSolution
        The n × k matrix X in two factors.

    Raises
    ------
    UnstableError
        If the matrices are large, and no vertical line separates the spectra.
    NoSolutionError
        If they are small, and A and −B share an eigenvalue.
    ConvergenceError
        If `tol` is not reached, as when X has no low rank. Its `partial` is the best solution found.

    Examples
    --------
    >>> sylvester([[-1.0]], [[-3.0]], [2], [4]).to_dense().round(12)
    array([[2.]])
    """
    checked = Options.parse(options, LINEAR_METHODS)
    A = checks.square_operator("A", A)
    B = checks.square_operator("B", B)
    n = A.shape[0]
    k = B.shape[0]
    F = checks.dense_matrix("F", F, rows=n)
    W = balanced_stack(F, checks.dense_matrix("G", G, k, F.shape[1]), checked)
    both = block_diagonal(A, B)
    if n and k and both[:n].trace().real / n + both[n:, n:].trace().real / k > 0:
        both = -both
        W = np.vstack([-W[:n], W[n:]])
    try:
        with session(both, None, checked, W.shape[1]) as operators:
            pencil = operators.pencil()
            if n and k and goes_dense(pencil, 0, checked):
                return _solve_densely(
                    pencil, both[:n, :n].toarray(), adjoint(both[n:, n:].toarray()), W, checked
                )
            return solve_embedded(pencil, W, n, checked)
    except UnstableError as error:
        first = _rightmost(both[:n, :n], checked)
        second = _rightmost(both[n:, n:], checked)
        if first + second >= 0:
            raise UnstableError(
                f"A or B has an eigenvalue near ±({show_eigenvalue(error.eigenvalue or 0)}), and no vertical "
                "line separates the spectra of A and −B, as the sparse methods need. For small matrices use "
                'method="dense".',
                error.eigenvalue,
            ) from None
    # A − σI and B + σI have the same X, and for this σ both are stable.
    offset = (first - second) / 2 * sp.diags_array(np.r_[np.ones(n), -np.ones(k)])
    with session(sp.csr_array(both - offset), None, checked, W.shape[1]) as operators:
        return solve_embedded(operators.pencil(), W, n, checked)
