"""Mandates through time: turnover, halted positions, a benchmark, and the weights to hold now."""

import re
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank._forecast import fitting
from covrank.data import simulate_market
from covrank.estimators import EWMA, Sample

GROUPS = pd.Series(list("aabbccaabb"), [f"S{i:02}" for i in range(1, 11)])
MANDATE = {
    "long_only": True,
    "max_weight": 0.3,
    "max_turnover": 0.15,
    "limits": [{"groups": "groups", "max": 0.45}],
    "side": {"groups": GROUPS},
}


@pytest.fixture
def ragged():
    """One stock is halted over two rebalances, one ends, and one is listed late."""
    returns = simulate_market(300, 10, seed=4)
    returns.iloc[150:195, 2] = returns.iloc[230:, 5] = returns.iloc[:90, 8] = np.nan
    return returns


def drifted(result, label, returns, step):
    """The weights just before the rebalance with this number."""
    start, stop = result.weights[label].index[step - 1 : step + 1]
    growth = (1 + returns.loc[start:stop].iloc[:-1].fillna(0)).prod()
    values = (result.weights[label].iloc[step - 1] * growth).to_numpy()
    return values / values.sum()


@pytest.mark.parametrize("turnover", [0.15, None])
def test_every_rebalance_is_the_optimum_that_cvxpy_finds(backtest, ragged, turnover):
    cp = pytest.importorskip("cvxpy")
    result = backtest(ragged, ["sample"], **MANDATE | {"max_turnover": turnover})
    logs, stuck = np.log1p(ragged), 0
    for step, date in list(enumerate(result.weights["sample"].index))[1:]:
        row, held = ragged.index.get_loc(date), drifted(result, "sample", ragged, step)
        free = result.investable.loc[date].to_numpy()
        frozen = (np.arange(10) == 2) & (150 < row <= 195)
        stuck += held[frozen].sum() > 0.01
        window = logs.iloc[row - 100 : row, free]
        w = cp.Variable(10)
        limits = [cp.sum(w) == 1, w >= 0, w[free] <= 0.3]
        limits += [w[~free] == np.where(frozen, held, 0)[~free]] if not free.all() else []
        limits += [cp.sum(w[np.flatnonzero(group == GROUPS)]) <= 0.45 for group in "abc"]
        if turnover:
            least = cp.Problem(cp.Minimize(cp.norm1(w - held)), limits).solve("CLARABEL")
            limits.append(cp.norm1(w - held) <= max(turnover, least + 1e-8))
        covariance = 1e4 * window.fillna(window.mean()).cov().to_numpy()
        cp.Problem(cp.Minimize(cp.quad_form(w[free], covariance)), limits).solve("CLARABEL")
        np.testing.assert_allclose(result.weights["sample"].loc[date], w.value, atol=2e-4)
    assert stuck == 2


@pytest.mark.parametrize("lag", [0, 2])
def test_turnover_gives_way_only_with_an_event(backtest, ragged, lag):
    result = backtest(ragged, ["sample"], lag=lag, **MANDATE | {"max_turnover": 0.02})
    over = result.rebalances.query("turnover > 0.02 + 1e-9")["date"]
    events = result.events.query("kind == 'turnover'")
    assert len(over) == events["count"].sum() >= 2
    assert set(events["date"]) <= set(over)


TIGHT = MANDATE | {"max_weight": 0.2, "limits": [{"groups": "groups", "max": 0.4}]}


def largest_group(result):
    return result.weights["sample"].T.groupby(GROUPS).sum().max()


@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize("ending", [[5], [0, 4, 8]], ids=["one", "as many as on a holiday"])
def test_limits_hold_when_assets_end(backtest, lag, ending):
    returns = simulate_market(170, 10, seed=4)
    returns.iloc[130:, ending] = np.nan
    result = backtest(returns, ["sample"], rebalance_every=1, lag=lag, **TIGHT)
    assert largest_group(result).max() == pytest.approx(0.4)
    assert result.weights["sample"].max(axis=None) == pytest.approx(0.2)
    assert "limit" not in set(result.events["kind"])


@pytest.mark.slow
def test_with_a_lag_a_halt_costs_a_limit_no_more_than_its_drift_and_that_is_told(backtest, ragged):
    result = backtest(ragged, ["sample"], rebalance_every=1, lag=2, **TIGHT)
    over = largest_group(result).loc[lambda total: total > 0.4 + 1e-9]
    assert 0.4 < over.max() < 0.405
    events = result.events.query("kind == 'limit' and detail.str.contains('groups')")
    assert events["count"].sum() == len(over)
    reopened = ragged.index[196:199]  # the first two of these trades have not seen its price
    assert (result.weights["sample"].loc[reopened, "S03"] > 0).tolist() == [True, True, False]


def test_an_open_market_is_traded_with_regard_to_the_shut_one(backtest):
    returns = simulate_market(200, 10, seed=4)
    returns.iloc[[30, 70, 125, 160], :4] = np.nan
    plain, walked = (
        backtest(returns, ["sample"], rebalance_every=1, **limits).weights["sample"]
        for limits in ({}, {"max_weight": 9.0})
    )
    np.testing.assert_allclose(walked, plain, atol=0.02)


def test_a_limit_that_a_halted_position_can_meet_is_not_refused(backtest, market):
    market.iloc[139, 0] = np.nan
    result = backtest(market, ["sample"], limits=[{"assets": "S01", "min": 0.3}])
    assert not result.investable["S01"].all()
    np.testing.assert_allclose(result.weights["sample"]["S01"], 0.3, rtol=0.1)


def test_a_limit_that_is_never_reached_changes_nothing(backtest, ragged):
    options = {"rebalance_every": 5, "cost_bps": 5}
    plain = backtest(ragged.dropna(axis=1), ["qis", "ewma"], **options)
    walked = backtest(ragged.dropna(axis=1), ["qis", "ewma"], max_turnover=50, **options)
    pd.testing.assert_frame_equal(walked.returns, plain.returns, atol=1e-10)
    pd.testing.assert_frame_equal(walked.scores, plain.scores, rtol=1e-8)
    pd.testing.assert_frame_equal(walked.calibration, plain.calibration, rtol=1e-6)


@pytest.mark.slow
def test_the_numbers_are_the_same_on_any_workers_and_in_any_batches(backtest, ragged, monkeypatch):
    class Falters(EWMA):  # in here, so that it travels to workers by value
        def update(self, X):
            self._updates = getattr(self, "_updates", 0) + 1
            if self._updates == 6:
                raise ArithmeticError
            return super().update(X)

    estimators = {"sample": "sample", "ewma": "ewma", "falters": Falters()}
    options = MANDATE | {"refit_every": 60, "rebalance_every": 4}
    one = backtest(ragged, estimators, **options)
    assert one.summary.at["falters", "failures"] == 3
    monkeypatch.setattr(fitting, "_BATCH_BYTES", 1)
    for other in (backtest(ragged, estimators, jobs=jobs, **options) for jobs in (1, 2)):
        for table in ("returns", "scores", "calibration", "events", "rebalances"):
            a, b = (getattr(r, table).filter(regex="^(?!detail)") for r in (one, other))
            pd.testing.assert_frame_equal(a, b, check_exact=True)


@pytest.mark.parametrize("lag", [0, 3])
def test_no_weight_under_a_turnover_limit_depends_on_later_rows(backtest, lag):
    returns, options = simulate_market(200, 10), MANDATE | {"lag": lag, "first_trade": 110}
    changed = returns.copy()
    changed.iloc[150 - lag :] *= -2
    a, b = (backtest(r, ["ewma"], rebalance_every=2, **options) for r in (returns, changed))
    moved = (a.weights["ewma"] != b.weights["ewma"]).any(axis=1)
    assert moved.idxmax() == returns.index[152]


@pytest.mark.slow
def test_a_run_under_a_turnover_limit_resumes(cli, config, market, tmp_path):
    def run(returns):
        more = "[portfolio]\nmax_turnover = 0.1"
        path = config(
            "qis", "ewma", backtest="window = 100\nrefit_every = 20", more=more, returns=returns
        )
        computed = re.search(r"Fits: (\d+) to", cli("run", path, "--out", "out", "--jobs", 1).err)
        stored, fresh = covrank.load(tmp_path / "out"), covrank.run(path, jobs=1)
        for table in ("returns", "events", "scores"):
            pd.testing.assert_frame_equal(getattr(stored, table), getattr(fresh, table))
        return int(computed[1])

    assert [run(market.iloc[:220]), run(market), run(market)] == [12, 4, 0]
    market.iloc[3, 0] += 0.05  # in the first window alone, and only the holdings carry it on
    assert run(market) == 2


@pytest.mark.slow
def test_memory_does_not_hold_a_matrix_for_each_refit(backtest):
    returns, peaks = simulate_market(420, 200), []
    for step in (60, 2):
        tracemalloc.start()
        backtest(returns, ["covm1"], window=300, refit_every=step, max_turnover=20)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 10 * 8 * 200**2


@pytest.mark.parametrize("accounting", ["holdings", "constant"])
def test_with_a_benchmark_the_weights_are_those_of_a_regression_on_it(backtest, market, accounting):
    index = simulate_market(260, 1, seed=9).iloc[:, 0] / 5 + market @ [0.5, 0.3, 0.2, 0, 0, 0]
    options = {"benchmark": "index", "side": {"index": index}, "accounting": accounting}
    result = backtest(market, {"sample": Sample()}, estimate_on="simple", **options)
    X, y = market.to_numpy()[:100], index.to_numpy()[:100]
    slopes = np.linalg.lstsq(np.c_[X[:, 1:] - X[:, :1], np.ones(100)], y - X[:, 0])[0][:-1]
    weights = np.r_[1 - slopes.sum(), slopes]
    np.testing.assert_allclose(result.weights["sample"].iloc[0], weights, atol=1e-9)
    unit = np.log1p if accounting == "constant" else np.asarray
    excess = unit(market.iloc[100]) @ weights - unit(index.iloc[100])
    assert result.returns["sample"].iloc[0] == pytest.approx(excess)
    assert "tracking error" in repr(result).lower()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda r: {"benchmark": "b", "side": {"b": r["S02"]}}, "is the asset S02"),
        (lambda r: {"benchmark": "b", "side": {"b": 100 + r["S02"]}}, "one column of returns"),
        (lambda r: {"benchmark": "b"}, r"benchmark = 'b' names no side table. Add \[side.b\]"),
        (lambda r: {"largest": 3}, "largest and size go together"),
        (lambda r: {"largest": 3, "size": "g", "side": {"g": GROUPS}}, "a number for each date"),
        (lambda r: MANDATE | {"limits": [{"assets": ["S06"], "min": 0.01}]}, "at 2010-01-04|S06"),
        (
            lambda r: MANDATE | {"limits": [{"groups": "groups", "max": 0.3}]},
            "be met at 2010-05-24",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_a_fit(backtest, ragged, spy, options, words):
    with pytest.raises(covrank.ConfigError, match=words):
        backtest(ragged, {"spy": spy}, **options(ragged))
    assert not spy.windows


def test_the_largest_are_chosen_by_the_sizes_known_then(backtest, market):
    sizes = pd.DataFrame([np.arange(6.0), -np.arange(6.0)], market.index[[0, 140]], market.columns)
    result = backtest(market, ["equal"], largest=2, size="caps", side={"caps": 10 + sizes})
    chosen = result.investable.apply(lambda row: " ".join(row.index[row]), axis=1)
    assert chosen.tolist() == 3 * ["S05 S06"] + 5 * ["S01 S02"]


@pytest.fixture
def live(config, market):
    market.iloc[-8:, 5] = np.nan
    return config("qis", "covm1", more="[portfolio]\nmax_turnover = 0.1\nlong_only = true")


def test_weights_trade_from_the_holdings_in_a_file(cli, live, tmp_path):
    (tmp_path / "held.csv").write_text("ticker,weight\nS06,0.2\nS02,0.5\nS01,0.3\n")
    outcome = cli("weights", live, "--holdings", "held.csv", "--out", "next.csv", "--jobs", 1)
    assert "kept as they are: S06" in outcome.err
    found = pd.read_csv(tmp_path / "next.csv", index_col=0)
    np.testing.assert_allclose(found.sub([0.3, 0.5, 0, 0, 0, 0.2], axis=0).abs().sum(), 0.1)
    np.testing.assert_allclose([found.sum(), found.loc["S06"]], [[1, 1], [0.2, 0.2]])
    later = covrank.weights(live, jobs=1, holdings=tmp_path / "next.csv")
    np.testing.assert_allclose((later - found).abs().sum(), 0.1)
    assert "no effect without the present holdings" in cli("weights", live, "--jobs", 1).err


def test_weights_tell_when_the_holdings_force_a_limit_to_give_way(cli, live, tmp_path):
    for held, forced in ("S01,0.5\nS02,0.5", False), ("S01,1.3\nS02,-0.3", True):
        (tmp_path / "held.csv").write_text(f"ticker,weight\n{held}\n")
        outcome = cli("weights", live, "--holdings", "held.csv", "--jobs", 1)
        assert ("qis: forced trades" in outcome.err) == forced


@pytest.mark.parametrize(
    ("holdings", "words"),
    [
        ({"S01": 60, "S02": 40}, "sum to 100"),
        ({"S01": 0.5, "AAPL": 0.5}, "holds AAPL, which the data lacks"),
        ({"S01": 0.5, "S02": np.nan}, "S02 has no number"),
        (pd.DataFrame({"qis": [1.0], "other": [1.0]}, ["S01"]), "no column for 'covm1'"),
    ],
)
def test_holdings_that_cannot_be_right_are_refused(live, holdings, words):
    with pytest.raises(covrank.ConfigError, match=words):
        covrank.weights(live, jobs=1, holdings=holdings)


@pytest.mark.parametrize(("name", "first"), [("us300", "2025-09-01"), ("china50", "2018-01-01")])
def test_the_examples_keep_their_limits_on_the_real_data(data_dir, tmp_path, name, first):
    source = Path(__file__).parents[2] / "examples/mandate" / f"{name}.toml"
    (tmp_path / "data").symlink_to(data_dir)
    path = Path(shutil.copy(source, tmp_path))
    path.write_text(path.read_text().replace("[backtest]", f"[backtest]\nfirst_trade = {first}"))
    result = covrank.run(path, jobs=1)
    assert result.summary["failures"].sum() == 0
    if name == "china50":
        assert (result.universe["assets"] == 50).all()
        return
    sectors = pd.read_csv(data_dir / "us300_groups.csv", index_col=0)["sector"]
    weights = pd.concat(result.weights)
    assert weights.T.groupby(sectors).sum().max(axis=None) == pytest.approx(0.25)
    assert result.rebalances.query("date > date.min()")["turnover"].max() == pytest.approx(0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "first"), [("futures38", "2016-01-01"), ("china30", "2020-01-01")]
)
def test_the_examples_of_other_rules_run_on_the_real_data(data_dir, tmp_path, name, first):
    source = Path(__file__).parents[2] / "examples/mandate" / f"{name}.toml"
    (tmp_path / "data").symlink_to(data_dir)
    path = Path(shutil.copy(source, tmp_path))
    path.write_text(path.read_text().replace("[backtest]", f"[backtest]\nfirst_trade = {first}"))
    result = covrank.run(path, jobs=1)
    assert result.summary["failures"].sum() == 0
    if name == "futures38":
        np.testing.assert_allclose(result.rebalances["forecast_sd"], 10)
    else:
        assert (pd.concat(result.weights) != 0).sum(axis=1).max() == 30
