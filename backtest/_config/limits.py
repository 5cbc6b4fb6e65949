"""The [portfolio] table of a config."""

from collections.abc import Iterable, Mapping
from typing import Literal, Self

import numpy as np
from pydantic import AliasChoices, Field, field_validator, model_validator

from covrank._config.settings import ConfigTable, Rows


class Limit(ConfigTable):
    """A [[portfolio.limit]] table: bounds on each of some assets, or on each group's sum."""

    groups: str | None = None
    only: list[str] | None = None
    assets: list[str] | None = None
    min: float | None = None
    max: float | None = None

    @field_validator("only", "assets", mode="before")
    @classmethod
    def _names(cls, value: object) -> object:
        """One name, or any collection of them. Codes such as 600519 are names too."""
        if isinstance(value, str | int | np.integer):
            value = [value]
        if isinstance(value, Mapping) or not isinstance(value, Iterable):
            return value
        names = [str(name) if isinstance(name, str | int | np.integer) else name for name in value]
        if not names:
            raise ValueError("the list is empty: name at least one")
        return names

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.groups is None) == (self.assets is None):
            raise ValueError(
                'give one of groups = "sectors", which names a side table by asset, and '
                'assets = ["AAPL", "MSFT"]'
            )
        if self.only is not None and self.groups is None:
            raise ValueError("only picks some of the groups: with assets, list just those you mean")
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both, as shares of the capital: max = 0.25")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min = {self.min} is above max = {self.max}")
        return self


class Limits(ConfigTable):
    """The [portfolio] table: the limits on the weights, and what their optimum weighs."""

    long_only: bool = False
    min_weight: float | None = None
    max_weight: float | None = Field(default=None, gt=0)
    max_gross: float | None = None
    max_turnover: float | None = Field(default=None, ge=0)
    benchmark: str | None = None
    limits: list[Limit] = Field(default=[], validation_alias=AliasChoices("limit", "limits"))
    risk_aversion: float = Field(default=10.0, gt=0)
    payback: Rows | Literal["weekly", "monthly", "quarterly", "yearly"] | None = None
    signal: str | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        low, high = self.min_weight, self.max_weight
        if low is not None and high is not None and low > high:
            raise ValueError(f"min_weight = {low} is above max_weight = {high}")
        if self.long_only and low is not None and low < 0:
            raise ValueError(f"long_only forbids min_weight = {low}: remove one of the two")
        if self.max_gross is not None and self.max_gross < 1:
            raise ValueError(
                f"max_gross = {self.max_gross} cannot be met: weights that sum to 1 have absolute "
                "values that sum to at least 1. For a 130/30 portfolio use 1.6"
            )
        return self
