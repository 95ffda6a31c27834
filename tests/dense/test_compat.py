import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from dense.draws import distance, draws
from hypothesis import given

from lowrank_riccati import compat

PATCHED_PYTEST = """
import sys, pytest, scipy.linalg
from lowrank_riccati import compat
for name in compat.__all__:
    setattr(scipy.linalg, name, getattr(compat, name))
# Where SciPy is installed inside the checkout, pytest would apply this project's warning filters to it.
sys.exit(pytest.main(["-o", "filterwarnings=", *sys.argv[1:]]))
"""


@pytest.mark.slow
def test_scipys_own_tests_pass_with_compat_patched_in(tmp_path):
    folder = Path(scipy.linalg.__file__).parent / "tests"
    files = [str(file) for file in (folder / "test_solvers.py", folder / "test_batch.py") if file.exists()]
    selection = "(test_solvers and not Sylvester) or test_are or test_two_generic_matrix_inputs"
    options = ["-q", "-p", "no:cacheprovider", "--rootdir", str(tmp_path), "-k", selection]
    run = subprocess.run(
        [sys.executable, "-B", "-c", PATCHED_PYTEST, *options, *files],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("name", compat.__all__)
def test_signatures_are_scipys(name):
    ours, theirs = (
        inspect.signature(getattr(module, name)).parameters.values() for module in (compat, scipy.linalg)
    )
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


@pytest.mark.parametrize("name", ["solve_continuous_lyapunov", "solve_discrete_lyapunov"])
@given(draws())
def test_linear_solvers_agree_with_scipy_for_any_q(name, draw):
    a, q = draw.matrix(), draw.matrix()
    X, reference = getattr(compat, name)(a, q), getattr(scipy.linalg, name)(a, q)
    assert distance(X, reference) < 1e-8
    assert X.dtype == reference.dtype


@pytest.mark.parametrize("name", ["solve_continuous_are", "solve_discrete_are"])
@given(draws())
def test_riccati_solvers_agree_with_scipy(name, draw):
    arguments = draw.matrix(), draw.matrix(columns=3), draw.definite(), draw.definite(3)
    keywords = {"e": draw.conditioned(0.5), "s": draw.matrix(columns=3) / 10, "balanced": False}
    X, reference = (getattr(module, name)(*arguments, **keywords) for module in (compat, scipy.linalg))
    assert distance(X, reference) < 1e-8


def test_stacks_are_broadcast():
    X = compat.solve_continuous_are(np.zeros((2, 1, 1, 1)), 1, np.reshape([1, 4, 9], (3, 1, 1)), 1)
    assert X[..., 0, 0] == pytest.approx(np.array([[1, 2, 3], [1, 2, 3]]))
    assert compat.solve_discrete_lyapunov(np.zeros((0, 2, 2)), np.eye(2)).shape == (0, 2, 2)


def test_errors_have_scipys_types():
    with pytest.raises(np.linalg.LinAlgError, match="not stabilizable"):
        compat.solve_discrete_are(2, 0, 1, 1)
    with pytest.raises(ValueError, match="method"):
        compat.solve_discrete_lyapunov(0.5, 1, method="schur")
