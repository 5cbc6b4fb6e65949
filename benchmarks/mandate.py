"""A monthly backtest of 300 stocks under sector and turnover limits, against skfolio's."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import pandas as pd
from skfolio.optimization import MeanRisk

import covrank
from benchmarks.measure import Row, data_folder, real_returns, timed
from covrank.estimators import Sample

WINDOW, STEP, SECTOR, TURNOVER = 1000, 21, 0.2, 0.2


def run() -> list[Row]:
    returns = real_returns("us300.csv.gz").dropna(axis=1)
    sectors = pd.read_csv(data_folder() / "us300_groups.csv", index_col=0)["sector"]
    sectors = sectors[returns.columns]
    peer_seconds, peer_weights = timed(lambda: _theirs(returns, sectors))
    seconds, weights = timed(lambda: _ours(returns, sectors), repeats=3)
    gap = np.abs(weights - peer_weights).max()
    if gap > 5e-3:
        raise AssertionError(f"the weights differ from skfolio's by up to {gap:.1e}")
    what = "Long only, sector and turnover limits"
    measured = f"{seconds:.2f} s against {peer_seconds:.1f} s: {peer_seconds / seconds:.0f}×"
    return [(what, measured, "10×"), (f"{what}: largest gap in a weight", f"{gap:.0e}", "agree")]


def _ours(returns: pd.DataFrame, sectors: pd.Series) -> np.ndarray:
    result = covrank.backtest(
        returns,
        {"x": Sample()},
        WINDOW,
        side={"sectors": sectors},
        refit_every=STEP,
        estimate_on="simple",
        long_only=True,
        max_turnover=TURNOVER,
        limits=[{"groups": "sectors", "max": SECTOR}],
    )
    return result.weights["x"].to_numpy()


def _theirs(returns: pd.DataFrame, sectors: pd.Series) -> np.ndarray:
    """skfolio's own max_turnover bounds each asset's trade, so their sum is added as a limit."""
    members = pd.get_dummies(sectors).T.to_numpy(dtype=float)
    held, weights = None, []
    for row in range(WINDOW, len(returns), STEP):
        model = MeanRisk(
            left_inequality=members,
            right_inequality=np.full(len(members), SECTOR),
            add_constraints=None if held is None else _within_reach(held),
        )
        weights.append(model.fit(returns.iloc[row - WINDOW : row]).weights_)
        grown = weights[-1] * (1 + returns.iloc[row : row + STEP]).prod().to_numpy()
        held = grown / grown.sum()
    return np.array(weights)


def _within_reach(held: np.ndarray) -> Callable[[cp.Variable], cp.Constraint]:
    return lambda weights: cp.norm1(weights - held) <= TURNOVER
