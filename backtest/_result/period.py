"""A part of a run: its tables cut to some of the out-of-sample rows, and ranked again."""

import datetime as dt
import re
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from covrank._config.settings import Ranking
from covrank._errors import ConfigError
from covrank._evaluation.confidence_set import MIN_ROWS
from covrank._evaluation.ranking import rank
from covrank._evaluation.resampling import longest_block
from covrank._market.events import typed
from covrank._result.files import FORMAT_VERSION
from covrank.data._internal import label
from covrank.reports import RunTables

_Run = TypeVar("_Run", bound=RunTables)
# These notes count the whole run's rows. A report words them for a part from its table `funds`.
_OF_ALL_ROWS = ("fund_outside", "fund_idle")


def between(run: _Run, start: Any, end: Any) -> _Run:
    """`Result.between`, but for the table `investable`."""
    dates = run.returns.index
    rows = dates.slice_indexer(_bound("start", start, dates), _bound("end", end, dates))
    kept = dates[rows]
    if len(kept) < MIN_ROWS:
        raise ConfigError(
            f"too few rows to rank: {len(kept)} from {'the start' if start is None else start} to "
            f"{'the end' if end is None else end}, where at least {MIN_ROWS} are needed. The run's "
            f"rows go from {label(dates[0])} to {label(dates[-1])}."
        )
    traded = _in_force(_trade_dates(run), kept[0], kept[-1])
    fitted = _in_force(run.universe.index, traded[0], traded[-1])
    whole = {"first": label(dates[0]), "last": label(dates[-1]), "rows": len(dates), "skipped": 0}
    period = dict(run.meta.get("period", whole))
    period["skipped"] += int(dates.searchsorted(kept[0]))

    def dated(table: pd.DataFrame, wanted: pd.Index) -> pd.DataFrame:
        return table[table["date"].isin(wanted)].reset_index(drop=True)

    def cut(tables: dict[str, pd.DataFrame], wanted: pd.Index) -> dict[str, pd.DataFrame]:
        return {name: table[table.index.isin(wanted)] for name, table in tables.items()}

    part = replace(
        run,
        returns=run.returns.iloc[rows],
        gross_returns=run.gross_returns.iloc[rows],
        weights=cut(run.weights, traded),
        rebalances=dated(run.rebalances, traded),
        universe=run.universe.loc[fitted],
        fits=dated(run.fits, fitted),
        loadings=dated(run.loadings, fitted),
        validation=dated(run.validation, fitted),
        events=run.events if len(kept) == len(dates) else _events(run, fitted, traded, kept),
        meta=run.meta | {"format_version": FORMAT_VERSION},
        losses=cut(run.losses, kept),
        standardised=cut(run.standardised, kept),
        funds=cut(run.funds, kept),
        fund_sd=cut(run.fund_sd, kept),
    )
    if len(kept) < period["rows"]:
        part.meta["period"] = period
    return _with_known_assets(rank(part, _settings(run, len(kept))), run)


def _bound(name: str, value: Any, dates: pd.Index) -> Any:
    """One end of the period, as the index takes it. A day, a month or a year counts whole."""
    if value is None:
        return None
    if not isinstance(dates, pd.DatetimeIndex):
        if not re.fullmatch(r"\d+", str(value)):
            raise ConfigError(
                f"{name} = {value!r} is not a row number, and this run has no dates: its rows go "
                f"from {dates[0]} to {dates[-1]}"
            )
        return int(value)
    text = value.isoformat() if type(value) is dt.date else value
    # Only a date that starts with its year leaves no doubt about the order of day and month.
    iso = isinstance(text, str) and re.match(r"\d{4}($|-|Q|\d{4}$)", text)
    try:
        if (iso or isinstance(text, dt.date | np.datetime64)) and pd.notna(pd.Timestamp(text)):
            moment = pd.Timestamp(text)
            return text if iso and moment.tz is None else moment.tz_localize(None)
    except ValueError:
        pass
    raise ConfigError(f'{name} = {value!r} is not a date: write "2020-01-31", "2020-01" or "2020"')


def _trade_dates(run: RunTables) -> pd.Index:
    return next(iter(run.weights.values())).index


def _in_force(dates: pd.Index, first: Any, last: Any) -> pd.Index:
    """The dates up to `last`, from the latest that is not after `first`."""
    return dates[dates.searchsorted(first, side="right") - 1 : dates.searchsorted(last, "right")]


def _events(run: RunTables, fitted: pd.Index, traded: pd.Index, kept: pd.Index) -> pd.DataFrame:
    """The notes, an earlier ruin, and the events from the first fit in force to the last row."""
    events = typed(run.events, run.returns.index)
    later = (events["date"] > kept[-1]).fillna(False)
    earlier = (events["until"] < fitted[0]).fillna(False) & (events["kind"] != "ruin")
    events = events[~later & ~earlier & ~events["cause"].isin(_OF_ALL_ROWS)].copy()
    # An episode repeats at each refit, at each rebalance or on each row. Its count says which.
    calendars = (
        (run.universe.index, fitted),
        (_trade_dates(run), traded),
        (run.returns.index, kept),
    )
    for row, first, last, count in events[["date", "until", "count"]].dropna().itertuples():
        for whole, part in calendars:
            if len(whole[whole.slice_indexer(first, last)]) == count:
                left = part[part.slice_indexer(first, last)]
                if len(left) == 0 and events.at[row, "kind"] != "ruin":
                    events.at[row, "count"] = 0
                elif 0 < len(left) < count:
                    events.loc[row, ["date", "until", "count"]] = [left[0], left[-1], len(left)]
                break
    events = events[events["count"] > 0]
    return events.sort_values("date", kind="stable", na_position="first", ignore_index=True)


def _settings(run: RunTables, n_rows: int) -> Ranking:
    """The run's settings. Formats 1 and 2 do not say whether the block length was the user's."""
    given = run.meta["config"]["ranking"] | run.meta.get("given", {"block_length": None})
    if given["block_length"] is not None:
        given["block_length"] = min(given["block_length"], longest_block(n_rows))
    return Ranking.model_validate(given)


def _with_known_assets(part: _Run, run: RunTables) -> _Run:
    """A run keeps no returns of assets, so a decisive row has only what the whole run found."""
    if part.decisive.empty or run.decisive.empty:
        return part
    known = run.decisive.drop_duplicates("date").set_index("date").reindex(part.decisive["date"])
    assets = known["asset"].fillna("").to_numpy()
    return replace(part, decisive=part.decisive.assign(asset=assets, move=known["move"].to_numpy()))
