"""Users' text stays text: in the terminal, in a spreadsheet, and when it is cut short."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from rich.cells import cell_len

from covrank.reports import csv_text, escape_cell, printable, unescape_cell
from covrank.reports._text.labels import shorten
from covrank.reports._text.wording import listing, number

RISKY_TEXT = st.text(alphabet="'=+-@ \t\r\n\",1.eA日")


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("\x1b[2Jred", r"\x1b[2Jred"),
        ("a\nb\rc\x07", r"a\nb\rc\x07"),
        ("\x9b31m", r"\x9b31m"),
        ("abc\u202edef", r"abc\u202edef"),
        ("bad\udc80byte", r"bad\udc80byte"),
        ("日経 γ $x$ [bold]", "日経 γ $x$ [bold]"),
        ("می\u200cخواهم", "می\u200cخواهم"),
    ],
)
def test_only_invisible_characters_are_spelt_out(text, shown):
    assert printable(text) == shown


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "  =1", "\rx", "＝1"])
def test_formulas_are_disarmed(text):
    assert escape_cell(text) == "'" + text


@pytest.mark.parametrize("text", ["gis", "S&P_500 $x$ 5%", "-1.5e-3", "+2", "", "'quoted'", "a=b"])
def test_ordinary_names_and_numbers_are_unchanged(text):
    assert escape_cell(text) == unescape_cell(text) == text


@given(RISKY_TEXT)
@example("'=1")
@example("''@")
@example("'-1")
def test_unescaping_is_the_exact_inverse(text):
    assert unescape_cell(escape_cell(text)) == text


@given(RISKY_TEXT)
@example("a\r=1+1")
def test_any_text_comes_back_from_csv_in_its_own_cell(text):
    frame = pd.DataFrame({text: [text]}, pd.Index([text], name="name"))
    rows = list(csv.reader(io.StringIO(csv_text(frame), newline="")))
    assert [[unescape_cell(cell) for cell in row] for row in rows] == [["name", text], [text, text]]


def test_csv_keeps_full_precision_and_leaves_gaps_empty():
    dates = pd.DatetimeIndex(["2020-01-02", "2020-01-03"], name="date")
    frame = pd.DataFrame({"=x": [-0.1 - 0.2, np.nan], "ok": [True, False], "n": [-1, 2]}, dates)
    assert csv_text(frame) == (
        "date,'=x,ok,n\n2020-01-02,-0.30000000000000004,True,-1\n2020-01-03,,False,2\n"
    )


@given(st.lists(st.text("ab 日", max_size=40), unique=True, max_size=8), st.integers(8, 30))
@example([f"{'x' * 30}{i}{'y' * 30}" for i in range(12)], 20)
def test_short_labels_fit_and_stay_distinct(labels, width):
    short = shorten(labels, width)
    assert len(set(short)) == len(labels)
    assert all(cell_len(label) <= width for label in short)


def test_shortening_keeps_the_part_that_differs():
    labels = [f"sparse Gaussian factors={m} penalty=scad tuned by holdout" for m in (2, 3)]
    two, three = shorten(labels, 26)
    assert "=2" in two
    assert "=3" in three


def test_a_label_is_cut_alike_in_any_order():
    labels = [f"{'x' * 20}{i}{'y' * 20}{j}{'z' * 20}" for i in range(3) for j in range(3)]
    assert shorten(labels[::-1], 14) == shorten(labels, 14)[::-1]


def test_long_lists_are_counted():
    assert [listing("abcdef"[:n]) for n in (0, 1, 2, 4, 5)] == [
        *("", "a", "a and b", "a, b, c and d", "a, b, c and 2 others")
    ]


def test_numbers_have_no_negative_zero_and_no_endless_digits():
    shown = [number(value, ".2f") for value in (-0.001, -0.5, np.nan, 3e40, np.inf)]
    assert shown == ["0.00", "-0.50", "–", "3.0e+40", "inf"]


def test_a_sweeps_long_labels_keep_their_values():
    labels = [f"poet factors={m} threshold={t}" for m in (1, 3) for t in (0.25, 0.5)]
    assert shorten(labels, 16)[1:3] == ["poet f=1 t=0.5", "poet f=3 t=0.25"]
    assert shorten(labels, 40) == labels
    assert len(set(shorten(["model alpha=1", "model argon=1"], 12))) == 2
