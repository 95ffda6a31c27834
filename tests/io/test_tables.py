import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from lowrank_riccati import InputError
from lowrank_riccati.io import load_matrix

CLEAN = "1.5,0,-2.25\n1234.5,3e-07,4\n"
EXPECTED = [[1.5, 0, -2.25], [1234.5, 3e-7, 4]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "B.csv"

    def load(contents, **options):
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return load_matrix(path, **options).tolist()

    return load


VARIANTS = {
    "clean": CLEAN,
    "no last line break": CLEAN[:-1],
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Wärme,Kälte,Öl\n" + CLEAN).encode("cp1252"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "D exponent": CLEAN.replace("e", "D"),
    "spaces": "  " + CLEAN.replace(",", "   "),
    "comma and space": CLEAN.replace(",", ", "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "quoted decimal commas": '"1,5",0,"-2,25"\n"1234,5",3e-07,4\n',
    "quotes": '"1.5", "0", "-2.25"\n"1234.5", "3e-07", "4"\n',
    "sep line": "sep=;\n" + GERMAN,
    "titles": "Input matrix of 2024;;\n\ninput 1;input 2;input 3\n" + GERMAN,
    "comments": "#####\n# 2 3\n% more\n" + CLEAN,
    "empty side columns": ",1.5,0,-2.25,,\n,1234.5,3e-07,4,,\n",
    "pandas": ",0,1,2\n0,1.5,0,-2.25\n1,1234.5,3e-07,4\n",
    "R": '"","V1","V2","V3"\n"1",1.5,0,-2.25\n"2",1234.5,3e-07,4\n',
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_table_saved_another_way_gives_the_same_matrix(load, variant):
    assert load(VARIANTS[variant]) == EXPECTED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n2\n", [[1], [2]]),
        ("1,0,0\n", [[1, 0, 0]]),
        ("1,0,0\n0,1,0\n", [[1, 0, 0], [0, 1, 0]]),
        ("1.0,0\n0,1\n", [[1, 0], [0, 1]]),
        ("1, 0\n0, 1\n", [[1, 0], [0, 1]]),
        ("1,-1\n0,1\n", [[1, -1], [0, 1]]),
        ("u,v\n1,0\n0,1\n", [[1, 0], [0, 1]]),
        ("1,5\n2\n", [[1.5], [2]]),
        ('"1,5"\n"2,5"\n', [[1.5], [2.5]]),
        ("1,500;0,25\n", [[1.5, 0.25]]),
        (",0,1\n,1,0\n", [[0, 1], [1, 0]]),
        ("1+2i,3\n(0-1.5j),4e1\n", [[1 + 2j, 3], [-1.5j, 40]]),
    ],
)
def test_small_tables_whose_meaning_is_clear(load, text, expected):
    assert load(text) == expected


def test_commas_that_could_mean_two_things_need_a_choice(load):
    with pytest.raises(InputError, match="'1,5' on line 2 could separate columns or mark decimals"):
        load("\n1,5\n2,25\n")
    assert load("1,5\n2,25\n", decimal=",") == [[1.5], [2.25]]
    assert load("1,5\n2,25\n", decimal=".") == [[1, 5], [2, 25]]


@pytest.mark.parametrize("mark", ".,")
def test_a_mark_that_could_group_thousands_needs_a_choice(load, mark):
    with pytest.raises(InputError, match=r"'1.234' on line 2 could be a decimal fraction or grouped"):
        load(f"1;2\n1{mark}234;5\n")
    assert load(f"1;2\n1{mark}234;5\n", decimal=mark) == [[1, 2], [1.234, 5]]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("1.5,2,3\n4,5\n", "line 2 should have 3 numbers, but has 2"),
        ("1.5,,3\n4,5,6\n", "line 1 has an empty cell"),
        ("1.5\t\t3\n4\t\t6\n7\t8\t9\n", "line 1 has an empty cell"),
        ("1.5\t \t3\n4\t5\t \n", "line 1 has an empty cell"),
        ("x,2.5,3\n4,5,6\n", "line 1 has 'x'"),
        ("O.5\n2.5\n", "line 1 has 'O.5'"),
        ("<0.1\n2.5\n", "line 1 has '<0.1'"),
        ('""\n2.5\n', "line 1 has an empty cell"),
        ("NaN\n2.5\n", "line 1 has 'NaN'"),
        ("#N/A\n2.5\n", "line 1 has '#N/A'"),
        ("1.5\n######\n2.5\n", "line 2 has '######'"),
        ("1.5,2\nTotal,2\n", "line 2 has 'Total'"),
        ("1.234,5;2\n3,5;4\n", "line 1 has '1.234,5'"),
        ("1\xa0234,5\n2\xa0345,5\n", r"line 1 has '1\\xa0234,5'"),
        ("1\xa0234\n2\xa0345\n", r"line 1 has '1\\xa0234'"),
        ("(2.25),1+2i\n", r"line 1 has '\(2.25\)'"),
        ("u,v,w\n1.5,2,\n3,4,\n", "names 3 columns, but only 2 hold numbers"),
        ("0,1\n1.5,2.0\n", "could be numbers or the names of the columns"),
        ("u,v\n", "no rows of numbers"),
        ("", "is empty"),
        ("<!DOCTYPE html>\n<html>", "web page"),
    ],
)
def test_a_fault_is_named_with_the_file(load, text, fault):
    with pytest.raises(InputError, match=rf"B\.csv.*{fault}"):
        load(text)


@pytest.mark.slow
@settings(max_examples=300)
@given(
    X=arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, max_side=3),
        elements=st.floats(-1e9, 1e9) | st.integers(-9, 9),
    ),
    style=st.sampled_from(["%r", "%g", "%.3f", "%.6E"]),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    title=st.sampled_from(["", "Input matrix\n", "Inputs, scaled\n"]),
)
def test_a_table_is_read_rightly_or_is_called_ambiguous(load, X, style, dialect, title):
    delimiter, decimal = dialect
    cells = [[style % x for x in row] for row in X.tolist()]
    text = title + "\n".join(delimiter.join(cell.replace(".", decimal) for cell in row) for row in cells)
    expected = np.array(cells, float).tolist()
    try:
        outcome = load(text)
    except InputError as error:
        outcome = load(text, decimal=decimal) if "decimal=" in str(error) else error
    assert outcome == expected
