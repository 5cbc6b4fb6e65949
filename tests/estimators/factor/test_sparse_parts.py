"""The penalties, losses, rotation search and descent, against naive formulas and grid searches."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from covrank.data import simulate_market
from covrank.estimators._factor.sparse.descent import descend
from covrank.estimators._factor.sparse.losses import (
    GAUSSIAN,
    LEAST_SQUARES,
    evaluate,
    loss_value,
)
from covrank.estimators._factor.sparse.penalties import (
    make_penalty,
    penalty_slope,
    penalty_value,
    total_penalty,
)
from covrank.estimators._factor.sparse.problem import unpenalised
from covrank.estimators._factor.sparse.rotation import least_penalised, random_rotations
from covrank.estimators._factor.sparse.scatter import scatter_of, times
from covrank.estimators._factor.unpenalised import gaussian_factor_fit

LOSSES = pytest.mark.parametrize("loss", [GAUSSIAN, LEAST_SQUARES], ids=["gaussian", "squares"])
PENALTIES = pytest.mark.parametrize("name", ["scad", "mcp"])


def naive_loss(loss, S, theta):
    sigma = theta[:-1].T @ theta[:-1] + np.diag(theta[-1])
    if loss == GAUSSIAN:
        return np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, S))
    return np.sum((S - sigma) ** 2) / len(S)


def random_point(rng, m, p):
    return np.vstack([rng.normal(size=(m, p)), rng.uniform(0.5, 2, p)])


@PENALTIES
def test_penalties_and_their_slopes_are_the_published_ones(name, naive_penalty):
    penalty, points = make_penalty(name, 0.4), np.linspace(-2, 2, 200)
    values = [penalty_value(x, penalty) for x in points]
    assert values == pytest.approx(naive_penalty(name, points, 0.4))
    rise = naive_penalty(name, abs(points) + 1e-7, 0.4) - naive_penalty(name, points, 0.4)
    assert [penalty_slope(x, penalty) for x in points] == pytest.approx(rise / 1e-7, abs=1e-6)


@pytest.mark.parametrize("m", [1, 2, 3, 4, 11])
@pytest.mark.parametrize(
    ("n", "p"), [(9, 2), (40, 21), (40, 22), (40, 23), (150, 400), (151, 400), (152, 401)]
)
def test_products_with_the_scatter_match_numpy_in_any_shape(m, n, p):
    rng = np.random.default_rng(0)
    X, rows = rng.normal(size=(n, p)), rng.normal(size=(m, p))
    expected, S = rows @ np.cov(X.T), scatter_of(X, coarse=True)
    np.testing.assert_allclose(times(S, rows), expected, atol=1e-12)
    np.testing.assert_allclose(times(S.tracking(m), rows), expected, atol=1e-4)


@LOSSES
@pytest.mark.parametrize(("n", "p"), [(40, 9), (4, 12), (300, 310), (120, 300)])
def test_losses_match_the_dense_formula_also_with_more_assets_than_rows(loss, n, p):
    rng = np.random.default_rng(0)
    X, theta = rng.normal(size=(n, p)), random_point(rng, 3, p)
    expected = naive_loss(loss, np.cov(X.T), theta)
    assert loss_value(loss, scatter_of(X), theta) == pytest.approx(expected, rel=1e-12)


@LOSSES
@pytest.mark.parametrize("n", [40, 4])
def test_gradients_match_finite_differences(loss, n):
    rng = np.random.default_rng(1)
    X, theta = rng.normal(size=(n, 10)), random_point(rng, 3, 10)
    gradient = np.empty_like(theta)
    evaluate(loss, scatter_of(X), theta, gradient, np.empty((2, 10)))
    expected = approx_fprime(
        theta.ravel(), lambda x: naive_loss(loss, np.cov(X.T), x.reshape(theta.shape)), 1e-7
    )
    assert gradient.ravel() == pytest.approx(expected, abs=1e-5)


@PENALTIES
def test_rotation_search_reaches_the_minimum_of_a_fine_grid(name, naive_penalty):
    rng = np.random.default_rng(2)
    rows, penalty = rng.normal(size=(2, 25)), make_penalty(name, 0.1)
    best = least_penalised(random_rotations(2, 50, rng) @ rows, penalty, 1)[0]
    turned = np.exp(1j * np.linspace(0, np.pi / 2, 20_000))[:, None] * (rows[0] + 1j * rows[1])
    grid = (naive_penalty(name, turned.real, 0.1) + naive_penalty(name, turned.imag, 0.1)).sum(1)
    assert total_penalty(best, 2, penalty) == pytest.approx(grid.min(), rel=2e-4)
    assert best.T @ best == pytest.approx(rows.T @ rows)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_rotation_search_undoes_a_rotation_of_simple_structure(kind):
    rng = np.random.default_rng(3)
    simple = np.kron(np.eye(4), np.ones(6)) * rng.uniform(0.5, 2, 24)
    starts = (random_rotations(4, 30, rng) @ simple).astype(kind)
    found = least_penalised(starts, make_penalty("scad", 0.1), 1)[0]
    assert np.sort(abs(found), axis=0) == pytest.approx(np.sort(simple, axis=0), abs=0.01)


@LOSSES
@PENALTIES
def test_no_nearby_value_of_any_loading_improves_on_the_descent(loss, name, naive_penalty):
    rng = np.random.default_rng(4)
    start = random_point(rng, 2, 8)
    X = rng.normal(size=(200, 2)) @ start[:2] + rng.normal(size=(200, 8))
    end = descend(loss, scatter_of(X), start, make_penalty(name, 0.1), 1e-9)

    def objective(theta):
        return naive_loss(loss, np.cov(X.T), theta) + naive_penalty(name, theta[:2], 0.1).sum()

    assert end.objective == pytest.approx(objective(end.theta))
    assert 0 < np.count_nonzero(end.theta[:2]) < 16
    for unit in np.eye(24).reshape(24, 3, 8):
        nearby = [objective(end.theta + step * unit) for step in np.linspace(-0.02, 0.02, 10)]
        assert min(nearby) > end.objective


@LOSSES
@pytest.mark.parametrize("n", [80, 200, 400], ids=["wide", "nearly_square", "tall"])
def test_products_in_single_precision_lead_to_the_same_point(loss, n):
    X = 100 * simulate_market(n, 250).to_numpy()
    exact, coarse = scatter_of(X), scatter_of(X, coarse=True)
    assert coarse.coarse.size
    start, penalty = np.vstack(unpenalised(loss, exact, 1)), make_penalty("mcp", 0.3)
    expected, found = (descend(loss, S, start, penalty, 1e-10) for S in (exact, coarse))
    assert found.theta == pytest.approx(expected.theta, abs=1e-8)
    assert found.objective == pytest.approx(expected.objective, rel=1e-12)
    assert 5 < found.steps < 1.3 * expected.steps


@pytest.mark.parametrize(("n", "p", "m"), [(300, 120, 2), (60, 300, 6), (9, 150, 7)])
def test_the_start_from_products_alone_is_the_maximum_likelihood_fit(n, p, m):
    X = 100 * simulate_market(n, p).to_numpy()
    loadings, noise = gaussian_factor_fit(np.cov(X.T), m)
    found = np.vstack(unpenalised(GAUSSIAN, scatter_of(X, coarse=True), m))
    expected = naive_loss(GAUSSIAN, np.cov(X.T), np.vstack([loadings.T, noise]))
    assert naive_loss(GAUSSIAN, np.cov(X.T), found) == pytest.approx(expected, abs=1e-6)
