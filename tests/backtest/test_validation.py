"""`covrank validate`: its checks, its diagnosis, its files and its refusals."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import covrank
from covrank._market.timing import Age
from covrank._validation.judging import age_check, coverage_check, risk_checks
from covrank._validation.scores import standardised_parts
from covrank.estimators import FactorCovariance
from covrank.reports._validation import _headline

WINDOW = 30
BAND = (0.85, 1.15)
FACTORS = ["market", "<i>momentum</i>", "banks", "mines"]
VENDOR = """
[[estimator]]
use = "files"
label = "vendor"
exposures = "exposures.csv"
factor_covariance = "factors.csv"
specific_variance = "specific.csv"
"""
FUND = """
side.held = { path = "held.csv", by = "date and asset" }
fund = [{ weights = "held" }]
"""
GROUPS = """
side.sectors = { path = "sectors.csv", by = "asset" }
validation.groups = "sectors"
"""
REFERENCE = 'ranking.reference = "vendor"\n'


@dataclass
class Desk:
    """A market of 12 stocks, its true model with singular exposures, and a fund."""

    folder: Path
    returns: pd.DataFrame
    exposures: pd.DataFrame
    factors: pd.Series
    specific: pd.Series
    sectors: pd.Series
    held: pd.DataFrame
    deliveries: pd.Index

    @property
    def matrix(self):
        return self.exposures * self.factors @ self.exposures.T + np.diag(self.specific)

    def write(self, keys=FUND, estimators=VENDOR):
        factors = pd.DataFrame(np.diag(self.factors), FACTORS, FACTORS).rename_axis("factor")
        parts = {"exposures": self.exposures, "factors": factors, "specific": self.specific}
        for name, part in parts.items():
            table = pd.concat(dict.fromkeys(self.deliveries, part), names=["date"])
            table.to_csv(self.folder / f"{name}.csv")
        for name in ("returns", "held", "sectors"):
            getattr(self, name).to_csv(self.folder / f"{name}.csv")
        path = self.folder / "desk.toml"
        data = 'data = { path = "returns.csv", kind = "returns" }\n'
        backtest = (
            f'backtest = {{ window = {WINDOW}, refit_every = 100, estimate_on = "simple" }}\n'
        )
        path.write_text(data + backtest + keys + estimators)
        return path

    def validate(self, *texts, **options):
        return covrank.validate(self.write(*texts), **{"jobs": 1} | options)


@pytest.fixture
def desk(tmp_path):
    rng = np.random.default_rng(4)
    assets = pd.Index([f"S{number:02}" for number in range(12)], name="asset")
    dates = pd.bdate_range("2020-01-01", periods=WINDOW + 400, name="date")
    sectors = pd.Series(["banks", "mines"] * 6, assets, name="sector")
    columns = [np.ones(12), rng.normal(size=12), sectors == "banks", sectors == "mines"]
    exposures = pd.DataFrame(np.column_stack(columns), assets, FACTORS)
    factors = pd.Series([1e-4, 4e-5, 2e-5, 2e-5], FACTORS)
    specific = pd.Series(rng.uniform(3e-5, 6e-5, 12), assets, name="variance")
    returns = rng.normal(size=(len(dates), 4)) * factors.to_numpy() ** 0.5 @ exposures.to_numpy().T
    returns += rng.normal(size=returns.shape) * specific.to_numpy() ** 0.5
    held = pd.DataFrame(np.tile(rng.dirichlet(np.ones(12)), (len(dates), 1)), dates, assets)
    returns = pd.DataFrame(returns, dates, assets)
    return Desk(tmp_path, returns, exposures, factors, specific, sectors, held, dates[9::300])


def check(found, name, portfolio="held"):
    table = found.checks
    return table[(table["check"] == name) & (table["portfolio"].fillna("") == portfolio)]


def dense_parts(exposures, specific, matrix, rows):
    """The standardised factor returns and residuals, as the formulas are written."""
    weighted = exposures.T @ np.diag(1 / specific)
    P = np.linalg.pinv(weighted @ exposures, rcond=1e-12) @ weighted
    M = np.eye(len(matrix)) - exposures @ P
    return [rows @ A.T / np.sqrt(np.abs(np.diag(A @ matrix @ A.T))) for A in (P, M)]


def test_a_true_model_passes_with_the_figures_of_the_plain_formulas(desk):
    found = desk.validate()
    assert (found.status, found.as_of, len(found.faults)) == ("pass", desk.returns.index[-1], 0)
    weights = desk.held.iloc[0]
    z = (desk.returns @ weights)[WINDOW:] / np.sqrt(weights @ desk.matrix @ weights)
    biases = check(found, "bias")
    assert list(biases["rows"]) == [63, 250, 400]
    np.testing.assert_allclose(
        biases["value"], [np.sqrt((z[-n:] ** 2).mean()) for n in (63, 250, 400)]
    )
    hits = int((z[-250:] < stats.norm.ppf(0.01)).sum())
    low, high = stats.binomtest(hits, 250).proportion_ci()
    figures = check(found, "exceedances")[["value", "low", "high"]].iloc[0]
    np.testing.assert_allclose(figures, [hits, 250 * low, 250 * high])
    years = found.diagnosis.query("part == 'year'").set_index("name")["bias"]
    assert list(years.index) == ["held 2020", "held 2021"]
    np.testing.assert_allclose(years, np.sqrt((z**2).groupby(z.index.year).mean()))


@pytest.mark.slow
def test_the_diagnosis_equals_the_dense_formulas_on_the_assets_that_have_a_value(desk):
    desk.returns.iloc[[50, 51, 180], 3] = np.nan
    found = desk.validate(GROUPS).diagnosis.set_index(["part", "name"])["bias"]
    # An asset without a price is not in the universe of the next row either.
    returns = desk.returns.mask(desk.returns.shift().isna())[WINDOW:]
    factors, residuals = [], []
    for _, row in returns.iterrows():
        names = row.dropna().index
        model = desk.exposures.loc[names], desk.specific[names], desk.matrix.loc[names, names]
        moves, own = dense_parts(*map(np.asarray, (*model, row[names])))
        factors.append(moves)
        residuals.append(pd.Series(own, names))
    parts = {
        "asset": returns / np.sqrt(np.diag(desk.matrix)),
        "specific": pd.DataFrame(residuals),
    }
    np.testing.assert_allclose(found["factor"][FACTORS], np.sqrt(np.square(factors).mean(axis=0)))
    for part, z in parts.items():
        for sector, names in desk.sectors.groupby(desk.sectors).groups.items():
            assert found[part, sector] == pytest.approx(np.sqrt(np.nanmean(z[names] ** 2)))


def test_mimicking_portfolios_suit_any_units_and_skip_what_cannot_vary():
    rng = np.random.default_rng(0)
    exposures = np.column_stack([rng.normal(size=(9, 2)), np.arange(9) == 0, np.zeros(9)])
    specific, rows = rng.uniform(1, 2, 9), rng.normal(size=(5, 9))
    matrix = exposures @ exposures.T + np.diag(specific)
    with np.errstate(all="ignore"):
        moves, own = dense_parts(exposures, specific, matrix, rows)
    units = np.array([1e9, 1e-3, 1, 1])
    named = pd.DataFrame(exposures * units, columns=list("abcd"))
    factors, residuals = standardised_parts(
        FactorCovariance(named, specific, np.diag(units**-2)), rows
    )
    np.testing.assert_allclose(factors[:, :3], moves[:, :3])
    np.testing.assert_allclose(residuals[:, 1:], own[:, 1:])
    assert np.isnan(factors[:, 3]).all()  # No asset is exposed to it.
    assert np.isnan(residuals[:, 0]).all()  # It is alone in its industry.


@pytest.mark.slow
def test_two_planted_faults_are_named_first_as_text_on_the_page(desk):
    desk.factors[FACTORS[1]] /= 9
    desk.specific[desk.sectors == "mines"] /= 4
    found = desk.validate(
        FUND + GROUPS + REFERENCE, VENDOR + '[[estimator]]\nuse = "sample"', out=desk.folder / "out"
    )
    named = found.faults[["part", "name"]].head(2).to_numpy().tolist()
    assert named == [["factor", FACTORS[1]], ["specific", "mines"]]
    page = (desk.folder / "out/validation.html").read_text("utf-8")
    assert "<i>" not in page
    assert 0 < page.index("the factor &lt;i&gt;momentum") < page.index("the specific risk of mines")
    assert page.count("<svg") >= 2


@pytest.mark.slow
def test_each_row_takes_the_newest_forecast_that_it_may_see(desk):
    ewma = '[[estimator]]\nuse = "ewma"'
    found = desk.validate("", ewma, jobs=2, cache=desk.folder / "cache")
    assert found.to_json() == desk.validate("", ewma, cache=desk.folder / "cache").to_json()
    daily = covrank.backtest(
        desk.returns,
        ["ewma", "equal"],
        WINDOW,
        refit_every=100,
        rebalance_every=1,
        estimate_on="simple",
        replications=50,
    )
    z = (found.returns / found.forecast_sd)["equal"]
    np.testing.assert_allclose(z, daily.standardised["equal"]["ewma"])
    assert (
        list(found.checks["status"][found.checks["check"].isin(["age", "covered"])]) == ["pass"] * 2
    )


def test_the_test_starts_on_the_first_row_that_may_see_a_forecast(desk):
    desk.deliveries = desk.returns.index[199::200]
    assert desk.validate().returns.index[0] == desk.returns.index[200]
    found = desk.validate(FUND, VENDOR + "lag = 2")
    assert found.returns.index[0] == desk.returns.index[202]


@pytest.mark.slow
def test_a_failed_model_has_status_4_and_strict_json(desk, cli):
    desk.factors /= 4
    desk.specific /= 4
    outcome = cli("validate", desk.write(), "--json", "--jobs", 1)
    assert outcome.status == 4
    said = " ".join(outcome.err.split())
    assert "Failed: the fund held has a bias (realised over forecast risk) of " in said
    assert "of the last 250 rows, which is in Basel’s red zone." in said
    folder = Path("runs/desk-validation")
    assert outcome.out == (folder / "validation.json").read_text()
    content = json.loads(outcome.out, parse_constant=pytest.fail)
    assert list(content) == ["status", "as_of", "checks", "diagnosis"]
    assert (content["status"], content["as_of"]) == ("fail", str(desk.returns.index[-1].date()))
    for name, header in (
        ("checks", "check portfolio rows value low high status"),
        ("diagnosis", "estimator part name bias bias_low bias_high"),
    ):
        table = pd.read_csv(folder / f"{name}.csv")
        assert list(table) == header.split()
        pd.testing.assert_frame_equal(pd.DataFrame(content[name]), table)


def test_late_files_and_uncovered_holdings_fail_and_are_put_in_words(desk):
    desk.deliveries = desk.returns.index[[29, 349, 359, 369]]
    desk.held = desk.held.iloc[:-31:20].copy()
    desk.held.loc[:] = [0.2, *[0.08] * 10, 0]
    desk.exposures, desk.specific = desk.exposures[1:], desk.specific[1:]
    found = desk.validate()
    assert check(found, "age", "")[["value", "status"]].to_numpy().tolist() == [[60, "fail"]]
    assert check(found, "age")[["value", "status"]].to_numpy().tolist() == [[49, "warn"]]
    values = desk.held.iloc[-1] * (1 + desk.returns[-49:]).prod()
    share = 1 - values.iloc[0] / values.sum()
    assert check(found, "covered")["value"].item() == pytest.approx(share)
    assert _headline(found) == [
        "Fail: as of 2021-08-24, vendor fails 2 of 7 checks.",
        "Failed: the newest forecast is 60 rows old, where the usual spacing is 10 and the limit "
        "is 30.",
        f"Failed: the model covers {share:.2%} of the gross weight of the fund "
        "held, where 95% is the least. It lacks S00.",
        "Warning: the newest holdings of the fund held are 49 rows old, where the usual spacing "
        "is 20.",
    ]


def test_a_rival_neither_narrows_the_coverage_nor_wins_unseen(desk):
    matrices = dict.fromkeys(desk.deliveries, desk.matrix.iloc[1:, 1:])
    pd.concat(matrices, names=["date"]).to_csv(desk.folder / "rival.csv")
    desk.factors *= 9
    rival = '[[estimator]]\nuse = "files"\nlabel = "rival"\npath = "rival.csv"\n'
    found = desk.validate(FUND + REFERENCE, VENDOR + rival + '[[estimator]]\nuse = "select"')
    assert check(found, "covered")[["value", "status"]].to_numpy().tolist() == [[1, "pass"]]
    assert found.rivals[["estimator", "better"]].to_numpy().tolist() == [
        ["rival", True],
        ["vendor", False],
    ]
    assert any("backtest: select" in caution for caution in found.cautions)


@pytest.mark.parametrize(
    ("rows", "scale", "statuses"),
    [
        (1000, 1.0, "pass pass pass"),
        (1000, 1.14, "pass pass pass"),
        (1000, 1.17, "pass warn warn"),
        (1000, 1.5, "warn fail fail"),
        (1000, 0.6, "warn fail fail"),
        (100, 1.0, "pass warn warn"),
        (63, 3.0, "warn warn warn"),
        (10, 1.0, "warn warn warn"),
        (0, 1.0, "warn warn warn"),
    ],
)
def test_the_statuses_of_a_bias(rows, scale, statuses):
    checks = list(risk_checks("f", scale * (-1.0) ** np.arange(rows), BAND))
    assert [each.status for each in checks[:3]] == statuses.split()
    assert [each.is_short for each in checks] == [rows < 63, *[rows < 250] * 3]


@pytest.mark.parametrize(
    ("rows", "hits", "status"),
    [
        (300, 4, "pass"),
        (300, 5, "warn"),
        (300, 9, "warn"),
        (300, 10, "fail"),
        (249, 0, "warn"),
        (60, 9, "warn"),
    ],
)
def test_exceedances_go_by_basels_zones_on_the_last_250_rows(rows, hits, status):
    z = np.zeros(rows)
    z[:-250] = z[rows - hits :] = -2.4
    *_, found = risk_checks("f", z, BAND)
    assert (found.value, found.status) == (hits, status)


def test_the_statuses_of_ages_and_coverage():
    ages = [age_check(None, Age(age, 20)).status for age in (30, 31, 60, 61)]
    assert ages == ["pass", "warn", "warn", "fail"]
    assert age_check(None, Age(2, 1), lag=2).status == "pass"
    assert age_check(None, Age(11, 20), max_age=10).status == "fail"
    weights = pd.Series({"a": 0.55, "b": -0.4, "c": 0.05, "d": 0.0})
    found = [
        coverage_check("f", weights, pd.Index(list(names)), 0.95) for names in ("abc", "ab", "ac")
    ]
    assert [each.status for each in found] == ["pass", "warn", "fail"]
    assert found[2].value == pytest.approx(0.6)
    assert coverage_check("f", 0 * weights, weights.index, 0.95).status == "warn"


def test_too_few_rows_are_said_to_be_too_few(desk):
    desk.returns = desk.returns[: WINDOW + 12]
    found = desk.validate()
    assert found.status == "warn"
    assert "has 12 rows, too few to judge its bias, which takes 250" in repr(found)
    assert json.loads(found.to_json())["checks"][1]["low"] is None


@pytest.mark.parametrize(
    ("keys", "estimators", "problem"),
    [
        ("", VENDOR + '[[estimator]]\nuse = "qis"', "as in reference = "),
        ('ranking.reference = "vendr"', VENDOR, "Did you mean 'vendor'"),
        (
            'ranking.reference = "select"',
            VENDOR + '[[estimator]]\nuse = "select"',
            "makes its own forecasts",
        ),
        ("", VENDOR + "lag = 500", "earlier forecasts"),
        ('validation.groups = "sector"', VENDOR, r"Add \[side.sector\]"),
        (FUND + 'validation.groups = "held"', VENDOR, "one label for each asset"),
        ("validation.bias = [1.15, 0.85]", VENDOR, "one on each side of 1"),
        ("validation.min_covered = 95", VENDOR, "min_covered"),
    ],
)
def test_bad_input_is_refused_with_its_mend(desk, keys, estimators, problem):
    with pytest.raises(covrank.ConfigError, match=problem):
        desk.validate(keys, estimators)


def test_a_fund_that_starts_today_has_too_few_rows_and_is_still_covered(desk):
    desk.held = desk.held[-1:]
    statuses = desk.validate().checks.groupby("check")["status"].agg(set).to_dict()
    assert statuses == {
        "age": {"pass"},
        "bias": {"warn"},
        "covered": {"pass"},
        "exceedances": {"warn"},
    }


def test_no_input_is_overwritten(desk):
    desk.sectors.to_csv(desk.folder / "checks.csv")
    with pytest.raises(covrank.ConfigError, match="is an input"):
        desk.validate(GROUPS.replace("sectors.csv", "checks.csv"), out=desk.folder)


PLUGIN = """
import pathlib
import numpy as np

class Mine:
    def fit(self, X):
        with open(pathlib.Path(__file__).with_name("fits.log"), "a") as log:
            log.write("x")
        if X[-1, 0] == 0.0125:
            raise ValueError("no luck")
        self.covariance_ = np.cov(X.T)
        return self

    def update(self, X):
        self.covariance_ = 0.99 * self.covariance_ + 0.01 * X.T @ X
        return self
"""
MINE = '[[estimator]]\nuse = "mine.py:Mine"'


def test_a_model_without_a_forecast_today_fails_and_one_without_any_is_refused(desk):
    (desk.folder / "mine.py").write_text(PLUGIN)
    desk.returns.iloc[-1, 0] = 0.0125
    found = desk.validate(FUND, MINE)
    assert check(found, "covered")[["value", "status"]].to_numpy().tolist() == [[0, "fail"]]
    desk.returns.iloc[WINDOW - 1 :: 100, 0] = 0.0125
    with pytest.raises(covrank.ConfigError, match=r"no forecast for any row.*no luck"):
        desk.validate(FUND, MINE)


def test_a_warm_cache_fits_only_new_rows_and_never_serves_other_holdings(desk):
    (desk.folder / "mine.py").write_text(PLUGIN)
    log, cache, whole = desk.folder / "fits.log", desk.folder / "cache", desk.returns
    desk.returns = whole[:-20]
    desk.validate(FUND, MINE, cache=cache)
    desk.returns = whole
    desk.held.iloc[150] = 1 / 12
    log.write_text("")
    warm = desk.validate(FUND, MINE, cache=cache)
    assert len(log.read_text()) == 3  # for the other holdings, for the new rows, and for today
    assert warm.to_json() == desk.validate(FUND, MINE).to_json()
