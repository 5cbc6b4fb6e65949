"""A user's dated forecasts in a run: which one each rebalance may see, and on which assets."""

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
from covrank._market.timing import Age, Times, first_rows_known, timing_doubts, usual_spacing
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
_LATE = 1.5  # spacings, after which the next one is overdue
_UNUSED_SHARE = 0.1  # steps of 21 rows skip one of twelve monthly forecasts now and then
_FEWEST_DAYS = 100  # in a year; fewer rows are weeks or months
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
            if isinstance(self.source.dates, pd.DatetimeIndex) != (rows != "numbers"):
                raise DataError(
                    "either the forecasts or the data have no dates. Date both, or number both by "
                    "row."
                )
        self._times = Times(self.source.dates, self.source.utc_offsets)
        self._known = first_rows_known(self._times, panel, at_close=True)
        self._per_year = Calendars.of(panel).periods_per_year
        self.spacing = usual_spacing(self._known, panel)
        self.max_age = self._stated.max_age
        if self.max_age is None and len(np.unique(self._known[self._known < len(dates)])) > 1:
            self.max_age = round(_SPACINGS * self.spacing) + self._stated.lag
        self._refused_age = None if forecasts._of_any_age else self.max_age
        self._ages = np.zeros(1, dtype=np.intp)
        self._settings = forecasts._settings() | {"max_age": self.max_age}
        self._kept: dict[int, tuple[Covariance, Columns]] = {}
        self._spare_bytes = _KEPT_BYTES
        self._singular: set[int] = set()
        self._ratios: dict[str, dict[str, float]] = {}
        self._cautions: list[tuple[str, str, str]] = []  # the cause, the place and the text
        self._latest: tuple[Any, Covariance] | None = None

    def provenance(self) -> dict[str, Any]:
        """The settings as they were applied, the ages when used, and each file's SHA-256."""
        hashes = {path: h for part in self.source.parts.values() for path, h in part.hashes.items()}
        age = {"median": float(np.median(self._ages)), "max": int(self._ages.max())}
        return {"class": "Forecasts", "parameters": self._settings, "age": age, "files": hashes}

    @property
    def first_row(self) -> int:
        """The first row that may see a forecast."""
        return max(int(self._known[0]) + self._stated.lag + self._lag + 1, 0)

    def age(self) -> Age:
        """The age, on the last row, of the newest forecast that is published by then."""
        n_rows = len(self._panel.returns)
        return Age(int(n_rows - 1 - self._known[self._newest(n_rows)]), self.spacing)

    def newest(self) -> str:
        """That forecast and its age, in words."""
        place = self._place(self._newest(len(self._panel.returns)))
        return f"{place}, which is {counted(self.age().rows, 'row')} old"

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
            stop = self._stop(rows[first])
            recent = self._panel.returns.to_numpy()[max(stop - _ROWS_FOR_UNITS, 0) : stop, columns]
            ratios = risk_ratios(_scaled(covariance, self._scale(rows[first])), recent)
            self._ratios[self._place(number)] = ratios
        self._note_waits(rows, numbers)
        self._note_schedule(rows, numbers)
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
        for cause, place, text in [*self.source.cautions, *self._cautions]:
            places[cause, "" if cause else text].setdefault(place, text.removesuffix("."))
        for text in timing_doubts(self._times, Times.of(self._panel)):
            log.note(f"In {self._label!r}, {text}", "forecasts_timing", self._label)
        for text in unit_cautions(self._ratios, self._stated, self._panel.periods_per_year):
            log.note(f"In {self._label!r}, {text}.", "units", self._label)
        for (cause, _), found in places.items():
            place, text = next(iter(found.items()))
            others = f" and {len(found) - 1:,} more" if len(found) > 1 else ""
            text = f"In {self._label!r}, {text}. See {place}{others}."
            log.note(text, cause or "forecasts_reading", self._label)

    def _newest(self, row: int) -> int:
        """The place among the forecasts of the newest that a rebalance may see, or −1."""
        return int(np.searchsorted(self._known, self._stop(row) - self._stated.lag)) - 1

    def _number(self, row: int) -> int:
        """The same, if there is one that is not too old."""
        number = self._newest(row)
        age = self._stop(row) - 1 - self._known[number]
        if number >= 0 and (self._refused_age is None or age <= self._refused_age):
            return number
        dates = self._panel.returns.index
        opening = f"estimator {self._label!r} has no forecast for {row_name(dates, row)}"
        if number >= 0:
            raise ConfigError(
                f"{opening}: the newest, {self._place(number)}, is too old, at "
                f"{counted(age, 'row')} where max_age is {self.max_age}. "
                "Add the later forecasts, raise max_age, or end the data sooner."
            )
        mend = "Give earlier forecasts."
        if self.first_row < len(dates):
            when = row_name(dates, self.first_row).removeprefix("row ")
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

    def _note_schedule(self, rows: Sequence[int], numbers: Columns) -> None:
        """Note forecasts that are used when they are old, and those that no rebalance uses."""
        ages = [self._stop(row) - 1 - self._known[n] for row, n in zip(rows, numbers, strict=True)]
        self._ages = np.array(ages)
        spacing = min(self.spacing, self._panel.periods_per_year)
        late = (_SPACINGS if self.max_age is None else _LATE) * spacing + self._stated.lag
        late = late if self._stated.max_age is None else self._stated.max_age
        for place in np.flatnonzero(self._ages > late)[::-1]:
            when = row_name(self._panel.returns.index, rows[place])
            text = (
                f"a forecast is older than usual: at {when} the newest is "
                f"{counted(ages[place], 'row')} old. Add later ones, or set max_age to accept it"
            )
            self._cautions.append(("forecasts_old", self._place(numbers[place]), text))
        offered = np.unique(self._known[numbers[0] : numbers[-1] + 1])
        unused = np.setdiff1d(offered, self._known[numbers])
        if len(unused) > _UNUSED_SHARE * len(offered):
            text = (
                f"{len(unused):,} of {len(offered):,} forecasts are never used, and each of the "
                "others is held until the next rebalance. To judge the model on all of them, "
                f"set rebalance_every = {max(int(self.spacing), 1)}"
            )
            first = int(np.searchsorted(self._known, unused[0]))
            self._cautions.append(("forecasts_unused", self._place(first), text))

    def _note_waits(self, rows: Sequence[int], numbers: Columns) -> None:
        """A period's last day may come after its last close, on which the next rebalance trades."""
        dates = self._panel.returns.index
        if not isinstance(dates, pd.DatetimeIndex):
            return
        days = self.source.dates.normalize()
        coarse = self._panel.periods_per_year < _FEWEST_DAYS
        rebalances = set(rows)
        for row, number in zip(rows, numbers, strict=True):
            unseen = self._stop(row) - self._stated.lag
            if number + 1 == len(days) or not 0 < unseen < len(dates):
                continue
            close, following = dates[unseen - 1], days[number + 1]
            waits = coarse or row + 1 not in rebalances
            missed = (
                following < dates[unseen].normalize() and following - close < close - days[number]
            )
            if waits and missed and (coarse or unseen - self._known[number] > 2):
                text = (
                    "forecasts that are dated on a day without a row wait for a later rebalance: "
                    f"that of {row_name(dates, row)} sees only {row_name(dates, unseen - 1)}"
                    ". Date each by the last row that it has seen"
                )
                self._cautions.append(("forecasts_wait", self._place(number + 1), text))

    def _stop(self, row: int) -> int:
        """The first row that a rebalance has not seen. Like its fit, the coming one has no lag."""
        return row if row == len(self._panel.returns) else row - self._lag

    def _scale(self, row: int, ordinary_share: float = 1.0) -> float:
        per_year = self._per_year[self._stop(row) - 1] * ordinary_share
        return variance_scale(self._stated.unit, self._stated.per, per_year)

    def _place(self, number: int) -> str:
        return self.source.place(self.source.dates[number])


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
