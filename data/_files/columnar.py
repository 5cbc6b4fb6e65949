"""Parquet, Feather and Stata files, with the index and the column levels that pandas stores."""

import ast
import contextlib
import io
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa

from covrank.data._cells.words import ASSETS, key, names_dates
from covrank.data._errors import DataError, parsing, quoted
from covrank.data._files.grid import TypedGrid
from covrank.data._limits import check_bytes, check_grid, check_rows, swells
from covrank.data._log import Log
from covrank.data._source import Source

_STATA_EPOCH = pd.Timestamp("1960-01-01")
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6, "y": 12}  # in a period, by the letter of its format


def read_parquet(content: bytes, source: Source) -> TypedGrid:
    import pyarrow.parquet

    with parsing("Parquet file"):
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        metadata = file.metadata
        _check_size(metadata.num_rows, file.schema_arrow, len(content), source)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        check_bytes(sum(group.total_byte_size for group in groups))
        return _as_grid(file.read())


def read_feather(content: bytes, source: Source) -> TypedGrid:
    import pyarrow.dataset

    with parsing("Feather file"):
        file = pyarrow.dataset.IpcFileFormat().make_fragment(pa.py_buffer(content))
        _check_size(file.count_rows(), file.physical_schema, len(content), source)
        return _as_grid(pa.ipc.open_file(content).read_all())


def read_stata(content: bytes, log: Log) -> TypedGrid:
    with parsing("Stata file"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)  # old files are Latin-1, and read so
        with pd.read_stata(io.BytesIO(content), iterator=True) as file:
            # pandas fails if two codes share a label, and converts only some formats of dates.
            frame = file.read(convert_categoricals=False, convert_dates=False)
            sets = file.value_labels()
        for name, written in zip(frame, getattr(file, "_fmtlist", ()), strict=False):
            if frame[name].dtype.kind not in "if":
                continue
            if found := re.match(r"%-?(?:t([cCdwmqhyb])|d)", written):
                frame[name] = _from_stata_counts(frame[name], found[1] or "d")
            elif names_dates(name) and (unit := _stata_unit(frame[name])):
                log.warn(f"{quoted(name)} has no date format, and is read as {unit} since 1960.")
                letter = "c" if unit == "milliseconds" else unit[0]
                frame[name] = _from_stata_counts(frame[name], letter)
        for name, labelled in zip(frame, getattr(file, "_lbllist", ()), strict=False):
            if labelled in sets:
                codes = frame[name].dropna()
                frame[name] = codes.map(sets[labelled]).astype("string").fillna(codes.astype(str))
        return _as_grid(pa.Table.from_pandas(frame, preserve_index=False))


def _from_stata_counts(column: pd.Series, letter: str) -> pd.Series:
    """Counts since 1960 as dates, by the letter of their format. A period is dated at its end.

    The leap seconds of %tC are not taken off, so such a time is up to half a minute late.
    """
    if letter == "b":
        raise DataError(
            f"{quoted(column.name)} has the format %tb, which counts the days of a business "
            "calendar that is not in the file. Convert it with dofb(), and format it as %td."
        )
    known = column.dropna()
    counts = known.to_numpy(np.int64) - (1960 if letter == "y" else 0)
    if letter in _STATA_MONTHS:
        months = ((counts + 1) * _STATA_MONTHS[letter]).astype("timedelta64[M]")
        dates = np.datetime64(_STATA_EPOCH, "M") + months - np.timedelta64(1, "D")
    elif letter == "w":  # every year has 52 weeks, of which the first starts on 1 January
        years = np.datetime64(_STATA_EPOCH, "Y") + (counts // 52).astype("timedelta64[Y]")
        dates = years + (counts % 52 * 7).astype("timedelta64[D]")
    else:
        steps = counts.astype("timedelta64[D]" if letter == "d" else "timedelta64[ms]")
        dates = np.datetime64(_STATA_EPOCH, "D") + steps
    return pd.Series(dates, known.index)


def _stata_unit(column: pd.Series) -> str | None:
    """What a column without a format counts since 1960; None for years, row numbers and such."""
    name = key(column.name)
    counts = column.dropna()
    if counts.empty or (counts % 1).any() or counts.min() in (0, 1) or name in ("week", "wdate"):
        return None
    most_days = (pd.Timestamp.now() - _STATA_EPOCH).days + 366
    if name in ("month", "mdate", "yearmonth") and 12 < counts.max() < most_days / 30:
        return "months"
    if 2100 < counts.max() < most_days:
        return "days"
    return "milliseconds" if 1e11 < counts.max() < most_days * 86_400_000 else None


def _check_size(n_rows: int, schema: pa.Schema, packed: int, source: Source) -> None:
    """Only a long table may have more rows than a panel, and its prices do not pack to nothing."""
    check_grid(n_rows, len(schema))
    keys = [
        field
        for field in schema
        if not pa.types.is_floating(field.type)
        or key(field.name) in ASSETS
        or names_dates(field.name)
    ]
    may_be_long = len(schema) > 2 and (len(keys) > 1 or source.asset_column is not None)
    if not may_be_long or swells(8 * n_rows * len(schema), packed):
        check_rows(n_rows)


def _as_grid(table: pa.Table) -> TypedGrid:
    if not table.num_rows or not table.num_columns:
        raise DataError("it holds no rows.")
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    names = table.column_names
    order = sorted(range(len(names)), key=lambda j: names[j] not in index)
    levels = [_levels(names[j]) for j in order]
    depth = max(map(len, levels))
    header = [
        [each[level] if level < len(each) else "" for each in levels] for level in range(depth)
    ]
    return TypedGrid.of(header, [_plain(table.column(j).combine_chunks()) for j in order])


def _levels(name: str) -> list[str]:
    """pandas writes a column of several levels under the name "('Close', 'AAPL')"."""
    if name.startswith("('") and len(name) < 1000:
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            return [str(level) for level in ast.literal_eval(name)]
    return ["" if name.startswith("__index_level_") else name.strip()]


def _plain(column: pa.Array) -> pa.Array:
    """The column in a type that can be written as text."""
    if pa.types.is_dictionary(column.type):
        return _plain(column.dictionary).take(column.indices)
    if column.type in (pa.string_view(), pa.binary_view()):
        return column.cast(pa.large_string())
    if column.type == pa.float16():
        return column.cast(pa.float64())
    if isinstance(column.type, pa.BaseExtensionType):  # such as periods
        return pa.array(column.to_pandas().astype(str))
    if pa.types.is_nested(column.type) or column.type in (pa.binary(), pa.large_binary()):
        return pa.array(column.to_pandas().astype(str), pa.large_string())
    return column
