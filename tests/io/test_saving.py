import json
import os
import shutil
import stat
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse.linalg import aslinearoperator

from lowrank_riccati import InputError, LowRankSolution, Stats, SylvesterSolution, System
from lowrank_riccati.core import storage
from lowrank_riccati.core.atomic import atomic_path, check_output_path
from lowrank_riccati.core.storage import SOLUTION_SUFFIXES, SYSTEM_SUFFIXES
from lowrank_riccati.io import load_matrix, load_solution, load_system

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

#: Files that the first release wrote. They are never to be written again.
VERSION_1 = Path(__file__).with_name("version_1")


def report():
    stats = Stats("adi+radi", "superlu", np.int64(3), 2, 5, {"total": 0.1}, np.array([-1, -2 + 0.5j]))
    return {"residual": 1e-11 / 3, "converged": True, "history": np.array([1, np.inf, 1e-11]), "stats": stats}


Z, K = np.array([[1, 0.5], [0.25, -2], [3, 1 / 3]]), np.array([[1.0, 2, 3]])
SOLUTIONS = {
    "factor": LowRankSolution(Z=Z, **report()),
    "riccati": LowRankSolution(Z=Z * (1 + 2j), D=np.diag([1.0, -1]), K=K, **report()),
    "gain": LowRankSolution(Z=None, K=K, **report()),
    "zero": LowRankSolution(Z=Z[:, :0], residual=0.0, converged=False, history=np.zeros(0), stats=Stats()),
    "sylvester": SylvesterSolution(left=Z, right=Z[:2], **report()),
}
SYSTEM = System(sp.csr_array([[0.5, 1 / 3], [0, -0.25]]), [1, 2], [[3, 4], [5, 6]], [7, 8], dt=0.1)


def assert_identical(loaded, original):
    assert type(loaded) is type(original)
    for name, expected in vars(original).items():
        value = getattr(loaded, name)
        assert sp.issparse(value) == sp.issparse(expected), name
        if isinstance(expected, Stats):
            assert_identical(value, expected)
        elif sp.issparse(expected):
            np.testing.assert_array_equal(value.toarray(), expected.toarray(), strict=True)
        elif isinstance(expected, np.ndarray):
            np.testing.assert_array_equal(value, expected, strict=True)
        else:
            assert value == expected, name


@pytest.mark.parametrize("suffix", SOLUTION_SUFFIXES)
@pytest.mark.parametrize("kind", SOLUTIONS)
def test_a_solution_comes_back_whole(tmp_path, kind, suffix):
    SOLUTIONS[kind].save(tmp_path / f"X{suffix}")
    assert_identical(load_solution(tmp_path / f"X{suffix}"), SOLUTIONS[kind])


@st.composite
def systems(draw):
    n, m, p = (draw(st.integers(0, 3)) for _ in range(3))

    def matrix(*shape, may_be_sparse=False):
        dtype = np.dtype(draw(st.sampled_from([float, complex])))
        X = draw(arrays(dtype, shape, elements={"allow_nan": False, "allow_infinity": False}))
        return sp.csr_array(X) if may_be_sparse and draw(st.booleans()) else X

    E = draw(st.sampled_from([None, np.eye(n), matrix(n, n, may_be_sparse=True)]))
    dt = draw(st.none() | st.floats(1e-9, 1e9))
    return System(matrix(n, n, may_be_sparse=True), matrix(n, m), matrix(p, n), matrix(p, m), E, dt)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SYSTEM_SUFFIXES)
@given(system=systems())
def test_a_system_comes_back_whole_whatever_was_saved_before(tmp_path, suffix, system):
    system.save(tmp_path / f"rom{suffix}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[BC] is all zero")
        assert_identical(load_system(tmp_path / f"rom{suffix}"), system)


@pytest.mark.parametrize("name", ["rom_b.mtx", "A.mtx", "B.mtx", "rom.A.mtx", "romK.MTX", "rom v1.5.mtx"])
def test_a_set_comes_back_under_a_name_that_looks_like_one_of_its_members(tmp_path, name):
    SYSTEM.save(tmp_path / name)
    assert_identical(load_system(tmp_path / name), SYSTEM)


def test_one_name_in_three_formats_holds_three_systems(tmp_path):
    saved = {suffix: System([[-k]], [1], [1]) for k, suffix in enumerate(SYSTEM_SUFFIXES, 1)}
    for suffix, system in saved.items():
        system.save(tmp_path / f"rom{suffix}")
    for suffix, system in saved.items():
        assert_identical(load_system(tmp_path / f"rom{suffix}"), system)


@pytest.mark.parametrize("suffix", SYSTEM_SUFFIXES)
def test_systems_of_version_1_are_still_read(suffix):
    assert_identical(load_system(VERSION_1 / f"system{suffix}"), SYSTEM)


@pytest.mark.parametrize("suffix", SOLUTION_SUFFIXES)
@pytest.mark.parametrize("kind", ["riccati", "sylvester"])
def test_solutions_of_version_1_are_still_read(kind, suffix):
    assert_identical(load_solution(VERSION_1 / f"{kind}{suffix}"), SOLUTIONS[kind])


def test_other_programs_find_plain_matrices(tmp_path, same):
    for suffix in SYSTEM_SUFFIXES:
        SYSTEM.save(tmp_path / f"rom{suffix}")
    variables = scipy.io.loadmat(tmp_path / "rom.mat")
    assert all(same(variables[name], getattr(SYSTEM, name)) for name in "ABCD")
    assert same(variables["E"], np.eye(2))
    assert same(scipy.io.mmread(tmp_path / "rom.mtx"), SYSTEM.A)
    assert same(scipy.io.mmread(tmp_path / "rom_C.mtx"), SYSTEM.C)
    with np.load(tmp_path / "rom.npz", allow_pickle=False) as members:
        assert json.loads(members["lowrank_riccati"].item())["version"] == 1
        assert same(members["B"], SYSTEM.B)


def test_an_identity_that_was_edited_since_is_kept(tmp_path, same):
    SYSTEM.save(tmp_path / "rom.mat")
    variables = {k: v for k, v in scipy.io.loadmat(tmp_path / "rom.mat").items() if not k.startswith("_")}
    scipy.io.savemat(tmp_path / "rom.mat", variables | {"E": 2 * np.eye(2)})
    assert same(load_system(tmp_path / "rom.mat").E, 2 * np.eye(2))


@pytest.mark.parametrize("suffix", SYSTEM_SUFFIXES)
def test_a_newer_version_is_refused(tmp_path, monkeypatch, suffix):
    with monkeypatch.context() as later_release:
        later_release.setattr(storage, "FORMAT_VERSION", 2)
        SYSTEM.save(tmp_path / f"rom{suffix}")
    for load in (load_system, load_matrix, load_solution):
        with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
            load(tmp_path / f"rom{suffix}")


def test_the_wrong_loader_names_the_right_one():
    with pytest.raises(InputError, match="Read it with load_system"):
        load_solution(VERSION_1 / "system.npz")
    with pytest.raises(InputError, match="Read it with load_solution"):
        load_system(VERSION_1 / "riccati.mat")


def test_a_set_that_is_incomplete_or_mixed_is_refused(tmp_path):
    SYSTEM.save(tmp_path / "rom.mtx")
    shutil.copy(VERSION_1 / "system_B.mtx", tmp_path / "rom_B.mtx")
    with pytest.raises(InputError, match="come from different saves"):
        load_system(tmp_path / "rom.mtx")
    (tmp_path / "rom_B.mtx").unlink()
    with pytest.raises(InputError, match="saved with B, which is missing"):
        load_system(tmp_path / "rom.mtx")


@pytest.mark.parametrize(
    ("suffix", "module", "writer"),
    [(".npz", np, "savez"), (".mat", scipy.io, "savemat"), (".mtx", scipy.io, "mmwrite")],
)
def test_a_save_that_fails_leaves_the_folder_as_it_was(tmp_path, monkeypatch, suffix, module, writer):
    SYSTEM.save(tmp_path / f"rom{suffix}")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    calls = iter(range(2 if suffix == ".mtx" else 0, -1, -1))

    def fill_the_disk(stream, *arguments, **options):
        stream.write(b"half")
        if not next(calls):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(module, writer, fill_the_disk)
    with pytest.raises(InputError, match=r"Cannot write .*rom.*No space left"):
        SYSTEM.save(tmp_path / f"rom{suffix}")
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_permissions_and_links_are_as_after_an_ordinary_write(tmp_path):
    plain, new, link = tmp_path / "plain", tmp_path / "new", tmp_path / "link"
    plain.write_text("old")
    with atomic_path(new) as scratch:
        scratch.write_text("new")
    assert new.stat().st_mode == plain.stat().st_mode
    plain.chmod(0o640)
    link.symlink_to(plain)
    with atomic_path(link) as scratch:
        scratch.write_text("new")
    assert (link.is_symlink(), plain.read_text(), stat.S_IMODE(plain.stat().st_mode)) == (True, "new", 0o640)


def test_an_output_path_is_checked_without_leaving_anything(tmp_path, monkeypatch):
    (tmp_path / "folder.mat").mkdir()
    assert check_output_path(str(tmp_path / "rom.MAT"), SYSTEM_SUFFIXES) == tmp_path / "rom.MAT"
    for name, fault in {
        "X.mtx": r"\.npz, \.mat",
        "no/X.mat": "does not exist",
        "folder.mat": "a folder",
    }.items():
        with pytest.raises(InputError, match=fault):
            check_output_path(tmp_path / name, SOLUTION_SUFFIXES)
    assert [file.name for file in tmp_path.iterdir()] == ["folder.mat"]

    def refuse(*arguments, **options):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(InputError, match="Permission denied"):
        check_output_path(tmp_path / "X.mat", SOLUTION_SUFFIXES)


def test_an_operator_cannot_be_saved(tmp_path):
    with pytest.raises(InputError, match="A is a MatrixLinearOperator"):
        System(aslinearoperator(np.eye(2)), [1, 2], [3, 4]).save(tmp_path / "rom.npz")


@pytest.mark.parametrize(
    ("saved", "name", "value", "fault"),
    [
        ("riccati", "K", np.ones((1, 99)), "K has the shape"),
        ("riccati", "Z", np.ones(3), "Z has the shape"),
        ("riccati", "history", np.array(["a"]), "history"),
        ("riccati", "residual", np.ones(2), "corrupt"),
        ("sylvester", "right", np.ones((2, 99)), "right has the shape"),
    ],
)
def test_a_solution_whose_arrays_do_not_fit_is_refused(tmp_path, saved, name, value, fault):
    with np.load(VERSION_1 / f"{saved}.npz") as members:
        np.savez(tmp_path / "edited.npz", **{**members, name: value})
    with pytest.raises(InputError, match=rf"edited\.npz.*{fault}"):
        load_solution(tmp_path / "edited.npz")
