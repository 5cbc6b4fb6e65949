"""The [[portfolio.limit]] tables, with their names looked up."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from covrank._config.limits import Limit
from covrank._errors import ConfigError
from covrank._market.events import some_of
from covrank._market.history import Columns
from covrank._portfolio.weights.region import Region
from covrank.estimators._internal import Array, suggestion

_MOST_CHOICES = 30
_LIKELY_PERCENT = 2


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
