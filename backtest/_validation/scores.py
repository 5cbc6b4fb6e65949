"""Each row's returns beside the newest forecast that the row may see."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covrank._execution import Runner
from covrank._forecast.feed import Dated, Feed
from covrank._forecast.fitting import Forecast
from covrank._market.history import Columns, Mask
from covrank._market.windows import Windows
from covrank._store.code import own_digest
from covrank._store.fit_cache import FitCache
from covrank._store.keys import array_digest, digest
from covrank.estimators._internal import Array, Covariance

# A variance that is a smaller share than this of those it is computed from is only rounding.
_ROUNDING = 1e-10

# What is measured, the names of the funds, groups or factors, and a column of rows for each.
_Measure = tuple[str, Iterable[str], Array]


class Scorer:
    """Takes one estimator's forecasts in time order, from a feed that rebalances on every row.

    Parameters
    ----------
    funds : mapping of name to array of shape (n_rows, n_assets)
    groups : Categorical
        The group of each of the panel's assets.

    Attributes
    ----------
    series : dict of (measure, name) to array of shape (n_rows,)
        NaN on the rows that are not scored. A fund has a "return" and a forecast "variance". A
        factor has its squared standardised return as "factor". A group has the sum of those of its
        assets as "asset" and of its residuals as "specific", and the number of terms in each sum as
        "asset count" and "specific count".
    latest : Covariance, TargetWeights or None
        The last forecast that was taken.
    failures, warnings : dict
        By the number of a segment, why its fit failed and what it warned of.
    """

    def __init__(
        self, windows: Windows, funds: Mapping[str, Array], groups: pd.Categorical
    ) -> None:
        self._windows = windows
        self.funds = funds
        self._groups = groups
        self._members = np.eye(len(groups.categories))[groups.codes]
        self._first = windows.segments[0].refit.rebalances[0]
        n_rows = len(windows.dates) - self._first
        self.series: dict[tuple[str, str], Array] = defaultdict(lambda: np.full(n_rows, np.nan))
        self.latest: Forecast | None = None
        self.failures: dict[int, str] = {}
        self.warnings: dict[int, list[str]] = {}
        self._waiting: Dated | None = None

    def __call__(self, dated: Dated) -> None:
        """Take the forecast for a row. Rows that share a forecast are scored together."""
        self.latest = dated.forecast
        if self._waiting is not None and self._waiting.forecast is not dated.forecast:
            self._score(self._waiting, dated.rebalance)
            self._waiting = None
        self._waiting = self._waiting or dated
        if dated.rebalance + 1 == len(self._windows.segments[dated.number].stops):
            self._score(self._waiting, dated.rebalance + 1)
            self._waiting = None
            self.warnings[dated.number] = list(dated.fit.warnings)
            if dated.fit.failure:
                self.failures[dated.number] = dated.fit.failure

    @property
    def scored(self) -> Mask:
        """The rows that have had a forecast."""
        return ~np.isnan(self.series["asset count", self._groups.categories[0]])

    def standardised(self, fund: str) -> Array:
        """A fund's returns over their forecast SDs."""
        return self.series["return", fund] / np.sqrt(self.series["variance", fund])

    def inputs(self, number: int) -> str:
        """A hash of all that a segment's scores depend on, besides the forecasts."""
        segment = self._windows.segments[number]
        rows = self._rows(number)
        returns = self._windows.history.outcomes(
            self._first + rows.start, self._first + rows.stop, segment.columns
        )
        held = [weights[rows, segment.columns] for weights in self.funds.values()]
        arrays = returns, segment.tradable, self._groups.codes[segment.columns], *held
        return digest(list(self.funds), list(self._groups.categories), *map(array_digest, arrays))

    def stored(self, number: int) -> dict[str, Any]:
        """A segment's scores as plain data."""
        rows = self._rows(number)
        series = [[*key, values[rows]] for key, values in self.series.items()]
        return {"series": series, "warnings": self.warnings[number]}

    def restore(self, number: int, stored: dict[str, Any]) -> None:
        """Take a segment's scores from what `stored` gave."""
        self.warnings[number] = stored["warnings"]
        for measure, name, values in stored["series"]:
            self.series[measure, name][self._rows(number)] = values

    def _rows(self, number: int) -> slice:
        rebalances = self._windows.segments[number].refit.rebalances
        return slice(rebalances[0] - self._first, rebalances[-1] + 1 - self._first)

    def _score(self, dated: Dated, stop: int) -> None:
        """Score a forecast from its own rebalance up to `stop`, on the assets that have a value."""
        forecast = dated.forecast
        if not isinstance(forecast, Covariance):
            return
        segment = self._windows.segments[dated.number]
        tradable = segment.tradable[dated.rebalance : stop]
        forecast_of = slice(None) if forecast.n_assets == len(segment.columns) else tradable[0]
        columns = segment.columns[forecast_of]
        start = segment.refit.rebalances[dated.rebalance]
        returns = self._windows.history.outcomes(start, start + len(tradable), columns)
        if not len(returns):  # the forecast for the row after the data
            return
        returns[~tradable[:, forecast_of]] = np.nan
        rows = start - self._first + np.arange(len(returns))
        for measure, names, values in self._measures(forecast, returns, rows, columns):
            for name, column in zip(names, values.T, strict=True):
                self.series[measure, name][rows] = column

    def _measures(
        self, forecast: Covariance, returns: Array, rows: Columns, columns: Columns
    ) -> Iterator[_Measure]:
        known = ~np.isnan(returns)
        for name, held in self.funds.items():
            weights = held[np.ix_(rows, columns)] * known
            variance = forecast.variance(weights)
            unscored = np.where(variance > 0, 0.0, np.nan)
            yield "variance", [name], (variance + unscored)[:, None]
            yield "return", [name], (np.nansum(weights * returns, axis=1) + unscored)[:, None]
        yield from self._pooled("asset", returns**2 / forecast.diagonal(), columns)
        if forecast.factor_model is not None:
            factors, residuals = standardised_parts(forecast, returns)
            yield "factor", forecast.factor_model.names, factors**2
            yield from self._pooled("specific", residuals**2, columns)

    def _pooled(self, measure: str, squares: Array, columns: Columns) -> Iterator[_Measure]:
        known = np.isfinite(squares)
        members = self._members[columns]
        yield measure, self._groups.categories, np.where(known, squares, 0.0) @ members
        yield f"{measure} count", self._groups.categories, known @ members


def score(
    scorers: Mapping[str, Scorer], feed: Feed, reference: str, runner: Runner, cache: Path | None
) -> None:
    """Give each scorer its forecasts. Only the reference gets that for the row after the data.

    A forecast for every row would soon fill a disk, so the cache keeps each segment's scores. It
    also keeps the fits that serve a whole segment, which a backtest shares.
    """
    last = len(feed.fitter.segments) - 1
    done = {(label, last) for label in scorers if label != reference}
    keys = {}
    if cache is not None and (code := own_digest("_validation.scores")):
        store = FitCache(cache)
        inputs = functools.cache(scorers[reference].inputs)
        keys = {
            at: digest(key, inputs(at[1]), code) for at, key in feed.keys.items() if at[1] < last
        }
    for (label, number), key in keys.items():
        if (stored := store.get(key)) is not None:
            scorers[label].restore(number, stored)
            done.add((label, number))

    def use(dated: Dated) -> None:
        label, number = at = dated[:2]
        scorer = scorers[label]
        scorer(dated)
        if at in keys and number in scorer.warnings and number not in scorer.failures:
            store.put(keys[at], scorer.stored(number))

    daily = {(label, number) for label in feed.fitter.dynamic for number in range(last + 1)}
    others = {(label, number) for label in scorers for number in range(last + 1)} - daily
    with runner.kept():
        for wanted, folder in ((others - done, cache), (daily - done, None)):
            if wanted:
                feed.deliver(use, runner, folder, (daily | others) - wanted)


def standardised_parts(forecast: Covariance, returns: Array) -> tuple[Array, Array]:
    """The returns of the factor-mimicking portfolios, and the residuals, over their forecast SDs.

    Each row uses the assets that have a value on it. The result is NaN for a factor that none of
    those is exposed to, and for a residual that is always 0, as that of an industry's only asset.
    """
    model = forecast.factor_model
    assert model is not None
    known = ~np.isnan(returns) & (model.specific > 0)
    factors = np.full((len(returns), len(model.names)), np.nan)
    residuals = np.full(returns.shape, np.nan)
    alike = defaultdict(list)
    for row in np.flatnonzero(known.any(axis=1)):
        alike[known[row].tobytes()].append(row)
    for rows in alike.values():
        present = known[rows[0]]
        B = model.exposures * present[:, None]
        P = _mimicking_portfolios(B, np.where(present, model.specific, np.inf))
        x = np.where(present, returns[rows], 0.0)
        cross = forecast.times(P.T)
        F = P @ cross
        total = forecast.diagonal()
        own = total + np.vecdot(B, B @ F - 2 * cross)  # the diagonal of (I − BP)Σ(I − BP)ᵀ
        moves = x @ P.T
        factors[rows] = moves / np.sqrt(np.where(B.any(axis=0), F.diagonal(), np.nan))
        varies = present & (own > _ROUNDING * total)
        residuals[rows] = (x - moves @ B.T) / np.sqrt(np.where(varies, own, np.nan))
    return factors, residuals


def _mimicking_portfolios(exposures: Array, specific: Array) -> Array:
    """(BᵀD⁻¹B)⁺BᵀD⁻¹, with the rank judged so that it does not depend on the exposures' units."""
    weighted = exposures.T / specific
    gram = weighted @ exposures
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, axes = np.linalg.eigh(gram / np.outer(scale, scale))
    axes /= scale[:, None]
    kept = values > _ROUNDING * values.max(initial=0)
    inverse = axes[:, kept] / values[kept] @ axes[:, kept].T
    # Of all generalised inverses, Moore and Penrose's has no part in the null space.
    null = np.linalg.qr(axes[:, ~kept]).Q
    return np.asarray((inverse - null @ (null.T @ inverse)) @ weighted)
