"""One estimator's portfolio: it takes each forecast in turn, and trades on it in its ledger."""

from dataclasses import dataclass

import numpy as np

from covrank._config.settings import Protocol
from covrank._forecast.feed import Dated
from covrank._forecast.fitting import Fit, Forecast
from covrank._market.events import EventLog
from covrank._market.history import Mask
from covrank._market.market import Market
from covrank._portfolio.ledger import Book, Ledger, record_book
from covrank._portfolio.strategy import Strategy
from covrank._portfolio.targets import Target, stand_in
from covrank.estimators._internal import Array


@dataclass(frozen=True)
class Portfolio:
    """One estimator's backtest, with a fit for each segment and a variance for each rebalance."""

    fits: list[Fit]
    book: Book
    variances: Array


class Account:
    """Trades one estimator's forecasts, and records what befalls its portfolio."""

    def __init__(self, label: str, strategy: Strategy, market: Market, protocol: Protocol) -> None:
        self._label = label
        self._strategy = strategy
        self._market = market
        self._ledger = Ledger(market, protocol, strategy.mandate)
        self._fits: list[Fit] = []
        self._variances: list[float] = []
        self._has_target: list[bool] = []
        self._latest: tuple[Forecast | None, Mask, Target | None] | None = None

    @property
    def book(self) -> Book:
        """The portfolio's history, which is complete up to the next rebalance."""
        return self._ledger.book

    def rebalance(self, dated: Dated) -> Target | None:
        """Trade on the next forecast, and return the target unless the fit has failed."""
        mandate = self._strategy.mandate
        segment = self._strategy.segments[dated.number]
        tradable = segment.tradable[dated.rebalance]
        columns = segment.columns[tradable]
        target = self._target(dated, tradable)
        weights = None if target is None else target.weights
        if weights is None and not mandate.scales:
            weights = stand_in(columns, mandate, self._ledger.position())
        whole = None
        if weights is not None:
            whole = np.zeros(mandate.n_assets)
            whole[columns] = weights
        self._ledger.trade(whole)
        self._variances.append(segment.ordinary_share * target.variance if target else np.nan)
        self._has_target.append(target is not None)
        if dated.rebalance == len(segment.stops) - 1:
            self._latest = None
            self._keep(dated.fit)
        return target

    def returns(self, rows: slice) -> tuple[Array, Array]:
        """The net and gross returns in excess of any benchmark. Only `rows` of them are valid."""
        book = self.book
        if (benchmark := self._strategy.benchmark) is None:
            return book.net, book.gross
        index = benchmark.to_subtract(self._market, book.weights, rows)
        return book.net - index, book.gross - index

    def close(self, log: EventLog) -> Portfolio:
        """Record the portfolio's events, and put its returns in excess of any benchmark."""
        segments = self._strategy.segments
        book = self.book
        for number, (segment, fit) in enumerate(zip(segments, self._fits, strict=True)):
            for warning, cause in fit.warnings.items():
                log.add(number, segment.refit.row, "warning", warning, self._label, cause=cause)
            if fit.failure:
                log.add(number, segment.refit.row, "failure", fit.failure, self._label)
        rows = self._market.rows.tolist()
        if not self._strategy.mandate.scales:
            self._record_limits(log, rows)
        record_book(log, book, self._label, rows, self._strategy.assets)
        if book.ruined_at is not None:
            row = rows[0] + book.ruined_at
            log.add(0, row, "ruin", "the portfolio's value reached zero", self._label)
        if (benchmark := self._strategy.benchmark) is not None:
            life = slice(book.ruined_at)
            index = benchmark.to_subtract(self._market, book.weights)[life]
            book.net[life] -= index
            book.gross[life] -= index
        return Portfolio(self._fits, book, np.array(self._variances))

    def _target(self, dated: Dated, tradable: Mask) -> Target | None:
        """Solve for the target, unless nothing that decides it has changed."""
        strategy = self._strategy
        step = len(self._variances)
        halted = not strategy.mandate.scales and self._market.barred[step].any()
        if strategy.path_dependent or halted:
            return strategy.target(dated, step, self._ledger.position())
        latest = self._latest if strategy.view is None else None
        if latest is None or latest[0] is not dated.forecast or (latest[1] != tradable).any():
            latest = self._latest = dated.forecast, tradable, strategy.target(dated, step, None)
        return latest[2]

    def _keep(self, fit: Fit) -> None:
        """Only the last good fit keeps its loadings and its validation curve."""
        good = (earlier for earlier in reversed(self._fits) if not earlier.failure)
        if superseded := fit if fit.failure else next(good, None):
            superseded.loadings = superseded.validation = None
        self._fits.append(fit)

    def _record_limits(self, log: EventLog, rows: list[int]) -> None:
        book = self.book
        for step, weights in enumerate(book.weights):
            if not weights.any():
                continue
            columns = np.flatnonzero(self._market.investable[step])
            signal = self._strategy.signal(step) if self._has_target[step] else None
            missed = self._strategy.mandate.missed(
                weights, columns, book.turnover[step], step == 0, signal
            )
            for kind, detail in missed:
                log.add(step, rows[step], kind, detail, self._label)
