"""Style scores from past returns, their long-short portfolios, and the signal of a mandate."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from covrank._errors import ConfigError
from covrank._market.history import Columns
from covrank._market.market import Market
from covrank.data import Panel
from covrank.estimators._internal import Array

_FEWEST_ASSETS = 20
_QUANTILES = 5
_NEARLY_A_YEAR = 0.95  # so that the usual window of 250 daily rows will do
_CHUNK = 256  # assets at a time, which bounds the memory


class Signal(NamedTuple):
    """At rebalance i, the weights w must satisfy ``scores[i] @ w == targets[i]``.

    The scores are centred and scaled over the investable assets, which does not change the
    constraint for weights that sum to 1. They are 0 for other assets and for those without a
    value. A signal that is the same for all assets has scores and a target of 0.
    """

    scores: Array
    targets: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        """From rebalances by assets, NaN where an asset is not investable or has no value."""
        scores = np.zeros(values.shape)
        targets = np.zeros(len(values))
        for number, row in enumerate(values):
            known = ~np.isnan(row)
            if known.any() and np.ptp(row[known]) > 0:
                standard = (row[known] - row[known].mean()) / row[known].std()
                scores[number, known] = standard
                targets[number] = np.sort(standard)[-max(len(standard) // _QUANTILES, 1) :].mean()
        return cls(scores, targets)


def style_portfolios(panel: Panel, market: Market) -> dict[str, NDArray[np.int8]]:
    """For each style, rebalances by assets: 1 for the top fifth and −1 for the bottom fifth.

    There are none for a run with under 20 assets, or with under a year of rows before it trades.
    """
    year = round(market.periods_per_year[0])
    if panel.returns.shape[1] < _FEWEST_ASSETS or not 1 < year <= market.rows[0]:
        return {}
    return {name: _long_short(scores) for name, scores in style_scores(panel, market).items()}


def momentum_ranks(panel: Panel, market: Market) -> Array:
    """Rebalances by assets: the rank of each investable asset's momentum, or NaN."""
    year = market.periods_per_year[0]
    if year < 2 or market.stops[0] < _NEARLY_A_YEAR * year:
        raise ConfigError(
            f'signal = "momentum" needs a year of rows before the first trade, which has seen '
            f"{market.stops[0]} of {year:g}: set a longer window or a later first_trade"
        )
    return pd.DataFrame(style_scores(panel, market)["momentum"]).rank(axis=1).to_numpy()


def style_scores(panel: Panel, market: Market) -> dict[str, Array]:
    """For each style, rebalances by assets: the scores from the rows seen by then.

    Momentum is the log return from a year ago to a month ago. Reversal is minus that of the last
    month, and low risk is minus the variance of the last quarter. A score is NaN if the asset is
    not investable, or has values on under half of those rows.
    """

    def ago(years: float, fewest_rows: int) -> Columns:
        rows = np.maximum(np.rint(years * market.periods_per_year).astype(np.intp), fewest_rows)
        return np.maximum(market.stops - rows, 0)

    starts = np.array([ago(1, 2), ago(1 / 12, 1), ago(1 / 4, 3)])
    stops = np.array([starts[1], market.stops, market.stops])
    returns = panel.returns.to_numpy()
    scores = np.empty((3, *market.investable.shape))
    for column in range(0, returns.shape[1], _CHUNK):
        chunk = slice(column, column + _CHUNK)
        count, total, squares = _sums(returns[:, chunk], starts, stops)
        total[2 * count < np.maximum(stops - starts, 1)[..., None]] = np.nan
        variance = (squares[2] - total[2] ** 2 / count[2]) / np.maximum(count[2] - 1, 1)
        scores[:, :, chunk] = total[0], -total[1], -variance
    scores[:, ~market.investable] = np.nan
    return dict(zip(("momentum", "reversal", "low_risk"), scores, strict=True))


def _sums(returns: Array, starts: Columns, stops: Columns) -> Iterator[Array]:
    """Over each span of rows: each asset's count of log returns, their sum, and that of squares."""
    edges = np.union1d(starts, stops)
    block = np.ascontiguousarray(returns[edges[0] : edges[-1]])
    known = block > -1
    logs = np.log1p(block, out=np.zeros(block.shape), where=known)
    for values in (known, logs, logs**2):
        running = np.zeros((len(edges), block.shape[1]))
        if len(edges) <= len(block):  # Otherwise every row is a piece of its own.
            values = np.add.reduceat(values, edges[:-1] - edges[0], axis=0, dtype=float)
        np.cumsum(values, axis=0, dtype=float, out=running[1:])
        yield running[np.searchsorted(edges, stops)] - running[np.searchsorted(edges, starts)]


def _long_short(scores: Array) -> NDArray[np.int8]:
    places = np.empty(scores.shape, dtype=np.int32)
    np.put_along_axis(places, scores.argsort(axis=1), np.arange(scores.shape[1]), axis=1)
    count = np.count_nonzero(~np.isnan(scores), axis=1)[:, None]  # NaN is sorted last
    fifth = count // _QUANTILES
    top = (count - fifth <= places) & (places < count)
    return top.astype(np.int8) - (places < fifth)
