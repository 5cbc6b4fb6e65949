"""A whole config file, checked."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from covrank._config.limits import Limits
from covrank._config.recipes import Recipe
from covrank._config.robustness import Robustness
from covrank._config.settings import Protocol, Ranking
from covrank._config.specs import EstimatorEntry, expand
from covrank._config.toml_file import parse_model, read_text, relative_to
from covrank._errors import ConfigError
from covrank.data import DataSource, Panel, read_panel


class ConfigFile(BaseModel):
    """The tables of a config."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: str | None = None
    data: DataSource = Field(description="a [data] table with path and kind")
    backtest: Protocol = Field(description="a [backtest] table with window")
    portfolio: Limits = Limits()
    ranking: Ranking = Ranking()
    robustness: Robustness = Robustness()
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
    robustness: Robustness = Robustness()  # noqa: RUF009  it is frozen


def read_source(path: Path) -> DataSource:
    """The [data] table of a config, without running any plugin."""
    return _anchored(parse_model(read_text(path), ConfigFile, str(path)).data, path)


def load_config(path: Path) -> tuple[Plan, Panel]:
    """The config at `path`, with its plugins imported, and its data."""
    text = read_text(path)
    file = parse_model(text, ConfigFile, str(path))
    try:
        recipes = expand(file.estimator, path.parent)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    name, source = file.name or path.stem, _anchored(file.data, path)
    plan = Plan(
        name, recipes, file.backtest, file.portfolio, file.ranking, source, text, file.robustness
    )
    return plan, read_panel(source)


def _anchored(source: DataSource, config: Path) -> DataSource:
    paths = {"path": source.path, "membership": source.membership}
    for key, path in paths.items():
        if any(c in str(path) for c in "\b\t\n\f\r"):
            raise ConfigError(
                f"{config}: data.{key} = {str(path)!r}: in double quotes a backslash starts an "
                "escape. Write paths with forward slashes, or in 'single quotes'."
            )
    update = {key: relative_to(config.parent, path) for key, path in paths.items() if path}
    return source.model_copy(update=update)
