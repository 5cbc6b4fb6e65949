"""The events of a run: exclusions, halts, failures and cautions."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

COLUMNS = ["date", "until", "count", "kind", "estimator", "asset", "detail", "cause"]
_NOT_EXCLUSIONS = ("filled", "rescaled")


class Caution(NamedTuple):
    """A sentence for the reader, and a short identifier of what it is about, for code."""

    detail: str
    cause: str


@dataclass
class _Episode:
    first_row: int
    last_row: int
    last_step: int
    count: int = 1


class EventLog:
    """Collects events, and joins those that repeat from one step to the next into episodes.

    `notes` maps the text of each caution to its cause and the estimator that it concerns.
    """

    def __init__(self) -> None:
        self._episodes: dict[tuple[str, str, str, str, str], list[_Episode]] = {}
        self._explained = pd.Index([])
        self.notes: dict[str, tuple[str, str]] = {}

    def add(
        self,
        step: int,
        row: int,
        kind: str,
        detail: str,
        estimator: str = "",
        asset: str = "",
        cause: str = "",
    ) -> None:
        """Record an event on `row`, at the refit or rebalance numbered `step`."""
        episodes = self._episodes.setdefault((kind, estimator, asset, detail, cause), [])
        if episodes and step - episodes[-1].last_step <= 1:
            episode = episodes[-1]
            episode.last_row = row
            episode.last_step = step
            episode.count += 1
        else:
            episodes.append(_Episode(row, row, step))

    def note(self, detail: str, cause: str, estimator: str = "") -> None:
        """Record a caution for the reader, which concerns the whole run."""
        self.notes[detail] = cause, estimator

    def explain(self, findings: pd.Index) -> None:
        """Leave the panel's findings with these labels out of the table, as events explain them."""
        self._explained = findings

    def assets(self, kind: str) -> set[str]:
        """The assets that have had an event of this kind."""
        return {asset for own_kind, _, asset, *_ in self._episodes if own_kind == kind}

    def exclusions_at(self, row: int) -> str:
        """Which assets are out on `row`, and why."""
        reasons: dict[str, list[str]] = {}
        for (kind, _, asset, detail, _), episodes in self._episodes.items():
            current = any(e.first_row <= row <= e.last_row for e in episodes)
            if asset and kind not in _NOT_EXCLUSIONS and current:
                reasons.setdefault(detail, []).append(asset)
        return "; ".join(f"{some_of(assets)}: {detail}" for detail, assets in reasons.items())

    def table(self, dates: pd.Index, findings: pd.DataFrame) -> pd.DataFrame:
        """All events by date, with the panel's `findings`."""
        when = dates.tolist()
        findings = findings[~findings.index.isin(self._explained)]
        rows: list[tuple[object, ...]] = [
            (None, None, 1, "note", estimator, "", detail, cause)
            for detail, (cause, estimator) in self.notes.items()
        ]
        found = findings.assign(estimator="")[["date", *COLUMNS[3:]]]
        rows += [(date, date, 1, *texts) for date, *texts in found.values]
        rows += [
            (when[e.first_row], when[e.last_row], e.count, *key)
            for key, episodes in self._episodes.items()
            for e in episodes
        ]
        table = typed(pd.DataFrame(rows, columns=COLUMNS), dates)
        return table.sort_values("date", kind="stable", na_position="first", ignore_index=True)


def some_of(names: list[str] | pd.Index) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(map(str, names[:3]))
    return f"{shown} and {len(names) - 3} more" if len(names) > 3 else shown


def typed(table: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
    """An events table with the types that it has wherever it comes from."""
    date = dates.dtype if isinstance(dates, pd.DatetimeIndex) else "Int64"
    text = table.reindex(columns=COLUMNS[3:], fill_value="").astype(str)
    return table[COLUMNS[:3]].astype({"date": date, "until": date, "count": "int64"}).join(text)
