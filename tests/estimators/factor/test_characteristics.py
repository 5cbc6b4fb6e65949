import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg
from scipy.stats import rankdata, zscore

from covrank.data import simulate_market
from covrank.estimators import DYNL, Characteristics, ObservedFactors, TuningWarning
from covrank.estimators._internal import Forecaster, LowRankCovariance, Window


def test_it_is_a_weighted_regression_on_the_exposures_known_before_each_row():
    X = simulate_market(30, 12).to_numpy()
    size = np.random.default_rng(0).lognormal(size=X.shape)
    model = Characteristics(["reversal"], ["size"], half_life=5, periods_per_year=12)
    model.fit(X, size=size)

    def exposures(t):
        return sm.add_constant(zscore(rankdata([size[t - 1], X[t - 1]], axis=1).T))

    root = np.clip(X.var(axis=0), *np.quantile(X.var(axis=0), [0.05, 0.95])) ** -0.5
    fits = [sm.OLS(X[t] * root, exposures(t) * root[:, None]).fit() for t in range(3, 30)]
    slopes, age = np.array([fit.params for fit in fits]), np.arange(27)[::-1]
    fast, slow = 0.5 ** (age / 5), 0.5 ** (age / 30)
    products = slopes.T * slow @ slopes
    scale = np.sqrt(np.average(slopes**2, 0, fast) / products.diagonal())
    squares = [(fit.resid / root) ** 2 for fit in fits]
    freedom = [1 - fit.get_influence().hat_matrix_diag for fit in fits]
    portfolios = [np.linalg.pinv(fit.model.exog) * root for fit in fits]
    noise = sum(
        weight * P * (own / share) @ P.T
        for weight, P, own, share in zip(slow, portfolios, squares, freedom, strict=True)
    )
    ratios, axes = linalg.eigh(products, noise)
    common = noise @ axes * np.maximum(ratios - 1, 0) @ axes.T @ noise
    B = exposures(30) * scale
    expected = B @ common @ B.T + np.diag(fast @ squares / (fast @ freedom))
    np.testing.assert_allclose(model.covariance_, expected)


def test_it_finds_a_known_model_with_more_assets_than_rows_and_stays_low_rank():
    rng = np.random.default_rng(0)
    groups, value = np.arange(600) % 4, rng.uniform(size=600)
    B = np.column_stack([np.ones(600), np.eye(4)[groups], zscore(value)])
    factors, noise = (
        rng.normal(size=(400, 6)) * [1, 0.5, 0.5, 0.5, 0.5, 0.3],
        rng.uniform(1, 2, 600),
    )
    X = factors @ B.T + rng.normal(size=(400, 600)) * noise
    model = Characteristics([], ["value"], half_life=1e6)
    forecast = Forecaster(model).fit(Window.of(X, groups=groups, value=value))
    assert isinstance(forecast, LowRankCovariance)
    assert forecast.factor_model.exposures.shape == (600, 6)
    assert forecast.loadings.shape == (600, 5)  # the groups add up to the market
    truth = B @ np.cov(factors.T) @ B.T + np.diag(noise**2)
    assert np.linalg.norm(forecast.dense() - truth) < 0.1 * np.linalg.norm(truth)
    assert np.mean(model.noise_variance_ / noise**2) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("n_groups", [1, 8])
def test_specific_risk_is_counted_once(n_groups):
    rng = np.random.default_rng(1)
    truth = 1 + 4 * np.eye(24)
    X = rng.multivariate_normal(np.zeros(24), truth, 2000)
    forecast = Characteristics(half_life=1000).fit(X, groups=np.arange(24) % n_groups).covariance_
    assert forecast.trace() == pytest.approx(truth.trace(), rel=0.05)
    assert forecast.sum() == pytest.approx(truth.sum(), rel=0.1)


def test_labels_by_date_are_the_groups_of_each_month():
    X = simulate_market(200, 12)
    sectors = pd.DataFrame(np.tile([*"abc"], (200, 4)), X.index, X.columns, dtype=object)
    model = Characteristics([], ["sectors"])
    unchanged = Characteristics([]).fit(X, groups=sectors.iloc[0]).covariance_
    np.testing.assert_allclose(model.fit(X, sectors=sectors).covariance_, unchanged)
    sectors.iloc[150:, 0] = "c"
    latest = model.fit(X, sectors=sectors).exposures_
    assert latest.iloc[0].to_dict() == {
        "market": 1,
        "sectors: a": 0,
        "sectors: b": 0,
        "sectors: c": 1,
    }
    np.testing.assert_allclose(
        Characteristics([]).fit(X, groups=sectors).covariance_, model.covariance_
    )
    backdated = Characteristics([]).fit(X, groups=sectors.iloc[-1]).covariance_
    assert not np.allclose(model.covariance_, backdated, atol=0)


@pytest.mark.parametrize("model", [DYNL(), ObservedFactors("groups")])
def test_other_estimators_take_the_latest_of_dated_groups(model):
    X = simulate_market(100, 12)
    side = {"factors": X.mean(axis=1)} if isinstance(model, ObservedFactors) else {}
    sectors = pd.DataFrame(np.tile([*"abc"], (100, 4)), X.index, X.columns)
    sectors.iloc[50:, 0] = "c"
    expected = model.fit(X, groups=sectors.iloc[-1], **side).covariance_
    np.testing.assert_array_equal(model.fit(X, groups=sectors, **side).covariance_, expected)


def test_numbered_categories_are_groups():
    codes = pd.Series([10, 20] * 6, dtype="category")
    model = Characteristics([], ["code"]).fit(simulate_market(100, 12).to_numpy(), code=codes)
    assert list(model.exposures_) == ["market", "code: 10", "code: 20"]


def test_labelled_tables_are_aligned_and_labels_become_groups():
    X = simulate_market(100, 12)
    about = pd.DataFrame({"land": [*"AAAAAABBBBBC"], "yield": np.arange(12.0)}, X.columns)
    model = Characteristics([], ["about", "size"])
    expected = model.fit(X, about=about, size=X.abs()).covariance_
    assert list(model.exposures_) == [
        *("market", "about: land: A", "about: land: B", "about: yield", "size")
    ]
    model.fit(X, about=about[::-1], size=X.abs().iloc[::-1, ::-1])
    np.testing.assert_allclose(model.covariance_, expected)


def test_what_it_cannot_use_is_named():
    X = simulate_market(100, 4)
    with pytest.warns(TuningWarning, match="too few for the styles"):
        Characteristics().fit(X)
    model = Characteristics([], ["size"])
    with pytest.warns(TuningWarning, match="'size' has missing values"):
        model.fit(X, size=[1, np.nan, 3, 2])
    assert model.exposures_["size"][1] == 0
    with pytest.raises(ValueError, match="pass that table"):
        model.fit(X)
    with pytest.raises(ValueError, match=r"'size' has shape \(7, 1\)"):
        model.fit(X, size=np.ones(7))
    with pytest.raises(ValueError, match="leave no residual"):
        model.fit(X, size=np.random.default_rng(0).normal(size=(4, 5)))
