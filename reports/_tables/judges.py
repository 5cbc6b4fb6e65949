"""The table of what each judge found."""

import math

from covrank.reports._run_tables import RunTables
from covrank.reports._tables.model import DisplayTable, numbers, pvalues, texts
from covrank.reports._text.wording import listing
from covrank.reports._verdict import facts, judges

_SIDE_BY_SIDE = 4


def scores_tables(run: RunTables) -> list[DisplayTable]:
    """Each judge's values and tests, in as many tables as a page's width calls for."""
    labels = facts.ranked(run)
    losses = judges.scored(run)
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
        if "span_pvalue" in found and found["span_pvalue"].notna().any():
            columns.append(pvalues("Span p", found["span_pvalue"], group=loss))
    each = math.ceil(len(losses) / math.ceil(len(losses) / _SIDE_BY_SIDE))
    parts = DisplayTable("", columns).split(lambda part: len(part.groups) <= 1 + each)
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
        for judge in run.judges.values()
        if judge.meaning and not judge.is_sd
    ]
    if "horizon" not in run.judges:
        notes.append("The horizon loss is left out: it needs 20 sums of 2 rows or more.")
    if labels := judges.weights_only(run):
        notes.append(f"Only the portfolio is judged for {listing(labels)}, which gave no matrix.")
    return notes
