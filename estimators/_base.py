"""What the built-in estimators have in common."""

import functools
import sys
from abc import ABC, abstractmethod
from typing import Any, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from covrank.estimators._covariance.base import Covariance, KeptForm
from covrank.estimators._moments import Array
from covrank.estimators._parameters import check_parameters


class WindowModel(BaseEstimator, ABC):
    """A model of a window of rows by assets, with its input and parameters checked."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # skfolio's optimisers accept only instances of its own abstract class. Importing skfolio
        # takes seconds, so we register with it only in programs that have done so.
        moments = sys.modules.get("skfolio.moments")
        if hasattr(moments, "BaseCovariance"):
            moments.BaseCovariance.register(CovarianceEstimator)  # type: ignore[union-attr]
        return super().__new__(cls)

    @classmethod
    @functools.cache
    def _get_param_names(cls) -> list[str]:
        """scikit-learn's, which reads the signature anew each time and outlasts a small fit."""
        return super()._get_param_names()

    def validate(self, n_rows: int, n_assets: int) -> None:
        """Raise a ValueError if the parameters are wrong, or cannot suit a window of this shape.

        The engine calls this before any fit.
        """
        check_parameters(self)

    def _window(self, X: ArrayLike) -> Array:
        """The input of `fit`: checked, in C order, and not to be written to."""
        if _is_plain(X) and len(X) > 1 and not hasattr(self, "feature_names_in_"):
            rows = X
            self.n_features_in_ = X.shape[1]
        else:
            rows = validate_data(self, X, dtype=np.float64, order="C", ensure_min_samples=2)
        self.validate(*rows.shape)
        return rows

    def _new_rows(self, X: ArrayLike) -> Array:
        """The input of any method that follows `fit`."""
        expected = getattr(self, "n_features_in_", None)
        if _is_plain(X) and X.shape[1] == expected and not hasattr(self, "feature_names_in_"):
            return X
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, order="C", reset=False)


def _is_plain(X: Any) -> TypeGuard[Array]:
    """Whether scikit-learn's checks, which take longer than a daily update, would pass X as is."""
    if type(X) is not np.ndarray or X.dtype != np.float64 or X.ndim != 2 or not X.size:
        return False
    entries = X.ravel()
    with np.errstate(all="ignore"):
        return X.flags.c_contiguous and bool(np.isfinite(entries @ entries))


class CovarianceEstimator(WindowModel):
    """Optional base class of estimators: checks the input and calls `estimate`.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.
    location_ : ndarray of shape (n_assets,)
        The mean of the window.

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import CovarianceEstimator
    >>> class LastQuarter(CovarianceEstimator):
    ...     def estimate(self, X):
    ...         return X[-63:].T @ X[-63:] / 63
    >>> LastQuarter().fit(simulate_market(200, 5)).covariance_.shape
    (5, 5)
    """

    covariance_ = KeptForm()
    location_: Array

    def __init__(self) -> None:
        """Subclasses take their parameters here, and only store them."""

    @abstractmethod
    def estimate(self, X: Array) -> Array:
        """The covariance forecast from a checked window. Subclasses write it; users call `fit`."""

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Forecast the covariance of the row that follows `X`.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_assets)
            Returns, oldest first, with no missing value.
        y : None
            Ignored.
        """
        rows = self._window(X)
        self.location_ = rows.mean(axis=0)
        self.covariance_ = self._form(rows)
        return self

    def _fit_with(self, X: ArrayLike, side: Any) -> Self:
        """`fit`, during which `_side` holds what else the estimate needs."""
        self._side = side
        try:
            return CovarianceEstimator.fit(self, X)
        finally:
            del self._side

    def _form(self, X: Array) -> Array | Covariance:
        return self.estimate(X)

    @property
    def _kept(self) -> Array | Covariance:
        """`covariance_` in the form that it has."""
        return vars(self)["covariance_"]

    def score(self, X: ArrayLike, y: None = None) -> float:
        """The mean Gaussian log-likelihood of the rows of `X`, as in scikit-learn."""
        from sklearn.covariance import empirical_covariance, log_likelihood  # slow to import

        deviations = self._new_rows(X) - self.location_
        scatter = empirical_covariance(deviations, assume_centered=True)
        matrix = np.asarray(self._kept)
        return float(log_likelihood(scatter, np.linalg.pinv(matrix, hermitian=True)))


class StructuredEstimator(CovarianceEstimator):
    """A built-in estimator whose forecast may have a cheaper form than a matrix."""

    @abstractmethod
    def _forecast(self, X: Array) -> Array | Covariance:
        """As `estimate`, in any form."""

    def estimate(self, X: Array) -> Array:
        return np.asarray(self._forecast(X))

    def _form(self, X: Array) -> Array | Covariance:
        overridden = type(self).estimate is not StructuredEstimator.estimate  # by a user's subclass
        return self.estimate(X) if overridden else self._forecast(X)
