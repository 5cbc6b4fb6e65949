"""The judges and calibration, from a backtest to its verdict."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import covrank
from covrank import ConfigError, model_confidence_set, reports
from covrank._config.settings import Ranking
from covrank._evaluation.calibration import bias, calibrate
from covrank._evaluation.confidence_set import confidence_sets
from covrank.data import read_panel

LOSSES = ["variance", "horizon", "qlike", "frobenius"]
BETAS = np.linspace(0.2, 1.6, 8)
TRUTH = 1e-4 * (np.outer(BETAS, BETAS) + np.diag(np.linspace(0.5, 2, 8)))


class Fixed:
    def __init__(self, covariance):
        self.covariance = covariance

    def fit(self, X):
        self.covariance_ = self.covariance
        return self


def gaussian(rows, seed=0):
    values = np.random.default_rng(seed).multivariate_normal(np.zeros(8), TRUTH, rows)
    return pd.DataFrame(values, pd.bdate_range("2010-01-01", periods=rows), list("ABCDEFGH"))


def run(returns, estimators, **options):
    defaults = {"window": 30, "refit_every": 100, "replications": 200, "estimate_on": "simple"}
    return covrank.backtest(returns, estimators, **(defaults | options))


@pytest.fixture(scope="module")
def result():
    return run(gaussian(2030), {"sample": "sample", "truth": Fixed(TRUTH), "equal": "equal"})


def test_the_true_covariance_wins_by_every_judge_and_is_calibrated(result):
    values = result.scores.pivot(index="estimator", columns="loss", values="value")
    assert values.idxmin().to_dict() == dict.fromkeys(LOSSES, "truth")
    members = result.scores.query("in_mcs and loss != 'horizon'")
    assert set(members["estimator"]) == {"truth"}
    truth = result.calibration.query("estimator == 'truth'")
    assert list(truth["portfolio"]) == ["own", "equal", "random"]
    np.testing.assert_allclose(truth["bias"], 1, atol=0.05)
    assert (truth["coverage_pvalue"] > 0.01).all()
    sample = result.calibration.set_index(["estimator", "portfolio"]).loc["sample", "own"]
    assert sample["bias_low"] > 1.2
    assert sample["coverage_pvalue"] < 0.001
    assert reports.cautions(result) == []


def test_each_value_and_set_follows_from_the_losses(result):
    returns, scores = result.returns, result.scores.set_index(["loss", "estimator"])
    sums = returns.rolling(21).sum().iloc[20:]
    for loss, rows, per_year in (("variance", returns, 252), ("horizon", sums, 12)):
        pd.testing.assert_frame_equal(result.losses[loss], (rows - rows.mean()) ** 2, atol=1e-15)
        sd = 100 * per_year**0.5 * rows.std()
        np.testing.assert_allclose(scores.loc[loss, "value"][sd.index], sd)
    for loss in ("qlike", "frobenius"):
        means = result.losses[loss].mean()
        np.testing.assert_allclose(scores.loc[loss, "value"][means.index], means)
    for loss in LOSSES:
        alone = model_confidence_set(result.losses[loss], replications=200)
        if loss == "horizon" and alone.block_length < 41:
            alone = model_confidence_set(result.losses[loss], replications=200, block_length=41)
        assert scores.loc[loss, "mcs_pvalue"].to_dict() == alone.pvalues.to_dict()


def test_the_span_test_is_a_t_test_of_eight_spans_against_each_judges_best(result):
    scores = result.scores.set_index(["loss", "estimator"])["span_pvalue"]
    for loss in LOSSES:
        rows = result.losses[loss]
        means = pd.DataFrame(
            [rows.iloc[span].mean() for span in np.array_split(range(len(rows)), 8)]
        )
        means = means if loss == "qlike" else np.log(means)
        assert np.isnan(scores[loss, "truth"])
        for rival in ("sample", "equal"):
            expected = stats.ttest_rel(means[rival], means["truth"]).pvalue
            assert scores[loss, rival] == pytest.approx(expected)
    assert result.details["span_pvalue"].dropna().equals(scores["variance"].dropna())
    assert (result.details["span_lead"].dropna() > 0).all()


def test_net_adds_the_costs_to_the_price_of_risk():
    estimators = {"sample": "sample", "steady": Fixed(TRUTH + 1e-3 * np.eye(8))}
    options = {"window": 60, "refit_every": 5, "cost_bps": 100, "risk_aversion": 4}
    result = run(gaussian(500), estimators, loss="net", **options)
    gross = result.gross_returns
    paid = result.rebalances.pivot(index="date", columns="estimator", values="cost")
    paid = paid.reindex(gross.index, fill_value=0) * (1 + gross)
    losses = 2 * (gross - gross.mean()) ** 2 + paid
    np.testing.assert_allclose(result.losses["net"], losses)
    scores = result.scores.pivot(index="estimator", columns="loss", values="value")
    np.testing.assert_allclose(scores["net"], 25_200 * losses.mean())
    assert (scores["variance"].idxmin(), result.summary.index[0]) == ("sample", "steady")
    summary = result.summary.sort_index()
    np.testing.assert_allclose(summary["annual_cost"], 25_200 * paid.mean())
    np.testing.assert_allclose(summary["annual_turnover"], summary["turnover"] * 87 * 252 / 440)
    assert list(result.scores["loss"].iloc[-2:]) == ["net", "net"]


def test_the_horizon_sd_does_not_depend_on_the_day_on_which_the_sums_start():
    returns = gaussian(600)
    returns.iloc[300:305] -= 0.06
    returns.iloc[305:310] += 0.06
    values = [
        run(returns, ["equal"], first_trade=first, horizon=10, replications=10).scores["value"][1]
        for first in (30, 35)
    ]
    assert values[0] == pytest.approx(values[1], rel=0.01)


def test_the_bootstrap_of_overlapping_sums_keeps_its_size():
    """Blocks of 1 row are asked for, which on these losses would reject most true nulls."""
    settings = Ranking(block_length=1, replications=200)
    noise = np.random.default_rng(0).standard_normal((100, 600, 2))
    tables = [pd.DataFrame(rows).rolling(10).sum().dropna() ** 2 for rows in noise]
    for block, low, high in ((19, 4, 20), (1, 35, 100)):
        sets = confidence_sets([(table, block) for table in tables], settings)
        assert low <= sum(bool(found.excluded) for found in sets) <= high


@pytest.mark.parametrize(("hits", "zone"), [(4, "green"), (5, "amber"), (9, "amber"), (10, "red")])
def test_the_zone_is_basels_for_the_last_250_rows(hits, zone):
    z = np.zeros(700)
    z[100:350:20] = z[450 : 450 + hits] = -3
    [row] = calibrate({"own": pd.DataFrame({"a": z})}, [], 21).itertuples()
    assert (row.zone, row.worst_year) == (zone, (pd.Series(z) < 0).rolling(250).sum().max())


def test_calibration_is_the_naive_formulas_on_the_rows_that_were_forecast():
    z = pd.DataFrame(np.random.default_rng(0).standard_t(5, (900, 3)), columns=list("abc"))
    z.loc[100:199, "b"] = z["c"] = np.nan
    z.loc[500:503, "a"] = -3
    table = calibrate({"own": z}, [], 5).set_index("estimator")
    for label in "ab":
        known, row = z[label].dropna(), table.loc[label]
        hits = (known < stats.norm.ppf(0.01)).sum()
        likelihoods = stats.binom.logpmf(hits, len(known), [hits / len(known), 0.01])
        sums = known.rolling(5).sum()
        assert row["horizon_bias"] == pytest.approx(np.sqrt((sums**2).mean() / 5))
        assert row["bias"] == pytest.approx(np.sqrt((known**2).mean()))
        assert row[["bias_low", "bias_high"]].tolist() == pytest.approx(bias(known)[1:3])
        assert row["exceedances"] == hits / len(known)
        assert row["coverage_pvalue"] == pytest.approx(
            stats.chi2.sf(-2 * np.diff(likelihoods)[0], 1)
        )
        below = (known < stats.norm.ppf(0.01)).to_numpy()
        independence = stats.chi2_contingency(
            pd.crosstab(below[:-1], below[1:]), correction=False, lambda_="log-likelihood"
        )
        assert row["independence_pvalue"] == pytest.approx(independence.pvalue)
        assert row["worst_year"] == pd.Series(below).rolling(250).sum().max()
        gaussian_tail = stats.norm.expect(ub=stats.norm.ppf(0.01), conditional=True)
        assert row["shortfall"] == pytest.approx(known[below].mean() / gaussian_tail)
    assert table.loc["c"].drop("portfolio").isna().all()


def test_the_bias_on_sums_shows_the_risk_that_single_rows_hide():
    """Each return has half of the shock before it, so long sums have 1.8 times the variance."""
    shocks = gaussian(3031)
    returns = ((shocks + 0.5 * shocks.shift()) / 1.25**0.5).dropna()
    result = run(returns, {"truth": Fixed(TRUTH)}, refit_every="never", horizon=10)
    equal = result.calibration.set_index("portfolio").loc["equal"]
    assert equal["bias"] == pytest.approx(1, abs=0.04)
    assert equal["horizon_bias"] == pytest.approx((1 + 0.8 * 0.9) ** 0.5, abs=0.08)
    assert result.between(returns.index[-199]).calibration["horizon_bias"].isna().all()


@pytest.mark.parametrize("rows", [3, 20, 21])
def test_no_fund_is_judged_on_under_21_rows(rows):
    returns = gaussian(130)
    held = pd.DataFrame(1 / 8, returns.index[[-rows - 1]], returns.columns)
    result = run(returns, ["qis", "equal"], side={"f": held}, funds=[{"weights": "f"}])
    figures = result.calibration.query("portfolio == 'f'")[["bias", "bias_low", "zone"]]
    assert result.standardised["f"]["qis"].count() == rows
    assert set(figures.notna().to_numpy().ravel()) == {rows == 21} == {"fund:f" in result.judges}


def test_the_intervals_of_an_sd_and_of_its_ratio_hold_the_truth(result):
    details = result.details
    weights = {label: result.weights[label].iloc[0] for label in ("truth", "equal")}
    sd = {label: 100 * (252 * w @ TRUTH @ w) ** 0.5 for label, w in weights.items()}
    for label, truth in sd.items():
        assert 0.9 * truth < details.at[label, "sd_low"] < truth
        assert truth < details.at[label, "sd_high"] < 1.1 * truth
    low, high = details.loc["equal", ["sd_ratio_low", "sd_ratio_high"]]
    assert 1 < low < sd["equal"] / sd["truth"] < high < 1.15 * low


@pytest.fixture(scope="module")
def rivals():
    """One has the right portfolio from a matrix of the wrong size; the other is a little off."""
    return {"scaled": Fixed(9 * TRUTH), "near": Fixed(TRUTH + 1e-4 * np.diag(BETAS[::-1] ** 2))}


def test_the_loss_gives_the_order_the_set_and_the_verdict(rivals):
    usual, chosen = (run(gaussian(1500), rivals, loss=loss) for loss in ("variance", "qlike"))
    assert list(usual.summary.index) == ["scaled", "near"]
    assert "near comes first by QLIKE and Frobenius" in reports.headline(usual)[-1]
    assert chosen.summary["in_mcs"].to_dict() == {"near": True, "scaled": False}
    assert list(chosen.summary.index) == ["near", "scaled"]
    assert list(chosen.summary) == list(usual.summary)
    assert chosen.details.at["scaled", "sd_ratio"] < 1
    by_name = (
        each.scores.set_index(["estimator", "loss"]).sort_index() for each in (usual, chosen)
    )
    pd.testing.assert_frame_equal(*by_name)
    assert reports.headline(chosen)[0].startswith("near forecast the whole matrix best")
    assert "model confidence set, by QLIKE" in " ".join(repr(chosen).split())


@pytest.mark.slow
def test_compare_takes_the_loss(cli, rivals, tmp_path, monkeypatch):
    monkeypatch.setattr(reports, "html_report", lambda run: "")
    runs = [run(gaussian(1500), rivals, name=loss, loss=loss) for loss in ("variance", "horizon")]
    folders = [each.save(tmp_path / each.meta["name"]) for each in runs]
    for options, order in (([], ["scaled", "near"]), (["--loss", "qlike"], ["near", "scaled"])):
        table = pd.read_csv(io.StringIO(cli("compare", *folders, "--format", "csv", *options).out))
        assert list(table["estimator"]) == 2 * order
        assert list(table["rank"]) == [1, 2, 1, 2]
    assert list(table["in_mcs"]) == [True, False, True, False]
    assert table["value"][0] == pytest.approx(runs[0].losses["qlike"]["near"].mean())
    assert "QLIKE above the winner" in (tmp_path / "runs/comparison/report.html").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "a month, gives 7 sums of the 160 out-of-sample rows: set horizon between 2 and 8"),
        ({"horizon": 1}, "horizon = 1 is under 2 rows"),
        ({"periods_per_year": 12}, "a month, is under 2 rows"),
    ],
)
def test_a_horizon_without_enough_sums_is_left_out_or_refused(
    backtest, market, spy, options, words
):
    with pytest.raises(ConfigError, match=words):
        backtest(market, [spy], loss="horizon", **options)
    assert spy.windows == []
    result = backtest(market, ["qis"], **options)
    assert list(result.losses) == list(result.scores["loss"]) == ["variance", "qlike", "frobenius"]
    told = any("is not judged" in text for text in reports.cautions(result))
    assert told == ("horizon" in options)


def test_a_loss_that_overflows_is_rejected_and_spoils_no_other_verdict():
    result = run(gaussian(300), {"huge": Fixed(1e170 * TRUTH), "a": "sample", "b": Fixed(TRUTH)})
    by_it = run(gaussian(300), {"huge": Fixed(1e170 * TRUTH), "b": Fixed(TRUTH)}, loss="frobenius")
    assert "the 90% model confidence set rejects huge" in reports.html_report(by_it)
    frobenius = result.scores.query("loss == 'frobenius'").set_index("estimator")
    assert frobenius.loc["huge", ["value", "mcs_pvalue", "in_mcs"]].tolist() == [np.inf, 0, False]
    assert frobenius.at["b", "in_mcs"]
    assert "nan" not in reports.html_report(result).partition("<main>")[2].split()


@pytest.mark.parametrize("loss", LOSSES)
def test_a_verdict_that_rests_on_bad_prices_names_them(loss):
    returns, calm_a = gaussian(1030), TRUTH.copy()
    calm_a[0, 0] *= 4
    estimators = {"truth": Fixed(TRUTH), "wary": Fixed(calm_a)}
    clean = run(returns, estimators, loss=loss)
    assert clean.summary.index[0] == "truth"
    assert clean.decisive.empty
    returns.loc[["2011-03-15", "2012-07-02"], "A"] = 0.9, 1.2
    spoilt = run(returns, estimators, loss=loss)
    assert spoilt.summary.index[0] == "wary"
    caution = reports.cautions(spoilt)[0]
    assert "2011-03-15 (A +90%) and 2012-07-02 (A +120%)" in caution
    assert (spoilt.decisive["lead_without"] < 0.02 * spoilt.decisive["lead"]).all()
    if loss == "variance":
        sd = spoilt.returns.drop(spoilt.decisive["date"]).std()
        assert f"wary is {1 - sd['truth'] / sd['wary']:.1%} behind" in caution


def test_no_row_decides_between_two_routes_to_one_portfolio():
    returns = gaussian(300)
    returns.iloc[200, 0] = 0.9
    nudged = TRUTH.copy()
    nudged[0, 0] *= 1 + 1e-9
    result = run(returns, {"a": Fixed(TRUTH), "b": Fixed(nudged)}, loss="net", cost_bps=5)
    assert list(result.details["same_as"]) == ["", result.summary.index[0]]
    assert result.decisive.empty


@pytest.mark.slow
def test_on_msci_the_daily_lead_is_gone_in_monthly_sums(data_dir):
    panel = read_panel(data_dir / "msci.csv", kind="prices")
    result = covrank.backtest(panel, ["sample", "qis", "ewnl"], 1000, replications=1000)
    values = result.scores.pivot(index="estimator", columns="loss", values="value")
    assert result.summary["in_mcs"].to_dict() == {"ewnl": True, "qis": False, "sample": False}
    assert values["horizon"].idxmax() == "ewnl"
    assert "sample comes first by 21-day SD" in reports.headline(result)[-1]
    assert any("autocorrelated" in text for text in reports.cautions(result))
    assert result.decisive.empty
