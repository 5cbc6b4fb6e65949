"""Rolling backtests against skfolio's, on one core each. Ours include scores and the ranking."""

import numpy as np
import pandas as pd
from scipy.linalg import blas, lapack
from skfolio import model_selection, moments
from skfolio.optimization import MeanRisk, RiskBudgeting
from skfolio.prior import EmpiricalPrior
from sklearn import covariance

import covrank
from benchmarks.measure import Row, real_returns, timed
from covrank.estimators import EWMA, CovM1, Sample

WINDOW, STEP, HALF_LIFE = 1000, 21, 250


def run() -> list[Row]:
    returns = real_returns("sp500.csv.gz")
    returns = returns.iloc[: WINDOW + (len(returns) - WINDOW) // STEP * STEP]
    daily = real_returns("us300.csv.gz").iloc[-2 * WINDOW :]
    return [*_monthly(returns, False), *_monthly(returns, True), *_daily(daily), *_parity(daily)]


def _monthly(returns: pd.DataFrame, long_only: bool) -> list[Row]:
    def ours(estimator: object) -> np.ndarray:
        options = {"refit_every": STEP, "estimate_on": "simple", "long_only": long_only}
        return (
            covrank.backtest(returns, {"x": estimator}, WINDOW, **options).weights["x"].to_numpy()
        )

    def theirs() -> np.ndarray:
        model = MeanRisk(
            prior_estimator=EmpiricalPrior(covariance_estimator=moments.LedoitWolf()),
            min_weights=0.0 if long_only else None,
            max_weights=None,
        )
        walk = model_selection.WalkForward(test_size=STEP, train_size=WINDOW)
        folds = model_selection.cross_val_predict(model, returns, cv=walk)
        return np.array([fold.weights for fold in folds])

    peer_seconds, peer_weights = timed(theirs)
    seconds, _ = timed(lambda: ours(CovM1()), repeats=3)
    # covM1 shrinks to another target, so the two engines are compared on the peer's estimator.
    gap = np.abs(ours(covariance.LedoitWolf(store_precision=False)) - peer_weights).max()
    if gap > 5e-3:
        raise AssertionError(f"the weights differ from skfolio's by up to {gap:.1e}")
    X = np.ascontiguousarray(returns.to_numpy()[:WINDOW])
    floor = len(peer_weights) * timed(lambda: lapack.dpotrf(X.T @ X), repeats=5)[0]
    what = "Rolling GMVP, long only" if long_only else "Rolling GMVP"
    return [
        (what, _against(seconds, peer_seconds, floor), "20×"),
        (f"{what}: largest gap in a weight, same estimator", f"{gap:.0e}", "agree"),
    ]


def _parity(returns: pd.DataFrame) -> list[Row]:
    returns = returns.iloc[: WINDOW + (len(returns) - WINDOW) // STEP * STEP]

    def ours() -> np.ndarray:
        options = {"refit_every": STEP, "estimate_on": "simple", "rule": "risk_parity"}
        return covrank.backtest(returns, {"x": Sample()}, WINDOW, **options).weights["x"].to_numpy()

    def theirs() -> np.ndarray:
        walk = model_selection.WalkForward(test_size=STEP, train_size=WINDOW)
        folds = model_selection.cross_val_predict(RiskBudgeting(), returns, cv=walk)
        return np.array([fold.weights for fold in folds])

    peer_seconds, peer_weights = timed(theirs)
    seconds, weights = timed(ours, repeats=3)
    if (gap := np.abs(weights - peer_weights).max()) > 1e-4:
        raise AssertionError(f"the weights differ from skfolio's by up to {gap:.1e}")
    what = "Rolling risk parity, 300 stocks"
    measured = f"{seconds:.2f} s against {peer_seconds:.1f} s: {peer_seconds / seconds:.0f}×"
    return [(what, measured, "20×"), (f"{what}: largest gap in a weight", f"{gap:.0e}", "agree")]


def _daily(returns: pd.DataFrame) -> list[Row]:
    def ours() -> covrank.Result:
        options = {"refit_every": "never", "rebalance_every": 1, "estimate_on": "simple"}
        return covrank.backtest(returns, {"x": EWMA(HALF_LIFE)}, WINDOW, **options)

    def theirs() -> object:
        return model_selection.online_covariance_forecast_evaluation(
            moments.EWCovariance(half_life=HALF_LIFE), returns, warmup_size=WINDOW, test_size=1
        )

    def products() -> None:
        """A row's share: four triangular solves, and a product for itself and three portfolios."""
        for _ in range(4):
            blas.dtrsv(factor, X[0], lower=True)
        S @ X[:4].T

    X = np.ascontiguousarray(returns.to_numpy()[:WINDOW])
    S = X.T @ X
    factor = lapack.dpotrf(S, lower=True)[0]
    floor = (len(returns) - WINDOW) * timed(products, repeats=50)[0]
    measured = _against(timed(ours, repeats=3)[0], timed(theirs)[0], floor)
    return [("EWMA, rebalanced and scored on each of 1,000 rows", measured, "20×")]


def _against(seconds: float, peer: float, floor: float) -> str:
    return f"{seconds:.2f} s against {peer:.1f} s: {peer / seconds:.0f}×; floor {floor:.2f} s"
