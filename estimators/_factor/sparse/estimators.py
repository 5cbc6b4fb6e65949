"""SGF and SLSF: factor models whose loadings are made sparse by SCAD or MCP."""

import math
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from covrank.estimators._base import StructuredEstimator
from covrank.estimators._covariance.low_rank import LowRankCovariance
from covrank.estimators._factor.base import (
    FactorEstimator,
    Factors,
    canonical_columns,
    check_variation,
)
from covrank.estimators._factor.sparse.losses import GAUSSIAN, LEAST_SQUARES, loss_value, resized
from covrank.estimators._factor.sparse.penalties import Penalty, PenaltyName, make_penalty
from covrank.estimators._factor.sparse.problem import Problem, rescaled
from covrank.estimators._factor.sparse.scatter import scatter_of
from covrank.estimators._factor.splits import Scheme, check_splits, tuning_rounds
from covrank.estimators._moments import Array
from covrank.estimators._parameters import Count, Grid, NonNegative, Positive, Seed
from covrank.estimators._warn import warn
from covrank.estimators._warnings import ConvergenceWarning, ScaleWarning, TuningWarning

_DEFAULT_GRID = np.arange(1, 51) / 10
_CONVERGED = 1e-6
_TIE = 1e-7  # validation losses this close, relatively, differ by the solver's tolerance alone
_TINY_VARIANCE = 0.05  # below this mean variance, the default grid's γ dwarf the loadings
_LEAST_SKETCHED = 10  # candidates; on a coarser grid one fit says little about the next
_MARGIN = 0.03  # of the rise from the least loss to the greatest


class Round(NamedTuple):
    """Training rows, and what scores a fit to them on the validation rows."""

    problem: Problem
    score: Callable[[Array], float]


class SparseFactorModel(FactorEstimator, StructuredEstimator):
    """
    The model is Σ = ΛΛᵀ + Ψ with a diagonal Ψ, and S is the sample covariance of `X` × `scale`.

    Parameters
    ----------
    factors : int or "auto", default "auto"
        The number m of factors, or Onatski's estimate of it (1 to 6).
    penalty : {"scad", "mcp"}, default "scad"
        SCAD with a = 3.7, or MCP with b = 3.5.
    gamma : float, optional
        The strength γ of the penalty, in the units of `X` × `scale`. By default it is tuned.
    grid : list of float, optional
        The multipliers c of the candidates γ = c·m·√(log(pm)/n), for n rows and p assets.
        By default 0.1, 0.2, … 5. Not used when `gamma` is given.
    scale : float or "auto", default "auto"
        "auto" makes the mean variance 1, so that the units of `X` do not matter. The paper's
        results are for 100 on decimal returns.
    cv : {"holdout", "kfold"}, default "holdout"
        Tune on the last quarter of the rows, or on five consecutive folds.
    selection : {"loss", "variance"}, default "loss"
        Tune by the model's own loss, or by the variance of the minimum-variance portfolio.
    starts : int, default 200
        Starting points of the search for the rotation with the least penalty.
    random_state : int, default 0
        The seed of those starts.
    rescale : bool, default False
        At the end, scale each column of the loadings so that the loss without the penalty is
        least, which undoes the penalty's shrinkage of whole factors. The zeros, Ψ and γ stay, and
        `objective_` and `stationarity_` describe the fit before this step.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_assets, n_assets)
        In the squared units of `X`.
    loadings_ : ndarray of shape (n_assets, n_factors_)
        In the units of `X`, with exact zeros; columns by falling sum of squares.
    noise_variance_ : ndarray of shape (n_assets,)
        The diagonal of Ψ, at least 1e-4 of each asset's variance.
    n_factors_ : int
    gamma_, scale_ : float
        The γ and the scale that were used.
    gamma_grid_, validation_loss_ : ndarray of shape (n_candidates,)
        After tuning: the rising candidates, and the mean criterion of each on `X` × `scale_`.
        Far above the best candidate, on a fine grid, that is the criterion of a rough fit.
    objective_ : float
        Loss plus penalty on `X` × `scale_`.
    stationarity_ : float
        The largest violation of the first-order conditions, relative to the root of the curvature.
    converged_ : bool
        Whether `stationarity_` is at most 1e-6.
    n_iter_ : int
        Steps of the descent that gave the result.

    References
    ----------
    Poignard and Terada, "Sparse factor models of high dimension", arXiv:2307.05952.
    """

    _loss: ClassVar[int]

    def __init__(
        self,
        factors: Factors = "auto",
        *,
        penalty: PenaltyName = "scad",
        gamma: NonNegative | None = None,
        grid: Grid | None = None,
        scale: Positive | Literal["auto"] = "auto",
        cv: Scheme = "holdout",
        selection: Literal["loss", "variance"] = "loss",
        starts: Count = 200,
        random_state: Seed = 0,
        rescale: bool = False,
    ) -> None:
        self.factors = factors
        self.penalty = penalty
        self.gamma = gamma
        self.grid = grid
        self.scale = scale
        self.cv = cv
        self.selection = selection
        self.starts = starts
        self.random_state = random_state
        self.rescale = rescale

    def validate(self, n_rows: int, n_assets: int) -> None:
        """Raise a ValueError if the parameters are wrong, or the window is too small for them."""
        super().validate(n_rows, n_assets)
        if self.gamma is None:
            check_splits(n_rows, self.cv, self._least_factors)

    def _forecast(self, X: Array) -> LowRankCovariance:
        """Tune γ unless it is given, then fit the whole window."""
        check_variation(X)
        self._count_factors(X)
        problem = self._problem(X)
        self.scale_ = problem.scale
        if self.gamma is None:
            self.gamma_ = self._tune(X)
        else:
            self.gamma_ = float(self.gamma)
            for stale in ("gamma_grid_", "validation_loss_"):
                self.__dict__.pop(stale, None)

        penalty = make_penalty(self.penalty, self.gamma_)
        solution = problem.solve(penalty, self.starts, self.random_state)
        _, self.objective_, self.stationarity_, self.n_iter_ = solution
        self.converged_ = self.stationarity_ <= _CONVERGED
        theta = rescaled(solution.theta, 1 / self.scale_)
        if self.rescale:
            theta = resized(self._loss, X, theta)
        self.loadings_ = canonical_columns(theta[:-1].T)
        self.noise_variance_ = theta[-1]
        self._warn_if_doubtful()
        return LowRankCovariance(self.loadings_.copy(), self.noise_variance_.copy())

    def _problem(self, X: Array) -> Problem:
        scale = None if self.scale == "auto" else float(self.scale)
        return Problem(X, self._loss, self.n_factors_, scale)

    def _tune(self, X: Array) -> float:
        """The candidate with the least validation loss; of several, the largest."""
        n, p = X.shape
        m = self.n_factors_
        multipliers = _DEFAULT_GRID if self.grid is None else np.unique(self.grid)
        self.gamma_grid_ = multipliers * m * math.sqrt(math.log(p * m) / n)
        rounds = [self._round(*rows) for rows in tuning_rounds(X, self.cv, m)]
        penalties = [make_penalty(self.penalty, gamma) for gamma in self.gamma_grid_]
        self.validation_loss_ = curve = validation_curve(
            rounds, penalties, self.starts, self.random_state, sketch=self.selection == "loss"
        )
        return float(self.gamma_grid_[curve <= curve.min() + _TIE * abs(curve.min())][-1])

    def _round(self, training: Array, validation: Array) -> Round:
        problem = self._problem(training)
        rows = validation * self.scale_
        if self.selection == "variance":
            return Round(problem, lambda theta: (rows @ _gmvp(theta)).var(ddof=1))
        mean = training.mean(axis=0) * self.scale_
        ratio = self.scale_ / problem.scale
        scatter = scatter_of(rows, mean, norm=self._loss == LEAST_SQUARES)
        return Round(problem, lambda theta: loss_value(self._loss, scatter, rescaled(theta, ratio)))

    def _warn_if_doubtful(self) -> None:
        name = type(self).__name__
        if not self.converged_:
            message = (
                f"{name} stopped after {self.n_iter_} steps with a stationarity residual of "
                f"{self.stationarity_:.1e}, above {_CONVERGED:.0e}: try fewer factors"
            )
            warn(message, ConvergenceWarning, stacklevel=5)
        if self.loadings_.any():
            return
        outcome = f"all loadings of {name} are zero at gamma = {self.gamma_:.3g}"
        variance = self.noise_variance_.mean() * self.scale_**2
        if variance < _TINY_VARIANCE:
            message = (
                f'{outcome}, as X × scale has a variance of {variance:.2g}: use scale = "auto"'
            )
            warn(message, ScaleWarning, stacklevel=5)
        else:
            mend = "a smaller gamma" if self.gamma is not None else "a lower grid"
            message = f"{outcome}, so the covariance is diagonal: for factors, use {mend}"
            warn(message, TuningWarning, stacklevel=5)


class SGF(SparseFactorModel):
    __doc__ = f"""Sparse Gaussian factor model: SCAD or MCP on the loadings of a likelihood fit.

    Minimises log|Σ| + tr(SΣ⁻¹) + Σᵢⱼ pen(|λᵢⱼ|, γ).{SparseFactorModel.__doc__}
    Examples
    --------
    >>> from covrank.data import simulate_sparse_factors
    >>> from covrank.estimators import SGF
    >>> X = simulate_sparse_factors("overlap", p=30, m=3, n=250).rows
    >>> print((SGF(factors=3, gamma=0.2).fit(X).loadings_ == 0).any())
    True
    """

    _loss = GAUSSIAN


class SLSF(SparseFactorModel):
    __doc__ = f"""Sparse least-squares factor model: SCAD or MCP on the loadings of a moment fit.

    Minimises ‖S − Σ‖²_F / p + Σᵢⱼ pen(|λᵢⱼ|, γ).{SparseFactorModel.__doc__}"""

    _loss = LEAST_SQUARES


def _gmvp(theta: Array) -> Array:
    """Σ⁻¹1 / 1ᵀΣ⁻¹1."""
    weights = LowRankCovariance(theta[:-1].T, theta[-1]).solve(np.ones(theta.shape[1]))
    return weights / weights.sum()


def validation_curve(
    rounds: list[Round], penalties: list[Penalty], starts: int, seed: int, sketch: bool
) -> Array:
    """The mean score of the rounds at each of the rising penalties.

    Once the curve has turned upwards, its rest is sketched by rough fits that follow the latest
    full one. Full fits go on for as long as a sketched loss comes near the least, give or take
    twice the most by which the sketch has been too high. Last, fits that are too close to tell
    apart are refined.
    """
    curve = np.empty(len(penalties))
    rough = np.empty(0)
    error = 0.0
    paths = [problem.path(penalties, starts, seed, sketch) for problem, _ in rounds]
    fits = []
    for index, points in enumerate(zip(*paths, strict=True)):
        fits.append(points)
        curve[index] = _mean_score(rounds, points)
        known = curve[: index + 1]
        left = penalties[index + 1 :]
        if rough.size:
            error = max(error, rough[0] - known[-1])
            rough = rough[1:]
        elif sketch and len(left) >= _LEAST_SKETCHED and _has_turned(known):
            sketches = [
                problem.sketch(point, left)
                for (problem, _), point in zip(rounds, points, strict=True)
            ]
            rough = np.array([_mean_score(rounds, each) for each in zip(*sketches, strict=True)])
        if rough.size and _has_turned(known):
            least = known.min()
            if rough.min() > least + _MARGIN * (rough.max() - least) + 2 * error:
                curve[index + 1 :] = rough
                break

    loss_error = max(problem.loss_error for problem, _ in rounds)
    close = np.flatnonzero(curve[: len(fits)] < curve.min() + loss_error)
    for best in close if sketch and len(close) > 1 else []:
        pairs = zip(rounds, fits[best], strict=True)
        points = tuple(problem.refined(point, penalties[best]) for (problem, _), point in pairs)
        curve[best] = _mean_score(rounds, points)
    return curve


def _mean_score(rounds: list[Round], points: tuple[Array, ...]) -> float:
    return float(np.mean([score(point) for (_, score), point in zip(rounds, points, strict=True)]))


def _has_turned(losses: Array) -> bool:
    """Whether the last two steps rose."""
    return len(losses) > 2 and bool(losses[-1] > losses[-2] > losses[-3])
