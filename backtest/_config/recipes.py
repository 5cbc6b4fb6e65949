"""How to make a new, unfitted estimator, in this process or in another."""

import copy
from dataclasses import dataclass
from typing import Any

import cloudpickle
from sklearn.base import clone

from covrank._config.forecasts import Forecasts
from covrank._config.select import Select
from covrank._errors import ConfigError
from covrank.estimators import BrokenPluginError
from covrank.estimators._internal import Reference


@dataclass(frozen=True)
class Named:
    """An estimator from a config: a class, and parameters that may hold other estimators."""

    use: str
    reference: Reference
    parameters: dict[str, Any]

    def build(self) -> Any:
        return self.reference.load()(**_built(self.parameters))


@dataclass(frozen=True)
class Broken:
    """A plugin that cannot be imported or constructed. All its fits fail, with the cause."""

    use: str
    cause: str

    def build(self) -> Any:
        raise BrokenPluginError(self.cause)


class Given:
    """An estimator object from Python. It is copied, and never fitted itself."""

    def __init__(self, estimator: Any) -> None:
        self.use = f"{type(estimator).__module__}:{type(estimator).__qualname__}"
        self._estimator = estimator
        self._packed: bytes | None = None

    def build(self) -> Any:
        if self._packed is not None:
            self._estimator = cloudpickle.loads(self._packed)
            self._packed = None
        try:
            return clone(self._estimator)
        except (TypeError, AttributeError, RuntimeError):  # not scikit-learn's conventions
            return copy.deepcopy(self._estimator)

    def __getstate__(self) -> dict[str, Any]:
        # Unpacked on first use, so that a worker without the class fails this estimator alone.
        try:
            return {"use": self.use, "_packed": self._packed or cloudpickle.dumps(self._estimator)}
        except Exception as error:
            raise ConfigError(f"{self.use} cannot be sent to other processes ({error})") from None


@dataclass(frozen=True)
class Supplied:
    """Forecasts that need no fit: the user's own, or a choice among the others'. Never copied."""

    source: Forecasts | Select

    @property
    def use(self) -> str:
        return "select" if isinstance(self.source, Select) else "files"

    def build(self) -> Forecasts | Select:
        return self.source


Recipe = Named | Broken | Given | Supplied


def _built(value: Any) -> Any:
    if isinstance(value, Named | Broken):
        return value.build()
    if isinstance(value, list):
        return [_built(item) for item in value]
    if isinstance(value, dict):
        return {key: _built(item) for key, item in value.items()}
    return value
