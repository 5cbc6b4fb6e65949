"""Scores each forecast, as it is made, on the rows that its weights are held over."""

from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache, partial

import numpy as np

from covrank._errors import ConfigError
from covrank._evaluation.losses import ForecastLoss, Loss, LossError, Track, UserLoss
from covrank._evaluation.observation import Observation
from covrank._execution import users_code
from covrank._market.history import Columns, Mask
from covrank._market.schedule import row_name
from covrank._market.windows import Windows
from covrank._portfolio.targets import Target
from covrank.estimators._internal import Array, Covariance, uninformed

STANDARD_PORTFOLIOS = ("own", "equal", "random")
_ROWS_PER_DRAW = 21


class Scoring:
    """A `Scorer` for each label, and what they share.

    Parameters
    ----------
    styles : mapping of name to array of shape (n_rebalances, n_assets)
    funds : mapping of name to array of shape (n_rows, n_assets)
        The weights of the portfolios that are calibrated besides the standard ones. A fund has
        weights on each out-of-sample row.
    cached : bool
        Whether finished fits are kept on disk.

    Attributes
    ----------
    losses : dict of name to Loss
    errors : dict of name to str
        The user's losses that have failed. They are scored no further, and the fits go on, unless
        these have only just begun and are not kept.
    """

    def __init__(
        self,
        windows: Windows,
        labels: Iterable[str],
        losses: Mapping[str, Loss],
        styles: Mapping[str, np.ndarray],
        funds: Mapping[str, Array],
        cached: bool,
    ) -> None:
        for name in funds.keys() & STANDARD_PORTFOLIOS:
            raise ConfigError(
                f"the fund {name!r} has the name of a portfolio that every run calibrates: rename "
                "its side table"
            )
        self.windows = windows
        self.losses = losses
        self.styles = {f"{name}_style" if name in funds else name: styles[name] for name in styles}
        self.funds = funds
        self.cached = cached
        names = (*STANDARD_PORTFOLIOS, *self.styles, *funds)
        self.portfolios = {name: column for column, name in enumerate(names)}
        self.rebalances = np.concatenate([each.refit.rebalances for each in windows.segments])
        self.n_rows = len(windows.dates) - int(self.rebalances[0])
        self.errors: dict[str, str] = {}
        self._scorers = {label: Scorer(self, label) for label in labels}
        # What followed a segment's forecasts is kept while the estimators take their turns.
        self.outcomes = lru_cache(maxsize=2)(partial(_Outcomes, self))

    def __getitem__(self, label: str) -> "Scorer":
        return self._scorers[label]

    def fund_returns(self, name: str) -> Array:
        """A fund's return on each row, as the last estimator that was scored there found it."""
        returns = np.full(self.n_rows, np.nan)
        for scorer in self._scorers.values():
            found = scorer.fund_returns[name]
            returns = np.where(np.isnan(found), returns, found)
        return returns


class _Outcomes:
    """A segment's held `returns`, and the portfolios that all estimators are calibrated on.

    `weights` has their distinct weights, and `held` says, rows by portfolios, which are held when.
    The first portfolio is the estimator's own, whose weights are left at zero here.
    """

    def __init__(self, scoring: Scoring, number: int) -> None:
        self.number = number
        self._windows = scoring.windows
        segment = scoring.windows.segments[number]
        self.returns, seed = scoring.windows.held(number)
        n, p = self.returns.shape
        start = segment.refit.rebalances[0]
        self.offset = start - int(scoring.rebalances[0])

        rows = np.arange(n)
        always = np.zeros(n, dtype=np.intp)
        draws = np.random.default_rng(seed).standard_normal((n // _ROWS_PER_DRAW + 1, p))
        parts = [(np.zeros((1, p)), always), (np.ones((1, p)), always)]
        parts.append((draws, rows // _ROWS_PER_DRAW))
        trades = np.searchsorted(scoring.rebalances, start + rows, side="right") - 1
        for weights in scoring.styles.values():
            parts.append((weights[trades[0] : trades[-1] + 1, segment.columns], trades - trades[0]))
        for weights in scoring.funds.values():
            parts.append((weights[self.offset : self.offset + n, segment.columns], rows))
        firsts = np.cumsum([0, *(len(weights) for weights, _ in parts[:-1])])
        self.weights = np.concatenate([weights for weights, _ in parts])
        self.held = firsts + np.column_stack([held for _, held in parts])

    @cached_property
    def stand_in(self) -> Covariance:
        """The forecast of `equal`, by which a failed fit is scored so that failing never helps."""
        return uninformed(self._windows.first(self.number).returns)


class Scorer:
    """One estimator's scores, each an array over all out-of-sample rows, NaN until it is scored.

    Attributes
    ----------
    table : dict of name to array of shape (n_rows,)
        The losses of the forecast.
    standardised, forecast_sd : array of shape (n_rows, n_portfolios)
        Each portfolio's return over its forecast SD, and that SD.
    fund_returns : dict of name to array of shape (n_rows,)
    weights_only : bool
        Whether the estimator has given weights without a forecast.
    """

    def __init__(self, scoring: Scoring, label: str) -> None:
        self._scoring = scoring
        self._label = label
        self._losses = [each for each in scoring.losses.values() if isinstance(each, ForecastLoss)]
        self.table = {loss.name: np.full(scoring.n_rows, np.nan) for loss in self._losses}
        self.standardised = np.full((scoring.n_rows, len(scoring.portfolios)), np.nan)
        self.forecast_sd = self.standardised.copy()
        self.fund_returns = {name: np.full(scoring.n_rows, np.nan) for name in scoring.funds}
        self.weights_only = False

    def add(
        self,
        number: int,
        rows: Columns,
        tradable: Mask,
        forecast: Covariance,
        target: Target | None,
        is_stand_in: bool = False,
    ) -> None:
        """Score a forecast of a segment's `tradable` columns, and the `target` that it led to.

        `rows` count from the segment's first rebalance. The stand-in for a failed fit is not
        calibrated. Each row is scored on the assets that have a value on it.
        """
        scoring = self._scoring
        outcomes = scoring.outcomes(number)
        columns = slice(None) if tradable.all() else tradable
        returns = outcomes.returns[rows][:, columns]
        for group, present in _patterns(returns):
            held = outcomes.held[rows[group]]
            used = held[0] if len(held) == 1 else np.unique(held)
            distinct = outcomes.weights[used][:, columns]
            if target is not None:
                distinct[0] = target.weights
            held = used.searchsorted(held)
            places = outcomes.offset + rows[group]
            with np.errstate(all="ignore"):  # an overflow is an infinite loss
                seen = Observation(
                    forecast, present, returns[group], distinct, held, scoring.portfolios
                )
                seen.own_offset = target.own_offset if target else np.nan
                for loss in self._losses:
                    self._score(loss, seen, places, number)
                if not is_stand_in:
                    self.forecast_sd[places] = sd = np.sqrt(seen.portfolio_variances)
                    self.standardised[places] = seen.portfolio_returns / sd
            for name, series in self.fund_returns.items():
                series[places] = seen.portfolio(name)[0]

    def mean_loss(self, name: str, net: Array, gross: Array, rows: slice) -> float:
        """The mean of a loss over some out-of-sample `rows`, centred within them; NaN if none.

        `net` and `gross` are the ledger's returns. Nothing outside `rows` is read.
        """
        if self.weights_only and name in self.table:  # it has only the losses of failed fits
            return np.nan
        scored = {key: losses[rows] for key, losses in self.table.items()}
        losses = self._scoring.losses[name].rows(Track(net[rows], gross[rows], scored))
        known = losses[~np.isnan(losses)]
        return float(known.mean()) if len(known) else np.nan

    def _score(self, loss: ForecastLoss, seen: Observation, places: Columns, number: int) -> None:
        scoring = self._scoring
        if not isinstance(loss, UserLoss):
            self.table[loss.name][places] = loss.score(seen)
        elif loss.name not in scoring.errors:
            try:
                with users_code:
                    self.table[loss.name][places] = loss.score(seen)
            except LossError as error:
                when = row_name(scoring.windows.dates, scoring.rebalances[0] + places[0])
                scoring.errors[loss.name] = message = (
                    f"the loss {loss.name!r}, on the forecast of {self._label!r} for the rows from "
                    f"{when}, {error}"
                )
                if number == 0 and not scoring.cached:
                    raise ConfigError(message) from error.__cause__


def _patterns(returns: Array) -> list[tuple[Columns | slice, Mask]]:
    """The rows, grouped by which assets have a value, but for those on which none has."""
    known = ~np.isnan(returns)
    if known.all():
        return [(slice(None), known[0])] if known.size else []
    groups: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(known.any(axis=1)).tolist():
        groups.setdefault(known[row].tobytes(), []).append(row)
    return [(np.array(rows), known[rows[0]]) for rows in groups.values()]
