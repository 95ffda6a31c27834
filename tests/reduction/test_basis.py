"""The one orthonormal basis, and the rational Krylov method on it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowrank_riccati.core.parallel import Workers
from lowrank_riccati.iterations.basis import Basis, NotDefinite, RationalKrylov


@given(seed=st.integers(0, 2**32), dtype=st.sampled_from([float, complex]), faintness=st.integers(0, 16))
def test_a_basis_is_orthonormal_in_its_metric_and_reproduces_what_it_has_absorbed(seed, dtype, faintness):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(30, 30)) + 8 * np.eye(30)
    basis = Basis(30, dtype, Workers(1), (root @ root.T).__matmul__)
    first = rng.normal(size=(30, 3)) + 1j * rng.normal(size=(30, 3))
    second = first @ rng.normal(size=(3, 4)) + 10.0**-faintness * rng.normal(size=(30, 4))
    for block in (first, second):
        np.testing.assert_allclose(basis.lift(basis.absorb(block)), block, atol=1e-11)
    V = root.T @ basis.V
    np.testing.assert_allclose(V.conj().T @ V, np.eye(basis.dimension), atol=1e-13)


def test_an_indefinite_metric_is_noticed():
    with pytest.raises(NotDefinite):
        Basis(2, float, Workers(1), np.diag([1.0, -1]).__matmul__).extend(np.eye(2))


def test_a_rational_krylov_space_holds_the_powers_at_each_pole():
    rng = np.random.default_rng(0)
    A, B, poles = rng.normal(size=(40, 40)), rng.normal(size=(40, 2)), [1.0, 3.0, 2j]

    def solve(poles, sides):
        return [np.linalg.solve(A - pole * np.eye(40), W) for pole, W in zip(poles, sides, strict=True)]

    basis = Basis(40, complex, Workers(1))
    RationalKrylov(basis, solve, lambda V: V, B).grow(poles, 2)
    powers = np.hstack(solve(poles, solve(poles, [B] * 3)))
    assert basis.dimension == 12
    np.testing.assert_allclose(basis.V @ (basis.V.conj().T @ powers), powers, atol=1e-10)
