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
from covrank._portfolio.targets import Target
from covrank._portfolio.weights import Miss, Position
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
        ceiling = None if strategy.scales else strategy.mandate.high
        self._ledger = Ledger(market, protocol, strategy.costs, strategy.cash, ceiling)
        self._variances: list[float] = []
        self._misses: list[tuple[int, Miss]] = []
        self._latest: tuple[Forecast | None, Mask, Target | None] | None = None

    @property
    def book(self) -> Book:
        """The portfolio's history, which is complete up to the next rebalance."""
        return self._ledger.book

    def rebalance(self, dated: Dated) -> Target | None:
        """Trade on the next forecast, and return the target unless the fit has failed."""
        strategy = self._strategy
        ledger = self._ledger
        step = len(self._variances)
        segment = strategy.segments[dated.number]
        tradable = segment.tradable[dated.rebalance]
        target = self._target(dated, step, tradable)
        if order := target or strategy.stand_in(step, ledger.position()):
            whole = np.zeros(strategy.mandate.n_assets)
            whole[segment.columns[tradable]] = order.mix
            ledger.trade(whole, order.scale)
        else:
            ledger.trade(None)
        self._variances.append(segment.ordinary_share * target.variance if target else np.nan)
        weights = ledger.book.weights[step]
        if (strategy.settings.target_sd or not strategy.scales) and weights.any():
            after = Position(weights, self._market.frozen[step], ledger.scale)
            missed = strategy.missed(step, target, after, ledger.book.turnover[step], step == 0)
            self._misses += [(step, miss) for miss in missed]
        if dated.rebalance == len(segment.stops) - 1:
            self._latest = None
        return target

    def returns(self, rows: slice) -> tuple[Array, Array]:
        """The net and gross returns in excess of any benchmark. Those in `rows` are final."""
        book = self.book
        if (benchmark := self._strategy.benchmark) is None:
            return book.net, book.gross
        return benchmark.taken_off(book.net), benchmark.taken_off(book.gross)

    def close(self, log: EventLog, fits: list[Fit]) -> Portfolio:
        """Record the portfolio's events, and put its returns in excess of any benchmark."""
        segments = self._strategy.segments
        book = self.book
        for number, (segment, fit) in enumerate(zip(segments, fits, strict=True)):
            for warning, cause in fit.warnings.items():
                log.add(number, segment.refit.row, "warning", warning, self._label, cause=cause)
            if fit.failure:
                log.add(number, segment.refit.row, "failure", fit.failure, self._label)
        rows = self._market.rows.tolist()
        for step, (kind, detail, cause) in self._misses:
            log.add(step, rows[step], kind, detail, self._label, cause=cause)
        record_book(log, book, self._label, rows, self._strategy.assets)
        if book.ruined_at is not None:
            row = rows[0] + book.ruined_at
            log.add(0, row, "ruin", "the portfolio's value reached zero", self._label)
        life = slice(book.ruined_at)
        book.net[life], book.gross[life] = (each[life] for each in self.returns(life))
        return Portfolio(fits, book, np.array(self._variances))

    def _target(self, dated: Dated, step: int, tradable: Mask) -> Target | None:
        """Solve for the target, unless nothing that decides it has changed."""
        strategy = self._strategy
        if strategy.path_dependent or (not strategy.scales and self._market.barred[step].any()):
            return strategy.target(dated, step, self._ledger.position())
        latest = self._latest if strategy.signal is None and not strategy.indices else None
        if latest is None or latest[0] is not dated.forecast or (latest[1] != tradable).any():
            latest = self._latest = dated.forecast, tradable, strategy.target(dated, step, None)
        return latest[2]
