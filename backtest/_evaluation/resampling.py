"""Block-bootstrap means. For a given seed the resamples are those of ``arch.bootstrap``.

A resample is kept as its blocks, not as its rows: the sum over a block is the difference of two
running sums, so long blocks cost little. Series of one length share their random numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from covrank._config.settings import Bootstrap
from covrank.estimators._internal import Array

# Rows of the resamples that are drawn at a time: few enough to stay in the processor's cache.
_BATCH_ROWS = 120_000


class LossSample(NamedTuple):
    """Rows by columns of `series`, to be resampled in blocks of this (mean) length."""

    series: Array
    block_length: int


def longest_block(n_rows: int) -> int:
    """With fewer than four blocks, resamples are so like the sample that p-values shrink to 0."""
    return max(n_rows // 4, 1)


def choose_block_length(series: Array, bootstrap: Bootstrap) -> int:
    """The median over the columns of Politis and White's (2004) block length."""
    varying = series[:, np.ptp(series, axis=0) > 0]
    if varying.size == 0:
        return 1
    from arch.bootstrap import optimal_block_length

    with np.errstate(all="ignore"):
        # A column whose squares overflow or underflow becomes 0, and counts as a length of 1.
        scaled = np.nan_to_num(varying / varying.std(axis=0), posinf=0, neginf=0)
        lengths = optimal_block_length(np.asfortranarray(scaled))
    chosen = lengths["stationary" if bootstrap == "stationary" else "circular"].to_numpy()
    median = np.median(np.nan_to_num(chosen, nan=1))
    return int(np.clip(np.ceil(median), 1, longest_block(len(series))))


def resampled_means(
    samples: Sequence[LossSample], bootstrap: Bootstrap, replications: int, seed: int
) -> list[Array]:
    """For each sample, the column means of its resamples, of shape (columns, replications).

    They are what the sample would get by itself.
    """
    means = [np.zeros((sample.series.shape[1], replications)) for sample in samples]
    groups: dict[tuple[int, int], list[int]] = {}
    for number, (series, length) in enumerate(samples):
        if np.ptp(series, axis=0).any():  # else every resample has the same means
            key = len(series), 0 if bootstrap == "stationary" else length
            groups.setdefault(key, []).append(number)
    for (n, length), members in groups.items():
        rng = np.random.default_rng(seed)
        sums = {number: _running_sums(samples[number].series) for number in members}
        size = max(_BATCH_ROWS // n, 8)
        for first in range(0, replications, size):
            count = min(size, replications - first)
            if bootstrap == "stationary":
                rows, chances = _stationary_draws(rng, n, count)
            else:
                places = (n * np.arange(count)[:, None] + np.arange(0, n, length)).ravel()
                choices = n if bootstrap == "circular" else n - length + 1
                starts = rng.integers(choices, size=len(places))
            for number, running in sums.items():
                if bootstrap == "stationary":
                    places = np.flatnonzero(chances <= 1 / samples[number].block_length)
                    starts = rows.take(places).astype(np.intp)
                totals = _totals(running, starts, places, count)
                means[number][:, first : first + count] = totals.T / n
    return [own + s.series.mean(axis=0)[:, None] for own, s in zip(means, samples, strict=True)]


def _running_sums(series: Array) -> Array:
    """Before each row, of the centred series. As the whole sums to 0, a block may wrap around."""
    sums = np.zeros(series.shape)
    np.cumsum(series[:-1] - series.mean(axis=0), axis=0, out=sums[1:])
    return sums


def _stationary_draws(rng: np.random.Generator, n: int, count: int) -> tuple[np.ndarray, Array]:
    """For each place in the resamples, a row and a uniform number.

    A block starts from that row if the number is at most 1 / length (Politis and Romano 1994).
    """
    rows = np.empty((count, n), dtype=np.int32)  # NumPy draws the same numbers as for 64 bits
    chances = np.empty((count, n))
    for resample in range(count):
        rows[resample] = rng.integers(n, size=n, dtype=np.int32)
        rng.random(out=chances[resample])
    chances[:, 0] = 0
    return rows, chances


def _totals(running: Array, starts: np.ndarray, places: np.ndarray, count: int) -> Array:
    """Resamples by columns: the sum over each resample's blocks.

    A block has its first row in `starts`, and in `places` its place in resamples laid end to end.
    """
    n, columns = running.shape
    ends = starts - places
    ends[:-1] += places[1:]
    ends[-1] += count * n
    ends[ends >= n] -= n
    if 2 * len(places) * columns < count * n:
        sums = running.take(ends, axis=0) - running.take(starts, axis=0)
        return np.add.reduceat(sums, np.searchsorted(places, n * np.arange(count)))
    # With many blocks or columns, it is quicker to count how often each running sum is used.
    offsets = places // n * n
    uses = np.zeros(count * n)
    np.add.at(uses, offsets + ends, 1.0)
    np.add.at(uses, offsets + starts, -1.0)
    return uses.reshape(count, n) @ running
