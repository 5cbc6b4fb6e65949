"""Covariance estimators: a window of returns in, the forecast for the next row out."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from covrank.estimators._base import CovarianceEstimator as CovarianceEstimator
    from covrank.estimators._baselines import Diagonal as Diagonal
    from covrank.estimators._baselines import Equal as Equal
    from covrank.estimators._baselines import Sample as Sample
    from covrank.estimators._blend import Blend as Blend
    from covrank.estimators._covariance.factors import FactorCovariance as FactorCovariance
    from covrank.estimators._dynamic.cmiewma import CMIEWMA as CMIEWMA
    from covrank.estimators._dynamic.dcc import DCC as DCC
    from covrank.estimators._dynamic.dynl.estimator import DYNL as DYNL
    from covrank.estimators._dynamic.ewma import EWMA as EWMA
    from covrank.estimators._dynamic.ewnl import EWNL as EWNL
    from covrank.estimators._factor.characteristics import Characteristics as Characteristics
    from covrank.estimators._factor.observed import ObservedFactors as ObservedFactors
    from covrank.estimators._factor.pca import PCA as PCA
    from covrank.estimators._factor.poet import POET as POET
    from covrank.estimators._factor.saf.estimator import SAF as SAF
    from covrank.estimators._factor.sofar import SOFAR as SOFAR
    from covrank.estimators._factor.sparse.estimators import SGF as SGF
    from covrank.estimators._factor.sparse.estimators import SLSF as SLSF
    from covrank.estimators._plugins.checks import check_estimator as check_estimator
    from covrank.estimators._plugins.registry import BrokenPluginError as BrokenPluginError
    from covrank.estimators._plugins.registry import UnknownEstimatorError as UnknownEstimatorError
    from covrank.estimators._plugins.registry import estimator_class as estimator_class
    from covrank.estimators._plugins.registry import installed_estimators as installed_estimators
    from covrank.estimators._shrinkage.average_oracle import AverageOracle as AverageOracle
    from covrank.estimators._shrinkage.graphical_lasso import GraphicalLasso as GraphicalLasso
    from covrank.estimators._shrinkage.linear import Cov1Para as Cov1Para
    from covrank.estimators._shrinkage.linear import CovCor as CovCor
    from covrank.estimators._shrinkage.linear import CovM1 as CovM1
    from covrank.estimators._shrinkage.nonlinear import GIS as GIS
    from covrank.estimators._shrinkage.nonlinear import LIS as LIS
    from covrank.estimators._shrinkage.nonlinear import QIS as QIS
    from covrank.estimators._synchronised import Synchronised as Synchronised
    from covrank.estimators._warnings import ConvergenceWarning as ConvergenceWarning
    from covrank.estimators._warnings import ScaleWarning as ScaleWarning
    from covrank.estimators._warnings import TuningWarning as TuningWarning

# Names are imported on first use: a worker that fits QIS need not load numba.
_HOMES = {
    "AverageOracle": "_shrinkage.average_oracle",
    "Blend": "_blend",
    "BrokenPluginError": "_plugins.registry",
    "CMIEWMA": "_dynamic.cmiewma",
    "Characteristics": "_factor.characteristics",
    "ConvergenceWarning": "_warnings",
    "Cov1Para": "_shrinkage.linear",
    "CovCor": "_shrinkage.linear",
    "CovM1": "_shrinkage.linear",
    "CovarianceEstimator": "_base",
    "DCC": "_dynamic.dcc",
    "DYNL": "_dynamic.dynl.estimator",
    "Diagonal": "_baselines",
    "EWMA": "_dynamic.ewma",
    "EWNL": "_dynamic.ewnl",
    "Equal": "_baselines",
    "FactorCovariance": "_covariance.factors",
    "GIS": "_shrinkage.nonlinear",
    "GraphicalLasso": "_shrinkage.graphical_lasso",
    "LIS": "_shrinkage.nonlinear",
    "ObservedFactors": "_factor.observed",
    "PCA": "_factor.pca",
    "POET": "_factor.poet",
    "QIS": "_shrinkage.nonlinear",
    "SAF": "_factor.saf.estimator",
    "SGF": "_factor.sparse.estimators",
    "SLSF": "_factor.sparse.estimators",
    "SOFAR": "_factor.sofar",
    "Sample": "_baselines",
    "ScaleWarning": "_warnings",
    "Synchronised": "_synchronised",
    "TuningWarning": "_warnings",
    "UnknownEstimatorError": "_plugins.registry",
    "check_estimator": "_plugins.checks",
    "estimator_class": "_plugins.registry",
    "installed_estimators": "_plugins.registry",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
