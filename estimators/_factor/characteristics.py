"""The practitioners' factor model: exposures are known, and factor returns are estimated."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_numeric_dtype

from covrank.estimators._base import StructuredEstimator
from covrank.estimators._covariance.base import FactorModel
from covrank.estimators._covariance.factors import ExposureCovariance
from covrank.estimators._dynamic.styles import rows_in, standardised_ranks, style_exposures
from covrank.estimators._dynamic.weighted import fading_weights, scatter
from covrank.estimators._factor.base import check_variation
from covrank.estimators._moments import Array, from_spectrum
from covrank.estimators._parameters import Positive
from covrank.estimators._warn import warn
from covrank.estimators._warnings import TuningWarning
from covrank.estimators._window import aligned, group_codes, is_dated

_LEAST_NOISE = 1e-6  # as a share of an asset's variance
_COLLINEAR = 1e-10  # an eigenvalue of BᵀWB, as a share of the largest


class Characteristics(StructuredEstimator):
    """B F Bᵀ + Ψ, from cross-sectional regressions on the market, groups and styles.

    Each row is regressed on the exposures B that were known at the start of its month, with the
    assets' inverse variances as weights. The diagonal Ψ is the exponentially weighted second moment
    of the residuals, corrected for their leverage. F is that of the slopes, less the specific risk
    that they hold. The forecast uses the latest exposures, and is kept in low-rank form.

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
        groups : array-like of shape (n_assets,) or (n_rows, n_assets), optional
            Each asset's group. A group of one asset has no factor.
        **tables : array-like of shape (n_rows, n_assets), (n_assets,) or (n_assets, n_columns)
            Those named in `exposures`. Row t holds what is known once row t of `X` is. Labelled
            tables are aligned with a labelled `X`. A missing number takes the middle rank.
        """
        return self._fit_with(X, (getattr(X, "axes", [None, None]), {**tables, "groups": groups}))

    def _forecast(self, X: Array) -> ExposureCovariance:
        check_variation(X)
        p = X.shape[1]
        year = self.periods_per_year or 252
        tables = self._read_tables(X)
        fixed = np.hstack([table.known_after(0) for table in tables if len(table.values) == 1])

        def exposures_before(row: int, styles: Sequence[str]) -> Array:
            parts = [fixed, *(t.known_after(row - 1) for t in tables if len(t.values) > 1)]
            return np.hstack([*parts, style_exposures(X[:row], year, styles)] if styles else parts)

        styles = self._styles_that_fit(np.linalg.matrix_rank(exposures_before(len(X), ())), p)
        # The first rows serve only to form the styles.
        first = max(min(rows_in(3, year), len(X) // 4), 1)
        stops = range(len(X), first, -rows_in(1, year))[::-1]
        variances = X.var(axis=0)
        weights = 1 / np.clip(variances, *np.quantile(variances, [0.05, 0.95]))
        months = [
            _regress(X[start:stop], exposures_before(start, styles), weights)
            for start, stop in zip([first, *stops], stops, strict=False)
        ]
        *by_row, slope_noise = zip(*months, strict=True)
        slopes, squares, freedom = map(np.vstack, by_row)

        half_life = self.half_life or max(year / 3, 12)
        fast = fading_weights(len(slopes), 0.5 ** (1 / half_life))
        slow = fading_weights(len(slopes), 0.5 ** (1 / (6 * half_life)))
        slow /= slow.sum()
        moments = scatter(slopes, slow)
        by_month = np.add.reduceat(slow, np.array([first, *stops[:-1]]) - first)
        common = _less(moments, np.tensordot(by_month, slope_noise, 1))
        scale = np.sqrt(
            fast @ slopes**2 / fast.sum() / np.where(moments.diagonal(), moments.diagonal(), 1)
        )
        self.factor_covariance_ = common * np.outer(scale, scale)
        specific = fast @ squares / np.maximum(fast @ freedom, _COLLINEAR)
        self.noise_variance_ = np.maximum(specific, _LEAST_NOISE * variances)

        exposures = exposures_before(len(X), styles)
        names = (*(name for table in tables for name in table.names), *styles)
        self.exposures_ = pd.DataFrame(exposures, columns=names, copy=True)
        return ExposureCovariance(
            FactorModel(names, exposures, self.factor_covariance_, self.noise_variance_)
        )

    def _read_tables(self, X: Array) -> list["_Exposures"]:
        """The market, then the exposures that never change, and then those that do."""
        (dates, assets), tables = vars(self).get("_side", ([None, None], {}))
        found = [_Exposures(["market"], np.ones((1, X.shape[1])))]
        given = [] if tables.get("groups") is None else ["groups"]
        for name in [*given, *(name for name in self.exposures if name != "groups")]:
            if tables.get(name) is None:
                raise ValueError(
                    f"exposures names {name!r}: pass that table, as fit(X, {name}=...)"
                )
            table = pd.DataFrame(tables[name])
            if table.shape == X.shape or is_dated(table):
                table = aligned(aligned(table, dates, name).T, assets, name).T.infer_objects()
                if table.shape != X.shape:
                    raise _misshapen(name, table, X)
                found.append(_Exposures.of(table, name, labels=name == "groups"))
            elif len(table := pd.DataFrame(aligned(tables[name], assets, name))) == X.shape[1]:
                if name == "groups":
                    group_codes(table, X.shape[1])  # checks the shape
                for column, values in table.items():
                    label = name if table.shape[1] == 1 else f"{name}: {column}"
                    found.append(_Exposures.of(values, label, labels=name == "groups"))
            else:
                raise _misshapen(name, table, X)
            if name != "groups" and table.isna().any(axis=None):
                message = f"the exposure {name!r} has missing values, which count as neutral"
                warn(message, TuningWarning, stacklevel=5)
        return sorted(found, key=lambda table: len(table.values))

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


class _Exposures(NamedTuple):
    """One table of numbers or of labels, and the names of the factors that it gives."""

    names: list[str]
    values: Array  # (n_rows, n_assets), or one row if they never change
    kind: Literal["plain", "ranks", "groups"] = "plain"  # groups are numbered as the names are

    @classmethod
    def of(cls, table: pd.DataFrame | pd.Series, name: str, labels: bool) -> Self:
        if not labels and all(map(is_numeric_dtype, set(pd.DataFrame(table).dtypes))):
            return cls([name], np.atleast_2d(table.to_numpy(float, na_value=np.nan)), "ranks")
        cells = np.atleast_2d(table.to_numpy())
        codes, groups = pd.factorize(cells.ravel(), sort=True)
        codes = codes.reshape(cells.shape)
        # A group that never has two assets at once has no factor.
        largest = np.max([np.bincount(row + 1, minlength=len(groups) + 1) for row in codes], axis=0)
        shared = largest[1:] > 1
        numbers = np.append(np.where(shared, shared.cumsum() - 1, -1), -1)
        return cls([f"{name}: {group}" for group in groups[shared]], numbers[codes], "groups")

    def known_after(self, row: int) -> Array:
        """The exposures, of shape (n_assets, n_names). A missing value gives zero."""
        values = self.values[row, :, None]
        if self.kind == "groups":
            members = values == np.arange(len(self.names))
            return members * (members.sum(axis=0) > 1.0).astype(float)
        if self.kind == "plain":
            return values
        ranks = np.zeros(values.shape)
        if (known := ~np.isnan(values[:, 0])).any():
            ranks[known] = standardised_ranks(values[known])
        return ranks


def _regress(rows: Array, exposures: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """For each row: its slopes, its squared residuals, and one less each asset's leverage.

    Last comes the covariance that specific risk alone gives the slopes on these rows.
    """
    inverse = np.linalg.pinv(scatter(exposures, weights), _COLLINEAR, hermitian=True)
    portfolios = exposures @ inverse
    portfolios *= weights[:, None]
    slopes = rows @ portfolios
    squares = np.square(rows - slopes @ exposures.T)
    freedom = 1 - np.einsum("ik,ik->i", exposures, portfolios)
    noise = scatter(portfolios, squares.mean(axis=0) / np.maximum(freedom, _COLLINEAR))
    return slopes, squares, np.broadcast_to(freedom, rows.shape), noise


def _less(moments: Array, noise: Array) -> Array:
    """`moments` − `noise`, but zero for each combination of slopes in which noise is the larger."""
    values, axes = np.linalg.eigh(moments)
    kept = values > _COLLINEAR * values[-1]
    sd, axes = np.sqrt(values[kept]), axes[:, kept]
    shares, turn = np.linalg.eigh((axes / sd).T @ noise @ (axes / sd))
    return from_spectrum(np.maximum(1 - shares, 0), axes * sd @ turn)


def _misshapen(name: str, table: pd.DataFrame, X: Array) -> ValueError:
    return ValueError(
        f"the exposure {name!r} has shape {table.shape}: give values by date and asset, of shape "
        f"{X.shape}, or a row for each of the {X.shape[1]} assets"
    )
