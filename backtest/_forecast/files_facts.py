"""What `covrank inspect` shows of a risk model's files. It reads those of the latest date."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covrank._config.config import ConfigFile
from covrank._config.forecasts import Forecasts
from covrank._config.specs import expand
from covrank._config.toml_file import check_model, parse_model, read_text
from covrank._forecast.files import SuppliedForecasts
from covrank._market.events import EventLog, some_of
from covrank.data import DataError, Panel, SideSource
from covrank.data._internal import DatedFiles, counted, label

Facts = list[tuple[str, str]]

_DATE = re.compile(r"(?<!\d)(19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d(?!\d)")
_READERS: dict[str, Callable[[DatedFiles, Any], pd.DataFrame | pd.Series]] = {
    "a covariance matrix": DatedFiles.matrix,
    "specific risks or variances": lambda files, date: files.specific(date, (), "risk"),
    "exposures": lambda files, date: files.exposures(date, (), ()),
}


def config_facts(config: Path, panel: Panel) -> Iterator[tuple[str, Facts]]:
    """The label and the facts of each estimator that uses files. No plugin is imported."""
    entries = parse_model(read_text(config), ConfigFile, str(config)).estimator
    entries = [entry for entry in entries if entry.use == "files"]
    for name, recipe in (expand(entries, config.parent) if entries else {}).items():
        forecasts = recipe.build()
        assert isinstance(forecasts, Forecasts)
        model = SuppliedForecasts(name, forecasts._without_refusal(), panel, lag=0)
        row = len(panel.returns)
        covered = model.coverage([row])[0]
        facts: Facts = []
        for key, files in model.source.parts.items():
            facts += [(key, str(forecasts._sources[key].path)), *_reading(files)]
        assets = panel.returns.columns
        lacking = f"; it lacks {some_of(assets[~covered])}" if not covered.all() else ""
        variances = model.at(row, np.flatnonzero(covered)).diagonal() * panel.periods_per_year
        age = "any age" if model.max_age is None else f"up to {counted(model.max_age, 'row')} old"
        facts += [
            ("forecasts", f"{_span(model.source.dates)}, used when {age}"),
            ("latest", model.newest()),
            ("assets", f"the latest has {covered.sum()} of the data's {len(assets)}{lacking}"),
            ("risk", f"{np.median(variances) ** 0.5:.1%} a year for its median asset"),
        ]
        log = EventLog()
        model.note_cautions(log)
        yield name, facts + [("note", text) for text in log.notes]


def path_facts(path: Path, keys: dict[str, Any]) -> Facts | None:
    """The facts of a path with {date} in it; of any other, None unless it is a risk model's."""
    if "{date}" in str(path):
        return _facts(path, keys, list(_READERS))
    if found := _DATE.search(path.name) or _DATE.search(path.parent.name):
        with suppress(ValueError):
            date = pd.Timestamp(re.sub(r"\D", "", found[0]))
            return _facts(Path(str(path).replace(found[0], "{date}")), keys, list(_READERS), date)
    with suppress(ValueError):
        return _facts(path, keys, ["a covariance matrix"])
    return None


def _facts(path: Path, keys: dict[str, Any], kinds: list[str], date: Any = None) -> Facts:
    source = check_model(keys | {"path": path}, SideSource)
    errors = []
    for kind in kinds:
        files = DatedFiles(source, "days")
        date = files.dates[-1] if date is None else date
        try:
            table = pd.DataFrame(_READERS[kind](files, date))
        except DataError as error:
            errors.append(error)
            continue
        if errors and set(table.index) & set(table.columns) - set(map(str, range(table.shape[1]))):
            break  # a faulty matrix, which would pass for exposures
        facts = [("path", str(path)), ("forecasts", _span(files.dates))]
        facts.append(("values", f"{kind}, {len(table):,} × {table.shape[1]:,} on {label(date)}"))
        facts.append(("rows", some_of(table.index)))
        if kind == "exposures":
            facts.append(("factors", some_of(table.columns)))
        return facts + _reading(files) + [("note", text) for _, text in files.cautions]
    raise errors[0]


def _reading(files: DatedFiles) -> Facts:
    return [(f"  {topic}", statement) for topic, statement in files.reading.items()]


def _span(dates: pd.Index) -> str:
    return f"{len(dates):,}, from {label(dates[0])} to {label(dates[-1])}"
