"""What `synchronised` gains where markets close at different hours, and what it costs elsewhere."""

import tempfile
from pathlib import Path

import pandas as pd

import covrank
from benchmarks.measure import Row, data_folder
from covrank.data import read_panel
from covrank.estimators import Synchronised

NAMES = ("dynl", "qis")


def run() -> list[Row]:
    msci, us, hong_kong = (
        pd.read_csv(data_folder() / file, index_col=0, parse_dates=True)
        for file in ("msci.csv", "us300.csv.gz", "hongkong120.csv.gz")
    )
    both = us.join(hong_kong, how="outer").loc[us.index[0] : hong_kong.index[-1]]
    panels = {"MSCI": msci.iloc[-3000:], "US 300 with Hong Kong": both, "US 300": us}
    return [row for name, prices in panels.items() for row in _rows(name, prices)]


def _rows(panel: str, prices: pd.DataFrame) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        prices.to_csv(Path(folder, "prices.csv"))
        returns = read_panel(Path(folder, "prices.csv"), kind="prices")
    estimators = {name: name for name in NAMES} | {f"{n} after": Synchronised(n) for n in NAMES}
    result = covrank.backtest(returns, estimators, 750, refit_every="monthly", replications=10)
    sd = result.scores.query("loss == 'horizon'").set_index("estimator")["value"]
    bias = result.calibration.query("portfolio == 'equal'").set_index("estimator")["horizon_bias"]
    seconds = result.summary["fit_seconds"]
    rows = []
    for name in NAMES:
        labels = name, f"{name} after"
        figures = " → ".join(f"{sd[label]:.2f}/{bias[label]:.2f}" for label in labels)
        cost = seconds[labels[1]] / seconds[name]
        rows.append((f"{panel}, {name}", f"{figures}; {cost:.2f} of the time", "1.25 of the time"))
    return rows
