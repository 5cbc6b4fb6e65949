"""Gives the tables of an earlier format what later formats added, as far as it can be derived.

Events had no `cause` before format 4. This is the one place that reads it from their wording, which
no longer changes: the patterns match what was released, not what is written today.
"""

import re

import pandas as pd

# By kind. The first pattern that is found in the detail gives the cause.
_CAUSES = {
    "note": {
        "units seem": "units",
        "model from files lacked": "not_covered",
        "weight outside the universe": "fund_outside",
        "holds nothing in the universe": "fund_idle",
        "^Side tables without dates": "side_undated",
        "^Side table .* is unused": "side_unused",
        "^Side table .* has (long gaps|no new weights)": "side_stale",
        "^Side table .* has no return on": "side_closed",
        "^Side table .* has no value for": "side_lacks_assets",
        "^Side table": "side_reading",
    },
    "limit": {"kept the signal": "signal"},
    "closed": {"compound this row": "skipped", "fill in its returns": "filled"},
    "gap": {"^no row in the": "calendar"},
}
# The detail of these kinds starts with the cause, and a colon.
_NAMED_FIRST = ("masked", "warning")


def with_causes(events: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """The events of formats 1 to 3, with the causes that a report reads. Others are left empty.

    A note on the units of forecast files also gets the estimator that its text names.
    """
    causes = list(map(_cause, events["kind"], events["detail"]))
    events = events.assign(cause=pd.Series(causes, events.index, dtype=object))
    for label in labels:
        named = events["detail"].str.startswith(f"In {label!r}, ") & (events["cause"] == "units")
        events.loc[named, "estimator"] = label
    return events


def with_annual_figures(summary: pd.DataFrame, details: pd.DataFrame) -> pd.DataFrame:
    """The summary of formats 1 and 2, with the yearly turnover and cost."""
    cost = details["gross_avg"] - summary["avg"]
    return summary.assign(annual_turnover=details["annual_turnover"], annual_cost=cost)


def _cause(kind: str, detail: str) -> str:
    if kind in _NAMED_FIRST:
        name = detail.partition(":")[0]
        return name if name.isidentifier() else ""
    patterns = _CAUSES.get(kind, {})
    return next((cause for text, cause in patterns.items() if re.search(text, detail)), "")
