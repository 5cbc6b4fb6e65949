"""Random sub-universes that know nothing of later rows.

A draw is a random order of the assets. Its seats go to the first ones that the config's rules
admit at the first refit. An asset keeps its seat while they admit it, and a seat that falls vacant
goes to the next in order. So a draw keeps its size, and is not made of survivors.
"""

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from covrank._config.config import Plan
from covrank._config.limits import Limits
from covrank._errors import ConfigError
from covrank._market.calendars import CalendarPanel
from covrank._market.events import EventLog
from covrank._market.history import Columns, Mask
from covrank._market.side.uses import SideTables
from covrank._portfolio.weights import Mandate
from covrank._preparation import Prepared
from covrank.data import Panel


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
            if bounds.low > 0 or bounds.high < 0:
                each = max(math.ceil(max(bounds.low, 0) / self.mandate.high), 1)
                needed |= (places >= 0) & (ahead < each)
            elif (
                bounds.on_groups
                and bounds.high > 0
                and (places >= 0).all()
                and not bounds.relative_to
            ):
                needed |= (ahead == 0) & (np.cumsum(ahead == 0) <= math.ceil(1 / bounds.high))
        return needed

    def _limits(self, kept: Mask) -> Limits:
        """The limits, less the assets and groups that they name and a draw does not have."""
        limits = []
        for limit, bounds in zip(self.limits.limits, self.mandate.limits, strict=True):
            if names := [
                bounds.names[place] for place in np.unique(bounds.places[kept]) if place >= 0
            ]:
                named = {key: names for key in ("assets", "only") if getattr(limit, key)}
                limits.append(limit.model_copy(update=named))
        return self.limits.model_copy(update={"limits": limits})


def _shuffled(assets: pd.Index, seed: int, draw: int) -> Columns:
    """An order by the names alone, which other columns and their order cannot change."""
    keys = [hashlib.sha256(f"{seed} {draw} {name}".encode()).hexdigest() for name in assets]
    return np.argsort(keys)
