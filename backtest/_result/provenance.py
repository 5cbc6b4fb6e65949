"""All that is needed to repeat a run, as it stands in run.json."""

import datetime as dt
import functools
import hashlib
import math
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._forecast.feed import Source
from covrank._market.schedule import rebalance_rule
from covrank._result.files import FORMAT_VERSION
from covrank.data import Panel
from covrank.estimators._internal import parameters_of

_PACKAGES = ("covrank", "numpy", "scipy", "pandas", "scikit-learn", "numba", "arch", "statsmodels")


def describe_run(
    plan: Plan, panel: Panel, sources: Mapping[str, Source], first_trade: int, command: str
) -> dict[str, Any]:
    """The content of run.json, but for what the ranking adds."""
    estimators = [
        {"label": label, "use": recipe.use} | _plain(sources[label].provenance())
        for label, recipe in plan.recipes.items()
    ]
    forecasts = {entry["label"]: entry.pop("files") for entry in estimators if "files" in entry}
    resolved = {"first_trade": first_trade, "rebalance_every": rebalance_rule(plan.protocol)}
    source = plan.source.model_dump(mode="json") if plan.source else {}
    seeds = {e["label"]: e["parameters"].get("random_state") for e in estimators}
    return {
        "format_version": FORMAT_VERSION,
        "name": plan.name,
        "created": dt.datetime.now(dt.UTC).isoformat(timespec="seconds"),
        "command": command,
        "config": {
            "data": source | {"periods_per_year": _plain(panel.periods_per_year)},
            "backtest": plan.protocol.model_dump(mode="json") | resolved,
            "side": {name: _side_settings(plan, name) for name in plan.side},
            "portfolio": plan.limits.model_dump(mode="json"),
            "ranking": plan.ranking.model_dump(),
            "estimator": estimators,
            "fund": [fund.model_dump() for fund in plan.funds],
            "currency": plan.currency and plan.currency.model_dump(),
        },
        "config_text": plan.text,
        "data": {
            "hash": _panel_hash(panel),
            "rows": panel.returns.shape[0],
            "assets": panel.returns.shape[1],
            "first": _plain(panel.returns.index[0]),
            "last": _plain(panel.returns.index[-1]),
            "periods_per_year": _plain(panel.periods_per_year),
            "frequency": panel.frequency,
            "reading": dict(panel.reading),
            "side": {
                name: {"hash": _table_hash(table.values), "reading": dict(table.reading)}
                for name, table in plan.side.items()
            },
            "forecasts": forecasts,
        },
        "versions": dict(_versions()),
        "seeds": {
            "ranking": plan.ranking.seed,
            "estimators": {label: seed for label, seed in seeds.items() if seed is not None},
        },
    }


@functools.cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {p: metadata.version(p) for p in _PACKAGES}


def _side_settings(plan: Plan, name: str) -> dict[str, Any]:
    table = plan.side[name]
    source = plan.side_sources.get(name)
    given = source.model_dump(mode="json") if source else {}
    return given | {"by": table.by, "kind": table.kind, "lag": table.lag}


def _table_hash(values: pd.DataFrame | pd.Series) -> str:
    digest = hashlib.sha256(pd.util.hash_pandas_object(values).to_numpy().tobytes())
    digest.update(repr(pd.DataFrame(values).columns.astype(str).tolist()).encode())
    return digest.hexdigest()


def _panel_hash(panel: Panel) -> str:
    values = panel.returns.to_numpy()
    digest = hashlib.sha256(np.ascontiguousarray(np.where(np.isnan(values), np.nan, values)).data)
    digest.update(repr([axis.astype(str).tolist() for axis in panel.returns.axes]).encode())
    if panel.membership is not None:
        digest.update(panel.membership.to_numpy().tobytes())
    return digest.hexdigest()


def _plain(value: Any, depth: int = 0) -> Any:
    """`value` as JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic) and value.size <= 1000:
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, bool | int | str | None):
        return value
    if isinstance(value, dt.date):
        return str(value).removesuffix(" 00:00:00")
    if depth < 8 and isinstance(value, list | tuple) and len(value) <= 1000:
        return [_plain(item, depth + 1) for item in value]
    if depth < 8 and isinstance(value, dict):
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if depth < 8 and hasattr(value, "fit") and not isinstance(value, type):
        return {
            "class": type(value).__name__,
            "parameters": _plain(parameters_of(value), depth + 1),
        }
    return repr(value)[:200]
