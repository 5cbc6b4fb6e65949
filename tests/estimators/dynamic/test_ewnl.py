import numpy as np
import pytest
from scipy.stats import gmean
from sklearn.isotonic import IsotonicRegression

import covrank
from covrank.data import read_panel
from covrank.estimators import EWNL
from covrank.estimators._dynamic.validated_spectrum import cross_validate


def market(n, p, seed=0, degrees=None):
    """Independent rows of a one-factor market, Gaussian or Student's t, and their covariance."""
    rng = np.random.default_rng(seed)
    beta, own = rng.uniform(0.005, 0.015, p), rng.uniform(0.01, 0.03, p)
    X = rng.standard_normal((n, 1)) * beta + rng.standard_normal((n, p)) * own
    if degrees:
        X *= np.sqrt((degrees - 2) / rng.chisquare(degrees, (n, 1)))
    return X, np.outer(beta, beta) + np.diag(own**2)


@pytest.mark.parametrize("shape", [(60, 8), (20, 30)])
def test_cross_validated_eigenvalues_match_dense_algebra(gmvp, shape):
    Z = 100 * market(*shape)[0]
    n, p = shape
    held_out = np.zeros(p)
    for block in np.split(np.arange(n), 5):
        rest = np.delete(Z, block, axis=0)
        squares = ((Z[block] @ np.linalg.eigh(rest.T @ rest)[1]) ** 2).sum(axis=0)
        if (n_null := p - len(rest)) > 0:
            squares[:n_null] = squares[:n_null].mean()
        held_out += squares
    values = IsotonicRegression().fit_transform(np.arange(p), held_out)
    vectors = np.linalg.eigh(Z.T @ Z)[1]
    expected = vectors * values @ vectors.T
    spectrum = cross_validate(Z)[0]
    scale = np.linspace(1, 2, p)
    expected *= np.outer(scale, scale)
    np.testing.assert_allclose(spectrum.covariance(scale).dense(), expected, atol=1e-8)
    np.testing.assert_allclose(spectrum.least_risky(scale), gmvp(expected))


@pytest.mark.parametrize(("n", "p", "degrees"), [(500, 10, None), (500, 80, 5), (100, 150, None)])
def test_forecast_variances_are_calibrated(gmvp, n, p, degrees):
    ratios = []
    for seed in range(20):
        X, truth = market(n, p, seed, degrees)
        forecast = EWNL().fit(X).covariance_
        portfolios = [np.ones(p), gmvp(forecast)]
        assets = np.mean(np.diag(forecast) / np.diag(truth))
        ratios.append([assets, *((w @ forecast @ w) / (w @ truth @ w) for w in portfolios)])
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.15)


def test_the_level_follows_recent_rows_at_the_pace_of_the_half_life():
    X = market(1000, 20)[0]
    X[-60:] *= 2
    fast, default, slow = (np.trace(EWNL(h).fit(X).covariance_) for h in (3, None, 1e6))
    assert fast > 1.2 * default > 1.2**2 * slow
    assert slow == pytest.approx((X**2).mean(axis=0).sum(), rel=0.05)


@pytest.mark.parametrize(
    ("periods", "rows"), [(None, 21), (252, 21), (360, 30), (52, 10), (12, 10)]
)
def test_the_default_half_life_follows_the_calendar(periods, rows):
    assert EWNL(periods_per_year=periods).fit(market(50, 3)[0]).half_life_ == rows


@pytest.mark.parametrize("shape", [(200, 12), (41, 33), (40, 40), (33, 90)])
def test_units_order_and_holidays_change_no_weight(gmvp, shape):
    X = market(*shape)[0]
    order = np.random.default_rng(0).permutation(shape[1])
    model = EWNL().fit(np.insert(100 * X[:, order], [0, 9, 9, len(X)], 0, axis=0))
    expected = gmvp(EWNL().fit(X).covariance_)[order]
    assert model.n_holidays_ == 4
    np.testing.assert_allclose(gmvp(model.covariance_), expected, atol=1e-8)
    np.testing.assert_array_equal(model.covariance_, model.covariance_.T)


def test_a_frozen_price_is_not_taken_for_a_safe_asset():
    ratios = []
    for seed in range(20):
        X, truth = market(250, 30, seed)
        X[-150:, 0] = 0  # these rows hold over four fifths of the weight
        model = EWNL().fit(X)
        ratios.append(model.covariance_[0, 0] / truth[0, 0])
    assert model.n_stale_ == 1
    assert np.mean(ratios) == pytest.approx(1, abs=0.25)


def test_one_wild_row_hardly_moves_the_portfolio(gmvp):
    X, truth = market(500, 30)
    wild = X.copy()
    wild[-3] *= 15
    calm, shaken = (gmvp(EWNL().fit(rows).covariance_) for rows in (X, wild))
    assert shaken @ truth @ shaken < 1.02 * calm @ truth @ calm


def test_copies_of_an_asset_share_its_weight(gmvp):
    X = market(200, 6)[0]
    weights = gmvp(EWNL().fit(np.column_stack([X, X[:, 0]])).covariance_)
    assert weights[0] == pytest.approx(weights[-1], abs=1e-4)


@pytest.mark.parametrize(
    ("X", "words"), [([[1, 0], [2, 0], [3, 0]], "column 1"), ([[0, 0], [1, 2]], "two rows")]
)
def test_a_window_without_movement_is_refused(X, words):
    with pytest.raises(ValueError, match=words):
        EWNL().fit(X)


@pytest.fixture(scope="module")
def backtests(data_dir):
    return [
        covrank.backtest(
            read_panel(data_dir / file, kind="prices"),
            {"ewnl": EWNL(), "equal": "equal"},
            window=1000,
            first_trade=first_trade,
            refit_every=21,
            accounting="constant",
            replications=100,
        )
        for file, first_trade in [("msci.csv", 1000), ("sp100.csv", 1100), ("sp500.csv.gz", 1000)]
    ]


@pytest.mark.slow
def test_it_beats_the_best_skfolio_setting_of_each_panel(backtests):
    best_of_eight = [11.192, 10.146, 16.381]
    ratios = np.array([result.summary.loc["ewnl", "sd"] for result in backtests]) / best_of_eight
    assert ratios.max() < 1
    assert gmean(ratios) <= 0.985


def test_the_forecast_risk_of_its_portfolio_comes_true(backtests):
    for result in backtests:
        forecast = result.rebalances.query("estimator == 'ewnl'")["forecast_sd"]
        realised = result.summary.loc["ewnl", "sd"]
        assert np.sqrt((forecast**2).mean()) == pytest.approx(realised, rel=0.1)
