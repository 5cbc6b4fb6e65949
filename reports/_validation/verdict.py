"""A validation in sentences."""

import math

import pandas as pd

from covrank.reports._tables.terminal import as_text
from covrank.reports._text.wording import count, listing, number, when
from covrank.reports._validation.tables import Check, ValidationTables, checks_table

_MOST_NAMED = 3  # faults in the headline


def validation_table(found: ValidationTables, color: bool = False) -> str:
    """The checks, for a terminal."""
    return as_text(checks_table(found._checks), color)


def validation_headline(found: ValidationTables) -> list[str]:
    """The status, each check that fails, each that warns, and the worst faults."""
    verdicts = {
        "pass": "passes every check",
        "warn": "fails no check, but needs a look",
        "fail": "is not fit for use",
    }
    status = found.status
    sentences = [
        f"{status.title()}: as of {when(found.as_of)}, {found.reference} {verdicts[status]}."
    ]
    for status, opening in (("fail", "Failed"), ("warn", "Warning")):
        alike: dict[tuple[object, ...], list[Check]] = {}
        for check in found._checks:
            if check.status == status:
                key = check.check, check.portfolio, _is_unjudged(check), check.value > 1
                alike.setdefault(key, []).append(check)
        sentences += [f"{opening}: {_finding(checks, found)}." for checks in alike.values()]
    if len(found.faults):
        worst = found.faults.head(_MOST_NAMED)
        named = [
            f"{_fault(part, name)} (a bias of {bias:.2f})"
            for _, part, name, bias, *_ in worst.values
        ]
        sentences.append(f"The model is most clearly wrong on {listing(named)}.")
    return sentences


def _is_unjudged(check: Check) -> bool:
    return check.is_short and check.status == "warn"


def _finding(checks: list[Check], found: ValidationTables) -> str:
    """What is wrong by one check. Only those of a bias come several at a time."""
    check = checks[0]
    fund = _fund(check.portfolio, found)
    if check.check == "age":
        what = f"holdings of {fund} are" if check.portfolio else "forecast is"
        limit = f" and the limit is {check.limit:g}" if check.status == "fail" else ""
        return (
            f"the newest {what} {count(int(check.value), 'row')} old, where the usual spacing is "
            f"{check.spacing:g}{limit}"
        )
    if check.check == "covered":
        if check.is_short:
            return f"{fund} holds nothing now, so its coverage cannot be judged"
        least = f", where {100 * check.limit:g}% is the least" if check.status == "fail" else ""
        return (
            f"the model covers {math.floor(1000 * check.value + 1e-6) / 10:g}% of the gross weight "
            f"of {fund}{least}. It lacks {listing(check.lacking)}"
        )
    rows = count(check.rows or 0, "row")
    if _is_unjudged(check):
        return (
            f"{fund} has {rows}, too few to judge its {check.check}, which takes "
            f"{max(each.limit for each in checks):.0f}"
        )
    if check.check == "exceedances":
        return (
            f"{fund} lost more than its 1% value at risk on {check.value:.0f} of the last {rows}, "
            f"where {(check.rows or 0) / 100:.1f} are expected. That is Basel’s "
            f"{'red' if check.status == 'fail' else 'amber'} zone"
        )
    by_rows = {each.rows: each for each in checks}
    first, *others = (
        (number(each.value, ".2f"), f"over {'the last' if each.span else 'all'} {each.rows:,} rows")
        for each in by_rows.values()
    )
    ratios = listing([" times its forecast ".join(first), *map(" times ".join, others)])
    low, high = found._settings["bias"]
    return f"the risk of {fund} was {ratios}, where {low:g} to {high:g} is accepted"


def _fund(name: str | None, found: ValidationTables) -> str:
    return f"the fund {name}" if found._settings["funds"] else "the equally weighted portfolio"


def _fault(part: str, name: str) -> str:
    assets = "all assets" if name == "all" else name
    return {
        "factor": f"the factor {name}",
        "specific": f"the specific risk of {assets}",
        "asset": f"the total risk of single assets{'' if name == 'all' else f' in {name}'}",
        "year": name,
    }[part]


def rivals_verdict(rivals: pd.DataFrame, reference: str) -> str:
    """For each fund, which estimators forecast its risk better than the reference did."""
    sentences = []
    for fund, table in rivals.groupby("portfolio", sort=False):
        if better := list(table.loc[table["better"], "estimator"]):
            sentences.append(f"For {fund}, {listing(better)} did better, by more than luck.")
        elif table["pvalue"].isna().all():
            sentences.append(f"For {fund}, there are too few rows to tell.")
        else:
            sentences.append(f"For {fund}, none did better than {reference} by more than luck.")
    return " ".join(sentences)
