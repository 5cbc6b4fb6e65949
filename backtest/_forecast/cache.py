"""The key under which a segment's forecasts are cached, and the form in which they are stored.

A key holds what the estimator reads, and nothing of the mandate, the costs or the losses.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from covrank._forecast.fitting import Fit, Fitter, batch_sizes, build
from covrank._store.keys import array_digest, digest
from covrank.estimators._internal import (
    Covariance,
    TargetWeights,
    Window,
    decode_covariances,
    encode_covariances,
    is_dynamic,
    parameters_of,
    requests,
)

# Reading an entry and checking its hash go at about this speed on an ordinary disk.
_BYTES_PER_SECOND = 4e8
# Larger entries add up to gigabytes in a run, and writing those takes ten times as long.
_SMALL_BYTES = 4e6


class InputKeys:
    """Hashes each segment's rows once for all the estimators that read the same."""

    def __init__(self, fitter: Fitter, number: int) -> None:
        self._fitter = fitter
        self._number = number
        self._first = fitter.windows.first(number)
        self._common = digest(array_digest(self._first.returns), self._first.assets.tolist())
        self._tables: dict[str, str] = {}
        self._hashes: dict[tuple[bool, tuple[str, ...]], str] = {}

    def of(self, label: str, estimator: Any) -> str:
        """The hash of all that the estimator reads in this segment."""
        needs = is_dynamic(estimator), tuple(sorted(requests(estimator)))
        if needs not in self._hashes:
            self._hashes[needs] = self._hash(*needs)
        # The prototype stands for the parameters, unless the rows in a year have changed since.
        fitter = self._fitter
        segment = fitter.segments[self._number]
        parameters = None
        if segment.periods_per_year != fitter.segments[0].periods_per_year:
            parameters = parameters_of(
                build(fitter.recipes[label], segment, fitter.rebalance_every)
            )
        return digest(self._hashes[needs], batch_sizes(segment, needs[0]), parameters)

    def _table(self, name: str) -> str:
        if name not in self._tables:
            self._tables[name] = digest(_named(self._first, (name,)))
        return self._tables[name]

    def _hash(self, dynamic: bool, names: tuple[str, ...]) -> str:
        windows = self._fitter.windows
        segment = windows.segments[self._number]
        [new] = windows.updates(self._number, dynamic, names, at_once=True)
        seen = [int(windows.history.ordinary[segment.refit.stop : s].sum()) for s in segment.stops]
        rows = new and (array_digest(new.returns), _named(new, names), seen)
        return digest(self._common, [*map(self._table, names)], rows)


def encode(fit: Fit) -> dict[str, Any]:
    """The fit as plain data."""
    weights = {k: f.weights for k, f in enumerate(fit.forecasts) if isinstance(f, TargetWeights)}
    covariances = [each for each in fit.forecasts if isinstance(each, Covariance)]
    return vars(fit) | {"forecasts": [list(weights.items()), encode_covariances(covariances)]}


def is_worth_storing(fit: Fit, encoded: dict[str, Any]) -> bool:
    """Whether storing and reading the forecasts is quicker than making them again."""
    size = _size(encoded["forecasts"])
    return size * (1 if size < _SMALL_BYTES else 10) <= fit.cost * _BYTES_PER_SECOND


def decode(stored: dict[str, Any]) -> Fit:
    """The fit that `encode` stored."""
    weights, covariances = stored["forecasts"]
    forecasts: list[Any] = decode_covariances(covariances)
    for place, each in weights:
        forecasts.insert(place, TargetWeights(each))
    return replace(Fit(**stored), forecasts=forecasts)


def _size(value: Any) -> int:
    if isinstance(value, dict | list | tuple):
        return sum(map(_size, value.values() if isinstance(value, dict) else value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


def _named(window: Window, names: tuple[str, ...]) -> list[Any]:
    """The values that an estimator gets for these names."""
    return [(name, _content(window.take(name))) for name in names if window.offers(name)]


def _content(value: Any) -> Any:
    if isinstance(value, pd.Index):
        return value.name, _content(value.to_numpy())
    if isinstance(value, pd.Series | pd.DataFrame):
        name = value.name if isinstance(value, pd.Series) else None
        return name, *map(_content, value.axes), _content(value.to_numpy())
    return value.tolist() if value.dtype.hasobject else array_digest(np.asarray(value))
