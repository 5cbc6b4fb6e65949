import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from covrank.estimators import QIS, ObservedFactors, TuningWarning
from covrank.estimators._covariance.low_rank import LowRankCovariance
from covrank.estimators._internal import Forecaster, Window

RESIDUALS = ["diagonal", "qis", "groups"]


def market(n=120, p=9):
    rng, dates = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=n)
    factors = pd.DataFrame(rng.normal(0.001, 0.01, (n, 3)), dates, ["Mkt", "SMB", "HML"])
    factors["SMB"] += 0.5 * factors["Mkt"]
    groups = pd.Series(np.arange(p) % 3, [f"A{i}" for i in range(p)]).map("G{}".format)
    noise = rng.normal(0, 0.01, (n, p)) + rng.normal(0, 0.01, (n, 3))[:, np.arange(p) % 3]
    X = factors.to_numpy() @ rng.normal(0.5, 0.5, (3, p)) + noise
    return pd.DataFrame(X, dates, groups.index), factors, groups


def regressions(X, factors):
    return [sm.OLS(X[asset], sm.add_constant(factors)).fit() for asset in X]


def test_the_regression_is_that_of_statsmodels():
    X, factors, _ = market()
    model, fits = ObservedFactors("diagonal").fit(X, factors=factors), regressions(X, factors)
    slopes, noise = np.array([f.params.iloc[1:] for f in fits]), [f.mse_resid for f in fits]
    np.testing.assert_allclose(model.loadings_, slopes)
    np.testing.assert_allclose(model.intercept_, [f.params["const"] for f in fits])
    np.testing.assert_allclose(model.noise_variance_, noise)
    np.testing.assert_allclose(model.factor_covariance_, factors.cov())
    expected = slopes @ factors.cov().to_numpy() @ slopes.T + np.diag(noise)
    np.testing.assert_allclose(model.covariance_, expected)


def test_a_halt_does_not_book_the_factors_move_as_noise():
    X, factors, _ = market()
    missing = np.zeros(X.shape, dtype=bool)
    missing[[0, 1, *range(50, 60), 119], 2] = True
    X.iloc[60, 2] = X.iloc[50:61, 2].sum()
    X = X.mask(missing, X.mean(), axis=1)
    with pytest.warns(TuningWarning, match="leaves gaps out"):
        model = ObservedFactors("diagonal").fit(X, factors=factors, missing=missing)
    usable = np.r_[3:50, 61:119]
    halted = regressions(X.iloc[usable], factors.iloc[usable])[2]
    np.testing.assert_allclose(model.loadings_[2], halted.params.iloc[1:])
    np.testing.assert_allclose(model.noise_variance_[2], halted.mse_resid)
    np.testing.assert_allclose(model.noise_variance_[3], regressions(X, factors)[3].mse_resid)


@pytest.mark.filterwarnings("ignore:the window of")
@pytest.mark.parametrize("shape", [(120, 9), (30, 28), (30, 100)])
@pytest.mark.parametrize("residual", ["qis", "groups"])
def test_residuals_are_shrunk_with_the_degrees_of_freedom_that_they_have(shape, residual):
    X, factors, groups = market(*shape)
    fits, n = regressions(X, factors), len(X) - 4
    errors = np.column_stack([fit.resid for fit in fits])
    # n + 1 centred rows with the residuals' sums of squares and products
    axes = np.linalg.svd(sm.add_constant(factors))[0][:, 4:]
    centred = np.linalg.svd(np.ones((n + 1, 1)))[0][:, 1:] @ axes.T @ errors
    expected = np.cov([fit.fittedvalues for fit in fits])
    for group in groups.unique() if residual == "groups" else [None]:
        block = np.flatnonzero((groups == group) | (group is None))
        expected[np.ix_(block, block)] += QIS().fit(centred[:, block]).covariance_
    found = ObservedFactors(residual).fit(X, factors=factors, groups=groups).covariance_
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-13)
    np.testing.assert_array_equal(found, found.T)


@pytest.mark.parametrize("residual", RESIDUALS)
@pytest.mark.parametrize("shape", [(120, 9), (30, 100)])
def test_degenerate_factors_and_assets_leave_it_positive_definite(residual, shape):
    X, factors, groups = market(*shape)
    X["A1"] = X["A4"]
    factors = factors.assign(own=X["A0"], mean=X.mean(axis=1), sum=factors.sum(axis=1), rate=0.01)
    groups["A2"], model = None, ObservedFactors(residual)
    forecast = Forecaster(model).fit(Window.of(X.to_numpy(), factors=factors, groups=groups))
    assert isinstance(forecast, LowRankCovariance) == (
        residual == "diagonal" or (residual == "qis" and shape[1] > shape[0])
    )
    assert model.n_factors_ == 5
    matrix = forecast.dense()
    assert np.linalg.eigvalsh(matrix)[0] > 1e-6 * matrix.diagonal().min()
    assert matrix[0, 0] == pytest.approx(X["A0"].var())
    np.testing.assert_allclose(matrix @ forecast.solve(np.ones(shape[1])), 1, atol=1e-6)


def test_units_and_redundant_factors_do_not_change_the_forecast():
    X, factors, _ = market()
    expected = ObservedFactors().fit(X, factors=factors).covariance_
    other = (factors * [100, 1e-6, 1]).assign(again=factors["HML"], zero=0.0)
    np.testing.assert_allclose(ObservedFactors().fit(X, factors=other).covariance_, expected)


def test_labelled_tables_are_aligned():
    X, factors, groups = market()
    model = ObservedFactors("groups")
    plain = {"factors": factors["Mkt"].to_numpy()[20:], "groups": list(groups)}
    expected = model.fit(X.to_numpy()[20:], **plain).covariance_
    found = model.fit(X[20:], factors=factors["Mkt"], groups=groups.sort_values()).covariance_
    np.testing.assert_allclose(found, expected)
    assert (model.needs(), ObservedFactors().needs()) == (("groups",), ())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda f, g: (f.shift(1, freq="B"), g), "factors has no row for 2020-01-01"),
        (lambda f, g: (f.to_numpy()[1:], g), r"shape \(119, 3\).* the 120 rows"),
        (lambda f, g: (f.assign(SMB=f["SMB"].shift(-1)), g), "SMB has no number at 2020-06-16"),
        (lambda f, g: (np.eye(120), g), "leave no residual"),
        (lambda f, g: (f, None), "needs each asset's group"),
        (lambda f, g: (f, ["a", "b"]), "one label for each of the 9 assets"),
    ],
)
def test_tables_that_do_not_fit_are_refused(change, words):
    X, *tables = market()
    factors, groups = change(*tables)
    with pytest.raises(ValueError, match=words):
        ObservedFactors("groups").fit(X, factors=factors, groups=groups)
