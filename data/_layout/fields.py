"""Which of an asset's fields to read."""

import re

from covrank.data._cells.words import (
    ADJUSTMENTS,
    DELISTING_RETURNS,
    DIVIDEND_FACTORS,
    SPLIT_FACTORS,
    Role,
    key,
    role,
)
from covrank.data._errors import DataError, counted, listed, not_among, quoted
from covrank.data._layout.values import Values
from covrank.data._request import Request

PRICE_ROLES = (Role.ADJUSTED, Role.CLOSE)
RETURN_ROLES = (Role.TOTAL_RETURN, Role.PRICE_RETURN)

# The last trade is not the closing auction, and CSMAR's "nd" is without dividends.
_SECOND_BEST = re.compile("(px)?last(price)?|price|adjprcnd|unadjusted.*|up|.*net.*")
# A column that is only called a return may have been worked out from raw prices.
_SURELY_TOTAL = re.compile(
    ".*(tot|gesamt|adj|div|dvds|holdingperiod).*|(dly|mth|d|m)?ret|trt1m|.retwd"
)
_SPLIT_ADJUSTED = re.compile("(dly|mth)?retx|.retnd")
_MAY_BE_A_RETURN = re.compile(
    r"(?i)(?<![a-z])(rets?|returns?|rtns?|ts?r|perf|performance)(?![a-z])"
)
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
    fitting = [field for field in fields if role(field) not in (None, Role.OTHER, *unfit)]
    if not fitting and len(fields) == 1 and role(fields[0]) is not Role.OTHER:
        return fields[0]  # its values will show whether they are of this kind

    def rank(field: str) -> tuple[object, ...]:
        word = key(field)
        wrong_kind = ("log" in word) != (request.kind == "log_returns")
        second_best = _SECOND_BEST.fullmatch(word) is not None
        return role(field), wrong_kind, not is_split_adjusted(field), "tot" not in word, second_best

    return min(fitting, key=rank, default=None)


def is_split_adjusted(field: str) -> bool:
    """Whether the vendor's definition of a field rules out an unadjusted split."""
    held = role(field)
    if held is Role.TOTAL_RETURN:
        return _SURELY_TOTAL.fullmatch(key(field)) is not None
    return held is Role.ADJUSTED or _SPLIT_ADJUSTED.fullmatch(key(field)) is not None


def companion_fields(values: Values) -> list[str]:
    """The unread fields that make a total return of the one that was read."""
    closes = all(role(field) is Role.CLOSE for field in values.fields)
    completed = {"ret" if closes else key(field) for field in values.fields}
    factors = SPLIT_FACTORS + DIVIDEND_FACTORS if closes else ()
    return [
        field
        for field in values.unread
        if key(field) in factors or {DELISTING_RETURNS.get(key(field))} == completed
    ]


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
        'in `field`; or, if these are assets, set layout = "wide"; or, if only other files hold '
        "them, narrow `path`."
    )


def describe_fields(values: Values, request: Request) -> None:
    """Say which fields were read, and warn of any that may have been better."""
    fields = values.fields
    log = request.log
    factored = any(key(field) in SPLIT_FACTORS for field in values.companions)
    for field, n_assets in fields.most_common(5):
        held = role(field)
        remark = f", {_REMARKS[held]}" if held in _REMARKS and not factored else ""
        share = f" for {counted(n_assets, 'asset')}" if len(fields) > 1 else ""
        if field:
            log.say("field", f"{quoted(field)}{share}{remark}")
    if values.unread:
        log.say("other fields", listed(values.unread, 12))
    roles = {role(field) for field in fields}
    if Role.ADJUSTED in roles and len(roles) > 1:
        log.warn("Only some assets have adjusted prices. `field` reads the same field of all.")
    if request.source.field is None and request.kind != "values":
        _warn_of_unread(values, roles, request)


def _warn_of_unread(values: Values, roles: set[Role | None], request: Request) -> None:
    unread = [field for field in values.unread if field not in values.companions]
    read = listed(values.fields)
    raw = roles <= {Role.CLOSE, Role.PRICE_RETURN}
    raw = raw and not any(key(field) in DIVIDEND_FACTORS for field in values.companions)
    returns = [
        field
        for field in unread
        if role(field) is Role.TOTAL_RETURN
        or (role(field) is None and _MAY_BE_A_RETURN.search(field))
    ]
    # yfinance lists the dividends and splits that its close already has.
    applied = "stocksplits" in map(key, unread) or not request.source.adjust
    adjustments = [] if applied else [field for field in unread if key(field) in ADJUSTMENTS]
    if raw and returns:
        request.log.warn(
            f"{read} is read, which may lack dividends and splits. If {listed(returns, 3)} is a "
            "total return, name it in `field`, with its `kind`."
        )
    elif raw and adjustments:
        request.log.warn(
            f"{read} is read as it stands, and {listed(adjustments, 3)} is not applied. If it "
            "lacks splits or dividends, export an adjusted price or a total return."
        )
    delisting = [field for field in unread if key(field) in DELISTING_RETURNS]
    if delisting and request.source.adjust and not values.companions:
        request.log.warn(
            f"{listed(delisting)} is not applied, as {read} is not CRSP's RET and may include "
            "it. If it does not, name that column RET."
        )
