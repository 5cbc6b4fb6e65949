"""The page of a validation, for a committee."""

from collections.abc import Iterator

from covrank.reports._pages.page import Page, Plate, Section, render_page
from covrank.reports._text.wording import count, span
from covrank.reports._validation.tables import (
    ValidationTables,
    checks_table,
    faults_table,
    rivals_table,
)
from covrank.reports._validation.verdict import rivals_verdict, validation_headline

_MOST_FAULTS = 12


def validation_page(found: ValidationTables) -> str:
    """The whole validation as one self-contained page."""
    dates = found.returns.index
    sections = [
        Section("The checks", _rules(found), [checks_table(found._checks)]),
        Section("Forecast and realised risk", "", list(_fund_plates(found))),
        _faults(found),
    ]
    if (found.rivals["estimator"] != found.reference).any():
        verdict = rivals_verdict(found.rivals, found.reference)
        title = "Would another estimator have done better?"
        sections.append(Section(title, verdict, [rivals_table(found.rivals)]))
    page = Page(
        title=f"{found.name}: validation",
        subtitle=f"{found.reference}, tested on {count(len(dates), 'row')}, "
        f"{span(dates[0], dates[-1])}, each with the newest forecast that it may see.",
        headline=validation_headline(found),
        cautions=found.cautions,
        sections=sections,
        subjects=[found.status.title()],
        status=found.status,
    )
    return render_page(page)


def _rules(found: ValidationTables) -> str:
    low, high = found._settings["bias"]
    least = found._settings["min_covered"]
    return (
        f"A bias is realised risk over forecast risk. It warns outside {low:g} to {high:g} if its "
        "interval excludes 1, and fails if its whole interval is outside, but never on 63 rows. "
        "Exceedances of the 1% value at risk in 250 rows warn from 5 and fail from 10. The share "
        f"of the gross weight that is covered fails under {100 * least:g}%. An age, in rows, warns "
        "over 1.5 times the usual spacing and fails over 3 times."
    )


def _fund_plates(found: ValidationTables) -> Iterator[Plate]:
    from covrank.reports._figures.funds import exceedance_figure, risk_figure
    from covrank.reports._figures.palette import COLORS

    year = found._periods_per_year
    for fund, returns in found.returns.items():
        if returns.count() < 2:
            continue
        returns = returns.loc[returns.first_valid_index() :]
        sd = found.forecast_sd[fund].loc[returns.index]
        window = max(min(max(round(year / 4), 12), len(returns) // 3), 2)
        colors = {found.reference: COLORS[0]}
        figure = risk_figure(sd.to_frame(found.reference), returns, window, year, colors)
        caption = f"Both are over a rolling {count(window, 'row')}."
        yield Plate(f"Risk: {fund}", caption, figure)
        caption = "A dot is a loss beyond the value at risk, as is expected on one row in 100."
        yield Plate(f"Exceedances: {fund}", caption, exceedance_figure(returns, sd, COLORS[0]))


def _faults(found: ValidationTables) -> Section:
    title = "Where the model is wrong"
    tested = found.diagnosis.loc[
        found.diagnosis["estimator"] == found.reference, "bias_low"
    ].count()
    if not tested:
        return Section(title, "There are too few rows to tell.", [])
    introduction = (
        f"Of {count(tested, 'bias', 'biases')} by year, group of assets and factor, "
        f"{len(found.faults) or 'none'} {'are' if len(found.faults) > 1 else 'is'} outside the "
        "band and too far from 1 to be luck in so many tests. diagnosis.csv has them all."
    )
    if found.faults.empty:
        return Section(title, introduction, [])
    if found.faults["part"].isin(["factor", "specific"]).any():
        introduction += " Factors and specific risks come first, as they cause the other errors."
    shown = found.faults.head(_MOST_FAULTS)
    return Section(title, introduction, [faults_table(shown)])
