"""Whatever a plugin's habits, it gets its own numbers and leaves its rivals theirs."""

import random

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from sklearn.covariance import MinCovDet

import covrank
from covrank.estimators import EWMA, Blend, FactorCovariance, check_estimator


def same_weights(result, a, b):
    np.testing.assert_allclose(result.weights[a], result.weights[b], atol=1e-10)


class InPlace:
    def fit(self, X):
        U, s, _ = scipy.linalg.svd(X.T, full_matrices=False, overwrite_a=True)
        self.covariance_ = (U * s**2) @ U.T / len(X)
        return self


def test_work_in_place_harms_no_rival_nor_partner(backtest, market):
    alone = backtest(market, ["sample", "ewma"], rebalance_every=5)
    rivals = {"mine": InPlace(), "blend": Blend([InPlace(), "sample"], [0, 1])}
    mixed = backtest(market, rivals | {"sample": "sample", "ewma": "ewma"}, rebalance_every=5)
    pd.testing.assert_frame_equal(
        mixed.returns[["sample", "ewma"]], alone.returns, check_exact=True
    )
    same_weights(mixed, "blend", "sample")
    with pytest.raises(AssertionError, match="fit changed X"):
        check_estimator(InPlace())


class Numbered:
    def fit(self, X):
        self.covariance_ = pd.DataFrame(X).cov().iloc[::-1, [2, 0, 1, *range(3, X.shape[1])]]
        return self


class Named:
    def fit(self, X, *, assets):
        self.covariance_ = pd.DataFrame(X, columns=assets).cov().iloc[::-1, ::-1]
        return self


class Factors:
    def fit(self, X, assets):
        S = np.cov(X.T)
        floor = np.linalg.eigvalsh(S)[0] / 2 * S.diagonal() / S.diagonal().max()
        loadings = pd.DataFrame(np.linalg.cholesky(S - np.diag(floor)), assets).iloc[::-1]
        self.covariance_ = FactorCovariance(loadings, pd.Series(floor, assets).sort_values())
        return self


@pytest.mark.parametrize("plugin", [Numbered, Named, Factors])
def test_labels_say_which_asset_is_which(backtest, market, plugin):
    market.columns = list("305142")  # names that look like positions
    market.iloc[:130, 1] = np.nan
    result = backtest(market, {"mine": plugin(), "blend": Blend([plugin()]), "sample": "sample"})
    same_weights(result, "mine", "sample")
    same_weights(result, "blend", "sample")
    check_estimator(plugin)


def test_labels_that_fit_nothing_are_not_passed_over(backtest, market):
    class Relabelled:
        def __init__(self, labels):
            self.labels = labels

        def fit(self, X):
            self.covariance_ = pd.DataFrame(np.cov(X.T), self.labels, self.labels)

    plugins = {"from one": Relabelled(range(1, 7)), "letters": Relabelled(list("abcdef"))}
    details = backtest(market, plugins | {"sample": "sample"}).events.set_index("estimator").detail
    assert "has no label 0" in details["from one"]
    assert "read by position" in details["letters"]


class Online:
    """The sample covariance of all rows seen, kept in one array that is written over."""

    def fit(self, X):
        self._rows, self.covariance_ = X[:0], np.empty((X.shape[1],) * 2)
        return self.partial_fit(X)

    def partial_fit(self, X, y=None):
        self._rows = np.vstack([self._rows, X])
        self.covariance_[:] = np.cov(self._rows.T)
        return self


def test_partial_fit_stands_in_for_update(backtest, market):
    plugins = {"online": Online(), "blend": Blend([Online()])}
    moved = backtest(market, plugins, refit_every="never", rebalance_every=20)
    refitted = backtest(market, ["sample"], expanding=True).weights["sample"]
    for label in plugins:
        np.testing.assert_allclose(moved.weights[label], refitted, atol=1e-10)


class Wrapper:
    def __init__(self, inner):
        self.inner = inner

    def fit(self, X):
        inner = self.inner["deep"][0] if isinstance(self.inner, dict) else self.inner
        self.covariance_ = inner.fit(X).covariance_
        return self


def test_nested_estimators_get_the_calendar_and_a_seed(backtest, market):
    estimators = {
        "ewma": EWMA(),
        "wrapped": Wrapper(Wrapper({"deep": [EWMA()]})),
        "mcd": MinCovDet(random_state=0),
        "wrapped mcd": Wrapper(MinCovDet()),
    }
    result = backtest(market, estimators, periods_per_year=52, refit_every="never")
    np.testing.assert_allclose(result.weights["wrapped"].iloc[0], result.weights["ewma"].iloc[0])
    same_weights(result, "wrapped mcd", "mcd")
    assert estimators["wrapped mcd"].inner.random_state is None


def test_the_horizon_goes_only_to_those_that_say_they_take_it(backtest, market):
    class Own:
        def __init__(self, horizon=None):
            self.horizon = horizon

        def fit(self, X):
            self.covariance_, self.seen_ = np.cov(X.T), self.horizon or -1

    taker = type("Taker", (Own,), {"takes_horizon": True})
    estimators = {"own": Own(), "taker": taker(), "set": taker(3)}
    fits = backtest(market, estimators, rebalance_every="weekly").fits
    assert fits.groupby("estimator")["seen"].max().to_dict() == {"own": -1, "taker": 5, "set": 3}


@pytest.mark.slow
def test_the_global_generators_give_each_fit_the_same_numbers(backtest, market):
    class Resampled:
        def fit(self, X):
            rows = np.random.randint(len(X), size=random.randint(50, 90))  # noqa: NPY002
            self.covariance_ = np.cov(X[rows].T)

    np.random.seed(5)  # noqa: NPY002
    first = backtest(market, {"a": Resampled(), "b": Resampled()})
    assert np.random.random() == np.random.RandomState(5).random()  # noqa: NPY002
    same_weights(first, "a", "b")
    second = backtest(market, {"a": Resampled()}, jobs=2)
    pd.testing.assert_frame_equal(first.weights["a"], second.weights["a"], check_exact=True)


def test_a_plugin_mutes_no_caution_and_sets_numpy_for_no_rival(backtest, market, tmp_path):
    (tmp_path / "bossy.py").write_text(
        "import warnings, numpy as np\nwarnings.simplefilter('ignore'); np.seterr(under='raise')\n"
        "class Bossy:\n def fit(self, X): np.seterr(over='raise'); self.covariance_ = np.cov(X.T)"
    )
    before = np.geterr()
    with pytest.warns(covrank.BacktestWarning, match="test period is short"):
        backtest(market, [f"{tmp_path}/bossy.py:Bossy"])
    assert np.geterr() == before


def test_a_plugin_that_names_nothing_gets_nothing_but_its_rows(backtest, market):
    class Ensemble:
        def __init__(self):
            self._members = ["its own business"]

        def fit(self, X, y=None, **more):
            assert y is None
            assert not more
            self.covariance_ = np.cov(X.T)

    side = {"factors": market.mean(axis=1)}
    result = backtest(market, {"mine": Ensemble(), "sample": "sample"}, side=side)
    same_weights(result, "mine", "sample")
