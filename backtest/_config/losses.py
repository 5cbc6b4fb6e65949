"""The loss that a config implies by its rule, and the functions that it names as losses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from covrank._config.settings import Ranking
from covrank._config.toml_file import relative_to
from covrank._errors import ConfigError
from covrank.estimators import BrokenPluginError, UnknownEstimatorError
from covrank.estimators._internal import Reference, suggestion


@dataclass(frozen=True)
class ImportedFunction:
    """A function that keeps the name by which it was found, for the run's provenance."""

    use: str
    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def default_loss(portfolio: Mapping[str, Any]) -> str:
    """The judge that suits the rule in a [portfolio] table, if the config names none.

    The least SD finds the best forecast only where the rule minimises that SD.
    """
    if portfolio.get("rule", "min_variance") not in ("min_variance", "risk_parity"):
        return "qlike"
    return "own" if scores_own(portfolio) else "variance"


def scores_own(portfolio: Mapping[str, Any]) -> bool:
    """Whether a run with this [portfolio] table is scored by the loss `own`."""
    return portfolio.get("rule") == "risk_parity" or portfolio.get("target_sd") is not None


def import_losses(settings: Ranking, folder: Path = Path()) -> Ranking:
    """The settings with a function for each "file.py:f" or "module:f". Files are in `folder`."""
    losses = {
        name: given
        if callable(given)
        else import_function(f"losses: {name} = {given!r}", given, folder)
        for name, given in settings.losses.items()
    }
    return settings.model_copy(update={"losses": losses})


def import_function(place: str, use: str, folder: Path) -> ImportedFunction:
    """The function that `use` names. Errors begin with its `place` in the config."""
    source, _, attribute = use.rpartition(":")
    if not source or not attribute.isidentifier():
        raise ConfigError(f'{place} does not name a function: write "file.py:f" or "module:f"')
    try:
        module = Reference.find(use, partial(relative_to, folder)).import_module()
    except (UnknownEstimatorError, BrokenPluginError) as error:
        raise ConfigError(f"{place}: {error}") from None
    function = getattr(module, attribute, None)
    if not callable(function):
        functions = [key for key, value in vars(module).items() if callable(value)]
        raise ConfigError(
            f"{place}: {source} has no function {attribute!r}. {suggestion(attribute, functions)}"
        )
    return ImportedFunction(use, function)
