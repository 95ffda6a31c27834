"""The command as a process: on a terminal, in a pipe, and on two MPI ranks."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec

import numpy as np
import pytest
from support import require, unavailable

import lowrank_riccati as lr

COMMAND = [sys.executable, "-m", "lowrank_riccati.cli"]


@pytest.mark.slow
def test_progress_shows_on_a_terminal_and_ctrl_c_there_keeps_the_work(folder):
    pty, termios = require("pty"), require("termios")
    lr.gallery.heat(40).save("heat.mat")
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    # The process waits inside its third step, so that the signal cannot come too late.
    script = """
import signal, time
from lowrank_riccati.cli import main
from lowrank_riccati.solvers.journal import Journal
signal.signal(signal.SIGINT, signal.default_int_handler)
record = Journal.record
def record_and_wait(journal, *arguments):
    record(journal, *arguments)
    if len(journal.history) == 3:
        print(flush=True)
        time.sleep(60)
Journal.record = record_and_wait
main(["gramian", "heat.mat", "-o", "P.npz"])
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=terminal) as process:
        os.close(terminal)
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        shown = b""
        with suppress(OSError):  # Which is how Linux reports the end of a terminal.
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 130
    assert b"step 3, residual" in shown
    assert b"--resume P.partial.npz" in shown
    assert b"Traceback" not in shown
    assert lr.load_solution("P.partial.npz").rank > 0


@pytest.mark.slow
def test_a_pipe_without_unicode_gets_the_listing():
    environment = os.environ | {"PYTHONIOENCODING": "latin-1"}
    result = subprocess.run([*COMMAND, "gallery"], capture_output=True, env=environment, timeout=60)
    assert (result.returncode, result.stderr) == (0, b"")
    assert b"penzl_fom" in result.stdout


@pytest.fixture
def on_two_ranks():
    # Importing MPI here would make this process a job of its own, from which mpiexec cannot start.
    if not (find_spec("mumps") and find_spec("mpi4py") and shutil.which("mpiexec")):
        unavailable("PyMUMPS, mpi4py or mpiexec is not installed")
    permissions = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "MPIEXEC_TIMEOUT": "60",
    }

    def run(line):
        words = ["mpiexec", "-n", "2", *COMMAND, *line.split(), "--backend", "mumps"]
        return subprocess.run(words, capture_output=True, text=True, env=os.environ | permissions, timeout=90)

    return run


@pytest.mark.slow
def test_two_ranks_report_once_and_give_the_serial_result(on_two_ranks, flow):
    result = on_two_ranks("reduce flow.mat --order 5 -o rom.mat --json")
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["solutions"]["controllability"]["backend"] == "mumps"
    serial, parallel = lr.balanced_truncation(flow, 5).system, lr.load_system("rom.mat")
    assert np.allclose(parallel.transfer_function(3j), serial.transfer_function(3j), rtol=1e-6, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("reduce absent.mat", 2, "absent.mat does not exist"),
        ("reduce flow.mat -o nowhere/rom.mat", 2, "Cannot write"),
        ("lqr flow.mat --maxiter 2 -o K.npz", 3, "saved in K.partial.npz"),
    ],
)
def test_a_failure_ends_both_ranks_with_one_message(on_two_ranks, flow, line, code, message):
    result = on_two_ranks(line)
    assert result.returncode == code
    assert result.stderr.count(message) == 1
    assert "Traceback" not in result.stderr
