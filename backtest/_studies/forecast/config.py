"""The tables of a forecast study's config."""

import datetime as dt
import re
from contextlib import suppress
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, create_model, field_validator

from covrank._config.robustness import DISTINCT, ONE_OR_SEVERAL
from covrank._config.settings import ConfigTable, Ranking, Rows
from covrank._config.specs import EstimatorEntry

_PAPER_ESTIMATORS = [
    EstimatorEntry(use="sofar", label="SOFAR"),
    EstimatorEntry(use="saf", label="SAF"),
    EstimatorEntry(use="sgf", label="SGF {penalty}", sweep={"penalty": ["scad", "mcp"]}),
    EstimatorEntry(use="slsf", label="SLSF {penalty}", sweep={"penalty": ["scad", "mcp"]}),
]


class MacroSource(ConfigTable):
    """The [data] table: a file in the layout of FRED-MD, and the part of it to use."""

    path: str = Field(description="a file in the layout of FRED-MD")
    start: str | None = None
    end: str | None = None
    exclude: list[str] = Field(default=[])

    @field_validator("start", "end", mode="before")
    @classmethod
    def _period(cls, value: object) -> str:
        text = f"{value:%Y-%m-%d}" if isinstance(value, dt.date) else str(value)
        with suppress(ValueError):
            if re.fullmatch(r"\d{4}(-\d\d){0,2}", text) and pd.Timestamp(text):
                return text
        raise ValueError(f'{value!r} is not a date: write 1964-01-01, "1964-01" or 1964')


class Design(ConfigTable):
    """The [forecast] table: what is forecast, and from what."""

    target: str = Field(description="the name of the series to forecast")
    horizons: Annotated[list[Rows], ONE_OR_SEVERAL, DISTINCT] = Field(default=[12, 24])
    lags: Annotated[list[Annotated[int, Field(ge=0)]], ONE_OR_SEVERAL, DISTINCT] = Field(
        default=[1, 3]
    )
    factors: Annotated[list[Rows], ONE_OR_SEVERAL, DISTINCT] = Field(default=[5, 6, 7])
    window: Annotated[int, Field(ge=3)] | None = None
    standardise: Literal["window", "sample"] = "window"
    grids: Literal["geometric", "even"] = "geometric"


# The [ranking] table of a backtest, less the keys that choose among its judges.
_SET_KEYS: dict[str, Any] = {
    key: (field.annotation, field)
    for key, field in Ranking.model_fields.items()
    if key not in ("loss", "horizon", "reference", "losses")
}
_SetTable = create_model("_SetTable", __base__=ConfigTable, **_SET_KEYS)


class ForecastConfig(BaseModel):
    """A whole config."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: str | None = None
    data: MacroSource = Field(description="a [data] table with path")
    forecast: Design = Field(description="a [forecast] table with target")
    ranking: _SetTable = _SetTable()  # type: ignore[valid-type]
    estimator: list[EstimatorEntry] = _PAPER_ESTIMATORS
