"""What must hold for every registered estimator, on real stocks and on a simulated market."""

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank._execution.task import Payload
from covrank.data import read_panel, simulate_market
from covrank.estimators import CMIEWMA, DCC, estimator_class, installed_estimators

NAMES = [n for n in installed_estimators() if getattr(estimator_class(n), "gives_covariance", True)]
OPTIONS = {"window": 250, "refit_every": 25, "rebalance_every": 5, "replications": 10}


def run(data, estimators, **options):
    """With a market factor that no order of the assets changes, for those that ask for one."""
    frame = getattr(data, "returns", data)
    side = {
        "factors": sum(frame[asset].fillna(0) / 12 for asset in sorted(frame)).to_frame("market")
    }
    return covrank.backtest(data, estimators, side=side, **options)


@pytest.fixture(scope="module", params=["simulated", "real"])
def returns(request):
    if request.param == "simulated":
        return simulate_market(320, 12, seed=3)
    path = request.getfixturevalue("data_dir") / "sp100.csv"
    return read_panel(path, kind="prices").returns.iloc[300:620, :12]


@pytest.fixture(scope="module")
def baseline(returns):
    result = run(returns, NAMES, **OPTIONS)
    assert result.summary["failures"].sum() == 0
    return result


@pytest.mark.parametrize(("lag", "t"), [(0, 275), (0, 285), (3, 275)])
def test_no_weight_depends_on_later_rows(returns, baseline, lag, t):
    options = OPTIONS | {"lag": lag, "first_trade": 250 + 5 * bool(lag)}
    before = run(returns, NAMES, **options) if lag else baseline
    changed = returns.copy()
    changed.iloc[t - lag :] = np.random.default_rng(0).normal(
        0, 0.03, changed.iloc[t - lag :].shape
    )
    changed.iloc[t - lag :, 4] = np.nan
    after = run(changed, NAMES, **options)
    for name in NAMES:
        old, new = before.weights[name], after.weights[name]
        until = returns.index[t]
        assert until in old.index
        pd.testing.assert_frame_equal(new.loc[:until], old.loc[:until], check_exact=True)
        assert not np.allclose(new.iloc[-1], old.iloc[-1])


def test_percent_and_decimal_files_give_the_same_weights(returns, baseline, tmp_path):
    (100 * returns).to_csv(tmp_path / "percent.csv")
    panel = read_panel(tmp_path / "percent.csv", kind="returns", unit="percent")
    result = run(panel, NAMES, **OPTIONS)
    for name in NAMES:
        np.testing.assert_allclose(result.weights[name], baseline.weights[name], atol=1e-6)


@pytest.mark.parametrize("limit", [None, pytest.param(600, marks=pytest.mark.slow)])
def test_two_jobs_give_the_same_numbers_as_one(returns, baseline, limit, monkeypatch):
    """Without a time limit the jobs are this process and a fork, and with one they are workers."""

    def watched(self, task):
        here.append(task)
        return replies(self, task)

    here, replies = [], Payload.replies
    monkeypatch.setattr(Payload, "replies", watched)
    result = run(returns, NAMES, jobs=2, max_fit_seconds=limit, **OPTIONS)
    assert len(here) < (1 if limit else len(result.fits))
    for name in NAMES:
        pd.testing.assert_frame_equal(
            result.weights[name], baseline.weights[name], check_exact=True
        )


@pytest.mark.slow
def test_an_estimator_does_not_depend_on_its_neighbours_in_a_sweep(returns, baseline):
    for name in NAMES:
        alone = run(returns, [name], **OPTIONS)
        pd.testing.assert_frame_equal(alone.weights[name], baseline.weights[name], check_exact=True)


def test_reordering_the_assets_reorders_the_weights(returns):
    estimators = {name: name for name in NAMES} | {
        "dcc": DCC(pairs="all"),
        "cmiewma": CMIEWMA([(21, 63)]),
    }
    order = np.random.default_rng(1).permutation(returns.columns)
    plain = run(returns, estimators, **OPTIONS)
    shuffled = run(returns[order], estimators, **OPTIONS)
    for name in NAMES:
        np.testing.assert_allclose(
            shuffled.weights[name], plain.weights[name][order], atol=1e-5, err_msg=name
        )
