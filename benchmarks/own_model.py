"""Ten years of a vendor's monthly files, for 3,000 assets and 70 factors, run and validated."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import Row, python

ASSETS, STYLES, INDUSTRIES = 3000, 15, 54
WINDOW, ROWS = 252, 2610

CONFIG = f"""
[data]
path = "returns.parquet"
kind = "returns"
[backtest]
window = {WINDOW}
[ranking]
reference = "vendor"
[[estimator]]
use = "files"
label = "vendor"
exposures = "exposures.{{date}}"
factor_covariance = "covariance.{{date}}"
specific_risk = "specific.{{date}}"
unit = "percent"
per = "year"
[[estimator]]
use = "diagonal"
"""


def write_files(folder: Path) -> None:
    """Returns, and their model in long files that list every exposure, zeros included."""
    rng = np.random.default_rng(0)
    assets = pd.Index([f"US{number:05}" for number in range(ASSETS)])
    factors = pd.Index([f"F{number:02}" for number in range(1 + STYLES + INDUSTRIES)])
    industries = np.eye(INDUSTRIES)[rng.integers(INDUSTRIES, size=ASSETS)]
    exposures = np.hstack([np.ones((ASSETS, 1)), rng.normal(size=(ASSETS, STYLES)), industries])
    factor_risk = np.repeat([16.0, 3.0, 8.0], [1, STYLES, INDUSTRIES])
    specific_risk = rng.uniform(15, 45, ASSETS)
    dates = pd.bdate_range("2010-01-01", periods=WINDOW + ROWS, name="date")
    returns = rng.normal(size=(len(dates), len(factors))) * factor_risk @ exposures.T
    returns += rng.normal(size=returns.shape) * specific_risk
    pd.DataFrame(returns / 100 / 252**0.5, dates, assets).to_parquet(folder / "returns.parquet")

    covariance = pd.DataFrame(np.diag(factor_risk**2), factors, factors)
    tables = {
        "exposures": ("Barrid|Factor|Exposure", pd.DataFrame(exposures, assets, factors).stack()),
        "covariance": ("Factor1|Factor2|VarCovar", covariance.stack()),
        "specific": ("Barrid|SpecRisk%", pd.Series(specific_risk, assets)),
    }
    for name, (header, values) in tables.items():
        rows = values.round(6).to_csv(sep="|", header=False, lineterminator="\n")
        for date in dates.to_series().resample("ME").last()[10:].dt.strftime("%Y%m%d"):
            dated = rows.replace("\n", f"|{date}\n")
            (folder / f"{name}.{date}").write_text(f"!{header}|DataDate\n{dated}")
    (folder / "run.toml").write_text(CONFIG)


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder)
        paths = list(folder.glob("*.20*"))
        size = sum(path.stat().st_size for path in paths)
        ran, validated = (
            python("-m", "covrank", command, folder / "run.toml", "--out", folder / command)
            for command in ("run", "validate")
        )
    what = f"{ASSETS:,} assets, 70 factors, {len(paths)} files of {size / 1e9:.2f} GB in all"
    ratios = (
        f"{validated.seconds / ran.seconds:.2f} and {validated.peak_bytes / ran.peak_bytes:.2f}"
    )
    return [
        (what, str(ran), "under 120 s and 2 GB"),
        ("The same, validated", f"{validated}: {ratios} of the run's", "no more than the run"),
    ]
