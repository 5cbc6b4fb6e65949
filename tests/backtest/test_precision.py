import numpy as np
import pytest
from arch.bootstrap import (
    CircularBlockBootstrap,
    MovingBlockBootstrap,
    StationaryBootstrap,
)
from scipy import stats

from covrank import ConfigError
from covrank._evaluation.calibration import bias
from covrank._evaluation.inference import equal_ratio_pvalue, variance_test
from covrank._evaluation.resampling import LossSample, resampled_means


def clustered(rng, n):
    """Two correlated series of equal variance, each with its own persistent volatility."""
    log_volatility = np.zeros((n, 2))
    for t, shock in enumerate(rng.normal(0, 0.2, (n - 1, 2)), start=1):
        log_volatility[t] = 0.8 * log_volatility[t - 1] + shock
    return (np.exp(log_volatility) * (rng.standard_normal((n, 2)) + rng.standard_normal((n, 1)))).T


def garch(rng, n, draws):
    """Draws by two by rows: correlated series of equal variance, with a long memory each."""
    shocks = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], (n + 300, draws))
    variance = 1.0
    for row in shocks:
        row *= np.sqrt(variance)
        variance = 0.02 + 0.05 * row**2 + 0.93 * variance
    return shocks[300:].transpose(1, 2, 0)


def equal_variance_pvalue(x, y):
    return variance_test(x, y)[0]


@pytest.mark.parametrize("rows", [21, 63, 250])
@pytest.mark.parametrize("degrees", [8, 1000])
def test_the_interval_of_a_bias_holds_its_level_and_is_not_idly_wide(rows, degrees):
    z = np.random.default_rng(rows).standard_t(degrees, (400, rows)) * (1 - 2 / degrees) ** 0.5
    _, low, high, _ = np.transpose([bias(series) for series in z])
    assert np.mean((low < 1) & (high > 1)) >= 0.92
    exact = np.sqrt(np.divide(*stats.chi2.ppf([0.975, 0.025], rows)))
    assert np.log(exact) <= np.median(np.log(high / low)) < 1.6 * np.log(exact)


def test_the_interval_of_a_bias_is_the_chi_square_interval_at_its_narrowest():
    z = np.resize([1.5, -1.5], 40)
    ends = 1.5 * np.sqrt(40 / stats.chi2.ppf([0.995, 0.005], 40))
    assert bias([np.nan, *z], level=0.99) == pytest.approx((1.5, *ends, 40))
    assert bias(z[:20]) == pytest.approx((1.5, np.nan, np.nan, 20), nan_ok=True)


def test_the_interval_of_a_bias_allows_for_persistence_and_for_pooling_correlated_series():
    rng = np.random.default_rng(0)
    pooled = (rng.standard_normal((200, 100, 1)) + rng.standard_normal((200, 100, 10))) / 2**0.5
    pooled[:, :30, 0] = np.nan
    for draws, least in ((pooled, 0.92), (garch(rng, 3000, 200)[:, 0], 0.85)):
        assert np.mean([found.low < 1 < found.high for found in map(bias, draws)]) >= least
    assert bias(pooled[0]).value == pytest.approx(np.nanmean(pooled[0] ** 2) ** 0.5)


@pytest.mark.parametrize(
    ("bootstrap", "peer"),
    [
        ("stationary", StationaryBootstrap),
        ("circular", CircularBlockBootstrap),
        ("moving", MovingBlockBootstrap),
    ],
)
def test_samples_that_share_random_numbers_each_get_archs_resamples(bootstrap, peer):
    rng = np.random.default_rng(0)
    shapes = [(701, 2, 1), (701, 9, 7), (701, 1, 7), (701, 3, 175), (24, 2, 5)]
    samples = [LossSample(5 + rng.standard_normal((n, k)), block) for n, k, block in shapes]
    for (series, block), ours in zip(
        samples, resampled_means(samples, bootstrap, 200, 4), strict=True
    ):
        theirs = peer(block, series, seed=4).apply(lambda x: x.mean(axis=0), 200)
        np.testing.assert_allclose(ours.T, theirs, rtol=1e-12)


def parzen_error(influence):
    """The standard error of a mean, from the kernel's weight on every pair of rows."""
    n = len(influence)
    rho = np.linalg.lstsq(influence[:-1, None], influence[1:])[0].item()
    bandwidth = 2.6614 * (4 * rho**2 / (1 - rho) ** 4 * n) ** 0.2
    z = np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / bandwidth
    kernel = np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * np.maximum(1 - z, 0) ** 3)
    return np.sqrt(influence @ kernel @ influence / (n - 4) / n)


def test_the_variance_test_is_the_more_cautious_of_the_hac_test_and_the_span_test():
    rng = np.random.default_rng(3)
    deciders = set()
    for x, y in (clustered(rng, 400) * [[1], [1.2]] for _ in range(12)):
        error = parzen_error(stats.zscore(x) ** 2 - stats.zscore(y) ** 2)
        gap = np.log(x.var() / y.var())
        logs = [np.log(((v - v.mean()) ** 2).reshape(8, -1).mean(axis=1)) for v in (x, y)]
        spans = stats.ttest_rel(*logs)
        pvalues = [2 * stats.norm.sf(abs(gap) / error), spans.pvalue, gap * spans.statistic < 0]
        ends = np.exp(np.r_[stats.norm.interval(0.95, gap, error), spans.confidence_interval()] / 2)
        assert variance_test(x, y) == pytest.approx((max(pvalues), min(ends), max(ends)))
        deciders.add(np.argmax(pvalues))
    assert deciders >= {0, 1}


def test_spans_that_favour_the_other_portfolio_leave_no_claim():
    x = np.resize([1.0, -1.0], 800)
    y = np.where(np.arange(800) < 100, 3, 0.5) * x
    assert y.var() > x.var()
    assert equal_variance_pvalue(x, y) == 1


def test_a_portfolio_without_risk_in_some_span_is_still_tested():
    x = np.resize([1.0, -1.0], 800)
    assert equal_variance_pvalue(np.where(np.arange(800) < 100, 0, x), 3 * x) < 0.001


def test_the_variance_test_holds_its_level_when_volatility_has_a_long_memory():
    tests = [variance_test(x, y) for x, y in garch(np.random.default_rng(0), 2500, 300)]
    assert np.mean([pvalue < 0.05 for pvalue, _, _ in tests]) <= 0.1
    assert all((pvalue < 0.05) != (low < 1 < high) for pvalue, low, high in tests)


def test_on_gaussian_pairs_it_agrees_with_the_pitman_morgan_test():
    rng = np.random.default_rng(1)
    x, y = (rng.standard_normal((20_000, 2)) + rng.standard_normal((20_000, 1))).T
    y = y / y.std() * x.std() * 1.011
    exact = stats.pearsonr(x + y, x - y).pvalue
    assert 0.02 < exact < 0.2
    assert equal_variance_pvalue(x, y) == pytest.approx(exact, abs=0.08)
    assert equal_variance_pvalue(x, y) > exact - 0.01


def test_it_keeps_near_its_size_when_volatility_clusters_and_has_power():
    rng = np.random.default_rng(2)
    pairs = [clustered(rng, 1000) for _ in range(300)]
    ours = np.mean([equal_variance_pvalue(x, y) < 0.1 for x, y in pairs])
    naive = np.mean([stats.pearsonr(x + y, x - y).pvalue < 0.1 for x, y in pairs])
    assert 0.03 < ours < 0.12
    assert naive > 0.35
    assert np.mean([equal_variance_pvalue(x, 1.3 * y) < 0.1 for x, y in pairs]) > 0.9


def test_the_ratio_test_is_the_delta_method_on_four_moments():
    """As Ledoit and Wolf (2008) write it, with the gradient in the first and second moments."""
    x, y = clustered(np.random.default_rng(5), 800) + np.array([[0.3], [0.15]])
    moments = np.column_stack([x, y, x**2, y**2])
    a, b, c, d = moments.mean(axis=0)
    gradient = np.array([c, -d, -a / 2, b / 2]) / np.array(2 * [c - a**2, d - b**2]) ** 1.5
    error = parzen_error((moments - moments.mean(axis=0)) @ gradient)
    difference = a / np.sqrt(c - a**2) - b / np.sqrt(d - b**2)
    assert equal_ratio_pvalue(x, y) == pytest.approx(2 * stats.norm.sf(abs(difference) / error))


def test_on_gaussian_pairs_the_ratio_test_agrees_with_memmels():
    rng = np.random.default_rng(1)
    n = 20_000
    x, y = (rng.standard_normal((n, 2)) + rng.standard_normal((n, 1))).T
    x = stats.zscore(x) + 0.3
    y = 3 * (stats.zscore(y) + 0.288)
    rho = np.corrcoef(x, y)[0, 1]
    variance = (2 - 2 * rho + (0.3**2 + 0.288**2) / 2 - 0.3 * 0.288 * rho**2) / n
    exact = 2 * stats.norm.sf(0.012 / variance**0.5)
    assert 0.02 < exact < 0.2
    assert equal_ratio_pvalue(x, y) == pytest.approx(exact, abs=0.01)


def test_each_estimator_is_tested_against_the_reference(backtest, market):
    estimators = {"a": "qis", "b": "qis", "c": "equal", "d": "sample", "e": "diagonal"}
    usual = backtest(market, estimators)
    assert set(usual.tests["reference"]) == {usual.summary.index[0]}
    result = backtest(market, estimators, reference="a")
    for figure, test in (("sd", equal_variance_pvalue), ("ir", equal_ratio_pvalue)):
        rows = result.tests[result.tests["figure"] == figure].set_index("estimator")
        assert list(rows.index) == list(result.summary.index.drop("a"))
        gaps = result.summary[figure] - result.summary.at["a", figure]
        np.testing.assert_allclose(rows["difference"], gaps[rows.index])
        expected = [test(*result.returns[[label, "a"]].to_numpy().T) for label in "cde"]
        np.testing.assert_allclose(rows.loc[list("bcde"), "pvalue"], [1, *expected])
        rows = rows.sort_values("pvalue")
        stepped = (1 - (1 - rows["pvalue"]) ** [4, 3, 2, 1]).cummax()
        np.testing.assert_allclose(rows["adjusted_pvalue"], stepped, atol=1e-14)
    own = result.tests.query("estimator == 'd'").reset_index(drop=True)
    assert usual.compare("d", "a").equals(own)
    np.testing.assert_allclose(usual.compare("a", "d")["difference"], -own["difference"])
    for pair, words in (("ax", "no estimator 'x'"), ("aa", "with itself")):
        with pytest.raises(ConfigError, match=words):
            usual.compare(*pair)
