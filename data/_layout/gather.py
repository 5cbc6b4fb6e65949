"""From a path to the values in all its files."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from covrank.data._cells.words import key
from covrank.data._errors import DataError, counted, listed, naming, not_among
from covrank.data._files.locate import Document, find_documents
from covrank.data._layout.fields import describe_fields
from covrank.data._layout.file_names import Stem, date_in_name, split_stem, with_periods_joined
from covrank.data._layout.long import (
    find_asset_column,
    lists_assets,
    read_long,
    warn_of_respellings,
)
from covrank.data._layout.values import Values, join
from covrank.data._layout.wide import read_wide
from covrank.data._limits import check_cells, check_shape
from covrank.data._log import Log
from covrank.data._request import Request
from covrank.data._table.find import find_table
from covrank.data._table.rows import dated, rows_where
from covrank.data._table.sheets import chosen_sheets, naming_sheet
from covrank.data._table.table import Table


def gather_values(request: Request, but: Path | None = None) -> Values:
    """`but` is a file that may lie among the others, and holds no values."""
    source, log = request.source, request.log
    documents = find_documents(source.path, but)
    alone = len(documents) == 1 and source.sheet != "*"
    if len(documents) > 1:
        documents = _wanted(documents, request)
        check_shape(1, len(documents))
        log.say("files", f"{counted(len(documents), 'file')}, joined by date")
    parts: dict[str, Values] = {}
    stems: dict[str, Stem] = {}
    n_cells = 0
    for document in documents:
        stem = split_stem(document, source.path)
        own = request if alone else replace(request, log=Log(), aliases={stem.whole: stem.asset})
        is_the_path = document.name == source.path.name
        with (
            contextlib.nullcontext() if is_the_path else naming(document.name),
            own.log.explaining(),
        ):
            for sheet, values in _read_document(document, alone, own):
                name = f"{document.name} {sheet}".strip()
                parts[name], stems[name] = values, stem
                n_cells += values.frame.size
                check_cells(n_cells)
        if not alone:
            own.log.statements.pop("table", None)
            log.absorb(own.log)
    if not parts and source.where and not request.assets_seen:
        raise DataError("`where` leaves no row.")
    check_names(request)
    if not parts:
        raise DataError("`assets` and `exclude` leave no asset.")
    values = join(parts if alone else with_periods_joined(parts, stems, log), log)
    if values.long:
        warn_of_respellings(values.frame, log)
    describe_fields(values.fields, log)
    return values


def _read_document(
    document: Document, alone: bool, request: Request
) -> Iterator[tuple[str, Values]]:
    for sheet, table in _tables(document, request):
        with naming_sheet(sheet):
            stem = sheet if request.source.sheet == "*" else document.stem
            values = _read_table(table, stem, alone, request)
        if values is not None:
            yield sheet, values


def _tables(document: Document, request: Request) -> Iterator[tuple[str, Table]]:
    """A file of a folder that holds no table is most likely a download that failed."""
    try:
        for sheet, grid in chosen_sheets(document.load(), request):
            with naming_sheet(sheet):
                table = find_table(grid, request)
            yield sheet, table
    except DataError as error:
        if document.name == request.source.path.name:
            raise
        stem = json.dumps(document.stem, ensure_ascii=False)
        mend = f"To go on without this file, remove it or set exclude = [{stem}]."
        raise DataError(f"{error} {mend}") from error.__cause__


def _read_table(table: Table, stem: str, alone: bool, request: Request) -> Values | None:
    if transform_row(table) is not None:
        raise DataError(
            "this is a macroeconomic panel in the layout of FRED-MD, not prices or returns. "
            "It is for `covrank study forecast`, or covrank.data.read_macro."
        )
    if request.source.where:
        table = replace(table, body=rows_where(table.body, table.header, alone, request))
        if not len(table.body):
            return None
    undated = not alone and not table.date_columns and lists_assets(table, request)
    if undated and (date := date_in_name(stem, request.source.date_format)):
        request.log.say("dates", "from the names of the files")
        table = dated(table, date)
    if (asset_column := find_asset_column(table, request)) is not None:
        return read_long(table, asset_column, request)
    return read_wide(table, stem, alone, request)


def transform_row(table: Table) -> list[str] | None:
    """The row of transformation codes that marks the layout of FRED-MD."""
    marked = (row for row in table.header if key(row[0]) in ("transform", "tcode", "tcodes"))
    return next(marked, None)


def _wanted(documents: list[Document], request: Request) -> list[Document]:
    """Files named after an unwanted asset are not opened."""
    stems = {document.stem for document in documents}
    if request.source.assets is not None and stems.issuperset(request.source.assets):
        return [document for document in documents if request.wants(document.stem)]
    excluded = stems.intersection(request.source.exclude)
    request.assets_seen.update(dict.fromkeys(excluded))
    return [document for document in documents if document.stem not in excluded]


def check_names(request: Request) -> None:
    seen = request.assets_seen
    for setting in ("assets", "exclude"):
        if unknown := [name for name in getattr(request.source, setting) or () if name not in seen]:
            raise DataError(
                f"`{setting}` names {listed(unknown)}, which the data does not have. "
                f"{not_among(unknown[0], seen)}"
            )
