"""Each caution is raised when it should be, with the right facts, and is then put into words."""

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank.reports import cautions
from covrank.reports._verdict.cautions import find_cautions
from covrank.reports._verdict.messages import WORDING, Caution

pytestmark = pytest.mark.filterwarnings("ignore::covrank.BacktestWarning")
START = pd.Timestamp("2001-01-01")
WITH_PLUGIN = {"gis": 10, "mine": 11, "sample": 12}


def kinds(run):
    return [caution.kind for caution in find_cautions(run)]


def only(run, kind):
    (caution,) = [caution for caution in find_cautions(run) if caution.kind == kind]
    return caution


def note(detail, cause="", estimator=""):
    return "note", estimator, "", detail, cause


def test_a_clean_run_has_no_cautions(make_run):
    assert cautions(make_run(events=[("not_member", "", "A1"), ("filled", "", "A2")])) == []


def test_the_unranked_are_grouped_by_cause_and_ruin_is_told_once(make_run):
    run = make_run(unranked={"gis": "x", "sample": "x", "dcc": "zero"}, events=[("ruin", "dcc")])
    assert find_cautions(run) == [
        Caution("unranked", labels=["gis", "sample"], cause="x"),
        Caution("ruin", dates={"dcc": START}),
    ]


@pytest.mark.parametrize(
    ("column", "value", "expected"),
    [
        ("gamma_edge", 1, Caution("grid_edge", edges={"top": {"sgf 1": 3}})),
        ("gamma_edge", -1, Caution("grid_edge", edges={"bottom": {"sgf 1": 3}})),
        ("sparsity", 1, Caution("zero", fits={"sgf 1": 3})),
        ("converged", 0, Caution("unconverged", fits={"sgf 1": 3})),
    ],
)
def test_troubled_fits_are_counted(make_run, column, value, expected):
    run = make_run()
    run.fits.loc[run.fits.index[run.fits["estimator"] == "sgf 1"][:3], column] = value
    assert find_cautions(run) == [expected]


def test_a_warning_is_not_repeated_when_a_flag_tells_of_it(make_run):
    run = make_run(events=[("warning", "sgf 1", "", "stopped", "ConvergenceWarning")])
    assert find_cautions(run) == [Caution("warnings", labels=["sgf 1"], detail="stopped")]
    run.fits.loc[run.fits["estimator"] == "sgf 1", "converged"] = 0
    assert kinds(run) == ["unconverged"]


def test_the_default_grid_is_doubted_only_if_most_fits_end_on_one_edge(make_run):
    run = make_run()
    for entry in run.meta["config"]["estimator"]:
        entry["parameters"]["grid"] = None
    fits = run.fits.index[run.fits["estimator"] == "sgf 1"]
    run.fits.loc[fits[:5], "gamma_edge"] = 1
    assert kinds(run) == []
    run.fits.loc[fits[5], "gamma_edge"] = 1
    assert only(run, "grid_edge").edges == {"top": {"sgf 1": 6}}


def test_hundreds_of_events_give_a_few_cautions(make_run):
    names = ("twin", "split", "spike", "stale", "note")
    run = make_run(events=[(kind, "", f"A{i}", f"{kind} {i}") for kind in names for i in range(99)])
    assert kinds(run) == ["twins", "suspect_data", *["note"] * 6, "more_notes"]
    assert only(run, "more_notes").number == 93
    assert max(map(len, cautions(run))) < 400


def test_notes_are_ordered_by_their_cause_whatever_they_say(make_run):
    events = [note("a", "side_stale"), note("the units seem wrong"), note("c", "not_covered")]
    found = find_cautions(make_run(rows=60, events=events))
    assert [getattr(one, "cause", one.kind) for one in found] == [
        *("not_covered", "short_sample", "", "side_stale")
    ]


def test_failures_leverage_and_a_short_sample_are_told(make_run):
    run = make_run(rows=60, refit_every=3, frequency="undated")
    run.summary.loc["dcc", "failures"] = 1
    run.summary.loc[["gis", "sample"], "gross_leverage"] = 4.0
    assert find_cautions(run) == [
        Caution("failures", fits={"dcc": 1}),
        Caution("short_sample", rows=60),
        Caution("leverage", gross={"gis": 4.0}),
    ]


def test_a_winner_that_misjudges_its_own_risk_is_told(make_run):
    run = make_run()
    run.rebalances["forecast_sd"] = 4.0
    assert find_cautions(run) == [Caution("own_risk", label="gis", forecast=4.0, realised=10.0)]


@pytest.mark.parametrize(
    ("assets", "weight"), [(3, 0.95), (4, 0.99), (6, 0.9), (10, 0.8), (15, 0.65), (40, 0.55)]
)
def test_a_large_weight_is_told_by_the_size_of_the_universe(make_run, assets, weight):
    run = make_run(assets=assets)
    run.weights["gis"] = run.weights["gis"].assign(A2=weight)
    expected = Caution("concentration", label="gis", weight=weight, asset="A2", date=START)
    assert find_cautions(run) == [expected]
    run.weights["gis"]["A2"] = weight - 0.1
    assert kinds(run) == []


@pytest.mark.parametrize(
    ("frequency", "rows", "span"), [("daily", 600, 21), ("daily", 150, 7), ("monthly", 240, 3)]
)
@pytest.mark.parametrize("echo", [1, -0.7])
def test_autocorrelation_is_told_with_the_sd_of_sums(make_run, frequency, rows, span, echo):
    run = make_run(rows=rows, frequency=frequency)
    assert "autocorrelation" not in kinds(run)
    news = np.random.default_rng(0).normal(0, 0.01, rows + 1)
    run.returns["gis"] = returns = news[1:] + echo * news[:-1]
    sums = np.convolve(returns - returns.mean(), np.ones(span))
    found = only(run, "autocorrelation")
    assert found.span == span
    assert found.of_sums == pytest.approx(10 * np.sqrt(sums @ sums / (span * rows * returns.var())))


def test_suspect_prices_name_the_mask_and_a_mask_is_told(make_run):
    run = make_run(events=[("jump", "", "A1"), ("masked", "", "A2", "-99.0%", "spike")])
    run.meta["data"]["reading"]["mask"] = "1 value set aside: spike × 1"
    assert find_cautions(run) == [
        Caution("suspect_data", places={"jump": ["A1"]}, mask=["spike", "jump"], corrected=True),
        Caution("mask"),
    ]


def test_a_limit_that_gave_way_is_told_but_not_the_first_purchase(make_run):
    events = [("turnover", "gis"), ("limit", "dcc", "", "x"), ("limit", "gis", "", "y", "signal")]
    events.append(("limit", "gis", "", "z", "target_sd"))
    assert find_cautions(make_run(events=events)) == [
        Caution("limit", labels=["dcc"], date=START, detail="x"),
        Caution("signal", labels=["gis"], times=2, of=30),
        Caution("target_sd", labels=["gis"], times=2, of=30),
    ]


@pytest.mark.parametrize(
    ("factor", "units"),
    [
        (252e4, "percent squared per year"),
        (1e4, "percent squared per day"),
        (252, "decimals per year"),
        (21, "decimals per month"),
        (1e8, "basis points squared per day"),
        (1 / 252, "decimals per year"),
        (1e13, None),
    ],
)
def test_a_plugin_in_other_units_is_named_with_the_likely_ones(make_run, factor, units):
    run = make_run(WITH_PLUGIN, judged=True)
    sizes = run.standardised["random"]
    sizes["sample"], sizes["mine"] = sizes["gis"], sizes["gis"] / factor**0.5
    (found,) = find_cautions(run)
    assert (found.kind, found.labels, found.units) == ("wrong_units", ["mine"], units)
    assert found.error == pytest.approx(factor**0.5, rel=0.25)


def test_units_are_not_doubted_twice(make_run):
    run = make_run(WITH_PLUGIN, judged=True, events=[note("wrong", "units", "mine")])
    run.standardised["random"]["mine"] /= 100
    assert kinds(run) == ["note"]


@pytest.mark.parametrize("factor", [5, 1 / 5, 20])
@pytest.mark.parametrize(
    ("label", "first"), [("sample", 0), ("mine", 1)], ids=["built-in", "plugin that started well"]
)
def test_a_change_in_the_market_is_not_blamed_on_units(make_run, factor, label, first):
    run = make_run(WITH_PLUGIN, judged=True)
    sizes = run.standardised["random"]
    sizes[label] = sizes["gis"] * np.where(np.arange(600) < first, 1, factor)
    assert kinds(run) == ["market_changed"]
    assert only(run, "market_changed").labels == [label]


def test_a_lone_plugins_units_are_not_guessed_where_a_crash_would_explain_it(make_run):
    run = make_run({"mine": 10}, judged=True)
    run.standardised["random"]["mine"] *= 4
    assert only(run, "wrong_units").units is None


def test_a_bad_price_or_a_poor_model_is_not_taken_for_a_wrong_scale(make_run):
    run = make_run(judged=True)
    run.standardised["random"].iloc[7] = 1e4
    run.standardised["equal"] = run.standardised["equal"].assign(dcc=lambda z: 10 * z["dcc"])
    assert kinds(run) == []


def test_ranking_by_the_least_sd_is_doubted_under_a_rule_that_does_not_seek_it(make_run):
    run = make_run(judged=True, portfolio={"rule": "mine.py:f"})
    assert find_cautions(run) == [Caution("wrong_judge", better="qlike")]


def test_a_part_of_a_run_counts_a_funds_rows_in_that_part(make_run):
    run = make_run(judged=True, fund="held")
    run.funds["held"].iloc[:100, 0] = np.nan
    run.funds["held"].iloc[-250:, 1] = 0.5
    assert kinds(run) == []
    run.meta["period"] = {}
    assert find_cautions(run) == [
        Caution("fund_outside", fund="held", mean=0.25, most=0.5),
        Caution("fund_idle", fund="held", idle=100, rows=600),
    ]


@pytest.mark.slow
def test_a_model_in_other_units_a_missing_asset_and_a_funds_lost_weight_come_first():
    returns = covrank.data.simulate_market(160, 5)
    vendor = covrank.Forecasts({returns.index[50]: 1e4 * returns.iloc[:, :4].cov()}, max_age=200)
    fund = {"funds": [{"weights": "held"}], "side": {"held": 0 * returns + 0.2}}
    run = covrank.backtest(returns, {"vendor": vendor, "qis": "qis"}, 100, replications=100, **fund)
    told = [one for one in find_cautions(run) if one.kind != "decisive_rows"]
    assert {one.cause for one in told[:3]} == {"units", "not_covered", "fund_outside"}
    assert told[3].kind == "short_sample"


AB = ["a", "b"]
FITS = {"sgf 1": 3}
SCALE = {"labels": AB, "error": 100, "from_files": False}
SAMPLES = [
    (Caution("unranked", labels=AB, cause="it broke."), "a and b are not ranked: it broke."),
    (Caution("more_unranked", labels=["a"]), "a is not ranked either"),
    (Caution("ruin", dates={"a": START}), "a (2001-01-01) is not ranked: the portfolio lost all"),
    (Caution("wrong_judge", better="own"), 'can win; `loss = "own"` judges'),
    (
        Caution(
            "decisive_rows", rows=[(START, "A", -0.5)], rival="b", lead=0.1, lead_without=-0.02
        ),
        "1 day: 2001-01-01 (A −50%). Without it, gis is 2.0% behind b in SD, not 10.0% ahead.",
    ),
    (Caution("wrong_units", **SCALE, units="x"), "100 times too large, so judges of the forecast"),
    (Caution("wrong_units", **SCALE, units=None), "either risk changed that much, or the units"),
    (Caution("wrong_units", **SCALE | {"error": 0.1}, units="x"), "from x once too often"),
    (Caution("wrong_units", **SCALE | {"from_files": True}, units="x"), "in x, and `unit` and"),
    (Caution("market_changed", labels=AB, error=0.25), "4.0 times too small: risk in the test"),
    (Caution("note", detail="Two\nlines"), "Two lines."),
    (Caution("more_notes", number=93), "lists 93 more notes"),
    (Caution("no_horizon", horizon=21, rows=60), "`horizon = 21` is not judged"),
    (Caution("fund_outside", fund="f", mean=0.1, most=0.2), "'f' has 10.0% of its weight outside"),
    (Caution("fund_idle", fund="f", idle=3, rows=50), "on 3 of the 50 rows of this period"),
    (Caution("fund_unjudged", fund="f", rows=3, needed=21), "3 tested rows, and 21 are needed"),
    (Caution("failures", fits=FITS), "Fits failed for sgf 1 (3 of its 10 fits)"),
    (Caution("short_sample", rows=60), "short, at 60 returns"),
    (
        Caution("autocorrelation", label="a", sd=10, span=21, of_sums=12, offer=True),
        "stale prices: its SD is 10.0% by the day, but about 12.0% over 21 days at a time; `loss",
    ),
    (Caution("autocorrelation", label="a", sd=9, span=5, of_sums=7, offer=False), "noisy prices"),
    (Caution("styles", label="a", bets=["momentum"], bias=1.4), "`styles = true` lets a allow"),
    (Caution("leverage", gross={"a": 4}), "under a (4.0×), and no cost of borrowing"),
    (
        Caution("concentration", label="a", weight=0.9, asset="A3", date=START),
        "90% of the capital in one asset (A3, 2001-01-01)",
    ),
    (Caution("own_risk", label="a", forecast=4, realised=10), "of 4.0% for its own portfolio"),
    (Caution("limit", labels=AB, date=START, detail="x"), "a and b, first at 2001-01-01: x."),
    (Caution("signal", labels=AB, times=2, of=30), "at up to 2 of 30 rebalances"),
    (Caution("target_sd", labels=AB, times=2, of=30), "`max_gross` kept the forecast SD below"),
    (
        Caution("turnover", labels=AB, limit=0.1, most=0.4, times=2, of=29),
        "max_turnover = 0.1 gave way at 2 of 29 later rebalances, up to 0.40",
    ),
    (Caution("twins", assets=["A"], detail="of B"), "A was left out while it was a twin (of B)"),
    (Caution("twins", assets=list("ABCDE"), detail=""), "A, B, C and 2 others were left out"),
    (
        Caution("suspect_data", places={"jump": ["A", "A"]}, mask=["jump"], corrected=False),
        'not corrected, and has 2 jumps that stay (A); `[data] mask = ["jump"]` sets',
    ),
    (Caution("mask"), "`mask` is on (1 value); a finding may use later rows"),
    (Caution("zero", fits=FITS), "All loadings were zero for sgf 1 (3 of its 10 fits)"),
    (Caution("unconverged", fits=FITS), "did not converge for sgf 1"),
    (Caution("grid_edge", edges={"top": FITS}), "tuned to the top of its grid for sgf 1"),
    (Caution("warnings", labels=AB, detail="x"), "Fitting a and b gave warnings, the first: x."),
]


def test_every_kind_of_caution_has_its_wording(make_run):
    run = make_run()
    run.meta["data"]["reading"]["mask"] = "1 value"
    assert {caution.kind for caution, _ in SAMPLES} == set(WORDING)
    for caution, words in SAMPLES:
        assert words in caution.text(run)
