"""The ranking and the comparison, in each format."""

import io
import re
import shutil
import subprocess

import pandas as pd
import pytest
from markdown_it import MarkdownIt
from rich.cells import cell_len

from covrank.reports import comparison_table, printable, ranking_table, terminal_table
from covrank.reports._tables.model import DisplayTable, texts
from covrank.reports._tables.terminal import as_text

ANSI = re.compile(r"\x1b\[\d+m")


@pytest.fixture(scope="module")
def universes(make_run):
    return {
        "North": make_run({"a": 10, "b": 11, "c": 12}, members=2),
        "South": make_run({"b": 20, "c": 21, "d": 22}, members=1),
    }


def test_the_terminal_shows_the_papers_columns_and_marks_the_set(make_run):
    lines = terminal_table(make_run(unranked={"dcc": "broken"}), color=False).splitlines()
    rows = {line[:9].strip(): line[9:].split() for line in lines}
    assert rows["gis"] == ["6.000", "10.000", "0.600", "1.000*", "0.25", "1.50", "12.5"]
    assert rows["sgf 1"][3] == "0.017"
    assert rows["dcc"][3] == "–"
    assert "Not ranked: dcc." in lines


@pytest.mark.parametrize(
    ("value", "replications", "shown"),
    [
        (0.0, 10_000, "<0.001"),
        (0.0009, 10_000, "<0.001"),
        (0.001, 1000, "0.001"),
        (0, 100, "<0.01"),
    ],
)
def test_no_pvalue_reads_zero_or_smaller_than_was_tested(make_run, value, replications, shown):
    run = make_run()
    run.summary.loc["equal", "mcs_pvalue"] = value
    run.meta["config"]["ranking"]["replications"] = replications
    (row,) = [line for line in terminal_table(run).splitlines() if line.startswith("equal")]
    assert row.split()[4] == shown


def test_a_gap_in_the_set_is_explained(make_run):
    run = make_run()
    assert "skip a row" not in terminal_table(run)
    run.summary.loc["dcc", "in_mcs"] = True
    assert "skip a row" in terminal_table(run)


def test_colour_adds_styles_and_nothing_else(odd_run):
    plain, styled = (terminal_table(odd_run, color) for color in (False, True))
    assert "\x1b" not in plain
    assert styled != plain
    assert ANSI.sub("", styled) == plain


def test_long_and_wide_labels_fit_80_columns_and_stay_apart(make_run):
    labels = [f"{stem * 25}{i}{stem * 25}" for stem in ("x", "株") for i in range(3)]
    run = make_run(dict(zip(labels, [9, 10, 11, 12, 13, 85000], strict=True)), name="株" * 90)
    lines = terminal_table(run, color=False).splitlines()
    rows = [line for line in lines if "6.000" in line]
    assert max(map(cell_len, lines)) <= 80
    assert len({cell_len(row) for row in rows}) == 1
    assert len({row.split()[0] for row in rows}) == 6


def test_a_column_of_prose_fits_80_columns_too():
    table = DisplayTable("", [texts("Name", ["n" * 100]), texts("Cause", ["why " * 100])])
    assert max(map(cell_len, as_text(table).splitlines())) <= 80


def test_results_before_costs_appear_only_with_costs(make_run):
    assert "Before costs" not in ranking_table(make_run(), "markdown")
    row = ranking_table(make_run(cost=0.001), "markdown").splitlines()[2]
    assert row.startswith(
        r"| gis | 6.000 | **10.000** | 0.600 | 1.000\* | 7.260 | 10.000 | 0.726 |"
    )


@pytest.mark.parametrize("label", ["a label that is long " * 4, "x" * 70, "日経平均株価" * 2])
def test_long_labels_are_wrapped_and_push_no_column_into_a_second_latex_table(make_run, label):
    latex = ranking_table(make_run({label: 10, "b": 11}, cost=0.001, judged=True), "latex")
    assert latex.count(r"\begin{table}") == 1
    assert all(latex.count(char) >= label.count(char) for char in label.strip())
    assert r"\begin{tabular}[t]" in latex


def test_csv_has_full_precision(make_run):
    run = make_run()
    table = pd.read_csv(io.StringIO(ranking_table(run, "csv")), index_col="estimator", dtype=str)
    assert set(run.summary.columns) <= set(table.columns)
    assert table["ir"].map(float).to_dict() == run.summary["ir"].to_dict()


@pytest.mark.parametrize("format", ["markdown", "html"])
def test_odd_names_are_rendered_as_they_were_typed(odd_run, format):
    html = ranking_table(odd_run, format)
    if format == "markdown":
        html = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(html)
    for label in map(printable, odd_run.summary.index):
        escaped = label.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        assert f">{escaped}</" in html
    assert "<script" not in html


def test_an_unknown_format_lists_the_known_ones(make_run):
    with pytest.raises(ValueError, match=r"csv, html, latex, markdown, text, not 'pdf'"):
        ranking_table(make_run(), "pdf")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(tmp_path, make_run, odd_run, odd_names):
    many = make_run({f"estimator {i}": 10 + i for i in range(60)}, cost=0.001, rows=60)
    tables = [ranking_table(run, "latex") for run in (odd_run, many)]
    long = make_run({"a label that is long " * 4: 10, "x" * 70: 11}, cost=0.001, judged=True)
    tables.append(ranking_table(long, "latex"))
    tables.append(comparison_table(dict.fromkeys(odd_names[:4], many), "latex"))
    preamble = r"\documentclass{article}\usepackage[margin=2cm]{geometry}\usepackage{booktabs}"
    unboxed = [table.replace(r"\makebox[\linewidth]", r"\mbox") for table in tables]
    document = [preamble, r"\begin{document}", *tables, r"\clearpage", *unboxed, r"\end{document}"]
    (tmp_path / "tables.tex").write_text("\n".join(document), encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout
    assert "Float too large" not in done.stdout
    assert r"S\&P\_500 \$x\$ 5\%" in tables[0]


def test_the_comparison_matches_estimators_by_label(universes):
    table = pd.read_csv(io.StringIO(comparison_table(universes, "csv")), index_col=[0, 1])
    assert table.loc[("North", "b"), ["sd", "rank", "in_mcs"]].tolist() == [11, 2, True]
    assert table.loc[("South", "c"), ["sd", "rank", "in_mcs"]].tolist() == [21, 2, False]
    rows = comparison_table(universes, "markdown").splitlines()[2:6]
    assert [row[2] for row in rows] == ["b", "c", "a", "d"]
    assert rows[2].endswith("| 1 | – | – | – | – | – |")


def test_estimators_with_one_portfolio_share_a_rank(make_run):
    run = make_run({"scad": 10, "mcp": 10 + 1e-12, "other": 12, "bad": 9}, unranked={"bad": "x"})
    run.details.loc["mcp", "same_as"] = "scad"
    rows = comparison_table({"u": run}, "csv").splitlines()[1:]
    assert [row.rpartition(",")[2] for row in rows] == ["", "1", "1", "3"]


def test_many_universes_fit_80_columns(odd_run):
    text = comparison_table({f"{'universe ' * 9}{i}": odd_run for i in range(7)}, "text")
    assert max(map(cell_len, text.splitlines())) <= 80
    assert text.count("1.000*") == 7


def test_a_block_of_text_lists_only_the_estimators_of_its_universes(universes):
    _, north, south, _ = comparison_table(universes, "text").split("\n\n")
    assert [row[0] for row in north.splitlines()[3:]] == ["b", "c", "a"]
    assert [row[0] for row in south.splitlines()[3:]] == ["b", "c", "d"]


def test_differences_of_protocol_and_meaning_are_told(make_run, universes):
    assert "differ" not in comparison_table(universes, "markdown")
    other = make_run({"a": 10, "b": 11}, backtest={"window": 500, "first_trade": 700})
    other.meta["config"]["estimator"][1]["parameters"] = {"half_life": 5}
    text = comparison_table({**universes, "East": other}, "markdown")
    assert "The protocols differ in window, so" in text
    assert "parameters differ between runs for b." in text


def test_what_the_engine_sets_and_a_later_release_adds_is_no_difference(make_run):
    runs = {name: make_run({"a": 10, "b": 11}) for name in ("old", "new")}
    for run, year, added in zip(runs.values(), (252, 243), ({}, {"rescale": False}), strict=True):
        inner = {"class": "DYNL", "parameters": {"periods_per_year": year, "horizon": year // 12}}
        run.meta["config"]["estimator"][1]["parameters"] = {"estimators": [inner], **added}
    assert "differ" not in comparison_table(runs, "markdown")
    runs["new"].meta["config"]["estimator"][1]["parameters"]["rescale"] = True
    assert "parameters differ between runs for b." in comparison_table(runs, "markdown")


def test_nothing_to_compare_is_refused():
    with pytest.raises(ValueError, match="at least one run"):
        comparison_table({}, "text")


def test_with_a_reference_stars_mark_the_adjusted_tests(make_run):
    run = make_run({"mine": 10, "a": 11, "b": 12, "c": 13}, judged=True)
    run.tests["adjusted_pvalue"] = [0.09, 0.04, 0.009, 0.5, 0.5, 0.02]
    assert r"11.000\*" not in ranking_table(run, "markdown")
    run.meta["config"]["ranking"]["reference"] = "mine"
    markdown = ranking_table(run, "markdown")
    for cells in (r"| 11.000\* | 0.545 |", r"| 12.000\*\* |", r"| 13.000\*\*\* | 0.462\*\* |"):
        assert cells in markdown
    assert "differs from that of mine" in markdown
    html = ranking_table(run, "html")
    assert re.findall(r'class="significant">(.*?)<', html) == ["†", "††", "†††", "††"]
    assert re.findall(r'class="star">(.*?)<', html) == ["*", "*"]
    assert r"12.000$^{**}$\phantom{$^{*}$} &" in ranking_table(run, "latex")
    assert max(map(cell_len, ranking_table(run, "text").splitlines())) <= 80


def test_costs_add_a_column_to_the_terminal_and_no_line(make_run):
    free, costly = (terminal_table(make_run(cost=cost)).splitlines() for cost in (0, 0.001))
    assert len(costly) == len(free)
    assert costly[4].split()[-1] == "1.26"
