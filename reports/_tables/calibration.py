"""Tables of how well risk was forecast."""

from covrank.reports._run_tables import RunTables
from covrank.reports._tables.model import DisplayTable, numbers, pvalues, texts
from covrank.reports._text.wording import MISSING
from covrank.reports._verdict import calibration, facts

_SHADE = 0.6
_VALUE_AT_RISK = "1% value at risk"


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
    note = (
        "The root mean square of return over forecast SD: 1 if calibrated, and above 1 where risk "
        f"was understated. Shaded: off by over {calibration.TOLERANCE - 1:.0%}, with a 95% "
        "interval that excludes 1."
    )
    return DisplayTable("Bias over the whole period", columns, [note])


def value_at_risk_table(run: RunTables, portfolio: str) -> DisplayTable:
    """All that is known of the forecasts for one portfolio."""
    table = calibration.figures(run, portfolio)
    shaded = _SHADE * calibration.is_misjudged(table)
    columns = [
        texts("Estimator", table.index),
        numbers("Bias", table["bias"], ".2f", group="Bias, 95% interval", shaded=shaded),
        numbers("Low", table["bias_low"], ".2f", group="Bias, 95% interval"),
        numbers("High", table["bias_high"], ".2f", group="Bias, 95% interval"),
        numbers("Below VaR", table["exceedances"], ".1%", group=_VALUE_AT_RISK),
        pvalues("Coverage p", table["coverage_pvalue"], group=_VALUE_AT_RISK),
    ]
    notes = [
        "Below VaR: the share of rows below the Gaussian 1% value at risk. Fat tails raise it even "
        "where the bias is 1. Coverage: Kupiec’s test that it is 1%."
    ]
    if "worst_year" in table and table["worst_year"].notna().any():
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
