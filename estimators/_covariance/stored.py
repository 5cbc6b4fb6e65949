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
from covrank.estimators._covariance.low_rank import LowRankCovariance
from covrank.estimators._covariance.moved import AddedRow, MovedCovariance
from covrank.estimators._shrinkage.spectral import SpectralCovariance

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
    objects: list[dict[str, Any]] = []
    numbers: dict[int, int] = {}

    def number_of(value: Any) -> int:
        if id(value) not in numbers:
            form, parts = _constructor(value)
            entry = {"form": _NAMES[form], "parts": [encode(part) for part in parts]}
            if getattr(value, "factor_model", None):
                entry["factors"] = encode(value.factor_model)
            objects.append(entry)
            numbers[id(value)] = len(objects) - 1
        return numbers[id(value)]

    def encode(part: Any) -> Any:
        if isinstance(part, np.ndarray):
            # Sums round by the order in memory, so a Fortran array must come back as one.
            return {"transposed": part.T} if np.isfortran(part) else part
        if isinstance(part, Covariance | AddedRow | FactorModel):
            return {"object": number_of(part)}
        if isinstance(part, tuple):
            return {"names": list(part)}
        return [encode(item) for item in part] if isinstance(part, list) else float(part)

    return {"forecasts": [number_of(forecast) for forecast in forecasts], "objects": objects}


def decode_covariances(stored: dict[str, Any]) -> list[Covariance]:
    """The forecasts that `encode_covariances` was given."""
    objects: list[Any] = []

    def decode(part: Any) -> Any:
        if isinstance(part, dict) and "names" in part:
            return tuple(part["names"])
        if isinstance(part, dict):
            return objects[part["object"]] if "object" in part else part["transposed"].T
        return [decode(item) for item in part] if isinstance(part, list) else part

    for entry in stored["objects"]:
        objects.append(_FORMS[entry["form"]](*decode(entry["parts"])))
        if "factors" in entry:
            objects[-1].with_factors(decode(entry["factors"]))
    return [objects[number] for number in stored["forecasts"]]


def _constructor(value: Any) -> tuple[type, tuple[Any, ...]]:
    if isinstance(value, FactorModel):
        return FactorModel, tuple(value)
    form, parts = value.__reduce__()[:2]
    if form in _NAMES:
        return form, parts
    if isinstance(value, LowRankCovariance):
        return LowRankCovariance, (value.loadings, value.noise_variance, value.signs)
    return DenseCovariance, (value.dense(),)
