import threading

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from oracles import H, distance, plant, riccati_residual
from scipy.sparse.linalg import splu

import lowrank_riccati as lr
from lowrank_riccati.backends import selection
from lowrank_riccati.backends.aggregation import hierarchy_of
from lowrank_riccati.backends.cache import Factorizations
from lowrank_riccati.backends.family import Family
from lowrank_riccati.backends.superlu import GuardedLU, SuperLU
from lowrank_riccati.core import resources
from lowrank_riccati.core.parallel import Workers
from lowrank_riccati.core.resources import Resources


def family_of(system):
    return Family(system.A, sp.eye_array(system.n, format="csr") if system.E is None else system.E)


def cache_of(system, memory=None):
    family, spent = family_of(system), Resources(2, memory)
    return Factorizations(lambda: SuperLU(family), family.is_complex, spent), spent


@pytest.mark.parametrize("is_complex", [False, True])
def test_one_factorization_serves_the_adjoint_and_for_real_data_the_conjugate(is_complex):
    s = plant(8, is_complex)
    cache, spent = cache_of(s)
    for shift in (-3 + 2j, -3 - 2j, -5.0):
        M = (s.A + shift * s.E).toarray()
        for adjoint in (False, True):
            (V,) = cache.solve([shift], [s.B + 1j], adjoint, 0)
            assert distance((H(M) if adjoint else M) @ V, s.B + 1j) < 1e-13
    assert spent.factorizations == (3 if is_complex else 2)


@given(st.integers(0, 2**32), st.sampled_from([0, 1e-300, 1e-17, 1e-12, 1e-7, 1e-3]), st.booleans())
def test_solves_are_backward_stable_however_small_the_diagonal(seed, pivot, adjoint):
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(40, 40)) * (rng.random((40, 40)) < 0.3)
    np.fill_diagonal(M, pivot)
    b = rng.normal(size=(40, 2))
    x = GuardedLU(sp.csc_array(M), np.arange(40)).solve(b, adjoint)
    assert np.linalg.norm((M.T if adjoint else M) @ x - b) <= 1e-14 * np.linalg.norm(M) * np.linalg.norm(x)


@pytest.mark.parametrize(
    "system",
    [lr.gallery.heat(80), lr.gallery.heat(18, 3), lr.gallery.fem_heat(60), lr.gallery.heat(9000, 1)],
    ids=str,
)
def test_fill_is_predicted_and_no_worse_than_scipys_default(system):
    engine = SuperLU(family_of(system))
    engine.prepare()
    entries = engine.factorize(-1.0).entries
    assert 0.5 < engine.family.fill.entries / entries < 2
    assert entries < 1.6 * splu(system.A.tocsc()).nnz


def test_a_tree_is_not_mistaken_for_a_thick_mesh():
    children = np.arange(1, 2**14)
    tree = sp.csr_array((np.ones(len(children)), (children, (children - 1) // 2)), shape=(2**14,) * 2)
    assert Family(tree + tree.T).fill.entries < 20 * 2**14


@pytest.mark.slow
@pytest.mark.parametrize("supplies", [1, 20, 150])
@pytest.mark.parametrize("backend", ["auto", "superlu", "amg"])
def test_a_line_with_supply_nodes_is_neither_overestimated_nor_filled_in(supplies, backend):
    n, rng = 20_000, np.random.default_rng(0)
    nodes = np.arange(1, n)
    ends = np.r_[nodes, nodes[::2]], np.r_[nodes - 1, 100 * rng.integers(0, supplies, n // 2)]
    links = sp.csr_array((np.ones(len(ends[0])), ends), shape=(n, n))
    A, B = links + links.T - sp.diags_array((links + links.T).sum(axis=1) + 0.01), rng.normal(size=(n, 1))
    engine = SuperLU(family := Family(sp.csr_array(A), sp.eye_array(n, format="csr")))
    engine.prepare()
    # This is the estimate on which a model would be refused.
    assert (
        0.4
        < selection.predict_fill(family.graph, carefully=True).entries / engine.factorize(-1.0).entries
        < 4
    )
    assert sum(len(level.terms.columns) for level in hierarchy_of(family, Workers(1)).levels) < 4 * A.nnz
    X = lr.lyapunov(A, B=B, backend=backend)
    v = rng.normal(size=(n, 1))
    assert np.linalg.norm(A @ (X @ v) + X @ (A @ v) + B @ (B.T @ v)) < 1e-9 * np.linalg.norm(B) ** 2


def test_a_dense_row_does_not_spoil_the_order():
    s = lr.gallery.heat(60)
    border = sp.csr_array(np.full((1, s.n), 1e3))
    engine = SuperLU(
        Family(
            sp.block_array([[None, -border], [border.T, s.A]], format="csr"), sp.eye_array(s.n + 1).tocsr()
        )
    )
    engine.prepare()
    assert engine.factorize(-1.0).entries < 50 * s.n


@pytest.mark.parametrize("kept", [0, 1, 2, 5])
def test_kept_factorizations_stay_within_the_budget(kept, monkeypatch):
    s, held, ensure = lr.gallery.convection_diffusion(60, inputs=2), [], Factorizations.ensure
    probe, _ = cache_of(s)
    probe.ensure([-1.0])
    memory = (kept + 0.1) * probe.costs(False).nbytes

    def counting(self, shifts):
        ensure(self, shifts)
        held.append(len(self.kept))

    monkeypatch.setattr(Factorizations, "ensure", counting)
    X = lr.care(s.A, s.B, s.C, memory=memory, backend="superlu")
    assert max(held) <= max(kept, 1)
    assert X.stats.factorizations <= 16
    assert riccati_residual(X, s.A, s.B, s.C) <= 1.05e-10


@pytest.mark.slow
def test_factorizations_made_in_other_threads_are_freed():
    """SciPy leaks a SuperLU object that dies in another thread than its maker."""
    matrix, box = lr.gallery.heat(120).A.tocsc(), []

    def resident_after(count):
        for _ in range(count):
            maker = threading.Thread(target=lambda: box.append(GuardedLU(matrix, None)))
            maker.start()
            maker.join()
            size = box.pop().nbytes
        return psutil.Process().memory_info().rss, size

    (before, size), (after, _) = resident_after(6), resident_after(12)
    assert after - before < 6 * size


def test_what_cannot_fit_is_refused_with_the_estimate_before_any_ordering(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 40 * 2**20)
    monkeypatch.setattr(SuperLU, "prepare", None)
    s = lr.gallery.heat(30, dim=3)
    with pytest.raises(lr.InputError, match=r"about \d.\de\+0[67] entries and needs \d+ MiB.*amg.*mumps"):
        lr.lyapunov(s.A, B=s.B, backend="superlu")
    assert lr.lyapunov(s.A, B=s.B, tol=1e-6).stats.backend == "amg"


def test_superlus_index_range_is_named(monkeypatch):
    s = lr.gallery.heat(30)
    monkeypatch.setattr(
        Family,
        "fill",
        property(lambda _: selection.predict_fill(family_of(s).graph)._replace(entries=5e9), lambda *_: None),
    )
    with pytest.raises(lr.InputError, match="32-bit"):
        lr.lyapunov(s.A, B=s.B, backend="superlu")


@pytest.mark.parametrize(
    ("limit", "statistics"), [("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")]
)
def test_the_default_budget_follows_the_control_group(limit, statistics, tmp_path, monkeypatch):
    (tmp_path / limit).write_text("9000000\n")
    (tmp_path / "memory.stat").write_text(f"file 5\n{statistics} 3000000\n")
    groups = [(str(tmp_path), *rest) for _, *rest in resources._CONTROL_GROUPS]
    monkeypatch.setattr(resources, "_CONTROL_GROUPS", groups)
    assert Resources(1, None).memory == 1e6
