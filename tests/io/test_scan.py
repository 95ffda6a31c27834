"""The quick way through large text files gives what the careful way gives, or steps aside."""

import io
import itertools
import re
from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowrank_riccati import InputError
from lowrank_riccati.io import load_matrix
from lowrank_riccati.io.formats import harwell_boeing, lexer, matrix_market, scan, table, threads
from lowrank_riccati.io.source import Reading, Source

INTEGER, REAL = r"-?\d+", r"-?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?"
numbers = st.floats(allow_nan=False, allow_infinity=False).flatmap(
    lambda x: st.sampled_from([repr(x), f"{x:.15E}".replace("E", "D"), f"{x:.0e}"])
)
labels = st.integers(1, 30) | st.sampled_from([-7, 0, "01", 100, 101, 10**6, 10**8, 10**10])
edits = st.lists(
    st.tuples(st.integers(0, 999), st.text("0.-+eD ,\n\rx\0", max_size=2), st.integers(0, 2)), max_size=2
)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    for name, value in {"SMALL_FILE": 0, "_PIECE": 150}.items():
        monkeypatch.setattr(scan, name, value)
    for name in ("GRAIN", "_BLOCK"):
        monkeypatch.setattr(threads, name, 5)


def source_of(text, stream=io.BytesIO):
    return Source("text", stream(text.encode()), len(text), Reading(10**6, None, ExitStack()))


@st.composite
def tables(draw):
    integers, gaps = draw(st.sampled_from([1, 2, 4])), st.sampled_from([",", ",", " ", "\t", ",  "])
    row = st.tuples(*[labels, gaps] * integers, numbers, st.sampled_from(["\n", " \n", "\r\n", "\n\n  "]))
    return integers, "".join(
        str(cell) for cells in draw(st.lists(row, min_size=1, max_size=9)) for cell in cells
    )


@pytest.mark.slow
@settings(max_examples=150)
@given(table=tables(), edits=edits)
def test_a_scan_agrees_with_python_on_exactly_the_well_formed_texts(table, edits):
    integers, text = table
    for place, new, old in edits:
        text = text[: place % len(text)] + new + text[place % len(text) + old :]
    found = scan.numbers(source_of(text), "", scan.Layout(integers + 1, integers, commas=True))

    rows = [cells for line in re.split(r"\r?\n", text) if (cells := re.findall(r"[^ \t,]+", line))]
    is_sound = text.endswith("\n") and all(
        re.fullmatch(f"{INTEGER} " * integers + REAL, " ".join(row)) for row in rows
    )
    expected = [[float(re.sub("[dD]", "e", cell)) for cell in row] for row in rows] if is_sound else None
    if found is not None:
        assert np.column_stack(found.columns).tolist() == expected
    elif expected and not re.search(r"(?<![\d.]),|\n\s*\n$", text):
        assert any(max(map(abs, row[:-1])) >= 2**31 - 1 or np.isinf(row[-1]) for row in expected)


@pytest.mark.parametrize(
    "program", ["abaqus", "abaqus renamed", "abaqus by row", "calculix", "hbmat", "ansys mmf"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_every_export_takes_the_quick_way(truss, folder_of, monkeypatch, program, line_end):
    for module, careful_way in ((table, "read"), (matrix_market, "_rows"), (harwell_boeing, "_Cards")):
        monkeypatch.delattr(module, careful_way)
    name, text = next(iter(truss.files(program).items()))
    K = load_matrix(folder_of({name: text.replace("\n", line_end)}) / name)
    np.testing.assert_allclose(K.toarray(), truss.K, rtol=1e-14)


@pytest.mark.parametrize("value", ["1.5-3", "1.5.3", "1.5e", "1e5e5", "-", ".", "1.5 2", "1e999", "0x10"])
def test_what_scipy_would_misread_is_refused(folder_of, value):
    text = f"%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1.0\n2 2 {value}\n"
    with pytest.raises(InputError, match="line 4"):
        load_matrix(folder_of({"A.mtx": text}) / "A.mtx")


@pytest.mark.parametrize("step", [1, -1], ids=["lines grow", "lines shrink"])
@pytest.mark.parametrize("rows", [None, 1, 300, 10**9])
@pytest.mark.parametrize("first", [1, -1], ids=["sparse form", "dense form"])
def test_a_wrong_estimate_of_the_count_neither_adds_nor_loses_an_entry(step, rows, first):
    entries = [[first * k, k + 1, k / 7 if k > 150 else 0] for k in range(1, 301)][::step]
    text = "".join(f"{i} {j} {value}\n" + "\n" * 400 * (j == 99) for i, j, value in entries)
    found = scan.numbers(source_of(text), "", scan.Layout(3, 2), rows)
    assert np.column_stack(found.columns).tolist() == entries


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError, MemoryError])
def test_a_failure_while_the_parser_reads_is_passed_on(failure):
    class Failing(io.BytesIO):
        def read(self, size):
            if self.tell() > 1000:
                raise failure
            return super().read(size)

    with pytest.raises(failure):
        scan.numbers(source_of("1 1 1.5\n" * 500, Failing), "", scan.Layout(3, 2))


@pytest.mark.parametrize(
    ("end", "cause"),
    [
        ("", "promises 100 entries, but it holds 99"),
        ("2 2 1.0\n" * 2, "promises 100 entries, but it holds 101"),
        ("2 2 1.0\nend\n", "line 103"),
        ("2 2 1.5-3\n", "line 102"),
        ("2 3 1.0\n", "entry 100 has the column index 3"),
        ("0 2 1.0\n", "entry 100 has the row index 0"),
    ],
)
def test_a_fault_in_the_last_piece_is_named(folder_of, end, cause):
    text = "%%MatrixMarket matrix coordinate real general\n2 2 100\n" + "1 1 1.0\n" * 99 + end
    with pytest.raises(InputError, match=cause):
        load_matrix(folder_of({"A.mtx": text}) / "A.mtx")


@pytest.mark.parametrize("direction", ["0", "00", "03", "-3", "9", "10", "11", "99", "100", " 3"])
@pytest.mark.parametrize("other", ["1", "11"])
def test_a_node_and_its_direction_are_told_apart(direction, other):
    lines = [f"70,{other}, 7,{other}, 1.5\n"] * 12
    lines += [f"7,{direction}, 70,{other}, 2.5\n", f"1,{other}, 100,{direction}, 3.5\n"]
    found = scan.numbers(source_of("".join(lines)), "", scan.Layout(5, 4, commas=True))
    np.testing.assert_array_equal(np.column_stack(found.columns), np.loadtxt(lines, delimiter=","))


@pytest.mark.parametrize("spacing", [1, 10**6], ids=["by table", "by search"])
def test_rows_go_by_ascending_node_and_direction(folder_of, spacing):
    names = [f"{node * spacing},{direction}" for node in (-2, 1, 2, 5) for direction in (1, 2, 3)]
    K = np.add.outer(np.arange(12.0), np.arange(12.0)) + 1
    text = "".join(f"{names[i]}, {names[j]}, {K[i, j]}\n" for i in range(12) for j in range(i + 1))
    found = load_matrix(folder_of({"job_STIF1.mtx": text}) / "job_STIF1.mtx")
    np.testing.assert_array_equal(found.toarray(), K)


@pytest.mark.parametrize("indent", [0, 61, 63])
def test_every_short_word_is_judged_as_a_regular_expression_does(indent):
    """The indents put the word across two words of bits. One without a digit is left to SciPy to refuse."""
    for length in range(1, 7):
        for word in map("".join, itertools.product("1.-e", repeat=length)):
            is_number = re.fullmatch(r"-?\d*\.?\d*(e-?\d+)?", word) and word != "-"
            lines = lexer.Lines(f"{' ' * indent}{word}\n".encode(), lexer.Layout(1))
            assert lines.plain == bool(is_number), word


@pytest.mark.parametrize("form", ["1.{}.5", "1e{}e5", "1e{}.5"])
def test_no_run_of_digits_is_long_enough_to_hide_a_fault(form):
    for length in range(200):
        assert not lexer.Lines(f"{form.format('0' * length)}\n".encode(), lexer.Layout(None)).plain


def test_an_implied_decimal_point_is_left_to_the_careful_way(folder_of):
    cards = "title\n 3 1 1 1\nRUA 1 1 1 0\n(2I2) (1I2) (1F5.2)\n 1 2\n 1\n  150\n"
    with pytest.warns(UserWarning, match="without a decimal point"):
        assert load_matrix(folder_of({"A.rb": cards}) / "A.rb")[0, 0] == 1.5
