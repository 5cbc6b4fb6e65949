"""From a path to the values in all its files."""

import contextlib
import functools
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from covrank.data._cells.clocks import Clock, on_one_clock
from covrank.data._cells.words import CURRENCY_NAMES, key
from covrank.data._errors import DataError, counted, listed, naming, not_among
from covrank.data._files.locate import Document, find_documents
from covrank.data._layout.currencies import warn_of_currencies
from covrank.data._layout.fields import companion_fields, describe_fields
from covrank.data._layout.file_names import Stem, name_files, with_parts_joined
from covrank.data._layout.long import (
    find_asset_column,
    lists_assets,
    read_long,
    warn_of_respellings,
)
from covrank.data._layout.totals import without_totals
from covrank.data._layout.values import Values, join
from covrank.data._layout.wide import read_wide, refuse_named_fields
from covrank.data._limits import check_cells, check_shape
from covrank.data._log import Log
from covrank.data._request import Request
from covrank.data._table.find import find_table
from covrank.data._table.sheets import chosen_sheets, naming_sheet
from covrank.data._table.table import RawTable, dated, rows_where

_NO_DELISTING_RETURN = ("S", "T", "P")  # CRSP's reasons, besides those for any return


def gather_values(request: Request, but: Path | None = None) -> Values:
    """`but` is a file that may lie among the others, and holds no values."""
    source = request.source
    log = request.log
    request = replace(request, clock=Clock(source.timezone))
    documents = find_documents(source.path, but)
    alone = len(documents) == 1 and source.sheet != "*"
    files = list(zip(documents, name_files(documents, source), strict=True))
    if len(files) > 1:
        files = _wanted(files, request)
        check_shape(1, len(files))
        log.say("files", f"{counted(len(files), 'file')}, joined by date")
    parts, stems = _read_files(files, alone, request)
    if request.clock.revise():
        parts, stems = _read_files(files, alone, request)
    if request.clock.intraday and log.offsets:
        if len(log.offsets) < len(parts):
            log.warn(
                "Only some of the files state their time zone. The times of the others are taken "
                "as written: if they are on another clock, add their offsets.",
                "zones",
            )
        if source.timezone is None and not on_one_clock(log):
            log.offsets.clear()
            del log.statements["dates"]
            log.warn(
                "The times are in several zones, and are moved to UTC. `timezone` names another.",
                "zones",
            )
            return gather_values(_with_keys(request, timezone="UTC"), but)
    request.clock.report(log)
    if not parts and source.where and not request.assets_seen:
        raise DataError("`where` leaves no row.")
    check_names(request)
    if not parts:
        raise DataError("`assets` and `exclude` leave no asset.")
    values = join(parts if alone else with_parts_joined(parts, stems, log), log)
    if values.long:
        warn_of_respellings(values.frame, log)
    if not values.labels and not values.companions and source.assets is None:
        values.frame = without_totals(values.frame, log)
    if not any(values.fields) and request.kind != "values" and source.layout is None:
        refuse_named_fields(values.frame.columns.tolist())
    describe_fields(values, request)
    warn_of_currencies(request.currencies, log)
    return values


def _read_files(
    files: list[tuple[Document, Stem]], alone: bool, request: Request
) -> tuple[dict[str, Values], dict[str, Stem]]:
    """The values of each file or sheet, and what its name says."""
    parts: dict[str, Values] = {}
    stems: dict[str, Stem] = {}
    n_cells = 0
    for document, stem in files:
        own = request if alone else replace(request, log=Log(), aliases={stem.whole: stem.asset})
        is_the_path = document.name == request.source.path.name
        with (
            contextlib.nullcontext() if is_the_path else naming(document.name),
            own.log.explaining(),
        ):
            for sheet, table in _tables(document, stem, own):
                with naming_sheet(sheet):
                    named = stem._replace(whole=sheet) if own.source.sheet == "*" else stem
                    values = _read_table(table, named, alone, own)
                if values is not None:
                    name = f"{document.name} {sheet}".strip()
                    parts[name] = values
                    stems[name] = stem
                    n_cells += values.frame.size
                    check_cells(n_cells)
        if not alone:
            own.log.statements.pop("table", None)
            request.log.absorb(own.log)
    return parts, stems


def _tables(document: Document, stem: Stem, request: Request) -> Iterator[tuple[str, RawTable]]:
    """A file of a folder that holds no table is most likely a download that failed."""
    try:
        for sheet, grid in chosen_sheets(document.load(), request):
            with naming_sheet(sheet):
                table = find_table(grid, request)
            yield sheet, table
    except DataError as error:
        if document.name == request.source.path.name:
            raise
        name = json.dumps(stem.whole, ensure_ascii=False)
        mend = f"To go on without this file, remove it or set exclude = [{name}]."
        raise DataError(f"{error} {mend}") from error.__cause__


def _read_table(table: RawTable, stem: Stem, alone: bool, request: Request) -> Values | None:
    if transform_row(table) is not None:
        raise DataError(
            "this is a macroeconomic panel in the layout of FRED-MD, not prices or returns. "
            "It is for `covrank study forecast`, or covrank.data.read_macro."
        )
    if request.source.where:
        body = rows_where(table.body, table.header, alone, request, stem.partitions)
        if not len(body):
            return None
        table = replace(table, body=body)
    if request.source.asset_column in stem.partitions:
        request = _with_keys(request, asset_column=None)
    years_only = [key(table.names[j]) for j in table.date_columns] == ["year"]
    undated = (not alone or table.keyed) and (
        not table.date_columns or (years_only and "date" in stem.partitions)
    )
    if undated and (date := stem.date(lists_assets(table, request), request.source.date_format)):
        request.log.say("dates", "from the names of the files or folders")
        table = dated(table, date)
    elif table.as_of and not table.date_columns:
        request.log.say("dates", "from the title")
        table = dated(table, table.as_of)
    request.currencies.update(v for k, v in stem.partitions.items() if key(k) in CURRENCY_NAMES)
    if (asset_column := find_asset_column(table, request)) is not None:
        read = functools.partial(read_long, table, asset_column)
    else:
        read = functools.partial(read_wide, table, stem.whole, alone)
    values = read(request)
    if values is not None and request.source.adjust and request.kind != "values":
        for field in companion_fields(values):
            missing = (*request.source.missing, *_NO_DELISTING_RETURN)
            own = replace(_with_keys(request, field=field, missing=missing), kind=None, log=Log())
            if (companion := read(own)) is not None:
                values.companions[field] = companion.frame.reindex_like(values.frame).to_numpy()
    return values


def _with_keys(request: Request, **keys: object) -> Request:
    return replace(request, source=request.source.model_copy(update=keys))


def transform_row(table: RawTable) -> list[str] | None:
    """The row of transformation codes that marks the layout of FRED-MD."""
    marked = (row for row in table.header if key(row[0]) in ("transform", "tcode", "tcodes"))
    return next(marked, None)


def _wanted(files: list[tuple[Document, Stem]], request: Request) -> list[tuple[Document, Stem]]:
    """Files named after an unwanted asset are not opened."""
    names = {stem.whole for _, stem in files}
    if request.source.assets is not None and names.issuperset(request.source.assets):
        return [(document, stem) for document, stem in files if request.wants(stem.whole)]
    excluded = names.intersection(request.source.exclude)
    request.assets_seen.update(dict.fromkeys(excluded))
    return [(document, stem) for document, stem in files if stem.whole not in excluded]


def check_names(request: Request) -> None:
    seen = request.assets_seen
    for setting in ("assets", "exclude"):
        if unknown := [name for name in getattr(request.source, setting) or () if name not in seen]:
            raise DataError(
                f"`{setting}` names {listed(unknown)}, which the data does not have. "
                f"{not_among(unknown[0], seen)}"
            )
