"""Dated forecasts that the user supplies, in memory or in files, and how to take them."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from covrank._config.toml_file import check_model
from covrank._errors import ConfigError
from covrank.data import SideSource

PATH_KEYS = ("path", "exposures", "factor_covariance", "specific_variance", "specific_risk")
_MODELS = (
    {"path"},
    {"exposures", "factor_covariance", "specific_variance"},
    {"exposures", "factor_covariance", "specific_risk"},
)


class Conventions(BaseModel):
    """The units of a user's forecasts, and when each may be used."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    unit: Literal["decimal", "percent"]
    per: Literal["row", "year"]
    lag: int = Field(ge=0)
    max_age: int | None = Field(ge=0)


class Forecasts:
    """A risk model of your own, to rank beside the estimators: a covariance for each of some dates.

    A forecast dated d is known at the close of d. Each rebalance takes the newest that it may see.
    An asset that this forecast lacks leaves the universe of all estimators.

    Parameters
    ----------
    forecasts : mapping of date to matrix
        A matrix is a DataFrame labelled by asset, an array of shape (n_assets, n_assets) in the
        order of the returns' columns, or a `covrank.estimators.FactorCovariance`. For returns
        without dates, the keys are row numbers from 0. Nothing is copied.
    unit : {"decimal", "percent"}
        The unit of the returns whose covariance this is.
    per : {"row", "year"}
        The period of those returns.
    lag : int
        The rows from a forecast's date until it is published.
    max_age : int, optional
        The rows after its date for which a forecast may be used. By default, `lag` plus three
        times the usual spacing of the forecasts; a lone one gets a caution after three months.

    Examples
    --------
    >>> import covrank
    >>> returns, truth = covrank.data.simulate_market(400, 10, covariances=True)
    >>> estimators = {"truth": covrank.Forecasts(truth), "sample": "sample"}
    >>> result = covrank.backtest(returns, estimators, window=100)
    """

    def __init__(
        self,
        forecasts: Mapping[Any, Any],
        unit: str = "decimal",
        per: str = "row",
        lag: int = 0,
        max_age: int | None = None,
    ) -> None:
        if not isinstance(forecasts, Mapping):
            raise ConfigError(
                f"Forecasts takes a mapping of dates to matrices, not a {type(forecasts).__name__}"
                ": write {date: matrix}, or Forecasts.read(path) for files"
            )
        given = {"unit": unit, "per": per, "lag": lag, "max_age": max_age}
        self._conventions = check_model(given, Conventions)
        self._matrices = forecasts
        self._sources: dict[str, SideSource] = {}
        self._of_any_age = False

    @classmethod
    def read(
        cls,
        path: str | Path | None = None,
        *,
        exposures: str | Path | None = None,
        factor_covariance: str | Path | None = None,
        specific_variance: str | Path | None = None,
        specific_risk: str | Path | None = None,
        unit: str = "decimal",
        per: str = "row",
        lag: int = 0,
        max_age: int | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        date_format: str | None = None,
        timezone: str | None = None,
        sheet: int | str | None = None,
        variable: str | None = None,
        missing: Sequence[float | str] = (),
    ) -> Self:
        """Forecasts in files, which a run reads as it needs them.

        In a path, ``{date}`` stands for the date in the name of a file or a folder. A path without
        it names one table with a column of dates.

        Parameters
        ----------
        path : path, optional
            Covariance matrices: square tables, or long ones of asset, asset and value.
        exposures, factor_covariance : path, optional
            For a factor model, in place of `path`: assets by factors, and factors by factors.
        specific_variance, specific_risk : path, optional
            One of the two goes with `exposures`. A risk is a standard deviation.
        unit, per, lag, max_age
            As for `Forecasts`.
        separator, decimal, encoding, date_format, timezone, sheet, variable, missing : optional
            As for `covrank.data.DataSource`. Each overrides a guess.
        """
        given = (path, exposures, factor_covariance, specific_variance, specific_risk)
        paths = {key: p for key, p in zip(PATH_KEYS, given, strict=True) if p is not None}
        if set(paths) not in _MODELS:
            raise ConfigError(
                "give either path, or exposures, factor_covariance and one of specific_variance "
                f"and specific_risk; this has {', '.join(paths) or 'none of them'}"
            )
        for key, value in paths.items():
            if not isinstance(value, str | Path):
                raise ConfigError(f'{key} must be a path, such as "vendor/cov_{{date}}.csv"')
        reading = {
            "separator": separator,
            "decimal": decimal,
            "encoding": encoding,
            "date_format": date_format,
            "timezone": timezone,
            "sheet": sheet,
            "variable": variable,
            "missing": missing,
        }
        forecasts = cls({}, unit, per, lag, max_age)
        for key, value in paths.items():
            keys = reading | {"path": Path(value).expanduser()}
            forecasts._sources[key] = check_model(keys, SideSource)
        return forecasts

    def _without_refusal(self) -> Self:
        """A copy in which a forecast that is too old is used, for a caller that checks the age."""
        forecasts = copy.copy(self)
        forecasts._of_any_age = True
        return forecasts

    def _settings(self) -> dict[str, Any]:
        """The keys of its [[estimator]] table."""
        settings: dict[str, Any] = {}
        for key, source in self._sources.items():
            reading = source.model_dump(mode="json", exclude_defaults=True)
            settings |= {key: reading.pop("path")} | reading
        return settings | self._conventions.model_dump()

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in self._settings().items())
        if self._sources:
            return f"Forecasts.read({settings})"
        return f"Forecasts(<{len(self._matrices)} dates>, {settings})"
