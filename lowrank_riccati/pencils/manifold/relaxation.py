"""Bring s E − A to a form whose behaviour at infinity is plain:

    L(s) (s E − A) R(s) = F₀ + F₋₁ / s + F₋₂ / s² + …    with F₀ regular.

R is diagonal, with powers of s. If L can be too, the pattern alone gives both: they are the offsets of
Pryce's structural analysis [1]. That holds for Stokes flow, where F₀ = [M G*; G 0], for Dirichlet rows, for
massless unknowns, and for mechanical constraints of index 3.

Where terms cancel, as in a group of capacitors without a path to ground, a diagonal block of F₀ is
singular. One of its rows is then replaced by the combination that vanishes there, and the offsets are
found anew. Each round lowers the degree that the pattern allows the determinant, until it is the true
one: the number of finite eigenvalues. This is combinatorial relaxation, block by block as in [2].

[1] J. D. Pryce, A simple structural analysis method for DAEs, BIT 41 (2001), 364–394.
[2] G. Tan, N. S. Nedialkov and J. D. Pryce, Conversion methods, block triangularization, and structural
    analysis of differential-algebraic equation systems.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...core.linalg import EPS, Sparse, Vector
from .laurent import Laurent, entries, nonzero, shifted
from .matching import matching, overdetermined
from .null_vectors import SAMPLES, Dependences, error_level
from .refusals import beyond_reach, singular_pencil
from .triangular import BlockTriangular

#: Each search for a matching passes over the pencil, and they may pass over this many entries in all.
#: That lets a small pencil have any index; a large one gets `FEWEST_SEARCHES`. Circuits take under ten.
SEARCH_BUDGET = 10**7
FEWEST_SEARCHES = 40
#: A sum of exact data is zero below this share of its terms. That allows for data with 15 digits.
CANCELLED = 128 * EPS


class ReducedForm(NamedTuple):
    """(s E − A)⁻¹ = right(s) F(s)⁻¹ left(s), where F is F₀ plus the negative powers in `tail`."""

    left: Laurent
    right: Laurent
    leading: BlockTriangular
    tail: Laurent
    #: The degree of det(s E − A).
    order: int


class _Relaxation:
    """F = left (s E − A) right at all times, but for terms that were only rounding."""

    def __init__(self, A: Sparse, E: Sparse) -> None:
        self.n = A.shape[0]
        dtype = np.result_type(A.dtype, E.dtype, float)
        identity = sp.eye_array(self.n, format="csr")
        self.F: Laurent = {1: E.astype(dtype), 0: -A.astype(dtype)}
        self.left: Laurent = {0: identity}
        self.right: Laurent = {0: identity}
        #: Samples of the errors of F in the rows that were combined.
        self.noise: list[Laurent] = [{} for _ in range(SAMPLES)]
        self._rng = np.random.default_rng(0)
        self.order = 0
        self._match = np.arange(self.n)
        self._searches = self._allowed = max(SEARCH_BUDGET // (A.nnz + E.nnz + 10**4), FEWEST_SEARCHES)

    def _originals(self, rows: Vector) -> Vector:
        """The user's equations from which the marked rows were made."""
        return np.unique(np.concatenate([M[rows].indices for M in self.left.values()]))

    def normalize(self) -> Vector:
        """Shift rows and columns until no power is positive and F₀ has a perfect matching. Return that.

        This is the Hungarian method. Rows that compete for too few columns of F₀ are raised together with
        those columns, which is to differentiate these equations, until they reach another column.
        """
        rows, columns, powers, _ = entries(self.F)
        up = np.zeros(self.n, int)
        down = np.full(self.n, powers.min(initial=0))
        np.maximum.at(down, columns, powers)
        while True:
            if not self._searches:
                raise beyond_reach(
                    f"its index seems to be very high, and {self._allowed} steps did not reach it"
                )
            self._searches -= 1
            slack = down[columns] - up[rows] - powers
            tight = slack == 0
            pattern = sp.csr_array((tight[tight], (rows[tight], columns[tight])), shape=(self.n, self.n))
            self._match = match = matching(pattern, self._match)
            if (match >= 0).all():
                break
            competing, contested = overdetermined(pattern, match)
            ways_out = slack[competing[rows] & ~contested[columns]]
            if not len(ways_out):
                raise singular_pencil(self._originals(competing))
            up[competing] += ways_out.min()
            down[contested] += ways_out.min()
        self.order += int(down.sum() - up.sum())
        if self.order < 0:
            raise singular_pencil(self._originals(up > 0))
        none = np.zeros(self.n, int)
        self.F, *self.noise = (shifted(F, up, down) for F in (self.F, *self.noise))
        self.left = shifted(self.left, up, none)
        self.right = shifted(self.right, none, down)
        return match

    def combine(self, found: Dependences, leading: BlockTriangular) -> None:
        """Put each combination in the place of its pivot, and drop the terms that cancel in it."""
        is_kept = np.ones(self.n)
        is_kept[found.pivots] = 0
        keep = sp.diags_array(is_kept, format="csr")
        weights, *errors = (
            sp.csr_array((values, (found.pivots, found.rows)), shape=keep.shape)
            for values in (found.weights, *found.errors.T)
        )
        for k, M in self.F.items():
            sums = weights @ M
            terms = abs(weights) @ abs(M)
            earlier = [noise.get(k, sp.csr_array(M.shape)) for noise in self.noise]
            samples = [error @ M + weights @ old for error, old in zip(errors, earlier, strict=True)]
            sums = sp.csr_array(sums.multiply(abs(sums) > error_level(samples) + CANCELLED * terms))
            if k == 0:
                blocks = np.repeat(leading.row_labels, np.diff(sums.indptr))
                sums.data[blocks == leading.column_labels[sums.indices]] = 0
            sums.eliminate_zeros()
            self.F[k] = keep @ M + sums
            for noise, old, sample in zip(self.noise, earlier, samples, strict=True):
                rounding = terms.copy()
                rounding.data *= EPS * self._rng.standard_normal(terms.nnz)
                noise[k] = keep @ old + (sample + rounding).multiply(sums != 0)
        self.noise = [nonzero(noise) for noise in self.noise]
        self.left = nonzero({k: (keep + weights) @ M for k, M in self.left.items()})


def reduce_at_infinity(A: Sparse, E: Sparse) -> ReducedForm:
    """Return the form for two CSR arrays without stored zeros. Raises `UnresolvedPencil`."""
    state = _Relaxation(A, E)
    while True:
        match = state.normalize()
        leading = BlockTriangular(state.F[0], match, [noise[0] for noise in state.noise if 0 in noise])
        found = leading.dependences()
        if not found:
            tail = {k: M for k, M in state.F.items() if k < 0}
            return ReducedForm(state.left, state.right, leading, tail, state.order)
        state.combine(Dependences.joined(found), leading)
