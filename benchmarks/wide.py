"""Ten years of monthly refits on 5,000 simulated assets, on all cores."""

from benchmarks.measure import Row, python

PROGRAM = """
import covrank
from covrank.estimators import SGF
returns = covrank.data.simulate_market({window} + {rows}, {assets})
estimators = {{"sgf": SGF(3), "qis": "qis", "dynl": "dynl"}}
result = covrank.backtest(returns, estimators, {window}, refit_every=21, jobs=None)
assert result.summary["failures"].sum() == 0
for label, row in result.summary.iterrows():
    print(label, row["sd"], row["fit_seconds"] / len(result.universe))
"""


def run() -> list[Row]:
    python("-W", "ignore", "-c", PROGRAM.format(window=100, rows=42, assets=600))  # compiles
    usage = python("-W", "ignore", "-c", PROGRAM.format(window=1000, rows=2520, assets=5000))
    each = [line.split() for line in usage.output.splitlines()[-3:]]
    return [
        ("sgf, qis and dynl: 120 refits of 5,000 assets, window 1,000", str(usage), "none"),
        *(
            (label, f"SD {float(sd):.2f}, {float(fit):.1f} s a fit", "none")
            for label, sd, fit in each
        ),
    ]
