"""A user's forecast for one date, from memory or from files, checked and in its own units."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from covrank._config.forecasts import Forecasts
from covrank._market.events import some_of
from covrank.data import DataError
from covrank.data._internal import DatedFiles, Log, Rows, key_dates, label, symmetric, utc_offsets
from covrank.estimators._internal import (
    Covariance,
    DenseCovariance,
    ExposureCovariance,
    FactorModel,
    with_labels,
)

# A covariance, and the names of its assets.
Labelled = tuple[Covariance, pd.Index]


class InMemory:
    """The mapping of a `Forecasts`. A matrix without labels is of all the data's `assets`."""

    def __init__(self, forecasts: Forecasts, assets: pd.Index, rows: Rows) -> None:
        self._matrices = forecasts._matrices
        self._assets = assets
        keys = list(self._matrices)
        if not keys:
            raise DataError("it holds no forecast")
        log = Log()
        try:
            dates = key_dates(keys, rows, log)
        except (TypeError, ValueError) as error:
            raise DataError(f"its keys must be dates: {error}") from None
        if dates.has_duplicates:
            raise DataError(f"two forecasts are dated {label(dates[dates.duplicated()][0])}")
        self._keys = dict(zip(dates, keys, strict=True))
        self.dates = dates.sort_values()
        self.parts: dict[str, DatedFiles] = {}
        self.cautions = [(cause, "its keys", text) for text, cause in log.causes.items()]
        self.utc_offsets = utc_offsets(log)

    def place(self, date: Any) -> str:
        return f"the forecast of {label(date)}"

    def read(self, date: Any) -> Labelled:
        value = self._matrices[self._keys[date]]
        with naming(self.place(date), TypeError, ValueError):
            if isinstance(value, Covariance):
                covariance, labels = with_labels(value)
                if not np.isfinite(covariance.diagonal()).all():
                    raise ValueError("it is not finite. Leave out the assets that it lacks.")
                return covariance, self._names(labels, covariance.n_assets)
            values = np.asarray(value, dtype=float)
            if values.ndim != 2 or np.isinf(values).any():
                raise ValueError("it is no matrix of finite numbers")
            axes = value.axes if isinstance(value, pd.DataFrame) else (None, None)
            log = Log()
            frame = symmetric(pd.DataFrame(values, *map(self._names, axes, values.shape)), log)
        self.cautions += [(cause, self.place(date), text) for text, cause in log.causes.items()]
        return DenseCovariance(frame.to_numpy()), frame.index

    def _names(self, labels: pd.Index | None, count: int) -> pd.Index:
        if labels is not None and not labels.equals(pd.RangeIndex(len(self._assets))):
            names = pd.Index([str(name) for name in labels.tolist()])
            if names.has_duplicates:
                raise ValueError(f"it repeats {some_of(names[names.duplicated()])}")
            return names
        if count != len(self._assets):
            raise ValueError(
                f"it has {count} assets and no labels, and the data has {len(self._assets)}: "
                "label it by asset, as a DataFrame"
            )
        return self._assets


class InFiles:
    """The files of `Forecasts.read`: matrices, or the three parts of a factor model."""

    def __init__(self, forecasts: Forecasts, assets: pd.Index, rows: Rows) -> None:
        self._assets = frozenset(assets)
        self.parts = {key: DatedFiles(s, rows) for key, s in forecasts._sources.items()}
        dates = [part.dates for part in self.parts.values()]
        self.dates = dates[0].append(dates[1:]).unique().sort_values()
        self.utc_offsets = next(iter(self.parts.values())).utc_offsets

    @property
    def cautions(self) -> list[tuple[str, str, str]]:
        """The cause, the place and the text of each."""
        parts = self.parts.values()
        return [(part.causes[text], place, text) for part in parts for place, text in part.cautions]

    def place(self, date: Any) -> str:
        """The first part's file, and the date."""
        return next(iter(self.parts.values())).place(date)

    def read(self, date: Any) -> Labelled:
        if "path" in self.parts:
            frame = self.parts["path"].matrix(date)
            return DenseCovariance(frame.to_numpy()), frame.index
        by_factor = self.parts["factor_covariance"]
        by_asset = self.parts["exposures"]
        factors = by_factor.matrix(date)
        exposures = by_asset.exposures(date, set(factors.index), self._assets)
        strangers = exposures.loc[:, ~exposures.columns.isin(factors.index)]
        if unknown := list(strangers.columns[strangers.any()]):
            raise DataError(
                f"{by_asset.place(date)} has exposures to {some_of(unknown)}, which "
                f"{by_factor.place(date)} lacks. Its factors are {some_of(factors.index)}."
            )
        variances = self._specific_variances(date, exposures.index)
        exposures = exposures.reindex(index=variances.index, columns=factors.index, fill_value=0.0)
        with naming(by_factor.place(date), TypeError, ValueError):
            parts = (part.to_numpy(float) for part in (exposures, factors, variances))
            form = ExposureCovariance(FactorModel(tuple(factors.index), *parts))
        return form, variances.index

    def _specific_variances(self, date: Any, exposed: pd.Index) -> pd.Series:
        """Of the assets that have exposures as well."""
        is_risk = "specific_risk" in self.parts
        part = self.parts["specific_risk" if is_risk else "specific_variance"]
        values = part.specific(date, self._assets, "risk|vol|sd" if is_risk else "var")
        if negative := list(values.index[values < 0]):
            raise DataError(
                f"{part.place(date)}: the value for {some_of(negative)} is negative. If it stands "
                "for a missing value, add it to `missing`."
            )
        for files, names, what in (
            (part, exposed.difference(values.index), "a specific risk"),
            (self.parts["exposures"], values.index.difference(exposed), "exposures"),
        ):
            if lacking := [name for name in names if name in self._assets]:
                text = f"assets are left out, as they are missing {what}: {some_of(lacking)}"
                files.cautions.append((files.place(date), text))
                files.causes[text] = "no_specific_risk" if files is part else "no_exposures"
        values = values[values.index.isin(exposed)]
        return values**2 if is_risk else values


@contextmanager
def naming(place: str, *errors: type[Exception]) -> Iterator[None]:
    """Raise any of these `errors` as a DataError that starts with the place."""
    try:
        yield
    except errors as error:
        raise DataError(f"{place}: {error}") from None
