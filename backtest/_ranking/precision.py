"""How sure the standard deviations are: intervals, and tests between two portfolios."""

import numpy as np
from scipy.special import ndtr
from statsmodels.stats.sandwich_covariance import S_hac_simple

from covrank._config.settings import Ranking
from covrank._ranking.resampling import choose_block_length, resampled_means
from covrank.estimators._internal import Array

_INTERVAL_REPLICATIONS = 2000


def sd_intervals(returns: Array, settings: Ranking) -> Array:
    """The 95% percentile interval of each column's standard deviation, of shape (2, columns).

    Squared returns are more persistent than differences between them, so the block length is
    chosen anew, unless the user has set one.
    """
    centred = returns - returns.mean(axis=0)
    block = settings.block_length or choose_block_length(centred**2, settings.bootstrap)
    replications = min(settings.replications, _INTERVAL_REPLICATIONS)
    moments = np.hstack([centred, centred**2])
    first, second = np.split(
        resampled_means(moments, settings.bootstrap, block, replications, settings.seed), 2
    )
    variances = np.maximum(second - first**2, 0) * len(returns) / (len(returns) - 1)
    return np.quantile(np.sqrt(variances), [0.025, 0.975], axis=1)


def equal_variance_pvalue(x: Array, y: Array) -> float:
    """The two-sided HAC test that two return series have the same variance.

    Ledoit and Wolf (2011), Robust performance hypothesis testing with the variance. The statistic
    is the difference of log variances. Its standard error is by the delta method, with Parzen's
    kernel, Andrews' (1991) AR(1) bandwidth and the small-sample factor n / (n − 4).
    """
    n = len(x)
    squares_x, squares_y = (x - x.mean()) ** 2, (y - y.mean()) ** 2
    if squares_x.mean() == 0 or squares_y.mean() == 0:
        return float(squares_x.mean() == squares_y.mean())
    difference = np.log(squares_x.mean() / squares_y.mean())
    influence = squares_x / squares_x.mean() - squares_y / squares_y.mean()
    if not influence[:-1].any():
        return float(difference == 0)
    rho = np.clip(influence[1:] @ influence[:-1] / (influence[:-1] @ influence[:-1]), -0.97, 0.97)
    bandwidth = max(2.6614 * (4 * rho**2 / (1 - rho) ** 4 * n) ** 0.2, 1.0)

    def parzen(lags: int) -> Array:
        z = np.arange(lags + 1) / bandwidth
        return np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3)

    long_run = S_hac_simple(influence, min(int(bandwidth), n - 1), parzen).item() / (n - 4)
    return float(2 * ndtr(-abs(difference) / np.sqrt(long_run / n)))
