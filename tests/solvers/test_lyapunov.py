import numpy as np
import pytest
import scipy.sparse as sp
from oracles import LINEAR, H, dense_gramian, distance, linear_residual, plant

import lowrank_riccati as lr


@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize("form", ["B", "C"])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("discrete", [False, True])
def test_the_keyword_names_the_equation_that_scipy_solves(method, form, is_complex, discrete):
    s = plant(12, is_complex, discrete)
    X = (lr.stein if discrete else lr.lyapunov)(s.A, E=s.E, method=method, **{form: getattr(s, form)})
    A, B, E = (s.A, s.B, s.E) if form == "B" else (H(s.A), H(s.C), H(s.E))
    assert distance(X.to_dense(), dense_gramian(A, B, E, discrete=discrete)) < 1e-8
    assert X.converged
    assert (X.D, X.K, X.stats.method, np.iscomplexobj(X.Z)) == (None, None, method, is_complex)


@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize(
    "weight", [[[1, 2], [2, -1]], [[-1, 0], [0, -3]], [[2, 1j], [-1j, 1]], [[1, 1], [1, 1]]]
)
def test_weight_enters_the_constant_term(method, weight):
    s = plant(12)
    X = lr.lyapunov(s.A, B=s.B, E=s.E, weight=weight, method=method)
    assert distance(X.to_dense(), dense_gramian(s.A, s.B.astype(complex), s.E, np.array(weight))) < 1e-8
    assert (X.D is None) == (np.linalg.eigvalsh(weight)[0] > -1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", LINEAR[:3])
@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-10])
@pytest.mark.parametrize("model", ["convection_diffusion", "fem_heat"])
def test_residual_is_that_of_the_returned_factor(method, tol, model):
    s = getattr(lr.gallery, model)(70, inputs=3)
    X = lr.lyapunov(s.A, B=s.B, E=s.E, tol=tol, method=method)
    assert X.residual <= tol
    assert X.residual == pytest.approx(linear_residual(X, s.A, s.B, s.E), rel=0.05)


@pytest.mark.parametrize(
    "shifts", ["adaptive", "projection", "wachspress", "penzl", [-30, -200 + 90j, -1500]]
)
@pytest.mark.parametrize("is_complex", [False, True])
def test_every_shift_strategy_converges(shifts, is_complex):
    s = plant(20, is_complex)
    X = lr.lyapunov(s.A, B=s.B, E=s.E, shifts=shifts)
    assert linear_residual(X, s.A, s.B, s.E) <= 1e-10
    assert np.iscomplexobj(X.Z) == is_complex


def test_the_eigenvalues_as_shifts_end_adi_in_as_many_steps():
    A = sp.block_diag([[[-1, 5], [-5, -1]], [[-7]]] * 50)
    X = lr.lyapunov(A, B=np.arange(150), shifts=[-1 + 5j, -7, -1 - 5j])
    assert (X.stats.iterations, X.stats.factorizations, X.rank) == (2, 2, 3)
    assert linear_residual(X, A, np.arange(150.0)) < 1e-13


def test_the_shift_zero_is_smith_iteration():
    s = plant(6, discrete=True)
    X = lr.stein(s.A, B=s.B, E=s.E, shifts=[0], maxiter=3, strict=False)
    F, B = (np.linalg.solve(s.E.toarray(), M) for M in (s.A.toarray(), s.B))
    terms = np.hstack([B, F @ B, F @ F @ B])
    assert distance(X.to_dense(), terms @ terms.T) < 1e-10


@pytest.mark.slow
def test_default_shifts_reuse_their_factorizations():
    s = lr.gallery.heat(120)
    adaptive, projection = (
        lr.lyapunov(s.A, B=s.B, backend="superlu", shifts=x) for x in (None, "projection")
    )
    assert adaptive.stats.factorizations <= 6 < projection.stats.factorizations
    assert adaptive.rank < adaptive.stats.solves <= 60


def test_extended_krylov_factors_once():
    s = lr.gallery.convection_diffusion(50, inputs=2)
    assert lr.lyapunov(s.A, B=s.B, method="extended_krylov").stats.factorizations == 1


def test_galerkin_acceleration_saves_steps_with_poor_shifts():
    s = lr.gallery.heat(40)
    plain, fast = (lr.lyapunov(s.A, B=s.B, shifts=[-300.0], galerkin=on) for on in (False, True))
    assert fast.stats.iterations < plain.stats.iterations / 2
    assert linear_residual(fast, s.A, s.B) <= 1e-10


@pytest.mark.parametrize("method", LINEAR[1:3])
def test_an_invariant_space_ends_with_the_exact_solution(method):
    rates = np.tile([1.0, 30.0, 900.0], 400)
    X = lr.lyapunov(sp.diags_array(-rates), B=np.ones(1200), method=method)
    assert X.rank == 3
    assert distance(X.to_dense(), 1 / np.add.outer(rates, rates)) < 1e-12


@pytest.mark.parametrize("method", ["auto", *LINEAR[1:3]])
def test_unstable_projections_of_a_stable_matrix_do_no_harm(method):
    A = sp.block_diag([[[-k, 40 * k], [0, -k - 0.5]] for k in range(1, 301)])
    B = np.random.default_rng(0).normal(size=600)
    assert linear_residual(lr.lyapunov(A, B=B, method=method, tol=1e-9), A, B) <= 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "rational_krylov"])
def test_a_badly_scaled_model_has_the_solution_of_the_well_scaled_one(method):
    s = lr.gallery.convection_diffusion(25, velocity=(10, 5))
    d = 10 ** np.random.default_rng(0).uniform(-4, 4, s.n)
    A = sp.diags_array(d) @ s.A @ sp.diags_array(1 / d)
    Z = lr.lyapunov(A, B=d[:, None] * s.B, method=method).Z / d[:, None]
    assert distance(Z @ Z.T, dense_gramian(s.A, s.B)) < 1e-6


@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize("n", [0, 1, 2, 450])
def test_diagonal_matrices_with_zero_and_repeated_columns(method, n):
    rates, b = np.linspace(1, 50, n), np.cos(np.arange(n))
    X = lr.lyapunov(sp.diags_array(-rates, shape=(n, n)), B=np.c_[b, 0 * b, b], method=method)
    np.testing.assert_allclose(X.to_dense(), 2 * np.outer(b, b) / np.add.outer(rates, rates), atol=1e-8)
    zero = lr.lyapunov(sp.diags_array(-rates, shape=(n, n)), B=0 * b, method=method)
    assert (zero.Z.shape, zero.residual, zero.converged) == ((n, 0), 0, True)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix])
def test_any_sparse_format_of_integers_works_and_is_left_alone(layout, kind):
    T = sp.diags_array([1, -3, 1], offsets=[-1, 0, 1], shape=(30, 30), dtype=np.int16)
    A, B = kind(T).asformat(layout), sp.csr_array(np.ones((30, 1), np.uint8))
    X = lr.lyapunov(A, B=B, method="adi")
    assert distance(X.to_dense(), dense_gramian(T.astype(float), np.ones((30, 1)))) < 1e-9
    assert (A.format, A.dtype, (A != T).nnz) == (layout, np.int16, 0)


def test_a_solution_multiplies_like_its_matrix():
    s = plant(5, is_complex=True)
    X, v = lr.lyapunov(s.A, B=s.B, weight=np.diag([1, -1])), np.arange(25.0)
    assert distance(X @ v, X.to_dense() @ v) < 1e-13
    assert distance(s.C @ X, s.C @ X.to_dense()) < 1e-13


@pytest.mark.parametrize("model", [lr.gallery.fem_heat(40, inputs=2), lr.gallery.heat(5000, dim=1)], ids=str)
def test_without_room_to_keep_shifts_adi_sweeps_a_wide_spectrum_and_does_not_linger(model):
    X = lr.lyapunov(model.A, B=model.B, E=model.E, memory=0, tol=1e-7)
    assert X.stats.iterations < 120
    assert linear_residual(X, model.A, model.B, model.E) <= 1e-7


@pytest.mark.parametrize("solve", ["lyapunov", "care"])
def test_a_graded_mass_matrix_does_not_mislead_the_shifts(solve):
    s = lr.gallery.fem_heat(40, inputs=2)
    grading = sp.diags_array(np.geomspace(1, 25, s.n))
    E, outputs = grading @ s.E @ grading, {"C": s.C} if solve == "care" else {}
    assert getattr(lr, solve)(s.A, B=s.B, E=E, memory=0, **outputs).stats.iterations < 80
