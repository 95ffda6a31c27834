"""QDLDL and CHOLMOD, which take the shifts at which a Hermitian matrix is definite."""

import ctypes
import sys
import types
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from oracles import H, distance, linear_residual, plant, riccati_residual
from scipy.sparse.linalg import splu
from support import require

import lowrank_riccati as lr
from lowrank_riccati.backends import cholmod
from lowrank_riccati.backends.family import Family, same_pattern
from lowrank_riccati.backends.protocol import SingularShift
from lowrank_riccati.backends.qdldl import Qdldl


@pytest.fixture
def wheels_alone(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", None)


def engine_for(name, *terms):
    if name == "cholmod":
        require("sksparse.cholmod")
    engine = {"qdldl": Qdldl, "cholmod": cholmod.Cholmod}[name](Family(*map(sp.csr_array, terms)))
    engine.prepare()
    return engine


both_engines = pytest.mark.parametrize("name", ["qdldl", "cholmod"])


@both_engines
@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(1, 6), st.sampled_from("CF"))
def test_kept_factorizations_solve_and_know_their_inertia(name, seed, n, columns, layout):
    rng = np.random.default_rng(seed)
    A, E = (np.tril(rng.normal(size=(n, n)) * (rng.random((n, n)) < 2 / n), -1) for _ in range(2))
    A, E = A + A.T - np.eye(n), (E + E.T) / 20 + np.eye(n)
    engine, shifts = engine_for(name, A, E), [-30.0, 0.0, 30.0, -0.7, np.inf, -2 + 1j]
    b = np.asarray(rng.normal(size=(n, columns)), order=layout)
    b.flags.writeable = False
    for shift, solver in [(shift, engine.factorize(shift)) for shift in shifts]:
        M = E if np.isinf(shift) else A + shift * E
        x = solver.solve(b.astype(M.dtype, copy=False), False, 0)
        assert np.linalg.norm(M @ x - b) <= 1e-14 * np.linalg.norm(M) * np.linalg.norm(x)
        if not np.iscomplexobj(M):
            assert solver.proves_negative_definite() == (np.linalg.eigvalsh(M).max() < 0)
            assert solver.proves_positive_definite() == (np.linalg.eigvalsh(M).min() > 0)


@both_engines
def test_entries_may_cancel_and_a_zero_pivot_is_not_taken_for_the_last_one(name):
    A, E = np.array([[-3.0, 1], [1, -3]]), np.array([[2.0, 1], [1, 2]])
    engine = engine_for(name, A, E)
    for shift in (-1.0, -4.0, -1.0):
        assert distance(engine.factorize(shift).solve(A + shift * E, False, 0), np.eye(2)) < 1e-15
    engine = engine_for(name, A, np.eye(2))
    for _ in range(2):
        with pytest.raises(SingularShift):
            engine.factorize(2.0)
        engine.factorize(0.0)


@pytest.mark.parametrize("backend", ["superlu", "qdldl", "cholmod"])
@pytest.mark.parametrize("seed", range(6))
def test_a_pivot_that_only_rounding_makes_negative_proves_no_stability(backend, seed):
    """Nothing cools this plant and C does not see its mean, so no solution stabilizes it strictly."""
    if backend == "cholmod":
        require("sksparse.cholmod")
    rng, n = np.random.default_rng(seed), 500
    steps = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n)) * rng.uniform(1, 2, (n - 1, 1))
    bends = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    A, C = -(steps.T @ steps + bends.T @ bends), np.eye(1, n) - np.eye(1, n, n - 1)
    with pytest.raises(lr.NoSolutionError):
        lr.care(A, C.T, C, backend=backend)


def test_the_default_for_a_symmetric_mesh_is_qdldl_whatever_the_threads(wheels_alone):
    s = lr.gallery.fem_heat(50, inputs=5)
    X, again = (lr.care(s.A, s.B, s.C, E=s.E, workers=2) for _ in range(2))
    assert X.stats.backend == "qdldl"
    assert riccati_residual(X, s.A, s.B, s.C, s.E) <= 1.05e-10
    np.testing.assert_array_equal(X.Z, again.Z)
    with pytest.raises(lr.InputError, match="scikit-sparse"):
        lr.lyapunov(s.A, B=s.B, backend="cholmod")


@pytest.mark.parametrize("is_complex", [False, True])
def test_cholmod_is_chosen_for_definite_pencils_and_analyses_once(is_complex, monkeypatch):
    module, calls = require("sksparse.cholmod"), []
    name = "CholeskyFactor" if hasattr(module, "CholeskyFactor") else "analyze"
    analyse = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(1) or analyse(*a, **k))
    s = lr.gallery.fem_heat(40, inputs=2)
    phase = sp.diags_array(np.exp(1j * np.arange(s.n)) if is_complex else np.ones(s.n))
    A, E = phase @ s.A @ H(phase), phase @ s.E @ H(phase)
    X = lr.lyapunov(A, B=s.B, E=E)
    assert (X.stats.backend, len(calls)) == ("cholmod", 1)
    assert X.stats.factorizations > 1
    assert linear_residual(X, A, s.B, E) <= 1e-10


@both_engines
def test_indefinite_and_complex_shifts_go_to_superlu(name):
    if name == "cholmod":
        require("sksparse.cholmod")
    s = lr.gallery.reaction_diffusion(30)
    X = lr.care(s.A, s.B, s.C, backend=name, shifts=[-15, -100 + 30j, -900, -5000])
    assert riccati_residual(X, s.A, s.B, s.C) <= 1.05e-10
    with pytest.raises(lr.InputError, match="Hermitian" if name == "cholmod" else "real symmetric"):
        lr.lyapunov(plant().A, B=plant().B, backend=name)


@pytest.mark.filterwarnings("error")
def test_cholmod_is_silent_on_indefinite_and_badly_scaled_matrices(capfd):
    A = lr.gallery.heat(20).A
    units = sp.diags_array(np.logspace(-8, 8, 400))
    engine = engine_for("cholmod", units @ A @ units, units @ units)
    for shift in (-1.0, 100.0):
        b = np.asfortranarray(units @ (A @ np.ones((400, 2)) + shift))
        b.flags.writeable = False
        assert distance(units @ engine.factorize(shift).solve(b, False, 0), np.ones((400, 2))) < 1e-10
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr().out == ""


@pytest.mark.filterwarnings("error")
def test_an_imitation_of_scikit_sparse_05_is_called_as_it_demands(monkeypatch):
    """Version 0.5 needs SuiteSparse 7, which Debian 12 lacks."""
    printer, printers_seen = [1], []

    class CholeskyFactor:
        def __init__(self, A, *, supernodal_mode=None):
            assert isinstance(A, sp.csc_array)
            self.pattern = A

        def copy(self):
            return CholeskyFactor(self.pattern)

        def factorize(self, A):
            assert same_pattern(A, self.pattern)
            printers_seen.append(printer[-1])
            self.lu = splu(sp.csc_array(A + sp.tril(A, -1).T))

        def solve(self, b):
            assert b.flags.writeable
            warnings.warn("Matrix is nearly singular.  Results may be inaccurate.", stacklevel=2)
            return self.lu.solve(b)

    library = types.SimpleNamespace(
        SuiteSparse_config_printf_func_get=lambda: printer[-1],
        SuiteSparse_config_printf_func_set=lambda function: printer.append(function),
    )
    load = ctypes.CDLL
    monkeypatch.setattr(ctypes, "CDLL", lambda name, **k: library if name == "0.5" else load(name, **k))

    imitation = types.SimpleNamespace(
        CholeskyFactor=CholeskyFactor, CholmodNotPositiveDefiniteError=ValueError, __file__="0.5"
    )
    monkeypatch.setitem(sys.modules, "sksparse", types.SimpleNamespace(cholmod=imitation))
    s = lr.gallery.heat(25)
    assert cholmod.load_cholmod() is imitation
    assert linear_residual(lr.lyapunov(s.A, B=s.B, backend="cholmod"), s.A, s.B) <= 1e-10
    engine = cholmod.Cholmod(Family(s.A, sp.eye_array(s.n, format="csr")))
    engine.prepare()
    b = np.frombuffer(np.ones(s.n).tobytes()).reshape(-1, 1)
    assert distance(engine.factorize(np.inf).solve(b, False, 0), b) < 1e-15
    assert (set(printers_seen), printer[-1]) == ({None}, 1)
