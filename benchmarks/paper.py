"""Whole commands against the first release: all cores, kernels compiled, no stored fit."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
from joblib import cpu_count

import covrank
from benchmarks.baseline import baseline_env
from benchmarks.floor import floor_seconds
from benchmarks.measure import Row, Usage, data_folder, python

EXAMPLES = Path(__file__).parents[1] / "examples" / "paper"
TABLES = ("msci", "sp100", "sp500")
MONTHLY_SGF = """
data = { path = "data/sp500.csv.gz", kind = "prices" }
backtest = { window = 1000, refit_every = "monthly" }
estimator = [{ use = "sgf", factors = 3 }, { use = "equal" }]
"""


def run() -> list[Row]:
    configs = {name: (EXAMPLES / f"{name}.toml").read_text() for name in TABLES}
    for name in TABLES[:2]:  # compiles the first release's kernels; `_floor` compiles ours
        _command(configs[name], baseline_env())
    work = {f"The paper's 29 estimators, {name}": config for name, config in configs.items()}
    work["SGF tuned at every monthly refit, 470 stocks"] = MONTHLY_SGF
    rows, seconds = [], []
    for what, config in work.items():
        floor = _floor(config)
        (old, old_sd), (new, new_sd) = (_command(config, env) for env in (baseline_env(), {}))
        seconds.append((old.seconds, new.seconds))
        measured = (
            f"{old.seconds / new.seconds:.1f}×: {new} against {old}; floor {floor:.2f} s; "
            f"SDs differ by at most {(new_sd / old_sd - 1).abs().max():.3%}"
        )
        rows.append((what, measured, ""))
    before, after = map(sum, zip(*seconds[: len(TABLES)], strict=True))
    together = f"{before / after:.1f}×: {after:.1f} s against {before:.1f} s"
    return [("The paper's three tables together", together, "2×"), *rows]


def _command(config: str, env: dict[str, str]) -> tuple[Usage, pd.Series]:
    with _config_file(config) as file:
        out = file.parent / "out"
        usage = python("-P", "-m", "covrank", "run", file, "--out", out, env=env)
        return usage, pd.read_csv(out / "summary.csv", index_col=0)["sd"]


def _floor(config: str) -> float:
    """Of the factor models, shared among the cores."""
    with _config_file(config) as file:
        return floor_seconds(lambda: covrank.run(file, jobs=1)) / cpu_count()


@contextmanager
def _config_file(config: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data").symlink_to(data_folder())
        (folder / "config.toml").write_text(config)
        yield folder / "config.toml"
