"""A user's dated forecasts in a run: which one each rebalance may see, and on which assets."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from covrank._config.forecasts import Forecasts
from covrank._errors import ConfigError
from covrank._forecast.files_sources import InFiles, InMemory, naming
from covrank._forecast.files_units import risk_ratios, unit_cautions, variance_scale
from covrank._market.calendars import Calendars
from covrank._market.events import EventLog, some_of
from covrank._market.history import Columns, Mask
from covrank._market.schedule import row_name
from covrank._market.universe import Segment
from covrank.data import DataError, Panel
from covrank.data._internal import Rows, counted
from covrank.estimators._internal import (
    ContractError,
    Covariance,
    DenseCovariance,
    ExposureCovariance,
    LowRankCovariance,
)

_KEPT_BYTES = 2**28  # of forecasts that stay in memory; the others are read again when needed
_SPACINGS = 3  # of the forecasts, after which one is too old
_ROWS_FOR_UNITS = 250


class SuppliedForecasts:
    """`forecasts` on a panel. Rows are those of rebalances, which see the rows before row − `lag`.

    With a `benchmark`, the name of a side table, forecasts are of returns in excess of it.
    """

    def __init__(
        self, label: str, forecasts: Forecasts, panel: Panel, lag: int, benchmark: str | None = None
    ) -> None:
        self._label = label
        self._stated = forecasts._conventions
        self._panel = panel
        self._lag = lag
        self._benchmark = benchmark
        dates, assets = panel.returns.axes
        rows: Rows = "numbers"
        if isinstance(dates, pd.DatetimeIndex):
            rows = "days" if dates.is_normalized else "times"
        with naming(f"estimator {label!r}", DataError):
            self.source = (InFiles if forecasts._sources else InMemory)(forecasts, assets, rows)
            self._known = _rows_known(self.source.dates, dates, panel.periods_per_year)
        self._per_year = Calendars.of(panel).periods_per_year
        self.max_age = self._stated.max_age
        spacings = np.diff(np.unique(self._known[self._known < len(dates)]))
        if self.max_age is None and len(spacings):
            self.max_age = (
                round(_SPACINGS * statistics.median(spacings.tolist())) + self._stated.lag
            )
        self._settings = forecasts._settings() | {"max_age": self.max_age}
        self._kept: dict[int, tuple[Covariance, Columns]] = {}
        self._spare_bytes = _KEPT_BYTES
        self._singular: set[int] = set()
        self._ratios: dict[str, dict[str, float]] = {}
        self._cautions: list[tuple[str, str, str]] = []  # the cause, the place and the text
        self._latest: tuple[Any, Covariance] | None = None

    def provenance(self) -> dict[str, Any]:
        """The settings as they were applied, and the SHA-256 of each file that was read."""
        hashes = {path: h for part in self.source.parts.values() for path, h in part.hashes.items()}
        return {"class": "Forecasts", "parameters": self._settings, "files": hashes}

    def latest_row(self) -> int:
        """The first row that may see the newest of the forecasts that the data reaches."""
        rows = self._known + self._stated.lag + self._lag + 1
        n_rows = len(self._panel.returns)
        return int(rows[rows <= n_rows].max(initial=1)) if rows[0] <= n_rows else n_rows

    def coverage(self, rows: Sequence[int]) -> Mask:
        """The assets in the forecast of each of these rebalances, which is read and checked."""
        numbers = np.array([self._number(row) for row in rows])
        covered = np.zeros((len(rows), self._panel.returns.shape[1]), dtype=bool)
        for number, first in zip(*np.unique(numbers, return_index=True), strict=True):
            covariance, columns = self._aligned(number)
            covered[np.ix_(numbers == number, columns)] = True
            covariance = covariance.subset(np.arange(len(columns)))  # so no factor of it is kept
            if not _is_positive_definite(covariance):
                self._singular.add(number)
            if np.allclose(covariance.diagonal(), 1, rtol=1e-9, atol=0):
                text = (
                    "the units seem wrong: every variance is 1, as in a matrix of correlations. "
                    "Multiply each entry by its two assets' standard deviations"
                )
                self._cautions.append(("units", self._place(number), text))
                continue
            stop = rows[first] - self._lag
            recent = self._panel.returns.to_numpy()[max(stop - _ROWS_FOR_UNITS, 0) : stop, columns]
            ratios = risk_ratios(_scaled(covariance, self._scale(rows[first])), recent)
            self._ratios[self._place(number)] = ratios
        self._note_waits(rows)
        return covered

    def check(self, segments: Sequence[Segment]) -> None:
        """Refuse a forecast that is not positive definite on the assets that it is needed for."""
        for segment in segments if self._singular else ():
            for row, tradable in zip(segment.refit.rebalances, segment.tradable, strict=True):
                number = self._number(row)
                if number not in self._singular:
                    continue
                columns = segment.columns[tradable]
                forecast = self.at(row, columns)
                if not _is_positive_definite(forecast):
                    why = _why_singular(forecast, self._panel.returns.columns[columns])
                    raise DataError(
                        f"estimator {self._label!r}: {self._place(number)}: the covariance is not "
                        f"positive definite{why}"
                    )

    def at(self, row: int, columns: Columns, ordinary_share: float = 1.0) -> Covariance:
        """The forecast for these columns, in decimals for a row; the same object while it is."""
        number = self._number(row)
        scale = self._scale(row, ordinary_share)
        key = (number, scale, columns.tobytes())
        if self._latest is None or self._latest[0] != key:
            covariance, covered = self._aligned(number)
            assert np.isin(columns, covered).all()
            self._latest = key, _scaled(covariance.subset(covered.searchsorted(columns)), scale)
        return self._latest[1]

    def note_cautions(self, log: EventLog) -> None:
        """Note what the user should be told of the forecasts read so far, each kind once."""
        places: defaultdict[tuple[str, str], dict[str, str]] = defaultdict(dict)
        read = [("forecasts_reading", *caution) for caution in self.source.cautions]
        for cause, place, text in [*read, *self._cautions]:
            places[cause, text.partition(":")[0]].setdefault(place, text.removesuffix("."))
        for text in unit_cautions(self._ratios, self._stated, self._panel.periods_per_year):
            log.note(f"In {self._label!r}, {text}.", "units", self._label)
        for (cause, _), found in places.items():
            place, text = next(iter(found.items()))
            others = f" and {len(found) - 1:,} more" if len(found) > 1 else ""
            log.note(f"In {self._label!r}, {text}. See {place}{others}.", cause, self._label)

    def _number(self, row: int) -> int:
        """The place among the forecasts of the newest that a rebalance may see."""
        seen = row - self._lag - 1
        number = int(np.searchsorted(self._known + self._stated.lag, seen, side="right")) - 1
        if number >= 0 and (self.max_age is None or seen - self._known[number] <= self.max_age):
            return number
        dates = self._panel.returns.index
        opening = f"estimator {self._label!r} has no forecast for {row_name(dates, row)}"
        if number >= 0:
            raise ConfigError(
                f"{opening}: the newest, {self._place(number)}, is too old, at "
                f"{counted(seen - self._known[number], 'row')} where max_age is {self.max_age}. "
                "Add the later forecasts, raise max_age, or end the data sooner."
            )
        first = max(self._known[0] + self._stated.lag + self._lag + 1, 0)
        mend = "Give earlier forecasts."
        if first < len(dates):
            when = row_name(dates, first).removeprefix("row ")
            mend = f"Set first_trade = {when} or later, or give earlier forecasts."
        raise ConfigError(f"{opening}: the first, {self._place(0)}, is not known by then. {mend}")

    def _aligned(self, number: int) -> tuple[Covariance, Columns]:
        """A forecast in its own units, and the panel's columns that it has, which rise."""
        if number in self._kept:
            return self._kept[number]
        with naming(f"estimator {self._label!r}", DataError):
            covariance, names = self.source.read(self.source.dates[number])
            places = self._matched(names, self._place(number))
        columns = np.flatnonzero(places >= 0)
        if self._benchmark is not None and self._benchmark in names:
            covariance = _in_excess(covariance, places[columns], names.get_loc(self._benchmark))
        else:
            covariance = covariance.subset(places[columns])
            if self._benchmark is not None:
                text = (
                    "the forecasts are taken to be of returns in excess of the benchmark: to have "
                    f"them converted, give the model an asset named {self._benchmark!r}"
                )
                self._cautions.append(("forecasts_in_excess", self._place(number), text))
        if self._spare_bytes < 0:
            self._kept.popitem()  # the last place is for the latest forecast
        else:
            model = covariance.factor_model
            parts = model[1:] if model else covariance.low_rank() or (covariance.dense(),)
            self._spare_bytes -= sum(part.nbytes for part in parts)
        self._kept[number] = covariance, columns
        return self._kept[number]

    def _matched(self, names: pd.Index, place: str) -> Columns:
        """Where each of the data's assets is among `names`, or −1."""
        assets = self._panel.returns.columns
        places = names.get_indexer(assets)
        if (places < 0).any():
            # A code that has passed through a column of numbers has lost its leading zeros.
            ours, theirs = (x.str.replace(r"^0+(?=\d+$)", "", regex=True) for x in (assets, names))
            if ours.is_unique and theirs.is_unique:
                places = theirs.get_indexer(ours)
        if (places < 0).all():
            raise DataError(
                f"{place} has none of the data's assets: it has {some_of(names) or 'none'}, "
                f"and the data {some_of(assets)}. Name them alike."
            )
        return places

    def _note_waits(self, rows: Sequence[int]) -> None:
        """A month's last day may come after its last close, on which the next rebalance trades."""
        dates = self._panel.returns.index
        for row in rows if isinstance(dates, pd.DatetimeIndex) else ():
            following = self._number(row) + 1
            first_unseen = row - self._lag - self._stated.lag
            if following == len(self._known) or not 0 < first_unseen < len(dates):
                continue
            waits = row + 1 not in rows and first_unseen - self._known[following - 1] > 2
            if waits and self.source.dates[following].normalize() < dates[first_unseen].normalize():
                text = (
                    "forecasts that are dated on a day without a row wait for a later rebalance: "
                    f"that of {row_name(dates, row)} sees only {row_name(dates, first_unseen - 1)}"
                    ". Date each by the last row that it has seen"
                )
                self._cautions.append(("forecasts_wait", self._place(following), text))

    def _scale(self, row: int, ordinary_share: float = 1.0) -> float:
        per_year = self._per_year[row - self._lag - 1] * ordinary_share
        return variance_scale(self._stated.unit, self._stated.per, per_year)

    def _place(self, number: int) -> str:
        return self.source.place(self.source.dates[number])


def _rows_known(forecasts: pd.Index, dates: pd.Index, periods_per_year: float) -> Columns:
    """The first row at whose close each forecast is known; negative if that is before the data."""
    if isinstance(forecasts, pd.DatetimeIndex) != isinstance(dates, pd.DatetimeIndex):
        raise DataError(
            "either the forecasts or the data have no dates. Date both, or number both by row."
        )
    if isinstance(dates, pd.DatetimeIndex):
        if dates.is_normalized:
            forecasts = forecasts.normalize()
        elif forecasts.is_normalized:  # a day's forecast is known at that day's last row
            ends = forecasts + pd.Timedelta(days=1)
            forecasts = dates[np.maximum(dates.searchsorted(ends) - 1, 0)].where(
                forecasts.isin(dates.normalize()), ends
            )
        early = (dates[0] - forecasts) / pd.Timedelta(days=365.25) * periods_per_year
    else:
        early = dates[0] - forecasts
    return dates.searchsorted(forecasts) - np.maximum(early.to_numpy(), 0).astype(np.intp)


def _scaled(covariance: Covariance, scale: float) -> Covariance:
    return covariance if scale == 1 else covariance.scaled(scale)


def _in_excess(covariance: Covariance, places: Columns, benchmark: int) -> Covariance:
    """The covariance of the returns at `places` less that at `benchmark`."""
    if model := covariance.factor_model:
        return ExposureCovariance(model.in_excess(places, benchmark))
    if parts := covariance.low_rank():
        noise, loadings, core = parts
        shared = np.full((len(places), 1), noise[benchmark] ** 0.5)
        active = np.hstack([shared, loadings[places] - loadings[benchmark]])
        return LowRankCovariance(active, noise[places], np.append(1.0, core.diagonal()))
    matrix = covariance.dense()
    cross = matrix[places, benchmark]
    own = matrix[np.ix_(places, places)]
    return DenseCovariance(own - np.add.outer(cross, cross) + matrix[benchmark, benchmark])


def _is_positive_definite(covariance: Covariance) -> bool:
    try:
        covariance.log_determinant()
    except ContractError:
        return False
    return True


def _why_singular(covariance: Covariance, assets: pd.Index) -> str:
    parts = covariance.low_rank()
    own = parts[0] if parts else covariance.diagonal()
    if riskless := list(assets[own <= 0]):
        return (
            f": {some_of(riskless)} has no {'specific ' if parts else ''}variance. Give it one, or "
            "leave it out of the model."
        )
    return (
        f" on the {len(assets):,} assets of the universe. Was it written with too few digits, or "
        "estimated pair by pair, or from fewer rows than assets?"
    )
