"""Ranking some of a run's rows again, with no new fit."""

import datetime as dt
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank import ConfigError, reports
from covrank.data import simulate_market
from covrank.estimators import Sample
from covrank.reports._internal import find_cautions

RELEASED = Path(__file__).parent / "released"
MARKET = simulate_market(400, 6, seed=3)
OPTIONS = {"window": 100, "refit_every": 20, "replications": 100, "horizon": 4}


@pytest.fixture(autouse=True)
def no_page(monkeypatch):
    """Drawing the report is most of the time that a save takes."""
    monkeypatch.setattr(covrank.reports, "html_report", lambda run: "")


def absolute(covariance, X):
    return np.abs(X**2 - covariance.diagonal()).sum(axis=1)


@pytest.fixture(scope="module")
def whole():
    return covrank.backtest(
        MARKET, ["equal", "sample", "qis"], cost_bps=20, losses={"absolute": absolute}, **OPTIONS
    )


def test_all_rows_give_the_run_again_even_from_its_folder(whole, tmp_path):
    for again in (whole.between(), covrank.load(whole.save(tmp_path)).between(None, "2100")):
        for name in ("summary", "details", "scores", "calibration", "tests", "events", "fits"):
            pd.testing.assert_frame_equal(getattr(again, name), getattr(whole, name), obj=name)
        assert again.meta == whole.meta


@pytest.mark.parametrize("block_length", [None, 6])
def test_a_part_is_ranked_as_a_run_of_those_rows_is(block_length):
    options = OPTIONS | {"block_length": block_length, "reference": "sample"}
    estimators = ["equal", "sample", "qis"]
    dates = MARKET.index
    part = covrank.backtest(MARKET, estimators, **options).between(dates[200], dates[339])
    alone = covrank.backtest(MARKET.iloc[:340], estimators, first_trade=200, **options)
    for name in ("returns", "scores", "calibration", "tests", "universe", "investable"):
        pd.testing.assert_frame_equal(getattr(part, name), getattr(alone, name), obj=name)
    figures = ["avg", "sd", "ir", "mcs_pvalue", "gross_leverage", "max_drawdown"]
    pd.testing.assert_frame_equal(part.summary[figures], alone.summary[figures])
    assert part.meta["config"]["ranking"] == alone.meta["config"]["ranking"]


@pytest.mark.parametrize("first", [200, 207])
def test_only_the_trades_of_the_period_count(whole, first):
    part = whole.between(MARKET.index[first])
    trades = whole.rebalances.query("estimator == 'qis'").set_index("date")
    paid = (whole.gross_returns - whole.returns)["qis"].iloc[first - 100 :]
    turnover = trades.loc[MARKET.index[first] :, "turnover"]
    assert part.summary.at["qis", "turnover"] == pytest.approx(turnover.mean())
    assert part.summary.at["qis", "annual_turnover"] == pytest.approx(
        252 * turnover.sum() / len(paid)
    )
    assert part.summary.at["qis", "annual_cost"] == pytest.approx(25_200 * paid.mean())
    assert part.weights["qis"].index[0] == MARKET.index[200]
    assert part.between(MARKET.index[300]).meta["period"]["skipped"] == 200
    assert "period" not in whole.meta


def test_failures_count_only_in_their_period():
    class FailsLate(Sample):
        def estimate(self, X):
            if X[-1, 0] in MARKET.iloc[299:, 0].to_numpy():
                raise ArithmeticError("late")
            return super().estimate(X)

    run = covrank.backtest(MARKET, {"a": FailsLate(), "b": "qis"}, estimate_on="simple", **OPTIONS)
    dates = MARKET.index
    assert run.details.at["a", "unranked_cause"].startswith("5 of 15 fits failed: ArithmeticError")
    early = run.between(end=dates[299])
    assert early.details["ranked"].all()
    assert "failure" not in set(early.events["kind"])
    late = run.between(dates[285], dates[345])
    assert late.details.at["a", "unranked_cause"].startswith("3 of 4 fits failed: ArithmeticError")
    [event] = late.events.query("kind == 'failure'").itertuples()
    assert (event.date, event.until, event.count) == (dates[300], dates[340], 3)


def test_a_funds_cautions_count_only_the_rows_of_the_period():
    """It holds nothing until row 200, and until row 300 an asset that the data lacks."""
    held = pd.DataFrame(0.125, MARKET.index[[199, 299]], MARKET.columns).assign(other=[0.25, 0])
    options = {"side": {"f": held}, "funds": [{"weights": "f"}]}
    run = covrank.backtest(MARKET, ["equal", "qis"], **OPTIONS, **options)

    def of_fund(first):
        part = run.between(MARKET.index[first])
        assert not part.events["cause"].isin(["fund_idle", "fund_outside"]).any()
        return {c.kind: c for c in find_cautions(part) if c.kind in ("fund_idle", "fund_outside")}

    assert {"fund_idle", "fund_outside"} <= set(run.events["cause"])
    assert of_fund(300) == {}
    idle = of_fund(180)["fund_idle"]
    assert (idle.idle, idle.rows) == (20, 220)
    assert of_fund(250)["fund_outside"].mean == pytest.approx(0.25 * 50 / 150, rel=0.15)


def test_a_note_that_cannot_be_counted_anew_says_that_it_is_of_the_whole_run():
    held = pd.DataFrame(0.1, MARKET.index[[50]], MARKET.columns)
    side = {"f": held, "index": MARKET.mean(axis=1)}
    run = covrank.backtest(
        MARKET, ["equal", "qis"], side=side, funds=[{"weights": "f"}], benchmark="index", **OPTIONS
    )
    part = run.between(MARKET.index[200]).between(MARKET.index[300])
    [whole], [cut] = (each.events.query("cause == 'fund_cash'")["detail"] for each in (run, part))
    assert cut == f"{whole} That is over the whole run."


def test_a_ruin_counts_from_its_date_on():
    class Levered:
        def fit(self, X):
            self.covariance_ = 1e-4 * np.array([[1, 1.19], [1.19, 1.44]])

    returns = MARKET.iloc[:, :2].copy()
    returns.iloc[250] = -0.2, 0.3
    run = covrank.backtest(returns, {"a": Levered(), "b": "equal"}, **OPTIONS)
    assert run.between(end=returns.index[249]).details["ranked"].all()
    for start in (200, 300):
        part = run.between(returns.index[start])
        assert part.details.at["a", "unranked_cause"] == run.details.at["a", "unranked_cause"] != ""
        assert reports.headline(part)
    assert list(part.summary.index) == ["b", "a"]


def test_a_bound_takes_in_its_whole_day_month_or_year(whole):
    dates = whole.returns.index
    month = dates[100].strftime("%Y-%m")
    assert whole.between(month, month).returns.index.equals(dates[dates.strftime("%Y-%m") == month])
    for day in (dates[50].date(), str(dates[50].date()), dates[50].tz_localize("UTC")):
        assert whole.between(end=day).returns.index.equals(dates[:51])


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        ("2100", None, "too few rows to rank: 0 from 2100 to the end"),
        (MARKET.index[300], MARKET.index[200], "too few rows to rank: 0"),
        (MARKET.index[-19], None, "too few rows to rank: 19"),
        ("03/04/2020", None, "start = '03/04/2020' is not a date"),
        (None, "2020-13-01", "end = '2020-13-01' is not a date"),
        (250, None, "start = 250 is not a date"),
    ],
)
def test_a_period_that_cannot_be_ranked_is_refused(whole, start, end, words):
    with pytest.raises(ConfigError, match=words):
        whole.between(start, end)


def test_a_run_without_dates_is_cut_by_row_numbers():
    run = covrank.backtest(MARKET.to_numpy(), ["equal", "qis"], **OPTIONS)
    assert list(run.between(150, "249").returns.index) == list(range(150, 250))
    with pytest.raises(ConfigError, match="this run has no dates"):
        run.between(dt.date(2020, 1, 1))


@pytest.mark.parametrize("version", ["format-1", "format-2"])
def test_earlier_formats_are_cut_and_compared_as_far_as_their_tables_allow(tmp_path, version):
    old = covrank.load(shutil.copytree(RELEASED / version, tmp_path / "old"))
    part = covrank.load(old.between(old.returns.index[-25]).save(tmp_path / "part"))
    sd = 100 * 252**0.5 * old.returns.iloc[-25:].std()
    np.testing.assert_allclose(part.summary["sd"], sd.sort_values())
    assert ("qlike" in part.judges) == (len(part.calibration) > 0) == (version == "format-2")
    winner, rival = old.summary.index[:2]
    pvalue = old.compare(rival, winner).at[0, "pvalue"]
    assert pvalue == old.between().details.at[rival, "variance_pvalue"]
    assert pvalue >= old.details.at[rival, "variance_pvalue"] - 1e-12  # which had no span test


def test_the_command_writes_a_part_elsewhere_and_never_over_the_whole(cli, whole, tmp_path):
    folder = whole.save(tmp_path / "run")
    end = str(whole.returns.index[199].date())
    assert cli("report", folder, "--out", "part", "--last", 120, "--end", end).status == 0
    assert covrank.load("part").returns.equals(whole.returns.iloc[80:200])
    for options, words in (
        (["--last", 50], "--out"),
        (["--last", 50, "--out", "run/../run"], "--out"),
        (["--last", 301, "--out", "other"], "more than the 300"),
        (["--last", 50, "--start", end, "--out", "other"], "give one of them"),
    ):
        refused = cli("report", folder, *options)
        assert (refused.status, words in " ".join(refused.err.split())) == (2, True)
    assert len(covrank.load(folder).returns) == 300
