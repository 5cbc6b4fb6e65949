"""Ranks the estimators of a run from its stored tables alone, so that any rows can be ranked."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from covrank._config.settings import Ranking
from covrank._errors import ConfigError
from covrank._evaluation.calibration import calibrate
from covrank._evaluation.confidence_set import ConfidenceSet, confidence_sets
from covrank._evaluation.decisive import Moves, decisive_rows
from covrank._evaluation.inference import (
    against_reference,
    returns_to_compare,
    root_mean_square,
    span_test,
    variance_test,
)
from covrank._evaluation.losses import ForecastLoss, Loss, Track, horizon_rows, losses_of
from covrank._evaluation.performance import performance, ruins, rule_figures
from covrank.reports import RunTables

_Run = TypeVar("_Run", bound=RunTables)
_SUMMARY = [
    *("avg", "sd", "ir", "mcs_pvalue", "in_mcs", "turnover", "gross_leverage", "max_drawdown"),
    *("failures", "fit_seconds", "annual_turnover", "annual_cost"),
]
_DETAILS = [
    *("ranked", "unranked_cause", "refits", "gross_avg", "gross_sd", "gross_ir", "annual_turnover"),
    *("sd_low", "sd_high", "eliminated", "sd_ratio", "variance_pvalue", "sd_ratio_low"),
    *("sd_ratio_high", "same_as", "span_pvalue", "span_lead"),
]
# Their rows come first in `scores`, where readers of earlier formats expect them.
_FIRST_LOSSES = ("variance", "horizon", "qlike", "frobenius")
_ROUNDING = 1e-13


class _Score(NamedTuple):
    estimator: str
    loss: str
    value: float
    mcs_pvalue: float
    in_mcs: bool
    span_pvalue: float
    span_lead: float


def rank(run: _Run, settings: Ranking, moves: Moves | None = None) -> _Run:
    """The run with every table that is drawn from its returns, trades, fits and scores.

    Of `run.losses` only those of the forecasts are read. With `moves`, an asset is named for each
    decisive row.
    """
    run = replace(run, returns=_rounded(run.returns), gross_returns=_rounded(run.gross_returns))
    losses, tables = _compute_losses(run, settings)
    figures = performance(run)
    values = {name: _values(losses[name], tables[name], figures, run) for name in tables}
    figures = figures.loc[values[settings.loss].sort_values(kind="stable").index]
    figures = figures.rename_axis("estimator")
    eligible = figures.index[figures["ranked"]]
    sets = _confidence_sets(losses, tables, values, eligible, settings)
    rows: list[_Score] = []
    for name, loss in losses.items():
        rows += _scores(loss, tables[name], values[name], sets.get(name), eligible, settings.level)
    rows.sort(key=lambda row: (row.loss not in _FIRST_LOSSES, figures.index.get_loc(row.estimator)))
    scores = pd.DataFrame(rows)

    verdict = scores[scores["loss"] == settings.loss].set_index("estimator")
    figures = figures.join(verdict).reindex(columns=[*{*_SUMMARY, *_DETAILS}])
    unscored = figures["ranked"] & figures["mcs_pvalue"].isna()
    figures.loc[unscored, "ranked"] = False
    figures.loc[unscored, "unranked_cause"] = (
        f"it gives only weights, and the loss {settings.loss!r} needs a forecast"
    )
    ranked = figures.index[figures["ranked"]]
    same_as = sets["variance"].same_as if "variance" in sets else {}
    figures["same_as"] = [same_as.get(label, "") for label in figures.index]
    resolved: dict[str, Any] = {"block_length": None}
    if found := sets.get(settings.loss):
        figures.loc[found.pvalues.index, "eliminated"] = np.arange(1, len(found.pvalues) + 1)
        resolved["block_length"] = found.block_length
    if "horizon" in losses:
        resolved["horizon"] = losses["horizon"].span

    config = run.meta["config"] | {"ranking": settings.model_dump() | resolved}
    judges = {name: loss.wording(tables[name].to_numpy()) for name, loss in losses.items()}
    given = settings.model_dump(include={"block_length", "horizon"})
    standardised = {name: z[figures.index] for name, z in run.standardised.items()}
    horizon = horizon_rows(settings, run.meta["data"]["periods_per_year"])
    run = replace(
        run,
        summary=figures[_SUMMARY],
        details=figures[_DETAILS],
        meta=run.meta | {"config": config, "judges": judges, "given": given},
        scores=scores.drop(columns="span_lead"),
        losses=tables,
        calibration=calibrate(standardised, run.funds, horizon),
    )
    reference = settings.reference or next(iter(ranked), None)
    return replace(
        run,
        details=_against_winner(run, ranked).assign(**rule_figures(run)),
        tests=RunTables.blank("tests") if reference is None else against_reference(run, reference),
        decisive=decisive_rows(run, losses[settings.loss], ranked, moves),
    )


def _rounded(returns: pd.DataFrame) -> pd.DataFrame:
    """A portfolio that is its benchmark has only rounding errors, which must not be ranked."""
    kept = (returns.abs() > _ROUNDING).any()
    return returns if kept.all() else returns * kept + 0.0


def _compute_losses(
    run: RunTables, settings: Ranking
) -> tuple[dict[str, Loss], dict[str, pd.DataFrame]]:
    """The losses that have enough rows, and the table of each: dates by estimators."""
    config = run.meta["config"]
    losses = losses_of(
        settings,
        run.meta["data"]["periods_per_year"],
        config["backtest"] | config["portfolio"],
        run.funds,
    )
    dates, labels = run.returns.axes
    scored = {name: table.reindex(dates).to_numpy() for name, table in run.losses.items()}
    track = Track(run.returns.to_numpy(), run.gross_returns.to_numpy(), scored)
    tables = {}
    for name, loss in losses.items():
        if name in scored or not isinstance(loss, ForecastLoss):
            table = pd.DataFrame(loss.rows(track), dates, labels).dropna(how="all")
            if len(table) + loss.span - 1 >= loss.min_rows:
                tables[name] = table
    if settings.loss not in tables:
        least = losses[settings.loss].min_rows
        raise ConfigError(
            f'loss = "{settings.loss}" has under {least} out-of-sample rows to score: use more '
            "rows, estimators that give a covariance, or another loss"
        )
    return {name: losses[name] for name in tables}, tables


def _values(loss: Loss, table: pd.DataFrame, figures: pd.DataFrame, run: RunTables) -> pd.Series:
    """Each estimator's value. After a ruin there are no returns: only the SD until then is kept."""
    if loss.name == "variance":
        return figures["sd"]
    with np.errstate(over="ignore"):
        values = pd.Series(loss.value(table.to_numpy()), table.columns)
    return values if isinstance(loss, ForecastLoss) else values.mask(values.index.isin(ruins(run)))


def _confidence_sets(
    losses: dict[str, Loss],
    tables: dict[str, pd.DataFrame],
    values: dict[str, pd.Series],
    eligible: pd.Index,
    settings: Ranking,
) -> dict[str, ConfidenceSet]:
    """Each loss's set among the `eligible` estimators with a finite value, if there are any."""
    tested = {}
    for name, loss in losses.items():
        ordered = values[name][eligible].sort_values(kind="stable")
        if len(labels := ordered.index[np.isfinite(ordered)]):
            # A sum overlaps those within a span on either side.
            tested[name] = tables[name][labels], 2 * loss.span - 1
    return dict(zip(tested, confidence_sets(list(tested.values()), settings), strict=True))


def _scores(
    loss: Loss,
    table: pd.DataFrame,
    values: pd.Series,
    found: ConfidenceSet | None,
    eligible: pd.Index,
    level: float,
) -> Iterator[_Score]:
    """Each estimator's score by one loss. One whose loss is infinite is out for certain."""
    tested = found.pvalues.to_dict() if found else {}
    same_as = found.same_as if found else {}
    winner = min((label for label in eligible if label in tested), key=values.get, default=None)
    logs = loss.is_positive(table.to_numpy())
    for label, value in values.items():
        pvalue = lead = span_pvalue = math.nan
        if label in tested:
            pvalue = tested[label]
            if same_as.get(label) == winner:
                lead = 0.0
                span_pvalue = 1.0
            elif label != winner:
                lead, span_pvalue = span_test(table[winner], table[label], logs)
        elif label in eligible and value == math.inf:
            pvalue = span_pvalue = 0.0
            lead = math.inf
        yield _Score(label, loss.name, value, pvalue, pvalue >= level, span_pvalue, lead)


def _against_winner(run: RunTables, ranked: pd.Index) -> pd.DataFrame:
    """`run.details` with the intervals of the SDs, and their tests against the winner's."""
    n = len(run.returns)
    annual = 100 * math.sqrt(run.meta["data"]["periods_per_year"] * n / (n - 1))
    sd = run.summary["sd"]
    rows = {}
    for label in ranked:
        returns = run.returns[label].to_numpy()
        _, low, high = root_mean_square((annual * (returns - returns.mean())) ** 2)
        test = variance_test(*returns_to_compare(run, label, ranked[0]))
        rows[label] = {
            "sd_low": low,
            "sd_high": high,
            "sd_ratio_low": test.low,
            "sd_ratio_high": test.high,
            "variance_pvalue": math.nan if label == ranked[0] else test.pvalue,
        }
    ratios = sd[ranked] / sd[ranked[0]] if len(ranked) else math.nan
    return run.details.assign(sd_ratio=ratios, **pd.DataFrame.from_dict(rows, orient="index"))
