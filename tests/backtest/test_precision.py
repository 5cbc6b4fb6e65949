import numpy as np
import pytest
from arch.bootstrap import StationaryBootstrap
from scipy import stats

from covrank._config.settings import Ranking
from covrank._ranking.precision import equal_variance_pvalue, sd_intervals


def clustered(rng, n):
    """Two correlated series of equal variance, each with its own persistent volatility."""
    log_volatility = np.zeros((n, 2))
    for t, shock in enumerate(rng.normal(0, 0.2, (n - 1, 2)), start=1):
        log_volatility[t] = 0.8 * log_volatility[t - 1] + shock
    return (np.exp(log_volatility) * (rng.standard_normal((n, 2)) + rng.standard_normal((n, 1)))).T


def test_intervals_are_archs_percentile_intervals():
    returns = clustered(np.random.default_rng(0), 400).T
    peer = StationaryBootstrap(9, returns, seed=3).conf_int(
        lambda x: x.std(axis=0, ddof=1), reps=500, method="percentile"
    )
    ours, _ = sd_intervals(returns, Ranking(block_length=9, replications=500, seed=3))
    np.testing.assert_allclose(ours, peer, rtol=1e-10)


def test_on_gaussian_pairs_it_agrees_with_the_pitman_morgan_test():
    rng = np.random.default_rng(1)
    x, y = (rng.standard_normal((20_000, 2)) + rng.standard_normal((20_000, 1))).T
    y = y / y.std() * x.std() * 1.011
    exact = stats.pearsonr(x + y, x - y).pvalue
    assert 0.02 < exact < 0.2
    assert equal_variance_pvalue(x, y) == pytest.approx(exact, abs=0.01)


def test_it_keeps_near_its_size_when_volatility_clusters_and_has_power():
    rng = np.random.default_rng(2)
    pairs = [clustered(rng, 1000) for _ in range(300)]
    ours = np.mean([equal_variance_pvalue(x, y) < 0.1 for x, y in pairs])
    naive = np.mean([stats.pearsonr(x + y, x - y).pvalue < 0.1 for x, y in pairs])
    assert 0.05 < ours < 0.19
    assert naive > 0.35
    assert np.mean([equal_variance_pvalue(x, 1.3 * y) < 0.1 for x, y in pairs]) > 0.9
