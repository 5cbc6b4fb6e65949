"""Finds assets that are copies of each other, at a cost that grows with their number alone."""

import functools
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from covrank._market.history import Columns, Mask
from covrank.estimators._internal import Array

TWIN_CORRELATION = 0.9999
_SAME_SCALE = 1.005  # the noise that twins may have moves the ratio of their SDs by less
# Between twins that are centred and scaled to unit length.
_DISTANCE = (2 * (1 - TWIN_CORRELATION)) ** 0.5
# Eight Gaussian projections stretch a distance eightfold with a probability under 1e-10.
_PROJECTIONS = 8
_DISTORTION = 8
_PATCH_ROWS = 6
_PATCH_DISTORTION = 3.5
_FEW = 500  # columns, which are quicker to compare pair by pair
_CHUNK = 256
_SAMPLED_ROWS = 48


def find_twins(block: Array, gappy: Mask) -> dict[int, int]:
    """For each column that is a twin of one that stays, that column.

    The one with the smaller returns stays, or the earlier if they are equal in scale.
    """
    if block.shape[1] < 2:
        return {}
    candidates = [_complete_pairs(block, np.flatnonzero(~gappy)), *_gappy_pairs(block, gappy)]
    pairs = np.vstack(candidates)
    if not len(pairs):
        return {}
    twins_of: dict[int, list[int]] = {}
    outranked: Counter[int] = Counter()
    for earlier, later, ratio in _verified(block, np.unique(np.sort(pairs, axis=1), axis=0)):
        twins_of.setdefault(earlier, []).append(later)
        twins_of.setdefault(later, []).append(earlier)
        outranked[earlier if ratio > _SAME_SCALE else later] += 1
    twins: dict[int, int] = {}
    for column in sorted(twins_of, key=lambda column: (outranked[column], column)):
        if column not in twins:
            twins |= {other: column for other in twins_of[column] if other not in twins}
    return twins


def _verified(block: Array, pairs: Columns) -> Iterator[tuple[int, int, float]]:
    """The pairs that are twins on the rows that both have, each with the ratio of its SDs."""
    for first in range(0, len(pairs), _CHUNK):
        chunk = pairs[first : first + _CHUNK]
        both = block[:, chunk.T]
        known = ~np.isnan(both).any(axis=1, keepdims=True)
        count = known.sum(axis=0)
        both = np.where(known, both, 0.0)
        x, y = ((both - both.sum(axis=0) / np.maximum(count, 1)) * known).transpose(1, 0, 2)
        xx, yy, xy = (np.einsum("ti,ti->i", *sides) for sides in ((x, x), (y, y), (x, y)))
        twin = (count[0] > 2) & (xx * yy > 0) & (xy > TWIN_CORRELATION * np.sqrt(xx * yy))
        yield from zip(*chunk[twin].T.tolist(), np.sqrt(xx[twin] / yy[twin]).tolist(), strict=True)


def _complete_pairs(block: Array, columns: Columns) -> Columns:
    """The pairs of columns without gaps that are as close as twins in a few random directions."""
    block = block if len(columns) == block.shape[1] else block[:, columns]
    n = len(block)
    sums = _directions(n) @ block
    squares = np.einsum("ti,ti->i", block, block)
    spread = squares - sums[0] ** 2 / n
    steady = spread < 1e-6 * squares  # such as cash, where that difference is mostly rounding
    spread[steady] = n * block[:, steady].var(axis=0)
    return columns[_near((sums[1:] / np.sqrt(spread)).T, _DISTORTION * _DISTANCE)]


@functools.lru_cache(maxsize=1)
def _directions(n_rows: int) -> Array:
    """A row of ones, and random rows that ignore a column's mean."""
    random = np.random.default_rng(0).standard_normal((_PROJECTIONS, n_rows))
    return np.vstack([np.ones(n_rows), random - random.mean(axis=1, keepdims=True)])


def _gappy_pairs(block: Array, gappy: Mask) -> Iterator[Columns]:
    """Likely twins among which one has gaps.

    Many such columns are compared on short patches of rows, each scaled on its own so that a gap
    elsewhere does not matter. Twins are close on nearly every patch that both have in full.
    """
    if gappy.sum() > _FEW and len(block) >= 16 * _PATCH_ROWS:
        patches = block[len(block) % _PATCH_ROWS :].reshape(-1, _PATCH_ROWS, block.shape[1])
        usable = (np.abs(patches) > 0).sum(axis=1) > _PATCH_ROWS / 2
        usable &= ~np.isnan(patches).any(axis=1)
        shares = usable.mean(axis=0)
        enough = shares >= max(0.25, (16 / len(patches)) ** 0.5)
        gappy = ~enough
        # So many that the two poorest columns all but surely meet on one.
        needed = math.ceil(-16 / math.log(1 - 0.9 * shares.min(where=enough, initial=1) ** 2))
        for k in np.unique(np.linspace(0, len(patches) - 1, needed).astype(int)):
            columns = np.flatnonzero(usable[k] & enough)
            points = patches[k][:, columns].T
            points -= points.mean(axis=1, keepdims=True)
            points /= np.linalg.norm(points, axis=1, keepdims=True) + 1e-300
            yield columns[_near(points, _PATCH_DISTORTION * _DISTANCE)]
    if gappy.any():
        yield from _pairs_with(block, np.flatnonzero(gappy))


def _pairs_with(block: Array, columns: Columns) -> Iterator[Columns]:
    """The likely twins of these few columns, from their regressions on all in a sample of rows.

    The residuals of twins have a sum of squares under 1 − ρ² of the column's, and on a part of the
    rows they can have no more. So the sample misses no twin.
    """
    squares = np.einsum("ti,ti->i", block, block)
    gappy = np.isnan(squares)
    squares[gappy] = np.nansum(block[:, gappy] ** 2, axis=0)
    most = 2 * (1 - TWIN_CORRELATION**2) * squares  # twice, to allow for rounding
    sample = block[:: max(len(block) // _SAMPLED_ROWS, 1)]
    known = ~np.isnan(sample)
    y = np.where(known, sample, 0.0)
    has_y = known.astype(np.float64)
    y_squared = y**2
    for first in range(0, len(columns), _CHUNK):
        chunk = columns[first : first + _CHUNK]
        x = y[:, chunk].T
        has_x = has_y[:, chunk].T
        count = has_x @ has_y
        sum_x = x @ has_y
        sum_y = has_x @ y
        covariance = count * (x @ y) - sum_x * sum_y
        spread_x = np.maximum(count * (x**2 @ has_y) - sum_x**2, 0)
        spread_y = np.maximum(count * (has_x @ y_squared) - sum_y**2, 0)
        allowed = count * np.minimum(most * spread_x, most[chunk, None] * spread_y)
        twin = spread_x * spread_y - covariance**2 <= allowed
        twin[np.arange(len(chunk)), chunk] = False
        rows, others = np.nonzero(twin)
        yield np.column_stack([chunk[rows], others])


def _near(points: Array, radius: float) -> Columns:
    """The pairs of rows of `points` that are within `radius` of each other."""
    if len(points) > _FEW:
        from scipy.spatial import KDTree  # slow to import, and small universes do without it

        return KDTree(points, balanced_tree=False).query_pairs(radius, output_type="ndarray")
    half = np.einsum("ik,ik->i", points, points) / 2
    one = np.ones(len(points))
    gaps = np.column_stack([-points, half, one]) @ np.vstack([points.T, one, half])  # distance² / 2
    pairs = np.divmod(np.flatnonzero(gaps < radius**2 / 2), len(points))
    return np.column_stack(pairs)[pairs[0] < pairs[1]]
