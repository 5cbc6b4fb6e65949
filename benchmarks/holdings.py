"""The search for holdings against SCIP's proven optimum, and its time on 470 stocks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyscipopt import SCIP_PARAMSETTING, Model, quicksum

from benchmarks.measure import Row, real_returns, timed
from covrank._config.limits import Limits
from covrank._portfolio.weights import Mandate
from covrank.estimators import QIS, CovM1
from covrank.estimators._internal import DenseCovariance

PANELS = ("us300.csv.gz", "sp500.csv.gz", "hongkong120.csv.gz", "futures38.csv.gz")
PROBLEMS, WINDOW, GROUPS = 100, 500, 4
_OBJECTIVE = 100.0  # large enough for the solver's tolerances not to count
_EQUAL = 1e-4  # Variances that differ by less than this share count as equal.


@dataclass(frozen=True)
class Problem:
    """The least variance, or tracking error to an `index`, under limits of every kind."""

    covariance: np.ndarray
    groups: np.ndarray
    index: np.ndarray | None
    limits: Limits

    def sd(self, weights: np.ndarray) -> float:
        active = weights if self.index is None else weights - self.index
        return float(np.sqrt(active @ self.covariance @ active))

    def ours(self) -> np.ndarray:
        columns = np.arange(len(self.groups))
        mandate = Mandate.of(self.limits, pd.Index(columns), {"groups": pd.Series(self.groups)})
        weights = mandate.solve(DenseCovariance(self.covariance), columns, aim=self.index)
        if broken := mandate.broken(weights, columns):
            raise AssertionError(f"the weights break {broken[0]}")
        return weights

    def least_sd(self, sd: float) -> float:
        """The optimum by SCIP's branch and bound, given an `sd` that some portfolio has."""
        limits = self.limits
        model = Model()
        model.hideOutput()
        low, high, least = limits.min_weight, limits.max_weight, limits.min_position
        weights = [model.addVar(lb=low, ub=high) for _ in self.groups]
        held = []
        for weight in weights:
            long, short = model.addVar(vtype="B"), model.addVar(vtype="B", ub=float(low < 0))
            model.addCons(weight <= high * long - least * short)
            model.addCons(weight >= least * long + low * short)
            model.addCons(long + short <= 1)
            held += [long, short]
        model.addCons(quicksum(weights) == 1)
        model.addCons(quicksum(held) <= limits.max_assets)
        for group in range(GROUPS):
            total = quicksum(weights[i] for i in np.flatnonzero(self.groups == group))
            model.addCons(limits.limits[0].min <= (total <= limits.limits[0].max))
        index = np.zeros(len(weights)) if self.index is None else self.index
        root = np.linalg.cholesky(self.covariance).T * _OBJECTIVE**0.5 / sd
        squares = []
        for row in root:
            part, square = model.addVar(lb=None), model.addVar()
            model.addCons(part == quicksum(map(np.multiply, row, weights)) - row @ index)
            model.addCons(part * part <= square)
            squares.append(square)
        model.setObjective(quicksum(squares))
        # It need only search for what beats the objective at `sd`.
        model.setObjlimit(_OBJECTIVE * (1 - _EQUAL))
        model.setHeuristics(SCIP_PARAMSETTING.OFF)
        model.setParams({"nlp/disable": True, "numerics/feastol": 1e-5})
        model.setParams({"branching/pscost/priority": 10**6, "presolving/maxrestarts": 0})
        model.setSeparating(SCIP_PARAMSETTING.OFF)
        model.optimize()
        if model.getStatus() == "infeasible":
            return sd
        if model.getStatus() != "optimal":
            raise AssertionError(f"SCIP ended as {model.getStatus()}")
        return self.sd(np.array([model.getVal(weight) for weight in weights]))


def random_problem(returns: pd.DataFrame, seed: int) -> Problem:
    """16 to 24 assets. A quarter of the problems allow short positions, and a quarter track."""
    rng = np.random.default_rng(seed)
    start = rng.integers(len(returns) - WINDOW)
    window = returns.iloc[start : start + WINDOW].dropna(axis=1, thresh=WINDOW - 30).fillna(0.0)
    window = window.loc[:, window.std() > 0]
    p = min(int(rng.integers(16, 25)), window.shape[1])
    X = window.to_numpy()[:, rng.choice(window.shape[1], p, replace=False)]
    limits = Limits(
        max_assets=int(rng.integers(5, 9)),
        min_position=float(rng.choice([0.02, 0.05, 0.1])),
        min_weight=-0.2 if seed % 4 == 1 else 0.0,
        max_weight=float(rng.choice([0.25, 0.3, 0.5])),
        limits=[
            {"groups": "groups", "min": rng.choice([0, 0.1, 0.15]), "max": rng.choice([0.3, 0.4])}
        ],
    )
    index = rng.dirichlet(np.ones(p)) if seed % 4 == 2 else None
    return Problem(CovM1().fit(X).covariance_, np.arange(p) % GROUPS, index, limits)


def run() -> list[Row]:
    panels = [real_returns(file) for file in PANELS]
    problems = [random_problem(panels[k * len(PANELS) // PROBLEMS], k) for k in range(PROBLEMS)]
    found = [each.sd(each.ours()) for each in problems]
    gaps = np.divide(found, list(map(Problem.least_sd, problems, found))) - 1
    what = f"SD above the proven optimum, on {PROBLEMS} small problems"
    rows = [
        (f"{what}: most", f"{gaps.max():.2%}", "1%"),
        (f"{what}: mean", f"{gaps.mean():.3%}", "0.2%"),
    ]
    covariance = QIS().fit(panels[1].to_numpy()[-1000:]).covariance_
    p = len(covariance)
    sectors = [{"groups": "groups", "min": 0.05, "max": 0.15}]
    limits = Limits(
        long_only=True, max_weight=0.05, max_assets=30, min_position=0.01, limits=sectors
    )
    for aim, index in (("least variance", None), ("tracking equal weights", np.full(p, 1 / p))):
        seconds, _ = timed(Problem(covariance, np.arange(p) % 11, index, limits).ours, repeats=3)
        rows.append((f"A rebalance with 30 of {p} stocks, {aim}", f"{seconds:.2f} s", "0.3 s"))
    return rows
