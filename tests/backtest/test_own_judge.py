"""The judge of risk parity and of a target SD."""

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank import ConfigError, Select

SDS = np.array([0.004, 0.008, 0.01, 0.015, 0.02])
CORRELATION = 0.7 * np.eye(5) + 0.3
TRUTH = CORRELATION * np.outer(SDS, SDS)
WRONG = CORRELATION * np.outer(SDS**2, SDS**2) / 0.01**2  # its SDs are the true ones squared
RETURNS = pd.DataFrame(
    np.random.default_rng(0).multivariate_normal(np.zeros(5), TRUTH, 830),
    pd.bdate_range("2015-01-01", periods=830),
    list("ABCDE"),
)
BUDGETS = pd.Series([0.1, 0.1, 0.2, 0.2, 0.4], RETURNS.columns)
PARITY = {"rule": "risk_parity", "budgets": "b", "side": {"b": BUDGETS}}


class Fixed:
    def __init__(self, covariance):
        self.covariance = covariance

    def fit(self, X):
        self.covariance_ = self.covariance
        return self


def run(more=(), **options):
    estimators = {"wrong": Fixed(WRONG), "truth": Fixed(TRUTH)} | dict(more)
    defaults = {"refit_every": 50, "replications": 100, "estimate_on": "simple"}
    return covrank.backtest(RETURNS, estimators, 30, **defaults | options)


def inverse_variance(covariance, held):
    return 1 / np.diag(covariance) / (1 / np.diag(covariance)).sum()


@pytest.fixture(scope="module")
def parity():
    return run(**PARITY)


@pytest.mark.parametrize(
    "rule", [PARITY, PARITY | {"target_sd": 10}, {"target_sd": 10}], ids=["parity", "both", "sd"]
)
def test_own_is_the_qlike_of_the_unscaled_portfolio_less_the_log_weights(rule):
    result = run(**rule)
    for label, matrix in (("truth", TRUTH), ("wrong", WRONG)):
        held = result.weights[label].iloc[0]
        w = held / held.sum()
        variance = w @ matrix @ w
        expected = np.log(variance) + (RETURNS.iloc[30:] @ w) ** 2 / variance
        expected -= 2 * BUDGETS @ np.log(w) if "rule" in rule else 0
        np.testing.assert_allclose(result.losses["own"][label], expected)
    assert result.summary["in_mcs"].to_dict() == {"truth": True, "wrong": False}
    assert list(result.scores["loss"].iloc[-2:]) == ["own", "own"]


def test_the_least_sd_would_crown_the_wrong_matrix(parity):
    assert parity.summary["sd"].idxmin() == "wrong"
    assert parity.summary.index[0] == "truth"


@pytest.mark.parametrize(
    ("options", "loss", "scored"),
    [
        ({}, "variance", False),
        (PARITY, "own", True),
        (PARITY | {"loss": "variance"}, "variance", True),
        ({"target_sd": 5}, "own", True),
        ({"rule": inverse_variance}, "qlike", False),
        ({"rule": inverse_variance, "target_sd": 5}, "qlike", True),
    ],
)
def test_the_rule_chooses_the_judge_unless_the_user_does(options, loss, scored):
    result = run(first_trade=780, **options)
    assert (result.meta["config"]["ranking"]["loss"], "own" in result.judges) == (loss, scored)


def test_own_is_refused_under_minimum_variance_but_may_name_a_users_loss():
    with pytest.raises(ConfigError, match='"own" needs rule = "risk_parity" or a target_sd'):
        run(loss="own")
    result = run(first_trade=780, loss="own", losses={"own": lambda covariance, X: X[:, 0]})
    np.testing.assert_array_equal(result.losses["own"]["truth"], RETURNS["A"].iloc[780:])


def test_select_goes_by_the_judge_of_the_rule_unless_it_names_one():
    among = ["wrong", "truth"]
    result = run({"usual": Select(among), "by sd": Select(among, loss="variance")}, **PARITY)
    last = result.events.query("kind == 'selected'").groupby("estimator")["detail"].last()
    assert last.to_dict() == {"usual": "truth", "by sd": "wrong"}


@pytest.mark.parametrize("rule", [PARITY, {"target_sd": 10}], ids=["parity", "sd"])
def test_a_failed_fit_is_scored_by_the_rules_portfolio_for_the_forecast_of_equal(rule):
    class FailsOnce(Fixed):
        def fit(self, X):
            if X[-1, 0] == RETURNS.iat[79, 0]:
                raise ArithmeticError("no")
            return super().fit(X)

    result = run({"fails": FailsOnce(TRUTH)}, **rule)
    losses = result.losses["own"]
    w = BUDGETS**0.5 / (BUDGETS**0.5).sum() if "rule" in rule else np.full(5, 0.2)
    variance = RETURNS.iloc[50:80].var().mean() * w @ w
    expected = np.log(variance) + (RETURNS.iloc[80:130] @ w) ** 2 / variance
    expected -= 2 * BUDGETS @ np.log(w) if "rule" in rule else 0
    np.testing.assert_allclose(losses["fails"].iloc[50:100], expected)
    assert losses["fails"].iloc[100:].equals(losses["truth"].iloc[100:])
    assert result.details["ranked"].all()


@pytest.mark.slow
def test_a_stored_run_is_ranked_again_by_own(parity, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(covrank.reports, "html_report", lambda run: "")
    monkeypatch.setattr(covrank.reports, "comparison_page", lambda runs, loss: "")
    part = covrank.load(parity.save(tmp_path / "whole")).between(RETURNS.index[500])
    values = part.scores.query("loss == 'own'").set_index("estimator")["value"]
    np.testing.assert_allclose(values, parity.losses["own"].iloc[470:].mean()[values.index])
    assert list(part.summary.index) == ["truth", "wrong"]
    compared = cli("compare", tmp_path / "whole", part.save(tmp_path / "part"), "--format", "csv")
    assert [line.count("truth") for line in compared.out.splitlines()] == [0, 1, 0, 1, 0]


def test_details_has_a_rules_figures_only_where_they_apply(parity):
    targeted = run(target_sd=10).details
    assert list(targeted) == [*parity.details, "sd_over_target"]
    assert targeted.at["truth", "sd_over_target"] == pytest.approx(1, abs=0.06)
    assert targeted.at["wrong", "sd_over_target"] > 2
    assert run(first_trade=730, max_assets=2).details["positions"].tolist() == [2, 2]


def test_a_sale_into_cash_counts_as_turnover():
    def in_and_out(covariance, held):
        return np.full(5, 0.0 if held.any() else 0.2)

    result = run(rule=in_and_out, accounting="constant")
    figures = result.summary.loc["truth", ["turnover", "gross_leverage"]]
    assert figures.tolist() == pytest.approx([1, 0.5])
    # Equal weights stand in while it holds nothing, so every row is scored.
    variance = TRUTH.mean()
    expected = np.log(variance) + RETURNS.iloc[30:].mean(axis=1) ** 2 / variance
    np.testing.assert_allclose(run(rule=in_and_out, target_sd=5).losses["own"]["truth"], expected)


def test_portfolios_that_are_the_index_tie():
    index = pd.DataFrame([BUDGETS], RETURNS.index[[0]])
    result = run(benchmark="index", side={"index": index})
    assert result.summary["in_mcs"].all()
    assert result.details["same_as"].tolist() == ["", result.summary.index[0]]
    assert result.tests.at[0, "pvalue"] == 1
    assert result.summary["ir"].isna().all()
    assert "nan" not in " ".join(covrank.reports.headline(result)).split()
