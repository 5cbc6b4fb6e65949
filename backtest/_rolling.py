"""The rolling backtest: each forecast in turn is traded on, and then scored."""

import math
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from covrank._evaluation.losses import planned_losses
from covrank._evaluation.scoring import Scoring
from covrank._execution import Runner
from covrank._forecast.feed import Dated, User
from covrank._forecast.fitting import Fit
from covrank._market.styles import style_portfolios
from covrank._portfolio.portfolios import Account, Portfolio
from covrank._portfolio.targets import Target
from covrank._preparation import Prepared


class Backtest:
    """Takes a run's forecasts through its portfolios and into its `scoring`.

    Its fits are kept in the folder `cache`, if there is one.
    """

    def __init__(self, prepared: Prepared, cache: Path | None) -> None:
        self._prepared = prepared
        self._cache = cache
        losses = planned_losses(prepared.plan, prepared.panel.periods_per_year)
        styles = style_portfolios(prepared.panel, prepared.market)
        funds = {name: fund.weights for name, fund in prepared.funds.items()}
        labels = prepared.plan.recipes
        self.scoring = Scoring(prepared.windows, labels, losses, styles, funds, cache is not None)
        self._accounts = {
            label: Account(label, prepared.strategy, prepared.market, prepared.plan.protocol)
            for label in prepared.plan.recipes
        }
        self._unscored: dict[str, tuple[Target | None, int]] = {}

    def run(
        self, runner: Runner, meanwhile: Callable[[], object] = lambda: None
    ) -> dict[str, list[Fit]]:
        """Go through all rebalances, and give each estimator's fits.

        A user's rule or loss keeps the run in this process, and prints to standard error.
        """
        prepared = self._prepared
        plan = prepared.plan
        for selector in prepared.selectors:
            selector.mean_loss, selector.first_row = self.mean_loss, prepared.rebalances[0]
        user = None
        if not (plan.ranking.losses or plan.limits.has_own_rule):
            reads = [self, self.scoring, prepared.strategy, prepared.market, plan]
            user = User(lambda k: (self._accounts[k], self.scoring[k]), reads, meanwhile)
        with redirect_stdout(sys.stderr):
            return prepared.feed.deliver(self._use, runner, self._cache, user=user)

    def portfolios(self, fits: dict[str, list[Fit]]) -> dict[str, Portfolio]:
        """Close the accounts, and record their events."""
        log = self._prepared.log
        for selector in self._prepared.selectors:
            selector.record(log)
        return {label: each.close(log, fits[label]) for label, each in self._accounts.items()}

    def mean_loss(self, label: str, loss: str, start: int, stop: int) -> float:
        """An estimator's mean loss on the panel's rows ``start:stop``, or NaN if it has none."""
        prepared = self._prepared
        first = int(prepared.market.rows[0])
        book = self._accounts[label].book
        if book.ruined_at is not None and book.ruined_at < stop - first:
            return math.nan
        rows = slice(start - first, stop - first)
        return self.scoring[label].mean_loss(loss, *self._accounts[label].returns(rows), rows)

    def _use(self, dated: Dated) -> None:
        """Trade on a forecast, and score it.

        Rebalances that repeat a target are scored together, unless a `select` is waiting for
        their losses.
        """
        label, number, rebalance = dated[:3]
        target = self._accounts[label].rebalance(dated)
        earlier, first = self._unscored.pop(label, (target, rebalance))
        if earlier is not target:
            self._score(label, number, first, rebalance, earlier)
            first = rebalance
        is_last = rebalance + 1 == len(self._prepared.windows.segments[number].stops)
        if target is None or is_last or label in self._prepared.feed.in_step:
            self._score(label, number, first, rebalance + 1, target)
        else:
            self._unscored[label] = target, first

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
        scorer = self.scoring[label]
        tradable = segment.tradable[first]
        if target is None:
            stand_in = self.scoring.outcomes(number).stand_in.subset(tradable)
            if "own" in self.scoring.losses:
                target = self._prepared.strategy.target_for(stand_in, number, first)
            scorer.add(number, rows, tradable, stand_in, target, is_stand_in=True)
        elif target.covariance is None:
            scorer.weights_only = True
        else:
            scorer.add(number, rows, tradable, target.covariance, target)
