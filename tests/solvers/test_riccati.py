import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from oracles import RICCATI, H, closed_loop_poles_near, dense_gain, distance, plant, riccati_residual

import lowrank_riccati as lr

SPARSE = RICCATI[:4]


@pytest.mark.parametrize("method", RICCATI)
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("growth", [0, 80])
def test_gain_is_scipys_with_E_R_and_S(method, is_complex, discrete, growth):
    s = plant(9, is_complex, discrete, growth)
    R = np.array([[2, 0.5j], [-0.5j, 1]]) if is_complex else np.array([[2, 0.5], [0.5, 1]])
    terms = {"E": s.E, "R": R, "S": 0.3 * H(s.C)[:, :2]}
    X = (lr.dare if discrete else lr.care)(s.A, s.B, s.C, method=method, **terms)
    assert distance(X.K, dense_gain(s.A, s.B, s.C, discrete=discrete, **terms)) < 1e-7
    assert riccati_residual(X, s.A, s.B, s.C, discrete=discrete, **terms) <= 1.1e-10
    assert (X.D, X.stats.method, np.iscomplexobj(X.Z)) == (None, method, is_complex)


@pytest.mark.slow
@pytest.mark.parametrize("method", RICCATI)
@pytest.mark.parametrize(
    "terms",
    [{"weight": np.diag([1, -0.3, 2])}, {"S": np.cos(np.arange(288)).reshape(144, 2)}],
    ids=["weight", "S"],
)
def test_an_indefinite_constant_term_gives_an_indefinite_solution(method, terms):
    s = plant(12)
    X = lr.care(s.A, s.B, s.C, E=s.E, method=method, **terms)
    assert np.linalg.eigvalsh(X.D)[0] < 0
    assert distance(X.K, dense_gain(s.A, s.B, s.C, s.E, **terms)) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("method", SPARSE)
@pytest.mark.parametrize("strength", [1, 1e4])
def test_three_unstable_modes_of_40000_are_stabilized_without_K0(method, strength):
    s = lr.gallery.reaction_diffusion(200)
    assert np.count_nonzero(closed_loop_poles_near(50.0, s.A, s.B, 0 * s.B.T).real > 0) == 3
    X = lr.care(s.A, strength * s.B, s.C, method=method, tol=1e-9)
    assert closed_loop_poles_near(50.0, s.A, strength * s.B, X.K).real.max() < 0
    assert riccati_residual(X, s.A, strength * s.B, s.C) <= 1.05e-9
    # A shift on the mirror image of an unstable pole would throw ADI back by hundreds of steps.
    assert X.stats.solves < 1200 or "krylov" in method


def with_block(block, b, c, size=20):
    """A stable grid model, and beside it a small block with its own rows of B and columns of C."""
    s = lr.gallery.convection_diffusion(size, velocity=(10, 5))
    return sp.block_diag([s.A, block], format="csr"), np.r_[s.B, np.reshape(b, (-1, 1))], np.c_[s.C, [c]]


@pytest.mark.slow
@pytest.mark.parametrize("method", RICCATI)
@pytest.mark.parametrize(
    ("block", "b", "c"),
    [
        ([[3.0]], [1], [0]),
        ([[0.2, 4.5], [-4.5, 0.2]], [1, 0], [0, 0]),
        ([[900.0]], [1], [0]),
        ([[0.0]], [1], [1]),
        ([[0.0, 1], [0, 0]], [0, 1], [1, 0]),
        ([[0.0, 7], [-7, 0]], [0, 1], [1, 0]),
    ],
    ids=["unseen", "unseen pair", "unseen and fast", "integrator", "double integrator", "oscillator"],
)
def test_unseen_and_marginal_modes_end_up_stable(method, block, b, c):
    A, B, C = with_block(block, b, c)
    X = lr.care(A, B, C, method=method)
    assert np.linalg.eigvals(A - B @ X.K).real.max() < -1e-3
    assert riccati_residual(X, A, B, C) <= 1.1e-10


@pytest.mark.slow
@pytest.mark.parametrize("method", RICCATI)
@pytest.mark.parametrize("seen", [0, 1])
def test_an_unstabilizable_mode_is_named(method, seen):
    with pytest.raises(lr.NoSolutionError, match=r"2\.5") as caught:
        lr.care(*with_block([[2.5]], [0], [seen]), method=method)
    assert caught.value.eigenvalue == pytest.approx(2.5)


def test_one_input_cannot_move_a_double_eigenvalue():
    with pytest.raises(lr.NoSolutionError, match="near 2"):
        lr.care(*with_block(2 * np.eye(2), [1, 2], [1, -1]))


@pytest.mark.slow
@pytest.mark.parametrize("method", RICCATI)
def test_without_outputs_the_unstable_modes_are_mirrored(method):
    A, B, C = with_block([[3.0]], [1], [0])
    poles = np.linalg.eigvals(A - B @ lr.care(A, B, 0 * C, method=method).K)
    assert poles.real.max() == pytest.approx(-3)
    assert not lr.care(A[:-1, :-1], B[:-1], 0 * C[:, :-1], method=method).K.any()


@pytest.mark.slow
@pytest.mark.parametrize("method", RICCATI)
@pytest.mark.parametrize("discrete", [False, True])
def test_K0_must_stabilize_and_does_not_change_the_answer(method, discrete):
    s, solve = plant(9, discrete=discrete, growth=80), lr.dare if discrete else lr.care
    K0 = dense_gain(s.A, s.B, 5 * s.C[:1], s.E, discrete=discrete)
    X = solve(s.A, s.B, s.C, E=s.E, K0=K0, method=method)
    assert distance(X.K, dense_gain(s.A, s.B, s.C, s.E, discrete=discrete)) < 1e-7
    with pytest.raises(lr.InputError, match="K0 does not stabilize"):
        solve(s.A, s.B, s.C, E=s.E, K0=-K0, method=method)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residual is")
@pytest.mark.parametrize("method", ["radi", "newton_adi"])
@pytest.mark.parametrize("seed", range(8))
def test_a_large_gain_does_not_stall_a_dare_above_its_rounding_level(method, seed):
    s = plant(9, discrete=True, growth=80, seed=seed)
    X, dense = (lr.dare(s.A, s.B, s.C, E=s.E, method=name) for name in (method, "dense"))
    residuals = [riccati_residual(each, s.A, s.B, s.C, s.E, discrete=True) for each in (X, dense)]
    assert residuals[0] <= max(1.05e-10, 30 * residuals[1])


@pytest.mark.parametrize("R", [[[-1, 1], [1, -1]], [[1, 1], [1, 1]], 0, [[1, 2], [0, 1]]])
def test_R_must_be_hermitian_and_regular(R):
    s = plant()
    with pytest.raises(lr.InputError, match="R must be"):
        lr.care(s.A, s.B, s.C, R=R)


@pytest.mark.parametrize("growth", [0, 80])
def test_gain_only_keeps_no_columns_and_does_not_understate_its_residual(growth):
    s, columns = plant(30, growth=growth), []
    terms = {"E": s.E, "R": np.diag([1.0, 3.0]), "tol": 1e-7}
    only = lr.care(s.A, s.B, s.C, gain_only=True, callback=lambda p: columns.append(p.columns), **terms)
    assert (only.Z, set(columns)) == (None, {0})
    assert distance(only.K, lr.care(s.A, s.B, s.C, **terms | {"tol": 1e-10}).K) < 1e-5
    assert only.history[-1] * 0.99 <= only.residual <= 1e-7
    with pytest.raises(lr.InputError, match="only the gain"):
        only.to_dense()


def test_newton_steps_share_their_factorizations():
    s = lr.gallery.heat(100)
    X = lr.care(s.A, s.B, s.C, method="newton_adi", backend="superlu")
    assert X.stats.iterations >= 3
    assert X.stats.factorizations <= 8 < X.stats.solves / 5


@pytest.mark.parametrize("method", ["radi", "newton_adi"])
@pytest.mark.parametrize(
    "options", [{"galerkin": True}, {"shifts": "projection"}, {"shifts": "penzl"}], ids=str
)
def test_adi_options_carry_over(method, options):
    s = plant(20)
    X = lr.care(s.A, s.B, s.C, E=s.E, method=method, **options)
    assert riccati_residual(X, s.A, s.B, s.C, s.E) <= 1.05e-10


@pytest.mark.parametrize("method", RICCATI)
@pytest.mark.parametrize("special", [-1.0, 1.0, 0.0, -1.7])
def test_dare_with_eigenvalues_that_the_cayley_transform_treats_specially(method, special):
    A = sp.diags_array(np.r_[np.linspace(-0.8, 0.8, 40), special])
    B, C = np.ones((41, 1)), np.cos(np.arange(41.0))[None]
    assert distance(lr.dare(A, B, C, method=method).K, dense_gain(A, B, C, discrete=True)) < 1e-7


def test_dare_converges_at_40000_states():
    s = lr.gallery.sampled_heat(200, inputs=2)
    X = lr.dare(s.A, s.B, s.C, E=s.E)
    assert X.residual == pytest.approx(riccati_residual(X, s.A, s.B, s.C, s.E, discrete=True), rel=0.1)
    assert X.converged


def test_scalar_care_has_its_closed_form():
    a, b, c = -2.0, 3.0, 5.0
    for method in RICCATI:
        X = lr.care([[a]], [b], [c], method=method)
        assert X.to_dense()[0, 0] == pytest.approx((a + la.norm([a, b * c])) / b**2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_newton_recovers_when_inexact_steps_lose_stability(seed, monkeypatch):
    monkeypatch.setattr("lowrank_riccati.iterations.newton.FORCING", 0.8)
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(20, 20)), 10 * rng.normal(size=(20, 2)), rng.normal(size=(2, 20))
    A -= (np.linalg.eigvals(A).real.max() + 0.1) * np.eye(20)
    assert distance(lr.care(A, B, C, method="newton_adi").K, dense_gain(A, B, C)) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("method", SPARSE)
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("eigenvalue", [0.01, 1, 100, 3e3, 1e5, 1e7])
def test_an_unseen_mode_is_found_wherever_it_lies(method, symmetric, eigenvalue):
    s = lr.gallery.fem_heat(25) if symmetric else lr.gallery.convection_diffusion(25)
    A, E = (
        sp.block_diag([s.A, [[eigenvalue]]]),
        sp.block_diag([s.E if symmetric else sp.eye_array(s.n), [[1]]]),
    )
    B, C = np.r_[s.B, [[np.sqrt(eigenvalue)]]], np.c_[s.C / s.C.max(), 0]
    K = lr.care(A, B, C, E=E, method=method, tol=1e-4).K
    assert np.linalg.eigvals(np.linalg.solve(E.toarray(), A - B @ K)).real.max() < 0
