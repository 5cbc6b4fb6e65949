"""Zero-mean GARCH(1,1) for every asset by Gaussian quasi-maximum likelihood, and GJR by arch.

h_t = ω + α x²_{t−1} + β h_{t−1}. The search runs over (ω, α, c) with β = c (1 − α), which turns
α + β ≤ 1 into a box, on series divided by their root mean square. GJR adds γ to α after a fall.
"""

import threading
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from covrank.estimators._compile import kernel
from covrank.estimators._dynamic.newton import minimise
from covrank.estimators._dynamic.stale import STALE_ROWS, Counts
from covrank.estimators._moments import Array, Mask
from covrank.estimators._sharing import shared

_LOWER = np.array([1e-8, 0.0, 0.0])
_UPPER = np.array([10.0, 1.0, 1.0])
# (α, β). One large return is enough to give the likelihood several peaks, so there is a start in
# each of its regimes: ordinary, short memory, long memory, no memory, and a drift without shocks.
_STARTS = np.array([[0.08, 0.83], [0.2, 0.32], [0.01, 0.96], [0.0, 0.0], [0.0, 0.9999]])
# Peaks whose heights differ by less than this are tied, and the earlier start wins.
_TIE = 1e-7
_BACKCAST_ROWS = 75
_BACKCAST_DECAY = 0.94
_SLACK = 1e-5  # how far arch's optimiser may end beyond a constraint, or short of a peak
# arch swaps the warning filters of the whole process while it fits, so threads must take turns.
_ARCH = threading.Lock()


class Marginals(NamedTuple):
    """Per asset: the parameters, the variance of the first row, and the fit's outcome.

    `asymmetry` is GJR's γ, which a negative return adds to α. It is zero in plain GARCH.
    """

    omega: Array
    alpha: Array
    beta: Array
    first_variance: Array
    log_likelihood: Array
    converged: Mask
    asymmetry: Array

    def variance_path(
        self, X: Array, first: Array, runs: tuple[Counts, Array] | None = None
    ) -> Array:
        """The variance of each row of `X` and of the row after them, given that of the first.

        `runs` has the lengths of `repeats.Runs`, and each asset's variance where its latest run
        began, which is kept up to date. Once a run is stale, the variance is back at that value.
        """
        shocks = (self.alpha + self.asymmetry * (X < 0)) * X**2
        path = np.concatenate([first[None], self.omega + shocks])
        lengths, before = runs or (np.zeros(path.shape, np.intp), first.copy())
        begins, stale = lengths[1:] == 1, lengths[1:] >= STALE_ROWS
        for t, any_stale in enumerate(np.asarray(stale.any(axis=1))):
            now, following = path[t], path[t + 1]
            following += self.beta * now
            np.copyto(before, now, where=begins[t])
            if any_stale:
                np.copyto(following, before, where=stale[t])
        return path

    def expected_variances(self, first: Array, n_rows: int) -> Array:
        """The forecast for each of the next rows, given the first. Half the shocks are falls."""
        persistence = self.alpha + self.asymmetry / 2 + self.beta
        path = [first]
        for _ in range(n_rows - 1):
            path.append(self.omega + persistence * path[-1])
        return np.array(path)


@shared
def fit_marginals(X: Array) -> Marginals:
    """Fit each column of `X`, none of them all zero, passing over NaN. In the units of `X`."""
    p = X.shape[1]
    absent = np.isnan(X)
    n = len(X) - absent.sum(axis=0)
    level = (X**2).mean(axis=0, where=~absent)
    squares = np.ascontiguousarray((X**2 / level).T)
    for column in np.flatnonzero(n < len(X)):
        squares[column] = squares[column, np.argsort(absent[:, column], kind="stable")]
    backcast = _backcast(squares)
    asset = np.tile(np.arange(p), len(_STARTS))
    alpha, beta = np.repeat(_STARTS, p, axis=0).T
    minima = minimise(
        lambda points, which: deviance(points, asset[which], squares, backcast),
        np.column_stack([1 - alpha - beta, alpha, beta / (1 - alpha)]),
        _LOWER,
        _UPPER,
    )
    values = minima.values.reshape(-1, p)
    best = (values <= values.min(axis=0) + _TIE).argmax(axis=0) * p + np.arange(p)
    omega, alpha, c = minima.points[best].T.copy()
    beta = c * (1 - alpha)
    return Marginals(
        omega=omega * level,
        alpha=alpha,
        beta=beta,
        first_variance=(omega + (alpha + beta) * backcast) * level,
        log_likelihood=-0.5 * (minima.values[best] + n * np.log(2 * np.pi * level)),
        converged=minima.converged[best],
        asymmetry=np.zeros(p),
    )


def _backcast(squares: Array) -> Array:
    """What stands for x² and h before the first row: a fading mean of the first squares."""
    first = squares[:, :_BACKCAST_ROWS]
    weights = _BACKCAST_DECAY ** np.arange(first.shape[1])
    return np.nan_to_num(first) @ weights / (~np.isnan(first) @ weights)


@kernel
def deviance(
    points: Array, asset: NDArray[np.intp], squares: Array, backcast: Array
) -> tuple[Array, Array, Array]:
    """Σ_t log h_t + x_t²/h_t at each point (ω, α, c), with its gradient and Hessian.

    An asset's series ends at its first NaN.
    """
    values = np.empty(len(points))
    gradients = np.empty((len(points), 3))
    hessians = np.empty((len(points), 3, 3))
    for k in range(len(points)):
        omega, alpha, c = points[k, 0], points[k, 1], points[k, 2]
        beta = c * (1 - alpha)
        h = square = backcast[asset[k]]
        # Suffixes are derivatives: w by ω, a by α, b by β.
        h_w = h_a = h_b = h_wb = h_ab = h_bb = 0.0
        f = f_w = f_a = f_b = f_ww = f_wa = f_wb = f_aa = f_ab = f_bb = 0.0
        product = 1.0
        for t in range(squares.shape[1]):
            if np.isnan(squares[asset[k], t]):
                break
            h_wb, h_ab, h_bb = h_w + beta * h_wb, h_a + beta * h_ab, 2 * h_b + beta * h_bb
            h_w, h_a, h_b = 1 + beta * h_w, square + beta * h_a, h + beta * h_b
            h = omega + alpha * square + beta * h
            square = squares[asset[k], t]
            inverse = 1 / h
            ratio = square * inverse
            slope, bend = (1 - ratio) * inverse, (2 * ratio - 1) * inverse * inverse
            f += ratio
            f_w, f_a, f_b = f_w + slope * h_w, f_a + slope * h_a, f_b + slope * h_b
            f_ww += bend * h_w * h_w
            f_wa += bend * h_w * h_a
            f_aa += bend * h_a * h_a
            f_wb += bend * h_w * h_b + slope * h_wb
            f_ab += bend * h_a * h_b + slope * h_ab
            f_bb += bend * h_b * h_b + slope * h_bb
            product *= h
            if t % 32 == 31:  # one logarithm for 32 rows; h ≥ 1e-8 keeps the product in range
                f, product = f + np.log(product), 1.0
        values[k] = f + np.log(product)
        # The chain rule, from β to c.
        g, H, rest = gradients[k], hessians[k], 1 - alpha
        g[0], g[1], g[2] = f_w, f_a - c * f_b, rest * f_b
        H[0, 0], H[1, 1], H[2, 2] = f_ww, f_aa - 2 * c * f_ab + c * c * f_bb, rest * rest * f_bb
        H[0, 1] = H[1, 0] = f_wa - c * f_wb
        H[0, 2] = H[2, 0] = rest * f_wb
        H[1, 2] = H[2, 1] = rest * (f_ab - c * f_bb) - f_b
    return values, gradients, hessians


@shared
def fit_gjr(X: Array) -> Marginals:
    """Fit each column of `X`, none of them all zero, passing over NaN. In the units of `X`.

    GJR nests GARCH. Where arch's search fails or ends below the GARCH fit, it starts again from
    that fit, which stays in place, marked as not converged, if this fails too.
    """
    from arch import arch_model  # slow to import

    fits = fit_marginals(X)
    for asset, column in enumerate(X.T):
        series = column[~np.isnan(column)]
        level = np.square(series).mean()
        model = arch_model(series / np.sqrt(level), mean="zero", p=1, o=1, q=1, rescale=False)
        nested = np.array([fits.omega[asset] / level, fits.alpha[asset], 0.0, fits.beta[asset]])
        fits.converged[asset] = False
        for start in (None, nested):
            with _ARCH, warnings.catch_warnings(action="ignore"):  # the outcome is judged below
                result = model.fit(disp="off", show_warning=False, starting_values=start)
            omega, alpha, gamma, beta = result.params
            log_likelihood = result.loglikelihood - len(series) * np.log(level) / 2
            feasible = alpha + gamma >= -_SLACK and alpha + gamma / 2 + beta <= 1 + _SLACK
            no_worse = log_likelihood >= fits.log_likelihood[asset] - _SLACK * len(series)
            if result.convergence_flag == 0 and feasible and no_worse:
                fits.omega[asset] = omega * level
                fits.alpha[asset] = alpha
                fits.asymmetry[asset] = max(gamma, -alpha)
                fits.beta[asset] = beta
                fits.first_variance[asset] = result.conditional_volatility[0] ** 2 * level
                fits.log_likelihood[asset] = log_likelihood
                fits.converged[asset] = True
                break
    return fits
