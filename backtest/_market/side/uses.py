"""The side tables of a run, each in the form that an estimator or a key of the config needs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._config.funds import FundEntry, fund_tables
from covrank._config.side import as_returns, named_table
from covrank._errors import ConfigError
from covrank._market.benchmark import Benchmark
from covrank._market.events import EventLog, some_of
from covrank._market.funds import Fund, follow_fund
from covrank._market.history import Columns, Mask, compound_skipped
from covrank._market.market import Market
from covrank._market.schedule import Refit, row_name
from covrank._market.side.tables import (
    Aligned,
    ByAsset,
    ByDate,
    align,
    check_gaps,
    labels_of,
    note_long_gaps,
)
from covrank._market.styles import Signal, momentum_ranks
from covrank._market.timing import Times, timing_doubts
from covrank._market.universe import Segment
from covrank.data import Panel, SideTable
from covrank.estimators._internal import Array, Window, requests, suggestion

_LEAST_BPS = 0.05  # if no cost is as high, the costs are more likely decimals
_MOST_INTEREST = 0.5  # a year


class SideTables:
    """Aligns each table with the panel for its use, and notes the cautions in `log`."""

    def __init__(self, plan: Plan, panel: Panel, log: EventLog) -> None:
        self._plan = plan
        self._panel = panel
        self._log = log
        self._dates, self._assets = panel.returns.axes
        self._used: set[str] = set()

    def table(self, name: str, key: str, returns: bool = False) -> SideTable:
        """The table that `key` names. It then counts as used, and its cautions are noted."""
        table = named_table(self._plan.side, name, key)
        table = as_returns(table, of_cash=key == "cash") if returns else table
        if name not in self._used:
            self._used.add(name)
            for note in table.notes:
                self._log.note(f"Side table {name!r}: {note}", "side_reading")
            of_returns = table.kind == "returns"
            doubts = list(timing_doubts(Times.of(table), Times.of(self._panel), of_returns))
            if of_returns and table.lag:
                doubts.append(
                    f"with lag = {table.lag}, each row holds the return of that many rows before, "
                    "so a regression on the same row is out of step."
                )
            for note in doubts:
                self._log.note(f"Side table {name!r}: {note}", "side_timing")
        return table

    def sizes(self, refits: list[Refit]) -> Array | None:
        """Refits by assets: the sizes that `largest` goes by."""
        if (name := self._plan.protocol.size) is None:
            return None
        rows = np.array([refit.stop - 1 for refit in refits])
        priced = self._panel.returns.iloc[rows].notna().to_numpy()
        return self._numbers(name, "size", rows, priced, "market values")

    def signal(self, market: Market) -> Signal | None:
        """The mandate's signal at each rebalance. A table named "momentum" replaces our own."""
        if (name := self._plan.limits.signal) is None:
            return None
        if name == "momentum" and name not in self._plan.side:
            values = momentum_ranks(self._panel, market)
        else:
            values = self._numbers(name, "signal", market.stops - 1, market.investable, "alphas")
            values = np.where(market.investable, values, np.nan)
        unknown = np.isnan(values)
        for row in market.rows[unknown.all(axis=1)]:
            self._refuse_unknown(name, "signal", row)
        if lacking := list(self._assets[(unknown & market.investable).any(axis=0)]):
            self._log.note(
                f"The signal {name!r} has no value for {some_of(lacking)} at some rebalances. "
                "The average of the other assets stands in.",
                "signal_lacks_assets",
            )
        signal = Signal.of(values)
        if flat := np.count_nonzero(signal.targets == 0):
            self._log.note(
                f"The signal {name!r} is the same for all assets at {flat} of {len(values)} "
                "rebalances, so it has no effect there.",
                "signal_flat",
            )
        return signal

    def costs(self, market: Market) -> Array:
        """Rebalances by assets: the cost of a unit of turnover as last known, in decimals."""
        cost = self._plan.protocol.cost_bps
        if not isinstance(cost, str):
            return np.broadcast_to(cost / 10_000, market.investable.shape)
        bps = self._numbers(cost, "cost_bps", market.stops - 1, market.investable, "spreads")
        for wrong, problem, mend in (
            (np.isnan(bps) & market.investable, "has no cost", "one for each asset, from then on"),
            (bps < 0, "has a negative cost", "costs of 0 or more"),
            (bps >= 10_000, "has a cost of 100% or more", "basis points, such as 5 for 0.05%"),
        ):
            for number in np.flatnonzero(wrong.any(axis=1)):
                raise ConfigError(
                    f"cost_bps = {cost!r} {problem} for {some_of(self._assets[wrong[number]])} at "
                    f"{row_name(self._dates, market.rows[number])}: give {mend}"
                )
        bps = np.nan_to_num(bps)
        if 0 < bps.max() < _LEAST_BPS:
            self._log.note(
                f"The highest cost in {cost!r} is {bps.max():g} basis points. If it holds "
                "decimals, multiply them by 10,000.",
                "likely_percent",
            )
        return bps / 10_000

    def known(self, name: str, key: str, market: Market) -> Callable[[int, Columns], Any]:
        """A function from a rebalance's number and columns to the table's last known values."""
        rows = market.stops - 1
        table = self._on_rows(name, key, rows, market.investable)
        if isinstance(table, ByDate) and pd.isna(table.values[rows[0]]).all():
            self._refuse_unknown(name, key, market.rows[0])

        def values(number: int, columns: Columns) -> Any:
            row = rows[[number]]
            cut = table.cut(row, columns, self._dates[row], self._assets[columns])
            return cut if isinstance(table, ByAsset) else cut.iloc[0]

        return values

    def cash(self, name: str, first_row: int) -> Array:
        """The return on cash on each row from `first_row` on."""
        returns = self._series(name, "cash", first_row)
        known = returns[~np.isnan(returns)]
        if len(known) and (yearly := known.mean() * self._panel.periods_per_year) > _MOST_INTEREST:
            self._log.note(
                f"By the side table {name!r}, cash earns {yearly:.0%} a year. It must hold the "
                'return of each row, not a yearly rate; for percentages set unit = "percent".',
                "likely_percent",
            )
        return np.nan_to_num(returns[first_row:])

    def funds(self, entries: Iterable[FundEntry], market: Market) -> dict[str, Fund]:
        """The funds by name."""
        return {
            entry.weights: follow_fund(entry, self.table, self._panel, market, self._log)
            for entry in entries
        }

    def labels(self) -> dict[str, Any]:
        """The tables by asset that the limits name, in the order of the panel's assets."""
        names = [limit.groups for limit in self._plan.limits.limits if limit.groups is not None]
        return {name: self.groups(name) for name in names}

    def groups(self, name: str) -> pd.Series:
        """The label of each of the panel's assets, or NaN."""
        return labels_of(self.table(name, "groups"), name, "groups", self._assets)

    def tracked(self, first_row: int) -> Benchmark | None:
        """The index that the mandate tracks, which is needed from `first_row` on."""
        if (name := self._plan.limits.benchmark) is None:
            return None
        returns = self._series(name, "benchmark", first_row)
        differences = np.abs(self._panel.returns.to_numpy() - returns[:, None])[first_row:]
        for asset in self._assets[np.fmax.reduce(differences, axis=0) < 1e-10]:
            raise ConfigError(
                f"the benchmark {name!r} is the asset {asset}, which would track it without any "
                f'error: leave that out with [data] exclude = ["{asset}"]'
            )
        closed = np.isnan(returns) & (np.arange(len(returns)) >= first_row)
        benchmark = Benchmark(np.nan_to_num(returns), closed, self._panel, self._plan.protocol)
        if gappy := list(self._assets[benchmark.spans_gaps(first_row)]):
            self._log.note(
                f"Where an asset or the benchmark has no price ({some_of(gappy)}), estimators "
                "get the excess return on the next row on which both have one, over the same days. "
                "A portfolio's return values an asset without a price at its last one.",
                "benchmark_gaps",
            )
        return benchmark

    def for_estimators(
        self, prototypes: Mapping[str, Any], segments: list[Segment], ordinary: Mask
    ) -> dict[str, Aligned]:
        """The tables that estimators name. Call it last, as it notes which tables are unused."""
        tables = {}
        if names := dict.fromkeys(self._requested(prototypes)):
            seen = np.zeros(self._panel.returns.shape, dtype=bool)
            for segment in segments:
                fitted = np.bincount(segment.columns, minlength=seen.shape[1]) > 0
                seen[segment.refit.start : segment.stops[-1]] |= fitted
            seen[~ordinary] = False
        for name in names:
            table = align(name, self.table(name, name), self._panel)
            if isinstance(table, ByDate) and table.returns:  # compounded as the assets' are
                table = replace(table, values=compound_skipped(table.values, ordinary))
            tables[name] = check_gaps(name, table, seen, self._dates, self._assets, self._log)
        if undated := [repr(n) for n in sorted(self._used) if self._plan.side[n].by == "asset"]:
            self._log.note(
                f"Side tables without dates ({some_of(undated)}) put today's labels on the past, "
                "which looks ahead.",
                "side_undated",
            )
        if prototypes:
            used = self._used | fund_tables(self._plan.funds) | {self._plan.validation.groups}
            if currency := self._plan.currency:
                used |= {currency.of, currency.rates}
            for name in self._plan.side:
                if name not in used:
                    text = f"Side table {name!r} is unused: no estimator or key names it."
                    self._log.note(text, "side_unused")
        return tables

    def _requested(self, prototypes: Mapping[str, Any]) -> Iterator[str]:
        for label, estimator in prototypes.items():
            for name, required in requests(estimator).items():
                if name in self._plan.side:
                    yield name
                elif required and name not in Window.ALWAYS_OFFERED:
                    has = suggestion(name, self._plan.side) if self._plan.side else ""
                    raise ConfigError(
                        f"estimator {label!r} needs the side table {name!r}: add [side.{name}] to "
                        f"the config, or side={{{name!r}: ...}} in Python. {has}".rstrip()
                    )

    def _series(self, name: str, key: str, first_row: int) -> Array:
        """One return for each row, needed from `first_row` on; NaN where its market is closed."""
        given = self.table(name, key, returns=True)
        width = pd.DataFrame(given.values).shape[1]
        if given.by != "date" or given.kind != "returns" or width != 1 or given.lag:
            raise ConfigError(
                f"{key} = {name!r} must name a side table by date with one column of returns "
                'and no lag. In a config choose its `column`, and set kind = "returns" or '
                '"prices"; in Python give a Series of decimal simple returns.'
            )
        table = align(name, given, self._panel)
        seen = np.arange(len(self._dates))[:, None] >= first_row
        if seen.any():
            check_gaps(name, table, seen, self._dates, self._assets, self._log)
        return table.values[:, 0]

    def _numbers(self, name: str, key: str, rows: Columns, used: Mask, example: str) -> Array:
        """Each asset's number as known on each of `rows`."""
        table = self._on_rows(name, key, rows, used)
        by_asset = table.values.ndim == 1 if isinstance(table, ByAsset) else table.names is None
        if not by_asset or np.asarray(table.values).dtype.kind not in "fiu":
            raise ConfigError(
                f"{key} = {name!r} must name a side table with a number for each date and asset, "
                f"such as {example}"
            )
        if isinstance(table, ByAsset):
            return np.broadcast_to(np.asarray(table.values, dtype=float), used.shape)
        return table.values[rows].astype(float)

    def _on_rows(self, name: str, key: str, rows: Columns, used: Mask) -> Aligned:
        """A table whose last known values on `rows` are needed, for the assets that are `used`."""
        table = align(name, self.table(name, key), self._panel)
        if isinstance(table, ByDate):
            stale, names = table.stale[rows], table.names
            stale, names = (stale & used, self._assets) if names is None else (stale, names)
            note_long_gaps(name, stale, self._dates[rows], names, self._log)
        return table

    def _refuse_unknown(self, name: str, key: str, row: int) -> None:
        raise ConfigError(
            f"{key} = {name!r} has no value for any asset of the universe that is known by the "
            f"rebalance of {row_name(self._dates, row)}. Give it earlier values, or set a later "
            "first_trade."
        )
