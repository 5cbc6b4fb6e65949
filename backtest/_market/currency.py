"""Turns each asset's returns into those of an investor who counts in the base currency."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from covrank._config.config import ConfigFile, Plan, read_sources
from covrank._config.settings import Currency
from covrank._config.side import given_tables, named_table
from covrank._config.toml_file import parse_model, read_text
from covrank._errors import ConfigError
from covrank._market.calendars import STALE, CalendarPanel, Columns, local_returns
from covrank._market.events import some_of
from covrank._market.side.tables import delayed, labels_of, last_known, max_age
from covrank._market.timing import Times, table_clocks, timing_doubts
from covrank.data import Panel, SideTable
from covrank.data._internal import counted, label
from covrank.estimators._internal import Array

# Codes for prices in hundredths of a currency, such as pence.
_HUNDREDTHS = {"GBX": "GBP", "GBp": "GBP", "ZAC": "ZAR", "ZAc": "ZAR", "ILA": "ILS"}
_CAUSES = ("currencies", "rates")  # of the notes that a conversion replaces


def in_base_currency(
    currency: Currency | None, side: Mapping[str, SideTable], panel: Panel
) -> Panel:
    """The panel with each return compounded with its currency's move over the same span.

    The calendars stay those of the local prices, since a stale price would move with its rate.
    """
    if currency is None:
        return panel
    panel = CalendarPanel.of(panel)
    dates, assets = panel.returns.axes
    codes = _codes(currency, side, assets).replace(_HUNDREDTHS)
    rates = _Rates(currency, side, panel)
    local = local_returns(panel)
    values = np.where((panel.calendars.cells == STALE) & ~np.isnan(local), 0.0, local)
    ends = rates.times.get_indexer(dates) + 1
    starts = _span_starts(panel, local, ends, rates.times)
    for code in codes[codes != currency.base].unique():
        columns = np.flatnonzero(codes == code)
        priced = ~np.isnan(local[:, columns])
        if priced.any():
            value = rates.in_base(code, ends[priced.any(axis=1)], assets[columns])
            move = value[ends, None] / value[starts[:, columns]]
            values[:, columns] = (1 + values[:, columns]) * move - 1
    notes = [*side[currency.of].notes, *rates.cautions()]
    if lost := list(assets[(np.isnan(values) & ~np.isnan(local)).any(axis=0)]):
        notes.append(
            f"The first return of {some_of(lost)} is left out, as {currency.rates!r} has no rate "
            "for the date on which it starts."
        )
    findings = panel.findings[~panel.findings["cause"].isin(_CAUSES)]
    added = pd.DataFrame({"asset": "", "kind": "note", "detail": notes, "cause": "rates"})
    added = added.reindex(columns=findings.columns).astype(findings.dtypes)
    return replace(
        panel,
        returns=pd.DataFrame(values, dates, assets, copy=False),
        local=pd.DataFrame(local, dates, assets, copy=False),
        reading=panel.reading | {"currency": rates.statement(codes)},
        findings=pd.concat([added, findings], ignore_index=True),
    )


def as_configured(config: Path, panel: Panel) -> Panel:
    """The panel of a config in its base currency, if it has one. No plugin is imported."""
    currency = parse_model(read_text(config), ConfigFile, str(config)).currency
    side = given_tables(read_sources(config)[1], panel.returns.columns) if currency else {}
    return in_base_currency(currency, side, panel)


def last_rates(plan: Plan, panel: Panel) -> tuple[pd.Series, pd.Series] | None:
    """What one unit of a price is worth in the base currency on the last row.

    The first Series is by asset, and the second by currency code.
    """
    if plan.currency is None:
        return None
    codes = _codes(plan.currency, plan.side, panel.returns.columns)
    by_code = _Rates(plan.currency, plan.side, panel).latest()
    return codes.map(by_code), by_code


class _Rates:
    """The rates as known at each of `times`, which are the dates of all the panel's prices.

    Place 0 stands for the close before the first of those, and place i for ``times[i - 1]``.
    """

    def __init__(self, currency: Currency, side: Mapping[str, SideTable], panel: Panel) -> None:
        self._currency = currency
        self._table = table = named_table(side, currency.rates, "currency.rates")
        self._name = f"the rates in {currency.rates!r}"
        frame = pd.DataFrame(table.values)
        dates = panel.returns.index
        if not isinstance(dates, pd.DatetimeIndex):
            raise ConfigError("[currency] matches rates to prices by date: give the data its dates")
        if table.by == "asset" or table.kind != "values" or frame.to_numpy().dtype.kind != "f":
            raise ConfigError(
                f"currency.rates = {currency.rates!r} must name a side table by date with no kind, "
                "and with a column of numbers for each currency"
            )
        if currency.per in frame and not np.allclose(frame[currency.per].dropna(), 1):
            raise ConfigError(
                f"{self._name} are not per {currency.per}, as its own column is not 1: set "
                "currency.per to the currency of which they give the price"
            )
        for row, column in np.argwhere(frame.to_numpy() <= 0):
            raise ConfigError(
                f"{self._name} have {frame.iat[row, column]:g} for {frame.columns[column]} on "
                f"{label(frame.index[row])}. If it stands for no rate, add it to `missing`."
            )
        self._frame = frame
        first = () if panel.first_priced is None else panel.first_priced[panel.returns.columns]
        self.times = dates.union(pd.DatetimeIndex(first).unique())
        self._rows = Times(self.times, panel.utc_offsets)
        clock = delayed(table_clocks(currency.rates, Times.of(table), self._rows), table.lag)
        self._clock = clock._replace(rows=np.append(clock.opening, clock.rows))
        self._values, self._entries = last_known(frame.to_numpy(), self._clock)
        self._carried = np.zeros(self._values.shape, dtype=bool)

    def in_base(self, code: str, needed: Columns, assets: pd.Index) -> Array:
        """The worth of one unit at each place. The `needed` ones, which rise, must have a rate."""
        base = self._checked(self._currency.base, needed, "the base currency")
        return base / self._checked(code, needed, f"the currency of {some_of(assets)}")

    def latest(self) -> pd.Series:
        """The worth of one unit of each currency at the last place."""
        rates = pd.Series(self._values[-1], self._frame.columns)
        rates[self._currency.per] = 1.0
        worth = rates.get(self._currency.base, np.nan) / rates
        worth[self._currency.base] = 1.0
        cents = {code: worth[whole] / 100 for code, whole in _HUNDREDTHS.items() if whole in worth}
        return pd.Series(worth.to_dict() | cents).dropna()

    def statement(self, codes: pd.Series) -> str:
        """What was done, with one rate spelt out, so that an inverted table shows."""
        base, per = self._currency.base, self._currency.per
        foreign = codes[codes != base]
        if foreign.empty:
            return f"all assets are in {base}"
        quoted = [code for code in (*foreign, base) if code != per]
        last = pd.Series(self._values[-1], self._frame.columns)
        # The rate that is furthest from 1 is the least like its own inverse.
        column = last.index.get_loc(np.log(last[last.index.isin(quoted)]).abs().idxmax())
        date = self._frame.index[self._entries[-1, column]]
        return (
            f"{counted(len(foreign), 'asset')} converted from {', '.join(foreign.unique())} into "
            f"{base}; 1 {per} = {self._values[-1, column]:.5g} {self._frame.columns[column]} on "
            f"{label(date)}"
        )

    def cautions(self) -> list[str]:
        """What the user should know of the rates that were used."""
        notes = [*self._table.notes, *timing_doubts(Times.of(self._table), self._rows)]
        if self._carried.any():
            dates = self.times[self._carried[1:].any(axis=1)]
            codes = some_of(self._frame.columns[self._carried.any(axis=0)])
            notes.append(
                f"it has no rate on {len(dates):,} of the data's dates, between {label(dates[0])} "
                f"and {label(dates[-1])} ({codes}). The last known one stands in."
            )
        return [f"Side table {self._currency.rates!r}: {note}" for note in notes]

    def _checked(self, code: str, needed: Columns, role: str) -> Array:
        if code == self._currency.per:
            return np.ones(len(self._values))
        if code not in self._frame:
            raise ConfigError(
                f"{self._name} have no column for {code}, {role}: they have "
                f"{some_of(self._frame.columns)}. Add one, in {code} per {self._currency.per}."
            )
        column = self._frame.columns.get_loc(code)
        entries = self._entries[needed, column]
        if entries[0] < 0:
            raise ConfigError(
                f"{self._name} have none for {code}, {role}, that is known on "
                f"{label(self.times[needed[0] - 1])}. Give earlier rates, or set a later [data] "
                "start."
            )
        ages = self._clock.rows[needed] - self._clock.entries[entries]
        own = self._clock.entries[self._frame[code].notna()]
        longest = min(np.diff(own).max(), max_age(own)) if len(own) > 1 else 0
        if ages[-1] > 0 and ages[-1] >= longest:
            end = label(self._frame.index[entries[-1]])
            raise ConfigError(
                f"{self._name} end on {end} for {code}, {role}, and are needed up to "
                f"{label(self.times[needed[-1] - 1])}. Give later rates, or set [data] end = {end}."
            )
        self._carried[needed, column] |= ages > 0
        return self._values[:, column]


def _codes(currency: Currency, side: Mapping[str, SideTable], assets: pd.Index) -> pd.Series:
    """Each asset's currency code."""
    table = named_table(side, currency.of, "currency.of")
    codes = labels_of(table, currency.of, "currency.of", assets)
    if codes.isna().any():
        raise ConfigError(
            f"side table {currency.of!r} has no currency for {some_of(assets[codes.isna()])}: add "
            "it, or leave the asset out with [data] exclude"
        )
    return codes.astype(str).str.strip()


def _span_starts(panel: Panel, local: Array, ends: Columns, times: pd.Index) -> Columns:
    """For each cell, the place of the price from which its return is counted."""
    dates, assets = panel.returns.axes
    priced = ~np.isnan(local)
    # A masked split or jump has a price, and unlike a gap's, its move is in no later return.
    findings = panel.findings
    dropped = findings[(findings["kind"] == "masked") & findings["cause"].isin(["split", "jump"])]
    priced[dates.get_indexer(dropped["date"]), assets.get_indexer(dropped["asset"])] = True
    if panel.first_priced is None:
        first = ends[priced.argmax(axis=0)] - 1
    else:
        first = times.get_indexer(panel.first_priced[assets]) + 1
    return np.maximum.accumulate(np.vstack([first, priced[:-1] * ends[:-1, None]]), axis=0)
