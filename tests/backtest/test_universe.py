import tomllib

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank.data import read_panel, simulate_market


def reasons(result, asset):
    return set(result.events.loc[result.events["asset"] == asset, "kind"])


def test_a_mostly_missing_or_constant_asset_gets_no_weight(backtest):
    returns = simulate_market(280, 5).set_axis(list("ABCDE"), axis=1)
    returns.iloc[:200, 0] = np.nan
    returns["B"] = 0.0
    result = backtest(returns, ["sample"], window=250)
    assert (result.weights["sample"][["A", "B"]] == 0).all(axis=None)
    assert "low_coverage" in reasons(result, "A")
    assert "constant" in reasons(result, "B")
    assert list(result.universe["assets"]) == [3, 3]


def test_coverage_is_met_exactly_at_the_limit_and_the_filling_is_recorded(backtest, market, spy):
    market.iloc[10:15, 0] = np.nan
    market.iloc[10:16, 1] = np.nan
    result = backtest(market, {"spy": spy}, refit_every="never")
    logs = np.log1p(market.iloc[:100].drop(columns=market.columns[1]))
    np.testing.assert_allclose(spy.windows[0], logs.fillna(logs.mean()), atol=1e-16)
    assert "filled" in reasons(result, market.columns[0])


def test_an_asset_that_vanishes_is_dropped_at_the_next_rebalance_and_no_sooner(backtest, market):
    market.iloc[127:, 0] = np.nan
    result = backtest(market, ["sample"], refit_every="never", rebalance_every=10)
    weights = result.weights["sample"]
    assert (weights.iloc[:3, 0] != 0).all()
    survivors = np.linalg.solve(np.log1p(market.iloc[:100, 1:]).cov(), np.ones(5))
    np.testing.assert_allclose(weights.iloc[3], [0, *survivors / survivors.sum()])


def test_membership_is_known_from_past_rows_only(backtest, market):
    dates, (a, b, *others) = market.index, market.columns
    spells = [(a, None, dates[139]), (b, dates[160], None), *((o, None, None) for o in others)]
    membership = pd.DataFrame(spells, columns=["asset", "start", "end"])
    held = backtest(market, ["equal"], membership=membership).weights["equal"] > 0
    assert list(held[a]) == [True] * 3 + [False] * 5  # rebalances at rows 100, 120, 140, ...
    assert list(held[b]) == [False] * 4 + [True] * 4


def test_a_nearly_empty_row_costs_no_asset_its_place_and_loses_no_return(backtest, spy, tmp_path):
    prices = 100 * (1 + simulate_market(161, 30)).cumprod()
    holed = prices.copy()
    holed.iloc[120, 1:] = np.nan  # the last row before a refit
    holed.to_csv(tmp_path / "prices.csv")
    panel = read_panel(tmp_path / "prices.csv", kind="prices")
    result = backtest(panel, {"spy": spy}, min_coverage=1, delisting_return=-0.5)
    assert list(result.universe["assets"]) == [30, 30, 30]
    assert set(result.events["kind"]) == {"sparse_row"}
    without_the_day = np.log(prices.drop(prices.index[120])).diff()
    np.testing.assert_allclose(spy.windows[2], without_the_day.iloc[40:140], atol=1e-14)


def causes(result):
    return set(result.events["cause"])


def notes(result):
    return " ".join(result.events.query("kind == 'note'")["detail"])


def test_a_return_that_spans_a_halt_counts_for_its_rows_in_the_window(backtest, market, spy):
    market.iloc[24:103, 0] = np.nan
    market.iloc[103, 0] = 0.4  # over 80 rows, of which the window has 4
    result = backtest(
        market, {"spy": spy}, first_trade=200, refit_every="never", estimate_on="simple"
    )
    assert spy.windows[0][3, 0] == pytest.approx(0.4 * (4 / 80) ** 0.5)
    np.testing.assert_array_equal(spy.windows[0][4:], market.iloc[104:200])
    assert "rescaled" in reasons(result, market.columns[0])


def test_one_price_for_over_half_the_window_is_left_out_with_a_caution(backtest, market):
    market.iloc[49:100, 0] = market.iloc[10:61, 1] = market.iloc[45:95, 2] = 0.0
    result = backtest(market, ["sample"])
    assert list(result.investable.iloc[0]) == [False, False, True, True, True, True]
    assert result.investable.iloc[-1].all()
    assert f"pass for low risk: {market.columns[0]}, {market.columns[1]}." in notes(result)


@pytest.mark.slow
def test_no_stale_price_blows_up_a_portfolio_in_hong_kong(backtest, data_dir):
    returns = read_panel(data_dir / "hongkong120.csv.gz", kind="prices").returns.iloc[-2000:]
    names, options = ["qis", "dcc", "ewma", "sample"], {"refit_every": 63, "rebalance_every": 1}
    sd = backtest(returns, names, window=1000, accounting="constant", **options).summary["sd"]
    assert sd.max() < 1.2 * sd["qis"]


def test_a_thin_universe_is_a_caution_that_says_why_and_names_the_key(backtest, market):
    market.iloc[5::10, 0] = market.iloc[6::10, 1] = np.nan
    said = notes(backtest(market, ["equal"]))
    assert "leaves out 33% of the assets" in said
    assert "100% of them for too few values in the window. A `min_coverage` below 0.95" in said
    assert not notes(backtest(market, ["equal"], min_coverage=0.85))


def test_assets_that_have_ended_or_not_begun_do_not_make_a_universe_thin(backtest, market):
    market.iloc[90:, 0] = market.iloc[95:, 1] = market.iloc[:250, 2] = np.nan
    assert "thin_universe" not in causes(backtest(market, ["equal"]))


def test_the_largest_are_chosen_among_those_that_pass_by_the_sizes_known_then(backtest, market):
    market = market.set_axis(list("ABCDEF"), axis=1).assign(F=0.0)
    caps = pd.DataFrame([[1, 2, 3, 4, np.nan, 9]] * len(market), market.index, market.columns)
    caps.iloc[140:, 0] = 8
    result = backtest(market, ["equal"], largest=2, size="caps", side={"caps": caps})
    held = ["".join(market.columns[row]) for row in result.investable.to_numpy()]
    assert held == ["CD"] * 3 + ["AD"] * 5  # rebalances at rows 100, 120, 140, ...
    assert (reasons(result, "B"), reasons(result, "E")) == ({"not_largest"}, {"unknown_size"})
    assert "gave no size: E." in notes(result)
    assert "Never in the universe: E, F." in notes(result)
    assert "thin_universe" not in causes(result)


def test_an_empty_universe_is_refused_with_the_reasons(backtest, market):
    market.iloc[:50] = np.nan
    market.iloc[:, 0] = 0.0
    with pytest.raises(
        covrank.ConfigError, match=r"no asset can be held.*2 more: has values on less"
    ):
        backtest(market, ["equal"])


def test_assets_that_never_overlap_are_refused(backtest, market):
    market.iloc[:200, 1:] = np.nan
    with pytest.raises(covrank.ConfigError, match="no refit has two assets"):
        backtest(market, ["equal"])


def test_the_user_is_told_of_idle_assets_frozen_holdings_and_percentages(backtest, market):
    market.iloc[:200, 0] = np.nan
    market.iloc[250:, 1] = np.nan
    said = notes(backtest(market, ["equal"], max_weight=10))
    assert f"Never in the universe: {market.columns[0]}." in said
    assert f"valued at the last one: {market.columns[1]}." in said
    assert "for 10% write 0.1" in said


def test_empty_weekends_do_not_inflate_the_forecast(backtest):
    weekdays = simulate_market(300, 5)
    options = {"refit_every": "never", "first_trade": weekdays.index[152], "periods_per_year": 260}
    plain = backtest(weekdays, ["sample"], **options)
    padded = backtest(weekdays.asfreq("D"), ["sample"], **options | {"periods_per_year": 364})
    expected = plain.rebalances["forecast_sd"].iloc[0]
    assert padded.rebalances["forecast_sd"].iloc[0] == pytest.approx(expected)


def test_the_twin_rule_saves_the_sample_portfolio_on_the_sp100(backtest, data_dir):
    panel = read_panel(data_dir / "sp100.csv", kind="prices")
    with pytest.warns(covrank.BacktestWarning, match="A42.*A41"):
        result = backtest(panel, ["sample"], window=1000, refit_every=21, accounting="constant")
    assert result.summary.at["sample", "sd"] == pytest.approx(10.45, abs=0.01)


@pytest.fixture(scope="module")
def ragged(data_dir):
    return read_panel(data_dir / "sp500_ragged.csv.gz", kind="prices")


@pytest.mark.slow
def test_a_universe_that_lists_and_delists_runs_without_failure(backtest, ragged):
    names = ["covm1", "qis", "sgf", "dcc", "ewnl"]
    returns = ragged.returns.iloc[-500:, ::2]
    result = backtest(returns, names, window=250, refit_every=126, rebalance_every=21)
    assert result.summary["failures"].sum() == 0
    assert result.summary.notna().all(axis=None)
    assert result.returns.notna().all(axis=None)
    assert result.summary["sd"].max() < 15
    days = result.events.query("kind == 'sparse_row'")["date"]
    assert list(days.astype(str)) == ["2017-04-14", "2017-11-08"]


@pytest.mark.parametrize("day", ["2017-04-14", "2017-11-08"])
def test_the_real_nearly_empty_days_cost_no_asset_its_place(backtest, ragged, day):
    row = ragged.returns.index.get_loc(day)
    held = backtest(ragged, ["equal"], window=250, first_trade=row, refit_every=1).investable
    assert held.iloc[0].sum() > 400
    assert (held.iloc[1] >= held.iloc[0]).all()


def test_knowing_that_stocks_will_vanish_changes_no_earlier_weight(backtest, ragged):
    returns, t = ragged.returns.iloc[:400], 334
    changed = returns.copy()
    changed.iloc[t:, ::2] = np.nan
    old, new = (backtest(r, ["covm1"], window=250, refit_every=21) for r in (returns, changed))
    until = returns.index[t]
    assert old.weights["covm1"].loc[:until].equals(new.weights["covm1"].loc[:until])
    assert (new.weights["covm1"].iloc[-1, ::2] == 0).all()


@pytest.mark.parametrize(("halts", "expected"), [(False, None), (True, 0.85)])
def test_init_lowers_min_coverage_for_halts_but_not_for_late_listings(
    cli, tmp_path, halts, expected
):
    returns = simulate_market(400, 8)
    returns.iloc[:60, :2] = np.nan
    for column in range(2, 6) if halts else ():
        returns.iloc[30 * column : 30 * column + 24, column] = np.nan  # 12% of a window
    returns.to_csv("returns.csv")
    cli("init", "returns.csv")
    written = tomllib.loads((tmp_path / "returns.toml").read_text())
    assert written["backtest"].get("min_coverage") == expected
