"""Sparse matrices whose entries are sums of powers of s, positive and negative."""

import numpy as np
import scipy.sparse as sp

from ...core.linalg import Sparse, Vector

#: The CSR coefficient of each power that has one.
Laurent = dict[int, Sparse]


def entries(F: Laurent) -> tuple[Vector, Vector, Vector, Vector]:
    """Return the row, the column, the power and the value of each term."""
    terms = [
        (M.row, M.col, np.full(M.nnz, k), M.data)
        for k, coefficient in F.items()
        for M in [coefficient.tocoo()]
    ]
    rows, columns, powers, values = map(np.concatenate, zip(*terms, strict=True))
    return rows, columns, powers, values


def nonzero(F: Laurent) -> Laurent:
    """Drop the powers that have no term."""
    return {k: M for k, M in F.items() if M.nnz}


def shifted(F: Laurent, up: Vector, down: Vector) -> Laurent:
    """Return diag(s^up) F diag(s^−down)."""
    if not F:
        return F
    rows, columns, powers, values = entries(F)
    powers += up[rows] - down[columns]
    terms = {}
    for k in np.unique(powers).tolist():
        chosen = powers == k
        terms[k] = sp.csr_array((values[chosen], (rows[chosen], columns[chosen])), shape=(len(up), len(down)))
    return terms


def conjugate_transpose(F: Laurent) -> Laurent:
    """Return F* for real s."""
    return {k: M.conj(copy=False).T for k, M in F.items()}
