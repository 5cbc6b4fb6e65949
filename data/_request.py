"""What every stage of reading needs to know."""

from dataclasses import dataclass, field

from covrank.data._log import Log
from covrank.data._source import SideKind, Source


@dataclass(frozen=True)
class Request:
    source: Source
    kind: SideKind | None  # None while it is being guessed
    log: Log = field(default_factory=Log)
    assets_seen: dict[str, None] = field(default_factory=dict)
    labels: bool = False  # the table may hold no number at all

    def wants(self, asset: str) -> bool:
        """Whether `assets` and `exclude` keep this asset, which counts as seen from now on."""
        self.assets_seen[asset] = None
        chosen = self.source.assets
        return asset not in self.source.exclude and (chosen is None or asset in chosen)
