"""Covariances as arrays and JSON values, for a cache. Reading them back runs no stored code.

A form is stored as the arguments of its constructor, which its `__reduce__` names. A copy gives the
same results to the last bit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from covrank.estimators._covariance.base import Covariance, FactorModel
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.factors import ExposureCovariance
from covrank.estimators._covariance.low_rank import LowRankCovariance, SpectralCovariance
from covrank.estimators._covariance.moved import AddedRow, MovedCovariance

_FORMS: dict[str, type] = {
    "dense": DenseCovariance,
    "low_rank": LowRankCovariance,
    "exposures": ExposureCovariance,
    "factor_model": FactorModel,
    "spectral": SpectralCovariance,
    "moved": MovedCovariance,
    "row": AddedRow,
}
_NAMES = {form: name for name, form in _FORMS.items()}


def encode_covariances(forecasts: Sequence[Covariance]) -> dict[str, Any]:
    """The forecasts in their compact forms. What several of them share is stored once."""
    encoder = _Encoder()
    return {"forecasts": list(map(encoder.number_of, forecasts)), "objects": encoder.objects}


def decode_covariances(stored: dict[str, Any]) -> list[Covariance]:
    """The forecasts that `encode_covariances` was given."""
    objects: list[Any] = []
    for entry in stored["objects"]:
        objects.append(_FORMS[entry["form"]](*_decode(entry["parts"], objects)))
        if "factors" in entry:
            objects[-1].with_factors(_decode(entry["factors"], objects))
    return [objects[number] for number in stored["forecasts"]]


class _Encoder:
    """Numbers the objects that forecasts are made of, each after its parts."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self._numbers: dict[int, int] = {}

    def number_of(self, value: Any) -> int:
        if id(value) not in self._numbers:
            form, parts = _constructor(value)
            entry = {"form": _NAMES[form], "parts": list(map(self._encode, parts))}
            if getattr(value, "factor_model", None):
                entry["factors"] = self._encode(value.factor_model)
            self._numbers[id(value)] = len(self.objects)
            self.objects.append(entry)
        return self._numbers[id(value)]

    def _encode(self, part: Any) -> Any:
        if isinstance(part, np.ndarray):
            # Sums round by the order in memory, so a Fortran array must come back as one.
            return {"transposed": part.T} if np.isfortran(part) else part
        if isinstance(part, Covariance | AddedRow | FactorModel):
            return {"object": self.number_of(part)}
        if isinstance(part, tuple):
            return {"names": list(part)}
        return list(map(self._encode, part)) if isinstance(part, list) else float(part)


def _decode(part: Any, objects: list[Any]) -> Any:
    if isinstance(part, dict) and "names" in part:
        return tuple(part["names"])
    if isinstance(part, dict):
        return objects[part["object"]] if "object" in part else part["transposed"].T
    return [_decode(item, objects) for item in part] if isinstance(part, list) else part


def _constructor(value: Any) -> tuple[type, tuple[Any, ...]]:
    if isinstance(value, FactorModel):
        return FactorModel, tuple(value)
    form, parts = value.__reduce__()[:2]
    if form in _NAMES:
        return form, parts
    if isinstance(value, LowRankCovariance):
        return LowRankCovariance, (value.loadings, value.noise_variance, value.signs)
    return DenseCovariance, (value.dense(),)
