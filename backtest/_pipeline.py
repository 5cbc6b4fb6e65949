"""The main job: panel → market → forecasts → portfolios → losses → ranking."""

from functools import partial
from importlib import import_module
from pathlib import Path

from covrank._config.config import Plan
from covrank._config.settings import Ranking
from covrank._errors import ConfigError
from covrank._evaluation.confidence_set import check_length
from covrank._evaluation.losses import MIN_FUND_ROWS, check_ranking
from covrank._execution import Runner, limit_threads
from covrank._market.calendars import CalendarPanel
from covrank._market.cautions import closing_hours_cautions, universe_cautions
from covrank._market.schedule import backtest_refits, row_name
from covrank._preparation import Prepared, prepare
from covrank._result.assembly import assemble
from covrank._result.files import check_run_folder
from covrank._result.result import Result
from covrank._rolling import Backtest
from covrank.data import Panel


def lay_out(plan: Plan, panel: Panel) -> Prepared:
    """A run that is ready to fit. Whatever can be refused is refused here."""
    if plan.source is not None and len(plan.recipes) < 2:
        raise ConfigError("a ranking needs at least two estimators: add an [[estimator]] table")
    panel = CalendarPanel.of(panel)
    dates = panel.returns.index
    refits = backtest_refits(panel, plan.protocol)
    first = refits[0].row
    try:
        check_length(len(dates) - first, plan.ranking.block_length, "out-of-sample rows")
    except ConfigError as error:
        raise ConfigError(
            f"{error}. The first trade is at {row_name(dates, first)}; a shorter window or an "
            "earlier first_trade leaves more rows."
        ) from None
    with limit_threads():
        prepared = prepare(plan, panel, refits)
    check_ranking(plan, len(dates) - first, prepared.panel.periods_per_year)
    for name, fund in prepared.funds.items():
        if plan.ranking.loss == f"fund:{name}":
            held = int(fund.weights.any(axis=1).sum())
            rows = f"out-of-sample rows with holdings of the fund {name!r}"
            check_length(held, None, rows, MIN_FUND_ROWS)
    return prepared


def run_plan(
    plan: Plan, panel: Panel, runner: Runner, cache: Path | None, command: str = ""
) -> Result:
    """Backtest and rank."""
    prepared = lay_out(plan, panel)
    panel = prepared.panel
    dates, assets = panel.returns.axes
    runner.check()
    runner.say(
        f"Data: {len(dates)} rows × {len(assets)} assets, {panel.frequency}, "
        f"{panel.periods_per_year:g} rows a year; first trade at "
        f"{row_name(dates, prepared.rebalances[0])}."
    )
    for caution in universe_cautions(prepared.market, panel, prepared.windows.history):
        prepared.log.note(*caution)
    with limit_threads():
        for caution in closing_hours_cautions(plan, prepared.windows.history, assets):
            prepared.log.note(*caution)
        backtest = Backtest(prepared, cache)
        fits = backtest.run(runner, partial(_import_ahead, plan.ranking))
        return assemble(prepared, backtest.portfolios(fits), command, backtest.scoring)


def _import_ahead(ranking: Ranking) -> None:
    """Import what the ranking will need, while other processes fit. It brings matplotlib too."""
    if ranking.block_length is None:
        import_module("arch.bootstrap")


def run_to_folder(
    plan: Plan,
    panel: Panel,
    runner: Runner,
    out: Path,
    command: str = "",
    cache: Path | None = None,
) -> Result:
    """`run_plan` into a run folder, which also keeps the forecasts unless there is a `cache`."""
    check_run_folder(out)
    result = run_plan(plan, panel, runner, cache or out / "cache", command)
    result.save(out)
    return result
