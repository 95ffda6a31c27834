"""Split an invariant subspace into those of single eigenvalues, each with its left partner.

Eigenvalues that their errors do not tell apart stay together, so a Jordan block is never torn (Bavely and
Stewart, 1979).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eig, get_lapack_funcs, schur
from scipy.sparse.csgraph import connected_components

from ..core.factors import beside, inner
from ..core.linalg import EPS, Matrix, Vector, adjoint
from ..pencils.base import Pencil
from .arnoldi import norm_weights
from .eigenpairs import DEFECTIVE, rayleigh_quotient, rayleigh_step, zero_radius
from .enclosure import Enclosure, enclose
from .ritz import Ritz


class Cluster(NamedTuple):
    """One eigenvalue, of a real pencil together with its conjugate, and bases with left* E right = I."""

    value: complex
    #: How often it is a root of the characteristic polynomial.
    multiplicity: int
    right: Matrix
    left: Matrix
    #: An eigenvector for each Jordan block, in the coordinates of `right`.
    vectors: Matrix


def _quotient(pencil: Pencil, X: Matrix) -> Matrix:
    """The H with A X = E X H, for an invariant subspace X."""
    weights = norm_weights(pencil)
    return np.linalg.lstsq(pencil.apply_E(X) / weights, pencil.apply_A(X) / weights, rcond=0)[0]


def _restricted(pencil: Pencil, X: Matrix, low: float, high: float) -> Matrix:
    """The part of an invariant subspace that belongs to the moduli from `low` to `high`."""
    if X.shape[1] in (0, pencil.order):
        return X
    _, vectors, size = schur(_quotient(pencil, X), sort=lambda x, y=0.0: low <= abs(x + 1j * y) <= high)
    return X @ vectors[:, :size]


def _left_by_inverse_iteration(pencil: Pencil, X: Matrix) -> Matrix:
    """A left vector for each eigenvalue in X, at the price of a factorization each."""
    values, coordinates = np.linalg.eig(_quotient(pencil, X))
    ritz = Ritz(values.astype(complex), np.zeros(len(values)), lambda indices: X @ coordinates[:, indices])
    columns = []
    for guess in ritz.guesses(np.flatnonzero(pencil.is_complex | (values.imag >= 0))):
        y = rayleigh_step(pencil, [guess])[0].left
        if pencil.is_complex:
            columns.append(y)
        else:
            columns += [y.real, y.imag] if guess.value.imag else [y.real]
    return beside(*columns)


def _left_basis(pencil: Pencil, X: Matrix, low: float, high: float) -> Matrix:
    """The Y with Y* E X = I that is invariant for the adjoint pencil."""
    Y = _restricted(pencil.H, enclose(pencil.H, low, lambda _: high).basis, low, high)
    if Y.shape != X.shape:
        # The edge lies in a crowd of eigenvalues, of which the two searches have taken different ones.
        Y = _left_by_inverse_iteration(pencil, X)
    return Y @ adjoint(np.linalg.inv(inner(Y, pencil.apply_E(X), pencil.resources.workers)))


def _eigenvalues(pencil: Pencil, H: Matrix, X: Matrix, Y: Matrix) -> tuple[Vector, Vector]:
    """The eigenvalues of H = Y* A X, and how far the rounding of H and of the pencil may have moved them."""
    values, left, right = eig(H, left=True)
    overlaps = np.abs(np.einsum("ij,ij->j", left.conj(), right))
    errors = 10 * EPS * np.linalg.norm(H, 1) / np.maximum(overlaps, EPS)
    for i, (x, y) in enumerate(zip((X @ right).T, (Y @ left).T, strict=True)):
        errors[i] += rayleigh_quotient(pencil, x[:, None], y[:, None]).rounding
    # At a Jordan block, first-order bounds are far too large.
    return values, np.minimum(errors, 10 * (DEFECTIVE * np.abs(values) + zero_radius(pencil)))


def _groups(values: Vector, errors: Vector, is_real: bool) -> list[Vector]:
    """The indices of the eigenvalues in each cluster."""
    is_linked = np.abs(values[:, None] - values) <= 4 * np.minimum(errors[:, None], errors)
    if is_real:
        # LAPACK lists the two of a pair one after the other.
        upper = np.flatnonzero(values.imag > 0)
        is_linked[upper, upper + 1] = True
    count, labels = connected_components(sp.csr_array(is_linked), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _invariant_bases(H: Matrix, values: Vector, groups: list[Vector]) -> list[Matrix]:
    """An orthonormal basis for each group of eigenvalues, by reordering one Schur form."""
    form, Q = schur(H)
    diagonal = form.diagonal().astype(complex)
    for i in np.flatnonzero(form.diagonal(-1)):
        diagonal[i : i + 2] = np.linalg.eigvals(form[i : i + 2, i : i + 2])
    (reorder,) = get_lapack_funcs(("trsen",), (form,))
    bases = []
    for members in groups:
        gaps = np.abs(diagonal[:, None] - values[members]).min(axis=1)
        is_member = np.zeros(len(form), np.int32)
        is_member[np.argsort(gaps)[: len(members)]] = 1
        bases.append(reorder(is_member, form, Q, job="N")[1][:, : len(members)])
    return bases


def _cluster(H: Matrix, right: Matrix, left: Matrix, values: Vector, error: float) -> Cluster:
    """Take the mean of the eigenvalues of H, which rounding moves far less than each of them."""
    is_real = not np.iscomplexobj(H)
    is_pair = is_real and (np.abs(values.imag) > 2 * error).all()
    if is_pair:
        values = values[values.imag > 0]
    mean = values.mean() if is_pair or not is_real else values.real.mean()
    _, sizes, rows = np.linalg.svd(H - mean * np.eye(len(H)))
    blocks = np.clip(np.count_nonzero(sizes <= 10 * error), 1, len(values))
    value = complex(mean)
    if abs(value) <= error:
        value = 0j
    elif abs(value.real) <= error:
        value = 1j * value.imag
    return Cluster(value, len(values), right, left, adjoint(rows[-blocks:]))


def _copies(cluster: Cluster) -> list[Cluster]:
    """Without a Jordan block, each copy of a multiple eigenvalue stands alone."""
    value, multiplicity, right, left, vectors = cluster
    if multiplicity == 1 or vectors.shape[1] < multiplicity:
        return [cluster]
    columns = np.hsplit(vectors, multiplicity)
    spans = [beside(x.real, x.imag) for x in columns] if multiplicity < len(vectors) else columns
    duals = np.vsplit(np.linalg.inv(beside(*spans)), multiplicity)
    return [
        Cluster(value, 1, right @ span, left @ adjoint(dual), dual @ x)
        for x, span, dual in zip(columns, spans, duals, strict=True)
    ]


def decouple(pencil: Pencil, enclosure: Enclosure) -> list[Cluster]:
    """The clusters of the eigenvalues between the radii of an enclosure."""
    X = _restricted(pencil, enclosure.basis, enclosure.inner, enclosure.outer)
    if not X.size:
        return []
    Y = _left_basis(pencil, X, enclosure.inner, enclosure.outer)
    H = inner(Y, pencil.apply_A_precisely(X), pencil.resources.workers)
    values, errors = _eigenvalues(pencil, H, X, Y)
    groups = _groups(values, errors, not np.iscomplexobj(H))
    bases = _invariant_bases(H, values, groups)
    duals = np.vsplit(np.linalg.inv(beside(*bases)), np.cumsum(list(map(len, groups)))[:-1])
    clusters = []
    for members, basis, dual in zip(groups, bases, duals, strict=True):
        error = errors[members].max()
        clusters += _copies(_cluster(dual @ H @ basis, X @ basis, Y @ adjoint(dual), values[members], error))
    return clusters
