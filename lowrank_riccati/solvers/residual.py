"""The true residual F X E* + E X F* + rest of a factored X: its norm, its factors and its rounding level."""

import numpy as np
from scipy.linalg import qr

from ..core.factors import Factored, column_norms, combine, inner
from ..core.linalg import EPS, Matrix, adjoint
from ..iterations.spectrum import scramble
from ..pencils.base import Pencil

BLOCK = 4
LANCZOS_STEPS = 12


def _stacked(pencil: Pencil, X: Factored, rest: Factored) -> Matrix:
    return np.vstack([pencil.apply_A(X.Z).T, pencil.apply_E(X.Z).T, rest.Z.T]).T


def _middle(R: Matrix, X: Factored, rest: Factored) -> Matrix:
    """The residual in the basis Q, where Q R = [F Z, E Z, rest]."""
    FZ, EZ, W = np.hsplit(R, [X.rank, 2 * X.rank])
    half = (FZ * X.signs) @ adjoint(EZ)
    return half + adjoint(half) + (W * rest.signs) @ adjoint(W)


def residual_factors(pencil: Pencil, X: Factored, rest: Factored, floor: float) -> Factored:
    """Return the residual matrix, less its eigenvalues below `floor`."""
    Q, R = qr(_stacked(pencil, X, rest), mode="economic", overwrite_a=True, check_finite=False)
    small = Factored.of(_middle(R, X, rest))
    small = small[column_norms(small.Z) ** 2 > floor]
    return Factored(pencil.project_left(combine(Q, small.Z, pencil.resources.workers)), small.signs)


def _apply(pencil: Pencil, X: Factored, rest: Factored, V: Matrix) -> Matrix:
    workers = pencil.resources.workers
    XE, XF = np.hsplit(X.times(np.vstack([pencil.H.apply_E(V).T, pencil.H.apply_A(V).T]).T, workers), 2)
    return pencil.apply_A(XE) + pencil.apply_E(XF) + rest.times(V, workers)


def residual_norm(pencil: Pencil, X: Factored, rest: Factored, tolerance: float) -> float:
    """Return the residual's spectral norm: by a QR factorization if that is cheap, else by block Lanczos.

    Lanczos approaches the norm from below, so it goes on for longer if it is close to `tolerance`.
    """
    width, workers = 2 * X.rank + rest.rank, pencil.resources.workers
    if not X.rank:
        return rest.norm()
    if pencil.n * width**2 < 5e7 or pencil.n <= 1000 or not pencil.has_adjoint:
        (R,) = qr(_stacked(pencil, X, rest), mode="r", overwrite_a=True, check_finite=False)
        return float(np.abs(np.linalg.eigvalsh(_middle(R[:width], X, rest))).max())
    block = np.random.default_rng(0).standard_normal((BLOCK, pencil.n)).T
    basis = images = block[:, :0]
    norms = [0.0]
    for _ in range(LANCZOS_STEPS):
        for _ in range(2):
            block = block - combine(basis, inner(basis, block, workers), workers)
            squares, rotation = np.linalg.eigh(inner(block, block, workers))
            keep = squares > 1e-12 * squares.max(initial=0)
            block = combine(block, rotation[:, keep] / np.sqrt(squares[keep]), workers)
        if not block.size:
            break
        basis = np.vstack([basis.T, block.T]).T
        block = _apply(pencil, X, rest, block)
        images = np.vstack([images.T, block.T]).T
        # max ‖R v‖ over the basis is half a step ahead of the largest Ritz value.
        norms.append(float(np.sqrt(np.linalg.eigvalsh(inner(images, images, workers))[-1])))
        settled = 1e-4 if 0.9 < norms[-1] / tolerance <= 1 else 0.01
        if len(norms) > 4 and norms[-1] - norms[-2] <= settled * norms[-1]:
            break
    return norms[-1]


def rounding_levels(pencil: Pencil, X: Factored) -> tuple[float, float]:
    """The residuals due to rounding each entry of Z, and due to an error of ε‖Z‖ in any direction."""
    Z = X.Z[:, np.argsort(-column_norms(X.Z))[:16]]
    spread = np.ones(Z.shape) * column_norms(Z) / np.sqrt(pencil.n)
    FZ, EZ = (np.linalg.norm(apply(Z)) for apply in (pencil.apply_A, pencil.apply_E))
    entrywise, normwise = (
        EPS * float(np.linalg.norm(pencil.apply_A(error)) * EZ + FZ * np.linalg.norm(pencil.apply_E(error)))
        for error in map(scramble, (Z, spread))
    )
    return entrywise, max(entrywise, normwise)
