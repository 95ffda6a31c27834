"""Each kernel against dense LAPACK, for every number of shifts and columns."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank_riccati as lr
from lowrank_riccati.backends.amg import Amg, is_sectorial
from lowrank_riccati.backends.family import Family, polynomial
from lowrank_riccati.backends.lanes import Lanes
from lowrank_riccati.backends.protocol import SingularShift
from lowrank_riccati.core.parallel import Workers
from lowrank_riccati.kernels.terms import Terms, checked_indices

ALONE = Workers(1)
seeds = st.integers(0, 2**32)
every_count = pytest.mark.parametrize("count", range(1, 11))


def draw(rng, shape, is_complex):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def scattered(rng, shape, is_complex=False):
    """Anything from nearly empty to nearly full, with some rows that are empty."""
    is_stored = (rng.random(shape) < rng.choice([0.02, 0.1, 0.7])) & (rng.random((shape[0], 1)) < 0.8)
    return draw(rng, shape, is_complex) * is_stored


def engine_of(kind, *terms, **keywords):
    family = Family(*map(sp.csr_array, terms), **keywords)
    engine = Lanes(family) if kind == "lanes" else Amg(family, lambda: None, ALONE)
    engine.prepare()
    return engine


def assert_solves(engine, terms, shifts, columns, rng, error):
    solvers = engine.factorize_all(shifts, ALONE)
    for adjoint in (False, True):
        matrices = [polynomial(terms, shift) for shift in shifts]
        sides = [draw(rng, (len(M), columns), np.iscomplexobj(M)) for M in matrices]
        kept = [W.copy() for W in sides]
        solutions = engine.solve_all(solvers, sides, adjoint, 1e-13, ALONE)
        for M, W, X, before in zip(matrices, sides, solutions, kept, strict=True):
            exact = np.linalg.solve(M.conj().T if adjoint else M, W)
            assert np.linalg.norm(X - exact) <= error * np.linalg.cond(M) * np.linalg.norm(exact)
            assert np.array_equal(W, before)
    return solvers


@pytest.mark.parametrize("columns", range(18))
@settings(max_examples=6)
@given(seeds, st.booleans(), st.booleans(), st.sampled_from("CF"))
def test_block_products(columns, seed, complex_matrix, complex_block, layout):
    from lowrank_riccati.kernels.products import block_product

    rng = np.random.default_rng(seed)
    M = scattered(rng, tuple(rng.integers(1, 200, 2)), complex_matrix)
    V = np.asarray(draw(rng, (M.shape[1], columns), complex_block), order=layout)
    V.flags.writeable = False
    with closing(Workers(2)) as workers:
        np.testing.assert_allclose(block_product(sp.csr_array(M), V, workers), M @ V, atol=1e-12)


@every_count
@pytest.mark.parametrize("is_symmetric", [True, False])
@settings(max_examples=10)
@given(seeds, st.integers(1, 70), st.sampled_from(["real", "complex shifts", "mixed", "complex terms"]))
def test_factorizations_and_their_solves(count, is_symmetric, seed, n, kind):
    rng = np.random.default_rng(seed)
    A, E = (scattered(rng, (n, n), kind == "complex terms") for _ in range(2))
    A, E = (A + A.T, E + E.T) if is_symmetric else (A, E)
    A = A - np.diag(1.1 * np.abs(A).sum(axis=1))
    E = E + np.diag(1.1 * np.abs(E).sum(axis=1) + 1)
    turns = {"complex shifts": np.ones(count), "mixed": np.arange(count) % 2}.get(kind, np.zeros(count))
    shifts = [
        -size * (1 + 2j if turn else 1) for size, turn in zip(rng.uniform(0.1, 9, count), turns, strict=True)
    ]
    engine = engine_of("lanes", A, E)
    for columns in range(10):
        solvers = assert_solves(engine, [A, E], shifts, columns, rng, 1e-14)
    assert engine.name == "lanes"
    if is_symmetric and kind == "real":
        assert all(solver.proves_negative_definite() for solver in solvers)


@every_count
@settings(max_examples=8)
@given(seeds, st.sampled_from([0, 1e-300, 1e-14]), st.booleans())
def test_a_zero_pivot_spoils_only_its_own_lane(count, seed, pivot, is_symmetric):
    rng, n = np.random.default_rng(seed), 30
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.4)
    A = A + A.T if is_symmetric else A
    np.fill_diagonal(A, pivot)
    shifts = list(rng.permutation(np.r_[0.0, -rng.uniform(40, 90, count - 1)]))
    engine = engine_of("lanes", A, np.eye(n))
    solvers = assert_solves(engine, [A, np.eye(n)], shifts, 2, rng, 1e-14)
    assert engine.name == "lanes+superlu"
    assert [hasattr(solver, "lane") for solver in solvers] == [shift != 0 for shift in shifts]


@pytest.mark.parametrize("shifts", [[-1.0], [1j], [-1.0, -2.0, -3.0], [1j, 2j, 3j]])
def test_an_empty_row_is_singular_at_every_shift(shifts):
    A = np.diag([-1.0, 0.0, -2.0])
    with pytest.raises(SingularShift):
        engine_of("lanes", A, -A).factorize_all(shifts, ALONE)


@given(seeds, st.integers(2, 50))
def test_the_pivots_count_the_negative_eigenvalues(seed, n):
    rng = np.random.default_rng(seed)
    A = scattered(rng, (n, n))
    A = A + A.T + np.diag(rng.normal(size=n))
    shifts = rng.normal(size=5).tolist()
    for shift, solver in zip(
        shifts, engine_of("lanes", A, np.eye(n)).factorize_all(shifts, ALONE), strict=True
    ):
        if (inertia := solver.inertia()) is not None:
            assert inertia.negative == np.count_nonzero(np.linalg.eigvalsh(A) + shift < 0)


def mesh(rng, convection):
    """A shuffled mesh with uneven conductivities, and some nodes that have no neighbours."""
    side = int(rng.integers(2, 16))
    step = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(side - 1, side))
    edges = sp.vstack([sp.kron(step, sp.eye_array(side)), sp.kron(sp.eye_array(side), step)]).toarray()
    edges = np.pad(edges, [(0, 0), (0, 3)])[:, rng.permutation(side**2 + 3)]
    weights = np.exp(rng.normal(size=(len(edges), 1)))
    drift = abs(edges).T @ (convection * weights * edges)
    n = edges.shape[1]
    return drift - drift.T - edges.T @ (weights * edges) - 0.01 * np.eye(n), np.diag(rng.uniform(1, 2, n))


@every_count
@pytest.mark.parametrize("convection", [0, 0.2])
@settings(max_examples=5)
@given(seeds, st.integers(0, 9), st.booleans())
def test_multigrid_with_cg_and_bicgstab(count, convection, seed, columns, is_complex):
    rng = np.random.default_rng(seed)
    A, E = mesh(rng, convection)
    shifts = [
        -(10.0**power) * (1 + 1j if is_complex and power > 0 else 1) for power in rng.uniform(-3, 3, count)
    ]
    engine = engine_of("amg", A, E)
    assert_solves(engine, [A, E], shifts, columns, rng, 1e-12)
    assert engine.name == "amg"


@pytest.mark.parametrize("kind", ["lanes", "amg"])
@settings(max_examples=8)
@given(seeds, st.integers(1, 9))
def test_lanes_take_parameters_as_they_take_shifts(kind, seed, count):
    rng = np.random.default_rng(seed)
    A, E = mesh(rng, 0)
    terms = [A, E, np.diag(1.0 * (rng.random(len(A)) < 0.1))]
    points = [(1.0, -s, -h) for s, h in rng.uniform(0, 5, (count, 2))]
    assert_solves(engine_of(kind, *terms, is_first_order=True), terms, points, 3, rng, 1e-12)


@given(seeds, st.sampled_from([0.1, 1e-2, 1e-4]))
def test_a_rough_solve_is_as_accurate_as_asked_in_the_energy_norm(seed, accuracy):
    rng = np.random.default_rng(seed)
    A, E = mesh(rng, 0)
    engine, b = engine_of("amg", A, E), rng.normal(size=(len(A), 1))
    (x,) = engine.estimate_all(engine.factorize_all([0.0], ALONE), [b], accuracy, ALONE)
    exact = np.linalg.solve(A, b)
    assert -((x - exact).T @ A @ (x - exact)) <= accuracy**2 * -(exact.T @ A @ exact)


@given(seeds, st.sampled_from([0.5, 0.99, 1.0001, 1.01, 2]), st.booleans())
def test_cg_proves_definite_just_what_is(seed, excess, is_local):
    rng = np.random.default_rng(seed)
    A, E = mesh(rng, 0)
    if is_local:
        # A growing mode that hides at one node, where no coarse grid sees it.
        E = np.diag(np.where(np.arange(len(A)) == np.diag(A).argmin(), 1, 1e-9))
    root = np.sqrt(np.diag(E))
    limit = 1 / np.linalg.eigvalsh(np.linalg.inv(-A) * np.outer(root, root)).max()
    assert engine_of("amg", A, E).factorize(excess * limit).proves_negative_definite() == (excess < 1)


@given(seeds, st.sampled_from([0.9, 1.1]))
def test_the_sector_is_that_of_the_numerical_range(seed, factor):
    A, E = mesh(np.random.default_rng(seed), 0.3)
    root = np.linalg.inv(np.linalg.cholesky(-(A + A.T) / 2))
    slope = np.linalg.norm(root @ (A - A.T) / 2 @ root.T, 2)
    assert is_sectorial(sp.csr_array(A), sp.csr_array(E), factor * slope, ALONE) == (factor > 1)


@pytest.mark.parametrize(
    ("part", "place", "value"),
    [("indices", 3, 9), ("indices", 0, -1), ("indptr", 2, 99), ("indptr", 0, 1), ("indptr", -1, 99)],
)
def test_corrupt_indices_never_reach_a_kernel(part, place, value):
    from lowrank_riccati.kernels.products import block_product

    M = sp.csr_array(np.ones((4, 4)))
    getattr(M, part)[place] = value
    for use in (checked_indices, lambda M: Terms.of([M]), lambda M: block_product(M, np.ones((4, 8)), ALONE)):
        with pytest.raises(lr.InputError, match="corrupt"):
            use(M)


def test_an_order_that_is_no_permutation_never_reaches_a_kernel():
    from lowrank_riccati.kernels.pattern import Pattern

    with pytest.raises(ValueError, match="permutation"):
        Pattern(Terms.of([sp.csr_array(np.ones((3, 3)))]), np.array([0, 0, 1]))


def test_duplicate_and_unsorted_entries_are_summed_and_left_as_they_were():
    M = sp.csr_array((np.array([1.0, 2.0, 3.0, 4.0]), np.array([1, 0, 1, 1]), np.array([0, 3, 4])))
    terms = Terms.of([M])
    assert terms.matrix(terms.entries[:, 0]).toarray().tolist() == [[2, 4], [0, 4]]
    assert M.indices.tolist() == [1, 0, 1, 1]
