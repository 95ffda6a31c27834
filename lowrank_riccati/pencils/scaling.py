"""Units for the states and equations in which norms mean something, whatever units the model came in.

Three choices fix a diagonal scaling, and each is made from quantities that no scaling changes:

1. The product of the factors of equation i and state i, by the diagonal of E, or of A where that is stiff.
2. Their ratio among states that are coupled both ways, by making |aᵢⱼ| = |aⱼᵢ| in the least-squares sense
   (Curtis and Reid, J. Inst. Math. Appl. 10, 1972).
3. The ratio between such clusters, by balancing what flows into each from B and the other clusters against
   what flows out to them and to C (Osborne, J. ACM 7, 1960).

A step that would change little is left out, so that a well-scaled model is solved as it is.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from ..backends.family import is_hermitian
from ..core.equilibration import equilibration, power_of_two, scaled, similarity
from ..core.linalg import EPS, Matrix, Sparse, Vector
from .geometry import MILD_IMBALANCE

#: The ratio of largest to least pivot up to which step 1 is left out. Graded meshes reach it.
MILD_PIVOTS = 1e6
#: The ratio between the factors of two states up to which steps 2 and 3 are not worth having.
MILD_RATIO = 30.0
#: A state is stiff if |aᵢᵢ/eᵢᵢ| is this many times the median.
STIFF = 100.0
#: A coupling below this fraction of the rates at its ends may be noise, and ties no cluster together.
WEAK = 1e-4
#: Nats. Step 2 turns strong convection into an exponential, which is given up beyond this range.
WIDEST_FIT = 80.0


class Units(NamedTuple):
    """The pencil is solved as (L A R, L E R) with L = diag(`left`) and R = diag(`right`); None is I."""

    left: Vector | None = None
    right: Vector | None = None

    @property
    def H(self) -> "Units":
        """The units of the adjoint pencil."""
        return Units(self.right, self.left)

    def matrix(self, M: Sparse) -> Sparse:
        """Return L M R, exactly Hermitian if it is so up to the rounding of the scaling."""
        if self.left is None or self.right is None:
            return M
        M = scaled(sp.csr_array(M), self.left, self.right)
        other = M.conj().T
        is_close = not (abs(M - other) - 64 * EPS * abs(M) > 0).nnz
        return sp.csr_array((M + other) / 2) if is_close else M

    def to_equations(self, W: Matrix) -> Matrix:
        """Scale right-hand sides."""
        return W if self.left is None else self.left[:, None] * W

    def from_equations(self, W: Matrix) -> Matrix:
        """Undo `to_equations`."""
        return W if self.left is None else W / self.left[:, None]

    def to_states(self, V: Matrix) -> Matrix:
        """Scale the user's states."""
        return V if self.right is None else V / self.right[:, None]

    def from_states(self, V: Matrix) -> Matrix:
        """Undo `to_states`."""
        return V if self.right is None else self.right[:, None] * V


def _spread(values: Vector) -> float:
    return float(values.max() / values.min())


def _median(values: Vector) -> float:
    return float(np.median(values[values > 0])) if (values > 0).any() else 1.0


def _potential(n: int, tails: Vector, heads: Vector, drops: Vector) -> Vector:
    """Return the x, of mean zero on each component, that best meets x[tail] − x[head] = drop."""
    edges = np.arange(len(drops))
    incidence = sp.csr_array((np.repeat([1.0, -1.0], len(drops)), (np.r_[edges, edges], np.r_[tails, heads])))
    incidence.resize((len(drops), n))
    laplacian = incidence.T @ incidence
    labels = connected_components(laplacian, directed=False)[1]
    ground = np.zeros(n)
    ground[np.unique(labels, return_index=True)[1]] = 1
    lu = splu(
        sp.csc_array(laplacian + sp.diags_array(ground)),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
    )
    x = np.zeros(n)
    for _ in range(2):
        x += lu.solve(incidence.T @ (drops - incidence @ x))
    return x - (np.bincount(labels, x) / np.bincount(labels))[labels]


def _pivots(A: Sparse, E: Sparse) -> tuple[Vector, float]:
    """Return the size of each state's own term, in the units of E, and the median rate |aᵢᵢ/eᵢᵢ|."""
    a = np.abs(A.diagonal())
    e = np.abs(E.diagonal())
    rate = _median(a[e > 0] / e[e > 0])
    pivots = np.maximum(e, a / (STIFF * rate))
    if not pivots.all():
        # A multiplier gets its own term by elimination of the states that it constrains.
        loops = abs(A).multiply(abs(A).T) / rate**2
        for _ in range(3):
            filled = loops @ np.divide(1, pivots, out=np.zeros(len(e)), where=pivots > 0)
            pivots = np.where(pivots > 0, pivots, filled)
    return np.where(pivots > 0, pivots, _median(pivots)), rate


def _strong_edges(sizes: Sparse) -> tuple[Vector, Vector]:
    """The pairs i < j that are coupled both ways, and not weakly."""
    mutual = sp.coo_array(sizes.sqrt().multiply(sizes.T.sqrt()))
    rates = np.sqrt(mutual.max(axis=1).toarray().ravel())
    strong = (mutual.row < mutual.col) & (mutual.data > WEAK * rates[mutual.row] * rates[mutual.col])
    return mutual.row[strong], mutual.col[strong]


def _symmetrizer(sizes: Sparse, i: Vector, j: Vector) -> Vector:
    """Step 2: return d for which the entries of d⁻¹ sizes d are alike in both directions of these edges."""
    d = np.ones(sizes.shape[0])
    # The logarithms of large ratios lack the last digits, which a second fit restores.
    for _ in range(2 if len(i) else 0):
        ratios = (sizes[i, j] * (d[j] / d[i])) / (sizes[j, i] * (d[i] / d[j]))
        x = _potential(len(d), i, j, np.log(ratios) / 2)
        if np.ptp(x) > WIDEST_FIT:
            return similarity(sizes, sweeps=60)
        d *= np.exp(x)
    return d


def _similar(sizes: Sparse, d: Vector) -> Sparse:
    return sp.csr_array(sp.diags_array(1 / d) @ sizes @ sp.diags_array(d))


def _with_ports(flows: Sparse, inputs: Vector, outputs: Vector, level: float) -> Sparse:
    """Add the ports as one more vertex, whose edges are as heavy as the model's own."""
    column = level * inputs[:, None] / inputs.max()
    row = level * outputs[None] / outputs.max()
    return sp.block_array([[flows, column], [row, None]]).tocsr()


def _stand_in(graph: Sparse, rates: Vector) -> Vector:
    """What the clusters that no path from the last vertex reaches are balanced against, and 0 for the others.

    That is their own rates, shared among them all. With more, their chains would amplify at every link.
    """
    flows = np.r_[rates, 0]
    flows[breadth_first_order(graph, len(rates), return_predecessors=False)] = 0
    return flows / max(np.count_nonzero(flows), 1)


def _balance_clusters(sizes: Sparse, labels: Vector, ports: tuple[Vector, Vector] | None) -> Vector:
    """Step 3. `ports` has the squared norms of the rows of B and of the columns of C."""
    count = labels.max() + 1
    members = sp.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    flows = sp.csr_array(members @ sizes @ members.T)
    own = flows.diagonal() / np.bincount(labels)
    flows = sp.csr_array(flows - sp.diags_array(flows.diagonal()))
    flows.eliminate_zeros()
    # The sweeps needed grow with the square of the longest chain, as in a companion matrix.
    sweeps = 3000 if count <= 100 else 60
    d = similarity(flows, sweeps, inflow=own, outflow=own)
    if ports is None or not all(port.any() for port in ports):
        return d

    inputs = np.sqrt(np.bincount(labels, ports[0]))
    outputs = np.sqrt(np.bincount(labels, ports[1]))
    level = _median(own + _similar(flows, d).sum(axis=1))
    rates = np.where(own > 0, np.minimum(own, level), level)
    for _ in range(3):
        graph = _with_ports(_similar(flows, d), inputs / d, outputs * d, level)
        unreached = _stand_in(sp.csr_array(graph.T), rates)
        unseen = _stand_in(graph, rates)
        d = d * similarity(graph, sweeps, inflow=unreached, outflow=unseen)[:count]
    return d


def _cluster_factors(sizes: Sparse, labels: Vector, ports: tuple[Vector, Vector] | None) -> Vector:
    """The factor of each state's cluster, unless they are all much alike."""
    factors = _balance_clusters(sizes, labels, ports) if labels.any() else np.ones(1)
    return power_of_two(factors)[labels] if _spread(factors) > MILD_RATIO else np.ones(len(labels))


def _ratios(sizes: Sparse, ports: tuple[Vector, Vector] | None, hermitian: bool) -> Vector:
    """Steps 2 and 3: the similarity d⁻¹ sizes d."""
    d = np.ones(sizes.shape[0])
    count, components = connected_components(sizes, connection="strong")
    rows = sizes.sum(axis=1)
    columns = sizes.sum(axis=0)
    if not hermitian and (np.maximum(rows, columns) > MILD_IMBALANCE * np.minimum(rows, columns)).any():
        i, j = _strong_edges(sizes)
        clusters = connected_components(
            sp.coo_array((np.ones(len(i)), (i, j)), shape=sizes.shape), directed=False
        )[1]
        d = _symmetrizer(sizes, i, j)
        d = d * _cluster_factors(_similar(sizes, d), clusters, None)
    if count > 1 and ports is not None:
        # Within a strong component A alone fixes the ratios, and the ports would only distort them.
        d = d * _cluster_factors(_similar(sizes, d), components, (ports[0] / d**2, ports[1] * d**2))
    return d


def _shares(W: Matrix) -> Vector:
    """The squared norms of the rows, up to a common factor that keeps them in range."""
    W = W / (np.abs(W).max(initial=0) or 1)
    return np.einsum("ij,ij->i", W.conj(), W).real


def _unaligned(A: Sparse, E: Sparse) -> Units:
    """Where equation i does not belong to state i: bring all entries as near to one size as they go."""
    n = A.shape[0]
    sizes = sp.csr_array(sum(abs(M) / _median(np.abs(M.data)) for M in (A, E)))
    if max(map(_spread, equilibration(sizes, sweeps=8))) < np.sqrt(MILD_PIVOTS):
        return Units()
    entries = sizes.tocoo()
    x = _potential(2 * n, entries.row, n + entries.col, np.log(entries.data))
    return Units(power_of_two(np.exp(-x[:n])), power_of_two(np.exp(x[n:])))


def choose_units(A: Sparse, E: Sparse | None, B: Matrix | None = None, C: Matrix | None = None) -> Units:
    """Return well-scaled units for (A, E), and if both ports are given for the way from B to C."""
    n = A.shape[0]
    E = sp.eye_array(n, format="csr") if E is None else E
    if n < 2 or not A.nnz:
        return Units()
    if (np.count_nonzero(E.diagonal()) < 0.6 * np.count_nonzero(np.diff(E.indptr))) or not E.nnz:
        return _unaligned(A, E)
    is_negative = E.diagonal().real < 0
    if is_negative.any():
        # Such equations were negated to make A symmetric, as in some circuits. E is the inner product.
        signs = sp.diags_array(np.where(is_negative, -1.0, 1.0))
        left, right = choose_units(sp.csr_array(signs @ A), sp.csr_array(signs @ E), B, C)
        return Units(signs @ (np.ones(n) if left is None else left), np.ones(n) if right is None else right)
    hermitian = is_hermitian(A) and is_hermitian(E)
    if hermitian and (B is None or C is None):
        return Units()  # Projections weigh such a pencil by E, and only its own residual is asked for.
    pivots, rate = _pivots(A, E)
    root = power_of_two(1 / np.sqrt(pivots))
    d = np.ones(n)
    if not hermitian or connected_components(abs(A), connection="strong")[0] > 1:
        # E's diagonal is no flow, and would hide an imbalance among slow states.
        sizes = abs(A) + rate * abs(E - sp.diags_array(E.diagonal()))
        sizes = sp.csr_array(sp.diags_array(root) @ sizes @ sp.diags_array(root))
        ports = None if B is None or C is None else (_shares(B) * root**2, _shares(C.T) * root**2)
        d = _ratios(sizes, ports, hermitian)
    if _spread(pivots) <= MILD_PIVOTS:
        if _spread(d) <= MILD_RATIO:
            return Units()
        root = np.ones(n)
    d = d / power_of_two(np.sqrt(d.max()) * np.sqrt(d.min()))
    return Units(root / d, root * d)
