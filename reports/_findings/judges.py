"""What each of the four losses says of a run."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd

from covrank.reports._findings import facts
from covrank.reports._run_tables import RunTables
from covrank.reports._text.judges import JUDGES, OF_RETURNS
from covrank.reports._text.wording import listing


def sitting(run: RunTables) -> list[str]:
    """The losses that the run was scored by; none in a folder of format 1."""
    present = set(run.scores["loss"].unique())
    return [loss for loss in JUDGES if loss in present]


def verdict(run: RunTables, loss: str) -> pd.DataFrame:
    """One judge's ``value``, ``mcs_pvalue`` and ``in_mcs``, in the order of the summary."""
    if loss == facts.loss(run) == "variance":
        return run.summary[["sd", "mcs_pvalue", "in_mcs"]].rename(columns={"sd": "value"})
    own = run.scores[run.scores["loss"] == loss].set_index("estimator")
    return own.drop(columns="loss").reindex(run.summary.index)


def title(run: RunTables, loss: str) -> str:
    """'SD', '21-day SD', 'QLIKE' or 'Frobenius'."""
    if loss not in OF_RETURNS:
        return JUDGES[loss].title
    span = f"{facts.setting(run, 'ranking', 'horizon')}-{facts.row_noun(run)} "
    return span * (loss == "horizon") + facts.terms(run).sd


def gaps(run: RunTables, loss: str) -> pd.Series:
    """How far each ranked estimator is behind the judge's best: for QLIKE the difference, else %.

    It is exactly 0 for those that are the best but for rounding.
    """
    values = verdict(run, loss).loc[facts.ranked(run), "value"].astype(float)
    if loss in OF_RETURNS:
        values = values.groupby(facts.portfolios(run)).transform("min")
    least = values.min()
    with np.errstate(all="ignore"):
        behind = values - least if loss == "qlike" else 100 * (values / least - 1)
    return behind.mask(np.isclose(values, least, rtol=1e-9, atol=0), 0.0)


def judged_by(run: RunTables, loss: str, name: str) -> RunTables:
    """The run with the order and the confidence set of `loss`, as far as a comparison reads it."""
    if loss == facts.loss(run):
        return run
    if loss not in JUDGES:
        raise ValueError(f"loss must be one of {', '.join(JUDGES)}, not {loss!r}")
    if loss not in sitting(run):
        raise ValueError(
            f"{name} has no {loss} loss, as it has too few rows for that: choose among "
            f"{listing(sitting(run))}"
            if sitting(run)
            else f"{name} was scored by the variance loss alone: run its config again to get {loss}"
        )
    found = verdict(run, loss).sort_values("value", kind="stable")
    config = run.meta["config"] | {"ranking": run.meta["config"]["ranking"] | {"loss": loss}}
    tables = RunTables(**{field.name: getattr(run, field.name) for field in fields(RunTables)})
    return replace(
        tables,
        summary=run.summary.loc[found.index].assign(**found.drop(columns="value")),
        details=run.details.loc[found.index],
        meta=run.meta | {"config": config},
    )
