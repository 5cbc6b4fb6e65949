"""SOFAR's constraints and optimality, recomputed from its public results."""

import numpy as np
import pytest

from covrank.data import SPARSE_PATTERNS, simulate_sparse_factors
from covrank.estimators import SOFAR, ConvergenceWarning, TuningWarning
from covrank.estimators._factor import sofar


@pytest.fixture(scope="module")
def rows():
    return simulate_sparse_factors("overlap", 30, 3, 150).rows + 1


def principal(X, m):
    _, sizes, axes = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    return axes[:m].T * sizes[:m] / np.sqrt(len(X))


@pytest.mark.parametrize("pattern", SPARSE_PATTERNS)
@pytest.mark.parametrize("n", [200, 40])
def test_factors_are_orthonormal_and_sparse_loadings_orthogonal(pattern, n):
    X = simulate_sparse_factors(pattern, 50, 3, n).rows
    fit = SOFAR(3).fit(X)
    scores, gram = fit.transform(X), fit.loadings_.T @ fit.loadings_
    assert fit.converged_
    assert scores.T @ scores / n == pytest.approx(np.eye(3), abs=1e-10)
    assert gram == pytest.approx(np.diag(np.diag(gram)), abs=1e-6)
    assert (fit.loadings_ == 0).any()


def test_the_fit_meets_the_lagrange_conditions(rows):
    fit, n = SOFAR(3, eta=5).fit(rows), len(rows)
    X, loadings, scores = rows - rows.mean(axis=0), fit.loadings_, fit.transform(rows)
    left, _, right = np.linalg.svd(X @ loadings, full_matrices=False)
    assert scores == pytest.approx(np.sqrt(n) * left @ right)

    thresholds, free = 5 / n / abs(principal(rows, 3)), loadings != 0
    slope = loadings - X.T @ scores / n + thresholds * np.sign(loadings)
    pairs = [np.outer(a, b) + np.outer(b, a) for a, b in np.eye(3)[[[0, 1], [0, 2], [1, 2]]]]
    normals = np.stack([loadings @ pair for pair in pairs], axis=-1)
    slope -= normals @ np.linalg.lstsq(normals[free], slope[free])[0]
    assert abs(slope[free]).max() < 1e-7
    assert (abs(slope) <= thresholds + 1e-7)[~free].all()


def test_no_penalty_gives_principal_components(rows):
    assert abs(SOFAR(3, eta=0).fit(rows).loadings_) == pytest.approx(abs(principal(rows, 3)))


def test_eta_has_the_least_bic(rows):
    def bic(eta):
        fit = SOFAR(3, eta=eta).fit(rows)
        errors = rows - fit.location_ - fit.transform(rows) @ fit.loadings_.T
        return np.log(np.mean(errors**2)) + np.sum(fit.loadings_ != 0) * np.log(4500) / 4500

    grid, variance = [0.01, 0.3, 2, 10, 40], rows.var(axis=0).mean()
    best = min(grid, key=lambda multiple: bic(multiple * variance))
    assert grid[0] < best < grid[-1]
    assert SOFAR(3, grid=grid).fit(rows).eta_ == pytest.approx(best * variance)


def test_units_and_order_of_columns_do_not_matter(rows):
    order = np.random.default_rng(0).permutation(30)
    expected = SOFAR(3).fit(rows).loadings_[order] / 100
    assert SOFAR(3).fit(rows[:, order] / 100).loadings_ == pytest.approx(expected, abs=1e-8)


def test_all_zero_loadings_are_announced(rows):
    with pytest.warns(TuningWarning, match="all loadings"):
        assert not SOFAR(2, eta=1e6).fit_transform(rows).any()


def test_stopping_early_is_announced(rows, monkeypatch):
    monkeypatch.setattr(sofar, "_MOST_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning):
        assert not SOFAR(3, eta=5).fit(rows).converged_


def test_constant_rows_are_refused():
    with pytest.raises(ValueError, match="constant"):
        SOFAR(1).fit(np.ones((20, 4)))
