"""Redundant constraints, against the same models with the repeated ones struck out."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import distance, full, largest_error, response
from singular_models import band, constraints, disguised, incidence

import lowrank_riccati as lr

POINTS = np.array([0.7j, 0, 2 + 3j])


def constrained(G, rng, index):
    """A flow or a mechanism with the constraints G, whose ports leave the multipliers alone."""
    k, n = G.shape
    A, E = -band(rng, n), band(rng, n)
    if index == 3:
        free = lr.System.second_order(E, -0.4 * A, band(rng, n), np.ones(n), np.ones(n))
        A, E = free.A, free.E
    zero = sp.csr_array((k, A.shape[0] - n))
    A = sp.block_array([[A, sp.hstack([zero, G]).T], [sp.hstack([G, zero]), None]])
    B, C = (np.r_[rng.normal(size=(E.shape[0], ports)), np.zeros((k, ports))] for ports in (2, 3))
    B[: E.shape[0] - n] = 0  # The inputs are forces.
    return lr.System(A, B, C.T, E=sp.block_diag([E, sp.csr_array((k, k))]))


def pair(seed, index):
    """A model with a constraint twice, a sum of constraints and an empty one, and the model without these."""
    G = constraints(np.random.default_rng(seed), 12, 4)
    more = sp.vstack([G, 0.3 * G[[1]], 0.7 * G[[0]] - G[[2]] + G[[3]] / 3, sp.csr_array((1, 12))])
    return (constrained(rows, np.random.default_rng(seed), index) for rows in (more, G))


def enclosed(k):
    """The divergence of flows along the edges of a k × k grid."""
    nodes = np.arange(1, k * k + 1).reshape(k, k)
    return incidence(np.vstack([np.c_[N[:-1].ravel(), N[1:].ravel()] for N in (nodes, nodes.T)]), k * k)


@settings(max_examples=8)
@given(seed=st.integers(0, 2**32 - 1), index=st.sampled_from([2, 3]), dense=st.booleans())
def test_transfer_function_in_any_order_and_units(seed, index, dense):
    redundant, plain = pair(seed, index)
    s = disguised(redundant, np.random.default_rng(seed))[0]
    s = lr.System(full(s.A), s.B, s.C, E=full(s.E)) if dense else s
    assert distance(s.transfer_function(POINTS), response(plain, POINTS)) < 1e-7


@pytest.mark.parametrize("k", [3, 20])
def test_ports_on_the_pressure_are_taken_only_if_they_sum_to_zero(k):
    s, fixed = (constrained(G, np.random.default_rng(0), 2) for G in (enclosed(k), enclosed(k)[:-1]))
    one, other = np.eye(s.n)[[-2, -3]]
    dipole = one - other
    expected = response(lr.System(fixed.A, dipole[:-1], dipole[:-1], E=fixed.E), POINTS)
    assert distance(lr.System(s.A, dipole, dipole, E=s.E).transfer_function(POINTS), expected) < 1e-10
    for B, C, words in (one, dipole, "contradict each other"), (dipole, one, "undetermined.*C observes"):
        with pytest.raises(lr.InputError, match=words):
            lr.System(s.A, B, C, E=s.E).transfer_function(POINTS)


@pytest.mark.slow
@pytest.mark.parametrize("index", [2, 3])
def test_solvers_and_system_calls_see_the_model_without_the_repeated_constraints(index):
    redundant, plain = pair(0, index)
    n = plain.n - 4

    def results(s):
        yield lr.lyapunov(s.A, B=s.B, E=s.E, method="adi").to_dense()[:n, :n]
        yield lr.lyapunov(s.A, C=s.C, E=s.E).to_dense()[:n, :n]
        yield lr.care(s.A, s.B, s.C, E=s.E, method="radi").K[:, :n]
        yield lr.dare(s.E + 0.05 * s.A, s.B, s.C, E=s.E).K[:, :n]
        yield lr.kalman(s).L[:n]
        yield lr.cross_gramian(lr.System(s.A, s.B, s.C[:2], E=s.E)).to_dense()[:n, :n]
        yield lr.hankel_singular_values(s)[:4]
        yield lr.h2_norm(s)

    for computed, expected in zip(results(redundant), results(plain), strict=True):
        assert distance(computed, expected) < 1e-7


def test_every_call_refuses_ports_that_the_redundancy_leaves_undefined():
    s = constrained(enclosed(3), np.random.default_rng(0), 2)
    A, E, good, bad = s.A, s.E, s.B[:, 0], np.eye(s.n)[-1]
    for B, C, words in (bad, good, "contradict each other"), (good, bad, "C observes"):
        for call in lr.h2_norm, lr.lqr, lr.kalman, lr.gramians:
            with pytest.raises(lr.InputError, match=words):
                call(lr.System(A, B, C, E=E))
        with pytest.raises(lr.InputError, match=words):
            lr.care(A, B, C, E=E)
        with pytest.raises(lr.InputError, match=words):
            lr.lyapunov(A, E=E, **({"B": B} if B is bad else {"C": C}))


@pytest.fixture(scope="module")
def cavity(data):
    """The enclosed flow, and the same with one pressure removed."""
    names = ["A", "L1", "L2", "J", "M", "B", "Cv"]
    raw = scipy.io.loadmat(data / "models/driven_cavity.mat", variable_names=names)
    A, L1, L2, J, M, B, C = (sp.csr_array(raw[name]) for name in names)
    return [
        lr.System(
            sp.block_array([[-(A / 500 + L1 + L2), J[:k].T], [J[:k], None]]),
            np.pad(full(B), [(0, k), (0, 0)]),
            np.pad(full(C), [(0, 0), (0, k)]),
            E=sp.block_diag([M, sp.csr_array((k, k))]),
        )
        for k in (J.shape[0], J.shape[0] - 1)
    ]


def test_driven_cavity_has_its_published_gain_at_zero(cavity):
    assert np.linalg.norm(cavity[0].transfer_function(0), 2) == pytest.approx(0.520221, rel=2e-6)


@pytest.mark.slow
def test_driven_cavity_reduces_like_the_flow_with_one_pressure_removed(cavity):
    enclosed, fixed = (lr.System(s.A, s.B[:, :1], s.C[:1], E=s.E) for s in cavity)
    reduction = lr.balanced_truncation(enclosed, tol=1e-3)
    assert largest_error(fixed, reduction.system, [0, 0.1j, 1j]) <= reduction.error_bound
