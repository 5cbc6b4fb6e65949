"""What every stage of reading needs to know."""

from dataclasses import dataclass, field

from covrank.data._cells.clocks import Clock
from covrank.data._log import Log
from covrank.data._source import SideKind, Source


@dataclass(frozen=True)
class Request:
    source: Source
    kind: SideKind | None  # None while it is being guessed
    log: Log = field(default_factory=Log)
    assets_seen: dict[str, None] = field(default_factory=dict)
    asset_headings: set[str] = field(default_factory=set)  # of the long tables read so far
    labels: bool = False  # the table may hold no number at all
    keyed: bool = False  # its rows are known by a name, whether or not they have dates
    holdings: bool = False  # it may list holdings, with their cash, totals and lots
    known: frozenset[str] = frozenset()  # the assets of the data, for a side table
    aliases: dict[str, str] = field(default_factory=dict)  # the assets that files may be parts of
    clock: Clock = field(default_factory=Clock)
    currencies: set[str] = field(default_factory=set)  # of the assets read so far

    def wants(self, asset: str) -> bool:
        """Whether `assets` and `exclude` keep this asset, which counts as seen from now on."""
        names = dict.fromkeys([asset, self.aliases.get(asset, asset)])
        self.assets_seen.update(names)
        chosen = self.source.assets
        excluded = self.source.exclude
        kept = chosen is None or any(name in chosen for name in names)
        return kept and not any(name in excluded for name in names)
