"""Gets every fit of a run."""

from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import numpy as np

from covrank._engine.accounting import Ledger
from covrank._engine.fitting import Fit, Fitter, Piece
from covrank._engine.keys import input_keys
from covrank._engine.market import Market
from covrank._engine.preparation import Prepared
from covrank._engine.schedule import row_name
from covrank._engine.walk import Account, Walk, pieces
from covrank._parallel import Runner
from covrank._parallel.resume import Task, Work, resume
from covrank._store.keys import array_digest, digest
from covrank.estimators._internal import is_dynamic

Fits = dict[str, list[Fit]]


def backtest_fits(prepared: Prepared, market: Market, runner: Runner, cache: Path | None) -> Fits:
    """`all_fits` for a backtest, by a walk through the market if weights depend on holdings."""
    mandate, protocol = prepared.fitter.mandate, prepared.plan.protocol
    if mandate.turnover == np.inf and (mandate.scales or not market.halts):
        return all_fits(prepared, runner, cache)
    rules = protocol.model_dump(include={"lag", "accounting", "cost_bps", "delisting_return"})
    edges = np.cumsum([0, *(len(segment.stops) for segment in prepared.fitter.segments)])
    groups = mandate.key(np.arange(market.returns.shape[1]))  # halted assets count in theirs
    keys = [
        digest(rules, groups, *map(array_digest, [*market.digest_parts(first, stop), s.columns]))
        for s, (first, stop) in zip(prepared.fitter.segments, pairwise(edges), strict=True)
    ]
    return all_fits(
        prepared, runner, cache, lambda _: Ledger(market, protocol, prepared.ceiling), keys
    )


def all_fits(
    prepared: Prepared,
    runner: Runner,
    cache: Path | None,
    account: Callable[[str], Account] | None = None,
    market_keys: list[str] | None = None,
) -> Fits:
    """For each label, a fit per segment. Loadings are kept for the last good fit only.

    Given an `account` for each label, weights depend on its holdings; `market_keys` then stand for
    what moves those in each segment.
    """
    fitter = prepared.fitter
    walk = None if account is None else Walk(fitter, account)
    tasks = list(_tasks(prepared, walk is not None, cache is not None, market_keys))
    work = Work(
        Fitter.forecast if walk else Fitter.fit,
        fitter,
        tasks,
        prepared.prototypes,
        Fit,
        prepared.plan.protocol.max_fit_seconds,
        (lambda index, fit: walk.finish(tasks[index].argument, fit)) if walk else None,
    )
    fits = {
        label: [Fit(failure=prepared.broken.get(label, "")) for _ in fitter.segments]
        for label in prepared.plan.recipes
    }
    last_good: dict[str, int] = {}
    with closing(resume(work, runner, cache)) as ended:
        for index, result in ended:
            number, label, *_ = piece = tasks[index].argument
            if (fit := walk.add(piece, result) if walk else result) is None:
                continue
            fits[label][number] = older = fit
            if not fit.failure and number > last_good.get(label, -1):
                older = fits[label][last_good[label]] if label in last_good else Fit()
                last_good[label] = number
            older.loadings = older.validation = None
    return fits


def _tasks(
    prepared: Prepared, walks: bool, stored: bool, market_keys: list[str] | None
) -> Iterator[Task]:
    fitter, dates = prepared.fitter, prepared.panel.returns.index
    before = dict.fromkeys(prepared.prototypes, "")
    keys = input_keys(fitter, prepared.prototypes) if stored else None
    for number, segment in enumerate(fitter.segments):
        when = row_name(dates, segment.refit.row)
        for label, estimator in prepared.prototypes.items():
            key = keys[number][label] if keys else ""
            if not walks:
                yield Task(Piece(number, label, 0, len(segment.stops)), label, key, number, when)
                continue
            for piece in pieces(fitter, number, label, is_dynamic(estimator)):
                # Holdings carry all that went before, so each key holds the one before it.
                market = market_keys[number] if market_keys else ""
                before[label] = digest(before[label], key, market, piece.start, piece.stop)
                yield Task(piece, label, before[label], number, when)
