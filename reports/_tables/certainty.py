"""Tables of how sure the ranking is."""

from covrank.reports._findings import facts, judges, series
from covrank.reports._run_tables import RunTables
from covrank.reports._tables.model import Table, numbers, pvalues, shades, texts
from covrank.reports._text.wording import count, listing

# Shares of the longest period's rows: under the first an SD says nothing, under the second less.
_STUB, _FULL = 0.1, 0.9


def tests_table(run: RunTables) -> Table | None:
    labels = facts.ranked(run)
    if len(labels) < 2:
        return None
    summary, details = run.summary.loc[labels], run.details.loc[labels]
    terms, members, least = facts.terms(run), facts.in_set(run)[labels], facts.least_pvalue(run)
    interval, pair = f"{terms.sd} (%), 95% interval", "Against the winner"
    mcs = f"Confidence set, by {judges.title(run, facts.loss(run))}"
    ends = {"Low": "sd_ratio_low", "High": "sd_ratio_high"} if "sd_ratio_low" in details else {}
    columns = [
        texts("Estimator", labels),
        numbers(terms.sd, summary["sd"], ".3f", group=interval),
        numbers("Low", details["sd_low"], ".2f", group=interval),
        numbers("High", details["sd_high"], ".2f", group=interval),
        numbers("Order out", details["eliminated"], ".0f", group=mcs),
        pvalues("MCS p", summary["mcs_pvalue"], least=least, group=mcs, starred=members),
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
    return Table("Intervals and tests", columns, notes)


def years_table(run: RunTables) -> Table | None:
    sd = series.sd_by_period(run)
    sizes = sd.index.get_level_values("rows")
    share = sizes / sizes.max()
    stubs, short = sd.index[share < _STUB], sd.index[(share >= _STUB) & (share < _FULL)]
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
    return Table(f"{facts.terms(run).sd} by {'year' if yearly else 'period'}", columns, notes)
