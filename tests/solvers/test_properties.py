"""Whatever the problem and the method: a result whose residual is true, or one of the library's errors."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import LINEAR, RICCATI, H, linear_residual, plant, riccati_residual
from threadpoolctl import threadpool_info, threadpool_limits

import lowrank_riccati as lr

KINDS = ["stable", "unstable", "badly scaled", "non-normal", "rank-deficient"]


@st.composite
def problems(draw):
    kind, n = draw(st.sampled_from(KINDS)), draw(st.integers(1, 45))
    is_complex, discrete, has_E = (draw(st.booleans()) for _ in range(3))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))

    def random(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    A = random(n, n) * (rng.random((n, n)) < 3 / n) - np.diag(10 ** rng.uniform(-1, 2, n))
    if kind == "non-normal":
        A = np.diag(A.diagonal()) + 6 * np.triu(A, 1)
    A = A - (np.linalg.eigvals(A).real.max() + (-0.3 if kind == "unstable" else 0.1)) * np.eye(n)
    if discrete:
        A = np.linalg.solve(np.eye(n) - A / 5, np.eye(n) + A / 5)
    B, C = random(n, draw(st.integers(1, 3))), random(draw(st.integers(1, 3)), n)
    if kind == "rank-deficient":
        B, C = np.c_[B, B[:, 0], np.zeros(n)], np.r_[C, 2 * C[:1]]
    E = np.eye(n) + 0.3 * np.diag(rng.random(n - 1), 1) * has_E
    d = 10 ** rng.uniform(-3, 3, n) if kind == "badly scaled" else np.ones(n)
    A, E, B, C = d[:, None] * (E @ A) / d, d[:, None] * E / d, d[:, None] * B, C / d
    return kind, discrete, sp.csr_array(A), B, C, sp.csr_array(E) if has_E else None


def check(solve, true_residual, A, E, constant):
    """Return the solution, after checking that it is honest about itself."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lr.AccuracyWarning)
        try:
            X = solve()
            assert X.converged or caught
        except lr.ConvergenceError as error:
            X = error.partial
            assert not X.converged
    sizes = [1.0 if M is None else sp.linalg.norm(M) for M in (A, E)]
    rounding = 1e-15 * (1 + sum(sizes) ** 2 * np.linalg.norm(X.Z) ** 2 / np.linalg.norm(constant, 2) ** 2)
    assert X.residual == pytest.approx(true_residual(X), rel=0.1, abs=20 * rounding)
    assert X.converged == (X.residual <= 1e-10)
    return X


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", *LINEAR])
@settings(max_examples=60)
@given(problems())
def test_linear_equations(method, problem):
    kind, discrete, A, B, _, E = problem
    try:
        X = check(
            lambda: (lr.stein if discrete else lr.lyapunov)(A, B=B, E=E, method=method, maxiter=150),
            lambda X: linear_residual(X, A, B, E, discrete=discrete),
            A, E, B,
        )  # fmt: skip
    except lr.UnstableError:
        assert kind == "unstable"
    else:
        assert kind != "unstable" or not X.converged
        assert X.converged or kind not in ("stable", "rank-deficient") or method == "adi"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", *RICCATI])
@settings(max_examples=60)
@given(problems())
def test_riccati_equations(method, problem):
    kind, discrete, A, B, C, E = problem
    X = check(
        lambda: (lr.dare if discrete else lr.care)(A, B, C, E=E, method=method, maxiter=150, tol=1e-10),
        lambda X: riccati_residual(X, A, B, C, E, discrete=discrete),
        A, E, H(C),
    )  # fmt: skip
    if X.converged:
        poles = np.linalg.eigvals(np.linalg.solve(np.eye(len(B)) if E is None else E.toarray(), A - B @ X.K))
        assert np.abs(poles).max() < 1 if discrete else poles.real.max() < 0
    assert X.residual < 1e-8 or kind not in ("stable", "rank-deficient")


@pytest.mark.slow
def test_calls_from_several_threads_give_the_results_of_calls_in_turn():
    models = [plant(50, seed=seed) for seed in range(4)]

    def solve(s):
        return lr.care(s.A, s.B, s.C, E=s.E, workers=2).Z

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, models))
    for Z, s in zip(together, models, strict=True):
        np.testing.assert_array_equal(Z, solve(s))


@pytest.mark.parametrize("backend", ["superlu", "qdldl", "amg"])
def test_a_call_leaves_no_trace(backend, capfd):
    s = lr.gallery.fem_heat(50, inputs=2)
    arguments = [s.A.data, s.A.indices, s.E.data, s.B, s.C]
    for array in arguments:
        array.flags.writeable = False
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    with threadpool_limits(2):
        threads, pools = (
            set(threading.enumerate()),
            {p["filepath"]: p["num_threads"] for p in threadpool_info()},
        )
        lr.care(s.A, s.B, s.C, E=s.E, backend=backend, workers=1)
        assert pools.items() <= {p["filepath"]: p["num_threads"] for p in threadpool_info()}.items()
    assert set(threading.enumerate()) <= threads
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert capfd.readouterr() == ("", "")


def test_history_callback_progress_and_stats_tell_one_story(capfd):
    s, seen = lr.gallery.heat(40), []
    X = lr.lyapunov(s.A, B=s.B, callback=seen.append, progress=True)
    assert [p.residual for p in seen] == list(X.history)
    assert [p.iteration for p in seen] == list(range(1, X.stats["iterations"] + 1))
    assert len(set(X.stats.shifts)) == X.stats.factorizations
    assert sum(X.stats.seconds.values()) == pytest.approx(2 * X.stats.seconds["total"])
    assert "residual" in capfd.readouterr().err
