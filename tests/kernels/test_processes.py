"""Compilation and its cache, threads, fork and Ctrl-C. Each test has processes of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import lowrank_riccati as lr

HERE = Path(__file__).parent
PRODUCT = """
import logging, numpy as np, scipy.sparse as sp
from lowrank_riccati.core.parallel import Workers
from lowrank_riccati.kernels.products import block_product
logging.basicConfig(level=logging.INFO)

def check(phase=1.0):
    M, V = sp.csr_array(np.tri(9)), phase * np.ones((9, 5))
    assert np.array_equal(block_product(M, V, Workers(1)), M @ V)
"""


def start(script, folder=None, **environment):
    command = [sys.executable, "-c", script]
    settings = {name: value for name, value in (os.environ | environment).items() if value is not None}
    return subprocess.Popen(command, env=settings, cwd=folder, stderr=subprocess.PIPE, text=True)


def finish(process):
    """Return whether the process said that it compiled."""
    said = process.communicate(timeout=600)[1]
    assert process.returncode == 0, said
    return "Compiling kernels" in said


def test_importing_and_small_models_load_no_compiler():
    script = """
import sys, lowrank_riccati as lr
s = lr.gallery.heat(80)
lr.balanced_truncation(s)
lr.lyapunov(s.A, B=s.B, backend="amg", tol=1e-3)
assert "numba" not in sys.modules
"""
    finish(start(script))


@pytest.mark.slow
def test_two_processes_fill_one_cache_and_a_damaged_one_does_no_harm(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    racing = [start(f"{PRODUCT}\ncheck({a}); check({b})", **cache) for a, b in ((1.0, 1j), (1j, 1.0))]
    assert any([finish(process) for process in racing])  # noqa: C419
    assert not finish(start(f"{PRODUCT}\ncheck(1j); check()", **cache))
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert finish(start(f"{PRODUCT}\ncheck()", **cache))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is that of Linux")
def test_a_read_only_install_caches_in_the_users_folder_or_not_at_all(tmp_path):
    package = tmp_path / "lowrank_riccati"
    shutil.copytree(Path(lr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the folder's place stops root too.
    (blocked := package / "kernels" / "__pycache__").touch()
    settings = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": None}
    said = [
        finish(start(f"{PRODUCT}\ncheck()", tmp_path, XDG_CACHE_HOME=str(home), **settings))
        for home in (tmp_path / "home", tmp_path / "home", blocked)
    ]
    assert said == [True, False, True]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_ctrl_c_and_a_fork_in_the_midst_of_compiling_leave_all_in_order(tmp_path):
    script = """
import os, signal, threading
# A shell starts its background jobs with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
class Interrupt(logging.Handler):
    def emit(self, record):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
logging.getLogger("lowrank_riccati.kernels").addHandler(Interrupt())
try:
    check()
    raise SystemExit("not interrupted")
except KeyboardInterrupt:
    pass
if not (child := os.fork()):
    check()
    os._exit(0)
threads = [threading.Thread(target=check) for _ in range(3)]
[thread.start() for thread in threads], check()
assert os.waitpid(child, 0)[1] == 0
"""
    assert finish(start(PRODUCT + script, NUMBA_CACHE_DIR=str(tmp_path)))


@pytest.mark.slow
def test_the_kernels_stay_within_their_arrays():
    script = f"""
import numpy as np, pytest, sys
from lowrank_riccati.kernels.products import _multiply
starts, far, block = np.array([0, 1], np.uint64), np.array([7], np.uint32), np.ones((1, 8))
with pytest.raises(IndexError):
    _multiply(starts, far, np.ones(1), block, block, np.ones((1, 1)))
sys.exit(pytest.main(["-qx", "-p", "no:cacheprovider", {str(HERE / "test_against_lapack.py")!r}]))
"""
    finish(start(script, NUMBA_BOUNDSCHECK="1"))


@pytest.mark.slow
def test_without_numba_large_models_run_on_the_libraries():
    script = """
import sys
sys.modules["numba"] = sys.modules["sksparse"] = None
import lowrank_riccati as lr, pytest
s = lr.gallery.heat(105)
names = [lr.lyapunov(s.A, B=s.B, backend=name, tol=1e-6).stats.backend for name in ("auto", "amg")]
assert names == ["qdldl", "amg"], names
assert lr.balanced_truncation(s).stats.method == "gramians"
with pytest.raises(lr.InputError, match="numba"):
    lr.lyapunov(s.A, B=s.B, backend="lanes")
"""
    finish(start(script))
