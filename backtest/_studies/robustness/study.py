"""The robustness study from a config to its results."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from covrank._config.config import load_config
from covrank._errors import BacktestWarning, ConfigError
from covrank._execution import Runner
from covrank._pipeline import run_plan
from covrank._result import Result
from covrank._studies import Study, claim_folder
from covrank._studies.robustness.design import OF_ALL_ASSETS, Design, make_design
from covrank.reports._internal import (
    RobustnessTables,
    find_cautions,
    relevant_losses,
    robustness_cautions,
    robustness_page,
    robustness_table,
)

_SCORES = ["window", "draw", "estimator", "loss", "value", "rank", "in_mcs"]
_TIE = 1e-9  # values this close, relatively, are two routes to the same forecast


@dataclass(frozen=True, eq=False, repr=False)
class RobustnessStudy(RobustnessTables, Study):
    """The outcome of `robustness`. A *run* is one window on one draw of assets.

    Attributes
    ----------
    scores : DataFrame
        `window, draw, estimator, loss, value, rank, in_mcs`: every run by every loss. Ties share
        the better rank, and an estimator that a run could not rank has none.
    summary : DataFrame
        `loss, estimator, wins, in_mcs` (shares of all runs), `mean_rank, median_gap, worst_gap`.
        A gap is to the run's best: the difference for `qlike`, else the excess in percent.
    universes : DataFrame
        `draw, asset, first, last`: the out-of-sample rows over which each asset was in each draw.
    runs : DataFrame
        `window, draw, estimator, refits, failures, unranked_cause`.
    cautions : DataFrame
        `window, draw, caution, kind`: what each run would have warned of on its own.
    name, config : str
        The study's title, and its settings as text.
    dates : Index
        The out-of-sample rows, which all runs share.
    assets, pool, seed : int
        The size of each draw (None for the whole universe), the number of assets that could be
        drawn at the first trade, and the seed of the draws.
    loss, level, benchmark
        The judge that gives the verdict, the level of the confidence sets, and any benchmark.
    judges : mapping
        The wording of each loss.
    unsuited : collection of str
        The losses that reward low risk, under a rule that does not seek it. They cast no vote.
    """

    _FILES: ClassVar = {"robustness.csv": "scores", "universes.csv": "universes"}

    def table(self, format: str = "text") -> str:
        """Wins and places in the set by window, as "text", "csv", "markdown", "latex" or "html"."""
        return robustness_table(self, format)

    def _page(self) -> str:
        return robustness_page(self)


def robustness(
    config: str | Path,
    out: str | Path | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    cache: str | Path | None = None,
) -> RobustnessStudy:
    """Run a config again over windows and random sub-universes, on the same out-of-sample rows.

    Parameters
    ----------
    config : path
        A backtest's TOML file, with or without a [robustness] table. Naming a plugin in it runs
        its code.
    out : path, optional
        A folder to save the study to. It also keeps the finished fits, and those that it holds
        are reused. Without it and `cache`, nothing is written.
    jobs : int, optional
        Worker processes; by default one for each core. The results do not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler whose workers do the fits.
    progress : bool
        Show progress on standard error.
    cache : path, optional
        A folder of fits that runs and studies share, in place of the one in `out`.

    Returns
    -------
    RobustnessStudy

    Raises
    ------
    ConfigError, DataError
        Before any fit, if one of the runs cannot work.

    Warns
    -----
    BacktestWarning
        For each thing that should change how the result is read.
    """
    study = run_study(Path(config), Runner(jobs, scheduler, progress), out, cache)
    if out is not None:
        study.save(out)
    for caution in robustness_cautions(study):
        warnings.warn(caution, BacktestWarning, stacklevel=2)
    return study


def run_study(
    path: Path, runner: Runner, out: str | Path | None, cache: str | Path | None
) -> RobustnessStudy:
    """The study of the config at `path`, not yet saved to `out`."""
    own = claim_folder(RobustnessStudy, out, path)
    fits = own if cache is None else Path(cache)
    plan, panel = load_config(path)
    try:
        design = make_design(plan, panel)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    runner.check()
    runner.say(_announcement(design))
    scores = {}
    runs = {}
    cautions = []
    notes = design.notes()
    with runner.kept():
        for draw, window in runner.track(design.runs, "Runs"):
            result = run_plan(*design.run(draw, window), runner, fits)
            scores[window, draw] = _ranked(result)
            runs[window, draw] = _failures(result)
            found = [*notes, *_cautions(result)]
            cautions += [(window, draw, text, kind) for kind, text in found]
    spells = {draw: design.pool.spells(design.seats(draw)) for draw in design.draws}
    return RobustnessStudy(
        scores=_stacked(scores)[_SCORES],
        universes=pd.concat(spells, names=["draw"]).droplevel(-1).reset_index(),
        runs=_stacked(runs),
        cautions=pd.DataFrame(cautions, columns=["window", "draw", "caution", "kind"]),
        name=plan.name,
        dates=panel.returns.index[design.pool.rows[0] :],
        assets=design.size,
        pool=int(design.pool.admitted[0].sum()),
        seed=plan.robustness.seed,
        loss=plan.ranking.loss,
        benchmark=plan.limits.benchmark,
        level=plan.ranking.level,
        config=plan.text,
        judges=result.judges,
        unsuited=result.judges.keys() - relevant_losses(result),
    )


def _announcement(design: Design) -> str:
    windows = ", ".join(map(str, design.windows))
    draws = "all assets" if design.size is None else f"{len(design.draws)} of {design.size} assets"
    return f"Runs: {len(design.runs)}. Windows: {windows}. Draws: {draws}."


def _ranked(result: Result) -> pd.DataFrame:
    """A run's scores, with each estimator's rank by each loss."""

    def ranks(values: pd.Series) -> pd.Series:
        own = values.to_numpy()
        ahead = (own < own[:, None]) & ~np.isclose(own, own[:, None], rtol=_TIE, atol=0)
        return pd.Series(1 + ahead.sum(axis=1), values.index).where(values.notna())

    scores = result.scores
    values = scores["value"].where(scores["mcs_pvalue"].notna())
    return scores.assign(rank=values.groupby(scores["loss"]).transform(ranks).astype("Int64"))


def _cautions(result: Result) -> Iterator[tuple[str, str]]:
    """The kind and the text of a run's own cautions. A note's kind is its cause."""
    for caution in find_cautions(result):
        kind = caution.cause if caution.kind == "note" else caution.kind
        if kind not in OF_ALL_ASSETS:
            yield kind, caution.text(result)


def _failures(result: Result) -> pd.DataFrame:
    table = result.details.join(result.summary["failures"])
    return table[["refits", "failures", "unranked_cause"]].reset_index()


def _stacked(tables: dict[tuple[int, int], pd.DataFrame]) -> pd.DataFrame:
    ordered = {run: tables[run] for run in sorted(tables)}
    return pd.concat(ordered, names=["window", "draw"]).droplevel(-1).reset_index()
