"""The rolling backtest: each forecast in turn is traded on, and then scored."""

import math
from contextlib import closing
from pathlib import Path

import numpy as np

from covrank._evaluation.scoring import Scoring
from covrank._execution import Runner
from covrank._portfolio.portfolios import Account, Portfolio
from covrank._portfolio.targets import Target
from covrank._preparation import Prepared


class Backtest:
    """Takes a run's forecasts through its portfolios and into `scoring`."""

    def __init__(self, prepared: Prepared, scoring: Scoring) -> None:
        self._prepared = prepared
        self._scoring = scoring
        self._accounts = {
            label: Account(label, prepared.strategy, prepared.market, prepared.plan.protocol)
            for label in prepared.plan.recipes
        }

    def run(self, runner: Runner, cache: Path | None) -> None:
        """Go through all rebalances.

        Rebalances that repeat a target are scored together, unless a `select` is waiting for
        their losses.
        """
        prepared = self._prepared
        feed = prepared.feed(self.mean_loss, prepared.rebalances[0])
        unscored: dict[str, tuple[Target | None, int]] = {}
        with closing(feed.stream(runner, cache)) as forecasts:
            for dated in forecasts:
                label, number, rebalance = dated[:3]
                segment = prepared.windows.segments[number]
                target = self._accounts[label].rebalance(dated)
                earlier, first = unscored.pop(label, (target, rebalance))
                if earlier is not target:
                    self._score(label, number, first, rebalance, earlier)
                    first = rebalance
                if target and not feed.choosers and rebalance + 1 < len(segment.stops):
                    unscored[label] = target, first
                else:
                    self._score(label, number, first, rebalance + 1, target)

    def portfolios(self) -> dict[str, Portfolio]:
        """Close the accounts, and record their events."""
        return {k: each.close(self._prepared.log) for k, each in self._accounts.items()}

    def mean_loss(self, label: str, loss: str, start: int, stop: int) -> float:
        """An estimator's mean loss on the panel's rows ``start:stop``, or NaN if it has none."""
        prepared = self._prepared
        first = int(prepared.market.rows[0])
        book = self._accounts[label].book
        if book.ruined_at is not None and book.ruined_at < stop - first:
            return math.nan
        rows = slice(start - first, stop - first)
        return self._scoring[label].mean_loss(loss, *self._accounts[label].returns(rows), rows)

    def _score(self, label: str, number: int, first: int, stop: int, target: Target | None) -> None:
        """Score a target on the rows from a segment's rebalance `first` up to rebalance `stop`."""
        windows = self._prepared.windows
        segment = windows.segments[number]
        rebalances = segment.refit.rebalances
        if stop < len(rebalances):
            end = rebalances[stop]
        elif number + 1 < len(windows.segments):
            end = windows.segments[number + 1].refit.rebalances[0]
        else:
            end = len(windows.dates)
        rows = np.arange(rebalances[first], end) - rebalances[0]
        covariance, weights = (target.covariance, target.weights) if target else (None, None)
        self._scoring[label].add(number, rows, segment.tradable[first], covariance, weights)
