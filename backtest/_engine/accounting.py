"""From target weights to the returns of a portfolio."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from covrank._config.settings import Protocol
from covrank._engine.events import EventLog
from covrank._engine.history import History, Mask
from covrank._engine.universe import Segment
from covrank.data import Panel
from covrank.estimators._internal import Array


@dataclass(frozen=True)
class Market:
    """What every portfolio of a run trades on.

    `returns` are the rows from the first trade on, simple or log as the accounting asks, and 0
    where an asset has no price. Rebalance i precedes row ``starts[i]`` of them. There,
    ``investable[i]`` may be held, and ``unpriced[i]`` have no price at the last close.
    """

    returns: Array
    starts: Sequence[int]
    investable: Mask
    unpriced: Mask

    @classmethod
    def of(
        cls, panel: Panel, protocol: Protocol, history: History, segments: list[Segment]
    ) -> Self:
        rows = [row for segment in segments for row in segment.refit.rebalances]
        simple = panel.returns.to_numpy()
        investable = np.zeros((len(rows), simple.shape[1]), dtype=bool)
        done = 0
        for segment in segments:
            investable[done : done + len(segment.stops), segment.columns] = segment.tradable
            done += len(segment.stops)
        return cls(
            returns=accounting_returns(np.ascontiguousarray(simple[rows[0] :]), protocol),
            starts=[row - rows[0] for row in rows],
            investable=investable,
            unpriced=np.isnan(simple[[history.last_row(row) for row in rows]]),
        )


@dataclass
class Book:
    """One portfolio's history: returns by row; weights, turnover and cost by rebalance."""

    net: Array
    gross: Array
    weights: Array
    turnover: Array
    cost: Array
    sold_unpriced: list[tuple[int, int]] = field(default_factory=list)
    ruined_at: int | None = None


def accounting_returns(simple: Array, protocol: Protocol) -> Array:
    """The returns that weights are multiplied by. −100% has no logarithm, and counts as −1."""
    returns = np.where(np.isnan(simple), 0.0, simple)
    if protocol.accounting == "constant":
        np.log1p(returns, out=returns, where=returns > -1)
    return returns


def keep_book(targets: Sequence[Array | None], market: Market, protocol: Protocol) -> Book:
    """Trade to each target in turn; where it is None, keep the holdings."""
    (n, p), k = market.returns.shape, len(targets)
    book = Book(np.zeros(n), np.zeros(n), np.zeros((k, p)), np.zeros(k), np.zeros(k))
    drifts = protocol.accounting == "holdings"
    held = np.zeros(p)
    for i, (start, stop) in enumerate(zip(market.starts, [*market.starts[1:], n], strict=True)):
        dead = (held != 0) & market.unpriced[i] & ~market.investable[i]
        book.sold_unpriced += [(i, column) for column in np.flatnonzero(dead).tolist()]
        write_down = np.where(dead, held * protocol.delisting_return * drifts, 0.0)
        after_sales = 1 + write_down.sum()
        if after_sales <= 0:
            return _ruin(book, start)
        held = (held + write_down) / after_sales

        target = targets[i]
        weights = _kept(held, market.investable[i]) if target is None else target
        book.weights[i], book.turnover[i] = weights, np.abs(weights - held).sum()
        returns = market.returns[start:stop]
        if not drifts:
            book.net[start:stop] = book.gross[start:stop] = returns @ weights
            held = weights
            continue

        book.cost[i] = book.turnover[i] * protocol.cost_bps / 10_000
        growth = np.cumprod(1 + returns, axis=0)
        value = growth @ weights
        solvent = np.logical_and.accumulate(value > 1e-12) & (book.cost[i] < 1)
        before = np.vstack([np.ones(p), growth[:-1]])[solvent]
        end = start + len(before)
        if end > start:
            book.gross[start:end] = (before * returns[solvent]) @ weights / (before @ weights)
            book.gross[start] += (after_sales - 1) * (1 + book.gross[start])
            book.net[start:end] = book.gross[start:end]
            book.net[start] -= book.cost[i] * (1 + book.gross[start])
        if end < stop:
            return _ruin(book, end)
        held = weights * growth[-1] / value[-1]
    return book


def record_book(
    log: EventLog, book: Book, label: str, rows: Sequence[int], assets: pd.Index
) -> None:
    """Record the positions that had no price at the rebalances, which are on these `rows`."""
    for step, column in book.sold_unpriced:
        detail = "held without a price, and sold at this rebalance"
        log.add(step, rows[step], "delisted", detail, label, assets[column])


def _kept(held: Array, investable: Mask) -> Array:
    """The holdings that may stay, with the proceeds of the others spread over them."""
    if not held[~investable].any() and held.any():
        return held
    kept = np.where(investable, held, 0.0)
    return kept / kept.sum() if kept.sum() > 0 else investable / investable.sum()


def _ruin(book: Book, row: int) -> Book:
    """The value has reached zero: all is lost on this row, and nothing is held after it."""
    book.net[row] = book.gross[row] = -1.0
    book.ruined_at = row
    return book
