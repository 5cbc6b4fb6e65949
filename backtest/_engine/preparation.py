"""Lays out every fit of a run, and refuses what cannot work before any of them starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from covrank._config.config import Plan
from covrank._engine.accounting import Market, accounting_returns
from covrank._engine.events import EventLog
from covrank._engine.fitting import Fitter
from covrank._engine.history import History
from covrank._engine.schedule import Refit, row_name
from covrank._engine.universe import Screen, Segment
from covrank._engine.weights import infeasibility
from covrank._errors import ConfigError
from covrank._parallel.supervision import cause_of
from covrank.data import Panel
from covrank.estimators._internal import preflight


@dataclass(frozen=True)
class Prepared:
    """A run that is ready to fit.

    `prototypes` holds an unfitted estimator for each label, but for the `broken` ones, whose cause
    is given instead.
    """

    plan: Plan
    panel: Panel
    fitter: Fitter
    log: EventLog
    prototypes: dict[str, Any]
    broken: dict[str, str]

    @property
    def rebalances(self) -> list[int]:
        """The first row that each set of weights is held over."""
        return [row for segment in self.fitter.segments for row in segment.refit.rebalances]

    def market(self) -> Market:
        """The out-of-sample rows, and what may be held at each rebalance."""
        rows, history = self.rebalances, self.fitter.history
        simple = self.panel.returns.to_numpy()
        investable = np.zeros((len(rows), simple.shape[1]), dtype=bool)
        done = 0
        for segment in self.fitter.segments:
            investable[done : done + len(segment.stops), segment.columns] = segment.tradable
            done += len(segment.stops)
        return Market(
            returns=accounting_returns(np.ascontiguousarray(simple[rows[0] :]), self.plan.protocol),
            starts=[row - rows[0] for row in rows],
            investable=investable,
            unpriced=np.isnan(simple[[history.last_row(row) for row in rows]]),
        )


def prepare(plan: Plan, panel: Panel, refits: list[Refit]) -> Prepared:
    """Screen the universe at each of `refits`, and check the limits and estimators against it."""
    assets, log = panel.returns.columns, EventLog()
    if len(assets) < 2:
        raise ConfigError(
            f"the data has one asset, {assets[0]}, and a portfolio needs at least two: name a "
            "file with more, or a folder of one-asset files"
        )
    history = History.of(panel.returns.to_numpy(), panel.sparse_rows, plan.protocol.estimate_on)
    members = None if panel.membership is None else panel.membership.to_numpy()
    screen = Screen(history, assets, members, plan.protocol, log)
    segments = [screen.segment(number, refit) for number, refit in enumerate(refits)]
    for segment in segments:
        _check_universe(segment, plan, panel, log)
    if all(len(segment.columns) == 1 for segment in segments):
        raise ConfigError(
            "no refit has two assets to choose between; at the first, "
            f"{log.exclusions_at(refits[0].row)}. Use assets whose dates overlap by more than the "
            "window."
        )

    fitter = Fitter.of(plan, panel, history, segments)
    prepared = Prepared(plan, panel, fitter, log, {}, {})
    for label in plan.recipes:
        try:
            estimator = fitter.build(label)
            check_shapes(label, estimator, segments, panel)
        except ConfigError:
            raise
        except Exception as error:
            prepared.broken[label] = cause_of(error)
        else:
            prepared.prototypes[label] = estimator
    return prepared


def _check_universe(segment: Segment, plan: Plan, panel: Panel, log: EventLog) -> None:
    for row, count in zip(segment.refit.rebalances, segment.tradable.sum(axis=1), strict=True):
        if count == 0:
            raise ConfigError(
                f"no asset can be held at {row_name(panel.returns.index, row)} "
                f"({log.exclusions_at(row)}). Change the dates, the window or min_coverage."
            )
        if reason := infeasibility(plan.limits, count):
            when = row_name(panel.returns.index, row)
            raise ConfigError(f"the limits on weights cannot be met at {when}: {reason}")


def check_shapes(label: str, estimator: Any, segments: list[Segment], panel: Panel) -> None:
    """Refuse an estimator that cannot fit the window of some segment."""
    shapes: dict[tuple[int, int], int] = {}
    for segment in segments:
        shapes.setdefault((segment.n_rows, len(segment.columns)), segment.refit.row)
    for number, (shape, row) in enumerate(shapes.items()):
        try:
            preflight(estimator, *shape)
        except ValueError as error:
            when = f", at {row_name(panel.returns.index, row)}" if number else ""
            raise ConfigError(f"estimator {label!r}{when}: {error}") from None
