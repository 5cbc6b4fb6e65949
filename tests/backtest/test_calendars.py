"""Markets with different weekends and holidays in one panel."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covrank import ConfigError
from covrank._config.settings import Protocol
from covrank._market.calendars import PRESUMED, Calendars
from covrank._market.events import EventLog
from covrank._market.schedule import backtest_refits
from covrank._market.universe import lay_out
from covrank.data import panel_from_returns, read_panel, simulate_market

DAYS = pd.date_range("2019-01-01", periods=700)
WEEKDAYS = DAYS[DAYS.day_of_week < 5]


def prices_on(dates, count, name, scale=1.0):
    returns = scale * simulate_market(len(dates), max(count, 2), seed=ord(name)).iloc[:, :count]
    return pd.DataFrame((1 + returns.to_numpy()).cumprod(axis=0), dates).add_prefix(name)


def with_holidays(dates, count, seed, week_from=None):
    shut = list(np.random.default_rng(seed).choice(np.arange(1, len(dates)), count, replace=False))
    if week_from:
        shut += [row + day for row in range(week_from, len(dates) - 7, 130) for day in range(7)]
    return dates.delete(shut)


def joined(*parts):
    prices = pd.concat(parts, axis=1, sort=True)
    return (prices / prices.ffill().shift() - 1).iloc[1:]


def exchanges(*counts):
    return joined(
        *(
            prices_on(with_holidays(WEEKDAYS, 32 - 6 * k, seed=k), count, "ABC"[k])
            for k, count in enumerate(counts)
        )
    )


MIXES = {
    "4 stocks, 4 coins": lambda: joined(prices_on(WEEKDAYS, 4, "A"), prices_on(DAYS, 4, "B")),
    "1 stock, 12 coins": lambda: joined(prices_on(WEEKDAYS, 1, "A"), prices_on(DAYS, 12, "B")),
    "10 stocks, 2 coins": lambda: joined(prices_on(WEEKDAYS, 10, "A"), prices_on(DAYS, 2, "B")),
    "Sunday to Thursday": lambda: joined(
        prices_on(DAYS[~DAYS.day_of_week.isin([4, 5])], 1, "A"), prices_on(WEEKDAYS, 7, "B")
    ),
    "two exchanges": lambda: exchanges(4, 8),
    "a small exchange": lambda: exchanges(2, 30),
    "one foreign stock": lambda: exchanges(1, 11),
    "three exchanges": lambda: exchanges(5, 3, 9),
    "long holidays": lambda: joined(
        prices_on(with_holidays(WEEKDAYS, 8, 0, week_from=30), 9, "A"), prices_on(WEEKDAYS, 3, "B")
    ),
    "coins and two exchanges": lambda: joined(
        prices_on(with_holidays(WEEKDAYS, 32, 0), 3, "A"),
        prices_on(with_holidays(WEEKDAYS, 18, 1), 5, "B"),
        prices_on(DAYS, 3, "C"),
    ),
}


@pytest.mark.parametrize("mix", MIXES)
@pytest.mark.parametrize(
    "options",
    [
        {"refit_every": "weekly"},
        {"refit_every": "monthly", "rebalance_every": 1, "lag": 2},
        {"refit_every": 7, "lag": 1, "min_coverage": 0.99, "max_weight": 0.2},
    ],
    ids=["weekly", "daily", "limited"],
)
def test_a_closed_market_keeps_its_place_and_is_never_traded(backtest, spy, mix, options):
    returns = MIXES[mix]()
    result = backtest(returns, {"spy": spy}, window=200, delisting_return=-0.5, **options)
    assert result.investable.mean().min() > 0.95
    assert "delisted" not in set(result.events["kind"])
    assert {len(window) for window in spy.windows} == {200}
    weights = result.weights["spy"]
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    np.testing.assert_allclose(weights.mean(), 1 / returns.shape[1], rtol=0.1)

    rows = returns.index.get_indexer(weights.index)
    prices = (1 + returns).cumprod().ffill().to_numpy()[rows - 1]
    value = (1 + result.returns["spy"]).cumprod().shift(fill_value=1)[weights.index]
    shares = weights.to_numpy() * value.to_numpy()[:, None] / prices
    shut = returns.isna().to_numpy()[rows - 1]
    np.testing.assert_allclose(np.diff(shares, axis=0, prepend=0)[shut], 0, atol=1e-12)


def test_weekends_leave_the_windows_of_the_weekday_prices(backtest, spy):
    parts = prices_on(WEEKDAYS, 2, "A"), prices_on(DAYS, 10, "B")
    result = backtest(joined(*parts), {"spy": spy}, refit_every="never")
    expected = np.log(pd.concat(parts, axis=1, join="inner")).diff().iloc[1:101]
    np.testing.assert_allclose(spy.windows[0], expected, atol=1e-14)
    assert result.events.query("kind == 'closed'")["count"].sum() == len(DAYS) - len(WEEKDAYS)


@pytest.mark.parametrize("mix", ["10 stocks, 2 coins", "two exchanges", "three exchanges"])
def test_closed_markets_are_not_reported_as_faults_but_a_halt_is(backtest, mix):
    returns = MIXES[mix]()
    holiday = returns.iloc[200:, 0].isna().astype(int).diff().idxmax()
    returns.loc[holiday : holiday + pd.Timedelta(days=9), "A0"] = np.nan
    events = backtest(returns, ["equal"]).events
    assert "sparse_row" not in set(events["kind"])
    gaps = events[(events["kind"] == "gap") & (events["date"] > returns.index[100])]
    assert gaps[["date", "asset"]].to_numpy().tolist() == [[holiday, "A0"]]


def test_a_weekly_rebalance_waits_for_mondays_close(backtest):
    result = backtest(MIXES["4 stocks, 4 coins"](), ["equal"], refit_every="weekly")
    assert set(result.weights["equal"].index[1:].day_name()) == {"Tuesday"}


@pytest.mark.parametrize("frequency", ["B", "W-FRI", "ME"])
def test_even_a_first_holiday_before_a_rebalance_is_no_delisting(backtest, frequency):
    prices = prices_on(pd.date_range("2001-01-01", periods=201, freq=frequency), 12, "A")
    prices.iloc[[120, 140, 180], :4] = np.nan
    plain, marked = (backtest(joined(prices), ["sample"], delisting_return=d) for d in (0.0, -0.3))
    pd.testing.assert_frame_equal(marked.returns, plain.returns)
    assert marked.investable.all(axis=None)
    assert "halted" not in set(marked.events["kind"])


def test_assets_that_stop_together_for_long_are_halted_from_the_start(backtest):
    returns = simulate_market(160, 12)
    returns.iloc[119:135, :4] = np.nan
    halts = backtest(returns, ["equal"]).events.query("kind == 'halted'")
    assert list(halts["date"]) == [returns.index[120]] * 4


def test_holidays_that_come_each_year_are_learnt_for_a_single_asset(backtest):
    dates = pd.bdate_range("2015-01-01", "2018-12-31")
    shut = dates.strftime("%d").isin(["03"]) | dates.strftime("%m-%d").isin(["05-04", "12-31"])
    returns = joined(prices_on(dates[~shut], 1, "A"), prices_on(dates, 11, "B"))
    result = backtest(returns, ["equal"], window=250, first_trade=500, min_coverage=0.98)
    assert result.investable["A0"].mean() > 0.9


def test_halts_and_scattered_gaps_are_no_holidays():
    returns = exchanges(8, 12)
    rng, before = np.random.default_rng(0), returns.isna().to_numpy()
    returns.iloc[rng.random(len(returns)) < 0.15, 0] = np.nan
    returns.iloc[300:340, [1, 2]] = returns.iloc[400:, [9, 10]] = np.nan
    shut = Calendars.of(panel_from_returns(returns)).cells >= PRESUMED
    added = returns.isna().to_numpy() & ~before & ~before.any(axis=1, keepdims=True)
    assert added.sum() > 250
    assert not shut[added].any()


@pytest.mark.parametrize("count", [1, 2, 4])
def test_assets_that_end_together_are_sold_at_the_next_rebalance(backtest, count):
    returns = simulate_market(160, 12)
    returns.iloc[130:, :count] = np.nan
    result = backtest(returns, ["equal"], rebalance_every=1, delisting_return=-0.3)
    sales = result.events.query("kind == 'delisted'")
    assert list(sales["date"]) == [returns.index[131]] * count
    after = result.weights["equal"].loc[returns.index[131] :].iloc[:, count:]
    np.testing.assert_allclose(after, 1 / (12 - count))


def test_a_market_that_is_shut_when_the_data_ends_is_not_delisted(backtest):
    returns = MIXES["4 stocks, 4 coins"]().loc[:"2020-11-29"]  # a Sunday
    result = backtest(returns, ["equal"], rebalance_every=1, cost_bps=10)
    assert not {"delisted", "halted", "note"} & set(result.events["kind"])
    assert result.weights["equal"].iloc[-1, 0] != result.weights["equal"].iloc[-1, -1]


def test_shut_rows_that_leave_a_window_short_are_told(backtest):
    returns = MIXES["4 stocks, 4 coins"]()
    notes = backtest(returns, ["equal"], first_trade=112).events.query("kind == 'note'")
    assert "has 80 usable rows, not 100" in notes["detail"].item()
    with pytest.raises(ConfigError, match="only 499 rows of returns, besides 200 on which a mar"):
        backtest(returns, ["equal"], window=600)


def decisions(returns, protocol, until):
    """For each rebalance that has seen no row from `until` on: its rows, universe and windows."""
    panel = panel_from_returns(returns)
    until = panel.returns.index.searchsorted(returns.index[until])  # padded rows are dropped
    history, segments = lay_out(panel, protocol, backtest_refits(panel, protocol), EventLog())
    for segment in segments:
        for stop, tradable in zip(segment.stops, segment.tradable, strict=True):
            if stop + protocol.lag <= until:
                window = history.cut(segment.refit.start, segment.refit.stop, segment.columns)
                new = history.cut(segment.refit.stop, stop, segment.columns, window.values[0])
                yield stop, *(a.tobytes() for a in (tradable, segment.columns, *window, *new))


def damaged(returns, rng, start):
    """With halts, ends, stale prices and gaps in common, all from the row `start` on."""
    returns = returns.copy()
    for _ in range(8):
        row, rows = rng.integers(start, start + 150), rng.choice([1, 3, 12, 70, 999])
        assets = 1 + rng.choice(returns.shape[1] - 1, rng.choice([1, 1, 2, 4]), replace=False)
        returns.iloc[row : row + rows, assets] = rng.choice([np.nan, np.nan, 0.0])
    return returns


@pytest.mark.slow
@settings(max_examples=30)
@given(
    mix=st.sampled_from(list(MIXES)),
    seed=st.integers(0, 10_000),
    lag=st.sampled_from([0, 2]),
    every=st.sampled_from([1, 3, "weekly"]),
)
def test_the_future_moves_no_earlier_window_universe_or_date(mix, seed, lag, every):
    rng = np.random.default_rng(seed)
    returns, until = damaged(MIXES[mix]().iloc[:400], rng, 50), int(rng.integers(170, 230))
    changed = returns.copy()
    changed.iloc[until:] = rng.normal(0, 0.02, changed.iloc[until:].shape)
    changed = damaged(changed, rng, until)
    protocol = Protocol(window=80, lag=lag, rebalance_every=every, min_coverage=0.9)
    old = list(decisions(returns, protocol, until))
    assert len(old) > 3
    assert list(decisions(changed, protocol, until)) == old


@pytest.mark.parametrize("lag", [0, 2])
def test_whether_a_price_resumes_moves_no_forecast_or_target(backtest, lag):
    resumes = exchanges(4, 8)
    resumes.iloc[280:320, 5] = np.nan
    ends = resumes.copy()
    ends.iloc[320:, 5] = np.nan
    options = {"window": 200, "rebalance_every": 1, "lag": lag, "accounting": "constant"}
    a, b = (backtest(returns, ["sample", "ewma"], **options) for returns in (resumes, ends))
    until = resumes.index[320]
    assert a.investable[:until].equals(b.investable[:until])
    forecasts = (r.rebalances["forecast_sd"][r.rebalances["date"] <= until] for r in (a, b))
    np.testing.assert_array_equal(*forecasts)
    assert "halted" in set(a.events["kind"])
    open_days = resumes.drop(columns="B1").notna().all(axis=1).shift(fill_value=False)
    days = open_days.index[open_days]
    days = days[(days > resumes.index[284]) & (days <= until)]
    for label in ("sample", "ewma"):
        rest = a.weights[label].loc[days].drop(columns="B1")
        targets = b.weights[label].loc[days].drop(columns="B1")
        np.testing.assert_allclose(rest.div(rest.sum(axis=1), axis=0), targets, atol=1e-12)


@pytest.mark.slow
def test_us_and_hong_kong_stocks_are_both_held_throughout(backtest, data_dir):
    names = ("us300.csv.gz", "hongkong120.csv.gz")
    parts = [pd.read_csv(data_dir / name, index_col=0, parse_dates=True) for name in names]
    span = slice(parts[0].index[0], parts[1].index[-1])
    result = backtest(
        joined(*(p[span] for p in parts)), ["qis"], window=1000, refit_every="monthly"
    )
    events = result.events
    suspended = events.query("kind == 'stale_price'")["asset"].unique()
    assert len(suspended) < 15
    assert result.investable.drop(columns=suspended).mean().min() > 0.9
    others = events[~events["asset"].isin(suspended)]
    assert not {"delisted", "halted", "low_coverage"} & set(others["kind"])


def test_chinese_suspensions_are_not_taken_for_holidays(data_dir):
    panel = read_panel(data_dir / "china120.csv.gz", kind="prices")
    calendars = Calendars.of(panel)
    assert calendars.ordinary.all()
    assert not calendars.waits.any()
    assert (calendars.cells >= PRESUMED).sum() < 0.01 * panel.returns.isna().sum(axis=None)


@pytest.mark.parametrize(("before", "after", "per_year"), [("B", "D", 365), ("ME", "W-FRI", 52)])
def test_later_rows_move_no_weight_and_figures_fit_the_tested_calendar(
    backtest, before, after, per_year
):
    early = pd.date_range(end="2019-12-31", periods=700 if before == "B" else 200, freq=before)
    late = pd.date_range("2020-01-01", periods=900, freq=after)
    returns = simulate_market(len(early) + 900, 3).set_axis(early.append(late))
    options = {"first_trade": len(early) - 40, "refit_every": 100}
    short, long = (backtest(r, ["ewma"], **options) for r in (returns[:-780], returns))
    pd.testing.assert_frame_equal(short.weights["ewma"], long.weights["ewma"][:2])
    assert "The rows in a year change" in " ".join(short.events["detail"])

    for result in (short, backtest(returns[:-700], ["ewma"], first_trade=len(early) + 150)):
        tested = result.returns["ewma"]
        years = (
            tested.index[-1] - returns.index[returns.index < tested.index[0]][-1]
        ).days / 365.25
        realised = 100 * (tested.var() * len(tested) / years) ** 0.5
        assert result.summary.at["ewma", "sd"] == pytest.approx(realised, rel=0.01)
    assert result.meta["data"]["periods_per_year"] == per_year
    given = backtest(returns, ["equal"], periods_per_year=300, **options)
    assert given.meta["data"]["periods_per_year"] == 300
