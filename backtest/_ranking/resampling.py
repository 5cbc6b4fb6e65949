"""Block-bootstrap means, on arch's resamples."""

import numpy as np
from arch import bootstrap as arch_bootstrap

from covrank._config.settings import Bootstrap
from covrank.estimators._internal import Array

_BOOTSTRAPS = {
    "stationary": arch_bootstrap.StationaryBootstrap,
    "circular": arch_bootstrap.CircularBlockBootstrap,
    "moving": arch_bootstrap.MovingBlockBootstrap,
}
_BATCH = 250


def longest_block(n_rows: int) -> int:
    """With fewer than four blocks, resamples are so like the sample that p-values shrink to 0."""
    return max(n_rows // 4, 1)


def choose_block_length(series: Array, bootstrap: Bootstrap) -> int:
    """The median over the columns of Politis and White's (2004) block length."""
    varying = series[:, np.ptp(series, axis=0) > 0]
    if varying.size == 0:
        return 1
    with np.errstate(all="ignore"):
        table = arch_bootstrap.optimal_block_length(varying / varying.std(axis=0))
    lengths = table["stationary" if bootstrap == "stationary" else "circular"].fillna(1)
    return int(np.clip(np.ceil(lengths.median()), 1, longest_block(len(series))))


def resampled_means(
    series: Array, bootstrap: Bootstrap, block_length: int, replications: int, seed: int
) -> Array:
    """The column means of each resample of the rows, of shape (columns, replications)."""
    n = len(series)
    sampler = _BOOTSTRAPS[bootstrap](block_length, np.arange(n), seed=seed)
    means = np.empty((series.shape[1], replications))
    for start in range(0, replications, _BATCH):
        counts = np.empty((min(_BATCH, replications - start), n))
        for row in counts:
            row[:] = np.bincount(np.asarray(sampler.update_indices()), minlength=n)
        means[:, start : start + _BATCH] = (counts @ series).T / n
    return means
