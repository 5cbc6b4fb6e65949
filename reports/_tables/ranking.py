"""The ranking, in full and as the terminal has room for."""

from dataclasses import replace

import pandas as pd

from covrank.reports._run_tables import RunTables
from covrank.reports._tables.formats import render
from covrank.reports._tables.model import (
    Column,
    DisplayTable,
    numbers,
    pvalues,
    texts,
    with_significance,
)
from covrank.reports._tables.terminal import as_text
from covrank.reports._text.wording import listing
from covrank.reports._verdict import facts, judges


def ranking_table(run: RunTables, format: str) -> str:
    """Write the ranking for a spreadsheet, a README, a paper or a notebook.

    Parameters
    ----------
    run : RunTables
        A backtest's result.
    format : {"csv", "markdown", "latex", "html", "text"}
        "csv" has every column of ``summary`` and ``details`` at full precision, "latex" needs
        booktabs, "html" is a fragment, and "text" is 80 columns wide. With a `reference`, stars
        on SD and IR mark the tests against it; in "html" daggers do.

    Returns
    -------
    str

    Examples
    --------
    >>> import covrank
    >>> returns = covrank.data.simulate_market(400, 10)
    >>> result = covrank.backtest(returns, ["equal", "qis"], 100, replications=100)
    >>> covrank.reports.ranking_table(result, "markdown")[:29]
    '| Estimator | AVG | SD | IR |'
    """
    # The details have the annual turnover too, and the annual cost comes after all else.
    late = ["annual_turnover", "annual_cost"]
    data = run.summary.drop(columns=late).join(run.details)
    table = full_ranking(run, "†" if format == "html" else "*")  # papers expect stars
    return render(table, data.join(run.summary["annual_cost"]), format)


def terminal_table(run: RunTables, color: bool = False) -> str:
    """Write the ranking in 80 columns, a line for each estimator.

    Parameters
    ----------
    run : RunTables
        A backtest's result.
    color : bool
        Whether to use ANSI styles. Nothing is said by style alone.

    Returns
    -------
    str
        Without a final line break.
    """
    summary = run.summary
    columns = [
        texts("Estimator", summary.index),
        *paper_columns(run, summary.index),
        numbers("Turn", summary["turnover"], ".2f"),
        numbers("Lev", summary["gross_leverage"], ".2f"),
        numbers("MaxDD", 100 * summary["max_drawdown"], ".1f"),
    ]
    key = "Turn: turnover per rebalance. Lev: gross leverage. MaxDD: worst drawdown, %."
    if facts.has_costs(run):
        columns.append(numbers("Cost", summary["annual_cost"], ".2f"))
        key = "Turn: turnover per rebalance. Lev: leverage. MaxDD: drawdown, %. Cost: % a year."
    return as_text(DisplayTable(_title(run), columns, [*_notes(run), key]), color)


def paper_columns(run: RunTables, labels: pd.Index, group: str = "") -> list[Column]:
    """AVG, SD, IR, the loss if it is another, and its MCS p-value; dashes for absent `labels`."""
    summary = run.summary.reindex(labels)
    terms = facts.terms(run)
    loss = facts.loss(run)
    members = facts.in_set(run).reindex(labels, fill_value=False)
    won = labels == facts.winner(run)
    columns = [
        numbers(terms.avg, summary["avg"], ".3f", group=group),
        numbers(terms.sd, summary["sd"], ".3f", group=group, strong=won & (loss == "variance")),
        numbers("IR", summary["ir"], ".3f", group=group),
    ]
    if loss != "variance":
        values = judges.verdict(run, loss)["value"].reindex(labels)
        spec = run.judges[loss].spec
        columns.append(numbers(judges.title(run, loss), values, spec, group=group, strong=won))
    least = facts.least_pvalue(run)
    return [
        *columns,
        pvalues("MCS p", summary["mcs_pvalue"], least=least, group=group, starred=members),
    ]


def meaning(run: RunTables) -> str:
    """What the first two figures are, before their unit."""
    if benchmark := facts.benchmark(run):
        return f"Excess return and tracking error (TE) against {benchmark}"
    return "AVG and SD"


def full_ranking(run: RunTables, mark: str = "†") -> DisplayTable:
    """The paper's columns, the same before any costs, and what the portfolio took to run.

    `mark` stands for a difference from the reference.
    """
    summary = run.summary
    details = run.details
    terms = facts.terms(run)
    columns = [texts("Estimator", summary.index), *paper_columns(run, summary.index)]
    notes = _notes(run)
    if reference := facts.reference(run):
        for place, figure in ((2, "sd"), (3, "ir")):
            adjusted = facts.tests(run, figure)["adjusted_pvalue"].reindex(summary.index)
            columns[place] = with_significance(columns[place], adjusted, mark)
        notes.append(
            f"On {terms.sd} and IR: it differs from that of {reference} at the 10% ({mark}), 5% "
            f"({2 * mark}) or 1% ({3 * mark}) level, adjusted for the number of tests."
        )
    if facts.has_costs(run):
        # A loss of the matrix knows no costs.
        after = slice(1, None if judges.deciding(run).of_portfolio else 4)
        columns[after] = [replace(column, group="After costs") for column in columns[after]]
        columns += [
            numbers(heading, details[f"gross_{name}"], ".3f", group="Before costs")
            for name, heading in (("avg", terms.avg), ("sd", terms.sd), ("ir", "IR"))
        ]
    columns += [
        numbers("Turnover", summary["turnover"], ".3f"),
        numbers("Leverage", summary["gross_leverage"], ".2f"),
        numbers("Drawdown", summary["max_drawdown"], ".1%"),
        numbers("Fit (s)", summary["fit_seconds"], ".2f"),
    ]
    if "positions" in details:
        columns.append(numbers("Positions", details["positions"], ".1f"))
    if summary["failures"].any():
        columns.append(numbers("Failures", summary["failures"], ".0f"))
    key = (
        f"IR is {terms.avg} / {terms.sd}. Turnover is the sum of absolute weight changes per "
        "rebalance, leverage the sum of absolute weights, both on average. Drawdown is the worst "
        "fall from a peak, or from the start. Fit is the time for all refits."
    )
    if facts.has_costs(run):
        columns.append(numbers("Cost", summary["annual_cost"], ".2f"))
        key += " Cost is in percent of capital a year."
    if "net" in judges.relevant(run) and facts.loss(run) != "net":
        net = judges.verdict(run, "net")["value"]
        best = judges.gaps(run, "net").reindex(net.index) == 0
        columns.append(numbers("Net", net, ".2f", strong=best))
        key += " Net adds the price of risk to it."
    if facts.setting(run, "backtest", "accounting") == "constant":
        key += " With constant accounting, turnover omits the trades that undo drift."
    return DisplayTable(_title(run), columns, [*notes, key])


def _title(run: RunTables) -> str:
    part = ", part of the run" if "period" in run.meta else ""
    return f"{run.meta['name'] or 'Out of sample'}: {facts.period(run)}{part}"


def _notes(run: RunTables) -> list[str]:
    costs = "after costs" if facts.has_costs(run) else "no costs"
    by = "" if facts.loss(run) == "variance" else f", by {judges.title(run, facts.loss(run))}"
    notes = [f"{meaning(run)}: annualised, %, {costs}. *In the {facts.set_name(run)}{by}."]
    if target := facts.target(run):
        notes.append(f"The target for the SD is {target:g}%.")
    ranked = facts.ranked(run)
    members = facts.in_set(run)[ranked]
    if not members.is_monotonic_decreasing:
        notes.append("The set weighs how steady a gap is, so it can skip a row.")
    if unranked := [label for label in run.summary.index if label not in ranked]:
        notes.append(f"Not ranked: {listing(unranked, 8)}.")
    return notes
