"""`info`, `gallery`, `fetch` and the sample files. `fetch` only ever meets a server on loopback."""

import re
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import splu

import lowrank_riccati as lr

MATRICES = Path(__file__).parents[2] / "matrices"
SAMPLES = {
    "fem_heat.mat": lambda: lr.gallery.fem_heat(36, inputs=2),
    "convection_diffusion_2d.mat": lambda: lr.gallery.convection_diffusion(30, inputs=3),
    "convection_diffusion_3d.mat": lambda: lr.gallery.convection_diffusion(12, dim=3),
    "mass_spring_damper.mat": lambda: lr.gallery.mass_spring_damper(300),
    "penzl_fom.mtx": lr.gallery.penzl_fom,
}


def is_same(system, other):
    pairs = [(getattr(system, name), getattr(other, name)) for name in "ABCDE"]
    return system.dt == other.dt and all(
        M is N if M is None or N is None else abs(M - N).max() <= 1e-13 * abs(N).max() for M, N in pairs
    )


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_file_is_the_gallerys_model_and_its_stated_command_writes_it(run, name):
    sample = lr.load_system(MATRICES / name)
    assert is_same(sample, SAMPLES[name]())
    page = (MATRICES / "README.md").read_text(encoding="utf-8")
    (line,) = re.findall(rf"lowrank-riccati (gallery .* -o) matrices/{name}", page)
    run(f"{line} {name}")
    assert is_same(sample, lr.load_system(name))


def test_gallery_lists_every_model_with_its_parameters(run, facts):
    models = facts("gallery")["models"]
    assert list(models) == lr.gallery.__all__
    assert models["penzl_fom"]["parameters"] == {"size": 1000}
    assert "size=1000" in run("gallery").stdout


def test_gallery_reads_numbers_and_tuples(run):
    run("gallery convection-diffusion size=6 velocity=5,-2.5 outputs=None -o model.npz")
    assert is_same(lr.load_system("model.npz"), lr.gallery.convection_diffusion(6, velocity=(5, -2.5)))


@pytest.mark.parametrize(
    ("model", "kind", "index", "finite", "symmetric"),
    [
        ("heat size=6", "first_order", 0, 36, True),
        ("sampled_heat size=6", "first_order", 0, 36, True),
        ("convection_diffusion size=6", "first_order", 0, 36, False),
        ("mass_spring_damper size=6", "second_order", 0, 12, False),
        ("descriptor_heat size=6", "descriptor", 1, 24, True),
        ("stokes size=6", "descriptor", 2, 25, True),
    ],
)
def test_info_tells_the_kind(run, facts, model, kind, index, finite, symmetric):
    run(f"gallery {model} -o model.mat")
    report = facts("info model.mat")
    assert (report["kind"], report["index"], report["finite_eigenvalues"]) == (kind, index, finite)
    assert report["A"]["hermitian"] == symmetric
    assert report["A"]["nonzeros"] == np.count_nonzero(lr.load_system("model.mat").A.toarray())


@pytest.mark.parametrize("model", ["heat size=40", "convection_diffusion size=40"])
def test_info_foretells_the_back_end_and_the_fill(run, facts, model):
    run(f"gallery {model} -o model.mat")
    report, solved = facts("info model.mat"), facts("gramian model.mat")["solutions"]["controllability"]
    assert report["backend"] == solved["backend"]
    A = lr.load_system("model.mat").A.tocsc()
    factors = splu(A, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    assert 1 / 3 < report["predicted_fill"] / (factors.L.nnz + factors.U.nnz) < 3


def test_info_foretells_a_dense_solve_which_has_no_fill(facts, flow):
    report, solved = facts("info flow.mat"), facts("gramian flow.mat")["solutions"]["controllability"]
    assert report["backend"] == solved["method"] == "dense"
    assert report["predicted_fill"] is None


def test_info_describes_a_model_that_cannot_be_solved(facts):
    lr.System([[-1, -2], [-1, -2]], [1, 1], [1, 1], E=np.ones((2, 2))).save("singular.mat")
    report = facts("info singular.mat")
    assert report["kind"] == "unsupported"
    assert "pencil is singular" in report["obstacle"]


def test_fetch_prints_the_path_of_the_download(run, facts, flow, folder, monkeypatch):
    (folder / "site/mat/Group").mkdir(parents=True)
    flow.save("site/mat/Group/flow.mat")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(SimpleHTTPRequestHandler, "log_message", lambda *arguments: None)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder / "site")) as server:
        mirror = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("LOWRANK_RICCATI_MIRROR", mirror)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            result = run(f"fetch Group/flow --cache cache --mirror {mirror}")
            missing = facts("fetch Group/absent --cache cache", code=2)
            assert "NAME" in run("fetch", code=2).stderr
            assert "iss_n270m3q3" in run("fetch --list").stdout.splitlines()
        finally:
            server.shutdown()
    (path,) = result.stdout.splitlines()
    assert Path(path).is_relative_to(folder / "cache")
    assert is_same(lr.load_system(path), flow)
    assert not result.stderr
    assert "404" in missing["message"]


@pytest.fixture
def springs(folder):
    """Two masses on springs, as CalculiX exports them."""
    texts = {"sti": "1 1 200.0\n1 2 -100.0\n2 2 100.0\n", "mas": "1 1 1.0\n2 2 2.0\n", "dof": "7.3\n9.3\n"}
    for suffix, text in texts.items():
        (folder / f"job.{suffix}").write_text(text)


@pytest.mark.parametrize(
    "outputs", ["--output 9:UZ -o rom.mat", "--output rom.mat --output 9:3", "--output=9:UZ --output=rom.mat"]
)
@pytest.mark.parametrize("damping", ["--rayleigh 0.3 0.02", "--damping-ratio 0.08 3 5"])
def test_the_flag_output_tells_a_port_from_a_file(run, springs, outputs, damping):
    run(f"reduce job --input 7:UZ {outputs} {damping} --order 4")
    M, K = np.diag([1, 2]), np.array([[200, -100], [-100, 100]])
    expected = np.linalg.inv(K - 4 * M + 2j * (0.3 * M + 0.02 * K))[1, 0]
    np.testing.assert_allclose(lr.load_system("rom.mat").transfer_function(2j), [[expected]])


def test_the_flag_output_still_names_the_file_of_every_command(run, flow, folder):
    for line in ("reduce flow.mat", "gramian flow.mat", "lqr flow.mat", "gallery heat size=3"):
        run(f"{line} --output result.npz")
        (folder / "result.npz").unlink()
    assert "Cannot tell the format of rom.matt" in run("reduce flow.mat --output rom.matt", code=2).stderr
    assert "Give one of them" in run("reduce flow.mat --output a.mat -o b.mat", code=2).stderr


def test_no_file_of_an_export_is_overwritten(run, folder):
    for name, kind in {"K.txt": "Stiffness", "Cap.txt": "Viscous Damping"}.items():
        (folder / name).write_text(
            f"** Assembled operator {kind} - 1 by 1, entries 1, symmetric\n1,11, 1,11, 2.0\n"
        )
    assert "overwrite an input" in run("hsv K.txt --input 1 -o Cap.txt", code=2).stderr


def test_info_names_the_ports_and_what_is_unused(run, facts, springs, folder):
    np.savetxt(folder / "job_gyroscopic.csv", [[0, 1.5], [-1.5, 0]], delimiter=",")
    report = facts(line := "info job --input 7:3 --output 9:3 --output 7:3 --rayleigh 1 0")
    assert (report["input_names"], report["output_names"]) == (["7:UZ"], ["9:UZ", "7:UZ"])
    assert report["unused"] == {"job_gyroscopic.csv": [2, 2]}
    assert re.search(r"unused +job_gyroscopic.csv \(2 x 2\)", run(line).stdout)


def test_a_netlist_takes_its_ports_from_the_flags(facts, folder):
    (folder / "rc.cir").write_text("filter\nI1 0 a 1\nR1 a b 3\nR2 b 0 1\nC1 a 0 1\nC2 b 0 1\n.end\n")
    assert facts("info rc.cir --input I1 --output V(b)")["output_names"] == ["V(b)"]


@pytest.mark.slow
def test_the_bridge_goes_from_its_export_to_a_reduced_model_in_one_command(run, data, folder):
    (folder / "bridge").symlink_to(data / "models/structures/bridge")
    run("reduce bridge/ --input 2035:UZ --output 2102:UZ --rayleigh 0.0095 0.0019 -o rom.mat")
    K, M = (lr.load_matrix(f"bridge/{letter}Matrix.matrix") for letter in "KM")
    force, reduced = np.eye(1, 7256, 605)[0], lr.load_system("rom.mat")
    points = [0, 0.6j, 2j, 15j]
    exact = np.array(
        [splu(((1 + 0.0019 * s) * K + (s + 0.0095) * s * M).tocsc()).solve(force)[1808] for s in points]
    )
    assert reduced.n < 100
    assert abs(reduced.transfer_function(points).ravel() - exact).max() < 1e-3 * abs(exact).max()
