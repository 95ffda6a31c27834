"""Diagonal scalings of a sparse matrix. There are three, for three purposes.

- `equilibration` brings the largest entry of each row and column near 1 [1]. That is cheap, and what
  pivoting needs, but it depends on the units in which the matrix came: it leaves [ε M, G*; G, 0] as it is.
- `balance` forgets those units, as a decision on rank must. A least-squares fit of the logarithms [2] does
  so, but heeds tiny entries too much. So it is only the start of an iteration towards unit row and column
  sums [3], whose limit is unique if the matrix is irreducible.
- `similarity` keeps the eigenvalues, and gives each row the sum of its column [4].

[1] D. Ruiz, A scaling algorithm to equilibrate both rows and columns norms in matrices, RAL-TR-2001-034.
[2] A. R. Curtis and J. K. Reid, On the automatic scaling of matrices for Gaussian elimination,
    J. Inst. Math. Appl. 10 (1972), 118–124.
[3] R. Sinkhorn and P. Knopp, Concerning nonnegative matrices and doubly stochastic matrices,
    Pacific J. Math. 21 (1967), 343–348.
[4] E. E. Osborne, On pre-conditioning of matrices, J. ACM 7 (1960), 338–345.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from .linalg import Sparse, Vector

#: Steps of the fit. They remove the differences between neighbours; a slow drift does no harm.
FIT_STEPS = 30
#: An entry this many bits below the largest of its row and of its column is left out of the next fit.
OUTLIER = 20
REFITS = 2
#: The sweeps towards unit sums end when all are within this many bits of 1.
EVEN = 0.2
MOST_SWEEPS = 30


def power_of_two(values: Vector) -> Vector:
    """The nearest powers of two, by which scaling rounds nothing."""
    return np.exp2(np.round(np.log2(values)))


def scaled(M: Sparse, rows: Vector, columns: Vector) -> Sparse:
    """Return diag(rows) M diag(columns) for a CSR array."""
    data = M.data * np.repeat(rows, np.diff(M.indptr)) * columns[M.indices]
    return sp.csr_array((data, M.indices.copy(), M.indptr.copy()), M.shape)


def largest_exponents(index: Vector, exponents: Vector, size: int) -> Vector:
    """The largest of the exponents that belong to each index, or 0 for one that has none."""
    largest = np.full(size, -np.inf)
    np.maximum.at(largest, index, exponents)
    return np.where(np.isfinite(largest), largest, 0)


def equilibrating_exponents(
    n: int, row: Vector, column: Vector, exponents: Vector, sweeps: int
) -> tuple[Vector, Vector]:
    """`equilibration` in logarithms, which cannot overflow. Each sweep halves the imbalance."""
    rows = np.zeros(n)
    columns = np.zeros(n)
    for _ in range(sweeps):
        entries = exponents + rows[row] + columns[column]
        rows -= largest_exponents(row, entries, n) / 2
        columns -= largest_exponents(column, entries, n) / 2
    return rows, columns


def equilibration(matrix: Sparse, sweeps: int = 4) -> tuple[Vector, Vector]:
    """Return powers of two for the rows and columns that bring each one's largest entry near 1."""
    entries = matrix.tocoo()
    with np.errstate(divide="ignore"):
        exponents = np.log2(np.abs(entries.data))
    rows, columns = equilibrating_exponents(matrix.shape[0], entries.row, entries.col, exponents, sweeps)
    return np.exp2(np.round(rows)), np.exp2(np.round(columns))


def _fit(pattern: Sparse, logs: Vector, weights: Vector) -> tuple[Vector, Vector]:
    """Return r and c that make Σ weightᵢⱼ (logᵢⱼ + rᵢ + cⱼ)² small."""
    W = sp.csr_array((weights, pattern.indices, pattern.indptr), pattern.shape)
    L = sp.csr_array((weights * logs, pattern.indices, pattern.indptr), pattern.shape)
    transposed = W.T
    per_row = np.maximum(W.sum(axis=1), 1)
    root = np.sqrt(np.maximum(W.sum(axis=0), 1))
    row_sums = L.sum(axis=1)

    def normal_equations(x: Vector) -> Vector:
        """With r eliminated, and a diagonal near 1. The small shift fixes the free constant."""
        return (1 + 1e-9) * x - transposed @ (W @ (x / root) / per_row) / root

    rhs = (transposed @ (row_sums / per_row) - L.sum(axis=0)) / root
    operator = LinearOperator(W.shape, normal_equations, dtype=float)
    columns = cg(operator, rhs, rtol=0, atol=0.1, maxiter=FIT_STEPS)[0] / root
    return -(row_sums + W @ columns) / per_row, columns


def _fit_without_outliers(sizes: Sparse) -> tuple[Vector, Vector]:
    n = sizes.shape[0]
    row = np.repeat(np.arange(n), np.diff(sizes.indptr))
    column = sizes.indices
    logs = np.log2(sizes.data)
    weights = np.ones(sizes.nnz)
    for _ in range(1 + REFITS):
        r, c = _fit(sizes, logs, weights)
        fitted = logs + r[row] + c[column]
        if np.ptp(np.r_[fitted, 0]) < OUTLIER:
            break
        neighbours = np.minimum(
            largest_exponents(row, fitted, n)[row], largest_exponents(column, fitted, n)[column]
        )
        is_kept = fitted > neighbours - OUTLIER
        if np.array_equal(is_kept, weights):
            break
        weights = is_kept.astype(float)
    return np.exp2(r), np.exp2(c)


def balance(M: Sparse) -> tuple[Vector, Vector]:
    """Return powers of two for the rows and the columns of a square CSR array without stored zeros."""
    sizes = abs(M)
    rows, columns = _fit_without_outliers(sizes)
    for _ in range(MOST_SWEEPS):
        row_sums = rows * (sizes @ columns)
        rows /= np.where(row_sums > 0, row_sums, 1)
        column_sums = columns * (sizes.T @ rows)
        column_sums[column_sums == 0] = 1
        columns /= column_sums
        if np.abs(np.log2(column_sums)).max() < EVEN:
            break
    return power_of_two(rows), power_of_two(columns)


def balance_pencil(A: Sparse, E: Sparse) -> tuple[Vector, Vector]:
    """Balance |A| + ω |E|, where ω is a typical rate: the median ratio of entries in the same place."""
    A = sp.csr_array(abs(A))
    E = sp.csr_array(abs(E))
    rates = A.multiply(sp.csr_array((1 / E.data, E.indices, E.indptr), E.shape)).data
    return balance(A + (np.median(rates) if len(rates) else 1) * E)


def _ratios(rows: Vector, columns: Vector) -> Vector:
    return np.divide(rows, columns, out=np.ones(len(rows)), where=(rows > 0) & (columns > 0))


def imbalance(sizes: Sparse) -> float:
    """The largest ratio between the sums of a row and of its column, either way."""
    ratios = _ratios(sizes.sum(axis=1), sizes.sum(axis=0))
    return float(max(ratios.max(), 1 / ratios.min()))


def similarity(
    sizes: Sparse,
    sweeps: int,
    inflow: Vector | float = 0.0,
    outflow: Vector | float = 0.0,
    even: float = 1.05,
) -> Vector:
    """Return d so that each row of d⁻¹ sizes d plus `inflow` has the sum of its column plus `outflow`.

    The sweeps end early if all sums agree to the factor `even`.
    """
    forwards = sizes.toarray() if sizes.shape[0] <= 100 else sizes
    backwards = forwards.T
    d = np.ones(sizes.shape[0])
    for _ in range(sweeps):
        ratios = _ratios(forwards @ d / d + inflow, backwards @ (1 / d) * d + outflow)
        if max(ratios.max(), 1 / ratios.min()) < even:
            break
        d = np.clip(d * ratios**0.25, 1e-100, 1e100)
    return d
