"""Windows has no wheel of pymetis, and Linux on ARM none of PyAMG either."""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from packaging.requirements import Requirement
from scipy.sparse.linalg import splu

import lowrank_riccati as lr
from lowrank_riccati.backends.family import Family
from lowrank_riccati.backends.fill import predict_fill
from lowrank_riccati.backends.superlu import SuperLU


@pytest.fixture(autouse=True)
def missing(monkeypatch):
    for name in ("pymetis", "pyamg", "sksparse"):
        monkeypatch.setitem(sys.modules, name, None)


def factored(A):
    engine = SuperLU(Family(sp.csr_array(A), sp.eye_array(A.shape[0], format="csr")))
    engine.prepare()
    return engine.family, engine.factorize(-1.0).entries


@pytest.mark.parametrize(
    ("platform", "machine", "absent"),
    [
        ("linux", "x86_64", set()),
        ("darwin", "arm64", set()),
        ("darwin", "x86_64", {"numba"}),
        ("win32", "AMD64", {"pymetis"}),
        ("linux", "aarch64", {"pymetis", "pyamg"}),
        ("win32", "ARM64", {"pymetis", "pyamg", "rslab", "numba"}),
    ],
)
def test_a_package_is_required_just_where_it_has_wheels(platform, machine, absent):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    where = {"sys_platform": platform, "platform_machine": machine}
    requirements = map(Requirement, project["dependencies"])
    assert {r.name for r in requirements if r.marker and not r.marker.evaluate(where)} == absent


def test_the_order_is_far_better_than_scipys_default_and_its_fill_predicted():
    A = lr.gallery.convection_diffusion(19, 3).A
    family, entries = factored(A)
    assert entries < 0.6 * splu(A.tocsc()).nnz
    assert 0.5 < family.fill.entries / entries < 2


def test_a_tree_is_not_mistaken_for_a_thick_mesh():
    children = np.arange(1, 2**14)
    tree = sp.csr_array((np.ones(len(children)), (children, (children - 1) // 2)), shape=(2**14,) * 2)
    assert Family(tree + tree.T).fill.entries < 20 * 2**14


@pytest.mark.parametrize("supplies", [1, 20])
def test_the_fill_of_supply_nodes_is_predicted(supplies):
    n = 8000
    nodes = np.arange(1, n)
    supply = 100 * np.random.default_rng(0).integers(0, supplies, n // 2)
    ends = np.r_[nodes, nodes[::2]], np.r_[nodes - 1, supply]
    links = sp.csr_array((np.ones(len(ends[0])), ends), shape=(n, n))
    family, entries = factored(links + links.T - sp.diags_array((links + links.T).sum(axis=1)))
    assert 0.4 < predict_fill(family.graph, carefully=True).entries / entries < 4


@pytest.mark.parametrize(
    ("model", "backend"), [(lr.gallery.heat, "rslab"), (lr.gallery.convection_diffusion, "superlu")]
)
def test_a_cube_gets_a_direct_solver_and_multigrid_says_what_it_lacks(model, backend):
    s = model(19, 3)
    X = lr.lyapunov(s.A, B=s.B, tol=1e-6)
    assert X.stats.backend == backend
    v = np.random.default_rng(0).normal(size=(s.n, 1))
    residual = s.A @ (X @ v) + X @ (s.A.T @ v) + s.B @ (s.B.T @ v)
    assert np.linalg.norm(residual) < 1e-5 * np.linalg.norm(s.B) ** 2
    with pytest.raises(lr.InputError, match="pip install pyamg"):
        lr.lyapunov(s.A, B=s.B, backend="amg")
