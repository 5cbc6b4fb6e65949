"""What each loss says of a run. The wording of a loss comes with the run."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from covrank.reports._run_tables import EARLY_JUDGES, Judge, RunTables
from covrank.reports._text.wording import listing
from covrank.reports._verdict import facts


def scored(run: RunTables) -> list[str]:
    """The losses that the run was scored by; none in a folder of format 1."""
    return list(run.judges) if len(run.scores) else []


def relevant(run: RunTables) -> list[str]:
    """The losses that speak for an estimator under the run's rule, and that of the verdict."""
    return [loss for loss in scored(run) if loss == facts.loss(run) or applies(run, loss)]


def applies(run: RunTables, loss: str) -> bool:
    """False for a loss that rewards low risk, under a rule that does not seek it."""
    return facts.seeks_least_risk(run) or not (run.judges[loss].is_sd or loss == "net")


def deciding(run: RunTables) -> Judge:
    """The judge that gives the verdict."""
    return run.judges[facts.loss(run)]


def verdict(run: RunTables, loss: str) -> pd.DataFrame:
    """One judge's ``value``, ``mcs_pvalue`` and ``in_mcs``, in the order of the summary."""
    columns = ("value", "mcs_pvalue", "in_mcs")
    return pd.DataFrame({name: _column(run, loss, name) for name in columns}, run.summary.index)


def _column(run: RunTables, loss: str, name: str) -> list[Any]:
    """One column of `verdict`. A page asks for dozens, and lists are far quicker than frames."""
    if loss == facts.loss(run) == "variance":
        return list(run.summary["sd" if name == "value" else name].tolist())
    rows = zip(*(run.scores[key].tolist() for key in ("loss", "estimator", name)), strict=True)
    found = {label: value for own, label, value in rows if own == loss}
    return [found.get(label, np.nan) for label in run.summary.index.tolist()]


def title(run: RunTables, loss: str) -> str:
    """A judge's name, such as 'SD', '21-day SD' or 'QLIKE'."""
    judge = run.judges[loss]
    if not judge.is_sd:
        return judge.title
    span = "" if loss == "variance" else f"{judge.span}-{facts.row_noun(run)} "
    return span + facts.terms(run).sd


def gaps(run: RunTables, loss: str) -> pd.Series:
    """How far each ranked estimator is behind the judge's best: in percent, or as a difference.

    It is exactly 0 for those that are the best but for rounding, and NaN for those not judged.
    """
    judge = run.judges[loss]
    labels = facts.ranked(run)
    found = dict(zip(run.summary.index.tolist(), _column(run, loss, "value"), strict=True))
    values = np.array([found[label] for label in labels], dtype=float)
    if judge.of_portfolio:
        held = np.array(list(map(facts.portfolios(run).get, labels)))
        values = np.array([np.fmin.reduce(values[held == one]) for one in held])
    least = np.fmin.reduce(values, initial=np.nan)
    with np.errstate(all="ignore"):
        behind = 100 * (values / least - 1) if judge.relative else values - least
    return pd.Series(np.where(np.isclose(values, least, rtol=1e-9, atol=0), 0.0, behind), labels)


def weights_only(run: RunTables) -> list[str]:
    """The ranked estimators that gave no forecast to judge."""
    if "qlike" not in scored(run):
        return []
    values = verdict(run, "qlike").loc[facts.ranked(run), "value"]
    return list(values.index[values.isna()])


def judged_by(run: RunTables, loss: str, name: str) -> RunTables:
    """The run with the order and the confidence set of `loss`, as far as a comparison reads it."""
    if loss == facts.loss(run):
        return run
    if loss not in scored(run):
        if not scored(run):
            raise ValueError(
                f"{name} was scored by the variance loss alone: run its config again to get {loss}"
            )
        cause = ", as it has too few rows for that" if loss in EARLY_JUDGES else ""
        raise ValueError(
            f"{name} has no {loss} loss{cause}: choose among {listing(scored(run), 9)}"
        )
    found = verdict(run, loss).sort_values("value", kind="stable")
    details = run.details.loc[found.index]
    config = run.meta["config"] | {"ranking": run.meta["config"]["ranking"] | {"loss": loss}}
    tables = RunTables(**{field.name: getattr(run, field.name) for field in fields(RunTables)})
    return replace(
        tables,
        summary=run.summary.loc[found.index].assign(**found.drop(columns="value")),
        details=details.assign(ranked=details["ranked"] & found["value"].notna()),
        meta=run.meta | {"config": config},
    )
