"""The pages hold what they should, for any shape of run."""

import re
import warnings
from collections import defaultdict
from html import unescape

import numpy as np
import pytest

import covrank
from covrank.data import simulate_market
from covrank.reports import comparison_page, html_report
from covrank.reports._figures.funds import fund_plates
from covrank.reports._figures.style import house_style

pytestmark = pytest.mark.filterwarnings("error")

SIXTY = {f"sgf {i // 5} {1 + i % 5}": 10 + i / 10 for i in range(60)}
SHAPES = {
    "one estimator": {"sds": {"gis": 10}},
    "sixty estimators": {"sds": SIXTY, "assets": 100, "refit_every": 300},
    "undated": {
        "sds": {"dcc": 9, "b": 10},
        "frequency": "undated",
        "events": [("twin", "", "A1", "a copy")],
    },
    "one refit": {"sds": {"sgf 1": 9, "dcc": 10}, "refit_every": 600, "rebalance_every": 1},
    "monthly": {"sds": {"a": 10, "b": 11}, "frequency": "monthly", "rebalance_every": 1},
    "a few rows": {"sds": {"a": 10, "b": 11}, "rows": 3, "assets": 1},
    "none ranked": {"sds": {"a": 10, "b": 11}, "unranked": {"a": "broken", "b": "broken"}},
}


class Bare:
    def fit(self, X):
        self.weights_ = np.full(X.shape[1], 1 / X.shape[1])
        return self


@pytest.fixture(scope="module")
def real():
    """A run with every kind of judge and estimator."""
    returns = simulate_market(700, 20)
    estimators = {"sample": "sample", "ewma": "ewma", "bare": Bare()}
    with warnings.catch_warnings(action="ignore", category=covrank.BacktestWarning):
        return covrank.backtest(
            returns,
            estimators | {"select": covrank.Select(among=["sample", "ewma"])},
            300,
            replications=100,
            cost_bps=10,
            payback="quarterly",
            reference="sample",
            losses={"trace": lambda covariance, X: np.full(len(X), np.trace(covariance))},
            funds=[{"weights": "held"}],
            side={"held": 0 * returns.iloc[::21] + np.linspace(0, 0.1, 20)},
        )


def words(html):
    body = re.sub(r"<(style|script)>.*?</\1>", "", html, flags=re.DOTALL)
    return unescape(re.sub(r"<[^>]*>", " ", re.sub(r"</?(b|span|code)\b[^>]*>", "", body)))


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_any_shape_of_run_gives_a_whole_page(make_run, shape):
    run = make_run(**shape, judged=True)
    html = html_report(run)
    text = words(html)
    assert all(f"<bdi>{label}</bdi>" in html for label in run.summary.index)
    assert html.count("<svg") >= 4
    assert run.meta["data"]["hash"] in text
    assert not re.search(r"\b(nan|NaT|inf)\b|<NA>", text)
    assert len(html) < 2e6
    ids = re.findall(r' id="([^"]*)"', html)
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:url\(|href=")#([\w-]+)', html)) <= set(ids)


def test_missing_and_extreme_values_are_survived(make_run):
    run = make_run(unranked={"dcc": "ruin"}, events=[("ruin", "dcc"), ("novel_kind", "", "A1")])
    run.returns["dcc"] = np.r_[-1.0, np.zeros(599)]
    run.summary.loc["dcc", ["avg", "sd", "ir", "turnover", "gross_leverage"]] = np.nan
    run.rebalances.loc[run.rebalances["estimator"] == "gis", "forecast_sd"] = np.nan
    run.validation["loss"] = np.where(run.validation["estimator"] == "sgf 1", np.inf, np.nan)
    run.loadings["loading"] = 0.0
    run.fits[["gamma", "<odd>"]] = 0.0, 1e300
    run.events.loc[1, ["date", "until"]] = None
    text = words(html_report(run))
    assert "<odd> = 1.0e+300" in text
    assert "Novel kind" in text
    assert not re.search(r"\b(nan|NaT)\b", text)


def test_the_page_gives_the_answer_first_and_the_means_to_repeat_it(make_run, monkeypatch):
    monkeypatch.setattr("covrank.reports._pages.report._plates", lambda run: defaultdict(list))
    run = make_run(backtest={"cost_bps": 10.0, "lag": 1}, cost=0.001)
    run.fits.loc[run.fits["estimator"] == "sgf 1", "gamma_edge"] = 1
    run.meta["config"]["portfolio"] = {"long_only": True, "max_weight": 0.2, "max_gross": None}
    run.meta["config"]["portfolio"]["signal"] = "momentum"
    run.summary.loc["dcc", ["failures", "gross_leverage"]] = 1, 20
    run.meta["config_text"] = '[data]\npath = "prices.csv"\n'
    html = html_report(run)
    in_order = [
        "gis had the least risk",
        "Fits failed for dcc",
        "1 more below the ranking",
        "fitted 10 times, on the previous 250 days, with a lag of 1 day",
        "exposure to the signal momentum",
        "no short sales and weights of at most 0.2",
        "10 basis points",
        "Before costs",
        "top of its grid for sgf 1",
        "not corrected for multiplicity",
        "SD by year",
        "γ at top of grid (10 of 10)",
        "numpy 2.0.0",
        "factors = 2",
        '[data]\npath = "prices.csv"',
    ]
    places = [words(html).index(phrase) for phrase in in_order]
    assert places == sorted(places)


def test_with_a_benchmark_everything_says_tracking_error(make_run):
    run = make_run(
        {"gis": 10, "b": 11},
        judged=True,
        events=[("halted", "gis", "A1"), ("delisted", "gis", "A2")],
    )
    run.meta["config"]["portfolio"] = {"benchmark": "index", "max_turnover": 0.2}
    run.meta["config"]["backtest"] |= {"largest": 5, "size": "caps"}
    text = words(html_report(run))
    for phrase in (
        "gis had the least tracking error of the 2 estimators",
        "an annualised tracking error of 10.00% against index",
        "Excess return and tracking error (TE) against index",
        "turnover of at most 0.2 per rebalance",
        "the 5 largest assets by caps",
        "Rolling tracking error",
        "Halted: held until it traded again",
        "Delisted: sold without a price",
    ):
        assert phrase in text
    assert not re.search(r"AVG|[Aa]nnualised SD|least risk|SD by year", text)


def test_the_bias_of_sums_stands_with_the_other_figures_of_calibration(make_run, monkeypatch):
    monkeypatch.setattr("covrank.reports._pages.report._plates", lambda run: defaultdict(list))
    text = words(html_report(make_run({"a": 10}, judged=True)))
    # Two columns of the overview, and one in the table of each of the four portfolios.
    assert (text.count("Sums of 21 days"), text.count(" 1.37 ")) == (5, 6)


def test_the_invented_runs_have_the_shape_of_a_real_one(make_run, real):
    invented = make_run(judged=True)
    for table in (
        "scores",
        "calibration",
        "summary",
        "details",
        "rebalances",
        "loadings",
        "validation",
        "events",
    ):
        assert set(getattr(real, table).columns) == set(getattr(invented, table).columns), table
    assert real.meta.keys() == invented.meta.keys()


def test_funds_own_losses_select_and_bare_weights_all_reach_the_page_of_a_part(real):
    part = real.between(real.returns.index[100])
    text = words(html_report(part))
    first = f"{part.returns.index[0]:%Y-%m-%d}"
    assert f"over 300 days of the run, {first} to" in text
    for phrase in (
        "part of a run of 400 days",
        "paid for itself in lower risk within a quarter",
        "Exceedances: held",
        "Value at risk: Fund held",
        "Tests against the reference, sample",
        "the mean of your own loss, trace",
        "Only the portfolio is judged for bare",
        "What was selected",
        "Low risk",
    ):
        assert phrase in text
    assert not re.search(r"\b(nan|NaT|inf|None)\b|<NA>", text)


def test_a_funds_figures_show_its_exceedances_and_its_risk(real):
    with house_style():
        plates = fund_plates(real, {"sample": "#123456"})
    (dots,) = [
        line for line in plates["exceedances:held"].figure.axes[0].lines if line.get_ls() == "None"
    ]
    found = real.calibration.set_index(["estimator", "portfolio"]).loc["sample", "held"]
    assert len(dots.get_xdata()) == round(400 * found["exceedances"]) > 0
    assert f"zone is {found['zone']}" in plates["exceedances:held"].caption
    lines = {
        line.get_label(): line.get_ydata() for line in plates["fund:held"].figure.axes[0].lines
    }
    last = real.funds["held"]["return"].iloc[-63:]
    year = real.meta["data"]["periods_per_year"]
    assert lines["realised risk"][-1] == pytest.approx(100 * np.sqrt(year * np.mean(last**2)))


def test_the_same_run_gives_the_same_page(make_run):
    run = make_run({"equal": 10}, rows=60)
    assert html_report(run) == html_report(run)


def test_the_comparison_says_who_holds_up_everywhere(make_run):
    runs = {
        "North": make_run({"a": 10, "b": 11, "c": 12}),
        "South": make_run({"b": 20, "c": 21}, members=1, backtest={"window": 500}, rows=50),
    }
    text = words(comparison_page(runs))
    assert "b is in the model confidence set of every universe." in text
    assert "On North, a had the least risk, with an SD of 10.00%; the set keeps 2 of 3." in text
    assert "The protocols differ in window" in text
    assert "The test period is short" in text
    runs["East"] = make_run({"c": 5}, unranked={"c": "broken"})
    text = words(comparison_page(runs))
    assert (
        "No estimator is in the model confidence set of every universe; b is in 2 of the 3." in text
    )
    assert "On East, no estimator could be ranked." in text
