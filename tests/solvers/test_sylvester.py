import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from oracles import LINEAR, H, dense_hsv, distance, plant

import lowrank_riccati as lr


@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("sign", "offset"), [(1, 0), (-1, 0), (1, 300)], ids=["stable", "antistable", "separated"]
)
def test_solution_is_scipys(method, is_complex, sign, offset):
    one, other = plant(14, is_complex), plant(11, is_complex, seed=1)
    A, B = sign * one.A + offset * sp.eye_array(196), sign * other.A - offset * sp.eye_array(121)
    F, G = 1e5 * one.B, other.B * [1, 1e-3]
    X = lr.sylvester(A, B, F, G, method=method)
    assert distance(X.to_dense(), la.solve_sylvester(A.toarray(), B.toarray(), -F @ H(G))) < 1e-8
    true = la.norm(A @ X.to_dense() + X.to_dense() @ B + F @ H(G), 2) / la.norm(F @ H(G), 2)
    assert X.residual == pytest.approx(true, rel=0.1, abs=1e-12)
    assert X.converged
    assert np.iscomplexobj(X.left) == is_complex


def test_interlaced_spectra_are_solved_densely_or_refused():
    a, b = np.arange(1.0, 11), -np.arange(1.5, 9)
    arguments = sp.diags_array(a), sp.diags_array(b), np.ones(10), np.ones(8)
    assert distance(lr.sylvester(*arguments).to_dense(), -1 / np.add.outer(a, b)) < 1e-9
    with pytest.raises(lr.UnstableError, match="no vertical line"):
        lr.sylvester(*arguments, method="adi")
    with pytest.raises(lr.NoSolutionError, match="share the eigenvalue 2"):
        lr.sylvester([[2]], [[-2]], [1], [1])


def test_a_zero_constant_term_has_the_solution_zero():
    X = lr.sylvester(plant().A, plant(5).A, np.zeros(81), np.ones(25), method="adi")
    assert (X.shape, X.rank, X.residual) == ((81, 25), 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("size", [6, 21])
def test_cross_gramian_of_a_siso_system_carries_its_hankel_singular_values(discrete, size):
    s = plant(size, discrete=discrete)
    s = lr.System(s.A, s.B[:, 0], s.C[0], E=s.E, dt=s.dt)
    X = lr.cross_gramian(s)
    values = np.sort(np.abs(np.linalg.eigvals(H(X.right) @ s.E @ X.left)))[::-1]
    np.testing.assert_allclose(values[:4], dense_hsv(s.A, s.B, s.C, s.E, discrete)[:4], atol=1e-6 * values[0])
