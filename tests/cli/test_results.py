"""What the commands compute, against SciPy's dense solvers."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from support import require

import lowrank_riccati as lr


def standard_form(system):
    E = system.E.toarray()
    return la.solve(E, system.A.toarray()), la.solve(E, system.B), system.C, E


def dense_gramians(system):
    A, B, C, E = standard_form(system)
    if system.dt is None:
        P, Q = la.solve_continuous_lyapunov(A, -B @ B.T), la.solve_continuous_lyapunov(A.T, -C.T @ C)
    else:
        P, Q = la.solve_discrete_lyapunov(A, B @ B.T), la.solve_discrete_lyapunov(A.T, C.T @ C)
    return {"controllability": P, "observability": la.inv(E).T @ Q @ la.inv(E)}


def close(X, reference, tol=1e-7):
    return la.norm(X - reference) <= tol * la.norm(reference)


@pytest.mark.parametrize("which", ["controllability", "observability"])
@pytest.mark.parametrize("discrete", [False, True])
def test_gramian_solves_the_equation_that_is_named(facts, flow, which, discrete):
    if discrete:
        flow = lr.System(flow.E + flow.A / 200, flow.B, flow.C, E=flow.E - flow.A / 200, dt=0.01)
        flow.save("flow.mat")
    report = facts(f"gramian flow.mat --which {which} --method adi -o X.npz")
    solution = lr.load_solution("X.npz")
    assert close(solution.to_dense(), dense_gramians(flow)[which])
    assert report["solutions"][which]["residual"] == solution.residual <= 1e-10
    assert report["written"] == ["X.npz"]


def test_both_gramians_go_to_two_files(run, flow):
    run("gramian flow.mat --which both -o X.mat")
    for letter, expected in zip("PQ", dense_gramians(flow).values(), strict=True):
        Z = scipy.io.loadmat(f"X_{letter}.mat")["Z"]
        assert close(Z @ Z.T, expected)


def test_hsv_are_the_roots_of_the_eigenvalues_of_the_gramians_product(run, facts, flow):
    (P, Q), E = dense_gramians(flow).values(), flow.E.toarray()
    expected = np.sqrt(np.sort(la.eigvals(P @ E.T @ Q @ E).real)[::-1][:6])
    report = facts("hsv flow.mat -o hsv.csv")
    assert close(np.array(report["hsv"][:6]), expected)
    assert list(np.loadtxt("hsv.csv")) == report["hsv"]
    assert report["error_bounds"][3] == pytest.approx(facts("reduce flow.mat --order 4")["error_bound"])
    table = run("hsv flow.mat --count 2").stdout.splitlines()[-3:-1]
    assert [float(row.split()[1]) for row in table] == pytest.approx(expected[:2], rel=1e-7)


@pytest.mark.parametrize("target", ["--order 5", "--tol 1e-3", ""])
def test_the_reduced_model_on_disk_keeps_the_printed_bound(facts, flow, target):
    report = facts(f"reduce flow.mat {target} -o rom.mat")
    rom, (A, B, C, _) = scipy.io.loadmat("rom.mat"), standard_form(flow)
    errors = [
        C @ la.solve(s * np.eye(flow.n) - A, B)
        - rom["C"] @ la.solve(s * rom["E"] - rom["A"], rom["B"])
        - rom["D"]
        for s in 1j * np.geomspace(0.1, 1e4, 30)
    ]
    assert report["error_bound"] / 20 < np.linalg.svdvals(errors).max() <= report["error_bound"]
    assert len(rom["A"]) == report["order"]
    if "order" in target:
        assert report["order"] == 5
    else:
        assert report["error_bound"] <= (1e-3 if target else 1e-4) * report["hsv"][0]


def test_reduce_prints_order_bound_residuals_and_time(run, flow):
    result = run("reduce flow.mat --order 5 --method adi --backend superlu --memory 2GiB --workers 1")
    rows = dict(map(str.strip, line.split("  ", 1)) for line in result.stdout.splitlines())
    assert rows["order"] == "5"
    assert rows["error bound"].startswith(f"{lr.balanced_truncation(flow, 5).error_bound:.2e}")
    assert all(
        "residual" in rows[name] and "superlu" in rows[name] for name in ("controllability", "observability")
    )
    assert rows["time"].endswith(" s")
    assert not result.stderr


def test_solver_tol_is_the_tolerance_of_the_gramians(facts, flow):
    solutions = facts("reduce flow.mat --order 3 --method adi --solver-tol 1e-4")["solutions"]
    assert all(1e-9 < solution["residual"] <= 1e-4 for solution in solutions.values())


def test_lqg_reduction_keeps_the_unstable_pole(run):
    system = lr.gallery.reaction_diffusion(8, rate=30)
    system.save("plant.npz")
    assert "coprime" in run("reduce plant.npz --lqg --order 10 -o rom.npz").stdout
    pole = la.eigvals(lr.load_system("rom.npz").A).real.max()
    assert pole == pytest.approx(la.eigvalsh(system.A.toarray()).max(), rel=1e-4)


@pytest.mark.parametrize("flags", ["", "--gain-only", "--method newton_adi --K0 K0.csv"])
def test_lqr_gives_scipys_gain(facts, flow, flags):
    R, (A, B, C, _) = np.array([[2e-3, 1e-3], [1e-3, 3e-3]]), standard_form(flow)
    np.savetxt("R.csv", R, delimiter=",")
    np.savetxt("K0.csv", flow.B.T, delimiter=",")
    report = facts(f"lqr flow.mat --R R.csv --weight 4 {flags} -o K.mat")
    expected = la.solve(R, B.T @ la.solve_continuous_are(A, B, 4 * C.T @ C, R))
    saved = scipy.io.loadmat("K.mat")
    assert close(saved["K"], expected)
    assert ("Z" in saved) == ("gain-only" not in flags)
    assert report["gain_norm"] == pytest.approx(la.norm(expected))


def test_kalman_gives_scipys_filter_gain(run, flow):
    run("lqr flow.mat --kalman --R 0.01 -o L.npz")
    A, B, C, E = standard_form(flow)
    P = la.solve_continuous_are(A.T, C.T, B @ B.T, 0.01 * np.eye(3))
    assert close(lr.load_solution("L.npz").L, E @ P @ C.T / 0.01)


def test_a_saved_solution_serves_as_the_initial_gain(facts, flow):
    first = facts("lqr flow.mat --R 0.01 -o K.npz")
    assert facts("lqr flow.mat --R 0.01 --method radi --K0 K.npz")["gain_norm"] == pytest.approx(
        first["gain_norm"]
    )


def test_model_flags_assemble_the_model(facts, flow):
    scipy.io.mmwrite("stiffness.mtx", -flow.A)
    scipy.io.mmwrite("mass.mtx", flow.E)
    np.save("inputs.npy", flow.B)
    np.savetxt("outputs.txt", flow.C)
    report = facts("hsv stiffness.mtx --negate --E mass.mtx --B inputs.npy --C outputs.txt")
    assert report["hsv"][:6] == pytest.approx(facts("hsv flow.mat")["hsv"][:6])
    first, again, other = (facts(f"hsv flow.mat --random-inputs 4 --seed {seed}") for seed in (1, 1, 2))
    assert first["m"] == 4
    assert first["hsv"] == again["hsv"] != other["hsv"]
    assert facts("info flow.mat --dt 0.5")["dt"] == 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "suffix", "signature"),
    [
        ("reduce", "png", b"\x89PNG"),
        ("hsv", "pdf", b"%PDF"),
        ("gramian", "svg", b"<?xml"),
        ("lqr", "png", b"\x89PNG"),
    ],
)
def test_plot_writes_the_format_of_its_suffix(run, flow, folder, command, suffix, signature):
    require("matplotlib")
    run(f"{command} flow.mat --plot picture.{suffix}")
    assert (folder / f"picture.{suffix}").read_bytes().startswith(signature)
    assert len(list(folder.iterdir())) == 2


def test_hsv_of_the_rail_are_the_published_ones(facts, data, folder):
    (folder / "rail.mat").symlink_to(data / "models/rail/rail_5177.mat")
    expected = [0.18881717, 0.03409603, 0.03200711, 0.01851111]
    assert facts("hsv rail.mat")["hsv"][:4] == pytest.approx(expected, abs=2e-7)
