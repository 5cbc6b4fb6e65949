"""What sentences, tables and figures all need to know of a run."""

from collections import Counter
from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from covrank.reports._run_tables import RunTables
from covrank.reports._text.wording import AGAINST_BENCHMARK, Terms, confidence_set_name, count, span

BASELINES = {"equal": "equal weights", "sample": "the sample covariance"}
_TROUBLE = {
    "zero": ("sparsity", 1),
    "unconverged": ("converged", 0),
    "top": ("gamma_edge", 1),
    "bottom": ("gamma_edge", -1),
}
_ROW_NOUNS = {
    "daily": "day",
    "weekly": "week",
    "fortnightly": "fortnight",
    "monthly": "month",
    "quarterly": "quarter",
    "yearly": "year",
}


def ranked(run: RunTables) -> list[str]:
    """The ranked estimators, best first."""
    return list(compress(run.summary.index.tolist(), run.details["ranked"].tolist()))


def unranked_causes(run: RunTables) -> pd.Series:
    """Why each of the other estimators is not ranked."""
    return run.details.loc[~run.details["ranked"].astype(bool), "unranked_cause"]


def winner(run: RunTables) -> str | None:
    """The ranked estimator with the least loss."""
    return next(iter(ranked(run)), None)


def portfolios(run: RunTables) -> dict[str, str]:
    """For each estimator, the one that stands for all that hold its portfolio."""
    pairs = zip(run.details.index.tolist(), run.details["same_as"].tolist(), strict=True)
    return {label: same or label for label, same in pairs}


def leader(run: RunTables, labels: Iterable[str]) -> str:
    """The best of `labels`, for a figure of one estimator. Equal weights are a last resort."""
    order = [*ranked(run), *run.summary.index]
    kinds = families(run)
    return min(labels, key=lambda one: (kinds[one] == "equal", order.index(one)), default=order[0])


def in_set(run: RunTables) -> pd.Series:
    """For each estimator, whether it is in the model confidence set."""
    return pd.Series([kept is True for kept in run.summary["in_mcs"].tolist()], run.summary.index)


def setting(run: RunTables, section: str, key: str, default: Any = None) -> Any:
    """A value of the resolved config."""
    value = (run.meta["config"].get(section) or {}).get(key)
    return default if value is None else value


def loss(run: RunTables) -> str:
    """The loss that gives the verdict."""
    return str(setting(run, "ranking", "loss", "variance"))


def benchmark(run: RunTables) -> str | None:
    """The name of what the returns are in excess of, if anything."""
    return setting(run, "portfolio", "benchmark")


def has_index_weights(run: RunTables) -> bool:
    """Whether the benchmark is a table of weights, and not of returns."""
    return bool(setting(run, "side", benchmark(run) or "", {}).get("by", "date") != "date")


def rule(run: RunTables) -> str:
    """The rule: "min_variance", "risk_parity", or the name of the user's function."""
    return str(setting(run, "portfolio", "rule", "min_variance"))


def target(run: RunTables) -> float | None:
    """The SD that each portfolio was scaled to, in percent a year."""
    return setting(run, "portfolio", "target_sd")


def seeks_least_risk(run: RunTables) -> bool:
    """Whether the rule aims at the least SD, so that a lower one speaks for an estimator."""
    return rule(run) == "min_variance" and target(run) is None


def terms(run: RunTables) -> Terms:
    return AGAINST_BENCHMARK if benchmark(run) else Terms()


def least_pvalue(run: RunTables) -> float:
    """The smallest p-value that the bootstrap can tell from 0."""
    return 1 / setting(run, "ranking", "replications", 10_000)


def level(run: RunTables) -> float:
    return float(setting(run, "ranking", "level", 0.1))


def set_name(run: RunTables) -> str:
    return confidence_set_name(level(run))


def has_costs(run: RunTables) -> bool:
    return bool((run.rebalances["cost"] > 0).any())


def reference(run: RunTables) -> str | None:
    """The estimator that the user asked to have the others tested against."""
    return setting(run, "ranking", "reference")


def principals(run: RunTables) -> list[str]:
    """The estimators that a reader would use: the winner, and the reference if it is ranked."""
    labels = ranked(run)
    return labels[:1] + [label for label in labels[1:] if label == reference(run)]


def tests(run: RunTables, figure: str) -> pd.DataFrame:
    """The tests of "sd" or "ir" against the reference, by estimator."""
    return run.tests[run.tests["figure"] == figure].set_index("estimator")


def choices(run: RunTables, label: str) -> pd.DataFrame:
    """The events in which `label` took another's forecast, by date."""
    chosen = events(run, "selected")
    return chosen[chosen["estimator"] == label]


def periods_per_year(run: RunTables) -> float:
    return float(run.meta["data"]["periods_per_year"])


def is_dated(run: RunTables) -> bool:
    return isinstance(run.returns.index, pd.DatetimeIndex)


def row_noun(run: RunTables) -> str:
    """What a row is called: 'day', 'month' and so on, or just 'row'."""
    return _ROW_NOUNS.get(run.meta["data"]["frequency"].partition(",")[0], "row")


def period(run: RunTables) -> str:
    """'1,399 days, 2014-07-03 to 2020-01-23' or 'rows 1100 to 2498'."""
    dates = run.returns.index
    return f"{count(len(dates), row_noun(run))}, " * is_dated(run) + span(dates[0], dates[-1])


def entries(run: RunTables) -> dict[str, dict[str, Any]]:
    """Each label's entry in the config, best first."""
    given = {entry["label"]: entry for entry in run.meta["config"]["estimator"]}
    return {label: given.get(label, {}) for label in run.summary.index.tolist()}


def families(run: RunTables) -> dict[str, str]:
    """Each label's kind of estimator: 'sgf' for a built-in one, however it was named."""
    uses = {label: entry.get("use") or label for label, entry in entries(run).items()}
    return {
        label: use.rpartition(":")[2].lower() if use.startswith("covrank.") else use
        for label, use in uses.items()
    }


def best_of_each_family(run: RunTables, labels: list[str]) -> list[str]:
    """The first of `labels` of each kind."""
    kinds = families(run)
    best: dict[str, str] = {}
    for label in labels:
        best.setdefault(kinds[label], label)
    return list(best.values())


def baselines(run: RunTables) -> dict[str, str]:
    """The label of each of `BASELINES` that ran."""
    kinds = families(run)
    labels = {kinds[label]: label for label in best_of_each_family(run, list(kinds))}
    return {kind: labels[kind] for kind in BASELINES if kind in labels}


def fitted(run: RunTables, scalar: str) -> pd.DataFrame:
    """Refit dates by the estimators that expose `scalar`, best first."""
    if scalar not in run.fits:
        return pd.DataFrame()
    dates, rows = np.unique(run.fits["date"].to_numpy(), return_inverse=True)
    values = np.full((len(dates), len(run.summary)), np.nan)
    values[rows, run.summary.index.get_indexer(run.fits["estimator"])] = run.fits[scalar]
    kept = ~np.isnan(values).all(axis=1)
    exposing = ~np.isnan(values).all(axis=0)
    index = pd.Index(dates[kept], name="date")
    return pd.DataFrame(values[kept][:, exposing], index, run.summary.index[exposing])


def ruins(run: RunTables) -> dict[str, Any]:
    """For each portfolio that lost all its value, the date."""
    ruined = events(run, "ruin")
    return dict(zip(ruined["estimator"], ruined["date"], strict=True))


def fit_flags(run: RunTables) -> dict[str, dict[str, int]]:
    """For each sign of trouble, how many fits of each estimator showed it, if any did."""
    labels = run.fits["estimator"].to_numpy()
    flags = {}
    for sign, (scalar, value) in _TROUBLE.items():
        fits = Counter(labels[run.fits[scalar] == value] if scalar in run.fits else ())
        flags[sign] = {label: fits[label] for label in run.summary.index.tolist() if fits[label]}
    return flags


def events(run: RunTables, *kinds: str) -> pd.DataFrame:
    return run.events.iloc[[kind in kinds for kind in run.events["kind"].tolist()]]
