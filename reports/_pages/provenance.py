"""All that is needed to repeat a run."""

import json
from collections.abc import Mapping
from typing import Any

from covrank.reports._pages.page import Block, Code, Facts, Folded
from covrank.reports._run_tables import RunTables
from covrank.reports._tables.model import DisplayTable, texts
from covrank.reports._text.wording import count, listing
from covrank.reports._verdict import facts


def provenance(run: RunTables) -> list[Block]:
    meta = run.meta
    config = meta["config"]
    versions = ", ".join(f"{name} {version}" for name, version in meta["versions"].items())
    origin = {
        "command": meta["command"] or "called from Python",
        "created": meta["created"],
        "seeds": _seeds(meta["seeds"]),
        "versions": versions,
    }
    blocks: list[Block] = [
        Facts("Data", _data(run)),
        *(
            Facts(
                f"Side table: {name}",
                _set(config["side"][name]) | read["reading"] | {"hash": read["hash"]},
            )
            for name, read in meta["data"].get("side", {}).items()
        ),
        *(
            Facts(f"Forecast files: {label}", _files(hashes, facts.entries(run)[label].get("age")))
            for label, hashes in meta["data"].get("forecasts", {}).items()
            if hashes
        ),
        Facts("Backtest and portfolio", _set(config["backtest"]) | _set(config["portfolio"])),
        *([Facts("Currency", _set(config["currency"]))] if config.get("currency") else []),
        Facts("Ranking", _set(config["ranking"])),
        Facts("This run", origin),
        Folded(_estimators(run)),
    ]
    if meta["config_text"]:
        blocks.append(Folded(Code("The config file", meta["config_text"])))
    return blocks


def _data(run: RunTables) -> dict[str, object]:
    data = run.meta["data"]
    size = {
        "size": f"{count(data['rows'], 'row')} of {count(data['assets'], 'asset')}",
        "span": f"{data['first']} to {data['last']}",
    }
    return _set(run.meta["config"].get("data")) | size | data["reading"] | {"hash": data["hash"]}


def _files(hashes: Mapping[str, str], age: Mapping[str, float] | None) -> dict[str, object]:
    paths = sorted(hashes)
    read = f"{count(len(paths), 'file')}; run.json has the hash of each"
    ages = {"age": f"{age['median']:g} rows as a rule, {age['max']:g} at most"} if age else {}
    return {"read": read, "first": paths[0], "last": paths[-1], **ages}


def _seeds(seeds: Mapping[str, Any]) -> str:
    """Each seed, or the distinct ones of a group: the table of estimators says which is whose."""
    groups = {
        name: seed.values() if isinstance(seed, dict) else [seed] for name, seed in seeds.items()
    }
    distinct = {name: dict.fromkeys(map(str, group)) for name, group in groups.items()}
    return "; ".join(f"{name} {listing(group)}" for name, group in distinct.items() if group)


def _estimators(run: RunTables) -> DisplayTable:
    entries = facts.entries(run)
    columns = [
        texts("Estimator", entries),
        texts("Use", [entry.get("use", "") for entry in entries.values()]),
        texts("Parameters", [_pairs(entry.get("parameters", {})) for entry in entries.values()]),
    ]
    return DisplayTable("The estimators and all their parameters", columns)


def _set(settings: Mapping[str, Any] | None) -> dict[str, object]:
    """The settings that have a value."""
    return {
        key: value if isinstance(value, str) else _literal(value)
        for key, value in (settings or {}).items()
        if value not in (None, [], {})
    }


def _pairs(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {_literal(value)}" for key, value in values.items())


def _literal(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)
