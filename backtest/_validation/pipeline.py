"""The path of a validation: panel → market → forecasts on every row → checks and diagnosis."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._config.forecasts import Forecasts
from covrank._config.funds import fund_tables
from covrank._config.limits import Limits
from covrank._config.recipes import Supplied
from covrank._errors import ConfigError
from covrank._execution import Runner, limit_threads
from covrank._forecast.files import SuppliedForecasts
from covrank._market.calendars import CalendarPanel
from covrank._market.cautions import BAD_PRICES, feed_cautions
from covrank._market.events import EventLog, some_of
from covrank._market.schedule import backtest_refits, coming_refit, row_name
from covrank._market.side.uses import SideTables
from covrank._market.timing import Age, table_age
from covrank._portfolio.strategy import tracked_returns
from covrank._preparation import Prepared, prepare
from covrank._validation.checks import age_check, coverage_check, risk_checks
from covrank._validation.diagnosis import compare, diagnose, faults
from covrank._validation.scores import Scorer, score
from covrank.data import Panel
from covrank.data._internal import counted
from covrank.estimators._internal import Covariance, suggestion
from covrank.reports._internal import Check, ValidationTables

# Cautions about keys and tables that only a backtest uses.
_OF_BACKTESTS = ("side_unused", "no_effect")


def validate_plan(plan: Plan, panel: Panel, runner: Runner, cache: Path | None) -> ValidationTables:
    """Score every estimator on every row, and judge the reference."""
    reference = _reference(plan)
    with limit_threads():
        prepared = _prepare(plan, CalendarPanel.of(panel), reference)
        dates = prepared.panel.returns.index
        tested = dates[prepared.rebalances[0] :]
        funds = {name: fund.weights for name, fund in prepared.funds.items()}
        if not funds:
            universe = prepared.market.investable[:-1]
            funds = {"equal": universe / universe.sum(axis=1, keepdims=True)}
        groups = _groups(plan, prepared.panel, prepared.log)
        scorers = {k: Scorer(prepared.windows, funds, groups) for k in prepared.plan.recipes}
        runner.say(f"Validating {reference} from {row_name(tested, 0)} to {row_name(tested, -1)}.")
        score(scorers, prepared.feed, reference, runner, cache)
    own = scorers[reference]
    if not own.scored.any():
        why = (
            f"its fits failed: {own.failures[0]}" if 0 in own.failures else "it gives only weights"
        )
        raise ConfigError(
            f"{reference!r} has no forecast for any row, as {why}. Mend it, or name another "
            "estimator as the reference."
        )
    settings = plan.validation
    return ValidationTables(
        name=plan.name,
        reference=reference,
        as_of=dates.tolist()[-1],
        diagnosis=diagnose(scorers, tested),
        faults=faults(reference, own, tested, settings.bias),
        rivals=compare(scorers, reference),
        returns=pd.DataFrame({name: own.series["return", name] for name in funds}, tested),
        forecast_sd=pd.DataFrame({name: own.series["variance", name] for name in funds}, tested)
        ** 0.5,
        cautions=list(_cautions(prepared, scorers)),
        _checks=list(_checks(prepared, reference, own)),
        _settings=settings.model_dump() | {"funds": list(prepared.funds)},
        _periods_per_year=prepared.panel.periods_per_year,
    )


def _reference(plan: Plan) -> str:
    """The label of the model that is validated."""
    labels = list(plan.recipes)
    reference = plan.ranking.reference
    if reference is None and len(labels) > 1:
        raise ConfigError(
            f"the config has several estimators ({some_of(labels)}) and no reference. Name the one "
            f'to validate under [ranking], as in reference = "{labels[0]}".'
        )
    reference = labels[0] if reference is None else reference
    if reference not in labels:
        raise ConfigError(
            f"reference = {reference!r} is not the label of an estimator in this config. "
            f"{suggestion(reference, labels)}"
        )
    if plan.recipes[reference].use == "select":
        raise ConfigError(
            f"the reference {reference!r} chooses by the losses of a backtest, which a validation "
            "does not run. Name one of the estimators that it chooses among."
        )
    return reference


def _groups(plan: Plan, panel: Panel, log: EventLog) -> pd.Categorical:
    """The group of each asset."""
    if plan.validation.groups is None:
        return pd.Categorical(["all"] * panel.returns.shape[1])
    labels = SideTables(plan, panel, log).groups(plan.validation.groups)
    return pd.Categorical(labels.convert_dtypes().astype("string").fillna("no group"))


def _prepare(plan: Plan, panel: Panel, reference: str) -> Prepared:
    """A run without a mandate, which rebalances on every row and refits after the last.

    It starts on the first row that may see a forecast of every model from files.
    """
    recipes = {label: recipe for label, recipe in plan.recipes.items() if recipe.use != "select"}
    protocol = plan.protocol.model_copy(update={"rebalance_every": 1, "cost_bps": 0.0})
    refits = backtest_refits(panel, protocol)
    last_to_start = reference
    for label, recipe in recipes.items():
        if isinstance(recipe, Supplied) and isinstance(recipe.source, Forecasts):
            recipes[label] = Supplied(recipe.source._without_refusal())
            first = SuppliedForecasts(label, recipe.source, panel, protocol.lag).first_row
            if first >= len(panel.returns):
                raise ConfigError(
                    f"no row of the data may see a forecast of {label!r}, as the data ends on "
                    f"{row_name(panel.returns.index, -1)}. Give earlier forecasts, or later data."
                )
            if first > refits[0].row:
                refits = backtest_refits(panel, protocol.model_copy(update={"first_trade": first}))
                last_to_start = label
    limits = Limits(benchmark=tracked_returns(plan))
    bare = replace(plan, recipes=recipes, protocol=protocol, limits=limits)
    prepared = prepare(bare, panel, [*refits, coming_refit(panel, protocol)])
    if last_to_start != reference:
        text = (
            f"The test starts with the first forecast of {last_to_start}. Without that estimator, "
            "it would start earlier."
        )
        prepared.log.note(text, "late_start", last_to_start)
    if selects := [label for label in plan.recipes if label not in recipes]:
        text = f"Left out, as they choose by the losses of a backtest: {some_of(selects)}."
        prepared.log.note(text, "select_left_out")
    return prepared


def _checks(prepared: Prepared, reference: str, scorer: Scorer) -> Iterator[Check]:
    plan = prepared.plan
    settings = plan.validation
    entries = {entry.weights: entry for entry in plan.funds}
    dates, assets = prepared.panel.returns.axes
    universe = assets[prepared.market.investable[-1]]
    if supplied := prepared.supplied.get(reference):
        covered = assets[supplied.coverage([len(dates)])[0]]
        stated = supplied.provenance()["parameters"]
        yield age_check(None, supplied.age(), stated["lag"], stated["max_age"])
    else:
        is_fitted = isinstance(scorer.latest, Covariance)
        covered = universe if is_fitted else universe[:0]
        yield age_check(None, Age(0 if is_fitted else 1 + int(scorer.scored[::-1].argmax()), 1))
    for name in scorer.funds:
        z = scorer.standardised(name)
        yield from risk_checks(name, z[~np.isnan(z)], settings.bias)
        fund = prepared.funds.get(name)
        held = pd.Series(1.0, universe) if fund is None else fund.latest
        yield coverage_check(name, held, covered, settings.min_covered)
        if fund is not None:
            tables = [plan.side[key] for key in sorted(fund_tables([entries[name]]))]
            ages = [age_check(name, table_age(t, prepared.panel), t.lag) for t in tables]
            yield max(ages, key=lambda age: age.value / age.limit)  # of it or of its benchmark


def _cautions(prepared: Prepared, scorers: Mapping[str, Scorer]) -> Iterator[str]:
    panel = prepared.panel
    dates = panel.returns.index
    findings = panel.findings
    yield from findings.loc[findings["kind"] == "note", "detail"]
    yield from (
        text for text, (cause, _) in prepared.log.notes.items() if cause not in _OF_BACKTESTS
    )
    yield from feed_cautions(panel)
    bad = findings[
        findings["kind"].isin(BAD_PRICES) & findings["date"].isin(dates[prepared.rebalances[0] :])
    ]
    if len(bad):
        yield (
            f"The tested rows have {counted(len(bad), 'return')} that may be bad prices "
            f"({some_of(list(bad['asset'].unique()))}). `covrank inspect` lists them."
        )
    for label, scorer in scorers.items():
        if scorer.failures:
            number = max(scorer.failures)
            yield (
                f"{label} is not scored where its fit failed, at {len(scorer.failures)} of the "
                f"refits, last at {row_name(dates, prepared.windows.segments[number].refit.row)}: "
                f"{scorer.failures[number]}"
            )
        elif not scorer.scored.any():
            yield f"{label} is left out, as it gives weights and no covariance."
        if warned := [texts for _, texts in sorted(scorer.warnings.items()) if texts]:
            yield f"{label} warned at {len(warned)} of the refits, last of this: {warned[-1][0]}"
