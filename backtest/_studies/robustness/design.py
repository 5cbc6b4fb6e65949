"""Which windows and sub-universes are run. All of them are checked before the first fit."""

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from covrank._config.config import Plan
from covrank._config.limits import Limits
from covrank._config.settings import Ranking
from covrank._errors import ConfigError
from covrank._market.history import Mask
from covrank._pipeline import lay_out
from covrank._studies.robustness.draws import Pool
from covrank.data import Panel

# As multiples of the config's window. The first set that can be run is the default.
_WINDOWS = ((1 / 2, 1, 2), (1 / 4, 1 / 2, 1), (1, 2), (1 / 2, 1), (1,))
_SHORTEST_WINDOW = 20
_USUAL_ASSETS = 100
# The causes of notes that a draw would get only for lacking assets, or a fund or a limit on them.
OF_ALL_ASSETS = ("side_unused", "index_lacks_assets")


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
        notes = [
            (
                "fund_unjudged",
                f"Fund {name!r} is no judge here, as some draws have none of its assets. Raise "
                "assets under [robustness] to include it.",
            )
            for name in self.unjudged_funds
        ]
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
    refusal = ConfigError()
    for windows in _windows(plan, panel):
        try:
            return _first_that_runs(plan, _pool(plan, panel, windows[-1]), windows)
        except ConfigError as error:
            refusal = error
    raise refusal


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


def _first_that_runs(plan: Plan, pool: Pool, windows: list[int]) -> Design:
    refusals = []
    for size in _sizes(plan, pool, windows[0]):
        design = Design(plan, pool, windows, size)
        try:
            _check_runs(design)
        except ConfigError as error:
            refusals.append(error)
        else:
            return design
    raise refusals[0]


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


def _check_runs(design: Design) -> None:
    for draw, window in design.runs:
        try:
            lay_out(*design.run(draw, window))
        except ConfigError as error:
            where = "all assets" if design.size is None else f"{design.size} assets (draw {draw})"
            raise ConfigError(
                f"with a window of {window} rows and {where}: {str(error).rstrip('.')}. The keys "
                "windows and assets under [robustness] set those sizes."
            ) from None


def _with(plan: Plan, **keys: Any) -> Plan:
    return replace(plan, protocol=plan.protocol.model_copy(update=keys))
