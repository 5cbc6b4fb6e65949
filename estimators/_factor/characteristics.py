"""The practitioners' factor model: exposures are known, and factor returns are estimated."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from covrank.estimators._base import StructuredEstimator
from covrank.estimators._covariance.base import FactorModel
from covrank.estimators._covariance.factors import ExposureCovariance
from covrank.estimators._dynamic.styles import rows_in, standardised_ranks, style_exposures
from covrank.estimators._dynamic.weighted import fading_weights, scatter
from covrank.estimators._factor.base import check_variation
from covrank.estimators._factor.side_tables import aligned, group_codes
from covrank.estimators._moments import Array
from covrank.estimators._parameters import Positive
from covrank.estimators._warn import warn
from covrank.estimators._warnings import TuningWarning

_LEAST_NOISE = 1e-6  # as a share of an asset's variance
_COLLINEAR = 1e-10  # an eigenvalue of BᵀWB, as a share of the largest


class Characteristics(StructuredEstimator):
    """B F Bᵀ + Ψ, from cross-sectional regressions on the market, groups and styles.

    Each row is regressed on the exposures B that were known at the start of its month, with the
    assets' inverse variances as weights. F is the exponentially weighted second moment of the
    slopes, and the diagonal Ψ that of the residuals, corrected for their leverage. The forecast
    uses the latest exposures, and is kept in low-rank form.

    Parameters
    ----------
    styles : sequence of {"momentum", "reversal", "risk", "beta"}
        The styles that are computed from the returns. With too few assets to leave a residual
        they are left out, with a warning.
    exposures : sequence of str
        The names of side tables, by date and asset or by asset. Numbers become standardised ranks
        across the assets, and labels become groups.
    half_life : float, optional
        Of the variances of factors and residuals, in rows. Default: four months, or 12 rows if
        that is more. The factors' correlations have six times this.
    periods_per_year : float, optional
        The engine sets it. Without it, rows count as days.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.
    exposures_ : DataFrame of shape (n_assets, n_factors)
        B after the last row, with the factors' names as columns. It has no unit.
    factor_covariance_ : ndarray of shape (n_factors, n_factors)
        F, in the squared units of `X`.
    noise_variance_ : ndarray of shape (n_assets,)
        The specific variances, in the same units.

    References
    ----------
    Rosenberg (1974), "Extra-market components of covariance in security returns".

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import Characteristics
    >>> model = Characteristics(styles=["momentum"])
    >>> model = model.fit(simulate_market(300, 20), groups=["bank", "mine"] * 10)
    >>> list(model.exposures_)
    ['market', 'groups: bank', 'groups: mine', 'momentum']
    """

    def __init__(
        self,
        styles: Sequence[Literal["momentum", "reversal", "risk", "beta"]] = (
            "momentum",
            "reversal",
            "risk",
            "beta",
        ),
        exposures: Sequence[str] = (),
        half_life: Positive | None = None,
        periods_per_year: Positive | None = None,
    ) -> None:
        self.styles = styles
        self.exposures = exposures
        self.half_life = half_life
        self.periods_per_year = periods_per_year

    def needs(self) -> tuple[str, ...]:
        """The side tables that these parameters make necessary."""
        return (self.exposures,) if isinstance(self.exposures, str) else tuple(self.exposures)

    def fit(
        self, X: ArrayLike, y: None = None, *, groups: ArrayLike | None = None, **tables: ArrayLike
    ) -> Self:
        """Forecast the covariance of the row that follows `X`.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_assets)
            Returns, oldest first, with no missing value.
        y : None
            Ignored.
        groups : array-like of shape (n_assets,), optional
            Each asset's group. A group of one asset has no factor.
        **tables : array-like of shape (n_rows, n_assets), (n_assets,) or (n_assets, n_columns)
            Those named in `exposures`. Row t holds what is known once row t of `X` is. Labelled
            tables are aligned with a labelled `X`. A missing number takes the middle rank.
        """
        self._side = getattr(X, "axes", [None, None]), {**tables, "groups": groups}
        try:
            return super().fit(X)
        finally:
            del self._side

    def _forecast(self, X: Array) -> ExposureCovariance:
        check_variation(X)
        year = self.periods_per_year or 252
        fixed, dated = self._read_tables(X)
        styles = self._styles_that_fit(np.linalg.matrix_rank(fixed) + len(dated), X.shape[1])

        def exposures_before(row: int) -> Array:
            parts = [fixed.to_numpy(), *(_ranks(table[row - 1]) for table in dated.values())]
            return np.hstack([*parts, style_exposures(X[:row], year, styles)] if styles else parts)

        # The first rows serve only to form the styles.
        first = max(min(rows_in(3, year), len(X) // 4), 1)
        stops = range(len(X), first, -rows_in(1, year))[::-1]
        variances = X.var(axis=0)
        weights = 1 / np.clip(variances, *np.quantile(variances, [0.05, 0.95]))
        months = [
            _regress(X[start:stop], exposures_before(start), weights)
            for start, stop in zip([first, *stops], stops, strict=False)
        ]
        slopes, squares, freedom = map(np.vstack, zip(*months, strict=True))

        half_life = self.half_life or max(year / 3, 12)
        fast = fading_weights(len(slopes), 0.5 ** (1 / half_life))
        slow = scatter(slopes, fading_weights(len(slopes), 0.5 ** (1 / (6 * half_life))))
        scale = np.sqrt(
            fast @ slopes**2 / fast.sum() / np.where(slow.diagonal(), slow.diagonal(), 1)
        )
        self.factor_covariance_ = slow * np.outer(scale, scale)
        specific = fast @ squares / np.maximum(fast @ freedom, _COLLINEAR)
        self.noise_variance_ = np.maximum(specific, _LEAST_NOISE * variances)

        exposures = exposures_before(len(X))
        self.exposures_ = pd.DataFrame(exposures, columns=[*fixed, *dated, *styles])
        names = tuple(self.exposures_)
        return ExposureCovariance(
            FactorModel(names, exposures, self.factor_covariance_, self.noise_variance_)
        )

    def _read_tables(self, X: Array) -> tuple[pd.DataFrame, dict[str, Array]]:
        """The exposures that never change, and by name the tables of those that do."""
        (dates, assets), tables = vars(self).get("_side", ([None, None], {}))
        fixed = {"market": np.ones(X.shape[1])}
        dated = {}
        if tables.get("groups") is not None:
            groups = pd.DataFrame(aligned(tables["groups"], assets, "groups"))
            group_codes(groups, X.shape[1])  # checks the shape
            fixed |= _dummies(groups.iloc[:, 0], "groups")
        for name in (name for name in self.exposures if name != "groups"):
            if tables.get(name) is None:
                raise ValueError(
                    f"exposures names {name!r}: pass that table, as fit(X, {name}=...)"
                )
            table = pd.DataFrame(tables[name])
            if (
                table.shape == X.shape
                or table.index.name == "date"
                or table.index.dtype.kind == "M"
            ):
                table = aligned(aligned(table, dates, name).T, assets, name).T
                if table.shape != X.shape or table.select_dtypes(["number", bool]).shape != X.shape:
                    raise _misshapen(name, table, X)
                dated[name] = table.to_numpy(float, na_value=np.nan)
            elif len(table := pd.DataFrame(aligned(tables[name], assets, name))) == X.shape[1]:
                for column, values in table.items():
                    label = name if table.shape[1] == 1 else f"{name}: {column}"
                    if pd.api.types.is_numeric_dtype(values):
                        fixed[label] = _ranks(values.to_numpy(float, na_value=np.nan))[:, 0]
                    else:
                        fixed |= _dummies(values, label)
            else:
                raise _misshapen(name, table, X)
            if table.isna().any(axis=None):
                message = f"the exposure {name!r} has missing values, which count as neutral"
                warn(message, TuningWarning, stacklevel=5)
        return pd.DataFrame(fixed), dated

    def _styles_that_fit(self, n_others: int, n_assets: int) -> Sequence[str]:
        if n_others >= n_assets > 1:
            raise ValueError(
                f"the market, groups and exposures are {n_others} factors, which leave no residual "
                f"for {n_assets} assets: use fewer of them"
            )
        if not len(self.styles) or n_others + len(self.styles) < n_assets:
            return list(self.styles)
        message = f"{n_assets} assets are too few for the styles, so they are left out"
        warn(message, TuningWarning, stacklevel=5)
        return []


def _regress(rows: Array, exposures: Array, weights: Array) -> tuple[Array, Array, Array]:
    """For each row: its slopes, its squared residuals, and one less each asset's leverage."""
    weighted = exposures * weights[:, None]
    portfolios = weighted @ np.linalg.pinv(exposures.T @ weighted, _COLLINEAR, hermitian=True)
    slopes = rows @ portfolios
    freedom = 1 - np.einsum("ik,ik->i", exposures, portfolios)
    return slopes, np.square(rows - slopes @ exposures.T), np.broadcast_to(freedom, rows.shape)


def _ranks(values: Array) -> Array:
    """A column of standardised ranks, with zero for a missing value."""
    ranks = np.zeros((len(values), 1))
    if (known := ~np.isnan(values)).any():
        ranks[known] = standardised_ranks(values[known, None])
    return ranks


def _dummies(labels: pd.Series, name: str) -> dict[str, Any]:
    """An exposure of 0 or 1 for each group that has two assets or more."""
    members = pd.get_dummies(labels, dtype=float).items()
    return {f"{name}: {group}": column.to_numpy() for group, column in members if column.sum() > 1}


def _misshapen(name: str, table: pd.DataFrame, X: Array) -> ValueError:
    return ValueError(
        f"the exposure {name!r} has shape {table.shape}: give numbers by date and asset, of shape "
        f"{X.shape}, or a row for each of the {X.shape[1]} assets"
    )
