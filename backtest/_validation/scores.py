"""Each row's returns beside the newest forecast that the row may see."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

from covrank._execution import Runner
from covrank._forecast.feed import Dated, Feed, User
from covrank._market.history import Columns, Mask
from covrank._market.windows import Windows
from covrank._store.code import own_digest
from covrank._store.fit_cache import FitCache
from covrank._store.keys import array_digest, digest
from covrank.estimators._internal import Array, Covariance

# A variance that is a smaller share than this of those it is computed from is only rounding.
_ROUNDING = 1e-10
_MOST_ASSETS_TO_FORK = 1000  # On more, threads seldom wait for the GIL, and they need less memory.


class Scorer:
    """Takes one estimator's forecasts in time order, from a feed that rebalances on every row.

    `funds` has each fund's weights, rows by assets, and `groups` the group of each asset.

    Attributes
    ----------
    series : dict of (measure, name) to array
        NaN on the `dates` that are not scored. A fund has a "return" and a forecast "variance".
        "asset", "factor" and "specific" are sums of squared standardised returns, by group or by
        factor, and "asset count" and so on the numbers of their terms.
    notes : dict
        By the number of a finished segment, why any of it is "not scored" and what it "warned" of.
    has_forecast : bool
        Whether the last that it took was a covariance.
    """

    def __init__(
        self, windows: Windows, funds: Mapping[str, Array], groups: pd.Categorical
    ) -> None:
        self._windows = windows
        self._first = windows.segments[0].refit.rebalances[0]
        self._groups = list(groups.categories)
        self._members = np.eye(len(self._groups))[groups.codes]
        self._waiting: Dated | None = None
        self.funds = funds
        self.dates = windows.dates[self._first :]
        unscored = functools.partial(np.full, len(self.dates), np.nan)
        self.series: dict[tuple[str, str], Array] = defaultdict(unscored)
        self.notes: dict[int, dict[str, str]] = {}
        self.has_forecast = False

    def __call__(self, dated: Dated) -> None:
        """Take the forecast for a row. Rows that share a forecast are scored together."""
        self.has_forecast = isinstance(dated.forecast, Covariance)
        if self._waiting is not None and self._waiting.forecast is not dated.forecast:
            self._score(self._waiting, dated.rebalance)
        self._waiting = self._waiting or dated
        if dated.rebalance + 1 == len(self._windows.segments[dated.number].stops):
            self._score(self._waiting, dated.rebalance + 1)
            cause = "" if self.has_forecast else dated.fit.failure or "it gives only weights"
            self.notes[dated.number] = {
                "not scored": cause,
                "warned": min(dated.fit.warnings, default=""),
            }

    @property
    def scored(self) -> Mask:
        """The rows that have had a forecast."""
        return ~np.isnan(self.series["asset count", self._groups[0]])

    def standardised(self, fund: str) -> Array:
        """A fund's returns over their forecast SDs."""
        return self.series["return", fund] / np.sqrt(self.series["variance", fund])

    def rows(self, number: int) -> Columns:
        """The places of a segment's rows among the `dates`."""
        return np.array(self._windows.segments[number].refit.rebalances) - self._first

    def inputs(self, number: int) -> str:
        """A hash of all that a segment's scores depend on, besides the forecasts."""
        segment = self._windows.segments[number]
        arrays = [self._windows.held(number)[0], segment.tradable, self._members[segment.columns]]
        arrays += [held[np.ix_(self.rows(number), segment.columns)] for held in self.funds.values()]
        return digest(list(self.funds), self._groups, *map(array_digest, arrays))

    def _score(self, dated: Dated, stop: int) -> None:
        """Score a forecast from its own rebalance up to `stop`, on the assets that have a value."""
        self._waiting = None
        forecast, segment = dated.forecast, self._windows.segments[dated.number]
        rows = self.rows(dated.number)[dated.rebalance : stop]
        if not isinstance(forecast, Covariance) or rows[0] == len(self.dates):
            return
        tradable = segment.tradable[dated.rebalance : stop]
        kept = slice(None) if forecast.n_assets == len(segment.columns) else tradable[0]
        columns = segment.columns[kept]
        start = self._first + rows[0]
        returns = self._windows.history.outcomes(start, start + len(rows), columns)
        returns[~tradable[:, kept]] = np.nan

        for name, held in self.funds.items():
            weights = held[np.ix_(rows, columns)] * ~np.isnan(returns)
            variances = forecast.variance(weights)
            risky = variances > 0
            self.series["variance", name][rows[risky]] = variances[risky]
            self.series["return", name][rows[risky]] = np.nansum(weights * returns, axis=1)[risky]

        def pool(measure: str, z: Array, names: Iterable[str], members: Array) -> None:
            known = np.isfinite(z)
            sums, counts = np.where(known, z**2, 0.0) @ members, known @ members
            for place, name in enumerate(names):
                self.series[measure, name][rows] = sums[:, place]
                self.series[f"{measure} count", name][rows] = counts[:, place]

        pool("asset", returns / np.sqrt(forecast.diagonal()), self._groups, self._members[columns])
        if model := forecast.factor_model:
            factors, residuals = standardised_parts(forecast, returns)
            pool("factor", factors, model.names, np.eye(len(model.names)))
            pool("specific", residuals, self._groups, self._members[columns])


def score(
    scorers: Mapping[str, Scorer], feed: Feed, reference: str, runner: Runner, cache: Path | None
) -> None:
    """Give each scorer its forecasts. Only the reference gets that for the row after the data.

    A forecast for every row would soon fill a disk, so the cache keeps each segment's scores. It
    also keeps the fits that serve a whole segment, which a backtest shares.
    """
    last = len(feed.fitter.segments) - 1
    every = set(itertools.product(scorers, range(last + 1)))
    wanted = {(label, number) for label, number in every if number < last or label == reference}
    keys = {}
    if cache is not None and (code := own_digest("_validation.scores")):
        store = FitCache(cache)
        inputs = functools.cache(scorers[reference].inputs)
        keys = {at: digest(feed.keys[at], inputs(at[1]), code) for at in feed.keys if at[1] < last}
    for (label, number), key in keys.items():
        if (stored := store.get(key)) is not None:
            scorer = scorers[label]
            scorer.notes[number] = stored["notes"]
            for measure, name, values in stored["series"]:
                scorer.series[measure, name][scorer.rows(number)] = values
            wanted.remove((label, number))

    def use(dated: Dated) -> None:
        scorer, number = scorers[dated.label], dated.number
        scorer(dated)
        if number in scorer.notes and dated[:2] in keys and not dated.fit.failure:
            rows = scorer.rows(number)
            series = [[*key, values[rows]] for key, values in scorer.series.items()]
            store.put(keys[dated[:2]], {"series": series, "notes": scorer.notes[number]})

    daily = {(label, number) for label, number in wanted if label in feed.fitter.dynamic}
    shared = SimpleNamespace(windows=feed.fitter.windows, funds=scorers[reference].funds)
    is_small = len(feed.fitter.windows.assets) <= _MOST_ASSETS_TO_FORK
    user = User(lambda label: [scorers[label]], [shared]) if is_small else None
    with runner.kept():
        for part, folder in ((wanted - daily, cache), (daily, None)):
            if part:
                feed.deliver(use, runner, folder, every - part, user)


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
