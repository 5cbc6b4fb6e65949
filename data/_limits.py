"""Sizes past which data is refused at once."""

from covrank.data._errors import DataError

MAX_BYTES = 4 * 2**30
MAX_WORKBOOK_BYTES = 2 * 2**30
MAX_SHEET_CELLS = 100_000_000
# Tables of numbers pack about 3 to 1, and nearly empty ones about 100 to 1.
MAX_PACKING_RATIO = 500
MAX_ASSETS = 50_000
MAX_COLUMNS = 300_000
MAX_ROWS = 1_000_000
MAX_CELLS = 500_000_000


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"it holds more than {MAX_BYTES / 2**30:g} GiB, unpacked, which is the limit. "
            "Keep fewer columns or dates in it."
        )


def check_workbook(size: int, n_cells: int) -> None:
    if size > MAX_WORKBOOK_BYTES or n_cells > MAX_SHEET_CELLS:
        raise DataError(
            f"the limit for a workbook is {MAX_WORKBOOK_BYTES / 2**30:g} GiB, unpacked, and "
            f"{MAX_SHEET_CELLS:,} cells in a sheet, empty ones included. Save the table as CSV."
        )


def swells(unpacked: int, packed: int) -> bool:
    return unpacked > max(2**26, MAX_PACKING_RATIO * packed)


def check_packing(unpacked: int, packed: int) -> None:
    """Refuse an archive that swells as no table does, before it fills the memory."""
    check_bytes(unpacked)
    if swells(unpacked, packed):
        raise DataError(
            f"it unpacks to more than {MAX_PACKING_RATIO} times its size, which is the limit. "
            "If it is a table, unpack it first."
        )


def check_cells(n_cells: int) -> None:
    if n_cells > MAX_CELLS:
        raise DataError(
            f"it has {n_cells:,} cells, and the limit is {MAX_CELLS:,}. "
            "Keep fewer columns or dates in it."
        )


def check_grid(n_rows: int, n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise DataError(f"it has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}.")
    check_cells(n_rows * n_columns)


def check_rows(n_rows: int) -> None:
    if n_rows > MAX_ROWS:
        raise DataError(f"it has {n_rows:,} rows of returns, and the limit is {MAX_ROWS:,}.")


def check_shape(n_rows: int, n_assets: int) -> None:
    if n_assets > MAX_ASSETS:
        raise DataError(
            f"it has {n_assets:,} assets, and the limit is {MAX_ASSETS:,}. "
            "Choose some with `assets`."
        )
    check_rows(n_rows)
    check_cells(n_rows * n_assets)
