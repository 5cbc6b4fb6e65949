"""How a run was set up, in words."""

from typing import Any

from covrank.reports._run_tables import RunTables
from covrank.reports._text.wording import count, listing
from covrank.reports._verdict import facts

_LIMITS = {
    "min_weight": "weights of at least {:g}",
    "max_weight": "weights of at most {:g}",
    "max_gross": "gross leverage of at most {:g}",
    "max_assets": "at most {:,} assets",
    "min_position": "no position under {:g}",
    "max_turnover": "turnover of at most {:g} per rebalance",
}
_PERIODS = {"weekly": "a week", "monthly": "a month", "quarterly": "a quarter", "yearly": "a year"}


def scope(run: RunTables) -> str:
    """'5 estimators · 470 to 488 assets · 1,009 days, 2014-01-02 to 2018-01-02'."""
    least, most = (int(size) for size in run.universe["assets"].agg(["min", "max"]))
    assets = f"{least:,} to " * (least < most) + count(most, "asset")
    parts = [count(len(run.summary), "estimator"), assets, facts.period(run)]
    if whole := run.meta.get("period"):
        parts.append(f"part of a run of {count(whole['rows'], facts.row_noun(run))}")
    return " · ".join(parts)


def protocol(run: RunTables) -> str:
    """The window, the universe, the schedule, the limits and the costs."""
    parts = (_part, _fitting, _trading, _payback, _inputs, masking)
    return " ".join(filter(None, (part(run) for part in parts)))


def portfolio_name(run: RunTables) -> str:
    """What the rule makes of a forecast: 'risk-parity portfolio'."""
    rule = facts.rule(run)
    if rule == "risk_parity":
        return "risk-parity portfolio"
    if rule != "min_variance":
        return f"portfolio under the rule {rule.rpartition(':')[2]}"
    if benchmark := facts.benchmark(run):
        return f"portfolio of least tracking error against {benchmark}"
    return "minimum-variance portfolio"


def _part(run: RunTables) -> str:
    whole = run.meta.get("period")
    if not whole:
        return ""
    return (
        f"This ranks a part of the run from {whole['first']} to {whole['last']}, with no new fit. "
        "A period that was picked after seeing the results flatters its winner."
    )


def _payback(run: RunTables) -> str:
    payback = facts.setting(run, "portfolio", "payback")
    if payback is None:
        return ""
    within = _PERIODS.get(payback) or count(payback, facts.row_noun(run))
    return (
        f"A trade was made only if it paid for itself in lower risk within {within}, at a risk "
        f"aversion of {facts.setting(run, 'portfolio', 'risk_aversion'):g}."
    )


def masking(run: RunTables) -> str:
    """A sentence on the values that the user set aside, if any."""
    done = run.meta["data"]["reading"].get("mask")
    return f"`mask` is on ({done}); a finding may use later rows, which is hindsight." * bool(done)


def _inputs(run: RunTables) -> str:
    sentences = []
    if largest := facts.setting(run, "backtest", "largest"):
        size = facts.setting(run, "backtest", "size")
        sentences.append(
            f"The universe was the {largest:,} largest assets by {size} at each refit."
        )
    if cash := facts.setting(run, "portfolio", "cash"):
        sentences.append(f"Cash earned, and borrowing paid, the returns in {cash}.")
    if base := facts.setting(run, "currency", "base"):
        rates = facts.setting(run, "currency", "rates")
        sentences.append(f"All returns were turned into {base}, by the table {rates}.")
    if side := list(run.meta["config"].get("side") or ()):
        sentences.append(f"Side {'tables' if side[1:] else 'table'}: {listing(side, 6)}.")
    return " ".join(sentences)


def _limit(limit: dict[str, Any]) -> str:
    """'at most 0.25 in each group of sectors'."""
    low = limit.get("min")
    high = limit.get("max")
    bounds = [f"at least {low:g}"] if low is not None else []
    bounds += [f"at most {high:g}"] if high is not None else []
    names = limit.get("assets") or limit.get("only")
    where = f"each group of {limit['groups']}" if limit.get("groups") else "each asset"
    if names:
        where = "each of " * (len(names) > 1) + listing(names, 3)
    relative = f" relative to {limit['relative_to']}" if limit.get("relative_to") else ""
    return f"{' and '.join(bounds)} in {where}{relative}"


def _times(run: RunTables, key: str, number: int) -> str:
    if isinstance(facts.setting(run, "backtest", key), list):
        return f"{count(number, 'time')} on a schedule of given dates"
    return "once" if number == 1 else f"{number:,} times"


def _fitting(run: RunTables) -> str:
    window = count(facts.setting(run, "backtest", "window"), facts.row_noun(run))
    if facts.setting(run, "backtest", "expanding"):
        window = f"all earlier rows (at least {window})"
    else:
        window = f"the previous {window}"
    if lag := facts.setting(run, "backtest", "lag"):
        window += f", with a lag of {count(lag, facts.row_noun(run))}"
    return (
        f"Each estimator was fitted {_times(run, 'refit_every', len(run.universe))}, on {window}."
    )


def _trading(run: RunTables) -> str:
    limits = ["no short sales"] if facts.setting(run, "portfolio", "long_only") else []
    for key, phrase in _LIMITS.items():
        if (limit := facts.setting(run, "portfolio", key)) is not None:
            limits.append(phrase.format(limit))
    limits += map(_limit, facts.setting(run, "portfolio", "limits", ()))
    if signal := facts.setting(run, "portfolio", "signal"):
        limits.insert(0, f"the same exposure to the signal {signal} as its top fifth of assets")
    if budgets := facts.setting(run, "portfolio", "budgets"):
        limits.insert(0, f"shares of risk by {budgets}")
    if not limits and facts.rule(run) == "min_variance":
        limits = ["no limit on weights"]
    asides = [f"with {listing(limits, 12)}"] if limits else []
    if target := facts.target(run):
        asides.append(f"scaled to a forecast SD of {target:g}% a year")
    portfolio = ", ".join([f"Its {portfolio_name(run)}", *asides]) + "," * bool(asides)
    trades = run.rebalances["date"].nunique()
    times = _times(run, "rebalance_every", trades)
    if trades == len(run.returns):
        times = f"every {facts.row_noun(run)}"
    if facts.setting(run, "backtest", "accounting") == "constant":
        return f"{portfolio} was set {times}; returns are weights times log returns, without costs."
    cost = facts.setting(run, "backtest", "cost_bps")
    charge = f"at each asset’s cost in {cost}" if cost else "without costs"
    if cost and not isinstance(cost, str):
        charge = f"at a cost of {cost:g} basis points of what was traded"
    drift = " and left to drift" if trades < len(run.returns) else ""
    return f"{portfolio} was set {times}{drift}, {charge}."
