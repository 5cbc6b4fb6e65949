"""The [portfolio] table of a config."""

from typing import Self

from pydantic import Field, model_validator

from covrank._config.settings import Table


class Limits(Table):
    """The [portfolio] table: what the weights must satisfy besides summing to 1."""

    long_only: bool = False
    min_weight: float | None = None
    max_weight: float | None = Field(default=None, gt=0)
    max_gross: float | None = None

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
