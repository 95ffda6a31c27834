"""Mistakes, exit codes, and what is saved when a run ends early."""

import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import lowrank_riccati as lr
from lowrank_riccati.cli import flags, main
from lowrank_riccati.cli.report import as_json
from lowrank_riccati.solvers.driver import Driver
from lowrank_riccati.solvers.journal import Journal


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.setattr(Driver, "__init__", lambda *arguments: pytest.fail("A solve began."))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("reduce flwo.mat", "Did you mean flow.mat"),
        ("reduce flow.mat --order 3 --tol 0.1", "--order or --tol"),
        ("reduce flow.mat --order -1", "--order"),
        ("reduce flow.mat --solver-tol nan", "--solver-tol"),
        ("reduce flow.mat --method radi", "method"),
        ("reduce flow.mat --memory lots", "2GiB"),
        ("reduce flow.mat -o nowhere/rom.mat", "nowhere does not exist"),
        ("reduce flow.mat -o rom.xlsx", ".mat"),
        ("reduce flow.mat --plot picture.doc", ".png"),
        ("hsv flow.mat --plot nowhere/hsv.png", "nowhere does not exist"),
        ("hsv flow.mat --max-bytes 100", "--max-bytes or"),
        ("hsv flow.mat --B flow.mat --random-inputs 2", "either --B or --random-inputs"),
        ("gramian flow.mat --resume flow.mat", "flow.mat"),
        ("gramian flow.mat --which both --resume X.npz", "one Gramian"),
        ("lqr flow.mat --R missing.csv", "--R: missing.csv"),
        ("lqr flow.mat --R -1", "R"),
        ("lqr flow.mat --gain-only --method newton_adi", "--gain-only needs"),
        ("info", "MODEL"),
        ("gallery hot", "'heat'"),
        ("gallery heat length=3", "size, dim"),
        ("gallery heat size=big", "size must be a number"),
        ("gallery heat size=0", "size"),
        ("gallery convection_diffusion velocity=3", "velocity=3"),
        ("gallery -o model.mat", "Name the model"),
    ],
)
def test_a_mistake_is_named_before_any_solve(run, facts, flow, folder, no_solve, line, cause):
    result = run(line, code=2)
    assert cause in result.stderr
    assert not result.stdout
    assert facts(line, code=2)["error"] == "input"
    assert [path.name for path in folder.iterdir()] == ["flow.mat"]


def test_matplotlib_is_missed_before_the_solve(run, flow, no_solve, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install matplotlib" in run("reduce flow.mat --plot picture.png", code=2).stderr


@pytest.mark.parametrize(
    "line",
    [
        "reduce flow.mat -o ./flow.mat",
        "reduce flow.mat -o link.mat",
        "gramian flow.mat --B B.npz -o B.npz",
        "lqr flow.mat --K0 B.npz -o B.npz",
        "reduce set/flow -o set/flow.mtx",
        "reduce set -o set/flow.mtx",
        "reduce set/flow.mtx -o set/flow_B.mtx",
        "reduce flow.mat --B set/flow_B.mtx -o set/flow.mtx",
    ],
)
def test_no_input_is_overwritten(run, flow, folder, line):
    (folder / "link.mat").symlink_to("flow.mat")
    (folder / "set").mkdir()
    flow.save("set/flow.mtx")
    np.savez("B.npz", B=flow.B)
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    assert "overwrite an input" in run(line, code=2).stderr
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before


def test_an_earlier_result_is_replaced(run, flow):
    for order in (3, 4):
        run(f"reduce flow.mat --order {order} -o flow.npz")
    assert lr.load_system("flow.npz").n == 4


def test_an_unstable_model_exits_with_4_and_its_eigenvalue(facts):
    lr.System(np.diag([-1.0, 2.0]), [1, 1], [1, 1]).save("unstable.mat")
    report = facts("reduce unstable.mat", code=4)
    assert report["eigenvalue"] == pytest.approx({"real": 2, "imag": 0})
    assert "reduce --lqg" in report["message"]
    lr.System(np.diag([-1.0, 2.0]), [1, 0], [1, 1]).save("hopeless.mat")
    assert facts("lqr hopeless.mat", code=4)["error"] == "no_solution"


@pytest.mark.parametrize(("command", "method"), [("gramian", "adi"), ("lqr", "radi")])
def test_an_unconverged_solve_is_saved_and_resumed(facts, flow, command, method):
    line = f"{command} flow.mat --method {method}"
    report = facts(f"{line} --maxiter 5 -o X.mat", code=3)
    assert report["saved_to"] == "X.partial.npz"
    assert "--resume X.partial.npz" in report["message"]
    assert "X0" not in report["message"]
    assert not Path("X.mat").exists()
    facts(f"{line} --resume X.partial.npz -o X.mat")
    facts(f"{line} -o direct.npz")
    resumed, direct, partial = map(lr.load_solution, ("X.mat", "direct.npz", "X.partial.npz"))
    assert resumed.residual <= 1e-10 < partial.residual
    assert resumed.history[0] < direct.history[0] / 10
    assert np.abs(resumed.to_dense() - direct.to_dense()).max() <= 1e-8 * np.abs(direct.to_dense()).max()


def test_a_solution_of_another_size_is_not_resumed(run, flow):
    lr.lyapunov([[-1.0]], B=[1]).save("other.npz")
    assert "the model has 64" in run("gramian flow.mat --resume other.npz", code=2).stderr


def failing_at_third_step(monkeypatch, error):
    record = Journal.record

    def record_or_fail(journal, *arguments):
        record(journal, *arguments)
        if len(journal.history) == 3:
            raise error

    monkeypatch.setattr(Journal, "record", record_or_fail)


def test_ctrl_c_saves_the_partial_solution(run, flow, monkeypatch):
    failing_at_third_step(monkeypatch, KeyboardInterrupt)
    assert "saved in rom.partial.npz" in run("reduce flow.mat --method adi -o rom.mat", code=130).stderr
    partial = lr.load_solution("rom.partial.npz")
    assert (partial.stats.iterations, partial.converged) == (3, False)


@pytest.mark.parametrize(
    ("error", "words"), [(MemoryError(), "Out of memory"), (OSError(24, "Too many open files"), "open files")]
)
def test_a_failing_machine_gets_one_line(run, flow, monkeypatch, error, words):
    failing_at_third_step(monkeypatch, error)
    (line,) = run("hsv flow.mat --method adi", code=1).stderr.splitlines()
    assert words in line


def test_each_warning_is_one_plain_line(run, flow):
    scipy.io.savemat("bare.mat", {"A": flow.A, "B": flow.B})
    result = run("reduce bare.mat --order 500 --json")
    no_output, clamped = result.stderr.splitlines()
    assert no_output.startswith("Warning: bare.mat: it has no output matrix")
    assert no_output.endswith("with --C FILE.")
    assert "instead of 500" in clamped
    assert [f"Warning: {line}" for line in json.loads(result.stdout)["warnings"]] == [no_output, clamped]


def test_json_has_no_nan_or_infinity():
    text = as_json({"values": np.array([1, np.nan, np.inf]), "z": np.complex128(complex(1, np.inf))})
    assert json.loads(text) == {"values": [1, None, None], "z": {"real": 1, "imag": None}}


@pytest.mark.parametrize(
    ("text", "count"),
    [("2GiB", 2**31), ("2g", 2**31), ("500 MB", 5e8), ("1.5KiB", 1536), ("1e9", 1e9), ("0", 0)],
)
def test_sizes_are_read_with_their_units(text, count):
    assert flags.size(text) == count


@pytest.mark.parametrize("name", ["info", "gramian", "hsv", "reduce", "lqr"])
def test_every_keyword_of_load_system_is_a_flag(name):
    keywords = inspect.signature(lr.load_system).parameters.keys() - {"path"}
    assert keywords == set(flags.MODEL_KEYWORDS)
    assert keywords <= {parameter.name for parameter in main.commands[name].params}


def test_help_explains_every_flag(run):
    assert lr.__version__ in run("--version").stdout
    for name, command in main.commands.items():
        assert name in run("--help").stdout
        assert "--json" in run(f"{name} -h").stdout
        assert all(each.help for each in command.params if each.param_type_name == "option")
