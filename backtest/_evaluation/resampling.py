"""Block-bootstrap means. For a given seed the resamples are those of ``arch.bootstrap``.

A resample is kept as its blocks, not as its rows: the sum over a block is the difference of two
running sums, so long blocks cost little. Series of one length share their random numbers.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from covrank._config.settings import Bootstrap
from covrank.estimators._internal import Array

# Rows of the resamples that are drawn at a time: few enough to stay in the processor's cache.
_BATCH_ROWS = 120_000
_Integers = NDArray[np.intp]


class LossSample(NamedTuple):
    """Rows by columns of `series`, to be resampled in blocks of this (mean) length."""

    series: Array
    block_length: int


class _Blocks(NamedTuple):
    """Each block's first row in the series, and its place in resamples laid end to end."""

    starts: _Integers
    places: _Integers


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
    for (n, _), members in groups.items():
        sums = [_running_sums(samples[number].series) for number in members]
        lengths = [samples[number].block_length for number in members]
        for batch, drawn in _batches(n, lengths, bootstrap, replications, seed):
            for number, running, blocks in zip(members, sums, drawn, strict=True):
                means[number][:, batch] = _totals(running, blocks, batch.stop - batch.start).T / n
    return [own + s.series.mean(axis=0)[:, None] for own, s in zip(means, samples, strict=True)]


def _running_sums(series: Array) -> Array:
    """Before each row, of the centred series. As the whole sums to 0, a block may wrap around."""
    sums = np.zeros(series.shape)
    np.cumsum(series[:-1] - series.mean(axis=0), axis=0, out=sums[1:])
    return sums


def _batches(
    n: int, lengths: list[int], bootstrap: Bootstrap, replications: int, seed: int
) -> Iterator[tuple[slice, list[_Blocks]]]:
    """Batches of resamples, each with its blocks for all `lengths`."""
    rng = np.random.default_rng(seed)
    size = max(_BATCH_ROWS // n, 8)
    for first in range(0, replications, size):
        count = min(size, replications - first)
        if bootstrap == "stationary":
            drawn = _stationary_blocks(rng, n, count, lengths)
        else:
            places = (n * np.arange(count)[:, None] + np.arange(0, n, lengths[0])).ravel()
            choices = n if bootstrap == "circular" else n - lengths[0] + 1
            drawn = [_Blocks(rng.integers(choices, size=len(places)), places)] * len(lengths)
        yield slice(first, first + count), drawn


def _stationary_blocks(
    rng: np.random.Generator, n: int, count: int, lengths: list[int]
) -> list[_Blocks]:
    """A block starts at each place with the chance 1 / length (Politis and Romano 1994)."""
    rows = np.empty((count, n), dtype=np.int32)  # the same numbers as in 64 bits, in half the time
    chances = np.empty((count, n))
    for resample in range(count):
        rows[resample] = rng.integers(n, size=n, dtype=np.int32)
        rng.random(out=chances[resample])
    chances[:, 0] = 0
    possible = np.flatnonzero(chances <= 1 / min(lengths))
    drawn = chances.take(possible)
    breaks = (possible[drawn <= 1 / length] for length in lengths)
    return [_Blocks(rows.take(places).astype(np.intp), places) for places in breaks]


def _totals(running: Array, blocks: _Blocks, count: int) -> Array:
    """Resamples by columns: the sum over each resample's blocks."""
    n, columns = running.shape
    starts, places = blocks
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
