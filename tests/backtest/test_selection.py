"""Limits on the number and the size of positions."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import covrank
from covrank._config.limits import Limits
from covrank._portfolio.weights import Mandate, Position
from covrank.data import simulate_market
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.low_rank import LowRankCovariance

RETURNS = simulate_market(200, 18, seed=2)
GROUPS = pd.Series(list("abc") * 6, RETURNS.columns)
MANDATE = {
    "long_only": True,
    "max_weight": 0.3,
    "max_assets": 6,
    "min_position": 0.08,
    "limits": [{"groups": "groups", "min": 0.25, "max": 0.4}],
}


def mandate_of(p, **limits):
    return Mandate.of(Limits(**limits), pd.RangeIndex(p), {"groups": pd.Series(np.arange(p) % 3)})


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_the_best_of_all_sets(seed):
    covariance = simulate_market(60, 11, seed=seed).cov().to_numpy()
    found = mandate_of(11, max_assets=4).solve(DenseCovariance(covariance), np.arange(11))
    least = min(
        1 / np.linalg.inv(covariance[np.ix_(held, held)]).sum()
        for held in combinations(range(11), 4)
    )
    assert np.count_nonzero(found) == 4
    assert found @ covariance @ found == pytest.approx(least)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_search_is_near_the_optimum_that_scip_proves(seed, monkeypatch, request):
    pytest.importorskip("pyscipopt")
    monkeypatch.syspath_prepend(request.config.rootpath)
    from benchmarks.holdings import random_problem

    returns = simulate_market(600, 12, seed=seed) * np.geomspace(0.1, 2, 12)
    problem = random_problem(returns, seed)
    sd = problem.sd(problem.ours())
    assert 1 - 1e-4 < sd / problem.least_sd(1.05 * sd) < 1.002


def test_a_factor_model_keeps_its_form_in_the_search(monkeypatch):
    rng, p = np.random.default_rng(0), 600
    forecast = LowRankCovariance(rng.normal([1, 0, 0], 0.3, (p, 3)), rng.uniform(0.5, 3, p))
    dense, sizes = LowRankCovariance.dense, [0]
    monkeypatch.setattr(LowRankCovariance, "dense", lambda x: sizes.append(x.n_assets) or dense(x))
    found = mandate_of(p, max_assets=12, long_only=True).solve(forecast, np.arange(p))
    assert np.count_nonzero(found) == 12
    assert max(sizes) < 20


@pytest.mark.parametrize(
    "keys",
    [{}, {"max_turnover": 0.25}, {"payback": "monthly", "cost_bps": 10}, {"benchmark": "index"}],
    ids=str,
)
def test_every_limit_holds_through_a_halt_and_a_delisting(backtest, keys):
    side = {"groups": GROUPS, "index": pd.DataFrame(1 / 18, RETURNS.index[:1], RETURNS.columns)}
    run = MANDATE | keys | {"side": side, "min_coverage": 0.8}
    first = backtest(RETURNS[:150], ["qis"], **run).weights["qis"].iloc[1]
    ending, halted = first[first > 0].sort_values().index[[0, 3]]
    returns = RETURNS.copy()
    returns.loc[returns.index[135:150], halted] = returns.loc[returns.index[130:], ending] = np.nan
    result = backtest(returns, ["qis"], **run)
    weights = result.weights["qis"]
    assert (weights != 0).sum(axis=1).max() <= 6
    positions = weights[weights != 0].stack().dropna()
    outside = positions.index[~positions.between(0.08 - 1e-9, 0.3 + 1e-9)].tolist()
    assert outside in ([], [(weights.index[2], halted)])  # It may drift while it cannot be traded.
    assert result.events.query("kind == 'limit'")["count"].sum() == len(outside)
    assert weights.T.groupby(GROUPS).sum().stack().between(0.25 - 1e-9, 0.4 + 1e-9).all()
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert result.rebalances["turnover"][1:].max() <= keys.get("max_turnover", 2) + 1e-9
    assert {"halted", "delisted"} <= set(result.events["kind"])
    assert "failure" not in set(result.events["kind"])


def traded(held, frozen, **limits):
    mandate, columns = mandate_of(len(held), **limits), np.arange(len(held))
    position = Position(np.array(held), np.isin(columns, frozen))
    weights = mandate.solve(DenseCovariance(np.diag(columns + 1.0)), columns, position)
    return weights, mandate.missed(weights, columns, np.abs(weights - held).sum(), False)


def test_turnover_gives_way_to_max_assets_by_the_least_amount():
    weights, missed = traded([0.1, 0.2, 0.3, 0.4], [], max_assets=2, max_turnover=0.1)
    assert np.abs(weights - [0.1, 0.2, 0.3, 0.4]).sum() == pytest.approx(0.6)
    assert np.count_nonzero(weights) == 2
    assert [miss.kind for miss in missed] == ["turnover"]


def test_without_a_feasible_set_max_assets_gives_way_by_one_with_an_event():
    held = [0.5, 0.4, 0, 0, 0, 0.1]
    weights, [miss] = traded(held, [5], max_assets=2, max_weight=0.5, long_only=True)
    np.testing.assert_allclose(weights, held)
    assert miss.kind == "limit"
    assert miss.detail.endswith("no set of holdings was found that meets max_assets")


def test_what_takes_the_place_of_a_failed_fit_meets_the_limits(backtest):
    class Fails:
        def fit(self, X):
            raise ValueError

    result = backtest(RETURNS, {"fails": Fails(), "qis": "qis"}, side={"groups": GROUPS}, **MANDATE)
    assert (result.weights["fails"] != 0).sum(axis=1).max() <= 6
    assert "limit" not in set(result.events["kind"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"max_assets": 3}, "at 2010-05-24: max_assets = 3 positions of at most max_weight = 0.3"),
        ({"max_assets": 2, "max_weight": 1.0}, "no set of holdings meets max_assets = 2 and min_"),
        ({"min_weight": 0.01}, "no set of holdings meets max_assets = 6"),
        ({"min_position": 0.28}, "min_position = 0.28 together with the other limits"),
        ({"min_position": 0.4}, "min_position = 0.4 is above max_weight = 0.3"),
    ],
)
def test_holdings_that_the_limits_rule_out_are_refused_before_a_fit(backtest, spy, keys, words):
    with pytest.raises(covrank.ConfigError, match=words):
        backtest(RETURNS, {"spy": spy}, side={"groups": GROUPS}, **MANDATE | keys)
    assert not spy.windows
