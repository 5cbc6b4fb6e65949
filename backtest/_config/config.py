"""A whole config, checked: from a file, or from the keywords that its tables declare."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import pyarrow
from pydantic import BaseModel, ConfigDict, Field

from covrank._config.funds import FundEntries, FundEntry
from covrank._config.limits import Limits, import_rule
from covrank._config.losses import default_loss, import_losses
from covrank._config.recipes import Recipe, Supplied
from covrank._config.robustness import Robustness
from covrank._config.select import DefaultLoss, Select
from covrank._config.settings import Currency, Protocol, Ranking
from covrank._config.side import fund_sources, given_tables
from covrank._config.specs import EstimatorEntry, expand
from covrank._config.toml_file import check_model, parse_model, read_text, relative_to
from covrank._config.validation import ValidationSettings
from covrank._errors import ConfigError
from covrank.data import DataSource, Panel, SideSource, SideTable, read_panel
from covrank.estimators._internal import suggestion

_Source = TypeVar("_Source", DataSource, SideSource)
_Function = TypeVar("_Function", bound=Callable[..., Any])
_TABLES = (Protocol, Limits, Ranking)
_FIELDS = {key: field for table in _TABLES for key, field in table.model_fields.items()}


class ConfigFile(BaseModel):
    """The tables of a config."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: str | None = None
    data: DataSource = Field(description="a [data] table with path and kind")
    backtest: Protocol = Field(description="a [backtest] table with window")
    side: dict[str, SideSource] = {}
    currency: Currency | None = None
    portfolio: Limits = Limits()
    fund: FundEntries = []
    ranking: Ranking = Ranking()
    robustness: Robustness = Robustness()
    validation: ValidationSettings = ValidationSettings()
    estimator: list[EstimatorEntry] = Field(description="an [[estimator]] table for each one")


@dataclass(frozen=True)
class Plan:
    """All that a backtest needs besides its panel."""

    name: str
    recipes: dict[str, Recipe]
    protocol: Protocol
    limits: Limits
    ranking: Ranking
    source: DataSource | None = None
    text: str = ""
    robustness: Robustness = field(default_factory=Robustness)
    side: Mapping[str, SideTable] = field(default_factory=dict)
    side_sources: Mapping[str, SideSource] = field(default_factory=dict)
    funds: list[FundEntry] = field(default_factory=list)
    currency: Currency | None = None
    validation: ValidationSettings = field(default_factory=ValidationSettings)

    def __post_init__(self) -> None:
        """Give the ranking, and each `select`, the rule's judge if it names none."""
        loss = default_loss(dict(self.limits))
        if "loss" not in self.ranking.model_fields_set:
            object.__setattr__(self, "ranking", self.ranking.model_copy(update={"loss": loss}))
        for label, recipe in self.recipes.items():
            match recipe:
                case Supplied(Select(loss=DefaultLoss()) as select):
                    self.recipes[label] = Supplied(replace(select, loss=loss))


def read_sources(path: Path) -> tuple[DataSource, dict[str, SideSource]]:
    """The [data] and [side] tables of a config, without running any plugin."""
    return _sources(parse_model(read_text(path), ConfigFile, str(path)), path)


def load_config(path: Path) -> tuple[Plan, Panel]:
    """The config at `path`, with its plugins imported, and its data."""
    text = read_text(path)
    file = parse_model(text, ConfigFile, str(path))
    try:
        recipes = expand(file.estimator, path.parent)
        ranking = import_losses(file.ranking, path.parent)
        limits = import_rule(file.portfolio, path.parent)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    source, side = _sources(file, path)
    panel = read_panel(source)
    tables = file.backtest, limits, ranking
    read = given_tables(side, panel.returns.columns, file.fund)
    pyarrow.default_memory_pool().release_unused()  # It would keep the room that parsing took.
    name = file.name or path.stem
    plan = Plan(name, recipes, *tables, source, text, file.robustness, read, side, file.fund)
    return replace(plan, currency=file.currency, validation=file.validation), panel


def _sources(file: ConfigFile, config: Path) -> tuple[DataSource, dict[str, SideSource]]:
    side = {name: _anchored(s, f"side.{name}", config) for name, s in file.side.items()}
    return _anchored(file.data, "data", config), fund_sources(side, file.fund)


def _anchored(source: _Source, table: str, config: Path) -> _Source:
    paths = {key: getattr(source, key, None) for key in ("path", "membership")}
    for key, path in paths.items():
        if any(c in str(path) for c in "\b\t\n\f\r"):
            raise ConfigError(
                f"{config}: {table}.{key} = {str(path)!r}: in double quotes a backslash starts an "
                "escape. Write paths with forward slashes, or in 'single quotes'."
            )
    update = {key: relative_to(config.parent, path) for key, path in paths.items() if path}
    return source.model_copy(update=update)


def tables_from(keywords: dict[str, Any]) -> tuple[Protocol, Limits, Ranking]:
    """The [backtest], [portfolio] and [ranking] tables that the keywords stand for."""
    for key in keywords.keys() - _FIELDS.keys():
        raise TypeError(f"got an unexpected keyword argument {key!r}. {suggestion(key, _FIELDS)}")
    protocol, limits, ranking = (
        {key: value for key, value in keywords.items() if key in table.model_fields}
        for table in _TABLES
    )
    return (
        check_model(protocol, Protocol),
        check_model(limits, Limits),
        check_model(ranking, Ranking),
    )


def shows_settings(function: _Function) -> _Function:
    """Let `help` and notebooks list each key with its default, in place of ``**settings``."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    keys = [
        inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for key, field in _FIELDS.items()
        if key not in signature.parameters
    ]
    merged = sorted([*own, *keys], key=lambda parameter: parameter.kind)
    function.__signature__ = signature.replace(parameters=merged)  # type: ignore[attr-defined]
    return function
