"""The [robustness] table of a config."""

from typing import Annotated

from pydantic import Field, field_validator

from covrank._config.settings import ConfigTable


class Robustness(ConfigTable):
    """The [robustness] table: the windows and sub-universes that a config is run again on.

    Where `windows` or `assets` is None, it is chosen to suit the data.
    """

    windows: list[Annotated[int, Field(ge=2)]] | None = None
    draws: int = Field(default=20, ge=1, le=1000)
    assets: int | None = Field(default=None, ge=2)
    seed: int = Field(default=0, ge=0)

    @field_validator("windows", mode="before")
    @classmethod
    def _one_or_several(cls, value: object) -> object:
        return value if value is None or isinstance(value, list) else [value]

    @field_validator("windows")
    @classmethod
    def _distinct(cls, values: list[int] | None) -> list[int] | None:
        if values is not None and (not values or len(set(values)) < len(values)):
            raise ValueError(f"list one or more different numbers of rows, not {values}")
        return values
