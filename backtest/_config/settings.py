"""The tables of a config, and the values that each key may take."""

import datetime as dt
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    field_serializer,
    field_validator,
    model_validator,
)

Rows = Annotated[int, Field(ge=1)]
Every = Rows | Literal["weekly", "monthly", "quarterly", "yearly", "never"] | list[str]  # ISO dates
Statistic = Literal["range", "max"]
Bootstrap = Literal["stationary", "circular", "moving"]


class ConfigTable(BaseModel):
    """A table of a config. Its fields are also keywords of `covrank.backtest`."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Protocol(ConfigTable):
    """The [backtest] table: when to fit and trade, and how to count."""

    window: int = Field(ge=2, description="the number of rows that each fit sees")
    expanding: bool = False
    first_trade: Rows | dt.datetime | dt.date | None = None
    refit_every: Every = "monthly"
    rebalance_every: Every | None = None
    lag: int = Field(default=0, ge=0)
    accounting: Literal["holdings", "constant"] = "holdings"
    estimate_on: Literal["log", "simple"] = "log"
    cost_bps: Annotated[float, Field(ge=0, lt=10_000)] | str = 0.0
    min_coverage: float = Field(default=0.95, gt=0, le=1)
    delisting_return: float = Field(default=0.0, ge=-1)
    largest: int | None = Field(default=None, ge=2)
    size: str | None = None
    max_fit_seconds: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.largest is None) != (self.size is None):
            raise ValueError(
                'largest and size go together: largest = 50, and size = "caps" to name the side '
                "table that says how large each asset is"
            )
        return self

    @field_validator("first_trade", mode="before")
    @classmethod
    def _date_from_text(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        try:
            return dt.datetime.fromisoformat(value)
        except ValueError:
            raise ValueError(
                f"{value!r} is not a date: write one as 2015-01-31, or a number of rows without "
                "quotes"
            ) from None

    @field_validator("refit_every", "rebalance_every", mode="before")
    @classmethod
    def _dates_as_text(cls, value: object) -> object:
        if isinstance(value, dt.date):
            raise ValueError(f"put dates in a list: [{value}]")
        if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
            return value
        if not (dates := sorted(set(map(_iso_date, value)))):
            raise ValueError("the list has no date")
        return dates


def _iso_date(value: object) -> str:
    if isinstance(value, str | dt.date | np.datetime64):
        with suppress(ValueError):
            return dt.datetime.fromisoformat(str(value)).isoformat().removesuffix("T00:00:00")
    raise ValueError(f"{value!r} is not a date: write one as 2015-01-31")


class Currency(ConfigTable):
    """The [currency] table: how returns are turned into one currency."""

    base: str = Field(description='the currency that results are in, such as "EUR"')
    of: str = Field(description="the name of a side table with each asset's currency code")
    rates: str = Field(description="the name of a side table by date, with a column for each code")
    per: str = Field(
        description='the rates are units of each currency per one of this, such as "USD"'
    )


class Ranking(ConfigTable):
    """The [ranking] table: the losses, and the tests between estimators."""

    loss: str = "variance"
    horizon: Rows | None = None
    level: float = Field(default=0.10, gt=0, lt=1)
    replications: int = Field(default=10_000, ge=10, le=1_000_000)
    statistic: Statistic = "range"
    bootstrap: Bootstrap = "stationary"
    block_length: Rows | None = None
    seed: int = Field(default=0, ge=0)
    reference: str | None = None
    losses: dict[str, str | Callable[..., Any]] = {}

    @field_validator("losses", mode="before")
    @classmethod
    def _named_functions(cls, value: object) -> object:
        if not isinstance(value, Mapping):
            raise ValueError(
                'give each loss a name: {mine = "file.py:f"}, or {"mine": f} in Python'
            )
        for name, function in value.items():
            if not isinstance(name, str) or not name.strip() or ":" in name:
                raise ValueError(f"{name!r} cannot name a loss: use text without a colon")
            if not isinstance(function, str) and not callable(function):
                raise ValueError(f'{name} = {function!r} is not a function, nor "file.py:f"')
        return dict(value)

    @field_serializer("losses")
    def _names_of_functions(self, losses: dict[str, Any]) -> dict[str, str]:
        return {name: source_of(function) for name, function in losses.items()}


def source_of(function: Any) -> str:
    """A function as a config names it, or as near to that as a Python object allows."""
    if isinstance(function, str):
        return function
    named = function if hasattr(function, "__qualname__") else type(function)
    return str(getattr(function, "use", f"{getattr(named, '__module__', '')}:{named.__qualname__}"))
