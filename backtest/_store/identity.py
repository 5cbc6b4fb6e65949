"""What makes an estimator the same one as in an earlier run: its parameters and its code."""

import datetime as dt
import enum
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covrank._store.code import FITTING_CODE, Code, code_of, own_digest
from covrank._store.keys import array_digest, digest
from covrank.estimators._internal import attributes_of, parameters_of

_PLAIN = bool | int | float | str | bytes | dt.date | dt.time | enum.Enum | np.generic | Path | None


class Identity(NamedTuple):
    """An estimator's `code`, and its `key`. The key is "" if the code is in doubt."""

    code: Code
    key: str


def identify(estimators: Mapping[str, Any]) -> dict[str, Identity]:
    """The identity of the estimator under each label."""
    own = own_digest(*FITTING_CODE)
    codes: dict[object, Code] = {}  # The estimators of a sweep share their code.
    identities = {}
    for label, estimator in estimators.items():
        walk = _Walk()
        try:
            description = walk.describe(estimator)
        except RecursionError:
            description = None
            walk.doubt = "its parameters hold each other"
        kind = label if walk.doubt else frozenset(walk.classes)
        if kind not in codes:
            codes[kind] = code_of(sorted(walk.classes, key=repr), estimator, walk.doubt)
        code = codes[kind]
        if not own:
            code.doubt = "covrank or a library was changed after its import: start Python again"
        identities[label] = Identity(
            code, "" if code.doubt else digest(description, code.digest, own)
        )
    return identities


@dataclass
class _Walk:
    """Goes through an estimator, and collects the classes in it."""

    classes: set[type] = field(default_factory=set)
    doubt: str = ""

    def describe(self, value: Any) -> Any:
        """`value` as plain data."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, pd.Series | pd.DataFrame):
            return self.describe([value.to_numpy(), *map(list, value.axes)])
        if isinstance(value, np.ndarray):
            return self.describe(value.tolist()) if value.dtype.hasobject else array_digest(value)
        if isinstance(value, list | tuple | range):
            return [type(value).__name__, *map(self.describe, value)]
        if isinstance(value, dict):
            return self.describe(list(value.items()))
        cls = type(value)
        if inspect.isclass(value) or not hasattr(value, "fit"):
            self.doubt = f"a parameter of type {cls.__name__} cannot be hashed"
            return None
        if "<locals>" in cls.__qualname__:
            self.doubt = f"the class {cls.__name__} is defined inside a function"
        self.classes.update(cls.__mro__)
        parameters = parameters_of(value) | attributes_of(value)
        if hasattr(value, "_named_members"):
            parameters[value._named_members] = value._members()
        return cls.__module__, cls.__qualname__, self.describe(sorted(parameters.items()))
