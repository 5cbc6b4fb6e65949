import numpy as np
import pandas as pd
import pytest

from covrank.estimators import EWMA, TuningWarning


@pytest.fixture
def X():
    return np.random.default_rng(0).standard_normal((120, 4))


def test_it_is_pandas_weighted_mean_of_the_products(X):
    products = pd.DataFrame(np.einsum("ti,tj->tij", X, X).reshape(len(X), -1))
    expected = products.ewm(halflife=30).mean().to_numpy()[-1].reshape(4, 4)
    np.testing.assert_allclose(EWMA(30).fit(X).covariance_, expected)


def test_updates_give_the_fit_on_all_rows_and_pass_over_holidays(X):
    model = EWMA(30).fit(np.insert(X[:50], 20, 0, axis=0))
    model.update(X[50:51]).update(np.zeros((2, 4))).update(X[51:])
    np.testing.assert_allclose(model.covariance_, EWMA(30).fit(X).covariance_)


@pytest.mark.parametrize(("periods", "rows"), [(None, 252), (365, 365), (52, 52), (12, 36)])
def test_the_default_half_life_follows_the_calendar(X, periods, rows):
    model = EWMA(periods_per_year=periods).fit(X)
    np.testing.assert_array_equal(model.covariance_, EWMA(rows).fit(X).covariance_)


def test_fewer_effective_rows_than_assets_is_warned_of(X):
    with pytest.warns(TuningWarning, match="fewer effective rows"):
        assert EWMA(1).fit(X).effective_rows_ == pytest.approx(3)


def test_fewer_trading_rows_than_assets_is_refused(X):
    with pytest.raises(ValueError, match="more rows than assets"):
        EWMA().validate(250, 480)
    X[3:] = 0
    with pytest.raises(ValueError, match="3 rows for 4 assets"):
        EWMA().fit(X)


def test_a_stale_price_halves_a_variance_at_most():
    X = np.random.default_rng(0).standard_normal((500, 4))
    X[300:480, 0] = 0
    model = EWMA(10).fit(X[:300])
    before = model.covariance_[0, 0]
    for row in X[300:480]:
        model.update(row[None])
    assert model.covariance_[0, 0] == pytest.approx(before / 2)
    np.testing.assert_allclose(model.covariance_, EWMA(10).fit(X[:480]).covariance_)
    np.testing.assert_allclose(model.covariance_[1:, 1:], EWMA(10).fit(X[:480, 1:]).covariance_)
    np.testing.assert_allclose(model.update(X[480:]).covariance_, EWMA(10).fit(X).covariance_)


def test_many_assets_moved_row_by_row_give_the_fit_on_all_rows():
    X = np.random.default_rng(0).standard_normal((330, 130))
    model = EWMA(100).fit(X[:300])
    for row in X[300:]:
        model.update(row[None])
    np.testing.assert_allclose(model.covariance_, EWMA(100).fit(X).covariance_, atol=1e-14)
