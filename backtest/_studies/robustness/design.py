"""Which windows and sub-universes are run. All of them are checked before the first fit.

A draw is a random order of the assets. Its seats go to the first ones that the config's rules
admit at the first refit. An asset keeps its seat while they admit it, and a seat that falls vacant
goes to the next in order. So a draw keeps its size, and is not made of survivors.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._config.limits import Limits
from covrank._config.settings import Ranking
from covrank._errors import ConfigError
from covrank._market.calendars import CalendarPanel
from covrank._market.events import EventLog
from covrank._market.history import Columns, Mask
from covrank._market.side.uses import SideTables
from covrank._pipeline import lay_out
from covrank._portfolio.weights import Mandate
from covrank._preparation import Prepared
from covrank.data import Panel

# As multiples of the config's window. The first set that can be run is the default.
_WINDOWS = ((1 / 2, 1, 2), (1 / 4, 1 / 2, 1), (1, 2), (1 / 2, 1), (1,))
_SHORTEST_WINDOW = 20
_USUAL_ASSETS = 100
# The causes of notes that a draw would get only for lacking assets, or a fund or a limit on them.
OF_ALL_ASSETS = ("side_unused", "index_lacks_assets")


@dataclass(frozen=True)
class Pool:
    """What can be drawn: `admitted` is refits by assets.

    The refits are dated `rows`, and have seen the rows before `stops`. Every draw keeps the
    calendars of the whole panel, and so its schedule. `holdings` has the assets of each fund.
    """

    panel: CalendarPanel
    limits: Limits
    mandate: Mandate
    rows: Columns
    stops: Columns
    admitted: Mask
    holdings: dict[str, Mask]

    @classmethod
    def of(cls, plan: Plan, universes: Prepared) -> Self:
        """From a run laid out without estimators and limits, which only the draws must suit."""
        panel = CalendarPanel.of(universes.panel)
        segments = universes.windows.segments
        refits = [segment.refit for segment in segments]
        admitted = np.zeros((len(refits), panel.returns.shape[1]), dtype=bool)
        for row, segment in zip(admitted, segments, strict=True):
            row[segment.columns] = True
        rows, stops = np.array([(refit.row, refit.stop) for refit in refits]).T
        labels = SideTables(plan, panel, EventLog()).labels()
        mandate = Mandate.of(plan.limits, panel.returns.columns, labels)
        holdings = {name: np.any(fund.weights, axis=0) for name, fund in universes.funds.items()}
        return cls(panel, plan.limits, mandate, rows, stops, admitted, holdings)

    def seats(self, size: int, seed: int, draw: int) -> Mask:
        """Refits by assets: who is in this draw."""
        order = _shuffled(self.panel.returns.columns, seed, draw)
        seated = np.zeros_like(self.admitted)
        before = np.zeros(len(order), dtype=bool)
        for number, admitted in enumerate(self.admitted):
            queue = order[admitted[order]]
            queue = queue[np.argsort(~before[queue], kind="stable")]
            needed = self._needed(queue)
            if needed.sum() > size:
                raise ConfigError(f"the limits on weights need at least {needed.sum()} assets")
            queue = queue[np.argsort(~needed, kind="stable")]
            before = seated[number]
            before[queue[:size]] = True
        return seated

    def part(self, seated: Mask) -> tuple[Limits, Panel]:
        """The limits and the panel of a draw. An asset is a member while it has a seat."""
        panel = self.panel
        member = seated.copy()
        unpriced = panel.calendars.halted(self.stops - 1)
        for number in range(1, len(member)):  # a halt must not pass for the end of a membership
            member[number] |= member[number - 1] & unpriced[number]
        latest = np.searchsorted(self.stops - 1, np.arange(len(panel.returns)), side="right") - 1
        kept = np.asarray(seated.any(axis=0))
        for bounds in self.mandate.limits:  # a group that must be held is not lost in silence
            if bounds.on_groups and bounds.low > 0:
                kept |= (bounds.places >= 0) & ~np.isin(bounds.places, bounds.places[kept])
        returns = panel.returns.loc[:, kept]
        membership = None
        if panel.membership is not None or not member[:, kept].all():
            membership = pd.DataFrame(member[:, kept][latest.clip(0)], *returns.axes)
            membership &= True if panel.membership is None else panel.membership.loc[:, kept]
        findings = panel.findings[~panel.findings["asset"].isin(panel.returns.columns[~kept])]
        cut = {"returns": returns, "membership": membership, "findings": findings}
        cut["local"] = None if panel.local is None else panel.local.loc[:, kept]
        return self._limits(kept), replace(panel, **cut, calendars=panel.calendars.part(kept))

    def spells(self, seated: Mask) -> pd.DataFrame:
        """`asset, first, last`: the out-of-sample rows over which each seat was held."""
        dates, assets = self.panel.returns.axes
        edges = np.diff(seated.T.astype(int), prepend=0, append=0)
        (who, starts), (_, ends) = np.nonzero(edges > 0), np.nonzero(edges < 0)
        bounds = np.append(self.rows, len(dates))
        return pd.DataFrame(
            {"asset": assets[who], "first": dates[bounds[starts]], "last": dates[bounds[ends] - 1]}
        )

    def _needed(self, queue: Columns) -> Mask:
        """The earliest in `queue` that the limits cannot be met without."""
        needed = np.zeros(len(queue), dtype=bool)
        for bounds in self.mandate.limits:
            places = bounds.places[queue]
            ahead = pd.Series(places).groupby(places).cumcount().to_numpy()  # in the same group
            cover_all = bounds.on_groups and (places >= 0).all() and not bounds.relative_to
            if bounds.low > 0 or bounds.high < 0:
                each = max(math.ceil(max(bounds.low, 0) / self.mandate.high), 1)
                needed |= (places >= 0) & (ahead < each)
            elif cover_all and bounds.high > 0:
                needed |= (ahead == 0) & (np.cumsum(ahead == 0) <= math.ceil(1 / bounds.high))
        return needed

    def _limits(self, kept: Mask) -> Limits:
        """The limits, less the assets and groups that they name and a draw does not have."""
        limits = []
        for limit, bounds in zip(self.limits.limits, self.mandate.limits, strict=True):
            drawn = np.unique(bounds.places[kept])
            if names := [bounds.names[place] for place in drawn if place >= 0]:
                named = {key: names for key in ("assets", "only") if getattr(limit, key)}
                limits.append(limit.model_copy(update=named))
        return self.limits.model_copy(update={"limits": limits})


def _shuffled(assets: pd.Index, seed: int, draw: int) -> Columns:
    """An order by the names alone, which other columns and their order cannot change."""
    keys = [hashlib.sha256(f"{seed} {draw} {name}".encode()).hexdigest() for name in assets]
    return np.argsort(keys)


@dataclass(frozen=True)
class Design:
    """Runs that all trade from the same row. `size` is None for the whole universe, once."""

    plan: Plan
    pool: Pool
    windows: list[int]
    size: int | None

    @property
    def draws(self) -> range:
        return range(1 if self.size is None else self.plan.robustness.draws)

    @property
    def runs(self) -> list[tuple[int, int]]:
        """Each draw and window."""
        return list(itertools.product(self.draws, self.windows))

    @functools.cached_property
    def unjudged_funds(self) -> list[str]:
        """The funds of which some draw has no asset, unless the ranking or a select needs them."""
        selects: list[Any] = [
            recipe.build() for recipe in self.plan.recipes.values() if recipe.use == "select"
        ]
        needed = {self.plan.ranking.loss, *(select.loss for select in selects)}
        return [
            name
            for name, held in self.pool.holdings.items()
            if f"fund:{name}" not in needed
            and not all(self.seats(draw)[:, held].any() for draw in self.draws)
        ]

    def notes(self) -> list[tuple[str, str]]:
        """The cause and the text of each caution that concerns the study, and not one run."""
        text = (
            "Fund {!r} is no judge here, as some draws have none of its assets. Raise assets under "
            "[robustness] to include it."
        )
        notes = [("fund_unjudged", text.format(name)) for name in self.unjudged_funds]
        with suppress(ConfigError):  # an estimator may be unable to fit all assets
            told = lay_out(self._on_shared_rows(self.windows[-1]), self.pool.panel).log.notes
            notes += [(cause, text) for text, (cause, _) in told.items() if cause in OF_ALL_ASSETS]
        return notes

    def seats(self, draw: int) -> Mask:
        if self.size is None:
            return self.pool.admitted
        return self.pool.seats(self.size, self.plan.robustness.seed, draw)

    def run(self, draw: int, window: int) -> tuple[Plan, Panel]:
        """What to backtest."""
        plan = self._on_shared_rows(window)
        if self.size is None:
            return plan, self.pool.panel
        limits, panel = self.pool.part(self.seats(draw))
        funds = [fund for fund in plan.funds if fund.weights not in self.unjudged_funds]
        return replace(plan, limits=limits, funds=funds), panel

    def _on_shared_rows(self, window: int) -> Plan:
        return _with(self.plan, window=window, first_trade=int(self.pool.rows[0]))


def make_design(plan: Plan, panel: Panel) -> Design:
    """The [robustness] table as it is given; what it leaves open is chosen so that all can run."""
    _check_table(plan, panel)
    for windows in _windows(plan, panel):
        refusals = []
        try:
            pool = _pool(plan, panel, windows[-1])
        except ConfigError as error:
            refusals.append(error)
            continue
        for size in _sizes(plan, pool, windows[0]):
            try:
                return _checked(Design(plan, pool, windows, size))
            except ConfigError as error:
                refusals.append(error)
    raise refusals[0]


def _check_table(plan: Plan, panel: Panel) -> None:
    wish = plan.robustness
    width = panel.returns.shape[1]
    if len(plan.recipes) < 2:
        raise ConfigError("a ranking needs at least two estimators: add an [[estimator]] table")
    if wish.assets is not None and wish.assets > width:
        raise ConfigError(
            f"robustness.assets = {wish.assets}, but the data has only {width}: use fewer, or "
            "leave it out to have it chosen"
        )
    if plan.protocol.expanding and len(wish.windows or ()) > 1:
        raise ConfigError(
            "robustness.windows: with expanding = true every fit starts at the first row, so on "
            "the same out-of-sample rows all windows are one. Remove one of the two keys."
        )


def _windows(plan: Plan, panel: Panel) -> Iterator[list[int]]:
    """The sets of windows to try, each in rising order."""
    own = plan.protocol.window
    if plan.robustness.windows or plan.protocol.expanding:
        yield sorted(plan.robustness.windows or [own])
        return
    # A longer window may take up to half of the out-of-sample rows.
    longest = max(own, (len(panel.returns) - plan.protocol.lag + own) // 2)
    for multiples in _WINDOWS:
        windows = [int(own * multiple) for multiple in multiples]
        if min(own, _SHORTEST_WINDOW) <= windows[0] and windows[-1] <= longest:
            yield windows


def _pool(plan: Plan, panel: Panel, longest: int) -> Pool:
    """Draws are from the `largest` assets, unless they are larger: then it picks within each."""
    plan = _with(plan, window=longest)
    largest = plan.protocol.largest
    if largest is not None and (plan.robustness.assets or 0) > largest:
        plan = _with(plan, largest=None, size=None)
    # Of the estimators, only forecast files bear on the universe: it lacks what they do not cover.
    files = {label: recipe for label, recipe in plan.recipes.items() if recipe.use == "files"}
    bare = replace(plan, recipes=files, limits=Limits(), ranking=Ranking(), source=None)
    try:
        universes = lay_out(bare, panel)
    except ConfigError as error:
        if plan.robustness.windows is None:
            raise
        raise ConfigError(f"with the longest of robustness.windows, {longest}: {error}") from None
    return Pool.of(plan, universes)


def _sizes(plan: Plan, pool: Pool, shortest: int) -> list[int | None]:
    """The sizes of a draw to try: smaller for estimators' sake, then larger for the limits'."""
    counts = pool.admitted.sum(axis=1)
    if (wish := plan.robustness.assets) is not None:
        return [wish if wish < counts.max() else None]
    whole = int(counts[0])
    half = math.ceil(whole / 2)
    most = whole * 9 // 10
    limits = plan.limits
    # With fewer assets than this, the limits leave the estimators little to choose.
    roomy = max(math.ceil(2 / (limits.max_weight or math.inf)), 2 * (limits.max_assets or 0))
    least = max(min(roomy, most), 2)
    usual = max(min(half, _USUAL_ASSETS), least)
    larger = [size for size in (half, whole * 3 // 4, most) if size > usual]
    sizes = dict.fromkeys([usual, max(min(usual, shortest // 2), least), *larger])
    return [*(size for size in sizes if size < counts.max()), None]


def _checked(design: Design) -> Design:
    for draw, window in design.runs:
        try:
            lay_out(*design.run(draw, window))
        except ConfigError as error:
            where = "all assets" if design.size is None else f"{design.size} assets (draw {draw})"
            raise ConfigError(
                f"with a window of {window} rows and {where}: {str(error).rstrip('.')}. The keys "
                "windows and assets under [robustness] set those sizes."
            ) from None
    return design


def _with(plan: Plan, **keys: Any) -> Plan:
    return replace(plan, protocol=plan.protocol.model_copy(update=keys))
