"""The multigrid back end, and users' own."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    LINEAR,
    RICCATI,
    H,
    dense_gain,
    dense_gramian,
    distance,
    linear_residual,
    plant,
    riccati_residual,
)
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import lowrank_riccati as lr
from lowrank_riccati.backends import amg, multigrid, selection
from lowrank_riccati.backends.chebyshev import Chebyshev
from lowrank_riccati.backends.krylov import bicgstab, conjugate_gradients
from lowrank_riccati.backends.multigrid import VCycle
from lowrank_riccati.backends.stencil import Stencil, accumulator

MODELS = {
    "heat": lr.gallery.heat(14, 3, inputs=2),
    "convection": lr.gallery.convection_diffusion(14, 3),
    "mass matrix": lr.gallery.fem_heat(50),
    "complex": plant(40, is_complex=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["auto", "rational_krylov"])
def test_relaxed_multigrid_solves_leave_the_residual_true(name, method):
    s = MODELS[name]
    X, Y = (
        lr.lyapunov(s.A, B=s.B, E=s.E, backend="amg", method=method),
        lr.care(s.A, s.B, s.C, E=s.E, backend="amg", method=method),
    )
    assert X.stats.backend == Y.stats.backend == "amg"
    assert 1e-10 >= X.residual == pytest.approx(linear_residual(X, s.A, s.B, s.E), rel=0.05)
    assert 1e-10 >= Y.residual == pytest.approx(riccati_residual(Y, s.A, s.B, s.C, s.E), rel=0.05)


def test_one_hierarchy_serves_real_and_complex_shifts_and_late_solves_are_cheap(monkeypatch):
    builds, cycles, marks, build, cycle = [], [], [], multigrid._prolongation, VCycle.__call__
    monkeypatch.setattr(multigrid, "_prolongation", lambda M: builds.append(M.shape) or build(M))
    monkeypatch.setattr(VCycle, "__call__", lambda *a: cycles.append(1) or cycle(*a))
    s = lr.gallery.heat(100)
    X = lr.lyapunov(
        s.A,
        B=s.B,
        backend="amg",
        shifts=[-40, -400 + 200j, -4000, -40000],
        callback=lambda _: marks.append(len(cycles)),
    )
    per_sweep = np.diff([0, *marks[3::4]])
    assert X.stats.backend == "amg"
    assert len(builds) == len(set(builds)) > 0
    assert per_sweep[-1] < per_sweep[0] / 2


def random_stencil_terms(seed, banded, is_complex):
    """Two coefficients with different patterns, on a few diagonals or anywhere."""
    rng, n = np.random.default_rng(seed), 40

    def term(offsets):
        values = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if is_complex else 0)
        where = (
            np.isin(np.subtract.outer(range(n), range(n)), offsets) if banded else rng.random((n, n)) < 0.1
        )
        return sp.csr_array(values * where)

    return [term([-3, -1, 0, 1, 2]), term([0, 1])]


@given(st.integers(0, 99), st.booleans(), st.booleans(), st.sampled_from([-2.0, -1 + 3j, np.inf]))
def test_a_stencil_is_its_matrix_in_either_layout(seed, banded, is_complex, shift):
    A, E = random_stencil_terms(seed, banded, is_complex)
    stencil, M = Stencil([A, E]), (E if np.isinf(shift) else A + shift * E).toarray()
    entries, x = stencil.entries(shift), np.cos(np.arange(40.0))
    assert stencil.is_banded == banded
    assert np.allclose(stencil.matrix(entries).toarray(), M)
    assert np.allclose(entries[stencil.diagonal], M.diagonal())
    assert np.allclose(stencil.matrix(stencil.scale_columns(entries, x)).toarray(), M * x)
    assert np.allclose(stencil.H.matrix(stencil.H.entries(np.conj(shift))).toarray(), M.conj().T)
    y = np.ones(40, entries.dtype)
    accumulator(stencil.matrix(entries))(x.astype(y.dtype), y)
    assert np.allclose(y, 1 + M @ x)


@pytest.mark.parametrize("shift", [-0.1, -0.5, -5.0])
def test_chebyshev_iteration_damps_every_mode_as_its_polynomial_does(shift):
    n = 60
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    stencil = Stencil([A, sp.eye_array(n, format="csr")])
    iteration = Chebyshev(stencil, stencil.entries(shift).astype(np.float32), 0.0)
    assert iteration.stands_alone
    inverse = np.array([iteration.scales * iteration.iterate(b) for b in np.eye(n, dtype=np.float32)]).T
    errors = np.linalg.eigvalsh(np.eye(n) - (A.toarray() + shift * np.eye(n)) @ inverse)
    # k steps leave 1/cosh(2k/√κ) at most, and k is at least 1.3 √κ.
    assert np.abs(errors).max() < 1 / np.cosh(2.6) + 1e-4


@given(st.integers(0, 99), st.booleans(), st.booleans())
def test_the_krylov_solvers_agree_with_a_dense_solve(seed, hermitian, is_complex):
    A, _ = random_stencil_terms(seed, False, is_complex)
    M = ((A + A.conj().T if hermitian else A) - sp.diags_array(np.linspace(15, 90, 40))).toarray()
    b, method = M[:, 0] + 1, conjugate_gradients if hermitian else bicgstab
    before, x = b.copy(), method(M.__matmul__, lambda r: r / M.diagonal(), b, 1e-12)
    assert np.allclose(x, np.linalg.solve(M, b), rtol=0, atol=1e-12)
    assert np.array_equal(b, before)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("has_kernels", [True, False])
def test_multigrid_needs_neither_moderate_units_nor_private_kernels(monkeypatch, scale, has_kernels):
    monkeypatch.setattr("lowrank_riccati.backends.stencil._has_kernels", lambda: has_kernels)
    s = lr.gallery.heat(60)
    X = lr.lyapunov(scale * s.A, B=s.B, backend="amg", tol=1e-6)
    assert X.stats.backend == "amg"
    assert np.allclose(scale * (s.C @ X @ s.C.T), s.C @ lr.lyapunov(s.A, B=s.B) @ s.C.T, rtol=1e-4)


def test_a_failed_inner_solve_falls_back_or_is_reported(monkeypatch):
    monkeypatch.setattr(amg._Preconditioned, "_iterate", lambda *_, **__: None)
    s = MODELS["convection"]
    X = lr.lyapunov(s.A, B=s.B, backend="amg")
    assert X.stats.backend == "amg+superlu"
    assert linear_residual(X, s.A, s.B) <= 1e-10
    monkeypatch.setattr(selection, "_obstacle", lambda *_: "too large")
    with pytest.raises(lr.ConvergenceError, match=r"multigrid solve at the shift .* did not converge"):
        lr.lyapunov(s.A, B=s.B, backend="amg")


def test_auto_takes_multigrid_for_a_cube_but_not_for_many_inputs_on_a_square():
    cube, square = lr.gallery.heat(30, 3), lr.gallery.heat(100, inputs=12)
    assert lr.lyapunov(cube.A, B=cube.B, tol=1e-3).stats.backend == "amg"
    assert lr.lyapunov(square.A, B=square.B, tol=1e-3).stats.backend in ("qdldl", "cholmod")


class OwnSolver:
    def __init__(self, system):
        self.system = system

    def factorize(self, shift):
        E = sp.eye_array(self.system.n) if self.system.E is None else self.system.E
        return OwnFactorization(splu(sp.csc_array(self.system.A + shift * E)))


class OwnFactorization:
    def __init__(self, lu):
        self.solve, self.solve_adjoint = lu.solve, lambda rhs: lu.solve(rhs, "H")


@pytest.mark.slow
@pytest.mark.parametrize("method", RICCATI)
@pytest.mark.parametrize(("is_complex", "discrete"), [(False, False), (True, False), (False, True)])
def test_matrix_free_riccati_equations(method, is_complex, discrete):
    s = plant(10, is_complex, discrete, growth=80)
    A, E = aslinearoperator(s.A), aslinearoperator(s.E)
    X = (lr.dare if discrete else lr.care)(A, s.B, s.C, E=E, backend=OwnSolver(s), method=method)
    assert distance(X.K, dense_gain(s.A, s.B, s.C, s.E, discrete=discrete)) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("method", LINEAR)
def test_the_b_form_needs_no_adjoint(method):
    s = plant(20)
    A, E = (LinearOperator(M.shape, M.dot, dtype=float) for M in (s.A, s.E))
    X = lr.lyapunov(A, B=s.B, E=E, backend=OwnSolver(s), method=method)
    assert distance(X.to_dense(), dense_gramian(s.A, s.B, s.E)) < 1e-8
    with pytest.raises(lr.InputError, match="rmatvec"):
        lr.lyapunov(A, C=s.C, E=E, backend=OwnSolver(s), method=method)


def test_a_matrix_free_system_is_reduced_like_its_matrices():
    s = lr.gallery.convection_diffusion(40)
    free = lr.balanced_truncation(lr.System(aslinearoperator(s.A), s.B, s.C), order=4, backend=OwnSolver(s))
    assert free.gramians[0].stats.backend == "OwnSolver"
    assert (
        distance(
            free.system.transfer_function(9j), lr.balanced_truncation(s, order=4).system.transfer_function(9j)
        )
        < 1e-6
    )


def test_a_wrong_or_missing_solver_never_passes():
    s = plant(20)
    with pytest.raises(lr.InputError, match="backend="):
        lr.lyapunov(aslinearoperator(s.A), B=s.B)
    with pytest.raises(lr.ConvergenceError):
        lr.lyapunov(s.A, B=s.B, backend=OwnSolver(lr.System(-H(s.A) @ s.A, s.B, s.C)), maxiter=60)
    broken = OwnSolver(s)
    broken.factorize = lambda _: type("Broken", (), {"solve": staticmethod(lambda rhs: rhs * np.nan)})
    with pytest.raises(lr.InputError, match="NaN"):
        lr.lyapunov(s.A, B=s.B, backend=broken)
