"""Which assets may be held at a refit, and at the rebalances that follow it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from covrank._config.settings import Protocol
from covrank._engine.events import EventLog
from covrank._engine.history import Columns, History, Mask
from covrank._engine.schedule import Refit
from covrank.data import Panel
from covrank.estimators._internal import Array

TWIN_CORRELATION = 0.9999
_FLAT = 1e-12  # returns that span less than this differ by rounding only
_PROBE_ROWS = 64


@dataclass(frozen=True)
class Segment:
    """A refit with its universe: the `columns` that are fitted, on `n_rows` rows.

    At rebalance i the forecast has seen the rows before ``stops[i]``, and ``tradable[i]`` says
    which of the columns can still be held.
    """

    refit: Refit
    n_rows: int
    columns: Columns
    stops: tuple[int, ...]
    tradable: Mask

    @property
    def ordinary_share(self) -> float:
        """What turns a variance for a row of the window into one for a row of the panel."""
        return self.n_rows / (self.refit.stop - self.refit.start)


def lay_out(
    panel: Panel, protocol: Protocol, refits: list[Refit], log: EventLog, sizes: Array | None = None
) -> tuple[History, list[Segment]]:
    """The returns that windows are cut from, and the universe of each refit."""
    history = History.of(panel.returns.to_numpy(), panel.sparse_rows, protocol.estimate_on)
    members = None if panel.membership is None else panel.membership.to_numpy()
    screen = Screen(history, panel.returns.columns, members, protocol, log)
    return history, [screen.segment(number, refit) for number, refit in enumerate(refits)]


class Screen:
    """Applies the rules of the universe, refit after refit, and records every exclusion."""

    def __init__(
        self,
        history: History,
        assets: pd.Index,
        membership: Mask | None,
        protocol: Protocol,
        log: EventLog,
    ) -> None:
        self._history, self._assets, self._membership = history, list(assets), membership
        self._protocol, self._log = protocol, log

    def segment(self, number: int, refit: Refit) -> Segment:
        """The universe of the refit that has this `number` in the schedule."""
        block = self._history.rows(refit.start, refit.stop)
        holes = np.isnan(block)
        missing = holes.sum(axis=0) if holes.any() else np.zeros(block.shape[1], dtype=np.intp)
        kept = np.ones(len(self._assets), dtype=bool)

        def record(kind: str, column: np.intp, detail: str) -> None:
            self._log.add(number, refit.row, kind, detail, asset=self._assets[column])

        for kind, excluded, detail in self._rules(block, missing, refit.stop):
            for column in np.flatnonzero(kept & excluded):
                record(kind, column, detail)
            kept &= ~excluded
        candidates = np.flatnonzero(kept)
        survivors = block if kept.all() else block[:, candidates]
        for later, earlier in _twins(survivors, missing[candidates] > 0).items():
            name = self._assets[candidates[earlier]]
            record("twin", candidates[later], f"correlation with {name} above {TWIN_CORRELATION}")
            kept[candidates[later]] = False
        for column in np.flatnonzero(kept & (missing > 0)):
            record("filled", column, "its missing rows are given its mean in the window")

        columns = np.flatnonzero(kept)
        stops = tuple(row - self._protocol.lag for row in refit.rebalances)
        return Segment(refit, len(block), columns, stops, self._tradable(number, refit, columns))

    def _rules(self, block: Array, missing: Columns, stop: int) -> Iterator[tuple[str, Mask, str]]:
        coverage = self._protocol.min_coverage
        yield from self._absences(stop)
        low = np.fmin.reduce(block, axis=0, initial=np.inf)
        high = np.fmax.reduce(block, axis=0, initial=-np.inf)
        yield (
            "low_coverage",
            len(block) - missing < coverage * len(block) - 1e-9,
            f"has values on less than {100 * coverage:g}% of the window",
        )
        yield "total_loss", low == -np.inf, "has a return of −100% in the window"
        yield "constant", high <= low + _FLAT, "its return does not vary in the window"

    def _absences(self, stop: int) -> Iterator[tuple[str, Mask, str]]:
        if self._membership is not None:
            yield "not_member", ~self._membership[stop - 1], "is not a member"
        last = self._history.values[self._history.last_row(stop)]
        yield "no_last_value", np.isnan(last), "has no value on the last row seen"

    def _tradable(self, number: int, refit: Refit, columns: Columns) -> Mask:
        tradable = np.ones((len(refit.rebalances), len(columns)), dtype=bool)
        lost, seen = np.zeros(len(self._assets), dtype=bool), refit.stop
        for row, still in zip(refit.rebalances, tradable, strict=True):
            stop = row - self._protocol.lag
            lost |= (self._history.rows(seen, stop) == -np.inf).any(axis=0)
            seen = stop
            total_loss = "total_loss", lost, "has had a return of −100% since the refit"
            for kind, excluded, detail in (*self._absences(stop), total_loss):
                for column in columns[still & excluded[columns]]:
                    self._log.add(number, row, kind, detail, asset=self._assets[column])
                still &= ~excluded[columns]
        return tradable


def _twins(block: Array, gappy: Mask) -> dict[int, int]:
    """For each column that is a twin of an earlier one that stays, that earlier column."""
    if block.shape[1] < 2:
        return {}
    pairs = _complete_pairs(block, np.flatnonzero(~gappy)) | _gappy_pairs(block, gappy)
    twins: dict[int, int] = {}
    for later, earlier in sorted(pairs):
        if earlier not in twins:
            twins.setdefault(later, earlier)
    return twins


def _complete_pairs(block: Array, columns: Columns) -> set[tuple[int, int]]:
    """Twins among columns without gaps.

    Their correlation is at most 1 − d²/2, where d is the distance between them on any few rows once
    they are centred and scaled to unit length. That rules out nearly every pair at little cost.
    """
    block = block if len(columns) == block.shape[1] else block[:, columns]
    mean, squares = np.ones(len(block)) @ block / len(block), np.einsum("ti,ti->i", block, block)
    spread = squares - len(block) * mean**2
    steady = spread < 1e-6 * squares  # such as cash, where that difference is mostly rounding
    spread[steady] = len(block) * block[:, steady].var(axis=0)
    probe = (block[:: max(len(block) // _PROBE_ROWS, 1)] - mean) / np.sqrt(spread)
    half = np.einsum("ti,ti->i", probe, probe) / 2
    closeness = probe.T @ probe
    closeness -= half
    near = np.tril(closeness > (half - 1.01 * (1 - TWIN_CORRELATION))[:, None], -1)
    pairs: set[tuple[int, int]] = set()
    for later in np.flatnonzero(near.any(axis=1)):
        earlier = np.flatnonzero(near[later])
        products = (block[:, later] - mean[later]) @ (block[:, earlier] - mean[earlier])
        twin = products > TWIN_CORRELATION * np.sqrt(spread[later] * spread[earlier])
        pairs.update((columns[later], i) for i in columns[earlier[twin]])
    return pairs


def _gappy_pairs(block: Array, gappy: Mask) -> set[tuple[int, int]]:
    """Twins among which one has gaps, judged on the rows that both have."""
    if not gappy.any():
        return set()
    known = ~np.isnan(block)
    y = np.where(known, block - block.mean(axis=0, where=known), 0.0)
    has_y = known.astype(np.float64)
    x, has_x = y[:, gappy].T, has_y[:, gappy].T
    count, sum_x, sum_y = has_x @ has_y, x @ has_y, has_x @ y
    covariance = count * (x @ y) - sum_x * sum_y
    variances = (count * (x**2 @ has_y) - sum_x**2) * (count * (has_x @ y**2) - sum_y**2)
    twin = (
        (count > 2) & (variances > 0) & (covariance > TWIN_CORRELATION * np.abs(variances) ** 0.5)
    )
    rows, columns = np.nonzero(twin)
    pairs = zip(np.flatnonzero(gappy)[rows].tolist(), columns.tolist(), strict=True)
    return {(max(i, j), min(i, j)) for i, j in pairs if i != j}
