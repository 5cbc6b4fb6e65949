"""The [portfolio] table of a config."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import AliasChoices, Field, field_serializer, field_validator, model_validator

from covrank._config.losses import import_function
from covrank._config.settings import ConfigTable, Rows, source_of

BUILT_IN_RULES = ("min_variance", "risk_parity")
# For each setting, the keys that have no clear meaning beside it, and why.
_UNCLEAR = {
    'rule = "risk_parity"': (
        "payback signal benchmark limits min_weight max_weight max_turnover max_assets "
        "min_position",
        "the budgets alone decide its weights",
    ),
    "a rule of your own": ("payback signal", "your rule alone decides its weights"),
    "target_sd": (
        "max_turnover payback benchmark",
        "it would bear on the weights before they are scaled, and not on those that are held",
    ),
}


class Limit(ConfigTable):
    """A [[portfolio.limit]] table: bounds on each of some assets, or on each group's sum.

    With `relative_to`, the bounds hold for the weights less those of that index.
    """

    groups: str | None = None
    only: list[str] | None = None
    assets: list[str] | None = None
    min: float | None = None
    max: float | None = None
    relative_to: str | None = None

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
        each_asset = self.relative_to is not None and self.groups is None
        if (self.groups is None) == (self.assets is None) and not each_asset:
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
    """The [portfolio] table: the rule that turns a forecast into weights, and their limits."""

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
    rule: str | Callable[..., Any] = "min_variance"
    budgets: str | None = None
    target_sd: float | None = Field(default=None, gt=0)
    cash: str | None = None
    max_assets: int | None = Field(default=None, ge=1)
    min_position: float | None = Field(default=None, gt=0, le=1)

    @property
    def has_own_rule(self) -> bool:
        """Whether the rule is the user's function, whose weights need not sum to 1."""
        return self.rule not in BUILT_IN_RULES

    @field_validator("rule", mode="before")
    @classmethod
    def _names_a_rule(cls, rule: object) -> object:
        if not (
            callable(rule) or (isinstance(rule, str) and (rule in BUILT_IN_RULES or ":" in rule))
        ):
            raise ValueError(
                f'{rule!r} is no rule: use "min_variance", "risk_parity", or a function of your '
                'own as "file.py:f"'
            )
        return rule

    @field_serializer("rule")
    def _name_of_rule(self, rule: object) -> str:
        return source_of(rule)

    @model_validator(mode="after")
    def _clear(self) -> Self:
        if self.budgets is not None and self.rule != "risk_parity":
            raise ValueError('budgets are shares of risk: set rule = "risk_parity", or remove them')
        in_force = self.rule == "risk_parity", self.has_own_rule, self.target_sd is not None
        for (setting, (keys, reason)), is_set in zip(_UNCLEAR.items(), in_force, strict=True):
            for key in keys.split():
                if is_set and getattr(self, key) not in (None, []):
                    raise ValueError(
                        f"{key} has no clear meaning with {setting}, as {reason}: remove one of "
                        "the two"
                    )
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        low, high = self.min_weight, self.max_weight
        if low is not None and high is not None and low > high:
            raise ValueError(f"min_weight = {low} is above max_weight = {high}")
        if self.min_position is not None and high is not None and self.min_position > high:
            raise ValueError(f"min_position = {self.min_position} is above max_weight = {high}")
        if self.long_only and low is not None and low < 0:
            raise ValueError(f"long_only forbids min_weight = {low}: remove one of the two")
        if self.max_gross is not None and self.max_gross < 1:
            raise ValueError(
                f"max_gross = {self.max_gross} cannot be met: weights that sum to 1 have absolute "
                "values that sum to at least 1. For a 130/30 portfolio use 1.6"
            )
        return self


def import_rule(settings: Limits, folder: Path = Path()) -> Limits:
    """The settings with a function for a rule "file.py:f" or "module:f". Files are in `folder`."""
    if not settings.has_own_rule or callable(settings.rule):
        return settings
    function = import_function(f"rule = {settings.rule!r}", settings.rule, folder)
    return settings.model_copy(update={"rule": function})
