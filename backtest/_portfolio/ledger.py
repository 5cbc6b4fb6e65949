"""From target weights to the returns of a portfolio."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from covrank._config.settings import Protocol
from covrank._market.events import EventLog
from covrank._market.history import Mask
from covrank._market.market import Market
from covrank._portfolio.weights import Position, free_capital
from covrank.estimators._internal import Array

_NOTHING = 1e-12  # as a share of the capital
_NO_CASH = 1e-6  # A target that leaves less than this is fully invested.


@dataclass
class Book:
    """One portfolio's history: returns by row; weights, turnover and cost by rebalance.

    `delisted` and `halted` list (rebalance, asset) for the positions that had no price, and
    `closed` the rebalances that found a market shut.
    """

    net: Array
    gross: Array
    weights: Array
    turnover: Array
    cost: Array
    delisted: list[tuple[int, int]] = field(default_factory=list)
    halted: list[tuple[int, int]] = field(default_factory=list)
    closed: list[int] = field(default_factory=list)
    ruined_at: int | None = None


class Ledger:
    """Keeps one portfolio's `book`, a rebalance at a time. What the weights leave is cash.

    Parameters
    ----------
    costs : rebalances by assets, optional
        The cost of a unit of turnover. By default trading is free.
    cash : by out-of-sample row, optional
        The simple return that cash earns and borrowing pays. By default it is 0.
    ceiling : float, optional
        The largest weight, which may be infinite. Give it if targets allow for frozen positions.
    """

    def __init__(
        self,
        market: Market,
        protocol: Protocol,
        costs: Array | None = None,
        cash: Array | None = None,
        ceiling: float | None = None,
    ) -> None:
        n, p = market.returns.shape
        k = len(market.starts)
        self.book = Book(np.zeros(n), np.zeros(n), np.zeros((k, p)), np.zeros(k), np.zeros(k))
        self._market = market
        self._protocol = protocol
        self._costs = costs
        self._cash = cash
        self._frozen = market.frozen
        self._ceiling = np.inf
        if protocol.lag and ceiling is not None:
            # A position that the target took for frozen stays, even if it has a price again. What
            # the target meant for one that has halted since lifts no other above `max_weight`.
            self._frozen = market.frozen | market.barred & ~market.gone
            self._ceiling = ceiling
        self._drifts = protocol.accounting == "holdings"
        self._stops = [*market.starts[1:], n]
        self._eventful = np.asarray((self._frozen | market.gone).any(axis=1))
        self._step = 0
        self._held = np.zeros(p)
        self._last_target: Array | None = None
        self._invested = True
        self.scale = 1.0

    def position(self) -> Position:
        """What is known of the holdings when the next target is set."""
        barred = self._market.barred[self._step]
        held = self._as_seen() if self._protocol.lag else self._written_down()[0]
        return Position(held * ~(barred & self._market.gone[self._step]), barred, self.scale)

    def trade(self, target: Array | None, scale: float = 1.0) -> None:
        """Put `scale` times the capital, less what is frozen, into `target`, and move on.

        Where the target is None, keep the holdings. A portfolio whose last target left no cash
        stays fully invested when a position cannot be traded or must be sold.
        """
        market = self._market
        book = self.book
        step = self._step
        if target is not None:
            self.scale = scale
            self._invested = scale == 1 and abs(target.sum() - 1) <= _NO_CASH
        if book.ruined_at is None:
            held, left = self._written_down()
            frozen = None
            if self._eventful[step]:
                frozen = self._frozen[step] & ((held != 0) | market.investable[step])
                self._record(frozen)
            if left > 0:
                book.weights[step] = weights = self._placed(target, held, frozen, step)
                trades = np.abs(weights - held)
                book.turnover[step] = trades.sum()
                if self._drifts and self._costs is not None:
                    book.cost[step] = trades @ self._costs[step]
                self._hold(weights, frozen, left)
            else:
                self._ruin(market.starts[step])
        self._step += 1
        self._last_target = target

    def _as_seen(self) -> Array:
        """The weights on the last row that the forecast has seen, and after any order since."""
        market = self._market
        step = self._step
        seen = market.starts[step] - self._protocol.lag
        last = bisect_right(market.starts, seen) - 1
        held = np.zeros_like(self._held)
        if last >= 0:
            held = self.book.weights[last]
            if self._drifts:
                rows = slice(market.starts[last], seen)
                grown = held * np.prod(1 + market.returns[rows], axis=0)
                cash = (1 - held.sum()) * (
                    1 if self._cash is None else np.prod(1 + self._cash[rows])
                )
                held = grown / max(grown.sum() + cash, _NOTHING)
        if last == step - 1:
            return held
        before, now = (market.barred[k] & ~market.gone[k] for k in (step - 1, step))
        return self._placed(self._last_target, held, before | now, step - 1)

    def _written_down(self) -> tuple[Array, float]:
        """The holdings once the delisted ones are marked down, and the share of value left."""
        held = self._held
        loss = self._protocol.delisting_return
        if not (loss and self._drifts and self._eventful[self._step]):
            return held, 1.0
        change = np.where(self._market.gone[self._step], held * loss, 0.0)
        left = 1 + float(change.sum())
        return ((held + change) / left if left > 0 else held), left

    def _record(self, frozen: Mask) -> None:
        market = self._market
        book = self.book
        step = self._step
        held = self._held != 0
        book.delisted += [(step, c) for c in np.flatnonzero(held & market.gone[step]).tolist()]
        halted = held & frozen & ~market.shut[step]
        book.halted += [(step, column) for column in np.flatnonzero(halted).tolist()]
        if (frozen & market.shut[step]).any():
            book.closed.append(step)

    def _placed(self, target: Array | None, held: Array, frozen: Mask | None, step: int) -> Array:
        """The weights after a trade that leaves the `frozen` positions as they are."""
        gone = self._market.gone[step]
        investable = self._market.investable[step] & ~gone
        if target is None:
            may_stay = investable if frozen is None else investable | frozen
            if not self._invested:
                return held * may_stay
            if held.any() and not held[~may_stay].any():
                return held
            kept = np.where(investable, held, 0.0)
            target = kept / kept.sum() if kept.sum() > 0 else investable / max(investable.sum(), 1)
        if frozen is None or not (frozen.any() or target[~investable].any()):
            return self.scale * target
        movable = investable & ~frozen
        if not movable.any():
            return held * ~gone
        free = free_capital(self.scale, held[frozen & (target == 0)].sum())
        wanted = np.minimum(free * target, self.scale * self._ceiling)
        weights = np.where(movable, wanted, held * frozen)
        if not self._invested:
            return weights
        # What the target meant for assets without a price goes to the others, by their size in it.
        shares = np.abs(target if target[movable].any() else held) * movable
        while abs(rest := 1 - weights.sum()) > _NOTHING:
            if rest > 0:
                shares = shares * (weights < self._ceiling)
            if not shares.any():
                break  # no asset can take it, and it stays in cash
            moved = np.minimum(weights + rest * shares / shares.sum(), self._ceiling)
            if np.array_equal(moved[movable], weights[movable]):
                break
            weights = np.where(movable, moved, weights)
        return weights

    def _hold(self, weights: Array, frozen: Mask | None, left: float) -> None:
        """Pay for the trade, and book the rows up to the next."""
        book = self.book
        step = self._step
        start = self._market.starts[step]
        stop = self._stops[step]
        returns = self._market.returns[start:stop]
        interest = None if self._cash is None else self._cash[start:stop]
        if not self._drifts:
            earned = 0.0 if interest is None else (1 - weights.sum()) * np.log1p(interest)
            book.net[start:stop] = book.gross[start:stop] = returns @ weights + earned
            self._held = weights
            return

        cost = book.cost[step]
        if cost >= 1:
            self._ruin(start)
            return
        if cost and frozen is not None and frozen.any():  # Those cannot be sold to pay for it.
            kept = 1 - cost
            if self._invested:
                free = weights[~frozen].sum()
                kept = 1 - cost / free if abs(free) > cost else 1
            weights = weights * np.where(frozen, 1, kept) / (1 - cost)
        if interest is not None:  # Cash is then one more asset.
            returns = np.column_stack([returns, interest])
            weights = np.append(weights, 1 - weights.sum())
        if len(returns) == 1:
            gross = returns @ weights
            growth = 1 + returns[0]
            values = 1 + gross
        else:
            path = np.cumprod(1 + returns, axis=0)
            gains = np.einsum("ti,ti,i->t", path[:-1], returns[1:], weights)
            gains = np.concatenate([returns[:1] @ weights, gains])
            growth = path[-1]
            values = 1 + np.cumsum(gains)
            gross = gains / np.maximum(np.concatenate([[1], values[:-1]]), _NOTHING)
        book.net[start:stop] = book.gross[start:stop] = gross
        if cost or left != 1:
            book.gross[start] += (left - 1) * (1 + gross[0])
            book.net[start] = book.gross[start] - cost * (1 + book.gross[start])
        if values.min() > _NOTHING:
            self._held = (weights * growth / values[-1])[: len(self._held)]
        else:
            self._ruin(start + int(np.argmin(values > _NOTHING)))

    def _ruin(self, row: int) -> None:
        """The value has reached zero: all is lost on this row, and nothing is held after it."""
        book = self.book
        book.net[row:] = book.gross[row:] = 0.0
        book.net[row] = book.gross[row] = -1.0
        book.ruined_at = row
        self._held = np.zeros_like(self._held)


def record_book(
    log: EventLog, book: Book, label: str, rows: Sequence[int], assets: pd.Index
) -> None:
    """Record the positions that had no price at the rebalances, which are on these `rows`."""
    names = list(assets)
    for kind, positions, detail in (
        ("delisted", book.delisted, "held without a price, and sold at this rebalance"),
        ("halted", book.halted, "held without a price, and kept until it trades again"),
    ):
        for step, column in positions:
            log.add(step, rows[step], kind, detail, label, names[column])
    for count, step in enumerate(book.closed):
        log.add(count, rows[step], "closed", "a market is shut: only the others are traded", label)
