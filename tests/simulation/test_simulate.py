"""`simulate` and `step_response` against SciPy, an implicit integrator and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, splu

import lowrank_riccati as lr
from lowrank_riccati import gallery
from lowrank_riccati.simulation import projected, response

BOTH_WAYS = pytest.mark.parametrize("method", ["dense", "rational_krylov"])


def error(outputs, reference):
    """The largest error of any output, over that output's own peak."""
    assert outputs.shape == reference.shape
    return (np.abs(outputs - reference).max(axis=0) / np.abs(reference).max(axis=0)).max()


def waves(times, m):
    return np.sin(np.outer(times / times[-1], 7 * np.arange(1, m + 1)))


def dense(M):
    return M.toarray() if sp.issparse(M) else M


def by_lsim(system, times, u, x0=None):
    E = np.eye(system.n) if system.E is None else dense(system.E)
    model = np.linalg.solve(E, dense(system.A)), np.linalg.solve(E, system.B), system.C, system.D
    return signal.lsim(model, u, times, x0)[1].reshape(len(times), -1)


def by_radau(system, times, u, x0=None, substeps=40):
    """The Radau IIA method of order 3 on the sparse pencil, which takes a singular E."""
    values, vectors = np.linalg.eig([[5 / 12, -1 / 12], [3 / 4, 1 / 4]])
    weights = np.linalg.inv(vectors)[0]
    h = (times[1] - times[0]) / substeps
    E = sp.eye_array(system.n) if system.E is None else sp.csr_array(system.E)
    solver = splu(sp.csc_array(E - h * values[0] * system.A))
    x = np.zeros(system.n) if x0 is None else x0
    outputs = [system.C @ x]
    for before, after in pairwise(u):
        for k in range(substeps):
            stages = before + np.outer((k + np.array([1 / 3, 1])) / substeps, after - before)
            stage = solver.solve(weights.sum() * (E @ x) + h * values[0] * system.B @ (weights @ stages))
            x = 2 * (vectors[1, 0] * stage).real
        outputs.append(system.C @ x)
    return np.array(outputs) + u @ system.D.T


REGULAR = {
    "heat": (lambda: gallery.heat(9, 2, 2, 3), 0.3),
    "mass matrix": (lambda: gallery.fem_heat(9, 2), 0.3),
    "convection": (lambda: gallery.convection_diffusion(9, 2, 2, velocity=(20, 5)), 0.1),
    "unstable": (lambda: gallery.reaction_diffusion(9), 0.2),
    "structure": (lambda: gallery.mass_spring_damper(40, 1, 2), 30.0),
}


@BOTH_WAYS
@pytest.mark.parametrize("name", REGULAR)
def test_outputs_agree_with_lsim(name, method):
    build, end = REGULAR[name]
    system = build()
    times = np.linspace(0, end, 41)
    u = 1 + waves(times, system.m)
    x0 = np.random.default_rng(0).normal(size=system.n)
    for start in (None, x0):
        outputs = lr.simulate(system, times, u, start, method=method)
        assert error(outputs, by_lsim(system, times, u, start)) < (1e-10 if method == "dense" else 1e-6)


def constrained_chain():
    """Of index 3: the first and the last mass are tied together."""
    M, damping, K, B, Cp, _ = gallery.mass_spring_damper(30).to_second_order()
    tie = sp.csr_array(np.eye(1, 30) - np.eye(1, 30, 29))
    A = sp.block_array([[None, sp.eye_array(30), None], [-K, -damping, -tie.T], [tie, None, None]])
    E = sp.block_diag([sp.eye_array(30), M, [[0.0]]])
    return lr.System(A, np.vstack([0 * B, B, [[0]]]), np.hstack([Cp, 0 * Cp, [[0]]]), E=E)


def massless_chain():
    M, _, K, B, Cp, _ = gallery.mass_spring_damper(40).to_second_order()
    M = M @ sp.diags_array(np.arange(40.0) % 2)
    return lr.System.second_order(M, 0.05 * K, K, B, Cp)


SINGULAR = {
    "index 1": (lambda: gallery.descriptor_heat(9), 0.3),
    "index 2": (lambda: gallery.stokes(6), 0.1),
    "index 3": (constrained_chain, 10.0),
    "circuit": (lambda: gallery.rlc_ladder(20), 2e-9),
    "massless": (massless_chain, 10.0),
}


@BOTH_WAYS
@pytest.mark.parametrize("name", [*REGULAR, *SINGULAR])
def test_outputs_agree_with_an_implicit_integrator(name, method):
    build, end = (REGULAR | SINGULAR)[name]
    system = build()
    times = np.linspace(0, end, 21)
    u = waves(times, system.m)
    assert error(lr.simulate(system, times, u, method=method), by_radau(system, times, u)) < 2e-5


@BOTH_WAYS
def test_a_descriptor_system_starts_from_a_consistent_state_and_refuses_another(method):
    system = gallery.descriptor_heat(9)
    times = np.linspace(0, 0.1, 21)
    steady = -splu(sp.csc_array(system.A)).solve(system.B[:, 0])
    u = 1 + waves(times, 1)
    assert (
        error(lr.simulate(system, times, u, steady, method=method), by_radau(system, times, u, steady)) < 1e-5
    )
    algebraic = np.flatnonzero(system.E.diagonal() == 0)[3]
    steady[algebraic] += 0.01 * np.abs(steady).max()
    with pytest.raises(lr.InputError, match=rf"inconsistent.*x0\[{algebraic}\]"):
        lr.simulate(system, times, u, steady, method=method)


@BOTH_WAYS
def test_an_improper_system_differentiates_its_input(method):
    # y = 3 u' + 2 u + the lag 1/(s + 1) of u.
    system = lr.System(np.diag([1.0, 1, -1]), [0, -3, 1], [1, 0, 1], 2, [[0, 1, 0], [0, 0, 0], [0, 0, 1]])
    t = np.linspace(0, 5, 30)
    exact = 3 * np.cos(t) + 2 * np.sin(t) + (np.sin(t) - np.cos(t) + np.exp(-t)) / 2
    assert error(lr.simulate(system, t, np.sin, method=method)[:, 0], exact) < 1e-6


@BOTH_WAYS
@pytest.mark.parametrize("has_mass", [False, True])
def test_discrete_time_agrees_with_dlsim(method, has_mass):
    rng = np.random.default_rng(1)
    A, B, C, D, x0 = (rng.normal(size=shape) for shape in [(8, 8), (8, 2), (3, 8), (3, 2), 8])
    E = np.eye(8) + 0.1 * rng.normal(size=(8, 8)) * has_mass
    system = lr.System(sp.csr_array(E @ A / 4), E @ B, C, D, E if has_mass else None, dt=0.1)
    times = 0.1 * np.arange(30)
    u = waves(times, 2)
    reference = signal.dlsim((A / 4, B, C, D, 0.1), u, x0=x0)[1]
    assert error(lr.simulate(system, 5 + times, u, x0, method=method), reference) < 1e-11
    ramp = signal.dlsim((A / 4, B, C, D, 0.1), np.outer(times, [1, 2]))[1]
    assert (
        error(lr.simulate(system, times[::7], np.outer(times[::7], [1, 2]), method=method), ramp[::7]) < 1e-11
    )
    assert error(lr.simulate(system, times[::7], lambda t: [t, 2 * t], method=method), ramp[::7]) < 1e-11
    steps = np.stack(signal.dstep((A / 4, B, C, D, 0.1), n=30)[1], axis=2)
    assert error(lr.step_response(system, times[3::5], method=method), steps[3::5]) < 1e-11


@BOTH_WAYS
def test_a_discrete_descriptor_system_is_stepped_on_its_constraints(method):
    # x₊ = x/2 + z and 0 = u − z, so y = x + z is the lag of u plus u.
    system = lr.System([[0.5, 1], [0, -1]], [0, 1], [1, 1], E=np.diag([1.0, 0]), dt=1)
    assert np.allclose(lr.step_response(system, range(4), method=method).ravel(), [1, 2, 2.5, 2.75])
    advance = lr.System(np.eye(2), [0, 1], [1, 0], E=[[0, 1], [0, 0]], dt=1)
    with pytest.raises(lr.InputError, match="future inputs"):
        lr.step_response(advance, range(4), method=method)


@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from(["real", "complex", "jordan"]))
def test_small_models_are_exact_at_any_spacing(seed, n, kind):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if kind == "complex" else 0)
    if kind == "jordan":
        A = np.eye(n, k=1) - rng.integers(2) * np.eye(n)
    B, C, x0 = rng.normal(size=(n, 1)), rng.normal(size=(2, n)), rng.normal(size=n)
    times = rng.normal() + np.cumsum(10 ** rng.uniform(-6, 0, 8))
    u = rng.normal(size=8)
    M = np.block([[A, B, 0 * B], [np.zeros((2, n)), np.eye(2, k=1)]])
    states = [x0]
    for h, before, after in zip(np.diff(times), u, u[1:], strict=False):
        states.append((expm(h * M) @ np.r_[states[-1], before, (after - before) / h])[:n])
    assert error(lr.simulate(lr.System(A, B, C), times, u, x0), np.array(states) @ C.T) < 1e-8


@BOTH_WAYS
def test_a_function_is_followed_between_the_times_and_across_its_jumps(method):
    system = gallery.heat(7, 2, 2, 2)
    times = np.linspace(0, 0.4, 5)

    def u(t):
        return [t > 0.137, np.sin(300 * t)]

    def rate(t, x):
        return system.A @ x + system.B @ u(t)

    solution = solve_ivp(rate, (0, 0.4), np.zeros(49), "DOP853", times, rtol=1e-11, atol=1e-13)
    assert error(lr.simulate(system, times, u, method=method), (system.C @ solution.y).T) < 1e-6


@BOTH_WAYS
def test_step_responses_on_a_logarithmic_axis_meet_tol_in_each_channel(method):
    system = gallery.convection_diffusion(9, 2, 2, 3, (10, 5))
    system.C[0] *= 1e-9
    times = np.geomspace(1e-5, 10, 25)
    steady = np.linalg.solve(system.A.toarray(), system.B)
    exact = np.array([system.C @ (expm(t * system.A.toarray()) @ steady - steady) for t in times])
    assert error(lr.step_response(system, times, method=method), exact) < 1e-6


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-8])
def test_a_large_model_meets_tol_on_few_vectors(tol):
    size = 60
    system = gallery.heat(size, 2, 1, 2)
    times = np.linspace(0, 0.2, 30)
    # The sine transform diagonalizes the Laplacian.
    k = np.arange(1, size + 1)
    S = np.sqrt(2 / (size + 1)) * np.sin(np.outer(k, k) * np.pi / (size + 1))
    rates = -4 * (size + 1) ** 2 * np.sin(k * np.pi / (2 * size + 2)) ** 2
    poles = np.add.outer(rates, rates).ravel()
    x0 = np.random.default_rng(0).random(system.n)
    b, start, *C = ((S @ v.reshape(size, size) @ S).ravel() for v in (system.B[:, 0], x0, *system.C))
    z = np.outer(times, poles)
    exact = (np.exp(z) * start + np.expm1(z) / poles * b) @ np.transpose(C)
    rounds = []
    assert error(lr.simulate(system, times, 1, x0, tol=tol, callback=rounds.append), exact) < tol
    assert rounds[-1].columns < 100


@BOTH_WAYS
@pytest.mark.parametrize("mass", [1e-12, 1e-18, 1e-30])
def test_tiny_masses_act_like_none(mass, method):
    system = gallery.descriptor_heat(8)
    rng = np.random.default_rng(0)
    B, C = rng.random(system.n), rng.random(system.n)
    times = np.linspace(0, 0.2, 21)
    u = waves(times, 1)
    exact = lr.simulate(lr.System(system.A, B, C, E=system.E), times, u)
    E = system.E + mass * sp.eye_array(system.n)
    assert error(lr.simulate(lr.System(system.A, B, C, E=E), times, u, method=method), exact) < 1e-6


@pytest.mark.slow
def test_a_resonance_that_only_the_input_builds_up_is_found():
    n, frequency = 420, 3e3
    line = sp.diags_array([1e6, -2e6, 1e6], offsets=[-1, 0, 1], shape=(n, n))
    A = sp.block_diag([line, [[-1e-3, frequency], [-frequency, -1e-3]]], format="csr")
    port = np.r_[np.ones(n) / np.sqrt(n), 0, 0.02]
    system = lr.System(A, port, port)
    times = np.linspace(0, 1, 6001)
    u = np.sin(frequency * times)
    exact = lr.simulate(system, times, u, method="dense")
    without = lr.simulate(lr.System(line, port[:n], port[:n]), times, u, tol=0.1)
    assert error(without, exact) > 0.2
    assert error(lr.simulate(system, times, u, tol=0.1), exact) < 0.1


@BOTH_WAYS
def test_a_free_structure_flies_off(method):
    n = 30
    G = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    K = 1e4 * G.T @ G
    system = lr.System.second_order(sp.eye_array(n), 1e-3 * K, K, np.eye(n)[0], np.ones(n) / n)
    t = np.linspace(0, 3, 10)
    outputs = lr.simulate(system, t, 6, np.r_[np.full(n, 2.0), np.full(n, -1.0)], method=method)
    assert error(outputs[:, 0], 2 - t + 3 * t**2 / n) < 1e-6


def test_ports_with_one_waveform_share_their_solves():
    system = gallery.heat(25, 2, 12, 1)
    times = np.linspace(0, 0.2, 21)
    mix = np.arange(12.0)
    rounds = []
    outputs = lr.simulate(
        lr.System(system.A, system.B, np.repeat(system.C, 14, axis=0)),
        times,
        waves(times, 1) * mix,
        callback=rounds.append,
    )
    assert (
        error(outputs[:, :1], by_radau(lr.System(system.A, system.B @ mix, system.C), times, waves(times, 1)))
        < 1e-5
    )
    assert rounds[0].columns <= 6


def test_an_operator_is_simulated_with_its_own_backend():
    system = gallery.heat(22)

    class Backend:
        def factorize(self, shift):
            lu = splu(sp.csc_array(system.A + shift * sp.eye_array(system.n)))
            return type(
                "Factors", (), {"solve": staticmethod(lu.solve), "solve_adjoint": staticmethod(lu.solve)}
            )

    free = lr.System(
        LinearOperator(system.A.shape, system.A.dot, system.A.dot, dtype=float), system.B, system.C
    )
    times = np.linspace(0, 0.2, 11)
    assert error(lr.step_response(free, times, backend=Backend()), lr.step_response(system, times)) < 1e-6


def test_outputs_that_do_not_settle_are_never_passed_off(monkeypatch):
    monkeypatch.setattr(projected, "LARGEST", 12)
    M, damping, K, B, *_ = gallery.mass_spring_damper(120).to_second_order()
    system = lr.System.second_order(M, 0 * damping, K, B, Cv=B.T)
    times = np.linspace(0, 500, 50)
    monkeypatch.setattr(response, "SMALL_SPARSE", 0)
    assert error(lr.simulate(system, times, 1), by_lsim(system, times, np.ones(50))) < 1e-8
    monkeypatch.setattr(response, "LAST_RESORT", 0)
    with pytest.raises(lr.ConvergenceError, match="settled only to"):
        lr.simulate(system, times, 1)
    with pytest.warns(lr.AccuracyWarning, match="settled only to"):
        lr.simulate(system, times, 1, strict=False)


@BOTH_WAYS
def test_the_edges_of_the_problem(method):
    system = gallery.heat(4, 2, 2, 3)
    x0 = np.arange(16.0)
    assert np.allclose(lr.simulate(system, [7.0], [[1, 2]], x0, method=method), [system.C @ x0])
    assert not lr.simulate(system, [0, 1], method=method).any()
    assert lr.step_response(system, [0], method=method).shape == (1, 3, 2)
    static = lr.System(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), 4)
    assert lr.simulate(static, [0, 1], [1, 2], method=method).tolist() == [[4], [8]]
    free = lr.System(system.A, np.zeros((16, 0)), system.C)
    assert np.allclose(
        lr.simulate(free, [0, 0.1], x0=x0, method=method)[1], system.C @ expm(0.1 * system.A.toarray()) @ x0
    )


LAG = lr.System([[-1.0]], [1], [1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((LAG, [0, 2, 1]), r"times\[2\] = 1 follows 2"),
        ((LAG, [0, 1, 1]), "increase strictly"),
        ((LAG, [0, np.nan]), "times contains NaN"),
        ((LAG, []), "times must be a vector"),
        ((LAG, [[0, 1], [2, 3]]), "times must be a vector"),
        ((LAG, [0, 1], [1, np.nan]), "u contains NaN"),
        ((LAG, [0, 1], [1, 2, 3]), "u must have 2 rows"),
        ((LAG, [0, 1], lambda t: np.nan if t > 0.5 else 0), r"u\(1\) contains NaN"),
        ((LAG, [0, 1], lambda t: [t, t]), r"u\(0\) must have one value for each of 1 inputs"),
        ((LAG, [0, 1], None, [1, 2]), "x0 must have 1 rows"),
        ((LAG, [0, 1], None, [np.inf]), "x0 contains NaN"),
        ((lr.System([[0.5]], [1], [1], dt=0.2), [0, 0.3]), r"whole steps of dt = 0.2"),
        ((lr.System([[0.5]], [1], [1], dt=1e-9), [0, 1]), "steps of dt"),
        ((lr.ParametricSystem([None, [[-1]]], [1], [1], parameters={"h": (1, 2)}), [0, 1]), r"at\(h="),
        (("model.mat", [0, 1]), "must be a lowrank_riccati.System"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(lr.InputError, match=message):
        lr.simulate(*arguments)


def test_noise_negative_times_and_overflow_are_refused(monkeypatch):
    monkeypatch.setattr("lowrank_riccati.simulation.signals.MOST_PIECES", 200)
    noise = np.random.default_rng(0)
    with pytest.raises(lr.InputError, match="not piecewise smooth"):
        lr.simulate(LAG, [0, 1], lambda t: noise.normal())
    with pytest.raises(lr.InputError, match="cannot begin at -1"):
        lr.step_response(LAG, [-1, 0])
    for system in (lr.System([[3.0]], [1], [1]), lr.System([[3.0]], [1], [1], dt=1)):
        with pytest.raises(lr.UnstableError, match="by t = 1000"):
            lr.step_response(system, [1, 1000])


@pytest.mark.slow
def test_the_bridge_agrees_with_an_implicit_integrator(data):
    ports = ["2035:UZ", "2102:UZ"]
    bridge = lr.load_system(
        data / "models/structures/bridge", inputs=ports, outputs=ports, damping_ratio=(0.01, 0.5, 10)
    )
    times = np.linspace(0, 1, 11)
    u = waves(times, 2)
    assert error(lr.simulate(bridge, times, u), by_radau(bridge, times, u, substeps=60)) < 1e-5
