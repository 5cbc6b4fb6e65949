"""A user's own forecasts in a run: their timing, their assets, their units and their faults."""

import hashlib
import runpy
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank import ConfigError, DataError, Forecasts
from covrank._forecast import files
from covrank._forecast.files import SuppliedForecasts
from covrank._market.events import EventLog
from covrank.data import panel_from_returns, simulate_market
from covrank.estimators import FactorCovariance

EXAMPLE = Path(__file__).parents[2] / "examples" / "own-model"


@pytest.fixture
def truth():
    return simulate_market(260, 6, seed=1, covariances=True)[1]


@pytest.fixture
def monthly(market, truth):
    """The truth on the row before each of the `backtest` fixture's rebalances."""
    return {date: truth[date] for date in market.index[99::20]}


def write(folder, matrices):
    for date, matrix in matrices.items():
        matrix.to_csv(folder / f"cov_{date:%Y%m%d}.csv")
    return Forecasts.read(folder / "cov_{date}.csv")


def supplied(forecasts, returns, lag=0, benchmark=None, **reading):
    return SuppliedForecasts(
        "mine", forecasts, panel_from_returns(returns, **reading), lag, benchmark
    )


def noted(model):
    """The text of each of a model's cautions, by its cause."""
    log = EventLog()
    model.note_cautions(log)
    return {cause: text for text, (cause, _) in log.notes.items()}


def minimum_variance(matrix):
    weights = np.linalg.solve(matrix, np.ones(len(matrix)))
    return weights / weights.sum()


def notes(result):
    return " ".join(result.events.query("kind == 'note'")["detail"])


def test_every_form_of_one_model_gives_its_weights_and_its_risk(market, backtest, tmp_path):
    rng = np.random.default_rng(0)
    assets, factors = market.columns, ["market", "size"]
    F = pd.DataFrame([[256.0, 20], [20, 49]], factors, factors)
    matrices, models = {}, {}
    for date in market.index[99::20]:
        B = pd.DataFrame(rng.normal([1, 0], 0.3, (6, 2)), assets, factors)
        risk = pd.Series(rng.uniform(15, 30, 6), assets)
        matrices[date] = (B @ F @ B.T + np.diag(risk**2)) / 252e4
        models[str(date.date())] = FactorCovariance(B[::-1], risk**2, F.iloc[::-1])
        folder = tmp_path / f"{date:%Y%m%d}"
        folder.mkdir()
        for name, table in (("B", B[::-1]), ("F", F), ("risk", risk), ("variance", risk**2)):
            table.to_csv(folder / f"{name}.csv")
    parts = {"exposures": tmp_path / "{date}/B.csv", "factor_covariance": tmp_path / "{date}/F.csv"}
    units = {"unit": "percent", "per": "year"}
    pd.concat(matrices).stack().to_csv(tmp_path / "dump.csv")
    forms = {
        "frames": Forecasts({date: m.iloc[::-1] for date, m in matrices.items()}),
        "arrays": Forecasts(
            {d.tz_localize("Asia/Tokyo"): m.to_numpy() for d, m in matrices.items()}
        ),
        "models": Forecasts(models, **units),
        "files": write(tmp_path, matrices),
        "dump": Forecasts.read(tmp_path / "dump.csv"),
        "risk": Forecasts.read(**parts, specific_risk=tmp_path / "{date}/risk.csv", **units),
        "variance": Forecasts.read(
            **parts, specific_variance=tmp_path / "{date}/variance.csv", **units
        ),
    }
    result = backtest(market, forms)
    used = list(matrices.values())[:8]
    weights = [minimum_variance(matrix) for matrix in used]
    sd = [100 * np.sqrt(252 * w @ matrix @ w) for w, matrix in zip(weights, used, strict=True)]
    for label in forms:
        np.testing.assert_allclose(result.weights[label], weights, atol=1e-12)
        np.testing.assert_allclose(
            result.rebalances.query("estimator == @label")["forecast_sd"], sd
        )
    assert notes(result) == ""
    read = sorted(tmp_path.glob("cov_*"))[:8]
    hashes = {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in read}
    assert result.meta["data"]["forecasts"]["files"] == hashes
    assert len(result.meta["data"]["forecasts"]["risk"]) == 3 * 8


@pytest.mark.parametrize(("lag", "own_lag"), [(0, 0), (2, 0), (1, 3)])
def test_a_rebalance_takes_the_newest_that_it_may_see(market, truth, backtest, lag, own_lag):
    result = backtest(market, {"mine": Forecasts(truth, lag=own_lag)}, lag=lag, rebalance_every=7)
    for date, weights in result.weights["mine"].iterrows():
        known = market.index[market.index.get_loc(date) - 1 - lag - own_lag]
        np.testing.assert_allclose(weights, minimum_variance(truth[known]))


def test_later_files_cannot_reach_a_rebalance(market, truth, backtest, tmp_path):
    dates = market.index[99:]
    forecasts = write(tmp_path, {date: truth[date] for date in dates})
    before = backtest(market, {"mine": forecasts, "sample": "sample"})
    rebalances = before.weights["mine"].index
    for date in dates[dates >= rebalances[3]]:
        other = truth[date].iloc[1:, 1:] + 1e-4 * np.eye(5)
        text = other.to_csv() if date < rebalances[-1] else "\0 not a table"
        (tmp_path / f"cov_{date:%Y%m%d}.csv").write_text(text)
    after = backtest(market, {"mine": forecasts, "sample": "sample"})
    for label in before.weights:
        same = (before.weights[label] == after.weights[label]).all(axis=1)
        assert same.tolist() == [True] * 4 + [False] * 4


def test_an_asset_that_the_model_lacks_leaves_every_universe(market, monthly, backtest):
    third = list(monthly)[2]
    monthly[third] = monthly[third].drop(index="S02", columns="S02")
    with pytest.warns(covrank.BacktestWarning, match="S02"):
        result = backtest(
            market,
            {"mine": Forecasts(monthly), "sample": "sample"},
            refit_every=40,
            rebalance_every=20,
        )
    assert result.events.query("kind == 'not_covered'")["asset"].tolist() == ["S02"]
    for weights in result.weights.values():
        assert np.flatnonzero(weights["S02"] == 0).tolist() == [2, 3]


def test_a_forecast_that_is_too_old_or_not_yet_known_is_refused(
    market, monthly, backtest, tmp_path
):
    early = dict(list(monthly.items())[:3])
    forecasts = write(tmp_path, early)
    with pytest.raises(
        ConfigError,
        match=r"cov_20100716.csv \(2010-07-16\), is too old, at 80 rows where max_age is 60",
    ):
        backtest(market, {"mine": forecasts})
    assert len(backtest(market, {"mine": Forecasts(early, max_age=100)}).weights["mine"]) == 8
    with pytest.raises(ConfigError, match=f"first_trade = {market.index[102].date()} or later"):
        backtest(market, {"mine": Forecasts(monthly, lag=2)})


def test_a_matrix_must_be_positive_definite_on_the_universe_alone(
    market, monthly, backtest, tmp_path
):
    twin = [*market.columns, "S01"]
    names = [*market.columns, "twin"]
    singular = {
        d: pd.DataFrame(m.loc[twin, twin].to_numpy(), names, names) for d, m in monthly.items()
    }
    forecasts = write(tmp_path, singular)
    assert (
        not backtest(market.assign(twin=market["S01"]), {"mine": forecasts})
        .summary["failures"]
        .any()
    )
    with pytest.raises(DataError, match=r"cov_20100521.csv \(2010-05-21\).*not positive definite"):
        backtest(market.assign(twin=market["S01"].to_numpy()[::-1]), {"mine": forecasts})


@pytest.mark.parametrize(
    ("part", "text", "problem"),
    [
        ("F", ",a,b\na,1.0,2.0\nb,2.0,1.0", "not positive semidefinite"),
        ("B", "S01,a,1.0\nS02,a,1.0\nS02,c,1.0", "exposures to c, which"),
        ("risk", "S01,0.01\nS02,-99.0", "S02 is negative"),
        ("risk", None, "this date is missing"),
    ],
)
def test_a_faulty_part_of_a_factor_model_is_named(market, tmp_path, part, text, problem):
    sound = {
        "B": "S01,a,1.0\nS02,b,1.0",
        "F": ",a,b\na,1.0,0.0\nb,0.0,1.0",
        "risk": "S01,0.1\nS02,0.1",
    }
    for date, texts in (("20100104", sound), ("20100201", sound | {part: text})):
        for name in filter(texts.get, texts):
            (tmp_path / f"{name}.{date}").write_text(texts[name])
    keys = {"exposures": "B", "factor_covariance": "F", "specific_risk": "risk"}
    model = supplied(
        Forecasts.read(**{k: tmp_path / f"{v}.{{date}}" for k, v in keys.items()}), market
    )
    assert model.coverage([10]).tolist() == [[True] * 2 + [False] * 4]
    with pytest.raises(DataError, match=rf"'mine': .*{part}\.\S+ \(2010-02-01\).*{problem}"):
        model.coverage([30])


@pytest.mark.parametrize(
    ("scale", "stated", "advice"),
    [
        (1e4, {}, 'unit = "percent" and per = "row"'),
        (252, {}, 'unit = "decimal" and per = "year"'),
        (1, {"unit": "percent", "per": "year"}, 'unit = "decimal" and per = "row"'),
        (21, {"per": "year"}, "Check unit and per"),
    ],
)
def test_wrong_units_are_a_caution(market, monthly, backtest, scale, stated, advice):
    forecasts = Forecasts({date: scale * matrix for date, matrix in monthly.items()}, **stated)
    with pytest.warns(covrank.BacktestWarning, match=f"units seem wrong.*{advice}.*2010-"):
        backtest(market, {"mine": forecasts})


def test_units_that_are_wrong_in_one_file_or_one_part_are_a_caution(market, monthly):
    def cautions(forecasts, returns, rows):
        model = supplied(forecasts, returns)
        model.coverage(rows)
        return noted(model).get("units", "")

    monthly[market.index[139]] *= 1e4
    assert "units seem to change" in (
        found := cautions(Forecasts(monthly), market, range(100, 260, 20))
    )
    assert "2010-07-16" in found
    returns = simulate_market(260, 40, factors=1)
    for risk, factor, told in (
        (25**2, 256, ""),
        (25, 256, "specific risk"),
        (25**2, 0.0256, "factors' risk"),
    ):
        model = FactorCovariance(np.ones(40), risk, factor)
        found = cautions(Forecasts({returns.index[200]: model}, "percent", "year"), returns, [250])
        assert told in found
        assert bool(found) == bool(told)


def test_dates_between_rows_and_rows_without_dates(market, truth):
    friday, saturday = pd.Timestamp("2010-07-30"), pd.Timestamp("2010-07-31")
    monday = market.index.get_loc(friday) + 1
    older, newer = truth["2010-06-30"], truth[friday]
    everything = np.arange(6)
    model = supplied(Forecasts({"2010-06-30": older, saturday: newer}), market)
    model.coverage([monday])
    np.testing.assert_array_equal(model.at(monday, everything), older)
    np.testing.assert_array_equal(model.at(monday + 1, everything), newer)
    assert "day without a row" in noted(model)["forecasts_wait"]

    hours = market.set_axis(
        pd.DatetimeIndex([d + pd.Timedelta(hours=h) for d in market.index[:130] for h in (10, 15)])
    )
    for returns, dates, first in (
        (hours, market.index[[0, 50]], 102),
        (market.to_numpy(), [0, 50], 51),
    ):
        matrices = dict(zip(dates, (older.to_numpy(), newer.to_numpy()), strict=True))
        model = supplied(Forecasts(matrices), returns, periods_per_year=504)
        np.testing.assert_array_equal(model.at(first - 1, everything), older)
        np.testing.assert_array_equal(model.at(first, everything), newer)
    with pytest.raises(DataError, match="have no dates"):
        supplied(Forecasts({0: older}), market)


def test_numeric_codes_match_with_or_without_their_leading_zeros(market, truth):
    codes = [1, 2, 651, 600519, 600036, 300750]
    matrix = pd.DataFrame(truth[market.index[0]].to_numpy(), codes, codes)
    forecasts = Forecasts({market.index[0]: matrix.iloc[::-1, ::-1]})
    model = supplied(forecasts, market.set_axis([f"{code:06}" for code in codes], axis=1))
    np.testing.assert_array_equal(model.at(100, np.arange(6)), matrix)
    with pytest.raises(DataError, match=r"none of the data's assets: it has 300750.*the data S01"):
        supplied(forecasts, market).coverage([100])


def test_a_model_that_has_the_benchmark_forecasts_returns_in_excess_of_it(market):
    rng = np.random.default_rng(0)
    names = ["index", *market.columns]
    model = FactorCovariance(pd.DataFrame(rng.normal(size=(7, 2)), names), rng.uniform(1, 2, 7))
    active = np.hstack([-np.ones((6, 1)), np.eye(6)])
    for matrix in (model, pd.DataFrame(np.asarray(model), names, names)):
        forecasts = Forecasts({market.index[0]: matrix}, "percent")
        found = supplied(forecasts, market, benchmark="index").at(100, np.arange(6))
        np.testing.assert_allclose(found, 1e-4 * active @ np.asarray(model) @ active.T)
    unconverted = supplied(forecasts, market, benchmark="other")
    unconverted.coverage([100])
    assert "taken to be of returns in excess" in noted(unconverted)["forecasts_in_excess"]


def test_forecasts_beyond_the_memory_allowed_are_read_again(market, monthly, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_KEPT_BYTES", 500)
    model = supplied(write(tmp_path, monthly), market)
    model.coverage(range(100, 260, 20))
    for row in range(100, 260, 20):
        np.testing.assert_array_equal(model.at(row, np.arange(6)), monthly[market.index[row - 1]])
    write(tmp_path, {date: 2 * matrix for date, matrix in monthly.items()})
    with pytest.raises(DataError, match="changed while it was in use"):
        model.at(200, np.arange(6))


def test_a_factor_model_stays_low_rank_through_a_run(backtest):
    n_assets = 3000
    returns = simulate_market(60, n_assets, factors=1)
    model = FactorCovariance(np.ones(n_assets), 625.0, 256.0)
    forecasts = Forecasts({returns.index[0]: model}, "percent", "year")
    tracemalloc.start()
    backtest(returns, {"mine": forecasts}, window=30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n_assets**2 / 2


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        ('use = "files"', "give either path, or exposures"),
        ('use = "files"\npath = "a"\nspecific_risk = "b"', "this has path, specific_risk"),
        ('use = "files"\npath = "a"\nunits = "percent"', "Did you mean 'unit'"),
        ('use = "files"\npath = "a"\nper = "month"', "'row' or 'year'"),
        ('use = "files"\npath = "cov.csv"', "no such file.*{date}"),
        ('use = "blend"\nestimators = ["qis", "files"]', "cannot stand inside another"),
    ],
)
def test_a_faulty_table_is_refused(config, table, problem):
    with pytest.raises((ConfigError, DataError), match=problem):
        covrank.run(config("qis", table), jobs=1)


@pytest.mark.slow
def test_in_the_example_the_truth_wins_and_is_calibrated(tmp_path, cli):
    shutil.copy(EXAMPLE / "own-model.toml", tmp_path)
    script = (EXAMPLE / "make_files.py").read_text()
    (tmp_path / "make_files.py").write_text(script.replace("(1500, 20,", "(700, 20,"))  # for speed
    runpy.run_path(str(tmp_path / "make_files.py"), run_name="__main__")
    result = covrank.run("own-model.toml", jobs=1)
    qlike = result.scores.query("loss == 'qlike'").set_index("estimator")
    assert qlike["value"].idxmin() == "truth"
    assert qlike.index[qlike["in_mcs"]].tolist() == ["truth"]
    calibration = result.calibration.query("estimator == 'truth'")
    assert "fund" in set(calibration["portfolio"])
    assert ((calibration["bias_low"] < 1) & (calibration["bias_high"] > 1)).all()

    shown = cli("inspect", "own-model.toml").out
    assert "one triangle, mirrored" in shown
    assert "the latest has 20 of the data's 20" in shown
    assert (
        "exposures, 20 × 3 on 2012-01-31" in cli("inspect", "files/vendor/exposures.20120131").out
    )


def test_correlations_are_not_taken_for_covariances_in_other_units(backtest, market):
    model = covrank.Forecasts({market.index[50]: market.iloc[:51].corr()})
    with pytest.warns(covrank.BacktestWarning, match="as in a matrix of correlations"):
        result = backtest(market, {"model": model, "qis": "qis"})
    assert not result.events["detail"].str.contains("Try unit").any()
