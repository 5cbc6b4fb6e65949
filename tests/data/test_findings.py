"""Suspect episodes are reported once, by asset and date, and left as they are."""

import numpy as np
import pandas as pd
import pytest

from covrank.data import panel_from_returns, simulate_market


@pytest.fixture
def market():
    return simulate_market(300, 10)


def found(returns):
    findings = panel_from_returns(returns).findings
    rows = returns.index.get_indexer(findings.date)
    return list(zip(rows, findings.asset, findings.kind, strict=True))


def scale(returns, row, columns, factor):
    returns.iloc[row, columns] = (1 + returns.iloc[row, columns]) * factor - 1


@pytest.mark.parametrize(
    ("factor", "name"),
    [(1 / 2, "2-for-1"), (2 / 3, "3-for-2"), (1 / 7, "7-for-1"), (10, "1-for-10")],
)
def test_a_split_is_reported_and_left(factor, name, market):
    scale(market, 100, 2, factor)
    panel = panel_from_returns(market)
    assert found(market) == [(100, "S03", "split")]
    assert name in panel.findings.detail[0]
    assert panel.returns.equals(market)


@pytest.mark.parametrize("length", [1, 2])
@pytest.mark.parametrize("factor", [1.4, 0.5, 100])
def test_a_spike_is_one_episode(factor, length, market):
    scale(market, 100, 2, factor)
    scale(market, 100 + length, 2, 1 / factor)
    assert found(market) == [(100, "S03", "spike")]


def test_a_crash_of_the_market_and_its_rebound_are_no_errors(market):
    scale(market, 100, slice(None), 0.7)
    scale(market, 101, slice(None), 1.4)
    assert found(market) == []


def test_stale_prices_gaps_and_holes_in_the_calendar(market):
    market.iloc[50:60, 0] = 0
    market.iloc[70:72, 0] = 0
    market.iloc[80:83, 1] = np.nan
    market.iloc[:20, 2] = market.iloc[250:, 3] = np.nan
    market = market.drop(market.index[200:230])
    assert found(market) == [(50, "S01", "stale"), (80, "S02", "gap"), (200, "", "gap")]


@pytest.mark.parametrize(
    ("counts", "sparse"),
    [
        ([10, 10, 1, 10], [2]),
        ([0, 10, 1, 1, 10], [0, 2, 3]),
        ([10, 2, 2, 2, 2, 2, 2, 2], [1, 2, 3, 4, 5]),
        ([2, 1, 2, 3, 2, 3], []),
        ([1, 1, 10, 10], []),
        ([3, 0, 0, 0, 0, 0, 0, 0, 3], [1, 2, 3, 4, 5, 6, 7]),
    ],
)
def test_sparse_rows_are_decided_from_the_past(counts, sparse, market):
    returns = market[: len(counts)].where(np.arange(10) < np.array(counts)[:, None])
    flags = panel_from_returns(returns).sparse_rows
    assert np.flatnonzero(flags).tolist() == sparse
    for cut in range(2, len(counts)):
        assert np.array_equal(panel_from_returns(returns[:cut]).sparse_rows, flags[:cut])


def test_a_sparse_row_is_not_also_a_gap_of_each_asset(market):
    market.iloc[100, 1:] = np.nan
    assert found(market) == [(100, "", "sparse_row")]


@pytest.mark.parametrize("factor", [1.5, 0.01])
@pytest.mark.parametrize("step", [2, 3])
def test_errors_in_a_cluster_do_not_hide_each_other(step, factor, market):
    rows = range(100, 100 + 6 * step, step)
    for row in rows:
        scale(market, row, 2, factor)
        scale(market, row + 1, 2, 1 / factor)
    assert found(market) == [(row, "S03", "spike") for row in rows]


@pytest.mark.parametrize("factor", [2.4, 0.29, 180_000])
def test_a_gross_move_that_stays_is_a_jump(factor, market):
    scale(market, 100, 2, factor)
    assert found(market) == [(100, "S03", "jump")]


def test_a_smaller_move_is_a_jump_only_for_a_calm_asset(market):
    market["S03"] /= 10
    market["S04"] *= 2
    scale(market, 100, [2, 3], 1.6)
    assert found(market) == [(100, "S03", "jump")]


@pytest.mark.parametrize("seed", range(5))
def test_no_gross_move_survives_the_mask_and_no_clean_asset_is_touched(seed, market):
    rng = np.random.default_rng(seed)
    prices = (1 + market).cumprod()
    for _ in range(40):
        row, length = rng.integers(1, 300), rng.choice([1, 1, 2, 3, 5, 300])
        prices.iloc[row : row + length, rng.integers(3)] *= rng.choice([0.01, 0.3, 2, 100, 1e4])
    prices = prices.mask(rng.random(prices.shape) < 0.03)
    returns = (prices / prices.ffill().shift() - 1)[1:]
    panel = panel_from_returns(returns, mask=["spike", "split", "jump"])
    assert np.log1p(returns).abs().max().max() > 4
    assert np.log1p(panel.returns).abs().max().max() <= np.log(1.8)
    assert panel.returns.iloc[:, 3:].equals(returns.iloc[:, 3:])
    masked = panel.findings[panel.findings.kind == "masked"]
    lost = (panel.returns.isna() & returns.notna()).stack()
    assert sorted(zip(masked.date, masked.asset, strict=True)) == sorted(lost.index[lost])


def test_a_masked_price_is_as_a_missing_one(market, read):
    good = (100 * (1 + market).cumprod()).round(6)
    bad, blank = good.copy(), good.copy()
    bad.iloc[100:102, 2] *= 100
    bad.iloc[50:60, 0] = good.iloc[49, 0]
    blank.iloc[100:102, 2] = blank.iloc[50:60, 0] = np.nan
    panel = read(bad.to_csv(), mask=["stale", "spike"])
    assert np.allclose(panel.returns, read(blank.to_csv()).returns, atol=1e-12, equal_nan=True)
    assert panel.findings.kind.tolist() == ["masked"] * 12
    assert panel.reading["mask"] == "12 values set aside: spike × 2, stale × 10"


def test_a_masked_split_does_not_come_back_and_other_kinds_stay(market):
    scale(market, 100, 2, 0.5)
    scale(market, 200, 3, 3.4)
    panel = panel_from_returns(market, mask="split")
    market.iloc[100, 2] = np.nan
    assert panel.returns.equals(market)
    assert panel.findings.kind.tolist() == ["masked", "jump"]
    assert panel.findings.cause.tolist() == ["split", ""]


def test_only_findings_of_prices_can_be_masked(prices, refusal):
    assert '`mask`: must list some of "spike"' in refusal(prices.to_csv(), mask=["gap"])


def test_the_ordinary_moves_of_a_year_raise_no_alarm(read):
    moves = np.random.default_rng(0).normal(0.05, 0.4, (40, 30))
    prices = pd.DataFrame(np.exp(moves.cumsum(axis=0)), pd.Index(range(1980, 2020), name="Year"))
    prices = prices.add_prefix("S")
    assert read(prices.to_csv()).findings.empty
    assert read(prices.pct_change()[1:].to_csv(), kind="returns").findings.empty


def test_a_move_and_its_way_back_are_masked_together_or_not_at_all():
    rng = np.random.default_rng(1)
    logs = rng.normal(0, 0.05, (200, 300))
    errors = rng.uniform(0.4, 0.62, 300) * rng.choice([-1, 1], 300)
    logs[100], logs[101] = logs[100] + errors, logs[101] - errors
    undone = np.abs(logs[100] + logs[101]) < 0.2 * np.abs(logs[100])
    logs = logs[:, undone]
    masked = panel_from_returns(np.expm1(logs), 252, mask=["spike", "split", "jump"]).returns
    assert masked.iloc[100].isna().sum() > 100
    assert np.allclose(np.log1p(masked).sum(), logs.sum(axis=0))


def test_a_holiday_does_not_end_a_stale_price(market):
    market.iloc[50:59, 0] = 0
    market.iloc[[49, 54, 59], 0] = np.nan
    assert found(market).count((50, "S01", "stale")) == 1
    panel = panel_from_returns(market, mask="stale")
    assert np.flatnonzero(panel.returns["S01"].isna()).tolist() == list(range(49, 60))
    assert panel.reading["mask"].startswith("8 values")
