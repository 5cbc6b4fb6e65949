"""The number of factors, the splits and the unpenalised fit."""

import numpy as np
import pytest
from sklearn.decomposition import FactorAnalysis

from covrank.data import simulate_sparse_factors
from covrank.estimators import SGF
from covrank.estimators._factor.base import onatski_count
from covrank.estimators._factor.splits import splits
from covrank.estimators._factor.unpenalised import gaussian_factor_fit


@pytest.mark.parametrize(("universe", "published"), [("msci", 1), ("sp100", 3)])
def test_the_count_is_the_papers(universe, published, paper_split):
    assert onatski_count(paper_split(universe)[0]) == published


@pytest.mark.parametrize("m", [1, 2, 5])
@pytest.mark.parametrize(("p", "n"), [(60, 300), (300, 60)])
def test_the_count_finds_strong_factors(p, m, n):
    assert onatski_count(simulate_sparse_factors("simple", p, m, n).rows) == m


@pytest.mark.parametrize("p", [4, 80])
@pytest.mark.filterwarnings("ignore:all loadings")
def test_a_count_of_zero_gives_one_factor(p):
    noise = np.random.default_rng(0).normal(size=(300, p))
    assert onatski_count(noise) == 0
    assert SGF(gamma=0.1).fit(noise).loadings_.shape == (p, 1)


def test_splits_keep_training_and_validation_apart():
    rows = np.arange(23.0)[:, None]
    ((training, validation),) = splits(rows, "holdout")
    assert np.array_equal(np.vstack([training, validation]), rows)
    assert len(training) == 17
    folds = splits(rows, "kfold")
    assert np.array_equal(np.vstack([validation for _, validation in folds]), rows)
    assert all(np.array_equal(np.sort(np.vstack(fold), axis=0), rows) for fold in folds)


@pytest.mark.parametrize(("p", "n"), [(20, 300), (160, 100)])
def test_the_unpenalised_fit_agrees_with_scikit_learn(p, n):
    X = simulate_sparse_factors("overlap", p, 3, n).rows
    loadings, noise = gaussian_factor_fit(np.cov(X.T, ddof=0), 3)
    peer = FactorAnalysis(3, tol=1e-10, svd_method="lapack").fit(X)
    assert loadings @ loadings.T + np.diag(noise) == pytest.approx(peer.get_covariance(), abs=1e-4)
    core = loadings.T @ (loadings / noise[:, None])
    assert core == pytest.approx(np.diag(np.sort(np.diag(core))[::-1]), abs=1e-7)
