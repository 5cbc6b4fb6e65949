"""DYNL against every rival on every real panel, with and without costs.

This takes about an hour. With COVRANK_RESULTS set to a folder, each finished backtest is kept
there, and a later run does only those that are missing. Empty the folder after a change of code.
"""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from scipy.stats import gmean
from skfolio import moments

import covrank
from benchmarks.measure import Row, data_folder, real_returns
from covrank.estimators import DCC, Characteristics

# The smallest come first, so that a run which is stopped has done the most.
STOCK_PANELS = (
    "sp100.csv",
    "china120.csv.gz",
    "hongkong120.csv.gz",
    "nse150.csv.gz",
    "us300.csv.gz",
    "sp500.csv.gz",
    "sp500_ragged.csv.gz",
)
PANELS = ("msci.csv", "fx21.csv.gz", "futures38.csv.gz", "etf71.csv.gz", *STOCK_PANELS)
WINDOW = 1000
SHORT_PANELS = {"sp500_ragged.csv.gz": 500}  # their windows
SECTORS = {"us300.csv.gz": "us300_groups.csv"}  # for `characteristics` alone
COST_BPS = 10


@dataclass(frozen=True)
class Trial:
    """Rivals that run beside DYNL with the same options, and so on the same assets and rows.

    A rival's label starts with its column in the table, which shows the best rival of each column.
    """

    name: str
    rivals: dict[str, Any]
    options: dict[str, str] = field(default_factory=dict)
    last_rows: int = 2000  # the most that are out of sample


TRIALS = (
    Trial(
        "monthly",
        {
            "ewnl": "ewnl",
            "qis": "qis",
            "linear: cov1para": "cov1para",
            "linear: covcor": "covcor",
            "average_oracle": "average_oracle",
            "characteristics": "characteristics",
            # skfolio's Ledoit-Wolf is cov1para.
            "skfolio: shrunk": moments.ShrunkCovariance(),
            "skfolio: Gerber": moments.GerberCovariance(),
            "skfolio: geodesic": moments.GeodesicShrinkageCovariance(),
        },
    ),
    # The next three trials' rivals are slow to fit. All but the graphical lasso take in each
    # row between their fits.
    Trial(
        "quarterly",
        {
            "dcc: DCC-NL": DCC(target="qis", horizon="auto"),
            "dcc: AFM1-DCC-NL": DCC(target="qis", horizon="auto", factors=1),
        },
        {"refit_every": "quarterly", "rebalance_every": "monthly"},
    ),
    Trial(
        "yearly",
        {
            "dcc: GJR": DCC(target="qis", horizon="auto", marginals="gjr"),
            "skfolio: EW 250": moments.EWCovariance(half_life=250),
            "skfolio: regime 125/500": moments.RegimeAdjustedEWCovariance(125, 500),
        },
        {"refit_every": "yearly", "rebalance_every": "monthly"},
    ),
    Trial("glasso", {"glasso": "glasso"}, {"refit_every": "quarterly"}, last_rows=1000),
    Trial("payback", {"qis with payback": "qis"}, {"payback": "quarterly"}),
)


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(os.environ.get("COVRANK_RESULTS", temporary))
        folder.mkdir(parents=True, exist_ok=True)
        figures = {
            (panel, trial.name): _stored(folder, panel, trial)
            for panel in PANELS
            for trial in TRIALS
        }
    return list(summarise(figures))


def summarise(figures: dict[tuple[str, str], pd.DataFrame]) -> Iterator[Row]:
    """For each panel and column, DYNL's SD and net loss over those of the column's best rival."""
    ratios = pd.concat(
        {key: (table.loc["dynl"] / table).drop("dynl") for key, table in figures.items()},
        names=["panel", "trial", "rival"],
    ).reset_index()
    ratios["column"] = ratios["rival"].str.split(":").str[0]
    best = ratios.groupby(["panel", "column"], sort=False)[["sd", "net"]].max()
    for panel, rivals in ratios.groupby("panel", sort=False):
        own = figures[str(panel), TRIALS[0].name].loc["dynl"]
        winners = rivals.set_index("rival")[["sd", "net"]].idxmax()
        yield (
            f"{panel}: dynl has an SD of {own['sd']:.2f} and a net loss of {own['net']:.2f}",
            f"{_cells(best.loc[panel])}; best rivals {winners['sd']} and {winners['net']}",
            "",
        )
    means = best.groupby("column", sort=False).agg(gmean)
    yield "Geometric mean of the ratios of SD/net", _cells(means), "below 1"


def _cells(ratios: pd.DataFrame) -> str:
    return ", ".join(f"{column} {sd:.2f}/{net:.2f}" for column, sd, net in ratios.itertuples())


def _stored(folder: Path, panel: str, trial: Trial) -> pd.DataFrame:
    path = folder / f"{panel.split('.')[0]}-{trial.name}.csv"
    table = pd.read_csv(path, index_col=0) if path.exists() else pd.DataFrame()
    estimators = {"dynl": "dynl"} | trial.rivals
    missing = {label: use for label, use in estimators.items() if label not in table.index}
    if missing:
        print(f"{panel}, {trial.name}", file=sys.stderr, flush=True)
        table = pd.concat([table, _measure(panel, trial, missing)])
        table.to_csv(path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    return table.loc[list(estimators), ["sd", "net"]]


def _measure(panel: str, trial: Trial, estimators: dict[str, Any]) -> pd.DataFrame:
    """The annual SD before costs, the annual cost and the net loss of each ranked estimator."""
    returns = real_returns(panel)
    window = SHORT_PANELS.get(panel, WINDOW)
    returns = returns.iloc[-window - trial.last_rows :]
    side = {}
    if panel in SECTORS and "characteristics" in estimators:
        side["sectors"] = pd.read_csv(data_folder() / SECTORS[panel], index_col=0)["sector"]
        estimators = estimators | {"characteristics": Characteristics(exposures=["sectors"])}
    with warnings.catch_warnings(action="ignore"):  # of the data, and of leverage
        result = covrank.backtest(
            returns,
            estimators,
            window,
            side=side,
            cost_bps=COST_BPS,
            replications=10,
            **trial.options,
        )
    ranked = result.scores.dropna(subset="mcs_pvalue")
    figures = ranked.pivot(index="estimator", columns="loss", values="value")
    figures = figures[["net", "qlike"]].join(result.summary[["annual_cost", "failures"]])
    # The net loss is γ/2 times the variance before costs plus the costs, at the default γ of 10.
    figures["sd"] = (20 * (figures["net"] - figures["annual_cost"])) ** 0.5
    return figures.reindex(list(estimators))
