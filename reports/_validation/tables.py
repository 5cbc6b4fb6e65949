"""What a validation found, and its tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from covrank.reports._tables.model import Cell, Column, DisplayTable, numbers, pvalues, texts
from covrank.reports._text.wording import MISSING, number

STATUSES = ("pass", "warn", "fail")
PARTS = {"factor": "Factor", "specific": "Specific risk", "asset": "Single assets", "year": "Year"}
_SPECS = {"bias": ".2f", "exceedances": ".0f", "covered": ".1%", "age": ".0f"}
_INTERVAL = "95% interval"


class Check(NamedTuple):
    """A row of checks.csv, and then the fields that its wording is made from.

    `span` is the number of latest rows that the check is on, or 0 for all. `is_short` says that
    there is too little to judge by. An age is held against the usual `spacing` and fails above
    `limit`, and `lacking` has the holdings that are not covered, the largest first.
    """

    check: str
    portfolio: str | None
    rows: int | None
    value: float
    low: float
    high: float
    status: str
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
    _settings: Mapping[str, Any]
    _periods_per_year: float

    @property
    def status(self) -> str:
        """The worst status of any check: "pass", "warn" or "fail"."""
        return max((check.status for check in self._checks), key=STATUSES.index)

    @property
    def checks(self) -> pd.DataFrame:
        """`check, portfolio, rows, value, low, high, status`."""
        table = pd.DataFrame(self._checks).loc[:, :"status"]
        return table.astype({"rows": "Int64", "value": float})


def checks_table(checks: Sequence[Check]) -> DisplayTable:
    """Every check, with those that do not pass set apart."""

    def figures(heading: str, field: str, group: str = "") -> Column:
        texts = [number(getattr(check, field), _SPECS[check.check]) for check in checks]
        return Column(heading, list(map(Cell, texts)), group=group)

    severities = [STATUSES.index(check.status) for check in checks]
    statuses = [Cell(STATUSES[k], k, strong=k > 0, shade=k / 2) for k in severities]
    columns = [
        texts("Check", map(_title, checks)),
        texts("Fund", [check.portfolio or MISSING for check in checks]),
        numbers("Rows", [math.nan if c.rows is None else c.rows for c in checks], ",.0f"),
        figures("Value", "value"),
        figures("Low", "low", _INTERVAL),
        figures("High", "high", _INTERVAL),
        Column("Status", statuses, numeric=False),
    ]
    return DisplayTable("", columns)


def _title(check: Check) -> str:
    if check.check == "age":
        return "age of holdings" if check.portfolio else "age of forecast"
    if check.check == "bias":
        return f"bias, last {check.span}" if check.span else "bias, all rows"
    return check.check


def faults_table(faults: pd.DataFrame) -> DisplayTable:
    """The rows of the diagnosis that are named as wrong."""
    columns = [
        texts("Name", faults["name"]),
        texts("Part", faults["part"].map(PARTS)),
        numbers("Bias", faults["bias"], ".2f"),
        numbers("Low", faults["bias_low"], ".2f", group=_INTERVAL),
        numbers("High", faults["bias_high"], ".2f", group=_INTERVAL),
    ]
    return DisplayTable("", columns)


def rivals_table(rivals: pd.DataFrame) -> DisplayTable:
    """Each estimator's forecasts of each fund's risk, against the reference's."""
    against = "Against the reference"
    columns = [
        texts("Estimator", rivals["estimator"]),
        texts("Fund", rivals["portfolio"]),
        numbers("Bias", rivals["bias"], ".2f"),
        numbers("Exceedances", rivals["exceedances"], ".1%"),
        numbers("Loss", rivals["difference"], "+.3f", group=against, strong=rivals["better"]),
        pvalues("p", rivals["pvalue"], group=against),
    ]
    note = (
        "All tested rows count. The loss is the mean of log σ² + r²/σ², for the fund’s forecast "
        "variance σ² and its return r, less that of the reference: lower is better. The p-values "
        "are of a test over eight spans of the rows, adjusted for the number of estimators."
    )
    return DisplayTable("", columns, [note])
