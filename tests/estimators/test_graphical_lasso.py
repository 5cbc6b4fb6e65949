import numpy as np
import pytest
from sklearn.covariance import graphical_lasso

from covrank.data import simulate_market
from covrank.estimators import GraphicalLasso, TuningWarning
from covrank.estimators._shrinkage import graphical_lasso as module


@pytest.mark.parametrize(("shape", "alpha"), [((200, 10), 0.05), ((200, 10), 0.2), ((15, 20), 0.3)])
def test_it_is_scikit_learns_fit_to_the_correlations_in_any_units(shape, alpha):
    X = simulate_market(*shape).to_numpy() * np.geomspace(0.01, 100, shape[1])
    expected, precision = graphical_lasso(np.corrcoef(X.T), alpha, tol=1e-7, enet_tol=1e-9)
    model = GraphicalLasso(alpha).fit(X)
    sd = X.std(axis=0, ddof=1)
    np.testing.assert_allclose(model.covariance_ / np.outer(sd, sd), expected, atol=1e-3)
    assert model.density_ == pytest.approx(
        (precision[np.triu_indices(shape[1], 1)] != 0).mean(), abs=0.03
    )
    assert model.converged_


def test_tuning_penalises_noise_more_than_a_dense_inverse():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(400, 20))
    start = np.sqrt(np.log(20) / 400)
    assert GraphicalLasso().fit(noise).alpha_ > start
    assert GraphicalLasso().fit(noise @ rng.normal(size=(20, 20))).alpha_ < start


def test_tuning_says_when_it_stops_short_of_a_costly_solve(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 20)) @ rng.normal(size=(20, 20))
    monkeypatch.setattr(module, "_MOST_WORK", 100)
    with pytest.warns(TuningWarning, match="no smaller alpha"):
        assert GraphicalLasso().fit(X).alpha_ == np.sqrt(np.log(20) / 400)


def test_a_penalty_too_small_for_singular_correlations_is_refused():
    with pytest.raises(ValueError, match="set a larger alpha"):
        GraphicalLasso(1e-3).fit(simulate_market(8, 30))
