"""Tables of how sure the ranking is."""

from covrank.reports._run_tables import RunTables
from covrank.reports._tables.model import (
    DisplayTable,
    numbers,
    pvalues,
    shades,
    texts,
    with_significance,
)
from covrank.reports._text.wording import count, listing
from covrank.reports._verdict import facts, judges, series

# Shares of the longest period's rows: under the first an SD says nothing, under the second less.
_STUB = 0.1
_FULL = 0.9
_SPAN_TEST = (
    "Span p: a t test of the winner’s lead over eight equal spans of the period (Ibragimov and "
    "Müller 2010), which holds up better than the set where volatility persists."
)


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
        f"Against the winner, {labels[0]}: tests of equal variance (Ledoit and Wolf 2011) with HAC "
        "standard errors, one pair at a time. They are not corrected for multiplicity, nor for "
        "the winner’s having been picked from the same returns, so they reject too readily. The "
        "set compares all estimators, so it can also reject one that is close to the winner but "
        "is steadily beaten by a near copy of itself.",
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
            with_significance(difference, tests["adjusted_pvalue"]),
            pvalues("p", tests["pvalue"], group=group),
            pvalues("Adjusted p", tests["adjusted_pvalue"], group=group),
        ]
    note = (
        f"Each estimator’s figure less that of {reference}, with Ledoit and Wolf’s robust tests "
        "(2008, 2011). The adjustment allows for the number of estimators, and the stars mark "
        "adjusted p-values under 10%, 5% and 1%."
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
    contenders = facts.ranked(run) or list(sd.columns)
    for (period, _), values in sd.iterrows():
        least = values[contenders].min()
        strong = (values == least) & (len(values) > 1)
        shaded = shades(values / least)
        columns.append(numbers(period, values, ".2f", group=group, strong=strong, shaded=shaded))
    notes = [
        "Annualised, %. Bold: the least of the ranked estimators in that period; "
        "the darker a cell, the further above it."
    ]
    for verdict, chosen in (("Shorter than the rest", short), ("Too short to show", stubs)):
        lengths = [f"{period} ({count(rows, facts.row_noun(run))})" for period, rows in chosen]
        notes += [f"{verdict}: {listing(lengths)}."] * bool(lengths)
    yearly = sizes.max() < 1.5 * facts.periods_per_year(run)
    return DisplayTable(
        f"{facts.terms(run).sd} by {'year' if yearly else 'period'}", columns, notes
    )
