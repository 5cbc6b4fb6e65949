"""Tables of the four losses, and of calibration."""

from covrank.reports._findings import facts, judges
from covrank.reports._run_tables import RunTables
from covrank.reports._tables.model import Table, numbers, pvalues, texts
from covrank.reports._text.judges import JUDGES

_PORTFOLIOS = {"own": "Its own portfolio", "equal": "Equal weights", "random": "Random long-short"}


def scores_table(run: RunTables) -> Table | None:
    labels, losses = facts.ranked(run), judges.sitting(run)
    if not labels or not losses:
        return None
    columns, least = [texts("Estimator", labels)], facts.least_pvalue(run)
    for loss in losses:
        found, best = judges.verdict(run, loss).loc[labels], judges.gaps(run, loss) == 0
        heading = judges.title(run, loss)
        columns += [
            numbers(heading, found["value"], JUDGES[loss].spec, group=loss, strong=best),
            pvalues("MCS p", found["mcs_pvalue"], least=least, group=loss, starred=found["in_mcs"]),
        ]
    notes = [
        f"Lower is better; {facts.terms(run).sd_noun}s are annualised, in %. *In that judge’s "
        f"{facts.set_name(run)}. QLIKE is (log det Σ + xᵀΣ⁻¹x) / p and Frobenius ‖xxᵀ − Σ‖² / p², "
        "for a forecast Σ of the p returns x."
    ]
    if "horizon" not in losses:
        notes.append("The horizon loss is left out: it needs 20 sums of 2 rows or more.")
    return Table("Every judge’s figures", columns, notes)


def calibration_table(run: RunTables) -> Table | None:
    labels = facts.ranked(run)
    if not labels or run.calibration.empty:
        return None
    columns = [texts("Estimator", labels)]
    for portfolio, group in _PORTFOLIOS.items():
        own = run.calibration[run.calibration["portfolio"] == portfolio]
        own = own.set_index("estimator").loc[labels]
        columns += [
            numbers("Bias", own["bias"], ".2f", group=group),
            numbers("Below VaR", own["exceedances"], ".1%", group=group),
            pvalues("p", own["coverage_pvalue"], group=group),
        ]
    note = (
        "Bias: the root mean square of return over forecast SD; 1 if calibrated. Below VaR: the "
        "share of rows below the Gaussian 1% value at risk, and p is Kupiec’s test that it is 1%. "
        "Fat tails raise that share even where the bias is 1."
    )
    return Table("Over the whole period", columns, [note])
