"""The command `simulate`, and `reduce` with parameters."""

import csv
import zipfile

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import signal
from scipy.io import savemat
from support import require

import lowrank_riccati as lr

PLATE = lr.gallery.heat(6, 2, 2, 2)
TIMES = np.linspace(0, 0.2, 11)
INPUTS = np.column_stack([np.sin(30 * TIMES), TIMES])
FILM = "--parameter h 1 100 --terms A=-K-h*H"


@pytest.fixture(autouse=True)
def files(folder):
    lr.System(PLATE.A, PLATE.B, PLATE.C, input_names=["a", "b"], output_names=["T, left", "$T"]).save(
        "plate.mat"
    )
    savemat("terms.mat", {"K": -PLATE.A, "H": sp.eye_array(36).tocsc(), "B": PLATE.B, "C": PLATE.C})
    np.savetxt("u.csv", np.column_stack([TIMES, INPUTS]), delimiter=",")


def table(name):
    with open(name, encoding="utf-8") as stream:
        titles, *rows = csv.reader(stream)
    return titles, np.array(rows, float)


def by_lsim(h=0, u=INPUTS, x0=None):
    return signal.lsim((PLATE.A.toarray() - h * np.eye(36), PLATE.B, PLATE.C, PLATE.D), u, TIMES, x0)[1]


def test_a_table_goes_in_and_one_comes_out(run):
    np.savetxt(
        "swapped.csv", np.column_stack([TIMES, INPUTS[:, ::-1]]), delimiter=";", header="t;b;a", comments=""
    )
    np.save("x0.npy", np.arange(36.0))
    for name in ("u.csv", "swapped.csv"):
        run(f"simulate plate.mat --table {name} --x0 x0.npy -o y.csv")
        titles, rows = table("y.csv")
        assert titles == ["time", "T, left", "$T"]
        assert np.allclose(rows, np.column_stack([TIMES, by_lsim(x0=np.arange(36.0))]), atol=0)


def test_without_a_table_the_response_is_to_steps_or_free(run):
    run("simulate plate.mat --until 0.2 --points 11 -o y.csv")
    titles, rows = table("y.csv")
    assert titles[2] == "T, left from b"
    assert np.allclose(rows[:, 2], by_lsim(u=np.tile([0, 1], (11, 1)))[:, 0], atol=1e-14)
    run("simulate plate.mat --until 0.2 --points 11 --x0 3 -o y.csv")
    assert np.allclose(table("y.csv")[1][:, 1:], by_lsim(u=0 * INPUTS, x0=np.full(36, 3)))


@pytest.mark.slow
def test_a_parametric_model_is_reduced_simulated_and_drawn(run, facts, folder):
    require("matplotlib")
    reduced = facts(f"reduce terms.mat {FILM} --tol 1e-3 -o rom.npz --plot worst.png")
    assert reduced["measured_error"] < 1e-3
    assert reduced["parameters"] == facts("info rom.npz")["parameters"] == {"h": [1, 100]}
    both = facts(f"simulate terms.mat {FILM} --at h=20 --table u.csv --reduced rom.npz --plot y.svg -o y.csv")
    assert np.allclose(table("y.csv")[1][:, 1:], by_lsim(20), atol=1e-14)
    small = lr.simulate(lr.load_system("rom.npz").at(h=20), TIMES, INPUTS)
    assert np.allclose(both["reduced_errors"], np.abs(small - by_lsim(20)).max(axis=0), atol=1e-14)
    assert (folder / "worst.png").stat().st_size > 1000 < (folder / "y.svg").stat().st_size
    assert "outside its range" in run("simulate rom.npz --at h=200 --until 1").stderr


@pytest.mark.slow
def test_reduce_writes_a_unit(run):
    for model in ("plate.mat", f"terms.mat {FILM}"):
        run(f"reduce {model} --order 6 -o rom.fmu")
        with zipfile.ZipFile("rom.fmu") as unit:
            assert "STATES = 6 " in unit.read("sources/model.h").decode()


def test_the_picture_lays_the_reduced_outputs_over_the_full_ones():
    require("matplotlib")
    times = np.geomspace(1e-4, 1, 30)
    full = lr.step_response(PLATE, times)
    above, below = lr.plot.time_response(times, full, 1.01 * full).axes
    assert above.get_xscale() == below.get_yscale() == "log"
    assert np.array_equal(above.lines[3].get_ydata(), 1.01 * full[:, 0, 1])
    assert np.allclose(below.lines[2].get_ydata(), 0.01 * np.abs(full[:, 1, 0]))
    with pytest.raises(lr.InputError, match="reduced must have 30 rows and 4 columns"):
        lr.plot.time_response(times, full, full[:, 0])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate plate.mat", "either --table"),
        ("simulate plate.mat --table backwards.csv", "increase strictly"),
        ("simulate plate.mat --table narrow.csv", "needs 3"),
        ("simulate plate.mat --table gap.csv", "line 2"),
        ("simulate plate.mat --table u.csv -o u.csv", "overwrite an input"),
        ("simulate plate.mat --until 1 --at h=1", "has no parameters"),
        ("simulate plate.mat --until 1 --at h", "like h=100"),
        ("simulate plate.mat --until 1 --reduced plate.mat --x0 1", "does not combine"),
        (f"simulate terms.mat {FILM} --until 1", "--at h=VALUE"),
        (f"reduce terms.mat {FILM} --match-dc", "--match-dc does not apply"),
        (f"reduce terms.mat {FILM} --negate", "--negate does not combine"),
        (f"reduce terms.mat {FILM} -o rom.cir", ".fmu"),
        ("reduce terms.mat --parameter h 5 1", "range of h"),
    ],
)
def test_a_bad_command_says_what_is_wrong(run, folder, line, message):
    for name, text in {
        "backwards": "1.0,0,0\n0,0,0",
        "narrow": "0.0,1\n1,1",
        "gap": "0.0,1,1\n1,nan,1",
    }.items():
        (folder / f"{name}.csv").write_text(text + "\n")
    assert message in run(line, 2).stderr


def test_a_wrong_sign_is_an_unstable_corner(run):
    assert "At h = 100" in run("reduce terms.mat --parameter h 1 100 --terms A=-K+h*H", 4).stderr
