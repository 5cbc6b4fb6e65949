"""The tables of a run as CSV, Parquet and JSON files, in this format and in earlier ones."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from covrank._errors import ConfigError
from covrank._market import events
from covrank._store.folder import check_destination, holds, put_texts
from covrank.reports import RunTables, csv_text, unescape_cell

FORMAT_VERSION = 4
_NAMES = {
    *("run.json", "summary.csv", "returns.csv", "events.csv", "weights.parquet"),
    *("report.html", "ranking.md", "ranking.tex"),
}
# With the format that brought each: CSV files of names and figures, and Parquet files.
_JUDGED = {"scores": 2, "calibration": 2, "tests": 3}
_STACKED = {"losses": 2, "standardised": 2, "funds": 3, "fund_sd": 3}  # mappings to dated frames
_FIRST = ("details", "gross_returns", "rebalances", "universe", "fits", "loadings", "validation")
_PARQUET = dict.fromkeys(_FIRST, 1) | {"decisive": 2} | _STACKED
# Events had no cause before format 4, so this is the one place that derives it from the wording
# that was released. For each kind, the first pattern that is found gives the cause.
_CAUSES = {
    "note": {
        "units seem": "units",
        "model from files lacked": "not_covered",
        "weight outside the universe": "fund_outside",
        "holds nothing in the universe": "fund_idle",
        "^Side tables without dates": "side_undated",
        "^Side table .* is unused": "side_unused",
        "^Side table .* has (long gaps|no new weights)": "side_stale",
        "^Side table .* has no return on": "side_closed",
        "^Side table .* has no value for": "side_lacks_assets",
        "^Side table": "side_reading",
    },
    "limit": {"kept the signal": "signal"},
    "closed": {"compound this row": "skipped", "fill in its returns": "filled"},
    "gap": {"^no row in the": "calendar"},
}
# The detail of these kinds starts with the cause, and a colon.
_NAMED_FIRST = ("masked", "warning")


def run_files(folder: Path) -> list[Path]:
    """The files that a run writes there."""
    tables = [f"tables/{name}.parquet" for name in (*_PARQUET, "investable")]
    return [folder / name for name in (*_NAMES, *(f"{name}.csv" for name in _JUDGED), *tables)]


def check_run_folder(folder: Path) -> None:
    """Refuse a folder that a run cannot be written to without harm."""
    check_destination(folder, _NAMES, [f"tables/{name}.parquet" for name in _FIRST])
    for name, version in _JUDGED.items():  # in an earlier format, such a file is the user's
        marks = [f"tables/{table}.parquet" for table in _STACKED if _STACKED[table] == version]
        check_destination(folder, [f"{name}.csv"], marks)


def write_tables(run: RunTables, investable: pd.DataFrame, folder: Path) -> None:
    """Write all that `read_tables` needs, but for the weights, into an empty folder."""
    texts = {
        "run.json": json.dumps(run.meta, indent=2, allow_nan=False) + "\n",
        "summary.csv": csv_text(run.summary),
        "returns.csv": csv_text(run.returns),
        "events.csv": csv_text(run.events.set_index("date")),
        **{f"{name}.csv": csv_text(getattr(run, name).set_index("estimator")) for name in _JUDGED},
    }
    put_texts(folder, texts)
    (folder / "tables").mkdir()
    for name in _PARQUET:
        table = getattr(run, name)
        if name in _STACKED:
            table = pd.concat(table, names=["name"]) if table else pd.DataFrame()
        table.to_parquet(folder / "tables" / f"{name}.parquet")
    # Transposed to one column, as any text may name an asset and thousands of columns are slow.
    flags = pd.DataFrame({"investable": list(investable.to_numpy().T)}, index=investable.columns)
    flags.to_parquet(folder / "tables" / "investable.parquet")
    pa.default_memory_pool().release_unused()  # The page is drawn next, and needs the room.


def require_run(folder: Path) -> None:
    """Refuse a folder that holds no run."""
    if not holds(folder, "run.json"):
        raise ConfigError(
            f"{folder} is not a run folder: it has no run.json. `covrank run` makes one."
        )


def read_tables(folder: Path, locate: Callable[[str], Path]) -> dict[str, Any]:
    """The fields of a `Result`. `locate` gives the path of each file of `folder`."""
    name = ""

    def path(file: str) -> Path:
        nonlocal name
        name = file
        return locate(file)

    try:
        tables: dict[str, Any] = {"meta": json.loads(path("run.json").read_text(encoding="utf-8"))}
        version = tables["meta"]["format_version"]
        if version > FORMAT_VERSION:
            raise ConfigError(
                f"{folder} has format version {version}, and this covrank reads up to "
                f"{FORMAT_VERSION}: upgrade covrank"
            )
        for table in (table for table, since in _PARQUET.items() if since <= version):
            stored = pd.read_parquet(path(f"tables/{table}.parquet"))
            tables[table] = _unstacked(stored) if table in _STACKED else stored
        dates, labels = tables["gross_returns"].axes
        traded = pd.Index(tables["rebalances"]["date"].unique(), name="date")
        flags = pd.read_parquet(path("tables/investable.parquet"))["investable"]
        tables["investable"] = pd.DataFrame(np.column_stack(flags), traded, flags.index)
        tables["summary"] = _read_summary(path("summary.csv"), tables["details"], version)
        returns = _read_cells(path("returns.csv")).iloc[:, 1:].to_numpy(float)
        tables["returns"] = pd.DataFrame(returns, dates, labels)
        tables["events"] = _read_events(path("events.csv"), dates, labels, version)
        tables["weights"] = _read_weights(path("weights.parquet"), labels, tables["investable"])
        for table in (table for table, since in _JUDGED.items() if since <= version):
            tables[table] = _read_judged(path(f"{table}.csv"), table, len(labels), version)
    except ConfigError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, pa.ArrowException) as error:
        raise ConfigError(
            f"{folder / name} is missing or damaged ({error}). Run the config again to mend it."
        ) from None
    return tables


def _read_cells(path: Path) -> pd.DataFrame:
    """Every cell as text: an asset may be called NA, and not every parser reads floats exactly."""
    return pd.read_csv(path, dtype=object, na_filter=False)


def _read_summary(path: Path, details: pd.DataFrame, version: int) -> pd.DataFrame:
    cells = _read_cells(path)
    cells.index = cells.pop("estimator").map(unescape_cell)
    cells["in_mcs"] = cells["in_mcs"] == "True"
    summary = cells.mask(cells == "").astype(float).astype({"in_mcs": bool, "failures": "int64"})
    summary = summary.loc[details.index].set_axis(details.index)
    if version < 3:
        summary["annual_turnover"] = details["annual_turnover"]
        summary["annual_cost"] = details["gross_avg"] - summary["avg"]
    return summary


def _read_judged(path: Path, table: str, estimators: int, version: int) -> pd.DataFrame:
    """The columns that a later format added are empty."""
    cells = _read_cells(path)
    blank = RunTables.blank(table)
    if version < FORMAT_VERSION:
        cells = cells.reindex(columns=blank.columns, fill_value="")
    columns = {}
    for name, dtype in blank.dtypes.items():
        if dtype.kind == "f" or name == "zone":
            columns[name] = cells[name].mask(cells[name] == "")
        elif dtype.kind == "b":
            columns[name] = cells[name] == "True"
        else:
            columns[name] = cells[name].map(unescape_cell)
    # A row for each estimator and each of something else; or two for each but the reference.
    rows = 2 * (estimators - 1) if table == "tests" else estimators * cells.iloc[:, 1].nunique()
    cut_short = cells.empty and not path.read_bytes().endswith(b"\n")
    if cut_short or len(cells) not in (0, rows):
        raise ValueError("it lacks some rows")
    return pd.DataFrame(columns).astype(blank.dtypes)


def _unstacked(stacked: pd.DataFrame) -> dict[str, pd.DataFrame]:
    names = stacked.index.get_level_values(0)
    return {name: stacked[names == name].droplevel(0) for name in names.unique()}


def _read_events(path: Path, dates: pd.Index, labels: pd.Index, version: int) -> pd.DataFrame:
    table = _read_cells(path).map(unescape_cell)
    if version < 4:
        table = _with_causes(table, labels)
    parse = pd.Timestamp if isinstance(dates, pd.DatetimeIndex) else int
    for column in ("date", "until"):
        table[column] = [parse(cell) if cell else None for cell in table[column]]
    return events.typed(table[events.COLUMNS], dates)


def write_weights(weights: dict[str, pd.DataFrame], investable: pd.DataFrame, folder: Path) -> None:
    """A row for each asset that may be held; written one estimator at a time, to spare memory."""
    rows, columns = np.nonzero(investable.to_numpy())
    dates = pa.array(investable.index.to_numpy()[rows])
    assets = pa.DictionaryArray.from_arrays(columns.astype(np.int32), list(investable.columns))
    zeros = np.zeros(len(rows), dtype=np.int32)
    text = pa.dictionary(pa.int32(), pa.string())
    schema = pa.schema({"date": dates.type, "estimator": text, "asset": text, "weight": "float64"})
    path = folder / "weights.parquet"
    with parquet.ParquetWriter(path, schema, store_schema=False, compression="zstd") as writer:
        for label, frame in weights.items():
            labels = pa.DictionaryArray.from_arrays(zeros, [label])
            writer.write_table(
                pa.table([dates, labels, assets, frame.to_numpy()[rows, columns]], schema=schema)
            )
    pa.default_memory_pool().release_unused()


def _read_weights(path: Path, labels: pd.Index, like: pd.DataFrame) -> dict[str, pd.DataFrame]:
    with path.open("rb") as file:
        table = parquet.read_table(file, read_dictionary=["estimator", "asset"]).to_pandas()
    weights = {}
    for label, held in table.groupby("estimator", observed=True):
        rows = like.index.get_indexer(held["date"])
        columns = like.columns.get_indexer(held["asset"])
        if min(rows.min(), columns.min()) < 0:
            raise ValueError("it has dates or assets that are not this run's")
        values = np.zeros(like.shape)
        values[rows, columns] = held["weight"]
        weights[label] = pd.DataFrame(values, *like.axes, copy=False)
    return {label: weights[label] for label in labels}


def _with_causes(events: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """The events of formats 1 to 3, with the causes that a report reads. Others are left empty.

    A note on the units of forecast files also gets the estimator that its text names.
    """
    events = events.assign(cause=list(map(_cause, events["kind"], events["detail"])))
    for label in labels:
        named = events["detail"].str.startswith(f"In {label!r}, ") & (events["cause"] == "units")
        events.loc[named, "estimator"] = label
    return events


def _cause(kind: str, detail: str) -> str:
    if kind in _NAMED_FIRST:
        name = detail.partition(":")[0]
        return name if name.isidentifier() else ""
    patterns = _CAUSES.get(kind, {})
    return next((cause for text, cause in patterns.items() if re.search(text, detail)), "")
