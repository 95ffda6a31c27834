import bz2
import gzip
import lzma

import numpy as np
import pytest
import scipy.sparse as sp

from lowrank_riccati import InputError
from lowrank_riccati.io import load_matrix

CLEAN = """%%MatrixMarket matrix coordinate real symmetric
% by Müller, 2004
3 3 4
1 1 1.5e+03
2 1 -0.25
2 2 2
3 3 7.125
"""
EXPECTED = [[1500, -0.25, 0], [-0.25, 2, 0], [0, 0, 7.125]]


@pytest.fixture
def load(tmp_path):
    def load(contents, **options):
        (tmp_path / "X.mtx").write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return load_matrix(tmp_path / "X.mtx", **options)

    return load


@pytest.mark.parametrize("is_sparse", [True, False])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("field", ["real", "integer", "complex"])
def test_every_layout_field_and_symmetry(load, mtx, same, field, symmetry, is_sparse):
    real, imaginary = np.random.default_rng(0).integers(-3, 4, (2, 4, 4))
    X = {"integer": real, "real": real / 7, "complex": real / 7 + 1j * imaginary}[field]
    X = {"general": X[:3], "symmetric": X + X.T, "skew-symmetric": X - X.T, "hermitian": X + X.conj().T}[
        symmetry
    ]
    loaded = load(mtx(sp.coo_array(X) if is_sparse else X, field=field, symmetry=symmetry))
    assert same(loaded, X)
    assert sp.issparse(loaded) == is_sparse
    assert loaded.dtype == (complex if field == "complex" else float)


def test_a_pattern_holds_ones_and_repeated_entries_add_up(load, same):
    text = "%%MatrixMarket matrix coordinate pattern general\n2 2 3\n1 2\n2 1\n2 1\n"
    assert same(load(text), [[0, 1], [2, 0]])


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n"),
    "D exponent": CLEAN.replace("e+03", "D+03"),
    "decimal commas": CLEAN.replace(".", ","),
    "semicolons and decimal commas": CLEAN.replace(".", ",").replace(" ", ";").replace("\n", ";\n"),
    "commas": CLEAN.replace(" ", ","),
    "tabs": CLEAN.replace(" ", "\t"),
    "title": "Stiffness matrix\n" + CLEAN,
    "capitals": CLEAN.upper(),
    "typographic minus": CLEAN.replace("-", "−"),
    "comments among the entries": CLEAN.replace("2 2 2", "% diagonal\n2 2 2 % two"),
    "upper triangle": CLEAN.replace("2 1 -", "1 2 -"),
    "indices as reals": CLEAN.replace("2 1 -", "2.0 1.0e0 -"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_saved_another_way_gives_the_same_matrix(load, same, variant):
    assert same(load(VARIANTS[variant]), EXPECTED)


def test_a_last_line_that_may_have_been_cut_is_announced(load):
    with pytest.warns(UserWarning, match="does not end with a line break"):
        assert load(CLEAN[:-3])[2, 2] == 7.1


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("3 3 7.125\n", "", "promises 4 entries, but it holds 3"),
        ("3 3 4", "3 3 3", "promises 3 entries, but it holds 4"),
        ("3 3 4", "3 3", "size line"),
        ("3 3 4", "3 4 4", "3 × 4 matrix symmetric"),
        ("3 3 7.125", "3 3", "line 7 should have 3 numbers, but has 2"),
        ("2 2 2", "2 2 2 0", "line 6 should have 3 numbers, but has 4"),
        ("-0.25", "-0.25x", "line 5 has '-0.25x'"),
        ("-0.25", "-0,25", "line 5 has '-0,25'"),
        ("-0.25", "nan", "line 5 has 'nan'"),
        ("2 1 -", "2 0 -", "entry 2 has the column index 0"),
        ("2 1 -", "4 1 -", "entry 2 has the row index 4"),
        ("2 1 -", "2.5 1 -", "entry 2 has the row index 2.5"),
        ("2 2 2", "1 2 -0.25", r"both \(2, 1\) and \(1, 2\)"),
        ("symmetric", "skew-symmetric", "diagonal contradicts"),
        ("symmetric", "symetric", "'symetric' where it needs"),
        (" symmetric", "", "'' where it needs general"),
        ("%%MatrixMarket", "%", "lacks the Matrix Market banner"),
        ("3 3 4", "3 3 40000000000", "above the limit"),
        ("3 3 4", "30000000000 30000000000 4", "above the limit"),
    ],
)
def test_a_fault_is_named_with_the_file(load, old, new, fault):
    with pytest.raises(InputError, match=rf"X\.mtx.*{fault}"):
        load(CLEAN.replace(old, new))
