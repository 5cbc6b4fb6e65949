"""The solver of mandates, against cvxpy and against cases that can be solved by hand."""

from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from covrank import ConfigError
from covrank._config.limits import Limits
from covrank._portfolio.weights import Mandate, Position, optimum
from covrank.data import simulate_market
from covrank.estimators._covariance.dense import DenseCovariance
from covrank.estimators._covariance.low_rank import LowRankCovariance


def names(p):
    return pd.Index([f"A{i}" for i in range(p)])


def mandate_of(p, labels=None, **limits):
    labels = {name: pd.Series(values, index=names(p)) for name, values in (labels or {}).items()}
    return Mandate.of(Limits(**limits), names(p), labels)


Solved = namedtuple("Solved", ["target", "gave_way"])


def solved(mandate, forecast, columns, holdings, frozen):
    """The target, and the limits that a trade to it misses."""
    if holdings is None:
        return Solved(mandate.solve(forecast, columns), [])
    frozen = np.zeros(len(holdings), dtype=bool) if frozen is None else frozen
    target = mandate.solve(forecast, columns, Position(holdings, frozen))
    after = holdings * frozen
    after[columns] = target * (1 - np.delete(after, columns).sum())
    turnover = np.abs(after - holdings).sum()
    return Solved(target, mandate.missed(after, columns, turnover, not holdings.any()))


def solve(covariance, holdings=None, frozen=None, labels=None, **limits):
    p = len(covariance)
    holdings = None if holdings is None else np.array(holdings, dtype=float)
    frozen = None if frozen is None else np.isin(np.arange(len(holdings)), frozen)
    mandate = mandate_of(p if holdings is None else len(holdings), labels, **limits)
    return solved(mandate, DenseCovariance(covariance), np.arange(p), holdings, frozen)


@dataclass
class Case:
    """A rebalance. The covariance, the holdings and the labels are over all assets."""

    covariance: np.ndarray
    limits: dict
    labels: dict
    columns: np.ndarray
    holdings: np.ndarray
    frozen: np.ndarray

    @property
    def mandate(self):
        return mandate_of(len(self.covariance), self.labels, **self.limits)

    @property
    def movable(self):
        return self.columns[~self.frozen[self.columns]]

    def bounds(self, assets):
        low = 0 if self.limits.get("long_only") else self.limits.get("min_weight", -np.inf)
        p = len(self.covariance)
        low, high = np.full(p, low, float), np.full(p, self.limits.get("max_weight", np.inf))
        for limit in self.limits.get("limits", []):
            listed = names(p).isin(limit.get("assets", []))
            low[listed] = np.maximum(low[listed], limit.get("min", -np.inf))
            high[listed] = np.minimum(high[listed], limit.get("max", np.inf))
        return low[assets], high[assets]

    def misses(self, cp, w):
        """By how much gross exposure, the groups and turnover are missed, as expressions."""
        groups = cp.Constant(0)
        for limit in self.limits.get("limits", []):
            labels = pd.Series(self.labels.get(limit.get("groups"), []))
            for group in limit.get("only", labels.dropna().unique()):
                total = (labels == group).to_numpy(float) @ w
                groups += cp.pos(total - limit["max"]) if "max" in limit else 0
                groups += cp.pos(limit["min"] - total) if "min" in limit else 0
        gross, turnover = (
            cp.pos(cp.norm1(w - centre) - self.limits[key])
            if key in self.limits
            else cp.Constant(0)
            for key, centre in (("max_gross", 0), ("max_turnover", self.holdings))
        )
        return gross, groups, turnover


def random_case(seed):
    """Any mix of limits. Round numbers make limits meet in corners, and ties are frequent."""
    rng = np.random.default_rng(seed)
    p = int(rng.integers(2, 25))
    X = simulate_market(3 * p + 10, p, seed=seed).to_numpy().copy()
    if seed % 4 == 1:  # twins, and an asset that is nearly cash
        X[:, 0] = X[:, 1] + 1e-4 * X[:, 0]
        X[:, -1] *= 1e-2
    covariance = np.eye(p) if seed % 8 == 2 else np.cov(X.T) * rng.choice([1e-4, 1, 1e4])
    sectors = [f"S{code}" for code in rng.integers(4, size=p)]
    labels = {"sector": sectors, "land": ["L0", *rng.choice(["L0", "L1", "L2", None], size=p - 1)]}
    k, some = len(set(sectors)), [str(name) for name in rng.choice(names(p), 2)]

    def pick(**options):
        chosen = {key: values[rng.integers(len(values))] for key, values in options.items()}
        return {key: value for key, value in chosen.items() if value is not None}

    limits = pick(
        min_weight=[None, None, -1 / p, 0.0, 0.0, 0.5 / p],
        max_weight=[None, None, 1.5 / p, 2 / p, 4 / p],
        max_gross=[None, None, 1.05, 1.6],
        max_turnover=[None, 0.0, 0.05, 0.2, 0.5, 1.2],
    )
    tables = [
        {"groups": "sector"} | pick(min=[None, None, 0.0, 0.5 / k], max=[None, 1 / k, 1.5 / k]),
        {"groups": "land"} | pick(max=[None, None, 0.3, 0.5]),
        {"groups": "land", "only": ["L0"]} | pick(min=[None, None, 0.3]),
        {"assets": some} | pick(min=[None, None, 0.0, 0.5 / p], max=[None, None, 1 / p]),
    ]
    limits["limits"] = [table for table in tables if {"min", "max"} & table.keys()]
    holdings = [
        np.zeros(p),
        np.full(p, 1 / p),
        rng.multinomial(10, np.full(p, 1 / p)) / 10,
        rng.dirichlet(np.ones(p)) * rng.choice([0.9, 1]),
        1.5 * rng.dirichlet(np.ones(p)) - 0.5 * rng.dirichlet(np.ones(p)),
    ][rng.integers(5)]
    inside, frozen = rng.random(p) >= rng.choice([0, 0.2]), rng.random(p) < rng.choice([0, 0.2])
    inside[0], frozen[0] = True, False
    return Case(covariance, limits, labels, np.flatnonzero(inside), holdings, frozen)


def minimise(cp, objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value


def variable(cp, case, movable, fixed):
    """The weights of all assets, with the budget and the bounds on those that are `movable`."""
    x, (low, high) = cp.Variable(len(movable)), case.bounds(movable)
    w = fixed + np.eye(len(fixed))[:, movable] @ x
    bounds = [x >= np.maximum(low, -1e3), x <= np.minimum(high, 1e3)]
    return w, [cp.sum(w) == 1, *bounds]


def assert_optimal(case):
    """Each limit in turn is missed no more than by cvxpy, and then the variance is no higher."""
    cp = pytest.importorskip("cvxpy")
    movable, fixed = case.movable, case.holdings * case.frozen
    forecast = DenseCovariance(case.covariance).subset(case.columns)
    target, gave_way = solved(case.mandate, forecast, case.columns, case.holdings, case.frozen)
    assert target.sum() == pytest.approx(1, abs=1e-9)
    ours, (low, high) = fixed.copy(), case.bounds(movable)
    ours[case.columns] = target * (1 - np.delete(fixed, case.columns).sum())
    kinds = {miss.kind for miss in gave_way}
    if not low.sum() <= 1 - fixed.sum() <= high.sum() or abs(1 - fixed.sum()) < 1e-9:
        return
    np.testing.assert_allclose(ours[case.frozen], fixed[case.frozen], atol=1e-12)
    assert (low - 1e-12 <= ours[movable]).all()
    assert (ours[movable] <= high + 1e-12).all()

    w, constraints = variable(cp, case, movable, fixed)
    missed = [miss.value for miss in case.misses(cp, cp.Constant(ours))]
    for miss, own in zip(case.misses(cp, w), missed, strict=True):
        if own > 1e-9:
            assert own == pytest.approx(minimise(cp, miss, constraints), abs=1e-7)
        constraints.append(miss <= own + 1e-12)
    assert ("turnover" in kinds) == (missed[2] > 1e-9)
    assert "limit" in kinds or max(missed[:2]) <= 1e-9
    assert "limit" not in kinds or case.frozen.any()
    root = np.linalg.cholesky(forecast.dense() / forecast.variance(ours[case.columns]))
    least = minimise(cp, cp.sum_squares(root.T @ w[case.columns]), constraints)
    assert least == pytest.approx(1, abs=1e-6)


def can_be_met(case):
    cp = pytest.importorskip("cvxpy")
    outside = np.setdiff1d(np.arange(len(case.covariance)), case.columns)
    for limit in case.limits["limits"]:
        if (
            limit.get("min", 0) > 0
            and names(len(case.holdings))[outside].isin(limit.get("assets", [])).any()
        ):
            return False
    w, constraints = variable(cp, case, case.columns, np.zeros(len(case.holdings)))
    return minimise(cp, sum(case.misses(cp, w)[:2]), constraints) < 1e-8


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(120))
def test_any_mix_of_limits_agrees_with_another_solver(seed):
    case = random_case(seed)
    refused = case.mandate.infeasibility(case.columns)
    assert (refused is None) == can_be_met(case), refused
    if not refused:
        assert_optimal(case)


@pytest.mark.slow
def test_the_interior_point_solver_alone_gives_the_same_weights(monkeypatch):
    cases = [c for c in map(random_case, range(120)) if not c.mandate.infeasibility(c.columns)]

    def targets():
        for case in cases:
            forecast = DenseCovariance(case.covariance).subset(case.columns)
            yield case.mandate.solve(forecast, case.columns, Position(case.holdings, case.frozen))

    expected = list(targets())
    monkeypatch.setattr(optimum.ActiveSet, "solve", lambda self: None)
    assert len(cases) > 40
    for found, target in zip(targets(), expected, strict=True):
        np.testing.assert_allclose(found, target, atol=1e-7)


SECTORS = [{"groups": "sector", "min": 0.05, "max": 0.12}]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "limits",
    [
        {"long_only": True},
        {"long_only": True, "max_weight": 0.008},
        {"max_gross": 3, "min_weight": -0.02, "max_weight": 0.03},
        {"long_only": True, "max_turnover": 0.2, "limits": SECTORS},
        {"max_gross": 1.3, "max_turnover": 1.0, "limits": SECTORS},
    ],
    ids=str,
)
def test_a_large_problem_agrees_with_another_solver(limits):
    p = 150
    covariance = simulate_market(300, p, seed=2).cov().to_numpy()
    labels, holdings = {"sector": np.arange(p) % 10}, np.random.default_rng(0).dirichlet(np.ones(p))
    assert_optimal(Case(covariance, limits, labels, np.arange(p), holdings, np.arange(p) == 7))


@pytest.mark.parametrize(
    "limits",
    [
        {"long_only": True, "limits": SECTORS},
        {"min_weight": -0.001, "max_weight": 0.002},
        {"max_gross": 1.3, "max_turnover": 0.8, "limits": SECTORS},
    ],
    ids=str,
)
def test_a_low_rank_forecast_keeps_its_form(monkeypatch, limits):
    rng, p = np.random.default_rng(0), 800
    forecast = LowRankCovariance(rng.normal([1, 0, 0], 0.3, (p, 3)), rng.uniform(0.5, 3, p))
    mandate = mandate_of(p, {"sector": np.arange(p) % 10}, **limits)
    state = np.arange(p), Position(np.full(p, 1 / p), np.zeros(p, dtype=bool))
    expected = mandate.solve(DenseCovariance(forecast.dense()), *state)
    dense, sizes = LowRankCovariance.dense, [0]
    monkeypatch.setattr(LowRankCovariance, "dense", lambda x: sizes.append(x.n_assets) or dense(x))
    np.testing.assert_allclose(mandate.solve(forecast, *state), expected, atol=1e-11)
    assert max(sizes) < 20


def test_there_is_no_hidden_bound():
    covariance = np.array([[1.0, 1.0099], [1.0099, 1.0201]])
    expected = np.linalg.solve(covariance, [1, 1])
    for limits in ({}, {"max_gross": 1000}, {"min_weight": -500}):
        np.testing.assert_allclose(solve(covariance, **limits).target, expected / expected.sum())
    assert expected[0] / expected.sum() > 30


def test_limits_that_leave_one_portfolio_give_it():
    covariance = simulate_market(50, 5).cov().to_numpy()
    for limits in ({"max_weight": 0.2}, {"min_weight": 0.2}):
        np.testing.assert_array_equal(solve(covariance, **limits).target, np.full(5, 0.2))
    assert solve(np.eye(1), [0.5, 0.5], long_only=True, max_turnover=0.1).target == [1]


@pytest.mark.parametrize(
    ("holdings", "expected", "gives_way"),
    [
        ([1, 0, 0], [0.9, 0.05, 0.05], ""),
        ([0.35, 0.35, 0.3], [1 / 3] * 3, ""),
        ([0, 0, 0], [1 / 3] * 3, "first_purchase"),
        ([0.95, 0, 0, 0.05], [0.9, 0.05, 0.05], ""),
        ([0.9 - 1e-11, 0, 0, 0.1 + 1e-11], [0.9, 0.05, 0.05], ""),
        ([0.7, 0, 0, 0.3], [0.7, 0.15, 0.15], "forced"),
    ],
)
def test_turnover_counts_purchases_and_sales_and_gives_way_last(holdings, expected, gives_way):
    target, gave_way = solve(np.eye(3), holdings, max_turnover=0.2)
    np.testing.assert_allclose(target, expected)
    assert [(miss.kind, miss.cause) for miss in gave_way] == (
        [("turnover", gives_way)] if gives_way else []
    )


def test_a_halted_position_uses_up_its_group():
    settings = {"labels": {"sector": list("aabbcc")}, "long_only": True}
    settings["limits"] = [{"groups": "sector", "max": 0.4}]
    target, gave_way = solve(np.eye(6), [0.36, 0.64, 0, 0, 0, 0], [0], **settings)
    np.testing.assert_allclose(target, [0.36, 0.04, 0.15, 0.15, 0.15, 0.15])
    assert gave_way == []

    target, [(kind, detail, _)] = solve(np.eye(6), [0.6, 0.4, 0, 0, 0, 0], [0], **settings)
    np.testing.assert_allclose(target, [0.6, 0, 0.1, 0.1, 0.1, 0.1])
    assert kind == "limit"
    assert "limit 1 (groups = 'sector', max = 0.4)" in detail


def test_bounds_that_cannot_hold_the_free_capital_give_way_in_proportion():
    excluded = [{"assets": ["A3"], "max": 0}]
    holdings = [0.1, 0.45, 0.45, 0]
    target, gave_way = solve(
        np.diag([1.0, 1, 9, 1]), holdings, [0], max_weight=0.4, limits=excluded
    )
    np.testing.assert_allclose(target, [0.1, 0.45, 0.45, 0])
    assert [(kind, "max_weight" in detail) for kind, detail, _ in gave_way] == [("limit", True)]


@pytest.mark.parametrize("limits", [{}, {"max_gross": 2.0, "max_turnover": 0.5}], ids=str)
def test_a_target_exists_without_free_capital(limits):
    covariance = np.diag([1.0, 3])
    assert solve(covariance, [0, 0, 1], [2], **limits).target.tolist() == [0.5, 0.5]
    short = solve(covariance, [-0.1, -0.1, 1.2], [2], **limits)
    np.testing.assert_allclose(short.target, [0.75, 0.25])
    assert solve(covariance, [0.75, 0.25], [0, 1], **limits).target.tolist() == [0.75, 0.25]


def test_only_plain_and_long_only_targets_scale():
    assert mandate_of(3).scales
    assert mandate_of(3, long_only=True).scales
    others = {"min_weight": 0.1, "max_weight": 0.5, "max_gross": 2, "max_turnover": 1}
    for key, value in (others | {"limits": [{"assets": "A1", "max": 0.5}]}).items():
        assert not mandate_of(3, **{key: value}).scales


LABELS = {"sector": ["Energy", "Energy", "Banks", "Banks", "Tech"], "code": [10, 10, 45, 45, None]}


@pytest.mark.parametrize(
    ("limit", "advice"),
    [
        ({"groups": "sectors"}, "limit 1: there is no side table .* Did you mean 'sector'"),
        ({"groups": "sector", "only": ["energy"]}, "'energy'. Did you mean 'Energy'"),
        ({"groups": "code", "only": [7]}, "The choices are: 10, 45"),
        ({"assets": ["A1", "a2"]}, "the data has no asset 'a2'. Did you mean 'A2'"),
    ],
)
def test_unknown_names_are_refused_with_the_nearest(limit, advice):
    with pytest.raises(ConfigError, match=advice):
        mandate_of(5, LABELS, limits=[limit | {"max": 0.5}])


def test_assets_without_a_group_and_likely_percentages_get_a_caution():
    first, second = mandate_of(5, LABELS, limits=[{"groups": "code", "max": 25}]).cautions
    assert first.endswith("outside the limits on its groups: A4.")
    assert "for 25% write 0.25" in second


@pytest.mark.parametrize(
    ("limit", "others", "cause"),
    [
        ({"groups": "sector", "max": 0.4}, {}, "2 × 0.4 = 0.8 .* a max of at least 1/2"),
        ({"groups": "sector", "min": 0.1}, {}, "a position in Tech, .* only ="),
        ({"assets": ["A0", "A4"], "min": 0.1}, {}, "a position in A4, .* off the list"),
        ({"assets": "A1", "min": 0.4}, {"max_weight": 0.3}, "at least 0.4 and at most 0.3 in A1"),
        ({"assets": ["A0", "A1"], "min": 0.6}, {"long_only": True}, "sum to 1.2"),
        ({"assets": ["A0", "A1"], "max": 0.1}, {"max_weight": 0.3}, "sum to 0.8"),
        ({"assets": "A0", "max": -0.2}, {"max_gross": 1.2}, "a gross exposure of 1.4"),
        ({"groups": "code", "only": 45, "min": 0.7}, {"max_weight": 0.3}, "by 0.1, in 45"),
    ],
)
def test_a_limit_that_a_universe_cannot_meet_is_named(limit, others, cause):
    reason = mandate_of(5, LABELS, limits=[limit], **others).infeasibility(np.arange(4))
    assert pd.Series([reason]).str.match(f"limit 1 .*{cause}").item(), reason


@pytest.mark.parametrize(
    ("limits", "arithmetic"),
    [
        ({"min_weight": 0.15}, "73 assets of at least min_weight = 0.15 each sum to 10.95"),
        ({"max_weight": 0.01}, "73 assets of at most max_weight = 0.01 each sum to 0.73"),
        ({"max_gross": 0.8}, "at least 1"),
        ({"long_only": True, "min_weight": -0.1}, "long_only forbids"),
        ({"limits": [{"max": 0.1}]}, "limits 1: give one of groups"),
        ({"limits": [{"groups": "g"}]}, "give min, max or both"),
        ({"limits": [{"assets": [], "max": 0.1}]}, "limits 1.assets: the list is empty"),
        ({"limits": [{"assets": "A", "only": "B", "max": 0.1}]}, "only picks some of the groups"),
        ({"limits": [{"assets": "A", "min": 0.2, "max": 0.1}]}, "min = 0.2 is above max = 0.1"),
    ],
)
def test_limits_that_cannot_be_met_are_refused(backtest, spy, limits, arithmetic):
    with pytest.raises(ConfigError, match=arithmetic):
        backtest(simulate_market(150, 73), {"spy": spy}, **limits)
    assert spy.windows == []
