"""The [robustness] table of a config."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from covrank._config.settings import ConfigTable


def _distinct(values: list[int]) -> list[int]:
    if not values or len(set(values)) < len(values):
        raise ValueError(f"list one or more different numbers, not {values}")
    return values


# The values that a study tries for a key. One value may stand without brackets.
ONE_OR_SEVERAL = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
DISTINCT = AfterValidator(_distinct)


class Robustness(ConfigTable):
    """The [robustness] table: the windows and sub-universes that a config is run again on.

    Where `windows` or `assets` is None, it is chosen to suit the data.
    """

    windows: Annotated[list[Annotated[int, Field(ge=2)]], ONE_OR_SEVERAL, DISTINCT] | None = None
    draws: int = Field(default=20, ge=1, le=1000)
    assets: int | None = Field(default=None, ge=2)
    seed: int = Field(default=0, ge=0)
