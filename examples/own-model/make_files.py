"""Writes a simulated market, a vendor's risk model for it, the true model and a fund's holdings.

python examples/own-model/make_files.py
covrank run examples/own-model/own-model.toml
covrank validate examples/own-model/own-model.toml
"""

from pathlib import Path

import numpy as np
import pandas as pd

from covrank.data import simulate_market

FOLDER = Path(__file__).parent / "files"
FACTORS = ["MARKET", "STAT1", "STAT2"]
YEAR = 252


def vendor_model(returns: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """Exposures to three principal components, with risk in percent a year.

    Like many a vendor's model it is slow: its variances have a half-life of a quarter.
    """
    rows = 100 * np.sqrt(YEAR) * np.log1p(returns)
    scale = rows.std()
    axes = np.linalg.svd(rows / scale, full_matrices=False)[2][: len(FACTORS)].T
    axes *= np.sign(axes.sum(axis=0))
    factor_returns = (rows / scale @ axes).set_axis(FACTORS, axis=1) * 16 / np.sqrt(len(axes))
    exposures = pd.DataFrame(np.linalg.lstsq(factor_returns, rows)[0].T, returns.columns, FACTORS)
    residuals = rows - factor_returns @ exposures.T
    weights = 0.5 ** (np.arange(len(rows))[::-1] / 63)
    weights /= weights.sum()
    factor_covariance = factor_returns.T * weights @ factor_returns
    return exposures, factor_covariance, np.sqrt(weights @ residuals**2)


def write_vendor_file(name: str, header: str, values: pd.Series, date: pd.Timestamp) -> None:
    """A long file as vendors deliver them: separated by bars, with the date on every row."""
    rows = values.round(6).reset_index().assign(date=f"{date:%Y%m%d}")
    text = rows.to_csv(sep="|", header=False, index=False, lineterminator="\n")
    path = FOLDER / "vendor" / f"{name}.{date:%Y%m%d}"
    path.write_text(f"!{header}|DataDate\n{text}[End of File]\n")


def main() -> None:
    (FOLDER / "vendor").mkdir(parents=True, exist_ok=True)
    returns, truth = simulate_market(1500, 20, covariances=True)
    returns.to_csv(FOLDER / "returns.csv")

    # The true model, in one table: a matrix for each date, in decimals for a day.
    known = returns.index[2 * YEAR - 1 :]
    matrices = pd.concat({date: truth[date] for date in known}, names=["date", "asset"])
    matrices.to_parquet(FOLDER / "truth.parquet")

    holdings = {}
    for date in returns.index.to_series().resample("ME").last()[12:]:
        past = returns.loc[:date]
        exposures, factor_covariance, specific_risk = vendor_model(past.tail(2 * YEAR))
        triangle = factor_covariance.where(np.tri(len(FACTORS), dtype=bool)).stack().dropna()
        write_vendor_file("exposures", "Asset|Factor|Exposure", exposures.stack(), date)
        write_vendor_file("covariance", "Factor1|Factor2|VarCovar", triangle, date)
        write_vendor_file("specific", "Asset|SpecRisk%", specific_risk, date)
        # The fund holds the five best stocks of the last year, in equal parts.
        best = past.tail(YEAR).sum().rank(ascending=False) <= 5
        holdings[date] = best / best.sum()
    pd.DataFrame(holdings).T.to_csv(FOLDER / "fund.csv", index_label="date")
    print(f"Wrote {FOLDER}. Next: covrank run {FOLDER.with_name('own-model.toml')}")


if __name__ == "__main__":
    main()
