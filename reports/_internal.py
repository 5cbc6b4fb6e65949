"""The front door for covrank's other packages. Not for users: it may change in any release."""

from covrank.reports._studies.forecast import (
    ForecastTables,
    forecast_cautions,
    forecast_headline,
    forecast_page,
    forecast_table,
)
from covrank.reports._studies.recovery import method_label, recovery_page, recovery_table
from covrank.reports._studies.robustness import (
    RobustnessTables,
    robustness_cautions,
    robustness_headline,
    robustness_page,
    robustness_table,
)
from covrank.reports._validation import Check, ValidationTables, validation_page
from covrank.reports._verdict.cautions import find_cautions
from covrank.reports._verdict.judges import relevant as relevant_losses

__all__ = [
    "Check",
    "ForecastTables",
    "RobustnessTables",
    "ValidationTables",
    "find_cautions",
    "forecast_cautions",
    "forecast_headline",
    "forecast_page",
    "forecast_table",
    "method_label",
    "recovery_page",
    "recovery_table",
    "relevant_losses",
    "robustness_cautions",
    "robustness_headline",
    "robustness_page",
    "robustness_table",
    "validation_page",
]
