"""Forecasts out: `covrank.covariance` and its command."""

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank._cli.covariance import _folder_names


def test_the_forecast_is_that_of_the_last_window_or_of_the_date(config, market):
    path = config("sample", "qis")
    rows = np.log1p(market)
    for date, last in ((None, market.index[-1]), ("2010-08-01", "2010-07-30")):
        found = covrank.covariance(path, date, jobs=1)
        assert list(found) == ["sample", "qis"]
        pd.testing.assert_frame_equal(
            found["sample"], rows[:last].tail(100).cov(), check_names=False
        )
    for date, problem in (("2031-01-01", "outside the data"), ("1/2/2010", "is not valid")):
        with pytest.raises(covrank.ConfigError, match=problem):
            covrank.covariance(path, date, jobs=1)


@pytest.mark.parametrize(("lag", "dated"), [(0, True), (2, False)])
def test_written_out_and_read_back_an_estimator_gives_the_same_weights(
    config, market, cli, lag, dated
):
    returns = market if dated else market.reset_index(drop=True)
    backtest = f"window = 100\nrefit_every = 60\nlag = {lag}"
    tables = ['use = "ewma"\nlabel = "ewma 1/2"', 'use = "poet"\nfactors = 1']
    path = config(*tables, backtest=backtest, returns=returns)
    for last in returns.index[99 + lag : -1 : 60]:
        outcome = cli("covariance", path, "--out", "out", "--date", last, "--jobs", 1)
        assert outcome.status == 0, outcome.err
    for name in ("ewma_1_2", "poet"):
        tables.append(f'use = "files"\nlabel = "{name} again"\npath = "out/{name}/{{date}}.csv"')
    path = config(*tables, backtest=backtest, returns=returns)
    weights = covrank.run(path, jobs=1).weights
    np.testing.assert_allclose(weights["ewma_1_2 again"], weights["ewma 1/2"], atol=1e-12)
    np.testing.assert_allclose(weights["poet again"], weights["poet"], atol=1e-12)


def test_contributions_add_up_to_the_forecast_risk(config, market, cli, tmp_path):
    returns = market.assign(S06=market["S06"].where(market.index < "2010-12-01"))
    held = pd.Series({"S01": 0.9, "S02": 0.7, "S04": -0.3, "S06": 0.1})
    held.to_csv(tmp_path / "held.csv", header=["weight"], index_label="asset")
    path = config("sample", "diagonal", returns=returns)
    outcome = cli("covariance", path, "--out", "out", "--holdings", "held.csv", "--jobs", 1)
    assert outcome.status == 0
    assert "not counted in the risk: S06" in outcome.err
    assert "That leaves out 5% of the gross weight" in outcome.err.partition("Forecast SD")[2]
    risk = pd.read_csv(tmp_path / "out/risk.csv")
    assert list(risk) == ["estimator", "asset", "weight", "contribution", "portfolio"]
    assert set(risk["portfolio"]) == {"holdings"}
    sample = risk[risk["estimator"] == "sample"].set_index("asset")
    assert sample["weight"].to_dict() == held.to_dict()

    inside = held.drop("S06")
    rows = np.log1p(market[inside.index].tail(100))
    sd = 100 * np.sqrt(252) * (rows @ inside).std()
    betas = rows.apply((rows @ inside).cov) / (rows @ inside).var()
    np.testing.assert_allclose(sample["contribution"].dropna(), inside * betas * sd)
    assert sample["contribution"].sum() == pytest.approx(sd)


@pytest.mark.parametrize("residual", ["diagonal", "qis"])
def test_the_risk_of_each_fund_is_split_by_asset_and_by_factor(
    config, market, cli, tmp_path, residual
):
    stated = pd.DataFrame(0.0, market.index[[200, 240, 250]], [*market, "GONE"])
    stated[["S01", "S02", "GONE"]] = [[0.1, 0.1, 0], [0.5, 0.3, 0.2], [0.9, 0.1, 0]]
    stated.to_csv(tmp_path / "held.csv")
    stated.iloc[2:].to_csv(tmp_path / "later.csv")
    factors = pd.DataFrame({"all": market.mean(axis=1), "gap": market["S03"] - market["S04"]})
    factors.to_csv(tmp_path / "factors.csv")
    more = '[side.factors]\npath = "factors.csv"\nby = "date"\nkind = "returns"\n'
    for name in ("held", "later"):
        more += f'[side.{name}]\npath = "{name}.csv"\n[[fund]]\nweights = "{name}"\n'
    path = config(f'use = "observed"\nresidual = "{residual}"', "sample", more=more)
    date = market.index[245].date()
    outcome = cli("covariance", path, "--out", "out", "--date", date, "--jobs", 1)
    assert "no forecast SD of the fund later" in outcome.err

    values = stated.iloc[1] * (1 + market.iloc[241:246]).prod().reindex(
        stated.columns, fill_value=1
    )
    held = values[values != 0] / values.sum()
    risk = pd.read_csv("out/risk.csv").query("estimator == 'observed'").set_index("asset")
    assert set(risk["portfolio"]) == {"held"}
    np.testing.assert_allclose(risk["weight"][held.index], held)
    weights = held.reindex(market.columns, fill_value=0)
    matrix = pd.read_csv(f"out/observed/{date}.csv", index_col=0)
    variance = weights @ matrix @ weights
    x, f = np.log1p(market.iloc[146:246]), factors.iloc[146:246]
    exposures = np.linalg.lstsq(f - f.mean(), x - x.mean())[0] @ weights.to_numpy()
    common = exposures * (f.cov().to_numpy() @ exposures)
    split = pd.read_csv("out/factor_risk.csv")
    assert list(split) == ["estimator", "portfolio", "factor", "exposure", "contribution"]
    assert list(split["factor"]) == ["all", "gap", "specific"]
    np.testing.assert_allclose(split["exposure"], [*exposures, np.nan])
    expected = 100 * np.append(common, variance - common.sum()) * np.sqrt(252 / variance)
    np.testing.assert_allclose(split["contribution"], expected)
    assert risk["contribution"].sum() == pytest.approx(expected.sum())


def test_no_input_is_overwritten_and_a_failed_fit_is_told(config, market, cli, tmp_path):
    (tmp_path / "mine").mkdir()
    source = tmp_path / "mine" / f"{market.index[-1].date()}.csv"
    source.write_text(text := (1e4 * market.cov()).to_csv())
    (tmp_path / "bad.py").write_text("class Bad:\n    def fit(self, X):\n        1 / 0\n")
    mine = 'use = "files"\nlabel = "mine"\npath = "mine/{date}.csv"\nunit = "percent"'
    path = config(mine, "bad.py:Bad")
    assert "is an input" in cli("covariance", path, "--out", ".", "--jobs", 1).err
    assert source.read_text() == text
    outcome = cli("covariance", path, "--out", "out", "--jobs", 1)
    assert outcome.status == 3
    assert "Bad has no covariance" in outcome.err
    np.testing.assert_allclose(pd.read_csv(outcome.out.strip(), index_col=0), market.cov())


def test_labels_become_distinct_names_of_folders():
    names = _folder_names(["a b", "A/B", "..", "CON", "risk.csv", "sgf factors=3"])
    assert list(names.values()) == ["a_b", "_A_B", "_", "_CON", "_risk.csv", "sgf_factors=3"]
