"""Which of an asset's fields to read."""

import re
from collections import Counter

from covrank.data._cells.words import Role, key, role
from covrank.data._errors import DataError, counted, listed, not_among, quoted
from covrank.data._log import Log
from covrank.data._request import Request

PRICE_ROLES = (Role.ADJUSTED, Role.CLOSE)
RETURN_ROLES = (Role.TOTAL_RETURN, Role.PRICE_RETURN)

# The last trade is not the closing auction, and CSMAR's "nd" is without dividends.
_SECOND_BEST = re.compile("(px)?last(price)?|price|adjprcnd")
_REMARKS = {
    Role.ADJUSTED: "adjusted",
    Role.CLOSE: "not marked as adjusted for splits and dividends",
    Role.PRICE_RETURN: "a return without dividends",
}


def is_field(label: str, wanted: str) -> bool:
    return label == wanted or key(label) == key(wanted) != ""


def best_field(fields: list[str], request: Request) -> str | None:
    """The field that the config names, or else the best of the wanted kind."""
    if (wanted := request.source.field) is not None:
        fitting = [field for field in fields if is_field(field, wanted)]
        return wanted if wanted in fields else next(iter(fitting), None)
    if request.kind == "values":
        return fields[0] if len(fields) == 1 else None
    if request.kind is None:
        unfit: tuple[Role, ...] = ()
    else:
        unfit = RETURN_ROLES if request.kind == "prices" else PRICE_ROLES
    logs = request.kind == "log_returns"
    ranks = {
        field: (held, ("log" in key(field)) != logs, bool(_SECOND_BEST.fullmatch(key(field))))
        for field in fields
        if (held := role(field)) not in (None, Role.OTHER, *unfit)
    }
    if not ranks and len(fields) == 1 and role(fields[0]) is not Role.OTHER:
        return fields[0]  # its values will show whether they are of this kind
    return min(ranks, key=ranks.__getitem__, default=None)


def no_field(fields: list[str], request: Request) -> DataError:
    if not fields:
        return DataError("it has dates and names, but no column of numbers. Export it with one.")
    if (wanted := request.source.field) is not None:
        setting = "column" if getattr(request.source, "column", None) else "field"
        return DataError(f"there is no `{setting}` {quoted(wanted)}. {not_among(wanted, fields)}")
    fields = list(dict.fromkeys(fields))
    if request.kind == "values":
        return DataError(f"each asset has the fields {listed(fields, 12)}. Name one in `column`.")
    usable = [field for field in fields if role(field) in PRICE_ROLES + RETURN_ROLES]
    if usable:
        kind = "prices" if role(usable[0]) in PRICE_ROLES else "returns"
        return DataError(
            f'`kind` is "{request.kind}", but the field {quoted(usable[0])} holds {kind}. '
            f'Set kind = "{kind}", or name another in `field`.'
        )
    return DataError(
        f"none of the fields {listed(fields, 12)} is known to hold prices or returns. Name one "
        'in `field`; or, if these are assets, set layout = "wide".'
    )


def describe_fields(fields: Counter[str], log: Log) -> None:
    for field, n_assets in fields.most_common(5):
        held = role(field)
        remark = f", {_REMARKS[held]}" if held in _REMARKS else ""
        share = f" for {counted(n_assets, 'asset')}" if len(fields) > 1 else ""
        if field:
            log.say("field", f"{quoted(field)}{share}{remark}")
    roles = {role(field) for field in fields}
    if Role.ADJUSTED in roles and len(roles) > 1:
        log.warn("Only some assets have adjusted prices. `field` reads the same field of all.")
