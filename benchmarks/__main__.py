"""Runs the benchmarks that are named, or all of them, and prints Markdown tables."""

import argparse
import os
import platform
import warnings
from importlib import import_module

from joblib import cpu_count
from threadpoolctl import threadpool_limits

from covrank import BacktestWarning

NEEDS_DATA = (
    "rolling",
    "dcc",
    "fits",
    "paper",
    "mandate",
    "payback",
    "holdings",
    "dynl",
    "rivals",
    "closing",
    "comparison",
)
SIMULATED = (
    "startup",
    "ranking",
    "universe",
    "growth",
    "wide",
    "reading",
    "own_model",
    "validation",
    "luck",
)


def main() -> None:
    names = (*NEEDS_DATA, *SIMULATED)
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(names)}")
    chosen = parser.parse_args().names or names
    if unknown := set(chosen) - set(names):
        parser.error(f"there is no benchmark {min(unknown)!r}")
    warnings.simplefilter("ignore", BacktestWarning)  # of leverage and the data, not of speed
    print(f"{platform.platform()}, {cpu_count()} cores, Python {platform.python_version()}")
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        if name in NEEDS_DATA and not os.environ.get("COVRANK_DATA"):
            print("Skipped: it needs the real data. Set COVRANK_DATA to its folder.")
            continue
        module = import_module(f"benchmarks.{name}")
        with threadpool_limits(1):
            rows = module.run()
        print("| what | measured | target |\n|---|---|---|")
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
