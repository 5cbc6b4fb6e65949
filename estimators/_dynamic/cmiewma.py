"""CM-IEWMA: iterated exponential averages of several speeds, mixed by their recent likelihood."""

from collections import deque
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy.linalg import lapack
from scipy.optimize import nnls

from covrank.estimators._base import CovarianceEstimator
from covrank.estimators._baselines import require_more_rows_than_assets
from covrank.estimators._dynamic.stale import STALE_ROWS, Rows
from covrank.estimators._dynamic.weighted import fading_weights, require_movement, scatter
from covrank.estimators._dynamic.yields import warn_of_yields
from covrank.estimators._moments import Array, Mask
from covrank.estimators._parameters import Count, Positive

Pairs = Annotated[
    list[Annotated[list[Positive], Field(min_length=2, max_length=2)]], Field(min_length=1)
]

_DAILY_PAIRS = ((10, 21), (21, 63), (63, 125), (125, 250), (250, 500))
# A volatility is used to standardise and to clip once it rests on this many rows.
_WARM_UP = 20
# Added to the diagonal of each correlation matrix: that of a fast expert on hundreds of assets is
# singular to rounding error.
_RIDGE = 1e-9
_MOST_STEPS = 100


class CMIEWMA(CovarianceEstimator):
    """Combined multiple iterated exponentially weighted moving averages.

    Each expert averages squared returns for the volatilities, and more slowly the products of
    returns standardised by them for the correlations. The Cholesky factors of the experts' inverses
    are mixed with the weights that make the latest rows most likely; the mix depends a little on
    the order of the assets. Means are taken as zero, so a steady yield counts as risk, with a
    warning. Nothing is shrunk: it needs more rows than assets, and suits a few dozen assets.

    Parameters
    ----------
    half_lives : list of pairs, optional
        For each expert, the half-lives in rows of its volatilities and of its correlations. By
        default the paper's for daily rows: 10/21, 21/63, 63/125, 125/250 and 250/500.
    lookback : int, default 10
        The rows whose likelihood decides the mix.
    clip : float, default 4.2
        A return counts as this many volatilities at most.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        The forecast for the next row, in the squared units of `X`.
    expert_weights_ : ndarray of shape (n_experts,)
        The latest mix.

    References
    ----------
    Johansson, Ogut, Pelger, Schmelzer and Boyd (2023), A simple method for predicting covariance
    matrices of financial returns.

    Examples
    --------
    >>> from covrank.data import simulate_market
    >>> from covrank.estimators import CMIEWMA
    >>> CMIEWMA().fit(simulate_market(300, 5)).expert_weights_.shape
    (5,)
    """

    def __init__(
        self, half_lives: Pairs | None = None, lookback: Count = 10, clip: Positive = 4.2
    ) -> None:
        self.half_lives = half_lives
        self.lookback = lookback
        self.clip = clip

    def validate(self, n_rows: int, n_assets: int) -> None:
        super().validate(n_rows, n_assets)
        require_more_rows_than_assets(n_rows, n_assets)

    def fit(self, X: ArrayLike, y: None = None, *, missing: ArrayLike | None = None) -> Self:
        """Forecast the covariance of the row that follows `X`.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_assets)
            Returns, oldest first, with no missing value.
        y : None
            Ignored.
        missing : array-like of bool, shaped as `X`, optional
            The cells that were filled. They leave a volatility as it is, as a stale price does.
        """
        rows = self._window(X)
        self.location_ = rows.mean(axis=0)
        self.covariance_ = self._start(Rows.of(rows, missing))
        return self

    def update(self, X: ArrayLike, *, missing: ArrayLike | None = None) -> Self:
        """Add new rows: the forecast is that of a fit on all the rows seen.

        Parameters
        ----------
        X : array-like of shape (n_new_rows, n_assets)
            The returns that follow those already seen, oldest first.
        missing : array-like of bool, shaped as `X`, optional
            The cells that were filled.
        """
        new = Rows.of(self._new_rows(X), missing)
        self.covariance_ = self._advance(new, min(self.lookback, len(new.values)))
        return self

    def estimate(self, X: Array) -> Array:
        return self._start(Rows.of(X, None))

    def _start(self, rows: Rows) -> Array:
        require_movement(rows.values)
        warn_of_yields(rows.values, "CMIEWMA")
        n, p = rows.values.shape
        spare = (n - p) // 2  # a short window has fewer rows for warming up and for the mix
        pairs = np.array(_DAILY_PAIRS if self.half_lives is None else self.half_lives, dtype=float)
        self._experts = _Experts(pairs, p, self.clip, min(_WARM_UP - 1, spare))
        self._evidence: deque[tuple[Array, Array]] = deque(maxlen=self.lookback)
        self._last = rows.take(slice(0))
        return self._advance(rows, min(self.lookback, spare))

    def _advance(self, new: Rows, n_judged: int) -> Array:
        """Take in the rows; the experts are judged on each of the last `n_judged` beforehand."""
        rows = self._last.followed_by(new)
        X = new.values
        experts = self._experts
        known = rows.known_on_arrival(len(X))
        first = len(X) - n_judged
        self._last = rows.take(slice(-STALE_ROWS, None))
        if first:
            experts.add(X[:first], known[:first])
        for t in range(first, len(X)):
            if experts.variances.all():
                roots = experts.roots()
                self._evidence.append((np.einsum("kii->ik", roots).copy(), (X[t] @ roots).T))
            experts.add(X[t : t + 1], known[t : t + 1])
        roots = experts.roots()
        self.expert_weights_ = np.full(len(roots), 1 / len(roots))
        if self._evidence:
            self.expert_weights_ = most_likely_mix(
                *map(np.vstack, zip(*self._evidence, strict=True))
            )
        inverse = lapack.dtrtri(np.tensordot(self.expert_weights_, roots, 1), lower=True)[0]
        return np.dot(inverse.T, inverse)


class _Experts:
    """The iterated averages, one for each pair of half-lives."""

    def __init__(self, pairs: Array, n_assets: int, clip: float, n_skipped: int) -> None:
        self._fast = 0.5 ** (1 / pairs[:, :1])
        self._slow = 0.5 ** (1 / pairs[:, 1])
        self._clip = clip
        self._n_skipped = n_skipped
        self.variances = np.zeros((len(pairs), n_assets))
        self._counts = np.zeros(n_assets)
        self._weights = np.zeros((len(pairs), n_assets))
        self._products = np.zeros((len(pairs), n_assets, n_assets))
        self._roots: Array | None = None

    def add(self, X: Array, known: Mask) -> None:
        variances = np.array([self._step(x, seen) for x, seen in zip(X, known, strict=True)])
        Z = X[:, None] / np.sqrt(np.where(variances > 0, variances, 1))
        Z = Z.clip(-self._clip, self._clip)[self._n_skipped :]
        unknown = ~known[self._n_skipped :]
        self._n_skipped = max(self._n_skipped - len(X), 0)
        self._roots = None
        for k, (products, decay) in enumerate(zip(self._products, self._slow, strict=True)):
            weights = fading_weights(len(Z), decay)
            products *= decay ** len(Z)
            products += scatter(Z[:, k], weights)
            products.flat[:: len(products) + 1] += weights @ unknown

    def roots(self) -> Array:
        """For each expert the lower triangle L with LLᵀ = Σ⁻¹."""
        if self._roots is None:
            self._roots = np.array(list(map(_root, self._products, self.variances)))
        return self._roots

    def _step(self, x: Array, known: Mask) -> Array:
        warm = (self._counts >= _WARM_UP) & (self.variances > 0)
        squares = np.minimum(x**2, np.where(warm, self._clip**2 * self.variances, np.inf))
        self._counts += known
        self._weights = np.where(known, self._fast * self._weights + 1, self._weights)
        step = known / np.maximum(self._weights, 1)
        self.variances = self.variances + step * (squares - self.variances)
        return self.variances


def _root(products: Array, variances: Array) -> Array:
    lengths = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    correlation = products / np.outer(lengths, lengths)
    np.fill_diagonal(correlation, 1 + _RIDGE)
    # With the assets reversed, the inverse of the matrix's factor is the factor of its inverse.
    inverse = lapack.dtrtri(np.linalg.cholesky(correlation[::-1, ::-1]), lower=True)[0]
    return inverse.T[::-1, ::-1] / np.sqrt(variances)[:, None]


def most_likely_mix(diagonals: Array, whitened: Array) -> Array:
    """The w on the simplex that maximises Σ log(Dw) − ½‖Zw‖², by Newton's method.

    Near w₀ the loss is ½‖Dw / Dw₀ − 2‖² + ½‖Zw‖² and a constant. On the simplex that is ½‖Mw‖² for
    one matrix M, whose minimiser is a multiple of that of ‖My‖² + (Σy − 1)² over all y ≥ 0.
    """

    def loss(w: Array) -> float:
        return float(np.square(whitened @ w).sum() / 2 - np.log(diagonals @ w).sum())

    k = diagonals.shape[1]
    mix = np.full(k, 1 / k)
    for _ in range(_MOST_STEPS):
        model = np.vstack([diagonals / (diagonals @ mix)[:, None] - 2, whitened])
        model = np.vstack([np.linalg.qr(model, mode="r") / len(model) ** 0.5, np.ones(k)])
        target = nnls(model, np.eye(len(model))[-1], maxiter=_MOST_STEPS * k)[0]
        step = target / target.sum() - mix
        # The loss is self-concordant: a step that changes no diagonal by much needs no check.
        change = np.abs(diagonals @ step / (diagonals @ mix)).max()
        while change > 0.1 and loss(mix + step) > loss(mix):
            step = step / 2
            change = change / 2
        mix = mix + step
        if change < 1e-7:
            break
    return mix
