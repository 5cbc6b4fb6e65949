"""Which assets may be held at a refit, and at the rebalances that follow it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from covrank._config.settings import Protocol
from covrank._market.calendars import (
    CLOSED,
    MISSING,
    PRICED,
    STALE,
    CalendarPanel,
    Calendars,
    local_returns,
)
from covrank._market.events import Caution, EventLog, some_of
from covrank._market.history import Columns, History, Mask, as_estimated
from covrank._market.schedule import Refit, note_early_dates, row_name
from covrank._market.twins import TWIN_CORRELATION, find_twins
from covrank.data import Panel
from covrank.estimators._internal import Array

_FLAT = 1e-12  # returns that span less than this differ by rounding only
_SHORTEST_STALE = 5
# The share of the assets whose absence is a caution: on average, and at any one refit.
_THIN = 0.2
_VERY_THIN = 0.5
_CAUSES = {
    "low_coverage": "too few values in the window",
    "no_last_value": "no price on its last row",
    "total_loss": "a total loss",
    "constant": "a return that does not vary",
    "stale_price": "a stale price",
    "twin": "being a twin",
}
_FEWEST_ROWS = 4  # nearly empty ones, before they are a calendar
_CLOSURES = {
    "skipped": "a market is shut: windows compound this row into the next",
    "filled": "a small market is shut: windows fill in its returns",
}

_Rule = tuple[str, Mask, str]  # the kind of event, the assets that it excludes, and its detail


@dataclass(frozen=True)
class Segment:
    """A refit with its universe: the `columns` that are fitted, on `n_rows` rows.

    At rebalance i the forecast has seen the rows before ``stops[i]``, and ``tradable[i]`` says
    which of the columns can still be held. The assets `too_small` passed every rule but `largest`.
    `periods_per_year` is the rows in a year as known at the refit.
    """

    refit: Refit
    n_rows: int
    columns: Columns
    stops: tuple[int, ...]
    tradable: Mask
    too_small: Columns
    periods_per_year: float

    @property
    def ordinary_share(self) -> float:
        """What turns a variance for a row of the window into one for a row of the panel."""
        return self.n_rows / (self.refit.stop - self.refit.start)


def lay_out(
    panel: Panel,
    protocol: Protocol,
    refits: list[Refit],
    log: EventLog,
    sizes: Array | None = None,
    covered: Mask | None = None,
) -> tuple[History, list[Segment]]:
    """The returns that windows are cut from, and the universe of each refit.

    `sizes` is for `largest`: refits by assets, and NaN where unknown. `covered` is rebalances by
    assets: those that every forecast from files has at that rebalance.
    """
    history = History.of(panel, protocol.estimate_on)
    _record_closures(panel, history.calendars, log)
    note_early_dates(panel, protocol, refits[0].row, log)
    screen = _Screen(panel, history, protocol, log, sizes)
    edges = np.cumsum([len(refit.rebalances) for refit in refits])
    if covered is None:
        covered = np.broadcast_to(True, (edges[-1], panel.returns.shape[1]))
    parts = zip(refits, np.split(covered, edges[:-1]), strict=True)
    segments = [screen.segment(number, *part) for number, part in enumerate(parts)]
    for caution in screen.cautions(segments):
        log.note(*caution)
    return history, segments


def _record_closures(panel: Panel, calendars: Calendars, log: EventLog) -> None:
    """Record closed markets, in place of the findings that took them for missing data."""
    if not calendars.waits.any():
        return
    closed = calendars.waits & ~_faulty(panel.sparse_rows, calendars)
    for cause, rows in (("skipped", ~calendars.ordinary), ("filled", calendars.ordinary)):
        for step, row in enumerate(np.flatnonzero(closed & rows).tolist()):
            log.add(step, row, "closed", _CLOSURES[cause], cause=cause)

    dates, assets = panel.returns.axes
    found = panel.findings[panel.findings["kind"].isin(["gap", "sparse_row"])]
    rows = dates.get_indexer(found["date"])
    columns = assets.get_indexer(found["asset"])
    whole_row = (found["kind"] == "sparse_row").to_numpy()
    holiday = (columns >= 0) & _closed_throughout(calendars, rows, columns)
    log.explain(found.index[closed[rows] & (whole_row | holiday)])


def _faulty(sparse: Mask, calendars: Calendars) -> Mask:
    """The nearly empty rows, but for those that the same few assets trade on time after time."""
    priced = calendars.cells[sparse] == PRICED
    faulty = sparse.copy()
    regular = priced.sum(axis=0) >= _FEWEST_ROWS
    faulty[sparse] = 2 * priced[:, regular].sum(axis=1) <= priced.sum(axis=1)
    return faulty


def _closed_throughout(calendars: Calendars, rows: Columns, columns: Columns) -> Mask:
    """Whether each gap that starts at one of these cells is a closure to its end."""
    last = len(calendars.cells) - 1
    for _ in range(calendars.longest.max()):
        rows = np.minimum(rows + (calendars.cells[rows, columns] == CLOSED), last)
    return calendars.cells[rows, columns] == PRICED


def coverage(history: History, refit: Refit, columns: Columns) -> Array:
    """Each column's share of a window's rows with a value, of those that its market was open on."""
    holes = np.isnan(history.rows(refit.start, refit.stop)[:, columns])
    holidays = history.calendars.holidays(refit.start, refit.stop, columns)
    closed = holes & holidays[history.ordinary[refit.start : refit.stop]]
    return (len(holes) - holes.sum(axis=0)) / np.maximum(len(holes) - closed.sum(axis=0), 1)


class _Screen:
    """Applies the rules of the universe, refit after refit, and records every exclusion."""

    def __init__(
        self, panel: Panel, history: History, protocol: Protocol, log: EventLog, sizes: Array | None
    ) -> None:
        self._dates = panel.returns.index
        self._assets = list(panel.returns.columns)
        self._membership = None if panel.membership is None else panel.membership.to_numpy()
        self._history = history
        self._local = history
        if isinstance(panel, CalendarPanel) and panel.local is not None:
            self._local = replace(
                history, values=as_estimated(local_returns(panel), history.ordinary, "simple")
            )
        self._protocol = protocol
        self._log = log
        self._sizes = sizes
        self._losses = np.divmod(np.flatnonzero(history.values == -np.inf), len(self._assets))
        self._incomplete = history.ordinary & ~history.complete
        self._left_out: list[list[tuple[str, Columns]]] = []

    def segment(self, number: int, refit: Refit, covered: Mask) -> Segment:
        """The universe of the refit that has this `number` in the schedule."""
        block = self._history.rows(refit.start, refit.stop)
        kept = np.ones(block.shape[1], dtype=bool)
        gappy = np.zeros(block.shape[1], dtype=bool)
        if self._incomplete[refit.start : refit.stop].any():
            np.isnan(block).any(axis=0, out=gappy)
        left_out: list[tuple[str, Columns]] = []

        def record(kind: str, columns: Columns, detail: str) -> None:
            for column in columns.tolist():
                self._log.add(number, refit.row, kind, detail, asset=self._assets[column])

        def exclude(kind: str, excluded: Mask, detail: str) -> None:
            columns = np.flatnonzero(kept & excluded)
            record(kind, columns, detail)
            left_out.append((kind, columns))
            kept[columns] = False

        for rule in (
            *self._absences(refit.stop),
            *self._window_rules(block, gappy, refit),
            *self._untradable(refit.stop, covered[0]),
        ):
            exclude(*rule)
        candidates = np.flatnonzero(kept)
        twins = find_twins(block if kept.all() else block[:, candidates], gappy[candidates])
        for twin, stays in sorted(twins.items()):
            detail = f"correlation with {self._assets[candidates[stays]]} above {TWIN_CORRELATION}"
            exclude("twin", np.arange(len(kept)) == candidates[twin], detail)
        too_small = candidates[:0]
        if self._sizes is not None:
            sizes = self._sizes[number]
            largest = self._protocol.largest
            exclude("unknown_size", np.isnan(sizes), f"has no value in {self._protocol.size!r}")
            by_size = np.flatnonzero(kept)[np.argsort(-sizes[kept], kind="stable")]
            too_small = np.sort(by_size[largest:])
            record("not_largest", too_small, f"is not among the {largest} largest")
            kept[too_small] = False
        self._left_out.append(left_out)

        columns = np.flatnonzero(kept)
        detail = "its missing rows are given its mean in the window"
        record("filled", columns[gappy[columns]], detail)
        spanning = [place for place, _ in self._history.cut_gaps(refit.start, refit.stop, columns)]
        detail = "its first return spans a halt from before the window, and is scaled to the rest"
        record("rescaled", columns[spanning], detail)
        stops = np.array(refit.rebalances) - refit.lag
        return Segment(
            refit=refit,
            n_rows=len(block),
            columns=columns,
            stops=tuple(stops.tolist()),
            tradable=self._tradable(number, refit, stops, columns, covered),
            too_small=too_small,
            periods_per_year=float(self._history.calendars.periods_per_year[refit.stop - 1]),
        )

    def _absences(self, stops: int | Columns) -> Iterator[_Rule]:
        if self._membership is not None:
            yield "not_member", ~self._membership[stops - 1], "is not a member"
        unpriced = self._history.calendars.cells[stops - 1] == MISSING
        yield "no_last_value", unpriced, "has no value on the last row seen"

    def _window_rules(self, block: Array, gappy: Mask, refit: Refit) -> Iterator[_Rule]:
        least = self._protocol.min_coverage
        low = gappy | (not len(block))
        if low.any():
            low[low] = coverage(self._history, refit, np.flatnonzero(low)) < least - 1e-12
        yield "low_coverage", low, f"has values on less than {100 * least:g}% of the window"
        lost = self._lost(refit.start, refit.stop)
        yield "total_loss", lost, "has a return of −100% in the window"
        yield "constant", _constant(block), "its return does not vary in the window"
        stale = _mostly_stale(self._local.rows(refit.start, refit.stop))
        yield "stale_price", stale, "has one price for over half of the window"

    def _untradable(self, stops: int | Columns, covered: Mask) -> Iterator[_Rule]:
        stale = self._history.calendars.cells[stops - 1] == STALE
        yield "stale_price", stale, "has repeated its price or its return for a month"
        yield "not_covered", ~covered, "is not in a model that is read from files"

    def _lost(self, start: int, stop: int) -> Mask:
        rows, columns = self._losses
        lost = np.zeros(len(self._assets), dtype=bool)
        lost[columns[(start <= rows) & (rows < stop)]] = True
        return lost

    def _tradable(
        self, number: int, refit: Refit, stops: Columns, columns: Columns, covered: Mask
    ) -> Mask:
        """Rebalances by `columns`: the fitted assets that may still be in a target."""
        rules = [*self._absences(stops), *self._untradable(stops, covered)]
        if self._lost(refit.stop, stops[-1]).any():
            lost = np.array([self._lost(refit.stop, stop) for stop in stops])
            rules.append(("total_loss", lost, "has had a return of −100% since the refit"))
        tradable = np.ones((len(stops), len(columns)), dtype=bool)
        for kind, excluded, detail in rules:
            if excluded.any():
                for step, place in np.argwhere(tradable & excluded[:, columns]).tolist():
                    asset = self._assets[columns[place]]
                    self._log.add(number, refit.rebalances[step], kind, detail, asset=asset)
                tradable &= ~excluded[:, columns]
        return tradable

    def cautions(self, segments: list[Segment]) -> Iterator[Caution]:
        """What the user should know of the exclusions."""
        yield from self._thin_universe(segments)
        if names := self._ever("stale_price"):
            yield Caution(
                "Not bought while a repeated price or return had lasted a month, or one price "
                f"filled over half of the window, which would pass for low risk: {names}.",
                "stale_price",
            )
        if (unlisted := self._history.calendars.before_listing().any(axis=0)).any():
            names = some_of([self._assets[column] for column in np.flatnonzero(unlisted)])
            yield Caution(
                f"The returns of {names} begin with a month or more of zeros. Those count as no "
                "values, as they would before a listing.",
                "leading_zeros",
            )
        if names := self._ever("not_covered"):
            yield Caution(
                f"Left out for all estimators while a model from files lacked them: {names}.",
                "not_covered",
            )
        if names := self._ever("unknown_size"):
            yield Caution(
                f"Left out while the side table {self._protocol.size!r} gave no size: {names}. "
                "They may have been among the largest.",
                "unknown_size",
            )
        if (fewest := segments[0].n_rows) < self._protocol.window:
            yield Caution(
                f"The first window has {fewest} usable rows, not {self._protocol.window}, as "
                "markets were shut on the others: a later `first_trade` fills it.",
                "short_window",
            )

    def _ever(self, kind: str) -> str:
        named = self._log.assets(kind)
        return some_of([asset for asset in self._assets if asset in named])

    def _thin_universe(self, segments: list[Segment]) -> Iterator[Caution]:
        """An asset counts from its first value to its last, while it is a member."""
        priced = self._history.calendars.cells == PRICED
        listed = priced.any(axis=0)
        first = priced.argmax(axis=0)
        last = len(priced) - 1 - priced[::-1].argmax(axis=0)
        shares = np.zeros(len(segments))
        causes: Counter[str] = Counter()
        for number, segment in enumerate(segments):
            row = segment.refit.stop - 1
            alive = listed & (first <= row) & (row <= last)
            passed = len(segment.columns) + len(segment.too_small)
            counts = Counter(dict.fromkeys(_CAUSES, 0))
            for kind, columns in self._left_out[number]:
                if kind in _CAUSES:
                    counts[kind] += int(alive[columns].sum())
                elif kind != "not_member":
                    passed += len(columns)
            shares[number] = counts.total() / max(counts.total() + passed, 1)
            causes.update(counts)
        if shares.mean() < _THIN and shares.max() < _VERY_THIN:
            return
        chief = [kind for kind, count in causes.most_common(2) if 6 * count >= causes.total()]
        why = " and ".join(
            f"{causes[kind] / causes.total():.0%} of them for {_CAUSES[kind]}" for kind in chief
        )
        worst = row_name(self._dates, segments[shares.argmax()].refit.row)
        mend = "No key admits them; `exclude` removes an asset for good"
        if "low_coverage" in chief:
            least = self._protocol.min_coverage
            mend = f"A `min_coverage` below {least:g} or a shorter `window` admits more"
        yield Caution(
            f"The universe leaves out {shares.mean():.0%} of the assets on average "
            f"({shares.max():.0%} at {worst}), {why}. {mend}.",
            "thin_universe",
        )


def _constant(block: Array) -> Mask:
    """The columns that do not vary. The first rows clear nearly all of them."""

    def flat(rows: Array) -> Mask:
        low = np.fmin.reduce(rows, axis=0, initial=np.inf)
        return np.fmax.reduce(rows, axis=0, initial=-np.inf) <= low + _FLAT

    constant = flat(block[:8])
    constant[constant] = flat(block[:, constant])
    return constant


def _mostly_stale(block: Array) -> Mask:
    """The columns with a run of zeros over half of the rows, which must include the middle one."""
    stale = np.zeros(block.shape[1], dtype=bool)
    least = max(len(block) // 2 + 1, _SHORTEST_STALE)
    if len(block) >= least:
        columns = np.flatnonzero(~(np.abs(block[len(block) // 2]) > 0))
        part = block[:, columns]
        zeros = np.cumsum(part == 0, axis=0)
        runs = zeros - np.maximum.accumulate(np.where(np.abs(part) > 0, zeros, 0), axis=0)
        stale[columns] = runs.max(axis=0) >= least
    return stale
