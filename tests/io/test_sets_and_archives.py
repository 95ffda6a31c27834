import gzip
import os
import tarfile
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from lowrank_riccati import InputError
from lowrank_riccati.io import load_matrix, load_system


@pytest.fixture
def files(model, mtx):
    """The model as files named by a pattern."""
    return lambda pattern: {pattern.format(name, name.lower()): mtx(X) for name, X in model.items()}


def write(folder, files):
    for name, contents in files.items():
        (folder / name).write_bytes(gzip.compress(contents) if name.endswith(".gz") else contents)


@pytest.mark.parametrize(
    "pattern",
    ["rod.{0}", "rod.{1}", "rod.{0}.gz", "rod.{0}.mtx", "rod_{0}.mtx.gz", "{0}_rod.mtx", "rod{0}.mtx",
     "{0}.mtx", "{0}", "{0}5.mtx", "rod_v0.5.{0}"],
)  # fmt: skip
def test_a_set_is_found_by_its_folder_its_stem_or_its_first_file(tmp_path, files, is_model, pattern):
    write(tmp_path, files(pattern) | {"README": b"Hello", "A.pdf": b"%PDF", "rod.B.names": b"heater"})
    assert is_model(load_system(tmp_path))
    assert is_model(load_system(tmp_path / pattern.format("A", "a")))
    if "rod" in pattern:
        assert is_model(load_system(tmp_path / ("rod_v0.5" if "v0" in pattern else "rod")))


def test_a_set_may_mix_formats(tmp_path, model, is_model):
    sp.save_npz(tmp_path / "A.npz", model["A"])
    np.savetxt(tmp_path / "B.csv", model["B"], delimiter=",")
    np.savetxt(tmp_path / "C.txt", model["C"])
    np.save(tmp_path / "D.npy", model["D"])
    scipy.io.savemat(tmp_path / "E.mat", {"mass": model["E"]})
    assert is_model(load_system(tmp_path))


def test_sets_side_by_side_are_kept_apart(tmp_path, files, is_model, mtx):
    other = {"rod2.A": mtx(-np.eye(2)), "rod2.B": mtx(np.eye(2)), "rod2.C": mtx(np.eye(2)), "rod2.m": b"plot"}
    write(tmp_path, files("rod.{0}") | other)
    with pytest.raises(InputError, match="several models: rod, rod2"):
        load_system(tmp_path)
    assert is_model(load_system(tmp_path, name="rod"))
    assert load_system(tmp_path / "rod2").E is None


def test_two_files_for_one_matrix_are_refused(tmp_path, files):
    write(tmp_path, files("{0}.mtx") | {"B.csv": b"1\n2\n3\n4\n5\n"})
    with pytest.raises(InputError, match=r"B\.csv and .*B\.mtx could both be B"):
        load_system(tmp_path)


@pytest.mark.parametrize("suffix", ["zip", "tar", "tar.gz", "tgz", "tar.bz2", "tar.xz"])
def test_an_archive_is_read_in_place(tmp_path, files, pack, is_model, same, model, suffix):
    extras = {"__MACOSX/rod/._rod.A": b"\0\5", "../notes.txt": b"Hello"}
    (tmp_path / "inner").mkdir()
    path = pack(tmp_path / f"inner/rod.{suffix}", files("./rod/rod.{0}") | extras)
    assert is_model(load_system(path))
    assert same(load_matrix(path, "c"), model["C"])
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [path]


def test_the_layout_of_suitesparse_archives(tmp_path, files, pack, is_model, mtx):
    members = files("rod_e/rod_e_{0}.mtx")
    members["rod_e/rod_e.mtx"] = members.pop("rod_e/rod_e_A.mtx")
    members |= {"rod_e/rod_e_b.mtx": mtx(np.ones((5, 1))), "rod_e/rod_e_coord.mtx": mtx(np.ones((5, 3)))}
    assert is_model(load_system(pack(tmp_path / "rod_e.tar.gz", members)))


def test_a_mat_file_in_an_archive(tmp_path, pack, model, is_model):
    scipy.io.savemat(tmp_path / "rod.mat", model, do_compression=True)
    assert is_model(
        load_system(pack(tmp_path / "rod.zip", {"data/rod.mat": (tmp_path / "rod.mat").read_bytes()}))
    )


def test_a_tar_file_cut_between_members_does_not_lose_the_last(tmp_path, files, pack):
    path = pack(tmp_path / "rod.tar", files("rod.{0}"))
    with tarfile.open(path) as archive:
        start = archive.getmember("rod.E").offset
    path.write_bytes(path.read_bytes()[:start])
    with pytest.raises(InputError, match=r"rod\.tar is truncated"):
        load_system(path)


def test_a_damaged_name_in_a_zip_file_does_not_hide_a_matrix(tmp_path, files, pack):
    path = pack(tmp_path / "rod.zip", files("rod.{0}"))
    path.write_bytes(b"rod.X".join(path.read_bytes().rsplit(b"rod.E", 1)))
    with pytest.raises(InputError, match=r"rod\.zip is truncated or corrupt"):
        load_system(path)


def test_a_damaged_length_in_a_zip_file_does_not_hide_a_matrix(tmp_path, files, pack):
    path = pack(tmp_path / "rod.zip", files("rod.{0}"))
    contents = bytearray(path.read_bytes())
    length_of_comment = contents.rindex(b"rod.D") - 14
    contents[length_of_comment] = 128
    path.write_bytes(contents)
    with pytest.raises(InputError, match=r"rod\.D runs over the next"):
        load_system(path)


@pytest.mark.parametrize("name", ["bomb.zip", "bomb.tar.gz", "bomb.mtx.gz"])
def test_what_unpacks_beyond_the_limit_is_refused_without_being_held(tmp_path, pack, name):
    contents, path = b" " * 30_000_000, tmp_path / name
    write(tmp_path, {name: contents}) if "mtx" in name else pack(path, {"A.mtx": contents})
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="above the limit of 20,000,000"):
            load_matrix(path, max_bytes=20_000_000)
        assert tracemalloc.get_traced_memory()[1] < 8_000_000
    finally:
        tracemalloc.stop()


def test_the_limit_can_be_set_in_the_environment(tmp_path, files, monkeypatch, is_model):
    write(tmp_path, files("{0}.mtx"))
    monkeypatch.setenv("LOWRANK_RICCATI_MAX_BYTES", "1e2")
    with pytest.raises(InputError, match="above the limit of 100"):
        load_system(tmp_path)
    assert is_model(load_system(tmp_path, max_bytes=10**4))


def test_a_wrong_path_is_explained(tmp_path, files):
    write(tmp_path, files("heated_rod.{0}"))
    with pytest.raises(InputError, match=r"does not exist.*Did you mean heated_rod\."):
        load_system(tmp_path / "heated_rot.A")
    with pytest.raises(InputError, match="does not exist"):
        load_matrix(tmp_path / "no/such/file.mat")
    with pytest.raises(InputError, match="pipe or a device"):
        load_matrix(os.devnull)
    with pytest.raises(InputError, match="path must be the name of a file"):
        load_matrix(3)
