"""The demo's data and config."""

import sys
from importlib import util
from pathlib import Path

import pandas as pd

from covrank._result.files import check_run_folder
from covrank._store.folder import write_texts
from covrank.data import simulate_market
from covrank.reports import csv_text

_CONFIG = """\
# Every `covrank demo` writes this folder anew: copy it before you change it.
name = "{name}"

[data]
path = "market.csv"
kind = "returns"

[backtest]
window = 750
refit_every = "quarterly"
rebalance_every = "monthly"
cost_bps = 5

[[estimator]]
use = "equal"

[[estimator]]
use = "sample"

[[estimator]]
use = "gis"

[[estimator]]
use = "sgf"
label = "sgf {{factors}}"
sweep = {{ factors = [1, 3] }}

[[estimator]]
use = "dcc"

[[estimator]]
use = "ewnl"

[[estimator]]
use = "dynl"
"""


def write_demo(out: Path) -> tuple[Path, str]:
    """Write the demo's input under `out`; give its config and a sentence on its data."""
    check_run_folder(out)
    returns = _real_stocks()
    if returns is None:
        name, returns = "Demo: a simulated market", simulate_market(3000, 20)
        about = "The demo runs on a simulated market; with the demo extra it runs on real stocks."
    else:
        name = f"Demo: {returns.shape[1]} real US stocks"
        about = f"The demo runs on {returns.shape[1]} real US stocks, from skfolio's data set."
    market, config = csv_text(returns.rename_axis("date")), _CONFIG.format(name=name)
    write_texts(out, {"input/market.csv": market, "input/demo.toml": config})
    return out / "input/demo.toml", about


def _real_stocks() -> pd.DataFrame | None:
    try:
        return _skfolio_prices().pct_change().loc["2010":]
    except ImportError:
        return None


def _skfolio_prices() -> pd.DataFrame:
    """Importing skfolio takes a second, so unless that is done its file is read directly."""
    spec = None if "skfolio.datasets" in sys.modules else util.find_spec("skfolio")
    if spec and spec.origin:
        file = Path(spec.origin).parent / "datasets/data/sp500_dataset.csv.gz"
        if file.is_file():
            return pd.read_csv(file, index_col=0, parse_dates=True)
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset()
