"""The front door for covrank's other packages. Not for users: it may change in any release.

A `Forecaster` turns any estimator into a function from a `Window` to a `Covariance`, or to
`TargetWeights` for a plugin that gives only a portfolio. The other names find estimators and
describe them. Nothing here imports scikit-learn or numba.
"""

from covrank.estimators._compile import compilation, compile_seconds, start_numba
from covrank.estimators._covariance.base import ContractError, Covariance, FactorModel
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.factors import ExposureCovariance, with_labels
from covrank.estimators._covariance.low_rank import LowRankCovariance, uninformed
from covrank.estimators._covariance.stored import decode_covariances, encode_covariances
from covrank.estimators._moments import Array
from covrank.estimators._plugins.adapter import Forecaster
from covrank.estimators._plugins.checks import run_checks
from covrank.estimators._plugins.contract import (
    attributes_of,
    fill_unset,
    is_built_in,
    parameters_of,
    preflight,
)
from covrank.estimators._plugins.file import PluginFile, imports_of, plugin_of, search_path
from covrank.estimators._plugins.inputs import is_dynamic, requests
from covrank.estimators._plugins.reading import TargetWeights
from covrank.estimators._plugins.registry import (
    Reference,
    classes_named,
    describe_error,
    suggestion,
)
from covrank.estimators._sharing import Memo, sharing
from covrank.estimators._warn import collecting
from covrank.estimators._window import Window

__all__ = [
    "Array",
    "ContractError",
    "Covariance",
    "DenseCovariance",
    "ExposureCovariance",
    "FactorModel",
    "Forecaster",
    "LowRankCovariance",
    "Memo",
    "PluginFile",
    "Reference",
    "TargetWeights",
    "Window",
    "attributes_of",
    "classes_named",
    "collecting",
    "compilation",
    "compile_seconds",
    "decode_covariances",
    "describe_error",
    "encode_covariances",
    "fill_unset",
    "imports_of",
    "is_built_in",
    "is_dynamic",
    "parameters_of",
    "plugin_of",
    "preflight",
    "requests",
    "run_checks",
    "search_path",
    "sharing",
    "start_numba",
    "suggestion",
    "uninformed",
    "with_labels",
]
