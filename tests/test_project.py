"""The manual is true: its examples run, and it names exactly what is public."""

import importlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from lowrank_riccati.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "matrices", tmp_path / "matrices")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        for line in re.findall(r"^\$ lowrank-riccati (.*)", text.replace("\\\n", " "), re.MULTILINE):
            done = CliRunner().invoke(main, shlex.split(line, comments=True), catch_exceptions=False)
            assert done.exit_code == 0, done.output


@pytest.mark.parametrize("module", ["", ".dense", ".compat", ".gallery", ".interop", ".io", ".plot"])
def test_public_names_are_exactly_the_documented_ones(module):
    public = importlib.import_module(f"lowrank_riccati{module}")
    section = (ROOT / "docs/api.md").read_text().split(f"## `lowrank_riccati{module}`\n")[1].split("\n## ")[0]
    first_cells = " ".join(line.split(" | ")[0] for line in section.splitlines() if line.startswith("| `"))
    assert set(re.findall(r"`(\w+)[^`]*`", first_cells)) == set(public.__all__)
    assert all(hasattr(public, name) for name in public.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_importing_loads_nothing_that_a_solve_may_not_need():
    script = "import sys, lowrank_riccati; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {
        "pyamg",
        "pymetis",
        "qdldl",
        "rslab",
        "h5py",
        "pooch",
        "click",
        "tqdm",
        "matplotlib",
        "mpi4py",
        "scipy.io",
        "lowrank_riccati.dense",
    } & set(loaded)


INTERRUPTED = {
    "library": """
try:
    lr.lyapunov(s.A, B=s.B, backend="superlu", workers=workers)
except lr.Interrupted as error:
    sys.exit(130 if error.partial.rank == 0 else 1)
""",
    "command": """
from lowrank_riccati.cli import main
s.save("model.npz")
main(["hsv", "model.npz", "--backend", "superlu", "--workers", str(workers)])
""",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("caller", INTERRUPTED)
@pytest.mark.parametrize("workers", [1, 2])
def test_a_real_ctrl_c_in_the_midst_of_a_factorization_ends_cleanly(caller, workers, tmp_path):
    script = f"""
import os, signal, sys, threading, lowrank_riccati as lr
from lowrank_riccati.backends import owned_lu
signal.signal(signal.SIGINT, signal.default_int_handler)
splu, s, workers, first = owned_lu.splu, lr.gallery.heat(28, 3), {workers}, threading.Lock()

def interrupted(*arguments, **keywords):
    if first.acquire(blocking=False):
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    return splu(*arguments, **keywords)

owned_lu.splu = interrupted
{INTERRUPTED[caller]}
"""
    child = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path, timeout=100
    )
    assert child.returncode == 130
    assert child.stderr.startswith("Interrupted") if caller == "command" else child.stderr == ""
