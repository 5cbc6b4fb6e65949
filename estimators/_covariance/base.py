"""What every form of covariance can do."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from covrank.estimators._moments import Array

Selection = NDArray[np.bool_] | NDArray[np.intp]

# As a share of an asset's variance; below it only rounding is left.
LEAST_OWN_VARIANCE = 1e-12


class ContractError(ValueError):
    """An estimator's covariance cannot be used."""


class FactorModel(NamedTuple):
    """The named factors of a forecast Σ = B F Bᵀ + Ψ, for p assets and k factors.

    Attributes
    ----------
    names : tuple of k str
    exposures : ndarray of shape (p, k)
        B, as it was given or estimated. Its columns may be collinear.
    factor_covariance : ndarray of shape (k, k)
        F, which may be singular.
    specific : ndarray of shape (p,)
        The diagonal of Ψ. Ψ may have other entries, so a portfolio's specific variance is its
        variance under Σ less that of its factors.
    """

    names: tuple[str, ...]
    exposures: Array
    factor_covariance: Array
    specific: Array

    def subset(self, assets: Selection) -> "FactorModel":
        """The model of some of the assets, with all its factors."""
        return self._replace(exposures=self.exposures[assets], specific=self.specific[assets])

    def scaled(self, scale: float) -> "FactorModel":
        """The model of `scale` × Σ, with the same exposures."""
        factors = self.factor_covariance * scale
        return self._replace(factor_covariance=factors, specific=self.specific * scale)

    def in_excess(self, assets: Selection, benchmark: int) -> "FactorModel":
        """The model of these assets' returns less the benchmark's, where Ψ is diagonal.

        They all share the benchmark's specific return, so that becomes a last factor.
        """
        active = self.exposures[assets] - self.exposures[benchmark]
        factors = np.pad(self.factor_covariance, (0, 1))
        factors[-1, -1] = self.specific[benchmark]
        exposures = np.column_stack([active, np.full(len(active), -1.0)])
        names = (*self.names, "benchmark's specific")
        return FactorModel(names, exposures, factors, self.specific[assets])


class Covariance(ABC):
    """A symmetric matrix Σ over p assets. It never changes once it is made.

    Whatever needs Σ⁻¹ raises a `ContractError` if Σ is not positive definite.
    """

    factor_model: FactorModel | None = None

    @abstractmethod
    def diagonal(self) -> Array:
        """The variances, of shape (p,)."""

    @abstractmethod
    def times(self, columns: Array) -> Array:
        """Σ times an array of shape (p,) or (p, k)."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """Σ⁻¹ times an array of shape (p,) or (p, k)."""

    @abstractmethod
    def log_determinant(self) -> float:
        """log det Σ."""

    @abstractmethod
    def squared_norm(self) -> float:
        """The sum of the squares of all entries."""

    @abstractmethod
    def subset(self, assets: Selection) -> "Covariance":
        """The covariance of the assets that a mask or a list of positions picks."""

    @abstractmethod
    def dense(self) -> Array:
        """The p × p array, which must not be written to."""

    @abstractmethod
    def scaled(self, scale: float) -> "Covariance":
        """`scale` × Σ, for a positive number."""

    def with_factors(self, model: FactorModel | None) -> Self:
        """Give a form that has just been made its `factor_model`."""
        self.factor_model = model
        return self

    def low_rank(self) -> tuple[Array, Array, Array] | None:
        """(d, L, C) with Σ = diag(d) + L C Lᵀ, or None if the form is dense.

        d is positive and L has shape (p, k), where k may exceed p. C is diagonal, with entries of
        1 and then of −1.
        """
        return None

    @property
    def n_assets(self) -> int:
        """p."""
        return len(self.diagonal())

    def variance(self, weights: Array) -> Array:
        """wᵀΣw for weights of shape (p,), or for each row of shape (k, p)."""
        return np.einsum("i...,i...->...", weights.T, self.times(weights.T))

    def mahalanobis(self, rows: Array) -> Array:
        """xᵀΣ⁻¹x for each row of shape (k, p)."""
        return np.einsum("ik,ik->k", rows.T, self.solve(rows.T))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.dense(), dtype=dtype)


def contiguous(array: Array) -> Array:
    """The array in C or Fortran order, so that a stored copy of it rounds as it does."""
    return array if array.flags.forc else array.copy(order="K")


class KeptForm:
    """`covariance_`: it keeps a `Covariance` for the engine, and gives an array to a reader.

    The array then takes the form's place, so that an edit of it counts.
    """

    def __get__(self, estimator: Any, owner: type | None = None) -> Array:
        if estimator is None or "covariance_" not in vars(estimator):
            raise AttributeError("covariance_ is set by fit")
        if isinstance(vars(estimator)["covariance_"], Covariance):
            vars(estimator)["covariance_"] = np.array(vars(estimator)["covariance_"])
        return vars(estimator)["covariance_"]

    def __set__(self, estimator: Any, value: Array | Covariance) -> None:
        vars(estimator)["covariance_"] = value

    def __delete__(self, estimator: Any) -> None:
        del vars(estimator)["covariance_"]
