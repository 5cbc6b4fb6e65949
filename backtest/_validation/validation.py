"""A validation, from a config to its result and its files."""

import json
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from covrank._config.config import Plan, load_config
from covrank._config.forecasts import Forecasts
from covrank._config.inputs import refuse_overwriting
from covrank._config.limits import Limits
from covrank._config.recipes import Supplied
from covrank._errors import BacktestWarning, ConfigError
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
from covrank._store.folder import check_destination, write_texts
from covrank._validation.judging import age_check, compare, coverage_check, diagnose, risk_checks
from covrank._validation.scores import Scorer, score
from covrank.data import Panel
from covrank.estimators._internal import suggestion
from covrank.reports import csv_text
from covrank.reports._internal import Check, ValidationTables, validation_page

_FILES = ("validation.html", "validation.json", "checks.csv", "diagnosis.csv")
_OF_BACKTESTS = ("side_unused", "no_effect")  # the causes of cautions that do not apply here


@dataclass(frozen=True, eq=False, repr=False)
class Validation(ValidationTables):
    """The outcome of `validate`. A *bias* is realised risk over forecast risk.

    Attributes
    ----------
    status : {"pass", "warn", "fail"}
        The worst of the checks.
    checks : DataFrame
        `check, portfolio, rows, value, low, high, status`, for the reference. `low` and `high`
        are the 95% interval of a bias or of a count of exceedances.
    diagnosis : DataFrame
        `estimator, part, name, bias, bias_low, bias_high`, by year, group and factor.
    faults : DataFrame
        The reference's rows of the diagnosis that are outside the band, and not by luck.
    rivals : DataFrame
        `portfolio, estimator, bias, difference, pvalue, better`: each estimator's loss on each
        fund less the reference's, with its adjusted p-value.
    returns, forecast_sd : DataFrame of shape (n_rows, n_funds)
        Each fund's returns, and the reference's forecasts of their SD, in decimals for a row.
    as_of : Timestamp or int
        The last row of the data.
    name, reference : str
        The title of the page, and the label of the model that is validated.
    cautions : list of str
        What should change how the result is read.
    """

    def to_json(self) -> str:
        """`status`, `as_of`, `checks` and `diagnosis`. A number that is not finite is null."""
        as_of = self.as_of
        if isinstance(as_of, pd.Timestamp):
            as_of = as_of.isoformat().removesuffix("T00:00:00")
        content = {"status": self.status, "as_of": as_of}
        for key, table in (("checks", self.checks), ("diagnosis", self.diagnosis)):
            known = table.notna() & ~table.isin([float("inf")])
            content[key] = table.astype(object).where(known, None).to_dict("records")
        return json.dumps(content, indent=2, allow_nan=False) + "\n"

    def save(self, folder: str | Path) -> None:
        """Write validation.html, validation.json, checks.csv and diagnosis.csv, all or none."""
        check_destination(Path(folder), _FILES, ["validation.json"])
        tables = self.checks.set_index("check"), self.diagnosis.set_index("estimator")
        texts = validation_page(self), self.to_json(), *map(csv_text, tables)
        write_texts(Path(folder), dict(zip(_FILES, texts, strict=True)))


def validate(
    config: str | Path,
    out: str | Path | None = None,
    *,
    jobs: int | None = None,
    progress: bool = False,
    cache: str | Path | None = None,
) -> Validation:
    """Check whether a config's `reference` is fit for its funds today, and find where it is wrong.

    Each row is scored with the newest forecast that it may see, whatever `rebalance_every` is.
    Without a [[fund]], the portfolio is that of equal weights.

    Parameters
    ----------
    config : path
        A config file, with a `reference` or a single estimator. Naming a plugin runs its code.
    out : path, optional
        A folder to save the result to, which also keeps the cache. By default nothing is written.
    jobs : int, optional
        The number of workers; by default, one for each core.
    progress : bool
        Show progress on standard error.
    cache : path, optional
        A folder of finished fits and scores, in place of the one in `out`.

    Returns
    -------
    Validation
        A model that fails raises no error: read the `status`.

    Raises
    ------
    ConfigError, DataError
        If there is no model to validate, or no row that may see one of its forecasts.

    Warns
    -----
    BacktestWarning
        For each thing that should change how the result is read.

    Examples
    --------
    >>> import covrank
    >>> from pathlib import Path
    >>> covrank.data.simulate_market(n_rows=600, n_assets=20).to_csv("returns.csv")
    >>> _ = Path("config.toml").write_text('''
    ... data = { path = "returns.csv", kind = "returns" }
    ... backtest = { window = 250 }
    ... estimator = [{ use = "diagonal" }]  # which ignores that assets move together
    ... ''')
    >>> covrank.validate("config.toml").status
    'fail'
    """
    if out is not None:
        refuse_overwriting([Path(out, name) for name in _FILES], Path(config))
        check_destination(Path(out), _FILES, ["validation.json"])
        cache = cache or Path(out, "cache")
    runner = Runner(jobs, progress=progress)
    found = validate_plan(*load_config(Path(config)), runner, Path(cache) if cache else None)
    if out is not None:
        found.save(out)
    for caution in found.cautions:
        warnings.warn(caution, BacktestWarning, stacklevel=2)
    return found


def validate_plan(plan: Plan, panel: Panel, runner: Runner, cache: Path | None) -> Validation:
    """Score every estimator on every row, and judge the reference."""
    reference = _reference(plan)
    settings = plan.validation
    with limit_threads():
        prepared = _prepare(plan, CalendarPanel.of(panel), reference)
        panel = prepared.panel
        funds = {name: fund.weights for name, fund in prepared.funds.items()}
        if not funds:
            universe = prepared.market.investable[:-1]
            funds["equal"] = universe / universe.sum(axis=1, keepdims=True)
        labels = pd.Series("all", panel.returns.columns)
        if settings.groups is not None:
            labels = SideTables(plan, panel, prepared.log).groups(settings.groups)
        groups = pd.Categorical(labels.convert_dtypes().astype("string").fillna("unlabelled"))
        scorers = {k: Scorer(prepared.windows, funds, groups) for k in prepared.plan.recipes}
        own = scorers[reference]
        runner.say(f"Validating {reference} on the rows from {row_name(own.dates, 0)}.")
        score(scorers, prepared.feed, reference, runner, cache)
    if not own.scored.any():
        raise ConfigError(
            f"the reference {reference!r} has no forecast for any row: "
            f"{own.notes[0]['not scored']}. Mend that, or name another estimator."
        )
    diagnosis, faults = diagnose(scorers, reference, settings.bias)
    returns, variances = (
        pd.DataFrame({name: own.series[measure, name] for name in funds}, own.dates)
        for measure in ("return", "variance")
    )
    return Validation(
        name=plan.name,
        reference=reference,
        as_of=own.dates.tolist()[-1],
        diagnosis=diagnosis,
        faults=faults,
        rivals=compare(scorers, reference),
        returns=returns,
        forecast_sd=variances**0.5,
        cautions=list(_cautions(panel, prepared.log, scorers)),
        _checks=list(_checks(prepared, reference, own)),
        _settings=dict(settings, funds=plan.funds, periods_per_year=panel.periods_per_year),
    )


def _reference(plan: Plan) -> str:
    """The label of the model that is validated."""
    labels = [label for label, recipe in plan.recipes.items() if recipe.use != "select"]
    reference = plan.ranking.reference or next(iter(plan.recipes))
    if not plan.ranking.reference and len(plan.recipes) > 1:
        raise ConfigError(
            f"the config has several estimators ({some_of(list(plan.recipes))}) and no reference. "
            f'Name the one to validate under [ranking], as in reference = "{reference}".'
        )
    if reference not in labels:
        raise ConfigError(
            f"reference = {reference!r} is not the label of an estimator that makes its own "
            f"forecasts. {suggestion(reference, labels)}"
        )
    return reference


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
    if limits.benchmark is not None:
        text = f"All returns and risks are in excess of the benchmark {limits.benchmark!r}."
        prepared.log.note(text, "in_excess")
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
    settings = prepared.plan.validation
    dates, assets = prepared.panel.returns.axes
    universe = assets[prepared.market.investable[-1]]
    if supplied := prepared.supplied.get(reference):
        covered = assets[supplied.coverage([len(dates)])[0]]  # which no other estimator narrows
        stated = supplied.provenance()["parameters"]
        yield age_check(None, supplied.age(), stated["lag"], stated["max_age"])
    else:
        covered = universe if scorer.has_forecast else universe[:0]
        newest_first = np.append(scorer.scored, scorer.has_forecast)[::-1]
        yield age_check(None, Age(int(newest_first.argmax()), spacing=1))
    for name in scorer.funds:
        yield from risk_checks(name, scorer.standardised(name), settings.bias)
        fund = prepared.funds.get(name)
        held = pd.Series(1.0, universe) if fund is None else fund.latest
        yield coverage_check(name, held, covered, settings.min_covered)
        if fund is not None:
            table = prepared.plan.side[name]
            yield age_check(name, table_age(table, prepared.panel), table.lag)


def _cautions(panel: Panel, log: EventLog, scorers: Mapping[str, Scorer]) -> Iterator[str]:
    findings = panel.findings
    yield from findings.loc[findings["kind"] == "note", "detail"]
    yield from (text for text, (cause, _) in log.notes.items() if cause not in _OF_BACKTESTS)
    yield from feed_cautions(panel)
    for kinds, what in ((BAD_PRICES, "may be bad prices"), (["masked"], "are masked")):
        if len(assets := findings["asset"][findings["kind"].isin(kinds)]):
            names = some_of(list(assets.unique()))
            yield f"Some returns {what}: {len(assets)}, of {names}. `covrank inspect` lists them."
    for label, scorer in scorers.items():
        for kind, verb in (("not scored", "is not scored"), ("warned", "warned")):
            if texts := [notes[kind] for _, notes in sorted(scorer.notes.items()) if notes[kind]]:
                yield f"{label} {verb} at {len(texts)} of the refits. At the last: {texts[-1]}"
