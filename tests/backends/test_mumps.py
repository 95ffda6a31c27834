"""MUMPS on two ranks of this machine. MPI starts in child processes only."""

import importlib.util
import os
import shutil
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from oracles import distance
from support import unavailable

import lowrank_riccati as lr

PRELUDE = """
import numpy as np, lowrank_riccati as lr
from mpi4py import MPI
from lowrank_riccati.backends import mumps
rank, s = MPI.COMM_WORLD.rank, lr.gallery.convection_diffusion(30, inputs=2)
"""


@pytest.fixture
def run(tmp_path):
    if not (
        shutil.which("mpiexec") and importlib.util.find_spec("mumps") and importlib.util.find_spec("mpi4py")
    ):
        unavailable("mpiexec, mpi4py or PyMUMPS is not installed")

    def run(script, ranks=2):
        launcher = ["mpiexec", "--allow-run-as-root", "--oversubscribe", "-n", str(ranks)]
        command = [*launcher, sys.executable, "-c", PRELUDE + textwrap.dedent(script)]
        # If pyMOR has started MPI in this process, the C environment holds settings that os.environ does not.
        return subprocess.run(
            command, cwd=tmp_path, env=dict(os.environ), capture_output=True, text=True, timeout=120
        )

    return run


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_every_rank_gets_the_serial_result(run, tmp_path, ranks):
    done = run(
        """
        X = lr.lyapunov(s.A, B=s.B, backend="mumps", shifts=[-50, -300 + 200j, -3000])
        K = lr.care(s.A, s.B, s.C, backend="mumps").K
        hsv = lr.balanced_truncation(s, order=4, backend="mumps").hsv
        G = s.transfer_function([2j, 1], backend="mumps")
        np.savez(f"{rank}.npz", Z=X.Z, K=K, hsv=hsv, G=G, backend=X.stats.backend, left=len(mumps._instances))
        """,
        ranks,
    )
    assert done.returncode == 0, done.stderr
    s = lr.gallery.convection_diffusion(30, inputs=2)
    for rank in range(ranks):
        result = np.load(tmp_path / f"{rank}.npz")
        assert (result["backend"], result["left"]) == ("mumps", 0)
        assert distance(result["Z"] @ result["Z"].T, lr.lyapunov(s.A, B=s.B).to_dense()) < 1e-8
        assert distance(result["K"], lr.care(s.A, s.B, s.C).K) < 1e-7
        assert distance(result["hsv"][:4], lr.hankel_singular_values(s)[:4]) < 1e-7
        assert distance(result["G"], s.transfer_function([2j, 1])) < 1e-10


@pytest.mark.slow
def test_a_dropped_factorization_passes_on_its_analysis(run):
    done = run("""
        X = lr.lyapunov(s.A, B=s.B, backend="mumps", memory=1, shifts=[-50, -400, -3000])
        assert X.stats.factorizations > 3
        assert rank or next(mumps._numbers) == 1
    """)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_librarys_errors_are_raised_on_every_rank(run, tmp_path):
    done = run("""
        try:
            lr.lyapunov(-s.A, B=s.B, backend="mumps")
        except lr.UnstableError as error:
            np.save(f"{rank}.npy", error.eigenvalue)
    """)
    assert done.returncode == 0, done.stderr
    assert np.load(tmp_path / "0.npy") == np.load(tmp_path / "1.npy")


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    [
        """
        if rank == 1:
            mumps._run = lambda *_: exec("raise MemoryError('rank one is out of luck')")
        lr.lyapunov(s.A, B=s.B, backend="mumps")
        """,
        """
        lr.lyapunov(s.A, B=s.B, backend="mumps")
        assert rank == 0, "rank one is out of luck"
        lr.lyapunov(s.A, C=s.C, backend="mumps")
        """,
    ],
    ids=["inside a solve", "between solves"],
)
def test_an_error_on_one_rank_ends_all_with_its_message(run, script):
    done = run(script)
    assert done.returncode != 0
    assert "out of luck" in done.stderr


@pytest.mark.slow
def test_a_structure_is_factored_as_symmetric_and_its_inertia_known(run):
    done = run("""
        from scipy.sparse.linalg import spsolve
        from lowrank_riccati.backends.family import Family
        from lowrank_riccati.backends.ranks import collectively

        s, n = lr.gallery.elastic_solid(2), 900
        K, M, b = -s.A[n:, :n], s.E[n:, n:], s.B[n:]

        def work():
            engine = mumps.Mumps(Family(K, M))
            engine.prepare()
            for shift, signs in [(1e5, (1, 0)), (-1e9, (0, 0)), (-1e14, (0, 1)), (-1e8 + 1e6j, (0, 0))]:
                solver, value = engine.factorize(shift), K + shift * M
                assert (solver.proves_positive_definite(), solver.proves_negative_definite()) == signs
                for adjoint in (False, True):
                    x = solver.solve(b.astype(value.dtype), adjoint, 0)
                    exact = spsolve(value.conj() if adjoint else value, b)
                    assert np.linalg.norm(x - exact) < 1e-9 * np.linalg.norm(exact)
            assert {instance.id.sym for instance in mumps._instances.values()} == {2}
            engine.close()

        collectively(work)
        G = s.transfer_function(3e3j, backend="mumps")
        assert np.linalg.norm(G - s.transfer_function(3e3j)) < 1e-9 * np.linalg.norm(G)
    """)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_lack_of_workspace_is_retried_and_a_lack_of_memory_named(run):
    done = run("""
        exact, run = s.transfer_function(1.0), mumps._run

        def failing(failed_job, status, below):
            def job_of(instance, job):
                if job == mumps.FACTOR:
                    instance.margin = instance.get_icntl(14)
                fails = job == failed_job and getattr(instance, "margin", 0) < below
                return status if fails else run(instance, job)
            mumps._run = job_of

        for job, status in [(2, -8), (2, -9), (2, -14), (2, -17), (2, -20), (3, -11), (3, -14), (3, -20)]:
            failing(job, status, below=100)
            assert np.allclose(s.transfer_function(1.0, backend="mumps"), exact, rtol=1e-10, atol=0)
        for job, status in [(1, -5), (1, -7), (2, -13), (2, -9), (3, -14)]:
            failing(job, status, below=np.inf)
            try:
                s.transfer_function(1.0, backend="mumps")
            except lr.InputError as error:
                assert "out of memory" in str(error) and str(status) in str(error)
            else:
                raise AssertionError(status)
    """)
    assert done.returncode == 0, done.stderr
