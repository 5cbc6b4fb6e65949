"""A list of holdings as an issuer or a custodian gives it: its columns, cash, totals and lots."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from covrank.data._cells.notation import asset_names, is_missing, matching, unescaped
from covrank.data._cells.numbers import read_finite
from covrank.data._cells.words import CURRENCIES, CURRENCY_NAMES, FIELD_NAMES, ROW_NUMBERS, key
from covrank.data._errors import DataError, counted, listed, quoted
from covrank.data._files.grid import Grid
from covrank.data._layout.totals import find_totals, names_a_total
from covrank.data._log import Log
from covrank.data._request import Request
from covrank.data._table.date_columns import column_named
from covrank.data._table.table import RawTable

_WHOLE = "(?:net|total)*(?:assets?|nav|portfolio|fund|account|acct|marketvalue|holdings?)"
# What a column holds, by the key of its heading. The first pattern that a column fits decides.
_HEADINGS = {
    "weight": [
        "%?(?:portfolio|fund|holding|market|current|position|etf)?"
        "(?:weight(?:ing)?s?|wg?t|gewicht(?:ung)?|poids|ponderation|peso|allocation)(?:in)?%?",
        f"%(?:of)?{_WHOLE}|{_WHOLE}%",
    ],
    "shares": [
        "(?:(?:no|number)(?:of)?)?(?:shares?|units|quantity|qty)(?:held|owned|par|parvalue)?",
        "positions?|holdings?|nominal|stucke?|stuckzahl|anzahl|bestand|quantite",
    ],
    "price": [
        "(?:market|mkt|last|current|clos(?:e|ing)|share|unit|local)?(?:price|px)(?:local)?",
        "last|close|kurs|cours",
    ],
    "value": [
        "(?:base|local)?(?:market|mkt|current|position|total)(?:value|val)(?:base|local|[a-z]{3})?",
        "value|mv|amount|marktwert|kurswert|wert|valeur",
    ],
    "lot": ["(?:round|board|min|minimum)?lot(?:size)?|tradingunit"],
}
_CODES = "|".join(CURRENCIES)
_CASH = re.compile(
    r"(?i).*\bmoney market\b.*|(?=.*(?:cash|dollar|euro|barmittel|kasse|liquidit))"
    rf"(?:\W|_|cash|and|or|{_CODES}|u\.?s|dollars?|euro|total|net|other|assets|balance"
    r"|equivalents?|investments?|sweep|account|collateral|margins?|derivatives|barmittel|kasse"
    r"|liquidit(?:y|ät|és?))*"
)
_AS_OF = re.compile(
    "(?:asof|asat|holdings?|position|report|valuation|statement)?(?:date|datum)|asof"
)
_DERIVATIVE = re.compile(r"(?i)(?:fx )?(?:futures?|options?|swaps?|forwards?)")
_SIDES = ("side", "longshort", "ls", "direction")  # these headings mark the short positions
_KINDS = ["asset", "cash", "other"]
_ROUNDING = 0.01  # weights from a statement have few digits
_MOST_LEVERAGE = 10  # a larger sum is one of percentages, or of amounts


def names_weights(heading: str) -> bool:
    return any(re.fullmatch(pattern, _word(heading)) for pattern in _HEADINGS["weight"])


def lists_holdings(table: RawTable, request: Request) -> bool:
    """Whether a table that may list holdings has a line for each, with numbers where asked."""
    words = [key(name) for name in table.names]
    named = [j for j, word in enumerate(words) if word == key(request.source.field or "") != ""]
    labels = any(table.counts[1][j] > table.counts[0][j] for j in named)
    return request.holdings and not labels and not set(words).intersection(FIELD_NAMES)


def dates_holdings(heading: str) -> bool:
    """Whether a column says as of when the holdings are, and not when one was bought or matures."""
    return _AS_OF.fullmatch(key(heading)) is not None


def names_cash(name: str) -> bool:
    return name in CURRENCIES or _CASH.fullmatch(name) is not None


def read_lines(
    table: RawTable, owner: int, groups: np.ndarray, request: Request, wanted: Collection[str] = ()
) -> pd.DataFrame:
    """The lines of a list of holdings, but for totals, indexed by their places in the table.

    `groups` numbers each line's date. The result has `group`, `asset`, `currency` if it is stated,
    and `kind`: "asset", "cash", or "other" for a derivative or a line without a name. Then comes
    the decimal `weight`; or, if the table has none or "shares" are `wanted`, any of `shares`,
    `price`, `value` and `lot`. A `wanted` heading gives further weights, as "weight HEADING".
    """
    names = [unescaped(name) or f"column {j + 1}" for j, name in enumerate(table.names)]
    columns = _choose_columns(table, names, owner, request, wanted)
    if twice := [names[j] for j in columns.values() if names.count(names[j]) > 1]:
        raise DataError(f"duplicate columns: {listed(twice)}. Name or remove them.")
    request.log.say("columns", listed(names[j] for j in columns.values()))
    lines = _identify(table, owner, columns.values(), request).assign(group=groups)
    read = {role: read_finite(table.body, [j], [names[j]], request) for role, j in columns.items()}
    lines = lines.assign(**{role: numbers.values[:, 0] for role, numbers in read.items()})
    for j in (j for j, name in enumerate(names) if key(name) in _SIDES):
        short = matching(table.body.text([j]), "(?i)s|short")
        signed_roles = [role for role in columns if role not in ("price", "lot")]
        lines.loc[short, signed_roles] = -lines.loc[short, signed_roles].abs()
    lines = _without_totals(lines, list(columns), table.body, request)
    for role, j in columns.items():
        signed = read[role].percent_signs
        lone = len(columns) == 1 and "shares" not in wanted
        # Alone under a heading such as "share" or "value", small numbers are weights all the same.
        if role.startswith("weight") or (lone and _are_weights(lines, role, signed, request)):
            scale = 100 if signed else _scale(lines, role, names[j], request)
            lines[role if role.startswith("weight") else "weight"] = lines.pop(role) / scale
    lines["currency"] = lines["asset"][lines["kind"] == "cash"].map(_currency_in)
    for j in [j for j, name in enumerate(names) if key(name) in CURRENCY_NAMES][:1]:
        cells = pd.Series(table.body.text([j]).to_pylist())
        lines["currency"] = cells.where(cells.str.isalpha(), lines["currency"])
    lines = _without_copies(lines, request.log)
    if unwanted := [name for name in lines["asset"].unique() if not request.wants(name)]:
        kept = (lines["kind"] == "cash") & ~lines["asset"].isin(request.source.exclude)
        lines = lines[kept | ~lines["asset"].isin(unwanted)]
    cash = lines["asset"][lines["kind"] == "cash"].unique()
    if cash := [name for name in cash if "cash" not in name.casefold()]:
        request.log.warn(f"Counted as cash: {listed(cash, 4)}.", "cash")
    return lines


def market_values(lines: pd.DataFrame) -> pd.Series:
    """Each line's value in its own currency: as it is stated, or else from its shares and price."""
    shares, price, value = (
        lines.get(role, np.nan * lines["group"]) for role in ("shares", "price", "value")
    )
    cash = (shares.fillna(1) * price.fillna(1)).where(lines["kind"] == "cash")
    return value.fillna(shares * price).fillna(cash).mask(shares == 0, value.fillna(0.0))


def dated_weights(lines: pd.DataFrame, log: Log) -> pd.Series:
    """The weights of the lines that are assets. What they leave of their date's capital is cash."""
    if "weight" in lines:
        weights = lines["weight"]
    else:
        values = market_values(lines)
        if len(unpriced := lines["asset"][values.isna()].unique()):
            raise DataError(f"it has no weight, market value or price for {listed(unpriced)}.")
        weights = values / values.groupby(lines["group"]).transform("sum")
        log.warn("The weights are shares of the market values, taken as of one currency.", "values")
    if len(blank := lines["asset"][weights.isna() & (lines["kind"] == "asset")].unique()):
        log.warn(f"Listed without a weight, and taken as not held then: {listed(blank)}.", "blank")
    if len(other := lines["asset"][(lines["kind"] == "other") & (weights != 0)].unique()):
        log.warn(f"Counted as cash, as no asset is named: {listed(other, 4)}.", "cash")
    return weights[lines["kind"] == "asset"]


def _currency_in(name: str) -> str | None:
    spelt = re.sub(r"U\W*S\W+DOLLARS?", "USD", name.upper()).replace("EURO", "EUR")
    return next((word for word in re.findall("[A-Z]+", spelt) if word in CURRENCIES), None)


def _word(heading: str) -> str:
    return key(re.sub("(?i)percent(?:age)?|pct|prozent", "%", heading))


def _choose_columns(
    table: RawTable, names: list[str], owner: int, request: Request, wanted: Collection[str]
) -> dict[str, int]:
    """The columns to read, by what they hold."""
    n_numbers, n_words = table.counts
    usable = [j for j in range(table.width) if j != owner and j not in table.date_columns]
    usable = [j for j in usable if n_numbers[j] or n_words[j]]
    found: dict[str, int] = {}
    for role, patterns in _HEADINGS.items():
        fitting = [j for each in patterns for j in usable if re.fullmatch(each, _word(names[j]))]
        found |= {role: fitting[0]} if fitting else {}
    if "trade" in names:  # in a list of orders, the value is that of the trade
        found.pop("value", None)
    if request.source.field is not None:
        chosen = column_named(request.source.field, [names], table.width, "column")
        if "shares" not in wanted:
            return {"value" if found.get("value") == chosen else "weight": chosen}
        found["shares"] = chosen
    amounts = {role: j for role, j in found.items() if role != "weight"}
    if "shares" in wanted:
        if "shares" not in amounts:
            raise DataError(
                f"none of {listed(names, 12)} is known to hold shares. Name one in `column`."
            )
        return amounts
    numeric = [j for j in usable if n_numbers[j] >= n_words[j]] or usable
    numeric = [j for j in numeric if j or key(table.names[0]) not in ("", *ROW_NUMBERS)]
    if len(numeric) == 1 and not amounts:
        return {"weight": numeric[0]}
    own = {f"weight {names[j]}": j for j in usable if names[j] in wanted}
    if own or "weight" in found:
        return own | ({"weight": found["weight"]} if "weight" in found else {})
    if "value" in found or "shares" in found:
        return amounts
    raise DataError(
        f"none of {listed(names, 12)} is known to hold weights, market "
        'values, or shares and prices. Name the weights in `column`, or set layout = "transposed".'
    )


def _identify(table: RawTable, owner: int, read: Collection[int], request: Request) -> pd.DataFrame:
    """The `asset` and the `kind` of each line. One without a name goes by its description."""
    body = table.body
    codes, distinct = body.encoded(owner)
    names = np.array(_respelled(asset_names(distinct.to_pylist()), request), dtype=object)
    assets = names[codes]
    kinds = np.zeros(len(body), dtype=int)
    doubtful = np.array([name not in request.known or names_cash(name) for name in names])
    rows = np.flatnonzero(doubtful[codes])
    skipped = {owner, *read, *table.date_columns}
    skipped |= {j for j, name in enumerate(table.names) if key(name) in (*CURRENCY_NAMES, "fund")}
    texts = [
        j for j in np.flatnonzero(table.counts[1] > table.counts[0]).tolist() if j not in skipped
    ]
    cells = [body.select(rows).text([j]).to_pylist() for j in texts]
    found: dict[tuple[str, ...], tuple[str, str]] = {}
    for row, line in zip(rows, zip(assets[rows], *cells, strict=True), strict=True):
        if line not in found:
            found[line] = _identity(line[0], line[1:], request.known)
        assets[row], kind = found[line]
        kinds[row] = _KINDS.index(kind)
    return pd.DataFrame(
        {"asset": pd.Series(assets, dtype=object), "kind": pd.Categorical.from_codes(kinds, _KINDS)}
    )


def _identity(name: str, cells: tuple[str, ...], known: Collection[str]) -> tuple[str, str]:
    texts = [cell for cell in cells if not is_missing(cell)]
    described_as_cash = any(map(_CASH.fullmatch, texts))
    if name in known:  # such as the ticker CASH, or USD among currencies
        return (f"{name} (cash)", "cash") if described_as_cash else (name, "asset")
    unnamed = is_missing(name) and not name.isalpha()
    name = next(iter(texts), name) if unnamed else name
    if any(map(_DERIVATIVE.fullmatch, texts)):
        return name, "other"
    if described_as_cash or (known and names_cash(name)):
        return name, "cash"
    return name, "other" if unnamed else "asset"


def _respelled(names: list[str], request: Request) -> list[str]:
    """As the data spells them, where only one of its assets can be meant: BRK-B for BRK.B."""

    def folded(name: str) -> str:
        return re.sub(
            r" u[a-z]( equity)?$|^0+(?=\d+$)|[\s./_-]",
            "",
            unicodedata.normalize("NFKC", name).casefold(),
        )

    if request.known.issuperset(names):
        return names
    spellings = {folded(name): name for name in request.known}
    counts = Counter(map(folded, request.known))
    as_written = {*request.known, *request.source.exclude, *(request.source.assets or ())}
    changed = {
        name: spellings[folded(name)]
        for name in names
        if counts[folded(name)] == 1
        and not (name in as_written or names_cash(name) or names_a_total(name))
    }
    if changed:
        pairs = listed((f"{old} as {new}" for old, new in changed.items()), 4)
        request.log.warn(f"Read as the data spells them: {pairs}.", "respelled")
    return [changed.get(name, name) for name in names]


def _without_totals(
    lines: pd.DataFrame, roles: list[str], body: Grid, request: Request
) -> pd.DataFrame:
    """Nor the lines that have no number and name no asset of the data, such as headings."""
    strangers = ~lines["asset"].isin(request.known)
    if not strangers.any():
        return lines
    blank = lines[roles].isna().all(axis=1)
    named = lines["asset"].isin(list(filter(names_a_total, lines["asset"][strangers].unique())))
    amounts = lines["value" if "value" in roles else roles[0]]
    totals = named & (
        blank | np.isclose(amounts, 1, _ROUNDING) | np.isclose(amounts, 100, _ROUNDING)
    )
    if "shares" in roles:  # a sum of several assets has no price
        totals = named & lines[[role for role in roles if role != "lot"]].isna().any(axis=1)
        totals &= (lines["asset"] != "") | blank
    for _, group in lines[lines["group"].isin(lines["group"][named & ~totals])].groupby("group"):
        rows = group.index
        totals[rows] |= find_totals(amounts[rows].to_numpy()[None], named[rows].to_numpy())
    if totals.any():
        shown = listed(lines["asset"][totals].replace("", "a row without a name").unique())
        request.log.warn(f"Left out of the holdings, as a total: {shown}.", "totals")
    lines = lines[~(totals | (blank & strangers))].copy()
    for row in lines.index[lines["asset"] == ""]:
        raise DataError(f"{body.place(row)} names no asset. Mend it, or set `asset_column`.")
    return lines


def _are_weights(lines: pd.DataFrame, role: str, signed: int, request: Request) -> bool:
    gross = np.bincount(lines["group"], lines[role].abs().fillna(0)).max(initial=0)
    return bool(signed or request.source.unit == "percent" or gross <= _MOST_LEVERAGE)


def _scale(lines: pd.DataFrame, role: str, heading: str, request: Request) -> int:
    """100 if weights without signs are in percent: by `unit`, by their heading or by their sum."""
    if "unit" in request.source.model_fields_set:
        return 100 if request.source.unit == "percent" else 1
    total = lines[role].groupby(lines["group"]).sum().median()
    if "%" in _word(heading):
        # A spreadsheet shows 0.05 as 5%, and stores it as 0.05.
        percent = abs(total - 1) > 2 * _ROUNDING
        if not percent:
            told = f"{quoted(heading)} adds up to 1, and is read as decimals. `unit` settles it."
            request.log.warn(told, "weights_unit")
    else:
        percent = names_weights(heading) and 90 <= total <= 110
    request.log.say("weights", "in percent" if percent else "in decimals")
    return 100 if percent else 1


def _without_copies(lines: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Lines of one asset are lots, unless they take the weights past 100%."""
    again = lines.duplicated(["group", "asset"])
    if not again.any():
        return lines
    again &= lines["kind"] == "asset"

    def beyond(most: float) -> pd.Series:
        sums = lines.filter(regex="^weight").groupby(lines["group"]).transform("sum")
        sums = sums.where(sums <= _MOST_LEVERAGE, sums / 100)  # percentages that stand as they are
        return again & (sums > most).any(axis=1)

    if (copies := beyond(1 + _ROUNDING) & lines.duplicated()).any():
        told = f"Read once: {counted(copies.sum(), 'row')} that only repeat another."
        log.warn(told, "repeated_rows")
        lines, again = lines[~copies], again[~copies]
    if len(twice := lines["asset"][beyond(1 + 10 * _ROUNDING)].unique()):
        raise DataError(
            f"it repeats {listed(twice, 4)}, and its weights add up to well over 100%. If it holds "
            "several portfolios, keep one with `where`."
        )
    if len(lots := lines["asset"][again].unique()):
        log.warn(f"Listed more than once, and added up as lots: {listed(lots)}.", "lots")
    return lines
