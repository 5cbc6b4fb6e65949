"""The [[portfolio.limit]] tables, with their names looked up, and why limits cannot be met."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from covrank._config.limits import Limit
from covrank._errors import ConfigError
from covrank._market.events import some_of
from covrank._market.history import Columns
from covrank._portfolio.weights.region import NEGLIGIBLE, Region
from covrank._portfolio.weights.relaxation import relax
from covrank._portfolio.weights.selection import Holdings, is_ruled_out
from covrank.estimators._internal import Array, suggestion

_MOST_CHOICES = 30
_LIKELY_PERCENT = 2
_TOLERANCE = NEGLIGIBLE / 10


@dataclass(frozen=True)
class Bounds:
    """Bounds on the weight of each of `names`, which are groups or single assets.

    `places` has, for each asset, its place in `names`, or −1 if the limit does not concern it.
    The bounds hold for the weights less `index`: the weights that the side table `relative_to` has
    at a rebalance, and else zeros.
    """

    title: str
    on_groups: bool
    names: list[str]
    places: Columns
    low: float
    high: float
    relative_to: str | None
    index: Array

    def narrow(self, region: Region, columns: Columns, fixed: Array | None = None) -> Region:
        """A region of the weights of `columns`, under these bounds too.

        `fixed` are weights over all assets, zero in `columns`, that count towards their groups.
        """
        places = self.places[columns]
        k = len(self.names)
        if not self.on_groups:
            index = self.index[columns]
            low = np.where(places < 0, region.low, np.maximum(region.low, index + self.low))
            high = np.where(places < 0, region.high, np.minimum(region.high, index + self.high))
            return replace(region, low=low, high=high)
        taken = self.totals(np.zeros(len(self.places)) if fixed is None else fixed)
        members = (places == np.arange(k)[:, None]).astype(float)
        return region.with_sums(members, self.low - taken, self.high - taken)

    def totals(self, weights: Array) -> Array:
        """The weight of each of `names` less the index's, from the weights of all assets."""
        active = weights - self.index
        return np.bincount(self.places + 1, active, len(self.names) + 1)[1:].astype(float)


def read_bounds(
    limits: Sequence[Limit], assets: pd.Index, labels: Mapping[str, pd.Series]
) -> tuple[list[Bounds], list[str]]:
    """The bounds of each limit, and cautions on them."""
    found = []
    cautions = []
    for number, limit in enumerate(limits, start=1):
        place = f"limit {number}"
        if limit.groups is None:
            own = pd.Index([str(asset) for asset in assets])
            names = _known(limit.assets or list(own), list(own), f"{place}: the data has no asset")
            about = f"assets {some_of(names)}" if limit.assets else "each asset"
        else:
            own = _groups(limit.groups, labels, place)
            names = sorted(own.dropna().unique())
            fault = f"{place}: in {limit.groups!r} no asset of the data is in a group"
            names = _known(limit.only or names, names, fault)
            about = f"groups = {limit.groups!r}"
            if own.hasnans:
                cautions.append(
                    f"Without a group in {limit.groups!r}, and so outside the limits on its "
                    f"groups: {some_of([str(asset) for asset in assets[own.isna()]])}."
                )
        if limit.relative_to is not None:
            about += f", relative_to = {limit.relative_to!r}"
        bounds = limit.model_dump(include={"min", "max"}, exclude_none=True)
        cautions += _percentages(bounds, place)
        title = ", ".join([about, *(f"{key} = {value:g}" for key, value in bounds.items())])
        places = pd.Index(names).get_indexer(own)
        low = bounds.get("min", -np.inf)
        high = bounds.get("max", np.inf)
        on_groups = limit.groups is not None
        index = limit.relative_to, np.zeros(len(assets))
        found.append(Bounds(f"{place} ({title})", on_groups, names, places, low, high, *index))
    return found, list(dict.fromkeys(cautions))


def _groups(table: str, labels: Mapping[str, pd.Series], place: str) -> pd.Index:
    """Each asset's group as text, so that the code 45 is one group however it was read."""
    _known([table], list(labels), f"{place}: there is no side table by asset named")
    if labels[table].isna().all():
        raise ConfigError(
            f"{place}: the side table {table!r} has a group for none of the assets: name the "
            "assets in it as the data does"
        )
    return pd.Index([_text(label) for label in labels[table]], dtype=object)


def _text(label: object) -> str | None:
    if pd.isna(label):
        return None
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _known(names: list[str], choices: list[str], fault: str) -> list[str]:
    known = set(choices)
    for name in names:
        if name not in known:
            advice = suggestion(name, choices)
            if len(choices) > _MOST_CHOICES and not advice.endswith("?"):
                advice = f"There are {some_of(choices)}."
            raise ConfigError(f"{fault} {name!r}. {advice}")
    return list(dict.fromkeys(names))


def _percentages(bounds: dict[str, float], place: str) -> Iterator[str]:
    for key, value in bounds.items():
        if abs(value) >= _LIKELY_PERCENT:
            yield (
                f"In {place}, {key} = {value:g} means {value:.0%}; for {value:g}% write "
                f"{value / 100:g}."
            )


def refusal(
    low: float,
    high: float,
    gross: float,
    limits: Sequence[Bounds],
    holdings: Holdings,
    columns: Columns,
) -> str | None:
    """The first limit that cannot be met together with those before it, and the mend."""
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
