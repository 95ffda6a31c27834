"""The supernodal L D Lᵀ: real and complex symmetric, definite or not, and symmetric only as printed."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from oracles import H, distance, linear_residual, plant, riccati_residual
from scipy.linalg import eigh
from scipy.sparse.linalg import spsolve
from support import require

import lowrank_riccati as lr
from lowrank_riccati.backends import refinement, selection
from lowrank_riccati.backends.cache import Factorizations
from lowrank_riccati.backends.family import Family
from lowrank_riccati.backends.protocol import SingularShift
from lowrank_riccati.backends.superlu import GuardedLU, SuperLU
from lowrank_riccati.core import resources
from lowrank_riccati.core.resources import Resources

rslab = require("rslab")


def prepared(*terms, name="rslab", workers=1):
    engine = selection.choose_engine(name, Family(*map(sp.csr_array, terms)), Resources(workers, None), 2)
    engine.prepare()
    return engine


def solid(size, **keywords):
    """K, −D and M."""
    system = lr.gallery.elastic_solid(size, **keywords)
    n = system.n // 2
    return -system.A[n:, :n], system.A[n:, n:], system.E[n:, n:]


def backward_error(M, x, b):
    return np.abs(M @ x - b).max() / (abs(M).sum(axis=1).max() * np.abs(x).max())


@pytest.fixture
def no_superlu(monkeypatch):
    monkeypatch.setattr(SuperLU, "factorize", None)


@given(st.integers(0, 2**32), st.integers(1, 60), st.sampled_from([1, 1 + 0.3j]), st.sampled_from([0, 12]))
def test_solves_are_backward_stable_in_any_units_and_the_inertia_is_true(seed, n, phase, decades):
    rng = np.random.default_rng(seed)
    A, E = (np.tril(rng.normal(size=(n, n)) * (rng.random((n, n)) < 3 / n), -1) for _ in range(2))
    A, E = phase * (A + A.T) - np.eye(n), (E + E.T) / 20 + np.eye(n)
    units = 10 ** rng.uniform(-decades, decades, (n, 1))
    engine = prepared(units * A * units.T, units * E * units.T)
    for shift in (-30.0, 0.3, 30.0, np.inf, 1 + 1e-3j):
        M, solver = E.astype(A.dtype) if np.isinf(shift) else A + shift * E, engine.factorize(shift)
        b = rng.normal(size=(n, 3)).astype(M.dtype) * (1 + 2j if np.iscomplexobj(M) else 1)
        for adjoint in (False, True):
            x = units * solver.solve(np.asfortranarray(units * b), adjoint, 0)
            assert backward_error(H(M) if adjoint else M, x, b) < 1e-13
        values = np.zeros(1) if np.iscomplexobj(M) else np.linalg.eigvalsh(M)
        assert solver.proves_negative_definite() == (values.max() < 0)
        assert solver.proves_positive_definite() == (values.min() > 0)


@pytest.mark.usefixtures("no_superlu")
def test_one_analysis_serves_definite_indefinite_and_complex_shifts_of_a_solid(monkeypatch):
    calls, analyze = [], rslab.analyze
    monkeypatch.setattr(rslab, "analyze", lambda *a, **k: calls.append(k["threads"]) or analyze(*a, **k))
    K, minus_D, M = solid(2)
    engine, b = prepared(K, minus_D, M, workers=3), np.random.default_rng(0).normal(size=(K.shape[0], 2))
    for shift in (-600.0, 3e4j, 1e5j):
        value, solver = K + shift * minus_D + shift**2 * M, engine.factorize(shift)
        assert distance(solver.solve(b.astype(value.dtype), False, 0), spsolve(value, b)) < 1e-9
        assert solver.proves_positive_definite() == (shift == -600)
        assert solver.solve(b[:, :0].astype(value.dtype), False, 0).shape == (len(b), 0)
    assert calls == [3]
    solver = prepared(K, M).factorize(-1e9)
    assert backward_error(K - 1e9 * M, solver.solve(b, False, 0), b) < 1e-14
    assert not solver.proves_positive_definite()


@pytest.mark.usefixtures("no_superlu")
@pytest.mark.parametrize("digits", [7, 10, 14])
@pytest.mark.parametrize("shift", [1e5, -3e7 + 1e6j])
def test_a_matrix_that_is_symmetric_only_as_printed_is_solved_as_it_stands(digits, shift):
    K, _, M = solid(2)
    rng = np.random.default_rng(digits)
    K.data *= 1 + 10.0**-digits * rng.uniform(-1, 1, K.nnz)
    solver, value = prepared(K, M).factorize(shift), K + shift * M
    b = np.column_stack([rng.normal(size=K.shape[0]), np.zeros(K.shape[0])]).astype(value.dtype)
    for adjoint in (False, True):
        assert backward_error(H(value) if adjoint else value, solver.solve(b, adjoint, 0), b) < 1e-14


def test_superlu_takes_over_where_refinement_stalls(monkeypatch):
    A, b = np.array([[1, 1 + 1e-6], [1 - 1e-6, 1 + 1e-9]]), np.eye(2)
    assert isinstance(solver := prepared(A, b).factorize(0.0), GuardedLU)
    assert backward_error(A, solver.solve(b, False, 0), b) < 1e-15
    solver = prepared(A, b).factorize(1.0)
    assert not isinstance(solver, GuardedLU)
    monkeypatch.setattr(refinement, "MOST_STEPS", 0)
    assert backward_error(A + b, solver.solve(b, False, 0), b) < 1e-15


def test_a_saddle_point_is_solved_and_a_singular_matrix_reported():
    s = lr.gallery.stokes(12)
    x = prepared(s.A, s.E).factorize(-1.0).solve(s.B, False, 0)
    assert backward_error(s.A - s.E, x, s.B) < 1e-14
    for singular in (np.ones((2, 2)), np.diag([1.0, 0.0])):
        with pytest.raises(SingularShift):
            prepared(singular, np.eye(2)).factorize(0.0)


@pytest.mark.slow
def test_auto_takes_it_for_solids_and_beside_cholmod_for_their_complex_shifts(monkeypatch, no_superlu):
    terms, flat = solid(5), lr.gallery.heat(60).A
    with monkeypatch.context() as wheels_alone:
        wheels_alone.setitem(sys.modules, "sksparse", None)
        engine = prepared(*terms, name="auto")
        assert engine.name == "rslab"
        assert selection.direct_engine(Family(flat, sp.eye_array(3600).tocsr())).name == "qdldl"
        skew = sp.triu(terms[2]) - sp.tril(terms[2])
        assert selection.direct_engine(Family(terms[0], sp.csr_array(skew), terms[2])).name == "superlu"
        wheels_alone.setitem(sys.modules, "rslab", None)
        assert selection.direct_engine(engine.family).name == "superlu"
        with pytest.raises(lr.InputError, match="package rslab"):
            prepared(*terms)
    predicted = engine.family.fill.entries
    assert 0.6 < predicted / engine._fill.entries < 1.6
    for shift in (-600.0, 600j):
        assert 0.8 < engine.costs(shift != -600).nbytes / engine.factorize(shift).nbytes < 1.25
    require("sksparse.cholmod")
    engine, b = prepared(*terms, name="auto"), np.ones((terms[0].shape[0], 1), complex)
    assert engine.name == "cholmod"
    value = terms[0] + 1e4j * terms[1] - 1e8 * terms[2]
    assert backward_error(value, engine.factorize(1e4j).solve(b, False, 0), b) < 1e-14


@pytest.mark.parametrize("clamped", [True, False])
def test_the_unknowns_of_a_node_get_one_pattern_and_a_scalar_mesh_keeps_its_own(clamped):
    K, _, M = solid(3, clamped=clamped)
    expected = sp.kron(M[::3, ::3] != 0, np.ones((3, 3), bool))
    assert (Family(K, M).triangle != sp.triu(expected)).nnz == 0
    line = sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(12, 12))
    scalar = sp.kron(line, sp.kron(line, line, "csr"), "csr")
    assert (Family(scalar).triangle != sp.triu(scalar != 0)).nnz == 0


@pytest.mark.parametrize("name", ["auto", "superlu", "qdldl", "rslab"])
def test_the_cache_proves_a_structure_definite_just_below_its_first_eigenvalue(name):
    K, _, M = solid(1)
    first, spent = eigh(K.toarray(), M.toarray(), eigvals_only=True)[0], Resources(1, None)
    cache = Factorizations(lambda: selection.choose_engine(name, Family(K, M), spent, 1), False, spent)
    assert cache.proves_positive_definite(-0.999 * first)
    assert not cache.proves_positive_definite(-1.001 * first)


def test_equations_are_solved_alike_whatever_the_threads():
    s = lr.gallery.reaction_diffusion(30)
    X = lr.care(s.A, s.B, s.C, backend="rslab", shifts=[-15, -100 + 30j, -900, -5000])
    assert X.stats.backend == "rslab"
    assert riccati_residual(X, s.A, s.B, s.C) <= 1.05e-10
    s = lr.gallery.heat(12, 3)
    A = (1 + 0.2j) * s.A
    assert linear_residual(lr.lyapunov(A, B=s.B, backend="rslab"), A, s.B) <= 1e-10
    one, two = (prepared(s.A, s.A @ s.A, workers=w).factorize(-1.0).solve(s.B, False, 0) for w in (1, 2))
    np.testing.assert_array_equal(one, two)
    with pytest.raises(lr.InputError, match="symmetric"):
        lr.lyapunov(plant().A, B=plant().B, backend="rslab")


def test_a_complex_factorization_that_cannot_fit_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 13e6)
    engine = prepared(*solid(3))
    engine.factorize(-600.0)
    with pytest.raises(lr.InputError, match=r"needs [\d.]+ MiB, but 12.4 MiB"):
        engine.factorize(600j)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks, and sends a POSIX signal")
def test_a_forked_child_can_solve_and_ctrl_c_cancels_a_factorization():
    script = """
import os, signal, threading, time, rslab, lowrank_riccati as lr
signal.signal(signal.SIGINT, signal.default_int_handler)
s = lr.gallery.heat(16, 3, inputs=4)
solve = lambda: lr.lyapunov(s.A, B=s.B, backend="rslab", workers=2, tol=1e-3)
solve()
if not (child := os.fork()):
    signal.alarm(30)
    os._exit(not solve().converged)
assert os.waitpid(child, 0)[1] == 0

def factor(*_, interrupt, **__):
    time.sleep(0.1)
    os.kill(os.getpid(), signal.SIGINT)
    while not interrupt.is_set:
        time.sleep(0.01)

analyze = rslab.analyze
class Endless:
    def __init__(self, *arguments, **keywords):
        self.analysis, self.factor = analyze(*arguments, **keywords), factor
    def __getattr__(self, name):
        return getattr(self.analysis, name)

rslab.analyze = Endless
try:
    solve()
except lr.Interrupted:
    print("interrupted")
"""
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=100)
    assert (child.returncode, child.stdout) == (0, "interrupted\n"), child.stderr


def test_solves_go_on_after_the_thread_of_the_first_one_has_ended():
    script = """
import threading
import lowrank_riccati as lr

s, residuals = lr.gallery.heat(25), []
for _ in range(8):
    solve = lambda: residuals.append(lr.lyapunov(s.A, B=s.B, backend="rslab", tol=1e-4).residual)
    thread = threading.Thread(target=solve)
    thread.start()
    thread.join()
assert len(residuals) == 8 and max(residuals) < 1e-4
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=100).returncode == 0
