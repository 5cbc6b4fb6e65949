"""A forecast does not know its use, so configs share their fits."""

import re

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank._forecast import fitting
from covrank._forecast.cache import decode, encode, is_worth_storing
from covrank._forecast.fitting import Fit
from covrank.estimators import EWMA, FactorCovariance


@pytest.mark.parametrize(
    ("backtest_keys", "more"),
    [
        ("", "[portfolio]\nlong_only = true\nmax_turnover = 0.1"),
        ("cost_bps = 20", "[portfolio]\npayback = 21"),
        ('accounting = "constant"', 'loss = "qlike"'),
    ],
)
def test_another_mandate_cost_or_loss_repeats_no_fit(cli, config, tmp_path, backtest_keys, more):
    def computed(out, keys="", more=""):
        path = config(
            "qis", "ewma", backtest=f"window = 100\nrebalance_every = 5\n{keys}", more=more
        )
        told = cli("run", path, "--out", out, "--cache", "shared", "--jobs", 1).err
        return int(re.search(r"Fits: (\d+) to", told)[1])

    assert computed("first") > 0
    assert computed("second", backtest_keys, more) == 0
    assert not (tmp_path / "second/cache").exists()
    fresh = covrank.run(tmp_path / "config.toml", jobs=1)
    stored = covrank.load(tmp_path / "second")
    pd.testing.assert_frame_equal(stored.returns, fresh.returns, check_exact=True)
    pd.testing.assert_frame_equal(stored.scores, fresh.scores)


def test_a_factor_model_is_stored_compactly_and_only_if_that_beats_fitting_it():
    forecast = FactorCovariance(np.random.default_rng(0).normal(size=(3000, 5)), 1.0)
    (restored,) = decode(encode(Fit(forecasts=[forecast], cost=0.01))).forecasts
    np.testing.assert_array_equal(restored.low_rank()[1], forecast.loadings)
    for cost, is_worth in ((0.01, True), (1e-5, False)):
        fit = Fit(forecasts=[forecast], cost=cost)
        assert is_worth_storing(fit, encode(fit)) == is_worth


def test_later_batches_go_on_from_the_fit_before_them(backtest, market, monkeypatch):
    calls = []

    class Counted(EWMA):
        def fit(self, X):
            calls.append("fit")
            return super().fit(X)

    monkeypatch.setattr(fitting, "_BATCH_BYTES", 1)
    backtest(market, {"counted": Counted()}, refit_every="never", rebalance_every=5)
    assert calls == ["fit"]
