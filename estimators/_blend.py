"""A weighted mix of other estimators, and what all estimators that fit others share."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.metaestimators import available_if

from covrank.estimators._base import CovarianceEstimator, StructuredEstimator
from covrank.estimators._covariance.base import ContractError, Covariance
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.low_rank import LowRankCovariance
from covrank.estimators._moments import Array
from covrank.estimators._parameters import Count, Grid, Positive
from covrank.estimators._plugins.adapter import Forecaster
from covrank.estimators._plugins.contract import fill_unset, preflight
from covrank.estimators._plugins.inputs import is_dynamic
from covrank.estimators._plugins.registry import estimator_class
from covrank.estimators._plugins.skfolio_rules import is_optimiser
from covrank.estimators._window import Window


class Composite(CovarianceEstimator):
    """An estimator that fits others, which its parameter `_named_members` gives or names."""

    takes_horizon = True
    _named_members: ClassVar[str]
    periods_per_year: float | None
    horizon: int | None

    def _members(self) -> list[Any]:
        """The estimators, new and unfitted."""
        given = getattr(self, self._named_members)
        entries = [given] if self._named_members == "estimator" else given
        return [fill_unset(_build(x), self.periods_per_year, self.horizon) for x in entries]

    def _is_dynamic(self) -> bool:
        return any(map(is_dynamic, self._members()))

    def validate(self, n_rows: int, n_assets: int) -> None:
        super().validate(n_rows, n_assets)
        for member in self._members():
            try:
                preflight(member, n_rows, n_assets)
            except ValueError as error:
                raise ValueError(f"its {type(member).__name__}: {error}") from None


class Blend(Composite, StructuredEstimator):
    """A weighted mean of other estimators' covariances; dynamic if any of them is.

    Each gets the side tables that it names.

    Parameters
    ----------
    estimators : sequence
        Estimators, their names, or tables such as ``{"use": "sgf", "factors": 3}``.
    weights : sequence of float, optional
        One for each estimator; they are divided by their sum. Equal by default.
    periods_per_year : float, optional
        Passed to the estimators that take it. The engine sets it.
    horizon : int, optional
        The rows that a forecast is held; likewise.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast, in the squared units of `X`.
    estimators_ : list
        The fitted estimators.

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import Blend
    >>> blend = Blend(["qis", {"use": "ewma", "half_life": 60}], weights=[2, 1])
    >>> blend.fit(simulate_market(300, 10)).estimators_[0]
    QIS()
    """

    _named_members = "estimators"

    def __init__(
        self,
        estimators: Sequence[Any] = ("covm1", "qis"),
        weights: Grid | None = None,
        periods_per_year: Positive | None = None,
        horizon: Count | None = None,
    ) -> None:
        self.estimators = estimators
        self.weights = weights
        self.periods_per_year = periods_per_year
        self.horizon = horizon

    def validate(self, n_rows: int, n_assets: int) -> None:
        super().validate(n_rows, n_assets)
        count = len(self.estimators)
        if count == 0:
            raise ValueError('estimators is empty: name some, such as ["qis", "ewma"]')
        if self.weights is not None and (len(self.weights) != count or sum(self.weights) == 0):
            raise ValueError(
                f"weights = {self.weights} is not valid: give one for each of the {count} "
                "estimators, not all zero"
            )
        for member in self._members():
            if is_optimiser(member):
                raise _no_covariance(member)

    def fit(self, X: ArrayLike, y: None = None, **side: Any) -> Self:
        """Fit every estimator on `X`, with those of the side tables that it names."""
        return self._fit_with(X, side)

    def _forecast(self, X: Array) -> Covariance:
        window = Window.of(X, **getattr(self, "_side", {}))
        self.estimators_ = self._members()
        self._forecasters = [Forecaster(member) for member in self.estimators_]
        self._parts = [forecaster.fit(window) for forecaster in self._forecasters]
        verdicts = [m.converged_ for m in self.estimators_ if hasattr(m, "converged_")]
        if verdicts:
            self.converged_ = all(verdicts)
        return self._mix()

    @available_if(Composite._is_dynamic)
    def update(self, X: ArrayLike, **side: Any) -> Self:
        """Move the dynamic estimators through the new rows `X`, and mix again."""
        window = Window.of(self._new_rows(X), **side)
        for place, forecaster in enumerate(self._forecasters):
            if is_dynamic(forecaster.estimator):
                self._parts[place] = forecaster.update(window)
        self.covariance_ = self._mix()
        return self

    def _mix(self) -> Covariance:
        covariances = []
        for member, part in zip(self.estimators_, self._parts, strict=True):
            if not isinstance(part, Covariance):
                raise _no_covariance(member)
            covariances.append(part)
        weights = np.ones(len(covariances)) if self.weights is None else np.array(self.weights)
        return mixture(covariances, list(weights / weights.sum()))


def _no_covariance(member: Any) -> ContractError:
    return ContractError(
        f"its {type(member).__name__} gives weights_ and no covariance, so it cannot be blended: "
        "rank it as an estimator of its own"
    )


def _build(entry: Any) -> Any:
    """A new estimator, from one to copy, a name, or a table with the key `use`."""
    if isinstance(entry, str):
        return estimator_class(entry)()
    if isinstance(entry, dict) and "use" in entry:
        parameters = {key: value for key, value in entry.items() if key != "use"}
        return estimator_class(entry["use"])(**parameters)
    if not hasattr(entry, "fit") or isinstance(entry, type):
        raise ValueError(f"{entry!r} is not an estimator, its name, or a table with the key `use`")
    return clone(entry, safe=False)


def mixture(parts: Sequence[Covariance], shares: Sequence[float]) -> Covariance:
    """Σ share × part, for shares of zero or more. It is low rank if the parts together are."""
    p = parts[0].n_assets
    thin = [part for part in parts if isinstance(part, LowRankCovariance)]
    if len(thin) == len(parts) and sum(len(part.signs) for part in thin) < p:
        return LowRankCovariance(
            np.hstack([share**0.5 * x.loadings for x, share in zip(thin, shares, strict=True)]),
            np.asarray(shares) @ np.array([part.noise_variance for part in thin]),
            np.concatenate([part.signs for part in thin]),
        )
    matrix = np.zeros((p, p))
    for part, share in zip(parts, shares, strict=True):
        matrix += share * part.dense()
    return DenseCovariance(matrix)
