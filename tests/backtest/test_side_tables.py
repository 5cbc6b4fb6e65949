"""Side tables: what an estimator gets, what is refused, and that nothing looks ahead."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import covrank
from covrank.data import SideSource, read_side_table, side_table, simulate_market
from covrank.estimators import Blend, check_estimator


@pytest.fixture
def asker():
    """Gives an estimator that lists what it is handed for the name `table`."""

    class Asker:
        calls = []  # noqa: RUF012  shared with the copies that the engine makes

        def fit(self, X, y=None, *, table, assets, dates, missing, absent="default"):
            self.calls.append({"X": X, "table": table.copy(), "dates": dates, "assets": assets})
            self.calls[-1] |= {"missing": missing, "absent": absent}
            self.covariance_ = np.eye(X.shape[1])
            table.iloc[0] = np.nan
            return self

    return Asker()


def causes(result):
    return set(result.events["cause"])


def notes(result):
    return " ".join(result.events.query("kind == 'note'")["detail"])


def noise(like, columns=("a", "b"), seed=0):
    values = np.random.default_rng(seed).normal(0, 0.01, (len(like), len(columns)))
    return pd.DataFrame(values, getattr(like, "index", like), list(columns))


def test_tables_are_cut_to_the_rows_and_assets_of_the_window(backtest, market, asker):
    market.iloc[:130, 2] = market.iloc[50, 0] = np.nan
    table = noise(market, market.columns[::-1])
    backtest(market, {"first": asker, "second": asker}, side={"table": table}, lag=2)
    got = asker.calls[1]  # after a rival that wrote to its own copy
    assets = market.columns.delete(2)
    pd.testing.assert_frame_equal(got["table"], table.iloc[:100][assets], check_freq=False)
    assert list(got["assets"]) == list(assets)
    assert list(got["dates"]) == list(market.index[:100])
    np.testing.assert_array_equal(got["missing"], market.iloc[:100][assets].isna())
    assert type(got["X"]) is np.ndarray
    assert got["absent"] == "default"


@pytest.mark.parametrize("wrapping", ["frame", "transposed", "other assets", "file"])
def test_assets_are_matched_by_name_however_a_table_is_wrapped(
    backtest, market, asker, tmp_path, wrapping
):
    table = 1 + noise(market, ["OTHER", *market.columns[::-1]])
    table.to_csv(tmp_path / "table.csv")
    wrapped = {
        "frame": lambda: side_table(table, lag=1),
        "transposed": lambda: side_table(table.T, lag=1),
        "other assets": lambda: side_table(table, lag=1, assets=["X", "Y"]),
        "file": lambda: read_side_table(SideSource(path=tmp_path / "table.csv", lag=1)),
    }[wrapping]()
    options = {"first_trade": 101, "refit_every": "never", "largest": 6, "size": "table"}
    backtest(market, {"a": asker}, side={"table": wrapped}, **options)
    np.testing.assert_allclose(asker.calls[0]["table"], table[market.columns][:100])


def test_a_table_whose_columns_are_not_matched_to_the_assets_gets_a_caution(
    backtest, market, asker
):
    table = noise(market, market.columns)
    for unmatched in (side_table(table, by="date"), table.add_suffix(" US")):
        result = backtest(market, {"a": asker}, side={"table": unmatched}, refit_every="never")
        assert "not matched to the assets" in notes(result)


def test_a_table_by_asset_gets_cautions(backtest, market, asker):
    labels = pd.Series(list("xyxyx"), market.columns[:0:-1])
    result = backtest(market, {"a": asker}, side={"table": labels, "spare": labels})
    assert asker.calls[0]["table"].tolist()[1:] == list("xyxyx")
    assert "side_undated" in causes(result)
    assert "no value for S01" in notes(result)
    assert "'spare' is unused" in notes(result)


@pytest.mark.parametrize("lag", [0, 3])
def test_values_are_taken_as_last_known(backtest, market, asker, lag):
    ends = pd.date_range("2009-10-31", "2010-12-31", freq="ME")
    table = pd.Series(np.arange(len(ends)) + 5.0, ends)
    side = {"table": side_table(table, lag=lag)}
    result = backtest(market, {"a": asker}, side=side, first_trade=110)
    expected = table.reindex(market.index, method="ffill").shift(lag)
    np.testing.assert_array_equal(asker.calls[0]["table"], expected.iloc[10:110])
    assert "side_stale" not in causes(result)
    assert "side_stale" in causes(backtest(market, {"a": asker}, side={"table": table[:5]}))


@pytest.mark.parametrize("kind", ["values", "returns"])
@pytest.mark.parametrize(
    ("own", "rows", "lag"), [("B", "B", 1), ("B", "B", 7), ("B", "W-FRI", 2), ("ME", "ME", 3)]
)
def test_a_lagged_table_serves_the_first_rows_from_before_the_data(
    backtest, asker, kind, own, rows, lag
):
    table = noise(pd.date_range("2005-01-03", periods=500, freq=own))
    on_rows = (1 + table).resample(rows).prod() - 1
    on_rows = on_rows if kind == "returns" else table.resample(rows).last()
    side = {"table": side_table(table, kind=kind, lag=lag)}
    backtest(noise(on_rows.iloc[10:90], "ABC", 1), {"a": asker}, window=40, side=side)
    np.testing.assert_allclose(asker.calls[0]["table"], on_rows.shift(lag)[10:50], atol=1e-14)


def test_weeks_that_are_dated_by_their_first_day_get_a_caution(backtest, asker):
    side = {"table": side_table(noise(pd.bdate_range("2005-01-01", periods=500)), kind="returns")}
    for day in ("MON", "FRI"):
        returns = noise(pd.date_range("2005-02-01", periods=80, freq=f"W-{day}"), "ABC")
        result = backtest(returns, {"a": asker}, window=40, side=side)
        assert ("dated on Mondays" in notes(result)) == (day == "MON")


def test_sizes_that_end_early_get_a_caution(backtest, market):
    caps = 1 + noise(market, market.columns)[::20]
    for table in (caps, caps[:4]):
        result = backtest(market, ["equal"], largest=3, size="caps", side={"caps": table})
        assert ("'caps' has long gaps" in notes(result)) == (table is not caps)


@pytest.mark.parametrize("rule", ["W-WED", "BME"])
def test_returns_are_compounded_to_the_rows_of_the_data(backtest, asker, rule):
    daily = noise(pd.bdate_range("2005-01-01", "2012-12-26"))
    expected = ((1 + daily).resample(rule).prod() - 1).iloc[1:]
    returns = noise(expected, "ABC", 1)
    backtest(returns, {"a": asker}, window=40, side={"table": side_table(daily, kind="returns")})
    np.testing.assert_allclose(asker.calls[0]["table"], expected.iloc[:40], atol=1e-14)


def test_months_are_matched_whichever_day_names_them(backtest, asker):
    table = noise(pd.date_range("2005-01-31", periods=90, freq="ME"))
    returns = noise(pd.date_range("2005-01-01", periods=90, freq="BME"), "ABC", 1)
    backtest(returns, {"a": asker}, window=40, side={"table": side_table(table, kind="returns")})
    np.testing.assert_array_equal(asker.calls[0]["table"], table.iloc[:40])


def test_a_days_value_is_not_known_during_that_day(backtest, asker):
    days = pd.bdate_range("2020-01-01", periods=41)
    hours = pd.DatetimeIndex(
        [day + pd.Timedelta(hours=h) for day in days[1:] for h in (10, 12, 14)]
    )
    side = {"table": pd.Series(np.arange(41.0), days)}
    backtest(noise(hours, "ABC"), {"a": asker}, window=60, side=side, periods_per_year=756)
    np.testing.assert_array_equal(asker.calls[0]["table"], np.arange(60) // 3)


def test_returns_of_a_skipped_row_go_to_the_next_as_the_assets_do(backtest, market, asker):
    table = market[["S01"]].copy()
    market.iloc[60, 1:] = np.nan
    side = {"table": side_table(table, by="date", kind="returns")}
    backtest(market, {"a": asker}, side=side, estimate_on="simple")
    assert market.index[60] not in asker.calls[0]["dates"]
    np.testing.assert_allclose(asker.calls[0]["table"]["S01"], asker.calls[0]["X"][:, 0])


def test_a_closed_day_of_a_table_of_returns_is_zero_with_a_caution(backtest, market, asker):
    table = side_table(noise(market).drop(market.index[7]), kind="returns")
    result = backtest(market, {"a": asker}, side={"table": table})
    assert asker.calls[0]["table"].iloc[7].tolist() == [0, 0]
    assert f"no return on 1 of the data's rows, first {market.index[7]:%F}" in notes(result)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.iloc[5:], "'table' has no value of 'a' known on 2010-01-04"),
        (lambda t: t.iloc[:200], "no return of 'a' on 2010-10-11 or later.*end = 2010-10-08"),
        (lambda t: t.drop(t.index[50:70]), "such as 2010-03-15 to 2010-04-09"),
        (lambda t: t.iloc[[*range(0, 260, 5), 259]], "at least as frequent"),
        (lambda t: t.reset_index(drop=True), "the data has dates, and it has none"),
    ],
)
def test_dates_that_a_table_lacks_are_refused_before_a_fit(backtest, market, asker, change, words):
    table = side_table(change(noise(market)), by="date", kind="returns")
    with pytest.raises(covrank.ConfigError, match=words):
        backtest(market, {"a": asker}, side={"table": table})
    assert not asker.calls


def test_a_name_without_a_table_is_refused_before_a_fit(backtest, market, asker, spy):
    for estimator in (asker, Blend(["qis", asker])):
        with pytest.raises(covrank.ConfigError, match=r"'a' needs the side table 'table'.*'tabel'"):
            backtest(market, {"spy": spy, "a": estimator}, side={"tabel": noise(market)})
    assert not spy.windows
    with pytest.raises(covrank.ConfigError, match="cannot be named 'dates'"):
        backtest(market, ["qis"], side={"dates": noise(market)})
    with pytest.raises(covrank.ConfigError, match="none of the data's assets"):
        backtest(market, {"a": asker}, side={"table": pd.Series({"AAPL": "x"})})


class Tilted:
    """Every value of its tables that it has ever been handed moves its weights."""

    def fit(self, X, *, vol, factors):
        self._sum = 0
        return self.update(X, vol=vol, factors=factors)

    def update(self, X, *, vol, factors):
        assert len(vol) == len(factors) == len(X)
        self._sum += vol.sum().to_numpy() + factors.to_numpy().sum() * np.arange(X.shape[1])
        self.covariance_ = np.diag(2 + np.sin(self._sum))
        return self


@pytest.mark.slow
@settings(max_examples=12)
@given(t=st.integers(44, 70), lag=st.integers(0, 2), late=st.integers(0, 2), step=st.integers(1, 3))
def test_no_later_value_of_a_table_moves_an_earlier_weight(t, lag, late, step):
    returns = simulate_market(80, 4)

    def weights(first_changed):
        vol, factors = noise(returns, returns.columns), noise(returns, seed=1)
        vol.iloc[first_changed:] += 0.01
        factors.iloc[first_changed:] += 0.01
        side = {
            "vol": side_table(vol[::step], by="date and asset", lag=late),
            "factors": side_table(factors, kind="returns", lag=late),
        }
        estimators = {"alone": Tilted(), "blend": Blend([Tilted(), "ewma"])}
        schedule = {"first_trade": 40, "refit_every": 15, "rebalance_every": 1, "lag": lag}
        found = covrank.backtest(returns, estimators, 30, side=side, replications=10, **schedule)
        return pd.concat(found.weights, axis=1)

    moved = (weights(t - lag - late) != weights(80)).any(axis=1).to_numpy()
    assert not moved[: t - 40 + 1].any()
    assert moved[t - 40 + 1]


PLUGIN = """
import numpy as np

class Tilt:
    def fit(self, X, *, signal):
        self.covariance_ = np.diag(1 + signal.to_numpy().sum() ** 2 * np.arange(X.shape[1]))
        return self
"""


@pytest.mark.slow
def test_a_fit_is_keyed_by_the_values_that_it_saw(cli, config, market, tmp_path):
    (tmp_path / "tilt.py").write_text(PLUGIN)
    more = '[side.signal]\npath = "signal.csv"\nby = "date"'
    path = config("qis", "tilt.py:Tilt", backtest="window = 100\nrefit_every = 40", more=more)
    signal, counts = noise(market), []
    for row in (0, 259, 5, 210):  # the last three are in no window, the first one, the last one
        signal.iloc[row] += 0.1
        signal.to_csv(tmp_path / "signal.csv")
        counts += re.findall(r"Fits: (\d+) to", cli("run", path, "--jobs", 1).err)
    assert counts == ["8", "0", "1", "1"]
    inverse = 1 / (1 + signal.iloc[-100:].to_numpy().sum() ** 2 * np.arange(6))
    np.testing.assert_allclose(covrank.weights(path, jobs=2)["Tilt"], inverse / inverse.sum())


def test_skfolios_implied_covariance_runs_and_passes_the_checks(backtest):
    moments = pytest.importorskip("skfolio.moments")
    returns = simulate_market(330, 4)
    implied = (returns.ewm(span=30).std() * 252**0.5).bfill()
    estimator = moments.ImpliedCovariance(volatility_risk_premium_adj=1.0)
    result = backtest(returns, {"implied": estimator}, window=300, side={"implied_vol": implied})
    direct = estimator.fit(np.log1p(returns.iloc[:300]), implied_vol=implied.iloc[:300])
    expected = np.linalg.solve(direct.covariance_, np.ones(4))
    np.testing.assert_allclose(result.weights["implied"].iloc[0], expected / expected.sum())
    check_estimator(estimator)


def test_the_checks_make_up_the_tables_that_a_plugin_names():
    class Own:
        def fit(self, X, *, desk, sample_weight=None):
            same = np.equal.outer(desk.to_numpy(), desk.to_numpy())
            self.covariance_ = np.cov(X.T, aweights=sample_weight) * same
            return self

    check_estimator(Own)
    with pytest.raises(AssertionError, match="fit: ValueError"):
        check_estimator(Own, side={"desk": "date"})
