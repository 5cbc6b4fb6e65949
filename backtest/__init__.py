"""Backtest covariance estimators and rank them with the model confidence set."""

import os as _os
from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from time import time as _time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from covrank._api import backtest as backtest
    from covrank._api import covariance as covariance
    from covrank._api import orders as orders
    from covrank._api import run as run
    from covrank._api import weights as weights
    from covrank._config.forecasts import Forecasts as Forecasts
    from covrank._config.select import Select as Select
    from covrank._errors import BacktestWarning as BacktestWarning
    from covrank._errors import ConfigError as ConfigError
    from covrank._errors import RunError as RunError
    from covrank._evaluation.confidence_set import ConfidenceSet as ConfidenceSet
    from covrank._evaluation.confidence_set import model_confidence_set as model_confidence_set
    from covrank._result import Result as Result
    from covrank._result import load as load
    from covrank._studies.forecast.study import ForecastStudy as ForecastStudy
    from covrank._studies.forecast.study import forecast_study as forecast_study
    from covrank._studies.recovery import RecoveryStudy as RecoveryStudy
    from covrank._studies.recovery import recovery_study as recovery_study
    from covrank._studies.robustness.study import RobustnessStudy as RobustnessStudy
    from covrank._studies.robustness.study import robustness as robustness
    from covrank._validation.validation import Validation as Validation
    from covrank._validation.validation import validate as validate
    from covrank.data import DataError as DataError

# Names are imported on first use, so that the command line answers at once.
_HOMES = {
    "BacktestWarning": "_errors",
    "ConfidenceSet": "_evaluation.confidence_set",
    "ConfigError": "_errors",
    "DataError": "data",
    "ForecastStudy": "_studies.forecast.study",
    "Forecasts": "_config.forecasts",
    "RecoveryStudy": "_studies.recovery",
    "Result": "_result",
    "RobustnessStudy": "_studies.robustness.study",
    "RunError": "_errors",
    "Select": "_config.select",
    "Validation": "_validation.validation",
    "backtest": "_api",
    "covariance": "_api",
    "forecast_study": "_studies.forecast.study",
    "load": "_result",
    "model_confidence_set": "_evaluation.confidence_set",
    "orders": "_api",
    "recovery_study": "_studies.recovery",
    "robustness": "_studies.robustness.study",
    "run": "_api",
    "validate": "_validation.validation",
    "weights": "_api",
}
__all__ = list(_HOMES)
# The cache distrusts source files that were written later than this.
_imported_at = _time()
# Jupyter names its backend to every program that it starts. Where that backend is not installed,
# matplotlib cannot even be imported, though covrank draws without any.
if "inline" in _os.environ.get("MPLBACKEND", "") and not _find_spec("matplotlib_inline"):
    del _os.environ["MPLBACKEND"]


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("covrank")
    if name in ("data", "estimators", "reports"):
        return _import_module(f"covrank.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'covrank' has no attribute {name!r}")
    return getattr(_import_module(f"covrank.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", "data", "estimators", "reports"]
