"""The multigrid back end, and users' own."""

import numpy as np
import pytest
import scipy.sparse as sp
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
from support import require

import lowrank_riccati as lr
from lowrank_riccati import kernels
from lowrank_riccati.backends import aggregation, amg, selection
from lowrank_riccati.backends.plain_multigrid import PlainMultigrid

MODELS = {
    "heat": lr.gallery.heat(14, 3, inputs=2),
    "convection": lr.gallery.convection_diffusion(14, 3),
    "mass matrix": lr.gallery.fem_heat(50),
    "complex": plant(40, is_complex=True),
}


@pytest.fixture(params=["libraries", "kernels"])
def small_model(request, monkeypatch):
    """Run once as small models do, and once as large ones."""
    if request.param == "kernels":
        require("numba")
        monkeypatch.setattr(kernels, "SMALL_MODEL", 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["auto", "rational_krylov"])
def test_relaxed_multigrid_solves_leave_the_residual_true(small_model, name, method):
    s = MODELS[name]
    X, Y = (
        lr.lyapunov(s.A, B=s.B, E=s.E, backend="amg", method=method),
        lr.care(s.A, s.B, s.C, E=s.E, backend="amg", method=method),
    )
    assert X.stats.backend == Y.stats.backend == "amg"
    assert 1e-10 >= X.residual == pytest.approx(linear_residual(X, s.A, s.B, s.E), rel=0.05)
    assert 1e-10 >= Y.residual == pytest.approx(riccati_residual(Y, s.A, s.B, s.C, s.E), rel=0.05)


def test_one_hierarchy_serves_real_and_complex_shifts_and_late_solves_are_cheap(monkeypatch):
    builds, cycles, marks, build, cycle = [], [], [], aggregation._prolongation, PlainMultigrid._cycle
    monkeypatch.setattr(aggregation, "_prolongation", lambda M, *a: builds.append(M.n) or build(M, *a))
    monkeypatch.setattr(PlainMultigrid, "_cycle", lambda *a: cycles.append(1) or cycle(*a))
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


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_multigrid_needs_no_moderate_units(small_model, scale):
    s = lr.gallery.heat(60)
    X = lr.lyapunov(scale * s.A, B=s.B, backend="amg", tol=1e-6)
    assert X.stats.backend == "amg"
    assert np.allclose(scale * (s.C @ X @ s.C.T), s.C @ lr.lyapunov(s.A, B=s.B) @ s.C.T, rtol=1e-4)


def test_a_failed_inner_solve_falls_back_or_is_reported(monkeypatch):
    monkeypatch.setattr(amg.Amg, "_iterate", lambda _, shifts, *__: [None] * len(shifts))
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
