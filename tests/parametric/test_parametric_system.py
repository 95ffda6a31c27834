"""`ParametricSystem`: its terms, its files, and the terms that other programs wrote."""

import json

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.sparse.linalg import aslinearoperator

import lowrank_riccati as lr
from lowrank_riccati import ParametricSystem
from lowrank_riccati.io import load_parametric_system

BOX = {"h": (1.0, 10.0), "v": (-1.0, 2.0)}
K, H, G = np.random.default_rng(0).normal(size=(3, 3, 3))
B, C = np.array([[1.0], [2], [3]]), np.array([[0.0, 1, 5]])


def dense(M):
    return M.toarray() if sp.issparse(M) else M


def assert_same(first, second):
    assert repr(first) == repr(second)
    for name in ("parameters", "dt", "input_names", "output_names"):
        assert getattr(first, name) == getattr(second, name)
    for name in "ABCDE":
        for a, b in zip(getattr(first, name), getattr(second, name), strict=True):
            assert sp.issparse(a) == sp.issparse(b)
            assert np.array_equal(dense(a), dense(b))


@given(
    st.integers(0, 10**6),
    st.lists(st.sampled_from([np.array, sp.csc_matrix, np.ndarray.tolist]), min_size=3, max_size=3),
)
def test_at_sums_the_terms_of_any_format(seed, formats):
    rng = np.random.default_rng(seed)
    shapes = {"A": (3, 3), "B": (3, 2), "C": (1, 3), "D": (1, 2), "E": (3, 3)}
    terms = {name: rng.normal(size=(3, *shape)) for name, shape in shapes.items()}
    given_terms = {
        name: [form(term) for form, term in zip(formats, terms[name], strict=True)] for name in terms
    }
    for name in terms:
        absent = rng.integers(3)
        terms[name][absent] = 0
        given_terms[name][absent] = None
    system = ParametricSystem(**given_terms, parameters=BOX).at(v=-0.5, h=3)
    for name in terms:
        assert np.allclose(dense(getattr(system, name)), np.tensordot([1, 3, -0.5], terms[name], 1))


def test_a_constant_is_told_from_a_list_of_terms_and_arguments_are_not_shared():
    A = K.copy()
    system = ParametricSystem([A, H, None], [1, 2, 3], [[0, 1, 5]], 0, np.eye(3).tolist(), 0.1, BOX)
    A[:] = 0
    fixed = system.at(h=1, v=0)
    assert (system.n, system.m, system.p, fixed.dt) == (3, 1, 1, 0.1)
    assert np.array_equal(fixed.A, K + H)
    assert np.array_equal(fixed.B, B)
    fixed.B[:] = 0
    assert np.array_equal(system.B[0], B)


def test_second_order_agrees_with_that_of_a_system():
    system = ParametricSystem.second_order(
        [K, None, H], G, [None, H, K], B, [C, None, C], [None, C, None], BOX
    )
    expected = K + 2 * H, G, 3 * H + 2 * K, B, 3 * C, 3 * C
    for found, due in zip(system.at(h=3, v=2).to_second_order(), expected, strict=True):
        assert np.allclose(dense(found), due)


def test_values_are_checked_by_name():
    system = ParametricSystem([K, H, G], B, C, parameters=BOX)
    with pytest.warns(lr.AccuracyWarning, match=r"h = 11 lies outside its range \[1, 10\]"):
        assert np.allclose(system.at(h=11, v=0).A, K + 11 * H)
    system.at(h=np.exp(np.log(10)), v=np.float32(2))
    for values, message in [
        ({"h": 1}, "v has no value"),
        ({"h": 1, "v": 1, "w": 1}, "no parameter 'w'"),
        ({"h": np.nan, "v": 1}, "h must be a finite real"),
        ({"h": 1, "v": 1j}, "v must be a finite real"),
    ]:
        with pytest.raises(lr.InputError, match=message):
            system.at(**values)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [K, H]}, "A is a list of 2 terms, but needs 3"),
        ({"A": [K, H, np.eye(2)]}, r"A\[2\], the term of v, has the shape \(2, 2\)"),
        ({"A": [K, H * np.nan, None]}, r"A\[1\], the term of h, contains NaN"),
        ({"A": [None] * 3}, "A needs at least one term"),
        ({"A": aslinearoperator(K)}, "A is a LinearOperator"),
        ({"B": [B, np.ones((3, 2)), None]}, r"B\[1\], the term of h, has the shape"),
        ({"C": np.ones(4)}, "C must have 3 columns"),
        ({"E": [None, np.eye(2), None]}, r"E\[1\], the term of h, must be 3 × 3"),
        ({"parameters": None}, "parameters must give each name a range"),
        ({"parameters": {"h": (2, 1), "v": (0, 1)}}, "range of h"),
        ({"parameters": {"h": (0, 1), "v": (0, np.inf)}}, "range of v"),
        ({"parameters": {"h": 1, "v": (0, 1)}}, "range of h"),
        ({"parameters": {"h": (0, 1), 2: (0, 1)}}, "name of a parameter"),
    ],
)
def test_a_wrong_term_or_range_is_named(changes, message):
    with pytest.raises(lr.InputError, match=message):
        ParametricSystem(**{"A": [K, H, G], "B": B, "C": C, "parameters": BOX} | changes)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".mtx"])
def test_saving_is_lossless(tmp_path, suffix):
    names = {"input_names": ["Q̇"], "output_names": ["T"]}
    for system in (
        ParametricSystem([None, H, 1j * G], [B, None, B], C, [None, [[2]], None], None, 0.1, BOX, **names),
        ParametricSystem.second_order(K, None, [K, H, G], B, Cv=C, parameters=BOX),
    ):
        system.save(tmp_path / f"model{suffix}")
        assert_same(lr.load_system(tmp_path / f"model{suffix}"), system)
    narrower = load_parametric_system(tmp_path / f"model{suffix}", {"v": (0, 1)})
    assert narrower.parameters == BOX | {"v": (0, 1)}


def test_a_saved_file_is_not_misread(tmp_path):
    system = ParametricSystem([K, H, G], B, C, parameters=BOX)
    path = tmp_path / "model.npz"
    system.save(path)
    for call, message in [
        (lambda: lr.load_system(path, negate=True), "negate= .* does not apply"),
        (lambda: lr.load_solution(path), "Read it with load_system"),
        (lambda: load_parametric_system(path, {"w": (0, 1)}), "no parameter 'w'"),
        (lambda: system.save(tmp_path / "model.cir"), "a subcircuit has no parameters"),
    ]:
        with pytest.raises(lr.InputError, match=message):
            call()
    members = dict(np.load(path))
    manifest = json.loads(str(members["lowrank_riccati"]))
    for changes, message in [
        ({"parameters": manifest["parameters"][:1]}, "A2 belongs to no parameter"),
        ({"parameters": 3}, "corrupt"),
        ({"arrays": [*manifest["arrays"], "E1"]}, "E1, which is missing"),
        ({"version": 99}, "Upgrade"),
    ]:
        np.savez(path, **members | {"lowrank_riccati": json.dumps(manifest | changes)})
        with pytest.raises(lr.InputError, match=message):
            lr.load_system(path)
    system.save(tmp_path / "set.mtx")
    (tmp_path / "set_A1.mtx").unlink()
    with pytest.raises(lr.InputError, match=r"set_A1\.mtx, which is missing"):
        lr.load_system(tmp_path / "set.mtx")


def cell(*entries):
    array = np.empty((1, len(entries)), object)
    for k, entry in enumerate(entries):
        array[0, k] = entry
    return array


@pytest.mark.parametrize(
    ("variables", "terms"),
    [
        ({"A0": K, "A1": -H, "A2": G / 4}, None),
        ({"A": K, "A_1": -H, "A_2": G / 4}, None),
        ({"A": cell(K, sp.csc_array(-H), G / 4)}, None),
        ({"A": cell(H, G, K)}, "A = A{3} - h*A{1} + 2.5e-1 * A{2}*v"),
        ({"S": -K, "film1": H.T, "G": G}, ["A=-S-h*film1'+v*0.125*G+v*0.125*G"]),
    ],
)
@pytest.mark.parametrize("in_struct", [False, True])
def test_terms_are_read_by_their_names_or_a_formula(tmp_path, variables, terms, in_struct):
    variables = variables | {"B": B, "C": cell(C)}
    savemat(tmp_path / "terms.mat", {"sys": variables} if in_struct else variables)
    system = load_parametric_system(tmp_path / "terms.mat", BOX, terms).at(h=3, v=2)
    assert np.allclose(dense(system.A), K - 3 * H + G / 2)
    assert np.array_equal(system.C, C)


def test_a_cell_is_read_from_version_73(tmp_path):
    path = tmp_path / "terms.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["#refs#/a"], file["#refs#/c"], file["B"], file["C"] = K.T, G.T, B.T, C.T
        columns = sp.csc_array(H)
        group = file.create_group("#refs#/b")
        group["jc"], group["ir"], group["data"] = columns.indptr, columns.indices, columns.data
        group.attrs["MATLAB_sparse"] = 3
        file.create_dataset("A", data=[[file[f"#refs#/{name}"].ref] for name in "abc"], dtype=h5py.ref_dtype)
        file["A"].attrs["MATLAB_class"] = np.bytes_("cell")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert np.allclose(load_parametric_system(path, BOX).at(h=3, v=2).A.toarray(), K + 3 * H + 2 * G)


def test_a_structure_is_read_and_what_is_assumed_or_unused_is_said(tmp_path):
    savemat(tmp_path / "terms.mat", {"M": K, "D": G, "K1": H, "K2": K, "B": B, "spare": G})
    with pytest.warns(UserWarning, match="terms.mat") as caught:
        system = load_parametric_system(tmp_path / "terms.mat", BOX)
    assert "C = Bᵀ" in str(caught[0].message)
    assert "left unused: spare" in str(caught[1].message)
    form = system.at(h=3, v=2).to_second_order()
    assert np.allclose(form.K.toarray(), 3 * H + 2 * K)
    assert np.allclose(form.damping.toarray(), G)


@pytest.mark.parametrize(
    ("box", "terms", "message"),
    [
        (None, None, "states no ranges"),
        ({"h": (0, 1)}, None, "A0, A1, A2, which are not"),
        (BOX | {"w": (0, 1)}, None, "no term for the parameter w"),
        (BOX, "A = A0 - h*v*A1", "at most one of the parameters"),
        (BOX, "A = A0 - g*A1", "must be one matrix"),
        (BOX, "A = A0 - h*A7", "has no matrix A7"),
        (BOX, "A = A0 -- h*A1", "Cannot read the formula"),
        (BOX, "Q = A0", "Cannot read the formula"),
        (BOX, "A = A0 + B + h*A1 + v*A2", "B has the shape"),
        (BOX, ["A = A0 + h*A1 + v*A2", "K = A1"], "K does not belong"),
    ],
)
def test_a_wrong_formula_is_named(tmp_path, box, terms, message):
    savemat(tmp_path / "terms.mat", {"A0": K, "A1": H, "A2": G, "B": B, "C": C})
    with pytest.raises(lr.InputError, match=message):
        load_parametric_system(tmp_path / "terms.mat", box, terms)
