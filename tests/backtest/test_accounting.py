import numpy as np
import pandas as pd
import pytest

from covrank._config.settings import Protocol
from covrank._market.events import EventLog
from covrank._market.market import Market
from covrank._market.schedule import backtest_refits
from covrank._market.universe import lay_out
from covrank._portfolio.ledger import Ledger
from covrank.data import panel_from_returns, read_panel, simulate_market


class Fixed:
    """Gives the covariance whose minimum-variance weights are `weights`."""

    def __init__(self, weights):
        self.weights = weights

    def fit(self, X):
        w = np.array(self.weights, dtype=float)
        away = np.eye(len(w)) - np.outer(w, w) / (w @ w)
        self.covariance_ = 1 + away
        return self


def two_assets(*rows):
    history = np.random.default_rng(0).normal(0, 0.01, (100, 2))
    return pd.DataFrame(np.vstack([history, rows, np.zeros((30, 2))]), columns=["A", "B"])


def ledger(returns, result, label, cost_bps, delisting_return):
    """Value by row and turnover by rebalance, from numbers of shares and their last prices.

    Of the result it takes the dates, the universe, and the proportions among the traded assets.
    """
    prices = (1 + returns).cumprod()
    quotes, weights = prices.ffill().fillna(1.0), result.weights[label]
    shares, cash, values, turnover = pd.Series(0.0, returns.columns), 1.0, [], []
    ends = [*returns.index.get_indexer(weights.index)[1:], len(returns)]
    for date, end in zip(weights.index, ends, strict=True):
        row = returns.index.get_loc(date)
        close, price, unpriced = (
            returns.index[row - 1],
            quotes.iloc[row - 1],
            prices.iloc[row - 1].isna(),
        )
        halted = unpriced & prices.loc[date : close + pd.Timedelta(days=366)].notna().any()
        worth = shares * price
        worth[unpriced & ~halted & ~result.investable.loc[date]] *= 1 + delisting_return
        total, free = cash + worth.sum(), cash + worth[~halted].sum()
        mix = weights.loc[date][~halted] / weights.loc[date][~halted].sum()
        traded = (mix * free - worth[~halted]).abs().sum()
        turnover.append(traded / total)
        shares[~halted], cash = mix * (free - traded * cost_bps / 10_000) / price[~halted], 0.0
        values += list(quotes.iloc[row:end] @ shares)
    return np.array(values), np.array(turnover)


def assets_with(result, kind):
    return set(result.events.loc[result.events["kind"] == kind, "asset"])


def test_holdings_drift(backtest):
    returns = two_assets(*[[0.1, -0.1]] * 3)
    held = backtest(returns, ["equal"], refit_every="never", rebalance_every="never")
    assert (1 + held.returns["equal"]).prod() == pytest.approx(1.03, abs=1e-12)
    reset = backtest(returns, ["equal"], refit_every="never", rebalance_every=1)
    assert (1 + reset.returns["equal"]).prod() == pytest.approx(1.0, abs=1e-12)


@pytest.mark.parametrize(("rebalance_every", "lag"), [(1, 0), (1, 3), (7, 0), (7, 2), (40, 0)])
def test_results_agree_with_a_ledger_of_shares(backtest, market, rebalance_every, lag):
    market.iloc[150:, 0] = np.nan  # delisted
    market.iloc[122:124, 1] = np.nan  # a gap
    market.iloc[:30, 2] = np.nan  # listed late
    market.iloc[[60, 113, 139, 140, 219], 4:] = np.nan  # holidays
    market.iloc[170:200, 3] = np.nan  # halted
    market.iloc[200, 3] = -0.4
    options = {"refit_every": 40, "rebalance_every": rebalance_every, "lag": lag}
    result = backtest(market, ["sample"], cost_bps=25, delisting_return=-0.3, **options)
    weights, row = result.weights["sample"], result.summary.loc["sample"]
    values, turnover = ledger(market, result, "sample", 25, -0.3)
    np.testing.assert_allclose((1 + result.returns["sample"]).cumprod(), values, rtol=1e-12)
    np.testing.assert_allclose(result.rebalances["turnover"], turnover, rtol=1e-9)
    paid = (1 - result.rebalances.set_index("date")["cost"]).reindex(result.returns.index).fillna(1)
    np.testing.assert_allclose(
        (1 + result.gross_returns["sample"]) * paid, 1 + result.returns["sample"], rtol=1e-14
    )

    path = [1, *values]
    drawdown = max(1 - value / max(path[: i + 1]) for i, value in enumerate(path))
    assert row["max_drawdown"] == pytest.approx(drawdown)
    assert row["turnover"] == pytest.approx(turnover[1:].mean())
    assert row["gross_leverage"] == pytest.approx(weights.abs().sum(axis=1).mean())
    assert row["sd"] == pytest.approx(100 * 252**0.5 * pd.Series(path).pct_change().std())
    assert assets_with(result, "delisted") == {market.columns[0]}
    assert market.columns[3] in assets_with(result, "halted")


@pytest.mark.slow
def test_chinese_suspensions_agree_with_a_ledger_of_shares(backtest, data_dir):
    panel = read_panel(data_dir / "china120.csv.gz", kind="prices")
    options = {"refit_every": "monthly", "cost_bps": 20, "delisting_return": -0.3}
    result = backtest(panel, ["equal", "qis"], window=1000, min_coverage=0.8, **options)
    for label in ("equal", "qis"):
        values, turnover = ledger(panel.returns, result, label, 20, -0.3)
        np.testing.assert_allclose((1 + result.returns[label]).cumprod(), values, rtol=1e-11)
        traded = result.rebalances.query("estimator == @label")["turnover"]
        np.testing.assert_allclose(traded, turnover, rtol=1e-9)
    sales = result.events.query("kind == 'delisted' and estimator == 'equal'")
    assert 0 < len(sales) < 10 < len(assets_with(result, "halted"))
    for sale in sales.itertuples():
        year = panel.returns.loc[sale.date : sale.date + pd.Timedelta(days=360), sale.asset]
        assert year.isna().all()


@pytest.mark.parametrize("accounting", ["holdings", "constant"])
def test_a_halted_position_stays_and_takes_the_loss_on_reopening(backtest, market, accounting):
    market.iloc[130:170, 0] = np.nan
    market.iloc[170] = [-0.7, 0, 0, 0, 0, 0]
    result = backtest(market, ["equal"], accounting=accounting, delisting_return=-1.0)
    weights = result.weights["equal"].loc[market.index[160]]
    assert weights.iloc[0] == pytest.approx(1 / 6, rel=0.2)
    np.testing.assert_allclose(weights.iloc[1:], (1 - weights.iloc[0]) / 5)
    loss = -0.7 if accounting == "holdings" else np.log(0.3)
    assert result.returns.at[market.index[170], "equal"] == pytest.approx(loss / 6, rel=0.2)
    assert not assets_with(result, "delisted")


@pytest.mark.parametrize(
    ("frequency", "year"), [("B", 261), ("D", 365), ("W-FRI", 52), ("ME", 12), (None, 252)]
)
def test_a_halt_becomes_a_delisting_after_a_year_on_any_rows(backtest, frequency, year):
    returns = simulate_market(2 * year + 70, 5).set_axis(list("ABCDE"), axis=1)
    dated = frequency and pd.date_range("2001-01-01", periods=len(returns), freq=frequency)
    returns.index = pd.RangeIndex(len(returns)) if frequency is None else dated
    returns.iloc[49 : 48 + year, 0] = np.nan
    returns.iloc[49 : 52 + year, 1] = np.nan
    result = backtest(returns, ["equal"], window=40, refit_every=10)
    assert assets_with(result, "halted") == {"A"}
    assert assets_with(result, "delisted") == {"B"}


def test_a_halted_asset_is_delisted_when_its_membership_ends(backtest, market):
    market.iloc[130:200, 0] = np.nan
    spells = [(a, None, market.index[150] if a == market.columns[0] else None) for a in market]
    membership = pd.DataFrame(spells, columns=["asset", "start", "end"])
    events = backtest(market, ["equal"], membership=membership).events.set_index("kind")["date"]
    assert (events["halted"], events["delisted"]) == (market.index[140], market.index[160])


def test_an_order_for_an_asset_that_has_just_halted_is_not_filled(backtest, market):
    market.iloc[101:110, 0] = np.nan
    market.iloc[110, 0] = 0.5
    options = {"lag": 2, "long_only": True, "max_weight": 0.21}
    result = backtest(market, {"fixed": Fixed([0.2, 0.2, 0.2, 0.2, 0.1, 0.1])}, **options)
    assert result.investable.iloc[0].all()
    first = result.weights["fixed"].iloc[0]
    np.testing.assert_allclose(first, [0, 0.21, 0.21, 0.21, 0.185, 0.185], atol=1e-9)


@pytest.mark.parametrize("stuck", [-0.4, 1.3])
def test_a_short_or_leveraged_position_is_frozen_like_any_other(backtest, market, stuck):
    market = market.iloc[:, :3].copy()
    market.iloc[110:150, 0] = np.nan

    class Tilted:
        def fit(self, X):
            weights = [stuck, 0.5, 0.5 - stuck] if X.shape[1] == 3 else [0.25, 0.75]
            self.covariance_ = Fixed(weights).fit(X).covariance_
            return self

    result = backtest(market, {"t": Tilted()}, cost_bps=30)
    frozen, *others = result.weights["t"].iloc[1]
    grown = (1 + market.iloc[100:120]).prod() * [stuck, 0.5, 0.5 - stuck]
    assert frozen == pytest.approx(grown.iloc[0] / grown.sum())
    np.testing.assert_allclose(others, (1 - frozen) * np.array([0.25, 0.75]))
    values, _ = ledger(market, result, "t", 30, 0)
    np.testing.assert_allclose((1 + result.returns["t"]).cumprod(), values, rtol=1e-12)


def test_a_long_suspension_at_a_repeated_price_does_not_escape_its_loss(backtest, market):
    market.iloc[110:210, 0] = 0.0
    market.iloc[210] = [-0.6, 0, 0, 0, 0, 0]
    result = backtest(market, ["equal"])
    assert (
        assets_with(result, "stale_price") == assets_with(result, "halted") == {market.columns[0]}
    )
    assert result.returns.at[market.index[210], "equal"] == pytest.approx(-0.1, rel=0.25)


def known_holdings(returns, lag, every):
    """What the ledger shows before each rebalance, and its book, under equal targets."""
    panel, protocol = panel_from_returns(returns), Protocol(window=100, refit_every=every, lag=lag)
    history, segments = lay_out(panel, protocol, backtest_refits(panel, protocol), EventLog())
    market = Market.of(panel, protocol, history, segments)
    book, shown = Ledger(market, protocol), []
    for investable in market.investable:
        position = book.position()
        shown.append((position.weights, position.frozen))
        book.trade(investable / investable.sum())
    return np.array(shown), book.book


def test_the_holdings_shown_are_those_that_turnover_is_measured_against(market):
    market.iloc[130:170, 0] = np.nan
    shown, book = known_holdings(market, lag=0, every=20)
    np.testing.assert_array_equal(np.abs(book.weights - shown[:, 0]).sum(axis=1), book.turnover)
    assert np.argwhere(shown[:, 1]).tolist() == [[2, 0], [3, 0]]


@pytest.mark.parametrize("every", [1, 2, 10])
def test_the_holdings_shown_do_not_know_the_rows_of_the_lag(market, every):
    market.iloc[130:170, 0] = np.nan
    changed, step = market.copy(), 40 // every  # the rebalance on row 143
    changed.iloc[140:] *= -2
    changed.iloc[140:150, 1] = np.nan
    old, new = (known_holdings(returns, 3, every)[0] for returns in (market, changed))
    np.testing.assert_array_equal(old[: step + 1], new[: step + 1])
    assert old[step, 1, 0]
    assert not np.allclose(old[step + 1], new[step + 1])


def test_a_loss_on_the_first_row_is_a_drawdown(backtest):
    result = backtest(two_assets([-0.2, -0.2]), ["equal"])
    assert result.summary.at["equal", "max_drawdown"] == pytest.approx(0.2)


def test_constant_accounting_weights_the_log_returns_and_says_that_it_has_no_costs(
    backtest, market
):
    result = backtest(market, ["qis"], accounting="constant", cost_bps=10)
    weights = result.weights["qis"].reindex(result.returns.index).ffill()
    expected = (weights * np.log1p(market.iloc[100:])).sum(axis=1)
    np.testing.assert_allclose(result.returns["qis"], expected, atol=1e-15)
    assert result.events["detail"].str.contains("cost_bps has no effect").any()


@pytest.mark.parametrize("accounting", ["holdings", "constant"])
@pytest.mark.slow
def test_a_total_loss_costs_the_position_and_the_asset_is_not_bought_again(
    backtest, market, accounting
):
    market.iloc[120] = 0.0
    market.iloc[120, 0] = -1.0
    result = backtest(market, ["equal", "dcc"], rebalance_every=5, accounting=accounting)
    assert result.returns["equal"].iloc[20] == pytest.approx(-1 / 6)
    assert np.isfinite(result.returns).all(axis=None)
    assert (
        result.weights["equal"].loc[market.index[121] : market.index[220]].iloc[:, 0] == 0
    ).all()
    assert result.summary["failures"].sum() == 0


def test_a_ruined_portfolio_ends_at_zero_and_is_not_ranked(backtest):
    returns = two_assets([0.01, 0.01], [-0.3, 0.3], [0.2, 0.2])
    result = backtest(returns, {"levered": Fixed([3, -2]), "equal": "equal"})
    np.testing.assert_allclose(result.weights["levered"].iloc[0], [3, -2])
    np.testing.assert_allclose(result.returns["levered"].iloc[:4], [0.01, -1, 0, 0])
    assert result.summary.at["levered", "max_drawdown"] == 1
    assert np.isnan(result.summary.at["levered", "mcs_pvalue"])
    assert "reached zero at row 101" in result.details.at["levered", "unranked_cause"]
