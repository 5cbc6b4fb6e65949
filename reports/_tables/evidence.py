"""Tables of the evidence: what each judge found, how surely, and how well risk was forecast."""

import math

import pandas as pd

from covrank.reports._run_tables import RunTables
from covrank.reports._tables.model import (
    Column,
    DisplayTable,
    numbers,
    pvalues,
    shades,
    texts,
    with_significance,
)
from covrank.reports._text.wording import MISSING, count, listing
from covrank.reports._verdict import calibration, facts, judges, series

_SIDE_BY_SIDE = 4
# Shares of the longest period's rows: under the first an SD says nothing, under the second less.
_STUB = 0.1
_FULL = 0.9
_SPAN_TEST = (
    "Span p: a t test of the winner’s lead over eight equal spans of the period (Ibragimov and "
    "Müller 2010), which holds up better than the set where volatility persists."
)
_SHADE = 0.6
_VALUE_AT_RISK = "1% value at risk"


def scores_tables(run: RunTables) -> list[DisplayTable]:
    """Each judge's values and tests, in as many tables as a page's width calls for."""
    labels = facts.ranked(run)
    losses = judges.relevant(run)
    if not labels or not losses:
        return []
    columns = [texts("Estimator", labels)]
    least = facts.least_pvalue(run)
    scores = run.scores.set_index("estimator")
    for loss in losses:
        found = scores[scores["loss"] == loss].reindex(labels)
        best = judges.gaps(run, loss) == 0
        heading = judges.title(run, loss)
        columns += [
            numbers(heading, found["value"], run.judges[loss].spec, group=loss, strong=best),
            pvalues("MCS p", found["mcs_pvalue"], least=least, group=loss, starred=found["in_mcs"]),
        ]
        if found["span_pvalue"].notna().any():
            columns.append(pvalues("Span p", found["span_pvalue"], group=loss))
    each = math.ceil(len(losses) / math.ceil(len(losses) / _SIDE_BY_SIDE))
    parts = DisplayTable("", columns).split(lambda part: len(part.groups), 1 + each)
    return [
        DisplayTable(
            "Every judge’s figures" if part is parts[0] else "",
            part.columns,
            _notes(run) if part is parts[-1] else [],
        )
        for part in parts
    ]


def _notes(run: RunTables) -> list[str]:
    notes = [
        f"Lower is better; {facts.terms(run).sd_noun}s are annualised, in %. *In that judge’s "
        f"{facts.set_name(run)}."
    ]
    notes += [
        f"{judge.title}: {judge.meaning[0].lower()}{judge.meaning[1:]}"
        for judge in map(run.judges.__getitem__, judges.relevant(run))
        if judge.meaning and not judge.is_sd
    ]
    if "horizon" not in run.judges:
        notes.append("The horizon loss is left out: it needs 20 sums of 2 rows or more.")
    if labels := judges.weights_only(run):
        notes.append(f"Only the portfolio is judged for {listing(labels)}, which gave no matrix.")
    return notes


def tests_table(run: RunTables) -> DisplayTable | None:
    labels = facts.ranked(run)
    if len(labels) < 2:
        return None
    summary = run.summary.loc[labels]
    details = run.details.loc[labels]
    terms = facts.terms(run)
    members = facts.in_set(run)[labels]
    least = facts.least_pvalue(run)
    interval = f"{terms.sd} (%), 95% interval"
    pair = "Against the winner"
    mcs = f"Tests, by {judges.title(run, facts.loss(run))}"
    spans = details.reindex(columns=["span_pvalue"]).dropna(axis=1, how="all")
    ends = {"Low": "sd_ratio_low", "High": "sd_ratio_high"} if "sd_ratio_low" in details else {}
    columns = [
        texts("Estimator", labels),
        numbers(terms.sd, summary["sd"], ".3f", group=interval),
        numbers("Low", details["sd_low"], ".2f", group=interval),
        numbers("High", details["sd_high"], ".2f", group=interval),
        numbers("Order out", details["eliminated"], ".0f", group=mcs),
        pvalues("MCS p", summary["mcs_pvalue"], least=least, group=mcs, starred=members),
        *(pvalues("Span p", values, group=mcs) for _, values in spans.items()),
        numbers(f"{terms.sd} ratio", details["sd_ratio"], ".3f", group=pair),
        *(numbers(heading, details[end], ".3f", group=pair) for heading, end in ends.items()),
        pvalues("Uncorrected p", details["variance_pvalue"], group=pair),
    ]
    if details["same_as"].fillna("").astype(bool).any():
        columns.append(texts("Same portfolio as", details["same_as"].fillna("")))
    notes = [
        f"Order out: 1 was eliminated first. *In the {facts.set_name(run)}.",
        f"Against the winner, {labels[0]}: tests of equal variance, one pair at a time. They are "
        "not corrected for multiplicity, nor for the winner’s having been picked from the same "
        "returns, so they reject too readily. The set compares all estimators, so it can also "
        "reject one that is close to the winner but is steadily beaten by a near copy of itself.",
    ]
    if not spans.empty:
        notes.insert(1, _SPAN_TEST)
    return DisplayTable("Intervals and tests", columns, notes)


def reference_table(run: RunTables) -> DisplayTable | None:
    """Each estimator's SD and information ratio against the reference's."""
    if run.tests["pvalue"].isna().all():
        return None
    reference = run.tests["reference"].iloc[0]
    labels = [label for label in facts.ranked(run) if label != reference]
    columns = [texts("Estimator", labels)]
    for figure, group in (("sd", f"{facts.terms(run).sd} (% a year)"), ("ir", "IR")):
        tests = facts.tests(run, figure).loc[labels]
        difference = numbers("Difference", tests["difference"], "+.3f", group=group)
        columns += [
            with_significance(difference, tests["adjusted_pvalue"], "†"),
            pvalues("p", tests["pvalue"], group=group),
            pvalues("Adjusted p", tests["adjusted_pvalue"], group=group),
        ]
    note = (
        f"Each estimator’s figure less that of {reference}, with Ledoit and Wolf’s robust tests "
        "(2008, 2011); for the SD, the span test must agree. The adjustment allows for the number "
        "of estimators, and the daggers mark adjusted p-values under 10%, 5% and 1%."
    )
    role = "the reference" if facts.reference(run) else "the winner"
    return DisplayTable(f"Tests against {role}, {reference}", columns, [note])


def years_table(run: RunTables) -> DisplayTable | None:
    sd = series.sd_by_period(run)
    sizes = sd.index.get_level_values("rows")
    share = sizes / sizes.max()
    stubs = sd.index[share < _STUB]
    short = sd.index[(share >= _STUB) & (share < _FULL)]
    sd = sd.drop(stubs).dropna(how="all")
    if len(sd) < 2:
        return None
    columns = [texts("Estimator", sd.columns)]
    group = "" if facts.is_dated(run) else f"Rows, at {facts.periods_per_year(run):g} a year"
    is_race = facts.seeks_least_risk(run)
    contenders = facts.ranked(run) or list(sd.columns)
    for (period, _), values in sd.iterrows():
        least = values[contenders].min()
        strong = (values == least) & (len(values) > 1 and is_race)
        shaded = shades(values / least) * is_race
        columns.append(numbers(period, values, ".2f", group=group, strong=strong, shaded=shaded))
    notes = [
        "Annualised, %.",
        "Bold: the least of the ranked estimators in that period; the darker a cell, the further "
        "above it." * is_race,
    ]
    for verdict, chosen in (("Shorter than the rest", short), ("Too short to show", stubs)):
        lengths = [f"{period} ({count(rows, facts.row_noun(run))})" for period, rows in chosen]
        notes += [f"{verdict}: {listing(lengths)}."] * bool(lengths)
    yearly = sizes.max() < 1.5 * facts.periods_per_year(run)
    return DisplayTable(
        f"{facts.terms(run).sd} by {'year' if yearly else 'period'}", columns, notes
    )


def bias_table(run: RunTables) -> DisplayTable | None:
    """Every estimator's bias on every portfolio."""
    labels = facts.ranked(run)
    if not labels or run.calibration.empty:
        return None
    columns = [texts("Estimator", labels)]
    styles = calibration.styles(run)
    for name, heading in calibration.portfolios(run).items():
        table = calibration.figures(run, name)
        shaded = _SHADE * calibration.is_misjudged(table)
        group = "Top fifth less bottom fifth" if name in styles else ""
        columns.append(numbers(heading, table["bias"], ".2f", group=group, shaded=shaded))
    for name in ("own", "equal"):
        heading = calibration.portfolios(run)[name]
        columns += _bias_of_sums(run, calibration.figures(run, name), heading)
    note = (
        "The root mean square of return over forecast SD: 1 if calibrated, and above 1 where risk "
        f"was understated. Shaded: off by over {calibration.TOLERANCE - 1:.0%}, with a 95% "
        "interval that excludes 1."
    ) + "".join(calibration.omission(run, fund) for fund in run.funds)
    return DisplayTable("Bias over the whole period", columns, [note])


def _bias_of_sums(run: RunTables, table: pd.DataFrame, heading: str) -> list[Column]:
    """The bias on sums of `horizon` rows, if the run has it."""
    if "horizon_bias" not in table or table["horizon_bias"].isna().all():
        return []
    horizon = count(facts.setting(run, "ranking", "horizon", 1), facts.row_noun(run))
    return [numbers(heading, table["horizon_bias"], ".2f", group=f"Sums of {horizon}")]


def value_at_risk_table(run: RunTables, portfolio: str) -> DisplayTable:
    """All that is known of the forecasts for one portfolio."""
    table = calibration.figures(run, portfolio)
    shaded = _SHADE * calibration.is_misjudged(table)
    columns = [
        texts("Estimator", table.index),
        numbers("Bias", table["bias"], ".2f", group="Bias, 95% interval", shaded=shaded),
        numbers("Low", table["bias_low"], ".2f", group="Bias, 95% interval"),
        numbers("High", table["bias_high"], ".2f", group="Bias, 95% interval"),
        *_bias_of_sums(run, table, "Bias"),
        numbers("Below VaR", table["exceedances"], ".1%", group=_VALUE_AT_RISK),
        pvalues("Coverage p", table["coverage_pvalue"], group=_VALUE_AT_RISK),
    ]
    notes = [
        "Below VaR: the share of rows below the Gaussian 1% value at risk. Fat tails raise it even "
        "where the bias is 1. Coverage: Kupiec’s test that it is 1%."
        + calibration.omission(run, portfolio)
    ]
    if table["worst_year"].notna().any():
        zones = table["zone"].fillna("").replace("", MISSING)
        columns += [
            pvalues("Independence p", table["independence_pvalue"], group=_VALUE_AT_RISK),
            numbers("Shortfall", table["shortfall"], ".2f", group=_VALUE_AT_RISK),
            numbers("Worst year", table["worst_year"], ".0f", group=_VALUE_AT_RISK),
            texts("Zone", zones, group=_VALUE_AT_RISK),
        ]
        notes.append(
            "Independence: Christoffersen’s test that these exceedances do not cluster. Shortfall: "
            "their mean loss over its forecast. Worst year: the most of them in 250 rows. Zone: "
            "Basel’s, by the last 250 rows; amber from 5 exceedances and red from 10."
        )
    return DisplayTable(f"Value at risk: {calibration.portfolios(run)[portfolio]}", columns, notes)
