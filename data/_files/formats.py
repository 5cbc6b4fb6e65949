"""Telling formats apart by their first bytes, whatever the file is called."""

import functools
from collections.abc import Callable

from covrank.data._errors import DataError
from covrank.data._files.decode import to_utf8
from covrank.data._files.delimited import split_text
from covrank.data._files.grid import Grid
from covrank.data._files.locate import unpack
from covrank.data._files.matlab import read_matlab
from covrank.data._files.parquet import read_parquet
from covrank.data._files.workbook import open_sheets
from covrank.data._request import Request

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_grids(content: bytes, request: Request) -> dict[str, Callable[[], Grid]]:
    """A way to read each sheet that may be meant. A file without sheets has one, named ""."""
    source, log = request.source, request.log
    content, layers = unpack(content)
    if layers:
        log.say("compression", ", ".join(layers))
    if source.variable is not None and not content.startswith(b"MATLAB "):
        raise DataError("`variable` is set, but this is no MATLAB file. Remove the key.")
    if content.startswith(_WORKBOOKS):
        log.say("format", "workbook")
        return dict(open_sheets(content, source.sheet, source.decimal or "."))
    if source.sheet is not None:
        raise DataError("`sheet` is set, but this is no workbook. Remove the key.")
    if content.startswith(b"PAR1"):
        log.say("format", "Parquet")
        return {"": functools.partial(read_parquet, content)}
    if content.startswith(b"MATLAB "):
        log.say("format", "MATLAB")
        return {"": functools.partial(read_matlab, content, source.variable, log)}
    text = to_utf8(content, source.encoding, log)
    return {"": functools.partial(split_text, text, source.separator, request.labels, log)}
