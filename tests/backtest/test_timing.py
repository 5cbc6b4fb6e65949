"""What is known when: months, time zones, listed dates, the age of forecasts, and padding."""

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank import ConfigError, Forecasts
from covrank._config.settings import Protocol
from covrank._forecast.files import SuppliedForecasts
from covrank._market.events import EventLog
from covrank._market.schedule import backtest_refits, step_rows
from covrank._market.side.tables import align
from covrank._market.timing import Times, clocks, first_rows_after, table_age, timing_doubts
from covrank.data import (
    SideSource,
    panel_from_returns,
    read_panel,
    read_side_table,
    side_table,
    simulate_market,
)

# Around the clock, over the start of summer time in New York and in Berlin.
HOURS = pd.date_range("2021-03-10", periods=480, freq="h", tz="UTC", name="date")


def noise(index, n_assets=3, seed=0):
    values = np.random.default_rng(seed).normal(0, 0.01, (len(index), n_assets))
    return pd.DataFrame(values, index).add_prefix("S")


def numbered(index):
    """A model whose forecast of date i has the variances i + 1."""
    return {date: (i + 1.0) * np.eye(3) for i, date in enumerate(index)}


def used(model, rows):
    return [model.at(row, np.arange(3)).diagonal()[0] - 1 for row in rows]


def causes(model, rows):
    model.coverage(rows)
    log = EventLog()
    model.note_cautions(log)
    return {cause: text for text, (cause, _) in log.notes.items() if cause != "units"}


def supplied(dates, returns, **keys):
    return SuppliedForecasts(
        "m", Forecasts(numbered(dates), **keys), panel_from_returns(returns), 0
    )


@pytest.mark.parametrize("rows", ["BME", "ME", "MS", "BMS"])
@pytest.mark.parametrize("entries", ["BME", "ME", "MS"])
def test_values_holdings_and_forecasts_agree_on_a_month(rows, entries):
    returns = noise(pd.date_range("2015-01-01", periods=40, freq=rows))
    panel = panel_from_returns(returns)
    dates = pd.date_range("2015-01-01", periods=40, freq=entries)
    values = align("t", side_table(pd.Series(np.arange(40.0), dates)), panel).values
    assert values[:, 0].tolist() == list(range(40))
    assert first_rows_after(clocks(Times(dates), Times.of(panel))).tolist() == list(range(1, 41))
    assert used(supplied(dates, returns), range(1, 41)) == list(range(40))
    doubted = rows.endswith("S") and entries.endswith("E")
    assert bool(list(timing_doubts(Times(dates), Times.of(panel)))) == doubted


def test_a_month_that_is_not_over_changes_no_earlier_row_and_sees_no_later_date():
    ends = pd.date_range("2015-01-01", periods=40, freq="BME")
    returns = noise(ends[:-1].append(pd.DatetimeIndex([ends[-1].replace(day=13)])))
    model = supplied(ends + pd.offsets.MonthEnd(0), returns)
    assert used(model, range(1, 41)) == [*range(39), 38]


def test_weekly_forecasts_that_are_dated_on_sundays_get_a_caution():
    returns = noise(pd.date_range("2020-01-03", periods=30, freq="W-FRI"))
    assert causes(supplied(returns.index, returns), range(5, 30)) == {}
    sundays = returns.index + pd.Timedelta(days=2)
    assert list(causes(supplied(sundays, returns), range(5, 30))) == ["forecasts_wait"]


@pytest.mark.parametrize("form", ["frame", "text", "file"])
@pytest.mark.parametrize(
    ("rows", "entries"),
    [
        ("UTC", "America/New_York"),
        ("Europe/Berlin", "America/New_York"),
        ("America/Chicago", "UTC"),
    ],
)
def test_times_in_two_zones_are_matched_by_the_instant(rows, entries, form, tmp_path):
    returns = noise(HOURS.tz_convert(rows))
    table = pd.DataFrame({"hour": np.arange(480.0)}, HOURS.tz_convert(entries))
    forecasts = Forecasts(numbered(table.index))
    if form == "file":
        returns.to_csv(tmp_path / "returns.csv")
        table.to_csv(tmp_path / "table.csv")
        panel = read_panel(tmp_path / "returns.csv", kind="returns", periods_per_year=8760)
        side = read_side_table(SideSource(path=tmp_path / "table.csv"))
        matrices = {
            t: pd.DataFrame(m, *[returns.columns] * 2) for t, m in forecasts._matrices.items()
        }
        pd.concat(dict(list(matrices.items())[::60])).stack().to_csv(tmp_path / "model.csv")
        forecasts = Forecasts.read(tmp_path / "model.csv")
    else:
        if form == "text":
            returns.index, table.index = returns.index.astype(str), table.index.astype(str)
        panel, side = panel_from_returns(returns, 8760), side_table(table)
    assert panel.returns.index.equals(HOURS.tz_convert(rows).tz_localize(None))
    assert align("t", side, panel).values[:, 0].tolist() == list(range(480))
    model = SuppliedForecasts("m", forecasts, panel, 0)
    assert used(model, [61, 301]) == [60, 300]
    assert used(model, [300]) < [300]


def test_a_day_in_another_zone_is_not_known_until_it_is_over_there():
    panel = panel_from_returns(noise(HOURS.tz_convert("Asia/Tokyo")), 8760)
    days = pd.date_range("2021-03-01", periods=40, tz="America/New_York")
    known = align("t", side_table(pd.Series(np.arange(40.0), days)), panel).values[:, 0]
    assert (days[known.astype(int) + 1] <= HOURS).all()
    assert (days[known.astype(int) + 2] > HOURS).all()


def test_times_with_a_zone_against_times_without_get_a_caution():
    panel = panel_from_returns(noise(HOURS), 8760)
    (doubt,) = timing_doubts(Times.of(side_table(noise(HOURS.tz_localize(None)))), Times.of(panel))
    assert "time zone" in doubt
    assert not list(timing_doubts(Times.of(side_table(noise(HOURS))), Times.of(panel)))


@pytest.mark.parametrize("layout", ["files", "long"])
def test_prices_in_two_zones_are_joined_by_the_instant(layout, tmp_path):
    returns = noise(HOURS, 2)
    prices = (1 + returns).cumprod()
    parts = {
        asset: prices[asset].rename("close").tz_convert(zone)
        for asset, zone in (("S0", "Asia/Tokyo"), ("S1", "America/New_York"))
    }
    for asset, part in parts.items():
        if layout == "files":
            part.to_csv(tmp_path / f"{asset}.csv")
        else:
            long = part.to_frame().assign(ticker=asset)
            long.to_csv(tmp_path / "all.csv", mode="a", header=asset == "S0")
    panel = read_panel(tmp_path, kind="prices", periods_per_year=8760)
    np.testing.assert_allclose(panel.returns, returns[1:], atol=1e-12)
    assert "zones" in set(panel.findings["cause"])


def test_forecasts_that_are_old_or_unused_get_a_caution(market):
    returns = market.iloc[:, :3]
    dates = returns.index
    rows = range(100, 260, 20)
    assert causes(supplied(dates[99::20], returns), rows) == {}
    unused = causes(supplied(dates, returns), rows)["forecasts_unused"]
    assert "133 of 141 forecasts are never used" in unused
    assert "rebalance_every = 1" in unused
    late = supplied(dates[99:220:20], returns)
    assert "40 rows old" in causes(late, [260])["forecasts_old"]
    assert late.age() == (40, 20)
    assert list(causes(supplied(dates[:1], returns), rows)) == ["forecasts_old"]
    years_apart = pd.to_datetime(["2000-01-03", "2008-01-02"])
    assert list(causes(supplied(years_apart, returns), rows)) == ["forecasts_old"]
    assert causes(supplied(dates[:1], returns, max_age=300), rows) == {}
    assert causes(supplied(dates[220:221], returns), [260]) == {}


def test_the_age_of_holdings_counts_from_their_newest_date(market):
    held = side_table(market[:201:25].abs(), by="date and asset")
    assert table_age(held, panel_from_returns(market)) == (59, 25)


@pytest.mark.parametrize("command", [["weights"], ["covariance", "--out", "out"]])
def test_the_age_of_a_forecast_is_said(command, cli, config, market, tmp_path):
    for date in market.index[15::20]:
        market.cov().to_csv(tmp_path / f"cov_{date:%F}.csv")
    path = config('use = "files"\npath = "cov_{date}.csv"', backtest="window = 100\nlag = 9")
    outcome = cli(command[0], path, *command[1:], "--jobs", 1)
    assert f"({market.index[255]:%F}), which is 4 rows old" in outcome.err


def test_the_next_weights_use_the_last_row_whatever_the_lag(config, market):
    path = config("sample", backtest="window = 100\nlag = 3")
    inverse = np.linalg.solve(np.log1p(market[-100:]).cov(), np.ones(6))
    np.testing.assert_allclose(covrank.weights(path, jobs=1)["sample"], inverse / inverse.sum())


@pytest.mark.parametrize("benchmark", [None, "index"])
def test_zeros_before_a_listing_are_as_empty_cells(backtest, market, benchmark):
    side = {"index": market.mean(axis=1)} if benchmark else None
    found = []
    for filler in (np.nan, 0.0):
        market.iloc[:83, 0] = filler
        found.append(backtest(market, ["sample"], side=side, benchmark=benchmark))
    pd.testing.assert_frame_equal(found[0].weights["sample"], found[1].weights["sample"])
    assert (found[1].weights["sample"]["S01"] != 0).tolist() == [False] * 4 + [True] * 4
    assert "leading_zeros" in set(found[1].events["cause"])


@pytest.mark.parametrize("padding", ["price", "return", "one market's return", "weekend"])
def test_later_rows_change_no_earlier_finding_of_padding(padding):
    returns = simulate_market(900, 6, seed=2)
    rows = [70, 200, *range(420, 900, 12)]
    if padding == "price":
        returns.iloc[rows] = 0.0
    elif padding == "weekend":
        returns.index = pd.date_range("2020-01-01", periods=900)
        returns[(returns.index.day_of_week >= 5) & (np.arange(900) > 300)] = 0.0
    else:
        columns = slice(6 if padding == "return" else 2)
        returns.iloc[rows, columns] = returns.shift().iloc[rows, columns]
    whole = panel_from_returns(returns).returns
    assert whole.count().sum() < returns.size - 50
    for stop in (260, 430, 470, 650):
        part = panel_from_returns(returns[:stop]).returns
        pd.testing.assert_frame_equal(part, whole[: returns.index[stop - 1]], check_freq=False)


def schedule(returns, **keys):
    refits = backtest_refits(panel_from_returns(returns), Protocol(window=100, **keys))
    dates = returns.index.strftime("%F")
    return {dates[refit.row]: list(dates[list(refit.rebalances)]) for refit in refits}


def test_trades_are_at_the_listed_closes_or_the_last_before_each(market):
    listed = ["2010-09-18", "2010-06-15", "2010-09-17", "2010-11-30"]  # the first is a Saturday
    assert schedule(market, refit_every=listed) == {
        day: [day] for day in ("2010-06-16", "2010-09-20", "2010-12-01")
    }
    assert schedule(
        market, refit_every=["2010-08-02"], rebalance_every=listed, first_trade=100
    ) == {
        "2010-05-24": ["2010-05-24", "2010-06-16"],
        "2010-08-03": ["2010-09-20", "2010-12-01"],
    }
    assert step_rows(["2010-03-31", "2010-06-30", "2010-09-30"], 252) == 63


@pytest.mark.slow
def test_listed_month_ends_give_the_monthly_backtest(backtest, config, market):
    ends = pd.date_range("2010-04-30", "2010-11-30", freq="ME")
    monthly = backtest(market, ["ewma", "equal"], refit_every="monthly", first_trade="2010-06-01")
    path = config(
        "ewma", "equal", backtest=f"window = 100\nrefit_every = [{', '.join(ends.astype(str))}]"
    )
    listed = covrank.run(path, jobs=1)
    np.testing.assert_allclose(listed.returns, monthly.returns, atol=1e-12)
    (note,) = listed.events.query("cause == 'early_dates'")["detail"]
    assert "no trade on 2010-04-30" in note


@pytest.mark.parametrize(
    ("listed", "words"),
    [
        (["2010-06-15", "2011-03-01"], "2011-03-01, outside the data"),
        (["2009-12-01", "2010-06-15"], "2009-12-01, outside the data"),
        (["2010-02-01"], "has a full window.*from 2010-05-21 on"),
        (["15/06/2010"], "'15/06/2010' is not a date"),
        ([20], "20 is not a date"),
        ([], "no date"),
    ],
)
def test_listed_dates_that_cannot_be_traded_are_refused(backtest, market, listed, words):
    with pytest.raises(ConfigError, match=words):
        backtest(market, ["equal"], rebalance_every=listed)


def test_listed_dates_need_dated_data(backtest, market):
    with pytest.raises(ConfigError, match="the data has no dates"):
        backtest(market.to_numpy(), ["equal"], rebalance_every=["2010-06-15"])
