import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covrank import ConfigError
from covrank._config.limits import Limits
from covrank._engine import weights as solver
from covrank.data import simulate_market
from covrank.estimators._internal import DenseCovariance


def minimum_variance(covariance, limits):
    return solver.minimum_variance(DenseCovariance(covariance), limits)


def by_interior_point(covariance, limits):
    cp = pytest.importorskip("cvxpy")
    w = cp.Variable(len(covariance))
    constraints = [cp.sum(w) == 1]
    constraints += [w >= 0] if limits.long_only else []
    constraints += [] if limits.min_weight is None else [w >= limits.min_weight]
    constraints += [] if limits.max_weight is None else [w <= limits.max_weight]
    constraints += [] if limits.max_gross is None else [cp.norm1(w) <= limits.max_gross]
    root = np.linalg.cholesky(covariance / covariance.diagonal().mean())
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root.T @ w)), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return w.value


def assert_optimal(covariance, limits):
    weights, peer = minimum_variance(covariance, limits), by_interior_point(covariance, limits)
    assert weights.sum() == pytest.approx(1, abs=1e-9)
    assert weights.min() >= (0 if limits.long_only else limits.min_weight or -np.inf)
    assert weights.max() <= (limits.max_weight or np.inf)
    assert np.abs(weights).sum() <= (limits.max_gross or np.inf) + 1e-9
    assert weights @ covariance @ weights <= (peer @ covariance @ peer) * (1 + 1e-8)
    np.testing.assert_allclose(weights, peer, atol=2e-5)


@given(
    p=st.integers(2, 25),
    seed=st.integers(0, 1000),
    low=st.sampled_from([None, -1.0, -0.2, 0.0, 0.5]),
    high=st.sampled_from([None, 1.2, 3.0]),
    gross=st.sampled_from([None, 1.0, 1.05, 1.6]),
    unit=st.sampled_from([1e-4, 1.0, 1e4]),
)
def test_any_mix_of_limits_agrees_with_another_solver(p, seed, low, high, gross, unit):
    covariance = unit * simulate_market(3 * p + 10, p, seed=seed).cov().to_numpy()
    limits = Limits(min_weight=low and low / p, max_weight=high and high / p, max_gross=gross)
    assert_optimal(covariance, limits)


@pytest.mark.parametrize(
    "limits",
    [
        Limits(long_only=True),
        Limits(long_only=True, max_weight=0.005),
        Limits(min_weight=0.001, max_weight=0.02),
        Limits(max_gross=1.6),
        Limits(max_gross=3, min_weight=-0.02, max_weight=0.03),
    ],
    ids=str,
)
def test_the_working_set_solves_the_whole_of_a_large_problem(limits):
    assert_optimal(simulate_market(500, 260, seed=2).cov().to_numpy(), limits)


def test_there_is_no_hidden_bound():
    covariance = np.array([[1.0, 1.0099], [1.0099, 1.0201]])
    expected = np.linalg.solve(covariance, [1, 1])
    for limits in (Limits(), Limits(max_gross=1000), Limits(min_weight=-500)):
        np.testing.assert_allclose(minimum_variance(covariance, limits), expected / expected.sum())
    assert expected[0] / expected.sum() > 30


def test_limits_that_leave_one_portfolio_give_it():
    covariance = simulate_market(50, 5).cov().to_numpy()
    for limits in (Limits(max_weight=0.2), Limits(min_weight=0.2)):
        np.testing.assert_array_equal(minimum_variance(covariance, limits), np.full(5, 0.2))


@pytest.mark.parametrize(
    ("limits", "arithmetic"),
    [
        ({"min_weight": 0.15}, "73 assets of at least min_weight = 0.15 each sum to 10.95"),
        ({"max_weight": 0.01}, "73 assets of at most max_weight = 0.01 each sum to 0.73"),
        ({"max_gross": 0.8}, "at least 1"),
        ({"long_only": True, "min_weight": -0.1}, "long_only forbids"),
    ],
)
def test_limits_that_cannot_be_met_are_refused(backtest, spy, limits, arithmetic):
    with pytest.raises(ConfigError, match=arithmetic):
        backtest(simulate_market(150, 73), {"spy": spy}, **limits)
    assert spy.windows == []
