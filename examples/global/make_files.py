"""Writes three simulated markets as their vendors would, exchange rates, and a custodian's file.

python examples/global/make_files.py
covrank run examples/global/global.toml
"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent / "files"
STOCKS = 4  # in each market
# The currency, a usual price, the cost in basis points, the lot, and the close in hours of UTC.
MARKETS = {
    "TYO": ("JPY", 3000, 12, 100, 6),
    "FRA": ("EUR", 60, 8, 1, 16),
    "NYC": ("USD", 120, 4, 1, 21),
}


def main() -> None:
    (FOLDER / "prices").mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    dates = pd.bdate_range("2017-01-02", "2024-12-31", name="date")
    moves = rng.normal(0, 0.004, (len(dates), 2))
    rates = pd.DataFrame([0.9, 130] * np.exp(moves.cumsum(axis=0)), dates, ["EUR", "JPY"])
    rates.round(4).to_csv(FOLDER / "rates.csv")
    per_euro = rates.assign(USD=1.0).iloc[-1] / rates["EUR"].iloc[-1]

    # News arrives around the clock, and each market has priced what came before its own close.
    world = rng.normal(0, 0.002, 24 * len(dates)).cumsum()
    assets = []
    for market, (currency, price, cost, lot, hour) in MARKETS.items():
        names = [f"{market}{number + 1}" for number in range(STOCKS)]
        own = rng.normal(0, rng.uniform(0.007, 0.012, STOCKS), (len(dates), STOCKS))
        logs = np.outer(world[hour::24], rng.uniform(0.7, 1.2, STOCKS)) + own.cumsum(axis=0)
        prices = pd.DataFrame(price * np.exp(logs - logs.mean(axis=0)), dates, names).round(2)
        holidays = dates.day_of_year.isin(rng.choice(np.arange(5, 360), 12))
        prices[~holidays].to_csv(FOLDER / "prices" / f"{market}.csv")
        for name, last in prices.iloc[-1].items():
            shares = lot * round(250_000 * per_euro[currency] / last / lot)
            assets.append((name, currency, cost, shares, last, lot))

    table = pd.DataFrame(assets, columns=["symbol", "currency", "cost", "shares", "price", "lot"])
    table[["symbol", "currency", "cost"]].to_csv(FOLDER / "assets.csv", index=False)
    holdings = table[["symbol", "shares", "price", "lot"]].to_csv(index=False, lineterminator="\n")
    (FOLDER / "custodian.csv").write_text(f"{holdings}Cash EUR,50000,,\n")
    print(f"Wrote {FOLDER}. Next: covrank run {FOLDER.with_name('global.toml')}")


if __name__ == "__main__":
    main()
