"""A first config for a data file."""

import datetime as dt
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from covrank._config.config import Plan
from covrank._config.limits import Limits
from covrank._config.settings import Every, Protocol, Ranking
from covrank._errors import ConfigError
from covrank._evaluation.confidence_set import MIN_ROWS
from covrank._market.calendars import PRICED, CalendarPanel
from covrank._market.cautions import BAD_PRICES
from covrank._market.history import History
from covrank._market.schedule import backtest_refits
from covrank._market.universe import Segment, coverage
from covrank._preparation import check_shapes, prepare
from covrank.data import DataSource, Panel
from covrank.estimators import estimator_class

_LEAST_WINDOW = 10
# Below the last, over 30% of an asset's window would be filled in.
_COVERAGES = (0.95, 0.9, 0.85, 0.8, 0.75, 0.7)
_MAY_LACK = 0.05  # of the assets that the lowest of them admits
_TEMPLATE = """\
# Run this with: covrank run {file}
name = {name}

[data]
# {rows} rows of returns, {assets} assets, {frequency}. `covrank inspect` shows how they are read.
{data}
# start = 2010-01-01
# exclude = ["TICKER"]
# periods_per_year = {periods:g}
{mask}
[backtest]
# Each fit sees this many rows. Trading starts when the first window is full.
window = {window}
{first_trade}
# An asset needs values on this share of the window's rows, its market's holidays apart.
{min_coverage}
# A number of rows, or "weekly", "monthly", "quarterly", "yearly", "never".
refit_every = {refit}
# rebalance_every = {refit}
# Basis points charged on what is traded.
cost_bps = 0

[portfolio]
# Without limits, weights may be negative and leveraged.
# long_only = true
# max_weight = {cap:g}
# max_gross = 1.6
# With costs, trade only where the lower risk repays them within this time.
# payback = "quarterly"

[ranking]
# The set of best estimators holds the true best with probability 1 - level.
level = 0.10
# The estimator that you use today, which the others are tested against.
# reference = "qis"

# `covrank estimators` lists all that are installed, with their parameters.
{estimators}
# One table can try several settings:
# [[estimator]]
# use = "slsf"
# label = "slsf {{factors}}"
# sweep = {{ factors = [1, 2, 3] }}
"""


def data_name(path: Path) -> str:
    """A name for the data at `path`: its file's without the endings, or its folder's."""
    whole = Path(os.path.abspath(path))  # noqa: PTH100  a link keeps its own name
    named = next(p for p in (whole, *whole.parents) if p.exists() or not re.search(r"[*?]", p.name))
    return re.sub(r"(\.[A-Za-z]\w{1,6}){1,2}$", "", named.name) or "data"


def starter_config(source: DataSource, panel: Panel, file: Path) -> str:
    """The text of a config, to be saved as `file`, that suits the panel and runs as it is."""
    panel = CalendarPanel.of(panel)
    history = History.of(panel, "simple")
    protocol = _protocol(source, panel, history)
    least = _min_coverage(panel, protocol, history)
    protocol = protocol.model_copy(update={"min_coverage": least})
    segments = _segments(panel, protocol)
    sizes = [len(segment.columns) for segment in segments]
    chosen = _estimators(protocol.window, max(sizes), min(sizes))
    for use in chosen:
        check_shapes(use, estimator_class(use)(), segments, panel)
    keys = source.model_dump(exclude_defaults=True)
    keys |= {} if source.kind == "prices" else {"unit": source.unit}
    keys |= {k: _relative(keys[k], file.parent) for k in ("path", "membership") if k in keys}
    first = protocol.first_trade or segments[0].refit.row
    bad = [kind for kind in BAD_PRICES if (panel.findings["kind"] == kind).any()]
    mask = f"# Treats the suspect prices of these kinds as missing:\n# mask = {_toml(bad)}\n"
    return _TEMPLATE.format(
        file=_toml(file.name).strip('"'),
        name=_toml(data_name(source.path)),
        rows=len(panel.returns),
        assets=panel.returns.shape[1],
        frequency=panel.frequency,
        data="\n".join(f"{key} = {_toml(value)}" for key, value in keys.items()),
        periods=panel.periods_per_year,
        window=protocol.window,
        first_trade=f"{'' if protocol.first_trade else '# '}first_trade = {first}",
        mask=mask if bad and not source.mask else "",
        min_coverage=f"{'# ' if least == _COVERAGES[0] else ''}min_coverage = {least}",
        refit=_toml(protocol.refit_every),
        cap=min(max(round(3 / min(sizes), 2), 0.05), 1),
        estimators="\n".join(
            f'[[estimator]]\nuse = "{use}"  # {about}\n' for use, about in chosen.items()
        ),
    )


def _protocol(source: DataSource, panel: Panel, history: History) -> Protocol:
    """Four to ten years a window, longer the coarser the rows; half the data at most."""
    per_year = panel.periods_per_year
    enough_assets = panel.returns.notna().sum(axis=1).to_numpy() >= min(2, panel.returns.shape[1])
    skipped = int(np.argmax(enough_assets))
    usable = skipped + np.flatnonzero(history.ordinary[skipped:])
    rows = len(usable)
    window = min(1000 if per_year > 100 else 260 if per_year > 20 else 120, rows // 2)
    window = min(window, rows - MIN_ROWS)
    if window < _LEAST_WINDOW:
        raise ConfigError(
            f"{source.path} has {rows} rows of returns, too few to backtest: at least "
            f"{_LEAST_WINDOW + MIN_ROWS} are needed. Download a longer history."
        )
    full = int(usable[window - 1]) + 1
    years = (len(panel.returns) - full) / per_year
    refit: Every = "yearly" if years > 30 else "quarterly" if years > 10 else "monthly"
    return Protocol(window=window, refit_every=refit, first_trade=full if skipped else None)


def _min_coverage(panel: Panel, protocol: Protocol, history: History) -> float:
    """The highest share that admits nearly all the assets that the lowest would.

    An asset that is listed late is no reason to lower it: no later return makes up for its gap.
    """
    priced = history.calendars.cells == PRICED
    if priced.all():
        return _COVERAGES[0]
    listed = priced.argmax(axis=0)
    admitted = np.zeros(len(_COVERAGES))
    for refit in backtest_refits(panel, protocol):
        old = np.flatnonzero((listed <= refit.start) & priced[refit.stop - 1])
        shares = coverage(history, refit, old)
        admitted += (shares[:, None] >= np.array(_COVERAGES)).sum(axis=0)
    return _COVERAGES[int(np.argmax(admitted >= (1 - _MAY_LACK) * admitted[-1]))]


def _estimators(window: int, most_assets: int, fewest_assets: int) -> dict[str, str]:
    suits = {
        "equal": ("equal weights, the baseline", True),
        "sample": ("the sample covariance", window > 1.2 * most_assets + 5),
        "covm1": ("linear shrinkage", True),
        "qis": ("nonlinear shrinkage", window >= 30),
        "sgf": (
            "a sparse factor model",
            fewest_assets >= 10 and most_assets <= 1000 and window >= 60,
        ),
        "dcc": ("GARCH and moving correlations", window >= max(500, 2 * most_assets)),
        "dynl": ("the one that we recommend", window >= 30),
    }
    return {use: about for use, (about, suited) in suits.items() if suited}


def _segments(panel: Panel, protocol: Protocol) -> list[Segment]:
    """The universe at each refit. What a run would refuse is refused."""
    refits = backtest_refits(panel, protocol)
    return prepare(Plan("", {}, protocol, Limits(), Ranking()), panel, refits).windows.segments


def _relative(path: Path, folder: Path) -> str:
    whole = path.parent.resolve() / path.name
    inside = whole.is_relative_to(folder.resolve())
    return (whole.relative_to(folder.resolve()) if inside else whole).as_posix()


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    return (
        value.isoformat() if isinstance(value, dt.date) else json.dumps(value, ensure_ascii=False)
    )
