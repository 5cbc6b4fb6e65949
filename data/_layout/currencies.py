"""The currencies that a table names for its values."""

from collections.abc import Iterable

from covrank.data._cells.notation import is_missing
from covrank.data._cells.words import CURRENCIES, CURRENCY_NAMES, key
from covrank.data._errors import listed
from covrank.data._files.grid import Grid
from covrank.data._log import Log
from covrank.data._table.table import RawTable

# A price in pence or cents has the returns of its currency.
_ALIASES = {"GBX": "GBP", "ZAC": "ZAR", "ILA": "ILS", "RMB": "CNY"}


def currencies_of_rows(names: list[str], body: Grid) -> list[str]:
    """What a column of currencies holds."""
    column = next((j for j, name in enumerate(names) if key(name) in CURRENCY_NAMES), None)
    return [] if column is None else body.encoded(column)[1].to_pylist()


def currencies_of_columns(table: RawTable, columns: list[int]) -> list[str]:
    """What a row of the header, or the columns of text, say of these columns of a wide table."""
    found = []
    for row in table.header:
        labels = [row[j] for j in columns]
        headed = any(key(row[j]) in CURRENCY_NAMES for j in table.date_columns)
        if row is not table.names and (headed or all(label in CURRENCIES for label in labels)):
            found += labels
        for j, name in enumerate(row):
            if key(name) in CURRENCY_NAMES and j not in table.date_columns and table.counts[1][j]:
                found += table.body.encoded(j)[1].to_pylist()
    return found


def warn_of_currencies(found: Iterable[str], log: Log) -> None:
    codes = {code.upper() for code in found if not is_missing(code)}
    currencies = sorted({_ALIASES.get(code, code) for code in codes})
    if len(currencies) > 1:
        log.warn(
            f"The values are in different currencies ({listed(currencies)}), and are not "
            "converted: a portfolio earns these returns only if it hedges. Convert them with a "
            "[currency] table in the config, or keep one currency with `where` or `assets`.",
            "currencies",
        )
