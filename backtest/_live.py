"""The forecasts after the last row of the data."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from covrank._config.config import Plan
from covrank._errors import ConfigError
from covrank._execution import Runner, limit_threads
from covrank._forecast.feed import Dated
from covrank._forecast.select import MeanLoss
from covrank._market.calendars import CalendarPanel
from covrank._market.cautions import BAD_PRICES, feed_cautions
from covrank._market.schedule import backtest_refits, coming_refit, row_name
from covrank._preparation import Prepared, prepare
from covrank._rolling import Backtest
from covrank.data import Panel


def prepare_next(plan: Plan, panel: Panel) -> Prepared:
    """A run of one refit, which follows the last row."""
    with limit_threads():
        panel = CalendarPanel.of(panel)
        return prepare(plan, panel, [coming_refit(panel, plan.protocol)])


def next_forecasts(prepared: Prepared, runner: Runner) -> dict[str, Dated]:
    """Each estimator's forecast of the one segment's columns, from a fit on the latest window.

    A `select` goes by its candidates' recent losses, so those are backtested first.
    """
    found: dict[str, Dated] = {}
    with limit_threads(), runner.kept():
        if prepared.selectors:
            past = _past_losses(prepared, runner)
            for selector in prepared.selectors:
                selector.mean_loss, selector.first_row = past
        prepared.feed.deliver(lambda dated: found.setdefault(dated.label, dated), runner, None)
    for label, model in prepared.supplied.items():
        runner.say(f"{label} uses {model.newest()}.")
    for selector in prepared.selectors:
        if selector.chosen:
            runner.say(f"{selector.label} follows {selector.chosen}.")
        found[selector.label].fit.note("", dict(selector.cautions()))
    return {label: found[label] for label in prepared.plan.recipes}


def data_cautions(prepared: Prepared, fate: str = "get no weight") -> list[str]:
    """What the user should know of the latest window, and the `fate` of the excluded assets."""
    panel = prepared.panel
    dates = panel.returns.index
    findings = panel.findings
    cautions = [*findings.loc[findings["kind"] == "note", "detail"], *prepared.log.notes]
    cautions += feed_cautions(panel)
    if masked := panel.reading.get("mask"):
        cautions.append(f"mask is on: {masked}")
    if excluded := prepared.log.exclusions_at(len(dates)):
        cautions.append(f"Assets that {fate}: {excluded}.")
    start = dates[prepared.windows.segments[0].refit.start]
    for found in findings[findings["kind"].isin(BAD_PRICES)].itertuples():
        if found.date >= start:
            when = row_name(dates, dates.get_loc(found.date))
            cautions.append(f"{found.asset}, {when}: {found.detail}")
    return cautions


def _past_losses(prepared: Prepared, runner: Runner) -> tuple[MeanLoss, int]:
    """The mean losses of the candidates of every `select`, and the first row that has any."""
    plan = prepared.plan
    panel = prepared.panel
    refits = []
    with suppress(ConfigError):  # The data ends before the backtest's first trade.
        refits = backtest_refits(panel, plan.protocol)
    if not refits:
        return lambda *_: np.nan, len(panel.returns)
    # All forecasts from files stay in, since their coverage shapes the universe.
    needed = {label for selector in prepared.selectors for label in selector.among}
    recipes = {k: r for k, r in plan.recipes.items() if k in needed or k in prepared.supplied}
    judges = {selector.settings.loss for selector in prepared.selectors}
    funds = [fund for fund in plan.funds if f"fund:{fund.weights}" in judges]
    losses = {name: loss for name, loss in plan.ranking.losses.items() if name in judges}
    ranking = plan.ranking.model_copy(update={"losses": losses})
    past = prepare(replace(plan, recipes=recipes, funds=funds, ranking=ranking), panel, refits)
    backtest = Backtest(past, None)
    backtest.run(runner)
    return backtest.mean_loss, past.rebalances[0]
