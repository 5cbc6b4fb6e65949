"""The table, the sentences and the page of the forecast study."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pandas as pd

from covrank.reports._pages.page import Block, Code, Page, Plate, Section, render_page
from covrank.reports._tables.formats import render
from covrank.reports._tables.model import Column, DisplayTable, numbers, pvalues, texts
from covrank.reports._text.wording import (
    MISSING,
    confidence_set_name,
    count,
    excerpt,
    listing,
    span,
    when,
)

_CELL = ["horizon", "lags", "factors"]
_KEY = "h: horizon. l: lags of the target. m: factors."
_FEW_PERIODS = 10


@dataclass(frozen=True, eq=False, repr=False)
class ForecastTables:
    """A forecast study's results and design.

    The first estimator of `summary` is the benchmark, and the last is the model without factors.
    """

    summary: pd.DataFrame
    forecasts: pd.DataFrame
    fits: pd.DataFrame
    exclusions: pd.DataFrame
    name: str
    target: str
    dates: pd.DatetimeIndex
    window: int
    standardise: str
    level: float
    config: str


def forecast_table(study: ForecastTables, format: str) -> str:
    """The paper's table, with a row for each estimator and one for the model without factors."""
    return render(_errors(study), study.summary.set_index(_CELL), format)


def forecast_headline(study: ForecastTables) -> list[str]:
    """Who forecasts best on average, and whether the confidence sets bear that out."""
    relative = _wide(study, "relative_mse")
    inside = _wide(study, "in_mcs")
    benchmark, bare = relative.columns[[0, -1]]
    means = relative.drop(columns=bare).mean(skipna=False)
    alone = (
        f"With no factors, the target's own lags give {relative[bare].mean():.3f} times "
        f"{benchmark}'s error, and beat every estimator in "
        f"{(relative[bare] < relative.drop(columns=bare).min(axis=1)).sum()} of "
        f"{count(len(relative), 'case')}."
    )
    if means.count() < 2:
        none = f"No estimator has a full set of forecasts to compare with {benchmark}'s."
        return [none, alone] if means.count() and pd.notna(means[benchmark]) else [none]
    best = means.drop(benchmark).idxmin()
    return [
        f"{benchmark} aside, {best} has the least mean squared error: on average "
        f"{means[best]:.3f} times {benchmark}'s.",
        f"{benchmark} is in the {confidence_set_name(study.level)} in {inside[benchmark].sum()} of "
        f"{count(len(inside), 'case')}, and {best} in {inside[best].sum()}.",
        alone,
    ]


def forecast_cautions(study: ForecastTables) -> list[str]:
    """What should change how the table is read."""
    return [*_fit_cautions(study.fits), *_data_cautions(study)]


def forecast_page(study: ForecastTables) -> str:
    """The whole study as one self-contained page."""
    design = (
        f"{study.target}, {span(study.dates[0], study.dates[-1])}, "
        f"rolling window of {count(study.window, 'row')}"
    )
    sections = [
        Section("The ranking", "", [_errors(study), _pvalues(study)]),
        Section("The forecasts", "", list(_plates(study))),
        Section("Series left out", "", _exclusions(study.exclusions)),
        Section("Repeating the study", "", [Code("Config", study.config)]),
    ]
    return render_page(
        Page(study.name, design, forecast_headline(study), forecast_cautions(study), sections)
    )


def _wide(study: ForecastTables, column: str) -> pd.DataFrame:
    """Cells by estimators, both in the order of the summary."""
    summary = study.summary
    wide = summary.pivot(index=_CELL, columns="estimator", values=column)
    cells = pd.MultiIndex.from_frame(summary[_CELL].drop_duplicates())
    return wide.loc[cells, summary["estimator"].unique()]


def _case(cell: tuple[int, int, int], column: Column) -> Column:
    """`column` under the headings of one horizon, lag and number of factors."""
    return replace(column, heading=f"l={cell[1]} m={cell[2]}", group=f"h = {cell[0]}")


def _errors(study: ForecastTables) -> DisplayTable:
    mse, relative, inside = (_wide(study, name).T for name in ("mse", "relative_mse", "in_mcs"))
    benchmark, bare = mse.index[[0, -1]]
    columns = [texts("Estimator", mse.index)]
    for cell, own in mse.items():
        first, rest = (
            numbers("", values, spec, strong=own == own.min(), starred=inside[cell]).cells
            for values, spec in ((own, "#.4g"), (relative[cell], ".4f"))
        )
        columns.append(_case(cell, Column("", [first[0], *rest[1:]])))
    notes = [
        f"{benchmark}: its own MSE. Others: MSE relative to that. *In the "
        f"{confidence_set_name(study.level)} of the estimators; for {bare}, on joining them.",
        _KEY + (f" A dash ({MISSING}): a fit failed." if mse.isna().any(axis=None) else ""),
    ]
    return DisplayTable(f"Mean squared error of the forecasts of {study.target}", columns, notes)


def _pvalues(study: ForecastTables) -> DisplayTable:
    found = _wide(study, "mcs_pvalue").T
    inside = _wide(study, "in_mcs").T
    columns = [_case(cell, pvalues("", own, starred=inside[cell])) for cell, own in found.items()]
    samples = []
    for horizon, rows in study.summary.groupby("horizon", sort=False):
        blocks = dict.fromkeys(map(str, rows["block_length"].agg(["min", "max"])))
        samples.append(
            f"At h = {horizon}: {count(rows['forecasts'].iloc[0], 'forecast')}, resampled in "
            f"blocks of {' to '.join(blocks)}."
        )
    note = " ".join(["On the squared errors, case by case.", *samples, _KEY])
    return DisplayTable("MCS p-values", [texts("Estimator", found.index), *columns], [note])


def _exclusions(exclusions: pd.DataFrame) -> list[Block]:
    columns = [
        texts("Series", exclusions["series"]),
        texts("Reason", exclusions["reason"]),
        texts("Windows ending", map(span, exclusions["first_origin"], exclusions["last_origin"])),
        numbers("Windows", exclusions["windows"], ".0f"),
    ]
    return [DisplayTable("", columns)] if len(exclusions) else []


def _fit_cautions(fits: pd.DataFrame) -> Iterator[str]:
    for label, own in fits.groupby("estimator", sort=False):
        for column, verb, outcome in (
            ("failure", "failed", ", and is not ranked where it did"),
            ("warning", "warned", ""),
        ):
            if len(noted := own[own[column] != ""]):
                first = noted.iloc[0]
                yield (
                    f"{label} {verb} in {len(noted)} of {count(len(own), 'fit')}{outcome}. The "
                    f"first, at {when(first['origin'])}: {excerpt(first[column])}."
                )
        if empty := (own["empty_factors"] > 0).sum():
            yield (
                f"{label} left factors empty in {empty} of {count(len(own), 'fit')}, and so "
                "forecast with fewer than m."
            )


def _data_cautions(study: ForecastTables) -> Iterator[str]:
    if study.standardise == "sample":
        yield 'standardise = "sample" looks ahead: means and variances are those of all the rows.'
    if len(names := study.exclusions["series"].unique()):
        yield (
            f"{count(len(names), 'series', 'series')} left out of the windows where incomplete or "
            f"constant: {listing(names)}. Nothing was filled in; see exclusions.csv."
        )
    steps = study.dates.to_series().diff()
    if steps.median() >= pd.Timedelta(weeks=1) and steps.max() > 1.5 * steps.median():
        yield f"Dates are skipped before {when(steps.idxmax())}, but horizons and lags count rows."
    longest = study.summary.loc[study.summary["horizon"].idxmax()]
    if (periods := longest["forecasts"] / longest["horizon"]) < _FEW_PERIODS:
        yield (
            f"At horizon {longest['horizon']} the {longest['forecasts']} forecasts overlap, and "
            f"amount to {periods:.1f} separate periods: the confidence set is a rough guide."
        )


def _plates(study: ForecastTables) -> Iterator[Plate]:
    """Two figures for each horizon, at the first lag and number of factors."""
    from covrank.reports._figures.lines import through_time
    from covrank.reports._figures.palette import COLORS, INK
    from covrank.reports._figures.style import house_style

    means = _wide(study, "relative_mse").mean()
    benchmark = means.index[0]
    rivals = means.iloc[1:-1].sort_values().index
    colors = dict(zip([benchmark, *rivals[:3], means.index[-1]], COLORS, strict=False))
    unit = "standard deviations" if study.standardise == "sample" else "transformed units"
    cells = study.forecasts.groupby(_CELL)
    for cell in study.summary.drop_duplicates("horizon")[_CELL].itertuples(index=False, name=None):
        rows = cells.get_group(cell)
        case = "h = {}, l = {}, m = {}".format(*cell)
        forecasts = rows.pivot(index="origin", columns="estimator", values="forecast")
        actual = rows.groupby("origin")["actual"].first()
        losses = forecasts.sub(actual, axis=0) ** 2
        excess = 100 * losses.sub(losses[benchmark], axis=0).cumsum() / losses[benchmark].sum()
        paths = {
            f"Mean of the next {count(cell[0], 'row')}, {unit}": forecasts.assign(Actual=actual)
        }
        with house_style():
            levels = through_time(paths, {"Actual": INK} | colors)
            gaps = through_time({"% of the benchmark's total": excess}, colors)
        yield Plate(f"Forecasts, {case}", "Each is dated by the last row of its window.", levels)
        caption = f"Where a line falls, that estimator forecast better than {benchmark}."
        yield Plate(f"Cumulative squared error less {benchmark}'s, {case}", caption, gaps)
