"""A validation as sentences, tables and a page for a committee."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from covrank.reports._pages.page import Page, Plate, Section, render_page
from covrank.reports._tables.model import Cell, Column, DisplayTable, numbers, pvalues, texts
from covrank.reports._tables.terminal import as_text
from covrank.reports._text.labels import printable
from covrank.reports._text.wording import MISSING, count, listing, number, span, when

_STATUSES = ("pass", "warn", "fail")
_SPECS = {"bias": ".2f", "exceedances": ".0f", "covered": ".2%", "age": ".0f"}
_PARTS = {
    "factor": "the factor {}",
    "specific": "the specific risk of {} assets",
    "asset": "the total risk of {} assets",
    "year": "the risk of {}",
}
_MOST_FAULTS = 12


class Check(NamedTuple):
    """A row of checks.csv, and then the fields that its wording is made from.

    `span` is the number of latest rows that it is on, or 0 for all, and it `is_short` of rows or
    holdings to judge by. An age is held against the usual `spacing`, and fails above the `limit`.
    `lacking` has the holdings that are not covered, the largest first.
    """

    check: str
    portfolio: str | None
    rows: int | None
    value: float
    low: float = math.nan
    high: float = math.nan
    status: str = "pass"
    span: int = 0
    is_short: bool = False
    spacing: float = math.nan
    limit: float = math.nan
    lacking: Sequence[str] = ()


@dataclass(frozen=True, eq=False, repr=False)
class ValidationTables:
    """All that the verdict and the page read. `covrank.Validation` describes the fields."""

    name: str
    reference: str
    as_of: Any
    diagnosis: pd.DataFrame
    faults: pd.DataFrame
    rivals: pd.DataFrame
    returns: pd.DataFrame
    forecast_sd: pd.DataFrame
    cautions: list[str]
    _checks: list[Check]
    _settings: Mapping[str, Any]  # [validation], with the `funds` and the `periods_per_year`

    @property
    def status(self) -> str:
        """The worst status of any check."""
        return max((check.status for check in self._checks), key=_STATUSES.index)

    @property
    def checks(self) -> pd.DataFrame:
        """The table of checks.csv."""
        return pd.DataFrame(self._checks).loc[:, :"status"].astype({"rows": "Int64"})

    def __repr__(self) -> str:
        verdict = [textwrap.fill(printable(text), 80) for text in _headline(self)]
        return "\n".join([as_text(_checks_table(self._checks)), "", *verdict])


def _headline(found: ValidationTables) -> list[str]:
    """The status, each check that fails, each that warns, and the worst faults."""
    status = found.status
    share = f"{sum(check.status == status for check in found._checks)} of {len(found._checks)}"
    verb = {"pass": "passes", "warn": "gets a warning from", "fail": "fails"}[status]
    sentences = [
        f"{status.title()}: as of {when(found.as_of)}, {found.reference} {verb} {share} checks."
    ]
    alike: dict[tuple[object, ...], list[Check]] = {}  # the biases of a fund share a sentence
    for check in [
        check for each in ("fail", "warn") for check in found._checks if check.status == each
    ]:
        is_unjudged = check.is_short and check.status == "warn"
        alike.setdefault((check.check, check.portfolio, is_unjudged), []).append(check)
    for checks in alike.values():
        opening = "Failed" if checks[0].status == "fail" else "Warning"
        sentences.append(f"{opening}: {_finding(checks, found._settings)}.")
    worst = found.faults.head(3)
    if named := [
        f"{a} (a bias of {b:.2f})" for a, b in zip(_parts(worst), worst["bias"], strict=True)
    ]:
        sentences.append(f"The model is wrong on {listing(named)}.")
    return sentences


def _finding(checks: list[Check], settings: Mapping[str, Any]) -> str:
    check = checks[0]
    fails = check.status == "fail"
    fund = f"the fund {check.portfolio}" if settings["funds"] else "the equally weighted portfolio"
    rows = count(check.rows or 0, "row")
    match check.check:
        case "age":
            what = f"holdings of {fund} are" if check.portfolio else "forecast is"
            return (
                f"the newest {what} {count(int(check.value), 'row')} old, where the usual spacing "
                f"is {check.spacing:g}" + f" and the limit is {check.limit:g}" * fails
            )
        case "covered" if check.is_short:
            return f"{fund} holds nothing now, so its coverage cannot be judged"
        case "covered":
            least = f", where {100 * settings['min_covered']:g}% is the least" * fails
            return (
                f"the model covers {check.value:.2%} of the gross weight of {fund}{least}. It "
                f"lacks {listing(check.lacking)}"
            )
        case name if check.is_short and not fails:
            needed = max(each.span for each in checks)
            return f"{fund} has {rows}, too few to judge its {name}, which takes {needed}"
        case "exceedances":
            return (
                f"{fund} lost more than its 1% value at risk on {check.value:.0f} of the last "
                f"{rows}, which is in Basel’s {'red' if fails else 'amber'} zone"
            )
    biases = {
        each.rows: f"{number(each.value, '.2f')} over {'the last' if each.span else 'all'} "
        f"{each.rows:,} rows"
        for each in checks
    }
    return (
        f"{fund} has a bias (realised over forecast risk) of {listing(biases.values())}, "
        f"where {'{:g} to {:g}'.format(*settings['bias'])} is accepted"
    )


def _parts(faults: pd.DataFrame) -> list[str]:
    return [_PARTS[part].format(name) for part, name in faults[["part", "name"]].to_numpy()]


def validation_page(found: ValidationTables) -> str:
    """The whole validation as one self-contained page."""
    dates = found.returns.index
    rules = (
        "A bias warns outside {bias[0]:g} to {bias[1]:g} if its interval excludes 1, and fails if "
        "its whole interval is outside, but never on 63 rows. Exceedances of the 1% value at risk "
        "in 250 rows warn from 5 and fail from 10. The share of the gross weight that is covered "
        "fails under {min_covered:.1%}. An age, in rows, warns over 1.5 times the usual spacing, "
        "and fails over 3 times or any `max_age`."
    ).format_map(found._settings)
    sections = [
        Section("The checks", rules, [_checks_table(found._checks)]),
        Section("Forecast and realised risk", "", _fund_plates(found)),
        _faults(found),
        *_rivals(found.rivals, found.reference),
    ]
    subtitle = (
        f"{found.reference}, tested on {count(len(dates), 'row')}, {span(dates[0], dates[-1])}, "
        "each with the newest forecast that it may see."
    )
    title = f"{found.name}: validation"
    page = Page(
        title,
        subtitle,
        _headline(found),
        found.cautions,
        sections,
        subjects=[found.status.title()],
        status=found.status,
    )
    return render_page(page)


def _checks_table(checks: Sequence[Check]) -> DisplayTable:
    def title(check: Check) -> str:
        if check.check == "age":
            return "age of holdings" if check.portfolio else "age of forecast"
        return check.check + (f", last {check.span}" if check.span else "")

    severities = [_STATUSES.index(check.status) for check in checks]
    statuses = [Cell(_STATUSES[k], k, strong=k > 0, shade=k / 2) for k in severities]
    columns = [
        texts("Check", map(title, checks)),
        texts("Fund", [check.portfolio or MISSING for check in checks]),
        Column("Status", statuses, numeric=False),
        numbers("Rows", [math.nan if c.rows is None else c.rows for c in checks], ",.0f"),
    ]
    for field, heading in (("value", "Value"), ("low", "95% low"), ("high", "95% high")):
        figures = [number(getattr(check, field), _SPECS[check.check]) for check in checks]
        columns.append(Column(heading, list(map(Cell, figures))))
    return DisplayTable("", columns)


def _fund_plates(found: ValidationTables) -> list[Plate]:
    from covrank.reports._figures.funds import exceedance_figure, risk_figure
    from covrank.reports._figures.palette import COLORS
    from covrank.reports._figures.style import house_style

    year = found._settings["periods_per_year"]
    colors = {found.reference: COLORS[0]}
    plates = []
    for fund in found.returns.columns[found.returns.count() > 2]:
        returns, sd = found.returns[fund].dropna(), found.forecast_sd[fund].dropna()
        window = max(min(max(round(year / 4), 12), len(returns) // 3), 2)
        with house_style():
            risk = risk_figure(sd.to_frame(found.reference), returns, window, year, colors)
            losses = exceedance_figure(returns, sd, COLORS[0])
        plates += [
            Plate(f"Risk: {fund}", f"Both are over a rolling {window} rows.", risk),
            Plate(f"Exceedances: {fund}", "One is expected in 100 rows.", losses),
        ]
    return plates


def _faults(found: ValidationTables) -> Section:
    tested = found.diagnosis["bias_low"][found.diagnosis["estimator"] == found.reference].count()
    introduction = (
        f"Of {count(tested, 'bias', 'biases')} by year, group of assets and factor with enough "
        f"rows to judge, {len(found.faults) or 'none'} left the band by more than luck can explain "
        "in so many tests. diagnosis.csv has them all."
    )
    shown = found.faults.head(_MOST_FAULTS)
    headings = {"bias": "Bias", "bias_low": "95% low", "bias_high": "95% high"}
    columns = [numbers(heading, shown[key], ".2f") for key, heading in headings.items()]
    note = "The worst come first, with any factors and specific risks before the errors they cause."
    table = DisplayTable("", [texts("Where", _parts(shown)), *columns], [note])
    return Section("Where the model is wrong", introduction, [table] if len(shown) else [])


def _rivals(rivals: pd.DataFrame, reference: str) -> Iterator[Section]:
    if (rivals["estimator"] == reference).all():
        return
    sentences = []
    for fund, table in rivals.groupby("portfolio", sort=False):
        better = listing(table["estimator"][table["better"]]) or "none"
        sentences.append(f"For {fund}, {better} did better than {reference} by more than luck.")
    columns = [
        texts("Estimator", rivals["estimator"]),
        texts("Fund", rivals["portfolio"]),
        numbers("Bias", rivals["bias"], ".2f"),
        numbers("Loss less the reference’s", rivals["difference"], ".3f", strong=rivals["better"]),
        pvalues("p", rivals["pvalue"]),
    ]
    note = (
        "The loss is the mean of log σ² + r²/σ², for the fund’s forecast variance σ² and its "
        "return r: lower is better. The p-values are adjusted for the number of estimators."
    )
    title = "Would another estimator have done better?"
    yield Section(title, " ".join(sentences), [DisplayTable("", columns, [note])])
