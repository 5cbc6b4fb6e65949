"""Why no weights on a universe meet the limits, in words that name the limit and the mend."""

from collections.abc import Sequence

import numpy as np

from covrank._market.events import some_of
from covrank._market.history import Columns
from covrank._portfolio.weights.bounds import Bounds
from covrank._portfolio.weights.region import NEGLIGIBLE, Region
from covrank._portfolio.weights.relaxation import relax
from covrank._portfolio.weights.selection import Holdings, is_ruled_out

_TOLERANCE = NEGLIGIBLE / 10


def refusal(
    low: float,
    high: float,
    gross: float,
    limits: Sequence[Bounds],
    holdings: Holdings,
    columns: Columns,
) -> str | None:
    """The first limit that cannot be met together with those before it, if there is one."""
    n = len(columns)
    if n * low > 1 + _TOLERANCE:
        return (
            f"{n} assets of at least min_weight = {low:g} each sum to {n * low:g}, "
            f"more than 1: use a min_weight of at most 1/{n} = {1 / n:.4g}"
        )
    if n * high < 1 - _TOLERANCE:
        return (
            f"{n} assets of at most max_weight = {high:g} each sum to {n * high:g}, "
            f"less than 1: use a max_weight of at least 1/{n} = {1 / n:.4g}"
        )
    region = Region.of(np.full(n, low), np.full(n, high), 1.0).within(gross, np.zeros(n))
    for limit in sorted(limits, key=lambda limit: limit.on_groups):
        before = region
        region = limit.narrow(region, columns)
        cause = _absent(limit, columns) or (
            _on_groups(limit, before, region)
            if limit.on_groups
            else _on_assets(limit, region, columns)
        )
        if cause:
            return f"{limit.title} {cause}"
    return _on_holdings(holdings, region, high) if holdings.limited else None


def _on_holdings(holdings: Holdings, region: Region, high: float) -> str | None:
    most, least = holdings
    if most * high < 1 - _TOLERANCE:
        return (
            f"max_assets = {most:g} positions of at most max_weight = {high:g} each sum to "
            f"{most * high:g}, less than 1: raise one of the two"
        )
    if not is_ruled_out(region, holdings):
        return None
    keys = [f"max_assets = {most:g}"] * (most < np.inf) + [f"min_position = {least:g}"] * (
        least > 0
    )
    return (
        f"no set of holdings meets {' and '.join(keys)} together with the other limits: loosen one"
    )


def _absent(limit: Bounds, columns: Columns) -> str | None:
    absent = np.setdiff1d(np.arange(len(limit.names)), limit.places[columns])
    if limit.relative_to is not None:  # The index decides which groups need a position.
        active = limit.totals(np.zeros(len(limit.places)))[absent]
        absent = absent[((active < limit.low) | (active > limit.high)) & limit.on_groups]
    elif limit.low <= 0 <= limit.high:
        return None
    if not len(absent):
        return None
    names = some_of([limit.names[place] for place in absent])
    if limit.on_groups:
        return (
            f"asks for a position in {names}, of which no asset can be held then: name the other "
            "groups with only = [...], or change the dates"
        )
    return (
        f"asks for a position in {names}, which cannot be held then: take it off the list, or "
        "change the dates"
    )


def _on_assets(limit: Bounds, region: Region, columns: Columns) -> str | None:
    low = region.low
    high = region.high
    if (low > high).any():
        first = int(np.argmax(low > high))
        return (
            f"and the other limits ask for at least {low[first]:g} and at most {high[first]:g} in "
            f"{limit.names[limit.places[columns[first]]]}, since all of them hold: loosen one"
        )
    if low.sum() > 1 + _TOLERANCE:
        return f"makes the least weights sum to {low.sum():g}, more than 1: lower its min"
    if high.sum() < 1 - _TOLERANCE:
        return f"makes the greatest weights sum to {high.sum():g}, less than 1: raise its max"
    smallest = np.clip(0.0, low, high)
    gross = np.abs(smallest).sum() + abs(1 - smallest.sum())
    if gross > region.upper[-1] + _TOLERANCE:
        return f"needs a gross exposure of {gross:g}: raise max_gross to that, or loosen the limit"
    return None


def _on_groups(limit: Bounds, before: Region, region: Region) -> str | None:
    n = len(region.low)
    own = np.arange(len(before.sums), len(region.sums))
    if region.contains(np.full(n, 1 / n)):
        return None
    members = region.sums[own] > 0
    k = int(members.any(axis=1).sum())
    if (
        limit.relative_to is None
        and members.any(axis=0).all()
        and not k * limit.low - _TOLERANCE <= 1 <= k * limit.high + _TOLERANCE
    ):
        key, bound, word = (
            ("min", limit.low, "most") if k * limit.low > 1 else ("max", limit.high, "least")
        )
        return (
            f"has {k} groups to hold, and {k} × {bound:g} = {k * bound:g} where the weights sum "
            f"to 1: use a {key} of at {word} 1/{k} = {1 / k:.4g}"
        )
    found = relax(region, own)
    if found.missed <= _TOLERANCE:
        return None
    missed = np.flatnonzero(np.abs(region.excess(found.x)[own]) > _TOLERANCE / len(own))
    return (
        f"cannot hold together with the other limits: the nearest portfolio misses it by "
        f"{found.missed:.4g}, in {some_of([limit.names[place] for place in missed])}. Loosen it by "
        "that much, or loosen the others"
    )
