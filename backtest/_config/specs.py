"""From [[estimator]] tables, or Python objects, to labelled recipes."""

import inspect
import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, field_validator

from covrank._config.forecasts import PATH_KEYS, Forecasts
from covrank._config.recipes import Broken, Given, Named, Recipe, Supplied
from covrank._config.select import Select
from covrank._config.toml_file import relative_to
from covrank._errors import ConfigError
from covrank.estimators import BrokenPluginError, UnknownEstimatorError
from covrank.estimators._internal import Reference, describe_error, suggestion

MAX_ESTIMATORS = 1000


class EstimatorEntry(BaseModel):
    """One [[estimator]] table. Any other key is a parameter."""

    model_config = ConfigDict(extra="allow", frozen=True, strict=True)

    use: str = Field(description='an estimator\'s name, such as "qis"')
    label: str | None = None
    sweep: dict[str, Any] = {}

    @field_validator("sweep")
    @classmethod
    def _lists(cls, sweep: dict[str, Any]) -> dict[str, Any]:
        for name, values in sweep.items():
            if not isinstance(values, list) or not values:
                raise ValueError(f"{name} needs a list of values, such as {name} = [1, 2, 3]")
        return sweep


def expand(entries: Sequence[EstimatorEntry], folder: Path) -> dict[str, Recipe]:
    """A recipe for every point of every sweep, by label. Plugin files are found from `folder`."""
    _check_count(sum(math.prod(map(len, entry.sweep.values())) for entry in entries))
    labelled: list[tuple[str, Recipe]] = []
    for number, entry in enumerate(entries, start=1):
        fixed = entry.model_extra or {}
        try:
            if both := fixed.keys() & entry.sweep.keys():
                raise ConfigError(f"{min(both)} is both set and swept: remove one of the two")
            for values in itertools.product(*entry.sweep.values()):
                parameters = fixed | dict(zip(entry.sweep, values, strict=True))
                recipe = _recipe(entry.use, parameters, folder)
                labelled.append((_label(entry, parameters), recipe))
        except ConfigError as error:
            raise ConfigError(f"estimator {number} ({entry.use}): {error}") from None
    return _by_label(labelled)


def from_objects(estimators: Mapping[str, Any] | Iterable[Any]) -> dict[str, Recipe]:
    """Recipes for estimator objects or names; without labels, each is labelled by its class."""
    if isinstance(estimators, str) or not isinstance(estimators, Iterable):
        raise ConfigError('estimators must map labels to estimators, as in {"qis": QIS()}')
    if isinstance(estimators, Mapping):
        pairs = [(str(label), estimator) for label, estimator in estimators.items()]
    else:
        pairs = [(e if isinstance(e, str) else type(e).__name__, e) for e in estimators]
    _check_count(len(pairs))
    return _by_label([(label, _given(label, estimator)) for label, estimator in pairs])


def _check_count(count: int) -> None:
    if count == 0:
        raise ConfigError("there is no estimator: name at least one")
    if count > MAX_ESTIMATORS:
        raise ConfigError(
            f"the sweeps make {count:,} estimators, over the limit of {MAX_ESTIMATORS:,}: "
            "sweep fewer values"
        )


def _given(label: str, estimator: Any) -> Recipe:
    if isinstance(estimator, str):
        return _recipe(estimator, {}, Path())
    if isinstance(estimator, Forecasts | Select):
        return Supplied(estimator)
    if isinstance(estimator, type):
        raise ConfigError(f"estimator {label!r} is a class: pass {estimator.__name__}()")
    if not callable(getattr(estimator, "fit", None)):
        raise ConfigError(f"estimator {label!r} has no fit method: it is {estimator!r}")
    return Given(estimator)


def _recipe(use: str, parameters: dict[str, Any], folder: Path) -> Recipe:
    if use == "select":
        _check_names(Select, parameters, use)
        return Supplied(Select(**parameters))
    if use == "files":
        _check_names(Forecasts.read, parameters, use)
        paths: dict[str, Any] = {
            key: relative_to(folder, path)
            for key, path in parameters.items()
            if key in PATH_KEYS and isinstance(path, str)
        }
        return Supplied(Forecasts.read(**parameters | paths))
    try:
        reference = Reference.find(use, partial(relative_to, folder))
        cls = reference.load()
    except UnknownEstimatorError as error:
        raise ConfigError(str(error)) from None
    except BrokenPluginError as error:
        return Broken(use, str(error))
    _check_names(cls, parameters, cls.__name__)
    if isinstance(members := parameters.get(key := getattr(cls, "_named_members", "")), list):
        parameters = parameters | {key: [{"use": m} if isinstance(m, str) else m for m in members]}
    elif isinstance(members, str):
        parameters = parameters | {key: {"use": members}}
    recipe = Named(use, reference, {k: _nested(v, folder) for k, v in parameters.items()})
    try:
        recipe.build()
    except BrokenPluginError as error:
        return Broken(use, str(error))
    except (Exception, SystemExit) as error:
        if parameters and isinstance(error, ValueError | TypeError):
            raise ConfigError(f"its parameters are refused: {describe_error(error)}") from None
        return Broken(use, f"{cls.__name__} cannot be constructed: {describe_error(error)}")
    return recipe


def _nested(value: Any, folder: Path) -> Any:
    """A table with the key `use` is an estimator, wherever it stands."""
    if isinstance(value, list):
        return [_nested(item, folder) for item in value]
    if isinstance(value, dict) and isinstance(value.get("use"), str):
        if value["use"] in ("files", "select"):
            raise ConfigError(
                f"{value['use']} cannot stand inside another estimator: give it an [[estimator]] "
                "table of its own"
            )
        return _recipe(value["use"], {k: v for k, v in value.items() if k != "use"}, folder)
    return value


def _check_names(maker: Callable[..., Any], parameters: dict[str, Any], owner: str) -> None:
    accepted = inspect.signature(maker).parameters
    named = {k: p for k, p in accepted.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        for name in parameters:
            if name not in named:
                near = suggestion(name, [*named, "label", "sweep"])
                raise ConfigError(f"{owner} has no parameter {name!r}. {near}")
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in parameters:
            raise ConfigError(f"{owner} needs a value for its parameter {name!r}")


def _label(entry: EstimatorEntry, parameters: dict[str, Any]) -> str:
    if entry.label is None:
        swept = [f"{name}={parameters[name]}" for name in entry.sweep]
        return " ".join([entry.use.rpartition(":")[2], *swept])
    values = {"use": entry.use} | parameters

    def fill(field: re.Match[str]) -> str:
        if field[1] not in values:
            if field.string[: field.start()].endswith(("_", "^")):  # LaTeX, as in S_{n}
                return field[0]
            near = suggestion(field[1], values)
            raise ConfigError(f"its label names {field[0]}, which this table does not set. {near}")
        try:
            return format(values[field[1]], field[2] or "")
        except (ValueError, TypeError) as error:
            raise ConfigError(f"its label cannot format {field[0]}: {error}") from None

    return re.sub(r"\{([A-Za-z_]\w*)(?::([^{}]*))?\}", fill, entry.label)


def _by_label(labelled: list[tuple[str, Recipe]]) -> dict[str, Recipe]:
    recipes: dict[str, Recipe] = {}
    for label, recipe in labelled:
        if not label.strip() or label == "date":
            raise ConfigError(f"an estimator cannot be labelled {label!r}: give it another label")
        if label in recipes:
            raise ConfigError(
                f"duplicate label {label!r}: give each estimator a label of its own; in a sweep, "
                'name the swept parameters, as in label = "SGF {factors}"'
            )
        recipes[label] = recipe
    return recipes
