"""The front door for covrank's other packages. Not for users: it may change in any release."""

from covrank.reports._studies.forecast import (
    ForecastTables,
    forecast_cautions,
    forecast_headline,
    forecast_page,
    forecast_table,
)
from covrank.reports._studies.recovery import method_label, recovery_page, recovery_table

__all__ = [
    "ForecastTables",
    "forecast_cautions",
    "forecast_headline",
    "forecast_page",
    "forecast_table",
    "method_label",
    "recovery_page",
    "recovery_table",
]
