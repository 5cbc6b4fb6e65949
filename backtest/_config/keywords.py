"""The keys of a config's tables as keywords in Python. The tables alone declare them."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from covrank._config.limits import Limits
from covrank._config.settings import Protocol, Ranking
from covrank._config.toml_file import check_model
from covrank.estimators._internal import suggestion

_Function = TypeVar("_Function", bound=Callable[..., Any])
_TABLES = (Protocol, Limits, Ranking)
_FIELDS = {key: field for table in _TABLES for key, field in table.model_fields.items()}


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
